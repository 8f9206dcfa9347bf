"""How many clusters carry each term, and how often its 5% test then rejects a true null.

A robust variance is a sum of squared residuals. It is noisy if few clusters add to it, and too
small if the fitted parameters have taken part of the noise out of those residuals. Without
clusters, each row counts as one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skdid._linalg.groups import Groups, over_groups, reciprocal, weighted
from skdid._utils.pooling import settled
from skdid._utils.typing import Floats, Ints
from skdid.inference._fit import Fit

#: A term in whose variance no cluster has a larger share than one over this needs no closer look.
AMPLE = 100
#: A cluster's variance is taken to be its leverage times one of these powers of its size.
_POWERS = np.linspace(0, 1, 5)
#: The residuals rule out a power whose log likelihood is further than this below the best.
_LIKELIHOOD_GAP = 1.0
_LEAST_SEEN = 0.01


class Support(NamedTuple):
    """What each parameter's robust variance rests on."""

    #: The effective number of clusters. It is infinite where there are plainly many.
    counts: Floats
    #: The share of the variance that the fitted parameters hide from the residuals.
    hidden: Floats

    @classmethod
    def of_dimensions(cls, supports: Sequence[Support], variances: Floats) -> Support:
        """Let each dimension of the clusters count as far as its one-way variance does.

        The multiway variance is about the largest of those, and their noises add up in it.
        """
        counts, hidden = map(np.array, zip(*supports, strict=True))
        # A variance that its residuals hide would otherwise excuse itself.
        variances = variances / (1 - hidden)
        shares = variances * reciprocal(variances.max(axis=0))
        noise = (np.square(shares) / np.maximum(counts, 1)).sum(axis=0)
        combined = np.where(noise > 0, reciprocal(noise), np.inf)
        return cls(np.maximum(combined, counts.min(axis=0)), (shares * hidden).max(axis=0))

    @property
    def df(self) -> Floats:
        """The degrees of freedom that the variance has in truth: m - 1 for m treated clusters."""
        return self.counts * (1 - self.hidden)

    def seen_by(self, cov_type: str, factor: float) -> Floats:
        """Return the expected estimate of each variance, as a share of the truth.

        `factor` is the covariance's own small-sample factor.
        """
        if cov_type in ("HC2", "CR2"):
            return np.ones(self.hidden.size)
        if cov_type in ("HC3", "CR3", "jackknife", "jackknife_df"):
            return factor / (1 - self.hidden)
        if cov_type == "bootstrap":  # Its refits bring back what the other parameters hide.
            return np.maximum(1 - reciprocal(self.counts), _LEAST_SEEN)
        return factor * (1 - self.hidden)


class Leverage(NamedTuple):
    """What each cluster adds to the variance of the parameters that few clusters may carry."""

    #: The positions of those parameters among all.
    terms: Ints
    #: If the errors are independent, and as precise as their weights say.
    independent: Floats
    #: The weight of each cluster. None for rows without weights.
    sizes: Floats | None
    #: The effective numbers of clusters if the errors are independent, and at the power one.
    counts: Floats
    worst_counts: Floats

    @classmethod
    def of(cls, fit: Fit, cluster: Groups | None) -> Leverage:
        judged = fit.scores.may_have_shares_above(cluster, 1 / AMPLE)
        terms = np.flatnonzero(fit.estimated)[judged]
        if not terms.size:
            return cls(terms, np.empty((0, 0)), None, np.empty(0), np.empty(0))
        values = fit.scores.rough_leverage(cluster, judged)
        sizes = fit.working_weights
        if cluster is not None:
            values, sizes = cluster.pool((values, cluster.totals(sizes)))
        elif fit.scores.smallest_groups:
            sizes = None
        counts = _counts(values, cluster)
        worst = counts if sizes is None else _counts(weighted(values, sizes), cluster)
        return cls(terms, values, sizes, counts, worst)

    def at_power(self, power: float) -> Floats:
        """With the power one, a cluster's errors move together and ignore their weights."""
        return weighted(self.independent, None if self.sizes is None else self.sizes**power)


def support_of(fit: Fit, cluster: Groups | None, leverage: Leverage) -> Support:
    """Count each parameter's clusters from its whole influence, on both sides of a comparison."""
    independent, counts = np.full((2, fit.params.size), np.inf)
    if leverage.terms.size:
        independent[leverage.terms] = leverage.counts
        counts[leverage.terms] = _with_uneven_sizes(fit, cluster, leverage)
    hidden = np.zeros(fit.params.size)
    estimated = fit.estimated
    if estimated.any():
        leading = int(np.argmax(fit.leading[estimated]))
        hidden[estimated] = fit.scores.hidden_by_others(cluster, independent[estimated], leading)
    shown = np.maximum(1 - reciprocal(counts) - hidden, 0)
    if fit.n_spare_moments:
        # Weights that are fitted to the moments' spread add to the error of a GMM estimate, and
        # take as much from its sandwich (Windmeijer, 2005).
        n_clusters = cluster.n_groups if cluster else fit.sample.n_total
        typical = np.sqrt(np.clip(counts, 1, n_clusters) * n_clusters)
        shown *= np.square(np.maximum(1 - fit.n_spare_moments / typical, 0))
    return Support(counts, 1 - np.maximum(shown, _LEAST_SEEN))


def _counts(leverage: Floats, cluster: Groups | None) -> Floats:
    """Return the effective number of clusters (Carter et al., 2017), in all partitions."""
    sums = leverage.sum(axis=0), np.einsum("ij,ij->j", leverage, leverage)
    total, squares = over_groups(cluster, sums)
    return total**2 * reciprocal(squares)


def _with_uneven_sizes(fit: Fit, cluster: Groups | None, leverage: Leverage) -> Floats:
    """Lower the counts as far as large clusters add more to a variance than their leverage says.

    They do if a cluster's errors move together, if weights do not measure precision, and if counts
    vary more than Poisson's.
    """
    independent = leverage.counts
    worst = leverage.worst_counts
    matters = (worst < 0.8 * independent) & (worst < AMPLE / 2)
    if settled(bool(matters.any()), False):
        power = _largest_power(fit, cluster, leverage)
        worst = _counts(leverage.at_power(power), cluster)
    return np.minimum(independent, worst)


def _largest_power(fit: Fit, cluster: Groups | None, leverage: Leverage) -> float:
    """Return the largest power of the sizes that the scores of one term do not rule out."""
    column = int(np.argmax(fit.leading[leverage.terms]))
    position = np.count_nonzero(fit.estimated[: leverage.terms[column]])
    totals = fit.scores.totals(cluster)[:, position]
    squares = np.square(cluster.pool(totals) if cluster else totals)
    expected = leverage.independent[:, column]
    variance, n_clusters = settled(over_groups(cluster, (expected.sum(), expected.size)))
    # A cluster that hardly touches the term says little about it.
    emphasis = np.minimum(expected * n_clusters / (variance or 1), 1)
    logs = np.log(np.maximum(np.asarray(leverage.sizes), np.finfo(float).tiny ** 0.25))
    ratios = emphasis * squares * reciprocal(expected)
    sums = emphasis.sum(), emphasis @ logs, np.array([ratios @ np.exp(-p * logs) for p in _POWERS])
    count, log_sizes, spreads = settled(over_groups(cluster, sums))
    if not spreads.all():
        return 1.0
    likelihoods = -(_POWERS * log_sizes + count * np.log(spreads)) / 2
    return float(_POWERS[likelihoods >= likelihoods.max() - _LIKELIHOOD_GAP].max(initial=0))
