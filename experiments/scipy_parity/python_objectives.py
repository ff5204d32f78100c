"""What a cheap NumPy objective costs here and in SciPy, measured side by side.

python -m experiments.scipy_parity.python_objectives [warm] [cold] [batched] [--repeats N]
"""

import argparse
import subprocess
import sys
import time

import numpy as np
from scipy import optimize

import hde_jax as hde
from experiments.common import machine, print_table

DIM = 10
BOUNDS = [(-5.12, 5.12)] * DIM
EXAMPLE = """
from scipy.optimize import rosen
from {module} import differential_evolution

result = differential_evolution(rosen, [(0, 2)] * 5, rng={seed})
assert result.fun < 1e-10
"""


def rastrigin(x):
    return 10 * DIM + np.sum(x**2 - 10 * np.cos(2 * np.pi * x), axis=-1)


def timed(function, *args, **options):
    started = time.perf_counter()
    returned = function(*args, **options)
    return time.perf_counter() - started, returned


def warm(repeats):
    """The drop-in with default arguments. Runs differ in length, so the measure is per point."""
    solvers = optimize.differential_evolution, hde.differential_evolution
    hde.differential_evolution(rastrigin, BOUNDS, maxiter=1)
    times = []
    for seed in range(repeats):
        runs = [timed(solver, rastrigin, BOUNDS, rng=seed) for solver in solvers]
        times.append([1e6 * seconds / result.nfev for seconds, result in runs])
    return side_by_side("Drop-in on Rastrigin, warm: µs a point", times)


def cold(repeats):
    def seconds(module, seed):
        command = [sys.executable, "-c", EXAMPLE.format(module=module, seed=seed)]
        return timed(subprocess.run, command, check=True)[0]

    modules = "scipy.optimize", "hde_jax"
    times = [[seconds(module, seed) for module in modules] for seed in range(repeats)]
    return side_by_side("SciPy's example in a new process: seconds", times)


def batched(repeats):
    """The time of a whole call that is not spent in the objective."""
    inside = []

    def objective(points):
        seconds, values = timed(rastrigin, points)
        inside.append(seconds)
        return values

    external = hde.External(objective, batched=True)
    hde.minimize(external, BOUNDS, max_evals=1000)
    added = []
    for seed in range(repeats):
        inside.clear()
        seconds, result = timed(hde.minimize, external, BOUNDS, seed=seed)
        added.append(1e6 * (seconds - sum(inside)) / int(result.nfev))
    return [
        "Batched External, default algorithm: µs added a point",
        "",
        f"{np.median(added):.1f}",
        "",
    ]


def side_by_side(name, times):
    theirs, ours = np.transpose(times)
    ratio = np.median(theirs / ours)
    return [name, f"{np.median(theirs):.1f}", f"{np.median(ours):.1f}", f"{ratio:.1f}"]


def main():
    cases = {case.__name__: case for case in (warm, cold, batched)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rows = [cases[name](options.repeats) for name in options.cases]
    print(machine("jax", "scipy", "numpy"))
    print_table([f"Median of {options.repeats}", "SciPy", "hde-jax", "Times as fast"], rows)


if __name__ == "__main__":
    main()
