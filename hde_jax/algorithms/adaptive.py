"""The default algorithm: heterogeneous DE that adapts itself, and restarts."""

import math
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms import adaptive_pool, epochs
from hde_jax.algorithms.adaptive_pool import Choices, Scheme, Skills
from hde_jax.algorithms.base import Algorithm, State, Turn
from hde_jax.algorithms.epochs import Epoch
from hde_jax.operators import gaussian
from hde_jax.operators.gaussian import Gaussian, Sample
from hde_jax.operators.lockstep import update_if
from hde_jax.operators.randomness import Stream
from hde_jax.operators.repair import into_box
from hde_jax.operators.sampling import rows, set_rows, uniform_points
from hde_jax.operators.selection import Fitness, best_index, better, choose, not_worse, ranks, worst_index

_LARGEST_GAUSSIAN = 64  # dimensions; its cost per trial grows with their square
_TURNS = 4  # batches between two looks at the whole population
_WIDE_DEVIATION = 0.2  # of the box


class Memory(NamedTuple):
    epoch: Epoch
    cursor: Array  # the first member of the next batch
    scheme_ids: Array
    skills: Skills
    gaussian: Gaussian | None
    gaussian_epochs: Array
    spent_on_de: Array
    record: Fitness  # the best of the finished epochs


class Notes(NamedTuple):
    choices: Choices
    sample: Sample | None


