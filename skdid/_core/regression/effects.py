"""Fixed effects on the way into a fit and out of it: singletons, recovery and prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Factor, Numeric
from skdid._data.designs.encoding import Encoding, known_codes
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups
from skdid._linalg.partitioned import absorber_for
from skdid._linalg.singletons import find_singletons
from skdid._linalg.slopes import Slope, in_given_basis, with_slopes
from skdid._linalg.tall import average
from skdid._utils.messages import counted, listing, quiet, warn
from skdid._utils.pooling import count, settled
from skdid._utils.typing import Floats
from skdid.exceptions import CollinearityWarning, DroppedRowsWarning, IdentificationError


def slopes_of(sample: Sample) -> list[tuple[Factor, Numeric]]:
    """Return the groups and the variable of each absorbed slope."""
    columns: Any = sample.columns("absorb_slopes")
    return list(zip(columns[::2], columns[1::2], strict=True))


def absorber_of(sample: Sample, weights: Floats | None, *more: Groups) -> Absorber:
    """Absorb the sample's effects, then its slopes, and then any `more` effects."""
    slopes = [(groups, variable.values) for groups, variable in slopes_of(sample)]
    factors = with_slopes(sample.factors("absorb"), slopes, weights)
    pairs = zip(effect_names(sample), factors, strict=True)
    idle = [name for name, factor in pairs if isinstance(factor, Slope) and not factor.values.any()]
    if idle:
        warn(
            f"Omitted the slopes {listing(idle)}: in every group, the variable is constant or "
            "collinear with earlier ones. For high powers of a year, centre the year first.",
            CollinearityWarning,
        )
    return absorber_for([*factors, *more], weights)


def effect_names(sample: Sample) -> list[str]:
    slopes = [f"{groups.name}[{variable.name}]" for groups, variable in slopes_of(sample)]
    return [factor.name for factor in sample.factors("absorb")] + slopes


def drop_singletons(sample: Sample) -> Sample:
    """Drop rows that a fixed effect fits exactly. They carry no information, but would count."""
    factors = sample.factors("absorb")
    batches = find_singletons(factors)
    alone = np.zeros(sample.n_rows, dtype=bool)
    for _, rows in batches:
        alone[rows] = True
    names = listing(dict.fromkeys(factors[position].name for position, _ in batches))
    n_alone = count(alone)
    n_total = sample.n_total
    if batches:
        if n_alone == n_total:
            raise IdentificationError(
                f"The effects of {names} fit every row exactly. Absorb coarser effects."
            )
        warn(
            f"Dropped {counted(n_alone, 'singleton row')}: each is alone in a level of {names}, "
            "whose effect fits it exactly.",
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
    #: The absorbed slopes, each by level, and their means.
    group_slopes: tuple[pd.Series, ...] = ()
    mean_slopes: tuple[float, ...] = ()

    def with_effects(
        self, sample: Sample, effects: Sequence[Floats], absorber: Absorber
    ) -> LinearModel:
        """Attach effects. The first takes over the intercept, and the others have mean zero."""
        if not effects:
            return self
        effects = in_given_basis(absorber.factors, effects)
        n_intercepts = len(sample.factors("absorb"))  # The absorbed slopes follow these.
        factors = [*sample.factors("absorb"), *(groups for groups, _ in slopes_of(sample))]
        means = [
            average(effect, factor.totals(absorber.weights))
            for factor, effect in zip(factors, effects, strict=True)
        ]
        new_means = list(means)
        if n_intercepts:
            new_means[0] = self.intercept + sum(means[:n_intercepts])
            new_means[1:n_intercepts] = [0.0] * (n_intercepts - 1)
        shifts = np.subtract(new_means, means)
        parts = zip(factors, effect_names(sample), effects, shifts, strict=True)
        series = tuple(factor.by_level(x, name) + shift for factor, name, x, shift in parts)
        return replace(
            self,
            intercept=0.0,
            effects=series[:n_intercepts],
            mean_effects=tuple(new_means[:n_intercepts]),
            group_slopes=series[n_intercepts:],
            mean_slopes=tuple(new_means[n_intercepts:]),
        )

    def with_singletons(self, sample: Sample) -> LinearModel:
        """Add the effects that fit the singletons of `sample`, from the last dropped backwards."""
        factors = sample.factors("absorb")
        batches = find_singletons(factors)
        if not settled(bool(batches), False):
            return self
        with quiet():
            gap = sample.y - self.without_effects(sample) - self._trends(sample)
        # A level that the fit lacks has the position -1, and so starts at the mean.
        values = [
            np.append(effect.to_numpy(), mean)[effect.index.get_indexer(factor.levels)]
            for factor, effect, mean in zip(factors, self.effects, self.mean_effects, strict=True)
        ]
        for position, rows in reversed(batches):
            fitted = sum(v[factor.codes[rows]] for v, factor in zip(values, factors, strict=True))
            factor = factors[position]
            if factor.shared:
                shifts = np.bincount(factor.codes[rows], gap[rows] - fitted, factor.size)
                values[position] += factor.pool(shifts, settle=True)
            else:
                values[position][factor.codes[rows]] += gap[rows] - fitted
        effects = tuple(f.by_level(value, f.name) for f, value in zip(factors, values, strict=True))
        known = zip(slopes_of(sample), self.group_slopes, self.mean_slopes, strict=True)
        slopes = tuple(s.reindex(groups.levels, fill_value=mean) for (groups, _), s, mean in known)
        return replace(self, effects=effects, group_slopes=slopes)

    @property
    def effects_by_name(self) -> dict[str, pd.Series]:
        return {effect.name: effect.copy() for effect in self.effects + self.group_slopes}

    def predict(self, sample: Sample) -> Floats:
        total = self.without_effects(sample) + self._trends(sample)
        factors = sample.factors("absorb")
        for factor, effect, mean in zip(factors, self.effects, self.mean_effects, strict=True):
            total += np.append(effect.to_numpy(), mean)[known_codes(factor, effect.index)]
        return total

    def _trends(self, sample: Sample) -> Floats | int:
        known = zip(slopes_of(sample), self.group_slopes, self.mean_slopes, strict=True)
        return sum(
            variable.values * np.append(slope.to_numpy(), mean)[known_codes(groups, slope.index)]
            for (groups, variable), slope, mean in known
        )

    def without_effects(self, sample: Sample) -> Floats:
        columns = sample.columns(*self.roles)
        return self.intercept + self.encoding.combine(columns, self.slopes, sample.n_rows)
