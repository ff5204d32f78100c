"""Tables of results, and the statistical tests behind them."""

import csv
import dataclasses
import html
import io
import re
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import scipy  # whose `stats` is slow to import, and so loads on first use

Entry = str | int | float

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # or `\\` would read them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
}
_SIGNIFICANT_BITS = 40


class Score(float):
    """A count in which a tie is worth a half. It is shown with all its digits."""


def _as_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _as_markdown(text: str) -> str:
    special = r"[\\`*\[\]|~$]|(?<![a-zA-Z0-9])_|_(?![a-zA-Z0-9])"  # snake_case needs no escape
    return re.sub(special, lambda match: "\\" + match[0], html.escape(text, quote=False))


def _as_csv(entry: Entry) -> Entry:
    is_formula = isinstance(entry, str) and entry.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{entry}" if is_formula else entry


def _shown(entry: Entry) -> str:
    if isinstance(entry, Score):
        return f"{entry:.1f}"
    if not isinstance(entry, float):
        return " ".join(str(entry).splitlines())
    return f"{entry:.3g}" if entry == 0 or 0.01 <= abs(entry) < 999.5 else f"{entry:.2e}"


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Rows of text and numbers. It shows as a table in a notebook and as Markdown elsewhere.

    Attributes:
        title: What it shows.
        header: The columns' names.
        rows: The entries, with numbers at full precision.
        bold: The (row, column) of each entry that is best in its row.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    bold: frozenset[tuple[int, int]] = frozenset()

    def to_csv(self) -> str:
        """Numbers are exact. Text that a spreadsheet would run as a formula gets a leading `'`."""
        text = io.StringIO()
        csv.writer(text).writerows(map(_as_csv, row) for row in (self.header, *self.rows))
        return text.getvalue()

    def to_markdown(self) -> str:
        """A pipe table under its title."""
        header, *rows = self._entries(_as_markdown, "**{}**")
        lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
        return "\n".join([_as_markdown(_shown(self.title)), "", *lines, ""])

    def to_latex(self) -> str:
        """A `table` environment that needs no package."""
        header, *rows = (
            " & ".join(row) + r" \\" for row in self._entries(_as_latex, r"\textbf{{{}}}")
        )
        columns = "".join("r" if numeric else "l" for numeric in self._numeric_columns())
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{_as_latex(_shown(self.title))}}}"]
        body = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*opening, *body, r"\end{tabular}", r"\end{table}", ""])

    def to_html(self) -> str:
        """A `table` element."""
        sides = ["right" if numeric else "left" for numeric in self._numeric_columns()]

        def line(tag: str, row: list[str]) -> str:
            entries = zip(sides, row, strict=True)
            return "".join(f'<{tag} style="text-align:{s}">{entry}</{tag}>' for s, entry in entries)

        header, *rows = self._entries(html.escape, "<strong>{}</strong>")
        body = "\n".join(f"<tr>{line('td', row)}</tr>" for row in rows)
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{html.escape(self.title)}</caption>\n"
            f"<thead><tr>{line('th', header)}</tr></thead>\n<tbody>{body}</tbody></table>"
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the format that the suffix names: `.csv`, `.md`, `.tex` or `.html`."""
        writers = {
            ".csv": self.to_csv,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": self.to_html,
        }
        file = Path(path)
        if file.suffix not in writers:
            raise ValueError(f"path={str(path)!r} names no format. End it in {', '.join(writers)}.")
        file.write_text(writers[file.suffix](), encoding="utf-8", newline="")

    def _numeric_columns(self) -> list[bool]:
        columns = range(len(self.header))
        return [not any(isinstance(row[index], str) for row in self.rows) for index in columns]

    def _entries(self, escape: Callable[[str], str], emphasis: str) -> list[list[str]]:
        return [
            [
                (emphasis if (row, column) in self.bold else "{}").format(escape(_shown(entry)))
                for column, entry in enumerate(entries)
            ]
            for row, entries in enumerate((self.header, *self.rows), start=-1)
        ]

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_html_(self) -> str:
        return self.to_html()


def tied(errors: np.ndarray, floor: float) -> np.ndarray:
    """Errors without rounding noise: 0 within the floor, and about 12 digits beyond it."""
    mantissa, exponent = np.frexp(np.where(np.abs(errors) <= floor, 0.0, errors))
    return np.ldexp(np.round(np.ldexp(mantissa, _SIGNIFICANT_BITS)), exponent - _SIGNIFICANT_BITS)


def average_ranks(means: np.ndarray) -> np.ndarray:
    """From [problem, algorithm]; 1 is the best."""
    return np.asarray(scipy.stats.rankdata(means, axis=1).mean(axis=0))


def friedman_p_value(means: np.ndarray) -> float:
    """With two algorithms the Friedman test is the sign test, which is exact."""
    if (means == means[:, :1]).all():
        return 1.0
    if means.shape[1] == 2:
        wins, losses = (means[:, 0] < means[:, 1]).sum(), (means[:, 0] > means[:, 1]).sum()
        return float(scipy.stats.binomtest(int(wins), int(wins + losses)).pvalue)
    return float(scipy.stats.friedmanchisquare(*scipy.stats.rankdata(means, axis=1).T).pvalue)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def verdicts(control: np.ndarray, rival: np.ndarray, alpha: float) -> list[int]:
    """From [problem, run]: 1 where the control wins, -1 where it loses, and otherwise 0.

    They come from Wilcoxon rank-sum tests, Holm-corrected over the problems.
    """
    p_values, leads = np.ones(len(control)), np.zeros(len(control), bool)
    for index, (ours, theirs) in enumerate(zip(control, rival, strict=True)):
        ranks = scipy.stats.rankdata(np.append(ours, theirs))  # finite, even where an error is not
        if np.ptp(ranks) > 0:
            test = scipy.stats.mannwhitneyu(ranks[: len(ours)], ranks[len(ours) :])
            p_values[index] = test.pvalue
            leads[index] = test.statistic < len(ours) * len(theirs) / 2
    return np.where(holm(p_values) <= alpha, np.where(leads, 1, -1), 0).tolist()


def u_scores(hits: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From [algorithm, run]: each algorithm's Mann-Whitney U against all the others' runs.

    A run with a hit beats one without. Two with a hit compare by it, and two without by `errors`.
    """
    order = np.where(np.isfinite(hits), _ranked(hits), hits.size + _ranked(errors))
    runs = hits.shape[1]
    return np.asarray(_ranked(-order).sum(axis=1) - runs * (runs + 1) / 2)


def _ranked(values: np.ndarray) -> np.ndarray:
    return np.reshape(scipy.stats.rankdata(values), values.shape)


def signed_rank_test(control: np.ndarray, rival: np.ndarray) -> tuple[float, float, float]:
    """From [problem]: the rank sums where the control is lower and higher, and the p-value."""
    differs = control != rival  # as Wilcoxon did, ties are left out
    gaps = rival[differs] - control[differs]
    signed = np.sign(gaps) * _ranked(np.abs(gaps))  # finite, even where an error is not
    p_value = float(scipy.stats.wilcoxon(signed).pvalue) if differs.any() else 1.0
    return signed[signed > 0].sum(), np.abs(signed[signed < 0]).sum(), p_value


def critical_difference(algorithms: int, problems: int, alpha: float) -> float:
    """The least gap between average ranks that Nemenyi's test finds significant (Demšar 2006)."""
    quantile = scipy.stats.studentized_range.ppf(1 - alpha, algorithms, np.inf)
    return float(quantile * np.sqrt(algorithms * (algorithms + 1) / (12 * problems)))
