"""Sandwiches that correct residuals for leverage: HC2, HC3, CR2 and CR3.

All use the hat matrix of the full design, so they equal the regression on explicit dummies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skdid._linalg.groups import Groups, encode, reciprocal, weighted
from skdid._linalg.hat import Batch, Hat, batches, transposed
from skdid._linalg.matrix_roots import dense_power, lanczos_power, low_rank_power
from skdid._linalg.tall import gram
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory, warn
from skdid._utils.threads import each
from skdid._utils.typing import Floats
from skdid.exceptions import ConvergenceWarning
from skdid.inference._covariances.satterthwaite import Projections, Satterthwaite
from skdid.inference._covariances.scores import LinearScores

MAX_DENSE_ROWS = 256


def leverage_factors(scores: LinearScores, cov_type: str) -> Floats:
    """Return what HC2 or HC3 multiplies squared residuals by (MacKinnon and White, 1985)."""
    slack = 1 - scores.hat(None).diagonal()
    return reciprocal(np.where(slack > 1e-9, slack, 0)) ** (1 if cov_type == "HC2" else 2)


def cr3(scores: LinearScores, cluster: Groups) -> Floats:
    """Return the sandwich with each cluster's residuals multiplied by (I - H_gg)^-1."""
    blocks = _Blocks.of_fit(scores, cluster, "CR3")
    if blocks.fit_in_grams(cluster):
        return gram(_from_grams(scores, blocks.hat, cluster, 1)[0])
    return gram(scores.sums(cluster, _adjust(cluster, blocks, "CR3", scores.residuals)))


def left_out_residuals(hat: Hat, cluster: Groups, values: Floats) -> Floats:
    """Multiply each cluster's rows of some columns by (I - H_gg)^-1."""
    adjusted = _adjust(cluster, _Blocks(hat, symmetric=True), "CR3", values)
    return adjusted if hat.weights is None else weighted(adjusted, 1 / hat.weights)


def _from_grams(
    scores: LinearScores, hat: Hat, cluster: Groups, power: float
) -> tuple[Floats, Floats, Floats]:
    """Adjust within the span of Q, since (I - Q Q')^-p Q = Q (I - Q'Q)^-p.

    Returns each cluster's total, and for its adjusted loadings a, the products a'a and Q'a.
    """
    grams = hat.grams(cluster, scores.residuals[:, None])
    p = hat.width
    adjusted = dense_power(np.eye(p) - grams[:, :p, :p], scores.coordinates(hat), power)
    products = grams[:, :, :p] @ adjusted
    return products[:, p], transposed(adjusted) @ products[:, :p], products[:, :p]


def adjusted_loadings(
    scores: LinearScores, cov_type: str, cluster: Groups | None, contrast: Floats
) -> Floats:
    """Return a such that a contrast's sandwich, before any factor, is the sum of (a_g'e_g)²."""
    loadings = scores.loadings_of(contrast)
    if cluster and cov_type in ("CR2", "CR3"):
        return _adjust(cluster, _Blocks.of_fit(scores, cluster, cov_type), cov_type, loadings)
    if cov_type in ("HC2", "HC3"):
        loadings *= np.sqrt(leverage_factors(scores, cov_type))
    return weighted(loadings, scores.weights)


def _adjust(cluster: Groups, blocks: _Blocks, cov_type: str, values: Floats) -> Floats:
    """Apply each cluster's adjustment matrix to a vector, or some columns, times the weights."""
    columns = values.reshape(len(values), -1)
    out = np.empty(columns.shape, order="F")

    def fill(batch: Batch) -> bool:
        weights = batch.pad(blocks.hat.weights)[..., None]
        before, power = (weights, 0.5) if cov_type == "CR2" else (np.sqrt(weights), 1)
        after = 1 if cov_type == "CR2" else before
        result, converged = blocks.of(batch).power(before * columns[batch.rows], power)
        out[batch.rows[batch.real]] = (after * result)[batch.real]
        return converged

    _check(each(fill, batches(cluster, blocks.hat.width), len(values)))
    return out.reshape(values.shape)


