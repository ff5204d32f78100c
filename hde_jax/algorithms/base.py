"""The protocol between the engine and an algorithm.

A generation is one or more *turns*. In each, `ask` proposes trials for a window of members and
`tell` receives their fitness: the window is the whole population with deferred updating and one
member with immediate updating. `finish` closes the generation. In generation 0 the engine
evaluates the members themselves in place of their trials.

For a large population, the engine may `ask` for a generation's only turn in several narrower
windows. `tell` then gets them together, and the rows of trials worse than their parents are stale.
"""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Self, dataclass_transform, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hde_jax import checks
from hde_jax.operators.randomness import Stream
from hde_jax.operators.repair import Repair, into_box
from hde_jax.operators.selection import Fitness, best_index, better, not_worse
from hde_jax.trees import Tree
from hde_jax.xla.barriers import read_before_writing
from hde_jax.xla.indexing import set_rows

Number = float | Array
Updating = Literal["deferred", "immediate"]


class State(NamedTuple):
    """What an algorithm carries. Rows from `size` on are unused and have the worst fitness."""

    population: Array  # [capacity, D]
    fitness: Fitness  # [capacity]
    best: Array  # index of the fittest member
    size: Array
    memory: Any  # the algorithm's own arrays

    @property
    def in_use(self) -> Array:
        return jnp.arange(len(self.population), dtype=jnp.int32) < self.size


class Turn(NamedTuple):
    """What the engine tells an algorithm about the current step."""

    start: Array | int  # the window is members start, ..., start + width - 1
    evaluated: Array  # how many of the first trials are evaluated; 0 once the run has ended
    random: Stream
    lower: Array
    upper: Array
    generation: Array
    nfev: Array
    budget: Array
    xtol: Array  # if positive, the run is to end when the population collapses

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
    def active(self) -> Array:
        return jnp.arange(self.width, dtype=jnp.int32) < self.evaluated

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent."""
        return self.nfev.astype(self.dtype) / self.budget.astype(self.dtype)

    def take(self, per_member: Tree) -> Tree:
        """The window's entries of arrays that have one entry per member."""
        return jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(
                array, self.start, self.width, allow_negative_indices=False
            ),
            per_member,
        )

    def put(self, per_member: Tree, values: Tree, where: Array) -> Tree:
        """Writes the window's entries that `where` selects."""

        def is_scattered(array: Array) -> bool:
            return array.ndim > 1 and self.width > 1

        def merge(array: Array, new: Array) -> Array:
            if is_scattered(array):
                return new
            return jnp.where(where.reshape((-1,) + (1,) * (new.ndim - 1)), new, self.take(array))

        def write(array: Array, new: Array) -> Array:
            if is_scattered(array):
                return set_rows(array, self.members, new, where)
            return lax.dynamic_update_slice_in_dim(
                array, new, self.start, 0, allow_negative_indices=False
            )

        merged = jax.tree.map(merge, per_member, values)
        if self.width == 1:
            merged = read_before_writing(merged)
        return jax.tree.map(write, per_member, merged)


class Outcome(NamedTuple):
    """Which trials replaced their parent and which did not. Neither holds in generation 0."""

    won: Array
    lost: Array


def select(
    state: State, turn: Turn, trials: Array, fitness: Fitness, *, strict: bool = False
) -> tuple[State, Outcome]:
    """Replaces each parent whose trial is not worse or, if `strict`, better."""
    accepted = turn.active & (better if strict else not_worse)(fitness, turn.take(state.fitness))
    best = state.best
    if turn.width == 1:
        leads = accepted & better(fitness, state.fitness.at(best[None]))
        best = jnp.where(leads[0], turn.members[0], best)
        accepted, best = read_before_writing((accepted, best))
    population, kept = turn.put((state.population, state.fitness), (trials, fitness), accepted)
    if turn.width > 1:
        best = best_index(kept)
    contested = turn.active & (turn.generation > 0)
    outcome = Outcome(won=contested & accepted, lost=contested & ~accepted)
    return state._replace(population=population, fitness=kept, best=best), outcome


