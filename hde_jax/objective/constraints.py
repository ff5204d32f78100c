"""SciPy's constraints and limits on aux: their values, their limits and the total violation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax.algorithms.turn import Limits
from hde_jax.objective.bounds import HasLimits
from hde_jax.objective.external import External
from hde_jax.objective.layout import ArrayT, Layout, array_module, real_array
from hde_jax.objective.space import Space
from hde_jax.objective.tracing.computation import Traced, one_by_one
from hde_jax.objective.tracing.faithful import Comparison, checked_trace
from hde_jax.objective.tracing.functions import call_traced, freeze, real_values, thaw
from hde_jax.objective.tracing.user_function import UserFunction
from hde_jax.trees import AnyArray, PyTree
from hde_jax.xla.linalg import exact_product

AuxLimits: TypeAlias = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]
Constraints: TypeAlias = HasLimits | AuxLimits | Sequence[HasLimits | AuxLimits] | None
# Evaluates a constraint in Python at points [n, D]. It returns None if all of them failed.
Sampler: TypeAlias = Callable[["Constraint", Layout, np.ndarray], np.ndarray | None]
_SIZING_POINTS = 200
EQUALITY_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}
_SAMPLES = 4
_SMALL = 1e-2  # a constraint on a smaller scale has its tolerance multiplied by that scale
_LARGE = 1e4  # above this level, the usual tolerance may be less than one rounding step
_ROUNDING_STEPS = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AuxName:
    """Stands for a constraint's function, where the objective returns that constraint's values."""

    name: str

    def read(self, aux: Mapping[str, Any]) -> Any:
        if self.name not in aux:
            raise ValueError(
                f"constraints limits {self.name!r}, but the objective's aux holds {list(aux)}. "
                "Return it at every point that has a value."
            )
        return aux[self.name]


class Constraint(NamedTuple):
    """`lower <= c(x) <= upper`, where c is `fun(x)`, `matrix @ x`, or x if both are None.

    `fun` is `Traced`, the user's function as `freeze` returns it, or an `AuxName`.
    """

    fun: PyTree
    matrix: Array | None
    lower: AnyArray
    upper: AnyArray

    @property
    def is_on_aux(self) -> bool:
        return isinstance(self.fun, AuxName)

    def check_size(self, subject: str, size: int) -> None:
        if self.lower.size not in (1, size):
            raise ValueError(
                f"{subject} {size} values but has {self.lower.size} limits. Give lb and ub one "
                "entry per value."
            )

    def violation(self, values: ArrayT, xp: ModuleType) -> ArrayT:
        """Returns sum(max(lower - c, c - upper, 0)) over the last axis. A NaN counts as inf."""
        subject = f"The aux {self.fun.name!r} has" if self.is_on_aux else "A constraint returned"
        self.check_size(subject, values.shape[-1])
        lower, upper = (xp.broadcast_to(limit, values.shape) for limit in (self.lower, self.upper))
        outside = xp.where(
            values < lower, lower - values, xp.where(values > upper, values - upper, 0)
        )
        return xp.where(xp.isnan(values), xp.inf, outside).sum(-1)

    def linear_values(self, points: AnyArray) -> Any:
        if self.matrix is None:
            return points
        if isinstance(points, np.ndarray):
            return points @ np.asarray(self.matrix).T
        return exact_product(points, self.matrix.T)

    def values_at(self, layout: Layout, point: Array, aux: PyTree = None) -> Array:
        """c(x) at one traced point."""
        if self.fun is None:
            return self.linear_values(point)
        if self.is_on_aux:
            return self.values_in(aux, jnp).astype(point.dtype)
        if isinstance(self.fun, Traced):
            return self.fun(point)
        returned = call_traced("constraint", thaw(self.fun), layout.unflatten(point))
        return real_values("constraint", returned, jnp, size=None).astype(point.dtype)

    def values_in(self, aux: Mapping[str, Any], xp: ModuleType) -> Any:
        return real_values(f"objective's aux {self.fun.name!r}", self.fun.read(aux), xp, size=None)


class MadeConstraints(NamedTuple):
    """The checked constraints of a call. Each equality is widened by its tolerance."""

    given: tuple[Constraint, ...]  # with the user's own functions
    ready: tuple[Constraint, ...]  # with traced functions, unless they run in Python
    equalities: tuple[AnyArray, ...]  # for each constraint, the mask of lb == ub
    comparisons: tuple[Comparison, ...]

    @property
    def has_equality(self) -> bool:
        return any(array_module(mask) is not np or mask.any() for mask in self.equalities)


def need_python(constraints: Sequence[Constraint]) -> bool:
    return any(isinstance(thaw(constraint.fun), External) for constraint in constraints)


def summarise(
    constraints: Sequence[Constraint], values: Sequence[ArrayT], xp: ModuleType
) -> tuple[Any, Any]:
    """The total violation [...] and all values [..., m]; None without constraints."""
    if not constraints:
        return None, None
    violations = [c.violation(v, xp) for c, v in zip(constraints, values, strict=True)]
    return sum(violations[1:], violations[0]), xp.concatenate(values, axis=-1)


def evaluate_constraints(
    constraints: Sequence[Constraint], layout: Layout, points: Array
) -> tuple[Any, Any]:
    """The violations [n] and values [n, m] at traced points [n, D]; None without constraints."""

    def at(point: Array) -> tuple[Array, Array]:
        return summarise(constraints, [c.values_at(layout, point) for c in constraints], jnp)

    return jax.vmap(at)(points)


def joined_limits(
    made: MadeConstraints, space: Space, x0: AnyArray | None, sample: Sampler
) -> Limits:
    """Concatenates the limits of all constraints, with one entry for each value.

    A Python function with scalar limits is called to learn how many values it has.
    """

    def size(constraint: Constraint) -> int:
        if constraint.lower.size > 1 or constraint.is_on_aux:
            return int(constraint.lower.size)
        if constraint.fun is None:
            return space.dim if constraint.matrix is None else len(constraint.matrix)
        if isinstance(constraint.fun, Traced):
            return constraint.fun.size
        starts = space.centre()[None] if x0 is None else x0
        for point in (*starts, *space.sample(_SIZING_POINTS)):
            values = sample(constraint, space.layout, space.decode(point[None], np))
            if values is not None:
                return values.shape[1]
        raise ValueError(
            f"A constraint failed at all of {_SIZING_POINTS} random points, so the number of its "
            "values is unknown. Pass an x0 at which it works, or on_error='raise' to see its error."
        )

    sizes = [size(constraint) for constraint in made.ready]

    def join(arrays: Sequence[AnyArray]) -> Array:
        xp = array_module(arrays)
        return xp.concatenate([xp.broadcast_to(a, n) for a, n in zip(arrays, sizes, strict=True)])

    return Limits(
        lower=join([constraint.lower for constraint in made.ready]),
        upper=join([constraint.upper for constraint in made.ready]),
        is_equality=join(made.equalities),
    )


def make_constraints(
    constraints: Constraints,
    space: Space,
    tolerance: ArrayLike | None,
    in_python: bool,
    sample: Sampler,
    aux_shapes: Mapping[str, Any] | None = None,
) -> MadeConstraints:
    """Checks and traces the constraints. Those on aux come last.

    A `tolerance` of None selects the default. `aux_shapes` is None if the objective has no aux, and
    empty if only its calls will show them.
    """
    constraints = () if constraints is None else constraints
    entries = constraints if isinstance(constraints, Sequence) else [constraints]
    listed: list[Any] = [entry for entry in entries if not _limits_aux(entry)]
    in_python |= any(isinstance(getattr(entry, "fun", None), External) for entry in listed)
    if in_python and listed and array_module(space) is not np:
        raise TypeError(
            "External needs Python during the run, so it cannot be used inside jax.jit or jax.vmap."
        )
    exact: list[Constraint] = []
    comparisons: tuple[Comparison, ...] = ()
    for index, entry in enumerate(listed):
        name, fun = f"constraints[{index}]", getattr(entry, "fun", None)
        lower, upper = _read_limits(name, entry)
        exact.append(
            Constraint(freeze(fun), _read_matrix(name, entry, space, lower.size), lower, upper)
        )
    for limits in filter(_limits_aux, entries):
        exact += [_on_aux(name, pair, aux_shapes) for name, pair in limits.items()]

    given, ready = [], []
    for index, constraint in enumerate(exact):
        fun = constraint.fun
        if fun is not None and not constraint.is_on_aux and not in_python:
            fun, found = checked_trace(UserFunction("constraint", listed[index].fun, (), space))
            constraint.check_size(f"constraints[{index}] returned", fun.size)
            comparisons += found
        ready.append(_widened(constraint._replace(fun=fun), space, tolerance, sample))
        given.append(ready[-1]._replace(fun=constraint.fun))
    equalities = tuple(constraint.lower == constraint.upper for constraint in exact)
    return MadeConstraints(tuple(given), tuple(ready), equalities, comparisons)


def _limits_aux(entry: object) -> TypeGuard[Mapping[str, Any]]:
    """SciPy's `minimize` takes dicts too, which are refused later."""
    return isinstance(entry, Mapping) and not callable(entry.get("fun"))


