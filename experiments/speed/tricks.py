"""What each speed trick gains: a job's time without it, divided by its time with it.

    python -m experiments.speed.tricks [TRICK ...]

The two versions run in processes of their own, which take turns. Some tricks are only for older
JAX, so run it there too.
"""

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from experiments.common import machine, print_table
from hde_jax.xla.linalg import exact_product

ROUNDS = 15
TIMES = np.linspace(0, 4, 50)


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def runs_of(algorithm, dim=25, max_evals=50_000):
    box = [(-5.12, 5.12)] * dim
    return lambda: hde.minimize(rastrigin, box, algorithm=algorithm, runs=30, max_evals=max_evals)


def in_ball():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    return hde.minimize(jnp.sum, [(-5, 5)] * 4, constraints=ball, max_evals=10_000)


def fits():
    y = 3 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.05, 50)
    return hde.fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), TIMES, y, [(0, 9)] * 2, runs=1000)


JOBS = {
    "dHDE": runs_of("dhde"),
    "dHDE, immediate": runs_of(hde.HDE(updating="immediate"), max_evals=20_000),
    "L-SHADE": runs_of("lshade"),
    "The default": runs_of("auto"),
    "The default, alone": lambda: hde.minimize(rastrigin, [(-5.12, 5.12)] * 10, max_evals=40_000),
    "The default, constrained": in_ball,
    "1,000 fits": fits,
    "A front": lambda: hde.pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-2, 2)] * 5, runs=2),
}


def all_rows_at_once(combine, row_of, count):
    matrices = jax.vmap(row_of)(jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda m: combine.reduce(m, dtype=m.dtype), matrices)


# Each is a name in the package, what takes its place, and the job that it serves.
TRICKS = {
    "_SHRINKING_WIDTHS": (1, "L-SHADE"),
    "_TILE_COORDINATES": (2**40, "dHDE"),
    "computed_once": (lambda values: values, "dHDE"),
    "_VECTORISED_ALONE": (set(), "dHDE, immediate"),
    "_WIDEST_VECTORS": ({}, "dHDE"),
    "_HOISTING": ("", "The default, constrained"),
    "_TURNS_FOR_ONE_KERNEL": (10**9, "The default, alone"),
    "_LARGEST_PACKED": (0, "The default, alone"),
    "_LARGEST_BY_HAND": (0, "1,000 fits"),
    "reduced_rows": (all_rows_at_once, "A front"),
    "SCALAR_MATHS": (set(), "dHDE"),
    "small_product": (exact_product, "The default"),
}


def turn_off(trick):
    _ = hde.fit  # which imports its modules
    ours = [module for name, module in sys.modules.items() if name.startswith("hde_jax.")]
    holders = [module for module in ours if trick in vars(module)]
    assert holders, trick
    for module in holders:
        setattr(module, trick, TRICKS[trick][0])
        if trick == "_TILE_COORDINATES":
            module._TILE_POPULATION = 2**40


def seconds(job):
    started = time.perf_counter()
    JOBS[job]()
    return time.perf_counter() - started


def gain(trick):
    job, spawn = TRICKS[trick][1], multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn) as with_it,
        ProcessPoolExecutor(1, spawn, turn_off, (trick,)) as without,
    ):
        for compiling in [process.submit(seconds, job) for process in (with_it, without)]:
            compiling.result()
        times = [
            [p.submit(seconds, job).result() for p in (with_it, without)] for _ in range(ROUNDS)
        ]
    return [trick, job, f"{np.median([slow / fast for fast, slow in times]):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tricks", nargs="*", default=list(TRICKS))
    tricks = parser.parse_args().tricks
    os.environ["HDE_JAX_CACHE_DIR"] = "off"  # a stored program would keep its trick
    print(machine("jax"))
    print_table(["Trick", "Job", "Time without it / with it"], list(map(gain, tricks)))


if __name__ == "__main__":
    main()
