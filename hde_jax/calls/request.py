"""Checking a call's arguments and turning them into the engine's terms."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax import checks
from hde_jax.algorithms.names import resolve
from hde_jax.calls.host_objective import HostObjective
from hde_jax.calls.job import Job
from hde_jax.calls.memory_limit import runs_that_fit
from hde_jax.compiled.tiling import make_mesh
from hde_jax.inputs.constraints import Constraint, make_constraints
from hde_jax.inputs.external import External
from hde_jax.inputs.functions import freeze, thaw
from hde_jax.inputs.layout import array_module
from hde_jax.inputs.objective import Objective
from hde_jax.inputs.space import Space, make_space
from hde_jax.search.setup import Setup

EVALUATIONS_PER_DIMENSION = 10_000
HISTORY_SAMPLES = 201
EQUALITY_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}


def make_setup(
    bounds: Any,
    *,
    algorithm: Any,
    sign: int = 1,
    max_evals: Any = None,
    target: Any = None,
    xtol: Any = 0.0,
    x0: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    equality_tolerance: Any = None,
    polish: Any = False,
    history: Any = False,
) -> tuple[Setup, tuple[Constraint, ...], Any]:
    """The setup, the constraints and the starting points."""
    algorithm = resolve(algorithm)
    space, points = make_space(bounds, integrality, x0)
    if equality_tolerance is None:
        equality_tolerance = EQUALITY_TOLERANCE[space.dtype.name]
    tolerance = checks.number("equality_tolerance", equality_tolerance, 0)
    made, has_equality = make_constraints(constraints, space, tolerance)
    setup = Setup(
        jax.tree.map(lambda number: _scalar(number, space.dtype), algorithm),
        space,
        budget=_budget(max_evals, algorithm.population_size, space.dim),
        target=_target(target, sign, space),
        xtol=_scalar(checks.number("xtol", xtol, 0, 1), space.dtype),
        sign=sign,
        history_samples=_history_samples(history),
        polish=checks.flag("polish", polish) and not _is_all_integer(space),
        constrained=bool(made),
        has_equality=has_equality,
    )
    runs_that_fit(setup, 1)
    if points is not None:
        _check_room_for_x0(setup, len(points))
    return setup, made, points


def make_job(
    fun: Any,
    bounds: Any,
    *,
    args: Any = (),
    seed: Any = 0,
    runs: Any = None,
    batch_size: Any = None,
    devices: Any = None,
    **settings: Any,
) -> Job:
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable. Pass a function of x.")
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    runs = None if runs is None else checks.whole_number("runs", runs)
    batch_size = None if batch_size is None else checks.whole_number("batch_size", batch_size)
    mesh, seed = None if devices is None else make_mesh(devices), seed_words(seed)
    setup, constraints, x0 = make_setup(bounds, **settings)
    layout = setup.space.layout

    in_python = any(isinstance(f, External) for f in (fun, *(thaw(c.fun) for c in constraints)))
    if not isinstance(fun, External):
        if jax.config.jax_disable_jit:
            raise ValueError(
                "A traced objective cannot run under jax.disable_jit. To debug it on real numbers, "
                "pass hde_jax.External(fun) in its place."
            )
        fun = Objective(
            freeze(fun), freeze(args), () if in_python else constraints, layout, batch_size
        )
        fun.trace(setup.space.dtype)  # so that its faults show before anything compiles
    if not in_python:
        setup = dataclasses.replace(setup, has_gradients=True)
    if in_python:
        if mesh is not None:
            raise ValueError(f"devices={devices!r} does not apply to External. Use its workers.")
        return Job(
            setup, HostObjective(fun, args, constraints, layout, batch_size), seed, x0, runs, None
        )
    if mesh is not None and (runs or 1) < mesh.size:  # too few runs: share their evaluations
        return Job(setup, dataclasses.replace(fun, mesh=mesh), seed, x0, runs, None)
    return Job(setup, fun, seed, x0, runs, mesh)


def seed_words(seed: Any) -> Any:
    """uint32[2], the same for the int n and for `jax.random.key(n)`."""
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


def _scalar(number: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return array_module(number).asarray(number, dtype)


def _budget(max_evals: Any, chosen_population: int | None, dim: int) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(int)
    if checks.is_traced(max_evals):
        return _scalar(checks.number("max_evals", max_evals), dtype)
    budget = EVALUATIONS_PER_DIMENSION * dim if max_evals is None else max_evals
    budget = checks.whole_number("max_evals", budget)
    if budget > np.iinfo(dtype).max:
        raise ValueError(
            f"max_evals={max_evals} is more than {dtype} can count. Pass at most "
            f"{np.iinfo(dtype).max}"
            + (", or turn on jax_enable_x64." if dtype == np.int32 else ".")
        )
    if chosen_population is not None and budget < chosen_population:
        raise ValueError(
            f"max_evals={budget} is less than population_size={chosen_population}. Raise "
            "max_evals or lower population_size."
        )
    return _scalar(budget, dtype)


def _target(target: Any, sign: int, space: Space) -> Any:
    if target is None:
        return _scalar(-math.inf, space.dtype)
    largest = float(np.finfo(space.dtype).max)
    return _scalar(sign * checks.number("target", target, -largest, largest), space.dtype)


def _is_all_integer(space: Space) -> bool:
    return isinstance(space.integer, np.ndarray) and bool(space.integer.all())


def _history_samples(history: Any) -> int:
    if isinstance(history, bool | np.bool_):
        return HISTORY_SAMPLES if history else 0
    return checks.whole_number("history", history, 2)


def _check_room_for_x0(setup: Setup, count: int) -> None:
    capacity, budget = setup.algorithm.capacity(setup.space.dim), setup.search_budget
    if count > capacity:
        raise ValueError(
            f"x0 holds {count} points, more than population_size={capacity}. "
            "Pass fewer or raise it."
        )
    if not checks.is_traced(budget) and count > budget:
        raise ValueError(
            f"x0 holds {count} points, and max_evals={setup.budget} leaves the search only "
            f"{budget} evaluations. Pass fewer or raise it."
        )
