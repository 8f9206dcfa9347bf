"""Fixed effects on the way into a fit and out of it: singletons, recovery and prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._data.design import Encoding, known_codes
from skdid._data.sample import Sample
from skdid._linalg.singletons import find_singletons
from skdid._utils.messages import counted, listing, quiet, warn
from skdid._utils.typing import Floats
from skdid.exceptions import DroppedRowsWarning, IdentificationError


def drop_singletons(sample: Sample) -> Sample:
    """Drop rows that a fixed effect fits exactly. They carry no information, but would count."""
    factors = sample.factors("absorb")
    batches = find_singletons(factors)
    if not batches:
        return sample
    alone = np.zeros(sample.n_rows, dtype=bool)
    alone[np.concatenate([rows for _, rows in batches])] = True
    names = listing(dict.fromkeys(factors[position].name for position, _ in batches))
    if alone.all():
        raise IdentificationError(
            f"The effects of {names} fit every row exactly. Absorb coarser effects."
        )
    warn(
        f"Dropped {counted(int(alone.sum()), 'singleton row')}: each is alone in a level of "
        f"{names}, whose effect fits it exactly.",
        DroppedRowsWarning,
    )
    return sample.drop(alone)


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A fitted outcome of the form intercept + slopes + effects."""

    #: The roles whose columns, in this order, `encoding` turns into regressors.
    roles: tuple[str, ...]
    encoding: Encoding
    slopes: Floats
    intercept: float
    effects: tuple[pd.Series, ...] = ()
    mean_effects: tuple[float, ...] = ()

    def with_effects(
        self, sample: Sample, effects: Sequence[Floats], weights: Floats | None
    ) -> LinearModel:
        """Attach effects. The first takes over the intercept, and the others have mean zero."""
        if not effects:
            return self
        factors = sample.factors("absorb")
        means = [
            float(np.average(effect, weights=factor.totals(weights)))
            for factor, effect in zip(factors, effects, strict=True)
        ]
        targets = (self.intercept + sum(means), *[0.0] * (len(means) - 1))
        series = tuple(
            pd.Series(effect - mean + target, index=factor.levels, name=factor.name)
            for factor, effect, mean, target in zip(factors, effects, means, targets, strict=True)
        )
        return replace(self, intercept=0.0, effects=series, mean_effects=targets)

    def with_singletons(self, sample: Sample) -> LinearModel:
        """Add the effects that fit the singletons of `sample`, from the last dropped backwards."""
        factors = sample.factors("absorb")
        batches = find_singletons(factors)
        if not batches:
            return self
        with quiet():
            gap = sample.y - self.without_effects(sample)
        values = [
            np.append(effect.to_numpy(), mean)[effect.index.get_indexer(factor.levels)]
            for factor, effect, mean in zip(factors, self.effects, self.mean_effects, strict=True)
        ]
        for position, rows in reversed(batches):
            fitted = sum(v[factor.codes[rows]] for v, factor in zip(values, factors, strict=True))
            values[position][factors[position].codes[rows]] += gap[rows] - fitted
        effects = tuple(
            pd.Series(value, index=factor.levels, name=factor.name)
            for factor, value in zip(factors, values, strict=True)
        )
        return replace(self, effects=effects)

    @property
    def effects_by_name(self) -> dict[str, pd.Series]:
        return {effect.name: effect.copy() for effect in self.effects}

    def predict(self, sample: Sample) -> Floats:
        total = self.without_effects(sample)
        factors = sample.factors("absorb")
        for factor, effect, mean in zip(factors, self.effects, self.mean_effects, strict=True):
            total += np.append(effect.to_numpy(), mean)[known_codes(factor, effect.index)]
        return total

    def without_effects(self, sample: Sample) -> Floats:
        columns = sample.columns(*self.roles)
        return self.intercept + self.encoding.combine(columns, self.slopes, sample.n_rows)
