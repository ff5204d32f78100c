"""The polish: descents from the best point, with the part of the budget that is set aside."""

import jax.numpy as jnp
from jax import Array

from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.operators.randomness import Stream
from hde_jax.search import polish
from hde_jax.search.result import Status
from hde_jax.search.run import Batch, Run, fitness_of, in_search_terms, record
from hde_jax.search.setup import Setup
from hde_jax.search.stopping import NATURAL_ENDS, reached_target, status_if
from hde_jax.trees import choose


def start(setup: Setup) -> polish.Polish:
    return polish.unstarted(setup.space)


def is_polishing(setup: Setup, run: Run) -> Array:
    """Whether the search is over and the polish can afford a step."""
    if run.polish is None:
        return jnp.bool(False)
    has_start = jnp.isfinite(run.best_fitness.value) & (run.violation == 0)
    is_affordable = setup.budget - run.nfev >= setup.polish_stage.width
    return run.has_status(*NATURAL_ENDS) & has_start & ~run.polish.done & is_affordable


def ask(setup: Setup, run: Run) -> Batch:
    assert run.polish is not None
    cost, active = setup.polish_stage.width, is_polishing(setup, run)
    random = Stream.of(run.key, run.nfev, jnp.zeros(1, jnp.int32))
    best = setup.space.encode(run.best_point)
    point = jnp.where(active, polish.next_point(run.polish, setup.space, best, random), best)
    points = point[None] if setup.has_gradients else polish.difference_probes(point, setup.space)
    keys = Stream.of(run.key, run.nfev, jnp.arange(cost)).key_data("polish noise")
    return Batch(setup.space.decode(points), keys, jnp.where(active, jnp.int32(cost), 0), points)


def tell(setup: Setup, run: Run, batch: Batch, evaluation: Evaluation) -> Run:
    assert run.polish is not None
    active = jnp.arange(len(batch.points), dtype="int32") < batch.count
    fitness = fitness_of(setup, evaluation, active)
    evaluation = in_search_terms(setup, batch, evaluation)
    if evaluation.gradients is None:
        gradient = polish.difference_gradient(batch.trials, evaluation.values)
    else:
        gradient = evaluation.gradients[0]
    value = fitness.value[0]
    if fitness.violation is not None:
        value = jnp.where(fitness.violation[0] > 0, jnp.inf, value)
    stepped = polish.update(run.polish, setup.space, batch.trials[0], value, gradient)
    found_best = value < run.best_fitness.value
    run = record(setup, run, batch.points, fitness, batch.count)
    may_hop = run.status == int(Status.BUDGET_SPENT)  # after xtol, the user wants an early end
    stepped = polish.hop_when_done(stepped, setup.space, found_best, may_hop)
    return run._replace(
        polish=choose(batch.count > 0, stepped, run.polish),
        status=status_if(reached_target(setup, run), Status.TARGET_REACHED, run.status),
    )
