"""`hde-jax compare`: several algorithms on several functions."""

import argparse
import math

import hde_jax as hde
from hde_jax import checks
from hde_jax.cli import choices, user_code
from hde_jax.problems import BBOB, Problem

_DIMENSION = 10
_RUNS = 30  # on all instances of a function together


def execute(options: argparse.Namespace) -> None:
    algorithms = {text: choices.algorithm(text, options) for text in options.algorithms}
    listed = _problems(options)
    if options.out is not None:
        choices.make_folder(options.out / "tables")
    study = hde.compare(
        algorithms,
        listed,
        options.runs or math.ceil(_RUNS / (options.instance or 1)),
        max_evals=options.max_evals,
        seed=options.seed,
        folder=options.out,
        progress=not options.quiet,
        polish=options.polish,
    )
    tables = {"means": study.means(), "target-shares": study.target_shares()}
    if len(algorithms) > 1:
        tables |= {"ranks": study.ranks(), "wilcoxon": study.wilcoxon()}
    print(*tables.values(), sep="\n")
    if options.out is not None:
        tables |= {"summary": study.summary(), "marks": study.marks(), "ert": study.ert()}
        for name, table in tables.items():
            for suffix in ("csv", "md", "tex"):
                table.save(options.out / "tables" / f"{name}.{suffix}")
        print(f"Saved the study and its tables in {options.out}")


def _problems(options: argparse.Namespace) -> list[Problem]:
    names: list[str] = []
    for text in options.functions:
        if user_code.is_reference(text):
            names.append(text)
        else:
            name = checks.one_of("--functions", text, (*choices.SUITES, *choices.BUILT_IN))
            names += choices.SUITES.get(name, [name])
    choices.check_options_apply(names, options)
    instances = range(1, (options.instance or 1) + 1)
    if len(instances) > 1 and not set(names) <= set(BBOB):
        raise ValueError("--instances needs every function to be BBOB's. Compare the others apart.")
    return [
        choices.own_problem(name, options.bounds, dim)
        if user_code.is_reference(name)
        else choices.built_in_problem(name, dim or _DIMENSION, instance, options)
        for dim in options.dim or [None]
        for name in names
        for instance in (instances if name in BBOB else [None])
    ]
