"""One fit, and the model and the task that its descents get of it."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from hde_jax import versions
from hde_jax.algorithms.turn import Limits
from hde_jax.core.job import Job
from hde_jax.fitting import objectives
from hde_jax.fitting.data import Data
from hde_jax.fitting.jumps import may_lose_slopes
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.model import Model
from hde_jax.fitting.objectives import ModelFunction, Residuals, SumOfSquares
from hde_jax.fitting.result import FitSettings
from hde_jax.fitting.task import Task
from hde_jax.objective.constraints import (
    Constraint,
    evaluate_constraints,
    joined_limits,
    make_constraints,
)
from hde_jax.objective.external import External
from hde_jax.objective.layout import array_module
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_function import HostFunction
from hde_jax.objective.python.host_objective import HostConstraints, sample, with_width
from hde_jax.objective.space import Space
from hde_jax.objective.tracing.computation import Traced, pushed_forward
from hde_jax.objective.tracing.faithful import checked_trace
from hde_jax.objective.tracing.user_function import UserFunction
from hde_jax.trees import PyTree, Tree
from hde_jax.xla.elementary import vectorised
from hde_jax.xla.packing import Packed, pack, unpack
from hde_jax.xla.program import Executable, Program, for_single_steps

_NARROW, _WIDE = 4, 32  # descents at a time
_WORK_IN_A_TURN = 10**7  # numbers that a CPU gets through while Python takes a turn
_FEWEST_TURNS = 50
_PRINTED_DIGITS = range(3, 13)
_FEWEST_TO_COUNT_DIGITS, _MOST_TO_COUNT_DIGITS = 5, 100  # different values


class Problem(NamedTuple):
    job: Job  # of the search
    function: ModelFunction  # the user's model, without any `External`
    data: Data
    loss: Loss
    settings: FitSettings
    budget: ArrayLike  # where `nfev` must stand when the error bars begin
    search_share: float  # of max_time
    options: dict[str, Any]  # those of `minimize`

    def model_and_task(self, width: int | None = None) -> tuple[Model, Task]:
        """`width` descents at a time, if a checkpoint has so many."""
        job, space = self.job, self.job.setup.space
        is_traced, limits = isinstance(job.objective, Objective), None
        given, tolerance = self.options.get("constraints"), self.options.get("equality_tolerance")
        made = make_constraints(given, space, tolerance, not is_traced, sample)
        if isinstance(job.source.fun, External):
            model = self._external_model(job.source.fun, width)
        else:
            model = self._traced_model(made.ready if is_traced else (), width)
        if made.ready:
            limits = joined_limits(made, space, job.x0, sample)
            if not is_traced:
                constraints = _constraints_in_python(job, made.given, limits)
                model = dataclasses.replace(model, constraints=constraints)
        return model, self._task(model, limits)

    def objective_at_scale(self, scale: Array) -> Objective:
        """The search's objective at the robust loss's final scale, whose minimum the result is."""
        assert isinstance(self.job.objective, Objective)
        traced = self._trace("objective", SumOfSquares(self.function, self.loss.at_scale(scale)))
        objective = dataclasses.replace(self.job.objective, fun=traced)
        return objective.with_rules_compared(self.job.setup.space.dtype)

    def rounding_near(self, point: Any) -> float:
        """The relative rounding error of an `External` model's values, for which it is called."""
        (_, *args), space = self.job.source.args, self.job.setup.space
        plain = External(self.function, batched=getattr(self.job.source.fun, "batched", False))
        returned = objectives.call(plain, space.layout, _nudged(space, point), self.data.x, *args)
        return max(_eps_of(returned), float(np.finfo(space.dtype).eps))

    def _task(self, model: Model, limits: Limits | None) -> Task:
        setup, dtype, dim = self.job.setup, self.job.setup.space.dtype, self.job.setup.space.dim
        counting, signal = setup.budget.dtype, self.loss.signal(self.data)
        stall_evals = np.iinfo(counting).max if setup.stall_evals is None else setup.stall_evals
        step_cost = model.width * (1 + dim) + (0 if model.autodiff else 2 * dim)
        xp = array_module(signal)
        return Task(
            space=setup.space.anonymous(),
            limits=limits,
            signal=_cast(xp.where(xp.isfinite(signal), signal, xp.nan), dtype),
            count=_cast(self.data.count, dtype),
            model_eps=_cast(0, dtype),
            absolute_sigma=_cast(self.settings.is_absolute, bool),
            seed=self.job.seed,
            budget=_cast(self.budget, counting),
            step_cost=_cast(step_cost, counting),
            target=setup.target,
            stall_evals=_cast(stall_evals, counting),
            first_caution=None if self.loss.counts is None else _cast(1, dtype),
            first_loss_scale=model.loss.scale if self.loss.is_estimated else None,
        )

    def _model(self, **fields: Any) -> Model:
        data, dtype = self.data, self.job.setup.space.dtype
        with np.errstate(all="ignore"):
            constant = data.best_constant()
        constant = constant - data.weighted(data.y) if self.loss.counts is None else constant
        loss, constant = jax.tree.map(partial(_cast, dtype=dtype), (self.loss, constant))
        return Model(loss=loss, constant=constant, eps=float(np.finfo(dtype).eps), **fields)

    def _external_model(self, fun: External, width: int | None) -> Model:
        job, space, size = self.job, self.job.setup.space, len(self.data.weights)
        external = dataclasses.replace(fun, fn=Residuals(self.function, self.loss, fun.batched))
        shared = space.layout, job.objective.batch_size, job.failures
        host = HostFunction("model", external, job.source.args, *shared)

        def values(points: Any) -> Any:
            rows: list[np.ndarray | float] = []
            host.call(space.decode(points, np), rows)
            # A point that failed has a lone NaN.
            return np.array([np.broadcast_to(row, size) for row in rows], space.dtype)

        # Enough descents at a time for their probes to keep the workers busy.
        width = width or math.ceil(fun.parallel / (space.dim * job.run_count))
        return self._model(
            values=values, autodiff=None, constraints=None, width=width, in_python=True
        )

    def _traced_model(self, constraints: tuple[Constraint, ...], width: int | None) -> Model:
        job, space = self.job, self.job.setup.space.anonymous()
        traced = self._trace("model", Residuals(self.function, self.loss))
        in_python, is_wide = not isinstance(job.objective, Objective), False  # for a constraint
        if not in_python and job.is_alone_on_a_cpu and not versions.is_inside_transformation():
            # A turn from Python is long enough to be shared among many descents of a cheap model.
            cheap = _WORK_IN_A_TURN // traced.computation.signature.work
            affordable = int(np.asarray(self.budget)) // _FEWEST_TURNS
            in_python, is_wide = True, min(cheap, affordable) >= _WIDE * (1 + space.dim)
        width = width or min(_WIDE if is_wide else _NARROW, job.objective.batch_size or _WIDE)

        points = np.zeros((width, space.dim), space.dtype)
        compared = traced.with_rules_compared(jax.ShapeDtypeStruct((space.dim,), space.dtype))
        batched = _TracedResiduals(compared, space, job.objective.batch_size)
        values: Any = Partial(_TracedResiduals.values, batched)
        autodiff: Any = Partial(_TracedResiduals.with_slopes, batched)
        try:
            _apply.trace(autodiff, jax.ShapeDtypeStruct(points.shape, space.dtype))
        except Exception:  # each primitive without a forward rule fails in a way of its own
            autodiff = None
        checked: Any = Partial(_constraints_at, constraints, space) if constraints else None
        if in_python:
            checked, autodiff = (fn and _CompiledCall(fn, points) for fn in (checked, autodiff))
            # The slopes' program gives the values too, which spares compiling another.
            values = (lambda x: autodiff(x)[0]) if autodiff else _CompiledCall(values, points)
        return self._model(
            values=values,
            autodiff=autodiff,
            constraints=checked,
            width=width,
            in_python=in_python,
            may_lose_slopes=autodiff is not None and may_lose_slopes(traced.computation.jaxpr),
        )

    def _trace(self, role: str, residuals: Residuals) -> Traced:
        """The search's objective holds the same model, and has been compared with Python."""
        function = UserFunction(role, residuals, self.job.source.args, self.job.setup.space)
        compared = [each for each in self.job.comparisons if each.function.role == "objective"]
        return function.trace(compared[0].selects) if compared else checked_trace(function).traced


