"""The front door for curve fitting: `fit`."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax import checks, versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.turn import Limits
from hde_jax.arguments import as_tuple, with_job
from hde_jax.core.derivatives import with_derivatives
from hde_jax.core.job import MOST_PYTHON_TURNS, Job
from hde_jax.core.result import Result, Status
from hde_jax.driver.jobs import compare_at_result, run_job
from hde_jax.driver.monitor import Monitor
from hde_jax.fingerprint import digest
from hde_jax.fitting import columns, models, task
from hde_jax.fitting.batches import BatchFitter, Parts
from hde_jax.fitting.data import Data, check_range, read_data
from hde_jax.fitting.loops import CompiledDescents, PythonDescents
from hde_jax.fitting.losses import Loss, LossName, read_loss
from hde_jax.fitting.model import Model
from hde_jax.fitting.refinement import DescentsFile, Refinement, prepare_lone_run
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.stacks import Arguments, Batch, read_batch
from hde_jax.fitting.task import Task
from hde_jax.objective.bounds import Bounds, refuse_if_transposed
from hde_jax.objective.constraints import MadeConstraints, joined_limits, make_constraints
from hde_jax.objective.external import External
from hde_jax.objective.layout import array_module
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import sample
from hde_jax.objective.space import read_flat_bounds
from hde_jax.objective.tracing.computation import trace
from hde_jax.optimize import minimize, solve_traced
from hde_jax.precision import for_user
from hde_jax.saving.checkpoint import saved_settings
from hde_jax.saving.identity import describe_algorithm, problem_hash
from hde_jax.trees import PyTree, Tree, tree_rows

_Descents = CompiledDescents | PythonDescents
_NEEDS_JAX = (
    "batch_axes needs a model and constraints that JAX can trace. Write them with jax.numpy in "
    "place of numpy, or call fit for each data set in a loop."
)
_MOST_PARAMETERS = 1000
_NOT_FOR_BATCHES = {"runs", "devices", "callback", "callback_every"}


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
    models.check_model(model)
    models.check_signature(model, args)
    watching = [field.name for field in dataclasses.fields(Monitor) if field.name in options]
    monitor = Monitor(**{name: options.pop(name) for name in watching})
    request = _Request(
        model=model,
        xdata=xdata,
        args=args,
        omits_nan=checks.one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit",
        absolute_sigma=checks.flag("absolute_sigma", absolute_sigma),
        loss=loss,
        loss_scale=loss_scale,
        level=_level(intervals),
        algorithm=algorithm,
        max_evals=max_evals,
        options=options,
    )
    given = Arguments(ydata, sigma, bounds)
    if batch_axes is None:
        result = request.with_call(partial(_fit_one, monitor), given, monitor)
    else:
        result = _fit_batch(request, given, batch_axes, monitor)
    return for_user(result, result.fun.dtype)


@dataclasses.dataclass(frozen=True)
class _Request:
    """The arguments that are the same for all fits of a batch."""

    model: Callable[..., Any]
    xdata: PyTree
    args: tuple[Any, ...]
    omits_nan: bool
    absolute_sigma: bool
    loss: str
    loss_scale: ArrayLike | None
    level: float | None
    algorithm: Algorithm[Any] | str | None
    max_evals: ArrayLike | None
    options: dict[str, Any]

    def with_call(
        self, work: Callable[["_FitCall"], Tree], arguments: Arguments, monitor: Monitor
    ) -> Tree:
        """Reads one fit's data and bounds, and does the work in the fit's precision."""
        (ydata, sigma, bounds), model, options = arguments, self.model, self.options
        if not (type(bounds) is list and all(type(entry) is tuple for entry in bounds)):
            refuse_if_transposed(bounds)
        given = read_flat_bounds(bounds, options.get("integrality"), options.get("x0"))

        accepts = partial(models.accepts, model, given, self.args)
        outline = partial(models.outline, model, given, self.args)
        xdata = columns.without_unread(self.xdata, accepts)
        data = read_data(xdata, ydata, sigma, self.omits_nan, outline)
        is_external = isinstance(model, External)  # whose calls may be too dear for a question
        data = data._replace(x=columns.with_real_columns(data.x, None if is_external else accepts))
        loss = read_loss(self.loss, self.loss_scale, data, sigma is not None, self.absolute_sigma)
        settings = FitSettings(
            loss.name, self.absolute_sigma or loss.counts is not None, self.level
        )

        constraints = options.get("constraints")
        has_constraints = constraints is not None and constraints not in ((), [])
        shares = task.divide(given, self.algorithm, self.max_evals, has_constraints)
        search: dict[str, Any] = {
            "args": (data, *self.args),
            "algorithm": shares.algorithm,
            "max_evals": shares.search,
        }

        def with_this(job: Job) -> Tree:
            models.check_model(job.source.fun)  # a plain model may have proved to be random
            check_range(data, job.setup.space.dtype)
            job = dataclasses.replace(job, most_python_turns=MOST_PYTHON_TURNS, is_final=False)
            return work(_FitCall(job, data, loss, settings, shares, options))

        objective, saved = models.objective_of(model, loss), saved_settings(monitor.checkpoint)
        return with_job(
            with_this, objective, bounds, saved=saved, callback=monitor.callback, **options | search
        )


def _fit_one(monitor: Monitor, call: "_FitCall") -> FitResult:
    if versions.is_inside_transformation():
        result = call.run_traced(monitor)
    else:
        result = call.run(monitor)
        best = np.lexsort((result.fun, result.violation))[0]
        if caveats := " ".join(result._caveats((best,))):
            checks.warn(caveats)
    return result if call.job.runs else tree_rows(result, 0)


def _fit_batch(request: _Request, given: Arguments, batch_axes: Any, monitor: Monitor) -> FitResult:
    """One fit of the batch is read as it is, which checks the arguments and sets the precision."""
    batch = read_batch(given, batch_axes, request.omits_nan, request.loss == "poisson")
    options, omits_nan = request.options | {"python_fallback": False}, request.omits_nan
    request = dataclasses.replace(request, options=options, omits_nan=omits_nan or batch.has_gaps)
    batch = _with_bounds_told_apart(request, batch, given.bounds)
    shares, unwatched = batch.rows(batch.fullest), Monitor()

    def parts(_: tuple[()], *shares: Array) -> Parts:
        return request.with_call(_FitCall.parts, batch.arguments_with(list(shares)), unwatched)

    def work(sample: _FitCall) -> FitResult:
        if not isinstance(sample.job.objective, Objective):
            raise TypeError(_NEEDS_JAX)
        make = trace(parts, (), *jax.eval_shape(lambda *each: each, *shares))
        settings = sample.settings._replace(is_batch=True)
        setup = sample.job.setup

        def identity() -> str:
            arrays = [(np.ma.getdata(s.array), np.ma.getmask(s.array)) for s in batch.stacks]
            search = describe_algorithm(setup.algorithm, setup.space.dim), setup.code_version
            numbers = make.scalars, make.data
            return digest(problem_hash(sample.job), search, settings, arrays, numbers)

        return BatchFitter(batch, make, settings).run(monitor, identity)

    try:
        return request.with_call(work, batch.arguments_with(shares), unwatched)
    except checks.UntraceableError as error:
        raise TypeError(_NEEDS_JAX) from error


def _with_bounds_told_apart(request: _Request, batch: Batch, bounds: Bounds) -> Batch:
    """A bound of a small batch's shape may be that of an array of parameters in every fit."""

    def suits_model(reading: Batch) -> bool:
        try:
            arguments = reading.arguments_with(reading.rows(reading.fullest))
            return request.with_call(lambda _: True, arguments, Monitor())
        except Exception:  # a model can object in any way
            return False

    shared = dataclasses.replace(batch, arguments=batch.arguments._replace(bounds=bounds))
    if not batch.has_own_bounds or batch.size > _MOST_PARAMETERS or not suits_model(shared):
        return batch
    if suits_model(batch):
        raise ValueError(
            f"A bound has the batch's shape {batch.shape}, and so may hold a number for each fit "
            "or bound an array in every fit. To tell them apart, give ydata another batch axis of "
            "length 1, and give that axis also to the bounds that differ from fit to fit."
        )
    return shared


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


