"""Runs that Python takes through their turns, on the CPU, with the programs of `turns`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from hde_jax import versions
from hde_jax.algorithms.base import BETWEEN_STAGES
from hde_jax.algorithms.turn import Evaluation
from hde_jax.core.result import Result
from hde_jax.core.run import Batch, Run
from hde_jax.core.setup import Setup
from hde_jax.core.sources import ENDED, expected_turns, sources_of
from hde_jax.driver import turns
from hde_jax.driver.turns import Answer, Asked, Request
from hde_jax.machine import host_device
from hde_jax.trees import AnyArray, PyTree, Tree, tree_rows
from hde_jax.xla.packing import Packed, first_leaves, pack, unpack, zeros_like
from hde_jax.xla.program import Executable, Program, for_one_kernel, for_single_steps

_TURNS_FOR_ONE_KERNEL = 500  # which repay its longer compilation


class Position(NamedTuple):
    """Where the runs stand. Nothing changes it, so an interruption can never leave it half made."""

    runs: Packed[Run]
    source: int  # of the next batch, or else BETWEEN_STAGES or ENDED
    generation: int  # of the leading run; -1 once no run is searching
    batch: Packed[Batch] | None = None  # once it has been asked for
    request: Packed[Request] | None = None  # for its values

    def is_past(self, earlier: "Position") -> bool:
        """Whether a generation or a polish step has ended since."""
        return self.generation != earlier.generation or self.generation < 0


class _TurnProgram(NamedTuple):
    """A source's program, and the zeros with which it only asks."""

    executable: Executable[Asked]
    blank: Asked
    no_answer: Answer


class Stepper:
    """Its arrays have a leading axis of runs, unless there is a lone run.

    Values from Python come in a *table*, with a row for each point. Its columns are the objectives,
    and then any violation and constraint values.
    """

    def __init__(self, setup: Setup, run_count: int) -> None:
        self.setup, self.width = setup, setup.width
        self.axis = () if run_count == 1 else (run_count,)
        self.shapes = [source.shape for source in sources_of(setup)]
        self.widths = [self.width] if self.axis else [shape.width for shape in self.shapes]
        self.columns = setup.objective_count + setup.constrained + setup.traits.constraint_count
        self._numbers = run_count * self.width * setup.space.dim
        self._turns: dict[int, _TurnProgram] = {}
        self._others: dict[object, Executable[Any]] = {}
        with jax.default_device(host_device()):  # a GPU would be waited for in every turn
            self._packed_setup = jax.device_put(pack(jax.device_get(setup.anonymous())))

    def start(self, seed: AnyArray, x0: AnyArray | None, indices: np.ndarray) -> Position:
        """New runs, whose first programs compile side by side."""
        origin = np.asarray(seed), *self.setup.padded(x0), indices.reshape(self.axis)
        self._run_shapes: Packed[Run] = self._program(turns.start, *origin).shapes
        self.prepare()
        return self._unasked(self._call(turns.start, *origin))

    def resume(self, runs: Run) -> Position:
        """From NumPy arrays, with or without the axis of a lone run."""
        has_spare_axis = np.ndim(runs.nfev) > len(self.axis)
        self._run_shapes = pack(tree_rows(runs, 0) if has_spare_axis else runs)
        return self._unasked(self._run_shapes)

    def likely_sources(self) -> list[int]:
        """Those that are worth compiling before the run needs them."""
        if self.axis:
            return [0]
        return [source for source, count in enumerate(expected_turns(self.setup)) if count]

    def prepare(self, sources: Iterable[int] = ()) -> list[Executable[object]]:
        """Begins to compile all that the turns of these sources need, or else the likely ones."""
        others = [turns.result] if self.axis else [turns.next_stage, turns.result]
        return [
            *(self.turn(source).executable for source in sources or self.likely_sources()),
            *(self._program(fn, self._run_shapes) for fn in others),
        ]

    def asked(self, position: Position) -> Position:
        """With a batch waiting, unless the runs have ended."""
        while position.batch is None and position.source != ENDED:
            if position.source == BETWEEN_STAGES:
                runs, whereabouts = self._call(turns.next_stage, position.runs)
                position = Position(runs, *np.asarray(whereabouts).tolist())
            else:
                _, blank, no_answer = self.turn(position.source)
                position = position._replace(batch=blank.batch, request=blank.request)
                position = self._answered(position, no_answer)
        return position

    def told(self, position: Position, counts: AnyArray, table: np.ndarray) -> Position:
        """After the waiting batch's turn. The next one waits already if it has the same source."""
        return self._answered(position, Answer(counts, turns.evaluation_from(self.setup, table)))

    def after_turns(
        self, position: Position, evaluate: Callable[[Packed[Request]], Answer], count: int = 1
    ) -> Position:
        """Only the last turn is waited for. Those after their source has ended change nothing."""
        runs, source, _, batch, request = position
        assert request is not None
        turn = self.turn(source).executable.call
        for _ in range(count):
            runs, batch, request = turn(self._packed_setup, runs, batch, evaluate(request))
        following, generation = first_leaves(request, 1)[0].tolist()
        if following != source:
            return Position(runs, following, generation)
        return Position(runs, source, generation, batch, request)

    def empty_table(self, source: int) -> np.ndarray:
        shape = *self.axis, self.widths[source], self.columns
        return np.full(shape, np.inf, self.setup.space.dtype)

    def result(self, runs: Packed[Run]) -> Result:
        """In NumPy, always with a leading axis of runs."""
        return self.setup.named(self.with_axis(unpack(self._call(turns.result, runs))))

    def with_axis(self, tree: Tree) -> Tree:
        return tree if self.axis else tree_rows(tree, None)

    def turn(self, source: int) -> _TurnProgram:
        if source not in self._turns:
            with jax.default_device(host_device()):
                self._turns[source] = self._prepare_turn(source)
        return self._turns[source]

    def _answered(self, position: Position, answer: Answer) -> Position:
        return self.after_turns(position, lambda request: answer)

    def _unasked(self, runs: Packed[Run]) -> Position:
        return Position(runs, source=0 if self.axis else BETWEEN_STAGES, generation=0)

    def _call(self, fn: Callable[..., Tree], *arguments: object) -> Tree:
        return self._program(fn, *arguments).call(self._packed_setup, *arguments)

    def _program(self, fn: Callable[..., Tree], *arguments: object) -> Executable[Tree]:
        if fn not in self._others:
            with jax.default_device(host_device()):
                options = for_single_steps(self._numbers)
                program = Program("the search", fn, compiler_options=options)
                self._others[fn] = program.prepare(self._packed_setup, *arguments)
        return self._others[fn]

    def _prepare_turn(self, source: int) -> _TurnProgram:
        given = self._packed_setup, self._run_shapes
        blank = zeros_like(Program("the search", turns.first_batch, source).output_shapes(*given))
        answer = self._no_answer(source)
        is_long = not self.axis and expected_turns(self.setup)[source] > _TURNS_FOR_ONE_KERNEL
        if is_long and versions.HAS_SINGLE_KERNEL_LOOPS:
            fn, options = turns.take_turn_in_one_kernel, for_one_kernel()
        else:
            shapes = self.shapes if self.axis else [self.shapes[source]]
            largest = max(self._numbers, *(shape.largest_array for shape in shapes))
            fn, options = turns.take_turn, for_single_steps(largest)
        program = Program("the search", fn, source, compiler_options=options)
        return _TurnProgram(program.prepare(*given, blank.batch, answer), blank, answer)

    def _no_answer(self, source: int) -> Answer:
        table, setup = self.empty_table(source), self.setup
        evaluation = turns.evaluation_from(setup, table)
        if count := self.shapes[source].differentiated:
            gradients, jacobians = jax.tree.map(
                lambda values: np.zeros((count, *values.shape[1:], setup.space.dim), table.dtype),
                (evaluation.values, evaluation.constraint_values),
            )
            evaluation = evaluation._replace(gradients=gradients, jacobians=jacobians)
        return Answer(np.zeros(self.axis, np.int32), evaluation)


