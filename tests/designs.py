"""Constrained problems from the literature, with their best known values."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from hde_jax.problems import Problem


def at_most_zero(fun):
    return NonlinearConstraint(fun, -np.inf, 0)


def zero(fun):
    return NonlinearConstraint(fun, 0, 0)


def _beam_limits(x):
    weld, length, height, width = x
    load, span, young, shear = 6000, 14, 30e6, 12e6
    arm = jnp.sqrt(length**2 / 4 + (weld + height) ** 2 / 4)
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (2**0.5 * weld * length)
    torsion = load * (span + length / 2) * arm / inertia
    stress = jnp.sqrt(direct**2 + direct * torsion * length / arm + torsion**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * (young / (4 * shear)) ** 0.5
    return [
        stress - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def _spring_limits(x):
    wire, coil, turns = x
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        (4 * coil**2 - wire * coil) / (12566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _g05_balance(x):
    return [
        1000 * (jnp.sin(-x[2] - 0.25) + jnp.sin(-x[3] - 0.25)) + 894.8 - x[0],
        1000 * (jnp.sin(x[2] - 0.25) + jnp.sin(x[2] - x[3] - 0.25)) + 894.8 - x[1],
        1000 * (jnp.sin(x[3] - 0.25) + jnp.sin(x[3] - x[2] - 0.25)) + 1294.8,
    ]


def _g13_balance(x):
    return [jnp.sum(x**2) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


WELDED_BEAM = Problem(
    "welded beam",
    lambda x: 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1]),
    [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
    1.724852,
    constraints=at_most_zero(_beam_limits),
)
TENSION_SPRING = Problem(
    "tension spring",
    lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
    [(0.05, 2), (0.25, 1.3), (2, 15)],
    0.01266523,
    constraints=at_most_zero(_spring_limits),
)
G03 = Problem(
    "g03",
    lambda x: -1e5 * jnp.prod(x),
    [(0, 1)] * 10,
    -1,
    constraints=zero(lambda x: jnp.sum(x**2) - 1),
)
G05 = Problem(
    "g05",
    lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
    [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
    5126.4981,
    constraints=[zero(_g05_balance), LinearConstraint([[0, 0, 1, -1]], -0.55, 0.55)],
)
G11 = Problem(
    "g11",
    lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
    [(-1, 1)] * 2,
    0.75,
    constraints=zero(lambda x: x[1] - x[0] ** 2),
)
G13 = Problem(
    "g13",
    lambda x: jnp.exp(jnp.prod(x)),
    [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
    0.0539498,
    constraints=zero(_g13_balance),
)
