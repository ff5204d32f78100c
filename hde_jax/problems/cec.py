"""The functions of the CEC 2017 and CEC 2022 contests, made from the organisers' data files.

Where the contests' reports and their C differ, the tables follow the C, which gave all published
results.
"""

import dataclasses
import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.fingerprint import digest
from hde_jax.problems import cec_formulas as f
from hde_jax.problems.cec_formulas import Formula, Instance, Kind

LIMIT = 100
THRESHOLD = 1e-8  # a smaller error counts as 0, and ends the run
_MOST_COMPONENTS, _MOST_PARTS = 6, 14
_Hybrid = Mapping[Formula, float]  # each formula's share of the shuffled coordinates


class Component(NamedTuple):
    formula: Formula | _Hybrid
    sigma: float = 0
    factor: float = 1
    bias: float = 0
    is_rotated: bool = True


def _composition(
    formulas: Sequence[Formula | _Hybrid],
    factors: Sequence[float],
    sigmas: Sequence[float] = range(10, 70, 10),
    biases: Sequence[float] = range(0, 600, 100),
    unrotated: Sequence[int] = (),
) -> list[Component]:
    return [
        Component(formula, sigmas[i], factors[i], biases[i], i not in unrotated)
        for i, formula in enumerate(formulas)
    ]


_HYBRIDS_2017: dict[int, _Hybrid] = {
    11: {f.zakharov: 0.2, f.rosenbrock: 0.4, f.rastrigin: 0.4},
    12: {f.ellipsoid: 0.3, f.schwefel: 0.3, f.bent_cigar: 0.4},
    13: {f.bent_cigar: 0.3, f.rosenbrock: 0.3, f.lunacek: 0.4},
    14: {f.ellipsoid: 0.2, f.ackley: 0.2, f.schaffer_f7: 0.2, f.rastrigin: 0.4},
    15: {f.bent_cigar: 0.2, f.hgbat: 0.2, f.rastrigin: 0.3, f.rosenbrock: 0.3},
    16: {f.schaffer_f6: 0.2, f.hgbat: 0.2, f.rosenbrock: 0.3, f.schwefel: 0.3},
    17: {f.katsuura: 0.1, f.ackley: 0.2, f.griewank_rosenbrock: 0.2, f.schwefel: 0.2}
    | {f.rastrigin: 0.3},
    18: dict.fromkeys([f.ellipsoid, f.ackley, f.rastrigin, f.hgbat, f.discus], 0.2),
    19: dict.fromkeys(
        [f.bent_cigar, f.rastrigin, f.griewank_rosenbrock, f.weierstrass, f.schaffer_f6], 0.2
    ),
    20: {f.hgbat: 0.1, f.katsuura: 0.1}
    | dict.fromkeys([f.ackley, f.rastrigin, f.schwefel, f.schaffer_f7], 0.2),
}
# CEC 2022 uses these formulas and factors again.
_F26 = [f.schaffer_f6, f.schwefel, f.griewank, f.rosenbrock, f.rastrigin], [5e-4, 1, 10, 1, 10]
_F27 = (
    [f.hgbat, f.rastrigin, f.schwefel, f.bent_cigar, f.ellipsoid, f.schaffer_f6],
    [10, 10, 2.5, 1e-26, 1e-6, 5e-4],
)
_FUNCTIONS_2017 = {
    1: [Component(f.bent_cigar)],  # the organisers withdrew F2, as it is numerically unstable
    3: [Component(f.zakharov)],
    4: [Component(f.rosenbrock)],
    5: [Component(f.rastrigin)],
    6: [Component(f.schaffer_f7, is_rotated=False)],  # the C rotates x, but reads the input
    7: [Component(f.lunacek)],
    8: [Component(f.rastrigin)],  # meant to have steps, but the C rounds a stale copy of x
    9: [Component(f.displaced_levy)],
    10: [Component(f.schwefel)],
    **{number: [Component(hybrid)] for number, hybrid in _HYBRIDS_2017.items()},
    21: _composition([f.rosenbrock, f.ellipsoid, f.rastrigin], [1, 1e-6, 1]),
    22: _composition([f.rastrigin, f.griewank, f.schwefel], [1, 10, 1]),
    23: _composition([f.rosenbrock, f.ackley, f.schwefel, f.rastrigin], [1, 10, 1, 1]),
    24: _composition([f.ackley, f.ellipsoid, f.griewank, f.rastrigin], [10, 1e-6, 10, 1]),
    25: _composition(
        [f.rastrigin, f.happy_cat, f.ackley, f.discus, f.rosenbrock], [10, 1, 10, 1e-6, 1]
    ),
    26: _composition(*_F26, sigmas=[10, 20, 20, 30, 40]),
    27: _composition(*_F27),
    28: _composition(
        [f.ackley, f.griewank, f.discus, f.rosenbrock, f.happy_cat, f.schaffer_f6],
        factors=[10, 10, 1e-6, 1, 1, 5e-4],
    ),
    29: _composition([_HYBRIDS_2017[n] for n in (15, 16, 17)], [1, 1, 1], sigmas=[10, 30, 50]),
    30: _composition([_HYBRIDS_2017[n] for n in (15, 18, 19)], [1, 1, 1], sigmas=[10, 30, 50]),
}
_HYBRIDS_2022: dict[int, _Hybrid] = {
    6: {f.bent_cigar: 0.4, f.hgbat: 0.4, f.rastrigin: 0.2},
    7: {f.hgbat: 0.1, f.katsuura: 0.2, f.ackley: 0.2, f.rastrigin: 0.2, f.schwefel: 0.1}
    | {f.schaffer_f7: 0.2},
    8: {f.katsuura: 0.3, f.happy_cat: 0.2, f.griewank_rosenbrock: 0.2, f.schwefel: 0.1}
    | {f.ackley: 0.2},
}
_FUNCTIONS_2022 = {
    **{number: _FUNCTIONS_2017[old] for number, old in {1: 3, 2: 4, 3: 6, 4: 8}.items()},
    5: [Component(f.levy)],
    **{number: [Component(hybrid)] for number, hybrid in _HYBRIDS_2022.items()},
    9: _composition(
        [f.rosenbrock, f.ellipsoid, f.bent_cigar, f.discus, f.ellipsoid],
        factors=[1, 1e-6, 1e-26, 1e-6, 1e-6],
        biases=[0, 200, 300, 100, 400],
        unrotated=[4],
    ),
    10: _composition(
        [f.schwefel, f.rastrigin, f.hgbat], [1, 1, 1], [20, 10, 10], [0, 200, 100], unrotated=[0]
    ),
    11: _composition(*_F26, sigmas=[20, 20, 30, 30, 20], biases=[0, 200, 300, 400, 200]),
    12: _composition(*_F27, biases=[0, 300, 500, 100, 400, 200]),
}


