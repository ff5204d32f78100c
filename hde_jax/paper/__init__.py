"""The experiments of Wang et al. (2014), the verdicts on its claims, and their report."""
