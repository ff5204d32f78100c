"""A drop-in for `scipy.optimize.differential_evolution`."""

import inspect
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from hde_jax import checks
from hde_jax.adapters.scipy.polish import ScipyConstraint, ScipyConstraints, on_one_point, refine
from hde_jax.adapters.scipy.searches import MESSAGES, Checked, compiled_search, python_search
from hde_jax.core.result import Status
from hde_jax.driver.jobs import attach
from hde_jax.objective.bounds import Box
from hde_jax.objective.external import External
from hde_jax.objective.python.host_function import HostFunction
from hde_jax.objective.space import make_space
from hde_jax.precision import precision

RandomSource = int | np.random.Generator | np.random.RandomState | None


def differential_evolution(
    func: Callable[..., Any],
    bounds: ArrayLike | Bounds,
    args: Sequence[Any] = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | Sequence[float] = (0.5, 1),
    recombination: float = 0.7,
    rng: RandomSource = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Any] = 1,
    constraints: ScipyConstraint | Collection[ScipyConstraint] = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: RandomSource = None,
    jit: bool = False,
) -> OptimizeResult:
    """SciPy's `differential_evolution`, which can also be compiled. It is always in float64.

    The arguments mean what they do in SciPy; docs/from-scipy.md lists the differences.

    ```python
    result = hde.differential_evolution(lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 2, rng=1)
    ```

    Args:
        jit: Compile `func` and the constraints, which must then be written with `jax.numpy`.
    """
    updating, vectorized = _evaluation_mode(updating, workers, vectorized)
    if checks.flag("jit", jit) and (workers != 1 or callable(strategy)):
        raise ValueError("jit=True cannot be combined with workers or a callable strategy.")
    args = () if args is None else tuple(args) if np.iterable(args) else (args,)
    listed = list(constraints) if isinstance(constraints, Collection) else [constraints]
    rules = ScipyConstraints(listed, vectorized)
    integers = np.squeeze(np.asarray(integrality, bool))[()] if np.any(integrality) else None
    pairs = _ordered_pairs(bounds)
    settings = {
        "bounds": pairs,
        "strategy": strategy,
        "maxiter": 1000 if maxiter is None else _count("maxiter", maxiter),
        "popsize": _count("popsize", popsize),
        "tol": checks.number("tol", tol),
        "atol": checks.number("atol", atol),
        "mutation": mutation,
        "recombination": checks.number("recombination", recombination),
        "seed": _random_source(rng, seed),
        "init": init,
        "updating": updating,
        "x0": x0,
        "integrality": integers,
    }

    def watcher(seen: OptimizeResult) -> bool:
        if disp:
            print(f"differential_evolution step {seen.nit}: f(x)= {seen.fun}")
        return callback is not None and _asks_to_stop(callback, rules.reported_on(seen))

    pointwise = Partial(on_one_point, func) if vectorized else func
    objective = External(Checked(func, vectorized), batched=vectorized, workers=workers)
    is_free = not jit and not jax.config.jax_enable_x64
    with precision("float64", func, args):
        space, _ = make_space(Box(*pairs.T), integers, None)
        in_python = partial(HostFunction, "objective", objective, args, space.layout, None)
        is_single = is_free and in_python().needs_float32(space.decode(space.sample(1), np))
    with precision("float32" if is_single else "float64", func, args, listed, callback):
        result = OptimizeResult(x=np.full(space.dim, np.nan), fun=np.inf, nfev=0, nit=0)
        try:
            if jit:
                watching = watcher if disp or callback is not None else None
                result = compiled_search(pointwise, args, space, settings, rules, watching)
            else:
                result = python_search(in_python(), result, settings, rules, watcher)
            if polish and result.message != MESSAGES[Status.INTERRUPTED]:
                if disp:
                    print("Polishing solution with a local solver")
                solver = polish if callable(polish) else None
                refine(result, solver, lambda x: pointwise(x, *args), jit, space, rules)
        except KeyboardInterrupt:
            if not result.nfev:
                raise
            checks.warn("Interrupted: returning the best points so far.")
            result.update(message=MESSAGES[Status.INTERRUPTED], success=False)
        except Exception as error:
            if result.nfev:
                attach(error, OptimizeResult(result, success=False), result.fun, result.x)
            raise
        return rules.reported_on(result)


def _evaluation_mode(updating: str, workers: object, vectorized: bool) -> tuple[str, bool]:
    """Resolves conflicts as SciPy does, with a warning for each."""

    def warn(keyword: str, overridden: str) -> None:
        message = f"differential_evolution: the '{keyword}' keyword overrides {overridden}"
        checks.warn(message, UserWarning)

    updating = checks.one_of("updating", updating, ("immediate", "deferred"))
    if vectorized and workers != 1:
        warn("workers", "vectorized=True")
        vectorized = False
    if updating == "immediate" and (vectorized or workers != 1):
        warn("vectorized" if vectorized else "workers", "updating='immediate' with 'deferred'")
        updating = "deferred"
    return updating, bool(vectorized)


def _count(name: str, value: object) -> int:
    """A whole number. As in SciPy, a negative one acts as 0, and True as 1."""
    number = checks.number(name, int(value) if isinstance(value, bool) else value)
    return checks.whole_number(name, max(number, 0), 0)


def _ordered_pairs(bounds: ArrayLike | Bounds) -> np.ndarray:
    """The two ends of a pair may come in either order."""
    given = np.transpose([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
    pairs = np.array(given, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
        raise ValueError(f"bounds={bounds!r} is not valid. Pass a finite (min, max) for each x[i].")
    return np.sort(pairs, axis=1)


def _random_source(rng: RandomSource, seed: RandomSource) -> Any:
    """A Generator for `rng`; for `seed`, a RandomState, by default NumPy's global one."""
    if rng is not None and seed is not None:
        raise TypeError(f"Both rng={rng!r} and seed={seed!r} were given. Pass only rng.")
    given: Any = seed if rng is None else rng
    if isinstance(given, np.random.Generator | np.random.RandomState):
        return given
    if given is None or given is np.random:
        return np.random
    return np.random.RandomState(given) if rng is None else np.random.default_rng(given)


def _asks_to_stop(callback: Callable[..., object], seen: OptimizeResult) -> bool:
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        takes_result = False
    try:
        if takes_result:
            return bool(callback(intermediate_result=seen))
        return bool(callback(seen.x.copy(), seen.convergence))
    except StopIteration:
        return True
