"""The shortest change of a move that satisfies linear limits, by a dual active-set method.

This is Lawson and Hanson's method for non-negative least squares, applied to the multipliers.
Every limit gives way a little, so limits that repeat each other do no harm, and limits that
contradict each other are met in the sense of least squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from hde_jax.xla.products import exact_product


class Programme(NamedTuple):
    """Minimise the distance from `free` in a metric B, with `lower <= rows @ move <= upper`."""

    free: Array  # [D]
    rows: Array  # [n, D], each of length 1 or 0 in the inverse of B
    images: Array  # [n, D]: the rows times the inverse of B
    lower: Array  # [n]
    upper: Array  # [n]
    softness: Array  # [n]: how far a limit gives way for each unit of its multiplier


class ActiveSet(NamedTuple):
    """A fixed number of slots for the rows that are held at a limit."""

    indices: Array
    sides: Array  # 1 for the upper limit, -1 for the lower, 0 for an empty slot
    multipliers: Array  # with the sign of the side

    @classmethod
    def empty(cls, slots: int, dtype: jnp.dtype) -> "ActiveSet":
        zeros = jnp.zeros(slots, dtype)
        return cls(indices=jnp.zeros(slots, jnp.int32), sides=zeros, multipliers=zeros)


class _Progress(NamedTuple):
    active: ActiveSet
    move: Array
    rounds: Array
    is_solved: Array


def solve(programme: Programme, guess: ActiveSet, is_needed: Array) -> tuple[Array, ActiveSet]:
    """The move and its active set. With a good guess, one factorisation is enough."""
    most_rounds = 4 * len(guess.sides) + 10
    start = _Progress(active=guess, move=programme.free, rounds=jnp.int32(0), is_solved=~is_needed)
    end = lax.while_loop(
        lambda progress: ~progress.is_solved & (progress.rounds < most_rounds),
        lambda progress: _exchange(programme, progress),
        start,
    )
    return end.move, end.active


def _exchange(programme: Programme, progress: _Progress) -> _Progress:
    """Releases the first row whose multiplier changes sign, or else holds the most violated."""
    indices, sides, old = progress.active
    move, wanted = _on_limits(programme, progress.active)
    slots = jnp.arange(len(sides), dtype=jnp.int32)
    shares = jnp.where(sides * wanted < 0, old / (old - wanted), jnp.inf)
    releases = shares.min() < jnp.inf
    multipliers = jnp.where(releases, old + shares.min() * (wanted - old), wanted)
    sides = jnp.where(releases & (shares == shares.min()), 0, sides)

    values = exact_product(programme.rows, move)
    rounding = 4 * jnp.finfo(move.dtype).eps * exact_product(jnp.abs(programme.rows), jnp.abs(move))
    excess = jnp.maximum(values - programme.upper, programme.lower - values) - rounding
    numbers = jnp.arange(len(values), dtype=jnp.int32)
    is_held = ((numbers[:, None] == indices[None]) & (sides != 0)[None]).any(1)
    excess = jnp.where(is_held, 0, excess)
    worst = lax.argmax(excess, 0, jnp.int32)
    slot = jnp.where(sides == 0, slots, len(slots)).min()
    holds = ~releases & (excess.max() > 0) & (slot < len(slots))
    side = jnp.where(values > programme.upper, 1, -1).astype(sides.dtype)[worst]
    active = ActiveSet(
        indices=jnp.where(holds & (slots == slot), worst, indices),
        sides=jnp.where(holds & (slots == slot), side, sides),
        multipliers=jnp.where(sides * multipliers > 0, multipliers, 0),
    )
    return _Progress(active, move, rounds=progress.rounds + 1, is_solved=~releases & ~holds)


def _on_limits(programme: Programme, active: ActiveSet) -> tuple[Array, Array]:
    """The move and the multipliers with the active rows as equalities."""
    indices, is_used = active.indices, active.sides != 0
    rows = jnp.where(is_used[:, None], programme.rows[indices], 0)
    images = jnp.where(is_used[:, None], programme.images[indices], 0)
    limits = jnp.where(active.sides > 0, programme.upper[indices], programme.lower[indices])
    limits = jnp.where(is_used, limits, 0)
    gram = exact_product(rows, images.T) + jnp.diag(programme.softness[indices])
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    move, multipliers = programme.free, jnp.zeros_like(limits)
    for _ in range(2):  # the second pass makes up for the softness, and for cancellation
        change = cho_solve((factor, True), exact_product(rows, move) - limits)
        move, multipliers = move - exact_product(change, images), multipliers + change
    return move, multipliers
