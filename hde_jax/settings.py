"""Checking the settings of a search, such as its budget and its target, and making its `Setup`."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from hde_jax import checks
from hde_jax.algorithms.base import Algorithm, code_version
from hde_jax.algorithms.fronts.front_search import FrontSearch
from hde_jax.algorithms.names import resolve
from hde_jax.core.job import runs_that_fit
from hde_jax.core.setup import Setup
from hde_jax.objective.bounds import Bounds, FlatBounds
from hde_jax.objective.constraints import (
    Constraint,
    Constraints,
    MadeConstraints,
    joined_limits,
    make_constraints,
)
from hde_jax.objective.layout import array_module
from hde_jax.objective.python.host_objective import sample
from hde_jax.objective.space import Space, read_flat_bounds, space_of, starting_points
from hde_jax.trees import AnyArray, PyTree

EVALUATIONS_PER_DIMENSION = 10_000
HISTORY_SAMPLES = 201


def make_setup(
    bounds: Bounds, *, x0: PyTree = None, integrality: PyTree = None, **settings: Any
) -> tuple[Setup, tuple[Constraint, ...], AnyArray | None]:
    """Returns the setup, constraints and starting points. `build_setup` lists the settings."""
    given = read_flat_bounds(bounds, integrality, x0)
    setup, made, points = build_setup(given, space_of(given), x0=x0, **settings)
    runs_that_fit(setup, 1)
    return setup, made.ready, points


def build_setup(
    given: FlatBounds,
    space: Space,
    *,
    algorithm: Algorithm | str,
    sign: int = 1,
    max_evals: object = None,
    target: object = None,
    xtol: Any = 0.0,
    x0: PyTree = None,
    constraints: Constraints = (),
    equality_tolerance: ArrayLike | None = None,
    polish: object = False,
    history: object = False,
    stall_evals: object = None,
    keep_population: object = False,
    parallel: int = 1,  # points of one run that can be evaluated at once
    is_noisy: bool = False,
    in_python: bool = False,  # run the constraints in Python even if none is External
    aux_shapes: Mapping[str, Any] | None = None,
) -> tuple[Setup, MadeConstraints, AnyArray | None]:
    chosen = resolve(algorithm)
    points = starting_points(space, given, x0)
    if equality_tolerance is not None:
        equality_tolerance = checks.number("equality_tolerance", equality_tolerance, 0)
    made = make_constraints(constraints, space, equality_tolerance, in_python, sample, aux_shapes)
    default_budget = EVALUATIONS_PER_DIMENSION * space.dim
    budget = _count("max_evals", default_budget if max_evals is None else max_evals)
    known_budget = None if checks.is_traced(budget) else int(budget)
    if known_budget is not None and known_budget < (chosen.population_size or 0):
        raise ValueError(
            f"max_evals={budget} is less than population_size={chosen.population_size}. Raise "
            "max_evals or lower population_size."
        )
    chosen = chosen.for_machine(space.dim, known_budget, parallel)
    is_all_integer = isinstance(space.integer, np.ndarray) and space.integer.all()
    polish = checks.flag("polish", polish) and not is_all_integer
    xtol = checks.number("xtol", xtol, 0, 1)
    reads_limits = made.ready and (chosen.reads_slopes or polish)
    setup = Setup(
        algorithm=jax.tree.map(lambda number: _scalar(number, space.dtype), chosen),
        space=space,
        budget=budget,
        target=_target(target, sign, space),
        may_stop=np.asarray(max_evals is None and target is None),
        xtol=_scalar(xtol, space.dtype) if checks.is_traced(xtol) or xtol else None,
        sign=sign,
        history_samples=_history_samples(history),
        polish=polish,
        constrained=bool(made.ready),
        has_equality=made.has_equality,
        is_noisy=is_noisy,
        keeps_population=checks.flag("keep_population", keep_population),
        limits=joined_limits(made, space, points, sample) if reads_limits else None,
        stall_evals=None if stall_evals is None else _count("stall_evals", stall_evals),
        code_version=code_version(chosen),
    )
    if points is not None:
        _check_room_for_x0(setup, len(points))
    return setup, made, points


def seed_words(seed: Any) -> Any:
    """Returns the seed as uint32[2], which is the same for the int n and `jax.random.key(n)`."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(seed)
        if seed.shape == ():
            return data[:2] if len(data) == 2 else data[:2] * 3 ^ data[2:]
    elif getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return seed
    elif checks.is_traced(seed) and seed.shape == () and seed.dtype.kind in "iu":
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    elif np.ndim(seed) == 0 and np.asarray(seed).dtype.kind in "iu" and int(seed) >= 0:
        return np.array(divmod(int(seed), 2**32), np.uint32)
    raise ValueError(
        f"seed={seed!r} is not valid. Pass an int from 0 to 2**64 - 1 or one JAX key; "
        "for several runs, use runs=."
    )


def _scalar(number: ArrayLike, dtype: DTypeLike) -> Array:
    with np.errstate(over="ignore"):
        return array_module(number).asarray(number, dtype)


def _count(name: str, value: object) -> Array:
    """A number of evaluations, which may be traced."""
    dtype = jax.dtypes.canonicalize_dtype(int)
    if checks.is_traced(value):
        return _scalar(checks.number(name, value), dtype)
    count = checks.whole_number(name, value)
    if count > np.iinfo(dtype).max:
        raise ValueError(
            f"{name}={value} is more than {dtype} can count. Pass at most {np.iinfo(dtype).max}"
            + (', or dtype="float64".' if dtype == np.int32 else ".")
        )
    return _scalar(count, dtype)


def _target(target: object, sign: int, space: Space) -> Array:
    if target is None:
        return _scalar(-math.inf, space.dtype)
    largest = float(np.finfo(space.dtype).max)
    return _scalar(sign * checks.number("target", target, -largest, largest), space.dtype)


def _history_samples(history: object) -> int:
    if isinstance(history, bool | np.bool_):
        return HISTORY_SAMPLES if history else 0
    return checks.whole_number("history", history, 2)


def _check_room_for_x0(setup: Setup, count: int) -> None:
    capacity, budget = setup.algorithm.capacity(setup.space.dim), setup.search_budget
    if count > capacity:
        limit = f"population_size={capacity}"
        if isinstance(setup.algorithm, FrontSearch):
            limit = f"size={setup.algorithm.size}"
        raise ValueError(f"x0 holds {count} points, more than {limit}. Pass fewer or raise it.")
    if not checks.is_traced(budget) and count > budget:
        raise ValueError(
            f"x0 holds {count} points, and max_evals={setup.budget} leaves the search only "
            f"{budget} evaluations. Pass fewer or raise it."
        )
