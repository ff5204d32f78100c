"""Benchmark problems: 13 classical functions in any dimension, and CEC 2008 F1 to F6."""

from hde_jax.problems.catalogue import CEC2008, CLASSICAL, Problem, get

__all__ = ["CEC2008", "CLASSICAL", "Problem", "get"]
