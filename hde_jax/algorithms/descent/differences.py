"""Slopes from the values at *probes*, which each lie beside a point along one coordinate.

There is one probe for each coordinate that can move, as long as that gives progress. After that
there are two, further out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.descent.terrain import Sample, Terrain, finite_or_zero

_SMALLEST_SIZE = 1e-2  # of the box's width; spacings are relative to a coordinate's size
_WIDENING = 100.0
_WIDEST = 0.1
_FADING = 0.5


class Stencil(NamedTuple):
    ranks: Array  # [D]: each coordinate's place among those that can move, or -1
    spacing: Array  # of central differences; 0 for forward ones
    bends: Array  # [D]: lower bounds on the second derivatives; 0 if unknown
    rounding: Array  # the error to expect in the objective
    done: Array  # how many probes have been evaluated
    offsets: Array  # [2, D]
    outputs: Array  # [2, D, 1 + m]

    @classmethod
    def new(cls, terrain: Terrain, output_count: int, is_central: bool) -> "Stencil":
        dim, dtype, can_move = len(terrain.lower), terrain.lower.dtype, terrain.widths > 0
        return cls(
            ranks=jnp.where(can_move, jnp.cumsum(can_move, dtype=jnp.int32) - 1, -1),
            spacing=jnp.full((), terrain.epsilon ** (1 / 3) if is_central else 0, dtype),
            bends=jnp.zeros(dim, dtype),
            rounding=jnp.zeros((), dtype),
            done=jnp.int32(0),
            offsets=jnp.zeros((2, dim), dtype),
            outputs=jnp.zeros((2, dim, output_count), dtype),
        )

    @property
    def size(self) -> Array:
        """How many probes a gradient needs."""
        return (self.ranks.max() + 1) * (1 + (self.spacing > 0).astype(jnp.int32))

    @property
    def numbers(self) -> Array:
        """[2, D]: the order in which the probes are evaluated."""
        return jnp.stack([self.ranks, self.ranks + self.ranks.max() + 1])

    def lengths(self, terrain: Terrain, point: Array) -> Array:
        """How far each probe lies from the point, in search coordinates."""
        widths, epsilon = terrain.widths, terrain.epsilon
        sizes = jnp.clip(jnp.abs(point), _SMALLEST_SIZE * widths, widths)
        # This balances the errors of rounding and of truncation.
        balanced = jnp.minimum(2 * jnp.sqrt(self.rounding / self.bends) * widths, 1e-2 * sizes)
        forward = jnp.where((self.bends > 0) & (balanced > 0), balanced, epsilon**0.5 * sizes)
        lengths = jnp.where(self.spacing > 0, self.spacing * sizes, forward)
        return jnp.minimum(jnp.maximum(lengths, 4 * epsilon * jnp.abs(point)), widths / 4)

    def probes(self, terrain: Terrain, point: Array, numbers: Array) -> Array:
        """The probes with these numbers. A negative number gives the point itself."""
        lengths = self.lengths(terrain, point)
        first = jnp.where(point + lengths <= terrain.upper, lengths, -lengths)
        fits = (point - first >= terrain.lower) & (point - first <= terrain.upper)
        second = jnp.where(fits, -first, 2 * first)
        own, wanted = self.numbers, numbers[:, None]
        offsets = jnp.where(own[1:] == wanted, second[None], 0)
        offsets = jnp.where(own[:1] == wanted, first[None], offsets)
        probes = jnp.clip(point[None] + offsets, terrain.lower[None], terrain.upper[None])
        return jnp.where(wanted < 0, point[None], probes)

    def with_probes(
        self,
        terrain: Terrain,
        point: Array,
        probes: Array,
        outputs: Array,
        first: Array,
        end: Array,
    ) -> "Stencil":
        """Takes in a batch whose first row has the number `first`, up to the number `end`."""
        numbers = self.numbers
        is_new = (numbers >= first) & (numbers < end)
        rows = jnp.clip(numbers - first, 0, len(probes) - 1)
        reached = jnp.take_along_axis(probes, rows, axis=0, mode="promise_in_bounds")
        offsets = jnp.where(
            terrain.widths[None] > 0, (reached - point[None]) / terrain.widths[None], 0
        )
        told = outputs.at[rows].get(mode="promise_in_bounds")
        return self._replace(
            done=end,
            offsets=jnp.where(is_new, offsets, self.offsets),
            outputs=jnp.where(is_new[..., None], told, self.outputs),
        )

    def slopes(self, outputs: Array) -> Array:
        """[1 + m, D], at the point with these outputs. A probe that failed is done without."""
        first, second = self._secants(outputs)
        near, far = self.offsets[..., None]
        central = (first * far - second * near) / (far - near)
        one_sided = jnp.where(jnp.isfinite(first), first, second)
        central = jnp.where(jnp.isfinite(central), central, one_sided)
        return finite_or_zero(jnp.where(self.spacing > 0, central, first)).T

    def is_too_fine(self, outputs: Array) -> Array:
        """Whether a wider stencil may help: around a smooth minimum the objective bends upwards."""
        first, second = self._secants(outputs)[..., 0]
        bends_up = (first - second) * jnp.sign(self.offsets[0] - self.offsets[1]) > 0
        is_rough = 4 * bends_up.sum(dtype=jnp.int32) < 3 * (self.ranks.max() + 1)
        return (self.spacing == 0) | (is_rough & (self.spacing < _WIDEST / 2))

    def widened(self, terrain: Terrain) -> "Stencil":
        spacing = jnp.clip(_WIDENING * self.spacing, terrain.epsilon ** (1 / 3), _WIDEST)
        return self._replace(spacing=spacing, done=jnp.int32(0))

    def adapted(self, terrain: Terrain, sample: Sample, move: Array, change: Array) -> "Stencil":
        """With what a move and its change of gradient tell about the best forward spacing."""
        product = (move * change).sum()
        bends = jnp.where(product > 0, finite_or_zero(change * (change / product)), 0)
        reach = (jnp.abs(sample.slopes[0] * terrain.in_widths(sample.point))).sum()
        return self._replace(
            bends=jnp.maximum(jnp.maximum(bends, bends.mean()), _FADING * self.bends),
            rounding=terrain.epsilon * (jnp.abs(sample.outputs[0]) + reach),
        )

    def _secants(self, outputs: Array) -> Array:
        return (self.outputs - outputs[None, None]) / self.offsets[..., None]
