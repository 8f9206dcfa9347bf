"""Predictions of a dynamic panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._data.designs.encoding import Encoding, known_codes
from skdid._data.panel import period_numbers
from skdid._data.sample import Sample
from skdid._utils.typing import Floats
from skdid.panel._arellano_bond import moments as gmm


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
        cls, sample: Sample, data: gmm.Differenced, coef: Floats, params: Floats, lags: int
    ) -> DynamicModel:
        """`coef` has the regressors of `data`; `params` the lags and all covariates."""
        unit = sample.factor("unit")
        changes = coef[data.kept.size :]
        periods = np.append(data.periods[:1] - 1, data.periods) if changes.size else np.zeros(1)
        encoding = Encoding.learn(sample.columns("covariates"))
        units = pd.DataFrame({"effect": 0.0, "mean": unit.means(sample.y)}, unit.levels)
        model = cls(
            params[:lags], encoding, params[lags:], periods, np.cumsum([0, *changes]), units
        )
        has_lags = 1.0 * (gmm.lag_rows(sample, lags)[-1] >= 0)
        has_lags *= sample.values("complete") if sample.has("complete") else 1
        units["effect"] = unit.means(sample.y - model.predict(sample), has_lags)
        return model

    def predict(self, sample: Sample) -> Floats:
        """Use the sample's outcomes as lags if it has them, and else earlier predictions."""
        table = np.vstack([self.units, self.units.mean()])
        effect, start = table[known_codes(sample.factor("unit"), self.units.index)].T
        periods = period_numbers(sample)
        chain = gmm.lag_rows(sample, self.persistence.size)
        fitted = effect + np.interp(periods, self.periods, self.period_effects)
        fitted += self.encoding.combine(sample.columns("covariates"), self.slopes, sample.n_rows)
        source = sample.y if sample.has("y") else fitted
        time = sample.factor("time")
        for rows in np.split(np.argsort(time.codes, kind="stable"), time.bounds[1:-1]):
            for slope, earlier in zip(self.persistence, chain[1:], strict=True):
                fitted[rows] += slope * np.where(
                    earlier[rows] < 0, start[rows], source[earlier[rows]]
                )
        return fitted
