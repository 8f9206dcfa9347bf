"""The effect on those whom a binary instrument moves into treatment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from skdid._core.adjustment.faults import check_frozen_outcomes, judge, on_outcomes, outcome_faults
from skdid._core.adjustment.losses import out_of_fold_errors, own_cell_errors
from skdid._core.adjustment.means import Adjustment, Method
from skdid._core.adjustment.nuisance import Comparison, Nuisance, constant
from skdid._core.bases.adjusted import Adjusted, RatioFit, refuse_as_covariates
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.crossfit import flattened
from skdid._learning.losses import by_fold, mean_loss
from skdid._linalg.groups import Groups
from skdid._utils.messages import warn
from skdid._utils.params import check_integer
from skdid._utils.typing import Columns, Data, Floats, Learner, Seed
from skdid.exceptions import IdentificationError, WeakInstrumentWarning
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._testing.wald import WEAK_F

#: The weights of four means: the outcome's with the instrument off and on, then the treatment's.
_PARTS = {"reduced form": [-1, 1, 0, 0], "first stage": [0, 0, -1, 1]}
_METHOD = Method("aipw", normalize=False)
#: A first stage below this is rounding error.
_NO_FIRST_STAGE = 1e-12


class DoublyRobustLATE(Adjusted):
    """The local average treatment effect, from an instrument that is random given the covariates.

    It is the instrument's doubly robust effect on the outcome, over its effect on treatment (Tan,
    2006; Chernozhukov et al., 2018). That is the mean effect on those who take treatment only if
    the instrument is on, provided that nobody does the opposite. If nobody is treated without the
    instrument, or everybody with it, that arm's treatment is taken as known.

    Parameters
    ----------
    treatment, instrument : column, default=None
        Whether the row is treated, and whether it was encouraged.
    %(covariates)s
    propensity : float or column, default=None
        The known probability that the instrument is on, as in an experiment. None estimates it.
    propensity_model : classifier, default=None
        The model of the instrument, with `predict_proba`. None is an unpenalised logit.
    outcome_model, treatment_model : regressor or classifier, default=None
        Each is fitted at each value of the instrument. A classifier needs a binary target. None is
        OLS.
    %(nuisance_cv)s
    %(n_repeats)s
    clip : float, default=0.01
        Propensities are kept this far from 0 and 1.
    %(trim)s
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The effect and its standard error.
    compliance_ : DataFrame
        The instrument's effects on the outcome ("reduced form") and on treatment ("first stage"),
        in the form of `summary`. The second is the share of those whom it moves.
    treatment_models_ : dict of list
        For each value of the instrument, the fitted treatment model of each fold.
    treatment_predictions_ : DataFrame
        Their out-of-fold predictions for each row of X.
    %(nuisance_attributes)s

    Notes
    -----
    The arms in the attributes are the instrument's values. `predict` is the outcome given the
    instrument and the covariates. With a weak first stage, use `anderson_rubin_test`.

    References
    ----------
    Imbens, G. W. and Angrist, J. D. (1994). Identification and estimation of local average
    treatment effects. Econometrica, 62, 467-475.

    Tan, Z. (2006). Regression and weighting methods for causal inference using instrumental
    variables. Journal of the American Statistical Association, 101, 1607-1618.

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). Double/debiased machine learning for treatment and structural parameters. The
    Econometrics Journal, 21, C1-C68.

    Examples
    --------
    >>> from skdid import DoublyRobustLATE
    >>> from skdid.datasets import make_confounded
    >>> data = make_confounded(4000, effect=0, random_state=0).rename(columns={"treated": "offer"})
    >>> data["took"] = data["offer"] * (data.index % 2)
    >>> model = DoublyRobustLATE(treatment="took", instrument="offer", covariates=["x0", "x1"])
    >>> print(f"{model.fit(data, data['y'] + 2 * data['took']).effect_:.1f}")
    2.0
    """

    method = "aipw"

    def __init__(
        self,
        *,
        treatment: Columns = None,
        instrument: Columns = None,
        covariates: Columns = None,
        propensity: Any = None,
        propensity_model: Learner = None,
        outcome_model: Learner = None,
        treatment_model: Learner = None,
        cv: Any = "auto",
        n_repeats: int = 1,
        clip: float = 0.01,
        trim: float | None = None,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.treatment = treatment
        self.instrument = instrument
        self.covariates = covariates
        self.propensity = propensity
        self.propensity_model = propensity_model
        self.outcome_model = outcome_model
        self.treatment_model = treatment_model
        self.cv = cv
        self.n_repeats = n_repeats
        self.clip = clip
        self.trim = trim
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def _cov_types(self) -> tuple[str, ...]:
        return SANDWICHES

    def _models_by_name(self) -> dict[str, Any]:
        return super()._models_by_name() | {"treatment_model": self.treatment_model}

    def _roles(self) -> dict[str, Role]:
        check_integer("n_repeats", self.n_repeats, 1)
        self._check_trim(on_treated=False)
        return {
            "treatment": Role("binary", self.treatment, required=True),
            "instrument": Role("binary", self.instrument, required=True),
            **self._known_roles(),
            "covariates": self._covariates_role(),
        }

    def _prepare(self, sample: Sample) -> Sample:
        refuse_as_covariates(sample, "treatment", "instrument")
        return self._with_folds(sample, sample.values("instrument"), self.n_repeats)

    def _comparison(self, sample: Sample) -> Comparison:
        arms = Groups(sample.values("instrument").astype(np.intp), 2)
        name = sample.name("instrument")
        return Comparison(arms, (f"{name}=0", f"{name}=1"), on_treated=False, clip=self._clip)

    def _estimate(self, sample: Sample) -> RatioFit:
        reduced_form = self._adjustment(sample, _METHOD)
        first_stage = self._first_stage(sample, reduced_form)
        mend = "Give a learner that is not frozen."
        check_frozen_outcomes([reduced_form], "outcome_model", self.outcome_model, mend)
        check_frozen_outcomes([first_stage], "treatment_model", self.treatment_model, mend)
        faults = outcome_faults(first_stage)
        judge([reduced_form], on_outcomes("treatment_model", faults, first_stage.method.kind))
        return _with_ratio(RatioFit.of([reduced_form, first_stage], _PARTS))

    def _first_stage(self, sample: Sample, reduced_form: Adjustment) -> Adjustment:
        """Fit the treatment models. The propensities are those of the reduced form."""
        comparison = reduced_form.comparison
        uptake = _with_treatment_as_outcome(sample)
        # In an arm where nobody or everybody is treated, there is nothing to learn.
        models = [
            self.treatment_model if 0 < share < 1 else constant(sample, share)
            for share in comparison.cells.means(uptake.y)
        ]
        propensity = reduced_form.nuisance.propensity
        nuisance = Nuisance.fit(uptake, comparison, propensity, models, n_jobs=self.n_jobs)
        return Adjustment(uptake, comparison, nuisance, _METHOD)

    def _keep(self, fit: RatioFit) -> None:
        self._keep_adjustment(fit)
        sample = fit.sample
        _, first_stage = fit.adjustments
        comparison = first_stage.comparison
        self._uptake = first_stage.nuisance.models(comparison)
        by_arm = dict(zip(comparison.names, first_stage.nuisance.outcomes, strict=True))
        predicted = {arm: learned.predictions.mean(axis=0) for arm, learned in by_arm.items()}
        self.treatment_models_ = {arm: flattened(learned.models) for arm, learned in by_arm.items()}
        self.treatment_predictions_ = pd.DataFrame(
            {arm: sample.by_input_row(values) for arm, values in predicted.items()}
        )
        errors = first_stage.sample.y - np.choose(comparison.cells.codes, list(predicted.values()))
        self.losses_: pd.Series
        self.losses_["treatment mean squared error"] = np.average(errors**2, weights=sample.weights)
        self.compliance_ = self._estimates.table(list(_PARTS), 0, 0.05)
        _, first_stage_t = self.compliance_["statistic"].to_numpy()
        f_statistic = first_stage_t**2
        if f_statistic < WEAK_F:
            warn(
                f"The instrument is weak: its F is {f_statistic:.3g}, below {WEAK_F}. "
                "The estimate may be biased and its interval too narrow. Use "
                "skdid.anderson_rubin_test.",
                WeakInstrumentWarning,
            )

    def _losses(self) -> dict[str, HeldOutLoss]:
        return super()._losses() | {"treatment_model": self._treatment_loss}

    def _treatment_loss(self, X: Data, y: Data, sample_weight: Data) -> float:
        rows = self._read_new(X, ("treatment", *self._predict_roles()), y, sample_weight)
        predicted = self._uptake.predict_outcomes(rows)
        arms = self._comparison(rows).cells.codes
        return mean_loss(rows, own_cell_errors(rows.values("treatment"), predicted, arms))

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        if name != "treatment_model":
            return super()._out_of_fold_losses(name, sample)
        comparison = self._comparison(sample)
        uptake = _with_treatment_as_outcome(sample)
        shares = comparison.cells.means(uptake.y)
        models = {arm: self.treatment_model for arm in (0, 1) if 0 < shares[arm] < 1}
        return by_fold(sample, out_of_fold_errors(uptake, comparison, models))

    def _predict_roles(self) -> tuple[str, ...]:
        return ("instrument", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        off, on = self._models.predict_outcomes(sample)
        return np.where(sample.values("instrument") == 1, on, off)


def _with_ratio(fit: RatioFit) -> RatioFit:
    """Put the ratio before the reduced form and the first stage, by the delta method."""
    sample = fit.sample
    reduced_form, first_stage = fit.params
    if abs(first_stage) < _NO_FIRST_STAGE:
        raise IdentificationError(
            f"{sample.name('instrument')!r} does not move {sample.name('treatment')!r} at all, "
            "so the effect is not identified. Check both columns."
        )
    ratio_gradient = [1 / first_stage, -reduced_form / first_stage**2]
    jacobian = np.array([ratio_gradient, [1, 0], [0, 1]])
    scores = cast(InfluenceScores, fit.scores)
    # The ratio's loadings are those of the reduced form, over the first stage.
    loadings = cast(Floats, scores.loadings) @ [[1 / first_stage, 1, 0], [0, 0, 1]]
    extra = jacobian @ scores.extra @ jacobian.T
    return replace(
        fit,
        names=(sample.name("treatment"), *fit.names),
        params=np.array([reduced_form / first_stage, reduced_form, first_stage]),
        scores=replace(scores, values=scores.values @ jacobian.T, loadings=loadings, extra=extra),
        contrasts=jacobian @ fit.contrasts,
    )


def _with_treatment_as_outcome(sample: Sample) -> Sample:
    return sample.assign("y", *sample.columns("treatment"))
