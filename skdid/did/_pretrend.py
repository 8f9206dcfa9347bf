"""Tests of parallel trends before treatment."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.regression.effects import slopes_of
from skdid._core.regression.linear import least_squares
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._learning.wrappers import final_estimator, without_repeats
from skdid._utils.messages import counted, listing, quiet, warn
from skdid._utils.params import check_integer, check_option
from skdid._utils.typing import Bools, Data
from skdid.did._callaway.estimator import CallawaySantAnna
from skdid.did._regressions.estimators import EventRegression
from skdid.did._staggered import timing
from skdid.did._staggered.aggregation import CellFit
from skdid.did._staggered.base import Staggered, read_staggered
from skdid.did._switching.base import Switching
from skdid.did._switching.fit import SwitchFit
from skdid.did._synthetic.estimator import SyntheticDiD
from skdid.exceptions import (
    IdentificationError,
    InferenceWarning,
    ParameterError,
)
from skdid.inference._covariances.sandwich import CLUSTERED, UNCLUSTERED
from skdid.inference._engine import RESAMPLING
from skdid.inference._estimates import Estimates
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest

#: A joint test of many leads has little power against a trend just before treatment.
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


@without_repeats
def pretrend_test(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    *,
    n_leads: int | None = None,
    cov_type: str = "auto",
    sample_weight: Data = None,
) -> PretrendTest:
    """Test that the outcome does not move before treatment.

    For `TwoStageDiD`, indicators of the last periods before treatment join the first stage, which
    is fitted on the untreated rows alone (Borusyak, Jaravel and Spiess, 2024). Earlier periods and
    the never treated are the reference. The leads of its event study are mean residuals of a first
    stage that was fitted to them, which shrinks a trend; these are not. Covariates enter linearly,
    also if the estimator has an `outcome_model`.

    For the other estimators, the test is of their own event study's leads or placebos. Unless
    `CallawaySantAnna` is set to an event study, it tests each cell before treatment instead.

    Parameters
    ----------
    estimator : estimator with an event study, or a Pipeline or search that ends in one
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    n_leads : int, default=None
        How many periods to test, counting back from the last one before anticipation. None means
        three, or as many as leave a reference period; for cells, all.
    cov_type : str, default="auto"
        The covariance, on the estimator's clusters. "auto" is the estimator's own. `TwoStageDiD`'s
        test takes those of `WithinFE`, and "CR1" in place of its default or "imputation".
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    test : PretrendTest
        The F test that all leads are zero, with their estimates.

    References
    ----------
    Borusyak, K., Jaravel, X. and Spiess, J. (2024). Revisiting event-study designs: robust and
    efficient estimation. Review of Economic Studies, 91(6), 3253-3285.

    Examples
    --------
    >>> from skdid import TwoStageDiD, pretrend_test
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=300, pretrend=0.3, random_state=0)
    >>> model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> pretrend_test(model, data, data["y"]).p_value < 0.01
    True
    """
    if n_leads is not None:
        check_integer("n_leads", n_leads, 1)
    final = final_estimator(estimator)
    if isinstance(final, CallawaySantAnna | EventRegression):
        return _test_of_own_leads(Refitted.of(estimator, X, y, sample_weight), n_leads, cov_type)
    if isinstance(final, Switching):
        return _test_of_placebos(Refitted.of(estimator, X, y, sample_weight), n_leads, cov_type)
    if isinstance(final, SyntheticDiD):
        raise ParameterError(
            "SyntheticDiD fits its weights to the periods before treatment, so they cannot test "
            "it. Drop the treated periods, move the start of treatment earlier, and fit again."
        )
    model, sample = read_staggered(estimator, X, y, sample_weight, "pretrend_test")
    return _test_in_first_stage(model, sample, n_leads, cov_type)


def _test_in_first_stage(
    estimator: Staggered, sample: Sample, n_leads: int | None, cov_type: str
) -> PretrendTest:
    """Add indicators of the last untreated event times to a regression on the untreated rows."""
    clustered = sample.has("cluster")
    analytic = CLUSTERED if clustered else UNCLUSTERED
    check_option("cov_type", cov_type, ("auto", *analytic, *RESAMPLING))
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
            f"so {counted(max(count, 1), 'lead')} cannot be tested. {_more_leads(count)}"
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
        cov_type = estimator._covariances.for_tests_of(fit)
        # Gardner's variance and the imputation variance are not those of this regression.
        if estimator.cov_type in ("auto", "none", "imputation"):
            cov_type = "CR1" if clustered else "HC1"
    with quiet():  # Its warnings would be about the controls too.
        estimates = estimator._covariances.infer_related(fit, least_squares, cov_type)
    return _result(estimates, names, "Lower n_leads.")


def _test_of_own_leads(model: Refitted, n_leads: int | None, cov_type: str) -> PretrendTest:
    """These estimators measure their leads against a reference, so those can be tested."""
    estimator = cast(Staggered, model.estimator)
    by_cell = isinstance(estimator, CallawaySantAnna) and estimator.aggregate != "event_study"
    aggregate = "cells" if by_cell else "event_study"
    model = _with_covariance(model, cov_type).changed(aggregate=aggregate, window=None)
    events = cast(CellFit, model.fit).aggregation.event_times
    return _test_of_last(model, events, events < -estimator.anticipation, n_leads, by_cell)


def _test_of_placebos(model: Refitted, n_leads: int | None, cov_type: str) -> PretrendTest:
    model = _with_covariance(model, cov_type)
    events = cast(SwitchFit, model.fit).event_times
    return _test_of_last(model, events, events < 0, n_leads, by_cell=False)


def _with_covariance(model: Refitted, cov_type: str) -> Refitted:
    keeps_its_own = cov_type == "auto" and model.estimator.cov_type != "none"
    return model if keeps_its_own else model.changed(cov_type=cov_type)


def _test_of_last(
    model: Refitted, events: Any, is_lead: Bools, n_leads: int | None, by_cell: bool
) -> PretrendTest:
    """Test the leads at the last few event times."""
    fit = model.fit
    leads = is_lead & fit.estimated[: fit.n_coef]
    seen = np.unique(events[leads])
    default_count = seen.size if by_cell else min(_DEFAULT_LEADS, seen.size)
    count = n_leads or default_count
    if not 0 < count <= seen.size:
        raise IdentificationError(
            f"The fit has {counted(seen.size, 'event time')} before treatment besides its "
            f"reference, so {max(count, 1)} cannot be tested. {_more_leads(count)} A wider "
            "horizon gives more leads too."
        )
    names = [fit.names[j] for j in np.flatnonzero(leads & (events >= seen[-count]))]
    with quiet():  # Its warnings would be about other terms too.
        estimates = model.estimator._infer(fit)[0]
    mend = "Pool the cohorts, with aggregate='event_study'." if by_cell else "Lower n_leads."
    return _result(estimates, names, mend)


def _more_leads(count: int) -> str:
    return "Lower n_leads, or add earlier periods." if count > 1 else "Add earlier periods."


def _result(estimates: Estimates, names: list[str], mend: str) -> PretrendTest:
    """The estimates were made quietly. `mend` is the advice if some lead has no variance."""
    unknown = [name for name in names if np.isnan(estimates.df[estimates.names.index(name)])]
    if unknown:
        warn(
            f"The test is NaN: {listing(unknown, 4)} have no valid variance, as when they lie in a "
            f"single cluster. {mend}",
            InferenceWarning,
        )
    estimates = replace(estimates, only_noted=estimates.few)
    test = estimates.wald_test(names, 0)
    leads = estimates.summary(0.05).loc[names]
    name = f"Pre-trend {test.name} ({estimates.cov_type})"
    return PretrendTest(name, test.statistic, test.df, test.df_denom, test.p_value, leads)
