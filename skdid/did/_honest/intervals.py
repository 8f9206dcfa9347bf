"""The public function, and reading an event study for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._learning.wrappers import fitted_estimator
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_number, check_option
from skdid._utils.typing import Floats
from skdid.did._honest.relative import relative_interval
from skdid.did._honest.smooth import smooth_interval
from skdid.exceptions import DataWarning, FewClustersWarning, InputError, ParameterError
from skdid.inference._estimates import critical_value

_RESTRICTIONS = {"relative_magnitudes": relative_interval, "smoothness": smooth_interval}


@dataclass(frozen=True, eq=False)
class HonestIntervals:
    """The result of `honest_intervals`.

    Attributes
    ----------
    table : DataFrame
        For each `bound`, the interval from `ci_low` to `ci_high`.
    breakdown : float
        The smallest bound whose interval holds zero.
    estimate, ci_low, ci_high : float
        The target's estimate, and its interval if trends are exactly parallel.
    restriction : str
        What the bounds limit.
    alpha : float
        One minus the level of the intervals.
    """

    table: pd.DataFrame
    breakdown: float
    estimate: float
    ci_low: float
    ci_high: float
    restriction: str
    alpha: float


def honest_intervals(
    estimator: Any,
    restriction: str = "relative_magnitudes",
    bounds: Any = None,
    target: Any = 0,
    *,
    alpha: float = 0.05,
) -> HonestIntervals:
    """Find intervals that hold if trends are only nearly parallel (Rambachan and Roth, 2023).

    The leads of an event study show how far trends were from parallel before treatment. A
    restriction carries that over to the periods after. The intervals allow for the noise of both.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search; or a pair
        An event study whose leads have one reference period. A pair is a Series of estimates and a
        frame of their covariances, indexed by event time and without the reference, -1.
    restriction : {"relative_magnitudes", "smoothness"}, default="relative_magnitudes"
        Under the first, the gap between the groups' untreated outcomes changes in no period after
        the reference by more than the bound times its largest change before. Under the second,
        the gap's slope changes by at most the bound from one period to the next.
    bounds : float or list of float, default=None
        None means 0.5, 1, 1.5 and 2 for relative magnitudes. For smoothness it means five values
        from zero to the target's standard error.
    target : int, dict or Series, default=0
        An event time, or weights by event time. A list of event times stands for their mean.
    alpha : float, default=0.05
        One minus the level.

    Returns
    -------
    result : HonestIntervals
        The intervals, and the bound at which they first hold zero.

    Examples
    --------
    >>> from skdid import SunAbraham, honest_intervals
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(2000, cohorts=[5], random_state=0)
    >>> model = SunAbraham(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> model = model.set_params(aggregate="event_study").fit(data, "y")
    >>> honest_intervals(model, bounds=[1, 2]).table.round(2).to_numpy().tolist()
    [[1.0, 0.86, 1.35], [2.0, 0.72, 1.51]]
    """
    check_option("restriction", restriction, _RESTRICTIONS)
    check_number("alpha", alpha, 0, 0.5)
    weights = _weights(target)
    if isinstance(estimator, tuple | list) and len(estimator) == 2:
        study = _EventStudy.of(*_given(*estimator), -1, weights)
    else:
        study = _fitted(fitted_estimator(estimator), weights, alpha)
    estimate, stderr = study.target @ study.path, np.sqrt(study.target @ study.vcov @ study.target)
    unit = 1.0 if restriction == "relative_magnitudes" else stderr
    if bounds is None:
        bounds = np.arange(1, 5) / 2 if restriction != "smoothness" else np.linspace(0, unit, 5)
    bounds = np.atleast_1d(bounds).tolist()
    for bound in bounds or [None]:
        check_number("bounds", bound, 0, ends="[)")
    interval = partial(_RESTRICTIONS[restriction], *study, alpha=alpha)
    rows = [(float(bound), *interval(bound)) for bound in bounds]
    margin = critical_value(np.inf, alpha) * stderr
    return HonestIntervals(
        pd.DataFrame(rows, columns=["bound", "ci_low", "ci_high"]),
        _breakdown(interval, unit),
        float(estimate),
        float(estimate - margin),
        float(estimate + margin),
        restriction,
        alpha,
    )


def _breakdown(interval: Callable[[float], tuple[float, float]], unit: float) -> float:
    def holds_zero(bound: float) -> bool:
        low, high = interval(bound)
        return low <= 0 <= high

    if holds_zero(0):
        return 0.0
    low, high = 0.0, unit / 4
    while not holds_zero(high):
        if high > 1e9 * unit:
            return np.inf
        low, high = high, 2 * high
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if holds_zero(middle) else (middle, high)
    return float(high)


class _EventStudy(NamedTuple):
    """Successive periods, with zeros for the reference, which is at the position `reference`."""

    path: Floats
    vcov: Floats
    reference: int
    target: Floats

    @classmethod
    def of(cls, path: pd.Series, vcov: Floats, reference: int, weights: pd.Series) -> _EventStudy:
        """Keep the run of evenly spaced event times around the reference."""
        times = np.sort([*path.index, reference])
        at, step = int(times.searchsorted(reference)), np.diff(times).min(initial=2**62)
        in_run = times == reference + step * (np.arange(times.size) - at)
        later = times[in_run & (times > reference)]
        if absent := [time for time in weights.index if time not in later]:
            raise ParameterError(
                f"target needs event time {absent[0]}, but the usable ones after the reference are "
                f"{listing(later) or 'none'}. They must follow it without a gap, and be neither "
                "binned nor without a variance. Widen any horizon, or choose among those."
            )
        if not in_run[:at].any():
            raise InputError(
                "There is no lead just before the reference, so nothing shows how trends differed. "
                "Widen any horizon, or add earlier periods."
            )
        if not in_run[:at].all():
            left = listing(times[:at][~in_run[:at]])
            warn(f"The leads at {left} lie beyond a gap, and are left out.", DataWarning)
        times = times[in_run]
        picks = 1.0 * (times[:, None] == path.index.to_numpy())
        target = weights.reindex(times, fill_value=0).to_numpy()
        at = int(times.searchsorted(reference))
        return cls(picks @ path.to_numpy(), picks @ vcov @ picks.T, at, target)


def _weights(target: Any) -> pd.Series:
    try:
        if not isinstance(target, Mapping | pd.Series):
            target = pd.Series(np.atleast_1d(target)).value_counts(normalize=True)
        weights = pd.Series(target, dtype=float)
        valid = weights.index.dtype.kind in "iuf" and np.isfinite(weights).all() and weights.any()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ParameterError(
            "target must be an event time, a list of them, or weights by event time such as "
            f"{{0: 0.5, 1: 0.5}}; got {target!r}."
        )
    return weights[weights != 0]


def _given(estimates: Any, vcov: Any) -> tuple[pd.Series, Floats]:
    labelled = isinstance(estimates, pd.Series) and isinstance(vcov, pd.DataFrame)
    times = estimates.index if labelled else pd.Index([-1])
    valid = times.dtype.kind in "iuf" and times.is_unique and -1 not in times
    if not (valid and set(times) == set(vcov.index) == set(vcov.columns)):
        raise InputError(
            "Give a Series of estimates and a frame of their covariances. Index both, and the "
            "frame's columns, by the same event times, without the reference, -1."
        )
    matrix = vcov.loc[times, times].to_numpy(float)
    scale = np.sqrt(np.outer(*[np.abs(np.diag(matrix))] * 2))
    proper = np.isfinite(estimates).all() and (scale > 0).all() and np.allclose(matrix, matrix.T)
    if not (proper and np.linalg.eigvalsh(matrix / scale)[0] > -1e-8):
        raise InputError(
            "The estimates must be finite, and their covariance symmetric and positive "
            "semi-definite, with variances on its diagonal."
        )
    return estimates.astype(float), matrix


def _reference_of(model: Any) -> int:
    """Return the one event time against which all leads are measured, or say why there is none."""
    needed = "honest_intervals needs an event study whose leads have one reference period"
    references: Any = getattr(model, "reference_times_", ())
    if len(references) == 1:
        return int(references[0])
    if len(references) and np.size(getattr(model, "reference", -1)) > 1:
        raise ParameterError(f"{needed}, and this has {listing(references)}. Give one reference.")
    if len(references):
        raise InputError(
            f"{needed}, but the cohorts' last periods before treatment are the event times "
            f"{listing(references)}. Some cohort starts between two periods, or they are unevenly "
            "spaced. Number the periods 1, 2, 3, ..., and give each cohort the number of its first "
            "treated period."
        )
    raise ParameterError(
        f"{needed}, and this {type(model).__name__} is none. Fit CallawaySantAnna with its "
        "universal base, SunAbraham or TwoWayEventStudy, with aggregate='event_study' and one "
        "reference."
    )


def _fitted(model: Any, weights: pd.Series, alpha: float) -> _EventStudy:
    reference = _reference_of(model)
    names, times, estimates = model.coef_names_, model.event_times_, model._estimates
    if not (model.df_ > 0).any():
        raise ParameterError(
            "The fit has no valid variances, which these intervals need. Fit with a covariance; "
            "with one treated cluster, use randomization_test instead."
        )
    usable = np.array([name.startswith("event_time=") for name in names]) & (model.df_ > 0)
    if (unused := ~usable & (times < reference)).any():
        warn(
            f"The leads {listing(names[unused])} are binned or have no valid variance, and are "
            "left out.",
            DataWarning,
        )
    path = pd.Series(model.coef_[usable], times[usable])
    study = _EventStudy.of(path, model.vcov_[np.ix_(usable, usable)], reference, weights)
    if estimates.satterthwaite is not None:  # The normal intervals widen as far as t's would.
        df = model.lincom(weights.reindex(times, fill_value=0).to_numpy())["df"]
        widening = critical_value(df, alpha) / critical_value(np.inf, alpha)
        return study._replace(vcov=study.vcov * widening**2)
    if (
        estimates.few is not None
        and estimates.few[: times.size][np.isin(times, weights.index)].any()
    ):
        warn(
            "Few effective clusters carry the target, so these intervals are likely too narrow. "
            "Fit with cov_type='jackknife_df'.",
            FewClustersWarning,
        )
    return study
