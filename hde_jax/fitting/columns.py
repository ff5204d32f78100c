"""A fit's x data: its columns, their types, and the rows that have gaps."""

import copy
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, MutableMapping
from numbers import Real
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.checks import is_traced
from hde_jax.objective.layout import array_module, is_numbers
from hde_jax.trees import SORTED_BY_JAX, AnyArray, PyTree

Accepts: TypeAlias = Callable[[PyTree], bool]  # whether the model runs on this x data
Path: TypeAlias = tuple[Any, ...]  # of JAX's keys
_EXACT_INTEGERS = 2**53


def is_one_array(node: PyTree) -> bool:
    """Whether this is a list of numbers, or of such lists of one shape."""
    return is_numbers(node) and _full_shape(node) is not None


def read_x(name: str, xdata: PyTree) -> PyTree:
    """As in `curve_fit`, a lone array becomes real numbers, and containers keep their structure."""

    def read(path: Path, leaf: PyTree) -> PyTree:
        if not _is_array(leaf):
            return leaf
        array = array_module(leaf).asarray(leaf)
        if array.dtype.kind in "OSU" and np.ma.is_masked(leaf):
            return np.where(leaf.mask, np.array(None), array)
        is_in_container = bool(path) or name != "xdata"
        is_whole = is_in_container and array.dtype.kind in "biu" and not np.ma.is_masked(leaf)
        if array.dtype.kind in "OSU" or is_whole:
            return array  # labels or indices
        return as_numbers(name + jax.tree_util.keystr(path), leaf)

    return _map_in_order(read, with_dicts(xdata))


def with_dicts(xdata: PyTree) -> PyTree:
    """With a dict of its columns in place of each DataFrame, and labels with gaps as objects."""

    def convert(_: Path, leaf: PyTree) -> PyTree:
        if _is_list_with_gaps(leaf):  # NumPy would spell a NaN out
            return np.array(leaf, object)
        return {name: leaf[name] for name in leaf.columns} if hasattr(leaf, "columns") else leaf

    return _map_in_order(convert, xdata)


def replaced(x: PyTree, parts: dict[Path, PyTree]) -> PyTree:
    """With these parts at their paths."""
    return _map_in_order(parts.get, x, stops=parts)


def as_numbers(name: str, given: PyTree) -> Array:
    """Real or complex, with NaN for what is missing or masked."""
    xp, given = array_module(given), with_masks(given)
    if hasattr(given, "isna") and np.asarray(given).dtype == object:  # pandas' own missing value
        given = given.to_numpy(dtype=object, na_value=np.nan)
    try:
        array = given if isinstance(given, np.ma.MaskedArray) else xp.asarray(given)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"its dtype is {array.dtype}")
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not an array of numbers ({error}). Convert it to one; for dates, use the "
            "seconds or days since the first."
        ) from None
    return xp.asarray(array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array)


def refuse(name: str, array: AnyArray, is_bad: AnyArray, remedy: str) -> None:
    """Traced data cannot be checked. A NaN in it ends the fit with a status that says so."""
    if array_module(array, is_bad) is np and is_bad.any():
        first = tuple(np.argwhere(is_bad)[0])
        others = f", as are {is_bad.sum() - 1} more values" if is_bad.sum() > 1 else ""
        raise ValueError(f"{name}{list(map(int, first))} is {array[first]}{others}. {remedy}")


def gaps_in(name: str, x: PyTree, shape: tuple[int, ...], may_omit: bool) -> np.ndarray:
    """Which values of a ydata of this shape have a gap in their x."""
    gaps = np.zeros(shape, bool)
    for path, leaf in jax.tree.leaves_with_path(x):
        if not (isinstance(leaf, np.ndarray) and (is_nan := _gaps_of(leaf)).any()):
            continue
        spread = _spread(is_nan, shape) if may_omit else None
        if spread is None:
            other = "" if may_omit else ', or pass nan_policy="omit"'
            remedy = f"Remove that point from xdata, ydata and sigma{other}."
            refuse(name + jax.tree_util.keystr(path), leaf, is_nan, remedy)
        gaps |= np.asarray(spread)
    return gaps