def cr2(scores: LinearScores, cluster: Groups) -> tuple[Floats, Satterthwaite]:
    """Multiply residuals by [(I - H)(I - H)']_gg^-1/2 (Bell and McCaffrey, 2002).

    This is unbiased if errors are independent with equal variance, unless the weights vary within
    the levels of a nested effect. Then that effect cannot be ignored either (Pustejovsky and
    Tipton, 2018, and their corrigendum), and the variance is too small at any number of clusters.
    """
    blocks = _Blocks.of_fit(scores, cluster, "CR2")
    hat = blocks.hat
    k = len(scores.transform)
    check_memory(
        2.0 * cluster.size * k * (k + 2 * hat.width),
        f"CR2 with {cluster.size:,} clusters and {k:,} terms",
        "With so many clusters, cov_type='CR1' or 'CR3' is as good.",
    )
    if blocks.fit_in_grams(cluster):
        totals, own, side = _from_grams(scores, hat, cluster, 0.5)
        return gram(totals), Satterthwaite(own, [Projections(side)])
    totals = np.empty((cluster.size, k))
    own = np.empty((cluster.size, k, k))
    sides = np.empty((2 - blocks.symmetric, cluster.size, hat.width, k))
    adjusted = np.empty((scores.n_obs if hat.lead else 0, k))

    def fill(batch: Batch) -> bool:
        block = blocks.of(batch)
        at = batch.clusters
        loadings = scores.loadings_at(batch.rows)
        result, converged = block.power(loadings * batch.pad(scores.weights)[..., None], 0.5)
        totals[at] = (batch.pad(scores.residuals)[:, None] @ result)[:, 0]
        own[at] = transposed(result) @ result
        for side, factor in zip(sides, block.factors, strict=True):
            side[at] = transposed(factor) @ result
        if hat.lead:
            adjusted[batch.rows[batch.real]] = result[batch.real]
        return converged

    _check(each(fill, batches(cluster, hat.width), scores.n_obs))
    return gram(totals), Satterthwaite(own, blocks.projections(sides, adjusted, cluster))


def has_uneven_weights(scores: Any, cluster: Groups) -> bool:
    """Say whether the weights vary within some absorbed effect that is nested in the clusters."""
    return scores.weights is not None and any(
        factor.nests_in(cluster) and not factor.is_constant(scores.weights)
        for factor in scores.absorber.factors
    )


