"""The default algorithm: heterogeneous DE that adapts itself, and restarts.

The pool and what it learns are in `adaptive_pool`, the restart plan in `epochs`. Every turn
evaluates one batch of the same size, whatever the epoch and however far the population has shrunk,
so there is one compiled loop and no evaluation is wasted.
"""

import math
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.adaptive import adaptive_pool, epochs
from hde_jax.algorithms.adaptive.adaptive_pool import Choices, Scheme, Skills
from hde_jax.algorithms.adaptive.epochs import Epoch
from hde_jax.algorithms.adaptive.gaussian import Gaussian, Sample, adapted, draw_sample
from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.staged import Stage, StagedAlgorithm
from hde_jax.algorithms.turn import Traits, Turn
from hde_jax.operators.randomness import Stream
from hde_jax.operators.repair import into_box
from hde_jax.operators.sampling import uniform_points
from hde_jax.operators.selection import Fitness, best_index, better, not_worse, worst_index
from hde_jax.xla.barriers import read_before_writing
from hde_jax.xla.indexing import rows, set_rows
from hde_jax.xla.lockstep import update_if

_TURNS = 4  # batches between two looks at the whole population
_LARGEST_GAUSSIAN = 64  # dimensions; its cost per trial grows with their square
_LARGEST_UNCROSSED = 64  # dimensions; with more, a scheme without crossover converges too early


class Memory(NamedTuple):
    epoch: Epoch
    cursor: Array  # the first member of the next batch
    scheme_ids: Array
    skills: Skills
    gaussian: Gaussian | None


class Notes(NamedTuple):
    choices: Choices
    sample: Sample | None