class AdaptiveHDE(Algorithm):
    """Heterogeneous DE that tunes itself and restarts. This is `"auto"`, the default.

    It starts with DE over a pool of schemes, each of which learns its own F and CR. A member that
    fails redraws its scheme in favour of those that succeed, and the population shrinks. After
    45% of the budget, an adaptive Gaussian refines the best member and then restarts elsewhere,
    by turns wide and cautious or narrow and quick. With constraints, or over 64 dimensions, every
    restart is DE.

    A generation is a small batch of trials (20 at D=10, at most 64). `population_size` is the size
    that DE starts with: by default up to 18 D or 600, and less for a small budget.
    """

    updating_orders = ("deferred",)
    pool: ClassVar[tuple[Scheme, ...]] = (
        Scheme("pbest1bin", best_of_random=False, first_CR=0.2),
        Scheme("pbest1", best_of_random=False, first_CR=1.0),
        Scheme("bor1bin", best_of_random=True, first_CR=0.2),
    )
    de_share: ClassVar[float] = 0.45
    caution: ClassVar[float] = 4.0

    @property
    def scheme_names(self) -> tuple[str, ...]:
        return (*(scheme.name for scheme in self.pool), "gaussian")

    def scheme_ids(self, state: State) -> Array:
        return jnp.where(state.memory.epoch.is_gaussian, len(self.pool), state.memory.scheme_ids)

    def default_population(self, dim: int) -> int:
        return min(max(18 * dim, 40), 600)

    def widths(self, dim: int) -> tuple[int, ...]:
        return (min(4 * round(1.5 + 1.1 * math.sqrt(dim)), 64, self.capacity(dim)),)

    def generation_size(self, state: State) -> Array:
        return jnp.int32(_TURNS * self.widths(state.population.shape[1])[0])

    def turns(self, dim: int) -> int:
        return _TURNS

    def progress(self, state: State, turn: Turn) -> Array:
        return state.memory.epoch.progress(turn)

    def parents(self, state: State, turn: Turn) -> Array:
        return rows(state.population, _for_batch(state, turn).members)

    def uses_gaussian(self, state: State, turn: Turn) -> bool:
        return turn.dim <= _LARGEST_GAUSSIAN and state.fitness.violation is None

    def init(self, state: State, turn: Turn) -> State:
        worst, zero = state.fitness.at(jnp.int32(0)), jnp.zeros_like(turn.nfev)
        epoch = self._de_epoch(state, turn, worst)
        epoch = epoch._replace(first_size=jnp.maximum(epoch.first_size, turn.evaluated))
        scheme_ids = turn.random.integers("scheme", len(self.pool))
        unused = None
        if self.uses_gaussian(state, turn):
            unused = Gaussian.around(turn.lower, jnp.zeros_like(turn.lower), jnp.ones((), turn.dtype))
        skills = adaptive_pool.first_skills(self.pool, turn.dtype)
        memory = Memory(epoch, jnp.int32(0), scheme_ids, skills, unused, zero, zero, worst)
        return state._replace(size=epoch.first_size, memory=memory)

    def ask(self, state: State, turn: Turn) -> tuple[Array, Notes]:
        memory, batch, parents = state.memory, _for_batch(state, turn), self.parents(state, turn)
        ids, is_gaussian = rows(memory.scheme_ids, batch.members), memory.epoch.is_gaussian

        def by_pool() -> tuple[Array, Choices]:
            choices = adaptive_pool.choose_controls(self.pool, memory.skills, ids, batch)
            return self.cross(state, turn, *adaptive_pool.vary(self.pool, state, batch, choices)), choices

        def seeded() -> Array:
            points = uniform_points(batch.random, "restart", turn.lower, turn.upper)
            newcomers = jnp.where(memory.epoch.start == 0, parents, points)
            return jnp.where(_is_new(state, turn)[:, None], newcomers, trials)

        def by_gaussian() -> tuple[Array, Sample]:
            sample = gaussian.sample(memory.gaussian, batch.random)
            centre = memory.gaussian.centre[None]
            points = centre + sample.steps * (turn.upper - turn.lower)[None]
            return into_box(self.repair, batch.random, points, centre, turn.lower, turn.upper), sample

        unused = Choices(ids, parents[:, 0], parents[:, 0])
        trials, choices = update_if(~is_gaussian, by_pool, (parents, unused))
        trials = update_if(~is_gaussian & _is_new(state, turn)[0], seeded, trials)
        if memory.gaussian is None:
            return trials, Notes(choices, None)
        trials, sample = update_if(is_gaussian, by_gaussian, (trials, Sample(parents, parents)))
        return trials, Notes(choices, sample)

    def tell(self, state: State, turn: Turn, trials: Array, notes: Notes, fitness: Fitness) -> State:
        memory, batch = state.memory, _for_batch(state, turn)
        is_gaussian, old = memory.epoch.is_gaussian, state.fitness.at(batch.members)
        # The Gaussian's samples always replace the last ones, which carries it over rugged ground.
        accepted = turn.active & (not_worse(fitness, old) | is_gaussian)
        tried = turn.active & ~_is_new(state, turn)
        won = tried & better(fitness, old)
        accepted, won = lax.optimization_barrier((accepted, won))  # reads first: no copies

        def learnt() -> tuple[Skills, Array]:
            redrawn = adaptive_pool.redrawn_ids(memory.skills, batch)
            skills = adaptive_pool.learn(memory.skills, notes.choices, won, tried)
            return skills, jnp.where(tried & ~won, redrawn, notes.choices.scheme_ids)

        skills, ids = update_if(~is_gaussian, learnt, (memory.skills, notes.choices.scheme_ids))
        population, kept = jax.tree.map(
            lambda array, new: set_rows(array, batch.members, new, accepted),
            (state.population, state.fitness),
            (trials, fitness),
        )
        memory = memory._replace(
            skills=skills,
            scheme_ids=set_rows(memory.scheme_ids, batch.members, ids, turn.active),
            cursor=(memory.cursor + turn.evaluated) % state.size,
        )
        if (sample := notes.sample) is not None:
            adapt = partial(gaussian.adapted, memory.gaussian, sample, trials, fitness, (turn.lower, turn.upper))
            memory = memory._replace(gaussian=update_if(is_gaussian & turn.active[0], adapt, memory.gaussian))
        return state._replace(population=population, fitness=kept, memory=memory)

    def finish(self, state: State, turn: Turn) -> State:
        memory, in_use = state.memory, jnp.arange(len(state.population), dtype="int32") < state.size
        best, worst = best_index(state.fitness), worst_index(state.fitness, in_use)
        epoch = epochs.with_best(memory.epoch, state.fitness.at(best), turn)
        state = state._replace(best=best, memory=memory._replace(epoch=epoch))
        is_seeded = (turn.evaluated > 0) & (epoch.age(turn) >= epoch.first_size.astype(int))
        settled = epochs.has_settled(state.fitness.at(best), state.fitness.at(worst), memory.record)
        is_due = epoch.progress(turn) == 1
        if memory.gaussian is None:
            over = settled | (is_due & epochs.has_stalled(epoch, turn, state.size.astype(turn.dtype)))
        else:
            stalled = epochs.has_stalled(epoch, turn, turn.width * memory.gaussian.caution)
            over = settled | jnp.where(epoch.is_gaussian, stalled, is_due)
        over &= is_seeded
        shrinks = is_seeded & ~over & (state.size > self.planned_size(epoch, turn))
        state = _without(state, worst, shrinks)
        restart = partial(self._restarted, state, turn, ~settled & ~epoch.is_gaussian)
        memory = update_if(over, restart, state.memory)
        size = jnp.where(over, memory.epoch.first_size, state.size)
        return state._replace(fitness=state.fitness.worst_unless(~over), size=size, memory=memory)

    def planned_size(self, epoch: Epoch, turn: Turn) -> Array:
        surplus = (epoch.first_size - turn.width).astype(turn.dtype) * (1 - epoch.progress(turn))
        return turn.width + jnp.round(surplus).astype(jnp.int32)

    def _de_epoch(self, state: State, turn: Turn, worst: Fitness) -> Epoch:
        share = self.de_share if self.uses_gaussian(state, turn) else 1.0
        smallest = self.population_size or self.widths(turn.dim)[0]
        return epochs.planned(turn, share, (smallest, self.capacity(turn.dim)), worst)

    def _restarted(self, state: State, turn: Turn, hand_over: Array) -> Memory:
        """The memory at the start of the next epoch."""
        memory, ended = state.memory, state.memory.epoch
        strict_best = state.fitness.at(state.best).tolerating(0.0) if memory.gaussian is None else ended.best
        memory = memory._replace(
            epoch=self._de_epoch(state, turn, ended.best.worst_unless(jnp.bool(False))),
            cursor=jnp.int32(0),
            skills=adaptive_pool.first_skills(self.pool, turn.dtype),
            spent_on_de=memory.spent_on_de + jnp.where(ended.is_gaussian, 0, ended.age(turn)),
            record=choose(better(strict_best, memory.record), strict_best, memory.record),
        )
        if memory.gaussian is None:
            return memory
        is_gaussian = hand_over | (memory.spent_on_de > turn.nfev // 3)
        is_wide = ~hand_over & (memory.gaussian_epochs % 2 == 1)
        narrowing = jnp.exp(-4.6 * turn.random.shared().uniform("deviation", turn.dtype))
        deviation = jnp.full_like(turn.lower, _WIDE_DEVIATION * jnp.where(is_wide, 1, narrowing))
        centre = uniform_points(turn.random, "centre", turn.lower, turn.upper)[0]
        leader, widths = rows(state.population, state.best), turn.upper - turn.lower
        spread = jnp.abs(state.population[: turn.width] - leader[None]) / jnp.where(widths > 0, widths, 1)[None]
        centre, deviation = choose(hand_over, (leader, spread.mean(0) + 1e-30), (centre, deviation))
        first_size = jnp.where(is_gaussian, turn.width, memory.epoch.first_size)
        return memory._replace(
            epoch=memory.epoch._replace(is_gaussian=is_gaussian, first_size=first_size),
            gaussian=Gaussian.around(centre, deviation, jnp.where(is_wide, self.caution, 1).astype(turn.dtype)),
            gaussian_epochs=memory.gaussian_epochs + is_gaussian.astype(int),
        )


def _for_batch(state: State, turn: Turn) -> Turn:
    """The turn, for the members whose go it is: a batch that moves round the population."""
    members = state.memory.cursor + jnp.arange(turn.width, dtype=jnp.int32)
    members = jnp.where(members < state.size, members, members - state.size)
    return turn._replace(random=Stream.of(turn.random.words, turn.start, members))


def _is_new(state: State, turn: Turn) -> Array:
    """Which members of the batch have not been evaluated in this epoch."""
    epoch = state.memory.epoch
    return epoch.age(turn) < (epoch.first_size - jnp.arange(turn.width, dtype=jnp.int32)).astype(int)


def _without(state: State, member: Array, needed: Array) -> State:
    """If needed, drops a member and moves the last one into its row."""
    last = state.size - 1
    population, fitness, scheme_ids = jax.tree.map(
        lambda array: set_rows(array, member, rows(array, last), needed),
        (state.population, state.fitness, state.memory.scheme_ids),
    )
    size = state.size - needed.astype(jnp.int32)
    fitness = fitness.worst_unless(jnp.arange(len(population), dtype=jnp.int32) < size)
    memory = state.memory._replace(scheme_ids=scheme_ids, cursor=state.memory.cursor % size)
    return State(population, fitness, jnp.where(state.best < size, state.best, member), size, memory)
