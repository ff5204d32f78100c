"""The costs that a fit can minimise, and the least-squares problems that stand in for them.

With weighted residuals r, the robust costs are Σ s² rho((r / s)²), as in SciPy's `least_squares`.
For counts y with the means m, the cost is Poisson's deviance, 2 Σ (m - y + y log(y / m)).
"""

import dataclasses
from types import ModuleType
from typing import Literal

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax import checks
from hde_jax.fitting.data import Data, flattened
from hde_jax.fitting.task import Quadratic
from hde_jax.objective.layout import array_module
from hde_jax.xla.linalg import exact_product

LossName = Literal["squares", "poisson", "soft_l1", "huber", "cauchy"]
# The scales, in standard deviations, at which each has 95% of the efficiency of least squares.
ROBUST = {"soft_l1": 1.287, "huber": 1.345, "cauchy": 2.385}
_MEDIAN_SIZE = 0.6745  # of a normal deviate
_FAR_OUT = 1e3  # times the size of most data
_DROWNING = 1e12  # times the next smaller value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """Its methods take `values` [..., m]: the weighted residuals or, for counts, the means."""

    name: str = dataclasses.field(default="squares", metadata={"static": True})
    scale: Array | None = None  # of a robust loss
    counts: Array | None = None  # [m], for Poisson's
    shows_noise: Array | None = None  # [m]: 1 where a residual counts towards an estimated scale

    @property
    def is_estimated(self) -> bool:
        return self.shows_noise is not None

    def at_scale(self, scale: Array | None) -> "Loss":
        return self if scale is None else dataclasses.replace(self, scale=scale)

    def cost(self, values: Array) -> Array:
        xp = array_module(self, values)
        if self.counts is not None:
            return _deviance(values, xp.broadcast_to(self.counts, values.shape), xp).sum(-1)
        if self.scale is None:
            return (values**2).sum(-1)
        return self.scale**2 * self._robust(values, xp)[0].sum(-1)

    def signal(self, data: Data) -> Array:
        """The norm of the weighted data, from which the rounding of a cost follows."""
        xp, sizes = array_module(self, data), abs(data.weighted(data.y))
        if self.counts is not None:  # a count's weight is 1 / sqrt(count)
            return xp.sqrt(self.counts.sum())
        if self.scale is not None:  # an outlier has next to no weight, however large it is
            usual = _FAR_OUT * xp.nanmedian(xp.where((sizes > 0) | ~sizes.any(), sizes, xp.nan))
            sizes = xp.where((usual > 0) & xp.isfinite(sizes), xp.minimum(sizes, usual), sizes)
        return xp.sqrt((sizes**2).sum())

    def expand(self, values: Array, slopes: Array) -> tuple[Quadratic, Array]:
        """The cost near each point, and the autocorrelation of the residuals there.

        The gradient is exact. The curvature is Newton's in the means for counts, and that of
        iteratively reweighted least squares for a robust loss.
        """
        xp, barrier = array_module(self, values, slopes), None
        residuals = standardised = values
        if self.counts is not None:
            counts = xp.broadcast_to(self.counts, values.shape)
            standardised = (values - counts) / xp.sqrt(values + 1)
            residuals, weights, nearness = _poisson_terms(values, counts, xp)
            approaches = slopes * nearness[..., None, :]
            barrier = exact_product(approaches, approaches.mT)
            slopes = slopes * weights[..., None, :]
        elif self.scale is not None:
            weights = xp.sqrt(self._robust(values, xp)[1])
            residuals, standardised = values * weights, values * weights**2
            slopes = slopes * weights[..., None, :]
        cost = self.cost(values)
        quadratic = Quadratic(
            cost=xp.where(xp.isnan(cost), xp.inf, cost),
            gradient=exact_product(slopes, residuals[..., None])[..., 0],
            normal=exact_product(slopes, slopes.mT),
            barrier=barrier,
        )
        lagged = (standardised[..., 1:] * standardised[..., :-1]).sum(-1)
        return quadratic, lagged / (standardised**2).sum(-1)

    def suggested_scale(self, values: Array, free: Array) -> Array | None:
        """From the median size of the residuals [n, m], if the scale is to be estimated.

        A fit can pass through as many points as it has `free` parameters, so that many of the
        least are left out.
        """
        if self.shows_noise is None:
            return None
        xp, count = array_module(self, values, free), self.shows_noise.sum()
        last = values.shape[-1] - 1
        middle = last - xp.maximum(count - free.astype(count.dtype) - 1, 0) / 2
        sizes = xp.sort(xp.abs(values) * self.shows_noise[None], axis=-1)
        low, high = (sizes[:, side(middle).astype(np.int32)] for side in (xp.floor, xp.ceil))
        return ROBUST[self.name] / _MEDIAN_SIZE * (low + high) / 2

    def as_least_squares(
        self, values: Array, slopes: Array, count: Array, dof: Array
    ) -> tuple[Array, Array, Array | float]:
        """Residuals [m] and slopes [D, m] whose ordinary error bars are those of this loss.

        The third result is the cost's curvature as a share of theirs. For counts, this gives
        Fisher's information, Σ slope² / mean. For a robust loss with the influence psi = r rho',
        it gives Huber's (1981) covariance, K² Σ psi² / dof / mean(psi')² (JᵀJ)⁻¹.
        """
        xp = array_module(self, values, slopes, count, dof)
        if self.counts is not None:
            weights = xp.where(values == 0, 0, values**-0.5)
            return (values - self.counts) * weights, slopes * weights[None], 1.0
        if self.scale is None:
            return values, slopes, 1.0
        _, weights, curvatures = self._robust(values, xp)
        omitted = len(values) - count  # their residuals are 0, where the curvature is 1
        mean = (curvatures.sum() - omitted) / count
        variance = ((curvatures**2).sum() - omitted) / count - mean**2
        correction = 1 + (count - dof) / count * variance / mean**2
        return values * weights * correction / xp.where(mean > 0, mean, xp.nan), slopes, mean

    def _robust(self, residuals: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
        """rho(z), rho'(z) and psi' = rho' + 2 z rho'', at z = (residual / scale)²."""
        assert self.scale is not None
        z = (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            root = xp.sqrt(1 + z)
            return 2 * z / (root + 1), 1 / root, 1 / root**3
        if self.name == "cauchy":
            return xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)
        root = xp.sqrt(xp.maximum(z, 1))
        return xp.where(z <= 1, z, 2 * root - 1), 1 / root, (z <= 1).astype(z.dtype)


def _poisson_terms(means: Array, counts: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
    """Residuals, the weights of their slopes, and those of the barrier's.

    An empty bin's cost is linear in its mean, so nothing in it warns that the mean ends at zero.
    The barrier does, as in Dikin's affine scaling. A sliver of a count in the gradient keeps the
    mean just above zero, where a descent still has room to move along the limit.
    """
    eps = float(np.finfo(means.dtype).eps)
    least, sliver = eps**0.75, eps**0.55
    # Far out in a peak's tail, Newton's curvature would hold the peak's width fast. Fisher's,
    # which takes over below this mean, does not.
    rare = 0.1 * xp.minimum(counts.mean(-1, keepdims=True), 1)
    if_counted = xp.sqrt(counts / (means + rare)) / xp.sqrt(means)
    weights = xp.where(counts > 0, if_counted, 0.5 / xp.sqrt(means + 1))
    residuals = (1 - xp.where(counts > 0, counts / means, sliver / (means + least))) / weights
    nearness = xp.where(counts > 0, 0, (means + least) ** -0.5)
    # From outside, a step aims as far above zero as the means now lie below it.
    is_negative = means < 0
    is_outside = is_negative.any(-1, keepdims=True)
    return (
        xp.where(is_outside, xp.where(is_negative, 2 * means - sliver, 0), residuals),
        xp.where(is_outside, is_negative.astype(means.dtype), weights),
        xp.where(is_outside, 0, nearness),
    )


def _deviance(means: Array, counts: Array, xp: ModuleType) -> Array:
    """The inner `where`s keep NaN out of the derivative."""
    divisor = xp.where(counts > 0, counts, 1)
    excess = (means - counts) / divisor
    is_near = excess > -0.5
    near = xp.log1p(xp.where(is_near, excess, 0))
    logarithm = xp.where(is_near, near, xp.log(xp.where(is_near, 1, means / divisor)))
    terms = xp.where(counts > 0, counts * (excess - logarithm), means)
    return xp.where(means < 0, xp.nan, 2 * terms)


def read_loss(
    name: str, scale: ArrayLike | None, data: Data, has_sigma: bool, absolute_sigma: bool
) -> Loss:
    if name in ROBUST:
        if absolute_sigma:
            raise ValueError(
                f"loss={name!r} takes the size of the error bars from the residuals, since "
                "outliers do not follow sigma. Leave absolute_sigma out."
            )
        if name != "cauchy" and array_module(data) is np:
            _refuse_fill_values(name, data)
        if scale is None:
            return Loss(name, scale=_first_scale(name, data), shows_noise=_shows_noise(data))
        size = checks.number("loss_scale", scale)
        if not checks.is_traced(size) and not 0 < size < np.inf:
            raise ValueError(f"loss_scale={scale} is not valid. Pass a finite number above 0.")
        return Loss(name, scale=size.astype(float) if checks.is_traced(size) else size)
    if scale is not None:
        raise ValueError(
            f"loss_scale={scale} has no meaning for loss={name!r}. Leave it out, or choose "
            f"from: {', '.join(ROBUST)}."
        )
    if name == "squares":
        return Loss()
    if has_sigma:
        raise ValueError('loss="poisson" takes the errors from the model. Leave sigma out.')
    counts = data.weighted(data.y)
    xp = array_module(counts)
    if any(map(np.iscomplexobj, jax.tree.leaves(data.y))) or (xp is np and counts.min() < 0):
        raise ValueError(
            'loss="poisson" needs counts, and ydata has negative or complex values. Pass the raw '
            "counts, and put the background in the model."
        )
    return Loss(name, counts=xp.where(counts < 0, xp.nan, counts))


def _refuse_fill_values(name: str, data: Data) -> None:
    """Such a value adds so much to the cost that the rest of the data is lost in its rounding."""
    sizes = np.abs(data.weighted(data.y))
    upper = np.sort(sizes[sizes > 0])[(np.count_nonzero(sizes) - 1) // 2 :]
    if len(huge := upper[1:][upper[1:] > _DROWNING * upper[:-1]]):
        raise ValueError(
            f"ydata holds a value of size {huge[0]:.3g}, after any division by sigma, beside which "
            f"loss={name!r} cannot see the others. If it marks missing data, replace it with NaN "
            'and pass nan_policy="omit". Otherwise pass loss="cauchy".'
        )


def _first_scale(name: str, data: Data) -> Array:
    """The data's mean distance from a constant, which is more than a good model leaves."""
    xp, values = array_module(data), data.weighted(data.y)
    size = xp.abs(data.best_constant() - values).sum() / xp.maximum(data.count, 1).astype(float)
    size = xp.where(size > 0, size, xp.abs(values).max())
    scale = ROBUST[name] / _MEDIAN_SIZE * xp.where(size > 0, size, 1)
    return scale if xp is np else jax.lax.stop_gradient(scale)


def _shows_noise(data: Data) -> Array:
    """Values that are omitted, zero or mostly all the same can be met exactly, and show none."""
    xp, values = array_module(data), flattened(data.y)
    return ((values != 0) & (values != xp.median(values))).astype(float)
