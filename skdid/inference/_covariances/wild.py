"""The wild cluster bootstrap's statistics, from sums of scores (Roodman et al., 2019).

Arrays of scores have the axes (contrast, draw, cell).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from skdid._linalg.groups import Groups
from skdid._linalg.solvers import solve_stack
from skdid._utils.typing import Floats, Ints
from skdid.inference._covariances.scores import Scores


@dataclass(frozen=True, eq=False)
class Layout:
    """The clusters that get multipliers, and the cells in which all dimensions of clusters meet."""

    drawn: Groups
    cells: Groups
    #: Each cell's cluster among those that are drawn.
    owners: Ints
    #: The terms of the variance: a signed factor, and a matrix that adds up cells (None: as they
    #: are). The drawn clusters come first.
    terms: tuple[tuple[float, Any], ...]

    @classmethod
    def of(cls, clusters: Sequence[Groups], drawn: Groups | None = None) -> Layout:
        """By default, draw the dimension with the fewest (MacKinnon, Nielsen and Webb, 2021)."""
        clusters = sorted(clusters, key=lambda cluster: (cluster is not drawn, cluster.size))
        drawn = clusters[0]
        cells = reduce(Groups.cross, clusters)
        terms = []
        for size in range(1, len(clusters) + 1):
            for subset in combinations(clusters, size):
                groups = reduce(Groups.cross, subset)
                adder = Groups(cells.pick(groups.codes), groups.size).matrix(None)
                sign = 1.0 if size % 2 else -1.0
                terms.append((sign, None if groups is cells else adder))
        return cls(drawn, cells, cells.pick(drawn.codes), tuple(terms))

    def by_cell(self, draws: Floats) -> Floats:
        return draws if self.cells is self.drawn else draws[:, self.owners]

    def products(self, scores: Floats) -> Floats:
        """Return each draw's cross-products of the scores: first multiway, then one-way."""
        found = []
        for sign, adder in self.terms:
            sums = scores if adder is None else np.array([(adder @ s.T).T for s in scores])
            found.append(sign * np.einsum("ibg,jbg->bij", sums, sums))
        return np.array([np.sum(found, axis=0), found[0]])

    def covariance(self, scores: Floats) -> Floats:
        """Return each draw's multiway sandwich, or its one-way one if that is not positive."""
        multiway, one_way = self.products(scores)
        if len(self.terms) == 1:
            return one_way
        scale = np.sqrt(np.einsum("bii->bi", one_way)).clip(1e-300)
        least = np.linalg.eigvalsh(multiway / scale[:, None] / scale[..., None])[:, 0]
        return np.where(least[:, None, None] > 1e-10, multiway, one_way)


def t_statistics(
    scores: Scores, layout: Layout, contrast: Floats, draws: Iterable[Floats]
) -> Callable[[float], Floats]:
    """Return the draws' t statistics, without factors, as a function of estimate minus null.

    Scores are linear in that gap, so a few numbers for each draw serve every null.
    """
    totals = scores.totals(layout.cells) @ contrast
    shares, (left,), right, (shift,) = scores.wild_parts(
        layout.cells, layout.drawn, contrast[:, None]
    )
    slopes = shares[:, 0, 0]
    numerators = []
    squares = []
    for v in map(layout.by_cell, draws):
        moved = np.array([v * totals - v @ right @ left.T, v * slopes - v @ shift @ left.T])
        numerators.append([v @ totals, v @ slopes])
        squares.append(layout.products(moved))
    level, slope = np.hstack(numerators)
    products = np.concatenate(squares, axis=1)
    # Each draw's variance is a quadratic in the gap, with these coefficients.
    q0 = products[..., 0, 0]
    q1 = products[..., 0, 1]
    q2 = products[..., 1, 1]

    def statistics(gap: float) -> Floats:
        multiway, one_way = q0 + gap * (2 * q1 + gap * q2)
        variance = np.where(multiway > 1e-10 * one_way, multiway, one_way)
        return (level + gap * slope) / np.sqrt(np.maximum(variance, 1e-300))

    return statistics


def wald_statistics(
    scores: Scores, layout: Layout, contrasts: Floats, gaps: Floats, draws: Iterable[Floats]
) -> Floats:
    """Return the draws' Wald statistics, without factors, for the columns of `contrasts`."""
    shares, lefts, right, shifts = scores.wild_parts(layout.cells, layout.drawn, contrasts)
    totals = scores.totals(layout.cells) @ contrasts + shares @ gaps
    right = right + sum(gap * shift for gap, shift in zip(gaps, shifts, strict=True))
    found = []
    for v in map(layout.by_cell, draws):
        refitted = v @ right
        moved = [v * own - refitted @ left.T for own, left in zip(totals.T, lefts, strict=True)]
        covariance = layout.covariance(np.array(moved))
        scale = np.sqrt(np.einsum("bii->bi", covariance)).clip(1e-300)
        errors = (v @ totals / scale)[..., None]
        solved = solve_stack(covariance / scale[:, None] / scale[..., None], errors)
        found.append(np.nan_to_num((errors * solved).sum(axis=(1, 2)), nan=np.inf))
    return np.concatenate(found)
