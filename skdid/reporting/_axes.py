"""The look that all pictures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skdid._utils.extras import optional
from skdid._utils.typing import Floats

#: Okabe and Ito's colours, which stay apart under colour blindness; markers do so in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 0}


class Display:
    """Base class. After `plot`, `ax_` and `figure_` hold the picture."""

    def _open(self, ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
        if ax is None:
            _, ax = optional("matplotlib.pyplot", "plot").subplots(
                figsize=(width, height), layout="constrained"
            )
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_ = ax
        self.figure_ = ax.figure
        return ax


def split(ax: Any, ratio: float, beside: bool = False) -> Any:
    """Give the lower or the right part of the axes' place to new axes, `ratio` times as large."""
    shared = {} if beside else {"sharex": ax}
    if (place := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        share = (width if beside else height) * ratio / (1 + ratio)
        if beside:
            ax.set_position([left, bottom, width - share, height])
            box = [left + width - 0.6 * share, bottom, 0.6 * share, height]
        else:
            ax.set_position([left, bottom + share, width, height - share])
            box = [left, bottom, width, 0.95 * share]
        new = ax.figure.add_axes(box, **shared)
    else:
        wide = {"width_ratios": [1, ratio]}
        tall = {"height_ratios": [1, ratio], "hspace": 0.04}
        grid = place.subgridspec(1, 2, **wide) if beside else place.subgridspec(2, 1, **tall)
        ax.set_subplotspec(grid[0])
        new = ax.figure.add_subplot(grid[1], **shared)
    if not beside:
        ax.tick_params(axis="x", bottom=False, labelbottom=False)
    new.spines[["top", "right"]].set_visible(False)
    return new


def style(index: int) -> dict[str, Any]:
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


def legend(ax: Any, handles: Sequence[Any], labels: Iterable[object], columns: int = 4) -> None:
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
    for text, label in zip(box.get_texts(), labels, strict=True):  # A leading "_" would hide one.
        text.set_text(plain(label))


def hollow_without_interval(ax: Any, x: Any, y: Any, table: Any, look: dict[str, Any]) -> Any:
    """Draw over the estimates that have no interval. Return the line, if there are any."""
    bare = (table["ci_low"].isna() & table["estimate"].notna()).to_numpy()
    look = look | {"linestyle": "", "markerfacecolor": "white"}
    (line,) = ax.plot(np.asarray(x)[bare], np.asarray(y)[bare], **look)
    return line if bare.any() else None


def name_rows(ax: Any, names: Sequence[object]) -> None:
    """Label positions 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def some_ticks(ax: Any, positions: Sequence[float], labels: Sequence[object]) -> None:
    """Label as many evenly spaced positions as have room."""
    texts = list(map(plain, labels))
    step = -(-len(texts) * (max(map(len, texts)) + 2) // 75)
    ax.set_xticks(positions[::step], texts[::step])
