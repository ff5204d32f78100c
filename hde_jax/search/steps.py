"""One run as a pure state machine. Compiled loops, Python loops and users all drive these steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import Algorithm, State, Turn
from hde_jax.algorithms.evaluation import Limits
from hde_jax.inputs.space import Space
from hde_jax.operators.randomness import Stream
from hde_jax.operators.sampling import uniform_points
from hde_jax.operators.selection import Fitness, best_index, better
from hde_jax.search import polish
from hde_jax.search.equality_slack import with_tighter_slack
from hde_jax.search.history import History, empty_history, with_sample, without_gaps
from hde_jax.search.result import Result, Status
from hde_jax.trees import choose
from hde_jax.xla.indexing import rows
from hde_jax.xla.lockstep import update_if

_STATIC = {"static": True}
Evaluated = tuple[
    Array, Array | None
]  # the values of a batch and, with constraints, its violations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """What all runs of a call share. Inside the engine, values are multiplied by `sign`."""

    algorithm: Algorithm
    space: Space
    budget: Array
    target: Array  # -inf for none
    xtol: Array
    sign: int = dataclasses.field(metadata=_STATIC)
    history_samples: int = dataclasses.field(metadata=_STATIC)
    polish: bool = dataclasses.field(metadata=_STATIC)
    constrained: bool = dataclasses.field(metadata=_STATIC)
    has_equality: bool = dataclasses.field(metadata=_STATIC)
    has_gradients: bool = dataclasses.field(default=False, metadata=_STATIC)
    is_noisy: bool = dataclasses.field(default=False, metadata=_STATIC)
    keeps_population: bool = dataclasses.field(default=False, metadata=_STATIC)
    limits: Limits | None = None
    stall_evals: Array | None = None
    milestones: Array | None = None  # in the user's sign

    @property
    def widths(self) -> tuple[int, ...]:
        return self.algorithm.widths(self.space.dim)

    @property
    def turns(self) -> int:
        return self.algorithm.turns(self.space.dim)

    @property
    def search_budget(self) -> Array:
        return (
            self.budget - polish.reserved_evaluations(self.budget) if self.polish else self.budget
        )


class Run(NamedTuple):
    key: Array  # uint32[2]
    search: State
    generation: Array
    cursor: Array  # the next member, where Python takes the turns of a generation one by one
    nfev: Array
    status: Array
    best_point: Array
    best_fitness: Fitness
    slack: Array | None  # violations up to this rank as feasible for now
    history: History | None
    polish: polish.Polish | None


class Batch(NamedTuple):
    """Points waiting for their values. Only the first `count` need one."""

    points: Array  # as the objective sees them
    keys: Array  # for a noisy objective
    count: Array  # type: ignore[assignment]
    trials: Array | None = None
    notes: Any = None


def start(setup: Setup, seed: Array, x0: Array | None, index: Array) -> Run:
    """Run number `index` of a seed, with nothing evaluated yet."""
    key = Stream.of(seed, 0, index).key_data("run")
    space, capacity = setup.space, setup.algorithm.capacity(setup.space.dim)
    zero = jnp.zeros((), int)
    random = Stream.of(key, -1, jnp.arange(capacity, dtype=jnp.int32))
    given = jnp.int32(0 if x0 is None else len(x0))
    turn = Turn(
        0, given, random, space.lower, space.upper, zero, zero, setup.search_budget, setup.xtol
    )
    population = uniform_points(random, "population", space.lower, space.upper)
    if x0 is not None:
        population = population.at[: x0.shape[0]].set(x0)
    worst = jnp.full(capacity, jnp.inf, space.dtype)
    fitness = Fitness(worst, worst, worst) if setup.constrained else Fitness(worst)
    state = State(population, fitness, jnp.int32(0), jnp.int32(capacity), None)
    samples, schemes = setup.history_samples, len(setup.algorithm.scheme_names)
    return Run(
        key=key,
        search=setup.algorithm.init(state, turn),
        generation=zero,
        cursor=jnp.int32(0),
        nfev=zero,
        status=_code(space.is_valid(), Status.RUNNING, Status.INVALID_BOUNDS),
        best_point=space.decode(population[0]),
        best_fitness=fitness.at(jnp.int32(0)),
        slack=worst[0] if setup.has_equality else None,
        history=empty_history(samples, schemes, space.dtype) if samples else None,
        polish=polish.unstarted(space) if setup.polish else None,
    )


def is_searching(run: Run) -> Array:
    return run.status == int(Status.RUNNING)


def turn_of(setup: Setup, run: Run, width: int, first: Array | int = 0) -> Turn:
    """The turn of members first, ..., first + width - 1 in the current generation."""
    budget = setup.search_budget
    wanted = jnp.minimum(setup.algorithm.generation_size(run.search) - first, width)
    affordable = jnp.clip(budget - run.nfev, 0, width).astype(jnp.int32)
    count = jnp.where(is_searching(run), jnp.minimum(wanted, affordable), 0)
    random = Stream.of(run.key, run.generation, first + jnp.arange(width, dtype=jnp.int32))
    box = setup.space.lower, setup.space.upper
    return Turn(first, count, random, *box, run.generation, run.nfev, budget, setup.xtol)


def ask(setup: Setup, run: Run, turn: Turn) -> Batch:
    trials, notes = setup.algorithm.ask(run.search, turn)
    # A compiled batch evaluates its spare rows too; give those nothing new to find.
    is_new = turn.active & (turn.generation > 0)
    trials = jnp.where(is_new[:, None], trials, setup.algorithm.parents(run.search, turn))
    return batch_of(setup, turn, trials, notes)


def batch_of(setup: Setup, turn: Turn, trials: Array, notes: Any) -> Batch:
    keys = turn.random.key_data("noise")
    return Batch(setup.space.decode(trials), keys, turn.evaluated, trials, notes)


def fitness_of(setup: Setup, evaluated: Evaluated, active: Array) -> Fitness:
    """The only place where NaN is dealt with: whatever is not finite ranks last."""
    values, violations = evaluated[:2]
    finite = jnp.isfinite(values)
    value = jnp.where(finite, setup.sign * values, jnp.inf)
    if violations is not None:
        violations = jnp.where(finite | (violations > 0), violations, jnp.inf)
    return Fitness(value, violations, violations).worst_unless(active)


def as_ranked(run: Run, fitness: Fitness) -> Fitness:
    """The fitness that the algorithm is told, which tolerates the run's slack."""
    return fitness if run.slack is None else fitness.tolerating(run.slack)


