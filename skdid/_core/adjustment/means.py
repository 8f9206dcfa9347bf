"""Each cell's mean outcome in the target population, with its influence values.

A mean is the sum of two ratios: the target's mean prediction, and the cell's weighted mean
residual. Regression keeps the first, and inverse weighting the second with predictions of zero.
The doubly robust estimator keeps both (Robins, Rotnitzky and Zhao, 1994).

Arrays have a row for each cell, and a column for each row of a block of the sample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skdid._core.adjustment.known import require_overlap
from skdid._core.adjustment.nuisance import Comparison, Nuisance, learn_propensity
from skdid._core.adjustment.scores import AdjustedScores
from skdid._data.sample import Sample
from skdid._learning.builtin import Basis, Known
from skdid._learning.crossfit import Learned
from skdid._linalg.solvers import PivotedCholesky
from skdid._linalg.tall import cross, gram, sum_over_blocks, times
from skdid._utils.caching import cached_property
from skdid._utils.pooling import pooled_once
from skdid._utils.typing import Bools, Floats
from skdid.inference._covariances.scores import InfluenceScores

#: Blocks of up to so many numbers in all are kept between the passes.
_KEPT_FLOATS = 2**20
#: The positions in `Adjustment.bases`.
_PROPENSITY = 0
_OUTCOME = 1


class Method(NamedTuple):
    """`kind` is "aipw", "wls", "ipw" or "regression"."""

    kind: str
    #: Whether the balancing weights are scaled to sum to one in each cell.
    normalize: bool
    #: False if, for an effect on the treated, their cells enter by their plain means.
    models_treated: bool = True


@dataclass(frozen=True, eq=False)
class Adjustment:
    """An estimator, given fitted nuisance models."""

    sample: Sample
    comparison: Comparison
    nuisance: Nuisance
    method: Method

    @property
    def uses_learner(self) -> bool:
        used = []
        if self.method.kind != "regression":
            used.append(self.nuisance.propensity)
        if self.method.kind != "ipw":
            used += self.nuisance.outcomes
        return not all(map(self.nuisance.is_builtin, used))

    @property
    def is_orthogonal(self) -> bool:
        """Whether the error of the nuisance models has no first-order effect if both are right."""
        return self.method.kind in ("aipw", "wls")

    @property
    def is_stacked(self) -> bool:
        """Whether the influence values include the estimation of the nuisance models."""
        return not self.uses_learner and not (self.is_orthogonal and self.sample.has("folds"))

    @property
    def modelled_cells(self) -> list[int]:
        """The cells whose outcome models this method uses."""
        return [] if self.method.kind == "ipw" else self.comparison.predicted_cells

    @property
    def learned_cells(self) -> list[int]:
        """Those of them that have a learner of the user's."""
        outcomes = self.nuisance.outcomes
        return [c for c in self.modelled_cells if not self.nuisance.is_builtin(outcomes[c])]

    @property
    def n_slopes_in_sample(self) -> Floats:
        """For each cell, the slopes that were fitted to the very rows whose residuals count."""
        n_slopes = np.zeros(self.comparison.cells.size)
        if self.is_stacked:
            n_slopes[self.modelled_cells] = self.bases[_OUTCOME].width - 1
        return n_slopes

    @cached_property
    def bases(self) -> tuple[Basis, Basis]:
        """Those of the propensity model's columns and of the outcome models', which may be one."""
        first, second = self.nuisance.roles
        found = {role: Basis.of(self.sample, role) for role in {first, second}}
        return found[first], found[second]

    @cached_property
    def cell_weights(self) -> Floats:
        return self.comparison.cells.totals(self.sample.weights)

    def errors(self) -> Floats:
        """Return each row's outcome, less the first repetition's prediction for its cell."""
        errors = self.sample.y.copy()
        codes = self.comparison.cells.codes
        for cell, outcome in enumerate(self.nuisance.outcomes):
            errors -= outcome.predictions[0] * (codes == cell)
        return errors


def adjust(
    sample: Sample,
    comparison: Comparison,
    method: Method,
    propensity: Any,
    outcomes: Sequence[Any],
    trim: float | None,
    n_jobs: int | None,
) -> Adjustment:
    """Fit the nuisance models. Trimmed rows still teach them, and only leave the averages."""
    if trim is not None:
        propensity = learn_propensity(sample, comparison, propensity, n_jobs)
        comparison = comparison.trimmed(trim, comparison.is_within(propensity, trim))
    if isinstance(propensity, Learned) and isinstance(propensity.models[0][0], Known):
        require_overlap(comparison, propensity)
    reweight = method.kind == "wls"
    nuisance = Nuisance.fit(
        sample, comparison, propensity, outcomes, reweight=reweight, n_jobs=n_jobs
    )
    return Adjustment(sample, comparison, nuisance, method)