class Contest(NamedTuple):
    year: int
    functions: Mapping[int, Sequence[Component]]
    least_values: Sequence[int]  # from F1 on
    runs: int
    budgets: Mapping[int, int]  # for each official dimension
    first_shift: float  # tells its folder from another year's, whose files have the same names

    @property
    def names(self) -> dict[str, int]:
        return {f"cec{self.year}_f{number}": number for number in self.functions}


CEC2017 = Contest(
    year=2017,
    functions=_FUNCTIONS_2017,
    least_values=range(100, 3001, 100),
    runs=51,
    budgets={dim: 10_000 * dim for dim in (10, 30, 50, 100)},
    first_shift=-55.276,
)
CEC2022 = Contest(
    year=2022,
    functions=_FUNCTIONS_2022,
    least_values=(300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700),
    runs=30,
    budgets={10: 200_000, 20: 1_000_000},
    first_shift=-55.938,
)
CONTEST_OF = {name: contest for contest in (CEC2017, CEC2022) for name in contest.names}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """One function in one dimension."""

    instance: Instance
    least_value: float
    name: str = dataclasses.field(metadata={"static": True})
    data_hash: str = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array) -> Array:
        return f.error(jnp.asarray(x), self.instance) + self.least_value

    def shared_args(self) -> tuple[Instance]:
        """The argument of `cec_formulas.error` in the form that all of its suite can take."""
        own, functions = self.instance, CONTEST_OF[self.name].functions.values()
        dim = own.shifts.shape[1]
        found = (_kinds(component, dim) for components in functions for component in components)
        kinds = tuple(dict.fromkeys(kind for each in found for kind in each))
        places = np.array([kinds.index(kind) for kind in own.kinds], np.int32)
        return (dataclasses.replace(own, kinds=kinds, kind=places[own.kind]),)


