"""How busy real workers are: threads that sleep for log-normal times, on Rosenbrock at D=6.

The share runs from the start of the first call to the end of the last. Even with no search at all,
workers are idle while the last calls end, which the last column shows.

    python -m experiments.workers.occupancy [--workers 8 32] [--median 0.05] [--calls 60]
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import rosen

import hde_jax as hde
from experiments.common import machine, print_table

MODES = "In batches", "Asynchronous", "No search"


def busy_share(workers, median, calls, mode):
    rng, spans = np.random.default_rng(0), []

    def simulate(x):
        start = time.perf_counter()
        time.sleep(median * rng.lognormal())
        spans.append((start, time.perf_counter()))
        return rosen(x)

    with ThreadPoolExecutor(workers) as pool:
        if mode == "No search":
            list(pool.map(simulate, np.zeros((calls * workers, 6))))
        else:
            objective = hde.External(simulate, workers=pool, asynchronous=mode == "Asynchronous")
            hde.minimize(objective, [(-5, 5)] * 6, max_evals=calls * workers, dtype="float64")
    starts, ends = np.transpose(spans)
    return (ends - starts).sum() / (workers * (ends.max() - starts.min()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 32])
    parser.add_argument("--median", type=float, default=0.05, help="of a call, in seconds")
    parser.add_argument("--calls", type=int, default=60, help="for each worker")
    options = parser.parse_args()

    def row(workers):
        shares = (busy_share(workers, options.median, options.calls, mode) for mode in MODES)
        return workers, *(f"{share:.0%}" for share in shares)

    print(machine("jax"))
    print_table(["Workers", *MODES], map(row, options.workers))


if __name__ == "__main__":
    main()
