"""The counterparts of the paper's tables, as files and as one self-contained HTML page."""

import base64
import dataclasses
import html
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hde_jax.paper.claims import claim_tables
from hde_jax.paper.experiments import BASIC, HETEROGENEOUS, RIVALS, Experiment
from hde_jax.studies import plot
from hde_jax.studies.study import Study
from hde_jax.studies.tables import Table

ASSUMPTIONS = (
    "The available text of the paper lacks its numbers, so these are assumed: the dimension, "
    "population and budget of both experiments; which 12 of the 13 classical functions it used "
    "(all are run); midpoint repair at the bounds; NSDE's crossover rate; and MDE's constants."
)
NO_PLOTS = "Plots were left out because matplotlib is not installed: pip install matplotlib"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
div { overflow-x: auto } img { max-width: 100% }
table { border-collapse: collapse; margin: 1.2rem 0; min-width: 28rem;
        font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; padding-bottom: .4rem }
th, td { padding: .25rem .8rem; vertical-align: top } th { border-bottom: 2px solid #444 }
tbody tr:nth-child(even) { background: #f3f4f6 }
"""


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def write_report(out: Path, results: Sequence[tuple[Experiment, Mapping[str, Study]]]) -> Path:
    """Writes `tables/`, `plots/` and `report.html` into `out`."""
    verdicts, evidence = claim_tables({experiment.name: studies for experiment, studies in results})
    body = [
        _text("p", ASSUMPTIONS),
        _table(out, "claims", verdicts),
        _table(out, "evidence", evidence),
    ]
    if not can_plot():
        body.append(_text("p", NO_PLOTS))
    for experiment, studies in results:
        number = 1 if experiment.name == "classical" else 5
        body += [
            _text("h2", f"The {experiment.name} experiment"),
            _text("p", experiment.describe()),
            _table(out, f"table{number}", _numbered(number, experiment.problem_table())),
        ]
        for order, study in studies.items():
            body.append(_text("h3", f"{order.capitalize()} updating"))
            body += _study_sections(out, experiment.name, order, study)
    title = "Heterogeneous differential evolution: the experiments of Wang et al. (2014), rerun"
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
        yield _table(out, f"table{number}-{order}", _numbered(number, table))
    yield _table(out, f"{name}-{order}-wilcoxon", study.wilcoxon("dHDE"))
    summary = _table(out, f"{name}-{order}-summary", study.summary())
    yield f"<details><summary>Deviations, medians and success rates</summary>{summary}</details>"
    if can_plot():
        yield _picture(out, f"{name}-{order}-ranks", plot.ranks(ranked))
        yield _picture(out, f"{name}-{order}-convergence", plot.convergence(study))
        yield _picture(out, f"{name}-{order}-errors", plot.errors(study))
        yield _picture(out, f"{name}-{order}-schemes", plot.scheme_shares(study, algorithm="dHDE"))


def _numbered(number: int, table: Table) -> Table:
    return dataclasses.replace(table, title=f"Table {number}. {table.title}")


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def _table(out: Path, name: str, table: Table) -> str:
    (out / "tables").mkdir(parents=True, exist_ok=True)
    for suffix in ("csv", "md", "tex"):
        table.save(out / "tables" / f"{name}.{suffix}")
    return f"<div>{table.to_html()}</div>"


def _picture(out: Path, name: str, figure: Any) -> str:
    path = out / "plots" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    plot.pyplot().close(figure)
    data = base64.b64encode(path.read_bytes()).decode()
    return f'<p><img alt="{name.replace("-", " ")}" src="data:image/png;base64,{data}"></p>'
