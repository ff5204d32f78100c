"""`minimize` and `maximize`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import jax
from jax.typing import ArrayLike, DTypeLike

from hde_jax import versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.arguments import with_job
from hde_jax.core.derivatives import with_derivatives
from hde_jax.core.job import Job
from hde_jax.core.result import Result
from hde_jax.driver.compiled_loop import run_whole
from hde_jax.driver.jobs import run_job
from hde_jax.driver.monitor import Monitor, Snapshot
from hde_jax.objective.bounds import Bounds
from hde_jax.objective.constraints import Constraints
from hde_jax.objective.objective import Objective
from hde_jax.precision import for_user
from hde_jax.saving.checkpoint import saved_settings
from hde_jax.trees import PyTree, Tree, tree_rows


@dataclasses.dataclass(frozen=True)
class _ToMaximize:
    """Marks the objective that `maximize` passes to `minimize`."""

    fun: Callable[..., object]


def minimize(
    fun: Callable[..., Any],
    bounds: Bounds,
    *,
    args: PyTree = (),
    algorithm: Algorithm | str = "auto",
    seed: ArrayLike = 0,
    runs: int | None = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    xtol: ArrayLike = 0.0,
    stall_evals: ArrayLike | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    known: Any = None,
    has_aux: bool = False,
    record: bool = False,
    integrality: PyTree = None,
    constraints: Constraints = (),
    equality_tolerance: float | None = None,
    polish: bool = False,
    history: bool | int = False,
    keep_population: bool = False,
    callback: Callable[[Snapshot], Any] | None = None,
    callback_every: int | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Finds the global minimum of `fun` within `bounds`.

    It works inside `jax.jit`, `jax.vmap` and `jax.grad`, except with `External`, `max_time`,
    `callback`, `progress` and `checkpoint`, which need Python. The result's `x` and `fun` can be
    differentiated. Ctrl-C returns the best points so far, with a warning.

    ```python
    result = hde.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2, max_evals=2000)
    print(result.x, result.fun)
    ```

    Args:
        fun: A `fun(x, *args)` that gives a scalar, or a `Noisy` or `External` one. NaN ranks
            last. It is traced on every call, and compiled only when its operations or shapes are
            new. If JAX cannot trace it faithfully, it runs in Python.
        bounds: `(low, high)` pairs in a list or in nested dicts, a (D, 2) array,
            `scipy.optimize.Bounds` or a `Box`. `Log`, `Integer`, `Choice` or `Near` may stand
            for a pair, and `Near` also for all of the bounds.
        args: A tuple of further arguments.
        algorithm: An algorithm object, or a name in any letter case: `auto`, `dhde`, `shde`,
            `jde`, `nsde`, `degl`, `ode`, `mde`, `jade`, `lshade`, `jso`, or a strategy of `DE`.
        seed: An int or a JAX key.
        runs: The number of independent runs, done as one batch. With None, the result has no
            axis of runs.
        max_evals: Points evaluated per run, never exceeded. With None it is 10,000 D, and
            unless there is a `target`, the default algorithm stops sooner when it is done.
        target: Stop after the generation in which a feasible point reaches this value.
        xtol: Stop when, in every coordinate, the population spans at most this share of the
            box. 0 never stops.
        stall_evals: Stop when so many evaluations in a row have brought no improvement.
        max_time: Stop after so many seconds, not counting compilation. An early stop, by this or
            the callback, skips the polish.
        x0: Points for the initial population: one, several along a leading axis, a list of
            dicts, or the rows of a DataFrame.
        known: Earlier calls, as a result's `evaluations` or their table. They count towards the
            answer, and are never made again. One counts towards `max_evals` only if the search
            asks for its point again. Rows outside the bounds are left out.
        has_aux: Whether `fun` returns its value and a dict of anything else. `constraints` can
            then limit those by name, and `Result.aux` has them at the best point.
        record: Keep every call, as `Result.evaluations`. With this or `known`, a traced function
            is called from Python for each point, and gives no gradients.
        integrality: True for each integer coordinate: flat, or in the structure of the bounds.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or `Bounds`, a dict of
            `(low, high)` limits on aux values, or a list of these.
            Feasible points beat infeasible ones, which rank by their total violation.
        equality_tolerance: How closely a constraint with `lb == ub` must hold. The default is
            1e-6 in float64 and 1e-4 in float32, and follows a very small or large constraint.
        polish: Refine the best point with a quasi-Newton descent that follows the bounds and
            constraints. A fifth of the budget (at most 20,000) is set aside for it. Gradients come
            from autodiff where JAX can take them, and otherwise from differences.
        history: True, or a number of samples (True is 201), to record a `History`.
        keep_population: Return the last population too, as `Result.population`.
        callback: Called with a `Snapshot` as the run goes on. It stops all runs by returning
            True, or an array that is all True, or by raising `StopIteration`.
        callback_every: Generations between calls. By default, every generation for `External`,
            otherwise at least once a second and, unless the populations are large, 16 times a run.
        progress: Show a progress bar.
        checkpoint: A file to save to about once a second, and to resume from if it exists.
            On resuming, `max_evals` may be raised, and the other stopping rules changed.
        batch_size: The most points evaluated at once, to bound a heavy objective's memory.
        devices: JAX devices, or how many. They share the runs or, if there are fewer runs than
            devices, each run's evaluations.
        dtype: `"float32"` or `"float64"`. The default is float64, apart from the cases in
            docs/guide/precision.md. A float64 result holds NumPy arrays unless `jax_enable_x64`
            is on, because JAX would round them.
    """
    options = dict(locals())  # every argument, by name
    if isinstance(fun, _ToMaximize):
        options |= {"fun": fun.fun, "sign": -1}
    result = with_monitor(_find_minimum, **options)
    return for_user(result, result.fun.dtype)


@functools.wraps(minimize, assigned=())  # for its signature
def maximize(fun: Callable[..., Any], bounds: Bounds, **options: Any) -> Result:
    """Finds the global maximum. It takes the arguments of `minimize`.

    `fun`, `target`, the history and what a callback sees all keep the objective's own sign.

    ```python
    result = hde.maximize(lambda x: 3 - jnp.sum(x**2), [(-5, 5)] * 2, max_evals=2000)
    ```
    """
    marked: Any = _ToMaximize(fun)
    return minimize(marked, bounds, **options)


def with_monitor(work: Callable[[Job, Monitor], Tree], **options: Any) -> Tree:
    """`with_job` for arguments of `minimize`, of which some only watch the runs."""
    watching = "callback", "callback_every", "progress", "max_time", "checkpoint"
    monitor = Monitor(**{name: options.pop(name) for name in watching})
    options |= {"saved": saved_settings(monitor.checkpoint), "callback": monitor.callback}
    return with_job(lambda job: work(job, monitor), **options)


def _find_minimum(job: Job, monitor: Monitor) -> Result:
    if versions.is_inside_transformation():
        result = solve_traced(job, monitor)
        assert isinstance(job.objective, Objective)
        result = job.completed(with_derivatives(result, job.setup, job.objective))
    else:
        result = run_job(job, monitor)
    return result if job.runs else tree_rows(result, 0)


def solve_traced(job: Job, monitor: Monitor) -> Result:
    """Runs a job inside `jit` or another transformation. The result has no derivatives."""
    if monitor.in_use or not isinstance(job.objective, Objective):
        feature = monitor.in_use[0] if monitor.in_use else "External"
        raise TypeError(
            f"{feature} needs Python during the run, so it cannot be used inside jax.jit, jax.vmap "
            "or jax.grad. Make the call outside them (runs= batches seeds), or leave it out."
        )
    return run_whole(job)
