"""The stages of one run's descents, in the compiled loop and in the Python loop.

The compiled loop's programs hold the model. Those of the Python loop are stored, and never see the
model or the data, which are called in between.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.algorithms.selection import Fitness
from hde_jax.core.result import Result, Status
from hde_jax.fitting import multistart, profiles
from hde_jax.fitting.error_bars import checked_slopes, error_bars
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.profiles import Contour, Profiles
from hde_jax.fitting.task import Expansion, Task
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.machine import default_device, host_device
from hde_jax.objective.layout import array_module
from hde_jax.trees import PyTree, Tree, tree_rows
from hde_jax.xla.packing import Packed, pack, unpack, zeros_like
from hde_jax.xla.program import Executable, Program, for_single_steps

_LONGEST_CHUNK = 1.0  # seconds, after which the descents can be saved, however quick they were
_PASSES = 4  # over its arguments, which a step makes at the least
_NextUp = Packed[tuple[Any, ...]]  # the status, and what `multistart.ask` gives


def for_each_run(
    stage: Callable[..., Tree], model: Model, task: Task, runs: Descents, *more: Any
) -> Tree:
    """`stage(model, task, run, *more)` along the leading axis of runs."""
    if not model.in_python:
        on_cpu = default_device().platform == "cpu"
        program = Program("the descents with your model", _over_runs, stage, on_cpu)
        return jax.device_get(program(model, task, runs, *more))
    with np.errstate(all="ignore"):
        results = [stage(model, task, tree_rows(runs, i), *more) for i in range(len(runs.nfev))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _over_runs(
    stage: Callable[..., Tree], on_cpu: bool, model: Model, task: Task, runs: Descents, *more: Any
) -> Tree:
    if on_cpu:  # one by one, also under a user's `vmap`, so that none waits for the slowest
        stage = jax.custom_batching.sequential_vmap(stage)
    return jax.vmap(lambda run: stage(model, task, run, *more))(runs)


def start(model: Model, task: Task, search: Result) -> Descents:
    """With the search's leading axis of runs."""
    outcome = search._point, search.fun, search.violation, search.nfev
    return jax.device_get(_starter(model)(task, *outcome))


def begin_to_compile(model: Model, task: Task, runs: int) -> None:
    """The Python loop's steps can compile during the search."""
    points = np.zeros((runs, task.space.dim), task.space.dtype)
    outcome = points, points[:, 0], points[:, 0], np.zeros(runs, task.budget.dtype)
    _prepare_turn(task, tree_rows(zeros_like(_starter(model).prepare(task, *outcome).shapes), 0))


def _starter(model: Model) -> Program[Descents]:
    return Program("the descents", _start_each, model.width, compiler_options=for_single_steps())


def _start_each(
    width: int, task: Task, points: Array, values: Array, violations: Array, nfev: Array
) -> Descents:
    values, violations = (jnp.where(jnp.isfinite(values), a, jnp.inf) for a in (values, violations))
    indices, best = (
        jnp.arange(len(points), dtype=jnp.int32),
        Fitness(values, violations, violations),
    )
    return jax.vmap(partial(multistart.start, task, width))(indices, points, best, nfev)


def check_autodiff(model: Model, task: Task, run: Descents) -> Descents:
    """Descents that followed wrong slopes would stop short of the minimum."""
    run, _ = checked_slopes(model, task, run)
    return run._replace(nfev=array_module(task, run).minimum(run.nfev, task.budget))


def descend(model: Model, task: Task, run: Descents, steps: Any) -> Descents:
    """At most so many steps."""
    if model.in_python:
        return _descend_in_python(model, task, run, steps)
    first = run.turn

    def goes_on(run: Descents) -> Array:
        return (multistart.status(task, run) == int(Status.RUNNING)) & (run.turn - first < steps)

    def step(run: Descents) -> Descents:
        return multistart.tell(task, run, *model.expand(task, *multistart.ask(task, run)))

    return lax.while_loop(goes_on, step, run)


def _descend_in_python(model: Model, task: Task, run: Descents, steps: int) -> Descents:
    turn, packed = _prepare_turn(task, run).call, pack(run)
    packed_task = jax.device_put(pack(task), host_device())
    status, asked = multistart.status(task, run), multistart.ask(task, run)
    until = time.perf_counter() + _LONGEST_CHUNK
    for _ in range(steps):
        if status != int(Status.RUNNING) or time.perf_counter() > until:
            break
        packed, next_up = turn(packed_task, packed, *model.expand(task, *asked))
        status, asked = unpack(next_up)
    return unpack(packed)


