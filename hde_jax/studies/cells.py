"""A cell of a study: all runs of one algorithm on one instance of one problem."""

import dataclasses
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from hde_jax import checks
from hde_jax.algorithms.base import Algorithm, code_version
from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.arguments import as_tuple, with_job
from hde_jax.core.job import Job, runs_that_fit
from hde_jax.core.result import Result, Status
from hde_jax.driver.jobs import run_job
from hde_jax.driver.monitor import Monitor
from hde_jax.fingerprint import digest, is_ours
from hde_jax.objective.external import External
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import HostObjective
from hde_jax.precision import precision
from hde_jax.problems import bbob, cec
from hde_jax.problems.catalogue import Problem, differ_only_in_args, shared_form
from hde_jax.saving.identity import describe_algorithm, plain_function, problem_hash
from hde_jax.settings import seed_words
from hde_jax.studies.peers import Peer, PeerRun

SAMPLES = 101
# Raise it whenever the default's seeded results change, so that its saved cells are run again.
DEFAULT_REVISION = 4
_LONG_CELL = 1e9  # coordinates evaluated: from here on, the progress bar moves within a cell
_GENERATIONS_PER_REPORT = 20
_NO_SHARES = np.zeros((SAMPLES, 0))

Arrays = dict[str, np.ndarray]
Report = Callable[[float], None]  # is told the share of a cell that is done


class Outcome(NamedTuple):
    arrays: Arrays  # those of `Study`, without the axes of problems and algorithms
    settings: dict[str, Any]


