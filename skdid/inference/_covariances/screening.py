"""Finding the terms that rest on one cluster, or on one row.

Such a cluster's residuals are orthogonal to the regressor by construction, so no sandwich sees its
noise. Leverage names the suspects, and a refit without each gives the verdict.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdid._data.columns import Factor
from skdid._linalg.groups import over_groups
from skdid._utils.messages import listing
from skdid._utils.pooling import is_partitioned, once, partition_number, settled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning
from skdid.inference._covariances.doubts import doubt, names_of
from skdid.inference._covariances.kernels import DriscollKraay
from skdid.inference._covariances.support import Leverage
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.replicates import attempt

#: A cluster with this share of the variance of a main term is a suspect.
_SUSPECT_SHARE = 0.2
#: A sole control has at least about half of the variance of an event time, a cohort or a period.
_SOLE_CONTROL_SHARE = 0.4
#: So few clusters may be the cells of the design, each with a small share. A triple difference has
#: this many.
_MOST_CELLS = 8
#: A cluster with this share of all weight is a suspect, whatever its leverage.
_DOMINANT_SHARE = 0.5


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

    Without `refit`, only the terms that plainly lie in one cluster are found. `withhold` says
    whether the caller withholds the standard errors of those that are lost.
    """
    if leverage is None:
        leverage = Leverage.of(fit, cluster)
    n_params = fit.params.size
    lost = np.zeros(n_params, dtype=bool)
    if not leverage.terms.size or _is_spread_out(leverage):
        return Screening(lost, lost)
    lone = fit.lone_terms(cluster)
    # A main term that a refit loses takes all others that it loses along. Any other is just lone.
    is_main = np.ones(n_params, dtype=bool) if fit.headline is None else fit.leading
    culprits = []
    if refit is not None:
        for suspect in _suspects(fit, cluster, leverage, is_main):
            leaning = np.isin(np.arange(n_params), leverage.terms[suspect.leaning])
            leaning &= is_main | fit.reported
            is_undecided = ~lost & (is_main | ~lone)
            if not (leaning & is_undecided).any():
                continue
            params_without = once(partial(_refit_without, fit, refit, cluster, suspect))
            gone = np.isnan(params_without) & fit.estimated
            if (gone & is_main).any():
                lost |= gone
                culprits.append(suspect.label)
            lone |= gone & leaning
    lone &= ~lost
    describe = partial(_describe_lost, fit, cluster, culprits, withhold)
    doubt(fit, lost, describe, InferenceWarning)
    warn_of_lone(fit, cluster, lone)
    return Screening(lost, lone)


def _is_spread_out(leverage: Leverage) -> bool:
    """Say whether no cluster has much of any variance."""
    fewest = min(leverage.counts.min(), leverage.worst_counts.min())
    # A cluster with the share s leaves at most 1 / s² effective ones.
    return settled(bool(fewest > 1 / _SUSPECT_SHARE**2), True)


def _suspects(
    fit: Fit, cluster: Factor | None, leverage: Leverage, is_main: Bools
) -> list[_Suspect]:
    """List the clusters to try, first those on which most parameters lean."""
    main = is_main[leverage.terms]
    # A heavy cluster has little leverage, unless its errors are taken to move together.
    parts = np.where(main, leverage.independent, leverage.at_power(1))
    weights = np.zeros(1) if cluster is None else np.asarray(leverage.sizes)
    sums = parts.sum(axis=0), weights.sum(), len(parts)
    variances, total_weight, n_groups = over_groups(cluster, sums)
    maxima = parts.max(axis=0, initial=0), weights.max(initial=0)
    largest_parts, largest_weight = over_groups(cluster, maxima, np.maximum)

    thresholds = np.where(main, _SUSPECT_SHARE, _SOLE_CONTROL_SHARE) * variances
    if n_groups <= _MOST_CELLS:
        thresholds = np.minimum(thresholds, largest_parts)
    thresholds = np.where(thresholds > 0, thresholds, np.inf)
    dominant_weight = _DOMINANT_SHARE * total_weight
    has_suspects = (largest_parts >= thresholds).any() or largest_weight > dominant_weight
    if not settled(bool(has_suspects), False):
        return []

    leaning = parts >= thresholds
    if not main.all():  # A light sole control stands out if the errors are independent.
        plain = over_groups(cluster, leverage.independent.sum(axis=0))
        leaning |= (leverage.independent >= _SOLE_CONTROL_SHARE * plain) & (plain > 0)
    # A dominant cluster has little leverage when others are its controls.
    leaning[np.flatnonzero(weights > dominant_weight)] = True
    labels = fit.sample.rows if cluster is None else cluster.levels
    owner = None if cluster and cluster.shared else partition_number()
    codes = np.flatnonzero(leaning.any(axis=1)).tolist()
    suspects = [_Suspect(owner, code, labels[code], leaning[code]) for code in codes]
    suspects = settled(over_groups(cluster, suspects, list.__add__))
    return sorted(suspects, key=lambda suspect: -suspect.leaning.sum())


def _refit_without(fit: Fit, refit: Refit, cluster: Factor | None, suspect: _Suspect) -> Floats:
    codes = np.arange(fit.sample.n_rows) if cluster is None else cluster.codes
    is_here = suspect.partition in (None, partition_number())
    others = fit.sample.drop((codes == suspect.code) & is_here)
    return settled(attempt(fit.keys, partial(refit, others)).params)


def warn_of_lone(fit: Fit, cluster: Factor | None, lone: Bools) -> None:
    source = f"{_word_for_cluster(fit)} of {cluster.name!r}" if cluster else "row"

    def describe(terms: Bools) -> str:
        return (
            f"The rows of {names_of(fit, terms)} lie in a single {source}, or their controls do. "
            "A standard error leaves out its noise and is too small, so these terms get no "
            f"p-value or interval. {fit.mend_for_lone_terms}"
        )

    doubt(fit, lone, describe, FewClustersWarning)


def _word_for_cluster(fit: Fit) -> str:
    """Driscoll and Kraay's periods are screened as clusters are."""
    return "period" if isinstance(fit.sample.kernel, DriscollKraay) else "cluster"


def _describe_lost(
    fit: Fit, cluster: Factor | None, culprits: list[Any], withhold: bool, terms: Bools
) -> str:
    if cluster is None:
        source = "a single row with leverage one"
        if not is_partitioned():
            source += f" (position {listing(culprits)})"
        mend = "Merge rare categories, or drop the term."
    else:
        word = _word_for_cluster(fit)
        source = f"a single {word} ({cluster.name!r} = {listing(culprits)})"
        mend = f"That needs several {word}s on each side of the comparison."
        if word == "cluster":
            mend += f" {_advice_for_one_treated(fit, withhold)}"
    verdict = "is NaN" if withhold else "has no p-value, and too small a standard error"
    return (
        f"Inference on {names_of(fit, terms)} {verdict}: identification rests on {source}, whose "
        f"noise no robust variance can measure. {mend}"
    )


def _advice_for_one_treated(fit: Fit, withhold: bool) -> str:
    if not (fit.has_analytic_variance and fit.sample.has("cluster")):
        return "With one treated cluster, use skdid.randomization_test."
    advice = "With one treated cluster, use skdid.randomization_test or SyntheticDiD."
    if withhold:
        advice += (
            " Under cov_type='CR1_unchecked' the textbook standard error is shown, but it is "
            "unreliable."
        )
    return advice
