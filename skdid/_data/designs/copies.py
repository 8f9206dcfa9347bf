"""Recognising a column that is a copy of another, such as the outcome among the covariates."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._utils.messages import warn
from skdid._utils.pooling import pooled
from skdid._utils.typing import Floats
from skdid.exceptions import DataWarning, InputError

#: A first look at a column reads so many rows.
_ENOUGH_ROWS = 1000
#: So many rows do not fall in one order by chance.
_BEYOND_CHANCE = 30
#: A copy may be in single precision.
ROUNDING = 1e-6


class _Steps(NamedTuple):
    """Counts of how y moves from row to row, once the rows are sorted by another column."""

    rises: int
    falls: int
    #: Moves between rows that have the same value in that column.
    ambiguous: int
    #: The rows whose y is not the highest, and those whose y is not the lowest.
    below_top: int
    above_bottom: int

    @classmethod
    def of(cls, column: Floats, y: Floats) -> _Steps:
        known = np.flatnonzero(np.isfinite(column) & np.isfinite(y))
        order = known[np.argsort(column[known])]
        y = y[order]
        steps = np.diff(y)
        ambiguous = steps[np.diff(column[order]) == 0]
        return cls(
            rises=int(np.count_nonzero(steps > 0)),
            falls=int(np.count_nonzero(steps < 0)),
            ambiguous=int(np.count_nonzero(ambiguous)),
            below_top=int(np.count_nonzero(y < y.max(initial=-np.inf))),
            above_bottom=int(np.count_nonzero(y > y.min(initial=np.inf))),
        )

    @property
    def is_monotone(self) -> bool:
        return not (self.ambiguous or (self.rises and self.falls))


def is_source(column: Floats, y: Floats, has_its_name: bool) -> bool:
    """Say whether y only rises, or only falls, with a column, as its log or a threshold does.

    A few rows may do so by chance. They are enough only if y bears the column's name.
    """
    some = slice(None, None, y.size // _ENOUGH_ROWS + 1)
    steps = _Steps.of(column[some], y[some])
    # Look again at all rows, unless those were all. They could be a panel's first period, and the
    # column its baseline.
    if steps.is_monotone and some.step > 1:
        steps = _Steps.of(column, y)
    steps = _Steps(*pooled(list(steps)))
    enough = 1 if has_its_name else _BEYOND_CHANCE
    return steps.is_monotone and bool(min(steps.below_top, steps.above_bottom) >= enough)


def warn_of_source(name: str) -> None:
    warn(
        f"y seems to be made from the column {name!r}, which has no role and so is a covariate. "
        "Adjusting for it takes the effect away. List the covariates that you want.",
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


def as_numbers(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)
