"""One run as a pure state machine. Compiled loops, Python loops and users all drive these steps."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.base import BETWEEN_STAGES, Memory, SearchState
from hde_jax.algorithms.operators import into_box, uniform_points
from hde_jax.algorithms.randomness import Stream
from hde_jax.algorithms.selection import Fitness, best_index
from hde_jax.algorithms.turn import Evaluation, Turn
from hde_jax.core import polishing
from hde_jax.core.result import History, Result, Status, empty_history, with_sample, without_gaps
from hde_jax.core.run import (
    Batch,
    Run,
    bare_turn,
    batch_of,
    fitness_of,
    in_search_terms,
    is_searching,
    record,
)
from hde_jax.core.setup import Setup
from hde_jax.core.stopping import NATURAL_ENDS, status_if, status_of
from hde_jax.trees import PyTree, choose
from hde_jax.xla.lockstep import any_run, once_if

_SLACK_CLOSED_AT = 0.8  # of the population's evaluations; the rest is spent under the strict rule


def start(
    setup: Setup, seed: Array, x0: Array | None, index: Array, given: Array | None = None
) -> Run:
    """Run number `index` of a seed, with nothing evaluated yet.

    If only the first rows of `x0` count, `given` is their number.
    """
    key = Stream.of(seed, 0, index).key_data("run")
    space, capacity = setup.space, setup.algorithm.capacity(setup.space.dim)
    zero = jnp.zeros((), int)
    random = Stream.of(key, -1, jnp.arange(capacity, dtype=jnp.int32))
    population = uniform_points(random, "population", space.lower, space.upper)
    if space.unlimited is not None:
        population = population.at[0].set(jnp.where(*space.unlimited, population[0]))
    given = jnp.int32(0 if x0 is None else len(x0)) if given is None else given
    if x0 is not None:
        padded = jnp.pad(x0, [(0, capacity - len(x0)), (0, 0)])
        population = jnp.where((random.members < given)[:, None], padded, population)
    worst = jnp.full(capacity, jnp.inf, space.dtype)
    violation = worst if setup.constrained else None
    fitness = Fitness(value=worst, violation=violation, excess=violation)
    samples, schemes = setup.history_samples, len(setup.algorithm.scheme_names)
    run = Run(
        key=key,
        search=SearchState(
            population, fitness, best=jnp.int32(0), size=jnp.int32(capacity), memory=None
        ),
        generation=zero,
        cursor=jnp.int32(0),
        nfev=zero,
        status=status_if(space.is_valid(), Status.RUNNING, Status.INVALID_BOUNDS),
        best_point=space.decode(population[0]),
        best_fitness=fitness.at(jnp.int32(0)),
        slack=worst[0] if setup.has_equality else None,
        history=empty_history(samples, schemes, space.dtype) if samples else None,
        polish=None,
        improved_at=None if setup.stall_evals is None else setup.budget - setup.max_evals,
        reached=None if setup.milestones is None else jnp.zeros(setup.milestones.shape, int),
    )
    turn = bare_turn(setup, run, capacity)._replace(evaluated=given, random=random)
    run = run._replace(search=_checked(setup, "init", setup.algorithm.init(run.search, turn)))
    if setup.polishes:
        run = run._replace(polish=polishing.start(setup, run))
    return _with_estimate(setup, run)


def is_in_stage(setup: Setup, run: Run, stage: int) -> Array:
    """Whether the loop of a stage can take the run's next generation."""
    return is_searching(run) & setup.algorithm.is_in_stage(run.search, stage)


def needs_stage(setup: Setup, run: Run, stage: int) -> Array:
    """Whether no later loop can. A population that has shrunk fits a narrower one too."""
    is_due = is_in_stage(setup, run, stage)
    if setup.algorithm.shrinks and stage + 1 < len(setup.stages):
        return is_due & (run.search.size > setup.stages[stage + 1].width)
    return is_due


def next_stage(setup: Setup, run: Run) -> Run:
    """Lets a run that is between stages choose its next one."""
    if not setup.algorithm.is_staged:
        return run

    def is_between(search: SearchState[PyTree]) -> Array:
        return jnp.asarray(setup.algorithm.is_in_stage(search, BETWEEN_STAGES))

    def move_on(search: SearchState[PyTree], setup: Setup, rest: Run) -> SearchState[PyTree]:
        turn = bare_turn(setup, rest._replace(search=search), setup.search_width)
        return choose(is_between(search), setup.algorithm.choose_stage(search, turn), search)

    rest = run._replace(search=None)  # type: ignore[arg-type]
    search = once_if(any_run(is_between(run.search)), move_on, run.search, setup, rest)
    return run._replace(search=search)


