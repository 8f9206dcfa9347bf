"""Least squares on partitions of the rows.

At most one effect, the lead, is too large to share. Each of its levels lies in one partition, which
eliminates it. What a partition then knows of the other effects and of the columns is a small
triangle, and triangles merge by QR decomposition.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, over_groups, reciprocal
from skdid._linalg.schur import SchurComplement
from skdid._linalg.slopes import Slope
from skdid._linalg.solvers import PivotedCholesky
from skdid._utils.caching import cached_property
from skdid._utils.pooling import is_partitioned, once, pooled, settled
from skdid._utils.typing import Floats
from skdid.exceptions import TooLargeError

MAX_SHARED_LEVELS = 2500


def absorber_for(factors: Sequence[Groups], weights: Floats | None) -> Absorber:
    return (PooledAbsorber if is_partitioned() else Absorber)(factors, weights)


def refuse_large_effects(found: str) -> None:
    raise TooLargeError(
        f"On a Dask frame only the largest effect may have any number of levels, and the others at "
        f"most {MAX_SHARED_LEVELS:,} together; but {found}. Absorb coarser effects, or fit in "
        "memory."
    )


class PooledAbsorber(Absorber):
    """Absorbs effects over all partitions; or, within `alone`, over the rows at hand.

    Sums and effects of the lead are those of the partition's own levels.
    """

    def __init__(self, factors: Sequence[Groups], weights: Floats | None = None) -> None:
        super().__init__(factors, weights)
        self.shared = [factor for factor in self.factors if factor.shared]
        self.own = [factor for factor in self.factors if not factor.shared]
        if len(self.own) > 1:
            refuse_large_effects("several are interactions of the column with the most levels")
        if (n_levels := sum(factor.size for factor in self.shared)) > MAX_SHARED_LEVELS:
            refuse_large_effects(f"these have {n_levels:,}")

    @cached_property
    def _schur(self) -> SchurComplement:
        if self.own:
            return SchurComplement(self.own, self.shared, self.weights)
        # Without a lead, a slope that is zero everywhere stands in, and eliminates nothing.
        zeros = np.zeros(self.shared[0].codes.size)
        nothing = Slope(zeros.astype(np.intp), 1, zeros, None, 1.0, zeros[:0], ())
        return SchurComplement([nothing], self.shared, self.weights)

    @cached_property
    def _lead_totals(self) -> Floats:
        return self.own[0].totals(self.weights)

    @cached_property
    def _own_system(self) -> tuple[Floats, Floats]:
        """This partition's share of the shared effects' normal equations, and of their weights."""
        if not self.shared:
            return np.empty((0, 0)), np.empty(0)
        return self._schur.matrix(), np.concatenate([f.totals(self.weights) for f in self.shared])

    @cached_property
    def _own_cholesky(self) -> PivotedCholesky:
        return PivotedCholesky(*self._own_system)

    @cached_property
    def cholesky(self) -> PivotedCholesky:
        return once(lambda: PivotedCholesky(*pooled(self._own_system)))

    def prepare(self) -> None:
        """There is nothing that a thread could do ahead."""

    def solve(self, sums: Sequence[Floats]) -> list[Floats]:
        if not self.shared:
            return super().solve(sums)

        def solver(rhs: Floats) -> Floats:
            if not is_partitioned():
                return self._own_cholesky.solve(rhs)
            return self.cholesky.solve(settled(pooled(rhs)))

        by_factor = dict(zip(self.factors, sums, strict=True))
        lead_sums = by_factor[self.own[0]] if self.own else np.zeros((1, sums[0].shape[1]))
        lead, *rest = self._schur.solve(lead_sums, [by_factor[f] for f in self.shared], solver)
        return [rest.pop(0) if factor.shared else lead for factor in self.factors]

    def stand_in(self, effects: Sequence[Floats], triangle: Floats) -> Floats:
        """Return a few rows whose cross-products are the partition's, net of the lead.

        Their columns are the shared effects' dummies, and then those of the `triangle` that the
        partition's own `effects` left.
        """
        if not self.shared:
            return triangle
        root = self._own_cholesky.inverse_root.T @ self._own_system[0]
        found = np.vstack([e for e, f in zip(effects, self.factors, strict=True) if f.shared])
        blank = np.zeros((len(triangle), root.shape[1]))
        return np.block([[root, root @ found], [blank, triangle]])

    def fit_stand_in(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the shared effects that fit all partitions' stand-in, and what they leave."""
        if not self.shared:
            return rows[:0], rows
        dummies, left = np.hsplit(rows, [self.cholesky.size])
        effects = np.zeros((dummies.shape[1], left.shape[1]))
        for _ in range(2):  # The second round wins back the digits that normal equations lose.
            step = self.cholesky.solve(dummies.T @ left)
            effects = effects + step
            left = left - dummies @ step
        return effects, np.asarray(np.linalg.qr(left, mode="r"))

    def sweep_given(self, matrix: Floats, shared: Floats) -> list[Floats]:
        """Take given shared effects out of each column, in place, and then the lead's means."""
        known = np.split(shared, np.cumsum([factor.size for factor in self.shared]))
        effects = dict(zip(self.shared, known, strict=False))
        spare = np.empty(len(matrix))
        for factor, effect in effects.items():
            for column, values in zip(matrix.T, effect.T, strict=True):
                column -= factor.spread(np.ascontiguousarray(values), out=spare)
        for lead in self.own:
            add_up = lead.adder(self.weights)
            inverse = reciprocal(self._lead_totals)
            effects[lead] = np.empty((lead.size, matrix.shape[1]), order="F")
            for column, means in zip(matrix.T, effects[lead].T, strict=True):
                column -= lead.spread(np.multiply(add_up(column), inverse, out=means), out=spare)
        return [effects[factor] for factor in self.factors]

    def random_effects(self, n_columns: int) -> list[Floats]:
        """Each factor has a stream of its own, so that a shared one is alike in all partitions."""
        return [
            np.random.default_rng(position).uniform(-1, 1, (factor.size, n_columns))
            for position, factor in enumerate(self.factors)
        ]

    @cached_property
    def rank(self) -> int:
        n_own = pooled(np.count_nonzero(self._lead_totals)) if self.own else 0
        return int(n_own) + (self.cholesky.rank if self.shared else 0)

    @property
    def quick_rank(self) -> int:
        return self.rank

    def rank_among(self, factors: Sequence[Groups]) -> int:
        if len(factors) == len(self.factors):
            return self.rank
        if len(factors) == 1:
            totals = factors[0].pool(factors[0].totals(self.weights))
            return int(over_groups(factors[0], np.count_nonzero(totals)))
        return PooledAbsorber(factors, self.weights).rank

    @property
    def is_connected(self) -> bool:
        return settled(self.rank == self._connected_rank, True)

    def _n_levels(self) -> int:
        return sum(factor.n_groups for factor in self.factors)


