"""The strength of the first stages, under the covariance of the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skdid._utils.messages import note, quiet
from skdid._utils.typing import Floats
from skdid.inference._covariances.sandwich import (
    Covariance,
)
from skdid.inference._estimates import inference_table
from skdid.inference._testing.hypothesis import HypothesisTest, f_test
from skdid.inference._testing.wald import (
    TOLERATED_RATE,
)
from skdid.iv._auxiliary import Auxiliary
from skdid.iv._strength import MANY_INSTRUMENTS, warn_if_weak
from skdid.iv._system import PERFECT_CORRELATION, System

#: The share of the worst bias that the effective F's critical value allows.
_TOLERATED_BIAS = 0.1


class FirstStage(NamedTuple):
    #: A row for each endogenous regressor.
    strength: pd.DataFrame
    #: A row for each endogenous regressor and excluded instrument.
    coefficients: pd.DataFrame
    rank_test: HypothesisTest


def first_stage(aux: Auxiliary) -> FirstStage:
    """Describe each first stage, test their joint rank, and warn if the instruments are weak.

    The effective F is that of Montiel Olea and Pflueger (2013). In an orthonormal basis of the
    instruments net of the covariates, it is the squared coefficients over their summed variances.
    """
    system = aux.system
    equation = system.equation
    is_single = equation.endogenous.size == 1
    rows = {}
    tables = {}
    for column in equation.endogenous:
        regressor = system.combination([column], 1)
        estimate, covariance = aux.on_instruments(regressor)
        total = np.square(system.net[:, column]).sum()
        explained = estimate @ estimate
        if _is_explained(system, regressor, column):
            test = _certain_rejection(f"First-stage F ({aux.cov_type})", estimate.size, covariance)
            effective_f = np.inf
        else:
            test = aux.test("First-stage F", estimate, covariance)
            effective_f = explained / np.trace(covariance.matrix)
        conditional = test if is_single else _conditional_test(aux, column)
        rows[equation.names[column]] = {
            "partial_r2": explained / total,
            "f_statistic": test.statistic,
            "df": test.df,
            "df_denom": test.df_denom,
            "p_value": test.p_value,
            "effective_f": effective_f,
            "effective_f_critical": _critical_value(covariance.matrix) if is_single else np.nan,
            "sw_f": conditional.statistic,
            "sw_p_value": conditional.p_value,
        }
        tables[equation.names[column]] = _coefficient_table(system, estimate, covariance)
    strength = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="endog"))

    name = "Cragg-Donald rank F" if aux.cov_type == "iid" else "Kleibergen-Paap rank F"
    # With one endogenous regressor, the test of the rank is its first-stage F test.
    joint = _rank_test(aux, name) if len(rows) > 1 else conditional
    # The published statistic is per instrument, though the test has fewer degrees of freedom.
    statistic = joint.statistic * joint.df / system.excluded.size
    rank_test = replace(joint, name=f"{name} ({aux.cov_type})", statistic=statistic)

    warn_if_weak(aux.fit, strength, rank_test)
    if joint.df <= MANY_INSTRUMENTS and aux.actual_size(joint, quick=True) > TOLERATED_RATE:
        note(
            "Too few clusters or rows carry the instruments for this covariance, so the p-values "
            "of the diagnostics are likely too small. For those, use cov_type='jackknife_df'."
        )
    return FirstStage(strength, pd.concat(tables, names=["endog", "instrument"]), rank_test)


def reduced_form(aux: Auxiliary) -> pd.DataFrame:
    """Tabulate the excluded instruments' coefficients in the regression of y on all of them."""
    system = aux.system
    with quiet():  # The first stage has spoken of this covariance.
        found = aux.on_instruments(system.combination([system.equation.outcome], 1))
    return _coefficient_table(system, *found).rename_axis("instrument")


def _coefficient_table(system: System, estimate: Floats, covariance: Covariance) -> pd.DataFrame:
    """Turn coordinates in the orthonormal basis into the excluded instruments' coefficients."""
    k = system.n_exogenous
    to_slopes = system.root[k:, k:]
    variances = np.diag(to_slopes @ covariance.matrix @ to_slopes.T)
    stderr = np.sqrt(variances.clip(0))
    df = np.array([covariance.df_of(row[None]) for row in to_slopes])
    names = system.equation.names_of(system.excluded)
    return inference_table(names, to_slopes @ estimate, stderr, df, 0.05)


def _critical_value(covariance: Floats) -> float:
    """Return the 5% critical value of the effective F, for a bias of at most 10% of the worst.

    It is Montiel Olea and Pflueger's (2013) simplified one, which holds for TSLS and for LIML.
    """
    if np.isnan(covariance).any() or not np.trace(covariance) > 0:
        return np.nan
    # Patnaik's approximation: a noncentral chi-squared, with effective degrees of freedom.
    shares = np.linalg.eigvalsh(covariance / np.trace(covariance))
    x = 1 / _TOLERATED_BIAS
    df = (1 + 2 * x) / (shares @ shares + 2 * x * shares[-1])
    return float(special.chndtrix(0.95, df, x * df) / df)


def _conditional_test(aux: Auxiliary, column: int) -> HypothesisTest:
    """Test that the instruments move one regressor apart from the others.

    Its two-stage residual is regressed on the instruments (Sanderson and Windmeijer, 2016).
    """
    system = aux.system
    others = np.setdiff1d(system.equation.endogenous, column)
    predicted = system.projected[system.n_exogenous :]
    basis, upper = np.linalg.qr(predicted[:, others])
    slopes = np.linalg.solve(upper, basis.T @ predicted[:, column])
    residual = system.combination([column, *others], [1, *-slopes])
    estimate, covariance = aux.on_instruments(residual)
    df = estimate.size - others.size
    if _is_explained(system, residual, column):
        return _certain_rejection("", df, covariance)
    joint = aux.test("Sanderson-Windmeijer F", estimate, covariance)
    return f_test("", joint.statistic * estimate.size / df, df, joint.df_denom or np.nan)


def _rank_test(aux: Auxiliary, name: str) -> HypothesisTest:
    """Test that the instruments leave one direction of the endogenous regressors unmoved.

    The singular vectors give the least-moved direction, and the instruments that the other
    directions do not use up (Cragg and Donald, 1993; Kleibergen and Paap, 2006).
    """
    system = aux.system
    endogenous = system.equation.endogenous
    to_orthonormal = np.linalg.inv(np.linalg.qr(system.net[:, endogenous])[1])
    predicted = system.projected[system.n_exogenous :, endogenous]
    left, correlations, right = np.linalg.svd(predicted @ to_orthonormal)
    weakest = system.combination(endogenous, to_orthonormal @ right[-1])
    spare_instruments = left.T[endogenous.size - 1 :]
    estimate, covariance = aux.on_instruments(weakest, spare_instruments)
    if correlations[-1] > PERFECT_CORRELATION:
        return _certain_rejection(name, estimate.size, covariance)
    return aux.test(name, estimate, covariance)


def _is_explained(system: System, combination: Floats, column: int) -> bool:
    """Say whether the instruments leave no more of a combination than `column`'s rounding error."""
    residual = system.triangle @ system.unexplained(combination)
    return bool(np.linalg.norm(residual) <= system.equation.partialled.floors[column])


def _certain_rejection(name: str, df: int, covariance: Covariance) -> HypothesisTest:
    """Return the F test of a regression that has no residual."""
    return HypothesisTest(name, np.inf, df, covariance.df, 0.0)
