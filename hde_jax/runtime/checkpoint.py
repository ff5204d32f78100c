"""Saving runs and resuming them. The format is described in docs/file-formats.md."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax.algorithms.adaptive.default import AdaptiveHDE, ChosenWidth
from hde_jax.algorithms.base import Algorithm
from hde_jax.calls.host_objective import HostObjective
from hde_jax.calls.job import Job
from hde_jax.compiled import programs
from hde_jax.inputs.fingerprint import describe_algorithm, digest, mutation_functions, numbers_in
from hde_jax.inputs.functions import freeze, thaw
from hde_jax.inputs.objective import Objective
from hde_jax.inputs.tolerance import EQUALITY_TOLERANCE
from hde_jax.operators.randomness import Stream
from hde_jax.operators.sampling import uniform_points
from hde_jax.runtime import migration
from hde_jax.runtime.executor import Saved
from hde_jax.search import polishing
from hde_jax.search.history import respaced
from hde_jax.search.result import Status
from hde_jax.search.run import Run
from hde_jax.search.setup import Setup
from hde_jax.search.stopping import status_of
from hde_jax.storage import FileFormat
from hde_jax.trees import by_name

FORMAT = FileFormat("hde-jax checkpoint", 3)
_PROBES = 4


class Checkpoint:
    def __init__(self, path: Any, job: Job) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
            raise ValueError(f"checkpoint={path!r} is not valid. Pass the path of a file.")
        self._path, self._job = Path(path).expanduser(), job
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"checkpoint={path!r}: {error}. Choose another folder.") from error
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"checkpoint={path!r} is in a read-only folder. Choose another.")
        self._contents = FORMAT.read(self._path) if self._path.exists() else None
        if self._contents is not None:
            self._job = job = _with_saved_width(job, self._contents[0])
        self._settings = _settings(job)
        # Taken now: a function that logs its calls has another digest once it has run.
        self._objective = _objective_identity(job)

    @property
    def job(self) -> Job:
        """The job to run: that given, with the batch width of the machine that began it."""
        return self._job

    def save(self, runs: Run, pending: np.ndarray) -> None:
        if jax.process_index() == 0 or self._job.any_mesh is None:
            setup = self._job.setup
            header = {
                "settings": self._settings,
                "objective": self._objective,
                "limits": _limits(setup),
            }
            FORMAT.write(self._path, header, by_name(runs) | {"pending": pending})

    def load(self) -> Saved | None:
        """The saved runs, or None if there is no file yet."""
        if self._contents is None:
            return None
        job, (header, arrays), self._contents = self._job, self._contents, None
        settings, is_old = header.get("settings", {}), header["version"] == 1
        if is_old:
            settings = migration.settings_from_version_1(settings, self._settings)
        for name, current in self._settings.items():
            if (saved := settings.get(name)) != current:
                reason = f"its {name} is {saved}, not {current}"
                if is_old and name == "constraints" and job.setup.has_equality:
                    tolerance = EQUALITY_TOLERANCE[job.setup.space.dtype.name]
                    reason += f" (if it used the default, pass equality_tolerance={tolerance})"
                raise self._mismatch(reason)
        start = job.setup, job.seed, job.x0, np.arange(job.run_count, dtype=np.int32)
        template = jax.eval_shape(programs.start, *start)
        expected = by_name(template)
        pending = arrays.pop("pending", np.zeros(0))
        is_default = isinstance(job.setup.algorithm, AdaptiveHDE)
        if header["version"] < FORMAT.version and (job.setup.polish or is_default):
            fresh = jax.tree.map(np.asarray, by_name(jax.jit(programs.start)(*start)))
            # Values that were waiting may be for points that this release does not ask for.
            if is_default or (is_old and arrays["status"].any()):
                pending = np.zeros(0)
            migrated = (
                migration.arrays_from_version_1 if is_old else migration.arrays_from_version_2
            )
            arrays = migrated(arrays, fresh)
        improved_at = arrays.pop("improved_at", arrays.get("nfev"))
        if job.setup.stall_evals is not None and improved_at is not None:
            arrays["improved_at"] = improved_at
        if _signature(arrays) != _signature(expected):
            raise self._mismatch("its arrays do not fit these settings")
        runs: Run = jax.tree.unflatten(jax.tree.structure(template), map(arrays.get, expected))
        if not self._is_same_objective(header["objective"], runs):
            raise self._mismatch("its objective, args or constraints give other values")
        return self._under_current_limits(Saved(runs, pending), header["limits"])

    def _is_same_objective(self, saved: dict[str, Any], runs: Run) -> bool:
        """Code and closures may have changed harmlessly, so what decides is their values."""
        if saved["digest"] == self._objective["digest"] or not runs.nfev[0]:
            return True
        setup, objective = self._job.setup, self._job.objective
        tolerance = 1e3 * float(np.finfo(setup.space.dtype).eps)
        then, now = (np.array(identity["probes"], float) for identity in (saved, self._objective))
        if not np.allclose(then, now, rtol=tolerance / 16, atol=0, equal_nan=True):
            return False
        if setup.is_noisy:
            return True

        point = np.asarray(runs.best_point[:1])
        best = np.array([field[0] for field in runs.best_fitness[:2] if field is not None])
        again = _fitness_at(objective, point, setup.sign)
        cancellation = tolerance * np.nan_to_num(np.abs(now)).max(initial=0).clip(max=0.1)
        if np.allclose(best, again, rtol=tolerance, atol=cancellation):
            return True
        is_noisy = not np.array_equal(again, _fitness_at(objective, point, setup.sign))
        if is_noisy:
            message = f"Resuming {self._path}: the objective is noisy, so it could not be verified."
            warnings.warn(message, RuntimeWarning, stacklevel=6)
        return is_noisy

    def _under_current_limits(self, saved: Saved, limits: dict[str, str]) -> Saved:
        setup = self._job.setup
        budget = int(limits["max_evals"])
        if setup.budget < budget:
            raise self._mismatch(f"its max_evals is {budget}, which can be raised but not lowered")
        if limits == _limits(setup):
            return saved
        return Saved(jax.tree.map(np.asarray, _reopened(setup, saved.runs)), np.zeros(0))

    def _mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint={str(self._path)!r} belongs to another problem or other settings: "
            f"{reason}. It was left as it is. Repeat the original call, or choose another path."
        )


def _signature(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


def _settings(job: Job) -> dict[str, Any]:
    setup, space = job.setup, job.setup.space
    is_compiled = isinstance(job.objective, Objective)
    args = thaw(freeze(job.source.args)) if is_compiled else job.source.args
    limits = [(c.matrix, c.lower, c.upper) for c in job.objective.constraints]
    return {
        "dimension": space.dim,
        "dtype": str(space.dtype),
        "bounds": digest(*space.identity()),
        "constraints": digest(limits),
        "data in args": digest(numbers_in(args)),
        "algorithm": describe_algorithm(setup.algorithm, space.dim),
        "mutation code": digest(mutation_functions(setup.algorithm)),
        "algorithm code": None if setup.is_built_in else digest(_steps_of(setup.algorithm)),
        "runs": job.run_count,
        "seed": np.asarray(job.seed).tolist(),
        "x0": digest(job.x0),
        "direction": "minimize" if setup.sign > 0 else "maximize",
        "history": setup.history_samples,
        "polish": setup.polish,
        "evaluation": "compiled" if is_compiled else "external",
    }


def _steps_of(algorithm: Algorithm) -> list[Any]:
    return [getattr(type(algorithm), name) for name in ("init", "ask", "tell", "finish")]


def _limits(setup: Setup) -> dict[str, str]:
    limits = {
        "max_evals": setup.budget,
        "target": setup.target,
        "xtol": setup.xtol,
        "stall_evals": setup.stall_evals,
    }
    return {name: repr(limit.item()) for name, limit in limits.items() if limit is not None}


def _with_saved_width(job: Job, header: dict[str, Any]) -> Job:
    algorithm, saved = job.setup.algorithm, header.get("settings", {}).get("algorithm", {})
    if not isinstance(algorithm, AdaptiveHDE) or type(algorithm.width) is int:
        return job
    width = None if saved.get("width") is None else ChosenWidth(saved["width"])
    setup = dataclasses.replace(job.setup, algorithm=dataclasses.replace(algorithm, width=width))
    return dataclasses.replace(job, setup=setup)


def _objective_identity(job: Job) -> dict[str, Any]:
    """A hash of code and data and, unless evaluations are costly, the values at fixed points."""
    objective, probes = job.objective, []
    if isinstance(objective, Objective):
        probes = np.ravel(_probe(job.setup, dataclasses.replace(objective, mesh=None))).tolist()
    source = job.source
    functions = [getattr(source.fun, "fn", source.fun), *(c.fun for c in source.constraints)]
    return {"digest": digest(functions, source.args), "probes": list(map(repr, probes))}


@jax.jit
def _probe(setup: Setup, objective: Objective) -> jax.Array:
    space, random = setup.space, Stream.of(jnp.zeros(2, "uint32"), 0, jnp.arange(_PROBES))
    points = space.decode(uniform_points(random, "probe", space.lower, space.upper))
    return jnp.stack(jax.tree.leaves(objective.over(points, random.key_data("noise"))[:2]))


def _fitness_at(objective: Objective | HostObjective, point: np.ndarray, sign: int) -> np.ndarray:
    """The signed value and any violation at one point of shape [1, D]."""
    key: Any = np.zeros(2, np.uint32)
    found = np.array(jax.tree.leaves(objective.at(point[0], key)), np.float64)
    found[0] *= sign
    return np.where(np.isfinite(found), found, np.inf)


@jax.jit
def _reopened(setup: Setup, runs: Run) -> Run:
    """Runs that are judged anew, under a larger budget or other rules for stopping."""

    def reopen(run: Run) -> Run:
        return run._replace(
            status=jnp.where(run.generation > 0, status_of(setup, run), int(Status.RUNNING)),
            history=run.history and respaced(run.history, setup.budget),
            polish=run.polish and polishing.start(setup, run),
        )

    return jax.vmap(reopen)(runs)
