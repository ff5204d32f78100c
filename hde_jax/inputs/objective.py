"""Evaluating a traceable objective and its constraints."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.inputs.constraints import Constraint, summarise
from hde_jax.inputs.functions import Noisy, call_traced, real_values, thaw
from hde_jax.inputs.layout import Layout
from hde_jax.operators.randomness import as_key
from hde_jax.xla.unfusing import unfused


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun` and `args` are frozen trees. With a `mesh`, each batch is spread over its devices."""

    fun: Any
    args: Any
    constraints: tuple[Constraint, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})
    batch_size: int | None = dataclasses.field(default=None, metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})

    def at(self, point: Array, key: Array) -> tuple[Array, Array | None]:
        """The value and, with constraints, the violation of one point."""
        evaluation = _evaluate_point(self._essentials(), point, key)
        return evaluation.values, evaluation.violations

    def over(self, points: Array, keys: Array) -> Evaluation:
        return self._spread(_plain, points, keys)

    def with_derivatives(self, points: Array, keys: Array) -> Evaluation:
        """With gradients and Jacobians too, with respect to the flat, decoded points."""
        return self._spread(_differentiated, points, keys)

    def is_differentiable(self, dtype: Any) -> bool:
        try:
            _differentiate_point.trace(self._essentials(), *self._abstract_inputs(dtype))
        except Exception:  # each primitive without a rule fails in a way of its own
            return False
        return True

    def trace(self, dtype: Any) -> Any:
        """The jaxpr of one evaluation. Faults in the user's functions show here."""
        return _evaluate_point.trace(self._essentials(), *self._abstract_inputs(dtype)).jaxpr

    def _abstract_inputs(self, dtype: Any) -> tuple[Any, Any]:
        return jax.ShapeDtypeStruct((self.layout.dim,), dtype), jax.ShapeDtypeStruct((2,), "uint32")

    def _spread(self, evaluate: "_PointEvaluator", points: Array, keys: Array) -> Evaluation:
        if self.mesh is None:
            return self._on_one_device(evaluate, points, keys)
        count, spread = points.shape[0], PartitionSpec(*self.mesh.axis_names)
        padded = jnp.minimum(jnp.arange(count + -count % self.mesh.size), count - 1)

        def shard(objective: Objective, points: Array, keys: Array) -> Any:
            results = objective._on_one_device(evaluate, points, keys)
            return lax.all_gather(results, spread[0], tiled=True)

        whole = PartitionSpec()
        results = jax.shard_map(
            shard,
            mesh=self.mesh,
            in_specs=(whole, spread, spread),
            out_specs=whole,
            check_vma=False,
        )(self, points[padded], keys[padded])
        return jax.tree.map(lambda array: array[:count], results)

    def _on_one_device(self, evaluate: "_PointEvaluator", points: Array, keys: Array) -> Evaluation:
        at = partial(evaluate, self._essentials())
        if self.batch_size is None or self.batch_size >= points.shape[0]:
            return jax.vmap(at)(points, keys)
        return lax.map(lambda pair: at(*pair), (points, keys), batch_size=self.batch_size)

    def _essentials(self) -> "Objective":
        return dataclasses.replace(self, batch_size=None, mesh=None)


_PointEvaluator = Callable[[Objective, Array, Array], Evaluation]


def _plain(objective: Objective, point: Array, key: Array) -> Evaluation:
    return unfused(partial(_evaluate_point, objective), point, key)


def _differentiated(objective: Objective, point: Array, key: Array) -> Evaluation:
    return _differentiate_point(objective, point, key)


@jax.jit  # so that the user's function is traced once, however many places call it
def _value(objective: Objective, point: Array, key: Array) -> Array:
    fun, x = thaw(objective.fun), objective.layout.unflatten(point)
    noise = (as_key(key),) if isinstance(fun, Noisy) else ()
    returned = call_traced("objective", fun, x, *noise, *thaw(objective.args))
    return real_values("objective", returned, jnp).reshape(()).astype(point.dtype)


@jax.jit
def _evaluate_point(objective: Objective, point: Array, key: Array) -> Evaluation:
    value = _value(objective, point, key)
    if not objective.constraints:
        return Evaluation(values=value)
    each = [constraint.values_at(objective.layout, point) for constraint in objective.constraints]
    violation, values = summarise(objective.constraints, each, jnp)
    return Evaluation(values=value, violations=violation, constraint_values=values)


@jax.jit
def _differentiate_point(objective: Objective, point: Array, key: Array) -> Evaluation:
    # Each function is differentiated alone, so that one's NaN does not spread to the others.
    gradient, value = _with_jacobian(lambda x: _value(objective, x, key), point)
    if not objective.constraints:
        return Evaluation(values=value, gradients=gradient)
    pairs = [
        _with_jacobian(partial(constraint.values_at, objective.layout), point)
        for constraint in objective.constraints
    ]
    violation, values = summarise(objective.constraints, [values for _, values in pairs], jnp)
    return Evaluation(
        values=value,
        violations=violation,
        constraint_values=values,
        gradients=gradient,
        jacobians=jnp.concatenate([jacobian for jacobian, _ in pairs]),
    )


def _with_jacobian(fn: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    def twice(x: Array) -> tuple[Array, Array]:
        values = fn(x)
        return values, values

    try:
        return jax.jacrev(twice, has_aux=True)(point)
    except (ValueError, NotImplementedError):  # a while_loop, for one, has only forward mode
        return jax.jacfwd(twice, has_aux=True)(point)
