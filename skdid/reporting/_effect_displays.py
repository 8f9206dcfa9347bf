"""Pictures of how an effect varies, and of how a confounder would move it."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.frames.table import Table
from skdid._utils.params import check_option
from skdid._utils.typing import Columns, Data
from skdid.exceptions import ParameterError
from skdid.reporting._axes import GUIDE, Display, legend, plain, some_ticks, style
from skdid.treatment import Sensitivity, effect_projection, sensitivity
from skdid.treatment._projection import has_categories

_FEW_VALUES = 12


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
        ax: Any = None,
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
        smooth = not has_categories(projection)
        if smooth and values.dtype.kind in "iuf" and grid.size > _FEW_VALUES:
            grid = np.linspace(values.quantile(0.01), values.quantile(0.99), 100)
        points = Table(
            table.labels, grid.size, lambda _: pd.Series(grid), table.named, None, table.levels
        )
        index = pd.Index(grid, name=table.name(labels[0]))
        return cls(projection.predict(points, alpha).set_axis(index), alpha).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        table = self.table
        colour = style(0)["color"]
        ax.axhline(0, **GUIDE)
        ends = [table[[f"{kind}_low", f"{kind}_high"]].to_numpy().T for kind in ("ci", "band")]
        if table.index.dtype.kind in "iuf" and len(table) > _FEW_VALUES:
            x = table.index
            look = {"color": colour}
            bands = [
                ax.fill_between(x, *pair, color=colour, alpha=a, lw=0)
                for pair, a in zip(ends, (0.3, 0.13), strict=True)
            ]
        else:
            x = np.arange(len(table))
            look = style(0) | {"linestyle": ""}
            bands = [
                ax.vlines(x, *ends[0], colour),
                ax.vlines(x, *ends[1], colour, lw=6, alpha=0.22),
            ]
            some_ticks(ax, list(x), list(table.index))
            ax.set_xlim(-0.5, x.size - 0.5)
        level = f"{100 * (1 - self.alpha):g}%"
        labels = ["Estimate", f"{level} pointwise", f"{level} simultaneous"]
        legend(ax, [*ax.plot(x, table["estimate"], **look), *bands], labels)
        ax.set(xlabel=plain(table.index.name or ""), ylabel="Effect")
        return self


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
        ax: Any = None,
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
        return cls(sensitivity(estimator, X, y, term, benchmark, sample_weight=sample_weight)).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        check_option("show", self.show, ("bound", "limit"))
        ax = self._open(ax, 4.6)
        result = self.result
        of_limit = self.show == "limit"
        marks = result.table.iloc[1:]
        key = [["upper", "lower"], ["ci_high", "ci_low"]][of_limit][int(result.estimate > 0)]
        tops = np.max(
            [
                *marks[["r2_treatment", "r2_outcome"]].to_numpy(),
                [result.robustness_value] * 2,
                [0.01] * 2,
            ],
            axis=0,
        )
        x, y = np.meshgrid(*(np.linspace(0, min(1.6 * top, 0.95), 120) for top in tops))
        heights = result.bounds(y, x)[key].to_numpy().reshape(x.shape)
        ax.clabel(
            ax.contour(x, y, heights, colors="0.5", linewidths=0.7, linestyles="-"),
            fontsize="small",
        )
        zero = {"colors": style(1)["color"], "linewidths": 1.8}
        if heights.min() < 0 < heights.max():
            ax.contour(x, y, heights, [0], **zero)
        value = result.robustness_value_alpha if of_limit else result.robustness_value
        keys = {
            f"The {self.show} is zero": ax.plot([], [], color=zero["colors"])[0],
            f"Robustness value, {value:.3g}": ax.plot(value, value, "o", color=zero["colors"])[0],
        }
        for name, row in marks.iterrows():
            at = row["r2_treatment"], row["r2_outcome"]
            (keys["Benchmark"],) = ax.plot(*at, "D", color=style(0)["color"], clip_on=False)
            ax.annotate(plain(name), at, (6, 4), textcoords="offset points", fontsize="small")
        legend(ax, list(keys.values()), keys)
        ax.set_xlabel("Confounder's share of the treatment's variance")
        ax.set_ylabel("Its share of the outcome's variance")
        return self
