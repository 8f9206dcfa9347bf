"""The variance engine: from a `Fit` to `Estimates`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skdid._data.columns import Factor
from skdid._utils.messages import listing
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import IdentificationError, ParameterError
from skdid.inference._covariances.correlated import KERNELS, kernel_covariance, neighbourhood
from skdid.inference._covariances.doubts import warn_of_few_clusters
from skdid.inference._covariances.effective import EffectiveClusters
from skdid.inference._covariances.persistence import share_within_lags, warn_of_kernel
from skdid.inference._covariances.safeguards import (
    one_way_variances,
    short_multiway,
    vanishing,
    warn_of_short_cr2,
    warn_of_short_multiway,
)
from skdid.inference._covariances.sandwich import (
    CLUSTERED,
    MODEL_BASED,
    MULTIWAY,
    UNCLUSTERED,
    Covariance,
    covariance,
)
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.screening import screen, warn_of_lone
from skdid.inference._covariances.support import Leverage, Support, support_of
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.jackknife import jackknife_covariance
from skdid.inference._resampling.replicates import Draws, Replicates, Replicator
from skdid.inference._resampling.result import BootstrapResult, bootstrap_covariance, summarise
from skdid.inference._testing.wald import TOLERATED_RATE, rejection_rate

#: The choices that every estimator has.
RESAMPLING = ("jackknife", "jackknife_df", "bootstrap")
GENERIC = (*RESAMPLING, "none")
#: CR1, also for terms that rest on a single cluster.
UNCHECKED = "CR1_unchecked"


def check_clusters(cov_type: str, clusters: Sequence[Factor]) -> None:
    """Refuse a covariance that would ignore the clusters, or that they cannot support."""
    names = listing(cluster.name for cluster in clusters)
    if cov_type in UNCLUSTERED + KERNELS and clusters:
        raise ParameterError(
            f"cov_type={cov_type!r} would ignore cluster={names}. Set cluster=None, or choose a "
            "clustered covariance such as 'CR1'."
        )
    if cov_type in (*CLUSTERED, "imputation") and not clusters:
        raise ParameterError(f"cov_type={cov_type!r} needs clusters. Name a column in cluster.")
    if len(clusters) > 1 and cov_type not in (*MULTIWAY, "none"):
        raise ParameterError(
            f"{cov_type!r} takes one cluster column; got {names}. Multiway clustering works with "
            f"cov_type {listing(MULTIWAY)}."
        )
    for cluster in clusters:
        if cluster.n_groups < 2 and cov_type != "none":
            raise IdentificationError(
                f"The rows used all lie in one cluster of {cluster.name!r}, from which no variance "
                "can be estimated. Cluster at a finer level."
            )


def infer(fit: Fit, cov_type: str, refit: Refit | None = None, withhold: bool = True) -> Estimates:
    """Compute an analytic covariance, or none.

    `refit` repeats the fit on other rows. Without it, the checks that need one are skipped. A
    term that rests on one cluster has no p-value. Its standard error is NaN too, if `withhold`.
    """
    clusters = fit.sample.factors("cluster")
    check_clusters(cov_type, clusters)
    if cov_type == "none" or fit.why_not_converged:
        n_estimated = fit.estimated.sum()
        blank = np.full((n_estimated, n_estimated), np.nan)
        return _finish(fit, cov_type, Covariance(blank, np.nan), ~fit.estimated)
    if cov_type in KERNELS:
        return _infer_by_kernel(fit, cov_type, refit)
    found = covariance(fit.scores, cov_type, clusters)
    if np.isnan(found.df) or refit is None or cov_type in MODEL_BASED:
        return _without_lone_terms(fit, _finish(fit, cov_type, found, ~fit.estimated))
    leverages = _leverages(fit)
    lost, lone = _screen(fit, refit, leverages, withhold)
    undefined = ~fit.estimated | lost if withhold else ~fit.estimated
    estimates = _finish(fit, cov_type, found, undefined)
    estimates.df[lost | lone] = np.nan
    has_test = ~np.isnan(estimates.df)
    if isinstance(found.satterthwaite, Satterthwaite):  # CR2 allows for few clusters itself.
        return _flagged(fit, estimates, warn_of_short_cr2(fit, found.satterthwaite, has_test))
    estimates = _with_sizes(fit, estimates, found.factor, leverages)
    if len(clusters) > 1 and estimates.few is not None:
        short = short_multiway(fit, np.diag(estimates.vcov)) & has_test & ~estimates.few
        warn_of_short_multiway(fit, short)
        return _flagged(fit, estimates, estimates.few | short)
    return estimates


def _infer_by_kernel(fit: Fit, cov_type: str, refit: Refit | None) -> Estimates:
    """Driscoll and Kraay's periods are screened as clusters are; otherwise the rows are."""
    near = neighbourhood(fit.scores, fit.sample)
    counts = np.full(fit.params.size, np.inf)
    found, counts[fit.estimated] = kernel_covariance(fit.scores, fit.sample, near)
    if np.isnan(found.df):
        return _finish(fit, cov_type, found, ~fit.estimated)
    sources = fit.blocks if fit.scores.smallest_groups else near.sources
    lost, lone = screen(fit, sources, refit)
    estimates = _finish(fit, cov_type, found, ~fit.estimated | lost)
    estimates.df[lone] = np.nan
    # The term takes one stretch's worth from the residuals, and a constant about half as much.
    # The floor keeps that share below one.
    support = Support(counts, 1.5 / np.maximum(counts, 1.6))
    within_lags = np.ones(counts.size)
    if refit is not None:
        within_lags[fit.estimated] = share_within_lags(fit.scores, near, found)
    seen = support.seen_by(cov_type, found.factor) * within_lags
    few = rejection_rate(1, estimates.df, support.df, seen) > TOLERATED_RATE
    warn_of_kernel(fit, near, counts, within_lags, few)
    return replace(_flagged(fit, estimates, few), effective=counts, seen=seen)


