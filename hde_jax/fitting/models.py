"""From the user's model to what the search and the descents evaluate."""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from hde_jax import versions
from hde_jax.algorithms.turn import Limits
from hde_jax.core.job import Job
from hde_jax.fitting.data import Data, is_joint
from hde_jax.fitting.differences import may_lose_slopes
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.model import Model
from hde_jax.objective.bounds import FlatBounds
from hde_jax.objective.constraints import Constraint, MadeConstraints, evaluate_constraints
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout, array_module
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_function import HostFunction
from hde_jax.objective.python.host_objective import HostConstraints, with_width
from hde_jax.objective.space import Space, space_of
from hde_jax.objective.tracing.computation import Traced, pushed_forward
from hde_jax.objective.tracing.faithful import checked_trace
from hde_jax.objective.tracing.functions import Noisy
from hde_jax.objective.tracing.user_function import UserFunction
from hde_jax.trees import PyTree, Tree, tree_rows
from hde_jax.xla.elementary import vectorised
from hde_jax.xla.packing import Packed, pack, unpack
from hde_jax.xla.program import Executable, Program, for_single_steps

ModelFunction: TypeAlias = Callable[..., PyTree]  # model(params, xdata, *args)

_COLUMNS_HINT = "A DataFrame reaches the model as a dict of its columns. Index it by their names."
_ORDER_HINT = "fit calls model(params, xdata), with the parameters first."
_NARROW, _WIDE = 4, 32  # descents at a time
_WORK_IN_A_TURN = 10**7  # numbers that a CPU gets through while Python takes a turn
_FEWEST_TURNS = 50
_PRINTED_DIGITS = range(3, 13)
_FEWEST_TO_COUNT_DIGITS, _MOST_TO_COUNT_DIGITS = 5, 100  # different values


