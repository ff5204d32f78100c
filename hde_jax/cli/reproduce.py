"""`hde-jax reproduce`: the experiments of the paper."""

import argparse
import time

from hde_jax.cli.choices import make_folder

ORDERS = ("deferred", "immediate")
EXPERIMENTS = ("classical", "large-scale")


def execute(options: argparse.Namespace) -> None:
    from hde_jax.paper import claims, experiments, report  # scipy.stats is slow to import

    names = EXPERIMENTS if options.experiment == "all" else (options.experiment,)
    if options.shifts and "large-scale" not in names:
        raise ValueError("--shifts applies to the large-scale experiment only. Leave it out.")
    orders = {None: None, "both": ORDERS}.get(options.updating, (options.updating,))
    planned = [
        experiments.experiment(
            name,
            quick=options.quick,
            dim=options.dim,
            population=options.population,
            max_evals=options.max_evals,
            runs=options.runs,
            seed=options.seed,
            orders=orders,
            shifts=options.shifts if name == "large-scale" else None,
        )
        for name in names
    ]
    for experiment in planned:
        experiment.check()  # a bad shift file fails now, not after the first experiment
    make_folder(options.out)

    started, results = time.perf_counter(), []
    for experiment in planned:
        print(f"{experiment.name}: {experiment.describe()}", flush=True)
        results.append((experiment, experiment.run(options.out)))
    seconds = time.perf_counter() - started
    page = report.write_report(options.out, results)
    if options.quick:
        print(report.QUICK)
    print(claims.claim_table(results))
    if not report.can_plot():
        print(report.NO_PLOTS)
    print(f"Ran for {seconds:.0f} s. See {page}")