def static(*, default: Any, kw_only: bool = True) -> Any:
    """Declares a field that is structure: hashed by value, and compiled in."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(static,))
class _Settings:
    """Makes each subclass a frozen dataclass and a pytree whose leaves are its numbers."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        structure = [f.name for f in dataclasses.fields(cls) if f.metadata.get("static")]
        numbers = [f.name for f in dataclasses.fields(cls) if f.name not in structure]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [vars(self)[n] for n in numbers], tuple(vars(self)[n] for n in structure)

        def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Any:
            self = object.__new__(cls)  # JAX passes placeholders, which must not be validated
            vars(self).update(zip(structure + numbers, (*fixed, *leaves), strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _normalise(self, name: str, check: Any, *limits: Any) -> None:
        vars(self)[name] = check(name, getattr(self, name), *limits)


class Algorithm(_Settings):
    """Base of all algorithms. A subclass supplies `ask`, and what else it needs."""

    population_size: int | None = static(default=None)
    updating: Updating = static(default="deferred")
    repair: Repair = static(default="midpoint")

    gives_up: ClassVar[bool] = True  # whether a run that finds no finite value ends early
    updating_orders: ClassVar[tuple[str, ...]] = get_args(Updating)

    def __post_init__(self) -> None:
        self._normalise("updating", checks.one_of, self.updating_orders)
        self._normalise("repair", checks.one_of, get_args(Repair))
        for name, high in (("F", 2), ("CR", 1)):
            if hasattr(self, name):
                self._normalise(name, checks.number, 0, high)
        if self.population_size is not None:
            self._normalise("population_size", checks.whole_number, self.smallest_population)

    @property
    def smallest_population(self) -> int:
        return 4

    @property
    def scheme_names(self) -> tuple[str, ...]:
        """The pool of a heterogeneous algorithm, in the order of its scheme IDs."""
        return ()

    def scheme_ids(self, state: State) -> Array:
        return jnp.zeros(state.population.shape[0], jnp.int32)

    @property
    def reads_slopes(self) -> bool:
        """Whether it uses gradients and each constraint's value, which cost extra to get."""
        return False

    def for_machine(self, dim: int, budget: int | None, parallel: int) -> Self:
        """With any settings that are left open chosen for `parallel` evaluations at a time."""
        return self

    def default_population(self, dim: int) -> int:
        return min(max(10 * dim, 30), 500)

    def capacity(self, dim: int) -> int:
        return self.population_size or self.default_population(dim)

    def widths(self, dim: int) -> tuple[int, ...]:
        """The window sizes to compile, widest first; a shrinking population names several."""
        return (1,) if self.updating == "immediate" else (self.capacity(dim),)

    def turns(self, dim: int) -> int:
        """How many turns a generation has."""
        return self.capacity(dim) if self.updating == "immediate" else 1

    def generation_size(self, state: State) -> Array:
        """How many trials the current generation has."""
        return state.size

    def progress(self, state: State, turn: Turn) -> Array:
        """How far the current population is through the evaluations meant for it, from 0 to 1."""
        return turn.progress

    def parents(self, state: State, turn: Turn) -> Array:
        return turn.take(state.population)

    def init(self, state: State, turn: Turn) -> State:
        """Completes a random, unevaluated state.

        The turn spans the whole population, whose first `turn.evaluated` members are the user's x0.
        """
        return state

    def ask(self, state: State, turn: Turn) -> tuple[Array, Any]:
        """Trials [width, D] inside the box, and any notes that `tell` needs about them."""
        raise NotImplementedError(f"{type(self).__name__} must define ask")

    def tell(self, state: State, turn: Turn, trials: Array, notes: Any, fitness: Fitness) -> State:
        return select(state, turn, trials, fitness)[0]

    def finish(self, state: State, turn: Turn) -> State:
        """Closes a generation. `turn.nfev` includes it; `turn.evaluated` is 0 if it was empty."""
        return state

    def converged(self, state: State) -> ArrayLike:
        """A stopping rule of the algorithm's own."""
        return False

    def cross(self, state: State, turn: Turn, mutants: Array, mask: Array) -> Array:
        """Trials from mutants and a crossover mask, repaired into the box."""
        parents = self.parents(state, turn)
        inside = into_box(self.repair, turn.random, mutants, parents, turn.lower, turn.upper)
        return jnp.where(mask, inside, parents)
