"""The state of one run, and the bookkeeping that the search and the polish share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import SearchState
from hde_jax.algorithms.descent.local_search import DescentState
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, best_index, better
from hde_jax.algorithms.turn import Evaluation, Turn
from hde_jax.core.result import History, Status
from hde_jax.core.setup import Setup
from hde_jax.objective.space import Space
from hde_jax.trees import PyTree, choose
from hde_jax.xla.arrays import rows
from hde_jax.xla.lockstep import update_if


class Polish(NamedTuple):
    descent: DescentState
    has_begun: Array
    done: Array


class Run(NamedTuple):
    key: Array  # uint32[2]
    search: SearchState[PyTree]
    generation: Array
    cursor: Array  # points done in this generation, where its turns are taken one by one
    nfev: Array
    status: Array
    best_point: Array  # as the objective saw it
    best_fitness: Fitness
    slack: Array | None  # violations up to this rank as feasible for now
    history: History | None
    polish: Polish | None
    improved_at: Array | None = None  # like the next, in evaluations
    reached: Array | None = None  # each milestone's first hit; 0 for none yet
    stderr: Array | None = None  # of `best_fitness`, once that is an estimate; until then NaN

    @property
    def violation(self) -> Array:
        violation = self.best_fitness.violation
        return jnp.zeros_like(self.best_fitness.value) if violation is None else violation

    def has_status(self, *statuses: Status) -> Array:
        return jnp.stack([self.status == int(status) for status in statuses]).any(0)


class Batch(NamedTuple):
    """Points waiting for their values. Only the first `count` need one."""

    points: Array  # as the objective sees them
    keys: Array  # for a noisy objective
    count: Array  # type: ignore[assignment]
    trials: Array  # the points in search coordinates
    notes: PyTree = None


def is_searching(run: Run) -> Array:
    return run.status == int(Status.RUNNING)


def bare_turn(setup: Setup, run: Run, width: int, first: Array | int = 0, stage: int = 0) -> Turn:
    """The turn of members first, ..., first + width - 1, with nothing to evaluate."""
    return Turn(
        start=first,
        evaluated=jnp.int32(0),
        random=Stream.of(run.key, run.generation, first + jnp.arange(width, dtype=jnp.int32)),
        lower=setup.space.lower,
        upper=setup.space.upper,
        floor=setup.space.floor,
        ceiling=setup.space.ceiling,
        may_stop=jnp.asarray(setup.may_stop),
        point_count=setup.space.point_count,
        numbered=jax.tree_util.Partial(Space.numbered, setup.space),
        generation=run.generation,
        nfev=run.nfev,
        budget=setup.search_budget,
        must_converge=jnp.bool(False) if setup.xtol is None else setup.xtol > 0,
        traits=setup.traits,
        continuous=setup.space.continuous,
        rounded=jax.tree_util.Partial(Space.rounded, setup.space),  # so a turn is a pytree
        limits=setup.limits,
        leader=setup.space.encode(run.best_point),
        leader_fitness=run.best_fitness,
        stage=stage,
    )


def batch_of(setup: Setup, turn: Turn, trials: Array, notes: PyTree) -> Batch:
    return Batch(
        points=setup.space.decode(trials),
        keys=turn.random.key_data("noise"),
        count=turn.evaluated,
        trials=trials,
        notes=notes,
    )


def fitness_of(setup: Setup, evaluation: Evaluation, active: Array) -> Fitness:
    """NaN ranks last, as infinity does. Of several objectives, the engine follows the first."""
    values, violations = evaluation[:2]
    is_usable = setup.sign * values < jnp.inf
    if setup.objective_count > 1:
        values, is_usable = values[:, 0], is_usable.all(1)
    value = jnp.where(is_usable, setup.sign * values, jnp.inf)
    if violations is not None:
        violations = jnp.where(is_usable | (violations > 0), violations, jnp.inf)
    return Fitness(value=value, violation=violations, excess=violations).worst_unless(active)


def in_search_terms(setup: Setup, batch: Batch, evaluation: Evaluation) -> Evaluation:
    """The evaluation as one to minimise, with derivatives along the search coordinates."""
    evaluation = Evaluation(*evaluation)
    evaluation = evaluation._replace(values=setup.sign * evaluation.values)
    if evaluation.gradients is None:
        return evaluation
    trials = batch.trials[-len(evaluation.gradients) :]
    _, stretch = jax.jvp(setup.space.decode, (trials,), (jnp.ones_like(trials),))
    gradients, jacobians = setup.sign * evaluation.gradients, evaluation.jacobians
    return evaluation._replace(
        gradients=gradients * (stretch[:, None] if setup.objective_count > 1 else stretch),
        jacobians=None if jacobians is None else jacobians * stretch[:, None],
    )


def record(setup: Setup, run: Run, points: Array, fitness: Fitness, count: Array) -> Run:
    """Counts evaluations and keeps the best point ever seen, whatever the algorithm keeps."""
    leader = best_index(fitness)
    improves = better(fitness.at(leader), run.best_fitness)
    nfev = run.nfev + count.astype(run.nfev.dtype)
    if run.reached is not None:
        run = run._replace(reached=_with_hits(setup, run, fitness))
    if run.stderr is not None:
        improves &= jnp.isnan(run.stderr)  # a lucky draw does not replace an estimate
    if run.improved_at is not None:
        # It starts beyond any known calls, which are no stall.
        run = run._replace(improved_at=jnp.maximum(jnp.where(improves, nfev, 0), run.improved_at))
    best_point, best_fitness = choose(
        improves, (rows(points, leader), fitness.at(leader)), (run.best_point, run.best_fitness)
    )
    return run._replace(nfev=nfev, best_point=best_point, best_fitness=best_fitness)


def _with_hits(setup: Setup, run: Run, fitness: Fitness) -> Array:
    assert run.reached is not None
    assert setup.milestones is not None
    reached, milestones, values = run.reached, setup.sign * setup.milestones, fitness.feasible_value
    is_new = (reached == 0) & (values.min() <= milestones)

    def noted() -> Array:
        first = jnp.argmax(values[None] <= milestones[:, None], axis=1).astype(reached.dtype)
        return jnp.where(is_new, run.nfev + first + 1, reached)

    return update_if(is_new.any(), noted, reached)
