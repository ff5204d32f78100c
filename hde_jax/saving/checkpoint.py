"""Saving runs and resuming them. The format is described in docs/file-formats.md."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax.algorithms.base import ChosenWidth, code_version
from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.algorithms.fronts.front_search import FrontSearch
from hde_jax.core import loop, polishing
from hde_jax.core.job import Job
from hde_jax.core.result import Status, respaced
from hde_jax.core.run import Run
from hde_jax.core.setup import Setup
from hde_jax.core.stopping import status_of
from hde_jax.fingerprint import digest
from hde_jax.objective.constraints import EQUALITY_TOLERANCE
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import Evaluations
from hde_jax.saving import migration
from hde_jax.saving.calls_file import CallsFile
from hde_jax.saving.file_format import FileFormat
from hde_jax.saving.identity import another_problem, describe_algorithm, problem_hash, rounded_hash
from hde_jax.saving.migration import Arrays
from hde_jax.saving.probes import Probes, RunProbes, recorded
from hde_jax.trees import AnyArray, by_name
from hde_jax.xla.program import Program

FORMAT = FileFormat("hde-jax checkpoint", 5)
_ASYNCHRONOUS = "asynchronous/"
_OF_PENDING = "violations", "constraint_values", "points", "keys"
_NOT_OF_RUNS = _ASYNCHRONOUS, "pending", "probes/", "sketches/"


class Saved(NamedTuple):
    runs: Run
    pending: Evaluations  # the first points of a batch that was cut short
    asynchronous: Mapping[str, np.ndarray] | None = None  # what such a search has besides its run


class Checkpoint:
    """The file that a job saves to and resumes from.

    Its `job` is the one to run: the given job, with the batch width that the saved runs began with.
    """

    def __init__(self, path: object, job: Job) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
            raise ValueError(f"checkpoint={path!r} is not valid. Pass the path of a file.")
        self._path, self.job = Path(path).expanduser(), job
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"checkpoint={path!r}: {error}. Choose another folder.") from error
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint={path!r} is in a read-only folder. Choose another.")
        self._contents = FORMAT.read(self._path) if self._path.exists() else None
        if self._contents is not None:
            self.job = job = _with_saved_width(job, self._contents[0])
        self._hash, self._settings = problem_hash(job, job.source.first_hash), _settings(job)
        self._probes = RunProbes()
        self._calls = None if job.record is None else CallsFile(self._path, job.record)

    def save(self, saved: Saved) -> None:
        runs, pending, asynchronous = saved
        if jax.process_index() == 0 or self.job.any_mesh is None:
            self._probes = self._probes.update(self.job, runs)
            # A function that logs its calls has another hash once it has run.
            hashes = [self._hash, *([problem_hash(self.job)] if _have_ended(runs) else [])]
            header = {
                "settings": self._settings,
                "hashes": hashes,
                "limits": _limits(self.job.setup),
                "calls": self._calls and self._calls.save(),
                "failures": self.job.failures.total,
            }
            arrays = {**by_name(runs), **_pending_arrays(pending), **self._probes.named()}
            arrays |= {_ASYNCHRONOUS + name: array for name, array in (asynchronous or {}).items()}
            FORMAT.write(self._path, header, arrays)

    def load(self) -> Saved | None:
        """The saved runs, or None if there is no file yet."""
        if self._contents is None:
            return None
        job, (header, arrays), self._contents = self.job, self._contents, None
        if len(arrays.get(_ASYNCHRONOUS + "values", ())) and not job.is_asynchronous:
            raise self._mismatch("it holds calls that only asynchronous=True can take up")
        self._check_settings(header)
        version = header["version"]
        if version < 5 and header["limits"] | {"may_stop": "True"} == _limits(job.setup):
            header["limits"] = _limits(job.setup)  # which those files do not record
        saved_runs = self._runs_in(arrays, version)
        runs = self._under_current_limits(saved_runs, header["limits"])
        is_unchanged = version < 5 or self._hash in header["hashes"]
        if job.is_final and _have_ended(runs) and not is_unchanged:
            raise self._mismatch("it holds the finished answer for other code or data")
        self._probes = RunProbes.take_from(arrays)
        probes = self._probes if version > 3 else migration.probes_of(header, job, saved_runs)
        if not probes.still_hold(job, is_unchanged):
            raise self._mismatch("its objective, args or constraints give other values")
        if self._calls is not None:
            self._calls.load(header["calls"])
        job.failures.resumed = header.get("failures", 0)
        # An edit may have mended pending values that the probes do not cover.
        is_usable = is_unchanged and migration.can_use_pending(version, job.setup, saved_runs)
        can_be_matched = "pending_points" in arrays or header["limits"] == _limits(job.setup)
        pending = self._pending_in(arrays) if is_usable and can_be_matched else Evaluations([])
        return Saved(runs, pending, self._asynchronous_in(arrays, is_unchanged))

    def _check_settings(self, header: dict[str, Any]) -> None:
        saved, current = header.get("settings", {}), self._settings
        if header["version"] < 5:
            saved, current = migration.settings_to_compare(header, self.job, current)
        for name, setting in current.items():
            # A function that is now found to need Python goes on there.
            if saved.get(name) != setting and (name, setting) != ("evaluation", "external"):
                reason = _difference(name, saved.get(name), setting)
                if header["version"] == 1 and name == "constraints" and self.job.setup.has_equality:
                    tolerance = EQUALITY_TOLERANCE[self.job.setup.space.dtype.name]
                    reason += f" (if it used the default, pass equality_tolerance={tolerance})"
                raise self._mismatch(reason)

    def _runs_in(self, arrays: Arrays, version: int) -> Run:
        job = self.job
        start = job.setup.anonymous(), job.seed, job.x0, np.arange(job.run_count, dtype=np.int32)
        starter = Program("the search", loop.start_runs)
        template = starter.output_shapes(*start)

        def fresh() -> Arrays:
            return jax.device_get(by_name(starter(*start)))

        expected = by_name(template)
        arrays = {name: a for name, a in arrays.items() if not name.startswith(_NOT_OF_RUNS)}
        arrays = migration.current_arrays(arrays, version, job.setup, fresh)
        if _shapes_and_types(arrays) != _shapes_and_types(expected):
            raise self._mismatch("its arrays do not fit these settings")
        return jax.tree.unflatten(jax.tree.structure(template), map(arrays.get, expected))

    def _pending_in(self, arrays: Arrays) -> Evaluations:
        parts = (arrays.get(f"pending_{name}") for name in _OF_PENDING)
        pending = Evaluations(arrays["pending"].tolist(), *parts)
        # Version 4 holds probes of them in place of their points.
        has_points = pending.points is not None
        calls = recorded([pending]) if has_points else Probes.take_from(arrays, "probes/pending")
        is_sound = calls is None or self._probes.are_reproduced(self.job, calls)
        return pending if is_sound else Evaluations([])

    def _asynchronous_in(self, arrays: Arrays, is_unchanged: bool) -> Arrays:
        """Names with a slash are the filler's memory, and the others have a row for each call."""
        names = [name for name in arrays if name.startswith(_ASYNCHRONOUS)]
        own = {name.removeprefix(_ASYNCHRONOUS): arrays[name] for name in names}
        calls = Probes.of(own["points"], own["values"]) if own else None
        if calls is None or not self._probes.are_reproduced(self.job, calls):
            return {}
        # The calls have been counted, and may be very many, so an edit drops only the failures.
        is_kept = np.isfinite(own["values"]).all(1) | is_unchanged
        return {name: rows if "/" in name else rows[is_kept] for name, rows in own.items()}

    def _under_current_limits(self, runs: Run, limits: dict[str, str]) -> Run:
        setup = self.job.setup
        budget, spent = int(limits["max_evals"]), int(runs.nfev.max())
        if "may_stop" in limits and setup.budget < spent:
            raise self._mismatch(f"it has spent {spent} evaluations, which is more than max_evals")
        if "may_stop" not in limits and setup.budget < budget:
            raise self._mismatch(f"its max_evals is {budget}, which can be raised but not lowered")
        if limits == _limits(setup):
            return runs
        return jax.device_get(Program("the search", _reopen_runs)(setup.anonymous(), runs))

    def _mismatch(self, reason: str) -> ValueError:
        return another_problem(self._path, reason)


