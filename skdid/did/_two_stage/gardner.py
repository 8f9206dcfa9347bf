"""The variance of the two-stage estimator, corrected for its first stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from skdid._linalg.groups import Groups, weighted
from skdid._linalg.partitioned import absorber_for
from skdid._linalg.tall import sum_of_squares, times
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory
from skdid._utils.pooling import count, is_partitioned, once, pooled, settled
from skdid._utils.typing import Bools, Floats
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.leverage import is_two_way, two_way_leverage
from skdid.did._two_stage.second_stage import Indicators, SecondStage
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.scores import (
    Scores,
    n_effects,
    polarised,
    shares_of,
    sums_of_squares,
)
from skdid.inference._covariances.shares import heaviest, largest_norms

#: So small a share of a variance cannot change how many clusters carry it.
_SLIGHT = 0.01
#: A pass over the rows for each of so few terms is quicker than the tables for all.
_FEW_TERMS = 2


@dataclass(frozen=True, eq=False)
class TwoStageScores(Scores):
    """The scores of the stacked moments (Gardner, 2022; Newey and McFadden, 1994, theorem 6.1).

    With X11 the first-stage design, X12 that of the counterfactual and X2 that of the second
    stage, cluster g contributes

        (X2'W X2)^-1 [X2g'W e2g - Gamma' X11g'W e1g],    Gamma = (X11'W X11)^-1 X12'W X2.

    Gamma is one more solve with the first stage's factorisation. Several second stages may share
    the first; the last one is the overall effect.
    """

    first: FirstStage
    seconds: tuple[SecondStage, ...]

    @property
    def n_obs(self) -> int:
        return self.first.sample.n_total

    @property
    def n_estimates(self) -> int:
        return sum(len(stage.bread) for stage in self.seconds)

    @property
    def weights(self) -> Floats | None:
        return self.first.sample.weights

    @cached_property
    def responses(self) -> tuple[list[Floats], Floats]:
        """The rows of Gamma (X2'W X2)^-1 that belong to each fixed effect, and to the slopes."""
        first = self.first
        weights = self.weights
        products = once(self._products)
        factors = first.absorber.factors
        if first.all_rows:
            factors = factors[:-1]
        # The effects' rows of X12'W X2.
        sums = [
            np.hstack([stage.sums(factor, weights) for stage in self.seconds]) for factor in factors
        ]
        if first.all_rows:
            # In the counterfactual, every row is at level 0 of the cohort-period effects.
            sums.append(np.zeros((first.absorber.factors[-1].size, sums[0].shape[1])))
            sums[-1][0] = sums[0].sum(axis=0)
        effects = first.absorber.solve(sums)
        slopes = first.solution.solve(settled(products))
        return list(map(self._times_bread, effects)), self._times_bread(slopes)

    def _products(self) -> Floats:
        """Return the covariates' rows of X12'W X2."""
        design = self.first.counterfactual_design
        return pooled(np.hstack([stage.products(design, self.weights) for stage in self.seconds]))

    def _times_bread(self, matrix: Floats) -> Floats:
        """Multiply each stage's columns by its (X2'W X2)^-1, in place."""
        for stage, part in zip(self.seconds, self._by_stage(matrix), strict=True):
            part[:] = stage.times_bread(part)
        return matrix

    def _by_stage(self, values: Floats) -> list[Floats]:
        """Split the last axis, which has an entry for each estimate, into views by stage."""
        ends = np.cumsum([len(stage.bread) for stage in self.seconds])
        return np.split(values, ends[:-1], axis=-1)

    @property
    def _covariates(self) -> Floats:
        return self.first.partialled.columns(self.first.solution.kept)

    def totals(self, groups: Groups | None) -> Floats:
        groups = groups or Groups.of_rows(self.first.sample.n_rows)
        of_effects, of_slopes = self.responses
        check_memory(
            3 * groups.size * of_slopes.shape[1],
            f"The scores of {groups.size:,} clusters or rows",
            "Cluster one way, or bin event times with horizon.",
        )
        # The second stage's own scores, from which the first stage's part is then taken.
        total = np.hstack(
            [
                stage.times_bread(stage.sums(groups, weighted(stage.residuals, self.weights)))
                for stage in self.seconds
            ]
        )
        absorber = self.first.absorber
        errors = weighted(self.first.residuals, absorber.weights)
        total -= times(groups.sums(self._covariates, errors), of_slopes)
        for factor, response in zip(absorber.factors, of_effects, strict=True):
            if not factor.nests_in(groups):  # Else the residuals of each level sum to zero.
                total -= groups.sums_of_effects(factor, response, errors)
        return total

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        """Count both stages, without the cohort-period cells, which the second stage averages."""
        effects = self.first.absorber
        if self.first.all_rows:
            effects = absorber_for(effects.factors[:-1], effects.weights)
        slopes = self.first.solution.kept.size + len(self.seconds[0].bread)
        return slopes + n_effects(effects, clusters)

    def independent_variances(self) -> Floats:
        variance = pooled(sum_of_squares(self.seconds[-1].residuals, self.weights)) / self.n_obs
        return variance * self._plain_variances

    def _direct(self, contrast: Floats) -> Floats:
        """Return the contrast's weights on the adjusted outcome."""
        parts = self._by_stage(contrast)
        used = [
            (stage, part) for stage, part in zip(self.seconds, parts, strict=True) if part.any()
        ]
        return reduce(np.add, (stage.fitted(stage.bread @ part) for stage, part in used))

    def _loadings(self, contrast: Floats) -> Floats:
        """Return the vector a for which the contrast is a'W y."""
        first = self.first
        of_effects, of_slopes = self.responses
        imputed = first.absorber.expand([times(part, contrast) for part in of_effects])
        imputed += times(self._covariates, of_slopes @ contrast)
        if not first.all_rows:
            imputed *= ~first.exposed
        return np.subtract(self._direct(contrast), imputed, out=imputed)

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        loadings = (self._loadings(contrast)[:, None] for contrast in contrasts.T)
        return np.hstack([sums_of_squares(a, groups, self.weights) for a in loadings])

    def moments_of_errors(self) -> Moments:
        """The second stage's residuals would also hold the differences between effects."""
        first = self.first
        n_held_out = 0 if first.all_rows else count(first.exposed)
        n_rows = self.n_obs - n_held_out
        return Moments.of_residuals(first.residuals, first.absorber, n_rows)

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        return errors.of_sum(self._loadings(contrast), self.weights)

    def rough_leverage(self, groups: Groups | None, chosen: Bools) -> Floats:
        """Find it for all of many terms at once, if they hardly depend on the covariates."""
        first = self.first
        stage = self.seconds[0]
        is_few = chosen.sum() <= _FEW_TERMS
        if is_few or not (groups and isinstance(stage, Indicators) and is_two_way(first, groups)):
            return super().rough_leverage(groups, chosen)
        of_effects, _ = self.responses
        overall_bread = self._plain_variances[-1]
        leverage = two_way_leverage(first, stage, overall_bread, of_effects, groups)
        exact = chosen & self._depend_on_covariates(groups, leverage)
        if exact.any():
            leverage[:, exact] = super().rough_leverage(groups, exact)
        return leverage if chosen.all() else leverage[:, chosen]

    def _depend_on_covariates(self, groups: Groups, leverage: Floats) -> Bools:
        """Flag the terms for which `leverage` is wrong, since it lacks the covariates' part."""
        _, of_slopes = self.responses
        data = self.first.partialled
        kept = self.first.solution.kept
        variances = np.square(data.triangle[:, kept] @ of_slopes).sum(axis=0)
        matters = variances > _SLIGHT * self._plain_variances
        if is_partitioned() or not matters.any():
            return matters
        # A part that is spread thinly over all clusters could only raise their effective number.
        largest = heaviest(groups, self.weights) * np.square(
            data.extremes[kept] @ np.abs(of_slopes)
        )
        return matters & (largest > _SLIGHT * leverage.sum(axis=0))

    @property
    def _plain_variances(self) -> Floats:
        """The variances if the errors had variance one, and the first stage had none."""
        return np.concatenate([np.diag(stage.bread) for stage in self.seconds])

    def largest_shares(self, groups: Groups | None) -> Floats | None:
        """Each variance is about that of the second stage alone, or larger."""
        if len(self.seconds) == 1:  # The leverage on one term costs no more than this bound.
            return None
        first = self.first
        of_effects, of_slopes = self.responses
        extremes = first.partialled.extremes[None, first.solution.kept]
        factors = first.absorber.factors
        imputed = largest_norms(groups, self.weights, extremes, of_slopes, factors, of_effects)
        direct = np.concatenate([stage.largest_loadings() for stage in self.seconds])
        norms = imputed + np.sqrt(heaviest(groups, self.weights)) * direct
        return np.square(norms) / self._plain_variances

    def jacobian_shares(self, cells: Groups, contrasts: Floats) -> Floats:
        def slopes(columns: Floats) -> Floats:
            direct = np.column_stack([self._direct(contrast) for contrast in columns.T])
            return sums_of_squares(direct, cells, self.weights)

        return shares_of(polarised(slopes, contrasts))
