"""The front door: `minimize` and `maximize`."""

import inspect
from collections.abc import Callable
from os import PathLike
from typing import Any

import jax
from jax.typing import ArrayLike

from hde_jax import versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.calls.job import Job
from hde_jax.calls.request import make_job
from hde_jax.compiled import programs
from hde_jax.compiled.tiling import make_plan
from hde_jax.inputs.objective import Objective
from hde_jax.runtime.driver import run_job
from hde_jax.runtime.monitor import Monitor, Snapshot
from hde_jax.search.result import Result


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    algorithm: Algorithm | str = "auto",
    seed: ArrayLike = 0,
    runs: int | None = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    xtol: ArrayLike = 0.0,
    stall_evals: ArrayLike | None = None,
    max_time: float | None = None,
    x0: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    equality_tolerance: float | None = None,
    polish: bool = False,
    history: bool | int = False,
    keep_population: bool = False,
    callback: Callable[[Snapshot], Any] | None = None,
    callback_every: int | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    devices: Any = None,
) -> Result:
    """Finds the global minimum of `fun` within `bounds`.

    It works inside `jax.jit` and `jax.vmap`, except with `External`, `max_time`, `callback`,
    `progress` and `checkpoint`, which need Python. Ctrl-C returns the best points so far, with a
    warning. Precision follows `jax_enable_x64`.

    Args:
        fun: A traceable `fun(x, *args)` that gives a scalar, or a `Noisy` or `External` one. NaN
            and infinite values rank last. As with `jax.jit`, whatever it reads from globals or a
            closure is compiled in: pass data that changes through `args`.
        bounds: `(low, high)` pairs, a (D, 2) array, a dict of pairs, `scipy.optimize.Bounds` or a
            `Box`.
        args: A tuple of further arguments. Arrays and numbers are traced, so new values never
            recompile.
        algorithm: An algorithm object, or a name in any letter case: `auto`, `dhde`, `shde`,
            `jde`, `nsde`, `degl`, `ode`, `mde`, `jade`, `lshade`, `jso`, or a strategy of `DE`.
        seed: An int or a JAX key.
        runs: The number of independent runs, done as one batch. With None, the result has no
            axis of runs.
        max_evals: Points evaluated per run, never exceeded. The default is 10,000 D.
        target: Stop after the generation in which a feasible point reaches this value.
        xtol: Stop when, in every coordinate, the population spans at most this share of the
            box. 0 never stops.
        stall_evals: Stop when so many evaluations in a row have brought no improvement.
        max_time: Stop after so many seconds, not counting compilation. An early stop, by this or
            the callback, skips the polish.
        x0: A point, or several along a leading axis, for the initial population.
        integrality: True for each integer coordinate: flat, or in the structure of the bounds.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or `Bounds`, or a list.
            Feasible points beat infeasible ones, which rank by their total violation.
        equality_tolerance: How closely a constraint with `lb == ub` must hold. The default is
            1e-6 in float64 and 1e-4 in float32.
        polish: Refine the best point with BFGS, inside the box and the budget, of which a fifth
            (at most 20,000) is set aside. What is left of that goes to further descents, from the
            best point with some coordinates redrawn. Gradients come from autodiff, or from
            differences for `External`.
        history: True, or a number of samples (True is 201), to record a `History`.
        keep_population: Return the last population too, as `Result.population`.
        callback: Called with a `Snapshot` as the run goes on. It stops all runs by returning
            True, or an array that is all True, or by raising `StopIteration`.
        callback_every: Generations between calls. By default, every generation for `External`,
            otherwise at least once a second and, unless the populations are large, 16 times a run.
        progress: Show a progress bar.
        checkpoint: A file to save to about once a second, and to resume from if it exists.
            On resuming, `max_evals` may be raised and `target` and `xtol` changed.
        batch_size: The most points evaluated at once, to bound a heavy objective's memory.
        devices: JAX devices, or how many. They share the runs or, if there are fewer runs than
            devices, each run's evaluations.
    """
    return _optimize(1, **locals())


def maximize(fun: Callable[..., Any], bounds: Any, **options: Any) -> Result:
    """Finds the global maximum. It takes the arguments of `minimize`.

    `fun`, `target`, the history and what a callback sees all keep the objective's own sign.
    """
    call = inspect.signature(minimize).bind(fun, bounds, **options)
    call.apply_defaults()
    return _optimize(-1, **call.arguments)


maximize.__signature__ = inspect.signature(minimize)  # type: ignore[attr-defined]


def _optimize(sign: int, fun: Any, bounds: Any, **options: Any) -> Result:
    watching = {name: options.pop(name) for name in Monitor.__dataclass_fields__}
    monitor, job = Monitor(**watching), make_job(fun, bounds, sign=sign, **options)
    is_transformed = versions.is_inside_transformation()
    result = _solve_traced(job, monitor) if is_transformed else run_job(job, monitor)
    if job.runs is None:
        result = jax.tree.map(lambda array: array[0], result)
    return result if is_transformed else jax.device_put(result)


def _solve_traced(job: Job, monitor: Monitor) -> Result:
    if monitor.in_use or not isinstance(job.objective, Objective):
        feature = monitor.in_use[0] if monitor.in_use else "External"
        raise TypeError(
            f"{feature} needs Python during the run, so it cannot be used inside jax.jit or "
            "jax.vmap. Call minimize outside them (runs= batches seeds), or leave it out."
        )
    plan = make_plan(job.setup, job.run_count, job.objective, job.mesh)
    return programs.solve(plan, job.setup, job.objective, job.seed, job.x0)
