"""Models that are slightly wrong for their data, or whose noise is correlated or has outliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.special import voigt_profile

from experiments.fitting.cases import peak, planet, randles, two_peaks


class Measurement(NamedTuple):
    model: Callable
    x: np.ndarray
    near_truth: list
    bounds: list  # a third entry "log" marks a parameter that is searched by its logarithm
    misfit: Callable  # of a generator and x; it is added to the model's values
    is_relative: bool = False  # whether the misfit and sigma are shares of the values

    def data_set(self, seed):
        exact = self.model(np.array(self.near_truth, float), self.x, np)
        sigma = np.abs(exact) if self.is_relative else 1.0
        return exact + sigma * self.misfit(np.random.default_rng(seed), self.x), sigma


def red(random, x, size, memory=0.8):
    """Noise in which each value keeps a share of the one before."""
    return size * lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=x.shape))


def spiky(random, x, size):
    return size * random.normal(size=x.shape) * np.where(random.uniform(size=x.shape) < 0.07, 8, 1)


def star(p, t, xp=jnp):
    return planet(*p[:5], t, xp) + p[5]


def two_decays(p, t, xp=jnp):
    return p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]) + p[4]


def ringing(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3]) + p[4]


def shared_decays(p, t, xp=jnp):
    """Ten curves, each with two amplitudes and an offset, share two lifetimes and two powers."""
    own = p[4:].reshape(3, 10, 1)
    fast, slow = xp.exp(-((t / p[0]) ** p[1])), xp.exp(-((t / p[2]) ** p[3]))
    return own[0] * fast + own[1] * slow + own[2]


def dose_response(p, dose, xp=jnp):
    return p[0] + (p[1] - p[0]) / (1 + (dose / p[2]) ** p[3])


def transit(p, t, xp=jnp):
    return p[0] - p[1] / 2 * (1 - xp.tanh((xp.abs(t - p[2]) - p[3]) / p[4]))


def resonator(p, frequency, xp=jnp):
    detuning = (frequency - p[0]) / p[1]
    return p[3] * (1 - p[2] / (1 + 2j * detuning)) * xp.exp(1j * p[4])


def absorption(p, t, xp=jnp):
    return p[0] * (xp.exp(-p[1] * t) - xp.exp(-(p[1] + p[2]) * t))


def pulsation(p, t, xp=jnp):
    phase = 2 * np.pi * t / p[0]
    return p[1] * xp.sin(phase + p[2]) + p[3] * xp.sin(2 * phase + p[4]) + p[5]


def nights(count, days):
    return np.sort(np.random.default_rng(count).uniform(0, days, count))


TURN = (0, 2 * np.pi)
TUNED_ON = {
    "star": Measurement(
        star,
        nights(150, 900),
        [56, 4.23, 0.3, 0.1, 1, -2],
        [(0, 200), (1, 100, "log"), (0, 1), (0, 0.6), TURN, (-100, 100)],
        lambda random, t: red(random, t, 7),
    ),
    "impedance": Measurement(
        randles,
        np.geomspace(1e-2, 1e5, 60),
        [20, 250, 60, 3e-5, 0.85],
        [*[(1e-2, 1e6, "log")] * 3, (1e-10, 1, "log"), (0.3, 1)],
        lambda random, f: 0.1 / (1 + 1j * f / 3000) + red(random, f, 0.005),
        is_relative=True,
    ),
    "spectral line": Measurement(
        peak,
        np.linspace(0, 10, 200),
        [2, 6.2, 0.3, 1],
        [(0, 10), (0, 10), (0.02, 5), (-5, 5)],
        lambda random, x: voigt_profile(x - 6.25, 0.1, 0.4) + spiky(random, x, 0.03),
    ),
    "two decays": Measurement(
        two_decays,
        np.linspace(0, 20, 150),
        [5, 0.6, 2, 5, 0.3],
        [*[(0, 50), (0.01, 100, "log")] * 2, (-5, 5)],
        lambda random, t: red(random, t, 0.03),
    ),
    "ringing": Measurement(
        ringing,
        np.linspace(0, 10, 300),
        [2, 0.25, 23, 1, 0.1],
        [(0, 10), (0, 5), (0, 80), TURN, (-5, 5)],
        lambda random, t: 0.3 * np.exp(-t / 4) * np.sin(25 * t) + red(random, t, 0.1),
    ),
    "joint, 34 parameters": Measurement(
        shared_decays,
        np.tile(np.geomspace(0.02, 100, 40), (10, 1)),
        [0.4, 0.9, 15, 0.8, *np.linspace(1, 4, 10), *np.linspace(3, 0.5, 10), *[0.2] * 10],
        [*[(0.01, 100, "log"), (0.3, 1.5)] * 2, *[(0, 10)] * 20, *[(-2, 2)] * 10],
        lambda random, t: red(random, t, 0.03),
    ),
}
SET_ASIDE = {
    "dose response": Measurement(
        dose_response,
        np.geomspace(1e-10, 1e-4, 12).repeat(3),
        [5, 100, 3e-7, 1.2],
        [(-50, 50), (50, 200), (1e-12, 1e-2, "log"), (0.1, 10)],
        lambda random, x: spiky(random, x, 3),
    ),
    "two peaks": Measurement(
        two_peaks,
        np.linspace(0, 20, 200),
        [3, 7, 0.8, 1.5, 11, 1.2, 0.4, 1],
        [*[(0, 10), (0, 20), (0.1, 5)] * 2, (0, 1), (-5, 5)],
        lambda random, x: 0.01 * x + red(random, x, 0.08),
    ),
    "transit": Measurement(
        transit,
        np.linspace(0, 24, 400),
        [1, 0.01, 15.3, 1.2, 0.15],
        [(0.9, 1.1), (0, 0.1), (0, 24), (0.2, 5), (0.02, 1)],
        lambda random, t: red(random, t, 0.0015, 0.9),
    ),
    "resonator": Measurement(
        resonator,
        np.linspace(4.9, 5.1, 300),
        [5.031, 0.002, 0.7, 0.8, 2],
        [(4.9, 5.1), (1e-4, 0.1, "log"), (0, 1), (0, 2), TURN],
        lambda random, f: 0.01 * np.exp(90j * f) + red(random, f, 0.01),
    ),
    "drug level": Measurement(
        absorption,
        np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24]),
        [10, 0.15, 1.3],
        [(0, 1000), (1e-3, 10, "log"), (1e-3, 100, "log")],
        lambda random, t: 3 * t * np.exp(-t) + random.normal(0, 0.2, t.shape),
    ),
    "variable star": Measurement(
        pulsation,
        nights(120, 200),
        [5.37, 0.4, 1, 0.15, 2, 4],
        [(1, 50, "log"), (0, 2), TURN, (0, 2), TURN, (0, 10)],
        lambda random, t: 0.06 * np.sin(6 * np.pi * t / 5.37) + spiky(random, t, 0.02),
    ),
}
