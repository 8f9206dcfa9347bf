"""The estimator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skdid._core.bases.crossfitted import CrossFitted
from skdid._core.bases.tuning import errors_net_of_effects
from skdid._core.regression.effects import LinearModel
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.roles import Role, flatten
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.builtin import Features, is_builtin
from skdid._learning.crossfit import average_prediction, flattened
from skdid._learning.folds import assign_folds
from skdid._learning.losses import mean_loss
from skdid._learning.nested import Nesting
from skdid._learning.parts import classifies
from skdid._linalg.groups import weighted
from skdid._linalg.tall import gram
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_integer
from skdid._utils.typing import Columns, Data, Floats, Learner, Seed
from skdid.exceptions import CollinearityWarning, ParameterError, WeakInstrumentWarning
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._testing.wald import WEAK_F
from skdid.treatment._partially_linear.faults import judge
from skdid.treatment._partially_linear.fit import (
    TARGETS,
    PartialFit,
    fit_partially_linear,
    out_of_fold_losses,
)

_ROLES = {parameter: role for role, parameter in TARGETS.items()}


class PartiallyLinear(CrossFitted):
    """The slope of one or several treatments, with the covariates' part left to any learner.

    The model is y = treatment @ effect + g(covariates) + error (Robinson, 1988). The outcome and
    the treatments are each predicted from the covariates, out of fold, and the residuals are
    regressed on each other (Chernozhukov et al., 2018). With the built-in models it is least
    squares. If effects differ, the slope gives most weight to where treatment varies most.

    Parameters
    ----------
    treatment : column or list of columns, default=None
        Numbers, or categories, which become dummies. It also takes products and formulas.
    instruments : column or list of columns, default=None
        With these, the last step is two-stage least squares, on their residuals.
    %(covariates)s
    %(absorb)s
    outcome_model, treatment_model, instrument_model : regressor or classifier, default=None
        Each predicts its columns from the covariates, one at a time. A classifier needs a binary
        target and no `absorb`. None is OLS.
    %(nuisance_cv)s
    %(n_repeats)s
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The slope and its standard error, if there is just one.
    outcome_models_, treatment_models_, instrument_models_ : dict of list
        For each column, the fitted model of each fold. The last is only there with instruments.
    outcome_predictions_, treatment_predictions_, instrument_predictions_ : DataFrame
        Their out-of-fold predictions for each row of X, without the fixed effects.
    folds_ : ndarray of shape (n_samples, n_repeats), or None
        Each row's fold.
    losses_ : Series
        The mean squared errors of those predictions, net of the fixed effects.

    Notes
    -----
    With `absorb`, the learners and the effects are fitted in turn, up to six times. `score` is the
    R² of the whole model. Tune the learners with `skdid.model_selection.NuisanceSearchCV`.

    References
    ----------
    Robinson, P. M. (1988). Root-N-consistent semiparametric regression. Econometrica, 56, 931-954.

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). Double/debiased machine learning for treatment and structural parameters. The
    Econometrics Journal, 21, C1-C68.

    Examples
    --------
    >>> from sklearn.linear_model import LassoCV
    >>> from skdid import PartiallyLinear
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(300, coef=[1.0, 0.5], random_state=0)
    >>> models = {"outcome_model": LassoCV(), "treatment_model": LassoCV(), "random_state": 0}
    >>> model = PartiallyLinear(treatment="x0", covariates="x1", absorb="unit", **models)
    >>> print(f"{model.set_params(cluster='unit').fit(data, 'y').effect_:.1f}")
    1.0
    """

    def __init__(
        self,
        *,
        treatment: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        outcome_model: Learner = None,
        treatment_model: Learner = None,
        instrument_model: Learner = None,
        cv: Any = "auto",
        n_repeats: int = 1,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.treatment = treatment
        self.instruments = instruments
        self.covariates = covariates
        self.absorb = absorb
        self.outcome_model = outcome_model
        self.treatment_model = treatment_model
        self.instrument_model = instrument_model
        self.cv = cv
        self.n_repeats = n_repeats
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
        names = ["outcome_model", "treatment_model"]
        if list(flatten(self.instruments)):
            names.append("instrument_model")
        return {name: getattr(self, name) for name in names}

    def _roles(self) -> dict[str, Role]:
        check_integer("n_repeats", self.n_repeats, 1)
        covariates = self._covariates_role()
        models = self._models_by_name()
        if self.instrument_model is not None and "instrument_model" not in models:
            raise ParameterError("instrument_model needs instruments. Name some, or leave it None.")
        classifiers = [
            name for name, model in models.items() if model is not None and classifies(model)
        ]
        if classifiers and list(flatten(self.absorb)):
            raise ParameterError(
                f"With absorb, {classifiers[0]} must be a regressor: it is fitted to its column "
                "less the fixed effects, which is not binary."
            )
        return {
            "treatment": Role("terms", self.treatment, required=True),
            "instruments": Role("terms", self.instruments),
            "absorb": Role("ids", self.absorb),
            "covariates": covariates,
        }

    def _prepare(self, sample: Sample) -> Sample:
        names = [column.name for column in sample.columns("treatment", "instruments", "covariates")]
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise ParameterError(
                f"{twice[0]!r} is in two of treatment, instruments and covariates. Name it once."
            )
        cv = self._resolved_cv(sample)
        nesting = None
        clusters = sample.factors("cluster")
        effects = sample.factors("absorb")
        absorbs_clusters = any(effect.nests_in(c) for effect in effects for c in clusters)
        if cv is not None and len(clusters) < 2 and not (absorbs_clusters or self._is_frozen):
            nesting = Nesting.of(sample, ("covariates",), self._has_learner)
            nesting.refuse("Name such columns in absorb instead.")
        return assign_folds(sample, cv, self.n_repeats, _strata(sample), nesting)

    def _estimate(self, sample: Sample) -> PartialFit:
        return fit_partially_linear(sample, self._models_by_name(), self.n_jobs)

    def _keep(self, fit: PartialFit) -> None:
        sample = fit.sample
        judge(fit)
        self._warn_of_overfitting(sample)
        # Of each target that has a built-in model, the folds' models in the first repetition.
        builtin = [learned.models[0] for learned in fit.learned if is_builtin(learned.models[0][0])]
        self._encoding = fit.features.encoding if builtin else None
        if builtin:
            _warn_of_omitted(builtin[0], fit.features.encoding)
        self._encodings = fit.encodings
        self._keep_models(fit)
        folds = [column.values for column in sample.numerics("folds")]
        self.folds_ = sample.by_input_row(np.transpose(folds)) if folds else None
        self._keep_losses_and_effects(fit)
        if sample.has("instruments"):
            _warn_if_weak(fit)

    def _keep_models(self, fit: PartialFit) -> None:
        """Store each role's models and predictions, as in `outcome_models_`."""
        in_order = iter(fit.learned)
        self._models = {}
        for role, parameter in TARGETS.items():
            by_column = {name: next(in_order) for name in fit.encodings[role].names}
            if not by_column:
                continue
            self._models[role] = [learned.models for learned in by_column.values()]
            models = {}
            predictions = {}
            for name, learned in by_column.items():
                models[name] = flattened(learned.models)
                predictions[name] = fit.sample.by_input_row(learned.predictions.mean(axis=0))
            prefix = parameter.removesuffix("_model")
            setattr(self, f"{prefix}_models_", models)
            setattr(self, f"{prefix}_predictions_", pd.DataFrame(predictions, copy=False))

    def _keep_losses_and_effects(self, fit: PartialFit) -> None:
        sample = fit.sample
        errors = [
            target - learned.predictions.mean(axis=0)
            for target, learned in zip(fit.targets, fit.learned, strict=True)
        ]
        residuals = np.transpose(errors)
        effects_by_target = fit.absorber.sweep(residuals)  # This takes them out of the residuals.
        names = [f"{name} mean squared error" for _, name in fit.target_columns]
        self.losses_ = pd.Series(np.average(residuals**2, axis=0, weights=sample.weights), names)
        # The model's fixed effects are the outcome's, less the treatments' times their slopes.
        combination = np.zeros(len(names))
        combination[: 1 + self.coef_.size] = [1, *-self.coef_]
        effects = [by_target @ combination for by_target in effects_by_target]
        empty_model = LinearModel((), Encoding((), ()), np.empty(0), 0.0)
        self._effects = empty_model.with_effects(sample, effects, fit.absorber)

    def _residuals(self, role: str, sample: Sample) -> Floats:
        """Return a role's columns in new rows, less their predictions."""
        return np.subtract(
            self._encodings[role].expand(sample.columns(role)), self._predicted(role, sample)
        )

    def _predicted(self, role: str, sample: Sample) -> Floats:
        features = Features(sample, ("covariates",), self._encoding)
        predictions = [
            average_prediction(models, features.for_model(models[0][0]))
            for models in self._models[role]
        ]
        return np.array(predictions)

    def _predict_roles(self) -> tuple[str, ...]:
        return ("treatment", "covariates", "absorb")

    def _predict(self, sample: Sample) -> Floats:
        treatment_part = self.coef_ @ self._residuals("treatment", sample)
        return self._predicted("y", sample)[0] + treatment_part + self._effects.predict(sample)

    def _loss(self, role: str, X: Data, y: Data, sample_weight: Data) -> float:
        """Return a model's error on held-out rows, net of those rows' own fixed effects."""
        rows = self._read_new(X, (role, "covariates", "absorb"), y, sample_weight)
        targets = self._encodings[role].expand(rows.columns(role))
        return mean_loss(rows, errors_net_of_effects(rows, targets, self._predicted(role, rows)))

    def _losses(self) -> dict[str, HeldOutLoss]:
        return {name: partial(self._loss, _ROLES[name]) for name in self._learner_names()}

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        return out_of_fold_losses(sample, _ROLES[name], getattr(self, name))


