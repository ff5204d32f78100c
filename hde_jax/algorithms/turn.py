"""What the engine tells an algorithm about the current step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness
from hde_jax.trees import Tree, choose_rows
from hde_jax.xla.arrays import set_rows


class Limits(NamedTuple):
    """`lower <= c(x) <= upper` for the m values of all constraints, in order."""

    lower: Array  # [m]; an equality's limits lie its tolerance apart on either side
    upper: Array  # [m]
    is_equality: Array  # [m]


class Evaluation(NamedTuple):
    """The objective and constraints at n points. Any entry may be NaN.

    With several objectives, `values` and `gradients` have an axis for them after the first.
    """

    values: Array  # [n]
    violations: Array | None = None  # [n], with constraints
    constraint_values: Array | None = None  # [n, m], if the search reads them
    gradients: Array | None = None  # [n, D], if it asked for them
    jacobians: Array | None = None  # [n, m, D], likewise


class Traits(NamedTuple):
    """What is known of a problem before it is compiled."""

    dim: int
    has_gradients: bool = False
    is_noisy: bool = False
    is_constrained: bool = False
    has_integers: bool = False
    constraint_count: int = 0  # the values in `Turn.limits`
    objective_count: int = 1


class Turn(NamedTuple):
    """One step of a run, in which a batch of points is asked for, evaluated and told.

    The batch has one point for each member with deferred updating, and a single point with
    immediate updating. `take` and `put` read and write those members' entries in either case.

    Attributes:
        random: Random numbers, one for each point of the batch: `uniform(name, dtype)`,
            `normal(name, dtype)` and `integers(name, bound)`. `row_uniform(name, dim, dtype)` and
            `row_normal(name, dim, dtype)` give one per coordinate. The same name gives a member
            the same numbers within a generation, so name each draw.
        lower: The lower corner of the box to search, shape (D,).
        upper: Its upper corner.
        floor: The least values that a point may have. This is `lower`, except for `Near`
            parameters, which may leave the box.
        ceiling: The greatest values.
        generation: The number of the generation. Generation 0 evaluates the first population.
        nfev: Points evaluated so far.
        budget: Points that the search may evaluate in all.
    """

    start: Array | int  # the batch is for members start, ..., start + width - 1
    evaluated: Array  # how many of the first points are evaluated
    random: Stream
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    generation: Array
    nfev: Array
    budget: Array
    must_converge: Array  # whether a stopping rule waits for the population to collapse
    may_stop: Array  # whether the run is to end when the search is done
    traits: Traits
    continuous: Array  # bool[D]: the coordinates that small steps can move
    rounded: Callable[[Array], Array]  # points with their integers and choices made whole
    point_count: Array  # infinite unless every coordinate is discrete
    numbered: Callable[[Array], Array]  # the points with these numbers, of such a space
    limits: Limits | None
    leader: Array  # the best point of the whole run, before this batch
    leader_fitness: Fitness
    stage: int = 0
    evaluation: Evaluation | None = None  # in `tell`, for an algorithm that reads slopes

    @property
    def members(self) -> Array:
        return self.random.members

    @property
    def width(self) -> int:
        return self.members.shape[0]

    @property
    def dim(self) -> int:
        return self.lower.shape[0]

    @property
    def dtype(self) -> jnp.dtype:
        return self.lower.dtype

    @property
    def least_move(self) -> Array:
        # 1 for the integer coordinates, and 0 for the others
        return (~self.continuous & (self.upper > self.lower)).astype(self.dtype)

    @property
    def active(self) -> Array:
        return jnp.arange(self.width, dtype=jnp.int32) < self.evaluated

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent."""
        return self.nfev.astype(self.dtype) / self.budget.astype(self.dtype)

    def take(self, per_member: Tree) -> Tree:
        """The batch's entries of arrays that have one entry per member."""
        return jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(
                array, self.start, self.width, allow_negative_indices=False
            ),
            per_member,
        )

    def put(self, per_member: Tree, values: Tree, where: Array) -> Tree:
        """Writes the batch's entries that `where` selects."""

        def write(array: Array, new: Array) -> Array:
            if array.ndim > 1 and self.width > 1:
                return set_rows(array, self.members, new, where)
            return put_all(self, array, choose_rows(where, new, self.take(array)))

        return jax.tree.map(write, per_member, values)


def put_all(turn: Turn, per_member: Tree, values: Tree) -> Tree:
    """Writes all of the batch's entries, in one slice."""
    return jax.tree.map(
        lambda array, new: lax.dynamic_update_slice_in_dim(
            array, new, turn.start, 0, allow_negative_indices=False
        ),
        per_member,
        values,
    )
