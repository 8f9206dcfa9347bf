"""Pictures of a panel's design and raw outcomes."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.columns import Numeric
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import name_of
from skdid._data.resample import evenly_spaced_rows
from skdid._data.sample import Sample
from skdid._learning.wrappers import final_estimator
from skdid._linalg.groups import Groups, dense, reciprocal, weighted
from skdid._utils.extras import optional
from skdid._utils.typing import Data, Floats
from skdid.did import DifferenceInDifferences, TwoStageDiD
from skdid.did._staggered.base import Staggered
from skdid.did._staggered.timing import complete_timing
from skdid.did._switching.base import Switching
from skdid.did._switching.switching_did import SwitchingDiD
from skdid.exceptions import ParameterError
from skdid.inference._refit import Refitted, resolved
from skdid.reporting._axes import Axes, Display, legend, name_rows, plain, some_ticks, style

#: The most units that are drawn, and the most that have room for their names.
_MAX_ROWS = 1000
_MAX_NAMES = 60


class TreatmentTimingDisplay(Display):
    """Who is treated when: a row for each unit, ordered by its first treated period.

    Parameters
    ----------
    treated : DataFrame
        The share of rows treated, by unit (index) and period (columns). NaN where there is no row.
        A dose is shown as a share of its range.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, treated: pd.DataFrame) -> None:
        self.treated = treated

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, X: Data, *, ax: Axes = None) -> Self:
        """Draw the design. Of more than 1,000 units, an evenly spaced 1,000 are shown.

        Parameters
        ----------
        estimator : estimator for staggered treatment, or a fitted Pipeline or search ending in one
            It names the columns, and need not be fitted.
        X : frame or array of shape (n_samples, n_columns)
            The data.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : TreatmentTimingDisplay
            The drawn display.
        """
        sample = _panel(estimator, X, np.zeros(Table.of(X).n_rows), sample_weight=1)
        unit = sample.factor("unit")
        by_cohort = np.argsort(unit.pick(sample.values("cohort")), kind="stable")
        shown = by_cohort[evenly_spaced_rows(by_cohort.size, _MAX_ROWS)]
        # The units that are not shown share one more row, which is then dropped.
        row_of_unit = np.full(unit.size, shown.size)
        row_of_unit[shown] = np.arange(shown.size)
        rows = Groups(row_of_unit[unit.codes], shown.size + 1)
        table = _means(sample, rows, sample.values("treatment"))[:-1]
        return cls(table.set_axis(unit.levels[shown].rename(unit.name))).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        table = self.treated
        n_units, n_periods = table.shape
        named = n_units <= _MAX_NAMES
        ax = self._open(ax, max(3.6, 1 + 0.11 * n_units) if named else 3.6)
        colours = {"Untreated": "0.87", "Treated": style(0)["color"]}
        colormap_class = optional("matplotlib.colors", "plot").LinearSegmentedColormap
        shades = colormap_class.from_list("", list(colours.values()))
        has_room_for_edges = named and n_periods <= _MAX_NAMES
        edges = {"edgecolors": "white", "linewidth": 0.4} if has_room_for_edges else {}
        ax.pcolormesh(
            np.arange(n_periods + 1) - 0.5,
            np.arange(n_units + 1) - 0.5,
            table,
            cmap=shades,
            vmin=0,
            vmax=1,
            rasterized=not named,
            **edges,
        )
        name_rows(ax, list(table.index) if named else [""] * n_units)
        ax.tick_params(axis="y", labelsize="x-small")
        if not named:
            ax.set_yticks([])
        some_ticks(ax, range(n_periods), list(table.columns))
        patch = optional("matplotlib.patches", "plot").Patch
        if table.isna().any(axis=None):
            colours["No row"] = "white"
        patches = [
            patch(facecolor=colour, edgecolor="0.6", linewidth=0.5) for colour in colours.values()
        ]
        legend(ax, patches, colours)
        ax.spines[["left", "bottom"]].set_visible(False)
        ax.set(xlabel=plain(table.columns.name or ""), ylabel=plain(table.index.name or ""))
        return self


