"""`hde-jax compare`, and `hde-jax reproduce` with the report that it writes."""

import argparse
import base64
import dataclasses
import html
import importlib.util
import math
import time
from collections.abc import Iterator
from pathlib import Path

import hde_jax as hde
from hde_jax import checks
from hde_jax.adapters.cli import choices
from hde_jax.problems import BBOB, Problem, cec
from hde_jax.studies import paper
from hde_jax.studies.paper import BASIC, HETEROGENEOUS, RIVALS, Results
from hde_jax.studies.study import Study
from hde_jax.studies.tables import Table

_DIMENSION = 10
_RUNS = 30  # on all instances of a function together
ASSUMPTIONS = (
    "The copy of the paper that this rerun is based on lacks its tables and most of its settings. "
    "These are therefore assumed: the dimension, "
    "population and budget of both experiments; which 12 of the 13 classical functions it used "
    "(all are run); midpoint repair at the bounds; NSDE's crossover rate; and MDE's constants."
)
QUICK = (
    "This is a quick run, at sizes far below the paper's. It shows that everything works, and "
    "gives no verdict on the paper. Leave out --quick for the real experiment."
)
_CAPTIONS = {
    "ranks": "Average rank over the problems, by mean error. Rank 1 is the best.",
    "convergence": "The median error against evaluations, in a band between the runs' quartiles.",
    "errors": "The final error of every run, over a box of the quartiles and the median.",
    "schemes": "The share of dHDE's members that follow each scheme, averaged over the runs.",
}
NO_PLOTS = "Plots were left out because matplotlib is not installed: pip install matplotlib"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
div { overflow-x: auto } img { max-width: 100% }
table { border-collapse: collapse; margin: 1.2rem 0; min-width: 28rem;
        font-variant-numeric: tabular-nums }