def infer_from(fit: Fit, cov_type: str, found: Covariance, counted: bool) -> Estimates:
    """Take a covariance that an estimator found itself. If `counted`, warn of few clusters."""
    check_clusters(cov_type, fit.sample.factors("cluster"))
    estimates = _finish(fit, cov_type, found, ~fit.estimated)
    return _with_sizes(fit, estimates, 1.0, _leverages(fit)) if counted else estimates


def infer_by_resampling(
    replicator: Replicator, cov_type: str, n_bootstrap: int
) -> tuple[Estimates, BootstrapResult | None]:
    """Compute a jackknife's covariance; or the bootstrap's, with its replicates."""
    fit = replicator.fit
    check_clusters(cov_type, fit.sample.factors("cluster"))
    if cov_type != "bootstrap":
        return _infer_by_jackknife(replicator, cov_type), None
    found = replicator.run(Draws(replicator.n_blocks, n_bootstrap, fit.sample.seed))
    estimates = infer_by_bootstrap(replicator, found)
    return estimates, summarise(estimates, found)


def _infer_by_jackknife(replicator: Replicator, cov_type: str) -> Estimates:
    """The jackknife undoes the shrinking of influential clusters' residuals.

    If a few clusters carry an estimate, its variance is still as noisy as if there were only those,
    so "jackknife_df" lowers G - 1 degrees of freedom to their effective number.
    """
    fit = replicator.fit
    dimensions = _dimensions(replicator.fit)
    matrix, lost = jackknife_covariance(replicator)
    df = min(cluster.n_groups if cluster else fit.sample.n_rows for cluster in dimensions) - 1
    effective = None
    if cov_type == "jackknife_df" and fit.estimated.any():
        effective = EffectiveClusters.of(fit.scores, dimensions, len(matrix))
    estimates = _finish(fit, cov_type, Covariance(matrix, df, effective), lost)
    if effective:
        return estimates
    return _with_sizes(fit, estimates, df / (df + 1), _leverages(fit))


