"""Many fits of one model, as for the pixels of an image.

Fits are vmapped in *groups* of one size, so each stage is one program. A *chunk* of several groups
takes its descents a few steps at a time, and then forms new groups of the unfinished fits.
"""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax import checks, versions
from hde_jax.core import loop
from hde_jax.core.job import memory_limit
from hde_jax.core.result import Result, Status
from hde_jax.core.setup import Setup
from hde_jax.core.tiling import make_tiling
from hde_jax.driver.monitor import Monitor, progress_bar
from hde_jax.fingerprint import digest
from hde_jax.fitting import loops, multistart
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.problem import Problem
from hde_jax.fitting.profiles import quantiles_for
from hde_jax.fitting.refinement import result_of
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.stacks import Arguments, Batch, read_batch
from hde_jax.fitting.task import Task
from hde_jax.fitting.uncertainty import Doubt
from hde_jax.machine import core_count, default_device
from hde_jax.objective.objective import Objective
from hde_jax.objective.tracing.computation import Traced, trace
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.identity import another_problem, describe_algorithm, problem_hash
from hde_jax.trees import PyTree, Tree, by_name, tree_rows
from hde_jax.xla.program import Program, for_loops, wait_for

FORMAT = FileFormat("hde-jax fit batch", 1)
_CPU_GROUP = 2**17  # numbers in a group's slopes, which should stay in a core's cache
_MOST_ON_CPU, _MOST_ELSEWHERE = 128, 2**15  # fits in a group
_COPIES = 64  # of the slopes, which leaves room for the search and the model's own arrays
_GROUPS_IN_A_CHUNK = 16
_STEPS = 8  # between two regroupings
_KEPT_MINIMA = 4
_SAVING_SHARE = 0.05  # of the time
_HASHED_OPTIONS = "x0", "target", "stall_evals", "xtol", "polish", "history", "keep_population"
_PROBES = 4
_NEEDS_JAX = (
    "batch_axes needs a model and constraints that JAX can trace. Write them with jax.numpy in "
    "place of numpy, or call fit for each data set in a loop."
)


class Parts(NamedTuple):
    """All that one fit needs."""

    setup: Setup
    objective: Objective
    seed: Array
    x0: Any
    model: Model
    task: Task


def fit_batch(
    with_problem: Callable[[Callable[[Problem], Any], Arguments], Any],
    given: Arguments,
    batch_axes: Any,
    are_counts: bool,
    monitor: Monitor,
) -> FitResult:
    """One fit of the batch is read as it is, which checks the arguments and sets the precision."""

    def suits_model(arguments: Arguments) -> bool:
        try:
            return with_problem(lambda _: True, arguments)
        except Exception:  # a model can object in any way
            return False

    def parts(_: tuple[()], *shares: Array) -> Parts:
        return with_problem(_parts_of, batch.arguments_with(list(shares)))

    def work(sample: Problem) -> FitResult:
        if not isinstance(sample.job.objective, Objective):
            raise TypeError(_NEEDS_JAX)
        make = trace(parts, (), *jax.eval_shape(lambda *each: each, *batch.rows(batch.fullest)))
        file = _BatchFile(monitor.checkpoint, partial(_identity, sample, batch))
        return BatchFitter(batch, make, sample.settings, file).run(monitor)

    batch = read_batch(given, batch_axes, are_counts, suits_model)
    try:
        return with_problem(work, batch.sample)
    except checks.UntraceableError as error:
        raise TypeError(_NEEDS_JAX) from error


def _identity(sample: Problem, batch: Batch) -> dict[str, Any]:
    """A hash of what the caller gave, and the cost at a few points for what that cannot see."""
    job, space, key = sample.job, sample.job.setup.space, jnp.zeros(2, np.uint32)
    assert isinstance(job.objective, Objective)
    arrays = [(np.ma.getdata(each.array), np.ma.getmask(each.array)) for each in batch.stacks]
    search = describe_algorithm(job.setup.algorithm, space.dim), job.setup.code_version
    options = [sample.options.get(name) for name in _HASHED_OPTIONS]
    settings = sample.settings, sample.budget, job.seed, options
    probes = [job.objective.at(point, key) for point in space.decode(space.sample(_PROBES), np)]
    return {
        "hash": digest(problem_hash(job), search, settings, arrays),
        "probes": list(map(float, jax.tree.leaves(probes))),
    }