def cr2_shortfall(scores: LinearScores, satterthwaite: Satterthwaite) -> Floats:
    """Return each CR2 standard error's expected share of the truth, under CR2's own assumptions."""
    truth = np.square(weighted(scores.loadings, scores.weights)).sum(axis=0)
    means = [satterthwaite.mean(row[None])[0, 0] for row in np.eye(truth.size)]
    return np.sqrt(np.maximum(means, 0) / truth)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """The diagonal blocks of a residual covariance, as B = I - Z Z' or as B = I - Z M' - M Z'.

    Z is [Q, the lead's normalised dummies]. If `symmetric`, its rows are scaled by the roots of
    the weights. Otherwise B = (I - H)(I - H)', for which M = W Z - Z (Z'W²Z) / 2; the part of that
    between the lead and Q is all charged to Q, which keeps the lead's columns of M sparse.
    """

    hat: Hat
    symmetric: bool

    @classmethod
    def of_fit(cls, scores: LinearScores, cluster: Groups, cov_type: str) -> _Blocks:
        equal = cov_type == "CR3" or scores.weights is None or not np.ptp(scores.weights)
        return cls(scores.hat(cluster, constant=None if equal else scores.weights), equal)

    def fit_in_grams(self, cluster: Groups) -> bool:
        """Say whether each cluster's Gram matrix tells all, and those are smaller than the data."""
        small = cluster.size * self.hat.width**2 <= cluster.codes.size
        return self.symmetric and not self.hat.lead and small

    @cached_property
    def _squared(self) -> Floats:
        """Q'W²Q."""
        hat = self.hat
        weights = np.square(np.asarray(self.hat.weights))
        return np.sum([gram(hat.rows(rows), weights[rows]) for rows in hat.blocks()], axis=0)

    def _on_lead(self, sum_by_level: Callable[[Floats], Floats]) -> Floats:
        """Return Z'W² times some columns, of shape (levels of the lead, its entries, columns)."""
        squares = np.square(np.asarray(self.hat.weights))
        return np.stack([sum_by_level(squares * z) for z in self.hat.lead_entries.T], axis=1)

    @cached_property
    def _lead_products(self) -> Floats:
        """The part of Z'W²Z between the lead and Q."""
        return self._on_lead(partial(self.hat.without_lead().sums, self.hat.leads[0]))

    @cached_property
    def _lead_entries(self) -> list[Floats]:
        """Each row's entries among the lead's columns of Z, and of M."""
        lead = self.hat.lead
        weights = self.hat.weights
        if not lead:
            return []
        z = self.hat.lead_entries
        if self.symmetric or weights is None:
            return [z if weights is None else weighted(z, np.sqrt(weights))]
        own = self._on_lead(partial(lead.sums, z))[lead.codes]
        return [z, weighted(z, weights) - np.einsum("ic,icd->id", z, own) / 2]

    def of(self, batch: Batch) -> _Block:
        hat = self.hat
        q = self.hat.rows(batch.rows)
        codes = hat.lead.codes[batch.rows] if hat.lead else None
        entries = list(map(batch.pad, self._lead_entries))
        if self.symmetric:
            if hat.weights is not None or not batch.real.all():
                q *= np.sqrt(batch.pad(hat.weights))[..., None]
            return _Block([q], codes, entries)
        m = q * batch.pad(hat.weights)[..., None] - q @ self._squared / 2
        if codes is not None:
            for c, z in enumerate(np.moveaxis(entries[0], -1, 0)):
                m -= z[..., None] * self._lead_products[codes, c]
        return _Block([q * batch.real[..., None], m * batch.real[..., None]], codes, entries)

    def projections(self, sides: Floats, adjusted: Floats, cluster: Groups) -> list[Projections]:
        """Complete Z'a and M'a, for each cluster's adjusted loadings a, with the lead's part."""
        lead = self.hat.lead
        if not lead:
            return [Projections(side) for side in sides]
        cells = cluster.cross(lead)
        offsets = lead.size * np.arange(len(self.hat.leads))[:, None]
        where = (
            np.tile(cells.pick(cluster.codes), offsets.size),
            (cells.pick(lead.codes) + offsets).ravel(),
        )
        return [
            Projections(side, where, np.vstack([cells.sums(adjusted, z) for z in entries.T]))
            for side, entries in zip(sides, self._lead_entries, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Block:
    """The blocks of one batch: the dense columns of [Z] or [Z, M], and those of the lead."""

    factors: list[Floats]
    codes: np.ndarray | None
    entries: list[Floats]

    def power(self, vectors: Floats, power: float) -> tuple[Floats, bool]:
        """Return B^-power times the vectors, by the cheapest route, and whether it converged."""
        _, n_rows, width = self.factors[0].shape
        rank = width * len(self.factors)
        if n_rows <= (rank if self.codes is None else MAX_DENSE_ROWS):
            return dense_power(self._matrices(), vectors, power), True
        if self.codes is not None:
            results = [self._iterate(g, v, power) for g, v in enumerate(vectors)]
            return np.stack([result for result, _ in results]), all(done for _, done in results)
        if len(self.factors) == 1:
            return low_rank_power(self.factors[0], None, vectors, power), True
        swap = np.roll(np.eye(rank), width, axis=0)
        return low_rank_power(np.concatenate(self.factors, axis=-1), swap, vectors, power), True

    def _matrices(self) -> Floats:
        product = self.factors[0] @ transposed(self.factors[-1])
        if self.codes is not None:
            same = self.codes[:, :, None] == self.codes[:, None, :]
            product += same * (self.entries[0] @ transposed(self.entries[-1]))
        if len(self.factors) == 2:
            product = product + transposed(product)
        return np.eye(product.shape[1]) - product

    def _iterate(self, g: int, vectors: Floats, power: float) -> tuple[Floats, bool]:
        cells = encode(np.asarray(self.codes)[g])[0]
        p = self.entries[0].shape[-1]
        layout = (p * cells[:, None] + np.arange(p)).ravel(), p * np.arange(cells.size + 1)
        leads = [sparse.csr_array((entry[g].ravel(), *layout)) for entry in self.entries]
        pairs = list(zip(leads, leads[::-1], strict=True))
        dense = [factor[g] for factor in self.factors]
        pairs += zip(dense, dense[::-1], strict=True)
        return lanczos_power(lambda v: v - sum(a @ (b.T @ v) for a, b in pairs), vectors, power)


def _check(converged: list[bool]) -> None:
    if not all(converged):
        warn(
            "The leverage correction did not converge in a large cluster, so the standard errors "
            "may be inaccurate. Use cov_type='jackknife'.",
            ConvergenceWarning,
        )
