"""The formulas of CEC 2017 and CEC 2022, as the organisers' C computes them.

Every function blends some components. A component is a sum of parts, and a part is a basic formula
of `matrix @ (x - shift)`. Which parts there are is data, so a suite compiles each formula once.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hde_jax.problems import terms
from hde_jax.xla.arrays import own_kernel
from hde_jax.xla.linalg import exact_product

Formula = Callable[[Array], Array]
Kind = tuple[Formula, int]  # with the number of coordinates that it takes
_LEAST_LOG = -745  # of a positive float64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """The data of one function, padded so that its shapes depend on the dimension alone."""

    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})
    count: Array  # of the parts
    kind: Array  # (parts,): its place in `kinds`
    component: Array  # (parts,): the one to which it is added
    matrices: Array  # (parts, D, D), with the scale and the shuffle; a part reads its first rows
    shifts: Array  # (components, D)
    factors: Array  # (components,)
    biases: Array  # (components,)
    sigmas: Array  # (components,): how far each reaches; 0 for the padding and for a lone one


def _sum(costly: Array) -> Array:
    """XLA would fuse these terms into a sum's loop, and then leave them unvectorised."""
    return exact_product(costly, jnp.ones(len(costly), costly.dtype))


def bent_cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + jnp.sum(z[1:] ** 2)


def ellipsoid(z: Array) -> Array:
    return exact_product(z**2, jnp.asarray(np.logspace(0, 6, len(z)), z.dtype))


def zakharov(z: Array) -> Array:
    slope = exact_product(z, terms.positions(z) / 2)
    return jnp.sum(z**2) + slope**2 + slope**4


def rosenbrock(z: Array) -> Array:
    return jnp.sum(terms.rosenbrock_terms(z))


def rastrigin(z: Array) -> Array:
    return _sum(z**2 + terms.ripples(z))


def schaffer_f6(z: Array) -> Array:
    squares = z**2 + jnp.roll(z, -1) ** 2
    return _sum(0.5 + (terms.sine(terms.root(squares)) ** 2 - 0.5) / (1 + squares / 1000) ** 2)


def schaffer_f7(z: Array) -> Array:
    return (_sum(terms.schaffer_terms(z[:-1] ** 2 + z[1:] ** 2)) / (len(z) - 1)) ** 2


lunacek = terms.funnels  # its ripples are a part of their own, as only they are rotated


def ripples(z: Array) -> Array:
    return _sum(terms.ripples(z))


def levy(z: Array) -> Array:
    first = terms.sine_of_turns(z[0] / 8) ** 2
    middle = z[:-1] ** 2 * (1 + 10 * terms.sine(np.pi / 4 * z[:-1] + 1) ** 2)
    last = z[-1] ** 2 * (1 + terms.sine_of_turns(z[-1] / 4) ** 2)
    return first + (_sum(middle) + last) / 16


def displaced_levy(z: Array) -> Array:
    """The C of 2017 leaves the minimum at z = 1, and so not at the shift."""
    return levy(z - 1)


def schwefel(z: Array) -> Array:
    z = z + 420.9687462275036
    size = jnp.abs(z)
    folded = jnp.where(size > 500, 500 * (jnp.floor(size / 500) + 1) - size, size)
    waves = jnp.where(z < 0, -folded, folded) * terms.sine(terms.root(folded))
    return _sum(418.9828872724338 - waves + jnp.maximum(size - 500, 0) ** 2 / (1e4 * len(z)))


def ackley(z: Array) -> Array:
    distance, ripple = terms.root(jnp.mean(z**2)), ripples(z) / (10 * len(z))
    return 20 * (1 - jnp.exp(-0.2 * distance)) + np.e * (1 - jnp.exp(-ripple))


def weierstrass(z: Array) -> Array:
    return _sum(terms.weierstrass_terms(z, 21))


def griewank(z: Array) -> Array:
    turns = z * (0.5 / np.pi / np.sqrt(np.arange(1, len(z) + 1))).astype(z.dtype)
    return 1 + jnp.sum(z**2) / 4000 - jnp.prod(terms.sine_of_turns(turns + 0.25))


