"""The time of `pareto` beside pymoo's NSGA-II, on ZDT1 and DTLZ2 with fronts of 100 points.

pymoo gets NumPy code for a whole generation. The two sides alternate, and the best times count.

    python -m experiments.pareto.speed
"""

import time

import jax.numpy as jnp
import moocore
import numpy as np
import pymoo.optimize
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem

import hde_jax as hde
from experiments.common import machine, print_table

REPEATS = 2


def zdt1(x):
    height = 1 + 9 * x[1:].mean()
    return x[0], height * (1 - jnp.sqrt(x[0] / height))


def dtlz2(x):
    radius, (up, around) = 1 + ((x[2:] - 0.5) ** 2).sum(), x[:2] * jnp.pi / 2
    flat = radius * jnp.cos(up)
    return flat * jnp.cos(around), flat * jnp.sin(around), radius * jnp.sin(up)


def timed(solve):
    start = time.perf_counter()
    values = solve()
    return time.perf_counter() - start, values


def row(fun, dim, budget):
    problem = get_problem(fun.__name__, n_var=dim)

    def ours():
        return hde.pareto(fun, [(0, 1)] * dim, max_evals=budget, dtype="float64").fun

    def theirs():
        return pymoo.optimize.minimize(problem, NSGA2(pop_size=100), ("n_eval", budget), seed=0).F

    first, _ = timed(ours)
    rounds = [[timed(ours), timed(theirs)] for _ in range(REPEATS)]
    warm, peer = np.min([[seconds for seconds, _ in pair] for pair in rounds], axis=0)
    volumes = (moocore.hypervolume(f, ref=[1.1] * problem.n_obj) for _, f in rounds[0])
    times = f"{first:.1f}", f"{warm:.3f}", f"{peer:.2f}", f"{peer / warm:.0f}"
    return [fun.__name__.upper(), f"{budget:,}", *times, *(f"{v:.4f}" for v in volumes)]


def main():
    print(machine("jax", "pymoo"))
    cases = [
        (f, dim, each * dim) for f, dim in ((zdt1, 30), (dtlz2, 12)) for each in (1000, 10_000)
    ]
    times = "First call, s", "Warm, s", "NSGA-II, s", "Ratio"
    header = "Problem", "Evaluations", *times, "Our hypervolume", "NSGA-II's"
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
