"""Pictures of estimates and their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._utils.messages import listing
from skdid.exceptions import ParameterError
from skdid.reporting._axes import (
    GUIDE,
    MAX_HEIGHT,
    Artist,
    Axes,
    Display,
    hollow_without_interval,
    legend,
    name_rows,
    offsets,
    plain,
    some_ticks,
    style,
)
from skdid.reporting._models import confidence_level, named_models

#: The series of several models spread over this much of the room between two positions.
_SPREAD = 0.6


class EventStudyDisplay(Display):
    """Effects by time since treatment, with pointwise intervals and a simultaneous band.

    A hollow marker is an estimate without an interval, and a cross is a reference period.

    Parameters
    ----------
    tables : dict of DataFrame
        For each label, the columns `estimate`, `ci_low` and `ci_high`, indexed by event time; and
        optionally `band_low`, `band_high`, a `tick` label, and a flag for the `reference` periods.
        So any package's results can be drawn.
    ylabel : str, default="Effect"
        The label of the vertical axis.
    alpha : float, default=0.05
        One minus the level, for the legend.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(
        self, tables: Mapping[Any, pd.DataFrame], ylabel: str = "Effect", alpha: float = 0.05
    ) -> None:
        self.tables = tables
        self.ylabel = ylabel
        self.alpha = alpha

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        alpha: float = 0.05,
        simultaneous: bool = True,
        ax: Axes = None,
    ) -> Self:
        """Draw one fitted event study, or several.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search; or a list or dict of them
            Each needs ``aggregate="event_study"``.
        alpha : float, default=0.05
            One minus the level.
        simultaneous : bool, default=True
            Whether to add the band that covers all event times at once.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : EventStudyDisplay
            The drawn display.
        """
        models = named_models(estimator)
        tables = {}
        for label, model in models.items():
            if not hasattr(model, "event_times_"):
                raise ParameterError(f"{label} is not an event study. Set aggregate='event_study'.")
            tables[label] = _event_study_table(model, alpha, simultaneous)
        outcomes = {model._schema.outcome for model in models.values()}
        ylabel = f"Effect on {outcomes.pop()}" if len(outcomes) == 1 else "Effect"
        return cls(tables, ylabel, alpha).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        points = []
        ticks: dict[float, object] = {}
        ax.axhline(0, **GUIDE)
        ax.axvline(-0.5, linestyle=":", **GUIDE)
        keys: dict[str, Artist] = {}
        level = confidence_level(self.alpha)
        shifts = offsets(len(self.tables), _SPREAD)
        for i, table in enumerate(self.tables.values()):
            ticks |= dict(zip(table.index, table.get("tick", table.index), strict=True))
            look = style(i)
            shift = shifts[i]
            if "reference" in table:
                references = table.index[table["reference"]]
                table = table[~table["reference"]]
                cross = look | {"marker": "x", "linestyle": ""}
                (mark,) = ax.plot(references + shift, 0 * references, **cross)
                keys.setdefault("Reference", mark)
            x = table.index + shift
            if "band_low" in table:
                band = ax.vlines(
                    x,
                    table["band_low"],
                    table["band_high"],
                    look["color"],
                    alpha=0.22,
                    linewidth=6 / len(self.tables) ** 0.5,
                )
                keys.setdefault(f"{level} simultaneous", band)
            bars = ax.vlines(x, table["ci_low"], table["ci_high"], look["color"], linewidth=1.2)
            keys.setdefault(f"{level} pointwise", bars)
            points += ax.plot(x, table["estimate"], linestyle="", **look)
            if hollow := hollow_without_interval(ax, x, table["estimate"], table, look):
                keys.setdefault("No interval", hollow)
        times = sorted(ticks)
        some_ticks(ax, times, [str(ticks[time]).replace("-", "\N{MINUS SIGN}") for time in times])
        series = _series(self.tables, points)
        legend(ax, [*series.values(), *reversed(keys.values())], [*series, *reversed(keys)])
        ax.set(xlabel="Time since treatment", ylabel=plain(self.ylabel))
        return self