def _strata(sample: Sample) -> Floats | None:
    """Stratify the folds by the first treatment, if that is binary or categorical."""
    treatment = sample.columns("treatment")[0]
    if not isinstance(treatment, Numeric):
        return 1.0 * treatment.codes
    is_binary = ((treatment.values == 0) | (treatment.values == 1)).all()
    return 1.0 * treatment.values if is_binary else None


def _warn_of_omitted(fold_models: Sequence[Learner], encoding: Encoding) -> None:
    """Warn of the covariates that the built-in model left out in every fold."""
    omitted = set.intersection(*(set(model.omitted_) for model in fold_models))
    if omitted:
        warn(
            f"Omitted {listing(encoding.names[j] for j in sorted(omitted))}: constant or collinear "
            "with earlier columns. Remove such columns to silence this warning.",
            CollinearityWarning,
        )


def _warn_if_weak(fit: PartialFit) -> None:
    """Judge each treatment by the effective F of Montiel Olea and Pflueger (2013).

    It is taken as the first stage's explained sum of squares, over what noise alone would explain.
    """
    residuals = fit.repeats[0]
    projected = residuals.projected
    weights = fit.sample.weights
    blocks = fit.blocks
    lengths = np.sqrt(np.diag(gram(projected, weights)))
    explained = lengths**2
    scores = weighted(projected * (residuals.treatments - projected), weights) / lengths
    noise = np.square(blocks.sums(scores) if blocks else scores).sum(axis=0)
    noise *= len(fit.encodings["instruments"].names)
    weak = explained < WEAK_F * noise
    if weak.any():
        warn(
            f"The instruments are weak for {listing(np.array(fit.names)[weak])}: their F is about "
            f"{(explained / noise)[weak].min():.3g}, below {WEAK_F}. The estimate may be biased "
            "and its interval too narrow.",
            WeakInstrumentWarning,
        )
