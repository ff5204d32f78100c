"""Evaluating a traceable objective and its constraints."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from hde_jax.algorithms.evaluation import Evaluation
from hde_jax.inputs.constraints import Constraint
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
        return _evaluate_point(self._essentials(), point, key)

    def with_gradient(self, point: Array, key: Array) -> tuple[tuple[Array, Array | None], Array]:
        try:
            return jax.value_and_grad(self.at, has_aux=True)(point, key)
        except (ValueError, NotImplementedError):
            pass  # a while_loop, for one, has only forward-mode derivatives
        try:
            return self.at(point, key), jax.jacfwd(lambda x: self.at(x, key)[0])(point)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "polish=True needs a gradient, and JAX cannot differentiate the objective. Turn "
                "it off, or wrap the objective in hde_jax.External to use differences."
            ) from error

    def with_derivatives(self, points: Array, keys: Array) -> Evaluation:
        (values, violations), gradients = jax.vmap(self.with_gradient)(points, keys)
        return Evaluation(values=values, violations=violations, gradients=gradients)

    def trace(self, dtype: Any) -> Any:
        """The jaxpr of one evaluation. Faults in the user's functions show here."""
        point = jax.ShapeDtypeStruct((self.layout.dim,), dtype)
        key = jax.ShapeDtypeStruct((2,), "uint32")
        return _evaluate_point.trace(self._essentials(), point, key).jaxpr

    def over(self, points: Array, keys: Array) -> tuple[Array, Array | None]:
        if self.mesh is None:
            return self._on_one_device(points, keys)
        count, spread = points.shape[0], PartitionSpec(*self.mesh.axis_names)
        padded = jnp.minimum(jnp.arange(count + -count % self.mesh.size), count - 1)

        def shard(objective: Objective, points: Array, keys: Array) -> Any:
            results = objective._on_one_device(points, keys)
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

    def _on_one_device(self, points: Array, keys: Array) -> tuple[Array, Array | None]:
        at = partial(unfused, self.at)
        if self.batch_size is None or self.batch_size >= points.shape[0]:
            return jax.vmap(at)(points, keys)
        return lax.map(lambda pair: at(*pair), (points, keys), batch_size=self.batch_size)

    def _essentials(self) -> "Objective":
        return dataclasses.replace(self, batch_size=None, mesh=None)


@jax.jit  # so that the user's function is traced once, however many places call it
def _evaluate_point(objective: Objective, point: Array, key: Array) -> tuple[Array, Array | None]:
    fun, x = thaw(objective.fun), objective.layout.unflatten(point)
    noise = (as_key(key),) if isinstance(fun, Noisy) else ()
    returned = call_traced("objective", fun, x, *noise, *thaw(objective.args))
    value = real_values("objective", returned, jnp).reshape(()).astype(point.dtype)
    if not objective.constraints:
        return value, None

    def violation(constraint: Constraint) -> Array:
        if constraint.fun is None:
            return constraint.violation(constraint.linear_values(point), jnp)
        returned = call_traced(
            "constraint", thaw(constraint.fun), objective.layout.unflatten(point)
        )
        values = real_values("constraint", returned, jnp, size=None).astype(point.dtype)
        return constraint.violation(values, jnp)

    return value, sum(map(violation, objective.constraints), jnp.zeros_like(value))
