"""The test problems, as pymoo and COCO define them, each with its hypervolume's reference point."""

from collections.abc import Callable
from typing import NamedTuple

import cocoex
import numpy as np
from pymoo.problems import get_problem

SUITES = "ZDT", "DTLZ", "WFG", "bbob-biobj"
TUNED_ON = {"zdt": (1, 3, 4), "dtlz": (1, 2, 4, 7), "wfg": (1, 4, 6, 9), "biobj": range(1, 56, 3)}


class Problem(NamedTuple):
    name: str
    suite: str
    is_held_out: bool
    bounds: np.ndarray
    reference: np.ndarray
    evaluate: Callable[[np.ndarray], np.ndarray]  # points [n, D] -> values [n, M]


def problems(seed, biobj_dim):
    """For bbob-biobj, the seed also chooses the instance."""
    for number in (1, 2, 3, 4, 6):
        yield _from_pymoo("zdt", number, [0.852 if number == 3 else 1, 1])
    for count in (2, 3):
        for number in range(1, 8):
            dim = count - 1 + {1: 5, 7: 20}.get(number, 10)
            yield _from_pymoo("dtlz", number, _dtlz_nadir(number, count), n_var=dim, n_obj=count)
        for number in range(1, 10):
            yield _from_pymoo("wfg", number, [2, 4, 6][:count], n_var=14, n_obj=count, k=4)
    suite = cocoex.Suite("bbob-biobj", "", f"dimensions:{biobj_dim} instance_indices:{seed}")
    for index in range(len(suite)):
        function = suite.get_problem(index)
        yield Problem(
            name=f"biobj{index + 1}",
            suite="bbob-biobj",
            is_held_out=index + 1 not in TUNED_ON["biobj"],
            bounds=np.tile([-5.0, 5.0], (biobj_dim, 1)),
            reference=np.array(function.largest_fvalues_of_interest),
            evaluate=lambda points, function=function: np.array([function(x) for x in points]),
        )
        function.free()


def _dtlz_nadir(number, count):
    if number == 7:
        return [0.86] * (count - 1) + [2 * count]
    if number in (5, 6) and count == 3:
        return [0.5**0.5, 0.5**0.5, 1]
    return [0.5 if number == 1 else 1] * count


def _from_pymoo(family, number, nadir, **settings):
    problem = get_problem(f"{family}{number}", **settings)
    return Problem(
        name=f"{family}{number}-{len(nadir)}",
        suite=family.upper(),
        is_held_out=number not in TUNED_ON[family],
        bounds=np.column_stack([problem.xl, problem.xu]),
        reference=1.1 * np.array(nadir),
        evaluate=problem.evaluate,
    )
