"""What an objective returns besides its value, with `has_aux=True`."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hde_jax.checks import is_traced

Aux: TypeAlias = dict[str, Any]


class Output(NamedTuple):
    """What a call has given for one point."""

    values: Any  # a float, or a vector of several objectives; NaN if the call failed
    aux: Aux

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.values).any())


def is_lone_failure(returned: Any) -> bool:
    is_lone = isinstance(returned, float) or getattr(returned, "ndim", None) == 0
    return is_lone and not is_traced(returned) and not np.isfinite(returned)


def split(returned: Any) -> tuple[Any, Aux]:
    """The value and the aux. A function that has failed may return a lone NaN."""
    if is_lone_failure(returned):
        return returned, {}
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    aux = returned[1] if is_pair else None
    if not isinstance(aux, Mapping) or not all(isinstance(name, str) for name in aux):
        raise TypeError(
            f"The objective returned {returned!r:.200}. With has_aux=True it must return its "
            'value and a dict with names as keys, such as `cost, {"stress": stress}`.'
        )
    return returned[0], dict(aux)


def snapshot(aux: Mapping[str, Any]) -> Aux:
    """A copy in NumPy, as a simulator may fill the same buffers in every call."""

    def copied(value: object) -> object:
        if isinstance(value, Mapping):
            return snapshot(value)
        if hasattr(value, "__array__"):
            with contextlib.suppress(TypeError, RuntimeError):  # a tensor on a GPU may refuse
                return np.asanyarray(value).copy(order="K")[()]
        return copy.deepcopy(value) if isinstance(value, list | tuple) else value

    return {name: copied(value) for name, value in aux.items()}


def unstacked(aux: Mapping[str, Any], count: int) -> list[Aux]:
    """Each point's aux, from that of a batch."""

    def entries(name: str, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return unstacked(value, count)
        if not isinstance(value, list | tuple) and np.ndim(value) == 0:
            return [value] * count
        if len(value) != count:
            raise ValueError(
                f"The batched objective's aux {name!r} has {len(value)} rows for {count} points. "
                "It must have one for each."
            )
        return list(value)

    columns = {name: entries(name, value) for name, value in aux.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def stacked(rows: list[Aux], shape: tuple[int, ...]) -> Aux:
    """With these leading axes, and NaN for what a point lacks."""

    def joined(values: list[Any]) -> np.ndarray:
        if all(map(is_numeric, values)) and len(set(map(np.shape, values))) == 1:
            return np.reshape(values, shape + np.shape(values[0]))
        return np.fromiter(values, object).reshape(shape)

    names = dict.fromkeys(name for row in rows for name in row)
    return {name: joined([row.get(name, np.nan) for row in rows]) for name in names}


def is_numeric(value: object) -> bool:
    """Whether it is a number, or numbers that make an array."""
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except ValueError:  # ragged
        return False
