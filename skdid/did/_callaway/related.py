"""A panel's cells under the built-in models, where related cells share most of their work.

The cells of one cohort that have the same earlier period have nearly the same units, with the same
covariates. So those are gathered and made orthonormal once, and each logit starts where the last
one ended. The estimates and influence values are Sant'Anna and Zhao's (2020), in closed form. A
cell with a collinear covariate, no overlap or a slow logit is left to the general code.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from skdid._core.adjustment.nuisance import NuisanceModels, clipped
from skdid._data.designs.encoding import Encoding
from skdid._learning.builtin import OLS, Basis, Constant, Logit
from skdid._linalg.logistic import probability
from skdid._utils.messages import quiet
from skdid._utils.threads import each
from skdid._utils.typing import Bools, Floats, Learner
from skdid.did._callaway.cells import Cell, CellData, Comparer, Estimate, is_separated

#: Cross-products with a larger condition number are left to code that does not form them.
_MOST_CONDITION = 1e4
#: Newton's steps shrink quadratically, so after one that is shorter the error is only rounding.
_LAST_STEP = 1e-6
_MOST_STEPS = 12
#: The odds of a higher propensity have lost too many digits.
_CERTAIN = 1 - 1e-6


def compare_related(comparer: Comparer, cells: Sequence[Cell]) -> list[Estimate | str]:
    """Return what `comparer` gives for each cell."""
    families = defaultdict(list)
    for cell in cells:
        families[cell.cohort, min(cell.period, cell.base)].append(cell)
    found: dict[Cell, Estimate | str] = {}
    for results in each(partial(_compare, comparer), families.values(), comparer.sample.n_rows):
        found |= results
    return [found[cell] for cell in cells]


def _compare(comparer: Comparer, cells: list[Cell]) -> dict[Cell, Estimate | str]:
    earlier = min(cells[0].period, cells[0].base)
    widest = Cell(cells[0].cohort, earlier, earlier, min(cell.clean for cell in cells))
    data = comparer.data_of(widest)
    family = _Family(comparer, data) if data.arms.counts.all() else None
    return {cell: comparer(cell, family) for cell in cells}


class _Family:
    """The covariates of all units that some related cells use."""

    def __init__(self, comparer: Comparer, data: CellData) -> None:
        self._comparer = comparer
        self._positions = np.zeros(data.sources[-1] + 1, dtype=np.intp)
        self._positions[data.sources] = np.arange(data.sources.size)
        covariates = comparer.part(data.rows, data.y).columns("covariates")
        with quiet():
            self._encoding = Encoding.learn(covariates)
        columns = self._encoding.expand(covariates)
        self._basis, self._solution = Basis.fit(columns, data.arms.codes.astype(float), None)
        self._is_regular = not (self._solution.omitted.size or self._solution.borderline)
        # The columns get a mean square of one, so that steps have one scale for any number of rows.
        self._scale = np.sqrt(data.rows.size)
        self._design = np.ascontiguousarray(self._basis.rows(slice(None), data.rows.size))
        self._design *= self._scale
        self._start = np.zeros(self._basis.width)

    def __call__(self, data: CellData, weights: Floats | None) -> Estimate | None:
        """Return the cell's estimate, or None if it needs the general code."""
        if not self._is_regular:
            return None
        x = self._design.take(self._positions[data.sources], axis=1)
        w = np.ones(data.y.size) if weights is None else weights
        treated = data.arms.codes == 1
        of_controls = w * ~treated
        kind = self._comparer.method.kind
        outcome_model: Learner = Constant()
        propensity_model: Learner = Constant()
        n_clipped = 0

        # The effect is the treated units' mean residual, less that of the reweighted controls.
        residuals = data.y
        if kind != "ipw":
            products = (x * of_controls) @ x.T
            if not _is_well_conditioned(products):
                return None
            level = of_controls @ data.y / of_controls.sum()  # Taking it out saves digits.
            slopes = np.linalg.solve(products, x @ (of_controls * (data.y - level)))
            residuals = data.y - level - slopes @ x
            outcome_model = OLS.of(self._basis, self._solution, self._scale * slopes, level)
        shares = w * treated / (w @ treated)
        effect = shares @ residuals
        influence = shares * (residuals - effect)
        if kind != "regression":
            if (logit := self._logit(x, treated, w)) is None:
                return None
            propensity, information = logit
            bounded = clipped(propensity, self._comparer.clip, on_treated=True)
            is_clipped = bounded < propensity
            n_clipped = int(np.count_nonzero(is_clipped))
            balance = of_controls * bounded / (1 - bounded)
            balance /= balance.sum()
            correction = balance @ residuals
            spread = balance * (residuals - correction)
            through_logit = np.linalg.solve(information, x @ (spread * ~is_clipped)) @ x
            effect -= correction
            influence -= spread + through_logit * w * (treated - propensity)
            shares -= balance
            propensity_model = Logit.of(self._basis, self._solution, self._scale * self._start)
        if kind != "ipw":
            through_slopes = of_controls * (np.linalg.solve(products, x @ shares) @ x)
            influence -= through_slopes * residuals
            shares -= through_slopes
        models = NuisanceModels(
            encoding=self._encoding,
            propensity=[[propensity_model]],
            outcomes=[[[outcome_model]], [[Constant()]]],
            clip=self._comparer.clip,
            on_treated=True,
        )
        loadings = shares / np.sqrt(w)
        return Estimate(
            effect, data.sources, influence, loadings, n_clipped=n_clipped, models=models
        )

    def _logit(self, x: Floats, treated: Bools, w: Floats) -> tuple[Floats, Floats] | None:
        """Return the propensities and the information, and keep the slopes as the next start."""
        slopes = self._start
        is_solved = False
        for _ in range(_MOST_STEPS):
            propensity = probability(slopes @ x)
            information = (x * (w * propensity * (1 - propensity))) @ x.T
            if not _is_well_conditioned(information):
                return None
            if is_solved:
                self._start = slopes
                has_overlap = propensity.max() < _CERTAIN and not is_separated(propensity, treated)
                return (propensity, information) if has_overlap else None
            step = np.linalg.solve(information, x @ (w * (treated - propensity)))
            slopes = slopes + step
            is_solved = np.abs(step).max() < _LAST_STEP
        return None


def _is_well_conditioned(products: Floats) -> bool:
    values = np.linalg.eigvalsh(products)
    return bool(values[0] * _MOST_CONDITION > values[-1])