def without_rows(x: PyTree, gaps: np.ndarray) -> PyTree:
    """As in `curve_fit`, the model of a vector does not see the rows that have gaps."""

    def shorten(_: Path, leaf: PyTree) -> PyTree:
        axes = [axis for axis, size in enumerate(getattr(leaf, "shape", ())) if size == len(gaps)]
        if not axes:
            return leaf
        # `curve_fit` has the points along the last axis.
        rows = array_module(leaf).take(leaf, np.flatnonzero(~gaps), axes[-1])
        if rows.dtype == object and _gaps_of(leaf).any():
            is_real = all(isinstance(entry, Real) for entry in rows.flat)
            return np.array(rows.tolist()) if is_real else rows  # only the gaps made them objects
        return rows

    return _map_in_order(shorten, x) if gaps.ndim == 1 and gaps.any() else x


def without_unread(xdata: PyTree, accepts: Accepts) -> PyTree:
    """Without the columns of dates, or with gaps, that the model does not read."""
    xdata = with_dicts(xdata)
    unread: set[int] = set()

    def watched(columns: dict[Hashable, PyTree]) -> _WatchedColumns:
        suspects = {name: column for name, column in columns.items() if _is_troublesome(column)}
        unread.update(map(id, suspects.values()))

        def read(name: Hashable, held: PyTree) -> PyTree:
            if name not in suspects:
                return held
            unread.discard(id(suspects[name]))
            return jnp.zeros(held.shape) if is_traced(held) else _with_labels_filled(suspects[name])

        arrays = {name: np.asarray(v) for name, v in columns.items() if _is_concrete_array(v)}
        stand_ins = {name: _without_arithmetic(arrays[name].shape) for name in suspects}
        return _WatchedColumns(columns | arrays | stand_ins, read)

    def needed(columns: dict[Hashable, PyTree]) -> dict[Hashable, PyTree]:
        return {name: column for name, column in columns.items() if id(column) not in unread}

    probe = _rebuilt(xdata, watched)
    return _rebuilt(xdata, needed) if unread and accepts(probe) else xdata


def with_real_columns(x: PyTree, accepts: Accepts | None) -> PyTree:
    """Integers wrap round in powers, so they become reals unless the model needs them whole.

    Without a way to ask the model, they only become as wide as possible.
    """
    for path, leaf in jax.tree.leaves_with_path(x):
        if not (isinstance(leaf, np.ndarray | Array) and leaf.dtype.kind in "iu"):
            continue
        is_concrete = array_module(leaf) is np
        if is_concrete and np.abs(np.asarray(leaf, float)).max(initial=0) >= _EXACT_INTEGERS:
            continue
        real = replaced(x, {path: leaf.astype(float)})
        if accepts is not None and accepts(real):
            x = real
        elif is_concrete:
            x = replaced(x, {path: leaf.astype(np.int64)})
    return x


def with_masks(given: PyTree) -> PyTree:
    """One masked array for a list that holds any, whose masks NumPy would drop."""
    has_masks = isinstance(given, list | tuple) and any(map(np.ma.is_masked, given))
    return np.ma.stack(given) if has_masks else given


def _map_in_order(
    change: Callable[[Path, PyTree], PyTree],
    node: PyTree,
    stops: Container[Path] = (),
    path: Path = (),
) -> PyTree:
    """As `jax.tree.map_with_path`, which would sort the keys that a model may loop over."""
    is_column = is_one_array(node) or _is_list_with_gaps(node)
    if is_column or path in stops or jax.tree_util.all_leaves([node]):
        return change(path, node)
    if type(node) in SORTED_BY_JAX:
        mapping = copy.copy(node)
        for key, child in node.items():
            mapping[key] = _map_in_order(change, child, stops, (*path, jax.tree_util.DictKey(key)))
        return mapping
    return jax.tree.map_with_path(
        lambda step, child: _map_in_order(change, child, stops, path + step),
        node,
        is_leaf=lambda child: child is not node,
    )


def _without_arithmetic(shape: tuple[int, ...]) -> Array:
    """Random keys pass through `jit` as an array does, and stop a model that sums all leaves."""
    bits: Any = np.zeros((*shape, 2), np.uint32)
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(bits, impl="threefry2x32")