class Residuals:
    """`(params, data, *args)` to what the loss takes. A class, so that workers can load it."""

    loss = Loss()  # left out of the attributes, which a checkpoint's identity covers

    def __init__(self, model: ModelFunction, loss: Loss, is_batched: bool = False) -> None:
        self.model, self.is_batched = model, is_batched
        self.__name__ = getattr(model, "__name__", "model")  # for messages
        if loss.name != self.loss.name:
            self.loss = loss

    def __call__(self, params: PyTree, data: Data, *args: object) -> Array:
        try:
            returned = self.model(params, data.x, *args)
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            if isinstance(params, dict) and not isinstance(data.x, dict):
                error.add_note(_ORDER_HINT)
            if isinstance(data.x, dict) and any(w in str(error) for w in ("slice", "'dict'")):
                error.add_note(_COLUMNS_HINT)
            raise
        with np.errstate(all="ignore"):
            if not self.is_batched:
                return self._values(returned, data)
            if is_joint(data.y):
                leaves, structure = jax.tree.flatten(returned)
                returned = [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
            return array_module(params).stack([self._values(row, data) for row in returned])

    def _values(self, returned: PyTree, data: Data) -> Array:
        if self.loss.counts is None:
            return data.residuals(returned)
        return data.weighted(data.prediction(returned))


class SumOfSquares(Residuals):
    """The search's objective. With another loss, it is that loss's cost."""

    def __call__(self, params: PyTree, data: Data, *args: object) -> Array:
        values = super().__call__(params, data, *args)
        with np.errstate(all="ignore"):
            return self.loss.cost(values)


def check_model(model: ModelFunction) -> None:
    if isinstance(model, Noisy) or (isinstance(model, External) and model.noisy):
        raise TypeError(
            "model is noisy, and a fit needs its slopes. Fix its seed, or use hde_jax.minimize."
        )
    if not callable(model):
        raise TypeError(f"model={model!r} is not callable. Pass a function model(params, xdata).")


def check_signature(model: ModelFunction, args: tuple[object, ...]) -> None:
    try:
        fn = model.fn if isinstance(model, External) else model
        signature = inspect.signature(fn, follow_wrapped=isinstance(fn, jax.stages.Wrapped))
    except (TypeError, ValueError):  # compiled code may have none
        return
    try:
        signature.bind("params", "xdata", *args)
    except TypeError as error:
        raise TypeError(
            f"fit calls model(params, xdata, *args), and the model takes {signature}: {error}. "
            "For a function f(x, a, b), as curve_fit takes, pass lambda p, x: f(x, *p) with a "
            "list of bounds, or lambda p, x: f(x, **p) with a dict."
        ) from None


def objective_of(model: ModelFunction, loss: Loss) -> ModelFunction:
    if isinstance(model, External):
        return dataclasses.replace(model, fn=SumOfSquares(model.fn, loss, model.batched))
    return SumOfSquares(model, loss)


def call(
    model: ModelFunction, layout: Layout, point: np.ndarray, x: PyTree, *args: object
) -> PyTree:
    """What the model returns at one decoded point, in this process."""
    is_batched = isinstance(model, External) and model.batched
    returned = model(layout.unflatten(np.array(point[None] if is_batched else point)), x, *args)
    if not is_batched:
        return returned
    is_rows = isinstance(returned, list) and len(returned) == 1
    return returned[0] if is_rows else tree_rows(returned, 0)


def accepts(model: ModelFunction, given: FlatBounds, args: tuple[object, ...], x: PyTree) -> bool:
    """Whether the model runs on this x data."""
    try:
        outline(model, given, args, x)
    except Exception:  # a model can object in any way
        return False
    return True


def outline(model: ModelFunction, given: FlatBounds, args: tuple[object, ...], x: PyTree) -> PyTree:
    """Something of the shapes that the model returns. One that JAX can trace is not evaluated."""
    layout = given.layout

    def traced() -> PyTree:
        point = jax.ShapeDtypeStruct((layout.dim,), jax.dtypes.canonicalize_dtype(float))
        return jax.eval_shape(lambda point: model(layout.unflatten(point), x, *args), point)

    def in_python() -> PyTree:
        space = space_of(given)
        centre = space.decode(space.centre(), np)
        return call(model, layout, centre.astype(float), x, *args)

    with np.errstate(all="ignore"):
        if not isinstance(model, External):
            with contextlib.suppress(Exception):  # a fault of its own shows again below
                return traced()
        return in_python()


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


def traced_model(
    job: Job, loss: Loss, constraints: tuple[Constraint, ...], budget: ArrayLike
) -> Model:
    space, batch_size = job.setup.space.anonymous(), job.objective.batch_size
    objective, point = (
        _objective_in(job.source.fun),
        jax.ShapeDtypeStruct((space.dim,), space.dtype),
    )
    residuals = Residuals(objective.model, objective.loss)
    function = UserFunction("model", residuals, job.source.args, job.setup.space)
    traced = _traced_like_objective(job, function)
    batched = _TracedResiduals(traced.with_rules_compared(point), space, batch_size)
    width = min(_width(job, traced, budget), batch_size or _WIDE)
    autodiff: Any = Partial(_TracedResiduals.with_slopes, batched)
    try:
        _apply.trace(autodiff, jax.ShapeDtypeStruct((width, space.dim), space.dtype))
    except Exception:  # each primitive without a forward rule fails in a way of its own
        autodiff = None
    return Model(
        values=Partial(_TracedResiduals.values, batched),
        autodiff=autodiff,
        constraints=Partial(_constraints_at, constraints, space) if constraints else None,
        loss=_in_precision(loss, space),
        constant=_constant(job, loss),
        eps=float(np.finfo(space.dtype).eps),
        width=width,
        may_lose_slopes=autodiff is not None and may_lose_slopes(traced.computation.jaxpr),
    )


def objective_at_scale(job: Job, scale: Array) -> Objective:
    """The search's objective with the robust loss's final scale, whose minimum the result is."""
    assert isinstance(job.objective, Objective)
    first = _objective_in(job.source.fun)
    final = SumOfSquares(first.model, dataclasses.replace(first.loss, scale=scale))
    function = UserFunction("objective", final, job.source.args, job.setup.space)
    objective = dataclasses.replace(job.objective, fun=_traced_like_objective(job, function))
    return objective.with_rules_compared(job.setup.space.dtype)


def _traced_like_objective(job: Job, function: UserFunction) -> Traced:
    """The search's objective holds the same model, and has been compared with Python."""
    compared = [each for each in job.comparisons if each.function.role == "objective"]
    return function.trace(compared[0].selects) if compared else checked_trace(function).traced


def _width(job: Job, residuals: Traced, budget: ArrayLike) -> int:
    """A turn from Python takes long enough to be shared among many descents of a cheap model."""
    if not job.is_alone_on_a_cpu or versions.is_inside_transformation():
        return _NARROW
    slopes = 1 + job.setup.space.dim
    cheap = _WORK_IN_A_TURN // (slopes * residuals.computation.signature.work)
    affordable = int(np.asarray(budget)) // (_FEWEST_TURNS * slopes)
    return _WIDE if min(cheap, affordable) >= _WIDE else _NARROW


def called_from_python(model: Model, space: Space) -> Model:
    """A traced model for the Python loop. Its functions begin to compile, each on its own."""
    points = np.zeros((model.width, space.dim), space.dtype)
    constraints = model.constraints and _CompiledCall(model.constraints, points)
    if model.autodiff is None:
        values = _CompiledCall(model.values, points)
        return dataclasses.replace(model, values=values, constraints=constraints)
    autodiff = _CompiledCall(model.autodiff, points)
    # The slopes' program gives the values too, which spares compiling another.
    return dataclasses.replace(
        model, values=lambda points: autodiff(points)[0], autodiff=autodiff, constraints=constraints
    )


class _CompiledCall:
    """Takes any number of points, in batches of the one shape for which it is compiled."""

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


def python_model(
    job: Job,
    loss: Loss,
    constraints: MadeConstraints,
    limits: Limits | None,
    point: np.ndarray | None,
) -> Model:
    """It calls the model once near `point`, if there is one, to learn its values' precision."""
    space, fun, args = job.setup.space, job.source.fun, job.source.args
    shared = space.layout, job.objective.batch_size, job.failures
    in_python = HostConstraints(constraints.given, *shared)

    def constraint_values(points: Any) -> tuple[Any, Any]:
        assert limits is not None
        violations, values = in_python.evaluate(space.decode(points, np))
        values = with_width(values, limits.lower.size)
        return violations.astype(space.dtype), values.astype(space.dtype)

    checked = None if limits is None else constraint_values
    if not isinstance(fun, External):  # only a constraint needs Python
        traced = called_from_python(traced_model(job, loss, (), 0), space)
        return dataclasses.replace(traced, constraints=checked)

    model, eps = _objective_in(fun.fn).model, float(np.finfo(space.dtype).eps)
    external = dataclasses.replace(fun, fn=Residuals(model, loss, fun.batched))
    host, size = HostFunction("model", external, args, *shared), len(args[0].weights)

    def values(points: Any) -> Any:
        rows: list[np.ndarray | float] = []
        host.call(space.decode(points, np), rows)
        # A point that failed has a lone NaN.
        return np.array([np.broadcast_to(row, size) for row in rows], space.dtype)

    if point is not None:
        plain, near = External(model, batched=fun.batched), _nudged(space, point)
        eps = max(eps, _eps_of(call(plain, space.layout, near, args[0].x, *args[1:])))
    # Enough descents at a time for their probes to keep the workers busy.
    width = math.ceil(fun.parallel / (space.dim * job.run_count))
    loss = _in_precision(loss, space)
    return Model(values, None, checked, loss, _constant(job, loss), eps, width)


def _constant(job: Job, loss: Loss) -> Array:
    """What the loss takes for the best model that is one number."""
    data: Data = job.source.args[0]
    with np.errstate(all="ignore"):
        values = data.best_constant()
    values = values - data.weighted(data.y) if loss.counts is None else values
    return values.astype(job.setup.space.dtype)


def _in_precision(loss: Loss, space: Space) -> Loss:
    return jax.tree.map(lambda leaf: array_module(leaf).asarray(leaf, space.dtype), loss)


def _objective_in(objective: ModelFunction) -> SumOfSquares:
    assert isinstance(objective, SumOfSquares)
    return objective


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
