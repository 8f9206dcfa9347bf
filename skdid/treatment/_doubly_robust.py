"""Average treatment effects by regression, weighting, or both."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skdid._core.adjustment.base import Adjusted, AdjustedFit, refuse_as_covariates
from skdid._core.adjustment.means import Method
from skdid._core.adjustment.nuisance import Comparison
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.params import check_flag, check_integer, check_option
from skdid._utils.typing import Columns, Data, Floats, Seed
from skdid.exceptions import ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES

_MEANS = {"untreated mean": [1, 0], "treated mean": [0, 1]}


class DoublyRobustATE(Adjusted):
    """The average effect of a binary treatment that is as good as random given the covariates.

    The doubly robust forms are consistent if either the propensity model or the outcome model is
    right (Robins, Rotnitzky and Zhao, 1994). With the built-in models the variance comes from the
    stacked moments of all stages, and holds in both cases. With cross-fitting it comes from the
    influence function, and needs both to be near the truth (Chernozhukov et al., 2018).

    Parameters
    ----------
    treatment : column, default=None
        Whether the row is treated.
    %(covariates)s
    %(nuisance_models)s
    method : {"aipw", "wls", "ipw", "regression"}, default="aipw"
        "aipw" adds weighted residuals to the predictions, and "wls" also fits the outcome models
        with those weights; both are doubly robust. "ipw" only weights and "regression" only
        predicts; with a learner, these two have no standard error.
    estimand : {"ate", "att"}, default="ate"
        The effect on everyone, or on the treated.
    normalize : "auto" or bool, default="auto"
        Whether the weights are scaled to sum to one in each arm. "auto" does so for "ipw" only.
    %(nuisance_cv)s
    n_repeats : int, default=1
        How often to cross-fit on new folds. The estimates are averaged, and their spread adds to
        the variance.
    clip : float, default=0.01
        Propensities are kept this far from 0 and 1. For "att", only from 1.
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The effect and its standard error.
    potential_outcomes_ : DataFrame
        The mean outcome without and with treatment, in the form of `summary`.
    %(nuisance_attributes)s

    Notes
    -----
    `score` is the R² of the outcome models, so it cannot choose a propensity model. Search for one
    with ``scoring=skdid.metrics.neg_propensity_log_loss``.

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

    def __init__(
        self,
        *,
        treatment: Columns = None,
        covariates: Columns = None,
        propensity_model: Any = None,
        outcome_model: Any = None,
        method: str = "aipw",
        estimand: str = "ate",
        normalize: bool | str = "auto",
        cv: Any = "auto",
        n_repeats: int = 1,
        clip: float = 0.01,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.treatment = treatment
        self.covariates = covariates
        self.propensity_model = propensity_model
        self.outcome_model = outcome_model
        self.method = method
        self.estimand = estimand
        self.normalize = normalize
        self.cv = cv
        self.n_repeats = n_repeats
        self.clip = clip
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def predict_effect(self, X: Data) -> Floats:
        """Return the difference between the two outcome models' predictions.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the covariates.

        Returns
        -------
        effect : ndarray of shape (n_samples,)
            The effect given the covariates. Unlike `effect_`, it relies on the outcome model alone.
        """
        check_is_fitted(self)
        return self._by_row(X, ["covariates"], lambda s: [-1, 1] @ self._models.predict_outcomes(s))

    def predict_propensity(self, X: Data) -> Floats:
        """Return the probability of treatment, clipped as in `fit`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the covariates.

        Returns
        -------
        propensity : ndarray of shape (n_samples,)
            The mean over the folds' models. The out-of-fold values of the fit are in `propensity_`.
        """
        check_is_fitted(self)
        return self._by_row(X, ["covariates"], self._models.predict_propensity)

    def _cov_types(self) -> tuple[str, ...]:
        return SANDWICHES

    def _roles(self) -> dict[str, Role]:
        check_option("method", self.method, ("aipw", "wls", "ipw", "regression"))
        check_option("estimand", self.estimand, ("ate", "att"))
        check_integer("n_repeats", self.n_repeats, 1)
        if self.normalize != "auto":
            check_flag("normalize", self.normalize)
            if self.method in ("wls", "regression"):
                raise ParameterError("normalize applies to method 'ipw' and 'aipw' only.")
        treatment = Role("binary", self.treatment, required=True)
        return {"treatment": treatment, "covariates": self._covariates_role()}

    def _prepare(self, sample: Sample) -> Sample:
        refuse_as_covariates(sample, "treatment")
        return self._with_folds(sample, sample.values("treatment"), self.n_repeats)

    def _comparison(self, sample: Sample) -> Comparison:
        arms = Groups(sample.values("treatment").astype(np.intp), 2)
        return Comparison(arms, ("untreated", "treated"), self.estimand == "att", self.clip)

    def _estimate(self, sample: Sample) -> AdjustedFit:
        normalize = (
            self.method in ("ipw", "wls") if self.normalize == "auto" else bool(self.normalize)
        )
        contrasts = {sample.name("treatment"): [-1, 1], **_MEANS}
        return self._adjust(
            sample, self._comparison(sample), Method(self.method, normalize), contrasts
        )

    def _keep(self, fit: AdjustedFit) -> None:
        self._keep_adjustment(fit)
        table = self._estimates.lincom(list(_MEANS), 0, 0.05)
        self.potential_outcomes_ = table.set_axis(["untreated", "treated"])

    def _predict_roles(self) -> tuple[str, ...]:
        return ("treatment", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        untreated, treated = self._models.predict_outcomes(sample)
        return np.where(sample.values("treatment") == 1, treated, untreated)
