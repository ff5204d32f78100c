"""Checking a call's arguments and turning them into the engine's terms."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from hde_jax import checks, versions
from hde_jax.algorithms.base import Algorithm, code_version
from hde_jax.algorithms.fronts.front_search import FrontSearch
from hde_jax.algorithms.names import resolve
from hde_jax.core.job import MOST_PYTHON_TURNS, Job, Originals, runs_that_fit
from hde_jax.core.setup import Setup
from hde_jax.core.tiling import make_mesh, platform_of
from hde_jax.fingerprint import digest, uses_jax
from hde_jax.objective.bounds import Bounds, FlatBounds
from hde_jax.objective.constraints import (
    Constraint,
    Constraints,
    MadeConstraints,
    joined_limits,
    make_constraints,
    need_python,
)
from hde_jax.objective.external import External
from hde_jax.objective.layout import array_module
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import HostObjective, sample
from hde_jax.objective.record import Record
from hde_jax.objective.space import Space, read_flat_bounds, space_of, starting_points
from hde_jax.objective.tracing.faithful import checked_trace
from hde_jax.objective.tracing.functions import Noisy, thaw
from hde_jax.objective.tracing.user_function import UserFunction
from hde_jax.precision import precision, precisions
from hde_jax.trees import AnyArray, PyTree
from hde_jax.warm_start import with_known

Outcome = TypeVar("Outcome")
_Fault = checks.UntraceableError | None  # for which a function runs in Python

EVALUATIONS_PER_DIMENSION = 10_000
HISTORY_SAMPLES = 201
ACCELERATOR_WIDTH = 8192  # about as many points as keep a GPU or TPU busy
_ACCELERATOR_WORK = 2**24  # numbers that one gets through in the time of a round's other steps


def with_job(
    work: Callable[[Job], Outcome],
    fun: Callable[..., object],
    bounds: Bounds,
    *,
    integrality: PyTree = None,
    dtype: DTypeLike | None = None,
    saved: Mapping[str, Any] | None = None,
    callback: object = None,
    python_fallback: bool = True,
    **settings: Any,
) -> Outcome:
    """Builds the job of a call, and does the work in its precision.

    A function whose trace is not faithful runs in Python, also if that shows only at the result.

    Args:
        saved: The settings in the call's checkpoint, if it has one, which goes on as it began.
        callback: The user's, if the work calls one.
        settings: Those of `_build_job` and `_build_setup`.
    """
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable. Pass a function of x.")
    given = read_flat_bounds(bounds, integrality, settings.get("x0"))
    args = settings["args"] = as_tuple(settings.get("args", ()))
    plain, constraints = fun.fn if isinstance(fun, External) else fun, settings.get("constraints")
    if saved is not None:  # now, as our own calls may change a function that logs them
        settings["first_hash"] = digest(plain, args)
    saved = saved or {}
    choices = precisions(saved.get("dtype") if dtype is None else dtype, settings.get("x0"))
    is_stuck = versions.is_inside_transformation() or settings.get("devices") is not None
    keeps_calls = settings.get("record", False) is not False or settings.get("known") is not None
    if keeps_calls and is_stuck:
        raise TypeError(
            "record and known need Python at every call, so they cannot be used with devices, or "
            "inside jax.jit, jax.vmap or jax.grad. Leave them out there."
        )

    def build(fun: Callable[..., object], fault: _Fault = None) -> tuple[Job, _Fault]:
        """After a fault the constraints run in Python, and so does an objective that has it."""
        if fault is not None:
            is_objective = fault.role != "constraint"
            is_final = isinstance(fun, External) or (is_objective and isinstance(fun, Noisy))
            if is_stuck or not python_fallback or is_final:
                raise fault
            fun = External(fun, noisy=fault.is_random) if is_objective else fun
        try:
            job = _build_job(fun, given, in_python=keeps_calls or fault is not None, **settings)
        except checks.UntraceableError as error:
            if fault is not None and error.role == "constraint":
                raise
            return build(fun, error)
        if saved.get("evaluation") == "external" and _could_be_either(job):
            return build(External(fun))
        return job, fault

    def run(job: Job, fault: _Fault) -> Outcome:
        runs_that_fit(job.setup, 1)
        if fault and uses_jax(constraints if fault.role == "constraint" else plain):
            checks.warn(f"{fault} This call runs it in Python.", UserWarning)
        try:
            return work(job)
        except checks.UntraceableError as error:
            if not job.comparisons:
                raise
            fault = error
        return run(*build(fun, fault))

    users_code: tuple[object, ...] = plain, constraints, args, callback
    if isinstance(fun, External) and not uses_jax(users_code):
        users_code = ()  # JAX will see none of it
    failures = []

    def attempt(name: str) -> list[Outcome]:
        """The outcome, if this precision will do. Its job ends here, and with it all traces."""
        try:
            job, fault = build(fun)
        except Exception as error:  # perhaps of a function that is written for float32
            failures.append(error)
            return []
        return [] if name != choices[-1] and _needs_float32(job) else [run(job, fault)]

    for name in choices:
        with precision(name, users_code):
            outcomes = attempt(name)
        if outcomes:
            return outcomes[0]
    raise failures[0]


def as_tuple(args: PyTree) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument."""
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def _could_be_either(job: Job) -> bool:
    """Whether it is compiled, and would also run in Python."""
    return isinstance(job.objective, Objective) and not job.setup.is_noisy and not job.any_mesh