figure { margin: 2rem 0 } figcaption { margin-bottom: .4rem }
.quick { background: #fff3cd; border-left: .3rem solid #d39e00; padding: .7rem 1rem }
caption { text-align: left; font-weight: 600; padding-bottom: .4rem }
th, td { padding: .25rem .8rem; vertical-align: top } th { border-bottom: 2px solid #444 }
tbody tr:nth-child(even) { background: #f3f4f6 }
"""


def compare_algorithms(options: argparse.Namespace) -> None:
    algorithms = {text: choices.algorithm(text, options) for text in options.algorithms}
    names = _function_names(options)
    listed, contest = _problems(names, options), choices.contest_of(names)
    runs, budget, target = options.runs, options.max_evals, options.target
    if contest:
        runs, budget = runs or contest.runs, budget or contest.budgets.__getitem__
        target = cec.THRESHOLD if target is None else target
    if options.out is not None:
        choices.make_folder(options.out)
    study = hde.compare(
        algorithms,
        listed,
        runs or math.ceil(_RUNS / (options.instance or 1)),
        max_evals=budget,
        seed=options.seed,
        folder=options.out,
        progress=not options.quiet,
        polish=options.polish,
        **({} if target is None else {"target": target}),  # so that earlier studies resume
    )
    if contest:
        sizes = {row[0]["dimension"]: row[0]["max_evals"] for row in study.settings}
        budgets = ", ".join(f"{count:,} evaluations at D={dim}" for dim, count in sizes.items())
        print(f"CEC {contest.year}: {runs} runs, to an error of {target:g} or {budgets}\n")
    tables = {"means": study.means(), "target-shares": study.target_shares()}
    if len(algorithms) > 1:
        tables |= {"ranks": study.ranks(), "wilcoxon": study.wilcoxon()}
        if len(study.problems) > 1:
            tables["signed-ranks"] = study.signed_ranks()
        tables["u-scores"] = study.u_scores()
    print(*(table for name, table in tables.items() if contest or name != "u-scores"), sep="\n")
    if options.out is not None:
        tables |= {"summary": study.summary(), "marks": study.marks(), "ert": study.ert()}
        for name, table in tables.items():
            _save_table(options.out, name, table)
        print(f"Saved the study and its tables in {options.out}")


def _function_names(options: argparse.Namespace) -> list[str]:
    names: list[str] = []
    for text in options.functions:
        if choices.is_reference(text):
            names.append(text)
        else:
            name = checks.one_of("--functions", text, (*choices.SUITES, *choices.BUILT_IN))
            names += choices.SUITES.get(name, [name])
    return names


def _problems(names: list[str], options: argparse.Namespace) -> list[Problem]:
    choices.check_options_apply(names, options)
    instances = range(1, (options.instance or 1) + 1)
    if len(instances) > 1 and not set(names) <= set(BBOB):
        raise ValueError("--instances needs every function to be BBOB's. Compare the others apart.")
    return [
        choices.own_problem(name, options.bounds, dim)
        if choices.is_reference(name)
        else choices.built_in_problem(name, dim or _DIMENSION, instance, options.shifts)
        for dim in options.dim or [None]
        for name in names
        for instance in (instances if name in BBOB else [None])
    ]


def reproduce_paper(options: argparse.Namespace) -> None:
    names = paper.EXPERIMENTS if options.experiment == "all" else (options.experiment,)
    if options.shifts and "large-scale" not in names:
        raise ValueError("--shifts applies to the large-scale experiment only. Leave it out.")
    orders = {None: None, "both": choices.ORDERS}.get(options.updating, (options.updating,))
    planned = [
        paper.experiment(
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
    for experiment in planned:  # a bad shift file fails now, not after the first experiment
        for name in experiment.problems:
            choices.built_in_problem(name, experiment.dim, None, experiment.shifts)
        choices.check_budget(experiment.max_evals, experiment.population)
    choices.make_folder(options.out)

    started, results = time.perf_counter(), []
    for experiment in planned:
        print(f"{experiment.name}: {experiment.describe()}", flush=True)
        results.append((experiment, experiment.run(options.out)))
    seconds = time.perf_counter() - started
    page = write_report(options.out, results)
    if options.quick:
        print(QUICK)
    print(paper.claim_table(results))
    if not can_plot():
        print(NO_PLOTS)
    print(f"Ran for {seconds:.0f} s. See {page}")


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def write_report(out: Path, results: Results) -> Path:
    """Writes `tables/`, `plots/` and `report.html` into `out`."""
    is_quick = any(experiment.is_quick for experiment, _ in results)
    body = [f'<p class="quick">{html.escape(QUICK)}</p>'] if is_quick else []
    body += [_text("p", f"The {e.name} experiment: {e.describe()}") for e, _ in results]
    claims = paper.claim_table(results)
    body += [_text("p", ASSUMPTIONS), _table(out, "claims", claims)]
    _save_table(out, "evidence", _evidence(claims))
    if not can_plot():
        body.append(_text("p", NO_PLOTS))
    for experiment, studies in results:
        number = 1 if experiment.name == "classical" else 5
        body += [
            _text("h2", f"The {experiment.name} experiment"),
            _table(out, f"table{number}", _number_table(number, experiment.problem_table())),
        ]
        for order, study in studies.items():
            body.append(_text("h3", f"{order.capitalize()} updating"))
            body += _study_sections(out, experiment.name, order, study)
    title = "Heterogeneous differential evolution: the experiments of Wang et al. (2014), rerun"
    title += " (quick run)" if is_quick else ""
    page = out / "report.html"
    page.write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
        + "\n".join(body)
        + "\n</body></html>\n",
        encoding="utf-8",
    )
    return page


def _study_sections(out: Path, name: str, order: str, study: Study) -> Iterator[str]:
    tables, ranked = {6: study.means()}, study
    if name == "classical":
        ranked = study.select(algorithms=[*RIVALS, *HETEROGENEOUS])
        basic = study.select(algorithms=[*BASIC, *HETEROGENEOUS])
        tables = {2: basic.means(), 3: ranked.means(), 4: ranked.ranks()}
    for number, table in tables.items():
        yield _table(out, f"table{number}-{order}", _number_table(number, table))
    yield _table(out, f"{name}-{order}-wilcoxon", study.wilcoxon("dHDE"))
    summary = _table(out, f"{name}-{order}-summary", study.summary())
    yield f"<details><summary>Deviations, medians and success rates</summary>{summary}</details>"
    if can_plot():
        from matplotlib import pyplot

        (out / "plots").mkdir(exist_ok=True)
        figures = {
            "ranks": hde.plot.ranks(ranked, highlight=HETEROGENEOUS),
            "convergence": hde.plot.convergence(study, highlight=HETEROGENEOUS),
            "errors": hde.plot.errors(study, highlight=HETEROGENEOUS),
            "schemes": hde.plot.scheme_shares(study, algorithm="dHDE"),
        }
        for kind, figure in figures.items():
            path = out / "plots" / f"{name}-{order}-{kind}.png"
            figure.savefig(path, dpi=100)
            pyplot.close(figure)
            caption = f"{name.capitalize()} experiment, {order} updating. {_CAPTIONS[kind]}"
            yield _picture(path, caption)


def _evidence(claims: Table) -> Table:
    """The short form that scripts read from `tables/evidence.csv`."""
    header = ["No.", "Updating", "Found"]
    columns = [claims.header.index(name) for name in header]
    rows = [[row[column] for column in columns] for row in claims.rows]
    return Table("Evidence, from mean errors", header, rows)


def _number_table(number: int, table: Table) -> Table:
    return dataclasses.replace(table, title=f"Table {number}. {table.title}")


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def _save_table(out: Path, name: str, table: Table) -> None:
    choices.make_folder(out / "tables")
    for suffix in ("csv", "md", "tex"):
        table.save(out / "tables" / f"{name}.{suffix}")


def _table(out: Path, name: str, table: Table) -> str:
    _save_table(out, name, table)
    return f"<div>{table.to_html()}</div>"


def _picture(path: Path, caption: str) -> str:
    data = base64.b64encode(path.read_bytes()).decode()
    image = f'<img alt="{path.stem.replace("-", " ")}" src="data:image/png;base64,{data}">'
    return f"<figure>{_text('figcaption', caption)}{image}</figure>"
