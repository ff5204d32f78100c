"""Checks the answers on JAX's default device, then times it, and prints one table.

    python -m experiments.gpu.report [--quick] [--out FILE]

Each row is written to the file as soon as it is known. The exit status is 1 if a check is missed.
Everything is in float64 unless its row says otherwise, and the speeds are on Rastrigin's function.
"""

import argparse
import multiprocessing
import os
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the device

import jax

import hde_jax as hde
from experiments.common import OUT, machine
from experiments.gpu import answers, problems, timings

MOST_PROCESSES = 6  # each takes about half a GB of a GPU's memory


def rows_of(task, *arguments):
    return list(task(*arguments))


def set_environment(variables):
    os.environ.update(variables)


def processes(count, **variables):
    """New processes, with these environment variables."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, set_environment, (variables,))


class Table:
    def __init__(self, file):
        self.file, self.misses = file, 0

    def write(self, line):
        print(line, flush=True)
        print(line, file=self.file, flush=True)

    def add(self, *cells):
        self.write("| " + " | ".join(cells) + " |")

    def add_check(self, name, finding, passed):
        self.misses += not passed
        self.add(name, finding, "right" if passed else "MISSED", "")

    def add_speed(self, name, finding, compiling):
        self.add(name, finding, "", "" if compiling is None else f"{compiling:.1f}")

    def rows(self, name, future):
        """A task that raises or crashes gets a row too, and the report goes on."""
        try:
            return future.result()
        except Exception as error:
            traceback.print_exception(error)
            self.misses += 1
            self.add(name, f"failed with {type(error).__name__}", "MISSED", "")
            return []


def check_answers(table, sizes):
    checks = [answers.python_objective, answers.batch_of_fits, answers.lone_fit]
    checks += [answers.front, answers.float32_matrix, answers.loops_and_libraries]
    count = min(os.cpu_count(), MOST_PROCESSES)
    with tempfile.TemporaryDirectory() as store, processes(count, HDE_JAX_CACHE_DIR=store) as pool:
        futures = {name: pool.submit(rows_of, answers.algorithm, name) for name in sizes.algorithms}
        futures |= {check.__name__: pool.submit(rows_of, check) for check in checks}
        for name, future in futures.items():
            for row in table.rows(name, future):
                table.add_check(*row)


def measure_speeds(table, sizes, has_cuda):
    """One process at a time, so that each has the device to itself."""
    tasks = [timings.main_job]
    if sizes is not problems.QUICK:
        tasks.append(timings.other_jobs)
    tasks = [(task,) for task in tasks] + [(timings.without_graph, t) for t in tasks if has_cuda]
    for task, *arguments in [*tasks, (timings.yardsticks,)]:
        with processes(1, HDE_JAX_CACHE_DIR="off") as process:
            for row in table.rows(task.__name__, process.submit(rows_of, task, sizes, *arguments)):
                table.add_speed(*row)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two algorithms, and short runs")
    parser.add_argument("--out", type=Path, default=OUT / "device-report.md")
    options = parser.parse_args()
    device = jax.devices()[0]
    sizes = problems.FOR_CPU if device.platform == "cpu" else problems.FOR_ACCELERATOR
    sizes = problems.QUICK if options.quick else sizes
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("w") as file:
        table = Table(file)
        table.write(f"Device: {device.device_kind}. Host: {machine('jax', 'jaxlib', 'numpy')},")
        table.write(f"hde-jax {hde.__version__}.\n")
        table.add("Job", "Finding", "Answer", "Compiling, s")
        table.add(*["---"] * 4)
        check_answers(table, sizes)
        measure_speeds(table, sizes, "cuda" in device.client.platform_version.lower())
    if table.misses:
        raise SystemExit(f"{table.misses} of the checks were missed.")


if __name__ == "__main__":
    main()
