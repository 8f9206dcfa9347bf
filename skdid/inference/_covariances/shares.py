"""Shares in the variance of an estimate a'W y, for loadings a that are linear in the design."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skdid._linalg.groups import Groups, dense, over_groups, reciprocal, summarised, weighted
from skdid._linalg.tall import sum_of_squares
from skdid._utils.pooling import pooled
from skdid._utils.typing import Floats


def heaviest(groups: Groups | None, weights: Floats | None) -> float:
    """Return the largest weight of a group at hand, or of a row."""
    if groups is None:
        return 1.0 if weights is None else float(weights.max(initial=0))
    return float(groups.totals(weights).max(initial=0))


def largest_norms(
    groups: Groups | None,
    weights: Floats | None,
    design: Floats,
    slopes: Floats,
    factors: Sequence[Groups],
    effects: Sequence[Floats],
) -> Floats:
    """Bound the norm, within any group at hand, of each column of `design @ slopes` plus effects.

    This is the triangle inequality, which needs no pass over the rows for each column. Only the
    largest absolute values of the design's columns count.
    """
    extremes = np.abs(design).max(axis=0, initial=0)
    root = np.sqrt(heaviest(groups, weights))
    norms = root * (extremes @ np.abs(slopes))
    for factor, table in zip(factors, effects, strict=True):
        if groups is None or factor.nests_in(groups):
            entries = factor.scaled(None)
            scale = 1 if entries is None else np.abs(entries).max(initial=0)
            largest = np.maximum(table.max(axis=0, initial=0), -table.min(axis=0, initial=0))
            norms = norms + root * scale * largest
        else:
            cells = groups.table(factor, factor.scaled(weights))
            fullest = dense(cells.max(axis=0)).ravel() if groups.size else np.zeros(factor.size)
            norms = norms + np.sqrt(fullest @ np.square(table))
    return norms


def share_of_regressors(
    loadings: Floats, weights: Floats | None, groups: Groups | None, design: Floats, root: Floats
) -> float:
    """Return the share of a variance that regressors hide from a sandwich's residuals.

    For independent errors that is the sum of a_g'H a_g over the groups, as a share of a'a (Bell
    and McCaffrey, 2002). Here H projects on `design @ root`, which is orthonormal.
    """
    scaled = weighted(loadings, weights)
    sums = groups.sums(design, scaled) if groups else weighted(design, scaled)
    taken = summarised(groups, sums, lambda totals: np.square(totals @ root).sum())
    return float(taken / _variance(loadings, weights))


def share_of_effects(
    loadings: Floats, weights: Floats | None, groups: Groups | None, effects: Sequence[Groups]
) -> float:
    """The same for effects. Each takes its share of what the others leave, as if balanced."""
    scaled = weighted(loadings, weights)
    variance = _variance(loadings, weights)
    left = 1.0
    for factor in effects:
        left *= 1 - _taken_by(factor, scaled, weights, groups) / variance
    return float(1 - left)


def _variance(loadings: Floats, weights: Floats | None) -> float:
    return pooled(sum_of_squares(loadings, weights)) or np.inf


def _taken_by(
    factor: Groups, scaled: Floats, weights: Floats | None, groups: Groups | None
) -> float:
    """Sum, over the groups, the squared projection of their loadings on one effect's dummies."""
    if groups is None:
        squares = factor.pool(factor.sums(np.square(scaled), factor.scaled(None)))
    elif groups.shared and factor.shared:
        squares = np.square(pooled(dense(groups.table(factor, scaled)))).sum(axis=0)
    else:
        cells = groups.table(factor, scaled)
        squares = factor.pool((cells.power(2) if sparse.issparse(cells) else cells**2).sum(axis=0))
    return over_groups(factor, squares @ reciprocal(factor.pool(factor.totals(weights))))
