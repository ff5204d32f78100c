"""Pure `init`, `ask` and `tell`, for users who write the loop themselves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from hde_jax import checks, versions
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.turn import Evaluation
from hde_jax.core import sources, step
from hde_jax.core.result import Result
from hde_jax.core.run import Batch, Run, is_searching
from hde_jax.core.setup import Setup
from hde_jax.driver.stepper import SteppedRuns
from hde_jax.fingerprint import uses_jax
from hde_jax.objective.bounds import Bounds
from hde_jax.objective.constraints import Constraint, Constraints, evaluate_constraints, need_python
from hde_jax.objective.layout import Layout, array_module
from hde_jax.objective.python.host_objective import HostConstraints, with_width
from hde_jax.objective.python.outcomes import FailureLog
from hde_jax.objective.tracing.functions import real_values, thaw
from hde_jax.precision import for_user, precision, precisions
from hde_jax.settings import make_setup, seed_words
from hde_jax.trees import PyTree, Tree
from hde_jax.xla.program import Program, for_single_steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """A minimisation in progress. It is a pytree, so it works with `jit`, `vmap` and `scan`.

    With `runs=`, every attribute but `done` has a leading axis of runs.

    Attributes:
        done: Whether the run has ended; with `runs=`, whether all have.
        count: How many of the points that `ask` gives need a value: the first `count`. It can be
            fewer than all, as when the budget runs out or the default tries a single step.
        population: The members, in the structure of the bounds with a leading axis of members.
        population_fun: Their values; inf for a member that is not evaluated or not in use.
        scheme_ids: Each member's scheme, as an index into the algorithm's `scheme_names`.
        result: The best so far, as a `Result`.
    """

    _setup: Setup  # without the user's names, which `_layout` has
    _run: Run
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _constraints: tuple[Constraint, ...] = ()
    _pending: Batch | None = None
    _has_runs: bool = dataclasses.field(default=False, metadata={"static": True})
    _failures: np.int32 | None = None  # of constraints with on_error="skip"; None for none

    @property
    def done(self) -> Array:
        ended = ~is_searching(self._run)
        return self._for_user(ended.all(-1) if self._has_runs else ended)

    @property
    def count(self) -> Array:
        return self._for_user((self._pending or self._next_batch()).count)

    @property
    def population(self) -> PyTree:
        return self._layout.unflatten(self._for_user(self._mapped(_members)))

    @property
    def population_fun(self) -> Array:
        return self._for_user(self._run.search.fitness.value)

    @property
    def scheme_ids(self) -> Array:
        return self._mapped(_scheme_ids)

    @property
    def result(self) -> Result:
        result = self._for_user(self._mapped(step.result_of))
        failures = None if self._failures is None else np.full(result.fun.shape, self._failures)
        return dataclasses.replace(result, _layout=self._layout, _failures=failures)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _stepped(self) -> SteppedRuns | None:
        """The runs in the Python loop; None inside `jit`, and for a state that came out of `vmap`.

        It is no part of the pytree, so it is made anew for a state that has been through `jit`.
        """
        if versions.is_inside_transformation() or np.ndim(self._setup.budget):
            return None
        if "_in_loop" not in vars(self):
            with precision(self._dtype):
                # A compiled loop has left in float64 whatever it did not change.
                setup, run = jax.device_get(jax.device_put((self._setup, self._run)))
                self._with(SteppedRuns.resume(setup, run, self._has_runs))
        return vars(self)["_in_loop"]

    def _with(self, stepped: SteppedRuns | None) -> "State":
        if stepped is not None:
            vars(self)["_in_loop"] = stepped
        return self

    def _for_user(self, arrays: Tree) -> Tree:
        return for_user(arrays, self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        """Inside `jit` and the like, the precision is the user's, and stays so afterwards."""
        dtype = self._run.best_point.dtype
        is_transformed = versions.is_inside_transformation()
        return jax.dtypes.canonicalize_dtype(dtype) if is_transformed else dtype

    def _next_batch(self) -> Batch:
        return self._stepped.batch if self._stepped else self._mapped(sources.ask)

    def _mapped(self, step: Callable[..., Tree], *per_run: PyTree) -> Tree:
        """`step(setup, run, ...)` for every run, also of a state that came out of `vmap`."""
        axes = self._has_runs, np.ndim(self._setup.budget)
        options = for_single_steps(self._run.search.population.size)
        program = Program("the search", _over_runs, step, *axes, compiler_options=options)
        with precision(self._dtype):
            return program(self._setup, self._run, *per_run)


