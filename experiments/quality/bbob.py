"""Solution quality on BBOB: 24 functions, one run per instance, through the ioh package.

The score is the share of the 51 targets 1e2, ..., 1e-8 that the best error reaches.

    python -m experiments.quality.bbob [--budget 10000] [--dims 5 10 20] [--plot]
"""

import argparse
from functools import partial

import ioh
import numpy as np

from experiments.common import IMAGES, machine, print_table, remembered
from experiments.quality.bbob_solvers import SOLVERS

FUNCTIONS = range(1, 25)
TARGETS = np.logspace(2, -8, 51)


def final_errors(solver, function, dim, budget, instances):
    errors = []
    for instance in instances:
        problem = ioh.get_problem(function, instance, dim)
        solver(problem, budget * dim, seed=100 * function + instance)
        assert problem.state.evaluations <= budget * dim
        errors.append(problem.state.current_best.y - problem.optimum.y)
    return errors


def scores(name, solver, dim, budget, instances):
    """The score on each function."""
    cell = f"bbob/{name}/d{dim}-b{budget}-i{instances[0]}-{instances[-1]}"
    errors = [
        remembered(f"{cell}-f{f}", partial(final_errors, solver, f, dim, budget, instances))
        for f in FUNCTIONS
    ]
    return (np.array(errors)[..., None] <= TARGETS).mean(axis=(1, 2))


def print_losses(results, dims):
    rows = []
    for dim in dims:
        for index, function in enumerate(FUNCTIONS):
            leader = max(results, key=lambda name, d=dim, i=index: results[name][d][i])
            ours, theirs = (results[name][dim][index] for name in ("auto", leader))
            if theirs - ours > 0.15:
                title = ioh.get_problem(function, 1, dim).meta_data.name
                rows.append([dim, f"f{function} {title}", f"{ours:.2f}", f"{leader} {theirs:.2f}"])
    print_table(["D", "Function on which auto trails by over 0.15", "auto", "Best"], rows)


def plot(results, dims):
    import matplotlib.pyplot as plt

    names = sorted(results, key=lambda name: np.mean(list(results[name].values())))
    figure, panels = plt.subplots(1, len(dims), figsize=(9, 3.4), sharey=True, layout="constrained")
    for axes, dim in zip(np.ravel(panels), dims, strict=True):
        colours = ["tab:orange" if name == "auto" else "0.65" for name in names]
        bars = axes.barh(names, [results[name][dim].mean() for name in names], color=colours)
        axes.bar_label(bars, fmt="%.2f", padding=2)
        axes.set(title=f"BBOB, D = {dim}", xlim=(0, 1.05), xlabel="share of targets reached")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "bbob.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--dims", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--budget", type=int, default=10_000, help="evaluations per dimension")
    parser.add_argument("--instances", nargs=2, type=int, default=[1, 5], metavar=("FIRST", "LAST"))
    parser.add_argument("--plot", action="store_true")
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    results = {
        name: {d: scores(name, SOLVERS[name], d, options.budget, instances) for d in options.dims}
        for name in options.solvers
    }
    print(machine("jax", "ioh", "scipy", "minionpy", "cma"))
    rows = [
        [name, *(f"{s.mean():.3f}" for s in by_dim.values())] for name, by_dim in results.items()
    ]
    print_table(["Solver", *(f"D={dim}" for dim in options.dims)], rows)
    if "auto" in results and len(results) > 1:
        print_losses(results, options.dims)
    if options.plot:
        plot(results, options.dims)


if __name__ == "__main__":
    main()
