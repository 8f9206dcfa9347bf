"""All that shared code may ask of an estimator.

`Estimator` provides each of these members. Their names start with an underscore only to keep them
from users. Ruff refuses any other reach into an object's private members, and a test holds its
list of allowed names to this file.

A function that takes "an estimator, or a Pipeline or search that ends in one" takes a
`BaseEstimator`. `final_estimator` and `fitted_estimator` turn that into one of the two protocols.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

from skdid._utils.typing import Bools, Data, Floats, Seed

if TYPE_CHECKING:
    import pandas as pd

    from skdid._data.roles import Role
    from skdid._data.sample import Sample
    from skdid._data.schema import Schema
    from skdid.inference._covariances.kernels import Kernel
    from skdid.inference._estimates import Estimates
    from skdid.inference._fit import Fit
    from skdid.inference._policy import CovariancePolicy
    from skdid.inference._resampling.result import BootstrapResult

#: From X, y and sample_weight to a fitted estimator's loss on those rows. Lower is better.
HeldOutLoss = Callable[[Data, Data, Data], float]


class Specification(Protocol):
    """An estimator, whether or not it is fitted."""

    covariates: Any
    cov_type: str | Kernel
    missing: str
    n_bootstrap: int
    n_jobs: int | None
    random_state: Seed
    verbose: int

    #: Whether a row without an outcome still tells it something, such as when treatment starts.
    _uses_incomplete_rows: bool
    #: Whether its coefficients are the slopes of the mean of y in the terms that they name.
    _has_linear_mean: bool
    #: The learners that `score` can judge.
    _scored_learners: tuple[str, ...]

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...

    def set_params(self, **params: Any) -> Self: ...

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self: ...

    def _all_roles(self) -> dict[str, Role]:
        """Check the parameters, and say how to read the columns that they name."""

    def _read(
        self,
        X: Data,
        y: Data,
        sample_weight: Data,
        derive: Callable[[Sample], Sample] | None = None,
        seed: int | None = None,
    ) -> tuple[Schema, Sample]:
        """Validate the data, and return the rows that are estimated on and resampled."""

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        """Add what must be worked out before incomplete rows are dropped."""

    def _estimate(self, sample: Sample) -> Fit:
        """Compute the point estimates and their scores. This stores nothing."""

    @property
    def _covariances(self) -> CovariancePolicy:
        """The covariances on offer, and the one that was chosen."""

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        """Compute the chosen covariance."""

    def _fit(self, X: Data, y: Data, sample_weight: Data, seed: int | None = None) -> Fit:
        """Take all these steps and store the result, as `fit` does unless a user overrides it."""

    def _learner_names(self) -> tuple[str, ...]:
        """Name the parameters whose models the fit uses, also where they are the built-in ones."""

    def _read_with_folds(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> Sample:
        """Return the rows of a fit, with folds for `_out_of_fold_losses`."""

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        """Cross-fit that learner alone, on one column of folds, and return each fold's loss."""


class Fitted(Specification, Protocol):
    """A fitted estimator."""

    coef_: Floats
    stderr_: Floats
    #: Only a causal estimator has these two.
    effect_: float
    effect_stderr_: float
    cov_type_: str
    n_obs_: int
    n_clusters_: int | None
    notes_: tuple[str, ...]
    sample_mask_: Any

    #: Which columns played which role.
    _schema: Schema
    #: All parameters, with their covariance and the doubts about them.
    _estimates: Estimates

    def summary(self, alpha: float = 0.05) -> pd.DataFrame: ...

    def __maketables_stat__(self, key: str) -> Any: ...

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]: ...

    @property
    def _training_data(self) -> TrainingData:
        """What it remembers of the data of its fit."""

    @property
    def _description(self) -> Description:
        """What a report or a table says of it besides the numbers."""

    def _by_row(
        self, X: Data, roles: Collection[str], compute: Callable[[Sample], Any], shape: Any = ()
    ) -> Floats:
        """Read some roles of X as the fit did, and compute an entry for each complete row."""

    def _losses(self) -> dict[str, HeldOutLoss]:
        """Return its losses on new rows: by each learner's name, and any others by theirs."""


class TrainingData(NamedTuple):
    """Enough to repeat a fit's random choices, and to notice other data."""

    seed: int
    n_rows: int
    is_weighted: bool
    #: None in an estimator that an early release stored.
    mean_y: float | None
    #: The rows of X whose every column entered the fit. None after a fit on Dask.
    whole_rows: Bools | None


class Description(NamedTuple):
    #: The fixed effects that the estimator removes.
    effects: list[str]
    #: The covariates that have no row in the table of estimates.
    controls: list[str]
    weights: str | None
    #: What the exponentials of the coefficients are, if they have a meaning.
    ratio_name: str | None
    #: What the covariance includes beyond what its name tells.
    covariance_remark: str
    #: The labels that were read as one, as in "insured=Yes".
    coded_as_one: list[str]
