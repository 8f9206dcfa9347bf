"""Moments of the sum of x over independent rows that turn positive, given how many do.

Row i is positive with probability p[i] = 1 - q[i]. Arrays have the axes (column, row, group).
The groups may repeat, once for each of several points. Weights have the axes (point, group).
"""

from typing import NamedTuple

import numpy as np

from skdid._linalg.tall import cross
from skdid._utils.typing import Floats, Ints

#: Terms below exp(-_NEGLIGIBLE) are lost in rounding.
_NEGLIGIBLE = 42


class Moments(NamedTuple):
    #: For each group, the log probability of its count, and the sum's mean.
    log_total: Floats
    mean: Floats
    #: For each point, the groups' weighted total of second moments, up to symmetry.
    second: Floats


def of_one(index: Floats, x: Floats, weights: Floats) -> Moments:
    """With a single positive, its row follows the softmax of the index."""
    top = index.max(axis=0)
    odds = np.exp(index - top)
    total = odds.sum(axis=0)
    expected = x * (odds / total)
    return Moments(top + np.log(total), expected.sum(axis=1), _products(x, expected, weights))


def by_recursion(p: Floats, q: Floats, x: Floats, counts: Ints, weights: Floats) -> Moments:
    """Pass backwards and forwards over the rows, at a cost of rows times count."""
    k, n_rows, _ = x.shape
    if k <= n_rows:
        log_total, joint = _joint_moments(p, q, x, counts)
        expected = joint[0] * x
        # A row pairs once with itself, and twice with each row before it.
        second = _products(x, expected + 2 * joint[1:], weights)
        return Moments(log_total, expected.sum(axis=1), second)
    # With more columns than rows, it is cheaper to find the chance of each pair of rows.
    each_row = np.eye(n_rows)[..., None]
    log_total, joint = _joint_moments(p, q, each_row, counts)
    pairs = (joint[0] * each_row + 2 * joint[1:]) * weights.ravel()
    rows = np.ascontiguousarray(x.T)
    by_point = (len(weights), -1, k)
    left = rows.reshape(by_point)
    right = (np.ascontiguousarray(pairs.T) @ rows).reshape(by_point)
    mean = np.einsum("gik,ig->kg", rows, joint[0])
    return Moments(log_total, mean, left.swapaxes(1, 2) @ right)


def _joint_moments(p: Floats, q: Floats, x: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """Return the count's log probability, and the joint moments of each row given the count.

    `joint[0]` is the row's chance of being positive. `joint[1:]` is that chance times the expected
    sum of x over the positives before it.

    `after[i, j]` is the chance that rows i onwards complete j positives to the count. `before`
    holds the chance of j positives so far, and then that chance times the expected sum of x.
    """
    k = len(x)
    n_rows, n_groups = p.shape
    width = counts.max()
    after = np.zeros((n_rows + 1, width + 1, n_groups))
    after[-1, counts, np.arange(n_groups)] = 1
    for i in reversed(range(n_rows)):
        np.multiply(after[i + 1], q[i], out=after[i])
        after[i, :-1] += after[i + 1, 1:] * p[i]
    before = np.zeros((k + 1, width, n_groups))
    joint = np.empty((k + 1, n_rows, n_groups))
    before[0, 0] = 1
    for i in range(n_rows):
        reached = min(i + 1, width)
        np.einsum("kjg,jg->kg", before[:, :reached], after[i + 1, 1 : reached + 1], out=joint[:, i])
        # If row i is positive, the count rises by one and its x joins the sum.
        moved = before[:, : min(reached, width - 1)] * p[i]
        moved[1:] += moved[0] * x[:, i, None]
        before[:, :reached] *= q[i]
        before[:, 1 : reached + 1] += moved
    joint *= p / after[0, 0]
    return np.log(after[0, 0]), joint


def by_fourier(p: Floats, q: Floats, x: Floats, counts: Ints, weights: Floats) -> Moments:
    """Invert the count's generating function at roots of unity, at a cost linear in the rows.

    The expected count must be within a standard deviation s of the given one. Counts a whole period
    away are aliased with it, so the period is one at which Bernstein's inequality makes them
    negligible. At the angle t the function is at most exp(-s² (1 - cos t)), so that about thirty
    roots reach machine precision for a group of any size.
    """
    variance = (p * q).sum(axis=0)
    reach = _NEGLIGIBLE / 3 + np.sqrt(_NEGLIGIBLE**2 / 9 + 2 * _NEGLIGIBLE * variance)
    period = 2 * np.ceil((reach + np.sqrt(variance)) / 2) + 1  # Odd, so that no factor is zero.
    widest_angle = np.arccos(1 - _NEGLIGIBLE / np.maximum(variance, _NEGLIGIBLE / 2))
    last_step = int((widest_angle * period / (2 * np.pi)).max())
    steps = np.arange(last_step + 1)
    angles = 2 * np.pi * steps / period[:, None]
    copies = np.where(steps == 0, 1, 2) * (angles < np.pi)  # Each root stands for its conjugate.

    # At the root z, the generating function is the product of the rows' factors q + p z. A row's
    # share p z / (q + p z) acts as its chance of being positive, independently of the other rows.
    shares = np.exp(1j * angles)[..., None] * p.T[:, None]  # By group, root and row.
    factors = shares + q.T[:, None]
    shares /= factors
    terms = factors.prod(axis=-1) * np.exp(-1j * angles * counts[:, None]) * copies
    total = terms.real.sum(axis=1)
    terms /= total[:, None]

    # The moments given the count are those of independent rows, averaged with these terms.
    sums = shares @ np.ascontiguousarray(x.T, dtype=complex)
    mean = (terms[:, None] @ sums)[:, 0].real.T
    row_variances = (terms[:, None] @ (shares * (1 - shares)))[:, 0].real.T
    by_point = (len(weights), weights.shape[1] * steps.size, len(x))
    scaled = (sums * (terms * weights.reshape(-1, 1))[..., None]).reshape(by_point)
    squared_sums = sums.reshape(by_point).swapaxes(1, 2) @ scaled
    second = squared_sums.real + _products(x, x * row_variances, weights)
    return Moments(np.log(total / period), mean, second)


def _products(first: Floats, second: Floats, weights: Floats) -> Floats:
    """Sum products of columns over the rows and the weighted groups, for each point."""
    k, n_rows, _ = first.shape
    second = second * weights.ravel()
    if len(weights) == 1:
        flat = (k, n_rows * weights.size)
        return cross(first.reshape(flat).T, second.reshape(flat).T)[None]
    left = first.reshape(k, n_rows, *weights.shape)
    right = second.reshape(k, n_rows, *weights.shape)
    return (left.transpose(1, 2, 0, 3) @ right.transpose(1, 2, 3, 0)).sum(axis=0)
