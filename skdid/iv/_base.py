"""What the linear instrumental-variables estimators share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.effects import absorber_of
from skdid._core.regression.linear import LinearFit, effect_roles
from skdid._data.designs.encoding import Encoding
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._linalg.least_squares import partial_out
from skdid._linalg.rank import independent_columns
from skdid._utils.typing import Columns, Data, Floats, Slopes
from skdid.exceptions import ParameterError
from skdid.iv._auxiliary import Auxiliary
from skdid.iv._first_stage import first_stage, reduced_form
from skdid.iv._fit import IVFit
from skdid.iv._specification import endogeneity, overidentification


class Instrumented(Regressor):
    """An estimator with endogenous regressors and instruments."""

    endog: Columns
    instruments: Columns
    covariates: Columns
    fit_intercept: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The score is not an R².
        return tags

    def _losses(self) -> dict[str, HeldOutLoss]:
        def moments(X: Data, y: Data, sample_weight: Data) -> float:
            return -self._score(self._read_new(X, self._score_roles(), y, sample_weight))

        return {"moments": moments}

    def _criterion(self, sample: Sample, residuals: Floats) -> float:
        """Return e'W Z (Z'W Z)^-1 Z'W e over the total weight, net of the rows' own effects."""
        columns = sample.columns("covariates", "instruments")
        instruments = Encoding.learn(columns, has_constant=self.fit_intercept).expand(columns)
        constant = bool(self.fit_intercept) and not sample.has("absorb")
        absorber = absorber_of(sample, sample.weights)
        data = partial_out([*instruments, residuals], absorber, intercept=constant)
        basis = independent_columns(data.triangle[:, :-1], data.floors[:-1])[1]
        total = sample.n_rows if sample.weights is None else sample.weights.sum()
        explained = np.square(basis.T @ data.triangle[:, -1]).sum() / total
        if constant:  # The columns were centred, so the constant's moment is added here.
            explained = explained + data.centres[-1] ** 2
        return float(explained)


class LinearIV(Instrumented):
    """A linear equation, with its diagnostics."""

    absorb: Columns
    absorb_slopes: Slopes = None

    _has_linear_mean = True

    def _roles(self) -> dict[str, Role]:
        return {
            "endog": Role("terms", self.endog, required=True),
            "instruments": Role("terms", self.instruments, required=True),
            "covariates": Role("terms", self.covariates),
            **effect_roles(self.absorb, self.absorb_slopes, self.fit_intercept),
        }

    def _prepare(self, sample: Sample) -> Sample:
        refuse_exogenous_endog(sample)
        return sample

    def _keep_equation(self, fit: LinearFit) -> None:
        self._model = fit.model()
        self.intercept_ = self._model.intercept
        self.fixed_effects_ = self._model.effects_by_name
        if fit.equation.endogenous.size == 1:
            self.effect_ = float(self.coef_[0])
            self.effect_stderr_ = float(self.stderr_[0])

    def _keep(self, fit: IVFit) -> None:
        self._keep_equation(fit)
        self.first_stage_: pd.DataFrame | None = None
        self.first_stage_coef_: pd.DataFrame | None = None
        self.reduced_form_coef_: pd.DataFrame | None = None
        self.rank_test_ = None
        self.overid_test_ = None
        self.endogeneity_test_ = None
        if np.isfinite(self.stderr_).any():
            aux = Auxiliary.of(fit, self)
            stage = first_stage(aux)
            self.first_stage_ = stage.strength
            self.first_stage_coef_ = stage.coefficients
            self.reduced_form_coef_ = reduced_form(aux)
            self.rank_test_ = stage.rank_test
            self.overid_test_ = overidentification(aux)
            self.endogeneity_test_ = endogeneity(aux)

    def _predict_roles(self) -> tuple[str, ...]:
        return ("endog", "covariates", "absorb", "absorb_slopes")

    def _predict(self, sample: Sample) -> Floats:
        return self._model.predict(sample)

    def _score_roles(self) -> tuple[str, ...]:
        return (*self._predict_roles(), "instruments")

    def _score(self, sample: Sample) -> float:
        return -self._criterion(sample, sample.y - self._model.without_effects(sample))


def refuse_exogenous_endog(sample: Sample) -> None:
    """Refuse a column that is named both as endogenous and as exogenous."""
    for role in ("covariates", "instruments"):
        for column in set(sample.columns("endog")).intersection(sample.columns(role)):
            raise ParameterError(
                f"{column.name!r} is in both endog and {role}. An endogenous regressor cannot "
                "instrument itself: name it once. In a formula, x*g includes g itself; if g is "
                "exogenous, write x + x:g."
            )
