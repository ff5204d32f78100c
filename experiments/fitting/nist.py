"""`hde.fit` with its defaults on the 27 NIST StRD nonlinear regressions, in wide boxes.

    python -m experiments.fitting.nist FOLDER_OF_DAT_FILES

The boxes and the meaning of solved are those of experiments.quality.nist. Standard deviations are
compared in sorted order, because swapping two terms of a model gives the same fit.
"""

import argparse
import re
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table
from experiments.quality.nist import Fit


def in_numpy(model, params, x):
    with np.errstate(all="ignore"):
        return model(params, x, np)


def outcome(path, runs, in_python):
    """For each run: whether it is solved, whether its error bars agree, and its evaluations."""
    problem = Fit(path)
    deviations = re.findall(r"^ +b\d+ = +\S+ +\S+ +\S+ +(\S+)", path.read_text(), re.M)
    model = partial(problem.model, xp=jnp)
    if in_python:
        model = hde.External(partial(in_numpy, problem.model))
    result = hde.fit(model, problem.x, problem.y, problem.bounds, runs=runs)
    solved = np.asarray(result.fun) <= problem.certified * (1 + 1e-6) + 1e-20
    ratios = np.sort(result.stderr) / np.sort(np.array(deviations, float))
    return solved, solved & (np.abs(ratios - 1) < 1e-3).all(axis=1), np.asarray(result.nfev)


def rows(paths, runs, in_python):
    def row(name, solved, agrees, nfev):
        return [name, f"{solved.sum()} of {len(solved)}", agrees.sum(), f"{np.median(nfev):,.0f}"]

    outcomes = []
    for path in paths:
        outcomes.append(outcome(path, runs, in_python))
        yield row(path.stem, *outcomes[-1])
    yield row("All", *np.concatenate(outcomes, axis=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--python", action="store_true", help="write the models in NumPy")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # the table counts missing error bars
    paths = sorted(options.folder.glob("*.dat"))
    paths = [path for path in paths if not options.only or path.stem in options.only]
    if not paths:
        parser.error(f"there is no .dat file in {options.folder}")
    print(machine("jax"))
    header = ["Fit", "Solved", "With deviations to three digits", "Median evaluations"]
    print_table(header, rows(paths, options.runs, options.python))


if __name__ == "__main__":
    main()
