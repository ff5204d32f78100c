"""One library on Rastrigin in a process of its own, at its fastest honest set-up.

    python contenders.py speed NAME DIM POPULATION EVALUATIONS RUNS
    python contenders.py ladder NAME DIM POPULATION EVALUATIONS RUNS

All get the same population and evaluations, F = 0.5 and CR = 0.9 where they take them, and no
tolerance stop. Single-threaded libraries get one process per core. Prints one line of JSON.
A ladder starts at EVALUATIONS and raises the budget until the runs succeed or take too long.
"""

import json
import multiprocessing
import os
import re
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

LIMIT = 5.12
SOLVED = 1e-8
LADDER_STEP = 1.5
LADDER_SECONDS = 2


def rastrigin(x, xp=np, axis=-1):
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10, axis=axis)


def genoxide(dim, size, evaluations, seed, adaptive=False):
    import genoxide as gx

    problem = gx.problems.Rastrigin(dim)  # a Rust objective
    rand1bin = {"strategy": "rand1", "control": {"f": 0.5, "cr": 0.9}, "restarts": "never"}
    settings = {} if adaptive else rand1bin  # its default is SHADE
    solver = gx.De(
        problem.genome, population_size=size, objective="minimize", seed=seed, **settings
    )
    result = solver.run(problem, evaluations=evaluations)
    return result.best_fitness, result.evaluations


def pygmo(dim, size, evaluations, seed, adaptive=False):
    import pygmo as pg

    population = pg.population(pg.rastrigin(dim), size, seed=seed)  # a C++ objective
    solver = pg.sade if adaptive else partial(pg.de, F=0.5, CR=0.9)
    rand1bin = solver(evaluations // size - 1, variant=7, ftol=0, xtol=0, seed=seed)
    population = pg.algorithm(rand1bin).evolve(population)
    return population.champion_f[0], population.problem.get_fevals()


@cache
def compiled_rastrigin():
    import numba

    return numba.njit(fastmath=True)(lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10))


def fcmaes(dim, size, evaluations, seed):
    from fcmaes import decpp
    from scipy.optimize import Bounds

    box, random = Bounds([-LIMIT] * dim, [LIMIT] * dim), np.random.default_rng(seed)
    result = decpp.minimize(compiled_rastrigin(), dim, box, size, evaluations, rg=random)
    return result.fun, result.nfev


def minionpy(dim, size, evaluations, seed):
    import minionpy

    options = {"population_size": size, "mutation_rate": 0.5, "crossover_rate": 0.9}
    options |= {"mutation_strategy": "rand1bin", "x_tol": -1.0, "f_tol": -1.0}
    result = minionpy.Minimizer(
        lambda points: rastrigin(np.asarray(points)),
        [(-LIMIT, LIMIT)] * dim,
        algo="DE",
        maxevals=evaluations,
        seed=seed,
        options=options,
    ).optimize()
    return result.fun, result.nfev


def scipy_settings(dim, size, evaluations):
    """mutax takes SciPy's arguments."""
    return {
        "strategy": "rand1bin",
        "maxiter": evaluations // size - 1,
        "popsize": size // dim,
        "mutation": 0.5,
        "recombination": 0.9,
        "tol": -1,
        "polish": False,
        "updating": "deferred",
    }


def scipy(dim, size, evaluations, seed):
    from scipy.optimize import differential_evolution

    result = differential_evolution(
        partial(rastrigin, axis=0),
        [(-LIMIT, LIMIT)] * dim,
        init="random",
        vectorized=True,
        rng=seed,
        **scipy_settings(dim, size, evaluations),
    )
    return result.fun, (result.nit + 1) * size


