"""How often SciPy's DE and ours pass SciPy's `test_integrality`, over many seeds.

The problem is to recover n = 5 from a sample of the negative binomial distribution.

    python -m experiments.scipy_parity.integrality
"""

import numpy as np
from scipy import optimize, stats

import hde_jax as hde
from experiments.common import machine, print_table

SEEDS = range(300)
SAMPLE_SEED = 6519843218105  # the test's own


def main():
    sample = stats.nbinom.rvs(5, 0.5, size=10_000, random_state=np.random.default_rng(SAMPLE_SEED))
    values, counts = np.unique(sample, return_counts=True)

    def surprise(shape):
        return -counts @ stats.nbinom.logpmf(values, *shape)

    def share_solved(solver):
        options = {"bounds": [(1, 18), (0, 0.95)], "integrality": [True, False], "polish": False}
        return np.mean([solver(surprise, rng=seed, **options).x[0] == 5 for seed in SEEDS])

    solvers = {"SciPy": optimize.differential_evolution, "hde-jax": hde.differential_evolution}
    print(machine("jax", "scipy"))
    rows = [[name, f"{share_solved(solver):.0%}"] for name, solver in solvers.items()]
    print_table(["Solver", f"Ends at 5, of {len(SEEDS)} seeds"], rows)


if __name__ == "__main__":
    main()
