"""A run taken one turn at a time, for callers that evaluate the points themselves.

Batches come from *sources*: the stages of the search, and then the polish. `ask` and `tell` serve
all of them, with batches of the width `setup.width`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hde_jax.algorithms.base import BETWEEN_STAGES, Stage
from hde_jax.algorithms.turn import Evaluation, Turn
from hde_jax.core import polishing, step
from hde_jax.core.run import Batch, Run, is_searching
from hde_jax.core.setup import Setup
from hde_jax.trees import PyTree, choose
from hde_jax.xla.lockstep import any_run, once_if

ENDED = -2
_Asked = tuple[Batch, PyTree]  # a batch of the full width, and the notes of its source


class Source(NamedTuple):
    """A stage of the search, or the polish."""

    shape: Stage
    is_due: Callable[[Setup, Run], Array]
    ask: Callable[[Setup, Run], Batch]
    tell: Callable[[Setup, Run, Batch, Evaluation], Run]


def ask(setup: Setup, run: Run) -> Batch:
    """The next batch. Its count is 0 once the run has ended."""
    sources = sources_of(setup)
    if len(sources) == 1:
        return sources[0].ask(setup, run)
    leader = setup.space.encode(run.best_point)
    whole = Batch(
        points=jnp.tile(run.best_point[None], (setup.width, 1)),
        keys=jnp.zeros((setup.width, 2), jnp.uint32),
        count=jnp.int32(0),
        trials=jnp.tile(leader[None], (setup.width, 1)),
    )
    notes = []
    for source in sources:
        whole, own_notes = _ask_if_due(source, setup, run, whole)
        notes.append(own_notes)
    return whole._replace(notes=tuple(notes))


def tell(setup: Setup, run: Run, batch: Batch, evaluation: Evaluation) -> Run:
    """Takes in the first `batch.count` values. A count of 0 leaves the run as it is."""
    sources = sources_of(setup)
    if len(sources) == 1:
        return step.next_stage(setup, sources[0].tell(setup, run, batch, evaluation))
    counts = [jnp.where(source.is_due(setup, run), batch.count, 0) for source in sources]
    for source, count, notes in zip(sources, counts, batch.notes, strict=True):
        points, keys, trials, own_evaluation = jax.tree.map(
            lambda array, width=source.shape.width: array[:width],
            (batch.points, batch.keys, batch.trials, evaluation),
        )
        own = Batch(points=points, keys=keys, count=count, trials=trials, notes=notes)
        run = once_if(any_run(count > 0), partial(source.tell, setup), run, own, own_evaluation)
    return step.next_stage(setup, run)


def next_source(setup: Setup, run: Run) -> Array:
    """The index of the source of the next batch, or else `BETWEEN_STAGES` or `ENDED`."""
    index = jnp.where(is_searching(run), BETWEEN_STAGES, jnp.int32(ENDED))
    for position, source in enumerate(sources_of(setup)):
        index = jnp.where(source.is_due(setup, run), position, index)
    return index


def sources_of(setup: Setup) -> list[Source]:
    stages = setup.stages[:1] if setup.algorithm.shrinks else setup.stages
    sources = [
        Source(
            shape=stage,
            is_due=partial(step.is_in_stage, stage=index),
            ask=partial(_ask_stage, index),
            tell=partial(_tell_stage, index),
        )
        for index, stage in enumerate(stages)
    ]
    if setup.polishes:
        sources.append(
            Source(setup.polish_stage, polishing.is_polishing, polishing.ask, polishing.tell)
        )
    return sources


def expected_turns(setup: Setup) -> list[float]:
    """A guess for each source; 0 for one that may never be needed."""
    budget = int(setup.search_budget)
    evaluations = setup.algorithm.expected_evaluations(setup.traits, budget)
    if setup.polishes:
        evaluations += (int(setup.budget) - budget,)
    pairs = zip(evaluations, sources_of(setup), strict=True)
    return [count / source.shape.width for count, source in pairs]


def _ask_if_due(source: Source, setup: Setup, run: Run, whole: Batch) -> _Asked:
    @jax.jit  # traced once, for its shapes and its use
    def widened(setup: Setup, run: Run, whole: Batch) -> _Asked:
        own = source.ask(setup, run)
        points, keys, trials = jax.tree.map(
            lambda array, rows: lax.dynamic_update_slice_in_dim(array, rows, 0, axis=0),
            (whole.points, whole.keys, whole.trials),
            (own.points, own.keys, own.trials),
        )
        return Batch(points=points, keys=keys, count=own.count, trials=trials), own.notes

    def where_due(current: _Asked, setup: Setup, run: Run) -> _Asked:
        return choose(is_due, widened(setup, run, current[0]), current)

    is_due = source.is_due(setup, run)
    blank = jax.tree.map(jnp.zeros_like, widened.eval_shape(setup, run, whole)[1])
    return once_if(any_run(is_due), where_due, (whole, blank), setup, run)


def _turn(setup: Setup, run: Run, stage: int) -> Turn:
    return step.turn_of(setup, run, stage, run.cursor if setup.stages[stage].turns > 1 else 0)


def _ask_stage(stage: int, setup: Setup, run: Run) -> Batch:
    return step.ask(setup, run, _turn(setup, run, stage))


def _tell_stage(stage: int, setup: Setup, run: Run, batch: Batch, evaluation: Evaluation) -> Run:
    turn = _turn(setup, run, stage)._replace(evaluated=batch.count)
    cursor = run.cursor + batch.count
    is_last = cursor >= setup.algorithm.points_in_generation(run.search, turn)
    told = step.tell(setup, run, turn, batch, evaluation)
    run = told if setup.is_built_in else choose(batch.count > 0, told, run)
    closes = (batch.count > 0) & (is_last | (run.nfev >= setup.search_budget))
    run = run._replace(cursor=jnp.where(closes, 0, cursor))
    return choose(closes, step.close_generation(setup, run, stage, closes), run)