def _prepare_turn(task: Task, run: Descents) -> Executable[tuple[Packed[Descents], _NextUp]]:
    quadratic, costs = run.current.quadratic, run.current.quadratic.cost
    scales = None if task.first_loss_scale is None else costs
    like = Expansion(quadratic, costs, scales, costs, run.current.constraints)
    return _stored(_turn, pack(task), pack(run), like, np.int32(0))


def _turn(
    packed_task: Packed[Task], packed: Packed[Descents], found: Expansion, evaluations: Array
) -> tuple[Packed[Descents], _NextUp]:
    task = unpack(packed_task)
    run = multistart.tell(task, unpack(packed), found, evaluations)
    return pack(run), pack((multistart.status(task, run), multistart.ask(task, run)))


def _stored(fn: Callable[..., Tree], *arguments: PyTree) -> Executable[Tree]:
    with jax.default_device(host_device()):
        options = for_single_steps(_PASSES * sum(map(np.size, jax.tree.leaves(arguments))))
        return Program("the descents", fn, compiler_options=options).prepare(*arguments)


def finish(
    model: Model, task: Task, run: Descents, quantiles: Any
) -> tuple[Descents, Uncertainty, Array | None]:
    """The error bars and, with quantiles, the intervals' ends [2, D], as the model sees them."""
    space, xp, ends = task.space, array_module(task, run), None
    run, bars = error_bars(model, task, run)
    if run.loss_scale is not None:  # at too large a scale, outliers still pull at the result
        is_early = multistart.next_loss_scale(task, run)[1] & space.continuous
        bars = bars._replace(doubts=xp.where(is_early, int(Doubt.UNCONVERGED), bars.doubts))
    is_fitted = (run.best.violation == 0) & space.is_valid() & (task.count > 0)
    bars = bars._replace(doubts=xp.where(is_fitted, bars.doubts, int(Doubt.NO_FIT)))
    if quantiles is not None:
        contour = Contour(
            centre=space.encode(run.best_point, xp),
            cost=xp.where(bars.doubts[0] == int(Doubt.NO_FIT), xp.nan, run.best.value),
            unit=bars.unit,
            height=profiles.height_for(quantiles, bars.dof, task.absolute_sigma),
            stderr=bars.stderr,
        )
        state, evaluations = _profile(model, task, run, contour)
        is_discrete = bars.doubts[None] == int(Doubt.DISCRETE)
        ends = xp.where(is_discrete, xp.nan, profiles.ends(task, contour, state))
        run = run.after(evaluations)
    if space.log_scale is not None:
        bars = bars._replace(stderr=bars.stderr * xp.where(space.log_scale.mask, run.best_point, 1))
    return run, bars, ends


def _profile(model: Model, task: Task, run: Descents, contour: Contour) -> tuple[Profiles, Any]:
    """The finished profiles, and the evaluations that they took."""

    def expand(state: Profiles, rows: Any) -> tuple[Expansion, Array]:
        points, quadratic = tree_rows((state.descent.trial, state.descent.quadratic), rows)
        sensitivity = multistart.sensitivity(task, quadratic)
        return model.expand(task, points, sensitivity, run.loss_scale, run.has_lost_slopes)

    def step(carry: tuple[Profiles, Array]) -> tuple[Profiles, Array]:
        found, evaluations = expand(carry[0], slice(None))
        return profiles.tell(task, contour, carry[0], found), carry[1] + evaluations

    if not model.in_python:
        first = profiles.start(task, contour), jnp.int32(0)
        return lax.while_loop(lambda carry: ~carry[0].is_done.all(), step, first)

    def call(fn: Callable[..., Profiles], *more: PyTree) -> Profiles:
        return jax.device_get(_stored(fn, task, contour, *more).call(task, contour, *more))

    state, spent = call(profiles.start), 0
    while not state.is_done.all():
        found, evaluations = expand(state, ~state.is_done)
        # A profile that is done ignores what it is told.
        found = tree_rows(found, np.maximum(np.cumsum(~state.is_done) - 1, 0))
        state, spent = call(profiles.tell, state, found), spent + int(evaluations)
    return state, np.int32(spent)
