"""Proving that the conditional likelihood has no maximum (Albert and Anderson, 1984).

It has none exactly if some direction d ranks no negative row above a positive one of its group, and
some below. That is a linear programme with a constraint for each such pair. Few of them bind, so
they are added as they are found to be violated.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from skdid._linalg.groups import Groups
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Floats, Ints

_TOLERANCE = 1e-7
_PAIRS_A_ROUND = 200
_MAX_ROUNDS = 200


def is_separated(columns: Sequence[Floats], y: Floats, group: Groups) -> bool:
    """Say whether such a direction exists. Every group must have both outcomes."""
    x = np.column_stack([_in_typical_steps(column, group) for column in columns])
    sign = 2 * y - 1
    # Class 2g holds the negative rows of group g, and class 2g + 1 its positive rows.
    classes = Groups(2 * group.codes + y.astype(np.intp), 2 * group.size)
    means = classes.means(x)
    # The objective is positive for any direction that separates.
    gain = settled(pooled(_of_unit_length(means[1::2] - means[::2]).sum(axis=0)))
    pairs = np.empty((0, x.shape[1]))
    for _ in range(_MAX_ROUNDS):
        result = optimize.linprog(-gain, -pairs, np.zeros(len(pairs)), bounds=(-1, 1))
        if not result.success or -result.fun < _TOLERANCE:
            return False
        direction = result.x
        # A group's tightest constraint pairs its lowest positive with its highest negative row.
        weakest = _lowest(sign * (x @ direction), classes)
        closest = _of_unit_length(x[weakest[1::2]] - x[weakest[::2]])
        with_margins = np.column_stack([closest @ direction, closest])
        violated = settled(pooled(_most_violated(with_margins), _most_violated))
        if violated[:, 0].min(initial=0) >= -_TOLERANCE:
            return True
        pairs = np.vstack([pairs, violated[:, 1:]])
    return False


def _most_violated(*tables: Floats) -> Floats:
    """Keep the pairs with the most negative margins, which are in the first column."""
    rows = np.vstack(tables)
    margins = rows[:, 0]
    return rows[np.argsort(margins)[: min(_PAIRS_A_ROUND, (margins < 0).sum())]]


def _in_typical_steps(column: Floats, group: Groups) -> Floats:
    """Scale by a small difference within groups, which outliers do not affect."""
    gaps = column - group.pick(column)[group.codes]
    step = np.quantile(np.abs(gaps[gaps != 0]), 0.25) if gaps.any() else np.inf
    return gaps / settled(pooled(step, np.minimum))


def _of_unit_length(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)


def _lowest(values: Floats, groups: Groups) -> Ints:
    """Return the row of each group's lowest value."""
    return np.lexsort([values, groups.codes])[groups.bounds[:-1]]