class GroupTrendsDisplay(Display):
    """The mean outcome over time, by cohort or group. Markers are filled once it is treated.

    Parameters
    ----------
    means : DataFrame
        The means by group (index) and period (columns).
    treated : DataFrame
        Whether each of those cells is treated.
    ylabel : str, default="Mean outcome"
        The label of the vertical axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(
        self, means: pd.DataFrame, treated: pd.DataFrame, ylabel: str = "Mean outcome"
    ) -> None:
        self.means = means
        self.treated = treated
        self.ylabel = ylabel

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        *,
        sample_weight: Data = None,
        ax: Axes = None,
    ) -> Self:
        """Draw the unadjusted means of the given rows.

        Parameters
        ----------
        estimator : estimator, Pipeline or search
            One for staggered treatment, or `DifferenceInDifferences`. It names the columns, and
            need not be fitted.
        X : frame or array of shape (n_samples, n_columns)
            The data.
        y : array-like of shape (n_samples,)
            The outcome.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            The weights, or their column. Required if `fit` was given their values.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : GroupTrendsDisplay
            The drawn display.
        """
        X, y, sample_weight = resolved(estimator, X, y, sample_weight)
        ylabel = f"Mean of {name_of(y)}"
        if isinstance(final_estimator(estimator), DifferenceInDifferences):
            given = Refitted.of(estimator, X, y, sample_weight, roles_only=True)
            roles = {name: getattr(given.estimator, name) for name in ("group", "post", "unit")}
            cells = DifferenceInDifferences(**roles, covariates=[], cov_type="none")
            cells.fit(given.X, given.y, given.sample_weight)
            # These are the two groups, with the treated first, in the two periods.
            means = cells.cell_means_.iloc[[1, 0], :2].set_axis(["Treated group", "Control group"])
            treated = pd.DataFrame([[False, True], [False, False]])
            return cls(means, treated, ylabel).plot(ax)
        sample = _panel(estimator, X, y, sample_weight)
        starts, codes = np.unique(sample.values("cohort"), return_inverse=True)
        cohorts = Groups(codes, starts.size)
        undated = {np.inf: "Never treated", -np.inf: "Always treated"}
        names = [undated.get(start) or f"From {sample.period_label(start)}" for start in starts]
        treated = _means(sample, cohorts, sample.values("treatment")) > 0.5
        return cls(_means(sample, cohorts, sample.y).set_axis(names), treated, ylabel).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        x = np.arange(self.means.shape[1])
        lines = []
        groups = zip(self.means.to_numpy(), self.treated.to_numpy(), strict=True)
        for i, (values, treated) in enumerate(groups):
            look = style(i)
            dashes = "-"
            if not treated.any():
                look["color"] = "0.25"
                dashes = "--"
            lines += ax.plot(x, values, dashes, linewidth=1.1, markerfacecolor="white", **look)
            ax.plot(x[treated], values[treated], linestyle="", **look)
        some_ticks(ax, list(x), list(self.means.columns))
        keys = {
            label: ax.plot([], [], "o", color="0.25", markerfacecolor=face, markersize=4.5)[0]
            for label, face in (("Untreated", "white"), ("Treated", "0.25"))
        }
        legend(ax, [*lines, *keys.values()], [*self.means.index, *keys])
        ax.set(xlabel=plain(self.means.columns.name or ""), ylabel=plain(self.ylabel))
        return self


def _panel(estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data) -> Sample:
    """Read the unit, period, treatment and cohort of each row."""
    given = Refitted.of(estimator, X, y, sample_weight, roles_only=True)
    model = given.estimator
    if isinstance(model, Switching):
        return _panel_of_switches(model, given)
    if not isinstance(model, Staggered):
        raise ParameterError(
            f"This picture needs an estimator for staggered treatment; got {type(model).__name__}."
        )
    roles = {name: getattr(model, name) for name in ("unit", "time", "treatment", "cohort")}
    reader = TwoStageDiD(covariates=[], **roles)
    _, sample = reader._read(given.X, given.y, given.sample_weight, complete_timing)
    return sample


def _panel_of_switches(model: Switching, given: Refitted) -> Sample:
    """Doses become shares of their range, and any dose above the lowest starts a cohort."""
    reader = SwitchingDiD(unit=model.unit, time=model.time, treatment=model.treatment)
    _, sample = reader._read(given.X, given.y, given.sample_weight, lambda rows: rows)
    doses = sample.values("treatment")
    shares = (doses - doses.min()) / (np.ptp(doses) or 1)
    name = sample.name("treatment")
    sample = complete_timing(sample.assign("treatment", Numeric(name, np.ceil(shares))))
    return sample.assign("treatment", Numeric(name, shares))


def _means(sample: Sample, groups: Groups, values: Floats) -> pd.DataFrame:
    """Tabulate weighted means by group and period, with NaN where there is no row."""
    time = sample.factor("time")
    totals = dense(groups.table(time, sample.weights))
    means = dense(groups.table(time, weighted(values, sample.weights))) * reciprocal(totals)
    periods = pd.Index(list(map(sample.period_label, time.levels)), name=time.name)
    return pd.DataFrame(np.where(totals > 0, means, np.nan), columns=periods)
