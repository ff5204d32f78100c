"""L-SHADE on CEC 2017 at D=30: a study of ours, with its compiling, against minionpy's C++.

    python -m experiments.speed.cec [--runs 25] [--peer-runs 4]

Every run spends 300,000 evaluations. minionpy gets a process for each core and its own functions,
and our settings in place of its defaults. It makes fewer runs, and its time is scaled up.
"""

import argparse
import itertools
import multiprocessing
import time

import minionpy
import numpy as np
from scipy.stats import mannwhitneyu

from experiments.common import machine, print_table

DIM, EVALUATIONS = 30, 300_000
NUMBERS = [1, *range(3, 31)]
LIKE_OURS = {
    "population_size": 18 * DIM,
    "memory_size": 5,
    "archive_size_ratio": 1.4,
    "bound_strategy": "reflect-random",  # its L-SHADE does not take our repair
}


def with_minionpy(number, seed):
    result = minionpy.Minimizer(
        minionpy.CEC2017Functions(number, DIM),
        [(-100, 100)] * DIM,
        algo="LSHADE",
        maxevals=EVALUATIONS,
        seed=seed,
        options=LIKE_OURS | {"x_tol": -1.0, "f_tol": -1.0},
    ).optimize()
    return result.fun - 100 * number


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--peer-runs", type=int, default=4)
    options = parser.parse_args()
    started = time.perf_counter()
    with multiprocessing.get_context("fork").Pool() as pool:
        cases = itertools.product(NUMBERS, range(options.peer_runs))
        theirs = np.reshape(pool.starmap(with_minionpy, cases, chunksize=1), (len(NUMBERS), -1))
    peer = (time.perf_counter() - started) * options.runs / options.peer_runs

    import hde_jax as hde  # after the fork

    started = time.perf_counter()
    study = hde.compare(
        ["lshade"], hde.problems.CEC2017, runs=options.runs, dim=DIM, progress=False
    )
    seconds = time.perf_counter() - started
    pairs = zip(study.errors[:, 0].round(6), theirs.round(6), strict=True)
    alike = sum(not mannwhitneyu(*pair).pvalue < 0.01 for pair in pairs)
    print(machine("jax", "minionpy"))
    header = ["Ours, s", "minionpy, s", "Ratio", "Functions whose errors do not differ at p = 0.01"]
    print_table(header, [[f"{seconds:.0f}", f"{peer:.0f}", f"{peer / seconds:.1f}", alike]])


if __name__ == "__main__":
    main()
