"""This library beside other libraries, and its scaling, each case in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

from experiments.common import IMAGES, ROOT, print_table
from experiments.speed.c_baseline import c_baseline

PEERS = ("genoxide", "pygmo", "fcmaes", "minionpy", "scipy", "evosax", "mutax")
OURS = {"hde-jax": "hde-jax dHDE", "hde-jax auto": "hde-jax default"}
SLOWEST = ("scipy", "evosax", "mutax")


def contend(python, mode, name, *sizes):
    command = [python, Path(__file__).with_name("contenders.py"), mode, name, *map(str, sizes)]
    output = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    return json.loads(output.splitlines()[-1])


def python_for(options, name):
    return sys.executable if name.startswith("hde-jax") else options.peers_python


def measure(options, name, *sizes):
    report = contend(python_for(options, name), "speed", name, *sizes)
    return report | {"rate": report["evaluations"] / report["warm"]}


def peers(options):
    """30 runs on Rastrigin at D=25, NP=250: their speed, and their time to an error."""
    rates, ladders = beside_peers(options, 25, 250, 100_000, shortened=10_000), errors(options)
    if options.plot:
        plot(rates, ladders)


def large_peers(options):
    """30 runs on Rastrigin at D=500, NP=500."""
    beside_peers(options, 500, 500, 15_000, shortened=15_000)


def beside_peers(options, dim, size, evaluations, shortened):
    """Prints the table, and returns each library's evaluations a second."""
    budgets = {name: shortened if name in SLOWEST else evaluations for name in (*OURS, *PEERS)}
    c_rate, c_error = c_baseline("rastrigin", dim, size, evaluations // size - 1)()
    found = {name: measure(options, name, dim, size, n, 30) for name, n in budgets.items()}
    ours = found["hde-jax"]["rate"]

    def row(name, budget, rate, error, prepare="", memory=""):
        speeds = f"{rate / 1e6:.3g}", f"{ours / rate:.1f}"
        return [name, f"{budget:,}", *speeds, f"{error:.4g}", prepare, memory]

    rows = [
        row(name, budgets[name], r["rate"], r["error"], f"{r['prepare']:.1f}", f"{r['memory']:.0f}")
        for name, r in found.items()
    ]
    rows.insert(len(OURS), row("C", evaluations, c_rate, c_error))
    header = ["Library", "Evaluations a run", "Million a second", "Our speed / theirs"]
    print_table([*header, "Mean error", "Import and compile, s", "Peak MB"], rows)
    return {"C": c_rate} | {name: report["rate"] for name, report in found.items()}


def errors(options):
    """Prints the seconds until half of the runs reach an error, and returns each one's ladder."""
    populations = {"hde-jax": 250, "genoxide": 250, "fcmaes": 250}
    populations |= dict.fromkeys(
        ("hde-jax JADE", "genoxide SHADE", "pygmo jDE", "hde-jax auto"), 100
    )
    ladders = {
        name: contend(python_for(options, name), "ladder", name, 25, size, 2000, 30)
        for name, size in populations.items()
    }
    targets, rows = (200, 30, 1e-8), []
    for name, rungs in ladders.items():
        missed = f"over {rungs[-1]['seconds']:.1f}"
        reached = ((f"{r['seconds']:.2g}" for r in rungs if r["error"] <= t) for t in targets)
        rows.append([name, *(next(times, missed) for times in reached)])
    print_table(["Library", *(f"Seconds to {target:g}" for target in targets)], rows)
    return ladders


def stacks(options):
    """dHDE and the default under each of --pythons. The first is the base."""
    pythons = options.pythons or [sys.executable]
    versions = "import sys, jax; print('Python %d.%d, JAX' % sys.version_info[:2], jax.__version__)"
    rows = [[subprocess.check_output([p, "-c", versions], text=True).strip()] for p in pythons]
    for name, evaluations in (("hde-jax", 500_000), ("hde-jax auto", 100_000)):
        reports = [contend(p, "speed", name, 25, 250, evaluations, 30) for p in pythons]
        for row, report in zip(rows, reports, strict=True):
            rate, ratio = (
                report["evaluations"] / report["warm"],
                reports[0]["warm"] / report["warm"],
            )
            row += [f"{rate / 1e6:.3g}", f"{ratio:.2f}"]
    print_table(["Versions", "dHDE, million a second", "Ratio", "The default", "Ratio"], rows)


def default(options):
    """The default algorithm beside dHDE, on Rastrigin: speed, and time to a first result."""
    rows = []
    for runs, dim, evaluations in (
        (1, 10, 100_000),
        (30, 10, 100_000),
        (30, 25, 250_000),
        (30, 500, 50_000),
    ):
        sizes = dim, min(10 * dim, 500), evaluations, runs
        auto, dhde = (measure(options, name, *sizes) for name in ("hde-jax auto", "hde-jax"))
        rates = (f"{report['rate'] / 1e6:.3g}" for report in (auto, dhde))
        waits = (f"{report['cold']:.1f}" for report in (auto, dhde))
        rows.append([runs, dim, *rates, f"{auto['rate'] / dhde['rate']:.2f}", *waits])
    header = ["Runs", "D", "Default, million a second", "dHDE", "Ratio"]
    print_table([*header, "Default, import to result, s", "dHDE"], rows)


def plot(rates, ladders):
    import matplotlib.pyplot as plt

    figure, (speed, progress) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    figure.suptitle("30 runs on Rastrigin in 25 dimensions")
    ours = dict(zip(OURS, ("tab:red", "black"), strict=True))
    names = sorted(rates, key=rates.get)
    labels = [(OURS | {"C": "dHDE written in C"}).get(name, name) for name in names]
    colours = [ours.get(name, "0.65") for name in names]
    bars = speed.barh(labels, [rates[name] / 1e6 for name in names], color=colours)
    speed.bar_label(bars, fmt="%.3g", padding=2)
    speed.set(xlabel="million evaluations a second")
    speed.margins(x=0.12)

    progress.set_prop_cycle(color=["tab:blue", "tab:green", "tab:orange", "tab:cyan", "tab:purple"])
    for name, rungs in ladders.items():
        style = {"color": ours[name], "linewidth": 2.5} if name in ours else {}
        medians = [max(rung["error"], 0) for rung in rungs]
        progress.plot([r["seconds"] for r in rungs], medians, label=OURS.get(name, name), **style)
    progress.set(xscale="log", xlabel="seconds after compiling", ylabel="median error")
    progress.set_yscale("symlog", linthresh=1)
    progress.set_ylim(-0.2, 500)
    progress.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    for axes in (speed, progress):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "speed.png", dpi=100)


def single(options):
    """One small run, warm and from the first import."""
    names = ("hde-jax", *PEERS)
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
