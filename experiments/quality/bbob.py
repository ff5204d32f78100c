"""Solution quality on BBOB: 24 functions, on five instances of each.

The score is the share of the 51 targets 1e2, ..., 1e-8 that a run reaches. With gradients, the
default counts a value and its gradient as one evaluation, so only its row without gradients is a
black-box result like the others.

    python -m experiments.quality.bbob [--budget 10000] [--dims 5 10 20] [--runs 1] [--plot]
"""

import jax
import numpy as np

import hde_jax as hde
from experiments.common import IMAGES, machine, study_parser
from experiments.quality.peers import PEERS

BLACK_BOX = "hde-jax default"
WITH_GRADIENTS = "hde-jax default, with gradients"
NAMED = {
    "hde-jax dHDE": "dhde",
    "hde-jax JADE": "jade",
    "hde-jax L-SHADE": "lshade",
    "hde-jax jSO": "jso",
}
NAMES = [BLACK_BOX, WITH_GRADIENTS, *NAMED, *PEERS]


def solver(name):
    if name in (BLACK_BOX, WITH_GRADIENTS):
        return hde.AdaptiveHDE(gradients=name == WITH_GRADIENTS)
    return (NAMED | PEERS)[name]


def add_instances(parser, first, last):
    parser.add_argument(
        "--instances", nargs=2, type=int, default=[first, last], metavar=("FIRST", "LAST")
    )


def run_suite(solvers, dims, max_evals, options, runs=1):
    """As in COCO, a run ends when it has reached the last target."""
    jax.config.update("jax_enable_x64", True)
    first, last = options.instances
    return hde.compare(
        solvers,
        hde.problems.BBOB,
        runs=runs,
        dim=dims,
        instances=range(first, last + 1),
        max_evals=max_evals,
        target=1e-8,
        folder=options.out / "bbob",
    )


def losses(study):
    """The problems on which the default, as a black box, trails the best rival by over 0.15."""
    study = study.select(algorithms=[name for name in study.algorithms if name != WITH_GRADIENTS])
    scores = np.isfinite(study.target_nfev).mean(axis=(2, 3))
    ours = scores[:, study.algorithms.index(BLACK_BOX)]
    rows = [
        [problem, float(own), study.algorithms[row.argmax()], float(row.max())]
        for problem, own, row in zip(study.problems, ours, scores, strict=True)
        if row.max() - own > 0.15
    ]
    return hde.Table("Where the default trails", ["Problem", "Default", "Best", "Its score"], rows)


def plot(study, budget):
    import matplotlib.pyplot as plt

    table = study.target_shares()
    names, *columns = zip(*sorted(table.rows, key=lambda row: sum(row[1:])), strict=True)
    colours = [
        "0.7" if name in PEERS else "#f5b46b" if name in NAMED else "#d9600a" for name in names
    ]
    size = (9, 1.2 + 0.26 * len(names))
    figure, panels = plt.subplots(1, len(columns), figsize=size, sharey=True, layout="constrained")
    for axes, title, scores in zip(np.ravel(panels), table.header[1:], columns, strict=True):
        axes.bar_label(axes.barh(names, scores, color=colours), fmt="%.2f", padding=2)
        axes.set(title=title, xlim=(0, 1.12), xlabel="share of targets reached")
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"BBOB with {budget:,} D evaluations (longer is better)")
    figure.savefig(IMAGES / "bbob.png", dpi=110)


def main():
    parser = study_parser(__doc__, NAMES)
    parser.add_argument("--dims", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--budget", type=int, default=10_000, help="evaluations per dimension")
    parser.add_argument("--runs", type=int, default=1, help="on each instance")
    parser.add_argument("--plot", action="store_true", help="redraw docs/images/bbob.png")
    add_instances(parser, 1, 5)
    options = parser.parse_args()
    solvers = {name: solver(name) for name in options.solvers}
    study = run_suite(
        solvers, options.dims, lambda dim: options.budget * dim, options, options.runs
    )
    print(machine("jax", "scipy", "minionpy", "cma"), study.target_shares(), sep="\n\n")
    if BLACK_BOX in solvers and len(solvers) > 1:
        print(losses(study))
    if options.plot:
        plot(study, options.budget)


if __name__ == "__main__":
    main()
