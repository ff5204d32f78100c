"""Noticing a front that is not what it seems."""

import numpy as np

from hde_jax import checks
from hde_jax.engine.steps.front import Front
from hde_jax.engine.steps.result import Status

_FEWEST_LEVELS = 1000  # float32 numbers along a front; with fewer, rounding chooses its points


def warn_of_doubtful_front(front: Front) -> None:
    """Of a front that has no feasible point, or whose values float32 can barely tell apart."""
    has_failed = np.isin(front.status, (Status.INFEASIBLE, Status.NO_FINITE_VALUE))
    if has_failed.any():
        runs = f" in {has_failed.sum()} of {has_failed.size} runs" if has_failed.ndim else ""
        checks.warn(f"There is no front{runs}. {np.asarray(front.message)[has_failed][0]}")
    elif front.fun.dtype == np.float32 and np.all(front.status == Status.BUDGET_SPENT):
        values = np.asarray(front.fun).reshape(-1, front.fun.shape[-1])
        is_flat = np.ptp(values, axis=0) < _FEWEST_LEVELS * np.spacing(np.abs(values).max(0))
        if is_flat.any():
            flat = (f"fun[{i}] stays near {values[0, i]:.7g}" for i in np.flatnonzero(is_flat))
            checks.warn(
                f"All along the front, {' and '.join(flat)}. Either the objectives do not "
                "conflict, or max_evals is too small, or float32 hides their changes. Pass "
                'dtype="float64" to rule out the last.'
            )
