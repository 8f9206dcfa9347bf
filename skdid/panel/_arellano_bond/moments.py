"""The moments of a dynamic panel's equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._core.regression.gmm import Weighted, minimise, whitener_of
from skdid._linalg.groups import Groups, dense
from skdid._linalg.least_squares import RANK_TOLERANCE
from skdid._linalg.rank import independent_columns
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacked:
    """A row for each usable difference, and then for each level, scaled by the root of its weight.

    The regressors are the lags, the instrumented and the other covariates, and any period effects.
    """

    y: Floats
    regressors: sparse.csr_array
    instruments: sparse.csr_array
    #: From the errors of the sample's rows to those of the equations.
    operator: sparse.csr_array
    clusters: Groups
    n_differences: int
    #: For a difference, the same unit's difference one period earlier. Else -1.
    previous: Ints
    #: The positions of the instruments that only the equations in levels have.
    of_levels: Ints
    #: Which lags and covariates are among the regressors, and how many of those covariates are
    #: instrumented by their past.
    kept: Ints
    n_instrumented: int
    #: The periods of the effects.
    periods: Ints

    @property
    def has_levels(self) -> bool:
        return self.y.size > self.n_differences

    def period_effects(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the periods that have an effect, and the effects less that of the first."""
        effects = coef[self.kept.size :]
        if not self.periods.size:
            return np.zeros(1), np.zeros(1)
        if self.has_levels:
            return self.periods, effects - effects[0]
        # Differences alone estimate the changes in the effects.
        return np.append(self.periods[0] - 1, self.periods), np.cumsum([0, *effects])

    @cached_property
    def slopes(self) -> Floats:
        """Z'X: minus the moments' derivative in the coefficients."""
        return dense(self.instruments.T @ self.regressors)

    def moments(self, values: Floats) -> Floats:
        """Return Z'v for each cluster."""
        return dense(self.clusters.matrix(values) @ self.instruments)

    def residuals(self, coef: Floats) -> Floats:
        return self.y - self.regressors @ coef

    @cached_property
    def first_whitener(self) -> Floats:
        """Weight the moments efficiently for independent errors, without unit effects."""
        by_error = self.operator.T @ self.instruments
        return whitener_of(dense(by_error.T @ by_error), allow_singular=True)

    def minimise(self, whitener: Floats) -> Weighted:
        """Minimise the GMM criterion with these weights, if they identify the coefficients."""
        slopes = whitener @ self.slopes
        floors = RANK_TOLERANCE**2 * np.linalg.norm(slopes, axis=0)
        if independent_columns(slopes, floors)[0].size < slopes.shape[1]:
            raise IdentificationError(
                f"{len(whitener):,} independent moments from "
                f"{counted(self.clusters.size, 'cluster')} do not identify {slopes.shape[1]:,} "
                "parameters. Raise any max_lag, add units or periods, or use fewer lags, "
                "covariates or time effects."
            )
        return minimise(self.slopes, self.instruments.T @ self.y, whitener)