def _full_shape(numbers: PyTree) -> tuple[int, ...] | None:
    """None for lists that are ragged at any depth."""
    if not isinstance(numbers, list | tuple):
        return ()
    shape, *others = set(map(_full_shape, numbers)) or {()}
    return None if others or shape is None else (len(numbers), *shape)


def _is_array(leaf: PyTree) -> bool:
    return is_one_array(leaf) or hasattr(leaf, "__array__")


def _gaps_of(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        return np.fromiter(map(_is_missing, array.flat), bool).reshape(array.shape)
    return np.isnan(array) if array.dtype.kind in "fc" else np.zeros(array.shape, bool)


def _is_missing(label: Any) -> bool:
    """None, NaN, or pandas' NaT or NA."""
    if label is None or type(label).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(label, float | np.floating) and bool(np.isnan(label))


def _is_list_with_gaps(node: PyTree) -> bool:
    """Whether it is a list of labels or numbers with gaps that an array of reals cannot hold."""
    if type(node) is not list or all(isinstance(item, float | int | np.number) for item in node):
        return False
    present = [item for item in node if not _is_missing(item)]
    return 0 < len(present) < len(node) and all(map(np.isscalar, present))


def _with_labels_filled(given: PyTree) -> np.ndarray:
    """With the first label in the gaps, so that a model can look each one up."""
    column = np.asarray(given)
    if column.dtype != object or (gaps := _gaps_of(column)).all():
        return column
    return np.where(gaps, column[~gaps][:1], column)


def _spread(is_nan: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The flags for ydata's shape, or None if it is not clear which values they belong to."""
    if is_nan.shape[-len(shape) :] == shape:
        return is_nan.reshape(-1, *shape).any(0)
    lengths = [size for size in is_nan.shape if size > 1 and shape.count(size) == 1]
    if not lengths:
        return None
    flags = np.moveaxis(is_nan, is_nan.shape.index(lengths[-1]), 0).reshape(lengths[-1], -1).any(1)
    return flags.reshape([size if size == len(flags) else 1 for size in shape])


def _is_concrete_array(column: PyTree) -> bool:
    return _is_array(column) and array_module(column) is np


def _is_troublesome(column: PyTree) -> bool:
    if not _is_concrete_array(column):
        return False
    array = np.asarray(column)
    return array.dtype.kind in "mM" or bool(_gaps_of(array).any()) or np.ma.is_masked(column)


def _rebuilt(node: PyTree, make: Callable[[dict[Hashable, PyTree]], PyTree]) -> PyTree:
    """With `make(d)` in place of every dict d."""
    if type(node) is dict:
        return make({key: _rebuilt(value, make) for key, value in node.items()})
    if type(node) in (list, tuple) and not is_numbers(node):
        return type(node)(_rebuilt(item, make) for item in node)
    return node


@jax.tree_util.register_pytree_node_class
class _WatchedColumns(dict[Hashable, PyTree]):
    """Hands out `read(name, column)`, also within a `jit`. A loop over the dict reads them all."""

    # Unlike dict's own, these go through the methods below.
    get, setdefault = Mapping.get, MutableMapping.setdefault  # type: ignore[assignment]
    keys, values, items = Mapping.keys, Mapping.values, Mapping.items  # type: ignore[assignment]

    def __init__(self, columns: dict[Hashable, PyTree], read: Callable[..., PyTree]) -> None:
        super().__init__(columns)
        self._read = read

    def __getitem__(self, name: Hashable) -> PyTree:
        return self._read(name, super().__getitem__(name))

    def __iter__(self) -> Iterator[Hashable]:
        for name, column in super().items():
            self._read(name, column)
        return super().__iter__()

    def pop(self, name: Hashable, *default: PyTree) -> PyTree:
        return self._read(name, super().pop(name, *default))

    def tree_flatten(self) -> tuple[list[PyTree], Callable[..., PyTree]]:
        return [dict(super().items())], self._read

    @classmethod
    def tree_unflatten(cls, read: Callable[..., PyTree], children: list[PyTree]) -> PyTree:
        return cls(children[0], read)
