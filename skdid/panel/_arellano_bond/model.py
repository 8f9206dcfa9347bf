"""Predictions of a dynamic panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._data.designs.encoding import Encoding, known_codes
from skdid._data.panel import period_numbers
from skdid._data.sample import Sample
from skdid._utils.typing import Floats
from skdid.panel._arellano_bond.equations import lag_rows
from skdid.panel._arellano_bond.moments import Stacked
from skdid.panel._arellano_bond.pasts import REGRESSORS


@dataclass(frozen=True, eq=False)
class DynamicModel:
    """The equation in levels."""

    persistence: Floats
    encoding: Encoding
    slopes: Floats
    #: The period effects by period number, relative to the first. Others get the nearest.
    periods: Floats
    period_effects: Floats
    #: Each unit's effect and mean outcome.
    units: pd.DataFrame

    @classmethod
    def of(
        cls, sample: Sample, data: Stacked, coef: Floats, params: Floats, lags: int
    ) -> DynamicModel:
        """`coef` has the regressors of `data`; `params` the lags and all covariates."""
        unit = sample.factor("unit")
        periods, period_effects = data.period_effects(coef)
        encoding = Encoding.learn(sample.columns(*REGRESSORS))
        units = pd.DataFrame({"effect": 0.0, "mean": unit.means(sample.y)}, unit.levels)
        model = cls(
            persistence=params[:lags],
            encoding=encoding,
            slopes=params[lags:],
            periods=periods,
            period_effects=period_effects,
            units=units,
        )
        # The unit effects are still zero. Each is the mean residual of the rows with all lags.
        has_lags = (lag_rows(sample, lags)[-1] >= 0).astype(float)
        if sample.has("complete"):
            has_lags *= sample.values("complete")
        units["effect"] = unit.means(sample.y - model.predict(sample), has_lags)
        return model

    def predict(self, sample: Sample) -> Floats:
        """Use the sample's outcomes as lags if it has them, and else earlier predictions."""
        table = np.vstack([self.units, self.units.mean()])  # The last row serves unseen units.
        effect, mean_outcome = table[known_codes(sample.factor("unit"), self.units.index)].T
        periods = period_numbers(sample)
        chain = lag_rows(sample, self.persistence.size)
        fitted = effect + np.interp(periods, self.periods, self.period_effects)
        fitted += self.encoding.combine(sample.columns(*REGRESSORS), self.slopes, sample.n_rows)
        source = sample.y if sample.has("y") else fitted
        time = sample.factor("time")
        rows_by_period = np.split(np.argsort(time.codes, kind="stable"), time.bounds[1:-1])
        for rows in rows_by_period:
            for slope, earlier in zip(self.persistence, chain[1:], strict=True):
                lagged = np.where(earlier[rows] < 0, mean_outcome[rows], source[earlier[rows]])
                fitted[rows] += slope * lagged
        return fitted
