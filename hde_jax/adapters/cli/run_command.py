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
from hde_jax.optimize import maximize, minimize
from hde_jax.problems.catalogue import Problem, paper_sizes

_SELF_SIZING = ("auto", "lshade", "jso")
_LONG_JOB = 2e9  # coordinates evaluated; a cheap function takes some seconds for these
_LARGEST_RESULT = 1e9  # coordinates in the best points of all runs: 8 GB
FORMAT, VERSION = "hde-jax run", 1
_LABEL_WIDTH = 24
_MOST_COORDINATES_SHOWN = 50


def execute(options: argparse.Namespace) -> None:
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
    name, runs = options.algorithm or "auto", options.runs or 1
    algorithm = choices.algorithm(name, options)
    _check_sizes(algorithm, options.max_evals, runs, dim=1)
    print(f"{name} on {problem.name}: {_plural(runs)}, float64, JAX {jax.__version__}", flush=True)
    result, seconds = _solve(problem, algorithm, options, runs, options.max_evals, progress=True)
    figures = statistics("value", result, offset=0)
    figures |= {"evaluations": f"{np.sum(result.nfev):,}", "time": f"{seconds:.2f} s"}
    _finish(options, problem, algorithm, result, figures)


def _run_built_in(options: argparse.Namespace) -> None:
    function = checks.one_of("--function", options.function, choices.BUILT_IN)
    choices.check_options_apply([function], options)
    if options.maximize:
        raise ValueError("--maximize applies to your own FILE.py:NAME only. Leave it out.")
    contest = choices.contest_of([function])
    default_dim = min(contest.budgets) if contest else None
    sizes = paper_sizes(function in problems.CEC2008, options.dim or default_dim)
    dim, runs = sizes.dim, options.runs or (contest.runs if contest else 30)
    problem = choices.built_in_problem(function, dim, options.instance, options)
    budget = options.max_evals or (contest.budgets[dim] if contest else sizes.max_evals)
    name = options.algorithm or "dhde"
    algorithm = choices.algorithm(name, options)
    _check_sizes(algorithm, budget, runs, dim)
    if algorithm.population_size is None and choices.algorithm_name(name) not in _SELF_SIZING:
        if budget < 6:
            raise ValueError(f"--max-evals {budget} is too few for a population. Pass at least 6.")
        algorithm = dataclasses.replace(algorithm, population_size=min(sizes.population, budget))

    heading = (
        f"{name} on {problem.name}: {_plural(runs)}, D={dim}, "
        f"NP={algorithm.population_size or 'automatic'}, {budget:,} evaluations, "
        f"{algorithm.updating} updating, float64"
    )
    if function in problems.CEC2008:
        heading += f", shifts from {options.shifts}" if options.shifts else ", seeded shifts"
    if function in problems.BBOB:
        heading += f", instance {options.instance or 1}"
    print(f"{heading}, JAX {jax.__version__}", flush=True)

    # The budget chooses the programs, so a run that meets its target at once times compiling.
    is_long, any_value = runs * budget * dim > _LONG_JOB, -1e300 if options.maximize else 1e300
    _, compile_seconds = _solve(problem, algorithm, options, runs, budget, False, target=any_value)
    result, seconds = _solve(problem, algorithm, options, runs, budget, progress=is_long)
    figures = statistics("error", result, offset=problem.optimum) | {
        "compile time": f"{compile_seconds:.2f} s",
        "run time": f"{seconds:.2f} s",
        "evaluations per second": f"{np.sum(result.nfev) / seconds:,.0f}",
    }
    _finish(options, problem, algorithm, result, figures)
    if (name.lower(), function) == ("dhde", "rastrigin") and np.median(result.fun) > 0.5:
        print(
            "dHDE is expected to miss Rastrigin's optimum, as it settles in a local minimum. "
            "Try --algorithm auto."
        )


def _check_sizes(algorithm: Algorithm, budget: int | None, runs: int, dim: int) -> None:
    population = algorithm.population_size
    if population is not None and budget is not None and budget < population:
        raise ValueError(
            f"--max-evals {budget} is less than the population of {population}. Raise it, or "
            "lower --population."
        )
    if runs * dim >= _LARGEST_RESULT:
        raise ValueError(
            f"--runs {runs:,} would need {8 * runs * dim / 1e9:,.0f} GB for the best points "
            "alone. Pass fewer, or did you mean --max-evals?"
        )


