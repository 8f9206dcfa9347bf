"""The picture of a specification curve."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._learning.parts import is_ours
from skdid._utils.typing import Bools, Data
from skdid.exceptions import ParameterError
from skdid.model_selection import specification_curve
from skdid.model_selection._curve import RESULTS
from skdid.reporting._axes import (
    GUIDE,
    Axes,
    Display,
    hollow_without_interval,
    legend,
    name_rows,
    split_below,
    style,
)

#: The label of a choice is cut after this many characters.
_MAX_LABEL = 60


class SpecificationCurveDisplay(Display):
    """The estimates in rising order, above the choices that gave each.

    Parameters
    ----------
    curve : DataFrame
        The result of `specification_curve`.

    Attributes
    ----------
    ax_, choices_ax_, figure_ : matplotlib objects
        The estimates' axes, the choices' axes below them, and the figure.
    """

    def __init__(self, curve: pd.DataFrame) -> None:
        self.curve = curve

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        param_grid: Any,
        X: Data,
        y: Data,
        term: Any = None,
        *,
        same_sample: bool = False,
        alpha: float = 0.05,
        sample_weight: Data = None,
        n_jobs: int | None = None,
        ax: Axes = None,
    ) -> Self:
        """Fit every point of a grid, and draw the curve.

        Parameters
        ----------
        estimator, param_grid, X, y, term, same_sample, alpha, sample_weight, n_jobs : object
            As for `specification_curve`.
        ax : matplotlib Axes, default=None
            Where to draw. Its place is divided between the two panels. None makes a new figure.

        Returns
        -------
        display : SpecificationCurveDisplay
            The drawn display.
        """
        curve = specification_curve(
            estimator,
            param_grid,
            X,
            y,
            term,
            same_sample=same_sample,
            alpha=alpha,
            sample_weight=sample_weight,
            n_jobs=n_jobs,
        )
        return cls(curve).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        curve = self.curve.dropna(subset="estimate").sort_values("estimate", kind="stable")
        if curve.empty:
            raise ParameterError("Every specification failed. See the curve's column 'error'.")
        choices = _choices(curve.drop(columns=RESULTS))
        choices_height = 0.3 + 0.2 * len(choices)
        ax = self._open(ax, 3.4 + choices_height)
        below = split_below(ax, choices_height / 2.8)
        self.choices_ax_ = below
        x = np.arange(1, len(curve) + 1)
        handles = {}
        excludes_zero = (curve["ci_low"] * curve["ci_high"] > 0).to_numpy()
        is_chosen = np.array(list(choices.values()), dtype=bool).reshape(-1, x.size)
        ax.axhline(0, **GUIDE)
        for label, rows, colour in (
            ("Interval excludes zero", excludes_zero, style(0)["color"]),
            ("Does not", ~excludes_zero, "0.55"),
        ):
            look = {
                "color": colour,
                "marker": "o",
                "markersize": np.clip(200 / x.size, 1.5, 4.5),
                "linestyle": "",
            }
            ax.vlines(x[rows], curve["ci_low"][rows], curve["ci_high"][rows], colour, linewidth=1)
            (handles[label],) = ax.plot(x[rows], curve["estimate"][rows], **look)
            specification, choice = np.nonzero(is_chosen.T & rows[:, None])
            below.plot(x[specification], choice, **look | {"marker": "s"})
        if hollow := hollow_without_interval(ax, x, curve["estimate"], curve, look):
            handles["No interval"] = hollow
        legend(ax, list(handles.values()), handles)
        ax.set_ylabel("Estimate")
        name_rows(below, list(choices) or [""])
        below.tick_params(axis="y", labelsize="small")
        below.grid(axis="y", color="0.92")
        below.set_axisbelow(True)
        below.xaxis.get_major_locator().set_params(integer=True)
        failed = len(self.curve) - len(curve)
        xlabel = "Specification, by size of estimate"
        if failed:
            xlabel += f" ({failed} failed)"
        below.set(xlim=(0.3, x.size + 0.7), xlabel=xlabel)
        return self


def _choices(parameters: pd.DataFrame) -> dict[str, Bools]:
    """Flag the specifications that make each choice. A list has a row for each of its members."""
    rows = {}
    for name, values in parameters.items():
        # Estimators go by their class's name, if that is enough to tell them apart.
        classes = {type(value) for value in values if is_ours(value)}
        if len(classes) == len({repr(value) for value in values}):
            values = [type(value).__name__ for value in values]
        labels_by_specification = [_labels(value) for value in values]
        for label in sorted(set().union(*labels_by_specification)):
            flags = np.array([label in labels for labels in labels_by_specification])
            if not flags.all():  # What all specifications share is no choice.
                rows[f"{str(name).removeprefix('model__')}: {label}"] = flags
    return rows


def _labels(value: object) -> set[str]:
    members = value if isinstance(value, list) else [value]
    return {_label(member) for member in members}


def _label(value: object) -> str:
    if isinstance(value, tuple):  # It is a product of columns.
        return " \u00d7 ".join(map(str, value))
    on_one_line = " ".join(str(value).split())
    return on_one_line[:_MAX_LABEL]
