"""The variance engine: from a `Fit` to `Estimates`."""

from collections.abc import Sequence

import numpy as np

from skdid._data.columns import Factor
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FailedReplicatesWarning, IdentificationError, ParameterError
from skdid.inference._covariances.safeguards import effective_clusters, lone, screen, vanishing
from skdid.inference._covariances.sandwich import (
    CLUSTERED,
    MULTIWAY,
    UNCLUSTERED,
    Covariance,
    covariance,
)
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.replicates import Replicates, Replicator
from skdid.inference._resampling.result import bootstrap_covariance, commonest

#: The choices that every estimator has.
GENERIC = ("jackknife", "jackknife_df", "bootstrap", "none")


def check_clusters(cov_type: str, clusters: Sequence[Factor]) -> None:
    """Refuse a covariance that would ignore the clusters, or that they cannot support."""
    names = listing(cluster.name for cluster in clusters)
    if cov_type in UNCLUSTERED and clusters:
        raise ParameterError(
            f"cov_type={cov_type!r} would ignore cluster={names}. Set cluster=None, or choose a "
            "clustered covariance such as 'CR1'."
        )
    if cov_type in CLUSTERED and not clusters:
        raise ParameterError(f"cov_type={cov_type!r} needs clusters. Name a column in cluster.")
    if len(clusters) > 1 and cov_type not in (*MULTIWAY, "none"):
        raise ParameterError(
            f"{cov_type!r} takes one cluster column; got {names}. Multiway clustering works with "
            f"cov_type {listing(MULTIWAY)}."
        )
    for cluster in clusters:
        if cluster.size < 2 and cov_type != "none":
            raise IdentificationError(
                f"The rows used all lie in one cluster of {cluster.name!r}, from which no variance "
                "can be estimated. Cluster at a finer level."
            )


def infer(fit: Fit, cov_type: str, refit: Refit | None = None) -> Estimates:
    """Compute an analytic covariance, or none.

    `refit` repeats the fit on other rows. Without it, the checks that need one are skipped.
    """
    clusters = fit.sample.factors("cluster")
    check_clusters(cov_type, clusters)
    if cov_type == "none" or fit.failure:
        blank = np.full((fit.estimated.sum(),) * 2, np.nan)
        return _finish(fit, cov_type, Covariance(blank, np.nan), ~fit.estimated)
    found, undefined = covariance(fit.scores, cov_type, clusters), ~fit.estimated
    dimensions: Sequence[Factor | None] = clusters or [fit.blocks]
    if refit is not None and cov_type not in ("iid", "moulton") and not np.isnan(found.df):
        for cluster in dimensions:
            undefined |= screen(fit, cluster, refit, count_clusters=cov_type in MULTIWAY)
    estimates = _finish(fit, cov_type, found, undefined)
    for cluster in dimensions:  # Such a term keeps the standard error that other packages print.
        estimates.df[lone(fit, cluster, np.isnan(estimates.df))] = np.nan
    return estimates


def infer_by_jackknife(replicator: Replicator, cov_type: str) -> Estimates:
    """Return (G - 1) / G times the squared deviations of the refits from the full estimate.

    The jackknife undoes the shrinking of influential clusters' residuals. If a few clusters carry
    an estimate, its variance is still as noisy as if there were only those, so "jackknife_df"
    lowers G - 1 degrees of freedom to their effective number (Carter et al., 2017).
    """
    fit, g = replicator.fit, replicator.n_blocks
    found = replicator.jackknife()
    gaps = (found.params - fit.params)[:, fit.estimated]
    if (lost := np.isnan(found.params).any(axis=0) & fit.estimated).any():
        warn(
            f"Inference on {listing(np.array(fit.names)[lost])} is NaN: leaving out a single "
            f"{'cluster' if fit.blocks else 'row'} leaves no estimate, so the jackknife is "
            f"undefined.{commonest(found.failures)}",
            FailedReplicatesWarning,
        )
    estimates = _finish(fit, cov_type, Covariance(gaps.T @ gaps * (g - 1) / g, g - 1), lost)
    if cov_type == "jackknife_df" and fit.estimated.any():
        counts = effective_clusters(fit.scores.leverage(fit.blocks, np.eye(gaps.shape[1])))
        estimates.df[fit.estimated] = np.minimum(estimates.df[fit.estimated], counts.clip(1))
    return estimates


def infer_by_bootstrap(replicator: Replicator, found: Replicates) -> Estimates:
    fit = replicator.fit
    undefined = screen(fit, fit.blocks, replicator.refit, count_clusters=True)
    undefined |= lone(fit, fit.blocks, undefined)
    matrix = bootstrap_covariance(found.params[:, fit.estimated])
    return _finish(fit, "bootstrap", Covariance(matrix, replicator.n_blocks - 1), undefined)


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
            df[j] = found.satterthwaite.df(1.0 * (np.flatnonzero(fit.estimated) == j)[None])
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
    )
