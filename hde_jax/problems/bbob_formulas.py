"""The formulas of BBOB's noiseless functions (Hansen, Finck, Ros and Auger 2009).

Every function is `formula(first @ (x - minimiser))` plus a penalty outside the box. Shifts,
rotations and scales are data, so functions that differ only in those share a formula.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.problems import terms
from hde_jax.xla.linalg import exact_product

SCHWEFEL_MINIMISER = 420.96874637


class Instance(NamedTuple):
    """The data of one instance. Its shapes depend on the dimension alone."""

    minimiser: Array  # (D,)
    first: Array  # (D, D), applied before the formula
    second: Array  # (D, D), applied within some formulas
    weights: Array  # (D,)
    penalty: Array  # the weight of the squared distance from the box
    peaks: Array  # (2 D + 1, 101): Gallagher's log heights, as coefficients of (z², z, 1)


def _ramp(z: Array) -> Array:
    return jnp.asarray(np.linspace(0, 1, len(z)), z.dtype)


def _oscillated(z: Array) -> Array:
    log, is_positive = terms.log_or_zero(jnp.abs(z)), z > 0
    fast, slow = jnp.where(is_positive, 10, 5.5), jnp.where(is_positive, 7.9, 3.1)
    return z * jnp.exp(0.049 * (terms.sine(fast * log) + terms.sine(slow * log)))


def _asymmetric(z: Array, strength: Array) -> Array:
    positive = jnp.where(z > 0, z, 1)  # log(1) = 0 leaves the other entries as they are
    return z * jnp.exp(strength * jnp.sqrt(positive) * terms.log(positive))


def sphere(z: Array, instance: Instance) -> Array:
    return jnp.sum(z**2)


def ellipsoid(z: Array, instance: Instance) -> Array:
    return jnp.sum(instance.weights * _oscillated(z) ** 2)


def rastrigin(z: Array, instance: Instance) -> Array:
    z = exact_product(instance.second, _asymmetric(_oscillated(z), 0.2 * _ramp(z)))
    return jnp.sum(terms.ripples(z) + z**2)


def bueche_rastrigin(z: Array, instance: Instance) -> Array:
    is_steep = (z > 0) & (np.arange(len(z)) % 2 == 0)
    z = jnp.where(is_steep, 10, 1) * instance.weights * _oscillated(z)
    return jnp.sum(terms.ripples(z) + z**2)


def linear_slope(z: Array, instance: Instance) -> Array:
    return jnp.sum(jnp.maximum(z, 0))


def attractive_sector(z: Array, instance: Instance) -> Array:
    return terms.power(_oscillated(jnp.sum(jnp.where(z > 0, 100 * z, z) ** 2)), 0.9)


def step_ellipsoid(z: Array, instance: Instance) -> Array:
    rounded = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    # As in ioh 0.4, the lowest step is flat. COCO tilts it by |z[0]| / 1e5, which is below 5e-7.
    return 0.1 * jnp.sum(exact_product(instance.second, rounded) ** 2)


def rosenbrock(z: Array, instance: Instance) -> Array:
    return jnp.sum(terms.rosenbrock_terms(z))


def bent_cigar(z: Array, instance: Instance) -> Array:
    return jnp.sum(exact_product(instance.second, _asymmetric(z, 0.5 * _ramp(z))) ** 2)


def sharp_ridge(z: Array, instance: Instance) -> Array:
    ridges = math.ceil(len(z) / 40)  # BBOB stops at D = 40; beyond, this is the large-scale form
    squares = z**2 / ridges
    return jnp.sum(squares[:ridges]) + 100 * terms.root(jnp.sum(squares[ridges:]))


def different_powers(z: Array, instance: Instance) -> Array:
    return terms.root(jnp.sum(terms.power(jnp.abs(z), 2 + 4 * _ramp(z))))


def weierstrass(z: Array, instance: Instance) -> Array:
    z = exact_product(instance.second, _oscillated(z))
    return 10 * jnp.mean(terms.weierstrass_terms(z, 12)) ** 3


def schaffer(z: Array, instance: Instance) -> Array:
    z = exact_product(instance.second, _asymmetric(z, 0.5 * _ramp(z)))
    return jnp.mean(terms.schaffer_terms(z[:-1] ** 2 + z[1:] ** 2)) ** 2


def griewank_rosenbrock(z: Array, instance: Instance) -> Array:
    valley = terms.rosenbrock_terms(z)
    return jnp.mean(valley / 400 + terms.ripples(valley * (0.5 / np.pi)))


def schwefel(z: Array, instance: Instance) -> Array:
    z = z + SCHWEFEL_MINIMISER
    outside = jnp.sum(jnp.maximum(jnp.abs(z) - 500, 0) ** 2)
    return 0.01 * (outside + 418.9828872724339 - jnp.mean(z * terms.sine(terms.root(jnp.abs(z)))))


def gallagher(z: Array, instance: Instance) -> Array:
    log_heights = exact_product(jnp.concatenate([z**2, z]), instance.peaks[:-1])
    return _oscillated(-10 * jnp.expm1(jnp.max(log_heights + instance.peaks[-1]))) ** 2


def katsuura(z: Array, instance: Instance) -> Array:
    return 10 / len(z) ** 2 * jnp.expm1(10 / len(z) ** 1.2 * jnp.sum(terms.katsuura_logs(z)))


def lunacek(z: Array, instance: Instance) -> Array:
    return terms.funnels(z) + jnp.sum(terms.ripples(exact_product(instance.second, z)))


Formula = Callable[[Array, Instance], Array]

_GROUPS: list[list[Formula]] = [
    [sphere, ellipsoid, rastrigin, bueche_rastrigin, linear_slope],  # separable
    [attractive_sector, step_ellipsoid, rosenbrock, rosenbrock],  # moderately conditioned
    [ellipsoid, ellipsoid, bent_cigar, sharp_ridge, different_powers],  # ill-conditioned
    [rastrigin, weierstrass, schaffer, schaffer, griewank_rosenbrock],  # with a global structure
    [schwefel, gallagher, gallagher, katsuura, lunacek],  # with a weak one
]
OF_FUNCTION = dict(enumerate(itertools.chain(*_GROUPS), start=1))
FORMULAS = tuple(dict.fromkeys(OF_FUNCTION.values()))


def error(formula: Formula, x: Array, instance: Instance) -> Array:
    """How far the function's value at `x` lies above its least value."""
    x = terms.as_point(x, len(instance.minimiser))
    instance = jax.tree.map(lambda array: jnp.asarray(array, x.dtype), instance)
    z = exact_product(instance.first, x - instance.minimiser)
    return formula(z, instance) + instance.penalty * jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)


@jax.jit  # so that the formulas are traced once for a whole study
def any_error(x: Array, index: Array, instance: Instance) -> Array:
    """The same for `FORMULAS[index]`. With `index` batched, every formula would be computed."""
    return error(functools.partial(_any_formula, index), x, instance)


@jax.custom_jvp
def _any_formula(index: Array, z: Array, instance: Instance) -> Array:
    return lax.switch(index, FORMULAS, z, instance)


@jax.jit
def _any_formula_with_gradient(index: Array, z: Array, instance: Instance) -> tuple[Array, Array]:
    return lax.switch(index, list(map(jax.value_and_grad, FORMULAS)), z, instance)


@_any_formula.defjvp
def _any_formula_with_change(
    primals: tuple[Array, Array, Instance], tangents: tuple[Array, Array, Instance]
) -> tuple[Array, Array]:
    # Differentiated from outside, a switch fills in the intermediate values of every branch.
    value, gradient = _any_formula_with_gradient(*primals)
    return value, jnp.sum(gradient * tangents[1])
