"""Points as the rows of a table, with a column for each parameter, and back again."""

import contextlib
import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hde_jax.objective.layout import (
    Constant,
    Keys,
    Layout,
    LeafKind,
    Options,
    array_module,
    indexed,
)
from hde_jax.trees import SORTED_BY_JAX, AnyArray

Columns: TypeAlias = dict[str, Any]  # a sequence of cells for each name

_READ_AS_MISSING = {"", "None", "nan", "NaN", "NA", "N/A", "n/a", "NULL", "null", "<NA>"}


class Parameter(NamedTuple):
    name: str  # of its column
    span: slice  # of its coordinates, of which only a `Choice` has several
    kind: LeafKind


def parameters(layout: Layout) -> Iterator[Parameter]:
    """In the order in which the user wrote them."""
    numbered = layout.structure.unflatten(range(len(layout.paths)))
    names = [_column_name(path) for path, _ in jax.tree.leaves_with_path(numbered)]
    leaves = list(zip(names, layout.spans(), layout.shapes, layout.kinds, strict=True))
    for number in _leaves_in_order(numbered, dict(layout.key_orders)):
        name, span, shape, kind = leaves[number]
        if isinstance(kind, Options):
            yield Parameter(name, span, kind)
        elif not isinstance(kind, Constant):
            for place, index in enumerate(np.ndindex(shape), span.start):
                yield Parameter(indexed(name, index), slice(place, place + 1), kind)


def _leaves_in_order(node: Any, orders: dict[Keys, Keys], steps: Keys = ()) -> list[Any]:
    if type(node) not in SORTED_BY_JAX:
        return jax.tree.leaves(node)
    keys = orders.get(steps, node)
    return [leaf for key in keys for leaf in _leaves_in_order(node[key], orders, (*steps, key))]


def _column_name(path: Sequence[Any]) -> str:
    """Such as `beam.width` or `x[2]`."""
    parts = [
        f"[{key.idx}]" if hasattr(key, "idx") else f".{jax.tree_util.keystr((key,), simple=True)}"
        for key in path
        if key != jax.tree_util.GetAttrKey("fields")
    ]
    name = "".join(parts)
    return name[1:] if name.startswith(".") else f"x{name}"


def parameter_columns(layout: Layout, points: np.ndarray) -> Columns:
    """Of decoded points [n, D]."""

    def cells(span: slice, kind: Any) -> Any:
        if not isinstance(kind, Options):
            return points[:, span.start] if kind is None else kind.value(points[:, span.start])
        chosen = [kind.objects[index] for index in points[:, span].argmax(1)]
        # Among options of several types, pandas would turn None into NaN.
        return np.fromiter(chosen, object) if len(set(map(type, chosen))) > 1 else chosen

    return {name: cells(span, kind) for name, span, kind in parameters(layout)}


def data_frame(columns: Columns) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Run `pip install pandas`.") from error
    return pd.DataFrame(
        {
            name: pd.Series(cells, dtype=getattr(cells, "dtype", None))
            for name, cells in columns.items()
        }
    )


