"""Average treatment effects by regression, weighting, or both."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid._core.adjustment.faults import check_frozen_outcomes, judge
from skdid._core.adjustment.means import Method
from skdid._core.adjustment.nuisance import ROLES, Comparison
from skdid._core.bases.adjusted import Adjusted, AdjustedFit, refuse_as_covariates
from skdid._data.reader import Kind
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._data.schema import OWN_COVARIATES, Schema
from skdid._data.values.labels import NotBinaryError
from skdid._interface import HeldOutLoss
from skdid._learning.losses import by_fold, mean_loss
from skdid._linalg.groups import Groups
from skdid._utils.params import check_flag, check_integer, check_option
from skdid._utils.pooling import is_partitioned
from skdid._utils.typing import Columns, Data, Floats, Learner, Seed
from skdid.exceptions import InputError, ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.treatment._arms import (
    ArmModels,
    BinaryModels,
    adjust_arms,
    arms_in_order,
    contrast_arms,
    describe_arms,
    models_by_arm,
    out_of_fold_arm_losses,
)
from skdid.treatment._conditional.provenance import SeenRows
from skdid.treatment._conditional.witnesses import Witnesses
from skdid.treatment._relative import relative_effects

#: The weights of the untreated and the treated arm's mean in each parameter.
_EFFECT = [-1, 1]
_MEANS = {"untreated mean": [1, 0], "treated mean": [0, 1]}


class DoublyRobustATE(Adjusted):
    """The average effect of a treatment that is as good as random given the covariates.

    The doubly robust forms are consistent if either the propensity model or the outcome model is
    right (Robins, Rotnitzky and Zhao, 1994). With the built-in models the variance comes from the
    stacked moments of all stages, and holds in both cases. With cross-fitting it comes from the
    influence function, and needs both to be near the truth (Chernozhukov et al., 2018).

    Parameters
    ----------
    treatment : column, default=None
        Whether the row is treated; or with `control`, its arm.
    control : label, default=None
        The control arm among any number of arms. Each other arm gets an effect against it, and
        each arm a propensity model of its own, against all the rest. None needs a binary treatment.
    %(covariates)s
    propensity_covariates, outcome_covariates : column or list of columns, default=None
        That model's own columns, in the form of `covariates`. None means `covariates`. With [],
        the built-in model is a constant.
    propensity : float, column or dict, default=None
        The known probability of treatment, as in an experiment. With more than two arms, a dict
        from each arm to its probability. None estimates it.
    propensity_model : classifier, default=None
        Any classifier with `predict_proba`, also a Pipeline or a search. None is an unpenalised
        logit.
    outcome_model : regressor, classifier or dict, default=None
        Fitted in each arm; a dict gives each arm its own, as in ``{0: first, 1: second}``. A
        classifier needs a binary outcome, and gives probabilities. None is OLS.
    method : {"aipw", "wls", "ipw", "regression"}, default="aipw"
        "aipw" adds weighted residuals to the predictions, and "wls" also fits the outcome models
        with those weights; both are doubly robust. "ipw" only weights and "regression" only
        predicts; with a learner, these two have no standard error.
    estimand : {"ate", "att"}, default="ate"
        The effect on everyone, or on the treated.
    normalize : "auto" or bool, default="auto"
        Whether the weights are scaled to sum to one in each arm. "auto" does so for "ipw" only.
    %(nuisance_cv)s
    %(n_repeats)s
    clip : float, default=0.01
        Propensities are kept this far from 0 and 1. For "att", only from 1.
    %(trim)s
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The effect and its standard error, unless there are more than two arms.
    potential_outcomes_ : DataFrame
        Each arm's mean outcome, in the form of `summary`.
    %(nuisance_attributes)s

    Notes
    -----
    With `control`, `propensity_` has a column for each arm, `propensity_models_` is a dict, and
    `balance_` compares each arm with the rest.

    `score` is the R² of the outcome models, so it cannot choose a propensity model. Tune both with
    `skdid.model_selection.NuisanceSearchCV`.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression coefficients when
    some regressors are not always observed. Journal of the American Statistical Association, 89,
    846-866.

    Lunceford, J. K. and Davidian, M. (2004). Stratification and weighting via the propensity score
    in estimation of causal treatment effects: a comparative study. Statistics in Medicine, 23,
    2937-2960.

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). Double/debiased machine learning for treatment and structural parameters. The
    Econometrics Journal, 21, C1-C68.

    Examples
    --------
    >>> from skdid import DoublyRobustATE
    >>> from skdid.datasets import make_confounded
    >>> data = make_confounded(2000, effect=1.0, random_state=0)
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"])
    >>> model.fit(data, data["y"]).summary().round(2)[["estimate", "std_error"]]
             estimate  std_error
    term
    treated      1.01       0.05
    """

    control: Any = None
    propensity_covariates: Columns = None
    outcome_covariates: Columns = None
    #: None after a fit on a Dask frame, and in an estimator that an early release stored.
    _seen: SeenRows | None = None

    _on_dask = "sandwiches"

    def __init__(
        self,
        *,
        treatment: Columns = None,
        control: Any = None,
        covariates: Columns = None,
        propensity_covariates: Columns = None,
        outcome_covariates: Columns = None,
        propensity: Any = None,
        propensity_model: Learner = None,
        outcome_model: Learner = None,
        method: str = "aipw",
        estimand: str = "ate",
        normalize: bool | str = "auto",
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
        self.control = control
        self.covariates = covariates
        self.propensity_covariates = propensity_covariates
        self.outcome_covariates = outcome_covariates
        self.propensity = propensity
        self.propensity_model = propensity_model
        self.outcome_model = outcome_model
        self.method = method
        self.estimand = estimand
        self.normalize = normalize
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

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as for any scikit-learn estimator."""
        nested = [name for name in params if name.startswith("outcome_model__")]
        if nested and isinstance(params.get("outcome_model", self.outcome_model), Mapping):
            raise ParameterError(
                f"{nested[0]} cannot reach into a dict of learners. Make each arm's learner a "
                "search, or list whole dicts under outcome_model."
            )
        return super().set_params(**params)

    def predict_effect(self, X: Data) -> Floats:
        """Return the difference between the two outcome models' predictions.

        On the rows of the fit this is in-sample, also under cross-fitting, because it is the mean
        over all folds' models. A flexible model then seems to find effects that vary where they do
        not. To learn and to test such a pattern, use `EffectLearner` and `evaluate_targeting`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the covariates.

        Returns
        -------
        effect : ndarray of shape (n_samples,)
            The effect given the covariates. Unlike `effect_`, it relies on the outcome model alone.
            With `control`, it has a column for each other arm.
        """
        check_is_fitted(self)
        shape = self._predictor.effect_shape
        return self._by_row(X, self._covariate_roles, self._predict_effects, shape)

    def relative_effect(self, alpha: float = 0.05) -> Any:
        """Estimate the effect as a share of the untreated mean, which is also called the lift.

        Its standard error is from the delta method, and includes the noise of that mean.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the interval.

        Returns
        -------
        result : Series or DataFrame
            A row like those of `summary`, in which 0.1 is a rise by 10%. With more than two arms,
            a table. For `estimand="att"`, the mean is that of the treated, had they not been.
        """
        check_is_fitted(self)
        # The arms' means follow the effects, and the control's comes first.
        table = relative_effects(self._estimates, base=self.coef_.size, alpha=alpha)
        return table.iloc[0] if len(table) == 1 else table

    def predict_propensity(self, X: Data) -> Floats:
        """Return the probability of treatment, clipped as in `fit`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the covariates, or the column of a known propensity.

        Returns
        -------
        propensity : ndarray of shape (n_samples,)
            The mean over the folds' models. The out-of-fold values of the fit are in `propensity_`.
            With `control`, it has a column for each arm, and the control's is first.
        """
        check_is_fitted(self)
        roles = self._covariate_roles if self.propensity is None else list(self._known_by_name())
        models = self._predictor
        return self._by_row(X, roles, models.predict_propensity, models.propensity_shape)

    @property
    def _predictor(self) -> ArmModels | BinaryModels:
        """The fitted models, which answer alike for a binary treatment and for several arms."""
        return self._models if isinstance(self._models, ArmModels) else BinaryModels(self._models)

    def _predict_effects(self, sample: Sample) -> Floats:
        effects = self._predictor.predict_effects(sample)
        if self._seen is not None:
            self._seen.remember(effects, sample, self._covariate_roles)
        return effects

    def _cov_types(self) -> tuple[str, ...]:
        return SANDWICHES

    def _roles(self) -> dict[str, Role]:
        check_option("method", self.method, ("aipw", "wls", "ipw", "regression"))
        check_option("estimand", self.estimand, ("ate", "att"))
        check_integer("n_repeats", self.n_repeats, 1)
        self._check_trim(on_treated=self.estimand == "att")
        if self.normalize != "auto":
            check_flag("normalize", self.normalize)
            if self.method in ("wls", "regression"):
                raise ParameterError("normalize applies to method 'ipw' and 'aipw' only.")
        if self.control is not None and self.estimand == "att":
            raise ParameterError(
                "estimand='att' needs a binary treatment. Keep the rows of two arms, code them as "
                "0 and 1, and leave control=None."
            )
        covariates = self._roles_of_covariates()
        kind: Kind = "binary" if self.control is None else "id"
        treatment = Role(kind, self.treatment, required=True, is_arm=True)
        return {"treatment": treatment, **self._known_roles(), **covariates}

    def _roles_of_covariates(self) -> dict[str, Role]:
        """Give a role to `covariates`, and one to each model that has columns of its own."""
        template = self._covariates_role()
        separate = {
            role: getattr(self, role) for role in OWN_COVARIATES if getattr(self, role) is not None
        }
        both_separate = len(separate) == len(OWN_COVARIATES)
        if both_separate and self.covariates not in (None, []):
            raise ParameterError(
                "With propensity_covariates and outcome_covariates, no model would read "
                "covariates. Leave it at None."
            )
        by_role = {"covariates": [] if both_separate else self.covariates, **separate}
        return {role: template._replace(columns=columns) for role, columns in by_role.items()}

    def _known_by_name(self) -> dict[str, Any]:
        if not isinstance(self.propensity, Mapping):
            return super()._known_by_name()
        if self.control is None:
            raise ParameterError(
                "A dict in propensity is for several arms. Name the control arm in control, or "
                "give the probability of treatment alone."
            )
        return {f"propensity[{arm!r}]": known for arm, known in self.propensity.items()}

    def _role_read_by(self, name: str) -> str:
        role = "propensity_covariates" if name == "propensity_model" else "outcome_covariates"
        return "covariates" if getattr(self, role) is None else role

    def _models_by_name(self) -> dict[str, Any]:
        models = super()._models_by_name()
        if isinstance(self.outcome_model, Mapping):
            by_arm = models.pop("outcome_model")
            models |= {f"outcome_model[{arm!r}]": model for arm, model in by_arm.items()}
        return models

    @property
    def _covariate_roles(self) -> list[str]:
        return [role for role in ROLES if role in self._schema.roles]

    def _read(self, *args: Any, **kwargs: Any) -> tuple[Schema, Sample]:
        try:
            return super()._read(*args, **kwargs)
        except NotBinaryError as error:
            if error.column != str(self.treatment):
                raise
            mend = "For several arms, name the control arm in control."
            raise InputError(f"{error} {mend}") from None

    def _prepare(self, sample: Sample) -> Sample:
        refuse_as_covariates(sample, "treatment")
        if self.control is None:
            return self._with_folds(sample, sample.values("treatment"), self.n_repeats)
        codes = sample.factor("treatment").lookup(arms_in_order(sample, self.control))
        # Each arm is a stratum. An odd one counts as treated, so only the control's is even.
        strata = 2.0 * codes + (codes > 0)
        return self._with_folds(sample, strata, self.n_repeats)

    def _comparison(self, sample: Sample) -> Comparison:
        arms = Groups(sample.values("treatment").astype(np.intp), 2)
        on_treated = self.estimand == "att"
        return Comparison(arms, ("untreated", "treated"), on_treated=on_treated, clip=self._clip)

    def _outcome_models(self, comparison: Comparison) -> list[Learner]:
        return models_by_arm(self.outcome_model, [0, 1], binary=True)

    def _estimate(self, sample: Sample) -> AdjustedFit:
        if self.normalize == "auto":
            normalize = self.method in ("ipw", "wls")
        else:
            normalize = bool(self.normalize)
        method = Method(self.method, normalize)
        if self.control is None:
            adjustments = [self._adjustment(sample, method)]
        else:
            adjustments = adjust_arms(self, sample, method, self._clip)
        mend = "Give each arm its own, in a dict such as {0: first, 1: second}."
        check_frozen_outcomes(adjustments, "outcome_model", self.outcome_model, mend)
        if self.control is None:
            contrasts = {sample.name("treatment"): _EFFECT, **_MEANS}
            fit = AdjustedFit.of(adjustments, contrasts, why_no_bootstrap=self._why_no_bootstrap)
        else:
            arms = arms_in_order(sample, self.control)
            fit = contrast_arms(arms, adjustments, self._why_no_bootstrap)
        judge(adjustments)
        return fit

    def _losses(self) -> dict[str, HeldOutLoss]:
        if self.control is None:
            return super()._losses()
        return {name: partial(self._arms_loss, name) for name in self._learner_names()}

    def _arms_loss(self, name: str, X: Data, y: Data, sample_weight: Data) -> float:
        rows = self._held_out(X, y, sample_weight)
        return mean_loss(rows, self._models.losses(name, rows))

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        if self.control is None:
            return super()._out_of_fold_losses(name, sample)
        return by_fold(sample, out_of_fold_arm_losses(self, name, sample))

    def _keep(self, fit: AdjustedFit) -> None:
        if self.control is None:
            self._keep_adjustment(fit)
            arms = pd.Index(["untreated", "treated"])
        else:
            arms = arms_in_order(fit.sample, self.control)
            self._keep_variance_kind(fit)
            self._models = ArmModels.of(arms, fit)
            self.__dict__.update(describe_arms(arms, fit))
        names_of_means = list(fit.names[fit.n_coef :])
        means = self._estimates.table(names_of_means, 0, 0.05)
        self.potential_outcomes_ = means.set_axis(arms)
        self._seen = None
        if not is_partitioned():
            y = fit.sample.y
            covariates = fit.sample.columns(*self._covariate_roles)
            self._seen = SeenRows.of(y, covariates, Witnesses.of(y, covariates))

    def _predict_roles(self) -> tuple[str, ...]:
        return ("treatment", *self._covariate_roles)

    def _predict(self, sample: Sample) -> Floats:
        return self._predictor.predict_in_own_arm(sample)
