"""Other libraries' optimisers, run on our problems under our budget."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hde_jax.studies.evaluator import Evaluator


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


class RunEnded(Exception):
    """Raised through a peer's own code, to stop it at the budget or the target."""


class PeerRun:
    """The objective that a peer calls. It notes every improvement."""

    def __init__(self, evaluator: Evaluator, budget: int, target: float, seed: int) -> None:
        self._evaluator, self._budget, self._target, self._seed = evaluator, budget, target, seed
        self._random = np.random.default_rng([seed, 1])  # apart from the peer's own stream
        self._was_ended = False
        self.nfev = 0
        self.best_point = evaluator.bounds.mean(axis=1)
        self.improved_at, self.best_values = [0], [np.inf]

    def make(self, peer: Peer, **keywords: object) -> object:
        """Runs the peer, and gives what it returned."""
        bounds, returned = self._evaluator.bounds.copy(), None
        try:
            returned = peer.solve(self, bounds, self._budget, self._seed, **keywords)
        except Exception:  # some libraries turn `RunEnded` into an exception of their own
            if not self._was_ended:
                raise
        if self.nfev == 0:
            raise ValueError(
                f"The peer {peer.label!r} evaluated no point. It must call the `fun` that it is "
                "given, in this process."
            )
        return returned

    def __call__(self, x: ArrayLike) -> float | np.ndarray:
        points, dim = np.asarray(x, float), len(self._evaluator.bounds)
        if points.ndim not in (1, 2) or points.shape[-1] != dim:
            raise ValueError(
                f"A peer passed fun an array of shape {points.shape}. Pass one point of shape "
                f"({dim},), or several as the rows of an array of shape (n, {dim})."
            )
        batch = points.reshape(-1, dim)
        left = 0 if self.best_values[-1] <= self._target else self._budget - self.nfev
        values = self._evaluate(batch[:left]) if left and len(batch) else np.zeros(0)
        if len(batch) > left:
            self._was_ended = True
            raise RunEnded("The budget is spent or the target is reached.")
        return float(values[0]) if points.ndim == 1 else values

    def _evaluate(self, batch: np.ndarray) -> np.ndarray:
        points = self._evaluator.decode(batch)
        values, is_feasible = self._evaluator(points, self._random)
        for index in np.flatnonzero((values < self.best_values[-1]) & is_feasible):
            if -np.inf < values[index] < self.best_values[-1]:
                self.improved_at.append(self.nfev + int(index) + 1)
                self.best_values.append(float(values[index]))
                self.best_point = points[index]
        self.nfev += len(points)
        return values

    def __reduce__(self) -> str:
        raise TypeError(
            "A peer's `fun` counts evaluations, so it cannot be sent to another process. Run the "
            "peer with one worker, and give the Problem an External with workers."
        )

    def __deepcopy__(self, memo: object) -> "PeerRun":
        """Libraries copy their problems, and a copy must spend the same budget."""
        return self
