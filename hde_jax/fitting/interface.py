"""The front door for curve fitting: `fit`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from jax.typing import ArrayLike

from hde_jax import checks, versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import resolve
from hde_jax.arguments import as_tuple, with_job
from hde_jax.core.job import MOST_PYTHON_TURNS, Job
from hde_jax.driver.monitor import Monitor
from hde_jax.fitting import objectives
from hde_jax.fitting.batches import fit_batch
from hde_jax.fitting.data import check_range, read_data
from hde_jax.fitting.losses import LossName, read_loss
from hde_jax.fitting.problem import Problem
from hde_jax.fitting.refinement import run_fit, trace_fit
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.stacks import Arguments
from hde_jax.objective.bounds import Bounds, refuse_if_transposed
from hde_jax.objective.external import External
from hde_jax.objective.layout import array_module
from hde_jax.objective.space import read_flat_bounds
from hde_jax.optimize import minimize
from hde_jax.precision import for_user
from hde_jax.saving.checkpoint import saved_settings
from hde_jax.settings import EVALUATIONS_PER_DIMENSION
from hde_jax.trees import PyTree, Tree, tree_rows

_NOT_FOR_BATCHES = {"runs", "devices", "callback", "callback_every"}
_BRIEF_SEARCH = 100  # evaluations for each dimension
_BRIEF_SHARE, _FULL_SHARE = 0.25, 0.8  # of the budget and of max_time


def fit(
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: PyTree,
    bounds: Bounds,
    *,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    loss: LossName = "squares",
    loss_scale: ArrayLike | None = None,
    intervals: float | None = None,
    batch_axes: int | str | Sequence[int | str] | None = None,
    algorithm: Algorithm[Any] | str | None = None,
    max_evals: ArrayLike | None = None,
    **options: Any,
) -> FitResult:
    """Fits a model to data, with bounds in place of a starting point.

    A global search is followed by Levenberg-Marquardt descents from its best point and from all
    over the box, until the best minimum has been found often enough. The result has `stderr` and
    `covariance`, by the conventions of SciPy's `curve_fit`. It works inside `jax.jit` and
    `jax.vmap`, in their precision.

    ```python
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-1.5 * t) + np.random.default_rng(0).normal(0, 0.05, 30)


    def decay(p, t):
        return p["height"] * jnp.exp(-p["rate"] * t)


    print(hde.fit(decay, t, y, {"height": (0, 10), "rate": hde.Log(1e-3, 1e3)}))
    ```

    Args:
        model: `model(params, xdata, *args)`, which returns values in the form of `ydata`. It may
            be written in JAX or in plain Python, and may be wrapped in `External`.
        xdata: An array, a pandas object or a container of arrays. A DataFrame reaches the model as
            a dict of its columns. Keys keep their order, unless the model's own `jax.jit` sorts
            them.
        ydata: Real or complex values of any shape or, for a joint fit, a dict of such data sets.
            Masked values are left out.
        bounds: As in `minimize`.
        sigma: The standard deviations of `ydata`, as a number or an array, or their covariance
            matrix; for a joint fit, a dict of those. For complex data, a complex sigma gives the
            two parts separately. A value with an infinite sigma is left out.
        absolute_sigma: Whether `sigma` sets the size of the error bars. By default it only weighs
            the points, and the size comes from the scatter of the residuals.
        nan_policy: Whether a NaN in `xdata` or `ydata`, or a missing label, is an error, or its
            point is left out.
        loss: `"squares"`, `"poisson"` for counts, or one of SciPy's robust losses `"soft_l1"`,
            `"huber"` and `"cauchy"`.
        loss_scale: The weighted residual beyond which a robust loss sees an outlier, which is
            SciPy's `f_scale`. By default it is estimated from the residuals.
        intervals: A confidence level, such as 0.95, for `FitResult.intervals`. Their evaluations
            come on top of `max_evals`.
        batch_axes: Axes of `ydata`, by number or by xarray's names, to make one fit for each place
            along them. The result's arrays then have those axes first. `sigma` may have all of
            `ydata`'s axes or the batch's shape, and a bound of the batch's shape differs from fit
            to fit.
        algorithm: The search, which then gets four fifths of the budget. By default it is a brief
            one by dHDE or, with constraints, integers or choices, a full one by `"auto"`.
        max_evals: The most evaluations of the model in a run. The default is 10,000 D.
        **options: Any other argument of `minimize`, such as `runs`, `seed` or `constraints`.
    """
    _check_names(options, is_batch=batch_axes is not None)
    args = as_tuple(options.pop("args", ()))
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # they are read twice
    objectives.check_model(model)
    objectives.check_signature(model, args)
    watching = [field.name for field in dataclasses.fields(Monitor) if field.name in options]
    monitor = Monitor(**{name: options.pop(name) for name in watching})
    omits_nan = checks.one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    loss_name = checks.one_of("loss", loss, get_args(LossName))
    is_absolute = checks.flag("absolute_sigma", absolute_sigma) or loss_name == "poisson"
    settings = FitSettings(loss_name, is_absolute, _level(intervals), batch_axes is not None)
    function = model.fn if isinstance(model, External) else model
    if settings.is_batch:
        options["python_fallback"] = False
    else:
        options |= {"saved": saved_settings(monitor.checkpoint), "callback": monitor.callback}

    def with_problem(work: Callable[[Problem], Tree], arguments: Arguments) -> Tree:
        """Reads one fit's data and bounds, and does the work in the fit's precision."""
        ydata, sigma, bounds, omits_nan = arguments
        if not (type(bounds) is list and all(type(entry) is tuple for entry in bounds)):
            refuse_if_transposed(bounds)
        given = read_flat_bounds(bounds, options.get("integrality"), options.get("x0"))
        outline = partial(objectives.outline, model, given, args)
        data = read_data(xdata, ydata, sigma, omits_nan, outline, isinstance(model, External))
        loss = read_loss(loss_name, loss_scale, data, sigma is not None, absolute_sigma)
        is_plain = given.integer is None and options.get("constraints") in (None, (), [])
        search, budget, share = _divide(given.layout.dim, is_plain, algorithm, max_evals)

        def with_this(job: Job) -> Tree:
            objectives.check_model(job.source.fun)  # a plain model may have proved to be random
            check_range(data, job.setup.space.dtype)
            job = dataclasses.replace(job, most_python_turns=MOST_PYTHON_TURNS, is_final=False)
            return work(Problem(job, function, data, loss, settings, budget, share, options))

        objective = objectives.objective_of(model, loss)
        return with_job(with_this, objective, bounds, args=(data, *args), **options, **search)

    def fit_one(problem: Problem) -> FitResult:
        result = (trace_fit if versions.is_inside_transformation() else run_fit)(problem, monitor)
        return result if problem.job.runs else tree_rows(result, 0)

    arguments = Arguments(ydata, sigma, bounds, omits_nan)
    if settings.is_batch:
        result = fit_batch(with_problem, arguments, batch_axes, loss_name == "poisson", monitor)
    else:
        result = with_problem(fit_one, arguments)
    return for_user(result, result.fun.dtype)


def _check_names(options: dict[str, Any], is_batch: bool) -> None:
    for name in options.keys() & {"has_aux", "record", "known"}:
        raise TypeError(f"fit takes no {name}. Leave it out, or use hde_jax.minimize.")
    for name in options.keys() & _NOT_FOR_BATCHES if is_batch else ():
        raise TypeError(f"{name} cannot be used with batch_axes. Leave it out.")
    if is_batch and versions.is_inside_transformation():
        raise TypeError("batch_axes cannot be used inside jax.jit or jax.vmap. Use vmap there.")
    if "p0" in options:
        raise TypeError("fit needs no p0, only bounds. To offer a good point, pass it as x0.")
    if "f_scale" in options:
        raise TypeError("SciPy's f_scale is called loss_scale here.")
    known = inspect.signature(minimize).parameters.keys() - {"fun", "bounds"}
    own = inspect.signature(fit).parameters.keys() - {"options"}
    for name in options.keys() - known:
        checks.one_of("argument", name, sorted(known | own))


def _level(intervals: float | None) -> float | None:
    is_level = isinstance(intervals, float | np.floating) and 0 < intervals < 1
    if intervals is not None and not is_level:
        raise ValueError(
            f"intervals={intervals!r} is not valid. Pass a confidence level between 0 and 1, such "
            "as 0.95, or 0.6827 for one standard deviation."
        )
    return None if intervals is None else float(intervals)


def _divide(
    dim: int, is_plain: bool, algorithm: Algorithm | str | None, max_evals: ArrayLike | None
) -> tuple[dict[str, Any], ArrayLike, float]:
    """The search's arguments, the descents' budget, and the search's share of `max_time`."""
    total: Any = EVALUATIONS_PER_DIMENSION * dim if max_evals is None else max_evals
    reserve = 2 * dim + 2  # for differences on both sides, and for the precision of a Python model
    if not checks.is_traced(total):
        total = checks.whole_number("max_evals", total, low=2 * reserve + 20)
    is_brief = algorithm is None and is_plain
    chosen = resolve(("dhde" if is_brief else "auto") if algorithm is None else algorithm)
    xp, usable = array_module(total), total - reserve
    if is_brief:
        search = xp.minimum(usable // 4, max(_BRIEF_SEARCH * dim, chosen.capacity(dim)))
    else:
        search = usable - usable // 5
    if chosen.population_size and xp is np and search < chosen.population_size:
        raise ValueError(
            f"max_evals={total} leaves the search {search} evaluations, fewer than "
            f"population_size={chosen.population_size}. Raise max_evals or lower population_size."
        )
    share = _BRIEF_SHARE if is_brief else _FULL_SHARE
    return {"algorithm": chosen, "max_evals": search}, usable + 1, share
