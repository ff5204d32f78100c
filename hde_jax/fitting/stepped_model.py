"""Descents that Python takes step by step, so that their program never sees the model or data.

All arrays here are NumPy's, although they fill the same records as the traced ones.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from hde_jax.engine.steps.result import Status
from hde_jax.fitting.descents import differences, multistart, profiles
from hde_jax.fitting.descents.differences import Slopes
from hde_jax.fitting.descents.multistart import Descents
from hde_jax.fitting.descents.profiles import Contour
from hde_jax.fitting.descents.task import Expansion, LinearisedConstraints, Task
from hde_jax.fitting.inference import second_look, uncertainty
from hde_jax.fitting.inference.second_look import Look
from hde_jax.fitting.inference.uncertainty import Uncertainty
from hde_jax.fitting.losses import Loss
from hde_jax.fitting.traced_model import TracedModel
from hde_jax.space.search_space import Space
from hde_jax.store.program import Executable, Program
from hde_jax.trees import Tree
from hde_jax.xla import effort

_MOST_STEPPED_TURNS = 400  # a fifth of a second; a longer fit repays compiling a loop
_host: Any = np  # NumPy, for arrays that the records declare as JAX's


def _no_exact_slopes(points: Array) -> None:
    return None


@dataclasses.dataclass(frozen=True)
class SteppedModel:
    """It has the methods of `TracedModel`."""

    residuals: Callable[[np.ndarray], np.ndarray]  # [n, m] at decoded points [n, D]
    loss: Loss
    constraints: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # violations, values
    eps: float  # the relative rounding error of the numbers that the model returns
    width: int
    exact_slopes: Callable[[Array], Slopes | None] = _no_exact_slopes  # in search coordinates
    looped: TracedModel | None = None  # which takes over in a long fit

    @property
    def may_lose_slopes(self) -> bool:
        return self.looped is not None and self.looped.may_lose_slopes

    def advance(self, task: Task, runs: Descents, steps: int) -> Descents:
        if self.looped is not None:
            if (left := _MOST_STEPPED_TURNS - int(runs.turn.max())) <= 0:
                return self.looped.advance(task, runs, steps)
            steps = min(steps, left)
        return _for_each_run(partial(self._descend, task, steps), runs)

    def finish(self, task: Task, runs: Descents) -> tuple[Uncertainty, Array, Array]:
        return _for_each_run(partial(self._error_bars, task), runs)

    def profile(self, task: Task, contours: Contour) -> tuple[Array, Array]:
        return _for_each_run(partial(self._profile, task), contours)

    def _descend(self, task: Task, steps: int, run: Descents) -> Descents:
        turn, on_device = prepare_turn(task, run), jax.device_put(task)
        with np.errstate(all="ignore"):
            status, (trials, sensitivity) = multistart.status(task, run), multistart.ask(task, run)
        for _ in range(steps):
            if status != int(Status.RUNNING):
                break
            found, evaluations = self._expand(task, trials, sensitivity)
            run, next_up = turn.call(on_device, run, found, evaluations)
            status, trials, sensitivity = map(_host.asarray, next_up)
        return jax.tree.map(np.asarray, run)

    def _profile(self, task: Task, contour: Contour) -> tuple[Array, Array]:
        options = effort.for_single_steps()
        start = Program("the intervals", profiles.start, compiler_options=options)
        tell = Program("the intervals", profiles.tell, compiler_options=options)
        state, spent = jax.tree.map(np.asarray, start(task, contour)), _host.int32(0)
        while not state.is_done.all():
            with np.errstate(all="ignore"):
                sensitivity = multistart.sensitivity(task, state.descent.quadratic)
            rows = np.flatnonzero(~state.is_done)
            found, evaluations = self._expand(task, state.descent.trial[rows], sensitivity[rows])
            # A profile that is done ignores what it is told.
            found = _rows(found, np.maximum(np.cumsum(~state.is_done) - 1, 0))
            state = jax.tree.map(np.asarray, tell(task, contour, state, found))
            spent += evaluations
        return _host.asarray(profiles.ends(task, contour, state)), spent

    def _expand(self, task: Task, points: Array, sensitivity: Array) -> tuple[Expansion, Array]:
        """With the number of evaluations."""
        space = task.space
        found = None if task.has_lost_slopes else self._by_autodiff(points)
        if found is None:
            steps = self._step_sizes(space, points, sensitivity, is_central=False)
            values_at = partial(self._values, space, bool(task.has_lost_slopes))
            found = _by_differences(values_at, space, points, steps, is_central=False)
        violation = _host.zeros(len(points), space.dtype)
        if task.limits is not None:
            violation = self.constraints(space.decode(np.asarray(points), np))[0].astype(
                space.dtype
            )
        with np.errstate(all="ignore"):
            local = self.loss.expand(found)
        return Expansion(*local, violation, self._linearised(task, points)), found.evaluations

    def _linearised(self, task: Task, points: Array) -> LinearisedConstraints | None:
        def values(points: Array) -> Array:
            return _host.asarray(
                self.constraints(space.decode(np.asarray(points), np))[1], space.dtype
            )

        space = task.space
        with np.errstate(all="ignore"):
            return None if task.limits is None else differences.linearised(values, space, points)

    def _error_bars(self, task: Task, run: Descents) -> tuple[Uncertainty, Array, Array]:
        space = task.space
        points = space.encode(run.best_point, np)[None]
        exact = self._by_autodiff(points)
        values_at = partial(self._values, space, exact is not None)
        if exact is None:
            is_flat = space.continuous & (run.best_sensitivity == 0) & (run.turn > 0)
            steps = self._step_sizes(space, points, run.best_sensitivity[None], is_central=True)
            steps = _host.where(is_flat, second_look.long_steps(space, is_flat), steps)
            first = Look(_by_differences(values_at, space, points, steps, is_central=True), steps)
            with np.errstate(all="ignore"):
                steps = second_look.steps_against_rounding(space, points, first, self.eps)
            has_room = run.nfev + 2 * (steps > 0).sum() <= task.budget
            steps = _host.where(is_flat | ~has_room, 0, steps)
        else:
            first, is_flat = Look(exact, 0 * points), second_look.flat_in(space, exact)
            steps = second_look.long_steps(space, is_flat)
            if self.may_lose_slopes:
                with np.errstate(all="ignore"):
                    cost = self.loss.cost(exact.values[0])
                    checks = second_look.steps_against_autodiff(task, points, exact, cost, self.eps)
                steps = _host.where(is_flat, steps, checks)
        second, evaluations = Look(first.found, steps), first.found.evaluations
        if steps.any():
            again = _by_differences(values_at, space, points, steps, True, first.found.values)
            second, evaluations = Look(again, steps), evaluations + again.evaluations
        constraints = self._linearised(task, points)
        with np.errstate(all="ignore"):
            found = second_look.checked(space, points, first, second, is_flat, self.eps)
            is_exact = exact is not None and not found.has_lost_slopes
            accuracy = differences.accuracy(self.eps, is_exact).astype(space.dtype)
            bars = uncertainty.estimate(task, self.loss, points[0], found, constraints, accuracy)
        return bars, evaluations, found.has_lost_slopes

    def _by_autodiff(self, points: Array) -> Slopes | None:
        """In batches of `width`, so that one program serves any number of points."""
        count = len(points)
        if count == self.width:
            return self.exact_slopes(points)
        rows = np.minimum(np.arange(count + -count % self.width), count - 1)
        batches = [self.exact_slopes(points[some]) for some in rows.reshape(-1, self.width)]
        arrays = [batch[:3] for batch in batches if batch is not None]
        if len(arrays) < len(batches):
            return None
        joined = (_host.concatenate(parts)[:count] for parts in zip(*arrays, strict=True))
        return Slopes._make([*joined, np.int32(count)])

    def _step_sizes(
        self, space: Space, points: Array, sensitivity: Array, is_central: bool
    ) -> Array:
        with np.errstate(all="ignore"):
            return differences.step_sizes(space, points, sensitivity, self.eps, is_central)

    def _values(self, space: Space, has_slopes: bool, points: Array) -> np.ndarray:
        """If it `has_slopes`, from their program, which spares compiling another."""
        if has_slopes and len(points) and (exact := self._by_autodiff(points)) is not None:
            return np.asarray(exact.values)
        return self.residuals(space.decode(np.asarray(points), np))


def _by_differences(
    values_at: Callable[[Array], np.ndarray],
    space: Space,
    points: Array,
    steps: Array,
    is_central: bool,
    values: Array | None = None,
) -> Slopes:
    evaluations = 0

    def evaluate(is_needed: Array, probes: Array) -> Array:
        nonlocal evaluations
        evaluations += int(is_needed.sum())
        found = values_at(probes[is_needed])
        values = _host.zeros((len(probes), found.shape[1]), space.dtype)
        with np.errstate(over="ignore"):
            values[is_needed] = found
        return values

    if values is None:
        values = evaluate(_host.ones(len(points), bool), points)
    moves = (_host.isfinite(values).all(1)[:, None] & (steps > 0)).ravel()
    with np.errstate(all="ignore"):
        slopes, kinks = differences.differentiate(
            partial(evaluate, moves), space, points, values, steps, is_central
        )
    return Slopes(values, slopes.astype(space.dtype), kinks, _host.int32(evaluations))


def prepare_turn(
    task: Task, run: Descents
) -> Executable[tuple[Descents, tuple[Array, Array, Array]]]:
    """Begins to compile one turn of the descents."""
    program = Program("the descents", _turn, compiler_options=effort.for_single_steps())
    quadratic, constraints = run.current.quadratic, run.current.constraints
    found = Expansion(quadratic, quadratic.cost, quadratic.cost, constraints)
    return program.prepare(task, run, found, np.int32(0))


def _turn(
    task: Task, run: Descents, found: Expansion, evaluations: Array
) -> tuple[Descents, tuple[Array, Array, Array]]:
    """With all that Python reads before the next one."""
    run = multistart.tell(task, run, found, evaluations)
    return run, (multistart.status(task, run), *multistart.ask(task, run))


def _rows(tree: Tree, rows: np.ndarray | int) -> Tree:
    return jax.tree.map(lambda array: array[rows], tree)


def _for_each_run(fn: Callable[..., Tree], runs: Descents | Contour) -> Tree:
    results = [fn(_rows(runs, index)) for index in range(len(jax.tree.leaves(runs)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
