"""What each part of AdaptiveHDE is worth: its BBOB score with that part taken out.

It uses the tuning instances (6 and up), all of them as one vmapped batch through ask and tell.
A second table varies the pool on the classical functions.

    python -m experiments.quality.ablation [--settings "D=10" "D=20"]
"""

import argparse
import contextlib
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import ioh
import jax
import jax.numpy as jnp
import numpy as np

import hde_jax as hde
from experiments.common import machine, print_table, remembered
from experiments.quality.bbob import FUNCTIONS, TARGETS
from experiments.quality.bbob_solvers import box, is_solved
from hde_jax.algorithms.adaptive import adaptive_pool, epochs, gaussian
from hde_jax.algorithms.adaptive import plan as adaptive


class Setting(NamedTuple):
    dim: int
    budget: int  # evaluations per dimension
    instances: int
    has_gaussian: bool = True


SETTINGS = {
    "D=10": Setting(10, 10_000, 16),
    "D=10, 1000 D": Setting(10, 1000, 16),
    "D=20": Setting(20, 10_000, 4),
    "D=20, DE alone": Setting(20, 10_000, 4, has_gaussian=False),
}
POOL = hde.AdaptiveHDE._pool
NO_GAUSSIAN = adaptive, "_LARGEST_GAUSSIAN", 0
PARTS_OF_DE = {
    **{
        f"the scheme {out.name}": (hde.AdaptiveHDE, "_pool", tuple(s for s in POOL if s != out))
        for out in POOL
    },
    "learning F and CR": (adaptive_pool, "_CONTROL_RATE", 0.0),
    "favouring successful schemes": (adaptive_pool, "_SUCCESS_RATE", 0.0),
    "shrinking the population": (epochs.Epoch, "planned_size", lambda epoch, _: epoch.first_size),
}
PARTS_OF_THE_GAUSSIAN = {
    "the Gaussian": NO_GAUSSIAN,
    "cautious restarts": (epochs, "_CAUTION", 1.0),
    "narrow restarts": (epochs, "_NARROWING", 1.0),
    "negative weights": (gaussian, "_NEGATIVE_WEIGHT", 0.0),
    "ranking repaired samples lower": (gaussian, "_PENALTY", 0.0),
}
VARIANTS = {"nothing": None} | PARTS_OF_DE | PARTS_OF_THE_GAUSSIAN


def final_errors(change, setting):
    dim, budget, instances, has_gaussian = setting
    problems = [ioh.get_problem(f, 6 + i, dim) for f in FUNCTIONS for i in range(instances)]
    jax.clear_caches()
    with contextlib.ExitStack() as patches:
        for replaced in filter(None, (change, None if has_gaussian else NO_GAUSSIAN)):
            patches.enter_context(patch.object(*replaced))
        init = partial(hde.init, box(problems[0]), max_evals=budget * dim)
        start = jax.vmap(lambda seed: hde.ask(init(seed=seed)))
        step = jax.jit(
            jax.vmap(lambda state, values: hde.ask(hde.tell(state, values))), donate_argnums=0
        )
        points, state = jax.jit(start)(jnp.arange(len(problems)))
        unsolved = dict(enumerate(problems))
        for turn in range(budget * dim // points.shape[1]):
            batches, values = np.asarray(points), np.full(points.shape[:2], np.inf)
            for index, problem in unsolved.items():
                values[index] = problem(batches[index])
            if turn % 100 == 0:
                unsolved = {i: p for i, p in unsolved.items() if not is_solved(p)}
            points, state = step(state, values)
    return [problem.state.current_best.y - problem.optimum.y for problem in problems]


def scores(variant, column):
    """[function, instance]"""
    compute = partial(final_errors, VARIANTS[variant], SETTINGS[column])
    errors = remembered(f"ablation/{column}/{variant}", compute)
    return (np.reshape(errors, (len(FUNCTIONS), -1, 1)) <= TARGETS).mean(axis=2)


def cell(variant, column):
    """The whole algorithm's score, or a variant's change to it with its standard error."""
    if variant == "nothing":
        return f"{scores(variant, column).mean():.3f}"
    if variant in PARTS_OF_THE_GAUSSIAN and not SETTINGS[column].has_gaussian:
        return ""
    change = scores(variant, column) - scores("nothing", column)  # paired by instance and seed
    error = np.sqrt(change.var(axis=1, ddof=1).mean() / change.size)
    text = f"{change.mean():+.3f} ± {error:.3f}"
    return f"**{text}**" if abs(change.mean()) > 2 * error else text


def median_errors(change):
    """On the classical functions at D=100, which is too many for the Gaussian."""
    jax.clear_caches()
    with patch.object(*change) if change else contextlib.nullcontext():
        study = hde.compare(["auto"], hde.problems.CLASSICAL, 10, dim=100, max_evals=500_000)
    return np.median(study.errors[:, 0], axis=-1).tolist()


def print_schemes_at_scale():
    """Only the functions on which the medians, floored at 1e-8, differ tenfold or more."""
    pools = {
        "as it is": None,
        "without pbest1bin": VARIANTS["the scheme pbest1bin"],
        "without bor1bin": VARIANTS["the scheme bor1bin"],
        "with pbest1": (adaptive, "_LARGEST_UNCROSSED", 100),
    }
    errors = [remembered(f"ablation/D=100/{n}", partial(median_errors, pools[n])) for n in pools]
    rows = [
        [function, *(f"{error:.2g}" for error in found)]
        for function, found in zip(hde.problems.CLASSICAL, np.maximum(errors, 1e-8).T, strict=True)
        if found.max() >= 10 * found.min()
    ]
    print_table(["Median error at D=100", *pools], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    columns = parser.parse_args().settings
    jax.config.update("jax_enable_x64", True)
    print(machine("jax", "ioh"))
    rows = [[variant, *(cell(variant, column) for column in columns)] for variant in VARIANTS]
    print_table(["Taken out", *columns], rows)
    print_schemes_at_scale()


if __name__ == "__main__":
    main()
