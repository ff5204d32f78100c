"""Pictures of results and studies. Each function returns a matplotlib figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hde_jax.search.history import History
from hde_jax.search.result import Result
from hde_jax.studies.study import Study, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Run `pip install matplotlib`, or install hde-jax with its "
            'plot extra: `pip install ".[plot]"` in a clone.'
        ) from error
    return matplotlib.pyplot


def convergence(
    source: Result | Study, problem: str | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """The median over runs against evaluations, in a band between the quartiles.

    Args:
        source: A result with a history, or a study.
        problem: For a study, the one problem to show. By default each has a panel.
        ax: Axes to draw a single panel on.
    """
    if isinstance(source, Result):
        figure, (axes,) = _panels([""], ax, "evaluations", "best value")
        history = _history(source)
        values = _by_run(history.fun, 1)
        positive = values[values > 0]
        is_log = positive.size > 0 and (values >= 0).all()
        _band(
            axes, _by_run(history.nfev, 1), np.maximum(values, positive.min()) if is_log else values
        )
        axes.set_yscale("log" if is_log else "linear")
        return figure
    study = _narrowed(source, problem)
    figure, panels = _panels(study.problems, ax, "evaluations", "error")
    for axes, nfev, curves in zip(panels, study.curve_nfev, study.curves, strict=True):
        shown = _on_error_axis(axes, curves, study.floor)
        lines = [_band(axes, *pair) for pair in zip(nfev, shown, strict=True)]
    _legend(figure, ax, lines, study.algorithms)
    return figure


def errors(study: Study, problem: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
    """Every run's final error, over a box of the quartiles. Arguments as in `convergence`."""
    study = _narrowed(study, problem)
    figure, panels = _panels(study.problems, ax, "", "final error")
    for axes, final in zip(panels, study.errors, strict=True):
        for index, runs in enumerate(_on_error_axis(axes, final, study.floor)):
            finite = runs[np.isfinite(runs)]
            axes.boxplot(
                finite, positions=[index], widths=0.6, showfliers=False, medianprops={"color": "k"}
            )
            axes.plot(
                index + np.linspace(-0.2, 0.2, len(finite)), finite, ".", ms=4, color=f"C{index}"
            )
        axes.set_xticks(range(len(final)), map(_literal, study.algorithms), rotation=45, ha="right")
    return figure


def scheme_shares(
    source: Result | Study,
    problem: str | None = None,
    *,
    algorithm: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each scheme's share of the population against evaluations, averaged over runs.

    Args:
        algorithm: For a study, whose pool to show; by default the last one that has a pool. The
            other arguments are as in `convergence`.
    """
    names: Sequence[str]
    if isinstance(source, Result):
        history, names, titles = _history(source), source.scheme_names, [""]
        shares = [_by_run(history.scheme_shares, 2).mean(axis=0)] if names else []
        nfev = [_by_run(history.nfev, 1).max(axis=0)]
    else:
        study = _narrowed(source, problem)
        index = max((i for i, pool in enumerate(study.scheme_names) if pool), default=0)
        index = index if algorithm is None else position("algorithm", algorithm, study.algorithms)
        names, titles = study.scheme_names[index], list(study.problems)
        shares = list(study.scheme_shares[:, index, :, : len(names)])
        nfev = list(study.curve_nfev[:, index].max(axis=1))
    if not names:
        raise ValueError("This algorithm has no pool of schemes. Use HDE or AdaptiveHDE.")
    figure, panels = _panels(titles, ax, "evaluations", "share of the population")
    for axes, x, y in zip(panels, nfev, shares, strict=True):
        areas = axes.stackplot(x, y.T, alpha=0.85)
        axes.margins(0)
    _legend(figure, ax, areas, names)
    return figure


def ranks(study: Study, *, ax: "Axes | None" = None) -> "Figure":
    """The algorithms' average Friedman ranks, best on top."""
    title = f"Friedman p = {study.friedman_p_value:.2g}"
    figure, (axes,) = _panels([title], ax, "average rank (1 is best)", "")
    average = study.average_ranks
    colours = [f"C{study.algorithms.index(label)}" for label in average]
    bars = axes.barh(range(len(average)), list(average.values()), color=colours)
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_yticks(range(len(average)), map(_literal, average))
    axes.invert_yaxis()
    return figure


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("This result has no history. Call minimize with history=True.")
    return result.history


def _by_run(array: Any, own_axes: int) -> np.ndarray:
    return np.reshape(np.asarray(array, float), (-1, *array.shape[-own_axes:]))


def _narrowed(study: Study, problem: str | None) -> Study:
    return study if problem is None else study.select(problems=[problem])


def _panels(titles: Sequence[str], ax: Any, xlabel: str, ylabel: str) -> tuple[Any, list[Any]]:
    if ax is not None and len(titles) > 1:
        raise ValueError(
            f"ax holds one panel and the study has {len(titles)} problems. Pass problem."
        )
    columns = len(titles) if len(titles) <= 4 else 3 if len(titles) in (5, 6, 9) else 4
    rows = math.ceil(len(titles) / columns)
    if ax is None:
        size = (3.1 * columns, 2.5 * rows + 0.5) if len(titles) > 1 else (6, 3.8)
        figure = pyplot().figure(figsize=size, layout="constrained")
        panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    else:
        figure, panels = ax.figure, [ax]
    for index, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        axes.set_title(_literal(title), fontsize="medium")
        axes.set_xlabel(xlabel if index + columns >= len(titles) else "")
        axes.set_ylabel(ylabel if index % columns == 0 else "")
        axes.spines[["top", "right"]].set_visible(False)
        if xlabel == "evaluations":
            axes.xaxis.set_major_formatter(lambda x, _: f"{x / 1000:g}k" if x >= 1000 else f"{x:g}")
            axes.locator_params(axis="x", nbins=5)
    return figure, panels


def _on_error_axis(axes: Any, errors: np.ndarray, floor: float) -> np.ndarray:
    """Logarithmic down to the floor, unless errors are negative because no optimum was given."""
    if (errors < -floor).any():
        return errors
    axes.set_yscale("log")
    return np.maximum(errors, floor or np.min(errors, where=errors > 0, initial=1))


def _band(axes: Any, nfev: np.ndarray, values: np.ndarray) -> Any:
    x = nfev.max(axis=0)
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
    (line,) = axes.plot(x, median, linewidth=1.4)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def _legend(figure: Any, ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    texts = [(" " if label.startswith("_") else "") + _literal(label) for label in labels]
    if ax is None:
        per_row = max(1, int(11 * figure.get_figwidth() / (max(map(len, texts)) + 7)))
        figure.legend(handles, texts, loc="outside upper center", ncols=per_row, frameon=False)
    else:
        ax.legend(handles, texts)
