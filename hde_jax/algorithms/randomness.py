"""Counter-based random numbers: a hash of (key, generation, member, name).

Drawing every number with threefry would cost more than the rest of a generation, so a run's key
is expanded with a 32-bit integer mixer instead. A member's numbers do not depend on which other
members are drawn with it, so batching never changes what a member gets.

A run's key has two words, but both come from one 32-bit hash of the seed and the run's number. So
two seeds can give the same run, as 14951 and 31911 do: among n seeds, some pair does so with a
probability of about n^2 / 2^33. The runs of one call always have different keys.
"""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from hde_jax.xla.arrays import computed_once

_GOLDEN_RATIO = np.uint32(0x9E3779B9)


def _mix(word: Array) -> Array:
    """A bijection of 32-bit words in which every input bit affects every output bit."""
    for shift, multiplier in ((16, 0x21F0AAAD), (15, 0x735A2D97)):
        word = lax.mul(_xorshift(word, shift), np.uint32(multiplier))
    return _xorshift(word, 15)


def _xorshift(word: Array, shift: int) -> Array:
    return lax.bitwise_xor(word, lax.shift_right_logical(word, np.uint32(shift)))


def _weyl_sequence(counter: ArrayLike) -> Array:
    return lax.convert_element_type(counter, np.uint32) * _GOLDEN_RATIO


def _high_product(a: Array, b: Array) -> Array:
    """The upper 32 bits of a 32 by 32 bit product, without 64-bit integers."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def _open_unit_interval(bits: Array, dtype: DTypeLike) -> Array:
    kept = min(31, int(jnp.finfo(dtype).nmant))
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


class Stream(NamedTuple):
    """One generation's random numbers. Each method draws once per member.

    The same name always gives the same numbers, so give every draw its own name.
    """

    words: Array  # uint32[2]
    members: Array  # int32[n], or a scalar

    @classmethod
    def of(cls, key: Array, generation: ArrayLike, members: Array) -> "Stream":
        first = _mix(key[0] ^ _mix(key[1] + _weyl_sequence(generation)))
        second = _mix(key[1] ^ _mix(first + _GOLDEN_RATIO))
        return cls(words=computed_once(jnp.stack([first, second])), members=members)

    def shared(self) -> "Stream":
        """Draws one scalar for the whole population."""
        return Stream(words=self.words, members=jnp.int32(-1))

    def bits(self, name: str) -> Array:
        member = _mix(_weyl_sequence(self.members) + self.words[0]) ^ self.words[1]
        return _mix(member + np.uint32(zlib.crc32(name.encode())))

    def row_bits(self, name: str, dim: int) -> Array:
        """uint32[n, dim]: one word per member, expanded along its row."""
        seeds = computed_once(self.bits(name))
        return _mix(seeds[:, None] + _weyl_sequence(jnp.arange(dim))[None, :])

    def integers(self, name: str, bound: ArrayLike) -> Array:
        """Uniform on 0, ..., bound - 1."""
        return _high_product(self.bits(name), jnp.asarray(bound).astype(jnp.uint32)).astype("int32")

    def row_integers(self, name: str, count: int, bound: Array) -> Array:
        return _high_product(self.row_bits(name, count), bound.astype(jnp.uint32)).astype("int32")

    def uniform(self, name: str, dtype: DTypeLike) -> Array:
        """Uniform on the open interval (0, 1), in 2^31 steps, or 2^23 in float32."""
        return _open_unit_interval(self.bits(name), dtype)

    def row_uniform(self, name: str, dim: int, dtype: DTypeLike) -> Array:
        # A second word, so that two rows with nearby seeds are not shifted copies of each other.
        salt = self.bits(name + " salt")[:, None]
        return _open_unit_interval(_mix(self.row_bits(name, dim) ^ salt), dtype)

    def normal(self, name: str, dtype: DTypeLike) -> Array:
        """Standard normal, ending at 6.2 standard deviations, or 5.3 in float32."""
        return 2.0**0.5 * lax.erf_inv(2 * self.uniform(name, dtype) - 1)

    def row_normal(self, name: str, dim: int, dtype: DTypeLike) -> Array:
        return 2.0**0.5 * lax.erf_inv(2 * self.row_uniform(name, dim, dtype) - 1)

    def row_bell(self, name: str, dim: int, dtype: DTypeLike) -> Array:
        """An approximate, far cheaper normal: a sum of four bytes, with mean 0 and variance 1.

        It takes 1,021 values, and ends at 3.45 standard deviations.
        """
        bits = self.row_bits(name, dim)
        pairs = (bits & 0x00FF00FF) + ((bits >> 8) & 0x00FF00FF)
        total = ((pairs & 0xFFFF) + (pairs >> 16)).astype(jnp.int32).astype(dtype)
        return (total - 510) * ((256**2 - 1) / 3) ** -0.5

    def key_data(self, name: str) -> Array:
        """uint32[n, 2]: threefry keys for users' functions; see `as_key`."""
        return jnp.stack([self.bits(name), self.bits(name + " salt")], axis=-1)


def as_key(key_data: Array) -> Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def normal(uniform: Array) -> Array:
    """Standard normal numbers from uniform ones, approximately.

    They are computed in single precision, which is faster, and end at 5.4 standard deviations.
    """
    centred = jnp.clip((2 * uniform - 1).astype(jnp.float32), -1 + 2.0**-24, 1 - 2.0**-24)
    return 2.0**0.5 * lax.erf_inv(centred).astype(uniform.dtype)


def cauchy(uniform: Array) -> Array:
    """Approximate standard Cauchy numbers from uniform ones: tan(pi (u - 1/2)), to five digits.

    XLA does not vectorise tan. With its poles divided out, a short polynomial stands in for it.
    """
    centred = uniform - 0.5
    square = centred * centred
    smooth = 0.7853988 - square * (0.5578229 + square * (0.1329115 + square * 0.0648927))
    return centred * smooth / (uniform * (1 - uniform))
