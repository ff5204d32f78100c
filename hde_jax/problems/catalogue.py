"""Problems by name."""

import dataclasses
from collections.abc import Callable
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from hde_jax import checks
from hde_jax.inputs.functions import Noisy
from hde_jax.problems import cec2008, classical

CLASSICAL = tuple(classical.SUITE)
CEC2008 = tuple(cec2008.SUITE)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A named minimisation problem. Make your own to use it in `compare`.

    Args:
        name: Its label in tables and plots.
        fun: The objective, as in `minimize`.
        bounds: As in `minimize`.
        optimum: The least value of `fun`; errors are measured from it.
        args: As in `minimize`.
        constraints: As in `minimize`. A run that ends infeasible has an infinite error.
        integrality: As in `minimize`.
    """

    name: str
    fun: Callable[..., Any]
    bounds: Any
    optimum: float = 0.0
    _: dataclasses.KW_ONLY
    args: Any = ()
    constraints: Any = ()
    integrality: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"name={self.name!r} is not valid. Pass Problem(name, fun, bounds).")
        checks.number("optimum", self.optimum, -np.finfo(float).max, np.finfo(float).max)


def get(name: str, dim: int, *, shifts: str | PathLike[str] | None = None) -> Problem:
    """A built-in problem, ready for `minimize(p.fun, p.bounds)`.

    Args:
        name: One of `CLASSICAL` or `CEC2008`.
        dim: The dimension; at most 1000 for CEC 2008.
        shifts: For CEC 2008, a folder with the organisers' files, such as
            `sphere_shift_func_data.mat` (or `.txt` or `.csv`). Without it, the shifts are seeded.
    """
    name, dim = checks.one_of("name", name, CLASSICAL + CEC2008), checks.whole_number("dim", dim)
    if name in CLASSICAL:
        if shifts is not None:
            raise ValueError(f"shifts={shifts!r} applies to CEC 2008 only, not to {name}.")
        fun, limit, _ = classical.SUITE[name]
    else:
        entry = cec2008.SUITE[name]
        fun, limit = Partial(entry.fun, cec2008.shift_vector(name, dim, shifts)), entry.limit
    return Problem(name, fun, np.tile([-float(limit), float(limit)], (dim, 1)))


class Sizes(NamedTuple):
    dim: int
    population: int
    max_evals: int


def paper_sizes(large_scale: bool, dim: int | None = None) -> Sizes:
    """The settings that the HDE paper is assumed to have used; its text has lost them."""
    if large_scale:
        dim = dim or 500
        return Sizes(dim, max(dim, 10), 5000 * dim)
    dim = dim or 25
    return Sizes(dim, 10 * dim, 500_000)


def shared_form(problem: Problem) -> tuple[Callable[..., Any], Any]:
    """`fun` and `args` such that all classical problems share one compiled program."""
    for index, entry in enumerate(classical.SUITE.values()):
        if problem.fun is entry.fun:
            return _ANY_CLASSICAL, (np.int32(index),)
    return problem.fun, problem.args


def _any_classical(x: Array, key: Array, index: Array) -> Array:
    branches = [
        fun if isinstance(fun, Noisy) else lambda x, key, fun=fun: fun(x)
        for fun, _, _ in classical.SUITE.values()
    ]
    return lax.switch(index, branches, x, key)


_ANY_CLASSICAL = Noisy(_any_classical)