def estimate(
    adjustments: Sequence[Adjustment], contrasts: Floats, subgroup: Bools | None = None
) -> tuple[Floats, InfluenceScores]:
    """Return contrasts of the means of all the adjustments' cells, among all rows or a subgroup.

    Over repetitions of cross-fitting they are averaged, and their spread adds to the variance
    (Chernozhukov et al., 2018).
    """
    n_repeats = len(adjustments[0].nuisance.propensity.models)
    influence, loadings = np.zeros((2, len(contrasts), adjustments[0].sample.n_rows))
    values = np.zeros((n_repeats, len(contrasts)))
    for adjustment, own in zip(adjustments, np.hsplit(contrasts, len(adjustments)), strict=True):
        for repeat in range(n_repeats):
            means = _Means(adjustment, repeat, subgroup)
            values[repeat] += own @ means.values
            means.add_influence(own / n_repeats, influence, loadings)
    spread = values - values.mean(axis=0)
    extra = spread.T @ spread / n_repeats
    scores = AdjustedScores(
        values=influence.T,
        loadings=loadings.T,
        n_fitted=1,
        extra=extra,
        cells=adjustments[0].comparison.cells,
        n_slopes=adjustments[0].n_slopes_in_sample,
        errors=adjustments[0].errors,
        weights=adjustments[0].sample.weights,
    )
    return values.mean(axis=0), scores


class Block:
    """The ingredients of the means, on some rows.

    The weights and predictions may have an axis for replicates, just before that of the rows.
    """

    def __init__(
        self,
        adjustment: Adjustment,
        rows: slice,
        weights: Floats,
        propensity: Floats,
        predicted: Floats,
        counted: Bools | bool = True,
    ) -> None:
        comparison = adjustment.comparison
        kind = adjustment.method.kind
        y = adjustment.sample.y[rows]
        # The cells' numbers lie along the first axis, before those of the weights.
        cells = np.arange(comparison.cells.size).reshape(-1, *[1] * weights.ndim)
        counted = counted & comparison.counted(rows)
        self.rows = rows
        self.treated = comparison.treated[rows]
        self.weights = weights
        self.propensity = propensity
        self.bases: dict[Basis, Floats] = {}

        #: The balancing weights, and their derivatives in the propensity.
        self.balance = np.ones(y.size)
        self.slope = np.zeros(y.size)
        if kind != "regression":
            self.balance, self.slope = comparison.balancing(propensity, rows)

        is_plain_mean = (cells % 2 == 1) & (not adjustment.method.models_treated)
        #: Which cells have an outcome model. The others predict zero.
        self.modelled = ~is_plain_mean & (kind != "ipw")
        self.predicted = predicted * self.modelled
        self.residuals = y - self.predicted

        #: The weights of each cell's own rows.
        self.in_cell = weights * (comparison.cells.codes[rows] == cells)
        #: The weights with which each cell's outcome model was fitted.
        self.emphasis = self.in_cell * self.balance if kind == "wls" else self.in_cell
        #: The weights of the target population, over which the predictions are averaged.
        self.target = weights * (counted & self.treated if comparison.on_treated else counted)
        # A cell that is itself the target needs no model, whatever the method.
        is_target = (cells == 1) & (comparison.on_treated and cells.size == 2)
        adds_residuals = (kind != "regression") | is_target | is_plain_mean
        #: The weights of the residuals, before balancing.
        self.mass = self.in_cell * (counted & adds_residuals)

    def sums(self) -> tuple[Floats, ...]:
        """Return the arguments of `Ratios.of`."""
        mass = self.mass * self.balance
        predictions = np.einsum("...i,...i->...", self.predicted, self.target)
        residuals = np.einsum("...i,...i->...", self.residuals, mass)
        return self.target.sum(axis=-1), predictions, mass.sum(axis=-1), residuals


class Ratios(NamedTuple):
    """The means, and their denominators: of the predictions, and of the residuals."""

    means: Floats
    size: Floats
    scale: Floats
    #: The weighted mean residual if the weights are normalised, and else zero.
    centre: Floats

    @classmethod
    def of(cls, sums: Sequence[Floats], normalize: bool) -> Ratios:
        size, predictions, mass, residuals = sums
        scale = np.where(normalize & (mass > 0), mass, size)
        correction = residuals / scale
        centre = correction if normalize else np.zeros_like(correction)
        return cls(predictions / size + correction, size, scale, centre)


