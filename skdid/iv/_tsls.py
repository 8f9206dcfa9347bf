"""Two-stage least squares."""

from __future__ import annotations

from typing import Any, cast

from skdid._core.regression.effects import absorber_of, drop_singletons
from skdid._data.designs.encoding import Encoding
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import quiet
from skdid._utils.typing import Columns, Floats, Learner, Seed, Slopes
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import LINEAR
from skdid.inference._fit import Fit
from skdid.iv._base import LinearIV
from skdid.iv._fit import IVFit
from skdid.iv._learned import LearnsInstruments
from skdid.iv._system import System
from skdid.iv._wild import Method


class TSLS(LearnsInstruments, LinearIV):
    """Two-stage least squares, with absorbed effects and an optional learned first stage.

    Parameters
    ----------
    %(iv_roles)s
    %(absorb)s
    %(absorb_slopes)s
    first_stage_model : regressor, default=None
        Predicts each endogenous regressor from the instruments and covariates, out of fold. The
        prediction becomes its instrument, less the part that the covariates alone account for. It
        is never plugged in as a regressor.
    %(variance_model)s
    %(fit_intercept)s
    %(cluster)s
    %(linear_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(iv_attributes)s
    %(iv_learners)s

    Notes
    -----
    `predict` is the structural equation. `score` is minus the GMM criterion of the given
    instruments on the given rows, because R² would always prefer least squares. It cannot judge a
    learner, so tune those with `skdid.model_selection.NuisanceSearchCV`.

    The leverage in HC2, HC3, CR2 and CR3 is that of the projected regressors.

    References
    ----------
    Angrist, J. D. and Pischke, J.-S. (2009). Mostly Harmless Econometrics, chapter 4. Princeton
    University Press.

    Kleibergen, F. and Paap, R. (2006). Generalized reduced rank tests using the singular value
    decomposition. Journal of Econometrics, 133(1), 97-126.

    Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. Journal of
    Business & Economic Statistics, 31(3), 358-369.

    Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with
    multiple endogenous variables. Journal of Econometrics, 190(2), 212-221.

    Examples
    --------
    >>> from skdid import TSLS
    >>> from skdid.datasets import make_iv
    >>> data = make_iv(2000, effect=1.0, random_state=0)
    >>> model = TSLS(endog="w", instruments=["z0", "z1"], covariates="x0").fit(data, data["y"])
    >>> print(f"{model.effect_:.2f} ({model.effect_stderr_:.2f})", model.overid_test_.name)
    1.04 (0.03) Hansen J
    """

    _on_dask = "resampling"

    def __init__(
        self,
        *,
        endog: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        first_stage_model: Learner = None,
        variance_model: Learner = None,
        cv: Any = "auto",
        fit_intercept: bool = True,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.endog = endog
        self.instruments = instruments
        self.covariates = covariates
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
        self.first_stage_model = first_stage_model
        self.variance_model = variance_model
        self.cv = cv
        self.fit_intercept = fit_intercept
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
        return LINEAR

    def _roles(self) -> dict[str, Role]:
        self._check_learners()
        roles = super()._roles()
        for name in ("instruments", "covariates"):
            roles[name] = roles[name]._replace(raw=self._learns)
        return roles

    def _prepare(self, sample: Sample) -> Sample:
        return self._with_folds(super()._prepare(sample), ["instruments"])

    def _estimate(self, sample: Sample) -> IVFit:
        if not self._learns:
            return self._solve(sample, linear_in_y=True, method=Method())
        sample = drop_singletons(sample)
        given = sample  # The fit keeps the user's instruments and weights, so that refits relearn.
        attributes: dict[str, Any] = {}
        if self._first_stage is not None:
            targets = self._first_stage_targets(sample, fitting=True)
            sample, attributes = self._instrumented(sample, targets, net=True)
        if self.variance_model is not None:
            with quiet():
                residuals = self._solve(sample).scores.residuals
            sample, fitted = self._reweighted(sample, residuals)
            attributes |= fitted
        return self._solve(sample, sample=given, attributes=attributes)

    def _first_stage_targets(self, sample: Sample, fitting: bool) -> dict[str, Floats]:
        columns = sample.columns("endog")
        if fitting:
            encoding = Encoding.learn(columns)
        else:  # The endogenous columns come first in the model.
            whole = self._model.encoding
            encoding = Encoding(whole.names, whole.dummies[: len(columns)])
        return dict(zip(encoding.names, encoding.expand(columns), strict=False))

    def _residuals(self, sample: Sample, fit: Fit | None) -> Floats:
        if fit is not None:
            return cast(IVFit, fit).scores.residuals
        # New rows get effects of their own, which are swept out.
        residuals = (sample.y - self._model.without_effects(sample))[:, None]
        absorber_of(sample, sample.weights).sweep(residuals)
        return residuals[:, 0]

    def _solve(self, rows: Sample, **fields: Any) -> IVFit:
        """Fit two-stage least squares. `fields` add to those of the fit, or replace them."""
        system = System.of(rows, intercept=self.fit_intercept)
        return IVFit(**system.parts(system.minimise()) | fields)
