"""Earlier calls, whose outputs are used in place of new ones."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hde_jax.objective.auxiliary import Aux, Output
from hde_jax.objective.layout import indexed
from hde_jax.objective.record import AUX_PREFIX, VERDICTS, Call, PointIndex, value_names
from hde_jax.objective.space import Space
from hde_jax.objective.tables import GivenTable, parameters

_OF_THE_INDEX = re.compile(r"run|call|point|Unnamed: \d+")  # as `to_csv` writes it
_ENTRY = re.compile(r"(.+)\[(\d+(?:, \d+)*)\]")


class Known:
    """With `are_new`, this search has made the calls, and each is yet to be recorded."""

    def __init__(self, space: Space, calls: Sequence[Call], *, are_new: bool = False) -> None:
        self._calls, self._index = calls, PointIndex(space, (call.point for call in calls))
        self._unrecorded = set(range(len(calls)) if are_new else ())
        self._are_new = are_new

    def are_given(self, points: np.ndarray) -> np.ndarray:
        """Where the values come from the user's table, and so say nothing of the function."""
        is_held = np.array([index is not None for index in self._index.find(points)], bool)
        return is_held & (not self._are_new)

    def holds(self, point: np.ndarray) -> bool:
        return self._index.find(point[None]) != [None]

    def recall(self, points: np.ndarray) -> dict[int, tuple[Output, bool]]:
        """By the row of each point that it holds: the output, and whether to record it."""
        recalled = {}
        for row, index in enumerate(self._index.find(points)):
            if index is not None:
                recalled[row] = self._calls[index].output, index in self._unrecorded
                self._unrecorded.discard(index)
        return recalled


def read_calls(
    given: Any, space: Space, objective_count: int | None, limited: Mapping[str, int]
) -> list[Call]:
    """The rows that lie within the bounds. `limited` counts the limits on each aux value."""
    table = GivenTable("known", given)
    if not table.length:
        return []
    points, columns = table.points(space.layout, space.integer, is_strict=False), table.columns
    count = objective_count or max(2, sum(name.startswith("fun[") for name in columns))
    values = np.column_stack([table.numbers(name) for name in value_names(count)])
    has_failed = [str(cell).lower() in ("true", "1", "1.0") for cell in columns.get("failed", ())]
    values[np.flatnonzero(has_failed)] = np.nan
    taken = {p.name.strip() for p in parameters(space.layout)} | {*value_names(count), *VERDICTS}
    aux = _read_aux(table, taken, limited if np.isfinite(values).any() else {})

    # A bound may come back from a file with only ten digits.
    low, high = space.decoded_bounds(np)
    inside = np.clip(points, low, high)
    rounding = max(1e-9, float(np.finfo(space.dtype).eps)) * np.abs(inside)
    return [
        Call(inside[row].astype(space.dtype), Output(values[row].squeeze()[()], aux[row]))
        for row in np.flatnonzero((np.abs(points - inside) <= rounding).all(1))
    ]


def _read_aux(table: GivenTable, taken: set[str], limited: Mapping[str, int]) -> list[Aux]:
    """Puts together the columns that `aux_columns` has made of an array."""
    columns, count = table.columns, table.length
    entries: dict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
    for title in (title for title in columns if title not in taken):
        own = title.removeprefix(AUX_PREFIX)
        name, index = match.groups() if (match := _ENTRY.fullmatch(own)) else (own, None)
        if name in limited or not _OF_THE_INDEX.fullmatch(title):
            entries[name][tuple(map(int, index.split(", "))) if index else ()] = title
    rows: list[Aux] = [{} for _ in range(count)]
    # A NaN that the function itself returned has made the violation infinite.
    may_be_padded = [str(cell).lower() != "inf" for cell in columns.get("violation", [0] * count)]
    for name in dict.fromkeys([*entries, *limited]):
        titles = entries[name]
        if list(titles) == [()] and name not in limited:
            cells: Any = columns[titles[()]]
        else:
            shape = tuple(place + 1 for place in max(titles, default=()))
            parts = (titles.get(index, indexed(name, index)) for index in np.ndindex(shape))
            cells = np.stack([table.numbers(part) for part in parts], axis=1).reshape(count, *shape)
            if shape and limited.get(name, 1) == 1:  # an array of limits fixes the length
                pairs = zip(cells, may_be_padded, strict=True)
                cells = [_unpadded(cell) if is_padded else cell for cell, is_padded in pairs]
        for row, cell in zip(rows, cells, strict=True):
            row[name] = cell
    return rows


def _unpadded(array: np.ndarray) -> np.ndarray:
    """A table fills up an array with NaN where another call's is longer."""
    places = np.nonzero(~np.isnan(array))
    return array[tuple(slice(axis.max() + 1) for axis in places if len(axis))]
