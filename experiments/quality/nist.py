"""The 27 NIST StRD nonlinear regressions, fitted from a wide box with no starting point.

The box is ±10 max(|start 1|, |start 2|) per parameter, with 10,000 D evaluations and five seeds.
Solved means a residual sum of squares within 1e-6 of the certified one.

    python -m experiments.quality.nist FOLDER_OF_DAT_FILES
"""

import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table, study_parser
from experiments.quality import peers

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

    def problem(self):
        return hde.problems.Problem(self.name, self.rss, self.bounds, self.certified)


def guarded(solve, fun, bounds, max_evals, seed):
    """The peers get a large number in place of NaN, which not all of them rank last."""
    solve(lambda points: np.fmin(fun(points), 1e150), bounds, max_evals, seed)


def peer(solve, *arguments, **options):
    return hde.Peer(partial(guarded, partial(solve, *arguments, **options)))


SOLVERS = {
    "hde-jax default": "auto",
    "hde-jax default, polish": {"algorithm": "auto", "polish": True},
    "hde-jax default, no gradients": hde.AdaptiveHDE(gradients=False),
    "SciPy DE, polish": peer(peers.scipy_de, polish=True),
    "SciPy SLSQP restarts": peer(peers.slsqp_restarts),
    "minionpy jSO": peer(peers.minion, "jSO"),
    "pycma BIPOP": peer(peers.bipop_cma, tolfun=0, tolfunhist=0),
}


def solved_runs(fit, solvers, folder):
    """A run ends once it is well within the tolerance, which differs from fit to fit."""
    floor = 1e-6 * fit.certified + 1e-20
    study = hde.compare(
        solvers, [fit.problem()], RUNS, floor=floor, target=floor / 10, folder=folder
    )
    return (study.errors[0] <= floor).sum(axis=1)


def main():
    parser = study_parser(__doc__, SOLVERS)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    fits = [Fit(path) for path in sorted(options.folder.glob("*.dat"))]
    if not fits:
        parser.error(f"there is no .dat file in {options.folder}")
    chosen = {name: SOLVERS[name] for name in options.solvers}
    counts = np.array([solved_runs(fit, chosen, options.out / "nist") for fit in fits])
    rows = []
    for name, column in zip(chosen, counts.T, strict=True):
        missed = [f"{fit.name} {n}" for fit, n in zip(fits, column, strict=True) if n < RUNS]
        rows.append([name, f"{column.mean() / RUNS:.0%}", ", ".join(missed)])
    print(machine("jax", "scipy", "minionpy", "cma"))
    print_table(["Solver", "Solved", f"Fits with fewer than {RUNS} runs solved"], rows)


if __name__ == "__main__":
    main()
