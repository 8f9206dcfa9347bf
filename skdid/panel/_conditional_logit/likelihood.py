"""The logit likelihood of each group, given its number of positives (Chamberlain, 1980).

Adding a constant to a group's index changes nothing, so one is chosen at which independent rows
would have about the observed number of positives. The denominator, an elementary symmetric
polynomial, then follows from the probability of that number, which cannot overflow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._linalg.groups import Groups
from skdid._linalg.hat import transposed
from skdid._linalg.logistic import logistic, probability
from skdid._linalg.tall import times
from skdid._utils.messages import check_memory
from skdid._utils.threads import each, row_blocks
from skdid._utils.typing import Bools, Floats, Ints
from skdid.panel._conditional_logit.count_moments import Moments, by_fourier, by_recursion, of_one

#: For larger groups, the Fourier inversion is used instead of the recursion.
MAX_RECURSION_ROWS = 48
#: The work for each row of the Fourier inversion, as the count at which the recursion has as much.
_FOURIER_WIDTH = 100
#: The size of a batch that fits the cache.
_BATCH_FLOATS = 2**19
#: Up to here, padding costs less than a second batch.
_FEW_FLOATS = 2**12
#: The sizes of the groups in one batch differ by at most this factor, and so do their counts.
_SIZE_RATIO = 1.25
#: How roughly the expected count may match the count. The recursion only needs to avoid underflow.
_RECURSION_SLACK = 20
_FOURIER_SLACK = 1
#: With more columns than this, einsum is faster if it may call a matrix product.
_MANY_COLUMNS = 16


class Terms(NamedTuple):
    """Each group's log-likelihood and score, and the weighted sum of their information."""

    values: Floats
    scores: Floats
    information: Floats


class ConditionalLikelihood:
    """Groups that all have both outcomes, laid out for evaluation at many points.

    The covariates are `columns @ root`, centred within each group at the rows of its rarer
    outcome. The likeliest rows lie near those, so far outliers cost no accuracy.
    """

    def __init__(self, columns: Sequence[Floats], root: Floats, y: Floats, groups: Groups) -> None:
        self.n_groups = groups.size
        self.n_rows = y.size
        self.k = root.shape[1]
        sizes = groups.counts
        positives = groups.sums(y).astype(np.intp)
        largest = sizes.max(initial=0)
        work = f"The exact likelihood of a group of {largest:,} rows"
        check_memory(
            largest * (200.0 + 3 * self.k), work, "A logit with a dummy for it is as good."
        )
        # Swapping the outcomes and the sign of x leaves the likelihood as it is.
        swapped = 2 * positives > sizes
        counts = np.minimum(positives, sizes - positives)
        order = None if groups.is_sorted else np.argsort(groups.codes, kind="stable")

        def lay_out(chosen: Ints) -> _Batch:
            """Put the chosen groups side by side, padded to the size of the largest."""
            offsets = np.arange(sizes[chosen].max())[:, None]
            real = offsets < sizes[chosen]
            rows = groups.bounds[chosen] + offsets * real  # The padding repeats the first row.
            if order is not None:
                rows = order[rows]
            x = np.reshape([column[rows] for column in columns], (len(columns), *rows.shape))
            is_rarer = real & ((y[rows] == 1) != swapped[chosen])
            x -= _sum_where(x, is_rarer)[:, None] / counts[chosen]
            signs = np.where(swapped[chosen], -1.0, 1.0)
            x *= real * signs
            if self.k > len(real) and counts[chosen].max() > 1:  # Store each group as a matrix.
                x = np.tensordot(x.T, root, 1).T
            else:
                is_wide = len(root) > _MANY_COLUMNS
                x = np.ascontiguousarray(np.einsum("jk,jig->kig", root, x, optimize=is_wide))
            observed = _sum_where(x, is_rarer)
            return _Batch(groups=chosen, x=x, real=real, counts=counts[chosen], observed=observed)

        self._batches = each(
            lay_out, _batches_of_like_groups(sizes, counts, self.k), self.n_rows, self.k
        )

    def evaluate(self, coef: Floats, weights: Floats) -> Terms:
        stacked = self.evaluate_each(coef[None], weights[None])
        return Terms(stacked.values[0], stacked.scores[0], stacked.information[0])

    def evaluate_each(self, points: Floats, weights: Floats) -> Terms:
        """Evaluate at each row of `points`, with that row of `weights`, and stack the terms."""
        values = np.empty(weights.shape)
        scores = np.empty((*weights.shape, self.k))

        def fill(batch: _Batch) -> Floats:
            """Fill in the batch's values and scores, and return its information."""
            batch_weights = weights[:, batch.groups]
            shape = batch_weights.shape
            log_total, mean, second = batch.moments(points, batch_weights)
            mean = mean.T.reshape(*shape, self.k)
            values[:, batch.groups] = points @ batch.observed - log_total.reshape(shape)
            scores[:, batch.groups] = batch.observed.T - mean
            # The information is the variance of the sum of x over the positives.
            symmetric = (second + transposed(second)) / 2
            return symmetric - transposed(mean * batch_weights[..., None]) @ mean

        by_batch = each(fill, self._batches, self.n_rows, self.k)
        information = sum(by_batch, np.zeros((len(points), self.k, self.k)))
        return Terms(values, scores, information)

    def squares(self, directions: Floats) -> Floats:
        """Return each group's sum of squares of x along some directions."""
        out = np.empty((self.n_groups, directions.shape[1]))

        def fill(batch: _Batch) -> None:
            along = times(batch.x.reshape(self.k, batch.real.size).T, directions).T
            along = along.reshape(-1, *batch.real.shape)
            means = along.sum(axis=1, keepdims=True) / batch.real.sum(axis=0)
            out[batch.groups] = np.square((along - means) * batch.real).sum(axis=1).T

        each(fill, self._batches if self.k else [], self.n_rows)
        return out


