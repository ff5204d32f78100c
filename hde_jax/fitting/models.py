"""From the user's model to what the search and the descents evaluate."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from hde_jax import versions
from hde_jax.algorithms.evaluation import Limits
from hde_jax.arguments.job import Job
from hde_jax.external.host_constraints import HostConstraints, with_width
from hde_jax.external.host_function import HostFunction
from hde_jax.fitting.data import Data, is_joint
from hde_jax.fitting.descents.differences import Slopes
from hde_jax.fitting.jumps import may_lose_slopes
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.stepped_model import SteppedModel
from hde_jax.fitting.traced_model import TracedModel, has_forward_mode
from hde_jax.objectives.constraints import MadeConstraints
from hde_jax.objectives.external import External
from hde_jax.objectives.objective import Objective
from hde_jax.space.bounds import FlatBounds
from hde_jax.space.layout import Layout, array_module
from hde_jax.space.search_space import Space, space_of
from hde_jax.tracing.computation import Traced
from hde_jax.tracing.faithful import checked_trace
from hde_jax.tracing.functions import Noisy
from hde_jax.tracing.user_function import UserFunction
from hde_jax.trees import PyTree

Model: TypeAlias = Callable[..., PyTree]  # model(params, xdata, *args)

_COLUMNS_HINT = "A DataFrame reaches the model as a dict of its columns. Index it by their names."
_PRINTED_DIGITS = range(3, 13)
_FEWEST_TO_COUNT_DIGITS, _MOST_TO_COUNT_DIGITS = 5, 100  # different values


class Residuals:
    """`(params, data, *args)` to what the loss takes. A class, so that workers can load it."""

    loss = Loss()  # left out of the attributes, which a checkpoint's identity covers

    def __init__(self, model: Model, loss: Loss, is_batched: bool = False) -> None:
        self.model, self.is_batched = model, is_batched
        self.__name__ = getattr(model, "__name__", "model")  # for messages
        if loss.name != self.loss.name:
            self.loss = loss

    def __call__(self, params: PyTree, data: Data, *args: object) -> Array:
        try:
            returned = self.model(params, data.x, *args)
        except (KeyError, TypeError, AttributeError) as error:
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


def check_model(model: Model, args: tuple[object, ...]) -> None:
    if isinstance(model, Noisy) or (isinstance(model, External) and model.noisy):
        raise TypeError(
            "model is noisy, and a fit needs its slopes. Fix its seed, or use hde_jax.minimize."
        )
    if not callable(model):
        raise TypeError(f"model={model!r} is not callable. Pass a function model(params, xdata).")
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


def objective_of(model: Model, loss: Loss) -> Model:
    if isinstance(model, External):
        return dataclasses.replace(model, fn=SumOfSquares(model.fn, loss, model.batched))
    return SumOfSquares(model, loss)


def call(model: Model, layout: Layout, point: np.ndarray, x: PyTree, *args: object) -> PyTree:
    """What the model returns at one decoded point, in this process."""
    is_batched = isinstance(model, External) and model.batched
    returned = model(layout.unflatten(np.array(point[None] if is_batched else point)), x, *args)
    if not is_batched:
        return returned
    is_rows = isinstance(returned, list) and len(returned) == 1
    return returned[0] if is_rows else jax.tree.map(lambda array: array[0], returned)


def accepts(model: Model, given: FlatBounds, args: tuple[object, ...], x: PyTree) -> bool:
    """Whether the model runs on this x data."""
    try:
        outline(model, given, args, x)
    except Exception:  # a model can object in any way
        return False
    return True


def outline(model: Model, given: FlatBounds, args: tuple[object, ...], x: PyTree) -> PyTree:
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


def traced_model(job: Job, loss: Loss, constraints: MadeConstraints) -> TracedModel:
    assert isinstance(job.objective, Objective)
    space = job.setup.space
    residuals = _traced_residuals(job)
    point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    is_differentiable = has_forward_mode(residuals, point)
    return TracedModel(
        residuals=residuals.with_rules_compared(point),
        loss=_in_precision(loss, space),
        constraints=constraints.ready,
        has_forward_mode=is_differentiable,
        batch_size=job.objective.batch_size,
        may_lose_slopes=is_differentiable and may_lose_slopes(residuals.computation.jaxpr),
    )


def stepped_model(traced: TracedModel, space: Space) -> SteppedModel:
    """The same model for a lone run, which then begins without a loop to compile."""
    program = traced.prepare_slopes(space) if traced.has_forward_mode else None
    on_device = jax.device_put((traced.residuals, space))

    def exact_slopes(points: Array) -> Slopes | None:
        if program is None:
            return None
        found, is_spoilt = jax.tree.map(np.asarray, program.call(*on_device, points))
        return None if is_spoilt else found

    return SteppedModel(
        residuals=traced.values,
        loss=traced.loss,
        constraints=functools.partial(traced.constraint_values, space),
        eps=float(np.finfo(space.dtype).eps),
        width=traced.width,
        exact_slopes=exact_slopes,
        looped=traced,
    )


def python_model(
    job: Job,
    loss: Loss,
    constraints: MadeConstraints,
    limits: Limits | None,
    point: np.ndarray | None,
    callers_x64: bool,
) -> SteppedModel:
    """It calls the model once near `point`, if there is one, to learn its values' precision."""
    space, fun, args = job.setup.space, job.source.fun, job.source.args
    eps, shared = float(np.finfo(space.dtype).eps), (job.objective.batch_size, job.failures)
    if isinstance(fun, External):
        model = _objective_in(fun.fn).model
        external = dataclasses.replace(fun, fn=Residuals(model, loss, fun.batched))
        host = HostFunction("model", external, args, space.layout, *shared)
        residuals = _called_in_python(host, len(args[0].weights), callers_x64)
        if point is not None:
            plain, near = External(model, batched=fun.batched), _nudged(space, point)
            with versions.enable_x64(callers_x64):
                eps = max(eps, _eps_of(call(plain, space.layout, near, args[0].x, *args[1:])))
    else:  # only a constraint needs Python
        residuals = TracedModel(_traced_residuals(job), Loss(), (), False, shared[0]).values

    in_python = HostConstraints(constraints.given, space.layout, *shared)

    def constraint_values(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert limits is not None
        with versions.enable_x64(callers_x64):
            violations, values = in_python.evaluate(points)
        return violations, with_width(values, limits.lower.size)

    # Enough descents at a time for their probes to keep the workers busy.
    width = math.ceil(getattr(fun, "parallel", 1) / (space.dim * job.run_count))
    return SteppedModel(residuals, _in_precision(loss, space), constraint_values, eps, width)


def _in_precision(loss: Loss, space: Space) -> Loss:
    return jax.tree.map(lambda leaf: array_module(leaf).asarray(leaf, space.dtype), loss)


def _objective_in(objective: Model) -> SumOfSquares:
    assert isinstance(objective, SumOfSquares)
    return objective


def _traced_residuals(job: Job) -> Traced:
    objective = _objective_in(job.source.fun)
    residuals = Residuals(objective.model, objective.loss)
    return checked_trace(UserFunction("model", residuals, job.source.args, job.setup.space)).traced


def _called_in_python(
    host: HostFunction, size: int, callers_x64: bool
) -> Callable[[np.ndarray], np.ndarray]:
    def residuals(points: np.ndarray) -> np.ndarray:
        rows: list[np.ndarray | float] = []
        with versions.enable_x64(callers_x64):
            host.call(points, rows)
        # A point that failed has a lone NaN.
        return np.array([np.broadcast_to(row, size) for row in rows]).reshape(-1, size)

    return residuals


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
