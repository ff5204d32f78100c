"""Elementary functions in plain arithmetic, which a CPU's vector units can do.

Older versions of JAX call the C library for these, one number at a time. Each function here is
within 2 units in the last place for every argument. The order of the operations matters: sums are
arranged so that their large terms are exact, and only the last addition rounds much.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from numpy.polynomial import Chebyshev, Polynomial

from hde_jax import versions
from hde_jax.trees import Tree
from hde_jax.xla.arrays import own_kernel
from hde_jax.xla.rewriting import calling, rewritten

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LN_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
_QUADRANT_BITS = {"float32": 10, "float64": 20}  # larger angles are left to the C library
_VECTORISED_ALONE = {"sin", "cos", "exp", "log", "log1p", "expm1", "tanh", "logistic", "erf"}
_LARGE = 4096  # elements, which XLA hands to a vectorised library
_TINY = 2.0**-30  # its square is lost beside 1


def sin(x: Array) -> Array:
    return _with_large_angles(lambda x: _unless_tiny(x, _shifted_sine(x, 0)), lax.sin, x)


def tan(x: Array) -> Array:
    return _with_large_angles(lambda x: _unless_tiny(x, _tangent(x)), lax.tan, x)


def cos(x: Array) -> Array:
    return _with_large_angles(lambda x: _shifted_sine(x, 1), lax.cos, x)


def _with_large_angles(
    near: Callable[[Array], Array], anywhere: Callable[[Array], Array], x: Array
) -> Array:
    """One branch for the whole array. An entry's result does not depend on the other entries."""
    limit = 1.5 * 2.0 ** _QUADRANT_BITS[x.dtype.name]

    def mixed(x: Array) -> Array:
        return jnp.where(jnp.abs(x) > limit, anywhere(x), near(x))

    return lax.cond((jnp.abs(x) > limit).any(), mixed, near, x)


def _reduce_argument(x: Array) -> tuple[Array, Array, Array, Array]:
    """k, a, sin(a) - a and 1 - cos(a), for x = k pi / 2 + a with |a| <= pi / 4."""
    digits = jnp.finfo(x.dtype).nmant + 1
    short = digits - _QUADRANT_BITS[x.dtype.name]  # k times so many bits is exact
    first, second, third, rest = _pieces(_HALF_PI, short - 1, digits, digits + short)
    k = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    exact = (x - k * first) - k * second
    angle = exact - k * third
    tail = ((exact - angle) - k * third) - k * rest  # what rounding took from the angle

    square, terms = angle * angle, 3 if x.dtype == jnp.float32 else 6
    sine_excess = angle * square * _series(_sine_term, square, 0.62, terms) + tail
    higher = square * square * _series(_cosine_term, square, 0.62, terms) - angle * tail
    return k.astype(jnp.int32), angle, sine_excess, 0.5 * square - higher


def _shifted_sine(x: Array, shift: int) -> Array:
    """sin(x + shift pi / 2)."""
    quadrant, angle, sine_excess, cosine_lack = _reduce_argument(x)
    value = jnp.where((quadrant + shift) & 1 == 0, angle + sine_excess, 1 - cosine_lack)
    return jnp.where((quadrant + shift) & 2 == 0, value, -value)


def _tangent(x: Array) -> Array:
    quadrant, angle, sine_excess, cosine_lack = _reduce_argument(x)
    value = angle + (sine_excess + angle * cosine_lack) / (1 - cosine_lack)
    return jnp.where(quadrant & 1 == 0, value, -1 / value)


def log(x: Array) -> Array:
    value = jnp.where(x < jnp.inf, _log_plus(x, jnp.zeros_like(x)), x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -jnp.inf, jnp.nan))


def log1p(x: Array) -> Array:
    value = jnp.where((jnp.abs(x) > _TINY**2) & (x < jnp.inf), _log_of_sum(jnp.ones_like(x), x), x)
    return jnp.where(x > -1, value, jnp.where(x == -1, -jnp.inf, jnp.nan))


def _log_of_sum(a: Array, b: Array) -> Array:
    rounded = jnp.abs(a + b)  # without abs, XLA would cancel a constant against the next line's
    return _log_plus(rounded, (b - (rounded - a)) / rounded)


