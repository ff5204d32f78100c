"""`hde-jax run`: one algorithm on one function."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import textwrap
import time
from collections.abc import Mapping

import jax
import numpy as np

import hde_jax as hde
from hde_jax import checks, problems
from hde_jax.adapters.cli import choices
from hde_jax.algorithms.base import Algorithm
from hde_jax.core.result import Result, Status
from hde_jax.problems.catalogue import Problem
from hde_jax.studies import paper
from hde_jax.trees import AnyArray, tree_rows

_SELF_SIZING = (hde.AdaptiveHDE, hde.LSHADE, hde.JSO)
_LONG_JOB = 2e9  # coordinates evaluated; a cheap function takes some seconds for these
_LARGEST_RESULT = 1e9  # coordinates in the best points of all runs: 8 GB
_LABEL_WIDTH = 24
_MOST_COORDINATES_SHOWN = 50


def execute(options: argparse.Namespace) -> None:
    """The options that were left out get their defaults here, as those depend on the function."""
    if options.out is not None:
        choices.make_folder(options.out.parent)
        if options.out.is_dir() or not os.access(options.out.parent, os.W_OK):
            raise ValueError(f"--out {options.out} cannot be written. Name a file, such as r.json.")
    if choices.is_reference(options.function):
        _run_own(options)
    else:
        _run_built_in(options)


def _run_own(options: argparse.Namespace) -> None:
    choices.check_options_apply([options.function], options)
    problem = choices.own_problem(options.function, options.bounds, options.dim)
    options.algorithm, options.runs = options.algorithm or "auto", options.runs or 1
    algorithm = _checked_algorithm(options, dim=1)
    _print_heading(options, problem, "float64")
    result, seconds = _solve(problem, algorithm, options, progress=True)
    figures = {} if options.runs == 1 else _spread("value", result.fun)
    figures["best value"] = f"{result.best().fun:.6g}"
    figures |= {"evaluations": f"{np.sum(result.nfev):,}", "time": f"{seconds:.2f} s"}
    _finish(options, problem, algorithm, result, figures)


def _run_built_in(options: argparse.Namespace) -> None:
    function = checks.one_of("--function", options.function, choices.BUILT_IN)
    choices.check_options_apply([function], options)
    if options.maximize:
        raise ValueError("--maximize applies to your own FILE.py:NAME only. Leave it out.")
    contest = choices.contest_of([function])
    usual = paper.experiment(
        "large-scale" if function in problems.CEC2008 else "classical",
        dim=options.dim or (min(contest.budgets) if contest else None),
    )
    problem = choices.built_in_problem(function, usual.dim, options.instance, options.shifts)
    dim, budget = usual.dim, contest.budgets[usual.dim] if contest else usual.max_evals
    options.max_evals = budget = options.max_evals or budget
    options.runs = options.runs or (contest or usual).runs
    options.algorithm = options.algorithm or "dhde"
    algorithm = _checked_algorithm(options, dim)
    if algorithm.population_size is None and not isinstance(algorithm, _SELF_SIZING):
        if budget < 6:
            raise ValueError(f"--max-evals {budget} is too few for a population. Pass at least 6.")
        algorithm = dataclasses.replace(algorithm, population_size=min(usual.population, budget))

    settings = (
        f"D={dim}, NP={algorithm.population_size or 'automatic'}, {budget:,} evaluations, "
        f"{algorithm.updating} updating, float64"
    )
    if function in problems.CEC2008:
        settings += f", shifts from {options.shifts}" if options.shifts else ", seeded shifts"
    if function in problems.BBOB:
        settings += f", instance {problem.instance}"
    _print_heading(options, problem, settings)

    # The budget chooses the programs, so a run that meets its target at once times compiling.
    _, compile_seconds = _solve(problem, algorithm, options, progress=False, target=1e300)
    result, seconds = _solve(problem, algorithm, options, options.runs * budget * dim > _LONG_JOB)
    figures = _spread("error", result.fun - problem.optimum) | {
        "best error": f"{result.best().fun - problem.optimum:.6g}",
        "compile time": f"{compile_seconds:.2f} s",
        "run time": f"{seconds:.2f} s",
        "evaluations per second": f"{np.sum(result.nfev) / seconds:,.0f}",
    }
    _finish(options, problem, algorithm, result, figures)
    is_papers_job = (options.algorithm.lower(), function) == ("dhde", "rastrigin")
    if is_papers_job and np.median(result.fun) > 0.5:
        print(
            "dHDE is expected to miss Rastrigin's optimum, as it settles in a local minimum. "
            "Try --algorithm auto."
        )


def _checked_algorithm(options: argparse.Namespace, dim: int) -> Algorithm:
    algorithm = choices.algorithm(options.algorithm, options)
    choices.check_budget(options.max_evals, algorithm.population_size)
    if (coordinates := options.runs * dim) >= _LARGEST_RESULT:
        raise ValueError(
            f"--runs {options.runs:,} would need {8 * coordinates / 1e9:,.0f} GB for the best "
            "points alone. Pass fewer, or did you mean --max-evals?"
        )
    return algorithm


def _solve(
    problem: Problem,
    algorithm: Algorithm,
    options: argparse.Namespace,
    progress: bool,
    target: float | None = None,
) -> tuple[Result, float]:
    """The result is in NumPy, so that reading it compiles nothing more."""

    def keep(result: Result) -> None:
        best = {"best value so far": f"{result.best().fun:.6g}"}
        _finish(options, problem, algorithm, result, best)

    started = time.perf_counter()
    try:
        found = (hde.maximize if options.maximize else hde.minimize)(
            problem.fun,
            problem.bounds,
            args=problem.args,
            constraints=problem.constraints,
            integrality=problem.integrality,
            algorithm=algorithm,
            runs=options.runs if options.runs > 1 else None,  # a lone run may take stored programs
            seed=options.seed,
            max_evals=options.max_evals,
            target=target,
            polish=options.polish,
            progress=progress and not options.quiet,
        )
    except Exception as error:
        with contextlib.suppress(Exception):  # nothing may take the place of the user's error
            keep(vars(error)["hde_result"])
        raise
    result = jax.device_get(found)
    if np.any(result.status == Status.INTERRUPTED):
        keep(result)
        raise KeyboardInterrupt
    return result, time.perf_counter() - started


def _print_heading(options: argparse.Namespace, problem: Problem, settings: str) -> None:
    runs = "1 run" if options.runs == 1 else f"{options.runs:,} runs"
    subject = f"{options.algorithm} on {problem.name}"
    print(f"{subject}: {runs}, {settings}, JAX {jax.__version__}", flush=True)


def _spread(noun: str, values: AnyArray) -> dict[str, str]:
    with np.errstate(invalid="ignore"):
        return {
            f"mean {noun}": f"{np.mean(values):.6g}",
            "standard deviation": f"{np.std(values, ddof=min(1, np.size(values) - 1)):.6g}",
            f"median {noun}": f"{np.median(values):.6g}",
        }


def _finish(
    options: argparse.Namespace,
    problem: Problem,
    algorithm: Algorithm,
    result: Result,
    figures: dict[str, str],
) -> None:
    """Prints the figures and the best point, saves the runs, and fails if the search has."""
    best, indent = result.best(), " " * _LABEL_WIDTH
    for label, text in (figures | {"best point": _point_text(best.x)}).items():
        line = label.ljust(_LABEL_WIDTH) + text
        print(textwrap.fill(line, 100, subsequent_indent=indent, break_on_hyphens=False))
    if options.out is not None:
        runs = [tree_rows(result, i) for i in range(options.runs)] if options.runs > 1 else [result]
        record = {
            "format": "hde-jax run",
            "version": 1,
            "software": {"hde-jax": hde.__version__, "jax": jax.__version__},
            "function": problem.name,
            "bounds": problem.bounds,
            "algorithm": {"name": type(algorithm).__name__, "settings": algorithm},
            "instance": problem.instance,
            "seed": options.seed,
            "maximize": options.maximize,
            "polish": options.polish,
            "best": _run_record(best),
            "runs": list(map(_run_record, runs)),
        }
        options.out.write_text(json.dumps(_to_json(record), indent=1) + "\n", encoding="utf-8")
        print(f"Saved {options.out}")
    if not best.success and best.status != Status.INTERRUPTED:
        raise ValueError(best.message)


def _point_text(x: object) -> str:
    plain = _to_json(x, digits=8)
    if isinstance(plain, list) and len(plain) > _MOST_COORDINATES_SHOWN:
        return f"{json.dumps(plain[:6])[:-1]}, ...] (--out FILE saves all {len(plain)} coordinates)"
    return json.dumps(plain, ensure_ascii=False)


def _run_record(run: Result) -> dict[str, object]:
    names = ("x", "fun", "violation", "nfev", "nit", "success", "message")
    return {name: getattr(run, name) for name in names} | {"status": Status(int(run.status)).name}


def _to_json(value: object, digits: int = 17) -> object:
    """Lists, dicts, numbers and text. JSON has no NaN or infinity, so they become None."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _to_json(value.tolist(), digits)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _to_json(item, digits) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else repr(value)
