"""Benchmark problems: 13 classical functions, BBOB, and the CEC suites of 2008, 2017 and 2022."""

from hde_jax.problems.catalogue import BBOB, CEC2008, CEC2017, CEC2022, CLASSICAL, Problem, get

__all__ = ["BBOB", "CEC2008", "CEC2017", "CEC2022", "CLASSICAL", "Problem", "get"]
