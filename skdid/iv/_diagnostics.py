"""Tests of an instrumented equation, each under the covariance of the fit."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from skdid._core.regression.gmm import minimise, whitener_of
from skdid._core.regression.linear import all_bases, stand_ins
from skdid._data.columns import Factor
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._linalg.rank import independent_columns
from skdid._utils.caching import cached_property
from skdid._utils.messages import listing, note, quiet, warn
from skdid._utils.pooling import is_partitioned
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import (
    IdentificationError,
    InferenceWarning,
    TooLargeError,
)
from skdid.inference._covariances.adjusted import has_uneven_weights
from skdid.inference._covariances.correlated import KERNELS, covariance_in, spread_of_moments
from skdid.inference._covariances.effective import EffectiveClusters, joint_df
from skdid.inference._covariances.safeguards import warn_of_short_cr2
from skdid.inference._covariances.sandwich import (
    JACKKNIVES,
    SANDWICHES,
    Covariance,
    small_sample_factor,
)
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._covariances.screening import screen
from skdid.inference._covariances.support import Leverage, support_of
from skdid.inference._estimates import inference_table
from skdid.inference._fit import Context, Fit
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test, f_test
from skdid.inference._testing.wald import (
    TOLERATED_RATE,
    quadratic_form,
    rejection_rate,
    wald_result,
)
from skdid.iv._fit import IVFit
from skdid.iv._strength import MANY_INSTRUMENTS, warn_if_weak
from skdid.iv._system import System

_TOLERATED_BIAS = 0.1
#: CR2's own degrees of freedom cost the fourth power of the number of terms.
_MOST_HTZ_TERMS = 30


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Regressions among an equation's columns, under one kind of covariance."""

    fit: IVFit
    cov_type: str

    @classmethod
    def of(cls, fit: IVFit, estimator: Specification) -> Auxiliary:
        """Follow the estimator's covariance. The bootstrap's is replaced by the default one.

        So is a jackknife that has no closed form here: one that is multiway, too large, or on a
        partitioned frame.
        """
        own = estimator.cov_type
        one_way = len(fit.sample.factors("cluster")) < 2
        if own in JACKKNIVES and is_partitioned():
            note("On a Dask frame, the first stage and the diagnostics use CR1, not the jackknife.")
        elif own in JACKKNIVES and one_way:
            with suppress(TooLargeError):
                fit.scores.hat(fit.blocks)
                return cls(fit, own)
        return cls(fit, estimator._covariances.analytic_for(fit))

    @property
    def system(self) -> System:
        return self.fit.system

    def covariance(self, scores: LinearScores) -> Covariance:
        """The scores' loadings are orthonormal."""
        found = covariance_in(self.fit.system.equation.sample, scores, self.cov_type)
        own = found.satterthwaite
        is_rough = isinstance(own, EffectiveClusters) and own.lacks_shares
        if own is not None and (is_rough or scores.n_estimates > _MOST_HTZ_TERMS):
            return found._replace(joint_df=joint_df(scores, self.fit.blocks))
        return found

    def test(self, name: str, estimate: Floats, found: Covariance) -> HypothesisTest:
        test = self.refer(quadratic_form(estimate, found.matrix, name), found)
        return replace(test, name=f"{name} ({self.cov_type})")

    def refer(self, wald: float, found: Covariance) -> HypothesisTest:
        """Turn a Wald statistic into an F test, or into Hotelling's if the covariance has one."""
        q = len(found.matrix)
        df = found.joint_df or found.df_of(np.eye(q))
        return wald_result(wald, q, df, found.satterthwaite is not None)

    @cached_property
    def _reduced(self) -> Fit:
        return _reduced_form(self.system, self.fit.scores)

    @cached_property
    def _leverages(self) -> list[tuple[Factor | None, Leverage]]:
        """The leverage on the instruments' coefficients, in each dimension of the clusters."""
        fit = self._reduced
        return [(c, Leverage.of(fit, c)) for c in fit.sample.factors("cluster") or (fit.blocks,)]

    @cached_property
    def unsupported(self) -> Bools:
        """Flag the excluded instruments whose coefficients rest on one cluster, or one row."""
        fit = self._reduced
        lost = np.zeros(fit.params.size, dtype=bool)
        if self.cov_type not in ("iid", "moulton"):
            with quiet():
                for cluster, leverage in self._leverages:
                    lost |= screen(fit, cluster, self._refit, leverage).lost
        if lost.any():
            warn(
                f"Tests of the instruments are NaN, because {listing(np.array(fit.names)[lost])} "
                "varies in a single cluster or row, whose noise no robust variance can measure. "
                "Merge rare categories, or cluster at a finer level.",
                InferenceWarning,
            )
        return lost

    def size(self, test: HypothesisTest, quick: bool = False) -> float:
        """Return how often a 5% test of the excluded instruments rejects a true null.

        It is 0.05 under the covariances that allow for their own noise, or assume a model. If
        `quick`, the instrument with the fewest clusters stands for all, which is cautious.
        """
        if self.cov_type in ("iid", "moulton", "CR2", "jackknife_df", *KERNELS):
            return 0.05
        fit = self._reduced
        q = int(test.df)
        rates = []
        scores = cast(LinearScores, fit.scores)
        factor = small_sample_factor(scores, self.cov_type, fit.sample.factors("cluster"))
        for cluster, leverage in self._leverages:
            support = support_of(fit, cluster, leverage)
            true_df = support.df.min()
            seen = support.seen_by(self.cov_type, factor).mean()
            if q > 1 and not quick:  # Each of many dummies has few rows, but not the same ones.
                orthonormal = replace(scores, transform=self.system.select_excluded)
                by_sizes = np.min(support.counts[leverage.terms] / leverage.counts, initial=1)
                true_df = joint_df(orthonormal, cluster) * by_sizes * (1 - support.hidden.mean())
            rates.append(rejection_rate(q, test.df_denom or np.inf, true_df, seen))
        return float(max(rates))

    def warn_of_short_cr2(self) -> None:
        """Warn of a test of the excluded instruments that uneven weights make too liberal."""
        fit = self._reduced
        if has_uneven_weights(fit.scores, fit.sample.factor("cluster")):
            found = self.covariance(cast(LinearScores, fit.scores)).satterthwaite
            warn_of_short_cr2(fit, cast(Satterthwaite, found), fit.estimated)

    def _refit(self, sample: Sample) -> Fit:
        system = System.unchecked(sample, intercept=self.system.equation.intercept)
        return _reduced_form(system, self.fit.scores)

    def on_instruments(
        self, combination: Floats, directions: Floats | None = None
    ) -> tuple[Floats, Covariance]:
        """Regress a combination on all instruments; return the excluded ones' coordinates."""
        system = self.system
        select = (
            system.select_excluded if directions is None else directions @ system.select_excluded
        )
        found = self.covariance(system.scores(system.unexplained(combination), select))
        if self.unsupported.any():
            found = found._replace(matrix=found.matrix * np.nan)
        return select @ system.projected @ combination, found