class Reduced(NamedTuple):
    """Some partitions, reduced to what least squares needs. The columns are less their centres."""

    rows: Floats
    #: The combination of the columns of `rows` that is a constant; zero if the lead took that.
    constant: Floats
    centres: Floats
    weight: float
    #: The columns' sums of squares between the partitions' centres.
    between: Floats
    #: The squares of the limits in `Factored`, added up: floors, noise and rounding.
    limits: tuple[Floats, ...]

    def rows_about(self, centres: Floats) -> Floats:
        rows = self.rows.copy()
        rows[:, -centres.size :] += np.outer(self.rows @ self.constant, self.centres - centres)
        return rows


def merge_reduced(first: Reduced | None, second: Reduced | None) -> Reduced | None:
    """Merge two sets of partitions. None is one without weight."""
    if first is None or second is None:
        return first or second
    weight = first.weight + second.weight
    gap = second.centres - first.centres
    centres = first.centres + gap * (second.weight / weight)
    rows = np.linalg.qr(np.vstack([first.rows_about(centres), second.rows_about(centres)]), "r")
    between = first.between + second.between + gap**2 * (first.weight * second.weight / weight)
    limits = tuple(map(np.add, first.limits, second.limits))
    return Reduced(np.asarray(rows), first.constant, centres, weight, between, limits)
