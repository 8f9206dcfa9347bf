"""Replicates with the built-in models, many at once: a cluster drawn twice has twice the weight.

Arrays have a row for each replicate, and a column for each row of the sample.
"""

import numpy as np
from scipy.special import logit

from skdid._core.adjustment.means import Adjustment, Block, Ratios
from skdid._linalg.groups import Groups
from skdid._linalg.logistic import probability
from skdid._linalg.newton import maximise_nearby
from skdid._linalg.solvers import solve_stack
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import IdentificationError
from skdid.inference._fit import BatchRefit

#: The most products of pairs of columns. Past this, plain refits lose little time to overhead.
_MAX_PAIR_FLOATS = 2**23


def batch_refit(adjustment: Adjustment, contrasts: Floats, cluster: Groups) -> BatchRefit | None:
    """Refit both models and the contrasts of the means, if there is no learner, fold or trim."""
    sample = adjustment.sample
    comparison = adjustment.comparison
    kind = adjustment.method.kind
    if adjustment.uses_learner or sample.has("folds") or comparison.trim is not None:
        return None
    shared, other = adjustment.bases
    is_too_large = shared.width**2 * sample.n_rows > _MAX_PAIR_FLOATS
    if shared is not other or shared.borderline or is_too_large:
        return None
    shares = np.ones(sample.n_rows) if sample.weights is None else sample.weights.copy()
    basis = shared.rows(slice(None), sample.n_rows) * np.sqrt(shares.sum())
    shares /= shares.sum()
    fitted = adjustment.nuisance.propensity.predictions[0]
    # Each replicate's logit starts from the full sample's coefficients.
    start = basis @ (shares * logit(fitted.clip(1e-12, 1 - 1e-12)))
    models = _Models(basis, sample.y)
    cells = [comparison.cells.codes == cell for cell in range(comparison.cells.size)]

    def refit(counts: Floats) -> Floats:
        weights = counts[:, cluster.codes] * shares
        failed = np.zeros(len(counts), dtype=bool)
        propensity = fitted
        if kind != "regression" and not adjustment.nuisance.knows_propensity:
            coef = models.logits(comparison.treated, weights, start)
            propensity = probability(np.nan_to_num(coef) @ basis)
            failed = np.isnan(coef[:, 0])
        emphasis = weights * comparison.balancing(propensity)[0] if kind == "wls" else weights
        predicted = np.array([models.lines(emphasis * rows) for rows in cells])
        sums = Block(adjustment, slice(None), weights, propensity, predicted).sums()
        means = Ratios.of(sums, adjustment.method.normalize).means
        return np.where(failed, np.nan, contrasts @ means).T

    def refit_or_pass(counts: Floats) -> Floats:
        try:
            with np.errstate(invalid="ignore", divide="ignore"):  # A replicate may lack a cell.
                return refit(counts)
        except IdentificationError:
            return np.full((len(counts), len(contrasts)), np.nan)

    return refit_or_pass


class _Models:
    """The built-in models, in a basis that is orthonormal under the sample's weights."""

    def __init__(self, basis: Floats, y: Floats) -> None:
        self.basis = basis
        self._level = y.mean()
        self._times_y = basis * (y - self._level)
        self._pairs = (basis[:, None] * basis).reshape(-1, basis.shape[1])

    def logits(self, treated: Bools, weights: Floats, start: Floats) -> Floats:
        """Return the coefficients of each replicate's logit."""

        def derivatives(points: Floats, which: Ints) -> tuple[Floats, Floats]:
            p = probability(points @ self.basis)
            own = weights[which]
            return own * (treated - p) @ self.basis.T, self._grams(own * p * (1 - p))

        return maximise_nearby(derivatives, start, len(weights))

    def lines(self, weights: Floats) -> Floats:
        """Return the predictions of each replicate's least squares."""
        coef = solve_stack(self._grams(weights), (weights @ self._times_y.T)[..., None])[..., 0]
        return self._level + coef @ self.basis

    def _grams(self, weights: Floats) -> Floats:
        return (weights @ self._pairs.T).reshape(-1, len(self.basis), len(self.basis))
