"""The figures, panels and styles that all plots share."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from hde_jax.studies.study import Study, position

Highlight = str | Collection[str] | None
_NAMED = {
    "dhde": "#d7191c",
    "shde": "#0050c8",
    "auto": "#111111",
    "rand1": "#9e9e9e",
    "best1": "#e0b84f",
    "bor1": "#8fbf5a",
    "jde": "#2a9d8f",
    "nsde": "#a58bd0",
    "degl": "#8c6d46",
    "ode": "#7cc4e8",
    "mde": "#e79ac4",
    "jade": "#f28e2b",
    "lshade": "#6a3d9a",
    "jso": "#1b6b35",
}
_SPARE = ("#e66101", "#1a9850", "#8e44ad", "#17a2b8", "#c51b7d", "#7f7f00", "#5c6f82")
_DISTINCT = 85  # the distance in RGB from which two thin lines are told apart
if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Style(NamedTuple):
    colour: str
    is_prominent: bool
    is_peer: bool

    def line(self) -> dict[str, Any]:
        return {
            "color": self.colour,
            "linewidth": 2.6 if self.is_prominent else 1.2,
            "linestyle": (0, (4, 1.5)) if self.is_peer else "-",
            "zorder": 3 if self.is_prominent else 2,
        }

    def marker(self) -> dict[str, Any]:
        return {
            "color": self.colour,
            "marker": "o",
            "markerfacecolor": "white" if self.is_peer else self.colour,
            "linestyle": "",
        }


def styles(study: Study, highlight: Highlight) -> dict[str, Style]:
    """Peers are dashed and hollow."""
    chosen = [highlight] if isinstance(highlight, str) else highlight or []
    prominent = [position("highlight", label, study.algorithms) for label in chosen]
    palette = colours((*study._lineup, *study.algorithms))
    return {
        label: Style(
            colour=palette[label],
            is_prominent=index in prominent,
            is_peer=study.settings[0][index].get("algorithm", {}).get("class") == "Peer",
        )
        for index, label in enumerate(study.algorithms)
    }


def colours(labels: Iterable[str]) -> dict[str, str]:
    """A different one for each label. A built-in algorithm or scheme always has the same."""
    names = {label: _built_in_name(label) for label in labels}
    owners = {name: label for label, name in reversed(names.items()) if name in _NAMED}
    found = {label: _NAMED[name] for name, label in owners.items()}
    for label in names:
        if label not in found:
            found[label] = _new_colour(list(found.values()))
    return found


def _new_colour(taken: list[str]) -> str:
    """The first spare one that is distinct, or else the one of a grid that is furthest from all."""

    def channels(codes: Sequence[str]) -> np.ndarray:
        return np.array([list(bytes.fromhex(code[1:])) for code in codes])

    used = channels([*taken, "#ffffff"])
    is_distinct = cdist(channels(_SPARE), used).min(axis=1) >= _DISTINCT
    if is_distinct.any():
        return _SPARE[np.argmax(is_distinct)]
    levels = np.linspace(20, 220, 6 + math.ceil(len(taken) ** (1 / 3))).astype(int)
    grid = np.array(list(itertools.product(levels, repeat=3)))
    grid = grid[grid @ [0.3, 0.6, 0.1] < 170]  # dark enough for a white page
    return "#{:02x}{:02x}{:02x}".format(*grid[np.argmax(cdist(grid, used).min(axis=1))])


def _built_in_name(label: str) -> str:
    """So that "L-SHADE" and "lshade", or "rand/1" and "rand1bin", look alike."""
    name = re.sub(r"[\W_]", "", label.lower()).removesuffix("bin")
    return {"adaptivehde": "auto", "hdejax": "auto", "hde": "dhde"}.get(name, name)


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Run `pip install matplotlib`, or install hde-jax with its "
            'plot extra: `pip install ".[plot]"` in a clone.'
        ) from error
    return matplotlib.pyplot


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def narrowed(study: Study, problem: str | None) -> Study:
    return study if problem is None else study.select(problems=[problem])


def make_panels(
    titles: Sequence[str], ax: "Axes | None", xlabel: str, ylabel: str
) -> "tuple[Figure, list[Axes]]":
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
        axes.set_title(literal(title), fontsize="medium")
        axes.set_xlabel(xlabel if index + columns >= len(titles) else "")
        axes.set_ylabel(ylabel if index % columns == 0 else "")
        axes.spines[["top", "right"]].set_visible(False)
        if xlabel == "evaluations":
            axes.xaxis.set_major_formatter(_short_count)
            axes.locator_params(axis="x", nbins=5)
    return figure, panels


def scale_errors(axes: "Axes", floor: float) -> None:
    """Makes the axis of what is drawn logarithmic, with a linear stretch from the floor down to 0.

    It stays linear if errors are negative because no optimum was given.
    """
    low, high = axes.dataLim.intervaly
    if low < -floor or low == np.inf:
        axes.set_yscale("linear")
    elif low > floor:
        axes.set_yscale("log")
    else:
        # With more decades than these, matplotlib's transforms would overflow.
        least = floor or max(min(axes.dataLim.minposy, 1), 1e-290 * max(high, 1))
        bottom = 10.0 ** math.floor(math.log10(least))
        stretch = max(1, math.log10(max(high, bottom) / bottom) / 8)  # room for the label of 0
        axes.set_yscale("symlog", linthresh=bottom, linscale=stretch)
        axes.locator_params(axis="y", numticks=7)
        axes.set_ylim(-0.25 * bottom, max(high, bottom) * 2**stretch, auto=None)


def add_legend(
    figure: "Figure", ax: "Axes | None", handles: "Sequence[Artist]", labels: Sequence[str]
) -> None:
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    texts = [(" " if label.startswith("_") else "") + literal(label) for label in labels]
    if ax is None:
        per_row = max(1, int(11 * figure.get_figwidth() / (max(map(len, texts)) + 7)))
        per_row = math.ceil(len(texts) / math.ceil(len(texts) / per_row))
        figure.legend(handles, texts, loc="outside upper center", ncols=per_row, frameon=False)
    else:
        ax.legend(handles, texts)


def _short_count(count: float, position: int) -> str:
    if count >= 1e6:
        return f"{count / 1e6:g}M"
    return f"{count / 1e3:g}k" if count >= 1e3 else f"{count:g}"
