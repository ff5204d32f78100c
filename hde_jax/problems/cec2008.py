"""F1 to F6 of the CEC 2008 large-scale competition, without their constant biases.

A bias would floor the error near 6e-14.
"""

import codecs
import re
import zlib
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import Array

from hde_jax.problems import classical

MAX_DIM = 1000


class Entry(NamedTuple):
    fun: Callable[[Array, Array], Array]  # of the shift and x
    limit: float
    unimodal: bool
    stem: str  # of the organisers' file name


def _shifted(fun: Callable[[Array], Array], offset: float = 0) -> Callable[[Array, Array], Array]:
    def shifted(shift: Array, x: Array) -> Array:
        z = x - shift.astype(x.dtype)
        return fun(z + offset if offset else z)

    return shifted


SUITE = {
    "cec2008_f1": Entry(_shifted(classical.sphere), 100, True, "sphere"),
    "cec2008_f2": Entry(_shifted(classical.schwefel_2_21), 100, True, "schwefel"),
    "cec2008_f3": Entry(_shifted(classical.rosenbrock, 1), 100, False, "rosenbrock"),
    "cec2008_f4": Entry(_shifted(classical.rastrigin), 5, False, "rastrigin"),
    "cec2008_f5": Entry(_shifted(classical.griewank), 600, False, "griewank"),
    "cec2008_f6": Entry(_shifted(classical.ackley), 32, False, "ackley"),
}


def shift_vector(name: str, dim: int, folder: str | PathLike[str] | None) -> np.ndarray:
    """The organisers' shift from `folder`, or a seeded one within 80% of the box."""
    entry = SUITE[name]
    if dim > MAX_DIM:
        raise ValueError(f"dim={dim} is too large. CEC 2008 is defined up to {MAX_DIM}.")
    if folder is None:
        # RandomState's stream is frozen, so every NumPy release gives the same problem.
        return entry.limit * np.random.RandomState(zlib.crc32(name.encode())).uniform(
            -0.8, 0.8, dim
        )
    candidates = [
        Path(folder, f"{entry.stem}_shift_func_data{end}") for end in (".mat", ".txt", ".csv")
    ]
    path = next(filter(Path.is_file, candidates), None)
    if path is None:
        raise FileNotFoundError(
            f"{name} needs {candidates[0].name} (or .txt or .csv) in {folder}. Put the organisers' "
            "file there, or give no folder to use seeded shifts."
        )
    shift = _read_matlab(path) if path.suffix == ".mat" else _read_text(path)
    if len(shift) < dim:
        raise ValueError(
            f"{path} holds {len(shift)} numbers and dim={dim} needs {dim}. Use the whole file or "
            "a lower dimension."
        )
    for index in np.flatnonzero(~(np.abs(shift) <= entry.limit))[:1]:
        raise ValueError(
            f"{path}: entry {index + 1} is {shift[index]}, outside the box of ±{entry.limit}. "
            f"Check that this is the shift vector of {entry.stem}."
        )
    return shift[:dim]


def _read_matlab(path: Path) -> np.ndarray:
    import scipy.io  # on demand, to keep the package quick to import

    try:
        return np.asarray(scipy.io.loadmat(path)["o"], float).ravel()
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(
            f"{path} is not a MATLAB file with a vector named o ({error!r}). Copy it again."
        ) from error


def _read_text(path: Path) -> np.ndarray:
    """One row or one column of numbers, separated by blanks, commas or semicolons."""
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    lines = [
        re.sub(r"^\s*#\s.*", "", line).rstrip(" \t,;\x1a").lstrip() for line in text.splitlines()
    ]
    filled = [line for line in lines if line]
    numbers = []
    for number, line in enumerate(lines, start=1):
        # "1,5" is two numbers only where commas are the one separator of a single row.
        has_points = "." in line or (len(filled) == 1 and not re.search(r"\d,\d+[\s;]", line))
        separator = r"\s*[,;]\s*|\s+" if has_points else r"\s*;\s*|\s+"
        for word in re.split(separator, line) if line else []:
            try:
                numbers.append(float(word.strip('"').replace("\N{MINUS SIGN}", "-")))
            except ValueError:
                raise ValueError(
                    f"{path}, line {number}: {word[:40]!r} is not a number. Keep only numbers with "
                    "decimal points, in UTF-8; a comment line starts with '# '."
                ) from None
    if len(filled) > 1 and len(numbers) != len(filled) and re.search("[,;]", "".join(filled)):
        raise ValueError(f"{path} holds a table. Keep one row or one column of numbers.")
    return np.array(numbers)
