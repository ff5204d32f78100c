"""The terms that the suites' formulas share, in arithmetic that a CPU can vectorise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LUNACEK_CENTRE = 2.5


def as_point(x: Array, dim: int) -> Array:
    x = jnp.asarray(x)
    if x.shape != (dim,):
        raise ValueError(
            f"x has shape {x.shape}, and this problem takes one point of shape {(dim,)}. Use "
            "jax.vmap for several."
        )
    return x.astype(jnp.result_type(x.dtype, float))


def positions(z: Array) -> Array:
    return jnp.arange(1, len(z) + 1, dtype=z.dtype)


def _nearest(z: Array) -> Array:
    return jnp.floor(z + 0.5)


@jax.custom_jvp
def sine_of_turns(turns: Array) -> Array:
    """sin(2π turns), by its series. XLA's own sine is not vectorised on a CPU."""
    turns = turns - _nearest(turns)
    folded = jnp.where(jnp.abs(turns) > 0.25, jnp.where(turns > 0, 0.5, -0.5) - turns, turns)
    angle = 2 * np.pi * folded
    square, total = angle * angle, jnp.zeros_like(angle)
    for term in reversed(range(10)):
        total = total * square + (-1) ** term / math.factorial(2 * term + 1)
    return angle * total


sine_of_turns.defjvps(lambda change, _, turns: 2 * np.pi * sine_of_turns(turns + 0.25) * change)


def sine(angle: Array) -> Array:
    return sine_of_turns(angle * (0.5 / np.pi))


@jax.custom_jvp
def log(positive: Array) -> Array:
    """The natural logarithm, by its series, for the same reason."""
    info = jnp.finfo(positive.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(positive, integer)
    exponent = (bits - np.array(math.sqrt(0.5), positive.dtype).view(integer)) >> info.nmant
    near_one = lax.bitcast_convert_type(bits - (exponent << info.nmant), positive.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    square, total = ratio * ratio, jnp.zeros_like(ratio)
    for term in reversed(range(10)):
        total = total * square + 2 / (2 * term + 1)
    return ratio * total + exponent.astype(positive.dtype) * math.log(2)


log.defjvps(lambda change, _, positive: change / positive)


def log_or_zero(base: Array) -> Array:
    return log(jnp.where(base > 0, base, 1))


def power(base: Array, exponent: Array | float) -> Array:
    """`base ** exponent`, with the value and the slope 0 where `base` is 0."""
    return jnp.where(base > 0, jnp.exp(exponent * log_or_zero(base)), base)


def root(square: Array) -> Array:
    """The square root, with the slope 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ripples(z: Array) -> Array:
    """10 (1 - cos 2πz), in a form that keeps its precision near 0."""
    return 20 * sine_of_turns(z / 2) ** 2


def rosenbrock_terms(z: Array) -> Array:
    """The terms at z + 1, multiplied out to keep their precision near 0."""
    return 100 * (z[:-1] * (z[:-1] + 2) - z[1:]) ** 2 + z[:-1] ** 2


def weierstrass_terms(z: Array, count: int) -> Array:
    # cos(2π 3^k (z + 1/2)) + 1 = 2 sin²(π 3^k z), and each sine follows from the one before.
    wave, total = sine_of_turns(z / 2), jnp.zeros_like(z)
    for k in range(count):
        total = total + 2 * 0.5**k * wave**2
        wave = sine_of_turns(3 ** (k + 1) / 2 * z) if k % 4 == 3 else wave * (3 - 4 * wave**2)
    return total


def schaffer_terms(squares: Array) -> Array:
    return root(root(squares)) * (1 + sine(50 * power(squares, 0.1)) ** 2)


def funnels(z: Array) -> Array:
    """Lunacek's function without its ripples."""
    flatness = 1 - 1 / (2 * math.sqrt(len(z) + 20) - 8.2)
    distance = LUNACEK_CENTRE + math.sqrt((LUNACEK_CENTRE**2 - 1) / flatness)
    return jnp.minimum(jnp.sum(z**2), len(z) + flatness * jnp.sum((z + distance) ** 2))


def katsuura_logs(z: Array) -> Array:
    total = jnp.zeros_like(z)
    for digit in range(1, 33):
        z = 2 * z
        total = total + jnp.abs(z - _nearest(z)) * 0.5**digit
    return log(1 + positions(z) * total)