def record(run: Run, points: Array, fitness: Fitness, count: Array) -> Run:
    """Counts evaluations and keeps the best point ever seen, whatever the algorithm keeps."""
    leader = best_index(fitness)
    best_point, best_fitness = choose(
        better(fitness.at(leader), run.best_fitness),
        (rows(points, leader), fitness.at(leader)),
        (run.best_point, run.best_fitness),
    )
    nfev = run.nfev + count.astype(run.nfev.dtype)
    return run._replace(nfev=nfev, best_point=best_point, best_fitness=best_fitness)


def tell(setup: Setup, run: Run, turn: Turn, batch: Batch, evaluated: Evaluated) -> Run:
    assert batch.trials is not None
    fitness = fitness_of(setup, evaluated, turn.active)
    ranked = as_ranked(run, fitness)
    search = setup.algorithm.tell(run.search, turn, batch.trials, batch.notes, ranked)
    return record(run._replace(search=search), batch.points, fitness, turn.evaluated)


def close_generation(setup: Setup, run: Run, width: int) -> Run:
    """Lets the algorithm finish, takes the history's sample, and decides whether to go on."""
    searching = is_searching(run)
    turn = turn_of(setup, run, width)._replace(evaluated=searching.astype(jnp.int32))
    run = run._replace(search=setup.algorithm.finish(run.search, turn))
    if run.slack is not None:
        search, slack = with_tighter_slack(run.search, setup.algorithm.progress(run.search, turn))
        run = run._replace(search=search, slack=slack)
    if run.history is not None:
        sample = History(run.nfev, run.best_fitness.value, _scheme_shares(setup, run.search))
        sampled = with_sample(run.history, sample, setup.budget, run.generation)
        run = run._replace(history=choose(searching, sampled, run.history))
    return run._replace(
        generation=run.generation + searching.astype(run.generation.dtype),
        status=jnp.where(searching, status_of(setup, run), run.status),
    )


def _scheme_shares(setup: Setup, search: State) -> Array | None:
    schemes = jnp.arange(len(setup.algorithm.scheme_names), dtype=jnp.int32)
    if not schemes.size:
        return None
    follows = setup.algorithm.scheme_ids(search)[None] == schemes[:, None]
    followers = (follows & search.in_use[None]).sum(1, dtype=setup.space.dtype)
    return followers / search.size.astype(setup.space.dtype)


def _code(condition: Any, status: Status, otherwise: Any) -> Array:
    otherwise = jnp.int32(int(otherwise)) if isinstance(otherwise, Status) else otherwise
    return jnp.where(condition, int(status), otherwise)


def _violation(run: Run) -> Array:
    violation = run.best_fitness.violation
    return jnp.zeros_like(run.best_fitness.value) if violation is None else violation