@dataclasses.dataclass(frozen=True)
class _FitCall:
    job: Job
    data: Data
    loss: Loss
    settings: FitSettings
    shares: task.FitBudget
    options: dict[str, Any]

    def run(self, monitor: Monitor) -> FitResult:
        job, constraints = self.job, self._constraints()
        file = None if monitor.checkpoint is None else DescentsFile(monitor.checkpoint, job)
        # Descents that began when the search's time ran out go on from that same search.
        is_search_over = file is not None and bool(file.header.get("is_search_cut"))
        share = 0 if is_search_over else self.shares.search_share
        seconds = [monitor.max_time and part * monitor.max_time for part in (share, 1 - share)]
        first = dataclasses.replace(monitor, max_time=seconds[0], only_opens=is_search_over)

        with job.failures.reporting():
            if isinstance(job.objective, Objective):
                task, descents = self._traced_descents(constraints, file)
                search = run_job(job, first)
            else:
                search = run_job(job, first)
                task, descents, search = self._python_descents(constraints, file, search)
            refinement = Refinement(descents, task, search, self.settings)
            result = refinement.run(job, dataclasses.replace(monitor, max_time=seconds[1]), file)
            result = job.failures.noted_on(result)
        compare_at_result(job, monitor, result)
        return result

    def _traced_descents(
        self, constraints: MadeConstraints, file: DescentsFile | None
    ) -> tuple[Task, _Descents]:
        """Those of a lone fit begin to compile, which can go on during the search."""
        model = models.traced_model(self.job, self.loss, constraints.ready, self.shares.descents)
        model = model if file is None else file.suiting(model)
        task = self._task(self._limits(constraints), model)
        if not self.job.is_alone_on_a_cpu:
            return task, CompiledDescents(model)
        prepare_lone_run(task, model.width)
        return task, PythonDescents(models.called_from_python(model, task.space))

    def _python_descents(
        self, constraints: MadeConstraints, file: DescentsFile | None, search: Result
    ) -> tuple[Task, _Descents, Result]:
        """The model is called once more, where it is known to work, and the search counts that."""
        job, limits = self.job, self._limits(constraints)
        is_usable = np.isfinite(float(search.fun[0])) and search.status[0] != Status.INTERRUPTED
        is_probed = bool(is_usable) and isinstance(job.source.fun, External)
        nfev = search.nfev + is_probed * (np.arange(job.run_count) == 0)
        point = np.asarray(search._point[0]) if is_probed else None
        model = models.python_model(job, self.loss, constraints, limits, point)
        model = model if file is None else file.suiting(model)
        search = dataclasses.replace(search, nfev=nfev)
        return self._task(limits, model), PythonDescents(model), search

    def parts(self) -> Parts:
        job, constraints = self.job, self._constraints()
        assert isinstance(job.objective, Objective)
        model = models.traced_model(job, self.loss, constraints.ready, self.shares.descents)
        task = self._task(self._limits(constraints), model)
        return Parts(job.setup, job.objective, job.seed, job.x0, model, task)

    def run_traced(self, monitor: Monitor) -> FitResult:
        job, search = self.job, solve_traced(self.job, monitor)
        _, objective, _, _, model, task = self.parts()
        model, task, search = jax.lax.stop_gradient((model, task, search))
        refined = Refinement(CompiledDescents(model), task, search, self.settings).run_traced()
        if refined.loss_scale is not None and self.loss.is_estimated:
            objective = models.objective_at_scale(job, refined.loss_scale.min())
        result = with_derivatives(refined, job.setup, objective)
        assert isinstance(result, FitResult)
        stderr, ends = jax.tree.map(
            partial(_without_derivative, result.fun), (result._bars.stderr, result._intervals)
        )
        bars = result._bars._replace(stderr=stderr)
        return dataclasses.replace(result, _bars=bars, _intervals=ends)

    def _constraints(self) -> MadeConstraints:
        given, tolerance = self.options.get("constraints"), self.options.get("equality_tolerance")
        in_python = not isinstance(self.job.objective, Objective)
        return make_constraints(given, self.job.setup.space, tolerance, in_python, sample)

    def _limits(self, constraints: MadeConstraints) -> Limits | None:
        space, x0 = self.job.setup.space, self.job.x0
        return joined_limits(constraints, space, x0, sample) if constraints.ready else None

    def _task(self, limits: Limits | None, model: Model) -> Task:
        setup, data, dtype = self.job.setup, self.data, self.job.setup.space.dtype
        counting, xp, dim = setup.budget.dtype, array_module(data), setup.space.dim
        stall_evals = np.iinfo(counting).max if setup.stall_evals is None else setup.stall_evals
        signal = self.loss.signal(data)

        def scalar(value: ArrayLike, dtype: np.dtype | type) -> Array:
            return array_module(value).asarray(value, dtype)

        return Task(
            space=setup.space.anonymous(),
            limits=limits,
            signal=scalar(xp.where(xp.isfinite(signal), signal, xp.nan), dtype),
            count=scalar(data.count, dtype),
            model_eps=scalar(model.eps if isinstance(self.job.source.fun, External) else 0, dtype),
            has_lost_slopes=scalar(False, bool),
            absolute_sigma=scalar(self.settings.is_absolute, bool),
            seed=self.job.seed,
            budget=scalar(self.shares.descents, counting),
            step_cost=scalar(
                model.width * (1 + dim) + (0 if model.autodiff else 2 * dim), counting
            ),
            target=setup.target,
            stall_evals=scalar(stall_evals, counting),
            first_caution=None if self.loss.counts is None else scalar(1, dtype),
            first_loss_scale=model.loss.scale if self.loss.is_estimated else None,
        )


@jax.custom_jvp
def _without_derivative(fun: Array, errors: Array) -> Array:
    """Errors depend on whatever `fun` does. Their derivative is NaN, as 0 would be wrong."""
    return errors


@_without_derivative.defjvp
def _unknown_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    errors, change = primals[1], tangents[0]
    return errors, jnp.full_like(errors, jnp.nan) * change.reshape(-1, *[1] * (errors.ndim - 1))
