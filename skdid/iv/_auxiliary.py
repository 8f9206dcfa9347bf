"""The auxiliary regressions behind the tests of an instrumented equation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skdid._core.regression.linear import all_bases, stand_ins
from skdid._data.columns import Factor
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._utils.caching import cached_property
from skdid._utils.messages import listing, note, quiet, warn
from skdid._utils.pooling import is_partitioned
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import (
    InferenceWarning,
    TooLargeError,
)
from skdid.inference._covariances.adjusted import has_uneven_weights
from skdid.inference._covariances.correlated import KERNELS, covariance_in
from skdid.inference._covariances.effective import EffectiveClusters, joint_df
from skdid.inference._covariances.safeguards import warn_of_short_cr2
from skdid.inference._covariances.sandwich import (
    JACKKNIVES,
    Covariance,
    small_sample_factor,
)
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._covariances.screening import screen
from skdid.inference._covariances.support import Leverage, support_of
from skdid.inference._fit import Context, Fit
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.wald import (
    quadratic_form,
    rejection_rate,
    wald_result,
)
from skdid.iv._fit import IVFit
from skdid.iv._system import System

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
        chosen = estimator.cov_type
        one_way = len(fit.sample.factors("cluster")) < 2
        if chosen in JACKKNIVES and is_partitioned():
            note("On a Dask frame, the first stage and the diagnostics use CR1, not the jackknife.")
        elif chosen in JACKKNIVES and one_way:
            with suppress(TooLargeError):
                fit.scores.hat(fit.blocks)  # This raises if the closed form is too large.
                return cls(fit, chosen)
        return cls(fit, estimator._covariances.analytic_for(fit))

    @property
    def system(self) -> System:
        return self.fit.system

    def covariance(self, scores: LinearScores) -> Covariance:
        """Return the covariance of estimates whose scores have orthonormal loadings."""
        covariance = covariance_in(self.fit.system.equation.sample, scores, self.cov_type)
        df_rule = covariance.satterthwaite
        if df_rule is None:
            return covariance
        is_rough = isinstance(df_rule, EffectiveClusters) and df_rule.lacks_shares
        if is_rough or scores.n_estimates > _MOST_HTZ_TERMS:
            return covariance._replace(joint_df=joint_df(scores, self.fit.blocks))
        return covariance

    def test(
        self, name: str, estimate: Floats, covariance: Covariance, is_requested: bool = False
    ) -> HypothesisTest:
        """Test that all entries of `estimate` are zero: as a diagnostic, or on a user's request."""
        wald = quadratic_form(estimate, covariance.matrix, name)
        test = self.refer(wald, covariance, diagnostic="" if is_requested else name)
        return replace(test, name=f"{name} ({self.cov_type})")

    def refer(self, wald: float, covariance: Covariance, diagnostic: str = "") -> HypothesisTest:
        """Turn a Wald statistic into an F test, or into Hotelling's if the covariance has one."""
        q = len(covariance.matrix)
        df = covariance.joint_df or covariance.df_of(np.eye(q))
        return wald_result(wald, q, df, covariance.satterthwaite is not None, diagnostic)

    @cached_property
    def _reduced(self) -> Fit:
        return _reduced_form(self.system, self.fit.scores)

    @cached_property
    def _leverages(self) -> list[tuple[Factor | None, Leverage]]:
        """The leverage on the instruments' coefficients, in each dimension of the clusters."""
        fit = self._reduced
        dimensions = fit.sample.factors("cluster") or (fit.blocks,)
        return [(cluster, Leverage.of(fit, cluster)) for cluster in dimensions]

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

    def actual_size(self, test: HypothesisTest, quick: bool = False) -> float:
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
            # The test's true degrees of freedom, and the share of the variance that it sees.
            support = support_of(fit, cluster, leverage)
            true_df = support.df.min()
            seen = support.seen_by(self.cov_type, factor).mean()
            if q > 1 and not quick:  # Each of many dummies has few rows, but not the same ones.
                orthonormal = replace(scores, transform=self.system.select_excluded)
                by_sizes = np.min(support.counts[leverage.terms] / leverage.counts, initial=1)
                visible = 1 - support.hidden.mean()
                true_df = joint_df(orthonormal, cluster) * by_sizes * visible
            rates.append(rejection_rate(q, test.df_denom or np.inf, true_df, seen))
        return float(max(rates))

    def warn_of_short_cr2(self) -> None:
        """Warn of a test of the excluded instruments that uneven weights make too liberal."""
        fit = self._reduced
        if has_uneven_weights(fit.scores, fit.sample.factor("cluster")):
            covariance = self.covariance(cast(LinearScores, fit.scores))
            warn_of_short_cr2(fit, cast(Satterthwaite, covariance.satterthwaite), fit.estimated)

    def _refit(self, sample: Sample) -> Fit:
        system = System.unchecked(sample, intercept=self.system.equation.intercept)
        return _reduced_form(system, self.fit.scores)

    def on_instruments(
        self, combination: Floats, directions: Floats | None = None
    ) -> tuple[Floats, Covariance]:
        """Regress a combination on all instruments; return the excluded ones' coordinates.

        The coordinates are in the orthonormal basis, and come with their covariance. `directions`
        has a row for each combination of them that is wanted instead.
        """
        system = self.system
        select = system.select_excluded
        if directions is not None:
            select = directions @ select
        residual = system.unexplained(combination)
        covariance = self.covariance(system.scores(residual, select))
        if self.unsupported.any():
            covariance = covariance._replace(matrix=covariance.matrix * np.nan)
        return select @ system.projected @ combination, covariance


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
