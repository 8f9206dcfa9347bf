"""Least squares with an effect for each cell, absorbed like any other fixed effect."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np

from skdid._core.regression.effects import LinearModel, absorber_of
from skdid._core.regression.linear import warn_of_omitted
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups
from skdid._linalg.least_squares import Partialled, Solution, partial_out
from skdid._linalg.tall import cross, times
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats
from skdid.did._staggered.aggregation import CellFit
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.identification import LEAK, NOISE_MARGIN
from skdid.did._staggered.small_cohorts import warn_of_small_cohorts
from skdid.did._staggered.terms import IndicatorModel, Window
from skdid.inference._covariances.absorbed import EffectScores
from skdid.inference._covariances.wild import Layout


@dataclass(frozen=True, eq=False)
class CellRegression:
    """The regression of y on the covariates, the sample's effects, and the cells.

    The last group of `cells` is the reference, against which the others are measured.
    """

    sample: Sample
    cells: Groups
    absorber: Absorber
    encoding: Encoding
    partialled: Partialled
    solution: Solution

    @classmethod
    def of(cls, sample: Sample, cells: Groups) -> CellRegression:
        absorber = absorber_of(sample, sample.weights, cells)
        columns = sample.columns("covariates")
        encoding = Encoding.learn(columns)
        rounding = [*encoding.roundings(columns), 0]
        k = len(encoding.names)
        data = partial_out([*encoding.expand(columns), sample.y], absorber, rounding=rounding)
        solution = data.regress(np.arange(k), k)
        regression = cls(sample, cells, absorber, encoding, data, solution)
        # A covariate that is confounded with cells is reported with the cells that it costs.
        harmless = [j for j in solution.omitted if encoding.names[j] not in regression.confounded]
        vanished = data.vanishes(np.array(harmless, dtype=np.intp))
        warn_of_omitted([encoding.names[j] for j in harmless], vanished, sample)
        return regression

    @property
    def _combination(self) -> Floats:
        """The weights (-b, 1) on the covariates and y, which give y - x'b."""
        k = len(self.encoding.names)
        return self.solution.residual_weights(k, k + 1)

    def effects(self) -> Floats:
        """Return each cell's effect, with NaN where the data does not determine it."""
        effects = _against_last(self.partialled.effects[-1] @ self._combination)
        return np.where(self._unidentified(), np.nan, effects)

    def _unidentified(self) -> Bools:
        """Flag the cells that move along some direction in which the fitted values do not."""
        absorber = self.absorber
        lost = np.zeros(self.cells.size - 1, dtype=bool)
        for confounded_cells in self.confounded.values():
            lost |= confounded_cells
        if not absorber.is_connected:
            # Random effects, less their own fit, are a direction that changes no fitted value.
            drawn = absorber.random_effects(1)
            null = drawn[-1] - absorber.fit(absorber.expand(drawn))[-1]
            lost |= np.abs(_against_last(null[:, 0])) > LEAK
        return lost

    @cached_property
    def confounded(self) -> dict[str, Bools]:
        """The covariates that are collinear with some cells, each with those cells."""
        data = self.partialled
        confounded = {}
        for j in self.solution.omitted:
            # These weights combine the covariates into a sum of the effects.
            weights = data.regress(self.solution.kept, j).residual_weights(j, data.floors.size)
            total = self.cells.totals(self.sample.weights).sum()
            noise = NOISE_MARGIN * np.abs(weights) @ data.floors / np.sqrt(total)
            moved = np.abs(_against_last(data.effects[-1] @ weights)) > noise
            if moved.any() and not self._is_absorbed(j):
                confounded[self.encoding.names[j]] = moved
        return confounded

    def _is_absorbed(self, column: int) -> bool:
        """Say whether a covariate is redundant even without the cells."""
        columns = self.sample.columns("covariates")
        regressors = self.encoding.expand(columns)
        rounding = self.encoding.roundings(columns)
        absorber = Absorber(self.absorber.factors[:-1], self.absorber.weights)
        data = partial_out(regressors, absorber, rounding=rounding)
        return column in data.regress(np.arange(column + 1), column).omitted

    def scores(self, shares: Floats) -> EffectScores:
        """Return the scores of some weighted sums of the cells' effects."""
        data = self.partialled
        solution = self.solution
        # Each cell is measured against the reference, which is the last group.
        contrasts = np.column_stack([shares, -shares.sum(axis=1)])
        return EffectScores.of_contrasts(
            contrasts,
            data.effects[-1][:, solution.kept],
            design=data.columns(solution.kept),
            root=solution.inverse_root,
            residuals=data.combine(self._combination),
            absorber=self.absorber,
        )

    def model(self) -> LinearModel:
        """Return the model of the reference rows."""
        *effects, cells = (times(effect, self._combination) for effect in self.partialled.effects)
        constant = self.partialled.centres @ self._combination + cells[-1]
        slopes = self.solution.slopes(len(self.encoding.names))
        model = LinearModel(("covariates",), self.encoding, slopes, float(constant))
        return model.with_effects(self.sample, effects, self.absorber)


def _against_last(values: Floats) -> Floats:
    return values[:-1] - values[-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionFit(CellFit):
    """Averages of the effects of a `CellRegression`."""

    scores: EffectScores
    regression: CellRegression
    #: Set if the cells are event times, pooled over the cohorts: the window that bins them.
    pooled: Window | None

    @property
    def row_cells(self) -> Groups:  # type: ignore[override]
        return self.regression.cells

    def respond(self, outcomes: Floats) -> tuple[Floats, Floats]:
        scores = self.scores
        effects = scores.absorber.sweep(outcomes)[-1]
        coordinates = scores.root.T @ cross(scores.design, outcomes, scores.weights)
        outcomes -= times(scores.design, scores.root @ coordinates)
        return scores.contrasts @ effects + scores.transform @ coordinates, outcomes

    def wild_statistics(
        self, layout: Layout, contrast: Floats, draws: Iterable[Floats]
    ) -> Callable[[float], Floats]:
        if self.pooled is None:
            warn_of_small_cohorts(
                self.sample, self.row_cells, "the wild bootstrap", corrected=False
            )
        return super().wild_statistics(layout, contrast, draws)

    def effect_model(self) -> IndicatorModel:
        model = super().effect_model()
        if self.pooled is None:
            return model
        event_times = cast(CellKeys, model.keys).event_time
        return IndicatorModel("event_study", self.pooled, event_times, model.effects)

    def untreated_model(self) -> LinearModel:
        return self.regression.model()
