"""Models that are not NIST's, each with a true point, generous bounds and a level of noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import hde_jax as hde


class Case(NamedTuple):
    model: Callable
    x: np.ndarray
    truth: np.ndarray
    bounds: Any
    noise: float
    is_relative: bool = False  # whether the noise is a share of each value

    def data_sets(self, count):
        """The noisy copies of the true curve, and their sigma."""
        exact, random = np.asarray(self.model(self.truth, self.x)), np.random.default_rng(0)
        sigma = self.noise * np.abs(exact) if self.is_relative else self.noise
        noise = random.normal(size=(count, *exact.shape))
        if np.iscomplexobj(exact):
            noise = noise + 1j * random.normal(size=noise.shape)
        return exact + sigma * noise, sigma


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def peak(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def two_peaks(p, x, xp=jnp):
    """Pseudo-Voigt profiles, which share their Lorentzian fraction, on a constant."""

    def profile(height, centre, width):
        z = ((x - centre) / width) ** 2
        return height * (p[6] / (1 + z) + (1 - p[6]) * xp.exp(-np.log(2) * z))

    return profile(*p[:3]) + profile(*p[3:6]) + p[7]


def planet(amplitude, period, phase, eccentricity, angle, t, xp):
    """A star's radial velocity, with Kepler's equation solved by Newton's method."""
    anomaly = mean = 2 * np.pi * (t / period + phase)
    for _ in range(4):
        miss = anomaly - eccentricity * xp.sin(anomaly) - mean
        anomaly = anomaly - miss / (1 - eccentricity * xp.cos(anomaly))
    along = (xp.cos(anomaly) - eccentricity) * xp.cos(angle)
    across = xp.sqrt(1 - eccentricity**2) * xp.sin(anomaly) * xp.sin(angle)
    distance = 1 - eccentricity * xp.cos(anomaly)
    return amplitude * ((along - across) / distance + eccentricity * xp.cos(angle))


def two_planets(p, t, xp=jnp):
    return planet(*p[:5], t, xp) + planet(*p[5:10], t, xp) + p[10]


def oscillation(p, t):
    return jnp.exp(-p[3] * t) * (p[0] * jnp.sin(p[2] * t) + p[1] * jnp.cos(p[2] * t))


def randles(p, frequency, xp=jnp):
    """A resistor, then a constant-phase element across a resistor and a Warburg element."""
    solution, transfer, warburg, capacitance, exponent = p
    s = 2j * np.pi * frequency
    return solution + 1 / (capacitance * s**exponent + 1 / (transfer + warburg / xp.sqrt(s)))


def predator_and_prey(p, t):
    import diffrax

    def rates(_, y, p):
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=t[-1],
        dt0=0.05,
        y0=jnp.array([2.0, 1.0]),
        args=p,
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        max_steps=400,
        throw=False,  # a failed solve gives inf, which ranks last
    )
    return solution.ys


CASES = {
    "decay": Case(
        model=decay,
        x=np.linspace(0, 4, 50),
        truth=np.array([2.5, 1.3, 0.5]),
        bounds=[(0, 10), (0, 10), (-5, 5)],
        noise=0.1,
    ),
    "peak": Case(
        model=peak,
        x=np.linspace(0, 10, 50),
        truth=np.array([3.0, 6.2, 0.7, 1.0]),
        bounds=[(0, 10), (0, 10), (0.1, 5), (-5, 5)],
        noise=0.1,
    ),
    "two peaks": Case(
        model=two_peaks,
        x=np.linspace(0, 20, 200),
        truth=np.array([3.0, 7.0, 0.8, 1.5, 11.0, 1.2, 0.4, 1.0]),
        bounds=[*[(0, 10), (0, 20), (0.1, 5)] * 2, (0, 1), (-5, 5)],
        noise=0.1,
    ),
    "two planets": Case(
        model=two_planets,
        x=np.sort(np.random.default_rng(0).uniform(0, 400, 100)),
        truth=np.array([12.0, 21.3, 0.3, 0.2, 1.0, 7.0, 64.0, 0.7, 0.3, 4.0, 1.0]),
        bounds=[*[(0, 50), (5, 200), (0, 1), (0, 0.6), (0, 2 * np.pi)] * 2, (-20, 20)],
        noise=2.0,
    ),
    "oscillation": Case(
        model=oscillation,
        x=np.linspace(0, 10, 200),
        truth=np.array([1.0, -2.0, 23.0, 0.2]),
        bounds=[(-10, 10), (-10, 10), (0, 60), (0, 5)],
        noise=0.2,
    ),
    "impedance": Case(
        model=randles,
        x=np.geomspace(1e-2, 1e5, 50),
        truth=np.array([20.0, 250.0, 60.0, 3e-5, 0.85]),
        bounds=[*[hde.Log(1e-2, 1e6)] * 3, hde.Log(1e-10, 1), (0.3, 1)],
        noise=0.01,
        is_relative=True,
    ),
    "ode": Case(
        model=predator_and_prey,
        x=np.linspace(0, 10, 30),
        truth=np.array([1.1, 0.9, 1.4, 0.6]),
        bounds=[(0.1, 5)] * 4,
        noise=0.1,
    ),
}