def turn_of(setup: Setup, run: Run, stage: int, first: Array | int = 0) -> Turn:
    """The turn that starts at point `first` of the current generation."""
    width = setup.stages[stage].width
    turn = bare_turn(setup, run, width, first, stage)
    wanted = jnp.clip(setup.algorithm.points_in_generation(run.search, turn) - first, 0, width)
    affordable = jnp.clip(turn.budget - run.nfev, 0, width).astype(jnp.int32)
    count = jnp.where(is_in_stage(setup, run, stage), jnp.minimum(wanted, affordable), 0)
    return turn._replace(evaluated=count)


def ask(setup: Setup, run: Run, turn: Turn) -> Batch:
    algorithm = setup.algorithm
    trials, notes = _checked_trials(setup, run, turn, algorithm.ask(run.search, turn))
    # Spare rows are evaluated too, so they hold known points. Generation 0 takes the members.
    is_new = turn.active if algorithm.is_staged else turn.active & (turn.generation > 0)
    trials = jnp.where(is_new[:, None], trials, algorithm.parents(run.search, turn))
    if not setup.is_built_in:  # its members and parents may lie anywhere too
        trials = into_box("clip", turn.random, trials, trials, turn.floor, turn.ceiling)
    return batch_of(setup, turn, trials, notes)


def _checked_trials(
    setup: Setup, run: Run, turn: Turn, asked: tuple[Array, PyTree]
) -> tuple[Array, PyTree]:
    """What a user's algorithm asked for, inside the box."""
    if setup.is_built_in:
        return asked
    algorithm, shape = setup.algorithm, (turn.width, turn.dim)
    if not isinstance(asked, tuple) or len(asked) != 2 or getattr(asked[0], "shape", 0) != shape:
        raise TypeError(
            f"{type(algorithm).__name__}.ask returned {asked!r:.200}. Return a pair: trials of "
            f"shape (turn.width, turn.dim) = {shape}, and notes for tell or None."
        )
    trials, parents = asked[0].astype(turn.dtype), setup.algorithm.parents(run.search, turn)
    repaired = into_box(algorithm.repair, turn.random, trials, parents, turn.floor, turn.ceiling)
    return repaired, asked[1]


def _checked(setup: Setup, step: str, state: SearchState[Memory]) -> SearchState[Memory]:
    if not isinstance(state, SearchState):
        raise TypeError(
            f"{type(setup.algorithm).__name__}.{step} returned a {type(state).__name__}. Return "
            "the state, changed with state._replace(...). Note that select returns a pair."
        )
    return state


def as_ranked(run: Run, fitness: Fitness) -> Fitness:
    """The fitness that the algorithm is told, which tolerates the run's slack."""
    return fitness if run.slack is None else fitness.tolerating(run.slack)


def tell(setup: Setup, run: Run, turn: Turn, batch: Batch, evaluation: Evaluation) -> Run:
    fitness = fitness_of(setup, evaluation, turn.active)
    if setup.algorithm.reads_slopes:
        turn = turn._replace(evaluation=in_search_terms(setup, batch, evaluation))
    ranked = as_ranked(run, fitness)
    search = setup.algorithm.tell(run.search, turn, batch.trials, batch.notes, ranked)
    run = run._replace(search=_checked(setup, "tell", search))
    return record(setup, run, batch.points, fitness, turn.evaluated)


def close_generation(setup: Setup, run: Run, stage: int, closes: Array) -> Run:
    """Lets the algorithm finish, takes the history's sample, and decides whether to go on.

    `closes` is false for a run that only keeps step with the others of its tile.
    """
    algorithm = setup.algorithm
    turn = bare_turn(setup, run, setup.stages[stage].width, stage=stage)
    turn = turn._replace(evaluated=closes.astype(jnp.int32))
    run = run._replace(search=_checked(setup, "finish", algorithm.finish(run.search, turn)))
    run = _with_estimate(setup, run)
    if run.slack is not None:
        progress = setup.algorithm.population_progress(run.search, turn)
        search, slack = choose(
            closes, with_tighter_slack(run.search, progress), (run.search, run.slack)
        )
        run = run._replace(search=search, slack=slack)
    if run.history is not None:
        sample = History(run.nfev, run.best_fitness.value, _scheme_shares(setup, run.search))
        sampled = with_sample(run.history, sample, setup.budget, run.generation)
        run = run._replace(history=choose(closes, sampled, run.history))
    run = run._replace(generation=run.generation + closes.astype(run.generation.dtype))
    return run._replace(status=jnp.where(closes, status_of(setup, run, stage), run.status))


