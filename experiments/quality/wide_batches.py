"""BBOB when points are evaluated in wide batches and only the rounds count, as on a cluster.

Each solver gets 100 rounds of 64, 256 or 1024 points, and no gradients.

    python -m experiments.quality.wide_batches [--widths 64 256 1024] [--dim 10]
"""

from functools import partial

import hde_jax as hde
from experiments.common import machine, print_table, study_parser
from experiments.quality.bbob import add_instances, run_suite
from experiments.quality.peers import fixed_cma

SOLVERS = {
    "hde-jax default": lambda width: hde.AdaptiveHDE(width=width, gradients=False),
    "hde-jax JADE": lambda width: hde.JADE(population_size=width),
    "pycma": lambda width: hde.Peer(partial(fixed_cma, width)),
}


def main():
    parser = study_parser(__doc__, SOLVERS)
    parser.add_argument("--widths", nargs="+", type=int, default=[64, 256, 1024])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--dim", type=int, default=10)
    add_instances(parser, 1, 5)
    options = parser.parse_args()
    columns = []
    for width in options.widths:
        solvers = {name: SOLVERS[name](width) for name in options.solvers}
        study = run_suite(solvers, options.dim, options.rounds * width, options)
        columns.append([f"{share:.3f}" for _, share in study.target_shares().rows])
    print(machine("jax", "cma"))
    header = ["Share of targets", *(f"{options.rounds} rounds of {w}" for w in options.widths)]
    print_table(header, zip(options.solvers, *columns, strict=True))


if __name__ == "__main__":
    main()
