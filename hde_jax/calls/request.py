"""Checking a call's arguments and turning them into the engine's terms."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hde_jax import checks
from hde_jax.algorithms.names import resolve
from hde_jax.calls.host_objective import HostObjective
from hde_jax.calls.job import Job, Source
from hde_jax.calls.memory_limit import runs_that_fit
from hde_jax.compiled.tiling import make_mesh, platform_of
from hde_jax.inputs.constraints import Constraint, joined_limits, make_constraints, need_python
from hde_jax.inputs.external import External
from hde_jax.inputs.functions import Noisy, freeze
from hde_jax.inputs.layout import array_module
from hde_jax.inputs.objective import Objective
from hde_jax.inputs.space import Space, make_space
from hde_jax.search.setup import Setup

EVALUATIONS_PER_DIMENSION = 10_000
HISTORY_SAMPLES = 201
ACCELERATOR_WIDTH = 8192  # about as many points as keep a GPU or TPU busy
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
    stall_evals: Any = None,
    keep_population: Any = False,
    parallel: int = 1,
    is_noisy: bool = False,
    in_python: bool = False,
) -> tuple[Setup, tuple[Constraint, ...], Any]:
    """The setup, the constraints and the starting points.

    `parallel` is how many points of one run can be evaluated at once, and `in_python` says that
    the constraints will run in Python even if none is `External`.
    """
    algorithm = resolve(algorithm)
    space, points = make_space(bounds, integrality, x0)
    if equality_tolerance is None:
        equality_tolerance = EQUALITY_TOLERANCE[space.dtype.name]
    tolerance = checks.number("equality_tolerance", equality_tolerance, 0)
    made, has_equality = make_constraints(constraints, space, tolerance)
    budget = _budget(max_evals, algorithm.population_size, space.dim)
    known_budget = None if checks.is_traced(budget) else int(budget)
    algorithm = algorithm.for_machine(space.dim, known_budget, parallel)
    polish = checks.flag("polish", polish) and not _is_all_integer(space)
    limits = None
    if made and (algorithm.reads_slopes or polish):
        limits = joined_limits(made, space, points, in_python or need_python(made))
    setup = Setup(
        algorithm=jax.tree.map(lambda number: _scalar(number, space.dtype), algorithm),
        space=space,
        budget=budget,
        target=_target(target, sign, space),
        xtol=_scalar(checks.number("xtol", xtol, 0, 1), space.dtype),
        sign=sign,
        history_samples=_history_samples(history),
        polish=polish,
        constrained=bool(made),
        has_equality=has_equality,
        is_noisy=is_noisy,
        keeps_population=checks.flag("keep_population", keep_population),
        limits=limits,
        stall_evals=None if stall_evals is None else _count("stall_evals", stall_evals),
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
    setup, constraints, x0 = make_setup(
        bounds,
        parallel=_parallel_points(fun, runs or 1, batch_size, mesh),
        is_noisy=isinstance(fun, Noisy) or (isinstance(fun, External) and fun.noisy),
        in_python=isinstance(fun, External),
        **settings,
    )
    layout, source = setup.space.layout, Source(fun=fun, args=args, constraints=constraints)

    in_python = isinstance(fun, External) or need_python(constraints)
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
    if not in_python and (setup.algorithm.reads_slopes or setup.polish):
        setup = dataclasses.replace(setup, has_gradients=fun.is_differentiable(setup.space.dtype))
    if in_python:
        if mesh is not None:
            raise ValueError(f"devices={devices!r} does not apply to External. Use its workers.")
        return Job(
            setup,
            HostObjective(fun, args, constraints, layout, batch_size),
            source,
            seed,
            x0,
            runs,
            None,
        )
    if mesh is not None and (runs or 1) < mesh.size:  # too few runs: share their evaluations
        return Job(setup, dataclasses.replace(fun, mesh=mesh), source, seed, x0, runs, None)
    return Job(setup, fun, source, seed, x0, runs, mesh)


def _parallel_points(fun: Any, runs: int, batch_size: int | None, mesh: Mesh | None) -> int:
    """How many points of one run the machine can usefully evaluate at once."""
    if isinstance(fun, External):
        total = fun.parallel
    else:
        per_device = 1 if platform_of(mesh) == "cpu" else ACCELERATOR_WIDTH
        total = per_device * (1 if mesh is None else mesh.size)
    return max(1, min(total // runs, batch_size or total))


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


def _count(name: str, value: Any) -> Any:
    """A number of evaluations, which may be traced."""
    dtype = jax.dtypes.canonicalize_dtype(int)
    if checks.is_traced(value):
        return _scalar(checks.number(name, value), dtype)
    count = checks.whole_number(name, value)
    if count > np.iinfo(dtype).max:
        raise ValueError(
            f"{name}={value} is more than {dtype} can count. Pass at most {np.iinfo(dtype).max}"
            + (", or turn on jax_enable_x64." if dtype == np.int32 else ".")
        )
    return _scalar(count, dtype)


def _budget(max_evals: Any, chosen_population: int | None, dim: int) -> Any:
    budget = _count(
        "max_evals", EVALUATIONS_PER_DIMENSION * dim if max_evals is None else max_evals
    )
    if chosen_population and not checks.is_traced(budget) and budget < chosen_population:
        raise ValueError(
            f"max_evals={budget} is less than population_size={chosen_population}. Raise "
            "max_evals or lower population_size."
        )
    return budget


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
