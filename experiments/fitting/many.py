"""An image of decays that is half background: `fit` with `batch_axes`, against a loop over SciPy.

    python -m experiments.fitting.many [--pixels 10000 100000 1000000]

The loop calls `curve_fit` with the same bounds and a good guess, on a sample of the pixels, and its
time is scaled up. Times are by the clock, so `fit` has all cores and the loop has one.
"""

import argparse
import contextlib
import resource
import time
import warnings

import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import hde_jax as hde
from experiments.common import machine, print_table

SAMPLE = 1000
TIMES = np.linspace(10, 320, 16)
BOUNDS = [(0, 3000), (5, 1000), (0, 200)]


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-t / p[1]) + p[2]


def image(pixels):
    """Every other pixel is tissue."""
    random = np.random.default_rng(0)
    height = random.uniform(500, 1500, (pixels, 1)) * (np.arange(pixels)[:, None] % 2)
    exact = decay([height, random.uniform(40, 200, (pixels, 1)), 30], TIMES, np)
    return exact + random.normal(0, 10, exact.shape)


def with_scipy(y):
    guess = [max(y[0] - y[-1], 1), 100, np.clip(y[-1], 1, 199)]
    with contextlib.suppress(RuntimeError):
        best, _ = curve_fit(
            lambda t, *p: decay(p, t, np), TIMES, y, guess, bounds=np.transpose(BOUNDS)
        )
        return np.sum((decay(best, TIMES, np) - y) ** 2)
    return np.inf


def timed(fn):
    started = time.perf_counter()
    return fn(), time.perf_counter() - started


def row(pixels):
    ys = image(pixels)
    _, first = timed(lambda: hde.fit(decay, TIMES, ys[:SAMPLE], BOUNDS, batch_axes=0))
    maps, seconds = timed(lambda: hde.fit(decay, TIMES, ys, BOUNDS, batch_axes=0))
    costs, loop = timed(lambda: np.array([with_scipy(y) for y in ys[:SAMPLE]]))
    gaps = maps.fun[:SAMPLE] / costs - 1
    return [
        f"{pixels:,}",
        *(f"{each:.1f}" for each in (first, seconds, loop * pixels / SAMPLE / seconds)),
        f"{np.mean(gaps < -1e-3):.1%} and {np.mean(gaps > 1e-3):.1%}",
        f"{maps.nfev[1::2].mean():.0f} and {maps.nfev[::2].mean():.0f}",
        f"{np.isinf(maps.stderr[::2]).any(1).mean():.0%}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, nargs="+", default=[10_000])
    warnings.simplefilter("ignore")  # the table counts the undetermined pixels
    print(machine("jax", "scipy"))
    header = ["Pixels", f"{SAMPLE:,} first, s", "Warm, s", "Times as fast", "Better and worse fits"]
    header += ["Evaluations: tissue and noise", "Noise undetermined", "Peak memory, GB"]
    print_table(header, map(row, parser.parse_args().pixels))


if __name__ == "__main__":
    main()
