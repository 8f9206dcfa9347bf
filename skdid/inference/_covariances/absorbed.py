"""The scores of contrasts among the levels of an absorbed effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from skdid._linalg.groups import Groups, weighted
from skdid._linalg.hat import Hat
from skdid._linalg.tall import cross, times
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._covariances.shares import largest_norms


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectScores(LinearScores):
    """Estimates C a, for the effects a of the absorber's last factor.

    With D the dummies of all effects, their loadings are D (D'W D)^- C', less a part in the
    covariates, which `transform` gives. The first is kept as one small table for each factor.
    """

    contrasts: Floats
    responses: list[Floats]

    @classmethod
    def of_contrasts(cls, contrasts: Floats, of_design: Floats, **fields: Any) -> EffectScores:
        """`of_design` holds that factor's effects on the design's columns."""
        absorber = fields["absorber"]
        factors = absorber.factors
        k = len(contrasts)
        widest = max(factor.size for factor in factors)
        check_memory(
            4.0 * k * widest,
            f"The variance of {k:,} terms",
            "Bin event times with horizon, or use the static estimate.",
        )
        zeros = [np.zeros((factor.size, k)) for factor in factors[:-1]]
        responses = absorber.solve([*zeros, contrasts.T])
        transform = -contrasts @ of_design @ fields["root"]
        model = contrasts @ responses[-1] + transform @ transform.T
        return cls(
            contrasts=contrasts, responses=responses, transform=transform, model=model, **fields
        )

    @cached_property
    def loadings(self) -> Floats:
        k = len(self.contrasts)
        check_memory(
            3.0 * k * self.n_obs,
            f"The scores of {k:,} terms in {self.n_obs:,} rows",
            "Cluster, or bin event times with horizon.",
        )
        return self.loadings_of(np.eye(k))

    def loadings_of(self, contrasts: Floats) -> Floats:
        effects = self.absorber.expand([times(table, contrasts) for table in self.responses])
        return super().loadings_of(contrasts) + effects

    def loadings_at(self, rows: Any) -> Floats:
        return super().loadings_at(rows) + self.absorber.expand(self.responses, rows)

    def coordinates(self, hat: Hat) -> Floats:
        def product(rows: slice) -> Floats:
            weights = None if self.weights is None else self.weights[rows]
            return cross(hat.rows(rows), self.loadings_at(rows), weights)

        return reduce(np.add, map(product, hat.blocks()))

    def totals(self, groups: Groups | None) -> Floats:
        scaled = weighted(self.residuals, self.weights)
        if groups is None:
            return weighted(self.loadings, scaled)
        # The residuals sum to zero within each level, so a nested effect adds nothing.
        return self._sums(groups, scaled, lambda factor: factor.nests_in(groups))

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return self._sums(groups, values, lambda _: False)

    def _sums(
        self, groups: Groups, values: Floats | None, sums_to_zero: Callable[[Groups], bool]
    ) -> Floats:
        total = times(groups.sums(self.design, values), self.mapping)
        for factor, table in zip(self.absorber.factors, self.responses, strict=True):
            if not sums_to_zero(factor):
                total += groups.sums_of_effects(factor, table, values)
        return total

    def largest_shares(self, groups: Groups | None) -> Floats | None:
        factors = self.absorber.factors
        weights = self.weights
        norms = largest_norms(groups, weights, self.design, self.mapping, factors, self.responses)
        return np.square(norms) / np.diag(self.unit_covariance)

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        one = super().leverage
        return np.hstack([one(groups, contrast[:, None]) for contrast in contrasts.T])