def saved_settings(path: object) -> dict[str, Any] | None:
    """Those in the checkpoint at this path, which are empty if there is no file yet."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        return {}
    return FORMAT.read(Path(path).expanduser())[0].get("settings", {})


def _pending_arrays(pending: Evaluations) -> dict[str, np.ndarray]:
    whole = pending.rows(slice(len(pending.values)))
    parts = {f"pending_{name}": getattr(whole, name) for name in _OF_PENDING if whole.values}
    known = {name: part for name, part in parts.items() if part is not None}
    return {"pending": np.array(whole.values, float), **known}


def _have_ended(runs: Run) -> bool:
    return bool((np.asarray(runs.status) != int(Status.RUNNING)).all())


def saved_objective_count(path: Any) -> int | None:
    """None if the path holds no front."""
    if (saved_settings(path) or {}).get("algorithm", {}).get("class") != FrontSearch.__name__:
        return None
    return FORMAT.read(Path(path).expanduser())[1]["search/memory/values"].shape[-1]


def _difference(name: str, saved: object, current: object) -> str:
    """Of settings with several parts, only the first part that differs."""
    if isinstance(saved, dict) and isinstance(current, dict):
        part = next(key for key in current | saved if saved.get(key, ...) != current.get(key, ...))
        return f"its {name}'s {part} is {saved.get(part)}, not {current.get(part)}"
    return f"its {name} is {saved}, not {current}"


def _shapes_and_types(arrays: Mapping[str, AnyArray]) -> dict[str, object]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


def _settings(job: Job) -> dict[str, object]:
    setup, space = job.setup, job.setup.space
    return {
        "dimension": space.dim,
        "dtype": str(space.dtype),
        "bounds": digest(*space.identity()),
        "algorithm": describe_algorithm(setup.algorithm, space.dim),
        "algorithm code": code_version(setup.algorithm),
        "constraints": rounded_hash([(each.lower, each.upper) for each in job.source.constraints]),
        "x0": rounded_hash(job.x0),
        "runs": job.run_count,
        "seed": np.asarray(job.seed).tolist(),
        "direction": "minimize" if setup.sign > 0 else "maximize",
        "history": setup.history_samples,
        "polish": setup.polish,
        "record": None if job.record is None else job.record.is_whole,
        "evaluation": "compiled" if isinstance(job.objective, Objective) else "external",
    }


def _limits(setup: Setup) -> dict[str, str]:
    limits = {
        "max_evals": setup.budget,
        "target": setup.target,
        "xtol": np.float64(0) if setup.xtol is None else setup.xtol,
        "stall_evals": setup.stall_evals,
        "may_stop": setup.may_stop if setup.may_stop else None,
    }
    return {name: repr(limit.item()) for name, limit in limits.items() if limit is not None}


def _with_saved_width(job: Job, header: dict[str, Any]) -> Job:
    algorithm, saved = job.setup.algorithm, header.get("settings", {}).get("algorithm", {})
    if not isinstance(algorithm, AdaptiveHDE | FrontSearch) or type(algorithm.width) is int:
        return job
    width: Any = None if saved.get("width") is None else ChosenWidth(saved["width"])
    if width is None and isinstance(algorithm, FrontSearch):
        return job  # the file is not a front's, and will be refused
    setup = dataclasses.replace(job.setup, algorithm=dataclasses.replace(algorithm, width=width))
    return dataclasses.replace(job, setup=setup)


def _reopen_runs(setup: Setup, runs: Run) -> Run:
    """Recomputes each run's status and history under new limits, and restarts its polish."""

    def reopen(run: Run) -> Run:
        return run._replace(
            status=jnp.where(run.generation > 0, status_of(setup, run), int(Status.RUNNING)),
            history=run.history and respaced(run.history, setup.budget),
            polish=run.polish and polishing.start(setup, run),
        )

    return jax.vmap(reopen)(runs)
