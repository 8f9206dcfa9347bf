"""Designs on which a sandwich is too small by construction."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from skdid._data.columns import Factor
from skdid._linalg.groups import over_groups, summarised, weighted
from skdid._utils.messages import listing, warn
from skdid._utils.pooling import is_partitioned, once, partition_number, settled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning
from skdid.inference._covariances.adjusted import cr2_shortfall, has_uneven_weights
from skdid.inference._covariances.effective import effective_clusters
from skdid.inference._covariances.kernels import DriscollKraay
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.replicates import attempt

#: The calibration study sets this: below it, the default intervals mostly cover less than 93%.
FEW_CLUSTERS = 20
#: The same for a kernel, which also loses the correlation that its weights shrink or cut off.
FEW_STRETCHES = 60
_MOST_SHOWN = 4
_SHORT_MULTIWAY = 0.85
_SUSPECT_SHARE = 0.2
_CELLS = 8  # A triple difference has this many.


class Screening(NamedTuple):
    """For each parameter, whether it rests on one cluster, and its effective number of clusters."""

    lost: Bools
    #: Infinite where there are plainly many, or no clusters.
    counts: Floats


class _Suspect(NamedTuple):
    """A cluster or a row, and the parameters that lean on it."""

    #: The partition in which it has this code. None if it has that in all.
    partition: int | None
    code: int
    label: Any
    accusers: Bools


def screen(fit: Fit, cluster: Factor | None, refit: Refit | None) -> Screening:
    """Flag the parameters that rest on one cluster, or on one row, and count effective clusters.

    Such a cluster's residuals are orthogonal to the regressor by construction, so no sandwich
    sees its noise. Leverage names the suspects, and a refit without each gives the verdict. A fit
    with a headline effect is refitted for that effect alone. Without `refit`, it only counts.
    """
    lost, estimated = np.zeros(fit.params.size, dtype=bool), np.flatnonzero(fit.estimated)
    counts = np.full(fit.params.size, np.inf)
    if fit.scores.has_shares_below(cluster, 1 / (10 * FEW_CLUSTERS)):
        return Screening(lost, counts)
    chosen = np.full(estimated.size, True) if fit.headline is None else estimated == fit.headline
    judged, culprits = estimated[chosen], []
    leverage = fit.scores.leverage(cluster, np.eye(chosen.size)[:, chosen])
    if cluster is not None:
        leverage = cluster.pool(leverage)
        # If a cluster's errors move together, its part of the variance grows with its rows too.
        both = leverage, weighted(leverage, cluster.pool(cluster.counts))
        counts[judged] = np.minimum(*(effective_clusters(x, cluster) for x in both))
        if (loads := fit.term_loads(cluster)) is not None:
            counts[estimated[~chosen]] = effective_clusters(loads, cluster)
    for suspect in _suspects(fit, cluster, leverage) if refit else ():
        if refit and not lost[judged[suspect.accusers]].all():
            without = once(partial(_refit_without, fit, refit, cluster, suspect))
            gone = np.isnan(without) & fit.estimated
            if gone[judged].any():
                lost |= gone
                culprits.append(suspect.label)
    if culprits:
        _warn_of_sole_source(fit, lost, cluster, culprits)
    return Screening(lost, counts)


def _refit_without(fit: Fit, refit: Refit, cluster: Factor | None, suspect: _Suspect) -> Floats:
    codes = np.arange(fit.sample.n_rows) if cluster is None else cluster.codes
    rows = (codes == suspect.code) & (suspect.partition in (None, partition_number()))
    return settled(attempt(fit.keys, partial(refit, fit.sample.drop(rows))).params)


def lone(fit: Fit, cluster: Factor | None, known: Bools) -> Bools:
    """Flag the terms that measure a single cluster, and warn of those not `known` already."""
    found = fit.lone_terms(cluster)
    if (new := found & ~known).any():
        source = f"{_unit_of(fit)} of {cluster.name!r}" if cluster else "row"
        warn(
            f"The rows of {_terms(fit, new)} lie in a single {source}, or their controls do. A "
            "standard error leaves out its noise and is too small, so these terms get no p-value "
            "or interval. Pool them with others, as horizon does in an event study.",
            FewClustersWarning,
        )
    return found


def vanishing(fit: Fit, variances: Floats, known: Bools) -> Bools:
    """Flag variances that are rounding error, and warn of those not `known` already."""
    if fit.exact:
        name = fit.sample.name("y")
        warn(
            f"The model fits {name} exactly, so there is no noise to infer from.", InferenceWarning
        )
        return fit.estimated
    zero = np.zeros(fit.params.size, dtype=bool)
    zero[fit.estimated] = variances < 1e-16 * fit.scores.independent_variances()
    if (new := zero & ~known).any():
        cause = (
            "the clusters are the cells that the model fits, and you should cluster at a finer "
            "level"
        )
        if fit.sample.kernel is not None:
            cause = fit.sample.kernel._too_wide
        warn(
            f"The variance of {_terms(fit, new)} is zero by construction, so inference is NaN. "
            f"Either {cause}, or the design fixes the estimate.",
            InferenceWarning,
        )
    return zero


def _suspects(fit: Fit, cluster: Factor | None, leverage: Floats) -> list[_Suspect]:
    """List the groups to try, most accused first."""
    summed = partial(over_groups, cluster)
    sizes = np.zeros(1) if cluster is None else cluster.pool(cluster.totals(fit.sample.weights))
    total, size, n_groups = summed((leverage.sum(axis=0), sizes.sum(), len(leverage)))
    peak, largest = summed((leverage.max(axis=0, initial=0), sizes.max(initial=0)), np.maximum)
    bar = np.minimum(_SUSPECT_SHARE * total, peak if n_groups <= _CELLS else np.inf)
    bar = np.where(bar > 0, bar, np.inf)
    if not settled(bool((peak >= bar).any() or largest > 0.5 * size), False):
        return []
    accused = leverage >= bar
    # A dominant cluster has little leverage when others are its controls.
    accused[np.flatnonzero(sizes > 0.5 * size)] = True
    labels = fit.sample.rows if cluster is None else cluster.levels
    owner = None if cluster and cluster.shared else partition_number()
    found = [
        _Suspect(owner, g, labels[g], accused[g])
        for g in np.flatnonzero(accused.any(axis=1)).tolist()
    ]
    return sorted(settled(summed(found, list.__add__)), key=lambda x: -x.accusers.sum())


def _unit_of(fit: Fit) -> str:
    return "period" if isinstance(fit.sample.kernel, DriscollKraay) else "cluster"


def _terms(fit: Fit, which: Any) -> str:
    return listing(np.array(fit.names, dtype=object)[which])


def _warn_of_sole_source(
    fit: Fit, lost: Bools, cluster: Factor | None, culprits: list[Any]
) -> None:
    if cluster is None:
        source = "a single row with leverage one"
        source += f" (position {listing(culprits)})" * (not is_partitioned())
        mend = "Merge rare categories, or drop the term."
    else:
        source = f"a single {_unit_of(fit)} ({cluster.name!r} = {listing(culprits)})"
        mend = f"That needs several {_unit_of(fit)}s on each side of the comparison."
        if _unit_of(fit) == "cluster" and not (fit.analytic and fit.sample.has("cluster")):
            mend += " With one treated cluster, use skdid.randomization_test."
        elif _unit_of(fit) == "cluster":
            mend += (
                " With one treated cluster, use skdid.randomization_test or SyntheticDiD. Under "
                "cov_type='CR1_unchecked' the textbook standard error is shown, but it is "
                "unreliable."
            )
    warn(
        f"Inference on {_terms(fit, lost)} is NaN: identification rests on {source}, whose noise "
        f"no robust variance can measure. {mend}",
        InferenceWarning,
    )


def _with_their_counts(fit: Fit, counts: Floats, few: Bools) -> str:
    position = np.arange(counts.size)
    shown = np.flatnonzero(few & ((position < fit.n_coef) | (position == fit.headline)))
    terms = [f"{fit.names[j]!r} ({counts[j]:.1f})" for j in shown[:_MOST_SHOWN]]
    terms += [f"{shown.size - _MOST_SHOWN} more in the report"] * (shown.size > _MOST_SHOWN)
    return ", ".join(terms)


def warn_of_short_cr2(fit: Fit, satterthwaite: Satterthwaite, shown: Bools) -> None:
    scores = cast(LinearScores, fit.scores)
    if not has_uneven_weights(scores, fit.sample.factor("cluster")):
        return
    shares = cr2_shortfall(scores, satterthwaite)
    if (short := (shares < 0.98) & shown[fit.estimated]).any():
        warn(
            "The weights vary within absorbed units, so CR2's standard errors are too small "
            f"however many clusters there are: down to {shares[short].min():.2f} of the truth, for "
            f"{listing(np.array(fit.names)[fit.estimated][short], 4)}. Use "
            "cov_type='jackknife_df'.",
            InferenceWarning,
        )


def warn_of_short_multiway(fit: Fit, variances: Floats, shown: Bools) -> None:
    """Warn where allowing for a further correlation has made a standard error much smaller."""
    clusters = fit.sample.factors("cluster")
    one_way = np.max([summarised(c, fit.scores.totals(c), _squares) for c in clusters], axis=0)
    short = np.zeros(fit.params.size, dtype=bool)
    short[fit.estimated] = variances < _SHORT_MULTIWAY**2 * one_way
    if (short := short & shown & (np.arange(short.size) < fit.n_coef)).any():
        warn(
            f"The multiway standard error of {_terms(fit, short)} is below {_SHORT_MULTIWAY} of a "
            "one-way one, so it is likely too small. Cluster one way, or use "
            "cov_type='jackknife_df', which never falls below that.",
            FewClustersWarning,
        )


def _squares(totals: Floats) -> Floats:
    return np.square(totals).sum(axis=0)


def warn_of_few_stretches(fit: Fit, counts: Floats, few: Bools) -> None:
    """Warn where a kernel leaves few independent stretches of time, or regions."""
    if terms := _with_their_counts(fit, counts, few):
        warn(
            f"Under {type(fit.sample.kernel).__name__}, the data is worth few independent clusters "
            f"for {terms}. Such intervals are likely too narrow. {fit.sample.kernel._mend}",
            FewClustersWarning,
        )


def warn_of_few_clusters(fit: Fit, counts: Floats, few: Bools) -> None:
    clusters = fit.sample.factors("cluster") or fit.sample.factors("blocks")
    sizes = " and ".join(f"{cluster.n_groups:,} in {cluster.name!r}" for cluster in clusters)
    if not (terms := _with_their_counts(fit, counts, few)):
        return
    mends = ["cov_type='jackknife_df'" + " (one-way, should it give NaN)" * (len(clusters) > 1)]
    if (
        fit.linear_in_y
        and not is_partitioned()
        and len(fit.sample.factors("cluster")) == 1
        and not has_uneven_weights(fit.scores, clusters[0])
    ):
        mends.append("cov_type='CR2'")
    mends += ["skdid.wild_cluster_test"] * (fit.analytic and fit.sample.has("cluster"))
    advice = f"Use {' or '.join(mends)}."
    if is_partitioned():
        has_jackknife = type(fit).shortcut is not Fit.shortcut and len(clusters) == 1
        in_memory = f"{advice} For any of these, fit in memory."
        advice = f"Use {mends[0]}." if has_jackknife else in_memory
    warn(
        f"Few effective clusters, of the {sizes}, for {terms}. Such intervals are "
        f"likely too narrow. {advice}",
        FewClustersWarning,
    )