def evosax(jax, dim, size, evaluations, key):
    from evosax.algorithms import DifferentialEvolution

    solver = DifferentialEvolution(size, jax.numpy.zeros(dim))
    weights = dict.fromkeys((f"differential_weight{end}" for end in ("", "_min", "_max")), 0.5)
    params = solver.default_params.replace(elitism=False, **weights)

    def generation(state, key):
        points, state = solver.ask(key, state, params)
        points = points.clip(-LIMIT, LIMIT)
        return solver.tell(key, points, rastrigin(points, jax.numpy), state, params)[0], None

    keys = jax.random.split(key, evaluations // size)
    points = jax.random.uniform(keys[0], (size, dim), minval=-LIMIT, maxval=LIMIT)
    state = solver.init(keys[0], points, rastrigin(points, jax.numpy), params)
    return jax.lax.scan(generation, state, keys[1:])[0].best_fitness, evaluations


def mutax(jax, dim, size, evaluations, key):
    from mutax import differential_evolution

    result = differential_evolution(
        partial(rastrigin, xp=jax.numpy),
        jax.numpy.array([(-LIMIT, LIMIT)] * dim),
        key=key,
        **scipy_settings(dim, size, evaluations),
    )
    return result.fun, (result.nit + 1) * size


def double_precision_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def with_processes(solver, dim, size, evaluations, runs):
    """Returns a function that does the whole job, after any one-time work."""
    solver(dim, size, 2 * size, 0)  # imported and compiled once, before any fork
    if runs == 1:
        return partial(solver, dim, size, evaluations, 0)
    pool = multiprocessing.get_context("fork").Pool()
    job = partial(solver, dim, size, evaluations)
    return lambda: zip(*pool.map(job, range(runs), chunksize=1), strict=True)


def with_jax(solver, dim, size, evaluations, runs):
    jax = double_precision_jax()
    keys = jax.random.split(jax.random.key(0), runs)
    program = jax.jit(jax.vmap(partial(solver, jax, dim, size, evaluations))).lower(keys).compile()
    return lambda: jax.block_until_ready(program(keys))


def with_hde_jax(dim, size, evaluations, runs, *, algorithm="HDE"):
    import hde_jax as hde

    jax = double_precision_jax()
    solve = partial(
        hde.minimize,
        partial(rastrigin, xp=jax.numpy),
        [(-LIMIT, LIMIT)] * dim,
        algorithm="auto" if algorithm == "auto" else getattr(hde, algorithm)(population_size=size),
        runs=None if runs == 1 else runs,
    )
    solve(max_evals=evaluations, target=1e30)  # compiles for this budget, and stops at once

    def job():
        result = solve(max_evals=evaluations)
        return result.fun, result.nfev

    return job


CONTENDERS = {
    "hde-jax": with_hde_jax,
    "hde-jax auto": partial(with_hde_jax, algorithm="auto"),
    "hde-jax JADE": partial(with_hde_jax, algorithm="JADE"),
    **{f.__name__: partial(with_processes, f) for f in (genoxide, pygmo, fcmaes, minionpy, scipy)},
    "genoxide SHADE": partial(with_processes, partial(genoxide, adaptive=True)),
    "pygmo jDE": partial(with_processes, partial(pygmo, adaptive=True)),
    **{f.__name__: partial(with_jax, f) for f in (evosax, mutax)},
}


def peak_megabytes():
    """Of this process. With one process per core, each needs about as much."""
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's peak too
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def speed(name, *sizes):
    started = time.perf_counter()
    job = CONTENDERS[name](*sizes)
    prepared = time.perf_counter()
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 2:
        before = time.perf_counter()
        errors, evaluations = job()
        seconds.append(time.perf_counter() - before)
    return {
        "prepare": prepared - started,
        "cold": prepared - started + seconds[0],
        "warm": min(seconds),
        "evaluations": int(np.sum(np.asarray(evaluations))),
        "error": float(np.mean(np.asarray(errors))),
        "memory": peak_megabytes(),
    }


def ladder(name, dim, size, evaluations, runs):
    """The seconds and the median error of ever larger budgets."""
    rungs = []
    while not rungs or (rungs[-1]["seconds"] < LADDER_SECONDS and rungs[-1]["error"] > SOLVED):
        job = CONTENDERS[name](dim, size, size * round(evaluations / size), runs)
        started = time.perf_counter()
        errors, _ = job()
        error = float(np.median(np.asarray(errors)))
        rungs.append({"seconds": time.perf_counter() - started, "error": error})
        evaluations *= LADDER_STEP
    return rungs


def main(mode, name, *sizes):
    report = {"speed": speed, "ladder": ladder}[mode](name, *map(int, sizes))
    print(json.dumps(report), flush=True)
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(0)  # a pool that is still open would complain at exit


if __name__ == "__main__":
    main(*sys.argv[1:])
