"""Evaluating a traceable objective and its constraints."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

from hde_jax.algorithms.turn import Evaluation
from hde_jax.objective.constraints import Constraint, summarise
from hde_jax.objective.layout import Layout
from hde_jax.objective.tracing.computation import Traced, with_jacobian
from hde_jax.objective.tracing.user_function import point_and_key
from hde_jax.xla.arrays import computed_once
from hde_jax.xla.elementary import vectorised


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective and its constraints.

    As a pytree, its leaves are the data that the functions read, and its static part is their
    computation. With a `mesh`, each batch is spread over the mesh's devices.
    """

    fun: Traced
    constraints: tuple[Constraint, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})
    batch_size: int | None = dataclasses.field(default=None, metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(default=None, metadata={"static": True})

    def at(self, point: Array, key: Array) -> tuple[Array, Array | None]:
        """The value and, with constraints, the violation of one point."""
        evaluation = _evaluate_point(self, point, key)
        return evaluation.values, evaluation.violations

    def constraint_at(self, constraint: Constraint, point: Array, key: Array) -> Array:
        aux = self.fun.with_aux(point, key)[1] if constraint.is_on_aux else None
        return constraint.values_at(self.layout, point, aux)

    def anonymous(self) -> "Objective":
        return dataclasses.replace(self, layout=self.layout.anonymous)

    def over(self, points: Array, keys: Array, differentiated: int = 0) -> Evaluation:
        """Evaluates decoded points [n, D], and derivatives at the last `differentiated` ones."""
        plain = len(points) - differentiated
        if not differentiated:
            return self._evaluate_batch(_evaluate_vectorised, points, keys)
        last = self._evaluate_batch(_differentiate_point, points[plain:], keys[plain:])
        last = computed_once(last)
        if not plain:
            return last
        first = self.over(points[:plain], keys[:plain])
        joined = jax.tree.map(lambda *both: jnp.concatenate(both), first[:3], last[:3])
        return Evaluation._make((*joined, last.gradients, last.jacobians))

    def with_rules_compared(self, dtype: DTypeLike) -> "Objective":
        """Applies `Traced.with_rules_compared` to the objective and each constraint."""
        point, key = point_and_key(self.layout.dim, dtype)
        constraints = tuple(
            c._replace(fun=c.fun.with_rules_compared(point)) if isinstance(c.fun, Traced) else c
            for c in self.constraints
        )
        fun = self.fun.with_rules_compared(point, key)
        return dataclasses.replace(self, fun=fun, constraints=constraints)

    def is_differentiable(self, dtype: DTypeLike) -> bool:
        try:
            _differentiate_point.trace(self, *point_and_key(self.layout.dim, dtype))
        except Exception:  # each primitive without a rule fails in a way of its own
            return False
        return True

    def _evaluate_batch(
        self, evaluate: "_PointEvaluator", points: Array, keys: Array
    ) -> Evaluation:
        if self.mesh is None:
            return self._on_one_device(evaluate, points, keys)
        count, spread = points.shape[0], PartitionSpec(*self.mesh.axis_names)
        padded = jnp.minimum(jnp.arange(count + -count % self.mesh.size), count - 1)

        def shard(objective: Objective, points: Array, keys: Array) -> Evaluation:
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
        at = partial(evaluate, self)
        if self.batch_size is None or self.batch_size >= points.shape[0]:
            return jax.vmap(at)(points, keys)
        return lax.map(lambda pair: at(*pair), (points, keys), batch_size=self.batch_size)


_PointEvaluator = Callable[[Objective, Array, Array], Evaluation]


def _evaluate_vectorised(objective: Objective, point: Array, key: Array) -> Evaluation:
    return vectorised(partial(_evaluate_point, objective), point, key)


@jax.jit  # so that a program holds the function once, however many places call it
def _evaluate_point(objective: Objective, point: Array, key: Array) -> Evaluation:
    value, aux = objective.fun.with_aux(point, key)
    each = [c.values_at(objective.layout, point, aux) for c in objective.constraints]
    return Evaluation(value, *summarise(objective.constraints, each, jnp))


@jax.jit
def _differentiate_point(objective: Objective, point: Array, key: Array) -> Evaluation:
    # Each function is differentiated alone, so that one's NaN does not spread to the others.
    gradient, value = with_jacobian(lambda x: objective.fun(x, key), point)
    pairs = [
        with_jacobian(partial(objective.constraint_at, constraint, key=key), point)
        for constraint in objective.constraints
    ]
    violation, values = summarise(objective.constraints, [values for _, values in pairs], jnp)
    jacobian = jnp.concatenate([rows for rows, _ in pairs]) if pairs else None
    return Evaluation(value, violation, values, gradient, jacobian)
