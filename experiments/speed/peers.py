"""This library beside other libraries, and its scaling, each case in a fresh process."""

import json
import subprocess
import sys

from experiments.common import IMAGES, ROOT, print_table
from experiments.speed.native import c_baseline

PEERS = ("pygmo", "fcmaes", "minionpy", "scipy", "evosax", "mutax")


def measure(options, name, *sizes):
    python = sys.executable if name.startswith("hde-jax") else options.peers_python
    command = [python, ROOT / "experiments" / "contenders.py", name, *map(str, sizes)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    report = json.loads(output.splitlines()[-1])
    return report | {"rate": report["evaluations"] / report["warm"]}


def peers(options):
    """30 runs on Rastrigin, with budgets short enough for the slowest."""
    rates = {}
    for dim, size, evaluations in ((25, 250, 100_000), (500, 500, 15_000)):
        found = {
            name: measure(options, name, dim, size, evaluations, 30) for name in ("hde-jax", *PEERS)
        }
        rate, error = c_baseline("rastrigin", dim, size, evaluations // size - 1)()
        ours = found["hde-jax"]["rate"]
        rows = [
            [
                name,
                f"{r['prepare']:.1f}",
                f"{r['warm']:.2f}",
                f"{r['rate'] / 1e6:.3g}",
                f"{ours / r['rate']:.1f}",
                f"{r['memory']:.0f}",
                f"{r['error']:.4g}",
            ]
            for name, r in found.items()
        ]
        rows.insert(
            1,
            [
                "hde.c",
                "",
                f"{30 * evaluations / rate:.2f}",
                f"{rate / 1e6:.3g}",
                f"{ours / rate:.1f}",
                "",
                f"{error:.4g}",
            ],
        )
        case = f"D={dim}, NP={size}, {evaluations:,} evaluations"
        print_table(
            [
                case,
                "Import and compile, s",
                "Warm, s",
                "M evaluations/s",
                "Our speed / theirs",
                "Peak MB",
                "Mean error",
            ],
            rows,
        )
        rates[case] = {"hde.c": rate} | {name: r["rate"] for name, r in found.items()}
    if options.plot:
        plot(rates)


def plot(rates):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(rates), figsize=(9, 3.2), layout="constrained")
    for axes, (case, found) in zip(panels, rates.items(), strict=True):
        names = sorted(found, key=found.get)
        colours = ["tab:orange" if name == "hde-jax" else "0.65" for name in names]
        bars = axes.barh(names, [found[name] / 1e6 for name in names], color=colours)
        axes.bar_label(bars, fmt="%.3g", padding=2)
        axes.set(title=case, xlabel="million evaluations a second (30 runs, Rastrigin)")
        axes.margins(x=0.12)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "speed.png", dpi=110)


def single(options):
    """One small run, warm and from the first import."""
    names = ("hde-jax", "hde-jax auto", "hde-jax External", "hde-jax auto External", *PEERS)
    found = {name: measure(options, name, 10, 100, 100_000, 1) for name in names}
    rows = [
        [name, f"{1e3 * r['warm']:.1f}", f"{r['cold']:.2f}", f"{r['error']:.3g}"]
        for name, r in found.items()
    ]
    print_table(
        ["One run, D=10, 100,000 evaluations", "Warm, ms", "Import to result, s", "Error"], rows
    )


def scaling(options):
    """Ten times the runs, the population or the dimension."""
    own = measure(options, "hde-jax", 2, 10, 20, 2)["memory"]
    for runs, size, dim in ((30, 250, 25), (30, 500, 500)):
        cases = [
            (runs, size, dim),
            (10 * runs, size, dim),
            (runs, 10 * size, dim),
            (runs, size, 10 * dim),
        ]
        rows, base = [], None
        for runs, size, dim in cases:
            generations = max(40, 300_000_000 // (runs * size * dim))
            found = measure(options, "hde-jax", dim, size, generations * size, runs)
            nanoseconds = 1e9 / found["rate"] / dim
            base = base or nanoseconds
            state = runs * size * (dim + 2) * 8 / 2**20
            rows.append(
                [
                    runs,
                    size,
                    dim,
                    f"{nanoseconds:.2f}",
                    f"{nanoseconds / base:.2f}",
                    f"{state:.0f}",
                    f"{found['memory'] - own:.0f}",
                ]
            )
        print_table(
            [
                "Runs",
                "NP",
                "D",
                "ns per coordinate",
                "Ratio",
                "State, MB",
                f"Peak above JAX's {own:.0f} MB",
            ],
            rows,
        )
