"""Designs on which a sandwich is too small by construction."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from skdid._data.columns import Factor
from skdid._linalg.groups import over_groups, summarised
from skdid._utils.messages import listing, warn
from skdid._utils.pooling import is_partitioned, once, partition_number, settled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning
from skdid.inference._covariances.adjusted import cr2_shortfall, has_uneven_weights
from skdid.inference._covariances.doubts import doubt, names_of
from skdid.inference._covariances.kernels import DriscollKraay
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._covariances.support import Leverage
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.replicates import attempt

_SHORT_MULTIWAY = 0.85
_SUSPECT_SHARE = 0.2
#: A sole control has at least about half of the variance of an event time, a cohort or a period.
_SOLE_CONTROL_SHARE = 0.4
_CELLS = 8  # A triple difference has this many.


class Screening(NamedTuple):
    """The parameters that rest on one cluster, or on one row, on either side of a comparison."""

    #: These get no standard error.
    lost: Bools
    #: Terms beside a headline effect keep the standard error of other packages, but no p-value.
    lone: Bools


class _Suspect(NamedTuple):
    """A cluster or a row, and the parameters that lean on it."""

    #: The partition in which it has this code. None if it has that in all.
    partition: int | None
    code: int
    label: Any
    #: One flag for each of the parameters whose leverage is known.
    leaning: Bools


def screen(
    fit: Fit,
    cluster: Factor | None,
    refit: Refit | None,
    leverage: Leverage | None = None,
    withhold: bool = True,
) -> Screening:
    """Find the parameters that rest on one cluster, and say so.

    Such a cluster's residuals are orthogonal to the regressor by construction, so no sandwich
    sees its noise. Leverage names the suspects, and a refit without each gives the verdict.
    `withhold` says whether the caller withholds the standard errors of those that are lost.
    """
    leverage = Leverage.of(fit, cluster) if leverage is None else leverage
    lost = np.zeros(fit.params.size, dtype=bool)
    if not leverage.terms.size or _is_spread_out(leverage):
        return Screening(lost, lost)
    lone = fit.lone_terms(cluster)
    culprits = []
    is_main = np.full(lost.size, True) if fit.headline is None else fit.leading
    for suspect in _suspects(fit, cluster, leverage, is_main) if refit else ():
        leaning = np.isin(np.arange(lost.size), leverage.terms[suspect.leaning])
        leaning &= is_main | fit.reported
        if refit and (leaning & ~lost & (is_main | ~lone)).any():
            without = once(partial(_refit_without, fit, refit, cluster, suspect))
            gone = np.isnan(without) & fit.estimated
            if (gone & is_main).any():
                lost |= gone
                culprits.append(suspect.label)
            lone |= gone & leaning
    lone &= ~lost
    describe = partial(_describe_sole_source, fit, cluster, culprits, withhold)
    doubt(fit, lost, describe, InferenceWarning)
    warn_of_lone(fit, cluster, lone)
    return Screening(lost, lone)


def _is_spread_out(leverage: Leverage) -> bool:
    """Say whether no cluster has much of any variance."""
    fewest = min(leverage.counts.min(), leverage.worst_counts.min())
    # A cluster with the share s leaves at most 1 / s² effective ones.
    return settled(bool(fewest > 1 / _SUSPECT_SHARE**2), True)


def _refit_without(fit: Fit, refit: Refit, cluster: Factor | None, suspect: _Suspect) -> Floats:
    codes = np.arange(fit.sample.n_rows) if cluster is None else cluster.codes
    rows = (codes == suspect.code) & (suspect.partition in (None, partition_number()))
    return settled(attempt(fit.keys, partial(refit, fit.sample.drop(rows))).params)


def warn_of_lone(fit: Fit, cluster: Factor | None, lone: Bools) -> None:
    source = f"{_unit_of(fit)} of {cluster.name!r}" if cluster else "row"

    def describe(terms: Bools) -> str:
        return (
            f"The rows of {names_of(fit, terms)} lie in a single {source}, or their controls do. "
            "A standard error leaves out its noise and is too small, so these terms get no "
            "p-value or interval. Pool them with others, as horizon does in an event study."
        )

    doubt(fit, lone, describe, FewClustersWarning)


def vanishing(fit: Fit, variances: Floats, known: Bools) -> Bools:
    """Flag variances that are rounding error, and warn of those not `known` already."""
    if fit.fits_exactly:
        name = fit.sample.name("y")
        warn(
            f"The model fits {name} exactly, so there is no noise to infer from.", InferenceWarning
        )
        return fit.estimated
    zero = np.zeros(fit.params.size, dtype=bool)
    zero[fit.estimated] = variances < 1e-16 * fit.scores.independent_variances()
    cause = (
        "the clusters are the cells that the model fits, and you should cluster at a finer level"
    )
    if fit.sample.kernel is not None:
        cause = fit.sample.kernel._too_wide

    def describe(terms: Bools) -> str:
        return (
            f"The variance of {names_of(fit, terms)} is zero by construction, so inference is NaN. "
            f"Either {cause}, or the design fixes the estimate."
        )

    doubt(fit, zero & ~known, describe, InferenceWarning)
    return zero


def _suspects(
    fit: Fit, cluster: Factor | None, leverage: Leverage, is_main: Bools
) -> list[_Suspect]:
    """List the groups to try, first those on which most parameters lean."""
    summed = partial(over_groups, cluster)
    main = is_main[leverage.terms]
    # A heavy cluster has little leverage, unless its errors are taken to move together.
    values = np.where(main, leverage.independent, leverage.at_power(1))
    sizes = np.zeros(1) if cluster is None else np.asarray(leverage.sizes)
    total, size, n_groups = summed((values.sum(axis=0), sizes.sum(), len(values)))
    peak, largest = summed((values.max(axis=0, initial=0), sizes.max(initial=0)), np.maximum)
    bar = np.where(main, _SUSPECT_SHARE, _SOLE_CONTROL_SHARE) * total
    bar = np.minimum(bar, peak if n_groups <= _CELLS else np.inf)
    bar = np.where(bar > 0, bar, np.inf)
    if not settled(bool((peak >= bar).any() or largest > 0.5 * size), False):
        return []
    leaning = values >= bar
    if not main.all():  # A light sole control stands out if the errors are independent.
        plain = summed(leverage.independent.sum(axis=0))
        leaning |= (leverage.independent >= _SOLE_CONTROL_SHARE * plain) & (plain > 0)
    # A dominant cluster has little leverage when others are its controls.
    leaning[np.flatnonzero(sizes > 0.5 * size)] = True
    labels = fit.sample.rows if cluster is None else cluster.levels
    owner = None if cluster and cluster.shared else partition_number()
    found = [
        _Suspect(owner, g, labels[g], leaning[g])
        for g in np.flatnonzero(leaning.any(axis=1)).tolist()
    ]
    return sorted(settled(summed(found, list.__add__)), key=lambda x: -x.leaning.sum())


def _unit_of(fit: Fit) -> str:
    return "period" if isinstance(fit.sample.kernel, DriscollKraay) else "cluster"


def _describe_sole_source(
    fit: Fit, cluster: Factor | None, culprits: list[Any], withhold: bool, terms: Bools
) -> str:
    if cluster is None:
        source = "a single row with leverage one"
        if not is_partitioned():
            source += f" (position {listing(culprits)})"
        mend = "Merge rare categories, or drop the term."
    else:
        source = f"a single {_unit_of(fit)} ({cluster.name!r} = {listing(culprits)})"
        mend = f"That needs several {_unit_of(fit)}s on each side of the comparison."
        if _unit_of(fit) == "cluster" and not (
            fit.has_analytic_variance and fit.sample.has("cluster")
        ):
            mend += " With one treated cluster, use skdid.randomization_test."
        elif _unit_of(fit) == "cluster":
            mend += " With one treated cluster, use skdid.randomization_test or SyntheticDiD."
            if withhold:
                mend += (
                    " Under cov_type='CR1_unchecked' the textbook standard error is shown, but it "
                    "is unreliable."
                )
    verdict = "is NaN" if withhold else "has no p-value, and too small a standard error"
    return (
        f"Inference on {names_of(fit, terms)} {verdict}: identification rests on {source}, whose "
        f"noise no robust variance can measure. {mend}"
    )


def warn_of_short_cr2(fit: Fit, satterthwaite: Satterthwaite, shown: Bools) -> Bools:
    """Flag the terms whose CR2 uneven weights make too small, and say so."""
    scores = cast(LinearScores, fit.scores)
    shares = np.ones(fit.params.size)
    if has_uneven_weights(scores, fit.sample.factor("cluster")):
        shares[fit.estimated] = cr2_shortfall(scores, satterthwaite)

    def describe(terms: Bools) -> str:
        return (
            "The weights vary within absorbed units, so CR2's standard errors are too small "
            f"however many clusters there are: down to {shares[terms].min():.2f} of the truth, for "
            f"{names_of(fit, terms, 4)}. Use cov_type='jackknife_df'."
        )

    short = (shares < 0.98) & shown
    doubt(fit, short, describe, InferenceWarning)
    return short


def one_way_variances(fit: Fit) -> Floats:
    """Return a row for each dimension of the clusters, with each parameter's plain sandwich."""
    clusters = fit.sample.factors("cluster")
    variances = np.zeros((len(clusters), fit.params.size))
    variances[:, fit.estimated] = [summarised(c, fit.scores.totals(c), _squares) for c in clusters]
    return variances


def short_multiway(fit: Fit, variances: Floats) -> Bools:
    """Flag the terms whose standard error a further correlation has made much smaller."""
    return variances < _SHORT_MULTIWAY**2 * one_way_variances(fit).max(axis=0)


def warn_of_short_multiway(fit: Fit, short: Bools) -> None:
    def describe(terms: Bools) -> str:
        return (
            f"The multiway standard error of {names_of(fit, terms)} is below {_SHORT_MULTIWAY} of "
            "a one-way one, so it is likely too small. Cluster one way, or use "
            "cov_type='jackknife_df', which never falls below that."
        )

    doubt(fit, short & fit.reported, describe, FewClustersWarning)


def _squares(totals: Floats) -> Floats:
    return np.square(totals).sum(axis=0)
