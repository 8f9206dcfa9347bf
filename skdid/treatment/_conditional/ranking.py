"""The statistics of a ranking, with each row's influence on them.

Rows are ranked only against others of their own fold, since each fold's priorities may come from
another model. A ranking that was given as a whole has one fold.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, partition, weighted
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._covariances.shares import heaviest
from skdid.inference._fit import Fit
from skdid.treatment._conditional.areas import area_terms, ties_of, with_exact_ties
from skdid.treatment._conditional.pseudo_outcomes import PseudoOutcomes

HEADLINES = ("autoc", "qini", "calibration", "policy_gain")
#: The shares of the rows at which the curve is estimated.
CURVE_SHARES = np.arange(1, 20) / 20
#: A row whose share lies on a cut, up to rounding, belongs to the lower group.
_ROUNDING = 1e-9
#: The estimator's roles that the covariances do not read. Resampling need not copy them.
_UNUSED_ROLES = ("covariates", "propensity_covariates", "outcome_covariates", "folds")


class Statistic(NamedTuple):
    estimate: float
    #: The error of the estimate is about the sum of these.
    influence: Floats
    #: The derivative of the estimate in each row's pseudo-outcome.
    multipliers: Floats


def ranked_rows(pseudo: PseudoOutcomes, priority: Floats, fold: Ints, n_groups: int) -> Sample:
    """Put all that the statistics need of one effect into a sample.

    The cuts between groups, and along the curve, are made here. So resampling holds them fixed,
    as it does the pseudo-outcomes.
    """
    sample = pseudo.sample
    priority = with_exact_ties(priority)
    mend = "Rank by what is constant within them, and name them in cluster; or do not absorb them."
    pseudo.refuse_varying_within_effects([Numeric("priority", priority)], mend)
    weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    above, tied, group = np.empty((3, sample.n_rows))
    for rows in _rows_by_fold(partition(fold)[0]):
        ties = ties_of(priority[rows])
        sizes = ties.sums(weights[rows] / weights[rows].sum())
        up_to = np.cumsum(sizes)
        above[rows] = (up_to - sizes)[ties.codes]
        tied[rows] = sizes[ties.codes]
        # Without weights, these are the positions from 0 to 1 at which numpy finds its quantiles.
        position = (1 - up_to) / np.maximum(1 - sizes / ties.counts, _ROUNDING)
        group[rows] = np.ceil(n_groups * position - _ROUNDING).clip(1, n_groups)[ties.codes]
    columns = {
        "pseudo-outcome": pseudo.values[0],
        "precision": weighted(np.ones(sample.n_rows), pseudo.weights),
        "slope in y": pseudo.slopes[0],
        "error": pseudo.errors,
        "priority": priority,
        "priority's fold": fold,
        "share above": above,
        "share tied": tied,
        "sorted group": group,
    }
    roles = {role: held for role, held in sample.roles.items() if role not in _UNUSED_ROLES}
    roles |= {name: (Numeric(name, values),) for name, values in columns.items()}
    return replace(sample, roles=roles, raw={})


@dataclass(frozen=True, eq=False, kw_only=True)
class _RankingScores(InfluenceScores):
    n_folds: int

    def largest_shares(self, groups: Groups | None) -> Floats:
        loadings = cast(Floats, self.loadings)
        peaks = np.maximum(loadings.max(axis=0), -loadings.min(axis=0))
        return heaviest(groups, None) * peaks**2 / np.einsum("ij,ij->j", loadings, loadings)

    def hidden_by_others(self, groups: Groups | None, counts: Floats, leading: int) -> Floats:
        """Each further fold's mean takes one more cluster's worth of noise from the residuals."""
        hidden = super().hidden_by_others(groups, counts, leading)
        return hidden + (self.n_folds - 1) / (groups.n_groups if groups else self.n_obs)


@dataclass(frozen=True, eq=False, kw_only=True)
class RankingFit(Fit):
    """The headline statistics, then the groups' effects, and last the points of the curve."""

    #: The parameters that the ranking makes zero, whatever the outcomes. They are NaN in `params`.
    zero: Bools

    @cached_property
    def of_interest(self) -> Bools:
        return np.arange(self.params.size) < self.params.size - CURVE_SHARES.size


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Computes the statistics from `ranked_rows`, and from any resample of them."""

    cost: float
    #: The numbers of the groups that have rows.
    groups: Ints
    #: The K of the small-sample factors.
    n_fitted: int
    #: The flags `zero` of the fit to all rows. None finds them.
    zero: Bools | None = None

    @property
    def names(self) -> tuple[str, ...]:
        groups = (f"group {number}" for number in self.groups)
        return (*HEADLINES, *groups, *(f"top {share:.0%}" for share in CURVE_SHARES))

    def __call__(self, sample: Sample) -> RankingFit:
        rows = _Rows(sample)
        if not rows.has_both_arms(rows.shares):
            raise IdentificationError("The rows that are judged all lie in one arm.")
        names = self.names
        params = np.full(len(names), np.nan)
        zero = np.zeros(len(names), dtype=bool)
        influence, loadings = np.empty((2, len(names), sample.n_rows))
        roots = None if sample.weights is None else 1 / np.sqrt(sample.weights)
        to_loadings = weighted(sample.values("slope in y"), roots)
        n_estimated = 0
        for j, statistic in enumerate(rows.statistics(self.cost, self.groups)):
            if statistic is None:
                continue
            zero[j] = not statistic.multipliers.any() if self.zero is None else self.zero[j]
            if not zero[j]:
                params[j] = statistic.estimate
                influence[n_estimated] = statistic.influence
                loadings[n_estimated] = statistic.multipliers * to_loadings
                n_estimated += 1
        scores = _RankingScores(
            n_folds=rows.folds.size,
            values=influence[:n_estimated].T,
            loadings=loadings[:n_estimated].T,
            n_fitted=self.n_fitted,
            errors=lambda: sample.values("error"),
            weights=sample.weights,
        )
        return RankingFit(
            sample=sample,
            names=names,
            n_coef=len(names),
            params=params,
            scores=scores,
            is_derived=True,
            zero=zero,
        )


class _Rows:
    """The ranked rows. A statistic that they do not identify is None."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.shares = sample.values("precision") / sample.values("precision").sum()
        self.effects = sample.values("pseudo-outcome")
        self.priority = sample.values("priority")
        self.folds = partition(sample.values("priority's fold"))[0]
        self.ranks_any = not self.folds.is_constant(self.priority)
        self.centred = self._less_mean_of_fold(self.effects)

    def _less_mean_of_fold(self, values: Floats) -> Floats:
        return values - self.folds.means(values, self.shares)[self.folds.codes]

    def has_both_arms(self, weights: Floats) -> bool:
        slopes = self.sample.values("slope in y") * weights
        return bool(slopes.min() < 0 < slopes.max())

    def statistics(self, cost: float, groups: Ints) -> Iterator[Statistic | None]:
        yield from self._areas()
        yield self._calibration()
        yield self._gain(cost)
        for number in groups:
            yield self._mean(self.effects, self.sample.values("sorted group") == number)
        yield from map(self._above_average, CURVE_SHARES)

    def _areas(self) -> list[Statistic]:
        """Return the AUTOC and the Qini coefficient: the folds' own, weighted by their sizes."""
        clusters = self.sample.factors("cluster")
        influence, multipliers = np.zeros((2, 2, self.shares.size))
        for rows in _rows_by_fold(self.folds):
            size = self.shares[rows].sum()
            ties = ties_of(self.priority[rows])
            if ties.size > 1:
                shares = self.shares[rows] / size
                cluster = clusters[0].codes[rows] if len(clusters) == 1 else None
                own_influence, own_multipliers = area_terms(
                    ties, shares, self.centred[rows], cluster
                )
                influence[:, rows] = size * own_influence
                multipliers[:, rows] = size * own_multipliers
        return list(map(Statistic, multipliers @ self.centred, influence, multipliers))

    def _calibration(self) -> Statistic | None:
        """Return the slope of the pseudo-outcomes in the priority."""
        if not self.ranks_any:
            return None
        priority = self._less_mean_of_fold(self.priority)
        multipliers = self.shares * priority / (self.shares @ priority**2)
        slope = multipliers @ self.centred
        return Statistic(slope, multipliers * (self.centred - slope * priority), multipliers)

    def _gain(self, cost: float) -> Statistic:
        is_treated = self.priority > cost
        gains = is_treated * (self.effects - cost)
        mean = self.shares @ gains
        return Statistic(mean, self.shares * (gains - mean), self.shares * is_treated)

    def _mean(self, values: Floats, included: Floats) -> Statistic | None:
        weights = self.shares * included
        if not self.has_both_arms(weights):
            return None
        weights /= weights.sum()
        mean = weights @ values
        return Statistic(mean, weights * (values - mean), weights)

    def _above_average(self, share: float) -> Statistic | None:
        """Return how far the effect among the first rows exceeds that among all.

        The rows that tie at the cut count in part.
        """
        if not self.ranks_any:
            return Statistic(0.0, np.zeros(self.shares.size), np.zeros(self.shares.size))
        room = share - self.sample.values("share above")
        first = self._mean(self.centred, (room / self.sample.values("share tied")).clip(0, 1))
        if first is None:
            return None
        influence = first.influence - self.shares * self.centred
        return Statistic(first.estimate, influence, first.multipliers - self.shares)


def _rows_by_fold(folds: Groups) -> list[Bools]:
    return [folds.codes == code for code in range(folds.size)]