def _has_collapsed(setup: Setup, search: State) -> Array:
    def within_xtol() -> Array:
        points = setup.space.decode(search.population)
        points = jnp.where(search.in_use[:, None], points, points[:1])
        spread = points.max(0) - points.min(0)
        return (spread <= setup.xtol * (setup.space.upper - setup.space.lower)).all()

    return update_if(setup.xtol > 0, within_xtol, jnp.bool(False))


def reached_target(setup: Setup, run: Run) -> Array:
    return (run.best_fitness.value <= setup.target) & (_violation(run) == 0)


def status_of(setup: Setup, run: Run) -> Array:
    """The status that a search has at the end of a generation."""
    nothing_finite = jnp.isinf(run.best_fitness.value)
    if setup.constrained:
        nothing_finite &= jnp.isinf(_violation(run))
    patience = jnp.minimum(setup.budget // 10, 10_000 * setup.space.dim)
    patience = jnp.maximum(patience, 2 * run.search.size.astype(int))
    nothing_finite &= setup.algorithm.gives_up
    converged = _has_collapsed(setup, run.search) | setup.algorithm.converged(run.search)
    status = _code(run.nfev >= setup.search_budget, Status.BUDGET_SPENT, Status.RUNNING)
    status = _code(converged, Status.CONVERGED, status)
    status = _code(nothing_finite & (run.nfev >= patience), Status.NO_FINITE_VALUE, status)
    return _code(reached_target(setup, run), Status.TARGET_REACHED, status)


def is_polishing(setup: Setup, run: Run, cost: int = 1) -> Array:
    """Whether the search is over and the polish can afford a step of `cost` evaluations."""
    if run.polish is None:
        return jnp.bool(False)
    searched = (run.status == int(Status.BUDGET_SPENT)) | (run.status == int(Status.CONVERGED))
    has_start = jnp.isfinite(run.best_fitness.value) & (_violation(run) == 0)
    return searched & has_start & ~run.polish.done & (setup.budget - run.nfev >= cost)


def ask_polish(setup: Setup, run: Run, *, differences: bool) -> Batch:
    """The polish's next point and, without autodiff, the neighbours that give its gradient."""
    assert run.polish is not None
    cost = 1 + setup.space.dim if differences else 1
    active = is_polishing(setup, run, cost)
    random = Stream.of(run.key, run.nfev, jnp.zeros(1, jnp.int32))
    point = polish.next_point(run.polish, setup.space, run.best_point, random)
    point = jnp.where(active, point, run.best_point)
    points = polish.difference_probes(point, setup.space) if differences else point[None]
    keys = Stream.of(run.key, run.nfev, jnp.arange(cost)).key_data("polish noise")
    return Batch(points, keys, jnp.where(active, jnp.int32(cost), 0))


def tell_polish(setup: Setup, run: Run, batch: Batch, evaluated: Evaluated, gradient: Array) -> Run:
    assert run.polish is not None
    fitness = fitness_of(
        setup, evaluated, jnp.arange(len(batch.points), dtype="int32") < batch.count
    )
    value = fitness.value[0]
    if fitness.violation is not None:
        value = jnp.where(fitness.violation[0] > 0, jnp.inf, value)
    stepped = polish.update(run.polish, setup.space, batch.points[0], value, setup.sign * gradient)
    found_best = value < run.best_fitness.value
    run = record(run, batch.points, fitness, batch.count)
    may_hop = run.status == int(Status.BUDGET_SPENT)  # after xtol, the user wants an early end
    stepped = polish.hop_when_done(stepped, setup.space, found_best, may_hop)
    run = run._replace(polish=choose(batch.count > 0, stepped, run.polish))
    return run._replace(status=_code(reached_target(setup, run), Status.TARGET_REACHED, run.status))


def result_of(setup: Setup, run: Run, polish_cost: int = 1) -> Result:
    value, violation = run.best_fitness.value, _violation(run)
    status = _code(is_polishing(setup, run, polish_cost), Status.RUNNING, run.status)
    ended = (status == int(Status.BUDGET_SPENT)) | (status == int(Status.CONVERGED))
    status = _code(ended & jnp.isinf(value), Status.NO_FINITE_VALUE, status)
    status = _code(ended & (violation > 0) & jnp.isfinite(violation), Status.INFEASIBLE, status)
    on_target = jnp.isneginf(setup.target) | (value <= setup.target)
    history = run.history
    if history is not None:
        history = without_gaps(history, run.nfev, value)
        history = history._replace(fun=setup.sign * history.fun)
    return Result(
        run.best_point,
        fun=setup.sign * value,
        nfev=run.nfev,
        nit=jnp.maximum(run.generation - 1, 0),
        status=status,
        success=jnp.isfinite(value) & (violation == 0) & on_target,
        violation=violation,
        history=history,
        scheme_names=setup.algorithm.scheme_names,
        _layout=setup.space.layout,
        _sign=setup.sign,
    )