class GivenTable:
    """A DataFrame or a list of dicts, without its empty rows. Its errors name the `argument`."""

    def __init__(self, argument: str, table: Any) -> None:
        if _is_records(table):
            names = dict.fromkeys(name for row in table for name in row)
            columns = {name: [row.get(name) for row in table] for name in names}
        elif hasattr(table, "columns"):  # which for a `Record` is a method
            columns = table.columns() if callable(table.columns) else table
        else:
            raise TypeError(
                f"{argument}={table!r:.200} is not a table. Pass an earlier result's evaluations, "
                "a list of dicts, or a DataFrame such as pandas.read_csv(path) gives."
            )
        columns = {str(name).strip(): list(cells) for name, cells in columns.items()}
        rows = [row for row in zip(*columns.values(), strict=True) if not all(map(_is_blank, row))]
        self.columns = {name: [row[place] for row in rows] for place, name in enumerate(columns)}
        self.argument, self.length = argument, len(rows)

    def column(self, name: str) -> list[Any]:
        if name.strip() not in self.columns:
            raise ValueError(
                f"{self.argument} has no column {name!r}, only {list(self.columns)!r:.300}. Add or "
                "rename it."
            )
        return self.columns[name.strip()]

    def numbers(self, name: str) -> np.ndarray:
        """With NaN for a blank cell."""

        def number(cell: Any) -> float:
            try:
                return math.nan if _is_blank(cell) else float(cell)
            except (TypeError, ValueError):
                raise self._misfit(name, cell, "a number") from None

        return np.array([number(cell) for cell in self.column(name)], float)

    def points(self, layout: Layout, integer: AnyArray | None, is_strict: bool) -> np.ndarray:
        """Decoded points [n, D]. Unless it is strict, an option that is not on offer gives NaN."""
        points = np.zeros((self.length, layout.dim))
        for name, span, kind in parameters(layout):
            if isinstance(kind, Options):
                points[:, span] = values = self._one_hot(name, kind)
                is_unknown = np.isnan(values[:, 0])
                faults = is_unknown & (is_strict or is_unknown.all())
                wanted = f"one of the options {kind.objects!r:.200}"
            else:
                points[:, span.start] = values = self.numbers(name)
                is_whole = integer is not None and integer[span.start]
                faults = values != (np.round(values) if is_whole else values)
                wanted = "a whole number" if is_whole else "a number"
            if faults.any():
                raise self._misfit(name, self.column(name)[faults.argmax()], wanted)
        return points

    def _one_hot(self, name: str, options: Options) -> np.ndarray:
        spellings = list(map(_as_read, options.objects))
        alike = {spelling.casefold(): spelling for spelling in spellings}
        rows = np.full((self.length, len(spellings)), np.nan)
        for row, cell in enumerate(self.column(name)):
            index, spelling = options.index(cell), _as_read(cell)
            if index is None and spellings.count(spelling) > 1:
                raise self._misfit(name, cell, f"just one of the options {options.objects!r:.200}")
            if index is None and spelling in spellings:
                index = spellings.index(spelling)
            if index is not None:
                rows[row] = np.arange(len(spellings)) == index
            elif (meant := alike.get(spelling.casefold())) is not None:
                wanted = f"the option {meant!r:.100}, from which it differs only by case"
                raise self._misfit(name, cell, wanted, "Spell it as the option")
        return rows

    def _misfit(
        self, name: str, cell: object, wanted: str, remedy: str = "Correct it"
    ) -> ValueError:
        return ValueError(
            f"The column {name!r} of {self.argument} holds {cell!r:.100}, which is not {wanted}. "
            f"{remedy}, or leave out that row."
        )


def _is_records(table: object) -> bool:
    return isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table)


def _is_blank(cell: object) -> bool:
    return str(cell).strip() in _READ_AS_MISSING


def _as_read(cell: object) -> str:
    """The same for an option and for what a CSV file makes of it, as for "010" and 10.0."""
    text = "" if _is_blank(cell) else unicodedata.normalize("NFC", str(cell).strip())
    try:
        return f"{float(text):.12g}"
    except ValueError:
        return text.lower() if text.lower() in ("true", "false") else text


def starting_rows(layout: Layout, x0: Any, integer: AnyArray | None) -> np.ndarray | None:
    """The points of an `x0` that is a table, and None for any other."""
    is_frame = hasattr(x0, "columns") and hasattr(x0, "__array__")
    if _is_records(x0) and x0 and not layout.paths[0].startswith("[0]"):
        with contextlib.suppress(ValueError):  # each may have the structure of the bounds
            rows = [layout.flatten_points("x0", row) for row in x0]
            return array_module(rows).concatenate(rows)
    elif not hasattr(x0, "columns"):
        return None
    elif is_frame and layout.paths == ("",) and next(parameters(layout)).name not in x0.columns:
        return None  # it serves as a plain array
    points = GivenTable("x0", x0).points(layout, integer, is_strict=True)
    if not len(points):
        raise ValueError("x0 is a table without rows. Pass at least one, or None.")
    return points
