"""`hde.fit`, which needs no guess, against lmfit from a good guess and from a blind one.

    python -m experiments.fitting.against_lmfit

The good guess is the truth, and the blind one is drawn from the bounds. A fit is solved if its sum
of squares is no higher than the true parameters'. Times are medians of warm fits, in float64.
"""

import time
import warnings

import jax
import lmfit
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table
from experiments.fitting.cases import CASES

NAMES = ["peak", "two peaks", "two planets"]
DATA_SETS = 10


def with_lmfit(case, y, guess):
    parameters = lmfit.Parameters()
    for index, (value, (low, high)) in enumerate(zip(guess, case.bounds, strict=True)):
        parameters.add(f"p{index}", value, min=low, max=high)

    def residuals(p):
        return case.model(np.array([*p.valuesdict().values()]), case.x, np) - y

    return lmfit.minimize(residuals, parameters).chisqr


def row(name):
    case = CASES[name]
    ys, _ = case.data_sets(DATA_SETS)
    blind = np.random.default_rng(0).uniform(*np.transpose(case.bounds), (len(ys), len(case.truth)))
    solvers = [
        lambda index: hde.fit(case.model, case.x, ys[index], case.bounds, seed=index).fun,
        lambda index: with_lmfit(case, ys[index], case.truth),
        lambda index: with_lmfit(case, ys[index], blind[index]),
    ]
    solvers[0](0)  # compiles
    at_truth = ((ys - case.model(case.truth, case.x, np)) ** 2).sum(axis=1)
    outcomes = []
    for index in range(len(ys)):
        for solve in solvers:
            started = time.perf_counter()
            outcomes.append([solve(index) <= at_truth[index], time.perf_counter() - started])
    solved, seconds = np.reshape(outcomes, (len(ys), len(solvers), 2)).T
    pairs = zip(solved.sum(1), np.median(seconds, axis=1), strict=True)
    return [name, *(f"{count:.0f} of {len(ys)} in {median:.2g} s" for count, median in pairs)]


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # the table counts the misses
    print(machine("jax", "lmfit"))
    print_table(
        ["Model", "fit", "lmfit from the truth", "lmfit from a blind guess"], map(row, NAMES)
    )


if __name__ == "__main__":
    main()
