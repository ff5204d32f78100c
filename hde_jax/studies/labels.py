"""The algorithms and problems given to `compare`, as a study's labelled columns and rows."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard, TypeVar

import numpy as np

from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.names import resolve
from hde_jax.objective.space import read_flat_bounds
from hde_jax.problems.catalogue import Problem, from_ioh, get, is_from_ioh
from hde_jax.studies.peers import Peer

OPTIONS_OF_PEERS = ("target", "dtype", "equality_tolerance")
OPTIONS = (
    *OPTIONS_OF_PEERS,
    *("polish", "xtol", "stall_evals", "max_time", "x0", "batch_size", "devices"),
)
_Item = TypeVar("_Item")


class Column(NamedTuple):
    algorithm: Algorithm | Peer
    options: dict[str, object]


def columns(algorithms: object, options: Mapping[str, object]) -> dict[str, Column]:
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), _column(given, options)) for label, given in algorithms.items()]
    else:
        listed = algorithms if _is_collection(algorithms) else [algorithms]
        pairs = [(_label(given), _column(given, options)) for given in listed]
    return _unique("algorithms", pairs)


def _is_collection(given: object) -> TypeGuard[Iterable[object]]:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _column(given: object, shared: Mapping[str, object]) -> Column:
    own = dict(given) if isinstance(given, Mapping) else {"algorithm": given}
    algorithm, options = own.pop("algorithm", "auto"), {**shared, **own}
    for name in options:
        if name not in OPTIONS:
            raise TypeError(
                f"compare has no option {name!r}. Of minimize's options it takes "
                f"{', '.join(OPTIONS)}; args, constraints and integrality go in the Problem."
            )
        if isinstance(algorithm, Peer) and name not in OPTIONS_OF_PEERS:
            raise ValueError(
                f"{name} cannot be applied to the peer {algorithm.label!r}. Give it to single "
                f"algorithms, as in {{'label': {{'algorithm': 'jde', {name!r}: ...}}}}."
            )
    if callable(algorithm) and not isinstance(algorithm, type | Algorithm | Peer):
        raise TypeError(
            f"algorithms holds {algorithm!r}. Wrap another library's optimiser in "
            "hde_jax.Peer, as a function of (fun, bounds, max_evals, seed)."
        )
    return Column(algorithm if isinstance(algorithm, Peer) else resolve(algorithm), options)


def _label(given: object) -> str:
    """A name as it was given, or the class with the settings that are not its defaults."""
    if isinstance(given, Mapping):
        raise TypeError(f"algorithms holds {given!r}, which needs a label. Pass {{label: it}}.")
    if isinstance(given, str):
        return given
    algorithm = _column(given, {}).algorithm
    if isinstance(algorithm, Peer):
        return algorithm.label
    changed = []
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if not np.array_equal(np.array(value, object), np.array(field.default, object)):
            shown = "+".join(algorithm.scheme_names) if field.name == "pool" else value
            changed.append(f"{field.name}={getattr(shown, '__name__', shown)}")
    return type(algorithm).__name__ + (f"({', '.join(changed)})" if changed else "")


def rows(
    problems: object, dim: object, instances: Iterable[int] | None
) -> dict[str, list[Problem]]:
    """Each row's instances. Every row has equally many."""
    given = list(problems) if _is_collection(problems) else [problems]
    for name, value in {"dim": dim, "instances": instances}.items():
        if value is not None and not any(isinstance(problem, str) for problem in given):
            raise ValueError(
                f"{name}={value} applies to problems given by name, and none is. Leave it out."
            )
    if instances is not None and not _is_collection(instances):
        raise TypeError(
            f"instances={instances!r} is ambiguous. Pass their numbers, as in [3] or range(1, 16)."
        )
    dims = list(dim) if _is_collection(dim) else [dim]
    numbers = [None] if instances is None else list(instances)
    pooled: dict[tuple[str, int], list[Problem]] = {}
    for item in given:
        for problem in _problems(item, dims, numbers):
            pooled.setdefault((problem.name, dimension(problem)), []).append(problem)
    names = collections.Counter(name for name, _ in pooled)
    pairs = [(f"{name} (D={d})" if names[name] > 1 else name, r) for (name, d), r in pooled.items()]
    labelled = _unique("problems", pairs)
    _check_instances(labelled)
    return labelled


def dimension(problem: Problem) -> int:
    return read_flat_bounds(problem.bounds, None, None).layout.dim


def _problems(given: object, dims: Sequence[Any], instances: Sequence[int | None]) -> list[Problem]:
    if isinstance(given, Problem):
        return [given]
    if is_from_ioh(given):
        return [from_ioh(given)]
    if not isinstance(given, str):
        raise TypeError(
            f"problems holds {given!r}. Pass names, problems of ioh, or objects made by "
            "hde_jax.problems.Problem(name, fun, bounds)."
        )
    if None in dims:
        raise ValueError(f"The problem {given!r} is given by name. Pass dim as well.")
    return [get(given, d, instance=i) for d in dims for i in instances]


def _check_instances(labelled: Mapping[str, Sequence[Problem]]) -> None:
    for label, row in labelled.items():
        numbers = [problem.instance for problem in row]
        if len(set(numbers)) < len(row) or (len(row) > 1 and None in numbers):
            raise ValueError(
                f"problems has the label {label!r} {len(row)} times. Give each its own name, or "
                "its own instance number."
            )
    counts = {len(row): label for label, row in labelled.items()}
    if len(counts) > 1:
        found = " and ".join(f"{label!r} has {count}" for count, label in counts.items())
        raise ValueError(f"Every problem needs the same number of instances, but {found}.")


def _unique(name: str, pairs: list[tuple[str, _Item]]) -> dict[str, _Item]:
    if not pairs:
        raise ValueError(f"{name} is empty. Pass at least one.")
    label, count = collections.Counter(label for label, _ in pairs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} has the label {label!r} {count} times. Give each its own.")
    return dict(pairs)
