"""The calls that wrote tests/fixtures/files-0.3.0. They must not be edited."""

import numpy as np

import hde_jax as hde

BOX = [(-5, 5)] * 2
SMALL = hde.HDE(population_size=20)
TIMES = np.linspace(0, 4, 20)
DECAY = 3 * np.exp(-TIMES / 2) + 0.01 * np.cos(9 * TIMES)


def bowl(x):
    return ((x - 1.5) ** 2).sum()


def two_bowls(x):
    return bowl(x), bowl(-x)


def decay(p, t):
    return p[0] * np.exp(-p[1] * t)


def default(**options):
    return hde.minimize(hde.External(bowl), BOX, max_evals=600, **options)


def named(**options):
    return hde.minimize(bowl, BOX, algorithm=SMALL, max_evals=600, **options)


def asynchronous(**options):
    fun = hde.External(bowl, asynchronous=True)
    return hde.minimize(fun, BOX, algorithm=SMALL, max_evals=600, **options)


def front(**options):
    return hde.pareto(hde.External(two_bowls), BOX, size=30, max_evals=600, **options)


def fit(**options):
    return hde.fit(hde.External(decay), TIMES, DECAY, [(0, 9)] * 2, **options)


def study(folder):
    return hde.compare([SMALL], ["sphere"], 2, dim=2, max_evals=200, folder=folder, progress=False)


# A callback stopped each of these after 220 evaluations.
CHECKPOINTS = default, named, asynchronous, front, fit
