"""GMM for a residual that is not linear in its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skdid._core.regression.gmm import count_steps, has_settled, whitener_of
from skdid._data.designs.encoding import check_instruments
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import counted, quiet
from skdid._utils.params import check_flag, check_integer
from skdid._utils.typing import Columns, Floats, Learner, Seed
from skdid.exceptions import InputError, ParameterError
from skdid.inference._covariances.correlated import spread_of_moments
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._fit import Fit
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test
from skdid.iv._base import refuse_exogenous_endog
from skdid.iv._ivgmm import UNSETTLED
from skdid.iv._learned import LearnsInstruments
from skdid.iv._nonlinear.problem import Problem
from skdid.iv._nonlinear.residual import Residual

#: An estimate that is more standard errors than this from a minimum has not converged.
_LARGEST_GAP = 1e-3


class NonlinearGMM(LearnsInstruments):
    """GMM for the moments E[z r(y, X, theta)] = 0, with your own residual function (Hansen, 1982).

    The instruments z are a constant, the covariates and `instruments`. The first step weights them
    as two-stage least squares does; each further step by the inverse of the moments' covariance.

    Parameters
    ----------
    residual : callable, default=None
        ``residual(y, X, theta)`` returns one value for each row. X holds all columns of the rows
        used: in a pandas frame, or in an array if it was one. Define the function at the top level
        of a module if the estimator is to be pickled.
    start : array-like or dict, default=None
        The starting values. A dict also names the parameters.
    jacobian : callable, default=None
        ``jacobian(y, X, theta)`` returns the residuals' derivatives, a column for each parameter.
        None takes central differences.
    endog : column or list of columns, default=None
        The columns that the residual reads, but that are not instruments.
    instruments : column or list of columns, default=None
        The excluded instruments.
    %(covariates)s
    %(steps)s
    first_stage_model : regressor, default=None
        Predicts each derivative of the residual from the instruments and covariates, out of fold.
        The predictions replace all instruments (Chamberlain, 1987).
    %(variance_model)s
    fit_intercept : bool, default=True
        Whether a constant is among the instruments.
    max_iter : int, default=200
        The most trial values in each minimisation.
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    overid_test_ : HypothesisTest or None
        Hansen's J. None if the model is just identified, or with one step.
    converged_ : bool
        If False, a warning gave the reason, and the standard errors are NaN.
    n_iter_ : int
        The number of GMM steps taken.
    %(iv_learners)s

    Notes
    -----
    `predict` returns the outcome at which the residual is zero. `score` is that of `TSLS`.

    References
    ----------
    Chamberlain, G. (1987). Asymptotic efficiency in estimation with conditional moment
    restrictions. Journal of Econometrics, 34(3), 305-334.

    Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
    Econometrica, 50(4), 1029-1054.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import NonlinearGMM
    >>> from skdid.datasets import make_iv
    >>> data = make_iv(2000, effect=1.0, random_state=0)
    >>> def residual(y, X, theta):
    ...     return y * np.exp(-theta[0] - theta[1] * X["w"]) - 1
    >>> model = NonlinearGMM(
    ...     residual=residual, start={"a": 0, "b": 0}, instruments=["z0", "z1"], covariates=[]
    ... )
    >>> model.fit(data, np.exp(0.3 * data["y"])).coef_.round(2)
    array([0.37, 0.31])
    """

    #: The estimate without learners, at which the first stage's derivatives were taken.
    _pilot: Floats | None = None

    def __init__(
        self,
        *,
        residual: Callable[..., Any] | None = None,
        start: Any = None,
        jacobian: Callable[..., Any] | None = None,
        endog: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        steps: int | str = 2,
        first_stage_model: Learner = None,
        variance_model: Learner = None,
        cv: Any = "auto",
        fit_intercept: bool = True,
        max_iter: int = 200,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.residual = residual
        self.start = start
        self.jacobian = jacobian
        self.endog = endog
        self.instruments = instruments
        self.covariates = covariates
        self.steps = steps
        self.first_stage_model = first_stage_model
        self.variance_model = variance_model
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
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

    def _roles(self) -> dict[str, Role]:
        is_valid_jacobian = self.jacobian is None or callable(self.jacobian)
        if not (callable(self.residual) and is_valid_jacobian):
            raise ParameterError(
                "residual, and jacobian if given, must be functions of (y, X, theta)."
            )
        if self.instruments is not None and self.endog is None and self.covariates is None:
            raise ParameterError(
                "With covariates=None, every other column would be its own instrument. Name the "
                "endogenous columns in endog, or list the covariates."
            )
        count_steps(self.steps)
        check_flag("fit_intercept", self.fit_intercept)
        check_integer("max_iter", self.max_iter, 1)
        self._check_learners()
        return {
            "endog": Role("terms", self.endog),
            "instruments": Role("terms", self.instruments, raw=self._learns),
            "covariates": Role("terms", self.covariates, raw=self._learns),
            "X": Role("everything", None, raw=True),
        }

    def _prepare(self, sample: Sample) -> Sample:
        refuse_exogenous_endog(sample)
        check_instruments(sample.columns("instruments"))
        return self._with_folds(sample, ["instruments", "covariates"])

    def _residual(self, sample: Sample, y: Floats) -> Residual:
        function: Any = self.residual
        return Residual(function, self.jacobian, sample.features("X"), y)

    def _start(self, sample: Sample) -> tuple[tuple[str, ...], Floats]:
        """Return the parameters' names and starting values."""
        is_named = hasattr(self.start, "keys")  # A mapping or a Series.
        try:
            given = list(dict(self.start).values()) if is_named else self.start
            values = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ParameterError(
                f"start must give a number for each parameter; got {self.start!r}."
            )
        if is_named:
            names = tuple(str(name) for name in dict(self.start))
        else:
            names = tuple(f"theta{j}" for j in range(values.size))
        return names, values

    def _estimate(self, sample: Sample) -> Fit:
        names, theta = self._start(sample)
        residual = self._residual(sample, sample.y)
        n_bad = int(np.sum(~np.isfinite(residual(theta))))
        if n_bad:
            raise InputError(
                f"The residual is not finite in {counted(n_bad, 'row')} at the start values. "
                "Change start; or name the columns that it reads in endog, so that incomplete "
                "rows are dropped."
            )
        if not self._learns:
            fit = self._solve(sample, residual, names, theta, self.fit_intercept)
            return replace(fit, attributes={**fit.attributes, "_pilot": None})
        # The learners' targets depend on theta, so a pilot estimate without them comes first.
        with quiet():
            theta = self._solve(sample, residual, names, theta, self.fit_intercept).params
        rows = sample
        intercept = self.fit_intercept
        attributes: dict[str, Any] = {"_pilot": theta}
        if self._first_stage is not None:
            slopes = dict(zip(names, residual.jacobian(theta).T, strict=True))
            rows, fitted = self._instrumented(sample, slopes, net=False)
            attributes |= fitted
            # The predicted derivatives are the only instruments.
            rows = rows.assign("covariates")
            intercept = False
        if self.variance_model is not None:
            rows, fitted = self._reweighted(rows, residual(theta))
            attributes |= fitted
        fit = self._solve(rows, residual, names, theta, intercept)
        return replace(fit, sample=sample, attributes={**fit.attributes, **attributes})

    def _first_stage_targets(self, sample: Sample, fitting: bool) -> dict[str, Floats]:
        names, start = self._start(sample)
        residual = self._residual(sample, sample.y)
        if fitting:
            theta = self._solve(sample, residual, names, start, self.fit_intercept).params
        else:
            theta = self.coef_ if self._pilot is None else self._pilot
        return dict(zip(names, residual.jacobian(theta).T, strict=True))

    def _residuals(self, sample: Sample, fit: Fit | None) -> Floats:
        return self._residual(sample, sample.y)(self.coef_ if fit is None else fit.params)

    def _solve(
        self,
        sample: Sample,
        residual: Residual,
        names: tuple[str, ...],
        theta: Floats,
        intercept: bool,
    ) -> Fit:
        """Take the GMM steps from `theta`, with the instruments and weights of `sample`."""
        problem = Problem.of(sample, residual, intercept, theta.size)
        whitener = np.eye(problem.n_moments)
        step = 1
        theta, failure = problem.descend(theta, whitener, self.max_iter)
        n_overidentifying = problem.n_moments - theta.size
        settled = n_overidentifying == 0  # The weights then make no difference.
        while step < count_steps(self.steps) and not (settled or failure):
            whitener = whitener_of(spread_of_moments(sample, problem.scores(theta)))
            previous = theta
            step += 1
            theta, failure = problem.descend(theta, whitener, self.max_iter)
            settled = has_settled(theta, previous, problem.slopes(theta), whitener)
        if self.steps == "iterate" and not (settled or failure):
            failure = UNSETTLED
        scores, gap = problem.linearise(theta, whitener, names)
        if not failure and gap > _LARGEST_GAP:
            failure = (
                "The search stopped where the moments are not minimised. Try other start values."
            )
        j_test: HypothesisTest | None = None
        if step > 1:
            criterion = np.nan if failure else np.square(whitener @ problem.moments(theta)).sum()
            j_test = chi2_test("Hansen J", criterion, n_overidentifying)
        attributes = {"overid_test_": j_test, "converged_": not failure, "n_iter_": step}
        return Fit(
            sample=sample,
            names=names,
            n_coef=theta.size,
            params=theta,
            scores=scores,
            all_of_interest=True,
            n_spare_moments=n_overidentifying if step > 1 else 0,
            why_not_converged=failure,
            attributes=attributes,
        )

    def _keep(self, fit: Fit) -> None:
        self._typical_y = float(np.mean(fit.sample.y))

    def _predict_roles(self) -> tuple[str, ...]:
        return ("X", "endog", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        first_guess = np.full(sample.n_rows, self._typical_y)
        return self._residual(sample, first_guess).solve_for_y(self.coef_)

    def _score_roles(self) -> tuple[str, ...]:
        return (*self._predict_roles(), "instruments")

    def _score(self, sample: Sample) -> float:
        residuals = self._residuals(sample, None)
        return -self._criterion(sample, residuals)