@dataclasses.dataclass(frozen=True)
class SteppedRuns:
    """The runs of a user's own loop, whose batches all have one width."""

    stepper: Stepper
    position: Position  # with a batch waiting, unless the runs have ended
    has_runs_axis: bool

    @classmethod
    def start(
        cls, setup: Setup, seed: AnyArray, x0: AnyArray | None, runs: int | None
    ) -> "SteppedRuns":
        stepper = Stepper(setup, runs or 1)
        position = stepper.start(seed, x0, np.arange(runs or 1, dtype=np.int32))
        return cls(stepper, stepper.asked(position), runs is not None)

    @classmethod
    def resume(cls, setup: Setup, runs: Run, has_runs_axis: bool) -> "SteppedRuns":
        stepper = Stepper(setup, np.size(runs.nfev))
        return cls(stepper, stepper.asked(stepper.resume(runs)), has_runs_axis)

    @property
    def runs(self) -> Run:
        return self._shown(unpack(self.position.runs))

    @functools.cached_property
    def batch(self) -> Batch:
        """As wide as the widest of the search, and without its notes."""
        if self.position.batch is None:
            best, axis = unpack(self.position.runs).best_point[..., None, :], self.stepper.axis
            own: PyTree = best, np.zeros((*axis, 1, 2), np.uint32), np.zeros(axis, np.int32), best
        else:
            own = unpack(self.position.batch)
        points, keys, count, trials, *_ = own
        rows = ..., np.minimum(np.arange(self.stepper.width), points.shape[-2] - 1), slice(None)
        return self._shown(Batch(points[rows], keys[rows], count, trials[rows]))

    def told(self, evaluation: Evaluation) -> "SteppedRuns":
        """After the turn of `batch`."""
        stepper, position = self.stepper, self.position
        if position.batch is None:
            return self
        table = stepper.empty_table(position.source)
        rows = self.batch.points.shape[:-1]
        columns = [np.reshape(part, (*rows, -1)) for part in evaluation if part is not None]
        table[...] = np.concatenate(columns, axis=-1)[..., : table.shape[-2], :]
        told = stepper.told(position, np.reshape(self.batch.count, stepper.axis), table)
        return dataclasses.replace(self, position=stepper.asked(told))

    def _shown(self, tree: Tree) -> Tree:
        return self.stepper.with_axis(tree) if self.has_runs_axis else tree
