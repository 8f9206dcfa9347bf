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
_WIDE_SPREAD = 0.78
#: More event studies than this get no bands by default, smaller marks, and stripes.
_UNCROWDED = 2
_INCHES_A_POINT = 0.14
_MAX_WIDTH = 11
_MOST_STRIPES = 200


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
        simultaneous: bool | None = None,
        ax: Axes = None,
    ) -> Self:
        """Draw one fitted event study, or several.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search; or a list or dict of them
            Each needs ``aggregate="event_study"``. One fit with ``aggregate="cells"`` is drawn as
            an event study for each cohort.
        alpha : float, default=0.05
            One minus the level.
        simultaneous : bool, default=None
            Whether to add the band that covers all event times at once. None adds it for up to two
            event studies, since more would hide each other.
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
            if hasattr(model, "cells_") and len(models) == 1:
                tables = _tables_by_cohort(model, alpha, bool(simultaneous))
            elif hasattr(model, "event_times_"):
                has_band = len(models) <= _UNCROWDED if simultaneous is None else simultaneous
                tables[label] = _event_study_table(model, alpha, has_band)
            else:
                raise ParameterError(
                    f"{label} is not an event study. Set aggregate='event_study'; or, to draw one "
                    "fit by cohort, aggregate='cells'."
                )
        outcomes = {model._schema.outcome for model in models.values()}
        ylabel = f"Effect on {outcomes.pop()}" if len(outcomes) == 1 else "Effect"
        return cls(tables, ylabel, alpha).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        n_points = sum(map(len, self.tables.values()))
        ax = self._open(ax, width=float(np.clip(_INCHES_A_POINT * n_points, 6.4, _MAX_WIDTH)))
        is_crowded = len(self.tables) > _UNCROWDED
        points = []
        ticks: dict[float, object] = {}
        ax.axhline(0, **GUIDE)
        ax.axvline(-0.5, linestyle=":", **GUIDE)
        keys: dict[str, Artist] = {}
        level = confidence_level(self.alpha)
        all_times = np.unique(np.concatenate([table.index for table in self.tables.values()]))
        step = np.diff(all_times).min() if all_times.size > 1 else 1
        shifts = step * offsets(len(self.tables), _WIDE_SPREAD if is_crowded else _SPREAD)
        for i, table in enumerate(self.tables.values()):
            ticks |= dict(zip(table.index, table.get("tick", table.index), strict=True))
            look = style(i) | ({"markersize": 3.5} if is_crowded else {})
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
            bars = ax.vlines(
                x,
                table["ci_low"],
                table["ci_high"],
                look["color"],
                linewidth=0.9 if is_crowded else 1.2,
            )
            keys.setdefault(f"{level} pointwise", bars)
            points += ax.plot(x, table["estimate"], linestyle="", **look)
            if hollow := hollow_without_interval(ax, x, table["estimate"], table, look):
                keys.setdefault("No interval", hollow)
        if is_crowded:  # A gap, such as that of a reference period, gets its stripe and its tick.
            grid = np.arange(all_times[0], all_times[-1], step)[:_MOST_STRIPES]
            ticks = {time: time for time in grid.tolist()} | ticks
        times = sorted(ticks)
        some_ticks(ax, times, [str(ticks[time]).replace("-", "\N{MINUS SIGN}") for time in times])
        if is_crowded:  # Stripes show which estimates belong to one event time.
            for time in times[::2]:
                ax.axvspan(time - step / 2, time + step / 2, color="0.95", linewidth=0, zorder=-1)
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


def _tables_by_cohort(model: Any, alpha: float, simultaneous: bool) -> dict[str, pd.DataFrame]:
    table = model.summary(alpha)
    if simultaneous:
        table[["band_low", "band_high"]] = model.conf_int(alpha, simultaneous=True)
    by_cohort = table.join(model.cells_).set_index("event_time").groupby("cohort", sort=False)
    return {f"Cohort {cohort}": rows for cohort, rows in by_cohort}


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
    by_model : bool, default=False
        Whether the labels are on the axis, and the terms in the legend.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    by_model = False

    def __init__(
        self, tables: Mapping[Any, pd.DataFrame], alpha: float = 0.05, by_model: bool = False
    ) -> None:
        self.tables = tables
        self.alpha = alpha
        self.by_model = by_model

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
            The terms to show, or their columns. None means all coefficients, without intercepts.
            If that is one term or column, and the models' outcomes all differ, the outcomes or the
            keys of the dict are on the axis.
        alpha : float, default=0.05
            One minus the level.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : CoefficientDisplay
            The drawn display.
        """
        models = named_models(estimator)
        tables = {label: model.summary(alpha) for label, model in models.items()}
        wanted = {label: _terms_of(model, terms) for label, model in models.items()}
        for term in [] if terms is None else np.atleast_1d(terms).tolist():
            if not any(_terms_of(model, [term]) for model in models.values()):
                known = dict.fromkeys(name for table in tables.values() for name in table.index)
                raise ParameterError(
                    f"No model has the term {term!r}. The terms are {listing(known, 30)}."
                )
        tables = {label: table.loc[wanted[label]] for label, table in tables.items()}
        outcomes = [model._schema.outcome for model in models.values()]
        shown = {term for terms_of_model in wanted.values() for term in terms_of_model}
        is_one_term = len(shown) == 1 or (terms is not None and np.size(terms) == 1)
        by_model = is_one_term and 1 < len(set(outcomes)) == len(outcomes)
        if by_model and not isinstance(estimator, Mapping):
            tables = dict(zip(outcomes, tables.values(), strict=True))
        return cls(tables, alpha, by_model).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        terms = pd.Index(
            dict.fromkeys(term for table in self.tables.values() for term in table.index)
        )
        tables = self.tables
        subject = "Estimate"
        if self.by_model:
            subject = f"Estimate of {terms[0]}" if len(terms) == 1 else subject
            labels = pd.Index(list(tables), tupleize_cols=False)
            tables = {
                term: pd.concat([x.reindex([term]) for x in self.tables.values()]).set_axis(labels)
                for term in terms
            }
            terms = labels
        row_height = 0.25 + 0.12 * len(tables)
        ax = self._open(ax, min(1.3 + len(terms) * row_height, MAX_HEIGHT))
        points = []
        ax.axvline(0, **GUIDE)
        keys: dict[str, Artist] = {}
        shifts = offsets(len(tables), _SPREAD)
        for i, table in enumerate(tables.values()):
            y = terms.get_indexer(table.index) + shifts[i]
            look = style(i)
            ax.hlines(y, table["ci_low"], table["ci_high"], look["color"], linewidth=1.2)
            points += ax.plot(table["estimate"], y, linestyle="", **look)
            if hollow := hollow_without_interval(ax, table["estimate"], y, table, look):
                keys.setdefault("No interval", hollow)
        name_rows(ax, list(terms))
        if len(points) > 1 or keys:
            series = _series(tables, points)
            legend(ax, [*series.values(), *keys.values()], [*series, *keys])
        ax.set_xlabel(plain(f"{subject} and {confidence_level(self.alpha)} interval"))
        return self


def _terms_of(model: Any, terms: Sequence[str] | None) -> list[str]:
    """List those of the terms that a model has. A column stands for all of its own."""
    if terms is None:
        return list(model.coef_names_)
    members = (x for term in np.atleast_1d(terms).tolist() for x in model._estimates.members(term))
    shown = model.summary().index
    return [term for term in dict.fromkeys(members) if term in shown]


def _series(tables: Mapping[Any, pd.DataFrame], points: list[Artist]) -> dict[Any, Artist]:
    """Label each model's points for the legend. A single model needs no name."""
    labels = list(tables) if len(points) > 1 else ["Estimate"]
    return dict(zip(labels, points, strict=True))
