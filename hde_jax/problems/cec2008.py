"""F1 to F6 of the CEC 2008 large-scale competition, without their constant biases.

A bias would floor the error near 6e-14.
"""

import re
import zlib
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np
import scipy
from jax import Array

from hde_jax.problems import classical
from hde_jax.problems.classical import Benchmark

_LARGEST_DIM = 1000
_ONLY_NUMBERS = (
    "Keep one row or one column of numbers with decimal points, and no header or index (in "
    "pandas, pass header=False and index=False)."
)


def _shifted(fun: Callable[[Array], Array], offset: float = 0) -> Callable[[Array, Array], Array]:
    def shifted(shift: Array, x: Array) -> Array:
        z = x - shift.astype(x.dtype)
        return fun(z + offset if offset else z)

    return shifted


SUITE = {
    "cec2008_f1": Benchmark(_shifted(classical.sphere), 100, True),
    "cec2008_f2": Benchmark(_shifted(classical.schwefel_2_21), 100, True),
    "cec2008_f3": Benchmark(_shifted(classical.rosenbrock, 1), 100, False),
    "cec2008_f4": Benchmark(_shifted(classical.rastrigin), 5, False),
    "cec2008_f5": Benchmark(_shifted(classical.griewank), 600, False),
    "cec2008_f6": Benchmark(_shifted(classical.ackley), 32, False),
}
_FILE_STEMS = ("sphere", "schwefel", "rosenbrock", "rastrigin", "griewank", "ackley")


def shift_vector(name: str, dim: int, folder: str | PathLike[str] | None) -> np.ndarray:
    """The organisers' shift from `folder`, or a seeded one within 80% of the box."""
    limit, stem = SUITE[name].limit, _FILE_STEMS[list(SUITE).index(name)]
    if dim > _LARGEST_DIM:
        raise ValueError(f"dim={dim} is too large. CEC 2008 is defined up to {_LARGEST_DIM}.")
    if folder is None:
        # RandomState's stream is frozen, so every NumPy release gives the same problem.
        return limit * np.random.RandomState(zlib.crc32(name.encode())).uniform(-0.8, 0.8, dim)
    path = _find(Path(folder), f"{stem}_shift_func_data")
    shift = _read_matlab(path) if path.suffix.lower() == ".mat" else _read_text(path)
    if len(shift) < dim:
        raise ValueError(
            f"{path} holds {len(shift)} numbers and dim={dim} needs {dim}. Use the whole file or "
            "a lower dimension."
        )
    is_inside = np.abs(shift) <= limit
    if not is_inside.all():
        index = np.argmin(is_inside)
        raise ValueError(
            f"{path}: entry {index + 1} is {shift[index]}, outside the box of ±{limit}. "
            f"Check that this is the shift vector of {stem}."
        )
    return shift[:dim]


def _find(folder: Path, stem: str) -> Path:
    """The file with this stem and a known suffix, in any letter case but best in lower case."""
    files = {path.name.lower(): path for path in sorted(folder.glob("*")) if path.is_file()}
    for suffix in (".mat", ".txt", ".csv"):
        if stem + suffix in files:
            return files[stem + suffix]
    raise FileNotFoundError(
        f"There is no {stem}.mat (or .txt or .csv) in {folder}. Put the organisers' file there, "
        "or give no folder to use seeded shifts."
    )


def _read_matlab(path: Path) -> np.ndarray:
    try:
        shift = np.asarray(scipy.io.loadmat(path)["o"], float)
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(
            f"{path} is not a MATLAB file with a vector named o ({error!r}). Copy it again."
        ) from error
    if shift.squeeze().ndim > 1:
        raise ValueError(f"{path} holds a table of shape {shift.shape}. Save o as a vector.")
    return shift.ravel()


def _read_text(path: Path) -> np.ndarray:
    """Numbers separated by blanks, commas or semicolons. Only blanks may wrap a long row."""
    try:
        text = path.read_text("utf-8-sig").replace("\N{MINUS SIGN}", "-").replace('"', "")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}). Save it in UTF-8.") from None
    bare = (re.sub(r"^#\s.*", "", line.lstrip()).rstrip(" \t,;\x1a") for line in text.splitlines())
    lines = {number: line for number, line in enumerate(bare, start=1) if line}
    rows, numbers = [], []
    for line_number, line in lines.items():
        # "1,5" is two numbers only where commas are the one separator of a single row.
        commas_separate = "." in line or (len(lines) == 1 and not re.search(r"\d,\d+[\s;]", line))
        rows.append(re.split(r"\s*[,;]\s*|\s+" if commas_separate else r"\s*;\s*|\s+", line))
        for word in rows[-1]:
            try:
                numbers.append(float(word))
            except ValueError:
                raise ValueError(
                    f"{path}, line {line_number}: {word[:40]!r} is not a number. {_ONLY_NUMBERS} "
                    "Save it in UTF-8; a comment line starts with '# '."
                ) from None
    if 1 < len(rows) < len(numbers):
        body, edges = "".join(lines.values()), (rows[0], [row[0] for row in rows])
        if re.search("[,;]", body) or any(_are_labels(edge, "." in body) for edge in edges):
            raise ValueError(f"{path} holds a table, or an index or header. {_ONLY_NUMBERS}")
    # pandas names a lone row or column 0, and some programs first write the length.
    labels = ("0", str(len(numbers) - 1)) if len(rows) > 1 else ("0",)
    if any(numbers[1:]) and rows[0][0] in labels:
        raise ValueError(
            f"{path} starts with {rows[0][0]}, which may be a header or an index. Delete it or, "
            f"if it is the first shift, write it as {rows[0][0]}.0."
        )
    return np.array(numbers)


def _are_labels(words: list[str], has_fractions: bool) -> bool:
    """Whether they count from 0 or 1, or are the only whole numbers among fractions."""
    values = np.array(words, float)
    counts = values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return counts or (has_fractions and all(word.isdecimal() for word in words))