def first_hits(nfev: np.ndarray, errors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """From samples [..., sample] to [..., target]; infinite where no sample reaches a target."""
    hits = [np.where(errors <= target, nfev, np.inf).min(axis=-1) for target in targets]
    return np.stack(hits, axis=-1)


def sampled_hits(arrays: Mapping[str, np.ndarray], targets: np.ndarray) -> np.ndarray:
    """Upper bounds on the evaluations to each target, from the samples of the curves."""
    # Under constraints, a curve starts with values of infeasible points, which may be lower.
    settled = np.maximum.accumulate(arrays["curves"][..., ::-1], axis=-1)[..., ::-1]
    errors = np.maximum(settled, arrays["errors"][..., None])
    return first_hits(arrays["curve_nfev"], errors, targets)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Cell:
    """Building one checks its arguments, so a study fails before its first run, not in its last."""

    label: str
    algorithm: Algorithm | Peer
    problem: Problem
    runs: int
    seed: ArrayLike
    max_evals: int | None
    targets: np.ndarray
    options: Mapping[str, Any]
    default_dtype: str | None  # that of a study which goes on from an earlier release
    sibling: "Cell | None"  # an earlier cell that differs only in its problem

    def __post_init__(self) -> None:
        self.outcome: Outcome | None = None
        algorithm = self.algorithm
        ignores_noise = is_ours(type(algorithm)) and not isinstance(algorithm, Peer | AdaptiveHDE)
        self._shared: Problem = shared_form(self.problem, may_seem_noisy=ignores_noise)
        self._monitor = Monitor(max_time=self.options.get("max_time"))
        self.job: Job = self._make_job()
        space = self.job.setup.space
        if isinstance(algorithm, Peer) and space.unlimited is not None:
            raise ValueError("A peer needs limits, and Near gives none. Give the problem a box.")
        self.evaluations = self.runs * int(self.job.setup.budget)
        self.users_code = algorithm if isinstance(algorithm, Peer) else code_version(algorithm)
        content = problem_hash(self.job, digest(_code_of(self.problem.fun), self.problem.args))
        self.settings: dict[str, Any] = {
            "algorithm": _describe(algorithm, space.dim),
            "problem": self.problem.name,
            "dimension": space.dim,
            "optimum": float(self.problem.optimum),
            "runs": self.runs,
            "seed": np.asarray(self.job.seed).tolist(),
            "max_evals": int(self.job.setup.budget),
            "dtype": str(space.dtype),
            "content": digest(content, self.users_code),
            "instance": self.problem.instance,
            "options": plain_options(self.options, digest),
            "targets": digest(rounded_targets(self.targets)),
            "noise": digest(self.problem.noiseless, getattr(self.problem.fun, "noisy", False)),
        }

    @property
    def suits_a_thread(self) -> bool:
        """Whether it runs no Python of the user's, and an earlier cell compiles its program."""
        if self.sibling is None or {"devices", "batch_size"} & set(self.options):
            return False
        is_built_in = self._shared is not self.problem and isinstance(self.job.objective, Objective)
        return is_built_in and not self.problem.noiseless and isinstance(self.algorithm, Algorithm)

    def in_its_precision(self) -> AbstractContextManager[None]:
        """A block for computing, saving and checking it."""
        problem = self.problem
        users_code = plain_function(problem.fun), problem.args, problem.constraints
        return precision(self.job.setup.space.dtype, users_code, problem.noiseless, self.algorithm)

    def compute(self, report: Report | None) -> tuple[Arrays, np.ndarray]:
        """The cell's arrays, and the point that each run returned."""
        try:
            if isinstance(self.algorithm, Peer):
                arrays, points = self._run_peer(self.algorithm, report)
            else:
                arrays, points = self._run_algorithm(report)
        except checks.UntraceableError:  # its trace has proved wrong at the result
            if not self.job.comparisons or self.job.setup.is_noisy:
                raise
            self._shared = dataclasses.replace(self.problem, fun=External(self.problem.fun))
            self.job = self._make_job()
            return self.compute(report)
        if self.problem.noiseless is not None:  # a lucky draw must gain nothing
            errors = self.noiseless_errors(points)
            errors[~(np.isfinite(arrays["errors"]) & np.isfinite(errors))] = np.inf
            hits = first_hits(arrays["curve_nfev"][:, -1:], errors[:, None], self.targets)
            arrays |= {"errors": errors, "target_nfev": hits}
        return arrays, points

    def initial_errors(self) -> np.ndarray:
        """Each run's least error in its initial population."""
        result = self._run(Monitor(callback=lambda _: True, callback_every=1))
        assert result.history is not None
        return np.asarray(result.history.fun[:, 0], float) - self._shared.optimum

    def _make_job(self) -> Job:
        problem, sibling = self._shared, self.sibling
        if sibling is not None and differ_only_in_args(problem, sibling._shared):
            # Tracing a suite's derivatives again would take longer than a run does.
            job = _with_args(sibling.job, problem.args)
            return dataclasses.replace(job, seed=seed_words(self._own_seed()))
        options = {name: value for name, value in self.options.items() if name != "max_time"}
        target = options.pop("target", None)
        options["dtype"] = options.get("dtype") or self.default_dtype
        job = with_job(
            lambda job: job,
            problem.fun,
            problem.bounds,
            args=problem.args,
            constraints=problem.constraints,
            integrality=problem.integrality,
            # A peer needs only the job's objective, space and limits.
            algorithm="dhde" if isinstance(self.algorithm, Peer) else self.algorithm,
            runs=self.runs,
            seed=self._own_seed(),
            max_evals=self.max_evals,
            history=SAMPLES,
            **options,
        )
        dtype = job.setup.space.dtype
        changes: dict[str, Any] = {"milestones": _as_values(self.targets, problem.optimum, dtype)}
        changes["may_stop"] = np.asarray(False)  # all algorithms get the same budget
        if target is not None:
            changes["target"] = _as_values(checks.number("target", target), problem.optimum, dtype)
        return dataclasses.replace(job, setup=dataclasses.replace(job.setup, **changes))

    def _own_seed(self) -> ArrayLike:
        """Instances are pooled as independent runs, so no two may share their random numbers."""
        if self.problem.instance is None:
            return self.seed
        name = zlib.crc32(self.problem.name.encode())
        words = np.asarray(seed_words(self.seed)).tolist()
        return np.random.SeedSequence([*words, name, self.problem.instance]).generate_state(2)

    def _run(self, monitor: Monitor) -> Result:
        result = run_job(self.job, monitor)
        if (np.asarray(result.status) == Status.INTERRUPTED).any():
            raise KeyboardInterrupt
        return result

    def _reporting_monitor(self, report: Report | None) -> Monitor:
        in_python = isinstance(self.job.objective, HostObjective)
        is_long = in_python or self.evaluations * self.job.setup.space.dim >= _LONG_CELL
        if report is None or not is_long or runs_that_fit(self.job.setup, self.runs) < self.runs:
            return self._monitor
        return dataclasses.replace(
            self._monitor,
            callback=lambda snapshot: report(snapshot.nfev.sum() / self.evaluations),
            callback_every=_GENERATIONS_PER_REPORT if in_python else None,
        )

    def _run_algorithm(self, report: Report | None) -> tuple[Arrays, np.ndarray]:
        result, optimum = self._run(self._reporting_monitor(report)), self._shared.optimum
        assert result.history is not None
        nfev, values, shares = result.history
        final, reached = np.asarray(result.fun, float), np.asarray(result._reached)
        has_answer = (final < np.inf) & (np.asarray(result.violation) == 0)
        arrays = {
            "errors": np.where(has_answer, final - optimum, np.inf),
            "curves": np.asarray(values, float) - optimum,
            "curve_nfev": np.asarray(nfev, np.int64),
            "first_errors": self._first_values() - optimum,
            "scheme_shares": _NO_SHARES if shares is None else np.array(shares, float).mean(0),
            "target_nfev": np.where(reached > 0, reached.astype(float), np.inf),
        }
        return arrays, np.asarray(result._point)

    def _first_values(self) -> np.ndarray:
        """Each run's value at its first point, or NaN if that is infeasible or not known."""
        job = self.job
        if isinstance(job.objective, HostObjective):
            if runs_that_fit(job.setup, self.runs) < self.runs:  # the first batch lacks some
                return np.full(self.runs, np.nan)
            return job.objective.batches.first_values(self.runs)
        one: Any = np.ones_like(job.setup.budget)
        setup = dataclasses.replace(job.setup, budget=one)
        result = run_job(dataclasses.replace(job, setup=setup, is_final=False), Monitor())
        return np.where(np.asarray(result.violation) == 0, np.asarray(result.fun, float), np.nan)

    def _run_peer(self, peer: Peer, report: Report | None) -> tuple[Arrays, np.ndarray]:
        seeds = np.random.default_rng(np.asarray(self.job.seed)).integers(1, 2**31, self.runs)
        samples = np.linspace(1, int(self.job.setup.budget), SAMPLES).round().astype(np.int64)
        rows: list[dict[str, Any]] = []
        points = []
        for seed in seeds.tolist():
            run = PeerRun(self.job, seed)
            points.append(run.make(peer, self.problem))
            errors = np.array(run.best_values) - self._shared.optimum
            nfev = np.minimum(samples, run.nfev)
            row = {
                "errors": errors[-1],
                "curves": errors[np.searchsorted(run.improved_at, nfev, side="right") - 1],
                "curve_nfev": nfev,
                "first_errors": errors[1] if run.improved_at[1:2] == [1] else np.nan,
                "target_nfev": first_hits(np.array(run.improved_at), errors, self.targets),
            }
            rows.append(row)
            if report is not None:
                report(len(rows) / self.runs)
        self.job.failures.warn()
        for comparison in self.job.comparisons:
            comparison.check(np.stack(points).astype(self.job.setup.space.dtype))
        arrays = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
        return arrays | {"scheme_shares": _NO_SHARES}, np.stack(points)

    def noiseless_errors(self, points: np.ndarray) -> np.ndarray:
        problem, space = self.problem, self.job.setup.space
        args = as_tuple(problem.args)
        assert problem.noiseless is not None
        values = [problem.noiseless(space.layout.unflatten(point), *args) for point in points]
        return np.array(values, float).reshape(len(points)) - problem.optimum


def _with_args(job: Job, args: tuple[object, ...]) -> Job:
    """The job with other arrays of the same shapes. They are the last of its objective's data."""
    assert isinstance(job.objective, Objective)
    traced, arrays = job.objective.fun, jax.tree.leaves(args)
    constants, replaced = traced.data[: -len(arrays)], traced.data[-len(arrays) :]
    fresh = [np.asarray(new, old.dtype) for new, old in zip(arrays, replaced, strict=True)]
    traced = dataclasses.replace(traced, data=(*constants, *fresh))
    objective = dataclasses.replace(job.objective, fun=traced)
    return dataclasses.replace(job, objective=objective, source=job.source._replace(args=args))


def _as_values(targets: np.ndarray | float, optimum: float, dtype: np.dtype) -> np.ndarray:
    """The objective's values that reach the targets, rounded so that none is easier."""
    with np.errstate(over="ignore"):
        values = np.add(optimum, targets).astype(dtype)
    is_easier = values.astype(float) - optimum > targets
    return np.where(is_easier, np.nextafter(values, dtype.type(-np.inf)), values)


def _code_of(fun: Callable[..., object]) -> object:
    if isinstance(fun, bbob.Function):  # the last digits of its matrices depend on the processor
        return fun.formula, fun.least_value
    if isinstance(fun, cec.Function):  # and these matrices on how we arrange the organisers' data
        return fun.name, fun.data_hash
    return plain_function(fun)


def _describe(algorithm: Algorithm | Peer, dim: int) -> Mapping[str, object]:
    if isinstance(algorithm, Peer):
        return {"class": "Peer"}
    revision = {"revision": DEFAULT_REVISION} if isinstance(algorithm, AdaptiveHDE) else {}
    return describe_algorithm(algorithm, dim) | revision


def plain_options(options: Mapping[str, object], hashed: Callable[..., str]) -> dict[str, object]:
    return {
        name: value if value is None or type(value) in (bool, int, float, str) else hashed(value)
        for name, value in sorted(options.items())
    }


def rounded_targets(targets: np.ndarray) -> list[str]:
    """The last digit of a power depends on the processor."""
    return [f"{target:.12g}" for target in targets]