def _needs_float32(job: Job) -> bool:
    """Whether float64 breaks one of its functions, or changes their fixed random draws."""
    fixed = (each.traced for each in job.comparisons if not isinstance(each.function.fun, Noisy))
    if any(traced.computation.signature.has_wide_draws for traced in fixed):
        return True
    if not isinstance(job.objective, HostObjective):
        return False
    space = job.setup.space
    point = space.decode(space.sample(1) if job.x0 is None else np.asarray(job.x0[:1]), np)
    return any(function.needs_float32(point) for function in job.objective.functions)


def _build_job(
    fun: Callable[..., object],
    given: FlatBounds,
    *,
    in_python: bool,
    args: tuple[object, ...],
    first_hash: str | None = None,
    seed: object = 0,
    runs: object = None,
    batch_size: object = None,
    devices: object = None,
    is_several: bool = False,  # whether `fun` stands for several objectives
    has_aux: object = False,
    record: object = False,
    known: object = None,
    **settings: Any,
) -> Job:
    runs = None if runs is None else checks.whole_number("runs", runs)
    batch_size = None if batch_size is None else checks.whole_number("batch_size", batch_size)
    mesh, seed = None if devices is None else make_mesh(devices), seed_words(seed)
    space = space_of(given)
    has_aux, record = checks.flag("has_aux", has_aux), checks.flag("record", record)
    function = UserFunction("objective", fun, args, space, is_several, has_aux)
    traced, comparisons = (None, ()) if isinstance(fun, External) else checked_trace(function)
    setup, made, x0 = _build_setup(
        given,
        space,
        parallel=_parallel_points(traced or fun, runs or 1, batch_size, mesh),
        is_noisy=isinstance(fun, Noisy) or (isinstance(fun, External) and fun.noisy),
        in_python=in_python or traced is None,
        aux_shapes=traced.aux_shapes if traced is not None else {} if has_aux else None,
        **settings,
    )
    count = traced.size if traced is not None else None if is_several else 1
    setup = dataclasses.replace(setup, objective_count=count or 2)  # for now, if it is unknown
    _check_asynchronous(fun, made.given, runs)

    objective: Objective | HostObjective
    if traced is None or in_python or need_python(made.given):
        if mesh is not None:
            raise ValueError(f"devices={devices!r} does not apply to External. Use its workers.")
        inner: Any = fun if traced is None else Objective(traced, (), space.layout, batch_size)
        objective = HostObjective(inner, args, made.given, space.layout, batch_size, count, has_aux)
        if has_aux or record:
            sign = None if is_several or setup.is_noisy else setup.sign
            objective.record = Record(
                space, has_runs=runs is not None, has_aux=has_aux, is_whole=record, sign=sign
            )
    else:
        objective = Objective(traced, made.ready, space.layout, batch_size)
        setup, objective = _with_gradients(setup, objective)
        if mesh is not None and (runs or 1) < mesh.size:  # too few runs: share their evaluations
            objective, mesh = dataclasses.replace(objective, mesh=mesh), None
    source = Originals(fun=fun, args=args, constraints=made.given, first_hash=first_hash)
    job = Job(
        setup=setup,
        objective=objective,
        source=source,
        seed=seed,
        x0=x0,
        runs=runs,
        mesh=mesh,
        comparisons=comparisons + made.comparisons,
        most_python_turns=MOST_PYTHON_TURNS if setup.algorithm.is_staged else 0,
    )
    return job if known is None else with_known(job, known)


def _check_asynchronous(fun: object, constraints: tuple[Constraint, ...], runs: int | None) -> None:
    def is_marked(function: object) -> bool:
        return isinstance(function, External) and function.asynchronous

    if is_marked(fun) and (runs or 1) > 1:
        raise ValueError(
            f"asynchronous=True gives all workers to one run, and cannot serve runs={runs}. Make "
            "a call for each seed, or leave it out: the points of all runs then share a batch."
        )
    if not is_marked(fun) and any(c.fun and is_marked(thaw(c.fun)) for c in constraints):
        raise ValueError(
            "asynchronous=True has no effect on a constraint alone. Pass it to the objective's "
            "External, and the constraints are evaluated with each of its calls."
        )


def _with_gradients(setup: Setup, objective: Objective) -> tuple[Setup, Objective]:
    reads_slopes, dtype = setup.algorithm.reads_slopes or setup.polish, setup.space.dtype
    if reads_slopes or versions.is_inside_transformation():  # `jax.grad` may need the rules
        objective = objective.with_rules_compared(dtype)
    has_gradients = reads_slopes and objective.is_differentiable(dtype)
    return dataclasses.replace(setup, has_gradients=has_gradients), objective


def _parallel_points(fun: Any, runs: int, batch_size: int | None, mesh: Mesh | None) -> int:
    """How many points of one run the machine can usefully evaluate at once."""
    if isinstance(fun, External):
        # Other points fill an asynchronous run's workers, and the narrowest batch ends soonest.
        total = min(fun.parallel, 2) if fun.asynchronous and not fun.noisy else fun.parallel
    else:
        affordable = max(1, _ACCELERATOR_WORK // max(1, fun.computation.signature.work))
        per_device = 1 if platform_of(mesh) == "cpu" else min(ACCELERATOR_WIDTH, affordable)
        total = per_device * (1 if mesh is None else mesh.size)
    return max(1, min(total // runs, batch_size or total))


def make_setup(
    bounds: Bounds, *, x0: PyTree = None, integrality: PyTree = None, **settings: Any
) -> tuple[Setup, tuple[Constraint, ...], AnyArray | None]:
    """Returns the setup, constraints and starting points. `_build_setup` lists the settings."""
    given = read_flat_bounds(bounds, integrality, x0)
    setup, made, points = _build_setup(given, space_of(given), x0=x0, **settings)
    runs_that_fit(setup, 1)
    return setup, made.ready, points


def _build_setup(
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
