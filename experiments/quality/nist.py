"""The 27 NIST StRD nonlinear regressions, fitted from a wide box with no starting point.

The box is ±10 max(|start 1|, |start 2|) per parameter, with 10,000 D evaluations and five seeds.
Solved means a residual sum of squares within 1e-6 of the certified one.

    python -m experiments.quality.nist FOLDER_OF_DAT_FILES
"""

import argparse
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table

RUNS = 5


def enso(b, x, xp):
    waves = zip((12, b[3], b[6]), (b[1], b[4], b[7]), (b[2], b[5], b[8]), strict=True)
    angle = 2 * np.pi * x
    return b[0] + sum(c * xp.cos(angle / t) + s * xp.sin(angle / t) for t, c, s in waves)


def gauss(b, x, xp):
    peaks = (b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


def rational(b, x, xp):
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


MODELS = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut.": lambda b, x, xp: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x, xp: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss.": gauss,
    "Hahn1|Kirby2|Thurber": rational,
    "Lanczos.": lambda b, x, xp: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda b, x, xp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Fit:
    def __init__(self, path):
        text = path.read_text()
        self.name = path.stem
        self.model = next(m for names, m in MODELS.items() if re.fullmatch(names, self.name))
        rows = np.array(re.findall(r"^ +b\d+ = +(\S+) +(\S+) +(\S+)", text, re.M), float)
        reach = 10 * np.abs(rows[:, :2]).max(axis=1)
        self.bounds = np.stack([-reach, reach], axis=1)
        self.certified = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
        y, *x = np.loadtxt(text.splitlines()[60:], unpack=True)
        self.x, self.y = np.squeeze(x), np.log(y) if self.name == "Nelson" else y
        assert np.isclose(self.rss(rows[:, 2], np), self.certified, rtol=1e-6, atol=1e-19)

    def rss(self, b, xp=jnp):
        return ((self.model(b, self.x, xp) - self.y) ** 2).sum(axis=-1)

    def guarded(self, points):
        """For the peers: a batch in NumPy, with a large number in place of NaN."""
        with np.errstate(all="ignore"):
            values = self.rss(np.asarray(points).T[..., None], np)
        return np.where(values < 1e150, values, 1e150)

    def solved(self, values):
        return int((np.asarray(values) <= self.certified * (1 + 1e-6) + 1e-20).sum())


def ours(fit, **options):
    return hde.minimize(fit.rss, fit.bounds, runs=RUNS, **options).fun


def scipy_de(fit):
    from scipy.optimize import differential_evolution

    options = {"maxiter": 10_000 // 15 - 1, "tol": 0, "vectorized": True, "updating": "deferred"}
    return [
        differential_evolution(lambda b: fit.guarded(b.T), fit.bounds, rng=seed, **options).fun
        for seed in range(RUNS)
    ]


def minion_jso(fit):
    import minionpy

    bounds, budget = list(map(tuple, fit.bounds)), 10_000 * len(fit.bounds)
    options = {"algo": "jSO", "maxevals": budget, "options": {"x_tol": -1.0, "f_tol": -1.0}}
    return [
        minionpy.Minimizer(fit.guarded, bounds, seed=seed, **options).optimize().fun
        for seed in range(RUNS)
    ]


def pycma(fit):
    """BIPOP-CMA-ES from random starts, in units of the box. It stops once the fit is solved."""
    import cma

    dim, reach = len(fit.bounds), fit.bounds[:, 1]
    options = {"bounds": [-1, 1], "verbose": -9, "maxfevals": 10_000 * dim, "tolfun": 0}
    options |= {"tolfunhist": 0, "ftarget": fit.certified * (1 + 1e-7) + 1e-21}

    def best_value(seed):
        random, values = np.random.default_rng(seed), []

        def evaluate(points):
            values.extend(fit.guarded(reach * points))
            return values[-len(points) :]

        cma.fmin2(
            None,
            lambda: random.uniform(-0.8, 0.8, dim),
            0.4,
            options | {"seed": seed + 1},  # 0 would mean the clock
            parallel_objective=evaluate,
            restarts=20,
            bipop=True,
        )
        return min(values[: options["maxfevals"]])

    return [best_value(seed) for seed in range(RUNS)]


SOLVERS = {
    "auto+polish": lambda fit: ours(fit, polish=True),
    "auto": ours,
    "scipy+polish": scipy_de,
    "minionpy-jSO": minion_jso,
    "pycma": pycma,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    fits = [Fit(path) for path in sorted(options.folder.glob("*.dat"))]
    if not fits:
        parser.error(f"there is no .dat file in {options.folder}")
    rows = []
    for name in options.solvers:
        counts = {fit.name: fit.solved(SOLVERS[name](fit)) for fit in fits}
        missed = ", ".join(f"{fit} {count}" for fit, count in counts.items() if count < RUNS)
        rows.append([name, f"{sum(counts.values()) / (RUNS * len(fits)):.0%}", missed])
    print(machine("jax", "scipy", "minionpy", "cma"))
    print_table(["Solver", "Solved", f"Fits with fewer than {RUNS} runs solved"], rows)


if __name__ == "__main__":
    main()
