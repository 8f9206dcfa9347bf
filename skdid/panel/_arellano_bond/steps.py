"""One-step and two-step GMM on a dynamic panel, and the tests of its errors and its levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from skdid._core.regression.gmm import Weighted, whitener_of
from skdid._linalg.groups import dense
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test
from skdid.panel._arellano_bond.instruments import HOW_TO_LIMIT
from skdid.panel._arellano_bond.moments import Stacked

#: The variance that a moment gets if it is fitted exactly, as a share of the largest.
_EXACT_VARIANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Solved:
    """A GMM estimate, with each cluster's influence on it."""

    estimate: Weighted
    influence: Floats
    n_moments: int

    @property
    def response(self) -> Floats:
        """The estimate's derivative in the moments."""
        return self.estimate.response @ self.estimate.combinations.T


def one_step(data: Stacked) -> Solved:
    """Estimate with the weights that are efficient for independent errors."""
    n_instruments = data.instruments.shape[1]
    check_memory(
        3.0 * data.clusters.size * n_instruments,
        f"The moments of {n_instruments:,} instruments",
        HOW_TO_LIMIT,
    )
    whitener = data.first_whitener
    estimate = data.minimise(whitener)
    moments = data.moments(data.residuals(estimate.coef))
    influence = moments @ estimate.combinations @ estimate.response.T
    return Solved(estimate, influence, len(whitener))


def two_step(data: Stacked, first: Solved) -> Solved:
    """Reweight by the first step's moments, and carry that step's error into the influence.

    The sandwich of this influence is Windmeijer's (2005) corrected variance.
    """
    moments = data.moments(data.residuals(first.estimate.coef))
    whitener = whitener_of(_spread_of(moments), allow_singular=True)
    estimate = data.minimise(whitener)
    response = estimate.response @ estimate.combinations.T
    totals = data.instruments.T @ data.residuals(estimate.coef)
    weighted = whitener.T @ (whitener @ totals)
    # The derivative of the moments' covariance in each parameter, times `weighted`. The covariance
    # is a sum of products g g', so the derivative has a term for each of the two factors.
    by_row = (moments @ weighted)[data.clusters.codes]
    change = dense(data.instruments.T @ (sparse.diags_array(by_row) @ data.regressors))
    change += moments.T @ dense(data.clusters.matrix(data.instruments @ weighted) @ data.regressors)
    through_weights = first.influence @ (response @ change).T
    influence = moments @ response.T + through_weights
    return Solved(estimate, influence, len(whitener))


def _spread_of(moments: Floats) -> Floats:
    """Return the moments' covariance, in which none consists of rounding error.

    The first step fits the moment of a dummy for a single row exactly. A small variance of its own
    keeps it so, and leaves the other moments' weights as they would be without that row.
    """
    squares = np.square(moments).sum(axis=0)
    is_exact = squares < np.finfo(float).eps * squares.max()
    moments = moments * ~is_exact
    small_variances = np.where(is_exact, _EXACT_VARIANCE * squares.max(), 0.0)
    return moments.T @ moments + np.diag(small_variances)


def serial_correlation(data: Stacked, solved: Solved, order: int) -> HypothesisTest | None:
    """Test that differenced errors `order` periods apart are uncorrelated (Arellano and Bond)."""
    earlier = np.arange(data.y.size)
    for _ in range(order):
        earlier = np.append(data.previous, -1)[earlier]
    if (earlier < 0).all():
        return None
    errors = data.residuals(solved.estimate.coef)
    lagged = np.append(errors, 0)[earlier]
    products = data.clusters.sums(errors * lagged)
    slope = data.regressors.T @ lagged
    # The variance of the sum of products, plus what the estimate's error adds through `slope`, less
    # twice the covariance of the two.
    variance = products @ products + np.square(solved.influence @ slope).sum()
    variance -= 2 * slope @ solved.response @ (data.moments(errors).T @ products)
    z = float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
    p_value = float(2 * special.ndtr(-abs(z)))
    return HypothesisTest(f"Arellano-Bond AR({order}) z", z, 1, None, p_value)


def difference_in_hansen(data: Stacked, first: Solved, second: Solved) -> HypothesisTest | None:
    """Test the instruments of the levels, by how far J falls without them.

    Both criteria use one estimate of the moments' covariance, so the difference is not negative.
    None if the other instruments do not identify the model.
    """
    spread = _spread_of(data.moments(data.residuals(first.estimate.coef)))
    spread[data.of_levels] = 0
    spread[:, data.of_levels] = 0
    whitener = whitener_of(spread, allow_singular=True)
    try:
        fall = second.estimate.criterion - data.minimise(whitener).criterion
    except IdentificationError:
        return None
    df = second.n_moments - len(whitener)
    return chi2_test("Difference-in-Hansen", max(fall, 0), df) if df > 0 else None