@dataclass(frozen=True, eq=False)
class _Batch:
    """Groups of like shape. The last axis of every array runs over them."""

    groups: Ints
    #: The covariates, by column and row; zero on the padding, where `real` is False.
    x: Floats
    real: Bools
    #: The number of positives, which are the rarer outcome.
    counts: Ints
    #: The sum of x over the positives.
    observed: Floats

    def moments(self, points: Floats, weights: Floats) -> Moments:
        """Treat each group at each point as a group of its own."""
        index = np.where(self.real[:, None], np.einsum("pk,kig->ipg", points, self.x), -np.inf)
        index = index.reshape(len(index), -1)
        x = self.x
        counts = self.counts
        if len(points) > 1:
            x = np.tile(x, len(points))
            counts = np.tile(counts, len(points))
        if self.counts.max() == 1:
            return of_one(index, x, weights)
        if len(index) <= MAX_RECURSION_ROWS:
            method = by_recursion
            shift = _shift(index, counts, _RECURSION_SLACK)
        else:
            method = by_fourier
            shift = _shift(index, counts, _FOURIER_SLACK)
        p, q, softplus = logistic(index + shift)
        moments = method(p, q, x, counts, weights)
        # The denominator is the count's probability, times the product of the 1 / q, less the
        # shift's factor for each positive.
        log_total = moments.log_total + softplus.sum(axis=0) - counts * shift
        return moments._replace(log_total=log_total)


def _sum_where(x: Floats, chosen: Bools) -> Floats:
    """Sum each column over each group's chosen rows."""
    return np.einsum("kig,ig->kg", x, chosen.astype(float))


def _shift(index: Floats, counts: Ints, slack: float) -> Floats:
    """Bisect for the constant at which the expected number of positives is the count."""
    real = index > -np.inf
    centre = np.log(counts / (real.sum(axis=0) - counts))
    low = centre - index.max(axis=0)
    high = centre - np.where(real, index, np.inf).min(axis=0)
    width = (high - low).max() * np.sqrt(len(index)) / slack
    n_halvings = int(np.ceil(np.log2(np.clip(width, 1, 1e18))))
    for _ in range(n_halvings):
        middle = (low + high) / 2
        too_many = probability(index + middle).sum(axis=0) > counts
        low = np.where(too_many, low, middle)
        high = np.where(too_many, middle, high)
    return (low + high) / 2


def _batches_of_like_groups(sizes: Ints, counts: Ints, k: int) -> list[Ints]:
    """Cut the groups into batches of like size and count that fit the cache."""
    if not sizes.size:
        return []
    uses_fourier = (sizes > MAX_RECURSION_ROWS) & (counts > 1)
    widths = np.where(uses_fourier, _FOURIER_WIDTH, counts)
    if sizes.size * sizes.max() * (widths.max() + k) <= _FEW_FLOATS:
        return [np.arange(sizes.size)]
    size_class, width_class = np.ceil(np.log([sizes, widths]) / np.log(_SIZE_RATIO)).astype(np.intp)
    kinds = size_class * (width_class.max() + 1) + width_class
    batches: list[Ints] = []
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        floats_per_group = sizes[members].max() * (widths[members].max() + k)
        per_batch = max(_BATCH_FLOATS // floats_per_group, 1)
        batches += [members[part] for part in row_blocks(members.size, per_batch)]
    return batches
