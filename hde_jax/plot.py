"""Pictures of results and studies. They need matplotlib, which the `plot` extra installs."""

from hde_jax.fitting.plot import fit
from hde_jax.studies.plot import (
    convergence,
    critical_difference,
    ecdf,
    errors,
    ranks,
    scheme_shares,
)

__all__ = ["convergence", "critical_difference", "ecdf", "errors", "fit", "ranks", "scheme_shares"]
