"""The time for a whole BBOB study: `compare` with the default, against minionpy's L-SHADE on ioh.

Both do 24 functions and 15 instances at D=10 with 10,000 D evaluations, use every core, and end a
run at an error of 1e-8 unless --whole-budget is given. Our time includes compilation. The peer
calls ioh directly, in batches, so that none of our code slows it.

    python -m experiments.quality.suite_time [--instances 15] [--whole-budget] [--gradients]
"""

import argparse
import itertools
import multiprocessing
import time
from functools import partial

import ioh
import minionpy
import numpy as np

from experiments.common import machine, print_table

TARGETS = np.logspace(2, -8, 51)


class Solved(Exception):
    """Ends a run of the peer."""


def peer_run(options, function, instance):
    problem = ioh.get_problem(function, instance, options.dim)
    goal = -np.inf if options.whole_budget else problem.optimum.y + TARGETS[-1]

    def evaluate(points):
        values = problem(points)
        if min(values) <= goal:
            raise Solved
        return values

    search = minionpy.Minimizer(
        evaluate,
        [(-5, 5)] * options.dim,
        algo="LSHADE",
        maxevals=options.budget * options.dim,
        seed=100 * function + instance,
        options={"x_tol": -1.0, "f_tol": -1.0},
    )
    try:
        search.optimize()
    except RuntimeError as error:  # how exceptions come back through its C++ core
        if not str(error).startswith(Solved.__name__):
            raise
    return problem.state.current_best.y - problem.optimum.y, problem.state.evaluations


def theirs(options):
    runs = itertools.product(range(1, 25), range(1, options.instances + 1))
    with multiprocessing.Pool() as pool:
        return np.transpose(pool.starmap(partial(peer_run, options), runs, chunksize=1))


def ours(options):
    import jax  # here, so that the import is timed and the peer's processes start without it

    import hde_jax as hde

    jax.config.update("jax_enable_x64", True)
    is_default = options.algorithm == "auto"
    study = hde.compare(
        [hde.AdaptiveHDE(gradients=options.gradients) if is_default else options.algorithm],
        hde.problems.BBOB,
        runs=1,
        dim=options.dim,
        instances=range(1, options.instances + 1),
        max_evals=options.budget * options.dim,
        target=None if options.whole_budget else TARGETS[-1],
    )
    return study.errors, study.curve_nfev[..., -1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=15)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--budget", type=int, default=10_000, help="evaluations per dimension")
    parser.add_argument("--algorithm", default="auto")
    parser.add_argument("--whole-budget", action="store_true")
    parser.add_argument("--gradients", action="store_true", help="let the default use them")
    options = parser.parse_args()
    rows, times = [], []
    for name, run in {"minionpy L-SHADE and ioh": theirs, "hde-jax": ours}.items():
        started = time.perf_counter()
        errors, nfev = run(options)
        times.append(time.perf_counter() - started)
        share = (errors[..., None] <= TARGETS).mean()
        rows.append([name, f"{times[-1]:.1f}", f"{nfev.sum():,.0f}", f"{share:.3f}"])
    print(machine("jax", "ioh", "minionpy"))
    print_table(["Solver", "Seconds", "Evaluations", "Share of targets"], rows)
    print(f"\nhde-jax is {times[0] / times[1]:.2f} times as fast.")


if __name__ == "__main__":
    main()
