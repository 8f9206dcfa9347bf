"""Pictures for planning an experiment, and for judging whom to treat."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skdid._utils.typing import Data
from skdid.exceptions import ParameterError
from skdid.inference import PowerCurve, power_curve
from skdid.reporting._axes import GUIDE, Axes, Display, legend, some_ticks, split_beside, style
from skdid.treatment import Targeting, evaluate_targeting


class TargetingDisplay(Display):
    """The effect among the first rows of a ranking, beside the effects of its sorted groups.

    Parameters
    ----------
    result : Targeting
        The result of `evaluate_targeting`.

    Attributes
    ----------
    ax_, groups_ax_, figure_ : matplotlib objects
        The curve, the groups, and their figure.
    """

    def __init__(self, result: Targeting) -> None:
        _check_result(result, Targeting, "evaluate_targeting")
        self.result = result

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        priority: Any,
        *,
        n_groups: int = 4,
        term: Any = None,
        sample_weight: Data = None,
        ax: Axes = None,
    ) -> Self:
        """Judge a ranking, and draw the result.

        Parameters
        ----------
        estimator, X, y, priority, n_groups, term, sample_weight
            As for `evaluate_targeting`.
        ax : matplotlib Axes, default=None
            The place of both panels. None makes a new figure.

        Returns
        -------
        display : TargetingDisplay
            The drawn display.
        """
        result = evaluate_targeting(
            estimator, X, y, priority, n_groups=n_groups, term=term, sample_weight=sample_weight
        )
        return cls(result).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax, height=3.8, width=8.4)
        self.groups_ax_ = split_beside(ax, 0.65)
        self._draw_curve(ax)
        self._draw_groups(self.groups_ax_)
        return self

    def _draw_curve(self, ax: Axes) -> None:
        # Among all rows, the effect is the average one.
        curve = self.result.curve[["estimate", "ci_low", "ci_high"]]
        curve = curve.reindex([*curve.index, 1.0], fill_value=0)
        percent = 100 * curve.index
        colour = style(0)["color"]
        ax.axhline(0, **GUIDE)
        band = ax.fill_between(
            percent, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.25, lw=0
        )
        (line,) = ax.plot(percent, curve["estimate"], color=colour)
        legend(ax, [line, band], ["Estimate", "95% pointwise"])
        ax.set_xlim(0, 100)
        ax.set_xlabel("Percent of rows, from the highest priority down")
        ax.set_ylabel("Their effect, less the average")

    def _draw_groups(self, ax: Axes) -> None:
        groups = self.result.groups
        x = np.arange(len(groups))
        ax.axhline(0, **GUIDE)
        ax.vlines(x, groups["ci_low"], groups["ci_high"], style(0)["color"])
        ax.plot(x, groups["estimate"], linestyle="", **style(0))
        some_ticks(ax, list(x), list(groups.index))
        ax.set_xlim(-0.5, x.size - 0.5)
        ax.set(xlabel="Group, from the lowest priority up", ylabel="Effect")


class PowerCurveDisplay(Display):
    """The power against the size of the effect, with the minimum detectable effect.

    Parameters
    ----------
    result : PowerCurve
        The result of `power_curve`.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The picture.
    """

    def __init__(self, result: PowerCurve) -> None:
        _check_result(result, PowerCurve, "power_curve")
        self.result = result

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data,
        effects: Any,
        *,
        ax: Axes = None,
        **options: Any,
    ) -> Self:
        """Simulate the power, and draw it.

        Parameters
        ----------
        estimator, X, y, effects
            As for `power_curve`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        options : dict
            Any other arguments of `power_curve`.

        Returns
        -------
        display : PowerCurveDisplay
            The drawn display.
        """
        return cls(power_curve(estimator, X, y, effects, **options)).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        result = self.result
        # Without the point at zero, a line between effects of both signs would skip the dip.
        power = result.table.groupby("effect")["power"].first()
        power[0.0] = result.size
        power = power.sort_index()
        ax.axhline(result.power, **GUIDE)
        (line,) = ax.plot(power.index, power, clip_on=False, **style(0))
        keys = {f"Power of a test at {100 * result.alpha:g}%": line}
        detectable = result.minimum_detectable
        if np.isfinite(detectable):
            look = style(1) | {"linestyle": "", "markersize": 6}
            label = f"Minimum detectable effect, {detectable:.3g}"
            (keys[label],) = ax.plot(detectable, result.power, **look)
        legend(ax, list(keys.values()), keys)
        ax.set(xlabel="Effect", ylabel="Power", ylim=(0, 1))
        return self


def _check_result(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ParameterError(
            f"result must be what {maker} returns, not a {type(result).__name__}. To start from an "
            f"estimator, call {kind.__name__}Display.from_estimator."
        )
