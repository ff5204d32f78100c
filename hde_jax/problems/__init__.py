"""Benchmark problems: 13 classical functions, CEC 2008 F1 to F6, and BBOB's 24 functions."""

from hde_jax.problems.catalogue import BBOB, CEC2008, CLASSICAL, Problem, get

__all__ = ["BBOB", "CEC2008", "CLASSICAL", "Problem", "get"]