def _reduced_form(system: System, scores: LinearScores) -> Fit:
    """Return the regression of y on the instruments. Its scores serve only for leverage."""
    equation = system.equation
    k = system.n_exogenous
    reduced = system.reduced
    stands_for = stand_ins(equation.names, reduced)
    bases = all_bases(Encoding.learn(equation.sample.columns("instruments")))
    return Fit(
        sample=equation.sample,
        names=tuple(equation.names_of(system.excluded)),
        n_coef=system.excluded.size,
        params=reduced.coef[k:],
        all_of_interest=True,
        contexts=tuple(Context(bases, stands_for[j]) for j in system.excluded),
        scores=replace(scores, root=system.root, transform=system.root[k:], model=None),
    )


def first_stage(aux: Auxiliary) -> tuple[pd.DataFrame, pd.DataFrame, HypothesisTest]:
    """Return the strength of each first stage, their coefficients, and the joint rank test.

    The effective F is that of Montiel Olea and Pflueger (2013). In an orthonormal basis of the
    instruments net of the covariates, it is the squared coefficients over their summed variances.
    """
    system = aux.system
    rows = {}
    tables = {}
    equation = system.equation
    k = system.n_exogenous
    to_slopes = system.root[k:, k:]
    single = equation.endogenous.size == 1
    for column in equation.endogenous:
        estimate, found = aux.on_instruments(system.combination([column], 1))
        total = np.square(system.net[:, column]).sum()
        explained = estimate @ estimate
        exact = _is_explained(system, column)
        if exact:
            test = HypothesisTest(
                f"First-stage F ({aux.cov_type})", np.inf, estimate.size, found.df, 0.0
            )
        else:
            test = aux.test("First-stage F", estimate, found)
        rows[equation.names[column]] = {
            "partial_r2": explained / total,
            "f_statistic": test.statistic,
            "df": test.df,
            "df_denom": test.df_denom,
            "p_value": test.p_value,
            "effective_f": np.inf if exact else explained / np.trace(found.matrix),
            "effective_f_critical": _critical_value(found.matrix) if single else np.nan,
        }
        test = test if single else _conditional_test(aux, column)
        rows[equation.names[column]] |= {"sw_f": test.statistic, "sw_p_value": test.p_value}
        stderr = np.sqrt(np.diag(to_slopes @ found.matrix @ to_slopes.T).clip(0))
        df = np.array([found.df_of(row[None]) for row in to_slopes])
        names = equation.names_of(system.excluded)
        tables[equation.names[column]] = inference_table(
            names, to_slopes @ estimate, stderr, df, 0.05
        )
    name = f"{'Cragg-Donald' if aux.cov_type == 'iid' else 'Kleibergen-Paap'} rank F"
    if len(rows) > 1:
        test = _rank_test(aux, name)
    strength = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="endog"))
    # The published statistic is per instrument, though the test has fewer degrees of freedom.
    statistic = test.statistic * test.df / system.excluded.size
    rank = replace(test, name=f"{name} ({aux.cov_type})", statistic=statistic)
    warn_if_weak(aux.fit, strength, rank)
    if test.df <= MANY_INSTRUMENTS and aux.size(test, quick=True) > TOLERATED_RATE:
        note(
            "Too few clusters or rows carry the instruments for this covariance, so the p-values "
            "of the diagnostics are likely too small. For those, use cov_type='jackknife_df'."
        )
    return strength, pd.concat(tables, names=["endog", "instrument"]), rank


