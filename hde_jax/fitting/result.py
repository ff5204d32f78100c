"""What `fit` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hde_jax.checks import is_traced
from hde_jax.core.result import Minimum, Result, Status, describe
from hde_jax.fitting import propagation, summary
from hde_jax.fitting.losses import ROBUST
from hde_jax.fitting.uncertainty import Doubt, Uncertainty
from hde_jax.objective.layout import Constant, Layout, Options, without_records
from hde_jax.trees import PyTree

_WINDOW = 9.0  # in chi-square, which is three standard deviations for one parameter
_APART = 5.0  # standard errors; in one quadratic basin, the window reaches only 3
_ENDINGS = {
    Status.CONVERGED: "The descents stopped finding new minima.",
    Status.NO_FINITE_VALUE: (
        "The sum of squares was NaN or infinite at every point tried. Check the data for NaN, "
        "sigma for values that are not above 0, and the model within the bounds."
    ),
}
_NO_FINITE_DEVIANCE = (
    "The deviance was NaN or infinite at every point tried. Check the counts for NaN and negative "
    "values. The model must be above 0 wherever there are counts, and nowhere below 0."
)
_UNCONFIRMED = (
    "There are many minima, and the best was found only once or barely beats the others, so a "
    "better one may have been missed. Raise max_evals, or narrow the bounds."
)
_NO_INTERVAL = (
    "The interval of {names} is NaN: its profile fell below the fit, or did not settle. A better "
    "minimum may have been missed. Raise max_evals."
)
_CAVEATS = {
    Doubt.TOO_FEW_POINTS: (
        "There are no more data points than parameters, so the scatter is unknown and stderr is "
        "infinite. Add data, or pass sigma with absolute_sigma=True."
    ),
    Doubt.UNDETERMINED: (
        "The data do not determine {names}, so stderr is infinite there: a change has no effect, "
        "or another parameter can undo it. Fix or remove a parameter."
    ),
    Doubt.ONLY_NOISE: (
        "The fit is no better than a constant, so the data do not determine {names}, and stderr is "
        "infinite there."
    ),
    Doubt.TOUCHES_ZERO: (
        "The model touches zero, which limits {names}, so stderr is NaN there. Pass intervals= for "
        "limits that allow for it."
    ),
    Doubt.UNDERFLOW: (
        "A count lies where the model is too small for a float to hold, which pulls the fit "
        "towards it. Add a background to the model, or leave that bin out."
    ),
    Doubt.ROUGH: (
        "The model does not vary smoothly with {names}, so stderr is NaN there. If it rounds its "
        "values or solves to a tolerance, make it more precise. If it has a step, pass intervals=."
    ),
    Doubt.ON_BOUND: (
        "The fit ends on the bounds of {names}, so stderr is NaN there. Widen them, make them "
        "equal to fix the parameter, or pass intervals= for a one-sided limit."
    ),
    Doubt.ON_CONSTRAINT: (
        "The fit ends against an inequality constraint on {names}, so stderr is NaN there. Relax "
        "it, or make it an equality."
    ),
    Doubt.MOSTLY_OUTLIERS: (
        "Most residuals lie beyond loss_scale, so the noise is unknown and stderr is NaN. Set "
        "loss_scale to about the size of the noise, or pass sigma."
    ),
    Doubt.ONLY_ROUNDING: (
        "The residuals are no larger than float32's rounding of the data, so the noise and any "
        "small effect are lost. Subtract an offset from the data, or fit in float64."
    ),
    Doubt.UNCONVERGED: (
        "The fit ended more than a standard error short of a minimum, so stderr is NaN. Allow "
        "more evaluations, and check that the model is smooth."
    ),
}


def _apart_from(
    layout: Layout, minima: tuple[Array, Array], point: Array, bars: Uncertainty
) -> list[Minimum]:
    """For one fit. `minima` holds the decoded points where descents ended, and their costs."""
    points, costs = (np.asarray(array) for array in minima)
    doubts = np.asarray(bars.doubts)
    if np.isin(doubts, [Doubt.NO_FIT, Doubt.UNCONVERGED]).any():
        return []
    # The ends along a flat valley are all one minimum.
    is_loose = np.isin(doubts, [Doubt.UNDETERMINED, Doubt.ONLY_NOISE, Doubt.ROUGH])
    reach = np.where(is_loose, np.inf, bars.stderr)
    reach = np.where(doubts == Doubt.DISCRETE, 0.5, _APART * reach)
    reach = np.maximum(reach, np.finfo(points.dtype).eps ** 0.5 * np.abs(point))
    kept, found = [np.asarray(point)], []
    for index in np.argsort(costs):
        is_apart = all((np.abs(points[index] - other) > reach).any() for other in kept)
        if is_apart and costs[index] < np.inf:
            kept.append(points[index])
            found.append(Minimum(layout.unflatten(points[index].copy()), float(costs[index])))
    return found


class FitSettings(NamedTuple):
    loss: str
    is_absolute: bool  # whether the size of the data's errors is known
    level: float | None  # of the intervals
    is_batch: bool = False  # whether several fits are of different data, and not runs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(Result):
    """A `Result` with error bars, which prints as a table.

    Its `fun` is the weighted sum of squares, Poisson's deviance, or the sum of a robust loss,
    which is twice SciPy's `cost`. Its `success` is also false if the best minimum is unconfirmed
    or was not reached, and `message` then says so. Of several fits, `result[3, 4]` gives one, and
    slices and masks give some.

    Attributes:
        stderr: Each parameter's standard error, in the structure of `x`. It is 0 for a fixed
            parameter, and NaN or infinite where there is none; `message` then says why.
        covariance: A (D, D) matrix if `x` is a vector. Otherwise each leaf of the structure holds
            the structure again, as in `covariance["a"]["b"]`.
        correlation: In the form of `covariance`; NaN for a parameter without an error bar.
        intervals: With `intervals=`, the lower and upper ends of the profile intervals, each like
            `stderr`. They end at a bound if the data allow it. Otherwise None.
        dof: The degrees of freedom: the n values that were fitted, less the free, continuous
            parameters, plus the independent equality constraints. A complex value counts twice,
            and an omitted one not at all.
        aic: Akaike's information criterion, by which the lower of two models of the same data is
            the better. It is n log(fun / n) + 2 k, as in lmfit, or fun + 2 k for counts or with
            `absolute_sigma`. Here k is n - dof, plus one for each free integer or choice. It is NaN
            for a robust loss.
        bic: The Bayesian information criterion, which is `aic` with k log(n) in place of 2 k.
        loss_scale: That of a robust loss, as it was given or estimated. Otherwise None.
        rivals: The other minima that were found within 9 of the best chi-square, best first, each
            with its `x` and `fun`. For several fits, a list of such lists.
    """

    _bars: Uncertainty
    _count: Array
    _is_unconfirmed: Array
    _settings: FitSettings = dataclasses.field(metadata={"static": True})
    _intervals: Array | None = None  # [2, D]
    loss_scale: Array | None = None

    @property
    def stderr(self) -> PyTree:
        return _like_x(self._layout, self._flat_stderr())

    @property
    def covariance(self) -> PyTree:
        stderr, xp = self._flat_stderr(), self._array_module()
        with np.errstate(invalid="ignore"):
            product = stderr[..., None] * stderr[..., None, :]
            matrix = xp.where(xp.isfinite(product), product * self._bars.correlation, product)
        return _like_x_twice(self._layout, matrix)

    @property
    def correlation(self) -> PyTree:
        return _like_x_twice(self._layout, self._flat_correlation())

    @property
    def intervals(self) -> tuple[PyTree, PyTree] | None:
        if self._intervals is None:
            return None
        low, high = (_like_x(self._layout, self._intervals[..., side, :]) for side in (0, 1))
        return low, high

    @property
    def dof(self) -> Array:
        return self._array_module().nan_to_num(self._bars.dof).astype(int)

    @property
    def aic(self) -> Array:
        return self._criterion(2)

    @property
    def bic(self) -> Array:
        xp = self._array_module()
        return self._criterion(xp.log(xp.maximum(self._count, 1)))

    @property
    def rivals(self) -> list[Any]:
        return self._for_each_run("rivals", FitResult._own_rivals)

    def propagate(self, fn: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of `fn(x)` and its standard error, to first order, with the correlations.

        `fn` may return a number, an array or a container of them, so the model itself gives a
        confidence band. Its slopes come from autodiff, or else from differences. A value that moves
        in steps gets its mean slope, and an error of 0 if no step is within three standard errors.
        The error is NaN or infinite where the value depends on a parameter that has no error bar.
        """
        return propagation.propagate(fn, self._layout, self._point, self._bars)

    @property
    def message(self) -> Any:
        if is_traced(self.status):
            return super().message
        on_host = jax.tree.map(np.asarray, self)
        messages = np.empty(on_host.fun.shape, object)
        for index in np.ndindex(messages.shape):
            messages[index] = " ".join([on_host._ending(index), *on_host._caveats(index)])
        return messages.tolist()

    def __getitem__(self, index: Any) -> "FitResult":
        if self.fun.ndim == 0:
            raise TypeError("This is one fit, which has no index. Its parameters are in x.")
        index = index if isinstance(index, tuple) else (index,)
        return jax.tree.map(lambda a: a[*index, *[slice(None)] * (a.ndim - self.fun.ndim)], self)

    def __repr__(self) -> str:
        if self._has_summary():
            return summary.as_text(self._summary())
        text = super().__repr__()
        if "\n" not in text:  # it is traced
            return text
        three_digits: Any = {"float_kind": "{:.3g}".format}
        with np.printoptions(formatter=three_digits, threshold=12, edgeitems=2, linewidth=88):
            stderr = str(jax.tree.map(np.asarray, self).stderr)
        return f"{text}\n   stderr: " + stderr.replace("\n", "\n" + " " * 11)

    def _repr_html_(self) -> str | None:
        return summary.as_html(self._summary()) if self._has_summary() else None

    def _has_summary(self) -> bool:
        is_array = isinstance(self.fun, np.ndarray | np.generic | Array)
        return (
            is_array and not is_traced(self.fun) and (self.fun.ndim == 0 or self._settings.is_batch)
        )

    def _summary(self) -> summary.Summary:
        fit = jax.tree.map(np.asarray, self)
        loss, level = self._settings.loss, self._settings.level
        stderr = fit._flat_stderr()
        if fit.fun.ndim:
            stderr = np.where(fit._bars.doubts == Doubt.DISCRETE, 0, stderr)
            points, errors = (array[fit.success] for array in (fit._point, stderr))
            return summary.Summary(
                parameters=summary.batch_rows(fit._layout, points, errors),
                statistics=summary.batch_statistics(fit.success, fit.nfev),
                notes=[f"Of the fits, {doubt}." for doubt in fit._counted_doubts()],
            )
        return summary.Summary(
            parameters=summary.parameter_rows(
                fit._layout, fit._point, stderr, fit._intervals, level
            ),
            statistics=summary.statistics_rows(loss, fit.fun, fit.dof, fit.aic, fit.bic, fit.nfev),
            notes=[
                *summary.strong_correlations(fit._layout, fit._flat_correlation()),
                *summary.rivals_note([rival.fun for rival in fit._own_rivals()]),
                *([f"Failed calls: {self.failures}."] if self.failures else []),
                *([f"Violation: {fit.violation:.3g}."] if fit.violation > 0 else []),
                fit.message if fit.success else f"No success. {fit.message}",
            ],
        )

    def _ending(self, index: tuple[int, ...]) -> str:
        """For one fit of a result in NumPy, why it ended."""
        status = Status(int(self.status[index]))
        if np.isnan(self._count[index]):
            return "The batch was stopped before this fit."
        if self._count[index] == 0:
            return "Every value of ydata is NaN or left out, so there is nothing to fit."
        if status == Status.NO_FINITE_VALUE and self._settings.loss == "poisson":
            return _NO_FINITE_DEVIANCE
        is_explained = bool(self.success[index]) or any(self._caveats(index))
        fun, violation, nit = (float(each[index]) for each in (self.fun, self.violation, self.nit))
        return _ENDINGS.get(status) or describe(status, is_explained, fun, violation, 0, nit)

    def _caveats(self, index: tuple[int, ...]) -> Iterator[str]:
        """For one fit of a result in NumPy, a sentence on each kind of doubt."""
        if self._is_unconfirmed[index]:
            yield _UNCONFIRMED
        doubts = np.asarray(self._bars.doubts[index])
        for doubt, text in _CAVEATS.items():
            names = [self._layout.coordinate(int(i)) for i in np.flatnonzero(doubts == doubt)]
            if names:
                yield text.format(names=", ".join(names))
        if self._intervals is not None:
            is_explained = np.isin(doubts, [Doubt.NO_FIT, Doubt.DISCRETE])
            is_explained |= np.isnan(float(self._bars.unit[index]))
            lost = np.flatnonzero(
                np.isnan(np.asarray(self._intervals[index])).any(0) & ~is_explained
            )
            if len(lost):
                names = [self._layout.coordinate(int(i)) for i in lost]
                yield _NO_INTERVAL.format(names=", ".join(names))

    def _counted_doubts(self) -> list[str]:
        """For a batch in NumPy, how many fits have each kind of doubt. Each counts once."""
        doubts, stderr = self._bars.doubts, self._flat_stderr()
        lacks_bar = ~np.isfinite(stderr) & (doubts != Doubt.DISCRETE)
        kinds: dict[str, Any] = {
            "were not made, as the batch was stopped": np.isnan(self._count),
            "had no data": self._count == 0,
            "did not succeed": ~self.success,
            "had parameters that the data do not determine": np.isinf(stderr).any(-1),
            "ended on a bound": (doubts == Doubt.ON_BOUND).any(-1),
            "lacked an error bar for another reason": lacks_bar.any(-1),
        }
        first = np.select(list(kinds.values()), list(np.arange(len(kinds))), len(kinds))
        counts = np.bincount(np.ravel(first), minlength=len(kinds))
        return [f"{count:,} {kind}" for kind, count in zip(kinds, counts, strict=False) if count]

    def _own_rivals(self) -> list[Minimum]:
        others = self._own_minima()[1:]
        return [other for other in others if other.fun - self.fun <= _WINDOW * self._bars.unit]

    def _own_minima(self) -> list[Minimum]:
        assert self._minima is not None
        others = _apart_from(self._layout, self._minima, self._point, self._bars)
        return [*best, *others] if (best := super()._own_minima()[:1]) else []

    def _criterion(self, price: Array | float) -> Array:
        """-2 log(likelihood), up to a constant, plus a price for each parameter."""
        xp, count = self._array_module(), self._count
        spare_options = sum(len(options.objects) - 1 for _, options in self._layout.choices)
        is_discrete = self._bars.doubts == int(Doubt.DISCRETE)
        discrete = xp.maximum(is_discrete.sum(-1) - spare_options, 0).astype(count.dtype)
        with np.errstate(divide="ignore"):
            misfit = self.fun if self._settings.is_absolute else count * xp.log(self.fun / count)
        criterion = misfit + price * (count - self._bars.dof + discrete)
        return criterion * np.nan if self._settings.loss in ROBUST else criterion

    def _flat_stderr(self) -> Array:
        return self._bars.reported_stderr(self._array_module())

    def _flat_correlation(self) -> Array:
        stderr, xp = self._flat_stderr(), self._array_module()
        has_bar = xp.isfinite(stderr) & (stderr > 0)
        both = has_bar[..., None] & has_bar[..., None, :]
        return xp.where(both, xp.clip(self._bars.correlation, -1, 1), xp.nan)

    def _array_module(self) -> ModuleType:
        return np if isinstance(self._point, np.ndarray) else jax.numpy


def _like_x(layout: Layout, vector: Array) -> PyTree:
    return _structured(layout, list(_blocks(layout, vector, axis=-1)))


def _like_x_twice(layout: Layout, matrix: Array) -> PyTree:
    if layout.is_vector:
        return matrix
    rows = _blocks(layout, matrix, axis=-2)
    return _structured(layout, [None if row is None else _like_x(layout, row) for row in rows])


def _blocks(layout: Layout, array: Array, axis: int) -> Iterator[Array | None]:
    """Each leaf's share of one axis, in the leaf's shape. A `Choice` is one number."""
    position = array.ndim + axis
    for span, shape, kind in zip(layout.spans(), layout.shapes, layout.kinds, strict=True):
        if isinstance(kind, Options):
            span, shape = slice(span.start, span.start + 1), ()
        block = array[(slice(None),) * position + (span,)]
        shape = array.shape[:position] + shape + array.shape[position + 1 :]
        yield None if isinstance(kind, Constant) else block.reshape(shape)


def _structured(layout: Layout, leaves: list[PyTree]) -> PyTree:
    return layout.in_order(without_records(layout.structure.unflatten(leaves)))
