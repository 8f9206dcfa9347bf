"""The normal equations of the fixed effects, once the largest has been eliminated.

With D1 the dummies of the largest effect and D2 those of the others, the effects of D2 solve

    S a = D2'W v - C' (D1'W D1)^-1 D1'W v,    S = D2'W D2 - C' (D1'W D1)^-1 C,    C = D1'W D2.

D1 includes any slopes of the largest effect, in a basis in which D1'W D1 is still diagonal.
S is factored densely when it is small. Otherwise conjugate gradients solve it where the levels
are well connected, and a sparse factorisation where they are not.
"""

import math
import operator
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from skdid._linalg.groups import Groups, dense, reciprocal
from skdid._linalg.slopes import is_plain
from skdid._linalg.solvers import (
    Operator,
    PivotedCholesky,
    conjugate_gradients,
    refine,
    sparse_solver,
)
from skdid._linalg.tall import cross, gram, times
from skdid._utils.caching import cached_property
from skdid._utils.messages import warn
from skdid._utils.threads import each, row_blocks
from skdid._utils.typing import Floats
from skdid.exceptions import ConvergenceWarning

MAX_DENSE_LEVELS = 1200
MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-11
#: S is not formed for a sparse factorisation if that takes far more products than this.
_MAX_PRODUCT_TERMS = 2e8
#: For iteration, S is formed only if that takes at most so many products for each row.
_FORMED_TERMS = 2
#: Otherwise it is applied in so many slices, one for each thread.
_SLICES = 4
#: With a right-hand side for every so many levels, as in a long event study, factoring is cheaper.
_LEVELS_PER_COLUMN = 4


