"""Pictures of how an effect varies, and of how a confounder would move it."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.frames.table import Table
from skdid._utils.params import check_option
from skdid._utils.typing import Columns, Data, Floats
from skdid.exceptions import ParameterError
from skdid.reporting._axes import GUIDE, Axes, Display, legend, plain, some_ticks, style
from skdid.reporting._models import confidence_level
from skdid.treatment import Sensitivity, effect_projection, sensitivity
from skdid.treatment._projection import has_categories
from skdid.treatment._sensitivity import column_towards_zero

#: Up to this many values are drawn as points, and more as a curve.
_FEW_VALUES = 12
_CURVE_POINTS = 100
_CONTOUR_POINTS = 120


class EffectProjectionDisplay(Display):
    """An effect along one column, with pointwise intervals and a simultaneous band.

    Parameters
    ----------
    table : DataFrame
        The result of `EffectProjection.predict`, indexed by the column's values.
    alpha : float, default=0.05
        One minus the level, for the legend.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, table: pd.DataFrame, alpha: float = 0.05) -> None:
        self.table = table
        self.alpha = alpha

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        on: Columns,
        *,
        term: Any = None,
        sample_weight: Data = None,
        alpha: float = 0.05,
        ax: Axes = None,
    ) -> Self:
        """Project the effect on terms in one column, and draw it over the middle 98% of its values.

        Parameters
        ----------
        estimator, X, y, on, term, sample_weight
            As for `effect_projection`.
        alpha : float, default=0.05
            One minus the level.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : EffectProjectionDisplay
            The drawn display.
        """
        projection = effect_projection(estimator, X, y, on, term=term, sample_weight=sample_weight)
        table = Table.of(X)
        labels = projection._schema.labels_of("on")
        if len(labels) != 1:
            raise ParameterError(
                "This picture needs terms in one column. For several, make a frame that varies one "
                "of them, and draw EffectProjectionDisplay(projection.predict(frame))."
            )
        values = table.column(labels[0], "on").dropna().reset_index(drop=True)
        grid = values.drop_duplicates().sort_values().array
        if not has_categories(projection) and _is_continuous(values, grid.size):
            grid = np.linspace(values.quantile(0.01), values.quantile(0.99), _CURVE_POINTS)
        # It has the columns of X, of which the projection reads only the one.
        points = Table(
            labels=table.labels,
            n_rows=grid.size,
            fetch=lambda _: pd.Series(grid),
            named=table.named,
            levels=table.levels,
        )
        index = pd.Index(grid, name=table.name(labels[0]))
        return cls(projection.predict(points, alpha).set_axis(index), alpha).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        table = self.table
        colour = style(0)["color"]
        ax.axhline(0, **GUIDE)
        interval = table[["ci_low", "ci_high"]].to_numpy().T
        band = table[["band_low", "band_high"]].to_numpy().T
        if _is_continuous(table.index, len(table)):
            x = table.index
            look = {"color": colour}
            bands = [
                ax.fill_between(x, *interval, color=colour, alpha=0.3, lw=0),
                ax.fill_between(x, *band, color=colour, alpha=0.13, lw=0),
            ]
        else:
            x = np.arange(len(table))
            look = style(0) | {"linestyle": ""}
            bands = [
                ax.vlines(x, *interval, colour),
                ax.vlines(x, *band, colour, lw=6, alpha=0.22),
            ]
            some_ticks(ax, list(x), list(table.index))
            ax.set_xlim(-0.5, x.size - 0.5)
        level = confidence_level(self.alpha)
        labels = ["Estimate", f"{level} pointwise", f"{level} simultaneous"]
        legend(ax, [*ax.plot(x, table["estimate"], **look), *bands], labels)
        ax.set(xlabel=plain(table.index.name or ""), ylabel="Effect")
        return self


def _is_continuous(values: pd.Series | pd.Index, n_distinct: int) -> bool:
    return values.dtype.kind in "iuf" and n_distinct > _FEW_VALUES


class SensitivityDisplay(Display):
    """Contours of the bound that lies towards zero, over the strength of a confounder.

    Parameters
    ----------
    result : Sensitivity
        The result of `sensitivity`.
    show : {"bound", "limit"}, default="bound"
        The bound itself, or its confidence limit.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, result: Sensitivity, show: str = "bound") -> None:
        self.result = result
        self.show = show

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        term: Any = None,
        benchmark: Any = None,
        *,
        sample_weight: Data = None,
        ax: Axes = None,
    ) -> Self:
        """Compute the bounds, and draw them.

        Parameters
        ----------
        estimator, X, y, term, benchmark, sample_weight
            As for `sensitivity`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : SensitivityDisplay
            The drawn display.
        """
        result = sensitivity(estimator, X, y, term, benchmark, sample_weight=sample_weight)
        return cls(result).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        check_option("show", self.show, ("bound", "limit"))
        ax = self._open(ax, 4.6)
        result = self.result
        of_limit = self.show == "limit"
        benchmarks = result.table.iloc[1:]  # The first row is the stated confounder.
        column = column_towards_zero(result.estimate, of_interval=of_limit)
        x, y = np.meshgrid(
            _shares_to_draw(benchmarks["r2_treatment"], result.robustness_value),
            _shares_to_draw(benchmarks["r2_outcome"], result.robustness_value),
        )
        heights = result.bounds(r2_outcome=y, r2_treatment=x)[column].to_numpy().reshape(x.shape)
        contours = ax.contour(x, y, heights, colors="0.5", linewidths=0.7, linestyles="-")
        ax.clabel(contours, fontsize="small")
        zero_colour = style(1)["color"]
        if heights.min() < 0 < heights.max():
            ax.contour(x, y, heights, [0], colors=zero_colour, linewidths=1.8)
        value = result.robustness_value_alpha if of_limit else result.robustness_value
        keys = {
            f"The {self.show} is zero": ax.plot([], [], color=zero_colour)[0],
            f"Robustness value, {value:.3g}": ax.plot(value, value, "o", color=zero_colour)[0],
        }
        for name, row in benchmarks.iterrows():
            point = (row["r2_treatment"], row["r2_outcome"])
            (keys["Benchmark"],) = ax.plot(*point, "D", color=style(0)["color"], clip_on=False)
            ax.annotate(plain(name), point, (6, 4), textcoords="offset points", fontsize="small")
        legend(ax, list(keys.values()), keys)
        ax.set_xlabel("Confounder's share of the treatment's variance")
        ax.set_ylabel("Its share of the outcome's variance")
        return self


def _shares_to_draw(benchmarks: pd.Series, robustness_value: float) -> Floats:
    """Span one axis well beyond all that is marked, but not up to one, where no bound exists."""
    largest = np.max([*benchmarks, robustness_value, 0.01])
    return np.linspace(0, min(1.6 * largest, 0.95), _CONTOUR_POINTS)
