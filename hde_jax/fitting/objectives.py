"""The user's model: checking it, calling it, and making the search's objective of it."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from hde_jax.fitting.data import Data, is_joint
from hde_jax.fitting.losses import Loss
from hde_jax.objective.bounds import FlatBounds
from hde_jax.objective.external import External
from hde_jax.objective.layout import Layout, array_module
from hde_jax.objective.space import space_of
from hde_jax.objective.tracing.functions import Noisy
from hde_jax.trees import PyTree, tree_rows

ModelFunction: TypeAlias = Callable[..., PyTree]  # model(params, xdata, *args)

_COLUMNS_HINT = "A DataFrame reaches the model as a dict of its columns. Index it by their names."
_ORDER_HINT = "fit calls model(params, xdata), with the parameters first."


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


def outline(model: ModelFunction, given: FlatBounds, args: tuple[object, ...], x: PyTree) -> PyTree:
    """Something of the shapes that the model returns. One that JAX can trace is not evaluated."""
    layout = given.layout
    with np.errstate(all="ignore"):
        if not isinstance(model, External):
            point = jax.ShapeDtypeStruct((layout.dim,), jax.dtypes.canonicalize_dtype(float))
            with contextlib.suppress(Exception):  # a fault of its own shows again below
                return jax.eval_shape(lambda point: model(layout.unflatten(point), x, *args), point)
        space = space_of(given)
        return call(model, layout, space.decode(space.centre(), np).astype(float), x, *args)
