"""Elementary functions in plain arithmetic, which a CPU's vector units can do.

Older versions of JAX call the C library for these, one number at a time. Each function here is
within 2 units in the last place for every argument. The order of the operations matters: sums are
arranged so that their large terms are exact, and only the last addition rounds much.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LN_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
_QUADRANT_BITS = {"float32": 10, "float64": 20}  # larger angles are left to the C library
_FRACTION_BITS = 52  # of a float64


def sin(x: Array) -> Array:
    def near(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < 2.0**-30, x, _shifted_sine(x, 0))  # keeps the sign of 0

    return _with_large_angles(near, lax.sin, x)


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


def _shifted_sine(x: Array, quadrants: int) -> Array:
    """sin(x + quadrants pi / 2), from x = k pi / 2 + angle + tail with |angle| <= pi / 4."""
    digits = jnp.finfo(x.dtype).nmant + 1
    short = digits - _QUADRANT_BITS[x.dtype.name]  # k times so many bits is exact
    first, second, third, rest = _pieces(_HALF_PI, short - 1, digits, digits + short)
    k = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    exact = (x - k * first) - k * second
    angle = exact - k * third
    tail = ((exact - angle) - k * third) - k * rest

    square, terms = angle * angle, 3 if x.dtype == jnp.float32 else 6
    sine = angle + (angle * square * _series(_sine_term, square, 0.62, terms) + tail)
    bend = square * square * _series(_cosine_term, square, 0.62, terms) - angle * tail
    cosine = 1 - (0.5 * square - bend)
    quadrant = k.astype(jnp.int32) + quadrants
    value = jnp.where(quadrant & 1 == 0, sine, cosine)
    return jnp.where(quadrant & 2 == 0, value, -value)


def log(x: Array) -> Array:
    """For float64."""
    value = jnp.where(x < jnp.inf, _log_plus(x, jnp.zeros_like(x)), x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -jnp.inf, jnp.nan))


def log1p(x: Array) -> Array:
    """For float64."""
    rounded = jnp.abs(1 + x)  # without abs, XLA would cancel this 1 against the next
    value = _log_plus(rounded, (x - (rounded - 1)) / rounded)
    value = jnp.where((jnp.abs(x) > 2.0**-60) & (x < jnp.inf), value, x)
    return jnp.where(x > -1, value, jnp.where(x == -1, -jnp.inf, jnp.nan))


def _log_plus(x: Array, small: Array) -> Array:
    """log(x) + small for a positive x = 2^e (1 + f), from log(1 + f) = 2 atanh(f / (2 + f))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.float64(0.5**0.5).view(np.int64))) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), x.dtype) - 1
    e = exponent.astype(jnp.int32).astype(x.dtype)
    ln_2, ln_2_tail = _pieces(_LN_2, 40)

    ratio, half_square = f / (2 + f), 0.5 * f * f
    higher = ratio * ratio * _series(_atanh_term, ratio * ratio, 0.0295, 7)
    corrections = ratio * (half_square + higher) + (e * ln_2_tail + small)
    return e * ln_2 + (f - (half_square - corrections))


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
    return jnp.where(size < 2.0**-30, x, jnp.where(x < 0, -value, value))


def _sine_term(n: int) -> Fraction:
    return Fraction(-((-1) ** n), math.factorial(2 * n + 3))


def _cosine_term(n: int) -> Fraction:
    return Fraction((-1) ** n, math.factorial(2 * n + 4))


def _atanh_term(n: int) -> Fraction:
    return Fraction(2, 2 * n + 3)


def _atan_term(n: int) -> Fraction:
    return Fraction(-((-1) ** n), 2 * n + 3)


def _series(term: Callable[[int], Fraction], z: Array, largest: float, length: int) -> Array:
    """The sum of term(n) z^n for z from 0 to `largest`, as a polynomial with `length` terms."""
    *lower, highest = _economised(term, largest, length)
    total = jnp.full_like(z, highest)
    for coefficient in reversed(lower):
        total = total * z + coefficient
    return total


@functools.cache
def _economised(term: Callable[[int], Fraction], largest: float, length: int) -> list[float]:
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
