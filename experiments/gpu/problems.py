"""The jobs of the device report, at sizes that suit the machine. They use only the public API."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hde_jax as hde

RUNS = 30
NAMED = ("dhde", "shde", "rand1bin", "jde", "nsde", "degl", "ode", "mde", "jade", "lshade", "jso")
TIMES = np.linspace(0, 4, 50)
DECAY_BOUNDS = [(0, 10), (0, 5)]


class Sizes(NamedTuple):
    algorithms: tuple[str, ...] = ("auto", *NAMED)
    generations: int = 2000  # of the main job at D=25; at D=500 there are half as many
    fits: int = 100_000


FOR_ACCELERATOR = Sizes()
FOR_CPU = Sizes(generations=1000, fits=2000)
QUICK = Sizes(algorithms=("dhde", "jade"), generations=50)


def rastrigin(x, xp=jnp):
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10)


def on_rastrigin(algorithm, dim, evaluations, runs=RUNS, **options):
    box = [(-5.12, 5.12)] * dim
    return hde.minimize(
        rastrigin, box, algorithm=algorithm, runs=runs, max_evals=evaluations, **options
    )


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t)


def decays(count):
    random = np.random.default_rng(0)
    truths = random.uniform([1, 0.5], [5, 2], (count, 2))
    return decay(truths.T[..., None], TIMES, np) + random.normal(0, 0.05, (count, len(TIMES)))


def fit_one(y):
    result = hde.fit(decay, TIMES, y, DECAY_BOUNDS)
    return result.x, result.stderr


def fit_each(ys):
    result = hde.fit(decay, TIMES, ys, DECAY_BOUNDS, batch_axes=0)
    return result.x, result.stderr


def two_distances(evaluations):
    """The true front is where the roots of the two values add up to the root of 3."""
    return hde.pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-2, 2)] * 3, max_evals=evaluations)
