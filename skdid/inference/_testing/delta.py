"""The delta method, for a function that the user writes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.messages import listing, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._estimates import Estimates, inference_table

#: The step of a numerical derivative, in standard errors.
_STEP = 1e-3
#: A function that bends more than this is skewed. So much does 1 / b if b lies six standard errors
#: from zero, and a 95% interval then misses 6% of the time, nearly always on one side.
_TOLERATED_BEND = 0.37
_REACH = 1.96


def delta_method(estimates: Estimates, function: Callable[[pd.Series], Any], alpha: float) -> Any:
    """Return a row like those of `summary` for a number, and a table for a Series."""
    if not callable(function):
        raise ParameterError(
            "function must take a Series of estimates by term, as lambda b: b['x'] / b['z'] does; "
            f"got {function!r}."
        )
    at_estimate = _evaluate(estimates, function, estimates.params)
    values = _as_series(at_estimate)
    _require_finite(values, estimates)

    def at(params: Floats) -> Floats:
        return _as_series(_evaluate(estimates, function, params)).to_numpy()

    gradients = _gradients(at, estimates, values.size)
    stderr, df = np.full((2, values.size), np.nan)
    is_smooth = np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    if not is_smooth.all():
        warn(
            f"{listing(values.index[~is_smooth])} is flat or has no derivative at the estimates, "
            "so the delta method gives no standard error.",
            InferenceWarning,
        )
    if is_smooth.any():
        _, stderr[is_smooth], df[is_smooth] = estimates.of_rows(gradients[is_smooth])
        estimates.warn_of_noted(gradients[is_smooth])
    table = inference_table(values.index, values.to_numpy(), stderr, df, alpha)
    _warn_of_bends(values.index[_bends(at, estimates, gradients, stderr)])
    return table.iloc[0] if np.ndim(at_estimate) == 0 else table


class _ByTerm(pd.Series):
    """Estimates that can be asked for as `lincom` asks: a term also by its column's name."""

    _metadata = ["_name", "position_of"]  # noqa: RUF012 (pandas asks for this list.)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.iloc[self.position_of(key)]
        if is_integer(key):
            raise ParameterError(f"Ask for a term by name, or by position with .iloc[{key}].")
        return super().__getitem__(key)


def _evaluate(estimates: Estimates, function: Callable[[pd.Series], Any], params: Floats) -> Any:
    by_term = _ByTerm(params.copy(), pd.Index(estimates.names, name="term"))
    by_term.position_of = estimates.position
    with np.errstate(all="ignore"):
        found = function(by_term)
    return pd.Series(found) if isinstance(found, dict) else found


def _as_series(found: Any) -> pd.Series:
    try:
        if np.ndim(found) == 0:
            return pd.Series([float(found)], ["nlcom"])
        return pd.Series(found, dtype=float)
    except (TypeError, ValueError):
        raise ParameterError(
            f"function must return a number or a Series of numbers; got {found!r}."
        ) from None


def _require_finite(values: pd.Series, estimates: Estimates) -> None:
    if np.isfinite(values).all():
        return
    omitted = np.array(estimates.names, dtype=object)[np.isnan(estimates.params)]
    mend = "Check it for a division by zero, or the log of a negative number."
    if omitted.size:
        mend = f"{listing(omitted)} was omitted from the fit, and is NaN. Leave it out."
    raise ParameterError(f"The function is not finite at the estimates. {mend}")


def _gradients(at: Callable[[Floats], Floats], estimates: Estimates, n_values: int) -> Floats:
    """Take central differences over two steps, which cancels their error of second order."""
    params = estimates.params
    sizes = np.where(params == 0, np.inf, np.abs(params))
    # A step that is small beside the estimate too does not cross a pole or a root at zero.
    scales = np.where(estimates.stderr > 0, estimates.stderr, np.minimum(sizes, 1))
    steps = _STEP * np.clip(sizes, _STEP * scales, scales)
    steps = np.maximum(steps, 1e-7 * np.abs(params))  # Less would be lost in its rounding.

    def difference(j: int, step: float) -> Floats:
        above = params.copy()
        below = params.copy()
        above[j] += step
        below[j] -= step
        with np.errstate(invalid="ignore"):
            return (at(above) - at(below)) / (above[j] - below[j])

    gradients = np.zeros((n_values, params.size))
    for j in np.flatnonzero(~np.isnan(params)).tolist():
        gradients[:, j] = (4 * difference(j, steps[j] / 2) - difference(j, steps[j])) / 3
    return gradients


def _bends(
    at: Callable[[Floats], Floats], estimates: Estimates, gradients: Floats, stderr: Floats
) -> Bools:
    """Flag the values that are far from linear between the ends of their 95% intervals."""
    params = estimates.params
    vcov = np.nan_to_num(estimates.vcov)
    centre = at(params)
    bends = np.zeros(stderr.size, dtype=bool)
    for j in np.flatnonzero(stderr > 0):
        # This is the likeliest way for the estimates to take a linear function to an end.
        move = _REACH * vcov @ gradients[j] / stderr[j]
        rise = at(params + move)[j] - centre[j]
        fall = centre[j] - at(params - move)[j]
        is_straight = abs(rise - fall) <= _TOLERATED_BEND * 2 * _REACH * stderr[j]
        bends[j] = not (is_straight and rise > 0 and fall > 0)
    return bends


def _warn_of_bends(names: pd.Index) -> None:
    if names.size:
        warn(
            f"{listing(names)} is far from linear over its interval, as a ratio with a noisy "
            "denominator is, so the delta method's test and interval are unreliable. For a "
            "monotone function of one term, transform the ends of that term's interval. For a "
            "ratio a / b, keep the values r at which lincom({a: 1, b: -r}) does not reject.",
            InferenceWarning,
        )
