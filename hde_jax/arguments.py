"""Making a call's `Job`: in which precision it runs, and whether its functions are compiled."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from hde_jax import checks, versions
from hde_jax.core.job import MOST_PYTHON_TURNS, Job, Originals, runs_that_fit
from hde_jax.core.setup import Setup
from hde_jax.core.tiling import make_mesh, platform_of
from hde_jax.fingerprint import digest, uses_jax
from hde_jax.objective.bounds import Bounds, FlatBounds
from hde_jax.objective.constraints import (
    Constraint,
    need_python,
)
from hde_jax.objective.external import External
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import HostObjective
from hde_jax.objective.record import Record
from hde_jax.objective.space import read_flat_bounds, space_of
from hde_jax.objective.tracing.faithful import checked_trace
from hde_jax.objective.tracing.functions import Noisy, thaw
from hde_jax.objective.tracing.user_function import UserFunction
from hde_jax.precision import precision, precisions
from hde_jax.settings import build_setup, seed_words
from hde_jax.trees import PyTree
from hde_jax.warm_start import with_known

Outcome = TypeVar("Outcome")
_Fault = checks.UntraceableError | None  # for which a function runs in Python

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
        settings: Those of `_build_job` and `build_setup`.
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
    setup, made, x0 = build_setup(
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
