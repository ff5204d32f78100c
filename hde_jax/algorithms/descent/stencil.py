"""Gradients by finite differences. A probe is a point of the stencil, x + h e_i or x - h e_i.

Differences are forward until a line search stalls, and central, with a larger h, after that.

A descent in an unexplored place begins with one coarse stencil, as in implicit filtering (Kelley
2011). Its central differences span much of the box, so they show the trend under any ripples, and
estimate the diagonal of the Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.algorithms.descent.task import Sample, Task, finite_or_zero

_SMALLEST_SIZE = 1e-2  # of the box's width; spacings are relative to a coordinate's size
_WIDEST_FORWARD = 1e-2
_WIDEST = 0.1
_COARSE_SPACING = 0.3  # of the box's width
_WIDENING = 100.0
_FADING = 0.5
_FORWARD_RESOLUTION = 10.0  # the shortest step that differences can guide, as a multiple of h
_CENTRAL_RESOLUTION = 1e-4
_COARSE_RESOLUTION = 0.05


class Stencil(NamedTuple):
    numbers: Array  # [2, D]: the order of the probes; out of reach for a fixed coordinate
    movable: Array  # how many coordinates have probes
    spacing: Array  # of central differences; 0 for forward ones
    is_survey: Array  # whether this is the coarse stencil
    bends: Array  # [D]: lower bounds on the second derivatives; 0 if unknown
    targets: Array  # [2, D]: x_i + h and x_i - h for the next probes
    done: Array  # how many of the best trial's probes have been evaluated
    offsets: Array  # [2, D]: their signed h, in widths
    rises: Array  # [2, D, 1 + m]: their outputs minus the trial's

    @classmethod
    def new(cls, task: Task, output_count: int) -> "Stencil":
        can_move, dim, dtype = task.widths > 0, len(task.lower), task.lower.dtype
        movable = can_move.sum(dtype=jnp.int32)
        ranks = jnp.where(can_move, jnp.cumsum(can_move, dtype=jnp.int32) - 1, 2**30)
        return cls(
            numbers=jnp.stack([ranks, ranks + movable]),
            movable=movable,
            spacing=jnp.zeros((), dtype),
            is_survey=jnp.bool(False),
            bends=jnp.zeros(dim, dtype),
            targets=jnp.zeros((2, dim), dtype),
            done=jnp.int32(0),
            offsets=jnp.zeros((2, dim), dtype),
            rises=jnp.zeros((2, dim, output_count), dtype),
        )

    @property
    def size(self) -> Array:
        """How many probes a gradient needs."""
        return jnp.where(self.is_survey | (self.spacing > 0), 2 * self.movable, self.movable)

    def around(self, task: Task, point: Array, best: Sample, origin: Sample) -> "Stencil":
        """The stencil of a point near those samples. f is rounded by eps (|f| + sum |g x|)."""
        widths, epsilon = task.widths, task.epsilon
        values = jnp.stack([best.outputs[0], origin.outputs[0]])
        sensitivity = jnp.abs(origin.slopes[0] * task.in_widths(origin.point)).sum()
        rounding = epsilon * (jnp.abs(values[0]) + sensitivity)
        printed = (
            printed_precision(values) if task.layout.reads_digits else jnp.zeros_like(rounding)
        )
        rounding = jnp.where(printed > 0, jnp.maximum(rounding, printed * abs(values[0])), rounding)
        sizes = jnp.clip(jnp.abs(point), _SMALLEST_SIZE * widths, widths)
        # h = 2 sqrt(rounding / f'') minimises the sum of the rounding and truncation errors.
        balanced = jnp.minimum(
            2 * jnp.sqrt(rounding / self.bends) * widths, _WIDEST_FORWARD * sizes
        )
        unbalanced = jnp.clip(jnp.sqrt(printed), epsilon**0.5, _WIDEST_FORWARD)
        forward = jnp.where((self.bends > 0) & (balanced > 0), balanced, unbalanced * sizes)
        central = jnp.maximum(self.spacing * sizes, jnp.where(printed > 0, forward, 0))
        lengths = jnp.where(self.spacing > 0, central, forward)
        lengths = jnp.where(self.is_survey, _COARSE_SPACING * widths, lengths)
        lengths = jnp.maximum(lengths, 4 * epsilon * jnp.abs(point))
        first = jnp.where(point + lengths <= task.upper, lengths, -lengths)
        targets = point[None] + jnp.array([[1], [-1]], point.dtype) * first[None]
        return self._replace(targets=jnp.clip(targets, task.lower[None], task.upper[None]))

    def probes(self, point: Array, numbers: Array) -> Array:
        """The probes with these numbers. Any other number gives the point itself."""
        probes = jnp.where(self.numbers[1:] == numbers[:, None], self.targets[1:], point[None])
        return jnp.where(self.numbers[:1] == numbers[:, None], self.targets[:1], probes)

    def record(
        self, task: Task, centre: Sample, outputs: Array, first: Array, end: Array
    ) -> "Stencil":
        """Stores the outputs of the probes numbered from `first` up to `end`."""
        is_new = (self.numbers >= first) & (self.numbers < end)
        told = outputs.at[self.numbers - first].get(mode="clip", wrap_negative_indices=False)
        offsets = (self.targets - centre.point[None]) / task.widths[None]
        return self._replace(
            done=jnp.where(end > first, end, self.done),
            offsets=jnp.where(is_new, offsets, self.offsets),
            rises=jnp.where(is_new[..., None], told - centre.outputs[None, None], self.rises),
        )

    def slopes(self) -> Array:
        """Difference quotients [1 + m, D]. The centre replaces a missing or non-finite probe."""
        counts = (self.numbers < self.size)[..., None] & jnp.isfinite(self.rises)
        rises = jnp.where(counts, self.rises, 0)
        offsets = jnp.where(counts, self.offsets[..., None], 0)
        return finite_or_zero((rises[0] - rises[1]) / (offsets[0] - offsets[1])).T

    def is_rough(self) -> Array:
        """Whether a larger h may help, because over a quarter of the second differences are <= 0.

        Near a minimum of a smooth objective, nearly all are positive.
        """
        downwards = (self._second_derivatives() <= 0).sum(dtype=jnp.int32)
        return (4 * downwards > self.movable) & (self.spacing < _WIDEST / 2)

    def inverse_diagonal(self, gradient: Array) -> Array:
        """[D]: 1 / f_ii, capped so that a Newton step is at most one width of the box."""
        bends = finite_or_zero(self._second_derivatives())
        bends = jnp.maximum(jnp.where(bends > 0, bends, bends.max()), jnp.abs(gradient))
        return jnp.where(bends > 0, 1 / bends, 1)

    def _second_derivatives(self) -> Array:
        distances = jnp.abs(self.offsets)
        return 2 * (self.rises[..., 0] / distances).sum(0) / distances.sum(0)

    def resolution(self) -> Array:
        """[D]: the shortest step, in widths, for which these differences can be trusted."""
        share = jnp.where(self.spacing > 0, _CENTRAL_RESOLUTION, _FORWARD_RESOLUTION)
        return jnp.where(self.is_survey, _COARSE_RESOLUTION, share) * jnp.abs(self.offsets[0])

    def widen(self, task: Task) -> "Stencil":
        spacing = jnp.clip(_WIDENING * self.spacing, central_spacing(task), _WIDEST)
        return self._replace(spacing=spacing, done=jnp.int32(0))

    def update_bends(self, move: Array, change: Array) -> "Stencil":
        """Estimates each f_ii by y_i^2 / s'y, from a step s and its change of gradient y."""
        bends = finite_or_zero(change * (change / (move * change).sum()))
        bends = jnp.maximum(jnp.maximum(bends, bends.mean()), _FADING * self.bends)
        return self._replace(bends=bends)


def printed_precision(values: Array) -> Array:
    """The first value's relative rounding error if all were printed to a few digits, or else 0.

    A difference over the usual h would be exactly 0 for such values. It looks for 3 to 10 digits,
    or 3 to 4 in float32, as other counts come about by chance too often.
    """
    limits = jnp.finfo(values.dtype)
    shifts = 10.0 ** np.arange(2, 2 * limits.precision // 3, dtype=values.dtype)
    sizes = jnp.abs(jnp.where(jnp.isfinite(values) & (values != 0), values, values[0]))
    shifted = (sizes / 10 ** jnp.floor(jnp.log10(sizes)))[:, None] * shifts[None]
    are_whole = jnp.abs(shifted - jnp.round(shifted)) < 8 * limits.eps * shifted
    return jnp.where(are_whole.all(0), 0.5 / shifted[0], 0).max()


def central_spacing(task: Task) -> float:
    return float(task.epsilon ** (1 / 3))