def _on_aux(name: str, pair: Any, shapes: Mapping[str, Any] | None) -> Constraint:
    label = f"constraints[{name!r}]"
    if shapes is None:
        raise ValueError(
            f"{label} limits an aux value of the objective. Pass has_aux=True to minimize, "
            "maximize or pareto, or use scipy.optimize.NonlinearConstraint."
        )
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{label}={pair!r} is not valid. Pass (low, high), as in (-np.inf, 250).")
    sides = (s * np.inf if limit is None else limit for s, limit in zip((-1, 1), pair, strict=True))
    lower, upper = _read_limits(label, SimpleNamespace(lb=next(sides), ub=next(sides)))
    if shapes and lower.size == 1:
        size = sum(leaf.size for leaf in jax.tree.leaves(AuxName(name).read(shapes)))
        lower, upper = lower.repeat(size), upper.repeat(size)
    return Constraint(AuxName(name), None, lower, upper)


def _read_limits(name: str, given: HasLimits) -> tuple[AnyArray, AnyArray]:
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name}={given!r} is not valid. Pass scipy.optimize.LinearConstraint, "
            "NonlinearConstraint or Bounds, or a list of them."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible=True, but infeasible points are evaluated too. Remove it, "
            "and let the objective return NaN where it is not defined."
        )
    lower, upper = (real_array(name, limit).reshape(-1) for limit in (given.lb, given.ub))
    xp = array_module(lower, upper)
    fits = lower.size == upper.size or 1 in (lower.size, upper.size)
    if not fits or (xp is np and not (lower <= upper).all()):
        raise ValueError(f"{name} has lb={lower} and ub={upper}. Give lb <= ub, of equal length.")
    return tuple(xp.broadcast_arrays(lower, upper))