def _over_runs(
    step: Callable[..., Tree], has_runs: bool, outer_axes: int, *arguments: PyTree
) -> Tree:
    def for_each_run(setup: Setup, *per_run: PyTree) -> Tree:
        return jax.vmap(functools.partial(step, setup))(*per_run)

    mapped: Callable[..., Tree] = for_each_run if has_runs else step
    for _ in range(outer_axes):
        mapped = jax.vmap(mapped)
    return mapped(*arguments)


def _members(setup: Setup, run: Run) -> Array:
    return setup.space.decode(run.search.population)


def _scheme_ids(setup: Setup, run: Run) -> Array:
    return setup.algorithm.scheme_ids(run.search)


def init(
    bounds: Bounds,
    *,
    algorithm: Algorithm | str = "auto",
    seed: ArrayLike = 0,
    runs: int | None = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    xtol: ArrayLike = 0.0,
    stall_evals: ArrayLike | None = None,
    x0: PyTree = None,
    integrality: PyTree = None,
    constraints: Constraints = (),
    equality_tolerance: float | None = None,
    noisy: bool = False,
    history: bool | int = False,
    dtype: DTypeLike | None = None,
) -> State:
    """Starts a minimisation in which you evaluate the points yourself.

    Asking and telling until `state.done` does what `minimize` does with an `External` objective
    and the same seed. `tell` evaluates the constraints.

    ```python
    state = hde.init([(-5, 5)] * 2, algorithm="dhde", max_evals=600)
    while not state.done:
        points, state = hde.ask(state)
        state = hde.tell(state, [np.sum(x**2) for x in points[: state.count]])
    print(state.result.x)
    ```

    Args:
        noisy: Whether the same point can give different values, as for `External`. The other
            arguments are those of `minimize`.
    """
    return _first_state(**locals())  # every argument, by name


def _first_state(
    seed: ArrayLike, runs: int | None, noisy: bool, dtype: Any, **options: Any
) -> State:
    runs = None if runs is None else checks.whole_number("runs", runs)
    words, constraints = seed_words(seed), options["constraints"]
    is_transformed = versions.is_inside_transformation()
    with precision(
        precisions(dtype, options["x0"])[0], constraints if uses_jax(constraints) else ()
    ):
        setup, made, points = make_setup(
            is_noisy=checks.flag("noisy", noisy), in_python=not is_transformed, **options
        )
        stepped = None
        if is_transformed:
            run = Program("the search", _start, runs)(setup.anonymous(), words, points)
        else:
            stepped = SteppedRuns.start(setup, words, points, runs)
            run = stepped.runs
    return State(
        _setup=setup.anonymous(),
        _run=run,
        _layout=setup.space.layout,
        _constraints=made,
        _has_runs=runs is not None,
    )._with(stepped)


def _start(runs: int | None, setup: Setup, seed: Array, x0: Array | None) -> Run:
    start = functools.partial(step.start, setup, seed, x0)
    return start(jnp.int32(0)) if runs is None else jax.vmap(start)(jnp.arange(runs, dtype="int32"))


def ask(state: State) -> tuple[PyTree, State]:
    """The next points, and the state to pass to `tell`. See `init` for an example.

    The points have the structure of the bounds, with a leading axis whose length never changes.
    With `runs=`, an axis of runs comes before it.
    """
    batch = state._next_batch()
    asked = dataclasses.replace(state, _pending=batch)._with(state._stepped)
    return state._layout.unflatten(state._for_user(batch.points)), asked