def katsuura(z: Array) -> Array:
    logs = terms.katsuura_logs(z)
    return 10 / len(z) ** 2 * (jnp.exp(10 / len(z) ** 1.2 * _sum(logs)) - 1)


def griewank_rosenbrock(z: Array) -> Array:
    valley = terms.rosenbrock_terms(jnp.concatenate([z, z[:1]]))
    return _sum(valley**2 / 4000 + terms.ripples(valley * (0.5 / np.pi)) / 10)


# These two are not multiplied out. Their roots fall below 1e-8 only where the sums round to equal
# numbers, as they do in the C.
def happy_cat(z: Array) -> Array:
    squares, total = jnp.sum((z - 1) ** 2), jnp.sum(z - 1)
    groove = terms.root(terms.root(jnp.abs(squares - len(z))))
    return groove + (squares / 2 + total) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    squares, total = jnp.sum((z - 1) ** 2), jnp.sum(z - 1)
    groove = terms.root(jnp.abs((squares + total) * (squares - total)))
    return groove + (squares / 2 + total) / len(z) + 0.5


# From the box of ±100 to each formula's own range.
SCALES: dict[Formula, float] = {
    rosenbrock: 0.02048,
    rastrigin: 0.0512,
    lunacek: 0.2,
    ripples: 0.2,
    schwefel: 10,
    weierstrass: 0.005,
    griewank: 6,
    **dict.fromkeys([katsuura, griewank_rosenbrock, happy_cat, hgbat], 0.05),
}


@jax.jit  # so that the formulas are traced once for a whole study
def error(x: Array, instance: Instance) -> Array:
    """How far the function's value at `x` lies above its least value."""
    x = terms.as_point(x, instance.shifts.shape[1])
    instance = jax.tree.map(lambda a: a.astype(x.dtype) if a.dtype.kind == "f" else a, instance)
    values = _components(x, instance)
    return lax.cond(instance.sigmas[0] > 0, lambda: _blend(x, values, instance), lambda: values[0])


def _blend(x: Array, values: Array, instance: Instance) -> Array:
    """The mean of the components, weighted by how near their shifts are."""
    is_used, tiny = instance.sigmas > 0, float(jnp.finfo(x.dtype).tiny)
    spread = 2 * len(x) * jnp.where(is_used, instance.sigmas, 1) ** 2
    squares = jnp.maximum(jnp.sum((x[None] - instance.shifts) ** 2, axis=1), tiny)
    # Far outside the box, the C's weights underflow, and it then makes them equal.
    logs = jnp.maximum(-squares / spread - terms.log(squares) / 2, _LEAST_LOG)
    weights = jax.nn.softmax(jnp.where(is_used, logs, -jnp.inf))
    return jnp.sum(weights * (instance.factors * values + instance.biases))


def _part(kind: Kind, offset: Array, matrix: Array) -> Array:
    formula, size = kind
    return formula(exact_product(offset, matrix[:size].T))  # under vmap, the points stay rows


def _sum_of_parts(
    branches: Sequence[Callable[[Array, Array], Array]], zeros: Array, x: Array, instance: Instance
) -> Array:
    """Adds what each part's branch gives to its component's row of `zeros`."""

    def add(part: Array, totals: Array) -> Array:
        component = instance.component[part]
        offset = x - own_kernel(instance.shifts[component])
        found = lax.switch(instance.kind[part], branches, offset, instance.matrices[part])
        return lax.dynamic_update_index_in_dim(totals, totals[component] + found, component, 0)

    return lax.fori_loop(jnp.int32(0), instance.count, add, zeros)


@jax.custom_jvp
def _components(x: Array, instance: Instance) -> Array:
    branches = [functools.partial(_part, kind) for kind in instance.kinds]
    return _sum_of_parts(branches, jnp.zeros_like(instance.biases), x, instance)


@jax.jit
def _jacobian(x: Array, instance: Instance) -> Array:
    branches = [jax.grad(functools.partial(_part, kind)) for kind in instance.kinds]
    return _sum_of_parts(branches, jnp.zeros_like(instance.shifts), x, instance)


# JAX cannot reverse a loop whose length is data.
_components.defjvps(lambda change, _, x, data: exact_product(_jacobian(x, data), change), None)
