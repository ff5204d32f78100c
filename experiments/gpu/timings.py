"""Speeds on the default device. Each yields `(name, finding, seconds of compiling)`."""

import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np

import hde_jax as hde
from experiments.gpu import problems
from experiments.speed.c_baseline import c_baseline
from hde_jax import versions

POPULATIONS = {25: 250, 500: 500}  # of the main job, by dimension


def timed(name, work, unit="million evaluations", scale=1e6):
    """`work` returns how much it did. What its first call takes beyond the others is compiling."""
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        count = np.asarray(work()).sum()
        seconds.append(time.perf_counter() - started)
    warm = min(seconds[1:])
    return name, f"{count / warm / scale:.3g} {unit} a second", max(seconds[0] - warm, 0)


def generations_at(dim, sizes):
    return sizes.generations if dim == 25 else sizes.generations // 2


def dhde(dim, generations, runs=problems.RUNS):
    size = POPULATIONS[dim]
    algorithm, budget = hde.HDE(population_size=size), size * (generations + 1)
    return lambda: problems.on_rastrigin(algorithm, dim, budget, runs).nfev


def main_job(sizes):
    for dim in POPULATIONS:
        yield timed(f"dHDE, 30 runs, D={dim}", dhde(dim, generations_at(dim, sizes)))


def other_jobs(sizes):
    yield timed("dHDE, 3,000 runs, D=25", dhde(25, sizes.generations // 10, runs=3000))
    yield timed("L-SHADE, 30 runs, D=25", lambda: problems.on_rastrigin("lshade", 25, 250_000).nfev)
    yield timed("The default, likewise", lambda: problems.on_rastrigin("auto", 25, 250_000).nfev)
    ys = problems.decays(sizes.fits)

    def fits():
        return np.isfinite(problems.fit_each(ys)[1]).all(1)

    yield timed(f"{sizes.fits:,} fits of 50 points", fits, "thousand fits", 1e3)
    yield timed("A front of 100 points", lambda: problems.two_distances(100_000).nfev)


def without_graph(sizes, jobs):
    """What it gains that a whole loop is one CUDA graph."""
    versions.HAS_LOOPS_IN_CUDA_GRAPHS = False
    for name, *figures in jobs(sizes):
        yield f"{name}, with loops outside CUDA graphs", *figures


def yardsticks(sizes):
    solve, keys = jax.jit(jax.vmap(plain_de, (0, None)), static_argnums=1), jax.random.key(0)

    def plain():
        solve(jax.random.split(keys, problems.RUNS), sizes.generations).block_until_ready()
        return problems.RUNS * POPULATIONS[25] * (sizes.generations + 1)

    yield timed("A plain DE in lax.scan, 30 runs, D=25", plain)
    for dim, size in POPULATIONS.items():
        finding = "not measured, as it needs gcc"
        if shutil.which("gcc"):
            rate, _ = c_baseline("rastrigin", dim, size, generations_at(dim, sizes))()
            finding = f"{rate / 1e6:.3g} million evaluations a second"
        yield f"dHDE in C on the host, 30 runs, D={dim}", finding, None
    yield copying()


def plain_de(key, generations, dim=25):
    """rand/1/bin, with donors that may coincide."""
    size, evaluate = POPULATIONS[dim], jax.vmap(problems.rastrigin)

    def generation(carry, key):
        (points, values), (donors, crossover) = carry, jax.random.split(key)
        a, b, c = points[jax.random.randint(donors, (3, size), 0, size)]
        crosses = jax.random.uniform(crossover, points.shape, "float32") < 0.9
        trials = jnp.where(crosses, jnp.clip(a + 0.5 * (b - c), -5.12, 5.12), points)
        found = evaluate(trials)
        points = jnp.where((found <= values)[:, None], trials, points)
        return (points, jnp.minimum(found, values)), None

    keys = jax.random.split(key, generations + 1)
    points = jax.random.uniform(keys[0], (size, dim), minval=-5.12, maxval=5.12)
    return jax.lax.scan(generation, (points, evaluate(points)), keys[1:])[0][1].min()


def copying(passes=10):
    """An array far larger than any cache is read and written in place."""
    arrays, negated = [jnp.ones(2**26, "float32")], jax.jit(jnp.negative, donate_argnums=0)

    def work():
        for _ in range(passes):
            arrays.append(negated(arrays.pop()))
        return 2 * passes * arrays[0].block_until_ready().nbytes

    return *timed("Copying memory", work, "GB", 1e9)[:2], None
