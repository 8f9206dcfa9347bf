"""Predictions with an effect for each unit."""

from __future__ import annotations

import pandas as pd

from skdid._core.regression.effects import LinearModel
from skdid._data.sample import Sample
from skdid._utils.typing import Floats


def with_unit_effects(
    model: LinearModel, sample: Sample, effects: Floats, mean: float
) -> LinearModel:
    """Attach an effect for each unit. `mean` is what an unseen unit gets."""
    unit = sample.factor("unit")
    series = pd.Series(effects, index=unit.levels, name=unit.name)
    return LinearModel(
        model.roles, model.encoding, model.slopes, model.intercept, (series,), (mean,)
    )


def predict_with_units(model: LinearModel, sample: Sample) -> Floats:
    """Predict from a model of `with_unit_effects`, which finds the units among absorbed effects."""
    return model.predict(sample.assign("absorb", sample.factor("unit")))
