"""The descents and profiles of a fit, in the compiled loop and in the Python loop.

The arguments and results of `advance`, `finish` and `profile` have a leading axis of runs.
"""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.core.result import Status
from hde_jax.fitting import multistart, profiles
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.profiles import Contour, Profiles
from hde_jax.fitting.task import Expansion, Task
from hde_jax.fitting.uncertainty import Uncertainty
from hde_jax.machine import default_device, host_device
from hde_jax.trees import PyTree, Tree, tree_rows
from hde_jax.xla.packing import Packed, pack, unpack
from hde_jax.xla.program import Executable, Program, for_single_steps

_LONGEST_CHUNK = 1.0  # seconds, after which the descents can be saved, however quick they were
_PASSES = 4  # over its arguments, which a step makes at the least
_NextUp = Packed[tuple[Any, ...]]  # the status, and what `multistart.ask` gives


@dataclasses.dataclass(frozen=True)
class CompiledDescents:
    """Programs that hold the model, for several fits, a GPU, or a user's `jit`.

    Under `vmap`, a CPU takes the fits one by one, so that none waits for the slowest. A caller
    that regroups them itself can have them `in_lockstep`, which is faster.
    """

    model: Model
    in_lockstep: bool = False

    def advance(self, task: Task, runs: Descents, steps: int) -> Descents:
        """At most so many steps of every run."""
        return self._for_each(_descend, runs, task, np.int32(steps))

    def finish(self, task: Task, runs: Descents) -> tuple[Uncertainty, Array, Array]:
        return self._for_each(Model.error_bars, runs, task)

    def profile(self, task: Task, contours: Contour) -> tuple[Array, Array]:
        """The intervals' ends [2, D], and the evaluations that they took."""
        return self._for_each(_profile, contours, task)

    def _for_each(self, fn: Callable[..., Tree], runs: PyTree, task: Task, *more: Any) -> Tree:
        is_sequential = default_device().platform == "cpu" and not self.in_lockstep
        program = Program("the descents with your model", _over_fits, fn, is_sequential)
        return jax.device_get(program(self.model, task, runs, *more))


def _over_fits(
    fn: Callable[..., Tree], is_sequential: bool, model: Model, task: Task, runs: PyTree, *more: Any
) -> Tree:
    if is_sequential:
        fn = jax.custom_batching.sequential_vmap(fn)
    return jax.vmap(lambda run: fn(model, task, run, *more))(runs)


def _descend(model: Model, task: Task, run: Descents, steps: Array) -> Descents:
    first = run.turn

    def goes_on(run: Descents) -> Array:
        return (multistart.status(task, run) == int(Status.RUNNING)) & (run.turn - first < steps)

    def step(run: Descents) -> Descents:
        return multistart.tell(task, run, *model.expand(task, *multistart.ask(task, run)))

    return lax.while_loop(goes_on, step, run)


def _profile(model: Model, task: Task, contour: Contour) -> tuple[Array, Array]:
    def step(carry: tuple[Profiles, Array]) -> tuple[Profiles, Array]:
        state, spent = carry
        sensitivity = multistart.sensitivity(task, state.descent.quadratic)
        found, evaluations = model.expand(
            task, state.descent.trial, sensitivity, contour.loss_scale
        )
        return profiles.tell(task, contour, state, found), spent + evaluations

    start = profiles.start(task, contour), jnp.int32(0)
    state, spent = lax.while_loop(lambda carry: ~carry[0].is_done.all(), step, start)
    return jnp.asarray(profiles.ends(task, contour, state)), spent


@dataclasses.dataclass(frozen=True)
class PythonDescents:
    """Stored programs that never see the model or the data, with calls of the model in between."""

    model: Model

    def advance(self, task: Task, runs: Descents, steps: int) -> Descents:
        return _one_by_one(partial(self._descend, task, steps), runs)

    def finish(self, task: Task, runs: Descents) -> tuple[Uncertainty, Array, Array]:
        return _one_by_one(partial(self.model.error_bars, task), runs)

    def profile(self, task: Task, contours: Contour) -> tuple[Array, Array]:
        return _one_by_one(partial(self._profile, task), contours)

    def _descend(self, task: Task, steps: int, run: Descents) -> Descents:
        turn, packed = prepare_turn(task, run).call, pack(run)
        packed_task = jax.device_put(pack(task), host_device())
        status, asked = multistart.status(task, run), multistart.ask(task, run)
        until = time.perf_counter() + _LONGEST_CHUNK
        for _ in range(steps):
            if status != int(Status.RUNNING):
                break
            packed, next_up = turn(packed_task, packed, *self.model.expand(task, *asked))
            status, asked = unpack(next_up)
            if time.perf_counter() > until:
                break
        return unpack(packed)

    def _profile(self, task: Task, contour: Contour) -> tuple[Any, Any]:
        state, spent = jax.device_get(stored(profiles.start, task, contour).call(task, contour)), 0
        tell = stored(
            profiles.tell, task, contour, state, _expansion_like(task, state.descent)
        ).call
        while not state.is_done.all():
            rows = np.flatnonzero(~state.is_done)
            sensitivity = multistart.sensitivity(task, state.descent.quadratic)[rows]
            found, evaluations = self.model.expand(
                task, state.descent.trial[rows], sensitivity, contour.loss_scale
            )
            # A profile that is done ignores what it is told.
            found = tree_rows(found, np.maximum(np.cumsum(~state.is_done) - 1, 0))
            state = jax.device_get(tell(task, contour, state, found))
            spent += int(evaluations)
        return profiles.ends(task, contour, state), np.int32(spent)


def stored(fn: Callable[..., Tree], *arguments: PyTree) -> Executable[Tree]:
    """Begins to compile a step of the Python loop."""
    with jax.default_device(host_device()):
        options = for_single_steps(_PASSES * sum(map(np.size, jax.tree.leaves(arguments))))
        return Program("the descents", fn, compiler_options=options).prepare(*arguments)


def prepare_turn(task: Task, run: Descents) -> Executable[tuple[Packed[Descents], _NextUp]]:
    return stored(_turn, pack(task), pack(run), _expansion_like(task, run.current), np.int32(0))


def _expansion_like(task: Task, descents: Any) -> Expansion:
    costs = descents.quadratic.cost
    scales = None if task.first_loss_scale is None else costs
    return Expansion(descents.quadratic, costs, scales, costs, descents.constraints)


def _turn(
    packed_task: Packed[Task], packed: Packed[Descents], found: Expansion, evaluations: Array
) -> tuple[Packed[Descents], _NextUp]:
    task = unpack(packed_task)
    run = multistart.tell(task, unpack(packed), found, evaluations)
    return pack(run), pack((multistart.status(task, run), multistart.ask(task, run)))


def _one_by_one(fn: Callable[..., Tree], runs: Descents | Contour) -> Tree:
    with np.errstate(all="ignore"):
        results = [fn(tree_rows(runs, index)) for index in range(len(jax.tree.leaves(runs)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
