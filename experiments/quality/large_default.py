"""The default algorithm against dHDE on CEC 2008 at D=500, with 2,500,000 evaluations.

python -m experiments.quality.large_default [--shifts FOLDER] [--runs 4]
"""

import jax

import hde_jax as hde
from experiments.common import machine, study_parser

SOLVERS = {
    "default": lambda: hde.AdaptiveHDE(gradients=False),
    "default, with gradients": hde.AdaptiveHDE,
    "dHDE": hde.HDE,
}


def main():
    parser = study_parser(__doc__, SOLVERS)
    parser.add_argument("--shifts", help="the organisers' shift vectors (default: seeded ones)")
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--dim", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = hde.problems.CEC2008
    study = hde.compare(
        {name: SOLVERS[name]() for name in options.solvers},
        [hde.problems.get(name, options.dim, shifts=options.shifts) for name in names],
        options.runs,
        max_evals=5000 * options.dim,
        target=1e-8,
        folder=options.out / "large-default",
    )
    print(machine("jax"), study.means(), sep="\n\n")


if __name__ == "__main__":
    main()