class AdaptiveHDE(StagedAlgorithm[Memory]):
    """Heterogeneous DE that tunes itself and restarts. This is `"auto"`, the default.

    It starts with DE over a pool of schemes, each of which learns its own F and CR. A member that
    fails redraws its scheme in favour of those that succeed, and the population shrinks. After
    45% of the budget, an adaptive Gaussian refines the best member and then restarts elsewhere,
    by turns wide and cautious or narrow and quick. With constraints, or over 64 dimensions, DE
    has the whole budget and every restart is DE. Over 64 dimensions, the pool also leaves out its
    scheme without crossover. Deferred updating only.

    A generation is four batches of trials (of 20 at D=10, at most 64). `population_size` is the
    size that DE starts with: by default 18 D, within 40 to 600, and less for a small budget.
    """

    updating_orders = ("deferred",)
    _pool: ClassVar[tuple[Scheme, ...]] = (
        Scheme("pbest1bin", best_of_random=False, crosses=True),
        Scheme("pbest1", best_of_random=False, crosses=False),
        Scheme("bor1bin", best_of_random=True, crosses=True),
    )

    def init(self, state: SearchState[Memory], turn: Turn) -> SearchState[Memory]:
        has_gaussian = turn.dim <= _LARGEST_GAUSSIAN and state.fitness.violation is None
        epoch = epochs.first(turn, self._sizes(turn), state.fitness.at(jnp.int32(0)), has_gaussian)
        pool = self._schemes(turn.dim)
        scheme_ids = turn.random.integers("scheme", len(pool))
        skills = adaptive_pool.first_skills(pool, state)
        gaussian = epochs.starting_gaussian(epoch, state, turn, False) if has_gaussian else None
        memory = Memory(epoch, jnp.int32(0), scheme_ids, skills, gaussian)
        return state._replace(size=epoch.first_size, memory=memory)

    def ask(self, state: SearchState[Memory], turn: Turn) -> tuple[Array, Notes]:
        memory, batch, parents = state.memory, _batch(state, turn), self.parents(state, turn)
        ids, is_gaussian = rows(memory.scheme_ids, batch.members), memory.epoch.is_gaussian

        def by_pool() -> tuple[Array, Choices]:
            pool = self._schemes(turn.dim)
            choices = adaptive_pool.choose_controls(pool, memory.skills, ids, batch)
            mutants, mask = adaptive_pool.vary(pool, state, batch, choices)
            return self.cross(state, turn, mutants, mask), choices

        def with_newcomers() -> Array:
            points = uniform_points(batch.random, "restart", turn.lower, turn.upper)
            newcomers = jnp.where(memory.epoch.start == 0, parents, points)  # at first, with x0
            return jnp.where(memory.epoch.newcomers(turn)[:, None], newcomers, trials)

        def by_gaussian() -> tuple[Array, Sample]:
            sample, centre = (
                draw_sample(memory.gaussian, batch.random),
                memory.gaussian.centre[None],
            )
            points = centre + sample.steps * (turn.upper - turn.lower)[None]
            return into_box(
                self.repair, batch.random, points, centre, turn.lower, turn.upper
            ), sample

        unused = Choices(ids, parents[:, 0], parents[:, 0])
        trials, choices = update_if(~is_gaussian, by_pool, (parents, unused))
        trials = update_if(~is_gaussian & memory.epoch.newcomers(turn)[0], with_newcomers, trials)
        if memory.gaussian is None:
            return trials, Notes(choices, None)
        trials, sample = update_if(is_gaussian, by_gaussian, (trials, Sample(parents, parents)))
        return trials, Notes(choices, sample)

    def tell(
        self, state: SearchState[Memory], turn: Turn, trials: Array, notes: Notes, fitness: Fitness
    ) -> SearchState[Memory]:
        memory, batch = state.memory, _batch(state, turn)
        is_gaussian, old = memory.epoch.is_gaussian, state.fitness.at(batch.members)
        # The Gaussian's samples always replace the last ones, which carries it over rugged ground.
        accepted = turn.active & (not_worse(fitness, old) | is_gaussian)
        tried = turn.active & ~memory.epoch.newcomers(turn)
        accepted, won = read_before_writing((accepted, tried & better(fitness, old)))
        population, kept = jax.tree.map(
            lambda array, new: set_rows(array, batch.members, new, accepted),
            (state.population, state.fitness),
            (trials, fitness),
        )

        learn = partial(adaptive_pool.learn, memory.skills, notes.choices, batch, won, tried)
        skills, ids = update_if(~is_gaussian, learn, (memory.skills, notes.choices.scheme_ids))
        scheme_ids = set_rows(memory.scheme_ids, batch.members, ids, turn.active)
        gaussian = memory.gaussian
        if notes.sample is not None:
            adapt = partial(
                adapted, gaussian, notes.sample, trials, fitness, turn.lower, turn.upper
            )
            gaussian = update_if(is_gaussian & turn.active[0], adapt, gaussian)
        cursor = (memory.cursor + turn.evaluated) % state.size
        memory = Memory(memory.epoch, cursor, scheme_ids, skills, gaussian)
        return state._replace(population=population, fitness=kept, memory=memory)

    def finish(self, state: SearchState[Memory], turn: Turn) -> SearchState[Memory]:
        best, worst = best_index(state.fitness), worst_index(state.fitness, state.in_use)
        gaussian, epoch = (
            state.memory.gaussian,
            state.memory.epoch.noting(state.fitness.at(best), turn),
        )
        state = state._replace(best=best, memory=state.memory._replace(epoch=epoch))

        settled = epoch.has_settled(state.fitness.at(best), state.fitness.at(worst))
        settled &= turn.xtol == 0  # or the restart would come before the collapse that ends the run
        ready = (turn.evaluated > 0) & ~epoch.newcomers(turn)[0] & (turn.nfev < turn.budget)
        over = ready & (settled | epoch.is_spent(turn, gaussian))
        state = _without(state, worst, ready & ~over & (state.size > epoch.planned_size(turn)))

        def restarted() -> Memory:
            hand_over = ~settled & ~epoch.is_gaussian
            new = epoch.following(turn, self._sizes(turn), gaussian is not None, hand_over)
            skills = adaptive_pool.first_skills(self._schemes(turn.dim), state)
            moved = gaussian and epochs.starting_gaussian(new, state, turn, hand_over)
            return Memory(new, jnp.int32(0), state.memory.scheme_ids, skills, moved)

        memory = update_if(over, restarted, state.memory)
        size = jnp.where(over, memory.epoch.first_size, state.size)
        return state._replace(fitness=state.fitness.worst_unless(~over), size=size, memory=memory)

    @property
    def scheme_names(self) -> tuple[str, ...]:
        return (*(scheme.name for scheme in self._pool), "gaussian")

    def scheme_ids(self, state: SearchState[Memory]) -> Array:
        places = [self._pool.index(s) for s in self._schemes(state.population.shape[1])]
        ids = rows(jnp.array(places, jnp.int32), state.memory.scheme_ids)
        return jnp.where(state.memory.epoch.is_gaussian, len(self._pool), ids)

    def default_population(self, dim: int) -> int:
        return min(max(18 * dim, 40), 600)

    def widths(self, dim: int) -> tuple[int, ...]:
        return (min(4 * round(1.5 + 1.1 * math.sqrt(dim)), 64, self.capacity(dim)),)

    def stages(self, traits: Traits) -> tuple[Stage, ...]:
        return (Stage(self.widths(traits.dim)[0], _TURNS),)

    def progress(self, state: SearchState[Memory], turn: Turn) -> Array:
        return state.memory.epoch.progress(turn)

    def parents(self, state: SearchState[Memory], turn: Turn) -> Array:
        return rows(state.population, _batch(state, turn).members)

    def _schemes(self, dim: int) -> list[Scheme]:
        return [scheme for scheme in self._pool if scheme.crosses or dim <= _LARGEST_UNCROSSED]

    def _sizes(self, turn: Turn) -> tuple[int, int]:
        """The least and the most members that an epoch of DE starts with."""
        return self.population_size or self.widths(turn.dim)[0], self.capacity(turn.dim)


def _batch(state: SearchState[Memory], turn: Turn) -> Turn:
    """The turn, for the members whose go it is: a window that moves round the population."""
    members = state.memory.cursor + jnp.arange(turn.width, dtype=jnp.int32)
    members = jnp.where(members < state.size, members, members - state.size)
    return turn._replace(random=Stream.of(turn.random.words, turn.start, members))


def _without(state: SearchState[Memory], member: Array, needed: Array) -> SearchState[Memory]:
    """If needed, drops a member and moves the last one into its row."""
    population, fitness, scheme_ids = jax.tree.map(
        lambda array: set_rows(array, member, rows(array, state.size - 1), needed),
        (state.population, state.fitness, state.memory.scheme_ids),
    )
    size = state.size - needed.astype(jnp.int32)
    memory = state.memory._replace(scheme_ids=scheme_ids, cursor=state.memory.cursor % size)
    state = SearchState(
        population, fitness, jnp.where(state.best < size, state.best, member), size, memory
    )
    return state._replace(fitness=fitness.worst_unless(state.in_use))
