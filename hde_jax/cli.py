"""The `hde-jax` command."""

import argparse
import importlib.metadata
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hde_jax import problems, versions
from hde_jax.algorithms.names import named
from hde_jax.optimize import minimize
from hde_jax.problems.catalogue import paper_sizes
from hde_jax.search.result import Result, Status

_ORDERS = ("deferred", "immediate")
_EXPERIMENTS = ("classical", "large-scale")
_SELF_SIZING = ("auto", "lshade", "jso")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    _use_compilation_cache()
    try:
        with versions.enable_x64(True):
            options.command(options)
    except (ValueError, OSError) as error:
        print(f"hde-jax: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("hde-jax: interrupted", file=sys.stderr)
        return 130
    return 0


def _count(text: str) -> int:
    try:
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("--dim", type=_count, help="dimension D (default: 25, or 500 for CEC 2008)")
    add("--population", type=_count, help="population size (default: 10 D, or D for CEC 2008)")
    add(
        "--max-evals",
        type=_count,
        help="budget of a run (default: 500,000, or 5000 D for CEC 2008)",
    )
    add("--runs", type=_count, help="independent runs (default: 30)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--shifts", type=Path, metavar="DIR", help="CEC 2008 shift vectors (default: seeded ones)")

    parser = argparse.ArgumentParser(prog="hde-jax", description="Differential evolution in JAX.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("hde-jax")
    )
    commands = parser.add_subparsers(required=True, metavar="{run,reproduce}")

    run = commands.add_parser("run", parents=[shared], help="run one algorithm on one function")
    run.add_argument(
        "--algorithm", default="dhde", help="such as dhde (default), shde, jde or auto"
    )
    names = ", ".join(problems.CLASSICAL + problems.CEC2008)
    run.add_argument("--function", default="rastrigin", help=f"one of {names} (default: rastrigin)")
    run.add_argument("--updating", choices=_ORDERS, default="deferred", help="(default: deferred)")
    run.set_defaults(command=_run)

    reproduce = commands.add_parser("reproduce", parents=[shared], help="rerun the paper")
    reproduce.add_argument("experiment", choices=(*_EXPERIMENTS, "all"))
    reproduce.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the report; a rerun resumes"
    )
    reproduce.add_argument("--quick", action="store_true", help="small sizes, for a first look")
    reproduce.add_argument(
        "--updating",
        choices=(*_ORDERS, "both"),
        help="(default: both for classical, else deferred)",
    )
    reproduce.set_defaults(command=_reproduce)
    return parser


def _use_compilation_cache() -> None:
    if jax.config.jax_compilation_cache_dir is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hde-jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # the cache only saves time
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _run(options: argparse.Namespace) -> None:
    is_large = options.function.lower() in problems.CEC2008
    sizes = paper_sizes(is_large, options.dim)
    dim, budget, runs = sizes.dim, options.max_evals or sizes.max_evals, options.runs or 30
    problem = problems.get(options.function, dim, shifts=options.shifts)
    default = (
        None if options.algorithm.lower() in _SELF_SIZING else max(6, min(sizes.population, budget))
    )
    population = options.population or default
    algorithm = named(options.algorithm, population_size=population, updating=options.updating)

    def timed(max_evals: int) -> tuple[Result, float]:
        started = time.perf_counter()
        settings: dict[str, Any] = {"algorithm": algorithm, "runs": runs, "seed": options.seed}
        result = minimize(problem.fun, problem.bounds, max_evals=max_evals, **settings)
        if (np.asarray(result.status) == Status.INTERRUPTED).any():
            print(f"best error so far: {np.min(np.asarray(result.fun)) - problem.optimum:.6g}")
            raise KeyboardInterrupt
        return result, time.perf_counter() - started

    _, compile_seconds = timed(min(budget, population or 1))  # a new budget needs no new program
    result, seconds = timed(budget)
    errors = np.asarray(result.fun) - problem.optimum
    shifts = (
        ""
        if not is_large
        else f", shifts from {options.shifts}"
        if options.shifts
        else ", seeded shifts"
    )
    print(
        f"{options.algorithm} on {problem.name}: {runs} runs, D={dim}, "
        f"NP={population or 'automatic'}, {budget:,} evaluations, {options.updating} updating, "
        f"float64{shifts}\n"
        f"mean error              {errors.mean():.6g}\n"
        f"standard deviation      {errors.std(ddof=min(1, runs - 1)):.6g}\n"
        f"median error            {np.median(errors):.6g}\n"
        f"best error              {errors.min():.6g}\n"
        f"compile time            {compile_seconds:.2f} s\n"
        f"run time                {seconds:.2f} s\n"
        f"evaluations per second  {np.asarray(result.nfev).sum() / seconds:,.0f}"
    )


def _reproduce(options: argparse.Namespace) -> None:
    from hde_jax.paper import (
        claims,
        report,  # on demand: scipy.stats is slow to import
    )
    from hde_jax.paper.experiments import experiment as planned_experiment

    names = _EXPERIMENTS if options.experiment == "all" else (options.experiment,)
    if options.shifts and "large-scale" not in names:
        raise ValueError("--shifts applies to the large-scale experiment only. Leave it out.")
    changes = {
        name: vars(options)[name] for name in ("dim", "population", "max_evals", "runs", "seed")
    }
    changes["orders"] = {None: None, "both": _ORDERS}.get(options.updating, (options.updating,))
    experiments = [
        planned_experiment(
            name, options.quick, shifts=None if name == "classical" else options.shifts, **changes
        )
        for name in names
    ]
    for experiment in experiments:
        experiment.make_problems()  # a bad shift file fails now, not after the first experiment

    spans = _record_compile_spans()
    started, results = time.perf_counter(), []
    for experiment in experiments:
        print(experiment.name, " and ".join(experiment.orders) + ":", experiment.describe())
        results.append((experiment, experiment.run(options.out)))
    seconds = time.perf_counter() - started
    page = report.write_report(options.out, results)
    print(claims.claim_tables({experiment.name: studies for experiment, studies in results})[0])
    if not report.can_plot():
        print(report.NO_PLOTS)
    print(f"Ran for {seconds:.0f} s, of which {_covered(spans):.0f} s compiling. See {page}")


def _record_compile_spans() -> list[tuple[float, float]]:
    """A list that grows by the start and end of each trace, lowering and compilation."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    return spans


def _covered(spans: list[tuple[float, float]]) -> float:
    """Seconds within any span. Traces nest and programs compile side by side."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total
