"""The conditional effect as a scikit-learn regressor."""

from __future__ import annotations

import inspect
from contextlib import suppress
from itertools import takewhile
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skdid._data.frames.table import Table
from skdid._data.frames.vectors import require_y
from skdid._interface import Fitted
from skdid._learning.learners import check_learner
from skdid._learning.parts import classifies, is_ours
from skdid._learning.refits import fit_wrapper, unfitted
from skdid._learning.wrappers import final_estimator, fitted_estimator, inner_name, layers, unwrap
from skdid._utils.fitted import forget_fit, store_columns
from skdid._utils.messages import counted, listing, quiet, saying_once, taking_notes, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Columns, Data, Floats, Learner
from skdid.exceptions import DroppedRowsWarning, LearnerWarning, ParameterError, SkdidError
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted, require_plain_fit, resolved
from skdid.treatment._conditional.final_model import FinalModels
from skdid.treatment._conditional.scores import folds_for_other_rows, one_or_columns
from skdid.treatment._moments import pseudo_outcomes

#: The seed of the folds in `score`, if the estimator has none of its own.
_SCORING_SEED = 0


class EffectLearner(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """A regressor whose prediction is the effect of treatment, given some columns.

    Round `DoublyRobustATE` it is the DR-learner (Kennedy, 2023), which fits `final_model` to the
    doubly robust scores. Round `PartiallyLinear` it is the R-learner (Nie and Wager, 2021), which
    fits it to the outcome's residual over the treatment's, weighted by the square of the latter.
    The estimator's folds, clusters, learners and seed all apply.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        `DoublyRobustATE`, for a binary treatment or several arms; or `PartiallyLinear` with one
        treatment, which may be a dose. A copy of it is fitted.
    final_model : regressor, default=None
        Any regressor, Pipeline or search. None is OLS. A search tries all its candidates on one
        fit of the nuisance models, and its folds keep the estimator's clusters whole. Any weights
        that it gets have the mean one.
    on : column, list of columns or formula, default=None
        What the effect is predicted from. None means the covariates of the outcome model. Other
        columns must be unrelated to treatment given the covariates.

    Attributes
    ----------
    estimator_ : estimator, Pipeline or search
        The fitted copy, with the average effect and its diagnostics.
    final_model_ : regressor or dict
        The fitted model; with more than two arms, one under the name of each effect.
    effect_names_ : ndarray of str
        The names of the effects, in the order of the columns of `predict`.
    notes_ : tuple of str
        The warnings and notes of the fit.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if all are text.

    Notes
    -----
    Predictions have no standard errors. `evaluate_targeting` tests them on held-out rows, and
    `effect_projection` gives a line or a curve with its uncertainty.

    References
    ----------
    Kennedy, E. H. (2023). Towards optimal doubly robust estimation of heterogeneous causal effects.
    Electronic Journal of Statistics, 17, 3008-3049.

    Nie, X. and Wager, S. (2021). Quasi-oracle estimation of heterogeneous treatment effects.
    Biometrika, 108, 299-319.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdid import DoublyRobustATE, EffectLearner
    >>> from skdid.datasets import make_confounded
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"])
    >>> learner = EffectLearner(model, on="x2").fit(make_confounded(4000, random_state=0), "y")
    >>> learner.predict(pd.DataFrame({"x2": [-1, 0, 1]})).round(1)
    array([0.5, 1. , 1.5])
    """

    #: By this, shared code finds the estimator inside.
    _predicts_effects = True

    def __init__(
        self, estimator: BaseEstimator, final_model: Learner = None, on: Columns = None
    ) -> None:
        self.estimator = estimator
        self.final_model = final_model
        self.on = on

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The noise of the outcome dwarfs any effect.
        with suppress(SkdidError):
            tags.input_tags.allow_nan = final_estimator(self.estimator).missing != "raise"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "final_model_")

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the nuisance models, and then the final model to all rows.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The columns that the estimator and `on` name.
        y : array-like of shape (n_samples,), or str
            The outcome, or the name of its column in X.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Weights for all models, or the name of their column.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._check_final_model()
        require_y(self, y)
        forget_fit(self)
        # It is stored before its fit, so that its checks of a Pipeline's steps find it here.
        self.estimator_ = unfitted(self.estimator)
        X, y, sample_weight = resolved(self.estimator_, X, y, sample_weight, also=None)
        table = Table.of(X)
        with taking_notes() as notes, saying_once():
            fit, inner_X = self._fit_estimator(X, y, sample_weight)
            fitted = fitted_estimator(self.estimator_)
            self._reads_covariates = self.on is None
            if self._reads_covariates:
                columns = (Table.of(inner_X), _covariates_of(fitted))
            else:
                columns = (table, self.on)
            self._final = FinalModels.fit(fit, *columns, self.final_model, fitted.missing)
        by_effect = self._final.by_effect
        self.effect_names_ = np.array(list(by_effect), dtype=object)
        self.final_model_ = dict(by_effect) if len(by_effect) > 1 else by_effect[fit.names[0]]
        self.notes_ = tuple(dict.fromkeys([*fitted.notes_, *notes]))
        store_columns(self, table.labels)
        return self

    def predict(self, X: Data) -> Floats:
        """Return the effect of treatment, or of one unit of a dose.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the columns in `on`.

        Returns
        -------
        effect : ndarray of shape (n_samples,)
            NaN for a row with a missing value. With more than two arms, there is a column for each
            but the control. On the rows of the fit it is in-sample, and follows their noise.
        """
        return one_or_columns(self._effects(X))

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return one minus the loss of the predictions, over that of the best constant effect.

        The loss is the one that `fit` minimises. Its nuisance models are fitted anew to these rows,
        with a fixed seed, so all final models are compared on the same ones. Most of the loss is
        noise that no model can predict, and so a score of 0.01 may be a good one.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The rows, with all the columns that `fit` needs.
        y : array-like of shape (n_samples,), or str
            Their outcomes.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Their weights.

        Returns
        -------
        score : float
            Above zero if the predictions beat a constant effect.
        """
        check_is_fitted(self)
        require_y(self, y)
        _warn_if_search_changes_nuisances(self)
        X, y, sample_weight = resolved(unfitted(self.estimator), X, y, sample_weight, also=None)
        effects = self._effects(X)
        pseudo = pseudo_outcomes(self._fit_for_scoring(X, y, sample_weight))
        if list(pseudo.names) != list(self.effect_names_):
            raise ParameterError(
                f"These rows give the effects {listing(pseudo.names)}, and the fit had "
                f"{listing(self.effect_names_)}. Score on rows with the same arms."
            )
        effects = effects[pseudo.sample.rows]
        known = np.flatnonzero(~np.isnan(effects[:, 0]))
        if known.size < len(effects):
            lacking = counted(len(effects) - known.size, "row")
            warn(f"The score leaves out {lacking} with missing values in on.", DroppedRowsWarning)
            pseudo = pseudo.take(known)
        options = {"sample_weight": pseudo.weights, "multioutput": "variance_weighted"}
        return float(r2_score(pseudo.values.T, effects[known], **options))

    def _check_final_model(self) -> None:
        check_learner("final_model", self.final_model)
        if self.final_model is not None and classifies(self.final_model):
            raise ParameterError(
                "final_model must be a regressor, because an effect is a number even if the "
                f"outcome is binary; got {type(self.final_model).__name__}."
            )

    def _fit_estimator(self, X: Data, y: Data, sample_weight: Data) -> tuple[Fit, Data]:
        """Fit `estimator_`. Return the fit of its last step, and the X that this step got."""
        if is_ours(self.estimator_):
            require_plain_fit(self.estimator_, X, y, sample_weight)
            return self.estimator_._fit(X, y, sample_weight), X
        fit_wrapper(self.estimator_, X, y, sample_weight)
        with quiet():
            model = Refitted.of(self.estimator_, X, y, sample_weight)
            return model.fit, model.X

    def _effects(self, X: Data) -> Floats:
        check_is_fitted(self)
        return self._final.predict(unwrap(self.estimator_, X)[1] if self._reads_covariates else X)

    def _fit_for_scoring(self, X: Data, y: Data, sample_weight: Data) -> Fit:
        """Fit nuisance models that depend only on `estimator` and on these rows."""
        fitted = fitted_estimator(self.estimator_)
        has_seed = is_integer(fitted.random_state)
        settings: dict[str, Any] = {} if has_seed else {"random_state": _SCORING_SEED}
        if Table.of(X).n_rows != fitted._training_data.n_rows:
            settings |= folds_for_other_rows(self.estimator)
        if is_ours(self.estimator_) and fitted._schema.default_covariates:
            settings["covariates"] = fitted._schema.labels_of("covariates")
        model = Refitted.of(unfitted(self.estimator), X, y, sample_weight, settings=settings)
        _, sample = model.estimator._read(model.X, model.y, model.sample_weight, seed=model.seed)
        with quiet():  # The fit has judged the learners, on more rows.
            return model.estimator._estimate(sample)


def _covariates_of(fitted: Fitted) -> Columns:
    """Name the columns of the outcome model, as the estimator's user did."""
    own = fitted.get_params(deep=False).get("outcome_covariates")
    given = fitted.covariates if own is None else own
    return fitted._schema.labels_of("covariates") if given is None else given


def _warn_if_search_changes_nuisances(learner: EffectLearner) -> None:
    """scikit-learn tells a candidate nothing of the others, so look for a search on the stack."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_fit_and_score":
        frame = frame.f_back
    if frame is None or not frame.f_locals.get("parameters"):
        return
    with suppress(SkdidError):  # It searches a wrapper of another kind.
        around = takewhile(lambda layer: layer is not learner, layers(frame.f_locals["estimator"]))
        prefix = "".join(f"{inner_name(layer)}__" for layer in around)
        others = [
            key
            for key in frame.f_locals["parameters"]
            if key.removeprefix(prefix).partition("__")[0] not in ("final_model", "on")
        ]
        if others:
            warn(
                f"The search varies {listing(others)}, and so the nuisance models by which score "
                "judges. Such scores cannot be compared. Search only final_model and on here, and "
                "tune the learners first, with skdid.model_selection.NuisanceSearchCV.",
                LearnerWarning,
            )
