"""The rivals against their published mean errors, at D=30 with 30 runs.

    python -m experiments.paper.published

The means are those of reference/published.csv, or of another table with its columns.
"""

import argparse
import csv
from pathlib import Path

import jax
import numpy as np

import hde_jax as hde
from experiments.common import OUT, print_table
from hde_jax.algorithms.names import named

TABLE = Path(__file__).parent / "reference" / "published.csv"
DISPUTED = ("schwefel_2_21", "schwefel_2_26")  # the sources disagree with each other on these


def errors(row, updating):
    algorithm = named(row["algorithm"], population_size=int(row["population"]), updating=updating)
    options = {"max_evals": int(row["evaluations"]), "folder": OUT / "published", "progress": False}
    return hde.compare([algorithm], [row["function"]], dim=30, **options).errors.ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, nargs="?", default=TABLE)
    parser.add_argument("--algorithms", nargs="+", default=["jde", "jade", "degl", "ode"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with options.table.open() as file:
        published = [row for row in csv.DictReader(file) if row["function"] not in DISPUTED]
    for name in options.algorithms:
        orders, rows = named(name).updating_orders, []
        for row in published:
            if row["algorithm"] == name and int(row["evaluations"]) <= 500_000:
                found = [errors(row, order) for order in orders]
                case = [row[column] for column in ("source", "function", "evaluations", "mean")]
                rows.append(case + [f"{e.mean():.1e} ({np.median(e):.1e})" for e in found])
        header = [name, "Function", "Evaluations", "Published mean"]
        print_table(header + [f"Mean (median), {order}" for order in orders], rows)


if __name__ == "__main__":
    main()