class _Means:
    """The cells' means in one repetition. Each step is a pass over the blocks."""

    def __init__(self, adjustment: Adjustment, repeat: int, subgroup: Bools | None) -> None:
        self._adjustment = adjustment
        self._repeat = repeat
        self._subgroup = subgroup
        self._width = max(x.width for x in adjustment.bases) if adjustment.is_stacked else 0
        self._blocks: dict[int, Block] = {}  # A small sample's are kept between the passes.
        normalize = adjustment.method.normalize
        self.values, self._size, scale, centre = Ratios.of(self._pooled(Block.sums), normalize)
        self._scale = scale[:, None]
        self._centre = centre[:, None]
        if adjustment.is_stacked:
            self._solve_stacked(n_cells=scale.size)

    def _solve_stacked(self, n_cells: int) -> None:
        """Find how the means respond to the scores of the outcome models and of the logit.

        That is each mean's derivative in a model's coefficients, times the inverse of the model's
        information (Newey and McFadden, 1994, theorem 6.1).
        """
        kind = self._adjustment.method.kind
        of_propensity, of_outcomes = (basis.rotation for basis in self._adjustment.bases)
        self._by_outcome = np.zeros((n_cells, len(of_outcomes)))
        self._by_propensity = np.zeros((n_cells, len(of_propensity)))
        if kind != "ipw":
            by_cell = zip(*self._pooled(self._outcome_equations), strict=True)
            self._by_outcome = np.array([_solve(of_outcomes, *equations) for equations in by_cell])
        if kind != "regression" and not self._adjustment.nuisance.knows_propensity:
            curvature, gradient = self._pooled(self._propensity_equations)
            self._by_propensity = _solve(of_propensity, curvature, gradient.T).T

    def add_influence(self, contrasts: Floats, influence: Floats, loadings: Floats) -> None:
        """Add each row's influence on the contrasts, and their derivatives in its outcome."""

        def add(block: Block) -> tuple[()]:
            # A row's outcome moves a mean directly, and indirectly through the outcome model.
            direct = block.mass * block.balance / self._scale
            values = (
                block.target / self._size * (block.predicted - self.values[:, None] + self._centre)
            )
            values += direct * (block.residuals - self._centre)
            if self._adjustment.is_stacked:
                indirect = (
                    times(self._basis(block, _OUTCOME), self._by_outcome.T).T * block.emphasis
                )
                values += indirect * block.residuals
                logit_residuals = block.weights * (block.treated - block.propensity)
                values += (
                    times(self._basis(block, _PROPENSITY), self._by_propensity.T).T
                    * logit_residuals
                )
                direct += indirect
            elif self._adjustment.method.kind == "regression":
                # How a learner responds to a row is unknown. Take it to move as a mean does.
                direct = block.in_cell / self._adjustment.cell_weights[:, None]
            influence[:, block.rows] += contrasts @ values
            loadings[:, block.rows] += contrasts @ direct / np.sqrt(block.weights)
            return ()

        self._total(add)

    def _outcome_equations(self, block: Block) -> tuple[Floats, Floats]:
        """Return each model's X'W X, and X' times its mean's derivative in the predictions."""
        basis = self._basis(block, _OUTCOME)
        derivative = (
            block.target / self._size - block.mass * block.balance / self._scale
        ) * block.modelled
        return np.array([gram(basis, w) for w in block.emphasis]), cross(derivative.T, basis)

    def _propensity_equations(self, block: Block) -> tuple[Floats, Floats]:
        """Return the logit's information, and X' times each mean's derivative in its index."""
        basis = self._basis(block, _PROPENSITY)
        spread = block.propensity * (1 - block.propensity)
        derivative = block.mass / self._scale * (block.residuals - self._centre)
        if self._adjustment.method.kind == "wls":
            derivative += (
                times(self._basis(block, _OUTCOME), self._by_outcome.T).T
                * block.in_cell
                * block.residuals
            )
        return gram(basis, block.weights * spread), cross(derivative.T, basis, block.slope * spread)

    def _basis(self, block: Block, model: int) -> Floats:
        """Return the block's columns for the propensity model or for the outcome models."""
        if (basis := self._adjustment.bases[model]) not in block.bases:
            block.bases[basis] = basis.summands(block.rows, block.weights.size).T
        return block.bases[basis]

    def _pooled(self, terms: Callable[[Block], tuple[Any, ...]]) -> list[Any]:
        return pooled_once(lambda: self._total(terms))

    def _total(self, terms: Callable[[Block], tuple[Any, ...]]) -> list[Any]:
        sample = self._adjustment.sample
        nuisance = self._adjustment.nuisance

        def of_rows(rows: slice) -> tuple[Any, ...]:
            if rows.start in self._blocks:
                return terms(self._blocks[rows.start])
            propensity = nuisance.propensity.predictions[self._repeat, rows]
            predicted = np.array([x.predictions[self._repeat, rows] for x in nuisance.outcomes])
            weights = np.ones(propensity.size) if sample.weights is None else sample.weights[rows]
            counted = True if self._subgroup is None else self._subgroup[rows]
            block = Block(self._adjustment, rows, weights, propensity, predicted, counted)
            if sample.n_rows * max(self._width, 10) < _KEPT_FLOATS:
                self._blocks[rows.start] = block
            return terms(block)

        return sum_over_blocks(of_rows, sample.n_rows, self._width)


def _solve(rotation: Floats, curvature: Floats, gradient: Floats) -> Floats:
    """Solve in an orthonormal basis, ignoring directions that a model's rows do not span."""
    curvature = rotation.T @ curvature @ rotation
    factored = PivotedCholesky(curvature, np.full(len(curvature), curvature[0, 0]))
    return rotation @ factored.solve(rotation.T @ gradient)
