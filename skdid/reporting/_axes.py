"""The look that all pictures share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skdid._utils.extras import optional
from skdid._utils.typing import Floats

#: matplotlib is optional, so its types cannot be imported.
Axes: TypeAlias = Any
Artist: TypeAlias = Any

#: Okabe and Ito's colours, which stay apart under colour blindness; markers do so in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
#: The look of a line that only guides the eye, such as the one at zero.
GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 0}
#: The most inches that a figure grows to as it gets more rows.
MAX_HEIGHT = 12
#: About how many characters of tick labels fit along the horizontal axis.
_AXIS_CHARACTERS = 75


class Display:
    """Base class. After `plot`, `ax_` and `figure_` hold the picture."""

    def _open(self, ax: Axes, height: float = 4.0, width: float = 6.4) -> Axes:
        """Take the given axes, or else make a figure of this size in inches."""
        if ax is None:
            pyplot = optional("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_ = ax
        self.figure_ = ax.figure
        return ax


def split_below(ax: Axes, ratio: float) -> Axes:
    """Give the lower part of the axes' place to new axes, `ratio` times as tall, on the same x."""
    place = ax.get_subplotspec()
    if place is None:  # The axes were placed by hand, and lie in no grid.
        left, bottom, width, height = ax.get_position().bounds
        share = height * ratio / (1 + ratio)
        ax.set_position([left, bottom + share, width, height - share])
        new = ax.figure.add_axes([left, bottom, width, 0.95 * share], sharex=ax)
    else:
        grid = place.subgridspec(2, 1, height_ratios=[1, ratio], hspace=0.04)
        ax.set_subplotspec(grid[0])
        new = ax.figure.add_subplot(grid[1], sharex=ax)
    ax.tick_params(axis="x", bottom=False, labelbottom=False)
    new.spines[["top", "right"]].set_visible(False)
    return new


def split_beside(ax: Axes, ratio: float) -> Axes:
    """Give the right part of the axes' place to new axes, `ratio` times as wide."""
    place = ax.get_subplotspec()
    if place is None:  # The axes were placed by hand, and lie in no grid.
        left, bottom, width, height = ax.get_position().bounds
        share = width * ratio / (1 + ratio)
        ax.set_position([left, bottom, width - share, height])
        new_width = 0.6 * share  # The rest is room for the labels of its rows.
        new = ax.figure.add_axes([left + width - new_width, bottom, new_width, height])
    else:
        grid = place.subgridspec(1, 2, width_ratios=[1, ratio])
        ax.set_subplotspec(grid[0])
        new = ax.figure.add_subplot(grid[1])
    new.spines[["top", "right"]].set_visible(False)
    return new


def style(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the series with this number."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
    }


def offsets(count: int, width: float = 0.5) -> Floats:
    """Spread several series about each position."""
    return (np.arange(count) - (count - 1) / 2) * width / max(count, 2)


def plain(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Artist], labels: Iterable[object], columns: int = 4) -> None:
    """Put a legend above the axes, where it hides nothing."""
    box = ax.legend(
        handles,
        [" "] * len(handles),
        frameon=False,
        fontsize="small",
        ncols=min(len(handles), columns),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0,
        columnspacing=1.2,
    )
    # The labels are set afterwards, because matplotlib would hide one that starts with "_".
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label))


def hollow_without_interval(
    ax: Axes, x: Any, y: Any, table: pd.DataFrame, look: dict[str, Any]
) -> Artist | None:
    """Draw over the estimates that have no interval. Return the line, if there are any."""
    bare = (table["ci_low"].isna() & table["estimate"].notna()).to_numpy()
    look = look | {"linestyle": "", "markerfacecolor": "white"}
    (line,) = ax.plot(np.asarray(x)[bare], np.asarray(y)[bare], **look)
    return line if bare.any() else None


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Label positions 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def some_ticks(ax: Axes, positions: Sequence[float], labels: Sequence[object]) -> None:
    """Label as many evenly spaced positions as have room."""
    texts = list(map(plain, labels))
    characters = len(texts) * (max(map(len, texts)) + 2)  # Two spaces keep the labels apart.
    step = math.ceil(characters / _AXIS_CHARACTERS)
    ax.set_xticks(positions[::step], texts[::step])
