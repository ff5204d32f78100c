"""The 13 classical test functions (Yao, Liu and Lin 1999). Each has the minimum 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.objective.tracing.functions import Noisy
from hde_jax.problems.terms import positions


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def schwefel_2_22(x: Array) -> Array:
    # The product overflows in high dimensions; capped, it stays a number that can be ranked.
    product = jnp.nan_to_num(jnp.prod(jnp.abs(x)), nan=0, posinf=float(jnp.finfo(x.dtype).max) / 2)
    return jnp.sum(jnp.abs(x)) + product


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def step(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def quartic_noise(x: Array, key: Array) -> Array:
    return jnp.sum(positions(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


def schwefel_2_26(x: Array) -> Array:
    return 418.98288727243369 * x.shape[0] - jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x) + 10)


def ackley(x: Array) -> Array:
    distance, ripple = jnp.sqrt(jnp.mean(x**2)), jnp.mean(jnp.cos(2 * np.pi * x))
    return 20 + np.e - 20 * jnp.exp(-0.2 * distance) - jnp.exp(ripple)


def griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(positions(x)))) + 1


def _penalty(x: Array, limit: float) -> Array:
    return jnp.sum(100 * jnp.maximum(jnp.abs(x) - limit, 0) ** 4)


def penalized_1(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    ripple = 10 * jnp.sin(np.pi * y) ** 2
    total = ripple[0] + jnp.sum((y[:-1] - 1) ** 2 * (1 + ripple[1:])) + (y[-1] - 1) ** 2
    return np.pi / x.shape[0] * total + _penalty(x, 10)


def penalized_2(x: Array) -> Array:
    ripple = jnp.sin(3 * np.pi * x) ** 2
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * np.pi * x[-1]) ** 2)
    total = ripple[0] + jnp.sum((x[:-1] - 1) ** 2 * (1 + ripple[1:])) + last
    return 0.1 * total + _penalty(x, 5)


class Benchmark(NamedTuple):
    fun: Callable[..., Array]
    limit: float  # the box is [-limit, limit] in every coordinate
    unimodal: bool


SUITE = {
    "sphere": Benchmark(sphere, 100, True),
    "schwefel_2_22": Benchmark(schwefel_2_22, 10, True),
    "schwefel_1_2": Benchmark(schwefel_1_2, 100, True),
    "schwefel_2_21": Benchmark(schwefel_2_21, 100, True),
    "rosenbrock": Benchmark(rosenbrock, 30, True),
    "step": Benchmark(step, 100, True),
    "quartic_noise": Benchmark(Noisy(quartic_noise), 1.28, True),
    "schwefel_2_26": Benchmark(schwefel_2_26, 500, False),
    "rastrigin": Benchmark(rastrigin, 5.12, False),
    "ackley": Benchmark(ackley, 32, False),
    "griewank": Benchmark(griewank, 600, False),
    "penalized_1": Benchmark(penalized_1, 50, False),
    "penalized_2": Benchmark(penalized_2, 50, False),
}
