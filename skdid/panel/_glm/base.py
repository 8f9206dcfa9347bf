"""What the Poisson, logit and probit estimators share."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from skdid._core.bases.estimator import Estimator
from skdid._core.regression.effects import LinearModel, slopes_of
from skdid._core.regression.linear import effect_roles
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.params import check_integer
from skdid._utils.typing import Bools, Columns, Floats, Slopes
from skdid.exceptions import InputError, ParameterError
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.panel._glm.fit import LikelihoodFit, fit_likelihood
from skdid.panel._glm.likelihoods import Likelihood, offset_of
from skdid.panel._glm.rows import Limits, infinite_effects

#: The roles that make up the index.
INDEX_ROLES = ("absorb", "absorb_slopes", "covariates", "offset")
#: An offset beyond this is taken for an exposure whose log was forgotten.
_LARGEST_LOG = 100


class IndexModel(Estimator):
    """The mean of y is a known function of an index: offset + x'b + effects."""

    absorb: Columns
    absorb_slopes: Slopes
    offset: Columns
    fit_intercept: bool
    max_iter: int

    _likelihood: ClassVar[type[Likelihood]]

    def _cov_types(self) -> tuple[str, ...]:
        return ("iid", *SANDWICHES)

    def _roles(self) -> dict[str, Role]:
        check_integer("max_iter", self.max_iter, 1)
        return effect_roles(self.absorb, self.absorb_slopes, self.fit_intercept) | {
            "offset": Role("terms", self.offset),
            "covariates": Role("terms", self.covariates),
        }

    def _prepare(self, sample: Sample) -> Sample:
        columns = sample.columns("offset")
        if columns and (len(columns) > 1 or not sample.numerics("offset")):
            raise ParameterError(f"offset must be one column of numbers; got {self.offset!r}.")
        if columns and np.abs(sample.values("offset")).max() > _LARGEST_LOG:
            raise InputError(
                f"The offset {columns[0].name!r} exceeds {_LARGEST_LOG}, so it is not on the log "
                f"scale. For an exposure, write offset='~ log({columns[0].name})'."
            )
        return sample

    def _estimate(self, sample: Sample) -> LikelihoodFit:
        return fit_likelihood(sample, self._likelihood, self.fit_intercept, self.max_iter)

    def _keep_model(self, fit: LikelihoodFit, model: LinearModel, at_limit: Bools) -> None:
        """`at_limit` flags the given rows that were dropped because their index is infinite."""
        self._has_separated = fit.has_separated
        self._model = replace(
            model,
            effects=_with_infinite_effects(model, fit.given, self._likelihood.limits),
            group_slopes=_with_slopes_of_dropped_groups(model, fit.given, at_limit),
        )
        self.intercept_ = self._model.intercept
        self.fixed_effects_ = self._model.effects_by_name

    def _index(self, sample: Sample) -> Floats:
        with np.errstate(invalid="ignore"):  # A new row may have both infinities.
            return self._model.predict(sample) + offset_of(sample)


def _with_infinite_effects(
    model: LinearModel, given: Sample, limits: Limits
) -> tuple[pd.Series, ...]:
    effects = []
    for factor, effect in zip(given.factors("absorb"), model.effects, strict=True):
        infinite = infinite_effects(factor, given.y, limits)
        if effect.size < factor.size:
            effect = effect.reindex(factor.levels)
        effects.append(effect.mask(infinite != 0, infinite).dropna())
    return tuple(effects)


def _with_slopes_of_dropped_groups(
    model: LinearModel, given: Sample, at_limit: Bools
) -> tuple[pd.Series, ...]:
    """Give the mean slope to each group at a limit, whose prediction no slope would change."""
    slopes = []
    absorbed = zip(slopes_of(given), model.group_slopes, model.mean_slopes, strict=True)
    for (groups, _), slope, mean in absorbed:
        n_other_rows = groups.sums((~at_limit).astype(float))
        is_known = (n_other_rows == 0) | groups.levels.isin(slope.index)
        slopes.append(slope.reindex(groups.levels[is_known], fill_value=mean))
    return tuple(slopes)
