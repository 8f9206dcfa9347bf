"""What every estimator shares: reading the input, inference, and the fitted attributes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from skdid._core.bases.partitioned import fit_partitions, predict_partitions, refuse_options
from skdid._core.bases.tuning import Tunable
from skdid._core.presentation import docstrings
from skdid._core.presentation.controls import control_mean
from skdid._core.presentation.table_plugin import TablePlugin
from skdid._data.frames.containers import is_dask
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import require_y
from skdid._data.panel import require_nested
from skdid._data.roles import Role, collected_for
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._interface import TrainingData
from skdid._learning.notebook import ShowsResults
from skdid._learning.refits import unfitted
from skdid._learning.steps import check_callers
from skdid._linalg.tall import average
from skdid._utils.fitted import forget_fit, store_columns
from skdid._utils.messages import saying_once, taking_notes
from skdid._utils.params import check_option, draw_seed
from skdid._utils.pooling import is_partitioned, pooled
from skdid._utils.typing import Bools, Data, Floats, Seed
from skdid.exceptions import InputError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import UNCLUSTERED
from skdid.inference._engine import RESAMPLING
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit
from skdid.inference._policy import CovariancePolicy
from skdid.inference._resampling.result import BootstrapResult
from skdid.inference._results import Results


class Estimator(ShowsResults, Results, TablePlugin, Tunable, BaseEstimator, ABC):
    """Base class. A subclass declares its roles, estimates from a `Sample`, and keeps a model."""

    covariates: Any
    _schema: Schema
    _estimates: Estimates
    _missing_options: tuple[str, ...] = ("drop", "raise")
    #: Whether it fits a Dask frame: "sandwiches", or "resampling" if it has a `shortcut` too.
    _on_dask = ""
    #: The number of rows of X, if `sample_mask_` is None.
    _n_partitioned = 0
    _uses_incomplete_rows = False
    _has_linear_mean = False
    _mean_y: float | None = None
    #: Set where a row can enter the fit by its outcome alone, as a lag does.
    _whole_rows: Bools | None = None

    def __init__(
        self,
        *,
        cluster: Any,
        cov_type: str | Kernel,
        n_bootstrap: int,
        n_jobs: int | None,
        random_state: Seed,
        verbose: int,
        missing: str,
    ) -> None:
        self.cluster = cluster
        self.cov_type = cov_type
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.missing = missing

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = cls.__doc__ and docstrings.fill(cls.__doc__)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    @abstractmethod
    def _cov_types(self) -> tuple[str, ...]:
        """Name the analytic covariances that the estimator offers."""

    @abstractmethod
    def _roles(self) -> dict[str, Role]:
        """Check the parameters, and say how to read the columns that they name."""

    @abstractmethod
    def _estimate(self, sample: Sample) -> Fit:
        """Compute the point estimates. Resampling calls this too, so it stores nothing."""

    @abstractmethod
    def _keep(self, fit: Any) -> None:
        """Store what `predict` needs, and the estimator's own attributes."""

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        """Add what must be worked out before incomplete rows are dropped, in `fit` or later."""
        return sample

    def _prepare(self, sample: Sample) -> Sample:
        """Turn the complete rows into those that are estimated on and resampled."""
        return sample

    def _default_cov_type(self, clustered: bool) -> str:
        """Name the analytic covariance that "auto" stands for."""
        return "CR1" if clustered else "HC1"

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Estimate the model and its covariance.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The covariates, and the columns or index levels that the constructor names. Some
            estimators take a Dask frame.
        y : array-like of shape (n_samples,), or str
            The outcome, or the name of its column in X.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Analytic weights, or the name of their column. Their scale does not matter, and zero
            drops a row.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if is_dask(X):
            self._check_shared_parameters()
            require_y(self, y)
            refuse_options(self, self._on_dask)
            fit_partitions(self, X, y, sample_weight)
        else:
            self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Data, y: Data, sample_weight: Data, seed: int | None = None) -> Fit:
        with taking_notes() as notes, saying_once():
            schema, sample = self._read(X, y, sample_weight, seed=seed)
            if not is_partitioned():
                check_callers(self, schema, X, y)
            fit = self._estimate(sample)
            _require_distinct(fit.names)
            estimates, replicates = self._infer(fit)
            self._store(schema, fit, estimates)
            self._weighted = sample_weight is not None
            if replicates is not None:
                self.bootstrap_ = replicates
            self._keep(fit)
        self.notes_ = tuple(dict.fromkeys(notes))
        return fit

    def _read(
        self,
        X: Data,
        y: Data,
        sample_weight: Data,
        derive: Callable[[Sample], Sample] | None = None,
        seed: int | None = None,
    ) -> tuple[Schema, Sample]:
        """Validate the parameters and the data, and return the complete rows."""
        self._check_shared_parameters()
        require_y(self, y)
        table = Table.of(collected_for(self._all_roles, X, y, sample_weight))
        schema = Schema.resolve(table, self._all_roles(), y, sample_weight)
        schema = schema.with_outcome(table, y, is_classifier(self))
        schema = replace(schema, has_constant=bool(getattr(self, "fit_intercept", True)))
        sample = schema.read(table, y, sample_weight)
        schema = replace(schema, terms=sample.terms, trend_calendars=sample.trend_calendars)
        sample = derive(sample) if derive else self._derive(sample, fitting=True)
        sample = sample.complete(self.missing)
        schema.refuse_outcome_as_term(sample)
        if sample.whole_units:
            require_nested(sample.whole_units, sample.factors("cluster"))
        seed = draw_seed(self.random_state) if seed is None else seed
        sample = replace(sample, seed=seed, kernel=self._kernel)
        return replace(schema, calendar=sample.calendar), self._prepare(sample)

    @property
    def _covariances(self) -> CovariancePolicy:
        return CovariancePolicy(
            owner=type(self).__name__,
            analytic=self._cov_types(),
            default=self._default_cov_type,
            cov_type=self.cov_type,
            n_bootstrap=self.n_bootstrap,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    @property
    def _kernel(self) -> Kernel | None:
        return self._covariances.kernel

    def _all_roles(self) -> dict[str, Role]:
        roles = self._roles()
        if self._kernel:
            roles = roles | self._kernel._all_roles()
        if "cluster" not in roles:
            roles = roles | {"cluster": Role("ids", self.cluster)}
        return roles

    def _check_shared_parameters(self) -> None:
        self._covariances.check()
        check_option("missing", self.missing, self._missing_options)

    def _clusters_or(self, unit: Any) -> Any:
        """Cluster by unit, unless the user chose other clusters or an unclustered covariance."""
        unclustered = self.cov_type in UNCLUSTERED or self._kernel
        return unit if self.cluster is None and not unclustered else self.cluster

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        policy = self._covariances
        cov_type = policy.for_estimates_of(fit)
        # Workers get the estimator with each task, so leave out what an earlier fit has stored.
        estimator = unfitted(self) if cov_type in RESAMPLING else self
        return policy.infer(fit, estimator._estimate, cov_type, screened)

    def _store(self, schema: Schema, fit: Fit, estimates: Estimates) -> None:
        forget_fit(self)
        self._schema = schema
        self._estimates = estimates
        k = fit.n_coef
        levels = fit.sample.parent or fit.sample
        self._seed = fit.sample.seed
        self._mean_y = average(fit.sample.y)
        self.coef_ = estimates.params[:k].copy()
        self.coef_names_ = np.array(estimates.names[:k], dtype=object)
        self.vcov_ = estimates.vcov[:k, :k].copy()
        self.stderr_ = estimates.stderr[:k]
        self.df_ = estimates.df[:k].copy()
        self.cov_type_ = estimates.cov_type
        if fit.headline is not None:
            self.effect_ = float(estimates.params[fit.headline])
            self.effect_stderr_ = float(estimates.stderr[fit.headline])
        self.outcome_mean_ = average(levels.y, levels.weights)
        self.control_mean_ = control_mean(levels, getattr(self, "control", None))
        if is_partitioned():
            self.sample_mask_: Any = None
            self.n_obs_ = fit.sample.n_total
            self._n_partitioned = pooled(fit.sample.n_input)
        else:
            self.sample_mask_ = fit.sample.mask
            self.n_obs_ = int(np.count_nonzero(self.sample_mask_))
        self.n_clusters_ = min((c.n_groups for c in fit.sample.factors("cluster")), default=None)
        for name, value in fit.attributes.items():
            setattr(self, name, value)
        store_columns(self, schema.labels)

    @property
    def _training_data(self) -> TrainingData:
        mask = self.sample_mask_
        return TrainingData(
            seed=self._seed,
            n_rows=int(self._n_partitioned) if mask is None else mask.size,
            is_weighted=self._weighted,
            mean_y=self._mean_y,
            whole_rows=mask if self._whole_rows is None else self._whole_rows,
        )

    def _read_new(
        self, X: Data, roles: Collection[str], y: Data = None, sample_weight: Data = None
    ) -> Sample:
        """Read some roles from new data, as `fit` read them."""
        table = self._schema.match(X, type(self).__name__, roles, y, sample_weight)
        sample = self._derive(self._schema.read(table, y, sample_weight, only=roles), fitting=False)
        return sample.complete(self.missing, fate=None if y is None else "The score leaves out")

    def _by_row(
        self, X: Data, roles: Collection[str], compute: Callable[[Sample], Any], shape: Any = ()
    ) -> Floats:
        """Compute an entry of some `shape` for each complete row of X, and give the others NaN."""
        if is_dask(X):
            predict = partial(self._by_row, roles=roles, compute=compute, shape=shape)
            return predict_partitions(self, X, roles, predict, np.empty((0, *shape)))
        sample = self._read_new(X, roles)
        out = np.full((sample.n_input, *shape), np.nan)
        if sample.n_rows:
            out[sample.rows] = compute(sample)
        return out


def _require_distinct(names: tuple[str, ...]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"Two terms would be called {name!r}. Rename or drop that column.")
