"""A cell of a study: all runs of one algorithm on one problem, saved under its settings."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jax.tree_util import Partial

from hde_jax.algorithms.base import Algorithm
from hde_jax.calls.request import make_job
from hde_jax.inputs.external import External
from hde_jax.inputs.fingerprint import describe_algorithm, digest
from hde_jax.inputs.functions import Noisy, call_traced
from hde_jax.optimize import minimize
from hde_jax.problems.catalogue import Problem
from hde_jax.problems.sharing import shared_form
from hde_jax.search.result import Status
from hde_jax.storage import FileFormat

_FORMAT = FileFormat("hde-jax study cell", 1)
SAMPLES = 101


def _recompiled_on_change(fun: Any, constraints: Any) -> Any:
    """Or a program with an old value of some global compiled in would fill a new cell."""
    if isinstance(fun, Noisy):
        return Noisy(_recompiled_on_change(fun.fn, constraints))
    return Partial(_call, digest(fun, constraints), fun)


def _call(version: str, fun: Any, *arguments: Any) -> Any:
    return call_traced("objective", fun, *arguments)


@dataclasses.dataclass
class Cell:
    """Building one checks its arguments, so a study fails before its first run, not in its last."""

    algorithm: Algorithm
    problem: Problem
    runs: int
    seed: Any
    max_evals: Any

    def __post_init__(self) -> None:
        problem = self.problem
        self._shared = shared_form(problem)
        fun, args = self._shared.fun, self._shared.args
        if fun is problem.fun and not isinstance(fun, External):
            fun = _recompiled_on_change(fun, problem.constraints)
        self._arguments = {
            "fun": fun,
            "args": args,
            "history": SAMPLES,
            **{name: getattr(problem, name) for name in ("bounds", "constraints", "integrality")},
            **{name: getattr(self, name) for name in ("algorithm", "runs", "seed", "max_evals")},
        }
        job = make_job(**self._arguments)
        space = job.setup.space
        code = problem.fun.fn if isinstance(problem.fun, External) else problem.fun
        self.settings = {
            "algorithm": describe_algorithm(self.algorithm, space.dim),
            "problem": problem.name,
            "dimension": space.dim,
            "optimum": float(problem.optimum),
            "runs": self.runs,
            "seed": np.asarray(job.seed).tolist(),
            "max_evals": int(job.setup.budget),
            "dtype": str(space.dtype),
            "content": digest(
                (code, problem.args, job.objective.constraints),
                (*space.identity(), space.layout.paths, space.layout.shapes),
                self.algorithm,
            ),
        }

    def results(self, folder: Path | None) -> dict[str, np.ndarray]:
        """The saved results for exactly these settings, or new ones, which are then saved."""
        if folder is None:
            return self._compute()
        path = folder / f"{digest(self.settings)}.npz"
        if path.exists():
            header, arrays = _FORMAT.read(path)
            if header["settings"] == self.settings:
                return arrays
        arrays = self._compute()
        _FORMAT.write(path, {"settings": self.settings}, arrays)
        return arrays

    def _compute(self) -> dict[str, np.ndarray]:
        result = minimize(**self._arguments)
        if (np.asarray(result.status) == Status.INTERRUPTED).any():
            raise KeyboardInterrupt
        assert result.history is not None
        nfev, values, shares = result.history
        errors = np.asarray(result.fun, float) - self._shared.optimum
        return {
            "errors": np.where(result.success, errors, np.inf),
            "curves": np.asarray(values, float) - self._shared.optimum,
            "curve_nfev": np.asarray(nfev, np.int64),
            "scheme_shares": np.zeros((SAMPLES, 0))
            if shares is None
            else np.mean(np.array(shares, float), 0),
        }
