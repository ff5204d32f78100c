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
from hde_jax.fitting import multistart
from hde_jax.fitting.loops import CompiledDescents
from hde_jax.fitting.model import Model
from hde_jax.fitting.multistart import Descents
from hde_jax.fitting.refinement import Refinement
from hde_jax.fitting.result import FitResult, FitSettings
from hde_jax.fitting.stacks import Batch
from hde_jax.fitting.task import Task
from hde_jax.fitting.uncertainty import Doubt
from hde_jax.machine import core_count, default_device
from hde_jax.objective.objective import Objective
from hde_jax.objective.tracing.computation import Traced
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.identity import another_problem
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


class Parts(NamedTuple):
    """All that one fit needs."""

    setup: Setup
    objective: Objective
    seed: Array
    x0: Any
    model: Model
    task: Task


class Progress(NamedTuple):
    """Of one fit. The last two have the leading axis of its one run."""

    task: Task
    search: Result
    runs: Descents


def _parts(make: Traced, shares: list[Array]) -> Parts:
    return make.computation.outputs.unflatten(make.leaves(*shares))


def _start(settings: FitSettings, parts: Parts) -> Progress:
    setup, objective, seed, x0, model, task = parts
    tiling, first = make_tiling(setup, 1, objective), jnp.zeros(1, np.int32)
    search = setup.named(loop.whole_runs(tiling, setup.anonymous(), objective, seed, x0, first))
    refinement = Refinement(CompiledDescents(model, in_lockstep=True), task, search, settings)
    task, runs = refinement.with_slopes_checked(refinement.start())
    return Progress(task, search, runs)


def _advance(_: FitSettings, parts: Parts, task: Task, runs: Descents) -> tuple[Descents, Array]:
    runs = CompiledDescents(parts.model, in_lockstep=True).advance(task, runs, _STEPS)
    return runs, multistart.status(task, runs)[0] == int(Status.RUNNING)


def _finish(settings: FitSettings, parts: Parts, progress: Progress) -> FitResult:
    descents, (task, search, runs) = CompiledDescents(parts.model, in_lockstep=True), progress
    result = Refinement(descents, task, search, settings).finished(task, runs, Status.RUNNING)
    minima = tree_rows(result._minima, (slice(None), slice(_KEPT_MINIMA)))
    return tree_rows(dataclasses.replace(result, _minima=minima), 0)


def _for_group(
    stage: Callable[..., Tree],
    settings: FitSettings,
    make: Traced,
    shares: list[Array],
    *own: PyTree,
) -> Tree:
    return jax.vmap(lambda shares, *own: stage(settings, _parts(make, shares), *own))(shares, *own)


class BatchFitter:
    """`make` gives the `Parts` of a fit from its shares of the batch's arrays."""

    def __init__(self, batch: Batch, make: Traced, settings: FitSettings) -> None:
        self._batch, self._make, self._stop = batch, jax.device_put(make), threading.Event()
        platform = default_device().platform
        self._threads = core_count() if platform == "cpu" else 1
        self._group = _group_size(make, batch.size, platform)

        def prepare(stage: Callable[..., Any], *own: PyTree) -> Any:
            options = for_loops(platform, has_many_stages=False)
            program = Program("the fits", _for_group, stage, settings, compiler_options=options)
            return program.prepare(self._make, batch.rows(np.zeros(self._group, int)), *own)

        self._start = prepare(_start)
        progress = self._start.shapes
        self._advance = prepare(_advance, progress.task, progress.runs)
        self._finish = prepare(_finish, progress)

    def run(self, monitor: Monitor, identity: Callable[[], str]) -> FitResult:
        size, stop = self._batch.size, Status.RUNNING
        results = jax.tree.map(partial(_blank, size), self._finish.shapes)
        results._bars.doubts[:] = Doubt.NO_FIT
        file = _BatchFile(monitor.checkpoint, identity, results)
        done = file.resume()
        try:
            with progress_bar(size, monitor.progress, "fits") as bar:
                bar.update(done)
                for rows, found in self._chunks(done, monitor.max_time):
                    _write(results, rows, found)
                    done += len(rows)
                    bar.update(len(rows))
                    file.save_if_due(done)
            stop = Status.TIME_LIMIT
        except KeyboardInterrupt:
            stop = Status.INTERRUPTED
        finally:
            file.save(done)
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
        progress = self._in_groups(self._start, everyone, shares)
        running = everyone
        while len(running):
            runs, goes_on = self._in_groups(
                self._advance, running, shares, progress.task, progress.runs
            )
            _write(progress.runs, running, runs)
            running = running[goes_on]
        return self._in_groups(self._finish, everyone, shares, progress)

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

    def __init__(self, checkpoint: Any, identity: Callable[[], str], results: FitResult) -> None:
        self._path = None if checkpoint is None else Path(checkpoint).expanduser()
        self._hash = None if checkpoint is None else identity()
        self._arrays, self._saved, self._due = by_name(results), -1, 0.0

    def resume(self) -> int:
        """Returns the number of fits that are done."""
        if self._path is None:
            return 0
        if not self._path.exists():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self.save(0)  # so that a path which cannot be written fails now
            return 0
        header, arrays = FORMAT.read(self._path)
        if header["hash"] != self._hash:
            raise another_problem(self._path, "it holds the fits of other code, data or settings")
        self._saved = header["done"]
        for name, array in self._arrays.items():
            array[: self._saved] = arrays[name]
        return self._saved

    def save_if_due(self, done: int) -> None:
        if (started := time.perf_counter()) >= self._due:
            self.save(done)
            self._due = started + (time.perf_counter() - started) / _SAVING_SHARE

    def save(self, done: int) -> None:
        if self._path is not None and done > self._saved:
            header = {"hash": self._hash, "done": done}
            FORMAT.write(self._path, header, tree_rows(self._arrays, slice(done)))
            self._saved = done