class SchurComplement:
    """The system S for the effects `rest`, given that the `leads` are eliminated."""

    def __init__(
        self, leads: Sequence[Groups], rest: Sequence[Groups], weights: Floats | None
    ) -> None:
        lead = leads[0]
        self._is_plain = all(map(is_plain, [*leads, *rest]))
        self._rest = rest
        self._weights = weights
        self._n_rows = lead.codes.size
        #: The blocks of C.
        self._links = [_stacked([part.table(factor, weights) for part in leads]) for factor in rest]
        if not self._is_plain:
            totals = np.concatenate([part.totals(weights) for part in leads])
        elif weights is None:
            totals = lead.totals(None)
        else:
            totals = times(self._links[0], np.ones(rest[0].size))
        self._lead_inverse = reciprocal(totals)
        self._splits = np.cumsum([factor.size for factor in rest])[:-1]
        self.size = sum(factor.size for factor in rest)
        self.is_dense = self.size <= MAX_DENSE_LEVELS
        self._ill_conditioned = False

    def prepare(self) -> None:
        """Do the work that does not depend on the right-hand side."""
        _ = self.cholesky.inverse_root if self.is_dense else self._jacobi

    def solve(
        self, lead_sums: Floats, rest_sums: Sequence[Floats], solver: Operator | None = None
    ) -> list[Floats]:
        """Return the effects, the lead's first, given the weighted sums of some columns.

        A `solver` takes the place of S's own.
        """
        # Sparse products, and gathering the effects by row, want each level's values side by side.
        means = np.multiply(lead_sums, self._lead_inverse[:, None], order="C")
        rhs = np.vstack(rest_sums) - self._gather(means)
        if solver is not None:
            solution = solver(rhs)
        elif self.is_dense or rhs.shape[1] >= max(self.size / _LEVELS_PER_COLUMN, 300):
            solution = self.cholesky.solve(rhs)
        else:
            # The tolerance is relative to the size of what the effects fit.
            size = np.einsum("ij,ij->j", means, lead_sums)
            size += np.square(np.vstack(rest_sums) * self._scale).sum(axis=0)
            solution = self._iterate(rhs, _TOLERANCE * np.sqrt(size))
        effects = np.split(solution, self._splits)
        means -= self._spread(effects)
        return [means, *effects]

    @cached_property
    def cholesky(self) -> PivotedCholesky:
        sizes = None if self._is_plain else np.concatenate(self._totals)
        return PivotedCholesky(self.matrix(), sizes)

    def matrix(self) -> Floats:
        return np.block([list(map(dense, row)) for row in self._blocks()])

    def _spread(self, effects: Sequence[Floats]) -> Floats:
        """Return the mean of the other effects within each level of the lead."""
        pairs = zip(self._links, effects, strict=True)
        total = reduce(operator.iadd, each(lambda pair: times(*pair), pairs, self._n_rows))
        total *= self._lead_inverse[:, None]
        return total

    def _gather(self, lead_effects: Floats) -> Floats:
        return np.vstack(each(lambda link: cross(link, lead_effects), self._links, self._n_rows))

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Any]:
        return {
            (f, h): self._rest[f].table(self._rest[h], self._weights)
            for f, h in combinations(range(len(self._rest)), 2)
        }

    def _through_lead(self, f: int, h: int) -> Any:
        """Return a block of C' (D1'W D1)^-1 C."""
        first = self._links[f]
        second = self._links[h]
        if sparse.issparse(second):
            return first.T @ (sparse.diags_array(self._lead_inverse) @ second)
        if f == h:
            return gram(first, self._lead_inverse)
        return cross(first, second, self._lead_inverse)

    def _blocks(self, leave_out: Collection[int] = ()) -> list[list[Any]]:
        """Form S, block by block; without the part through the lead, among some factors."""
        blocks: list[list[Any]] = [[None] * len(self._rest) for _ in self._rest]
        for f in range(len(self._rest)):
            if f in leave_out:
                blocks[f][f] = sparse.diags_array(self._totals[f])
                continue
            ties = self._through_lead(f, f)
            diagonal = sparse.diags_array if sparse.issparse(ties) else np.diag
            if not self._is_plain:
                blocks[f][f] = diagonal(self._totals[f]) - ties
                continue
            # The block is then a graph Laplacian. Its diagonal, taken from the rest of each
            # row, suffers no cancellation, and is exactly zero for a level nested in the lead.
            ties = ties - diagonal(ties.diagonal())
            blocks[f][f] = diagonal(np.asarray(ties.sum(axis=1))) - ties
        for (f, h), pair in self._pairs.items():
            is_left_out = f in leave_out and h in leave_out
            blocks[f][h] = pair if is_left_out else pair - self._through_lead(f, h)
            blocks[h][f] = blocks[f][h].T
        return blocks

    @cached_property
    def _totals(self) -> list[Floats]:
        return [factor.totals(self._weights) for factor in self._rest]

    @cached_property
    def _scale(self) -> Floats:
        return np.sqrt(reciprocal(np.concatenate(self._totals)))[:, None]

    def _scaled(self, blocks: list[list[Any]]) -> Any:
        """Join the blocks, and scale them by the levels' weights."""
        matrix = sparse.block_array(
            [list(map(sparse.csr_array, row)) for row in blocks], format="csr"
        )
        scale = self._scale[:, 0]
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
        return matrix

    @cached_property
    def _product_terms(self) -> float:
        """How many products it takes to form the sparse part of S, for each row of the data."""
        entries = sum(np.diff(link.indptr) for link in self._links if sparse.issparse(link))
        return float(np.square(entries, dtype=float).sum() / self._n_rows)

    @cached_property
    def _implicit(self) -> list[int]:
        """The factors among which S is cheaper to apply than to form."""
        costly = self._product_terms > _FORMED_TERMS
        return [f for f, link in enumerate(self._links) if costly and sparse.issparse(link)]

    @cached_property
    def _explicit(self) -> Any:
        return self._scaled(self._blocks(self._implicit))

    @cached_property
    def _paths(self) -> list[Any]:
        """Slices of rows of a matrix U, for which the scaled S is `_explicit` minus U'U."""
        if not self._implicit:
            return []
        links = [self._links[f] for f in self._implicit]
        matrix = links[0] if len(links) == 1 else sparse.hstack(links, format="csr")
        starts = np.append(0, self._splits)
        levels = np.concatenate([starts[f] + np.arange(self._rest[f].size) for f in self._implicit])
        paths = []
        for rows in row_blocks(matrix.shape[0], math.ceil(matrix.shape[0] / _SLICES)):
            bounds = matrix.indptr[rows.start : rows.stop + 1]
            entries = slice(bounds[0], bounds[-1])
            lead = np.sqrt(self._lead_inverse[rows])
            columns = matrix.indices[entries]
            if levels[-1] != levels.size - 1:  # These factors are not the first ones of S.
                columns = levels[columns]
            data = (
                matrix.data[entries]
                * np.repeat(lead, np.diff(bounds))
                * self._scale[:, 0].take(columns)
            )
            paths.append(
                sparse.csr_array((data, columns, bounds - bounds[0]), shape=(lead.size, self.size))
            )
        return paths

    def _apply(self, values: Floats) -> Floats:
        """Multiply by the scaled S."""

        def product(u: Any) -> Floats:
            return self._explicit @ values if u is None else u.T @ (u @ values)

        *parts, direct = each(product, [*self._paths, None], self._n_rows)
        return reduce(operator.isub, parts, direct)

    @cached_property
    def _jacobi(self) -> Operator:
        diagonal = self._explicit.diagonal()
        for path in self._paths:
            diagonal -= np.bincount(path.indices, np.square(path.data), self.size)
        inverse = reciprocal(np.where(diagonal > 1e-13, diagonal, 0))[:, None]
        return lambda residual: residual * inverse

    @cached_property
    def _factorised(self) -> Operator | None:
        if self._product_terms > 100 + _MAX_PRODUCT_TERMS / self._n_rows:
            return None
        return sparse_solver(self._scaled(self._blocks()) if self._implicit else self._explicit)

    def _iterate(self, rhs: Floats, limits: Floats) -> Floats:
        """Try conjugate gradients. If they are slow, remember that, and factor S instead."""
        problem = (rhs * self._scale, limits, MAX_ITERATIONS)
        converged = False
        if not self._ill_conditioned:
            solution, converged = conjugate_gradients(
                self._apply, self._jacobi, *problem, impatient=True
            )
        if not converged:
            self._ill_conditioned = True
            if self._factorised is None:
                solution, converged = conjugate_gradients(self._apply, self._jacobi, *problem)
            else:
                solution, converged = refine(self._apply, self._factorised, *problem)
        if not converged:
            warn(
                f"Absorbing the fixed effects did not converge in {MAX_ITERATIONS:,} iterations, "
                "so the estimates may be inaccurate. The levels are barely connected: keep a "
                "well-connected part of the data, or absorb fewer effects.",
                ConvergenceWarning,
            )
        return solution * self._scale


def _stacked(tables: Sequence[Any]) -> Any:
    if len(tables) == 1:
        return tables[0]
    return sparse.vstack(tables, format="csr") if sparse.issparse(tables[0]) else np.vstack(tables)
