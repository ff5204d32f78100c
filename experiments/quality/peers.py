"""Other libraries' optimisers, as functions for `hde.Peer`, which ends each run at its budget."""

from functools import partial

import numpy as np
import scipy.optimize

import hde_jax as hde

FIRST_STEP = 0.4  # of CMA-ES, in a box scaled to [-1, 1]: a fifth of its width


def scipy_de(fun, bounds, max_evals, seed, polish=False):
    """With `polish`, a twentieth of the budget is left for it."""
    generations = max_evals * (0.95 if polish else 1) // (15 * len(bounds))
    scipy.optimize.differential_evolution(
        lambda columns: fun(columns.T),
        bounds,
        maxiter=int(generations),
        tol=0,
        polish=polish,
        updating="deferred",
        vectorized=True,
        rng=seed,
    )


def slsqp_restarts(fun, bounds, max_evals, seed):
    """From uniform starts, with SciPy's finite differences, which count as evaluations."""
    random = np.random.default_rng(seed)
    options = {"ftol": 1e-11, "maxiter": max_evals}
    while True:
        start = random.uniform(*bounds.T)
        scipy.optimize.minimize(fun, start, method="SLSQP", bounds=bounds, options=options)


def minion(name, fun, bounds, max_evals, seed):
    import minionpy

    options = {"x_tol": -1.0, "f_tol": -1.0}  # or it would stop before the budget is spent
    pairs = list(map(tuple, bounds))
    minionpy.Minimizer(
        fun, pairs, algo=name, maxevals=max_evals, seed=seed, options=options
    ).optimize()


def from_unit_box(points, bounds):
    return bounds.mean(axis=1) + np.asarray(points) * np.ptp(bounds, axis=1) / 2


def random_starts(bounds, seed):
    return partial(np.random.default_rng(seed).uniform, -0.8, 0.8, len(bounds))


def cma_options(seed, **others):
    return {"bounds": [-1, 1], "seed": seed, "verbose": -9, **others}


def bipop_cma(fun, bounds, max_evals, seed, **options):
    import cma

    cma.fmin2(
        None,
        random_starts(bounds, seed),
        FIRST_STEP,
        cma_options(seed, maxfevals=max_evals, **options),
        parallel_objective=lambda points: list(fun(from_unit_box(points, bounds))),
        restarts=20,
        bipop=True,
    )


def lq_cma(fun, bounds, max_evals, seed):
    """CMA-ES with a linear-quadratic surrogate, and restarts that double the population."""
    import cma

    cma.fmin_lq_surr2(
        lambda point: fun(from_unit_box(point, bounds)),
        random_starts(bounds, seed),
        FIRST_STEP,
        cma_options(seed, maxfevals=max_evals),
        restarts=20,
    )


def fixed_cma(width, fun, bounds, max_evals, seed, restarts=True):
    """CMA-ES with `width` points in every generation. Its answer is its last mean."""
    import cma

    start, search = random_starts(bounds, seed), None
    for generation in range(max_evals // width):
        if search is None or (restarts and search.stop()):
            options = cma_options(seed + generation, popsize=width)
            search = cma.CMAEvolutionStrategy(start(), FIRST_STEP, options)
        points = search.ask()
        search.tell(points, list(fun(from_unit_box(points, bounds))))
    return from_unit_box(search.result.xfavorite, bounds)


PEERS = {
    "minionpy L-SHADE": hde.Peer(partial(minion, "LSHADE")),
    "minionpy jSO": hde.Peer(partial(minion, "jSO")),
    "minionpy ARRDE": hde.Peer(partial(minion, "ARRDE")),
    "SciPy DE": hde.Peer(scipy_de),
    "SciPy SLSQP restarts": hde.Peer(slsqp_restarts),
    "pycma BIPOP": hde.Peer(bipop_cma),
    "pycma lq-CMA-ES": hde.Peer(lq_cma),
}
