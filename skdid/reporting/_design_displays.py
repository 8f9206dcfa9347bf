"""Pictures of what an estimate of staggered treatment is made of."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd

from skdid._utils.typing import Data
from skdid.did import bacon_decomposition
from skdid.reporting._axes import GUIDE, Display, legend, style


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
        cls, estimator: Any, X: Data, y: Data = None, *, sample_weight: Data = None, ax: Any = None
    ) -> Self:
        """Decompose the two-way coefficient, and draw its parts.

        Parameters
        ----------
        estimator : estimator for staggered treatment, or a Pipeline or search that ends in one
            It names the columns, and need not be fitted.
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

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, table, keys = self._open(ax), self.comparisons, {}
        ax.axhline(0, **GUIDE)
        for i, (kind, rows) in enumerate(table.groupby("kind")):
            (points,) = ax.plot(rows["weight"], rows["estimate"], linestyle="", **style(i))
            keys[f"{str(kind).capitalize()} ({rows['weight'].sum():.0%})"] = points
        total = table["weight"] @ table["estimate"]
        keys["Two-way coefficient"] = ax.axhline(total, color="black", linestyle="--", linewidth=1)
        legend(ax, list(keys.values()), keys, columns=3)
        ax.set(xlabel="Weight", ylabel="Estimate of the comparison")
        return self
