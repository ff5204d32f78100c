"""A convex portfolio of 30 weights with two equalities, against the optimum that SLSQP finds.

The equalities hold to 1e-9, because a wider tolerance lets a run end below the optimum.

    python -m experiments.constraints.portfolio --algorithm auto
"""

import argparse

import jax
import numpy as np
from scipy import optimize

import hde_jax as hde
from experiments.common import machine, print_table

DIM = 30


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="auto")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--max-evals", type=int, default=10_000)
    options = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)

    random = np.random.default_rng(1)
    factors = random.normal(1, 0.4, (DIM, 3)) * [0.12, 0.06, 0.04]
    covariance = factors @ factors.T + np.diag(random.uniform(0.1, 0.35, DIM) ** 2)
    returns = random.uniform(0.02, 0.15, DIM)
    problem = {
        "bounds": [(0, 1)] * DIM,
        "constraints": optimize.LinearConstraint([np.ones(DIM), returns], [1, 0.11], [1, 0.11]),
    }

    def risk(weights):
        return weights @ covariance @ weights

    optimum = optimize.minimize(risk, np.full(DIM, 1 / DIM), tol=1e-15, **problem).fun
    rows = []
    for name, objective in (("JAX", risk), ("External, no gradients", hde.External(risk))):
        result = hde.minimize(objective, equality_tolerance=1e-9, **problem, **options)
        error = np.abs(result.fun / optimum - 1).max()
        rows.append([name, int(result.success.sum()), f"{error:.1e}"])
    print(machine("jax", "scipy"), f"\nSLSQP: {optimum:.8f}")
    print_table(["Objective", "Feasible runs", "Largest relative error"], rows)


if __name__ == "__main__":
    main()