def _parts_of(problem: Problem) -> Parts:
    job = problem.job
    assert isinstance(job.objective, Objective)
    return Parts(job.setup, job.objective, job.seed, job.x0, *problem.model_and_task())


def _start(_: FitSettings, parts: Parts) -> tuple[Result, Descents]:
    setup, objective, seed, x0, model, task = parts
    tiling, first = make_tiling(setup, 1, objective), jnp.zeros(1, np.int32)
    search = setup.named(loop.whole_runs(tiling, setup.anonymous(), objective, seed, x0, first))
    search, run = tree_rows((search, loops.start(model, task, search)), 0)
    return search, loops.check_autodiff(model, task, run) if model.may_lose_slopes else run


def _advance(_: FitSettings, parts: Parts, run: Descents) -> tuple[Descents, Array]:
    run = loops.descend(parts.model, parts.task, run, _STEPS)
    return run, multistart.status(parts.task, run) == int(Status.RUNNING)


def _finish(settings: FitSettings, parts: Parts, search: Result, run: Descents) -> FitResult:
    outcome = loops.finish(parts.model, parts.task, run, quantiles_for(settings.level))
    result = result_of(parts.model, parts.task, search, settings, outcome, Status.RUNNING)
    return dataclasses.replace(result, _minima=tree_rows(result._minima, slice(_KEPT_MINIMA)))


def _for_group(
    stage: Callable[..., Tree],
    settings: FitSettings,
    make: Traced,
    shares: list[Array],
    *own: PyTree,
) -> Tree:
    def for_one(shares: list[Array], *own: PyTree) -> Tree:
        return stage(settings, make.computation.outputs.unflatten(make.leaves(*shares)), *own)

    return jax.vmap(for_one)(shares, *own)


class BatchFitter:
    """`make` gives the `Parts` of a fit from its shares of the batch's arrays."""

    def __init__(
        self, batch: Batch, make: Traced, settings: FitSettings, file: "_BatchFile"
    ) -> None:
        self._batch, self._make, self._file = batch, jax.device_put(make), file
        self._stop, platform = threading.Event(), default_device().platform
        self._threads = core_count() if platform == "cpu" else 1
        self._group = _group_size(make, batch.size, platform)
        given = self._make, batch.rows(np.zeros(self._group, int))
        options = for_loops(platform)
        start, advance, finish = (
            Program("the fits", _for_group, stage, settings, compiler_options=options)
            for stage in (_start, _advance, _finish)
        )
        if file.done == batch.size:  # nothing need be compiled
            self._like = finish.output_shapes(*given, *start.output_shapes(*given))
            return
        self._start = start.prepare(*given)
        self._advance = advance.prepare(*given, self._start.shapes[1])
        self._finish = finish.prepare(*given, *self._start.shapes)
        self._like = self._finish.shapes

    def run(self, monitor: Monitor) -> FitResult:
        size, file, done = self._batch.size, self._file, self._file.done
        results = jax.tree.map(partial(_blank, size), self._like)
        results._bars.doubts[:] = Doubt.NO_FIT
        file.restore(results)
        try:
            with progress_bar(size, monitor.progress, "fits") as bar:
                bar.update(done)
                for rows, found in self._chunks(done, monitor.max_time) if done < size else ():
                    _write(results, rows, found)
                    done += len(rows)
                    bar.update(len(rows))
                    file.save_if_due(results, done)
            stop = Status.TIME_LIMIT
        except KeyboardInterrupt:
            stop = Status.INTERRUPTED
        finally:
            file.save(results, done)
        results.status[done:] = stop
        shaped = jax.tree.map(lambda a: a.reshape(self._batch.shape + a.shape[1:]), results)
        if doubts := shaped._counted_doubts():
            checks.warn(f"Of {size:,} fits, {'; '.join(doubts)}. See each one's message.")
        return shaped

    def _chunks(self, first: int, seconds: float | None) -> Iterator[tuple[np.ndarray, FitResult]]:
        """In order, from the fit with the number `first`, until the time is up."""
        wait_for((self._start, self._advance, self._finish))  # compiles, off the clock
        until = time.perf_counter() + (math.inf if seconds is None else seconds)
        size = self._batch.size
        groups = math.ceil((size - first) / self._group / self._threads)
        length = self._group * max(1, min(groups, _GROUPS_IN_A_CHUNK))
        chunks = [np.arange(n, min(n + length, size)) for n in range(first, size, length)]
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                fitted = pool.map(versions.with_these_settings(self._fit_chunk), chunks)
                for rows, found in zip(chunks, fitted, strict=True):
                    yield rows, found
                    if time.perf_counter() > until:
                        return
            finally:
                self._stop.set()

    def _fit_chunk(self, rows: np.ndarray) -> Any:
        if self._stop.is_set():
            return None
        shares, everyone = self._batch.rows(rows), np.arange(len(rows))
        searches, runs = self._in_groups(self._start, everyone, shares)
        running = everyone
        while len(running):
            advanced, goes_on = self._in_groups(self._advance, running, shares, runs)
            _write(runs, running, advanced)
            running = running[goes_on]
        return self._in_groups(self._finish, everyone, shares, searches, runs)

    def _in_groups(self, program: Any, rows: np.ndarray, *arguments: PyTree) -> Any:
        """The last group is filled with copies."""
        outputs = []
        for group in np.resize(rows, (math.ceil(len(rows) / self._group), self._group)):
            if self._stop.is_set():
                raise InterruptedError
            output = program.call(self._make, *tree_rows(arguments, group))
            outputs.append(jax.tree.map(np.asarray, output))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *outputs)