def _log_plus(x: Array, small: Array) -> Array:
    """log(x) + small for a positive x = 2^e (1 + f), from log(1 + f) = 2 atanh(f / (2 + f))."""
    fraction_bits, integer = jnp.finfo(x.dtype).nmant, np.dtype(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - int(np.array(0.5**0.5, x.dtype).view(integer))) >> fraction_bits
    f = lax.bitcast_convert_type(bits - (exponent << fraction_bits), x.dtype) - 1
    e = exponent.astype(jnp.int32).astype(x.dtype)
    ln_2, ln_2_tail = _pieces(_LN_2, fraction_bits - 11)  # e times the first piece is exact

    ratio, half_square = f / (2 + f), 0.5 * f * f
    square, terms = ratio * ratio, 3 if x.dtype == jnp.float32 else 7
    higher = square * _series(_atanh_term, square, 0.0295, terms)
    corrections = ratio * (half_square + higher) + (e * ln_2_tail + small)
    return e * ln_2 + (f - (half_square - corrections))


def asinh(x: Array) -> Array:
    size = jnp.abs(x)
    excess = size * size / (1 + jnp.sqrt(1 + size * size))
    return _odd(x, _inverse_hyperbolic(size, jnp.ones_like(x), size + excess))


def acosh(x: Array) -> Array:
    above = jnp.abs(x - 1)
    value = _inverse_hyperbolic(x, x, jnp.sqrt(2 * above + above * above))
    return jnp.where(x >= 1, value, jnp.nan)


def _inverse_hyperbolic(x: Array, a: Array, b: Array) -> Array:
    """log(a + b). For a huge x that is log(2 x), and b may have overflowed."""
    is_huge = x > 1 / _TINY
    value = _log_of_sum(jnp.where(is_huge, x, a), jnp.where(is_huge, 0, b))
    return jnp.where(x < jnp.inf, jnp.where(is_huge, value + float(_LN_2), value), x)


def atanh(x: Array) -> Array:
    size = jnp.abs(x)
    ratio = 2 * size / (1 - size)
    value = 0.5 * log1p(jnp.where(size < 0.5, 2 * size + size * ratio, ratio))
    return _odd(x, value)


def asin(x: Array) -> Array:
    base, excess = _arcsine_terms(x)
    half_pi, half_pi_tail = _pieces(_HALF_PI, jnp.finfo(x.dtype).nmant)
    rough = half_pi - 2 * base
    steep = rough + (((half_pi - rough) - 2 * base) - (2 * excess - half_pi_tail))
    return _odd(x, jnp.where(jnp.abs(x) <= 0.5, base + excess, steep))


def acos(x: Array) -> Array:
    base, excess = _arcsine_terms(x)
    half_pi, half_pi_tail = _pieces(_HALF_PI, jnp.finfo(x.dtype).nmant)
    flat = half_pi - (x + (jnp.where(x < 0, -excess, excess) - half_pi_tail))
    steep = jnp.where(x > 0, base + excess, half_pi - (base + (excess - half_pi_tail)))
    return jnp.where(jnp.abs(x) <= 0.5, flat, 2 * steep)


def _arcsine_terms(x: Array) -> tuple[Array, Array]:
    """b and asin(b) - b, where b is |x| up to 1/2, and sqrt((1 - |x|) / 2) beyond."""
    size = jnp.abs(x)
    square = jnp.where(size <= 0.5, x * x, 0.5 * (1 - size))
    base, terms = jnp.where(size <= 0.5, size, jnp.sqrt(square)), 6 if x.dtype == "float32" else 13
    return base, base * square * _series(_asin_term, square, 0.25, terms)


def atan(x: Array) -> Array:
    """From atan(x) = pi / 4 + atan((x - 1) / (x + 1)) = pi / 2 + atan(-1 / x)."""
    size = jnp.abs(x)
    is_small, is_large = size < 0.6, size > 2
    numerator = jnp.where(is_small, size, jnp.where(is_large, -1, size - 1))
    ratio = numerator / jnp.where(is_small, 1, jnp.where(is_large, size, size + 1))
    quadrants = jnp.where(is_small, 0, jnp.where(is_large, 1, jnp.full_like(x, 0.5)))
    half_pi, half_pi_tail = _pieces(_HALF_PI, jnp.finfo(x.dtype).nmant)

    square, terms = ratio * ratio, 7 if x.dtype == jnp.float32 else 15
    higher = ratio * square * _series(_atan_term, square, 0.36, terms)
    value = quadrants * half_pi + (ratio + (higher + quadrants * half_pi_tail))
    return _odd(x, value)


