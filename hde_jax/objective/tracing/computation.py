"""Tracing a function afresh, and splitting it into a computation and the data that it reads."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from hde_jax import versions
from hde_jax.objective.tracing.signature import Atom, Signature
from hde_jax.trees import AnyArray, PyTree
from hde_jax.xla.program import Program, for_single_steps


@dataclasses.dataclass(frozen=True)
class Computation:
    """A jaxpr of (*scalars, *data, *inputs) that has no constants and compares by its signature.

    `derivative` is the signature of its derivative. It tells apart computations that differ only in
    their custom derivative rules.
    """

    jaxpr: ClosedJaxpr = dataclasses.field(compare=False, repr=False)
    signature: Signature
    derivative: Signature | None = None
    outputs: Any = None  # the tree of a function that returns a value and its aux


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function, as a pytree whose leaves are all the numbers that it reads."""

    scalars: tuple[np.ndarray, ...]  # a vector for each dtype: thousands of arguments would be slow
    data: tuple[Any, ...]
    computation: Computation = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Array) -> Array:
        return self.leaves(*inputs)[0]

    def with_aux(self, *inputs: Array) -> tuple[Array, dict[str, Any]]:
        leaves, tree = self.leaves(*inputs), self.computation.outputs
        return (leaves[0], {}) if tree is None else tree.unflatten(leaves)

    def leaves(self, *inputs: Array) -> list[Array]:
        """The value, and then those of any aux."""
        scalars = [
            lax.index_in_dim(vector, index, keepdims=False)
            for vector in self.scalars
            for index in range(len(vector))
        ]
        outputs = jaxpr_as_fun(self.computation.jaxpr)(*scalars, *self.data, *inputs)
        # A constant comes as a type of JAX's own, which on old versions lacks some arithmetic.
        return [jnp.asarray(output) for output in outputs]

    @property
    def aux_shapes(self) -> dict[str, Any] | None:
        tree = self.computation.outputs
        return None if tree is None else tree.unflatten(self.computation.jaxpr.out_avals)[1]

    @property
    def size(self) -> int:
        return int(self.computation.jaxpr.out_avals[0].size)

    @property
    def has_callbacks(self) -> bool:
        return any("callback" in name for name in self.computation.signature.primitives)

    def with_rules_compared(self, *inputs: jax.ShapeDtypeStruct) -> "Traced":
        """Returns the same function with its custom derivative rules counted in comparisons.

        A program that differentiates it may be reused only if those rules are the same too.
        """
        if not self.computation.signature.has_derivative_rules:
            return self

        def derivative(traced: Traced, point: Array, *rest: Array) -> Array:
            return with_jacobian(lambda x: _all_outputs(traced, x, *rest), point)[0]

        try:
            signature = Signature(jax.make_jaxpr(derivative)(self, *inputs))
        except Exception:  # there is no derivative, so no program will use the rules
            return self
        computation = dataclasses.replace(self.computation, derivative=signature)
        return dataclasses.replace(self, computation=computation)


def one_by_one(traced: Traced, points: AnyArray, *key: AnyArray) -> Array:
    """Evaluates a few points in sequence, which needs no more memory than a run does."""
    program = Program("your function", _map_points, compiler_options=for_single_steps())
    return program(traced, points, *key)


def _map_points(traced: Traced, points: Array, *key: Array) -> Array:
    # Outside a batch, XLA would make a kernel for each named parameter.
    return lax.map(lambda point: _all_outputs(traced, point, *key), points, batch_size=1)


def _all_outputs(traced: Traced, *inputs: Array) -> Array:
    """With aux, they make one vector."""
    leaves = traced.leaves(*inputs)
    if traced.computation.outputs is None:
        return leaves[0]
    return jnp.concatenate([leaf.real.astype(leaves[0].dtype).ravel() for leaf in leaves])


