"""The commands, their options and their help."""

import argparse
import contextlib
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import hde_jax as hde
from hde_jax import checks, problems
from hde_jax.adapters.cli import choices, run_command, study_commands
from hde_jax.algorithms.names import ALGORITHMS
from hde_jax.problems.catalogue import NUMBERED_NAMES
from hde_jax.studies.paper import EXPERIMENTS

_Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_CHOICES = f"""\
Algorithms: {", ".join(ALGORITHMS)}. auto is the library's default, and the one to use on a real \
problem. Add settings as NAME:KEY=VALUE,KEY=VALUE.

Functions: {", ".join(problems.CLASSICAL)}, {NUMBERED_NAMES}. \
FILE.py:NAME is a function of your own, or a Problem."""


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="hde-jax",
        description="Differential evolution in JAX. Every command computes in float64.",
        epilog="See hde-jax COMMAND --help for its options and examples.",
    )
    parser.add_argument("--version", action="version", version=hde.__version__)
    commands = parser.add_subparsers(required=True, metavar="{run,compare,reproduce}")
    _add_run(commands)
    _add_compare(commands)
    _add_reproduce(commands)
    # argparse would take a range such as -5:5 for an option, were it not for the space.
    return parser.parse_args([re.sub(r"^(?=-[\d.].*[:,])", " ", word) for word in arguments])


def _add_run(commands: _Commands) -> None:
    parser = _command(
        commands,
        "run",
        "minimise one function with one algorithm",
        "Minimises one function, and prints the best point and the statistics of the runs. For a "
        "built-in function, the defaults are the settings assumed for the HDE paper, but CEC "
        "2017 and CEC 2022 have D=10 and their contests' runs and budgets. For your own, they are "
        "those of hde_jax.minimize.",
        "hde-jax run --algorithm auto --function rastrigin",
        "hde-jax run --algorithm dhde:patience=5 --F 0.7 --function ackley --dim 10",
        "hde-jax run --function model.py:loss --bounds -5:5 0:1 --out best.json",
        notes=_CHOICES,
    )
    add = parser.add_argument
    add("--function", default="rastrigin", help="a name below or FILE.py:NAME (default: rastrigin)")
    add("--algorithm", help="a name below (default: dhde, or auto for your own function)")
    add("--dim", type=_count, help="dimension D (default: 25, or 500 for CEC 2008)")
    add("--population", type=_count, help="population size (default: 10 D, or D for CEC 2008)")
    add(
        "--max-evals",
        type=_count,
        help="budget of a run (default: 500,000; 5000 D for CEC 2008; 10,000 D for your own)",
    )
    add("--runs", type=_count, help="independent runs (default: 30, or 1 for your own function)")
    add("--instance", type=_count, help="which instance of a BBOB function (default: 1)")
    add("--maximize", action="store_true", help="find the maximum of your own function")
    add("--out", type=Path, metavar="FILE", help="save the settings and every run as JSON")
    _add_search_options(parser)
    parser.set_defaults(command=run_command.execute)


