"""Projection on any number of fixed effects, without their dummies."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skdid._linalg.groups import Groups, reciprocal
from skdid._linalg.schur import SchurComplement
from skdid._linalg.slopes import is_plain, orthogonal_to
from skdid._linalg.tall import BlockSource
from skdid._utils.caching import cached_property
from skdid._utils.threads import MIN_ROWS, WIDE, Scratch, each, row_blocks
from skdid._utils.typing import Floats

_MAX_PROBES = 64
#: Each probe takes a column as long as the data.
_PROBES_AT_ONCE = 8
_SAMPLE_STEP = 11  # A prime, so that it rarely falls in step with the periods of a sorted panel.


class Absorber:
    """Weighted least squares on the dummies of `factors`, among which there may be slopes.

    Rows of weight zero take no part in the fit, but still get fitted values. Effects come as one
    array for each factor, with a row for each level. Where they are not unique, any solution is
    returned.
    """

    def __init__(self, factors: Sequence[Groups], weights: Floats | None = None) -> None:
        self.factors = tuple(factors)
        self.weights = weights

        def priority(position: int) -> tuple[bool, bool, int]:
            """The lead is a plain factor, which one partition owns, with the most levels."""
            factor = self.factors[position]
            return not is_plain(factor), factor.shared, -factor.size

        #: The factors' positions, in the order of their elimination.
        self._order = sorted(range(len(self.factors)), key=priority)
        #: The lead, and its own slopes. They come first in the order.
        self.leads: list[Groups] = []
        if self.factors:
            self.leads = [self.lead, *orthogonal_to(self.lead, self.factors)]
            self._order.sort(key=lambda position: self.factors[position] not in self.leads)

    @property
    def plain(self) -> list[Groups]:
        """The factors that are not slopes."""
        return list(filter(is_plain, self.factors))

    @property
    def lead(self) -> Groups:
        """The factor with the most levels, which is eliminated exactly."""
        return self.factors[self._order[0]]

    @cached_property
    def _schur(self) -> SchurComplement:
        rest = [self.factors[f] for f in self._order[len(self.leads) :]]
        return SchurComplement(self.leads, rest, self.weights)

    @property
    def _is_diagonal(self) -> bool:
        return len(self.factors) == len(self.leads)

    def solve(self, sums: Sequence[Floats]) -> list[Floats]:
        """Solve D'W D a = b, where b comes as one array of shape (levels, m) for each factor."""
        if self._is_diagonal:
            pairs = zip(self.factors, sums, strict=True)
            return [total * reciprocal(f.totals(self.weights))[:, None] for f, total in pairs]
        ordered = [sums[f] for f in self._order]
        n_leads = len(self.leads)
        lead_sums = np.vstack(ordered[:n_leads]) if n_leads > 1 else ordered[0]
        of_leads, *of_rest = self._schur.solve(lead_sums, ordered[n_leads:])
        return self._in_given_order([*np.split(of_leads, n_leads), *of_rest])

    def fit(self, matrix: Floats) -> list[Floats]:
        """Return the effects that best explain each column."""
        return self.solve([factor.sums(matrix, self.weights) for factor in self.factors])

    def expand(self, effects: Sequence[Floats], rows: slice = slice(None)) -> Floats:
        """Add up each row's effects."""
        pairs = zip(self.factors, effects, strict=True)
        return reduce(operator.iadd, (factor.spread(effect, rows) for factor, effect in pairs))

    def prepare(self) -> None:
        """Do the work that does not depend on the columns."""
        if not self._is_diagonal:
            self._schur.prepare()

    def remover(self, columns: Sequence[Floats], effects: Sequence[Floats]) -> BlockSource:
        """Return a function that gives some rows of the columns, less the effects.

        Its next call in the same thread overwrites the block.
        """
        # A wide block of whole rows is slow to transpose.
        is_wide = len(columns) > WIDE
        scratch = Scratch()
        tables = [np.asarray(effect, order="F" if is_wide else "C") for effect in effects]

        def by_column(rows: slice) -> Floats:
            (block,) = scratch.arrays(1, (len(columns), len(columns[0][rows])))
            for j, column in enumerate(columns):
                fitted = self.expand([table[:, j] for table in tables], rows)
                np.subtract(column[rows], fitted, out=block[j])
            return block

        def by_row(rows: slice) -> Floats:
            shape = len(columns[0][rows]), len(columns)
            fitted, spare = scratch.arrays(2, shape)
            self.factors[0].spread(tables[0], rows, fitted)
            for factor, table in zip(self.factors[1:], tables[1:], strict=True):
                fitted += factor.spread(table, rows, spare)
            block = spare.reshape(shape[::-1])
            for out, column, part in zip(block, columns, fitted.T, strict=True):
                np.subtract(column[rows], part, out=out)
            return block

        return by_column if is_wide else by_row

    def sweep(self, matrix: Floats) -> list[Floats]:
        """Replace each column by its residual, in place, and return its effects."""
        effects = self.fit(matrix)
        tables = list(map(np.ascontiguousarray, effects))

        def remove(rows: slice) -> None:  # Unlike `remover`, this suits thousands of columns.
            matrix[rows] -= self.expand(tables, rows)

        each(remove, row_blocks(len(matrix)) if tables else [], len(matrix))
        return effects

    def random_effects(self, n_columns: int) -> list[Floats]:
        """Draw generic effects, the same on every call, with which to probe the null space."""
        rng = np.random.default_rng(0)
        return [rng.uniform(-1, 1, (factor.size, n_columns)) for factor in self.factors]

    @cached_property
    def rank(self) -> int:
        """The number of linearly independent dummies."""
        rank = sum(int(np.count_nonzero(lead.totals(self.weights))) for lead in self.leads)
        if self._is_diagonal:
            return rank
        if self._schur.is_dense:
            return rank + self._schur.cholesky.rank
        slopes = [f for f, factor in enumerate(self.factors) if not is_plain(factor)]
        if slopes:
            used = sum(np.count_nonzero(self.factors[f].totals(self.weights)) for f in slopes)
            return self.rank_among(self.plain) + int(used) - self._redundancy(slopes, 0)
        # Two effects lose one level in each connected set (Abowd, Creecy and Kramarz, 2002).
        second, *others = (self.factors[f] for f in self._order[1:])
        rank = self.lead.size + second.size - self._n_components(self.lead, second)
        return rank + sum(factor.size for factor in others) - self._further_redundancy()

    @property
    def quick_rank(self) -> int:
        """The rank if it is cheap. Otherwise a bound, which takes all the levels as connected."""
        if self._is_diagonal or self._schur.is_dense:
            return self.rank
        return self._connected_rank

    @property
    def _connected_rank(self) -> int:
        """Each plain factor spans the constant, which counts only once."""
        n_repeated_constants = max(len(self.plain) - 1, 0)
        return self._n_levels() - n_repeated_constants

    def _n_levels(self) -> int:
        return sum(factor.size for factor in self.factors)

    def rank_among(self, factors: Sequence[Groups]) -> int:
        """Return the rank of some plain factors. A sample of rows often shows that it is full."""
        if len(factors) == len(self.factors):
            return self.rank
        if len(factors) > 1 and self.lead.codes.size >= MIN_ROWS:
            some = [Groups(factor.codes[::_SAMPLE_STEP].copy(), factor.size) for factor in factors]
            weights = None if self.weights is None else self.weights[::_SAMPLE_STEP]
            if (sampled := Absorber(some, weights)).is_connected:
                return sampled.rank
        return Absorber(factors, self.weights).rank

    @property
    def is_connected(self) -> bool:
        """Whether every sum of effects is known to be identified, without costly checks."""
        if not (self._is_diagonal or self._schur.is_dense):
            return False
        return self.rank == self._connected_rank

    def _n_components(self, first: Groups, second: Groups) -> int:
        rows = slice(None) if self.weights is None else self.weights > 0
        edges = first.codes[rows], first.size + second.codes[rows]
        size = first.size + second.size
        graph = sparse.coo_array((np.ones(edges[0].size), edges), shape=(size, size))
        return int(connected_components(graph, directed=False, return_labels=False))

    def _further_redundancy(self) -> int:
        """Count the redundant levels beyond the two largest factors."""
        further = self._order[2:]
        if not further:
            return 0
        bound = sum(
            max(self._n_components(self.factors[h], self.factors[f]) for h in self._order[:at])
            for at, f in enumerate(further, start=2)
        )
        return self._redundancy(further, bound)

    def _redundancy(self, further: Sequence[int], bound: int) -> int:
        """Count the levels of some factors that the rest make redundant, given a lower bound.

        Generic effects minus their own estimates are generic null vectors, whose rank is the
        answer once there are enough of them. Past `_MAX_PROBES`, the count is a lower bound.
        """
        n_probes = bound + 1
        # A slope that is zero throughout a group was never counted as a level.
        counted = {
            f: is_plain(self.factors[f]) | (self.factors[f].totals(self.weights) > 0)
            for f in further
        }
        while n_probes <= _MAX_PROBES:
            drawn = self.random_effects(n_probes)
            nulls = []
            for start in range(0, n_probes, _PROBES_AT_ONCE):
                part = [effect[:, start : start + _PROBES_AT_ONCE] for effect in drawn]
                fitted = self.fit(self.expand(part))
                nulls.append(np.vstack([(part[f] - fitted[f])[counted[f]] for f in further]))
            bound = max(bound, int(np.linalg.matrix_rank(np.hstack(nulls), tol=1e-5)))
            if bound < n_probes:
                break
            n_probes *= 2
        return bound

    def _in_given_order(self, effects: Sequence[Floats]) -> list[Floats]:
        return [effects[self._order.index(f)] for f in range(len(effects))]
