"""The synthetic comparisons of a balanced panel, held as a table of units and periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skdid._linalg.groups import Groups, reciprocal
from skdid._linalg.simplex import simplex_weights
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats
from skdid.did._staggered.cell_keys import CellKeys

#: The paper's ridge, in noise levels, where it serves only to make the weights unique.
_TIE_BREAKER = 1e-6
#: Where no more than this is left of weights that sum to one, the rest is rounding.
_NO_WEIGHT = 1e-12


class Penalty(NamedTuple):
    """The paper's zeta and sigma for one cohort."""

    #: The ridge of the unit weights.
    ridge: float
    #: The standard deviation of the controls' steps before treatment.
    noise: float


class Match(NamedTuple):
    """One cohort's comparison. The weights have an entry for each unit, or for each period."""

    #: The treated units' shares in their mean, and the controls' weights.
    treated: Floats
    controls: Floats
    periods: Floats
    #: The cohort's total sample weight.
    size: float


@dataclass(frozen=True, eq=False)
class SyntheticPanel:
    """Compares each cohort with a weighted mean of the units that are never treated."""

    #: A row for each unit, and a column for each period.
    outcomes: Floats
    periods: Floats
    cohorts: Floats
    weights: Floats
    anticipation: int
    #: False for synthetic control, which has no intercept and no weights on periods.
    differenced: bool
    #: Each cohort's ridge and noise level, if those of another panel are to be used.
    penalties: tuple[Penalty, ...] = ()

    @cached_property
    def starts(self) -> Floats:
        return np.unique(self.cohorts[~self.never])

    @cached_property
    def never(self) -> Bools:
        return np.isinf(self.cohorts)

    @property
    def cells(self) -> CellKeys:
        """Every cohort in every period, cohort after cohort."""
        return CellKeys(
            cohort=np.repeat(self.starts, self.periods.size),
            period=np.tile(self.periods, self.starts.size),
        )

    def penalty(self, start: float) -> Penalty:
        """The ridge is the noise level times the fourth root of the number of treated rows."""
        steps = np.diff(self.outcomes[np.ix_(self.never, self._before(start))])
        noise = 0.0
        if steps.size > 1:
            weights = np.repeat(self.weights[self.never], steps.shape[1])
            noise = float(np.sqrt(np.cov(steps.ravel(), aweights=weights)))
        n_treated = self.weights[self.cohorts == start].sum() * (self.periods >= start).sum()
        factor = n_treated**0.25 if self.differenced else _TIE_BREAKER
        return Penalty(ridge=noise * factor, noise=noise)

    @cached_property
    def matches(self) -> list[Match]:
        penalties = self.penalties or tuple(map(self.penalty, self.starts))
        return [
            self._match(start, penalty)
            for start, penalty in zip(self.starts, penalties, strict=True)
        ]

    def _before(self, start: float) -> Bools:
        return self.periods < start - self.anticipation

    def _match(self, start: float, penalty: Penalty) -> Match:
        before = self._before(start)
        treated = self.weights * (self.cohorts == start)
        size = treated.sum()
        donors = self.outcomes[self.never]

        # The unit weights bring the donors' gaps to the treated units' mean path near zero.
        treated_path = treated @ self.outcomes / size
        gaps = (donors - treated_path).T[before]
        if self.differenced:  # An intercept takes any lasting gap.
            gaps -= gaps.mean(axis=0)
        controls = np.zeros(treated.size)
        ridge = penalty.ridge**2 * before.sum()
        controls[self.never] = simplex_weights(gaps, ridge, self.weights[self.never])

        periods = np.zeros(before.size)
        if self.differenced:
            periods[before] = self._time_weights(donors, start, penalty.noise)
        return Match(treated=treated / size, controls=controls, periods=periods, size=size)

    def _time_weights(self, donors: Floats, start: float, noise: float) -> Floats:
        """Weight the earlier periods to match each donor's later mean, up to a common shift."""
        before = self._before(start)
        weights = self.weights[self.never]
        gaps = donors[:, before] - donors[:, self.periods >= start].mean(axis=1, keepdims=True)
        # A single donor must leave exact zeros, or rounding would choose the weights.
        gaps = gaps - gaps[0]
        gaps = (gaps - np.average(gaps, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
        ridge = (_TIE_BREAKER * noise) ** 2 * weights.sum()
        return simplex_weights(gaps, ridge, np.ones(before.sum()))

    def changes(self, match: Match) -> Floats:
        """Return the outcomes, less each unit's weighted mean before treatment."""
        return self.outcomes - (self.outcomes @ match.periods)[:, None]

    def effects_of(self, match: Match) -> Floats:
        """Return one cohort's effect in each period."""
        return (match.treated - match.controls) @ self.changes(match)

    @cached_property
    def effects(self) -> Floats:
        """The effect of each cell, cohort after cohort."""
        return np.ravel([self.effects_of(match) for match in self.matches])

    @property
    def sizes(self) -> Floats:
        return np.repeat([match.size for match in self.matches], self.periods.size)

    def without_each(self, clusters: Groups, members: Bools) -> Floats:
        """Leave out each cluster with the weights held fixed, and average the `members` anew."""
        totals, sizes = np.zeros((2, clusters.size, len(members)))
        parts = np.split(members, self.starts.size, axis=1)
        for match, cells in zip(self.matches, parts, strict=True):
            sums = self.changes(match) @ cells.T
            treated_means, treated_left = _means_without_each(clusters, sums, match.treated)
            control_means, controls_left = _means_without_each(clusters, sums, match.controls)
            effects = np.where(controls_left > 0, treated_means - control_means, np.nan)
            totals += match.size * treated_left * effects
            sizes += match.size * treated_left * cells.sum(axis=1)
        return totals / np.where(sizes > 0, sizes, np.nan)

    def leverage(self, shares: Floats) -> Floats:
        """Return what each unit adds to the variance of each row of weights on the cells."""
        units = np.column_stack([match.treated - match.controls for match in self.matches])
        shares = shares.reshape(len(shares), self.starts.size, -1)
        # An outcome's weight is a sum, over the cohorts, of its unit's times its period's.
        time_weights = [match.periods for match in self.matches]
        paths = shares - shares.sum(axis=2, keepdims=True) * time_weights
        squares = [np.einsum("ik,ik->i", units @ (path @ path.T), units) for path in paths]
        return np.maximum(np.transpose(squares), 0) / self.weights[:, None]

    def placebo(self, cohorts: Floats) -> SyntheticPanel:
        """Drop the treated units, and give the controls these cohorts. The ridges stay."""
        return replace(
            self,
            outcomes=self.outcomes[self.never],
            cohorts=cohorts,
            weights=self.weights[self.never],
            penalties=self._own_penalties,
        )

    @cached_property
    def _own_penalties(self) -> tuple[Penalty, ...]:
        return tuple(map(self.penalty, self.starts))


def _means_without_each(clusters: Groups, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted means without each cluster, and how much of the weight is then left."""
    left = 1 - clusters.sums(weights)
    left = np.where(left > _NO_WEIGHT, left, 0)[:, None]
    means = (weights @ values - clusters.sums(values, weights)) * reciprocal(left)
    return means, left