def _read_matrix(name: str, given: HasLimits, space: Space, limit_count: int) -> Array | None:
    if hasattr(given, "fun"):
        return None
    layout = space.layout
    columns = space.dim - sum(len(options.objects) - 1 for _, options in layout.choices)
    if hasattr(given, "A") or limit_count > 1:
        layout.check_flat_order(name, "use a NonlinearConstraint")
    if hasattr(given, "A"):
        matrix = real_array(name, given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    elif limit_count not in (1, columns):
        raise ValueError(f"{name} bounds {limit_count} coordinates. Give it {columns}.")
    elif layout.choices:
        is_limited = np.isfinite(given.lb) | np.isfinite(given.ub)
        matrix = np.diag(np.broadcast_to(is_limited, columns)).astype(float)
    else:
        return None
    xp = array_module(matrix)
    if matrix.shape[-1:] != (columns,) or (xp is np and not np.isfinite(matrix).all()):
        raise ValueError(f"{name} has A={matrix}. Give A {columns} columns of finite numbers.")
    return _expand_choice_columns(name, xp.atleast_2d(matrix), layout).astype(space.dtype)


def _expand_choice_columns(name: str, matrix: Array, layout: Layout) -> Array:
    """Turns the one column that users give a `Choice` into a column for each option.

    Each is the given column times the option's value, which suits the one-hot encoding.
    """
    xp = array_module(matrix)
    for span, options in layout.choices:
        column, table = matrix[:, span.start, None], options.table()
        if table is None or table.ndim > 1:
            if xp is not np or column.any():
                raise ValueError(
                    f"{name} acts on a Choice whose options are not numbers. Give it a column of "
                    "zeros, or use a NonlinearConstraint."
                )
            table = np.zeros(len(options.objects))
        pieces = matrix[:, : span.start], column * table[None], matrix[:, span.start + 1 :]
        matrix = xp.concatenate(pieces, axis=1)
    return matrix


def _widened(
    exact: Constraint, space: Space, tolerance: ArrayLike | None, sample: Sampler
) -> Constraint:
    lower, upper = exact.lower, exact.upper
    if tolerance is None and array_module(lower, upper) is np and (lower != upper).all():
        tolerance = 0.0
    if tolerance is None:
        tolerance = _default_tolerance(_sample_values(exact, space, sample), lower, space.dtype)
    xp = array_module(lower, upper, tolerance)
    margin = xp.where(lower == upper, tolerance, 0)
    return exact._replace(
        lower=xp.asarray(lower - margin, space.dtype), upper=xp.asarray(upper + margin, space.dtype)
    )


def _sample_values(constraint: Constraint, space: Space, sample: Sampler) -> AnyArray:
    """At a few points of the box, or NaN. Those of an aux would cost simulations."""
    shares = np.random.RandomState(0).uniform(size=(_SAMPLES, space.dim)).astype(space.dtype)
    points, xp = space.lower[None] + shares * (space.upper - space.lower)[None], array_module(space)
    points = space.decode(xp.minimum(points, space.upper[None]), xp)
    if isinstance(constraint.fun, Traced):
        return jax.lax.stop_gradient(one_by_one(constraint.fun, points))
    if constraint.fun is None and array_module(points, constraint.matrix) is not np:
        return jax.lax.stop_gradient(constraint.linear_values(jnp.asarray(points)))
    values = None if constraint.is_on_aux else sample(constraint, space.layout, points)
    return np.full((_SAMPLES, constraint.lower.size), np.nan) if values is None else values


def _default_tolerance(values: AnyArray, level: AnyArray, dtype: np.dtype) -> AnyArray | float:
    """Returns a tolerance for each entry of `c(x) == level`, from samples [n, m] of c.

    The constraint's scale is the smaller of |level| and the largest sampled |c - level|, ignoring
    zeros. A small scale tightens the usual tolerance, and a large level loosens it to a few
    rounding steps.
    """
    xp = array_module(values, level)
    usual, eps = EQUALITY_TOLERANCE[dtype.name], float(np.finfo(dtype).eps)
    values, level = xp.asarray(values, float), xp.asarray(level, float)
    if level.size not in (1, values.shape[-1]):
        return usual  # the first evaluation will report the mismatch
    level = xp.broadcast_to(xp.where(xp.isfinite(level), level, 0), values.shape[-1:])
    values = xp.where(xp.isfinite(values), values, level[None])
    size, spread = xp.abs(level), xp.abs(values - level[None]).max(0)
    scale = xp.where(spread > 0, spread, xp.inf)
    scale = xp.where(size > 0, xp.minimum(scale, size), scale)
    rounding = _ROUNDING_STEPS * eps * xp.maximum(size, xp.abs(values).max(0))
    # A power of ten, so that limits in a checkpoint do not depend on the samples' last bits.
    tight = xp.minimum(usual, 10.0 ** xp.ceil(xp.log10(xp.maximum(usual * scale / 10, rounding))))
    loose = xp.maximum(usual, _ROUNDING_STEPS * eps * size)
    each = xp.where(scale < _SMALL, tight, xp.where(size > _LARGE, loose, usual))
    return each[0] if xp is np and np.ptp(each) == 0 else each  # so scalar limits stay scalar
