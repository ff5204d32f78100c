"""BBOB's 24 noiseless functions, as objectives whose instance is traced data.

An instance is the shifts, rotations and peaks that follow from a function's seed.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from hde_jax.problems import bbob_formulas
from hde_jax.problems.bbob_formulas import SCHWEFEL_MINIMISER, Formula, Instance
from hde_jax.problems.terms import LUNACEK_CENTRE

_LAST_INSTANCE = 200_000  # beyond it, a seed would not fit the generator's 31 bits
_MODULUS = 2**31 - 1
_MOST_PEAKS = 101
SUITE = {f"bbob_f{number}": number for number in bbob_formulas.OF_FUNCTION}
LIMIT = 5.0


def _uniform(count: int, seed: int) -> np.ndarray:
    """BBOB's generator: that of Park and Miller, with the shuffle of Bays and Durham."""
    warm_up = [seed := 16807 * seed % _MODULUS for _ in range(40)]
    table, drawn = warm_up[:7:-1], warm_up[-1]
    numbers = []
    for _ in range(count):
        seed, slot = 16807 * seed % _MODULUS, drawn // 67108865
        drawn, table[slot] = table[slot], seed
        numbers.append(drawn)
    return np.array(numbers) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    radii, angles = _uniform(2 * count, seed).reshape(2, count)
    return np.asarray(np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles))


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Gram-Schmidt on the columns of a normal matrix."""
    orthogonal, triangular = np.linalg.qr(_normal(dim * dim, seed).reshape(dim, dim).T)
    return np.asarray(orthogonal * np.sign(np.diag(triangular)))


def _shift(dim: int, seed: int) -> np.ndarray:
    shift = 8 * np.floor(1e4 * _uniform(dim, seed)) / 1e4 - 4
    return np.where(shift == 0, -1e-5, shift)


def _least_value(seed: int) -> float:
    ratio = _normal(1, seed)[0] / _normal(1, seed + 1)[0]
    return min(1000.0, max(-1000.0, math.floor(1e4 * ratio + 0.5) / 100))


def _gallagher(count: int, dim: int, seed: int, rotation: np.ndarray) -> tuple[np.ndarray, ...]:
    """The minimiser, and each peak's log height relative to the highest, as a quadratic in z."""
    limit, first_condition = (5, math.sqrt(1000)) if count == _MOST_PEAKS else (4.9, 1000)
    conditions = [first_condition, *1000 ** (np.argsort(_uniform(count - 1, seed)) / (count - 2))]
    orders = np.array([np.argsort(_uniform(dim, seed + 1000 * peak)) for peak in range(count)])
    curvatures = np.array(conditions)[:, None] ** (orders / (dim - 1) - 0.5) / (2 * dim)
    centres = limit * (2 * _uniform(dim * count, seed).reshape(count, dim) - 1)
    centres[0] *= 0.8
    offsets = (centres - centres[0]) @ rotation.T
    heights = np.array([10, *np.linspace(1.1, 9.1, count - 1)])
    at_zero = np.log(heights / 10) - np.sum(curvatures * offsets**2, axis=1)
    peaks = np.column_stack([-curvatures, 2 * curvatures * offsets, at_zero])
    return centres[0], peaks[np.arange(_MOST_PEAKS) % count].T  # repeats change no maximum


def _instance(function: int, dim: int, seed: int) -> Instance:
    """The data that turn a formula into one instance of one function. R and Q are BBOB's names."""
    ramp = np.linspace(0, 1, dim)
    r, q = _rotation(dim, seed + 1_000_000), _rotation(dim, seed)
    minimiser, first, second = _shift(dim, seed), np.eye(dim), np.eye(dim)
    weights, peaks = np.ones(dim), np.zeros((2 * dim + 1, _MOST_PEAKS))
    is_first, rosenbrock_scale = np.arange(dim) == 0, max(1, math.sqrt(dim) / 8)

    def stretch(condition: float) -> np.ndarray:
        return np.diag(condition ** (ramp / 2))

    match function:
        case 2:
            weights = 1e6**ramp
        case 3:
            second = stretch(10)
        case 4:
            minimiser[::2], weights = np.abs(minimiser[::2]), 10 ** (ramp / 2)
        case 5:
            minimiser, first = 5 * np.sign(minimiser), np.diag(-np.sign(minimiser) * 10**ramp)
        case 6:
            first = np.diag(np.sign(minimiser)) @ r @ stretch(10) @ q
        case 7:
            first, second = stretch(10) @ q, stretch(100) @ r
        case 8:
            minimiser, first = 0.75 * minimiser, rosenbrock_scale * first
        case 9 | 19:
            minimiser, first = q.sum(axis=0) / (2 * rosenbrock_scale), rosenbrock_scale * q
        case 10:
            first, weights = r, 1e6**ramp
        case 11:
            first, weights = r, np.where(is_first, 1e6, 1)
        case 12:
            minimiser, first = _shift(dim, seed + 1_000_000), r
            second = np.diag(np.where(is_first, 1, 1e3)) @ r
        case 13:
            first = r @ stretch(10) @ q
        case 14:
            first = r
        case 15 | 16:
            first, second = r, r @ stretch(10 if function == 15 else 0.01) @ q
        case 17 | 18:
            first, second = r, stretch(10 if function == 17 else 1000) @ q
        case 20:
            signs = np.where(_uniform(dim, seed) < 0.5, -1, 1)
            minimiser = signs * SCHWEFEL_MINIMISER / 200
            first = 200 * stretch(10) @ (first + np.eye(dim, k=-1) / 4) @ np.diag(signs)
        case 21 | 22:
            minimiser, peaks = _gallagher(_MOST_PEAKS if function == 21 else 21, dim, seed, q)
            first = q
        case 23:
            first = r @ stretch(100) @ q
        case 24:
            signs = np.where(_normal(dim, seed) < 0, -1.0, 1.0)
            minimiser, first = signs * LUNACEK_CENTRE / 2, np.diag(2 * signs)
            second = r @ stretch(100) @ q
    penalty = {4: 100, 7: 1, 16: 10 / dim, 17: 10, 18: 10, 21: 1, 22: 1, 23: 1, 24: 1e4}
    arrays = minimiser, first, second, weights, penalty.get(function, 0), peaks
    return Instance(*map(_read_only, arrays))


def _read_only(values: object) -> Any:
    array = np.array(values, float, order="C")
    array.flags.writeable = False  # every caller gets the same cached array
    return array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """One instance of one function. Instances of one dimension share a compiled program."""

    formula: Formula = dataclasses.field(metadata={"static": True})
    instance: Instance
    least_value: float

    def __call__(self, x: Array) -> Array:
        return bbob_formulas.error(self.formula, x, self.instance) + self.least_value

    def shared_args(self) -> tuple[np.int32, Instance]:
        """The arguments with which `bbob_formulas.any_error` is this less its least value."""
        return np.int32(bbob_formulas.FORMULAS.index(self.formula)), self.instance


@functools.lru_cache(maxsize=512)
def function(name: str, dim: int, instance: int) -> Function:
    if instance > _LAST_INSTANCE:
        raise ValueError(f"instance={instance} is too large. The last is {_LAST_INSTANCE}.")
    number = SUITE[name]
    seed = {4: 3, 18: 17}.get(number, number) + 10_000 * instance
    formula = bbob_formulas.OF_FUNCTION[number]
    return Function(formula, _instance(number, dim, seed), _least_value(seed))