def _odd(x: Array, at_size: Array) -> Array:
    """An odd function with slope 1 at 0, from its value at |x|."""
    return _unless_tiny(x, jnp.where(x < 0, -at_size, at_size))


def _unless_tiny(x: Array, value: Array) -> Array:
    return jnp.where(jnp.abs(x) < _TINY, x, value)  # keeps the sign of 0


def _sine_term(n: int) -> Fraction:
    return Fraction(-((-1) ** n), math.factorial(2 * n + 3))


def _cosine_term(n: int) -> Fraction:
    return Fraction((-1) ** n, math.factorial(2 * n + 4))


def _atanh_term(n: int) -> Fraction:
    return Fraction(2, 2 * n + 3)


def _asin_term(n: int) -> Fraction:
    return Fraction(math.comb(2 * n + 2, n + 1), 4 ** (n + 1) * (2 * n + 3))


def _atan_term(n: int) -> Fraction:
    return Fraction(-((-1) ** n), 2 * n + 3)


def _series(term: Callable[[int], Fraction], z: Array, largest: float, length: int) -> Array:
    """The sum of term(n) z^n for z from 0 to `largest`, as a polynomial with `length` terms."""
    *lower, highest = _economise(term, largest, length)
    total = jnp.full_like(z, highest)
    for coefficient in reversed(lower):
        total = total * z + coefficient
    return total


@functools.cache
def _economise(term: Callable[[int], Fraction], largest: float, length: int) -> list[float]:
    """Folds a power series' later terms into its first ones, by Chebyshev's economisation."""
    series = np.array([float(term(n)) for n in range(3 * length)])
    later = Polynomial(np.concatenate([np.zeros(length), series[length:]]))
    folded = later.convert(domain=[0, largest], kind=Chebyshev).truncate(length)
    return list(map(float, series[:length] + folded.convert(kind=Polynomial).coef))


def _pieces(number: Fraction, *places: int) -> list[float]:
    """Floats that add up to `number`: one that ends at each binary place, and the rest."""
    pieces: list[Fraction] = []
    for place in places:
        pieces.append(Fraction(round((number - sum(pieces)) * 2**place), 2**place))
    return [*map(float, pieces), float(number - sum(pieces))]


FUNCTIONS = {
    f.__name__: f for f in (sin, cos, tan, asin, acos, atan, log, log1p, asinh, acosh, atanh)
}


def vectorised(fn: Callable[..., Tree], *args: Array, always_apart: bool = False) -> Tree:
    """`fn(*args)`, with its elementary functions in forms that a CPU's vector units can do.

    Each has a flat loop of its own, which makes dHDE with immediate updating twice as fast on
    Rastrigin's function. Where JAX has only scalar code, ours takes its place, which on JAX 0.7.2
    makes any dHDE five times as fast there. Those of large arrays are left to XLA, unless they
    are to be `always_apart`, as for slopes, for each of which it would compute them again.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    outputs = jaxpr_as_fun(rewritten(traced, functools.partial(_vectorise, always_apart)))(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _vectorise(always_apart: bool, equation: JaxprEqn) -> JaxprEqn:
    name, operand = equation.primitive.name, equation.invars and equation.invars[0].aval
    if not isinstance(operand, jax.core.ShapedArray) or operand.size <= 1:
        return equation
    is_scalar_code = (name, operand.dtype.name) in versions.SCALAR_MATHS
    if not (is_scalar_code or name in _VECTORISED_ALONE) or equation.params.get("accuracy"):
        return equation
    original = functools.partial(equation.primitive.bind, **equation.params)
    quickest = FUNCTIONS[name] if is_scalar_code else original

    def in_flat_loop(array: Array) -> Array:
        """Over short rows, or fused with its neighbours, it would be scalar code again."""
        return own_kernel(quickest(own_kernel(array.reshape(-1)))).reshape(array.shape)

    @jax.custom_batching.custom_vmap
    def apply(array: Array) -> Array:
        if not (is_scalar_code or always_apart) and array.size >= _LARGE:
            return original(array)
        return lax.platform_dependent(array, cpu=in_flat_loop, default=original)

    apply.def_vmap(lambda size, batched, array: (apply(array), batched[0]))
    differentiable = jax.custom_jvp(lambda array: apply(array))  # `apply` itself is not
    differentiable.defjvp(lambda primals, tangents: jax.jvp(original, primals, tangents))
    return calling(differentiable, equation)
