"""Solvers for the BBOB experiments. Each minimises an ioh problem, which records its own best."""

import contextlib
from functools import partial

import numpy as np

from hde_jax import versions

PRECISION = 1e-8


class Finished(Exception):
    """Stops a peer at exactly the budget, or once the last target is reached."""


def is_solved(problem):
    return problem.state.current_best.y - problem.optimum.y <= PRECISION


def evaluate(problem, budget, points):
    left = budget - problem.state.evaluations
    values = problem(np.asarray(points)[:left])
    if len(points) >= left or is_solved(problem):
        raise Finished
    return values


def box(problem):
    return np.stack([problem.bounds.lb, problem.bounds.ub], axis=1)


def hde_jax(algorithm, problem, budget, seed):

    import hde_jax as hde

    with versions.enable_x64(True):
        hde.minimize(
            hde.External(problem, batched=True),
            box(problem),
            algorithm=algorithm,
            max_evals=budget,
            target=problem.optimum.y + PRECISION / 2,
            seed=seed,
        )


def scipy_de(problem, budget, seed):
    from scipy.optimize import differential_evolution

    with contextlib.suppress(Finished):
        differential_evolution(
            lambda columns: evaluate(problem, budget, columns.T),
            box(problem),
            maxiter=budget,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=seed,
        )


def minion(name, problem, budget, seed):
    import minionpy

    try:
        minionpy.Minimizer(
            partial(evaluate, problem, budget),
            list(map(tuple, box(problem))),
            algo=name,
            maxevals=budget,
            seed=seed,
            options={"x_tol": -1.0, "f_tol": -1.0},
        ).optimize()
    except RuntimeError as error:  # how exceptions come back through its C++ core
        if not str(error).startswith(Finished.__name__):
            raise


def pycma(problem, budget, seed):
    """BIPOP-CMA-ES from random starts, with a first step of a fifth of the box."""
    import cma

    lower, upper = box(problem).T
    random = np.random.default_rng(seed)
    with contextlib.suppress(Finished):
        cma.fmin2(
            None,
            lambda: random.uniform(0.9 * lower + 0.1 * upper, 0.1 * lower + 0.9 * upper),
            0.2 * (upper - lower).max(),
            {"bounds": [lower, upper], "seed": seed, "verbose": -9, "maxfevals": budget},
            parallel_objective=lambda points: list(evaluate(problem, budget, points)),
            restarts=20,
            bipop=True,
        )


SOLVERS = {
    **{name: partial(hde_jax, name) for name in ("auto", "dhde", "jade", "lshade", "jso")},
    **{f"minionpy-{name}": partial(minion, name) for name in ("LSHADE", "jSO", "ARRDE")},
    "scipy": scipy_de,
    "pycma": pycma,
}
