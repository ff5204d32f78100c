"""The constrained problems of CEC 2006, as Python functions from pygmo and so without gradients.

A run has solved a problem when it has a feasible point, with equalities held to 1e-4, whose value
is within 1e-4 of the best known. It stops there. g20, which has no known feasible point, is left
out.

    python -m experiments.constraints.cec2006 --algorithm auto
"""

import argparse
import functools

import jax
import numpy as np
import pygmo
from scipy.optimize import NonlinearConstraint

import hde_jax as hde
from experiments.common import machine, print_table

NUMBERS = [number for number in range(1, 25) if number != 20]
TOLERANCE = 1e-4
EARLY = 5000  # evaluations


def solve(number, **options):
    definition = pygmo.cec2006(number)
    problem = pygmo.problem(definition)

    @functools.lru_cache(maxsize=4096)  # one call gives the objective and the constraints
    def outputs(point):
        return problem.fitness(np.frombuffer(point))

    is_equality = np.arange(problem.get_nc()) < problem.get_nec()
    return hde.minimize(
        hde.External(lambda x: outputs(x.tobytes())[0]),
        np.column_stack(problem.get_bounds()),
        constraints=NonlinearConstraint(
            lambda x: outputs(x.tobytes())[1:], np.where(is_equality, 0, -np.inf), 0
        ),
        equality_tolerance=TOLERANCE,
        target=problem.fitness(definition.best_known())[0] + TOLERANCE,
        **options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="auto")
    parser.add_argument("--problems", nargs="+", type=int, choices=NUMBERS, default=NUMBERS)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--max-evals", type=int, default=100_000)
    options = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)
    print(machine("jax", "pygmo"))
    outcomes = []
    for number in options.pop("problems"):
        result = jax.device_get(solve(number, **options))
        own = [result.violation == 0, result.success, result.success & (result.nfev <= EARLY)]
        outcomes.append(own)
        feasible, solved, _ = np.sum(own, axis=1)
        print(
            f"g{number:02}: {feasible} feasible, {solved} solved, after {result.nfev}", flush=True
        )
    shares = [f"{share:.0%}" for share in np.mean(outcomes, axis=(0, 2))]
    header = ["Algorithm", "Feasible", "Solved", f"Solved within {EARLY:,}"]
    print_table(header, [[options["algorithm"], *shares]])


if __name__ == "__main__":
    main()
