"""One warm fit: `hde.fit` against SciPy's `differential_evolution` followed by `least_squares`.

    python -m experiments.fitting.single [--models tuned] [--data-sets 10]

Both use their default settings and float64, search the same coordinates, and take turns. Times are
the process's CPU time. A fit is solved if its sum of squares is within 0.1% of the least that
either of them, or a descent from near the truth, has found.
"""

import argparse
import time
import warnings

import jax
import numpy as np
from scipy.optimize import differential_evolution, least_squares

import hde_jax as hde
from experiments.common import machine, print_table
from experiments.fitting.realistic import SET_ASIDE, TUNED_ON

MODELS = {"tuned": TUNED_ON, "set-aside": SET_ASIDE}


def with_scipy(case, y, sigma, seed):
    """Without a seed, it only descends from near the truth."""
    is_log = np.array([len(entry) == 3 for entry in case.bounds])
    box = np.array([entry[:2] for entry in case.bounds], float)
    start, evaluations = np.array(case.near_truth, float), 0
    box[is_log], start[is_log] = np.log(box[is_log]), np.log(start[is_log])

    def residuals(point):
        p = point.copy()
        p[is_log] = np.exp(p[is_log])
        return ((case.model(p, case.x, np) - y) / sigma).ravel().view(float)

    if seed is not None:
        found = differential_evolution(
            lambda point: np.sum(residuals(point) ** 2), box, rng=seed, polish=False
        )
        start, evaluations = found.x, found.nfev
    return 2 * least_squares(residuals, start, bounds=box.T).cost, evaluations


def with_hde(case, y, sigma, seed):
    bounds = [hde.Log(*entry[:2]) if len(entry) == 3 else entry for entry in case.bounds]
    result = hde.fit(case.model, case.x, y, bounds, sigma=sigma, seed=seed)
    return float(result.fun), int(result.nfev)


def row(name, case, count):
    with_hde(case, *case.data_set(0), 0)  # compiles
    outcomes, from_truth = [], []
    for seed in range(count):
        y, sigma = case.data_set(seed)
        from_truth.append(with_scipy(case, y, sigma, None)[0])
        for solve in (with_hde, with_scipy):
            started = time.process_time()
            outcomes.append([*solve(case, y, sigma, seed), time.process_time() - started])
    costs, evaluations, seconds = np.reshape(outcomes, (count, 2, 3)).T
    solved = (costs <= 1.001 * np.minimum(costs.min(0), from_truth)).sum(axis=1)
    return [
        name,
        f"{solved[0]} and {solved[1]} of {count}",
        "{:,.0f} and {:,.0f}".format(*np.median(evaluations, axis=1)),
        "{:.3f} and {:.3f}".format(*seconds.mean(axis=1)),
        f"{seconds[1].sum() / seconds[0].sum():.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--data-sets", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # the table counts the misses
    print(machine("jax", "scipy"))
    header = ["Model", "Solved, by fit and SciPy", "Median evaluations", "Mean seconds", "Ratio"]
    for part in options.models:
        print_table(header, (row(*each, options.data_sets) for each in MODELS[part].items()))


if __name__ == "__main__":
    main()
