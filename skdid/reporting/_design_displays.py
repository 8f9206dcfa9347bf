"""Pictures of what an estimate of staggered treatment is made of, and of how fragile it is."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._learning.wrappers import fitted_estimator
from skdid._utils.messages import listing
from skdid._utils.typing import Data
from skdid.did import HonestIntervals, SyntheticDiD, bacon_decomposition, honest_intervals
from skdid.exceptions import ParameterError
from skdid.reporting._axes import (
    GUIDE,
    Axes,
    Display,
    legend,
    name_rows,
    plain,
    some_ticks,
    split_beside,
    style,
)
from skdid.reporting._models import confidence_level

#: The most controls whose weights are drawn.
_MAX_CONTROLS = 15
#: A smaller weight is the solver's way of saying zero.
_NO_WEIGHT = 1e-6
#: The share of the axes' height that the largest weight of a period takes.
_TIME_WEIGHT_HEIGHT = 0.2


class BaconDisplay(Display):
    """Each comparison of two cohorts, by its weight in the two-way coefficient.

    Parameters
    ----------
    comparisons : DataFrame
        The columns `kind`, `weight` and `estimate`, as `bacon_decomposition` gives them.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, comparisons: pd.DataFrame) -> None:
        self.comparisons = comparisons

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        *,
        sample_weight: Data = None,
        ax: Axes = None,
    ) -> Self:
        """Decompose the two-way coefficient, and draw its parts.

        Parameters
        ----------
        estimator : estimator, Pipeline or search
            As for `bacon_decomposition`. It names the columns, and need not be fitted.
        X : frame or array of shape (n_samples, n_columns)
            A balanced panel.
        y : array-like of shape (n_samples,) or str, default=None
            The outcome, or its column. None means the column that `fit` was told.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            The weights, or their column. Required if `fit` was given their values.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : BaconDisplay
            The drawn display.
        """
        return cls(bacon_decomposition(estimator, X, y, sample_weight=sample_weight)).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        table = self.comparisons
        keys = {}
        ax.axhline(0, **GUIDE)
        for i, (kind, rows) in enumerate(table.groupby("kind")):
            (points,) = ax.plot(rows["weight"], rows["estimate"], linestyle="", **style(i))
            keys[f"{str(kind).capitalize()} ({rows['weight'].sum():.0%})"] = points
        total = table["weight"] @ table["estimate"]
        keys["Two-way coefficient"] = ax.axhline(total, color="black", linestyle="--", linewidth=1)
        legend(ax, list(keys.values()), keys, columns=3)
        ax.set(xlabel="Weight", ylabel="Estimate of the comparison")
        return self


class SyntheticDisplay(Display):
    """The treated and the synthetic path, with the weights of the periods and of the units.

    Parameters
    ----------
    paths : DataFrame
        The columns `treated`, `synthetic`, `time_weight` and `post`, indexed by period.
    unit_weights : Series
        The weights of the controls. The fifteen largest are drawn.
    ylabel : str, default="Outcome"
        The label of the vertical axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture of the paths.
    weights_ax_ : matplotlib Axes
        The picture of the units' weights.
    """

    def __init__(
        self, paths: pd.DataFrame, unit_weights: pd.Series, ylabel: str = "Outcome"
    ) -> None:
        self.paths = paths
        self.unit_weights = unit_weights
        self.ylabel = ylabel

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, cohort: Any = None, ax: Axes = None
    ) -> Self:
        """Draw one cohort's comparison.

        Parameters
        ----------
        estimator : fitted SyntheticDiD, or a Pipeline or search that ends in one
            The fit.
        cohort : period, default=None
            The cohort, if there are several.
        ax : matplotlib Axes, default=None
            Where to draw; its place is divided. None makes a new figure.

        Returns
        -------
        display : SyntheticDisplay
            The drawn display.
        """
        model = fitted_estimator(estimator)
        if not isinstance(model, SyntheticDiD):
            raise ParameterError(f"This picture needs a SyntheticDiD; got {type(model).__name__}.")
        cohorts = list(model.paths_.index.unique("cohort"))
        if cohort is None and len(cohorts) == 1:
            cohort = cohorts[0]
        if cohort not in cohorts:
            raise ParameterError(f"Set cohort to one of {listing(cohorts, 20)}.")
        weights = model.unit_weights_.loc[cohort] if len(cohorts) > 1 else model.unit_weights_
        return cls(model.paths_.loc[cohort], weights, model._schema.outcome).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax, width=8)
        paths = self.paths
        x = np.arange(len(self.paths))
        side = split_beside(ax, 0.3)
        self.weights_ax_ = side
        keys = {}
        (keys["Treated"],) = ax.plot(x, paths["treated"], "-", color=style(0)["color"])
        (keys["Synthetic"],) = ax.plot(x, paths["synthetic"], "--", color=style(1)["color"])
        first_treated = paths["post"].argmax()
        ax.axvline(first_treated - 0.5, linestyle=":", **GUIDE)
        if paths["time_weight"].any():
            heights = _TIME_WEIGHT_HEIGHT * paths["time_weight"] / paths["time_weight"].max()
            transform = ax.get_xaxis_transform()
            keys["Period's weight"] = ax.bar(x, heights, color="0.8", transform=transform, zorder=0)
        some_ticks(ax, list(x), list(paths.index))
        legend(ax, list(keys.values()), keys)
        ax.set(xlabel=plain(paths.index.name or ""), ylabel=plain(self.ylabel))
        largest = self.unit_weights[self.unit_weights > _NO_WEIGHT].nlargest(_MAX_CONTROLS)
        side.barh(range(len(largest)), largest, color=style(1)["color"])
        name_rows(side, list(largest.index))
        side.tick_params(labelsize="small")
        side.set_xlabel("Unit's weight")
        return self


class HonestDisplay(Display):
    """Intervals for an effect, as the allowed violation of parallel trends grows.

    Parameters
    ----------
    result : HonestIntervals
        The result of `honest_intervals`.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, result: HonestIntervals) -> None:
        self.result = result

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        restriction: str = "relative_magnitudes",
        bounds: Any = None,
        target: Any = 0,
        *,
        alpha: float = 0.05,
        ax: Axes = None,
    ) -> Self:
        """Compute the intervals, and draw them.

        Parameters
        ----------
        estimator, restriction, bounds, target, alpha
            As for `honest_intervals`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : HonestDisplay
            The drawn display.
        """
        return cls(honest_intervals(estimator, restriction, bounds, target, alpha=alpha)).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        result = self.result
        table = self.result.table
        ax.axhline(0, **GUIDE)
        level = confidence_level(result.alpha)
        colour = style(0)["color"]
        bars = ax.vlines(table["bound"], table["ci_low"], table["ci_high"], colour, linewidth=3)
        usual = ax.axhspan(result.ci_low, result.ci_high, color="0.9", zorder=-1)
        keys = {f"{level} interval": bars, "With parallel trends": usual}
        if result.breakdown <= table["bound"].max():
            line = ax.axvline(result.breakdown, color=style(1)["color"], linestyle="--")
            keys[f"Breakdown, {result.breakdown:.3g}"] = line
        legend(ax, list(keys.values()), keys)
        if result.restriction == "smoothness":
            xlabel = "Largest change of slope"
        else:
            xlabel = "Multiple of the largest earlier violation"
        ax.set(xlabel=xlabel, ylabel="Effect")
        return self
