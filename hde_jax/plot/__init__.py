"""Pictures of results and studies. They need matplotlib, which the `plot` extra installs."""

from hde_jax.plot.fits import fit
from hde_jax.plot.searches import (
    convergence,
    critical_difference,
    ecdf,
    errors,
    front,
    ranks,
    scheme_shares,
)

__all__ = [
    "convergence",
    "critical_difference",
    "ecdf",
    "errors",
    "fit",
    "front",
    "ranks",
    "scheme_shares",
]
