"""What each row needs to know of its unit's treatment in other periods.

This is worked out before incomplete rows are dropped, since a row without an outcome still shows
the treatment. Between two rows of a unit, the treatment is taken to stay as it was last seen.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric
from skdid._data.panel import Lags
from skdid._data.sample import Sample
from skdid._utils.typing import Bools, Floats, Ints

#: Doses that differ by less than this share of the largest are one dose, as 0.1 + 0.2 and 0.3 are.
_ROUNDING = 1e-12
#: The role "since" of a row before its unit's first switch, and of one that is of no use.
NOT_YET = -1
LEFT_OUT = -2


class Paths(NamedTuple):
    """The rows that show a treatment, by unit and period."""

    #: Their positions in the sample.
    rows: Ints
    periods: Ints
    doses: Floats
    #: The position here of each unit's first row, and the number of its rows.
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, sample: Sample) -> Paths:
        is_known = ~sample.lacks("unit", "time", "treatment")
        lags = Lags(sample, None if is_known.all() else np.flatnonzero(is_known))
        rows = lags.in_order()
        starts = np.flatnonzero(np.diff(sample.factor("unit").codes[rows], prepend=-1))
        lengths = np.diff(starts, append=rows.size)
        return cls(rows, lags.periods[rows], sample.values("treatment")[rows], starts, lengths)

    def spread(self, by_unit: Any) -> Any:
        return np.repeat(by_unit, self.lengths)

    def first_where(self, flags: Bools) -> Ints:
        """Return the position of each unit's first flagged row; if it has none, one past all."""
        flagged = np.append(np.flatnonzero(flags), flags.size)
        first = flagged[flagged.searchsorted(self.starts)]
        return np.where(first < self.starts + self.lengths, first, flags.size)

    def assigned(self, sample: Sample, columns: Mapping[str, Any]) -> Sample:
        """Put columns into the sample's order, and make each a role."""
        for role, values in columns.items():
            in_place = np.zeros(sample.n_rows, values.dtype)
            in_place[self.rows] = values
            sample = sample.assign(role, Numeric(role, in_place))
        return sample


def with_first_switches(sample: Sample) -> Sample:
    """Relate each row to its unit's baseline dose, and to the first departure from that.

    "baseline" and "first_dose" number the doses before and at that switch, in rising order, and
    "since" counts the periods from it. "excess" is the dose's distance from the baseline, and
    "exposure" sums that over the periods so far.
    """
    paths = Paths.of(sample)
    levels = _numbered(paths.doses)
    baseline = paths.spread(levels[paths.starts])
    positions = np.arange(levels.size)
    first_rise = paths.first_where(levels > baseline)
    first_fall = paths.first_where(levels < baseline)
    switch = paths.spread(np.minimum(first_rise, first_fall))
    has_switched = positions >= switch
    since = np.where(has_switched, paths.periods - paths.periods.take(switch, mode="clip"), NOT_YET)
    # Effects of doses above and below the baseline would cancel.
    since[positions >= paths.spread(np.maximum(first_rise, first_fall))] = LEFT_OUT

    excess = np.abs(paths.doses - paths.spread(paths.doses[paths.starts])) * has_switched
    # A period without a row counts with the last dose that was seen.
    n_skipped = np.diff(paths.periods, prepend=0) - 1
    added = excess + np.roll(excess, 1) * n_skipped * (positions > switch)
    exposure = pd.Series(added).groupby(paths.spread(paths.starts), sort=False).cumsum()
    columns = {
        "baseline": baseline,
        "first_dose": levels.take(switch, mode="clip"),
        "since": since,
        "excess": excess,
        "exposure": exposure.to_numpy(),
    }
    return paths.assigned(sample, columns)


def _numbered(doses: Floats) -> Ints:
    codes, distinct = pd.factorize(doses, sort=True)
    is_new = np.diff(distinct, prepend=distinct[:1]) > _ROUNDING * np.abs(distinct).max(initial=0)
    return np.cumsum(is_new, dtype=np.int32)[codes]


def with_spells(sample: Sample) -> Sample:
    """Place each row in its spell: a run of periods in which its unit's treatment is the same.

    The roles count periods from the row: "spell_age" back to the start of its spell, "spell_left"
    on to the spell's last row, "previous_age" back to the start of the spell before (or of its own,
    if it is the first), and "unit_age" back to the unit's first row.
    """
    paths = Paths.of(sample)
    is_first = np.zeros(paths.rows.size, dtype=bool)
    is_first[paths.starts] = True
    starts = np.flatnonzero(is_first | (paths.doses != np.roll(paths.doses, 1)))
    lengths = np.diff(starts, append=is_first.size)
    previous_starts = np.where(is_first[starts], starts, np.roll(starts, 1))

    def age(positions: Ints) -> Ints:
        return paths.periods - np.repeat(paths.periods[positions], lengths)

    columns = {
        "spell_age": age(starts),
        "spell_left": -age(starts + lengths - 1),
        "previous_age": age(previous_starts),
        "unit_age": paths.periods - paths.spread(paths.periods[paths.starts]),
    }
    return paths.assigned(sample, columns)
