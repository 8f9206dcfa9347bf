"""Weighted sums over the points that are near each point, in time or on a sphere.

Each function multiplies one matrix by the kernel K, and another by the squares of K's entries.
"""

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree

from skdid._linalg.groups import DENSE_CELLS
from skdid._utils.threads import each, row_blocks
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import TooLargeError

MAX_PAIRS = 2_000_000_000
#: Up to so many neighbours, a pass for each is about as quick as a convolution.
_FEW_LAGS = 50
_PAIRS_AT_ONCE = 2**20
_SOME_POINTS = 1000


def lag_sums(
    periods: Ints, units: Ints, lags: int, first: Floats, second: Floats
) -> tuple[Floats, Floats]:
    """Use Bartlett's weights between the periods of a unit, each of which occurs once."""
    order = np.lexsort([periods, units])
    reach = min(lags, int(np.ptp(periods)))
    places = _on_one_line(periods[order], units[order], reach)
    n_later = np.searchsorted(places, places + reach, side="right") - np.arange(1, order.size + 1)
    most_later = int(n_later.max())
    if most_later > _FEW_LAGS and places[-1] <= DENSE_CELLS * order.size:
        weights = 1 - np.abs(np.arange(-reach, reach + 1)) / (lags + 1)
        by_row = np.empty(order.size, dtype=np.intp)
        by_row[order] = places
        return _convolved(first, by_row, weights), _convolved(second, by_row, weights**2)
    if (n_pairs := int(n_later.sum())) > MAX_PAIRS:
        raise TooLargeError(
            f"With lags={lags:,}, {n_pairs:,} pairs of periods would be joined, above the limit of "
            f"{MAX_PAIRS:,}. Use fewer lags, or coarser periods."
        )
    sums = first.copy(), second.copy()
    near = np.arange(order.size)
    for shift in range(1, most_later + 1):
        near = near[n_later[near] >= shift]
        early = order[near]
        late = order[near + shift]
        weights = 1 - (periods[late] - periods[early])[:, None] / (lags + 1)
        for total, values, weight in zip(sums, (first, second), (weights, weights**2), strict=True):
            total[early] += weight * values[late]
            total[late] += weight * values[early]
    return sums


def _on_one_line(periods: Ints, units: Ints, reach: int) -> Floats:
    """Place sorted periods so that only those of one unit lie within each other's reach."""
    steps = np.minimum(np.diff(periods), reach + 1)
    steps[np.diff(units) != 0] = reach + 1
    return np.append(0, np.cumsum(steps, dtype=float))


def _convolved(values: Floats, places: Ints, weights: Floats) -> Floats:
    """Smooth each column by Fourier transforms, whose cost hardly grows with the lags."""
    # The padding keeps the ends of the line from wrapping round to each other.
    line = np.zeros(fft.next_fast_len(int(places.max()) + weights.size, real=True))
    spectrum = fft.rfft(weights, line.size)
    sums = np.empty_like(values)
    for column, out in zip(values.T, sums.T, strict=True):
        line[places] = column
        out[:] = fft.irfft(fft.rfft(line) * spectrum, line.size)[places + weights.size // 2]
    return sums


def shortest_lag(periods: Ints, units: Ints) -> float:
    """Return the distance between the nearest two periods of any unit; infinity if none has two."""
    order = np.lexsort([periods, units])
    gaps = np.diff(periods[order])[np.diff(units[order]) == 0]
    return float(gaps.min()) if gaps.size else np.inf


def on_the_sphere(latitude: Floats, longitude: Floats) -> Floats:
    """Turn degrees into unit vectors, for which the date line and the poles are nothing special."""
    north = np.radians(latitude)
    east = np.radians(longitude)
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def nearby_sums(
    points: Floats, angle: float, tapered: bool, first: Floats, second: Floats
) -> tuple[Floats, Floats]:
    """Use the weight one up to an angle between unit vectors; or one that falls linearly to it."""
    tree = KDTree(points, balanced_tree=False)
    chord = 2 * np.sin(min(angle, np.pi) / 2) + 1e-15
    # Count the neighbours of some points, to refuse too many pairs and to size the blocks.
    some = KDTree(points[tree.indices[:: tree.n // _SOME_POINTS + 1]])
    per_point = some.count_neighbors(tree, chord) / some.n
    if (pairs := per_point * tree.n / 2) > MAX_PAIRS:
        raise TooLargeError(
            f"About {pairs:,.0f} pairs of places lie within the cutoff, above the limit of "
            f"{MAX_PAIRS:,}. Lower the cutoff, or round the coordinates so that places merge."
        )
    most = tree.query_ball_point(some.data, chord, return_length=True).max()
    first = np.ascontiguousarray(first)
    second = np.ascontiguousarray(second)
    sums = np.empty_like(first), np.empty_like(second)

    def fill(block: slice) -> None:
        rows = tree.indices[block]  # The tree's own order keeps a block close together.
        found = KDTree(points[rows]).sparse_distance_matrix(tree, chord, output_type="ndarray")
        weights = np.ones(found.size)
        if tapered:
            weights -= 2 * np.arcsin(np.minimum(found["v"] / 2, 1)) / angle
        kernel = sparse.coo_array((weights, (found["i"], found["j"])), (rows.size, tree.n)).tocsr()
        sums[0][rows] = kernel @ first
        sums[1][rows] = kernel.power(2) @ second

    each(fill, row_blocks(tree.n, max(_PAIRS_AT_ONCE // most, 1)), tree.n)
    return sums