def _critical_value(covariance: Floats) -> float:
    """Return the 5% critical value of the effective F, for a bias of at most 10% of the worst.

    It is Montiel Olea and Pflueger's (2013) simplified one, which holds for TSLS and for LIML.
    """
    if np.isnan(covariance).any() or not np.trace(covariance) > 0:
        return np.nan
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
    moved = system.projected[system.n_exogenous :]
    basis, upper = np.linalg.qr(moved[:, others])
    slopes = np.linalg.solve(upper, basis.T @ moved[:, column])
    residual = system.combination([column, *others], [1, *-slopes])
    estimate, found = aux.on_instruments(residual)
    df = estimate.size - others.size
    if (
        np.linalg.norm(system.triangle @ system.unexplained(residual))
        <= system.equation.partialled.floors[column]
    ):
        return HypothesisTest("", np.inf, df, found.df, 0.0)
    joint = aux.test("", estimate, found)
    return f_test("", joint.statistic * estimate.size / df, df, joint.df_denom or np.nan)


def _rank_test(aux: Auxiliary, name: str) -> HypothesisTest:
    """Test that the instruments leave one direction of the endogenous regressors unmoved.

    The singular vectors give the least-moved direction, and the instruments that the other
    directions do not use up (Cragg and Donald, 1993; Kleibergen and Paap, 2006).
    """
    system = aux.system
    endogenous = system.equation.endogenous
    to_orthonormal = np.linalg.inv(np.linalg.qr(system.net[:, endogenous])[1])
    left, correlations, right = np.linalg.svd(
        system.projected[system.n_exogenous :, endogenous] @ to_orthonormal
    )
    weakest = system.combination(endogenous, to_orthonormal @ right[-1])
    estimate, found = aux.on_instruments(weakest, left.T[endogenous.size - 1 :])
    if correlations[-1] > 1 - 1e-12:
        return HypothesisTest(name, np.inf, estimate.size, found.df, 0.0)
    return aux.test(name, estimate, found)


def _is_explained(system: System, column: int) -> bool:
    left = system.triangle @ system.unexplained(system.combination([column], 1))
    return bool(np.linalg.norm(left) <= system.equation.partialled.floors[column])


def overidentification(aux: Auxiliary) -> HypothesisTest | None:
    """Return Sargan's (1958) test under iid errors, and else Hansen's (1982) J."""
    fit = aux.fit
    system = aux.system
    scores = aux.fit.scores
    if not (df := system.n_overidentifying):
        return None
    errors = system.residual(fit.solution.coef)
    k = system.n_exogenous
    if aux.cov_type == "iid":
        n = scores.n_obs - max(scores.absorber.rank - 1, 0)
        explained = np.square(system.projected @ errors).sum()
        return chi2_test("Sargan", n * explained / max(scores.residual_sum_of_squares, 1e-300), df)
    name = "Hansen J"
    if aux.cov_type not in SANDWICHES + KERNELS:
        name += " (CR0)" if fit.sample.has("cluster") else " (HC0)"
    if aux.unsupported.any():
        return chi2_test(name, np.nan, df)
    if fit.criterion is not None:
        return chi2_test(name, fit.criterion, df)
    moments = replace(scores, root=system.root, transform=system.select_excluded)
    spread = spread_of_moments(fit.sample, moments)
    try:
        whitener = whitener_of(spread)
    except IdentificationError:
        warn("Hansen's J is NaN: it needs more clusters than instruments.", InferenceWarning)
        return chi2_test(name, np.nan, df)
    slopes = system.projected[k:, system.equation.endogenous]
    return chi2_test(name, minimise(slopes, system.projected[k:, -1], whitener).criterion, df)


def endogeneity(aux: Auxiliary) -> HypothesisTest | None:
    """Test the first-stage residuals as extra regressors in least squares (Wu-Hausman)."""
    system = aux.system
    equation = system.equation
    k = system.ols.kept.size
    identity = np.eye(equation.outcome + 1)
    floors = equation.partialled.floors
    controls = [system.unexplained(identity[column]) for column in equation.endogenous]
    regressors = np.column_stack([*identity[system.ols.kept], *controls])
    limits = floors[np.concatenate([system.ols.kept, equation.endogenous])]
    kept, basis, upper = independent_columns(system.triangle @ regressors, limits)
    if kept.size == k:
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
