"""A test of parallel trends that uses untreated rows only."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skdid._core.effects import slopes_of
from skdid._core.linear import least_squares
from skdid._data.columns import Numeric
from skdid._utils.messages import listing
from skdid._utils.params import check_integer, check_option
from skdid._utils.typing import Data
from skdid.did import _timing as timing
from skdid.did._two_stage.estimator import TwoStageDiD
from skdid.exceptions import IdentificationError, ParameterError
from skdid.inference._covariances.sandwich import CLUSTERED, UNCLUSTERED
from skdid.inference._engine import RESAMPLING
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest

_DEFAULT_LEADS = 3


@dataclass(frozen=True)
class PretrendTest(HypothesisTest):
    """The result of `pretrend_test`: a `HypothesisTest`, with the leads.

    Attributes
    ----------
    leads : DataFrame
        The leads' estimates, in the form of `summary`.
    """

    leads: pd.DataFrame = field(repr=False, compare=False)


def pretrend_test(
    estimator: TwoStageDiD,
    X: Data,
    y: Data = None,
    *,
    n_leads: int | None = None,
    cov_type: str = "auto",
    sample_weight: Data = None,
) -> PretrendTest:
    """Test that the outcome does not move before treatment (Borusyak, Jaravel and Spiess, 2024).

    Indicators of the last periods before treatment join the first stage, which is fitted on the
    untreated rows alone, so that treatment effects cannot leak into the test. Earlier periods and
    the never treated are the reference. The leads of an event study are mean residuals of a first
    stage that was fitted to them, which shrinks a trend; these are not. Covariates enter linearly,
    also if the estimator has an `outcome_model`.

    Parameters
    ----------
    estimator : TwoStageDiD, or a Pipeline or search that ends in one
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    n_leads : int, default=None
        How many periods to test, counting back from the last one before anticipation. None means
        three, or as many as leave a reference period.
    cov_type : str, default="auto"
        A covariance of `WithinFE`, on the estimator's clusters. "auto" is the estimator's own; if
        that is its default, or "none", it is "CR1".
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    test : PretrendTest
        The F test that all leads are zero, with their estimates.

    Examples
    --------
    >>> from skdid import TwoStageDiD, pretrend_test
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=300, pretrend=0.3, random_state=0)
    >>> model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> pretrend_test(model, data, data["y"]).p_value < 0.01
    True
    """
    model = Refitted.of(estimator, X, y, sample_weight).changed(outcome_model=None)
    estimator = model.estimator
    if not isinstance(estimator, TwoStageDiD):
        raise ParameterError(f"pretrend_test needs a TwoStageDiD; got {type(estimator).__name__}.")
    if n_leads is not None:
        check_integer("n_leads", n_leads, 1)
    _, sample = estimator._read(
        model.X, model.y, model.sample_weight, timing.complete_timing, model.seed
    )
    clustered = sample.has("cluster")
    check_option(
        "cov_type", cov_type, ("auto", *(CLUSTERED if clustered else UNCLUSTERED), *RESAMPLING)
    )
    timing.require_one_cohort_per_unit(sample)
    timing.require_staying_treated(sample, "A pre-trend test")
    sample = sample.drop(timing.exposed_rows(sample, estimator.anticipation))
    events = timing.event_times(sample)
    seen = np.unique(events[np.isfinite(events)])
    # Each absorbed slope may use up one more event time as a reference.
    count = n_leads or min(_DEFAULT_LEADS, seen.size - 1 - len(slopes_of(sample)))
    if not 0 < count < seen.size:
        raise IdentificationError(
            f"Treated units have {seen.size} untreated event times, and one must be the reference, "
            f"so {max(count, 1)} leads cannot be tested. Lower n_leads, or add earlier periods."
        )
    timing.warn_of_undated_onsets(sample)
    leads = [Numeric(f"event_time={at:.0f}", (events == at).astype(float)) for at in seen[-count:]]
    fit = least_squares(sample.assign("covariates", *sample.columns("covariates"), *leads))
    names = [lead.name for lead in leads]
    if not fit.estimated[-count:].all():
        raise IdentificationError(
            f"The leads {listing(names)} are collinear with the fixed effects, as they are when "
            "all units are treated at once. Lower n_leads, or add units that are never treated."
        )
    if cov_type == "auto":
        default = "CR1" if clustered else "HC1"
        own = estimator._chosen_cov_type(fit)
        cov_type = default if estimator.cov_type in ("auto", "none") else own
    estimates = estimator._infer_alike(fit, least_squares, cov_type)
    test = estimates.wald_test(names, 0)
    table = estimates.summary(0.05).loc[names]
    return PretrendTest(
        f"Pre-trend {test.name} ({cov_type})",
        test.statistic,
        test.df,
        test.df_denom,
        test.p_value,
        table,
    )
