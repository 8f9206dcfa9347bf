"""Pictures of overlap and balance."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.values.labels import control_position
from skdid._learning.wrappers import fitted_estimator, unwrap
from skdid._utils.extras import optional
from skdid._utils.typing import Bools, Data, Floats
from skdid.exceptions import InputError, ParameterError
from skdid.reporting._axes import GUIDE, MAX_HEIGHT, Artist, Axes, Display, legend, name_rows, style

_N_BINS = 40
#: By custom, a standardised difference below this counts as balance.
_BALANCED = 0.1


class OverlapDisplay(Display):
    """The propensities as used, with the treated above the axis and the untreated below.

    Each arm is drawn in percent of itself, on a scale of its own.

    Parameters
    ----------
    propensity : ndarray of shape (n,)
        The propensities.
    treated : ndarray of shape (n,)
        Whether each row is treated.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, propensity: Floats, treated: Bools) -> None:
        self.propensity = propensity
        self.treated = treated

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, X: Data, *, ax: Axes = None) -> Self:
        """Draw a fit's own out-of-fold, clipped propensities.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            One with a propensity model.
        X : frame or array of shape (n_samples, n_columns)
            The rows that it was fitted on, which tell who was treated.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : OverlapDisplay
            The drawn display.
        """
        model = _adjusted(estimator)
        _, X, _ = unwrap(estimator, X)
        if model.propensity_ is None:
            raise ParameterError(
                "A fit on a Dask frame keeps no propensities. On a sample of the rows, draw "
                "OverlapDisplay(model.predict_propensity(rows), treated).plot()."
            )
        if model.propensity_.ndim > 1:
            raise ParameterError(
                "With several arms, draw one at a time: OverlapDisplay(model.propensity_[arm], "
                "treatment == arm).plot()."
            )
        # The propensity is that of the first of these roles that the estimator has.
        roles = model._schema.roles
        role = next(role for role in ("instrument", "treatment", "group") if role in roles)
        treated = model._by_row(X, [role], lambda sample: sample.values(role))
        if treated.size != model.sample_mask_.size:
            raise InputError(
                f"X must be the {model.sample_mask_.size:,} rows of the fit; got {treated.size:,}."
            )
        used = model.sample_mask_
        return cls(model.propensity_[used], treated[used] == 1).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax, 3.6)
        edges = _edges(self.propensity)
        untreated = ~self.treated
        above = self._histogram(ax, edges, self.treated, sign=1, colour=style(0)["color"])
        below = self._histogram(ax, edges, untreated, sign=-1, colour=style(1)["color"])
        up = _extent(above)
        down = _extent(below)
        # Each arm fills its half, however much more spread out it is.
        forward = partial(_stretch, up=1 / up, down=1 / down)
        inverse = partial(_stretch, up=up, down=down)
        ax.set_yscale("function", functions=(forward, inverse))
        ax.set(ylim=(-down, up), yticks=np.union1d(-_ticks(down), _ticks(up)))
        ax.axhline(0, **GUIDE | {"zorder": 2})
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        labels = [f"Treated ({self.treated.sum():,})", f"Untreated ({untreated.sum():,})"]
        legend(ax, [above, below], labels)
        ax.set(xlim=edges[[0, -1]], xlabel="Propensity", ylabel="Percent of the arm")
        return self

    def _histogram(self, ax: Axes, edges: Floats, rows: Bools, sign: int, colour: str) -> Artist:
        """Draw one arm's percentages, upwards or downwards."""
        counts, _ = np.histogram(self.propensity[rows], edges)
        shares = counts / max(rows.sum(), 1)
        look = {"color": colour, "edgecolor": "white", "linewidth": 0.4}
        return ax.bar(edges[:-1], sign * 100 * shares, np.diff(edges), align="edge", **look)


class BalanceDisplay(Display):
    """Each covariate's standardised difference, before and after weighting.

    Parameters
    ----------
    balance : DataFrame
        An estimator's `balance_`.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, balance: pd.DataFrame) -> None:
        self.balance = balance

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes = None) -> Self:
        """Draw a fit's balance, with guides at the customary 0.1.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            One with a propensity model.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : BalanceDisplay
            The drawn display.
        """
        return cls(_adjusted(estimator).balance_).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if self.balance.empty:
            raise ParameterError("The fit has no covariates to balance.")
        table = _binary_columns_once(self.balance).sort_values(
            "std_difference", key=np.abs, ascending=False
        )
        ax = self._open(ax, min(1.4 + 0.22 * len(table), MAX_HEIGHT))
        y = np.arange(len(table))
        before = table["std_difference"]
        after = table["weighted_std_difference"]
        ax.axvline(-_BALANCED, linestyle=":", **GUIDE)
        ax.axvline(0, linestyle="-", **GUIDE)
        ax.axvline(_BALANCED, linestyle=":", **GUIDE)
        ax.hlines(y, before, after, "0.8", linewidth=1, zorder=1)
        points = ax.plot(before, y, linestyle="", markerfacecolor="white", **style(1))
        points += ax.plot(after, y, linestyle="", **style(0))
        name_rows(ax, list(table.index))
        legend(ax, points, ["Before weighting", "After weighting"])
        ax.set_xlabel("Standardised difference, treated minus untreated")
        return self


def _binary_columns_once(balance: pd.DataFrame) -> pd.DataFrame:
    """The two levels of a column mirror each other. Keep the second, unless it is a "no"."""
    levels = defaultdict(list)
    for name in balance.index:
        column, separator, level = str(name).partition("=")
        if separator:
            levels[column].append(level)
    mirrored = []
    for column, pair in levels.items() if "mean_treated" in balance else ():
        names = [f"{column}={level}" for level in pair]
        if len(pair) == 2 and np.isclose(balance.loc[names, "mean_treated"].sum(), 1):
            mirrored.append(names[control_position(pd.Index(pair)) or 0])
    return balance.drop(mirrored)


def _edges(propensity: Floats) -> Floats:
    """Cut 0 to 1 into bins; or only one end, if an arm is so rare that all lie there."""
    low = np.min(propensity, initial=1)
    high = np.max(propensity, initial=0)
    start = low if 0.5 < low < 1 else 0.0
    stop = high if 0 < high < 0.5 else 1
    return np.linspace(start, stop, _N_BINS + 1)


def _extent(bars: Artist) -> float:
    """Return the length of axis that some bars need, with a margin. It is never zero."""
    return 1.05 * max(abs(bar.get_height()) for bar in bars) or 1


def _stretch(values: Floats, up: float, down: float) -> Floats:
    return values * np.where(values > 0, up, down)


def _ticks(top: float) -> Floats:
    ticks = optional("matplotlib.ticker", "plot").MaxNLocator(4).tick_values(0, top)
    return ticks[(ticks >= 0) & (ticks <= top)]


def _adjusted(estimator: BaseEstimator) -> Any:
    model = fitted_estimator(estimator)
    if not hasattr(model, "propensity_"):
        raise ParameterError(f"This picture needs a fit with a propensity model; got {model!r}.")
    return model