def _solve(
    problem: Problem,
    algorithm: Algorithm,
    options: argparse.Namespace,
    runs: int,
    max_evals: int | None,
    progress: bool,
    target: float | None = None,
) -> tuple[Result, float]:
    started = time.perf_counter()

    def with_axis(result: Result) -> Result:
        return result if runs > 1 else jax.tree.map(lambda array: np.asarray(array)[None], result)

    def keep(result: Result) -> None:
        best = {"best value so far": f"{best_run(result).fun:.6g}"}
        _finish(options, problem, algorithm, result, best)

    try:
        found = (maximize if options.maximize else minimize)(
            problem.fun,
            problem.bounds,
            args=problem.args,
            constraints=problem.constraints,
            integrality=problem.integrality,
            algorithm=algorithm,
            runs=runs if runs > 1 else None,  # a lone run may take the stored programs
            seed=options.seed,
            max_evals=max_evals,
            target=target,
            polish=options.polish,
            progress=progress and not options.quiet,
        )
    except Exception as error:
        if hasattr(error, "hde_result"):
            with contextlib.suppress(Exception):  # nothing may take the place of the user's error
                keep(with_axis(error.hde_result))
        raise
    result = with_axis(found)
    if np.any(np.asarray(result.status) == Status.INTERRUPTED):
        keep(result)
        raise KeyboardInterrupt
    return result, time.perf_counter() - started


def _finish(
    options: argparse.Namespace,
    problem: Problem,
    algorithm: Algorithm,
    result: Result,
    figures: dict[str, str],
) -> None:
    best = best_run(result)
    print_figures(figures | {"best point": point_text(best.x)})
    if options.out is not None:
        save_json(options, problem, algorithm, result)
        print(f"Saved {options.out}")
    if not best.success and best.status != Status.INTERRUPTED:
        raise ValueError(best.message)


def _plural(runs: int) -> str:
    return "1 run" if runs == 1 else f"{runs:,} runs"


def best_run(result: Result) -> Result:
    """Like `Result.best`, but in NumPy, so that nothing more is compiled."""
    values = result._sign * np.asarray(result.fun)
    return _one_run(result, int(np.lexsort((values, result.violation))[0]))


def statistics(noun: str, result: Result, offset: float) -> dict[str, str]:
    values = np.asarray(result.fun) - offset
    figures = {f"best {noun}": float(best_run(result).fun) - offset}
    if noun == "error" or len(values) > 1:
        with np.errstate(invalid="ignore"):
            spread = {
                f"mean {noun}": values.mean(),
                "standard deviation": values.std(ddof=min(1, len(values) - 1)),
                f"median {noun}": np.median(values),
            }
        figures = spread | figures
    return {label: f"{figure:.6g}" for label, figure in figures.items()}


def point_text(x: object) -> str:
    plain = _to_json(x, digits=8)
    if isinstance(plain, list) and len(plain) > _MOST_COORDINATES_SHOWN:
        return f"{json.dumps(plain[:6])[:-1]}, ...] (--out FILE saves all {len(plain)} coordinates)"
    return json.dumps(plain, ensure_ascii=False)


def print_figures(figures: Mapping[str, str]) -> None:
    for label, text in figures.items():
        line = label.ljust(_LABEL_WIDTH) + text
        print(
            textwrap.fill(line, 100, subsequent_indent=" " * _LABEL_WIDTH, break_on_hyphens=False)
        )


def save_json(
    options: argparse.Namespace, problem: Problem, algorithm: Algorithm, result: Result
) -> None:
    record = {
        "format": FORMAT,
        "version": VERSION,
        "software": {"hde-jax": hde.__version__, "jax": jax.__version__},
        "function": problem.name,
        "bounds": problem.bounds,
        "algorithm": {"name": type(algorithm).__name__, "settings": algorithm},
        "instance": (options.instance or 1) if problem.name.startswith("bbob_") else None,
        "seed": options.seed,
        "maximize": options.maximize,
        "polish": options.polish,
        "best": _run_record(best_run(result)),
        "runs": [_run_record(_one_run(result, index)) for index in range(len(result.fun))],
    }
    options.out.write_text(json.dumps(_to_json(record), indent=1) + "\n", encoding="utf-8")


def _one_run(result: Result, index: int) -> Result:
    return jax.tree.map(lambda array: np.asarray(array)[index], result)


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