def _add_compare(commands: _Commands) -> None:
    parser = _command(
        commands,
        "compare",
        "run several algorithms on several functions",
        "Runs every algorithm on every function, and prints the mean errors, the ranks and the "
        "significance tests. If all functions are of CEC 2017, the defaults are that contest's: 51 "
        "runs of 10,000 D evaluations. For CEC 2022, they are 30 runs of 200,000 at D=10 and "
        "1,000,000 at D=20. In both, a run ends at an error of 1e-8.",
        "hde-jax compare --algorithms lshade jso dhde --functions cec2017 --dim 10 30",
        "hde-jax compare --algorithms auto jde dhde --functions bbob --dim 10 --instances 15",
        "hde-jax compare --algorithms dhde dhde:F=0.8 --functions model.py:loss --bounds -5:5 0:1",
        notes=_CHOICES,
    )
    add = parser.add_argument
    add("--algorithms", nargs="+", required=True, metavar="NAME", help="names from below")
    add(
        "--functions",
        nargs="+",
        default=["classical"],
        metavar="NAME",
        help=f"names from below, FILE.py:NAME, or the suites {', '.join(choices.SUITES)} "
        "(default: classical)",
    )
    add("--dim", type=_count, nargs="+", help="one or more dimensions (default: 10)")
    add("--population", type=_count, help="population size (default: each algorithm's own)")
    add("--max-evals", type=_count, help="budget of a run (default: 10,000 D)")
    add("--target", type=float, metavar="ERROR", help="end each run once it reaches this error")
    add(
        "--instances",
        type=_count,
        dest="instance",
        metavar="N",
        help="use instances 1 to N of each BBOB function (default: 1)",
    )
    add("--runs", type=_count, help="independent runs on each instance (default: 30 in all)")
    add("--out", type=Path, metavar="DIR", help="save the study and its tables; a rerun resumes")
    _add_search_options(parser)
    parser.set_defaults(command=study_commands.compare_algorithms)


def _add_reproduce(commands: _Commands) -> None:
    parser = _command(
        commands,
        "reproduce",
        "rerun the experiments of the HDE paper",
        "Reruns the experiments of Wang et al. (2014), judges the paper's claims, and writes "
        "tables, plots and report.html.",
        "hde-jax reproduce classical --quick",
        "hde-jax reproduce all --out paper --shifts cec2008",
    )
    add = parser.add_argument
    add("experiment", choices=(*EXPERIMENTS, "all"))
    add(
        "--out",
        type=Path,
        default=Path("hde-jax-report"),
        metavar="DIR",
        help="the report's folder; a rerun resumes (default: hde-jax-report)",
    )
    add("--quick", action="store_true", help="small sizes and no verdicts, for a first look")
    add("--dim", type=_count, help="dimension D (default: 25, or 500 for large-scale)")
    add("--population", type=_count, help="population size (default: 10 D, or D for large-scale)")
    add("--max-evals", type=_count, help="budget (default: 500,000, or 5000 D for large-scale)")
    add("--runs", type=_count, help="independent runs (default: 30)")
    add(
        "--updating",
        choices=(*choices.ORDERS, "both"),
        help="(default: both for the full classical experiment, otherwise deferred)",
    )
    _add_seed_and_shifts(parser)
    parser.set_defaults(command=study_commands.reproduce_paper)


def _add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bounds",
        nargs="+",
        metavar="LOW:HIGH",
        help="for your own function: a range for each coordinate, or one range and --dim. With "
        "NAME=LOW:HIGH it receives a dict. End a range in :log or :int to change its kind",
    )
    add("--F", type=float, help="scale factor, where the algorithm has one")
    add("--CR", type=float, help="crossover rate, where the algorithm has one")
    add(
        "--updating",
        choices=choices.ORDERS,
        help="whether a trial replaces its parent after the generation (default) or at once",
    )
    add("--polish", action="store_true", help="refine the best point with a local descent")
    add("--quiet", action="store_true", help="show no progress bar")
    _add_seed_and_shifts(parser)


def _add_seed_and_shifts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=_seed, default=0, help="(default: 0)")
    add(
        "--shifts",
        type=Path,
        metavar="DIR",
        help="the CEC organisers' data files (default: seeded shifts for 2008, and minionpy's "
        "copies for 2017 and 2022)",
    )


def _command(
    commands: _Commands, name: str, summary: str, description: str, *examples: str, notes: str = ""
) -> argparse.ArgumentParser:
    paragraphs = [textwrap.fill(text, 79) for text in notes.split("\n\n") if text]
    return commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(description, 79),
        epilog="\n\n".join([*paragraphs, "\n  ".join(["Examples:", *examples])]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def _count(text: str) -> int:
    with contextlib.suppress(ValueError):
        return checks.whole_number("count", float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")


def _seed(text: str) -> int:
    with contextlib.suppress(ValueError):
        if 0 <= int(text) < 2**64:
            return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**64 - 1")
