"""The Poisson estimator."""

from typing import Any

import numpy as np
from sklearn.metrics import d2_tweedie_score

from skdid._core.bases.regressor import Regressor
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._utils.messages import counted, warn
from skdid._utils.typing import Columns, Floats, Seed, Slopes
from skdid.exceptions import DataWarning, DroppedRowsWarning, InferenceWarning, InputError
from skdid.inference._covariances.kernels import Kernel
from skdid.panel._glm.base import INDEX_ROLES, IndexModel
from skdid.panel._glm.fit import LikelihoodFit
from skdid.panel._glm.likelihoods import Poisson, offset_of


class PoissonFE(Regressor, IndexModel):
    """Poisson regression with any number of absorbed fixed effects.

    The mean of y is exp(offset + x'b + effects). Only that mean must be right: y need not be a
    count, nor have a Poisson variance (Gourieroux, Monfort and Trognon, 1984). Groups in which y is
    always zero, singletons and separated rows are dropped, with a warning that names them.

    Parameters
    ----------
    %(absorb)s
    %(absorb_slopes)s
    %(covariates)s
    offset : column or formula, default=None
        A term whose coefficient is one. For an exposure, it is the log: ``"~ log(population)"``.
    %(fit_intercept)s
    max_iter : int, default=100
        The most Newton steps.
    %(cluster)s
    %(sandwich_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    intercept_ : float
        The intercept. Zero if effects are absorbed.
    fixed_effects_ : dict of Series
        The effects on the log mean, by name and level. Minus infinity for a group of zeros.
    deviance_ : float
        The Poisson deviance, with the weights scaled to a mean of one.
    pseudo_r2_ : float
        The share of a constant's deviance that the model explains, in the rows used.
    n_iter_ : int
        The number of Newton steps.

    Notes
    -----
    `predict` is the mean, which is zero in a group of zeros. `score` is the share of deviance
    explained, D². It leaves out groups of zeros, where any positive y would make it infinite.
    "iid" takes the variance of y as equal to its mean, which is rarely so.

    References
    ----------
    Correia, S., Guimarães, P. and Zylkin, T. (2020). Fast Poisson estimation with high-dimensional
    fixed effects. Stata Journal, 20(1), 95-115.

    Correia, S., Guimarães, P. and Zylkin, T. (2019). Verifying the existence of maximum likelihood
    estimates for generalized linear models. arXiv:1903.01633.

    Gourieroux, C., Monfort, A. and Trognon, A. (1984). Pseudo maximum likelihood methods:
    applications to Poisson models. Econometrica, 52(3), 701-720.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import PoissonFE
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0)
    >>> counts = np.random.default_rng(0).poisson(np.exp(2 + 0.3 * data["x0"]))
    >>> model = PoissonFE(absorb="unit", covariates="x0", cluster="unit").fit(data, counts)
    >>> model.coef_.round(1)
    array([0.3])
    """

    _likelihood = Poisson
    _ratio_name = "Rate ratios"

    def __init__(
        self,
        *,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        covariates: Columns = None,
        offset: Columns = None,
        fit_intercept: bool = True,
        max_iter: int = 100,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
        self.covariates = covariates
        self.offset = offset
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _prepare(self, sample: Sample) -> Sample:
        _require_no_negatives(sample)
        return super()._prepare(sample)

    def _keep(self, fit: LikelihoodFit) -> None:
        model = fit.working.model()
        given = fit.given
        zeros_dropped = (given.y == 0) & ~fit.sample.mask[given.rows]
        has_singletons = given.n_rows - zeros_dropped.sum() > fit.sample.n_rows
        if has_singletons:
            # A singleton's effect is the one that fits its log outcome exactly.
            rest = given.drop(zeros_dropped)
            logs = np.log(np.where(rest.y > 0, rest.y, 1)) - offset_of(rest)
            model = model.with_singletons(rest.assign("y", Numeric("y", logs)))
        self._keep_model(fit, model, at_limit=zeros_dropped)
        if self.cov_type_ == "iid" and given.weights is not None:
            warn(
                "'iid' takes the variance of y as its mean over its weight, with the weights "
                "scaled to a mean of one. That is far from true for a rate. Use a robust "
                "covariance, or the count with an offset.",
                InferenceWarning,
            )

    def _predict_roles(self) -> tuple[str, ...]:
        return INDEX_ROLES

    def _predict(self, sample: Sample) -> Floats:
        if self._has_separated:
            warn(
                "The fit dropped separated rows, whose mean is zero. Predictions come from the "
                "other rows' model, so they are too large for those rows and any like them. "
                "sample_mask_ marks the rows that were used.",
                DataWarning,
            )
        return np.exp(self._index(sample))

    def _score(self, sample: Sample) -> float:
        _require_no_negatives(sample)
        means = self._predict(sample)
        known = means > 0
        if not known.all():
            warn(
                f"The score leaves out {counted(int((~known).sum()), 'row')} of groups that had "
                "only zeros in the fit.",
                DroppedRowsWarning,
            )
        rows = sample.drop(~known)
        return float(d2_tweedie_score(rows.y, means[known], sample_weight=rows.weights, power=1))


def _require_no_negatives(sample: Sample) -> None:
    n_negative = int((sample.y < 0).sum())
    if n_negative:
        raise InputError(
            f"{sample.name('y')!r} is negative in {counted(n_negative, 'row')}, and a Poisson mean "
            "cannot be. Give the outcome itself, not its log; or use WithinFE."
        )
