"""10,000 small fits with error bars: `hde.fit` under `vmap`, against a loop over SciPy.

    python -m experiments.fitting.many

Both sides use their default settings and float64. The loop runs `differential_evolution` and then
`curve_fit`, on a sample of the data sets, and its time is scaled up.
"""

import argparse
import time
from functools import partial

import jax
import numpy as np
from scipy.optimize import curve_fit, differential_evolution

import hde_jax as hde
from experiments.common import machine, print_table
from experiments.fitting.cases import CASES

FITS, SAMPLE = 10_000, 40


def with_scipy(case, y):
    model = partial(case.model, xp=np)
    best = differential_evolution(lambda p: np.sum((model(p, case.x) - y) ** 2), case.bounds, rng=0)
    _, covariance = curve_fit(lambda x, *p: model(p, x), case.x, y, best.x)
    return np.sqrt(np.diag(covariance))


def timed(fn):
    started = time.perf_counter()
    returned = jax.block_until_ready(fn())
    return returned, time.perf_counter() - started


def row(name):
    case = CASES[name]
    ys, _ = case.data_sets(FITS)
    fit_all = jax.jit(jax.vmap(lambda y: hde.fit(case.model, case.x, y, case.bounds)))
    _, first = timed(lambda: fit_all(ys))
    result, second = timed(lambda: fit_all(ys))
    theirs, seconds = timed(lambda: [with_scipy(case, y) for y in ys[:SAMPLE]])
    loop = seconds * FITS / SAMPLE
    agree = np.isclose(result.stderr[:SAMPLE], np.array(theirs), rtol=1e-3, atol=0).all(axis=1)
    ours = [f"{own:.1f} s ({loop / own:.0f} times)" for own in (first, second)]
    return [name, f"{loop:.0f} s", *ours, f"{agree.sum()} of {SAMPLE}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=["decay", "peak"], default=["decay", "peak"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine("jax", "scipy"))
    header = ["Model", "SciPy", "First call, with compilation", "Later calls", "Same error bars"]
    print_table(header, map(row, options.cases))


if __name__ == "__main__":
    main()