def infer_by_bootstrap(replicator: Replicator, found: Replicates) -> Estimates:
    fit = replicator.fit
    leverages = _leverages(replicator.fit)
    lost, lone = _screen(fit, replicator.refit, leverages)
    matrix = bootstrap_covariance(found.params[:, fit.estimated])
    estimates = _finish(fit, "bootstrap", Covariance(matrix, replicator.n_blocks - 1), lost | lone)
    return _with_sizes(fit, estimates, 1.0, leverages)


def _dimensions(fit: Fit) -> Sequence[Factor | None]:
    """List the ways in which the rows are clustered. None stands for single rows."""
    return fit.sample.factors("cluster") or [fit.blocks]


def _leverages(fit: Fit) -> list[Leverage]:
    return [Leverage.of(fit, cluster) for cluster in _dimensions(fit)]


def _screen(
    fit: Fit, refit: Refit, leverages: Sequence[Leverage], withhold: bool = True
) -> tuple[Bools, Bools]:
    """Flag the terms that are lost, and those that are lone, in any dimension of the clusters."""
    pairs = zip(_dimensions(fit), leverages, strict=True)
    found = [screen(fit, cluster, refit, leverage, withhold) for cluster, leverage in pairs]
    lost, lone = np.any(found, axis=0)
    return lost, lone


def _without_lone_terms(fit: Fit, estimates: Estimates) -> Estimates:
    """Withhold the p-values of the terms that plainly lie in one cluster. This needs no refit."""
    for cluster in _dimensions(fit):
        lone = fit.lone_terms(cluster) & ~np.isnan(estimates.df)
        warn_of_lone(fit, cluster, lone)
        estimates.df[lone] = np.nan
    return estimates


def _with_sizes(
    fit: Fit, estimates: Estimates, factor: float, leverages: Sequence[Leverage]
) -> Estimates:
    """Flag the terms whose tests reject too often, and say so.

    `factor` is the covariance's small-sample factor.
    """
    if estimates.satterthwaite:
        return estimates
    pairs = zip(_dimensions(fit), leverages, strict=True)
    support, *others = (support_of(fit, cluster, leverage) for cluster, leverage in pairs)
    if others:
        support = Support.of_dimensions([support, *others], one_way_variances(fit))
    seen = support.seen_by(estimates.cov_type, factor)
    sizes = rejection_rate(1, estimates.df, support.df, seen)
    few = sizes > TOLERATED_RATE
    warn_of_few_clusters(fit, support, sizes, few)
    return replace(_flagged(fit, estimates, few), effective=support.counts, seen=seen)


def _flagged(fit: Fit, estimates: Estimates, few: Bools) -> Estimates:
    only_noted = few & ~fit.of_interest if few.any() else None
    return replace(estimates, few=few, only_noted=only_noted)


def _finish(fit: Fit, cov_type: str, found: Covariance, undefined: Bools) -> Estimates:
    """Spread the covariance over all parameters, with NaN where it cannot be trusted."""
    vcov = np.full((fit.params.size, fit.params.size), np.nan)
    vcov[np.ix_(fit.estimated, fit.estimated)] = (found.matrix + found.matrix.T) / 2
    undefined = undefined | np.isnan(np.diag(vcov))
    if not undefined.all():
        undefined |= vanishing(fit, np.diag(found.matrix), undefined)
    vcov[undefined] = vcov[:, undefined] = np.nan
    df: Floats = np.where(undefined, np.nan, found.df)
    if found.satterthwaite is not None:
        for j in np.flatnonzero(~undefined):
            contrast = 1.0 * (np.flatnonzero(fit.estimated) == j)
            df[j] = found.df_of(contrast[None])
    return Estimates(
        names=fit.names,
        keys=fit.keys,
        n_coef=fit.n_coef,
        params=fit.params,
        vcov=vcov,
        df=df,
        cov_type=cov_type,
        headline=fit.headline,
        satterthwaite=found.satterthwaite,
        failure=fit.why_not_converged,
        families=fit.sample.families,
    )
