"""The hash and the settings by which saved work recognises its problem.

They cover only what the caller gave, so they outlast any rearrangement of this library.
"""

import dataclasses
import math
import numbers
from collections.abc import Sequence

import jax
import numpy as np

from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.algorithms.strategies import scheme_name
from hde_jax.core.job import Job
from hde_jax.fingerprint import digest
from hde_jax.objective.external import External
from hde_jax.objective.tracing.functions import thaw

# The default choice of searches, as files have spelt it since version 3.
ALL_SEARCHES = ["pool", "gaussian", "coordinates", "descent"]


def problem_hash(job: Job, objective_hash: str | None = None) -> str:
    """Of a job's code and data. What it cannot see, such as a data file, is left to probes.

    `objective_hash` stands for the function and its `args`, which are otherwise hashed now.
    """
    source, space = job.source, job.setup.space
    objective_hash = objective_hash or digest(plain_function(source.fun), source.args)
    constraints = [plain_function(thaw(constraint.fun)) for constraint in source.constraints]
    names = space.layout.paths, space.layout.shapes
    return digest(objective_hash, constraints, limits_of(job), space.identity(), names)


def rounded_hash(arrays: object) -> str:
    """Of numbers whose last digits may depend on the machine."""
    return digest(
        [f"{number:.9g}" for leaf in jax.tree.leaves(arrays) for number in np.ravel(leaf)]
    )


def another_problem(path: object, reason: str) -> ValueError:
    return ValueError(
        f"checkpoint={str(path)!r} belongs to another problem or other settings: {reason}. It was "
        "left as it is. Repeat the original call, or choose another path."
    )


def plain_function(fun: object) -> object:
    """Unwraps an `External`, since its workers, cache and timeout are no part of the problem."""
    return fun.fn if isinstance(fun, External) else fun


def limits_of(job: Job) -> list[object]:
    return [(each.matrix, each.lower, each.upper) for each in job.source.constraints]


def describe_algorithm(algorithm: Algorithm, dim: int) -> dict[str, object]:
    """The algorithm's class and settings, as JSON data."""
    settings = {
        field.name: _as_json(getattr(algorithm, field.name))
        for field in dataclasses.fields(algorithm)
        if not field.metadata.get("is_optional") or getattr(algorithm, field.name) != field.default
    }
    if isinstance(algorithm, AdaptiveHDE):
        settings["searches"] = _as_stored(algorithm.searches)
    return {
        "class": type(algorithm).__name__,
        **settings,
        "population_size": algorithm.capacity(dim),
    }


def _as_stored(searches: Sequence[str] | None) -> list[str]:
    if searches is None:
        return ALL_SEARCHES
    return [*searches, "and no other"] if list(searches) == ALL_SEARCHES else list(searches)


def _as_json(setting: object) -> object:
    if isinstance(setting, tuple):
        return [_as_json(item) for item in setting]
    if callable(setting):
        return scheme_name(setting)
    if setting is None or isinstance(setting, str):
        return setting
    if not isinstance(setting, numbers.Number) and getattr(setting, "shape", None) != ():
        return digest(setting)
    number = float(np.asarray(setting))
    return number if math.isfinite(number) else str(number)
