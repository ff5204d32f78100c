"""What each part of AdaptiveHDE is worth: its BBOB score with that part taken out.

It uses the tuning instances (6 and up), all of them as one vmapped batch through ask and tell.

    python experiments/ablation.py [--dims 10 20] [--instances 8]
"""

import argparse
import contextlib
from functools import partial
from unittest.mock import patch

import ioh
import jax
import jax.numpy as jnp
import numpy as np
from bbob import FUNCTIONS, TARGETS
from bbob_solvers import box, is_solved
from common import machine, print_table, remembered

import hde_jax as hde
from hde_jax.algorithms import adaptive, adaptive_pool, epochs
from hde_jax.operators import gaussian

POOL = hde.AdaptiveHDE._pool
VARIANTS = {
    "nothing": None,
    **{
        f"the scheme {scheme.name}": (
            hde.AdaptiveHDE,
            "_pool",
            tuple(s for s in POOL if s != scheme),
        )
        for scheme in POOL
    },
    "learning F and CR": (adaptive_pool, "_CONTROL_RATE", 0.0),
    "favouring successful schemes": (adaptive_pool, "_SUCCESS_RATE", 0.0),
    "shrinking the population": (epochs.Epoch, "planned_size", lambda epoch, _: epoch.first_size),
    "the Gaussian": (adaptive, "_LARGEST_GAUSSIAN", 0),
    "cautious restarts": (epochs, "_CAUTION", 1.0),
    "narrow restarts": (epochs, "_NARROWING", 1.0),
    "negative weights": (gaussian, "_NEGATIVE_WEIGHT", 0.0),
    "ranking repaired samples lower": (gaussian, "_PENALTY", 0.0),
}


def final_errors(change, dim, instances, budget=10_000):
    problems = [ioh.get_problem(f, 6 + i, dim) for f in FUNCTIONS for i in range(instances)]
    jax.clear_caches()
    with patch.object(*change) if change else contextlib.nullcontext():
        start = jax.vmap(
            lambda seed: hde.ask(hde.init(box(problems[0]), seed=seed, max_evals=budget * dim))
        )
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[10, 20])
    parser.add_argument("--instances", type=int, default=8)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def scores(name, dim):
        """[function, instance]"""
        compute = partial(final_errors, VARIANTS[name], dim, options.instances)
        errors = remembered(f"ablation/d{dim}-i{options.instances}-{name}", compute)
        return (np.reshape(errors, (len(FUNCTIONS), -1, 1)) <= TARGETS).mean(axis=2)

    rows = []
    for name in VARIANTS:
        found = [scores(name, dim) for dim in options.dims]
        errors = [np.sqrt(s.var(axis=1, ddof=1).mean() / s.size) for s in found]
        rows.append(
            [name, *(f"{s.mean():.3f} ± {e:.3f}" for s, e in zip(found, errors, strict=True))]
        )
    print(machine("jax", "ioh"))
    print_table(["Taken out", *(f"D={dim}" for dim in options.dims)], rows)


if __name__ == "__main__":
    main()
