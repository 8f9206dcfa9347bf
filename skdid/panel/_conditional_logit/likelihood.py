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

MAX_RECURSION_ROWS = 48
_BATCH_FLOATS = 2**19
_FEW_FLOATS = 2**12  # Up to here, padding costs less than a second batch.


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
            offsets = np.arange(sizes[chosen].max())[:, None]
            real = offsets < sizes[chosen]
            rows = groups.bounds[chosen] + offsets * real
            rows = rows if order is None else order[rows]
            x = np.reshape([column[rows] for column in columns], (len(columns), *rows.shape))
            picks = real & ((y[rows] == 1) != swapped[chosen])
            x -= np.einsum("kig,ig->kg", x, 1.0 * picks)[:, None] / counts[chosen]
            x *= real * (1 - 2.0 * swapped[chosen])
            if self.k > len(real) and counts[chosen].max() > 1:  # Store each group as a matrix.
                x = np.tensordot(x.T, root, 1).T
            else:
                x = np.ascontiguousarray(np.einsum("jk,jig->kig", root, x, optimize=len(root) > 16))
            return _Batch(chosen, x, real, counts[chosen], np.einsum("kig,ig->kg", x, 1.0 * picks))

        self._batches = each(lay_out, _alike(sizes, counts, self.k), self.n_rows, self.k)

    def evaluate(self, coef: Floats, weights: Floats) -> Terms:
        return Terms(*(part[0] for part in self.evaluate_each(coef[None], weights[None])))

    def evaluate_each(self, points: Floats, weights: Floats) -> Terms:
        """Evaluate at each row of `points`, with that row of `weights`, and stack the terms."""
        values = np.empty(weights.shape)
        scores = np.empty((*weights.shape, self.k))

        def fill(batch: _Batch) -> Floats:
            own = weights[:, batch.groups]
            log_total, mean, second = batch.moments(points, own)
            mean = mean.T.reshape(*own.shape, self.k)
            values[:, batch.groups] = points @ batch.observed - log_total.reshape(own.shape)
            scores[:, batch.groups] = batch.observed.T - mean
            return (second + transposed(second)) / 2 - transposed(mean * own[..., None]) @ mean

        return Terms(
            values,
            scores,
            sum(
                each(fill, self._batches, self.n_rows, self.k),
                np.zeros((len(points), self.k, self.k)),
            ),
        )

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
    counts: Ints
    #: The sum of x over the positives.
    observed: Floats

    def moments(self, points: Floats, weights: Floats) -> Moments:
        """Treat each group at each point as a group of its own."""
        index = np.where(self.real[:, None], np.einsum("pk,kig->ipg", points, self.x), -np.inf)
        index = index.reshape(len(index), -1)
        x, counts = (
            values if len(points) == 1 else np.tile(values, len(points))
            for values in (self.x, self.counts)
        )
        if self.counts.max() == 1:
            return of_one(index, x, weights)
        small = len(index) <= MAX_RECURSION_ROWS
        shift = _shift(index, counts, slack=20 if small else 1)
        p, q, softplus = logistic(index + shift)
        found = (by_recursion if small else by_fourier)(p, q, x, counts, weights)
        return found._replace(log_total=found.log_total + softplus.sum(axis=0) - counts * shift)


def _shift(index: Floats, counts: Ints, slack: float) -> Floats:
    """Bisect for the constant at which the expected number of positives is the count."""
    real = index > -np.inf
    centre = np.log(counts / (real.sum(axis=0) - counts))
    low = centre - index.max(axis=0)
    high = centre - np.where(real, index, np.inf).min(axis=0)
    width = (high - low).max() * np.sqrt(len(index)) / slack
    for _ in range(int(np.ceil(np.log2(np.clip(width, 1, 1e18))))):
        middle = (low + high) / 2
        too_many = probability(index + middle).sum(axis=0) > counts
        low = np.where(too_many, low, middle)
        high = np.where(too_many, middle, high)
    return (low + high) / 2


def _alike(sizes: Ints, counts: Ints, k: int) -> list[Ints]:
    """Cut the groups into batches of like size and count that fit the cache."""
    if not sizes.size:
        return []
    widths = np.where((sizes > MAX_RECURSION_ROWS) & (counts > 1), 100, counts)
    if sizes.size * sizes.max() * (widths.max() + k) <= _FEW_FLOATS:
        return [np.arange(sizes.size)]
    classes = np.ceil(np.log([sizes, widths]) / np.log(1.25)).astype(np.intp)
    kinds = classes[0] * (classes[1].max() + 1) + classes[1]
    batches: list[Ints] = []
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        per_batch = max(_BATCH_FLOATS // (sizes[members].max() * (widths[members].max() + k)), 1)
        batches += [members[part] for part in row_blocks(members.size, per_batch)]
    return batches
