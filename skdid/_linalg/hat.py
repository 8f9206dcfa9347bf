"""The hat matrix of a regression with absorbed effects, in factored form."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, dense, reciprocal, weighted
from skdid._linalg.partitioned import absorber_for
from skdid._linalg.solvers import PivotedCholesky
from skdid._linalg.tall import times
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory
from skdid._utils.pooling import is_partitioned, pooled, settled
from skdid._utils.threads import each, row_blocks
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import TooLargeError

MAX_LEVELS = 4000
MAX_EXPLICIT_LEVELS = 100
_BATCH_FLOATS = 2**17
_ALTERNATIVE = "Use cov_type='HC1', 'CR1' or 'bootstrap', or cluster so that more effects nest."


@dataclass(frozen=True, eq=False)
class Hat:
    """The full design's projection, H = P_nested + P_lead + Q Q'W, with Q'W Q = I.

    Effects nested in the clusters drop out of every cluster formula, so they appear only in that
    Q is orthogonal to them. A large effect that does not drop out is the lead, which projects on
    group means and on any slopes of those groups. Q spans the rest: the regressors,
    `design @ root`, and then columns that are sums of rows of `tables`, one table for each of
    `factors`. Rows of Q are formed only on demand.
    """

    design: Floats
    root: Floats
    weights: Floats | None
    factors: tuple[Groups, ...]
    tables: tuple[Floats, ...]
    leads: tuple[Groups, ...]

    @classmethod
    def of(
        cls,
        design: Floats,
        root: Floats,
        absorber: Absorber,
        drops_out: Callable[[Groups], bool],
        most_explicit: int = MAX_EXPLICIT_LEVELS,
    ) -> Hat:
        """Factor the projection on the absorber's effects and on `design`, which is net of them.

        The largest effect becomes a lead if it has more than `most_explicit` levels.
        """
        swept, explicit, leads = _split(absorber, drops_out, most_explicit)
        if not explicit:
            return cls(design, root, absorber.weights, (), (), leads)
        tables = _orthonormal_effects(swept, explicit, absorber.weights)
        return cls(design, root, absorber.weights, (*swept, *explicit), tables, leads)

    @staticmethod
    def plain_width(absorber: Absorber, cluster: Groups) -> float:
        """Bound the columns that effects add to Q; infinity if one would have to be a lead."""
        _, explicit, lead = _split(absorber, lambda factor: factor.nests_in(cluster))
        return np.inf if lead else sum(factor.size for factor in explicit)

    @property
    def width(self) -> int:
        return self.root.shape[1] + (self.tables[0].shape[1] if self.tables else 0)

    @property
    def lead(self) -> Groups | None:
        return next(iter(self.leads), None)

    @cached_property
    def lead_entries(self) -> Floats:
        """Each row's entry in its group's normalised dummy, and in each normalised slope."""
        scales = (np.sqrt(reciprocal(lead.totals(self.weights))) for lead in self.leads)
        return np.column_stack([f.spread(s) for f, s in zip(self.leads, scales, strict=True)])

    def without_lead(self) -> Hat:
        return replace(self, leads=())

    def rows(self, rows: Any, n_spare: int = 0) -> Floats:
        """Return rows of Q, and then spare columns. `rows` is a slice, or an array of any shape."""
        design = _gather(self.design, rows)
        k = self.root.shape[1]
        out = np.empty((*design.shape[:-1], self.width + n_spare))
        np.matmul(design, self.root, out=out[..., :k])
        if self.tables:
            parts = (
                f.spread(table, rows) for f, table in zip(self.factors, self.tables, strict=True)
            )
            out[..., k : self.width] = reduce(operator.iadd, parts)
        return out

    def columns(self) -> Iterator[Floats]:
        """Yield the columns of Q."""
        for weights in self.root.T:
            yield times(self.design, weights)
        for j in range(self.width - self.root.shape[1]):
            yield Absorber(self.factors).expand([table[:, j] for table in self.tables])

    def blocks(self) -> list[slice]:
        return row_blocks(len(self.design), max(_BATCH_FLOATS // max(self.width, 1), 256))

    def diagonal(self) -> Floats:
        """Return each row's leverage, less that of the nested effects."""
        squares = each(
            lambda r: np.square(self.rows(r)).sum(axis=1), self.blocks(), len(self.design)
        )
        total = np.concatenate(squares)
        if self.lead:
            total += np.square(self.lead_entries).sum(axis=1)
        return weighted(total, self.weights)

    def sums(self, groups: Groups, values: Floats) -> Any:
        """Sum `values` times each column of Q, and each normalised dummy of the lead, by group."""
        check_memory(3 * groups.size * self.width, "The clusters' projections", _ALTERNATIVE)
        parts = [groups.sums(self.design, values) @ self.root]
        if self.tables:
            pairs = zip(self.factors, self.tables, strict=True)
            parts.append(reduce(np.add, (groups.sums_of_effects(*pair, values) for pair in pairs)))
        if not self.lead:
            return np.hstack(parts)
        parts += [groups.table(self.lead, values * entries) for entries in self.lead_entries.T]
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")

    def grams(self, cluster: Groups, extra: Floats) -> Floats:
        """Return [Q, extra]' W [Q, extra] for each cluster."""
        width = self.width + extra.shape[1]
        out = np.zeros((cluster.size, width, width))

        def fill(batch: Batch) -> None:
            for part in row_blocks(
                batch.rows.shape[1], max(_BATCH_FLOATS // (2 * width or 1), 512)
            ):
                rows = batch.rows[:, part]  # A large cluster goes in parts that fit the cache.
                block = self.rows(rows, extra.shape[1])
                block[..., self.width :] = _gather(extra, rows)
                if self.weights is not None:
                    block *= np.sqrt(self.weights[rows])[..., None]
                block[~batch.real[:, part]] = 0
                out[batch.clusters] += transposed(block) @ block

        each(fill, batches(cluster, width), len(self.design))
        return out


@dataclass(frozen=True, eq=False)
class Batch:
    """Clusters of like size, as a rectangle of row numbers. `real` is False on the padding."""

    clusters: Ints
    rows: Ints
    real: Bools

    def pad(self, values: Floats | None) -> Floats:
        """Lay out a vector, a matrix, or ones, with zero on the padding."""
        if values is None:
            return self.real.astype(float)
        return values[self.rows] * (self.real if values.ndim == 1 else self.real[..., None])


def batches(cluster: Groups, width: int) -> list[Batch]:
    """Group the clusters so that array operations handle many at once, within the cache."""
    sizes = cluster.counts
    starts = cluster.bounds[:-1]
    check_memory(8.0 * sizes.max(initial=0) * width, "The largest cluster's design", _ALTERNATIVE)
    small = cluster.codes.astype(np.min_scalar_type(cluster.size))  # These sort by radix.
    order = np.argsort(small, kind="stable")
    # The sizes within a class differ by at most a fifth, which bounds the padding.
    classes = np.where(sizes > 0, np.ceil(np.log(sizes.clip(1)) / np.log(1.2)), -1)
    found = []
    for size_class in np.unique(classes[sizes > 0]):
        members = np.flatnonzero(classes == size_class)
        offsets = np.arange(sizes[members].max())
        per_batch = max(_BATCH_FLOATS // (offsets.size * max(width, min(offsets.size, 256))), 1)
        for part in row_blocks(members.size, per_batch):
            chosen = members[part]
            real = offsets < sizes[chosen, None]
            found.append(Batch(chosen, order[starts[chosen, None] + offsets * real], real))
    return found


def transposed(stack: Floats) -> Floats:
    return np.swapaxes(stack, -1, -2)


def _gather(matrix: Floats, rows: Any) -> Floats:
    """Select rows of a matrix that is stored by columns."""
    if isinstance(rows, slice) or not matrix.flags.f_contiguous:
        return matrix[rows]
    return np.moveaxis(matrix.T.take(rows, axis=1), 0, -1)


def _split(
    absorber: Absorber,
    drops_out: Callable[[Groups], bool],
    most_explicit: int = MAX_EXPLICIT_LEVELS,
) -> tuple[list[Groups], list[Groups], tuple[Groups, ...]]:
    """Return the effects that Q is net of, those that it spans, and the leads."""
    if not absorber.factors:
        return [], [], ()
    largest = absorber.lead
    leads = tuple[Groups, ...]()
    if drops_out(largest):
        swept = [f for f in absorber.factors if f in absorber.leads or drops_out(f)]
    elif _is_large(largest, most_explicit):
        swept = absorber.leads
        leads = tuple(absorber.leads)
    else:
        swept = []
    return swept, [factor for factor in absorber.factors if factor not in swept], leads


def _is_large(factor: Groups, most_explicit: int) -> bool:
    """The levels of one partition alone could not be columns of Q."""
    return factor.size > most_explicit or (is_partitioned() and not factor.shared)


def _orthonormal_effects(
    swept: list[Groups], explicit: list[Groups], weights: Floats | None
) -> tuple[Floats, ...]:
    """Return tables whose row sums span the explicit effects, net of the swept ones."""
    n_levels = sum(factor.size for factor in explicit)
    work = f"Leverage with {n_levels:,} fixed effects that are not nested in the clusters"
    check_memory(4.0 * n_levels * (n_levels + sum(f.size for f in swept)), work, _ALTERNATIVE)
    if n_levels > MAX_LEVELS:
        raise TooLargeError(f"{work} exceeds the limit of {MAX_LEVELS:,}. {_ALTERNATIVE}")

    def products(factor: Groups) -> Floats:
        return np.hstack([dense(factor.table(other, weights)) for other in explicit])

    own = np.vstack(list(map(products, explicit)))
    links = list(map(products, swept))
    fitted = absorber_for(swept, weights).solve(links)
    net = own - sum(link.T @ effect for link, effect in zip(links, fitted, strict=True))
    root = PivotedCholesky(*settled(pooled((net, np.diag(own))))).inverse_root
    splits = np.cumsum([factor.size for factor in explicit])[:-1]
    return (*(-effect @ root for effect in fitted), *np.split(root, splits))