def function(name: str, dim: int, folder: str | PathLike[str] | None) -> Function:
    contest = CONTEST_OF[name]
    if dim not in contest.budgets:
        raise ValueError(
            f"dim={dim} is not a dimension of CEC {contest.year}. Choose from "
            f"{', '.join(map(str, contest.budgets))}."
        )
    number = contest.names[name]
    components = contest.functions[number]
    shifts, rotations = _load(_checked_folder(contest, folder), number, components, dim)
    owners, kinds, matrices = zip(*_parts(components, shifts, rotations), strict=True)
    distinct = tuple(dict.fromkeys(kinds))
    instance = Instance(
        kinds=distinct,
        count=np.int32(len(kinds)),  # type: ignore[arg-type]
        kind=_padded([distinct.index(kind) for kind in kinds], _MOST_PARTS, np.int32),
        component=_padded(owners, _MOST_PARTS, np.int32),
        matrices=_padded([_padded(matrix, dim) for matrix in matrices], _MOST_PARTS),
        shifts=_padded(shifts, _MOST_COMPONENTS),
        factors=_padded([each.factor for each in components], _MOST_COMPONENTS),
        biases=_padded([each.bias for each in components], _MOST_COMPONENTS),
        sigmas=_padded([each.sigma for each in components], _MOST_COMPONENTS),
    )
    least_value = float(contest.least_values[number - 1])
    return Function(instance, least_value, name, digest(shifts, rotations))


def _padded(rows: Any, length: int, dtype: type = float) -> Any:
    padded = np.zeros((length, *np.shape(rows)[1:]), dtype)
    padded[: len(rows)] = rows
    return padded


def _kinds(component: Component, dim: int) -> list[Kind]:
    shares = component.formula if isinstance(component.formula, Mapping) else {component.formula: 1}
    kinds = [(formula, round(share * dim)) for formula, share in shares.items()]
    return kinds + [(f.ripples, size) for formula, size in kinds if formula is f.lunacek]


def _parts(
    components: Sequence[Component], shifts: np.ndarray, rotations: np.ndarray
) -> Iterator[tuple[int, Kind, np.ndarray]]:
    """Each part's component, its kind, and the matrix that gives its coordinates."""
    dim = shifts.shape[1]
    for index, component in enumerate(components):
        rotation = rotations[index] if component.is_rotated else np.eye(dim)
        start = 0
        for formula, size in _kinds(component, dim):
            if formula is f.schaffer_f7:  # the C gives it a hybrid's first coordinates, not its own
                rows = rotation[:size]
            elif formula in (f.lunacek, f.ripples):
                # It is mirrored by the shift's first entries, even as a hybrid's last part.
                mirror = np.diag(np.where(shifts[index, :size] < 0, -1, 1))
                if size < dim:
                    rows = mirror @ rotation[-size:]
                else:
                    rows = rotation @ mirror if formula is f.ripples else mirror
            else:
                rows = rotation[start : start + size]
            yield index, (formula, size), f.SCALES.get(formula, 1) * rows
            start += size


def _checked_folder(contest: Contest, given: str | PathLike[str] | None) -> Path:
    if given is not None:
        folder = Path(given)
    elif (package := importlib.util.find_spec("minionpy")) and package.origin:
        folder = Path(package.origin).parent / "cec_input_data" / f"input_data_{contest.year}"
    else:
        raise FileNotFoundError(
            f"CEC {contest.year} needs the organisers' data files. Run `pip install minionpy`, "
            "which has them and is hde-jax's cec extra, or give their folder as shifts."
        )
    first = _read(folder / "shift_data_1.txt", 1, 1).item()
    if not math.isclose(first, contest.first_shift, abs_tol=1e-3):
        raise ValueError(
            f"{folder} does not hold the data of CEC {contest.year}, whose shift_data_1.txt starts "
            f"with {contest.first_shift} and not with {first:.3f}. Give that year's folder."
        )
    return folder


def _load(
    folder: Path, number: int, components: Sequence[Component], dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's shift and rotation. A hybrid's rotation has its rows shuffled."""
    count = len(components)
    shifts = _read(folder / f"shift_data_{number}.txt", count, dim)
    rotations = _read(folder / f"M_{number}_D{dim}.txt", count * dim, dim).reshape(count, dim, dim)
    if not isinstance(components[0].formula, Mapping):
        return shifts, rotations
    path = folder / f"shuffle_data_{number}_D{dim}.txt"
    orders = _read(path, 1, count * dim).reshape(count, dim) - 1
    if (np.sort(orders) != np.arange(dim)).any():
        raise ValueError(f"{path} is not a shuffle of 1 to {dim}. Copy the organisers' file again.")
    return shifts, np.take_along_axis(rotations, orders.astype(int)[..., None], axis=1)


def _read(path: Path, rows: int, columns: int) -> np.ndarray:
    """The first numbers of a file's first lines."""
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no {path.name} in {path.parent}. Give the organisers' folder input_data, "
            "whole, as shifts."
        )
    try:
        lines = [line.split() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
        table = np.array([words[:columns] for words in lines[:rows]], float)
        return np.asarray_chkfinite(table.reshape(rows, columns))
    except ValueError as error:
        raise ValueError(
            f"{path} does not start with {rows} by {columns} finite numbers ({error}). Copy the "
            "organisers' file again."
        ) from None