def tell(state: State, values: ArrayLike) -> State:
    """Takes in one value for each point of `ask`, and returns the next state.

    For a single run, the values of the first `state.count` points are enough. With `runs=`, pass
    an array of shape (runs, points); a run's values beyond its count are ignored. See `init` for
    an example.
    """
    batch, stepped = state._pending, state._stepped
    if batch is None:
        raise ValueError("tell has no points to match. Pass it the state that ask returned.")
    given = _one_for_each_point(values, batch)
    failures = FailureLog()
    in_jax = [each for each in state._constraints if uses_jax(thaw(each.fun))]
    with precision(state._dtype, in_jax), np.errstate(over="ignore"):
        found = _constraints_at(state, batch, failures)
        evaluation = Evaluation(given.astype(state._dtype), *found)
        if state._setup.limits is None:
            evaluation = evaluation._replace(constraint_values=None)
        stepped = stepped and stepped.told(evaluation)
    state = _with_failures(state, failures)
    run = stepped.runs if stepped else state._mapped(_tell, batch, evaluation)
    return dataclasses.replace(state, _run=run, _pending=None)._with(stepped)


def _tell(setup: Setup, run: Run, batch: Batch, evaluation: Evaluation) -> Run:
    if batch.notes is None:  # a batch that was asked for outside `jit` comes without them
        batch = batch._replace(notes=sources.ask(setup, run).notes)
    return sources.tell(setup, run, batch, evaluation)


def _one_for_each_point(values: ArrayLike, batch: Batch) -> Array:
    shape = batch.points.shape[:-1]
    xp = array_module(values, batch)
    given = real_values("objective", values, xp, size=None)
    if len(shape) > 1:
        if xp.asarray(values).shape[: len(shape)] != shape or given.size != np.prod(shape):
            raise ValueError(
                f"tell got values of shape {xp.asarray(values).shape}. Pass shape {shape}: one "
                "for each run and point."
            )
        return given.reshape(shape)
    if len(given) != shape[0] and (checks.is_traced(batch.count) or len(given) != batch.count):
        raise ValueError(f"tell got {len(given)} values. Pass {shape[0]}, one for each point.")
    return xp.pad(given, (0, shape[0] - len(given)))


def _with_failures(state: State, failures: FailureLog) -> State:
    """A loop of the user's has no last call, so the one warning comes with the first failure."""
    if not failures.total:
        return state
    counted = dataclasses.replace(
        state, _failures=np.int32((state._failures or 0) + failures.total)
    )
    if state._failures is None:
        failures.warn()
    return counted


def _constraints_at(state: State, batch: Batch, failures: FailureLog) -> tuple[Any, Any]:
    """Outside `jit`, they run in Python, on the points that count."""
    constraints, layout = state._constraints, state._layout
    if not constraints:
        return None, None
    if np.ndim(state._setup.budget):
        raise ValueError(
            "This state came out of jax.vmap and has constraints. Call tell under jax.vmap too, "
            "or start it with runs=."
        )
    shape, points = batch.points.shape[:-1], state._for_user(batch.points).reshape(-1, layout.dim)
    if versions.is_inside_transformation():
        if need_python(constraints):
            raise TypeError(
                "An External constraint needs Python, so tell cannot be used inside jax.jit or "
                "jax.vmap. Write it with jax.numpy, or call tell outside them."
            )
        violations, values = evaluate_constraints(constraints, layout, points)
        return violations.reshape(shape), values.reshape(*shape, -1)
    needed = (np.arange(shape[-1]) < np.asarray(batch.count)[..., None]).reshape(-1)
    needed[0] = True  # an ended run still needs the shapes
    wanted = np.asarray(points)[needed]
    violations, values = HostConstraints(constraints, layout, None, failures).evaluate(wanted)
    if state._setup.limits is not None:
        values = with_width(values, state._setup.traits.constraint_count)
    violations, values = violations.astype(wanted.dtype), values.astype(wanted.dtype)
    places = np.cumsum(needed) - 1
    return violations[places].reshape(shape), values[places].reshape(*shape, -1)
