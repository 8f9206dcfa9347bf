"""Weighted sums of changes in the outcome, of which both estimators' terms are made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._data.panel import Lags
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, reciprocal, weighted
from skdid._linalg.tall import dot
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats, Ints
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.scores import Scores

#: A unit's changes overlap. Allowing for that moves its share of a variance by less than this.
_ROOM_FOR_OVERLAP = 8


class Change(NamedTuple):
    """A unit's mean outcome at some `ends`, less that at a `base`, in periods from a row's."""

    ends: Sequence[int]
    base: int

    def of(self, y: Floats, lags: Lags, rows: Ints) -> Floats:
        """Return it for each row; NaN if the unit lacks one of the periods."""

        def at(offset: int) -> Floats:
            found = lags.earlier(-offset, rows)
            return np.where(found < 0, np.nan, y[found])

        return sum(map(at, self.ends)) / len(self.ends) - at(self.base)


class Size(NamedTuple):
    """The N, K and G of a regression's small-sample factor."""

    n_rows: int
    n_parameters: int
    n_clusters: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Contrast:
    """The sum over some rows of a loading times a change."""

    change: Change
    #: The rows of the units that switch come first, and then those of their controls.
    rows: Ints
    n_switchers: int
    loadings: Floats
    value: float
    #: Each unit's sum of loadings times residuals.
    influence: Floats
    #: The variance if all rows were independent.
    plain_variance: float
    largest_residual: float
    #: The shape of the residuals. Only the contrasts of event time 0 describe it.
    errors: Moments
    #: Set if the contrast is a regression's coefficient.
    size: Size | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        change: Change,
        rows: Ints,
        *,
        n_switchers: int,
        loadings: Floats,
        value: float,
        residuals: Floats,
        size: Size | None = None,
    ) -> Contrast:
        unit = sample.factor("unit")
        scores = loadings * residuals
        is_first_effect = change.ends[0] - change.base == 1 == len(change.ends)
        return cls(
            change=change,
            rows=rows,
            n_switchers=n_switchers,
            loadings=loadings,
            value=value,
            influence=np.bincount(unit.codes[rows], scores, unit.size),
            plain_variance=dot(scores, scores),
            largest_residual=max(residuals.max(), -residuals.min()),
            errors=Moments.cautiously(residuals) if is_first_effect else Moments(),
            size=size,
        )

    @property
    def switchers(self) -> Ints:
        return self.rows[: self.n_switchers]

    @property
    def controls(self) -> Ints:
        """Those of a period without a switcher have no loading, and do not count."""
        loadings = np.abs(self.loadings[self.n_switchers :])
        return self.rows[self.n_switchers :][loadings > 1e-12 * loadings.max(initial=0)]


@dataclass(frozen=True, eq=False)
class ContrastScores(Scores):
    """The error of `shares @ values` of some contrasts, with a score for each unit."""

    sample: Sample
    lags: Lags
    contrasts: Sequence[Contrast]
    shares: Floats

    @property
    def n_obs(self) -> int:
        return self.sample.n_rows

    @property
    def n_estimates(self) -> int:
        return len(self.shares)

    @property
    def smallest_groups(self) -> Groups:
        return self.sample.factor("unit")

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        return 1

    def totals(self, groups: Groups | None) -> Floats:
        return self._summed(self._influence, groups)

    def own_sizes(self) -> Floats | None:
        """An average of regressions takes the average of their sizes."""
        sizes = [contrast.size for contrast in self.contrasts if contrast.size]
        return self.shares @ np.array(sizes) if sizes else None

    def independent_variances(self) -> Floats:
        return np.square(self.shares) @ [contrast.plain_variance for contrast in self.contrasts]

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        columns = [self._leverage_of_units(shares) for shares in contrasts.T @ self.shares]
        return self._summed(np.column_stack(columns), groups)

    def largest_shares(self, groups: Groups | None) -> Floats:
        """Take each change as independent of a unit's others, and leave room for that."""
        leverage = self._summed(self._rough_leverage, groups)
        return _ROOM_FOR_OVERLAP * leverage.max(axis=0) * reciprocal(leverage.sum(axis=0))

    def moments_of_errors(self) -> Moments:
        return max((c.errors for c in self.contrasts), key=lambda errors: abs(errors.skewness))

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        """Take all of a unit's changes as one error, which is as skewed as a first change."""
        unit = self.smallest_groups
        loadings = np.zeros(unit.size)
        for share, part in self._parts(contrast @ self.shares):
            loadings += share * np.bincount(unit.codes[part.rows], part.loadings, unit.size)
        return errors.of_sum(loadings, None)

    def rest_on_one_cluster(self, cluster: Groups) -> Bools:
        """Flag the estimates whose switchers all lie in one cluster, or whose controls do."""

        def extremes(rows: Ints) -> tuple[float, float]:
            codes = cluster.codes[rows]
            return codes.min(initial=cluster.size), codes.max(initial=-1)

        ranges = np.array([[extremes(c.switchers), extremes(c.controls)] for c in self.contrasts])
        lone = np.zeros(self.n_estimates, dtype=bool)
        for j, shares in enumerate(self.shares):
            lowest, highest = ranges[shares != 0].T
            lone[j] = (lowest.min(axis=1) == highest.max(axis=1)).any()
        return lone

    @cached_property
    def _influence(self) -> Floats:
        return (self.shares @ np.array([contrast.influence for contrast in self.contrasts])).T

    @cached_property
    def _rough_leverage(self) -> Floats:
        unit = self.smallest_groups
        leverage = np.empty((len(self.contrasts), unit.size))
        for j, contrast in enumerate(self.contrasts):
            squares = self._over_weights(np.square(contrast.loadings), contrast.rows)
            leverage[j] = np.bincount(unit.codes[contrast.rows], squares, unit.size)
        return (np.square(self.shares) @ leverage).T

    def _leverage_of_units(self, shares: Floats) -> Floats:
        """Hand each change's loading on to the outcomes at its two ends."""
        loadings = np.zeros(self.sample.n_rows)
        for share, part in self._parts(shares):
            ends, base = part.change
            for offset, sign in [(base, -1.0), *((end, 1 / len(ends)) for end in ends)]:
                loadings[self.lags.earlier(-offset, part.rows)] += sign * share * part.loadings
        return self.smallest_groups.sums(self._over_weights(np.square(loadings), slice(None)))

    def _parts(self, shares: Floats) -> list[tuple[float, Contrast]]:
        return [(shares[j], self.contrasts[j]) for j in np.flatnonzero(shares).tolist()]

    def _over_weights(self, values: Floats, rows: Ints | slice) -> Floats:
        weights = self.sample.weights
        return weighted(values, None if weights is None else 1 / weights[rows])

    def _summed(self, by_unit: Floats, groups: Groups | None) -> Floats:
        unit = self.smallest_groups
        if groups is None or groups is unit:
            return by_unit
        return Groups(unit.pick(groups.codes), groups.size).sums(by_unit)
