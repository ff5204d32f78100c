"""Problems by name or from `ioh`, and the forms in which a suite shares one program."""

import dataclasses
from collections.abc import Callable
from difflib import get_close_matches
from os import PathLike
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from hde_jax import checks
from hde_jax.objective.external import External
from hde_jax.objective.tracing.functions import Noisy
from hde_jax.problems import bbob, bbob_formulas, cec, cec2008, cec_formulas, classical

CLASSICAL = tuple(classical.SUITE)
CEC2008 = tuple(cec2008.SUITE)
CEC2017 = tuple(cec.CEC2017.names)
CEC2022 = tuple(cec.CEC2022.names)
BBOB = tuple(bbob.SUITE)
WITH_SHIFTS = CEC2008 + CEC2017 + CEC2022
NEED_TWO_COORDINATES = ("rosenbrock", "cec2008_f3", *BBOB)
NUMBERED_NAMES = (
    "bbob_f1 to bbob_f24, cec2008_f1 to cec2008_f6, cec2017_f1 and cec2017_f3 to cec2017_f30, and "
    "cec2022_f1 to cec2022_f12"
)
_ANY_ERROR = {bbob.Function: bbob_formulas.any_error, cec.Function: cec_formulas.error}
_CLASSICAL = [entry.fun for entry in classical.SUITE.values()]
_NOISELESS = [fun for fun in _CLASSICAL if not isinstance(fun, Noisy)]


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
        instance: Problems of one name and dimension that differ in this number share a row of a
            study, which pools their runs.
        noiseless: For a noisy `fun`, its true value `noiseless(x, *args)`. A run's final error is
            then the true one at the point that it returns, so a lucky draw gains nothing.
    """

    name: str
    fun: Callable[..., Any]
    bounds: Any
    optimum: float = 0.0
    _: dataclasses.KW_ONLY
    args: Any = ()
    constraints: Any = ()
    integrality: Any = None
    instance: int | None = None
    noiseless: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"name={self.name!r} is not valid. Pass Problem(name, fun, bounds).")
        checks.number("optimum", self.optimum, -np.finfo(float).max, np.finfo(float).max)
        if self.instance is not None:
            object.__setattr__(self, "instance", checks.whole_number("instance", self.instance, 0))
        if self.noiseless is not None and not callable(self.noiseless):
            raise TypeError(f"noiseless={self.noiseless!r} is not callable. Pass a function of x.")


def get(
    name: str, dim: int, *, instance: int | None = None, shifts: str | PathLike[str] | None = None
) -> Problem:
    """A built-in problem, ready for `minimize(p.fun, p.bounds)`.

    ```python
    problem = hde.problems.get("bbob_f1", 5, instance=2)
    error = problem.fun(jnp.zeros(5)) - problem.optimum
    ```

    Args:
        name: One of `CLASSICAL`, `CEC2008`, `CEC2017`, `CEC2022` or `BBOB`.
        dim: The dimension; at most 1000 for CEC 2008, and at least 2 for BBOB and Rosenbrock.
            CEC 2017 takes 10, 30, 50 or 100, and CEC 2022 takes 10 or 20.
        instance: For BBOB, the number of the instance, as in COCO and `ioh`. The default is 1.
        shifts: For CEC 2008, a folder with the organisers' files, such as
            `sphere_shift_func_data.mat` (or `.txt` or `.csv`). Without it, the shifts are seeded.
            For CEC 2017 and CEC 2022, the organisers' folder `input_data`. Without it, the files
            come from minionpy, which the `cec` extra installs.
    """
    name, dim = _known_name(name), checks.whole_number("dim", dim)
    if dim == 1 and name in NEED_TWO_COORDINATES:
        raise ValueError(f"dim=1 is too small. {name} needs a dimension of at least 2.")
    if shifts is not None and name not in WITH_SHIFTS:
        raise ValueError(
            f"shifts={shifts!r} applies to CEC 2022, CEC 2017 and CEC 2008 only, not to {name}."
        )
    if instance is not None and name not in BBOB:
        raise ValueError(f"instance={instance!r} applies to BBOB only, not to {name}.")
    fun: Callable[..., Any]
    optimum = 0.0
    if name in BBOB:
        instance = checks.whole_number("instance", 1 if instance is None else instance, 0)
        fun = bbob.function(name, dim, instance)
        limit, optimum = bbob.LIMIT, fun.least_value
    elif name in cec.CONTEST_OF:
        fun = cec.function(name, dim, shifts)
        limit, optimum = cec.LIMIT, fun.least_value
    elif name in CEC2008:
        fun, limit, _ = cec2008.SUITE[name]
        fun = Partial(fun, cec2008.shift_vector(name, dim, shifts))
    else:
        fun, limit, _ = classical.SUITE[name]
    return Problem(name, fun, np.full((dim, 2), [-limit, limit], float), optimum, instance=instance)


def _known_name(name: object) -> str:
    names, spelt = CLASSICAL + WITH_SHIFTS + BBOB, str(name).lower()
    if spelt in names:
        return spelt
    guess = "".join(f" Did you mean {near!r}?" for near in get_close_matches(spelt, names, 1))
    raise ValueError(
        f"name={name!r} is not a built-in problem.{guess} The names are {', '.join(CLASSICAL)}, "
        f"{NUMBERED_NAMES}."
    )


def is_from_ioh(thing: object) -> bool:
    return all(hasattr(thing, name) for name in ("meta_data", "bounds", "optimum"))


def from_ioh(problem: Any) -> Problem:
    """A problem to maximise is negated, so that its errors too are positive."""
    about = problem.meta_data
    sign = -1.0 if about.optimization_type.name == "MAX" else 1.0
    if not np.isfinite(problem.optimum.y):
        raise ValueError(
            f"ioh does not know the optimum of {about.name}. Pass hde_jax.problems.Problem(name, "
            "hde_jax.External(fun), bounds, optimum), with the best value that you know."
        )
    bounds = np.stack([problem.bounds.lb, problem.bounds.ub], axis=1)
    dtype = bounds.dtype

    def values(points: np.ndarray) -> np.ndarray:
        return sign * np.ravel(problem(points.astype(dtype).tolist()))

    return Problem(
        about.name,
        External(values, batched=True),
        bounds.astype(float),
        sign * problem.optimum.y,
        integrality=np.ones(len(bounds), bool) if dtype.kind == "i" else None,
        instance=about.instance,
    )


def shared_form(problem: Problem, *, may_seem_noisy: bool = False) -> Problem:
    """A problem with the same errors, whose `args` say which function of its suite it is.

    A function of BBOB, CEC 2017 or CEC 2022 loses its constant term, so the optimum is 0. If the
    problem `may_seem_noisy`, the classical suite's one noisy function shares the program too.
    """
    if isinstance(problem.fun, bbob.Function | cec.Function):
        return dataclasses.replace(
            problem,
            fun=_ANY_ERROR[type(problem.fun)],
            args=problem.fun.shared_args(),
            optimum=problem.optimum - problem.fun.least_value,
        )
    shared, members = (_ANY_CLASSICAL, _CLASSICAL) if may_seem_noisy else (_noiseless, _NOISELESS)
    for index, fun in enumerate(members):
        if problem.fun is fun:
            return dataclasses.replace(problem, fun=shared, args=(np.int32(index),))
    return problem


def differ_only_in_args(first: Problem, second: Problem) -> bool:
    """Whether both are shared forms of one suite, with the same box and nothing added."""
    are_plain = all(
        any(problem.fun is shared for shared in _ANY_ERROR.values())
        and isinstance(problem.bounds, np.ndarray)
        and not problem.constraints
        and problem.integrality is None
        and problem.optimum == 0
        for problem in (first, second)
    )
    structures = {jax.tree.structure(problem.args) for problem in (first, second) if are_plain}
    return len(structures) == 1 and np.array_equal(first.bounds, second.bounds)


@jax.jit  # so that the functions are traced once for a whole study
def _noiseless(x: Array, index: Array) -> Array:
    return lax.switch(index, _NOISELESS, x)


@jax.jit
def _any_classical(x: Array, key: Array, index: Array) -> Array:
    branches = [
        fun if isinstance(fun, Noisy) else lambda x, key, fun=fun: fun(x) for fun in _CLASSICAL
    ]
    return lax.switch(index, branches, x, key)


_ANY_CLASSICAL = Noisy(_any_classical)
