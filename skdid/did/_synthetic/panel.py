"""The synthetic comparisons of a balanced panel, held as a table of units and periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skdid._linalg.groups import Groups, reciprocal
from skdid._linalg.simplex import simplex_weights
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats

#: The paper's ridge, in noise levels, where it serves only to make the weights unique.
_TIE_BREAKER = 1e-6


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
    penalties: tuple[tuple[float, float], ...] = ()

    @cached_property
    def starts(self) -> Floats:
        return np.unique(self.cohorts[~self.never])

    @cached_property
    def never(self) -> Bools:
        return np.isinf(self.cohorts)

    @property
    def cells(self) -> Floats:
        return (self.starts[:, None] + 1j * self.periods).ravel()

    def penalty(self, start: float) -> tuple[float, float]:
        """Return the ridge of the unit weights, and the spread of the controls' steps."""
        steps = np.diff(self.outcomes[np.ix_(self.never, self._before(start))])
        noise = 0.0
        if steps.size > 1:
            weights = np.repeat(self.weights[self.never], steps.shape[1])
            noise = float(np.sqrt(np.cov(steps.ravel(), aweights=weights)))
        n_treated = self.weights[self.cohorts == start].sum() * (self.periods >= start).sum()
        return noise * (n_treated**0.25 if self.differenced else _TIE_BREAKER), noise

    @cached_property
    def matches(self) -> list[Match]:
        penalties = self.penalties or tuple(map(self.penalty, self.starts))
        return [self._match(start, *own) for start, own in zip(self.starts, penalties, strict=True)]

    def _before(self, start: float) -> Bools:
        return self.periods < start - self.anticipation

    def _match(self, start: float, ridge: float, noise: float) -> Match:
        before = self._before(start)
        weights = self.weights[self.never]
        treated = self.weights * (self.cohorts == start)
        donors = self.outcomes[self.never]
        size = treated.sum()
        controls = np.zeros(treated.size)
        periods = np.zeros(before.size)
        gaps = (donors - treated @ self.outcomes / size).T[before]
        gaps -= gaps.mean(axis=0) * self.differenced
        controls[self.never] = simplex_weights(gaps, ridge**2 * before.sum(), weights)
        if self.differenced:
            gaps = donors[:, before] - donors[:, self.periods >= start].mean(axis=1, keepdims=True)
            # A single donor must leave exact zeros, or rounding would choose the weights.
            gaps = gaps - gaps[0]
            gaps = (gaps - np.average(gaps, 0, weights)) * np.sqrt(weights)[:, None]
            tiny = (_TIE_BREAKER * noise) ** 2 * weights.sum()
            periods[before] = simplex_weights(gaps, tiny, np.ones(before.sum()))
        return Match(treated / size, controls, periods, size)

    def changes(self, match: Match) -> Floats:
        """Return the outcomes, less each unit's weighted mean before treatment."""
        return self.outcomes - (self.outcomes @ match.periods)[:, None]

    @cached_property
    def effects(self) -> Floats:
        """The effect of each cell, cohort after cohort."""
        return np.ravel([(m.treated - m.controls) @ self.changes(m) for m in self.matches])

    @property
    def sizes(self) -> Floats:
        return np.repeat([match.size for match in self.matches], self.periods.size)

    def without_each(self, clusters: Groups, members: Bools) -> Floats:
        """Leave out each cluster with the weights held fixed, and average the `members` anew."""
        totals, sizes = np.zeros((2, clusters.size, len(members)))
        parts = np.split(members, self.starts.size, axis=1)
        for match, cells in zip(self.matches, parts, strict=True):
            sums = self.changes(match) @ cells.T
            means = []
            masses = []
            for weights in (match.treated, match.controls):
                left = 1 - clusters.sums(weights)
                masses.append(np.where(left > 1e-12, left, 0)[:, None])
                means.append(
                    (weights @ sums - clusters.sums(sums, weights)) * reciprocal(masses[-1])
                )
            totals += match.size * masses[0] * np.where(masses[1] > 0, means[0] - means[1], np.nan)
            sizes += match.size * masses[0] * cells.sum(axis=1)
        return totals / np.where(sizes > 0, sizes, np.nan)

    def leverage(self, shares: Floats) -> Floats:
        """Return what each unit adds to the variance of each row of weights on the cells."""
        units = np.column_stack([match.treated - match.controls for match in self.matches])
        shares = shares.reshape(len(shares), self.starts.size, -1)
        paths = shares - shares.sum(axis=2, keepdims=True) * [m.periods for m in self.matches]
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
    def _own_penalties(self) -> tuple[tuple[float, float], ...]:
        return tuple(map(self.penalty, self.starts))
