"""Pictures of results and studies. Each function returns a matplotlib figure."""

from hde_jax.studies.plot.curves import convergence, ecdf, scheme_shares
from hde_jax.studies.plot.outcomes import critical_difference, errors, ranks
from hde_jax.studies.plot.panels import pyplot

__all__ = [
    "convergence",
    "critical_difference",
    "ecdf",
    "errors",
    "pyplot",
    "ranks",
    "scheme_shares",
]
