"""The model of the untreated outcome, and the rows for which it gives a counterfactual."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdid._core.regression.effects import LinearModel, absorber_of, drop_singletons, slopes_of
from skdid._core.regression.linear import warn_of_omitted
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, partition_alike, weighted
from skdid._linalg.least_squares import Partialled, Solution, partial_out
from skdid._linalg.singletons import find_singletons
from skdid._linalg.tall import times
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import anywhere, count, pooled, settled
from skdid._utils.typing import Bools, Floats
from skdid.did._staggered.identification import LEAK, NOISE_MARGIN
from skdid.did._staggered.timing import (
    cohort_numbers,
    early_cohorts,
    exposed_rows,
    require_both_kinds,
)
from skdid.exceptions import DroppedRowsWarning, IdentificationError


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of y on the effects and covariates, with the exposed rows held out.

    They are held out by a weight of zero; or, with `all_rows`, by one more fixed effect, with a
    level for each exposed cohort and period and level 0 for all other rows. The counterfactual
    then moves every row to level 0.
    """

    sample: Sample
    anticipation: int
    all_rows: bool
    #: The sample, before its singletons were dropped.
    with_singletons: Sample

    @classmethod
    def identified(cls, sample: Sample, anticipation: int, all_rows: bool) -> FirstStage:
        """Fit on the rows that have a counterfactual, and warn of the others.

        Dropping rows can make new singletons, and dropping those can leave more rows without a
        counterfactual, so the two alternate until neither finds any.
        """
        whole = sample
        dropped = ""
        while True:
            stage = cls(sample, anticipation, all_rows, whole)
            require_both_kinds(sample, stage.exposed, dropped)
            dropped = "the singletons"
            lost, reason = stage._without_effects()
            if not reason and find_singletons(sample.factors("absorb")):
                sample = drop_singletons(sample)
                continue
            if not reason:
                lost, reason = stage._without_slopes()
            if not reason:
                return stage
            if not anywhere(~lost & (sample.values("treatment") != 0), usually=True):
                raise IdentificationError(
                    f"No treated row has an identified counterfactual: {reason}. Treated rows need "
                    "untreated rows of the same unit and of the same period, and covariates that "
                    "vary among untreated rows."
                )
            warn(
                f"Dropped {counted(count(lost), 'treated row')} whose counterfactual is not "
                f"identified: {reason}.",
                DroppedRowsWarning,
            )
            if whole is sample:
                sample = sample.drop(lost)
                whole = sample
            else:
                whole = whole.drop(np.isin(whole.rows, sample.rows[lost]))
                sample = sample.drop(lost)

    @cached_property
    def exposed(self) -> Bools:
        return exposed_rows(self.sample, self.anticipation)

    @cached_property
    def absorber(self) -> Absorber:
        sample = self.sample
        if not self.all_rows:
            weights = weighted((~self.exposed).astype(float), sample.weights)
            return absorber_of(sample, weights)
        time = sample.factor("time")
        cells = np.zeros(sample.n_rows, dtype=np.intp)
        cohorts = cohort_numbers(sample)[self.exposed].astype(np.int64)
        exposed_cells, _ = partition_alike(cohorts * time.size + time.codes[self.exposed])
        cells[self.exposed] = exposed_cells.codes + 1
        cell_effect = Groups(cells, exposed_cells.size + 1, shared=exposed_cells.shared)
        return absorber_of(sample, sample.weights, cell_effect)

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding.learn(self.sample.columns("covariates"))

    @cached_property
    def partialled(self) -> Partialled:
        regressors = self.encoding.expand(self.sample.columns("covariates"))
        return partial_out([*regressors, self.sample.y], self.absorber)

    @cached_property
    def solution(self) -> Solution:
        return self._regress(len(self.encoding.names))

    @cached_property
    def _combination(self) -> Floats:
        """The weights (-b, 1) on the covariates and y, which give y - x'b."""
        k = len(self.encoding.names)
        return self.solution.residual_weights(k, k + 1)

    @cached_property
    def residuals(self) -> Floats:
        return self.partialled.combine(self._combination)

    @cached_property
    def adjusted(self) -> Floats:
        """The outcome less its counterfactual."""
        return self.at_level_zero(self.residuals, self.partialled.effects[-1] @ self._combination)

    @cached_property
    def counterfactual_design(self) -> Floats:
        """The kept covariates, net of the effects that enter the counterfactual."""
        kept = self.solution.kept
        return self.at_level_zero(
            self.partialled.columns(kept), self.partialled.effects[-1][:, kept]
        )

    def at_level_zero(self, residuals: Floats, last_effect: Floats) -> Floats:
        """Put back what the cohort-period effects took out of some residuals."""
        if not self.all_rows:
            return residuals
        return residuals + (last_effect - last_effect[0])[self.absorber.factors[-1].codes]

    def covariate_part(self) -> Floats:
        """Return x'b for each row."""
        return self.encoding.combine(
            self.sample.columns("covariates"), self._slopes, self.sample.n_rows
        )

    @property
    def _slopes(self) -> Floats:
        return self.solution.slopes(len(self.encoding.names))

    def model(self) -> LinearModel:
        effects = [times(effect, self._combination) for effect in self.partialled.effects]
        constant = self.partialled.centres @ self._combination
        if self.all_rows:  # The untreated rows' level of the cohort-period effects is a constant.
            constant += effects.pop()[0]
        model = LinearModel(("covariates",), self.encoding, self._slopes, float(constant))
        model = model.with_effects(self.sample, effects, self.absorber)
        return model.with_singletons(self.with_singletons)

    def _regress(self, column: int) -> Solution:
        """Regress a column on the covariates before it."""
        partialled = self.partialled
        return partialled.regress(np.arange(column), column)

    def _without_effects(self) -> tuple[Bools, str]:
        """Find the exposed rows whose sum of effects the other rows do not determine.

        Generic effects are fitted exactly on the rows of the first stage. Elsewhere they leave a
        residual exactly where the counterfactual depends on an arbitrary normalisation.
        """
        if self.absorber.is_connected:
            return np.zeros_like(self.exposed), ""
        drawn = self.absorber.random_effects(1)
        probe = self.absorber.expand(drawn)
        # The cells' effects are drawn too: the solver sets one that it cannot identify to zero.
        errors = self.absorber.sweep(probe)[-1] - drawn[-1]
        lost = self.exposed & (np.abs(self.at_level_zero(probe, errors)[:, 0]) > LEAK)
        if not anywhere(lost, usually=True):
            return lost, ""

        # Blame levels without untreated rows, then slopes, and for the rest a broken chain.
        factors = self.sample.factors("absorb")
        untreated = (~self.exposed).astype(float)
        reasons = []
        unexplained = lost.copy()
        for factor in factors:
            has_some = factor.sums(untreated) > 0
            has_some = factor.pool(
                has_some, np.logical_or, settle=True, guess=np.ones_like(has_some)
            )
            rows = lost & ~has_some[factor.codes]
            levels = factor.levels_of(rows)
            if len(levels):
                reason = (
                    f"no untreated row in {counted(len(levels), 'level')} of {factor.name!r} "
                    f"({listing(levels)})"
                )
                # This pools, so it runs for every effect.
                early = early_cohorts(self.sample, rows)
                reasons.append(reason + early if factor is self.sample.factor("unit") else reason)
                unexplained &= ~rows
        slopes = absorber_of(self.sample, untreated).factors[len(factors) :]
        for (groups, variable), slope in zip(slopes_of(self.sample), slopes, strict=True):
            has_none = slope.totals(untreated) == 0
            rows = unexplained & has_none[groups.codes]
            if rows.any():
                reasons.append(
                    f"{groups.name!r} {listing(groups.levels_of(rows))} has too few untreated "
                    f"periods for a slope in {variable.name!r}"
                )
                unexplained &= ~rows
        if anywhere(unexplained):
            unit = self.sample.factor("unit")
            reasons.append(
                f"no chain of untreated rows connects {unit.name!r} "
                f"{listing(unit.levels_of(unexplained))} to the periods in which it is treated"
            )
        return lost, "; ".join(reasons)

    def _without_slopes(self) -> tuple[Bools, str]:
        """Find the exposed rows that break a collinearity which holds on the other rows."""
        partialled = self.partialled
        lost = np.zeros_like(self.exposed)
        names = []
        for j in self.solution.omitted:
            total = settled(pooled(self.absorber.lead.totals(self.absorber.weights).sum()))
            combination = self._regress(j).residual_weights(j, partialled.floors.size)
            gap = self.at_level_zero(
                partialled.combine(combination), partialled.effects[-1] @ combination
            )
            noise = NOISE_MARGIN * np.abs(combination) @ partialled.floors / np.sqrt(total)
            rows = self.exposed & (np.abs(gap) > noise)
            if anywhere(rows):
                lost |= rows
                names.append(self.encoding.names[j])
        reason = f"{listing(names)} is constant or collinear among the untreated rows only"
        return lost, reason if names else ""

    def warn_of_omitted(self) -> None:
        names = [self.encoding.names[j] for j in self.solution.omitted]
        vanished = self.partialled.vanishes(self.solution.omitted)
        warn_of_omitted(names, vanished, self.sample, " in the first stage")