def _cast(value: ArrayLike, dtype: DTypeLike) -> Array:
    return array_module(value).asarray(value, dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _TracedResiduals:
    at_decoded: Traced
    space: Space
    batch_size: int | None = dataclasses.field(metadata={"static": True})

    def values(self, points: Array) -> Array:
        if self.batch_size is None:
            return jax.vmap(self._at)(points)
        return lax.map(self._at, points, batch_size=self.batch_size)

    def with_slopes(self, points: Array) -> tuple[Array, Array]:
        moves = jnp.diag(jnp.where(self.space.continuous, self.space.upper - self.space.lower, 0))
        at = partial(
            vectorised, lambda point: pushed_forward(self._at, point, moves), always_apart=True
        )
        return jax.vmap(at)(points)

    def _at(self, point: Array) -> Array:
        return self.at_decoded(self.space.decode(point))


@jax.jit  # JAX remembers the trace, so that a second fit need not differentiate again
def _apply(fn: Callable[[Array], Tree], points: Array) -> Tree:
    return fn(points)


def _constraints_at(constraints: tuple[Constraint, ...], space: Space, points: Array) -> Any:
    return evaluate_constraints(constraints, space.layout, space.decode(points))


def _constraints_in_python(
    job: Job, constraints: tuple[Constraint, ...], limits: Limits
) -> Callable[[Any], tuple[Any, Any]]:
    space = job.setup.space
    host = HostConstraints(constraints, space.layout, job.objective.batch_size, job.failures)

    def evaluate(points: Any) -> tuple[Any, Any]:
        violations, values = host.evaluate(space.decode(points, np))
        values = with_width(values, limits.lower.size)
        return violations.astype(space.dtype), values.astype(space.dtype)

    return evaluate


class _CompiledCall:
    """Begins to compile for one shape of batch, and takes any number of points in such batches."""

    def __init__(self, fn: Callable[[Array], Any], points: np.ndarray) -> None:
        outputs = jax.tree.leaves(_apply.eval_shape(fn, points))
        options = for_single_steps(max(output.size for output in outputs))
        self._fn, self._width = jax.device_put(pack(fn, merges=False)), len(points)
        program = Program("your model", _apply_packed, compiler_options=options)
        self._program: Executable[Any] = program.prepare(self._fn, points)

    def __call__(self, points: Array) -> Any:
        count = len(points)
        if count == self._width:
            return jax.tree.map(np.asarray, self._program.call(self._fn, points))
        rows = np.minimum(np.arange(count + -count % self._width), count - 1)
        batches = [self(points[some]) for some in rows.reshape(-1, self._width)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def _apply_packed(fn: Packed[Callable[[Array], Tree]], points: Array) -> Tree:
    return _apply(unpack(fn), points)


def _nudged(space: Space, point: np.ndarray) -> np.ndarray:
    """Round parameters, as at a bound or an x0, could give round values from an exact model."""
    lower, upper = space.decoded_bounds(np)
    is_round = space.continuous & (_rounded(point, _PRINTED_DIGITS[-1]) == point)
    inward = np.where(point - lower < upper - point, 1, -1)
    step = 1e-7 * np.pi * np.minimum(np.abs(point) + (point == 0), upper - lower)
    return np.where(is_round, point + inward * step, point).astype(point.dtype)


def _eps_of(returned: PyTree) -> float:
    """The relative rounding error of a model's values, by their type or their printed digits."""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(returned)]
    eps = max((float(np.finfo(a.dtype).eps) for a in arrays if a.dtype.kind in "fc"), default=0.0)
    values = np.unique(np.concatenate([np.abs(a.real.astype(float)).ravel() for a in arrays]))
    values = values[np.isfinite(values)][-_MOST_TO_COUNT_DIGITS:]
    if len(values) < _FEWEST_TO_COUNT_DIGITS:
        return eps
    for digits in _PRINTED_DIGITS:
        if np.allclose(_rounded(values, digits), values, rtol=1e-15, atol=0):
            return max(eps, 0.2 * 10.0 ** (1 - digits))
    with np.errstate(over="ignore"):
        was_single = (values.astype(np.float32) == values).all()
    return max(eps, float(np.finfo(np.float32).eps)) if was_single else eps


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    return np.array([float(f"{value:.{digits}g}") for value in values])
