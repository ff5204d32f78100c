"""Other libraries' optimisers, run on our problems under our budget."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hde_jax.core.job import Job
from hde_jax.objective.objective import Objective
from hde_jax.objective.python.host_objective import Evaluations, HostObjective
from hde_jax.problems.catalogue import Problem

_WIDTHS = (1, 32, 256)  # batches are padded to these, since each width is a program of its own


@dataclasses.dataclass(frozen=True)
class Peer:
    """Another library's optimiser, for `compare`.

    ```python
    import scipy.optimize


    def annealing(fun, bounds, max_evals, seed):
        scipy.optimize.dual_annealing(fun, bounds, maxfun=max_evals, seed=seed)


    study = hde.compare([hde.Peer(annealing)], ["rastrigin"], runs=3, dim=2, max_evals=500)
    ```

    Args:
        solve: Makes one run, as `solve(fun, bounds, max_evals, seed)`. `bounds` is a (D, 2) array
            and `seed` is a positive int. `fun` takes one point, or an array of shape (n, D), and
            moves a point outside the box on to its edge. It counts the points and keeps the best,
            and it ends the run with an exception when asked for more than `max_evals`. If the
            problem has `constraints` or `integrality`, `solve` gets those as keywords too. What
            it returns matters only for a `Problem` with `noiseless`, where a point is its answer.
        name: Its label in a study. The default is the name of `solve`.
    """

    solve: Callable[..., object]
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.solve):
            raise TypeError(
                f"solve={self.solve!r} is not callable. Pass a function of "
                "(fun, bounds, max_evals, seed)."
            )

    @property
    def label(self) -> str:
        return self.name or getattr(self.solve, "__name__", "peer")


@jax.jit
def _evaluate(
    objective: Objective, points: Array, keys: Array | None
) -> tuple[Array, Array | None]:
    keys = jax.numpy.zeros((len(points), 2), np.uint32) if keys is None else keys
    evaluation = objective.over(points, keys)
    return evaluation.values, evaluation.violations


class RunEnded(Exception):
    """Raised through a peer's own code, to stop it at the budget or the target."""


class PeerRun:
    """The objective that a peer calls. It notes every improvement."""

    def __init__(self, job: Job, seed: int) -> None:
        self._job, self._seed, self._space = job, seed, job.setup.space
        self._budget, self._target = int(job.setup.budget), float(job.setup.target)
        self._objective = job.objective
        if isinstance(job.objective, Objective):
            self._objective = jax.device_put(job.objective)
        self._bounds = np.stack([self._space.lower, self._space.upper], axis=1).astype(float)
        self._random = np.random.default_rng([seed, 1])  # apart from the peer's own stream
        self._was_ended = False
        self._best_point = self._bounds.mean(axis=1)
        self.nfev = 0
        self.improved_at, self.best_values = [0], [np.inf]

    def make(self, peer: Peer, problem: Problem) -> np.ndarray:
        """Runs the peer, and gives the point by which it is judged."""
        answer, keywords = None, {}
        if self._job.source.constraints:
            keywords["constraints"] = problem.constraints
        if self._space.integer is not None:
            keywords["integrality"] = np.array(self._space.integer)
        try:
            answer = peer.solve(self, self._bounds.copy(), self._budget, self._seed, **keywords)
        except Exception:  # some libraries turn `RunEnded` into an exception of their own
            if not self._was_ended:
                raise
        if self.nfev == 0:
            raise ValueError(
                f"The peer {peer.label!r} evaluated no point. It must call the `fun` that it is "
                "given, in this process."
            )
        if problem.noiseless is None or answer is None:
            return self._best_point
        if np.asarray(answer).shape != (len(self._bounds),):
            raise ValueError(
                f"The peer {peer.label!r} returned {answer!r:.80}. On a problem with noiseless, "
                "return one point, or None to be judged by the best value seen."
            )
        return self._decode(np.asarray(answer, float))

    def __call__(self, x: ArrayLike) -> float | np.ndarray:
        points, dim = np.asarray(x, float), len(self._bounds)
        if points.ndim not in (1, 2) or points.shape[-1] != dim:
            raise ValueError(
                f"A peer passed fun an array of shape {points.shape}. Pass one point of shape "
                f"({dim},), or several as the rows of an array of shape (n, {dim})."
            )
        batch = points.reshape(-1, dim)
        left = 0 if self.best_values[-1] <= self._target else self._budget - self.nfev
        values = self._spend(batch[:left]) if left and len(batch) else np.zeros(0)
        if len(batch) > left:
            self._was_ended = True
            raise RunEnded("The budget is spent or the target is reached.")
        return float(values[0]) if points.ndim == 1 else values

    def _spend(self, batch: np.ndarray) -> np.ndarray:
        points = self._decode(batch)
        values, is_feasible = self._values_at(points)
        for index in np.flatnonzero((values < self.best_values[-1]) & is_feasible):
            if values[index] < self.best_values[-1]:
                self.improved_at.append(self.nfev + int(index) + 1)
                self.best_values.append(float(values[index]))
                self._best_point = points[index]
        self.nfev += len(points)
        return values

    def _decode(self, points: np.ndarray) -> np.ndarray:
        """What the objective sees of these points of the search's box."""
        inside = np.minimum(np.maximum(points, self._bounds[:, 0]), self._bounds[:, 1])
        return np.asarray(self._space.decode(inside.astype(self._space.dtype), np))

    def _values_at(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values of decoded points, and whether each is feasible."""
        count, widest = len(points), _WIDTHS[-1]
        if isinstance(self._objective, HostObjective):
            known = Evaluations([])
            self._objective.evaluate(points.copy(), self._keys(count), known)
            values, violations = known.values, known.violations
        elif count > widest:
            blocks = map(self._values_at, np.split(points, range(widest, count, widest)))
            return tuple(map(np.concatenate, zip(*blocks, strict=True)))
        else:
            width = next(width for width in _WIDTHS if width >= count)
            padded = points if width == count else points.take(np.arange(width), 0, mode="clip")
            keys = self._keys(width) if self._job.setup.is_noisy else None
            values, violations = _evaluate(self._objective, padded, keys)
        violations = np.zeros(count) if violations is None else np.asarray(violations)
        return np.array(values, float)[:count], violations[:count] == 0

    def _keys(self, count: int) -> np.ndarray:
        return self._random.integers(2**32, size=(count, 2), dtype=np.uint32)

    def __reduce__(self) -> str:
        raise TypeError(
            "A peer's `fun` counts evaluations, so it cannot be sent to another process. Run the "
            "peer with one worker, and give the Problem an External with workers."
        )

    def __deepcopy__(self, memo: object) -> "PeerRun":
        """Libraries copy their problems, and a copy must spend the same budget."""
        return self
