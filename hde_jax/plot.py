"""Pictures of results and studies. They need matplotlib, which the `plot` extra installs."""

from hde_jax.studies.plot import convergence, errors, ranks, scheme_shares

__all__ = ["convergence", "errors", "ranks", "scheme_shares"]