def _with_estimate(setup: Setup, run: Run) -> Run:
    """Reports the algorithm's estimate, if it has one, in place of the best draw."""
    estimate = setup.algorithm.noise_estimate(run.search)
    if estimate is None:
        return run
    best = setup.space.decode(estimate.point), estimate.fitness
    point, fitness = choose(jnp.isnan(estimate.stderr), (run.best_point, run.best_fitness), best)
    if run.improved_at is not None and run.stderr is not None:
        gains = (fitness.value < run.best_fitness.value) | jnp.isnan(run.stderr)
        gains &= fitness.value != run.best_fitness.value
        run = run._replace(improved_at=jnp.where(gains, run.nfev, run.improved_at))
    return run._replace(best_point=point, best_fitness=fitness, stderr=estimate.stderr)


def _scheme_shares(setup: Setup, search: SearchState[PyTree]) -> Array | None:
    schemes = jnp.arange(len(setup.algorithm.scheme_names), dtype=jnp.int32)
    if not schemes.size:
        return None
    follows = setup.algorithm.scheme_ids(search)[None] == schemes[:, None]
    followers = (follows & search.in_use[None]).sum(1, dtype=setup.space.dtype)
    return followers / search.size.astype(setup.space.dtype)


def result_of(setup: Setup, run: Run) -> Result:
    """What the run has found so far. `Setup.named` adds the user's names and direction."""
    value, violation = run.best_fitness.value, run.violation
    is_polishing = polishing.is_polishing(setup, run)
    status = status_if(is_polishing, Status.RUNNING, run.status)
    ended = run.has_status(*NATURAL_ENDS) & ~is_polishing
    status = status_if(ended & jnp.isposinf(value), Status.NO_FINITE_VALUE, status)
    is_infeasible = (violation > 0) & jnp.isfinite(violation)
    status = status_if(ended & is_infeasible, Status.INFEASIBLE, status)
    on_target = jnp.isneginf(setup.target) | (value <= setup.target)
    history = run.history
    if history is not None:
        history = without_gaps(history, run.nfev, value)
        history = history._replace(nfev=_made(setup, history.nfev), fun=setup.sign * history.fun)
    others = setup.algorithm.other_minima(run.search, bare_turn(setup, run, 1))
    result = Result(
        _point=run.best_point,
        fun=setup.sign * value,
        nfev=_made(setup, run.nfev),
        nit=jnp.maximum(run.generation - 1, 0),
        status=status,
        success=(value < jnp.inf) & (violation == 0) & on_target,
        violation=violation,
        history=history,
        scheme_names=setup.algorithm.scheme_names,
        _layout=setup.space.layout,
        _sign=1,
        fun_stderr=run.stderr,
        _minima=others and (setup.space.decode(others[0]), others[1]),
        _reached=run.reached,
    )
    if not setup.keeps_population:
        return result
    points, values = setup.algorithm.points_to_keep(run.search)
    return dataclasses.replace(
        result, _population=setup.space.decode(points), population_fun=setup.sign * values
    )


def _made(setup: Setup, nfev: Array) -> Array:
    return nfev if setup.known is None else jnp.maximum(nfev - setup.known, 0)


def with_tighter_slack(
    search: SearchState[Memory], progress: Array
) -> tuple[SearchState[Memory], Array]:
    """The state ranked under the new slack, and that slack.

    An equality's feasible set is too thin for a population to move in, and plain feasibility rules
    stall at the first points found in it. So the less violating members rank as feasible for now,
    in a band that narrows. The best point that a run reports is always judged strictly.
    """
    violations = search.fitness.violation
    assert violations is not None
    known = jnp.isfinite(violations).sum(dtype=jnp.int32)
    upper_quartile = jnp.sort(violations)[known * 3 // 4]
    slack = jnp.where(known > 0, upper_quartile, 0) * jnp.maximum(
        1 - progress / _SLACK_CLOSED_AT, 0
    )
    fitness = search.fitness.tolerating(slack)
    return search._replace(fitness=fitness, best=best_index(fitness)), slack
