"""Recognising a column that is a copy of another, such as the outcome among the covariates."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.messages import warn
from skdid.exceptions import DataWarning, InputError

#: So many rows do not fall in one order by chance.
_ENOUGH_ROWS = 1000
#: A copy may be in single precision.
ROUNDING = 1e-6


def is_monotone(column: Any, y: Any) -> bool:
    """Say whether y only rises, or only falls, with a column, as its log or a threshold does."""
    pairs = pd.DataFrame({"column": column[:_ENOUGH_ROWS], "y": y[:_ENOUGH_ROWS]})
    pairs = pairs.select_dtypes(["number", bool]).dropna()
    if pairs.shape[1] < 2 or pairs.nunique().min() < 2:
        return False
    ordered = pairs.sort_values("column")["y"]
    return ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing


def warn_of_raw_outcome(name: str, column: Any, y: Any) -> None:
    """Warn if y, which has the name of a default covariate, is that column in other units."""
    if is_monotone(column, y):
        warn(
            f"y seems to be made from the column {name!r}, which has no role and so is a "
            "covariate. Adjusting for it takes the effect away. List the covariates that you want.",
            DataWarning,
        )


def outcome_as_term(name: Hashable, role: str, is_default: bool) -> InputError:
    """Word the refusal of a regressor that is y. `is_default` says that nobody listed it."""
    if is_default:
        mend = f"List the {role} that you want, or give y by its column's name."
    else:
        mend = f"Leave it out of {role}."
    return InputError(f"Column {name!r}, among the {role}, is equal to y, the outcome. {mend}")


def is_outcome_itself(column: pd.Series, y: pd.Series) -> bool:
    head = slice(_ENOUGH_ROWS)
    if not same_values(column.iloc[head], y.iloc[head]):
        return False
    return same_values(column, y) and y.nunique() > 1


def same_values(first: pd.Series, second: pd.Series) -> bool:
    if is_numeric(first) and is_numeric(second):
        values = as_numbers(first)
        finite = values[np.isfinite(values)]
        tolerance = ROUNDING * np.ptp(finite) if finite.size else 0.0
        return bool(np.allclose(values, as_numbers(second), 1e-7, tolerance, equal_nan=True))
    texts = [column.astype(object).map(str).to_numpy() for column in (first, second)]
    return bool(np.array_equal(*texts))


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series) -> Any:
    return column.to_numpy(float, na_value=np.nan)
