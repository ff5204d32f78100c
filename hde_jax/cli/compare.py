"""`hde-jax compare`: several algorithms on several functions."""

import argparse

import hde_jax as hde
from hde_jax import checks
from hde_jax.cli import choices, user_code
from hde_jax.problems import Problem

_DIMENSION = 10


def execute(options: argparse.Namespace) -> None:
    algorithms = {text: choices.algorithm(text, options) for text in options.algorithms}
    listed = _problems(options)
    if options.out is not None:
        choices.make_folder(options.out / "tables")
    study = hde.compare(
        algorithms,
        listed,
        options.runs,
        max_evals=options.max_evals,
        seed=options.seed,
        folder=options.out,
        progress=not options.quiet,
        **({"polish": True} if options.polish else {}),
    )
    tables = {"means": study.means()}
    if len(algorithms) > 1:
        tables |= {"ranks": study.ranks(), "wilcoxon": study.wilcoxon()}
    print(*tables.values(), sep="\n")
    if options.out is not None:
        for name, table in (tables | {"summary": study.summary()}).items():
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
    return [
        choices.own_problem(name, options.bounds, dim)
        if user_code.is_reference(name)
        else choices.built_in_problem(name, dim or _DIMENSION, options)
        for dim in options.dim or [None]
        for name in names
    ]
