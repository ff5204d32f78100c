"""Bounds in every accepted form, and the kinds of parameter that can stand for a pair."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from hde_jax import checks
from hde_jax.objective.layout import (
    Constant,
    Layout,
    LeafKind,
    Options,
    Whole,
    array_module,
    is_numbers,
    key_orders,
    matched,
    real_array,
    with_records,
)
from hde_jax.trees import AnyArray, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Log:
    """A positive parameter that is searched on a logarithmic scale.

    Each factor of ten gets the same share of the search. The objective, `x0` and the result all
    hold the parameter itself, not its logarithm.

    ```python
    bounds = {"rate": hde.Log(1e-9, 1e3)}
    result = hde.minimize(lambda p: (p["rate"] / 2e-6 - 1) ** 2, bounds, max_evals=1000)
    ```

    Args:
        low: The smallest value, above 0. An array makes an array of parameters.
        high: The largest value.
    """

    low: ArrayLike
    high: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included.

    In a dict of bounds it arrives as an integer, which can index an array. In a list of bounds it
    is a whole-valued entry of the vector x.

    ```python
    costs = jnp.array([4.0, 1.0, 3.0])
    result = hde.minimize(lambda p: costs[p["row"]], {"row": hde.Integer(0, 2)}, max_evals=100)
    ```

    Args:
        low: The smallest value. An array makes an array of parameters.
        high: The largest value.
    """

    low: ArrayLike
    high: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Near:
    """Parameters without limits, which start at a point and take steps of about a given size.

    It stands for a pair, or for all of the bounds. In the second case `start` may be any structure
    of arrays, or a model such as an equinox module. The search evaluates `start` first, draws its
    other first points within 2.5 `scale` of it, and then goes as far as the objective leads.

    ```python
    result = hde.minimize(lambda x: jnp.sum((x - 40) ** 2), hde.Near(jnp.zeros(3), 1.0))
    ```

    Args:
        start: The first point.
        scale: A number above 0, or one for each parameter in the structure of `start`.
    """

    start: PyTree
    scale: PyTree


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """One of several options that have no order. The objective receives the option itself.

    A traced objective can take numbers, or arrays of one shape. One that runs in Python can take
    any objects. Each option adds one coordinate to the search.

    ```python
    price = {"oak": 3.0, "steel": 2.0, "glass": 5.0}
    cost = hde.External(lambda p: price[p["material"]])
    result = hde.minimize(cost, {"material": hde.Choice(["oak", "steel", "glass"])}, max_evals=100)
    ```

    Args:
        options: A list of at least one option.
    """

    options: tuple[Any, ...]

    def __init__(self, options: Iterable[Any]) -> None:
        # A set's order changes from one process to the next, and a seeded result would with it.
        is_unordered = isinstance(options, Set) and not hasattr(options, "mapping")
        if is_unordered or isinstance(options, str | Mapping) or not isinstance(options, Iterable):
            raise TypeError(f"options={options!r} is not valid. Pass Choice a list of options.")
        object.__setattr__(self, "options", tuple(options))
        if not self.options:
            raise ValueError("options is empty. Pass Choice at least one option.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Bounds for parameters of any structure.

    `lower` and `upper` are arrays, or matching dicts, lists, tuples or dataclasses of arrays. The
    objective receives that structure, and `Result.x` has it. Equal bounds fix a parameter. Two
    plain numbers bound every parameter of `x0`, which may be a model such as an equinox module.

    ```python
    start = {"weights": jnp.zeros(3), "bias": 0.0}
    loss = lambda p: jnp.sum((p["weights"] - 0.5) ** 2) + p["bias"] ** 2
    result = hde.minimize(loss, hde.Box(-1, 1), x0=start, max_evals=2000)
    ```
    """

    lower: PyTree
    upper: PyTree


class HasLimits(Protocol):
    """SciPy's `Bounds`, `LinearConstraint` or `NonlinearConstraint`."""

    lb: Any
    ub: Any


Range: TypeAlias = Iterable[Any] | Log | Integer | Choice | Near
Bounds: TypeAlias = Range | Mapping[Any, Range] | Box | HasLimits


_KINDS = Log, Integer, Choice, Near
_REACH = 2.5  # scales, for a `Near`'s first points; the default's first steps are a fifth of a box


class FlatBounds(NamedTuple):
    """The bounds as vectors [D] in the user's units, with a mask for each kind of coordinate."""

    layout: Layout
    lower: AnyArray
    upper: AnyArray
    start: AnyArray  # of the unlimited coordinates
    integer: Any  # None if there are none
    logarithmic: np.ndarray
    unlimited: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Leaf:
    """The bounds of one array in the user's structure, to whose shape each field broadcasts."""

    lower: AnyArray
    upper: AnyArray
    start: ArrayLike = 0.0
    integer: ArrayLike = False
    logarithmic: ArrayLike = False
    unlimited: ArrayLike = False
    kind: LeafKind = None


_VECTORS = FlatBounds._fields[1:]


def read_bounds(bounds: Any, x0: PyTree = None) -> FlatBounds:
    """Flattens any accepted form of bounds, and raises an error for anything else."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Box):
        return _read_box(bounds, x0)
    if isinstance(bounds, Near):
        return _read_like("start", bounds.start, "scale", bounds.scale, _around)
    if isinstance(bounds, Mapping | Log | Integer | Choice):
        return _flatten(_read_named("x", bounds))
    if getattr(bounds, "ndim", None) == 2 and np.shape(bounds)[1] == 2:
        return _flatten(_Leaf(*real_array("bounds", bounds).T))
    if isinstance(bounds, str | set | frozenset) or not np.iterable(bounds):
        raise TypeError(
            f"bounds={bounds!r} is not valid. Pass a list of (low, high) pairs, a (D, 2) array, a "
            "dict, scipy.optimize.Bounds or hde_jax.Box(lower, upper)."
        )
    are_rows = type(bounds) in (list, tuple) and all(hasattr(entry, "ndim") for entry in bounds)
    if are_rows or (type(bounds) is tuple and all(type(entry) is list for entry in bounds)):
        refuse_if_transposed(bounds)
    return _flatten(_read_list("x", bounds))


def _read_named(path: str, entry: PyTree) -> PyTree:
    if isinstance(entry, Mapping):
        return {name: _read_named(f"{path}[{name!r}]", inner) for name, inner in entry.items()}
    has_kinds = type(entry) in (list, tuple) and any(isinstance(e, _KINDS) for e in entry)
    if has_kinds or _lists_pairs(path, entry):
        listed = _read_list(path, entry)
        if isinstance(listed, _Leaf) and np.all(listed.integer):
            return dataclasses.replace(listed, kind=Whole())
        return listed
    return _read_range(path, entry)


def _lists_pairs(path: str, entry: Any) -> bool:
    """Whether it is a list of pairs. Two of them may instead be the lower and the upper bounds."""
    if type(entry) is not list or not entry or not all(map(is_numbers, entry)):
        return False
    if not all(len(pair) == 2 and all(map(_is_number, pair)) for pair in entry):
        return False
    if len(entry) != 2:
        return True
    if array_module(entry) is np:
        first, second = np.array(entry)
        if not ((first <= second).all() and (first < second).any()):
            return True
        if not all(low < high for low, high in entry):
            return False
    raise ValueError(
        f"bounds for {path} are {entry!r}, which may be (lower, upper) or a pair for each "
        "parameter. Pass the lower and the upper bounds as two arrays."
    )


def _read_list(path: str, entries: Iterable[object]) -> _Leaf | list[_Leaf]:
    """Reads a list as one vector, or entry by entry if it holds a `Choice`."""
    leaves = [_read_range(f"{path}[{i}]", entry, is_scalar=True) for i, entry in enumerate(entries)]
    if any(isinstance(leaf.kind, Options) for leaf in leaves):
        return leaves
    return _Leaf(*(real_array(name, [getattr(leaf, name) for leaf in leaves]) for name in _VECTORS))


def _read_range(path: str, entry: Any, is_scalar: bool = False) -> _Leaf:
    if isinstance(entry, Choice):
        if any(map(checks.is_traced, entry.options)):
            raise TypeError(
                f"bounds for {path} have traced options. Use hde_jax.Integer and index with it."
            )
        count = len(entry.options)
        return _Leaf(np.zeros(count), np.ones(count), integer=True, kind=Options(entry.options))
    if isinstance(entry, Near):
        start, scale = real_array("start", entry.start), real_array("scale", entry.scale)
        if is_scalar and (start.ndim or scale.ndim):
            raise ValueError(f"bounds for {path} are {entry!r}. In a list, give Near two numbers.")
        return _around(start, scale)
    pair = (entry.low, entry.high) if isinstance(entry, Log | Integer) else entry
    try:
        low, high = (real_array("bound", side) for side in pair)
        is_valid = not (is_scalar and (low.ndim or high.ndim))
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid or isinstance(entry, Set | Mapping):  # which would pass for a pair
        raise ValueError(
            f"bounds for {path} are {entry!r}. Give each coordinate one (low, high) pair of "
            "finite numbers, or pass hde_jax.Box(lower, upper)."
        )
    if isinstance(entry, Integer):
        return _Leaf(low, high, integer=True, kind=Whole())
    return _Leaf(low, high, logarithmic=isinstance(entry, Log))


def _around(start: AnyArray, scale: AnyArray) -> _Leaf:
    try:
        reach = _REACH * array_module(scale).broadcast_to(scale, start.shape or scale.shape)
    except ValueError:
        raise ValueError(
            f"Near has a start of shape {start.shape} and a scale of shape {scale.shape}. Pass "
            "one number as the scale, or one for each parameter."
        ) from None
    return _Leaf(start - reach, start + reach, start, unlimited=True)


def _constant(leaf: object) -> _Leaf:
    return _Leaf(np.zeros(0), np.zeros(0), kind=Constant(leaf))


def _is_number(tree: PyTree) -> bool:
    return np.isscalar(tree) or getattr(tree, "ndim", None) == 0


def _read_box(box: Box, x0: PyTree) -> FlatBounds:
    def like(start: AnyArray, upper: AnyArray) -> _Leaf:
        return _Leaf(real_array("lower", box.lower) + np.zeros(start.shape), upper)

    def read(low: object, high: object) -> _Leaf:
        if low is high and (callable(low) or isinstance(low, str)):
            return _constant(low)
        return _Leaf(real_array("lower", low), real_array("upper", high))

    if _is_number(box.lower) and _is_number(box.upper) and x0 is not None and not _is_number(x0):
        return _read_like("x0", x0, "upper", box.upper, like)
    return _flatten(box.lower, [read(*pair) for pair in _paired(box.lower, "upper", box.upper)])


def _read_like(
    name: str, start: PyTree, other_name: str, other: PyTree, read: Callable[..., _Leaf]
) -> FlatBounds:
    """Bounds for the parameters of `start`. Those of a model are its arrays of real numbers."""

    def is_parameter(leaf: object) -> bool:
        if callable(start):
            return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)
        return not (callable(leaf) or isinstance(leaf, str | bool))

    leaves = [
        read(real_array(name, a), real_array(other_name, b)) if is_parameter(a) else _constant(a)
        for a, b in _paired(start, other_name, other)
    ]
    return _flatten(start, leaves)


def _paired(tree: PyTree, name: str, other: PyTree) -> Iterable[tuple[Any, Any]]:
    """Each leaf with that of `other`, where one number stands for all."""
    leaves, structure = jax.tree.flatten(with_records(tree), is_leaf=is_numbers)
    others = [other] * len(leaves) if _is_number(other) else matched(structure, name, other)
    return zip(leaves, others, strict=True)


def _flatten(template: PyTree, leaves: list[_Leaf] | None = None) -> FlatBounds:
    """The bounds of the template's leaves, which are otherwise those leaves themselves."""
    tree = template if leaves is None else with_records(template)
    entries, structure = jax.tree.flatten_with_path(tree, is_leaf=is_numbers)
    leaves = [leaf for _, leaf in entries] if leaves is None else leaves
    paths = tuple(jax.tree_util.keystr(path).replace(".fields", "") for path, _ in entries)
    shapes, kinds = tuple(map(_shape, paths, leaves)), tuple(leaf.kind for leaf in leaves)
    layout = Layout(structure, shapes, paths, kinds, tuple(key_orders(template)))
    lower, upper, start, *flags = (
        layout.join(name, [real_array(name, getattr(leaf, name)) for leaf in leaves])
        for name in _VECTORS
    )
    integer, logarithmic, unlimited = np.array(flags, bool)
    whole = integer if integer.any() else None
    return FlatBounds(layout, lower, upper, start, whole, logarithmic, unlimited)


def _shape(path: str, leaf: _Leaf) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(leaf.lower.shape, leaf.upper.shape)
    except ValueError:
        raise ValueError(
            f"bounds for x{path}: lower has shape {leaf.lower.shape} and upper {leaf.upper.shape}. "
            "Give both the same shape."
        ) from None


def refuse_if_transposed(bounds: Any) -> None:
    """Refuses two pairs that also make sense as `(lower, upper)`, the form of `curve_fit`."""
    is_sequence = type(bounds) in (list, tuple) or getattr(bounds, "shape", None) == (2, 2)
    if not is_sequence or len(bounds) != 2 or array_module(bounds) is not np:
        return
    shapes = [np.shape(pair) for pair in bounds if is_numbers(pair) or hasattr(pair, "ndim")]
    if shapes == [(2,), (2,)] and np.less(*bounds).all():
        (a, b), (c, d) = np.asarray(bounds).tolist()
        raise ValueError(
            f"bounds={bounds!r} may be (lower, upper) or a pair for each parameter. For the first, "
            f"pass [({a}, {c}), ({b}, {d})], and for the second, [({a}, {b}), ({c}, {d})]."
        )
