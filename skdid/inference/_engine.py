"""The variance engine: from a `Fit` to `Estimates`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skdid._data.columns import Factor
from skdid._utils.messages import listing
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import IdentificationError, ParameterError
from skdid.inference._covariances.correlated import KERNELS, kernel_covariance, neighbourhood
from skdid.inference._covariances.effective import EffectiveClusters
from skdid.inference._covariances.safeguards import (
    FEW_CLUSTERS,
    FEW_STRETCHES,
    Screening,
    lone,
    screen,
    vanishing,
    warn_of_few_clusters,
    warn_of_few_stretches,
    warn_of_short_cr2,
    warn_of_short_multiway,
)
from skdid.inference._covariances.sandwich import (
    CLUSTERED,
    MULTIWAY,
    UNCLUSTERED,
    Covariance,
    covariance,
)
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import GroupScores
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
    if cov_type == "none" or fit.failure:
        blank = np.full((fit.estimated.sum(),) * 2, np.nan)
        return _finish(fit, cov_type, Covariance(blank, np.nan), ~fit.estimated)
    if cov_type in KERNELS:
        return _infer_by_kernel(fit, cov_type, refit)
    found, undefined, counts = covariance(fit.scores, cov_type, clusters), ~fit.estimated, None
    lost = undefined
    if refit is not None and cov_type not in ("iid", "moulton") and not np.isnan(found.df):
        lost, counts = _screen(fit, refit)
    estimates = _finish(fit, cov_type, found, undefined | (lost & withhold))
    estimates.df[lost] = np.nan
    for cluster in _dimensions(fit):  # Such a term keeps the standard error of other packages.
        estimates.df[lone(fit, cluster, np.isnan(estimates.df))] = np.nan
    if isinstance(found.satterthwaite, Satterthwaite):
        warn_of_short_cr2(fit, found.satterthwaite, ~np.isnan(estimates.df))
    if len(clusters) > 1 and refit is not None:
        warn_of_short_multiway(fit, np.diag(found.matrix), ~np.isnan(estimates.df))
    return _with_counts(fit, estimates, counts)


def _infer_by_kernel(fit: Fit, cov_type: str, refit: Refit | None) -> Estimates:
    """Driscoll and Kraay's periods are screened as clusters are; otherwise the rows are."""
    near, counts = neighbourhood(fit.scores, fit.sample), np.full(fit.params.size, np.inf)
    found, counts[fit.estimated] = kernel_covariance(fit.scores, fit.sample, near)
    undefined = ~fit.estimated
    sources = fit.blocks if isinstance(fit.scores, GroupScores) else near.sources
    if refit is not None and not np.isnan(found.df):
        undefined |= screen(fit, sources, refit).lost
    estimates = _finish(fit, cov_type, found, undefined)
    estimates.df[lone(fit, sources, np.isnan(estimates.df))] = np.nan
    few = (counts < FEW_STRETCHES) & ~np.isnan(estimates.df)
    warn_of_few_stretches(fit, counts, few)
    return replace(estimates, effective=counts, few=few)


def infer_from(fit: Fit, cov_type: str, found: Covariance, counted: bool) -> Estimates:
    """Take a covariance that an estimator found itself. If `counted`, warn of few clusters."""
    check_clusters(cov_type, fit.sample.factors("cluster"))
    estimates = _finish(fit, cov_type, found, ~fit.estimated)
    return _with_counts(fit, estimates, _screen(fit, None).counts if counted else None)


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
    fit, dimensions = replicator.fit, _dimensions(replicator.fit)
    matrix, lost = jackknife_covariance(replicator)
    df = min(cluster.n_groups if cluster else fit.sample.n_rows for cluster in dimensions) - 1
    effective = None
    if cov_type == "jackknife_df" and fit.estimated.any():
        effective = EffectiveClusters.of(fit.scores, dimensions, len(matrix))
    estimates = _finish(fit, cov_type, Covariance(matrix, df, effective), lost)
    return estimates if effective else _with_counts(fit, estimates, _screen(fit, None).counts)


def infer_by_bootstrap(replicator: Replicator, found: Replicates) -> Estimates:
    fit = replicator.fit
    undefined, counts = _screen(fit, replicator.refit)
    undefined |= lone(fit, fit.blocks, undefined)
    matrix = bootstrap_covariance(found.params[:, fit.estimated])
    estimates = _finish(fit, "bootstrap", Covariance(matrix, replicator.n_blocks - 1), undefined)
    return _with_counts(fit, estimates, counts)


def _dimensions(fit: Fit) -> Sequence[Factor | None]:
    return fit.sample.factors("cluster") or [fit.blocks]


def _screen(fit: Fit, refit: Refit | None) -> Screening:
    lost, counts = zip(*(screen(fit, cluster, refit) for cluster in _dimensions(fit)), strict=True)
    return Screening(np.any(lost, axis=0), np.min(counts, axis=0))


def _with_counts(fit: Fit, estimates: Estimates, counts: Floats | None) -> Estimates:
    """Record the effective clusters, and warn of terms whose covariance does not allow for few."""
    if counts is None or estimates.satterthwaite or estimates.cov_type in UNCLUSTERED:
        return estimates
    few = (counts < FEW_CLUSTERS) & ~np.isnan(estimates.df)
    if estimates.cov_type in ("CR3", "jackknife"):  # Only their degrees of freedom are amiss.
        few &= rejection_rate(1, estimates.df, counts) > TOLERATED_RATE
    warn_of_few_clusters(fit, counts, few)
    return replace(estimates, effective=counts, few=few)


def _finish(fit: Fit, cov_type: str, found: Covariance, undefined: Bools) -> Estimates:
    """Spread the covariance over all parameters, with NaN where it cannot be trusted."""
    vcov = np.full((fit.params.size,) * 2, np.nan)
    vcov[np.ix_(fit.estimated, fit.estimated)] = (found.matrix + found.matrix.T) / 2
    undefined = undefined | np.isnan(np.diag(vcov))
    if not undefined.all():
        undefined |= vanishing(fit, np.diag(found.matrix), undefined)
    vcov[undefined] = vcov[:, undefined] = np.nan
    df: Floats = np.where(undefined, np.nan, found.df)
    if found.satterthwaite is not None:
        for j in np.flatnonzero(~undefined):
            df[j] = found.df_of(1.0 * (np.flatnonzero(fit.estimated) == j)[None])
    return Estimates(
        fit.names,
        fit.keys,
        fit.n_coef,
        fit.params,
        vcov,
        df,
        cov_type,
        fit.headline,
        found.satterthwaite,
        fit.failure,
        families=fit.sample.families,
    )
