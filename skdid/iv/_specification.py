"""Tests of overidentification and of endogeneity, under the covariance of the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skdid._core.regression.gmm import minimise, whitener_of
from skdid._linalg.rank import independent_columns
from skdid._utils.messages import warn
from skdid.exceptions import (
    IdentificationError,
    InferenceWarning,
)
from skdid.inference._covariances.correlated import KERNELS, spread_of_moments
from skdid.inference._covariances.sandwich import (
    SANDWICHES,
)
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test
from skdid.iv._auxiliary import Auxiliary
from skdid.iv._fit import IVFit


def overidentification(aux: Auxiliary) -> HypothesisTest | None:
    """Return Sargan's (1958) test under iid errors, and else Hansen's (1982) J."""
    if not aux.system.n_overidentifying:
        return None
    return _sargan(aux.fit) if aux.cov_type == "iid" else _hansen(aux)


def _sargan(fit: IVFit) -> HypothesisTest:
    """Return n times the R² of the residuals on all instruments."""
    system = fit.system
    scores = fit.scores
    errors = system.residual(fit.solution.coef)
    n = scores.n_obs - max(scores.absorber.rank - 1, 0)
    explained = np.square(system.projected @ errors).sum()
    total = max(scores.residual_sum_of_squares, 1e-300)
    return chi2_test("Sargan", n * explained / total, system.n_overidentifying)


def _hansen(aux: Auxiliary) -> HypothesisTest:
    """Return the minimum of the efficiently weighted GMM criterion."""
    fit = aux.fit
    system = aux.system
    df = system.n_overidentifying
    name = "Hansen J"
    if aux.cov_type not in SANDWICHES + KERNELS:
        name += " (CR0)" if fit.sample.has("cluster") else " (HC0)"
    if aux.unsupported.any():
        return chi2_test(name, np.nan, df)
    if fit.criterion is not None:
        return chi2_test(name, fit.criterion, df)
    moments = replace(fit.scores, root=system.root, transform=system.select_excluded)
    spread = spread_of_moments(fit.sample, moments)
    try:
        whitener = whitener_of(spread)
    except IdentificationError:
        warn("Hansen's J is NaN: it needs more clusters than instruments.", InferenceWarning)
        return chi2_test(name, np.nan, df)
    on_excluded = system.projected[system.n_exogenous :]
    efficient = minimise(on_excluded[:, system.equation.endogenous], on_excluded[:, -1], whitener)
    return chi2_test(name, efficient.criterion, df)


def endogeneity(aux: Auxiliary) -> HypothesisTest | None:
    """Test the first-stage residuals as extra regressors in least squares (Wu-Hausman)."""
    system = aux.system
    equation = system.equation
    k = system.ols.kept.size
    # Each regressor is written as a combination of the equation's columns.
    identity = np.eye(equation.outcome + 1)
    floors = equation.partialled.floors
    controls = [system.unexplained(identity[column]) for column in equation.endogenous]
    regressors = np.column_stack([*identity[system.ols.kept], *controls])
    limits = floors[np.concatenate([system.ols.kept, equation.endogenous])]
    kept, basis, upper = independent_columns(system.triangle @ regressors, limits)
    if kept.size == k:  # The instruments fit the regressors exactly, so no residual is left.
        return None
    root = regressors[:, kept] @ np.linalg.inv(upper)
    coordinates = basis.T @ system.triangle[:, -1]
    scores = LinearScores.of_columns(
        equation.partialled,
        np.arange(len(identity)),
        identity[-1] - root @ coordinates,
        design=equation.partialled.matrix,
        root=root,
        transform=np.eye(kept.size)[k:],
        absorber=equation.absorber,
    )
    return aux.test("Wu-Hausman F", coordinates[k:], aux.covariance(scores))