def _group_size(make: Traced, fits: int, platform: str) -> int:
    """A power of two, so that images of similar sizes share their programs."""
    parts: Parts = make.computation.outputs.unflatten(make.computation.jaxpr.out_avals)
    model, dtype = parts.model, parts.task.signal.dtype
    slopes = model.width * (1 + parts.task.space.dim) * model.constant.size
    if platform == "cpu":
        most = min(_MOST_ON_CPU, _CPU_GROUP / slopes)
    else:
        most = min(_MOST_ELSEWHERE, memory_limit() / (_COPIES * slopes * dtype.itemsize))
    return 2 ** int(math.log2(max(1, min(most, 2 * fits - 1))))


def _blank(size: int, like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full((size, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype)


def _write(whole: Tree, rows: np.ndarray, part: Tree) -> None:
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[rows] = values


class _BatchFile:
    """The checkpoint of a batch, which holds the results of its first fits."""

    def __init__(self, checkpoint: Any, identity: Callable[[], dict[str, Any]]) -> None:
        self._path = None if checkpoint is None else Path(checkpoint).expanduser()
        self.done, self._due = 0, 0.0
        self._arrays: dict[str, np.ndarray] = {}
        if self._path is None:
            return
        self._header = identity()
        if not self._path.exists():  # a path that cannot be written fails now
            self._path.parent.mkdir(parents=True, exist_ok=True)
            FORMAT.write(self._path, self._header | {"done": 0}, {})
        header, self._arrays = FORMAT.read(self._path)
        is_same = header["hash"] == self._header["hash"]
        if not (is_same and checks.are_close(header["probes"], self._header["probes"])):
            raise another_problem(self._path, "it holds the fits of other code, data or settings")
        self.done = header["done"]

    def restore(self, results: FitResult) -> None:
        for name, array in by_name(results).items() if self.done else ():
            array[: self.done] = self._arrays.pop(name)

    def save_if_due(self, results: FitResult, done: int) -> None:
        if (started := time.perf_counter()) >= self._due:
            self.save(results, done)
            self._due = started + (time.perf_counter() - started) / _SAVING_SHARE

    def save(self, results: FitResult, done: int) -> None:
        if self._path is not None and done > self.done:
            header = self._header | {"done": done}
            FORMAT.write(self._path, header, by_name(tree_rows(results, slice(done))))
            self.done = done