def _event_study_table(model: Any, alpha: float, simultaneous: bool) -> pd.DataFrame:
    """Tabulate a fitted event study by event time, with a zero at each reference period."""
    table = model.summary(alpha)
    if simultaneous:
        table[["band_low", "band_high"]] = model.conf_int(alpha, simultaneous=True)
    table["tick"] = [_tick(term) for term in table.index]
    table = table.set_axis(model.event_times_)
    references = np.setdiff1d(getattr(model, "reference_times_", []), table.index)
    if references.size:
        zeros = pd.DataFrame({"estimate": 0.0, "tick": references.astype(str)}, references)
        table = pd.concat([table, zeros]).sort_index()
        table["reference"] = table.index.isin(references)
    return table


def _tick(term: str) -> str:
    """Shorten "event_time=2" to "2", and "event_time>=3" to "≥3"."""
    relation = term.removeprefix("event_time")
    return relation.replace("<=", "≤").replace(">=", "≥").lstrip("=")


class CoefficientDisplay(Display):
    """Coefficients with their intervals, for one model or several.

    A hollow marker is an estimate without an interval.

    Parameters
    ----------
    tables : dict of DataFrame
        For each label, the columns `estimate`, `ci_low` and `ci_high`, indexed by term.
    alpha : float, default=0.05
        One minus the level, for the axis label.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, tables: Mapping[Any, pd.DataFrame], alpha: float = 0.05) -> None:
        self.tables = tables
        self.alpha = alpha

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: Axes = None,
    ) -> Self:
        """Draw the coefficients of one fitted model, or of several.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search; or a list or dict of them
            The models.
        terms : list of str, default=None
            The terms to show. None means all coefficients, without intercepts.
        alpha : float, default=0.05
            One minus the level.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : CoefficientDisplay
            The drawn display.
        """
        tables = {}
        for label, model in named_models(estimator).items():
            table = model.summary(alpha)
            wanted = model.coef_names_ if terms is None else np.atleast_1d(terms)
            tables[label] = table.loc[[term for term in wanted if term in table.index]]
        if terms is not None:
            absent = set(wanted).difference(*(table.index for table in tables.values()))
            if absent:
                raise ParameterError(f"No model has the term {listing(sorted(absent))}.")
        return cls(tables, alpha).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        terms = pd.Index(
            dict.fromkeys(term for table in self.tables.values() for term in table.index)
        )
        row_height = 0.25 + 0.12 * len(self.tables)
        ax = self._open(ax, min(1.3 + len(terms) * row_height, MAX_HEIGHT))
        points = []
        ax.axvline(0, **GUIDE)
        keys: dict[str, Artist] = {}
        shifts = offsets(len(self.tables), _SPREAD)
        for i, table in enumerate(self.tables.values()):
            y = terms.get_indexer(table.index) + shifts[i]
            look = style(i)
            ax.hlines(y, table["ci_low"], table["ci_high"], look["color"], linewidth=1.2)
            points += ax.plot(table["estimate"], y, linestyle="", **look)
            if hollow := hollow_without_interval(ax, table["estimate"], y, table, look):
                keys.setdefault("No interval", hollow)
        name_rows(ax, list(terms))
        if len(points) > 1 or keys:
            series = _series(self.tables, points)
            legend(ax, [*series.values(), *keys.values()], [*series, *keys])
        ax.set_xlabel(f"Estimate and {confidence_level(self.alpha)} interval")
        return self


def _series(tables: Mapping[Any, pd.DataFrame], points: list[Artist]) -> dict[Any, Artist]:
    """Label each model's points for the legend. A single model needs no name."""
    labels = list(tables) if len(points) > 1 else ["Estimate"]
    return dict(zip(labels, points, strict=True))