def exact_products() -> AbstractContextManager[object]:
    """A block for users' code, in which matrix products keep all digits unless they chose not to.

    A batch turns `A @ x` into a product of matrices, whose factors a GPU would round to 10 bits.
    """
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def with_jacobian(fn: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Returns the Jacobian and the value at a point, in reverse mode if possible."""

    def value_as_aux(x: Array) -> tuple[Array, Array]:
        values = fn(x)
        return values, values

    with exact_products():  # custom derivative rules are traced only now
        try:
            return jax.jacrev(value_as_aux, has_aux=True)(point)
        except (ValueError, NotImplementedError):  # a while_loop, for one, has only forward mode
            return jax.jacfwd(value_as_aux, has_aux=True)(point)


def pushed_forward(fn: Callable[[Array], Array], point: Array, moves: Array) -> tuple[Array, Array]:
    """Returns the value at a point, and its change along each of the moves [k, D]."""
    with exact_products():
        return jax.vmap(lambda move: jax.jvp(fn, (point,), (move,)), out_axes=(None, 0))(moves)


def trace(fn: Callable[..., PyTree], arguments: PyTree, *inputs: jax.ShapeDtypeStruct) -> Traced:
    """Traces `fn(arguments, *inputs)`, bypassing JAX's cache.

    Real scalars and closed-over arrays become data, so that changing one needs no new program.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*values: Array) -> PyTree:  # a new function, so JAX cannot answer from its cache
        return fn(jax.tree.unflatten(structure, values[: len(leaves)]), *values[len(leaves) :])

    with exact_products():
        closed, returned = jax.make_jaxpr(flat, return_shape=True)(*leaves, *inputs)
    jaxpr = versions.bare(closed)
    constants: dict[Var, ArrayLike] = {}
    equations, outputs = _inline_jits(closed, jaxpr.invars, constants, set())
    scalars: dict[np.dtype, dict[Var, ArrayLike]] = {}
    equations = [_lift_literals(equation, scalars) for equation in equations]
    variables = [variable for group in scalars.values() for variable in group]
    opened = Jaxpr(
        constvars=[],
        invars=[*variables, *constants, *jaxpr.invars],
        outvars=outputs,
        eqns=equations,
        effects=jaxpr.effects,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    data = *(_as_array(value, v.aval) for v, value in constants.items()), *leaves
    return Traced(
        scalars=tuple(np.array(list(group.values()), dtype) for dtype, group in scalars.items()),
        # JAX remembers an array's conversion by its identity, even from another precision.
        data=tuple(array.view() if type(array) is np.ndarray else array for array in data),
        computation=Computation(
            jaxpr=versions.closed(opened),
            signature=Signature(opened),
            outputs=jax.tree.structure(returned) if isinstance(returned, tuple) else None,
        ),
    )


def _inline_jits(
    closed: ClosedJaxpr,
    operands: Sequence[Atom],
    constants: dict[Var, ArrayLike],
    seen: set[ClosedJaxpr],
) -> tuple[list[JaxprEqn], list[Atom]]:
    """Returns the equations and outputs, with each inner `jit` that holds constants inlined.

    All constants are added to `constants`.
    """
    seen.add(closed)
    jaxpr = versions.bare(closed)
    constants.update(zip(jaxpr.constvars, closed.consts, strict=True))
    renamed = dict(zip(jaxpr.invars, operands, strict=True))

    def current(atoms: Sequence[Atom]) -> list[Atom]:
        return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]

    equations = []
    for equation in jaxpr.eqns:
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        if inner is not None and inner.consts and inner not in seen:
            body, outputs = _inline_jits(inner, current(equation.invars), constants, seen)
            equations += body
            renamed.update(zip(equation.outvars, outputs, strict=True))
        else:
            equations.append(equation.replace(invars=current(equation.invars)))
    return equations, current(jaxpr.outvars)


def _lift_literals(equation: Any, scalars: dict[np.dtype, dict[Var, ArrayLike]]) -> JaxprEqn:
    """Replaces each real scalar in the equation by a new variable, and adds that to `scalars`."""
    operands = list(equation.invars)
    for position, atom in enumerate(operands):
        aval = atom.aval
        if not (isinstance(atom, Literal) and jnp.issubdtype(aval.dtype, jnp.inexact)):
            continue
        is_exponent = equation.primitive.name == "pow" and position == 1
        if aval.shape or (is_exponent and atom.val in (-1, -0.5, 0.5, 1, 2, 3)):
            continue  # XLA has quick forms of these powers
        operands[position] = Var(aval)
        scalars.setdefault(aval.dtype, {})[operands[position]] = atom.val
    return equation.replace(invars=operands)


def _as_array(constant: ArrayLike, aval: Any) -> AnyArray:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant, aval.dtype)
