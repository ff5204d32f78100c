"""The default algorithm against dHDE on CEC 2008 at D=500, with 2,500,000 evaluations.

python -m experiments.quality.large_default [--shifts FOLDER] [--runs 4]
"""

import argparse

import jax

import hde_jax as hde
from experiments.common import OUT, machine


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shifts", help="the organisers' shift vectors (default: seeded ones)")
    parser.add_argument("--runs", type=int, default=4)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problems = [hde.problems.get(name, 500, shifts=options.shifts) for name in hde.problems.CEC2008]
    study = hde.compare(
        ["auto", "dhde"], problems, options.runs, max_evals=2_500_000, folder=OUT / "large-default"
    )
    print(machine("jax"), study.means(), sep="\n\n")


if __name__ == "__main__":
    main()
