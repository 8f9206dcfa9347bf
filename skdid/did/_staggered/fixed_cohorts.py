"""The cohorts that an event study can follow over its whole horizon."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skdid._data.sample import Sample
from skdid._utils.messages import listing, note, warn
from skdid._utils.params import check_flag
from skdid._utils.typing import Floats
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.controls import choices_of
from skdid.did._staggered.terms import Horizon, Window, window_of
from skdid.exceptions import DataWarning, IdentificationError, ParameterError


def check_fixed_cohorts(fixed_cohorts: bool, horizon: Horizon) -> None:
    check_flag("fixed_cohorts", fixed_cohorts)
    if fixed_cohorts and horizon is None:
        raise ParameterError(
            "fixed_cohorts needs the window over which they are fixed. Set "
            "aggregate='event_study' and horizon."
        )


def with_fixed_cohorts(
    sample: Sample, estimated: CellKeys, references: CellKeys, horizon: Horizon
) -> Sample:
    """Choose the cohorts and record them in the sample, unless the first fit has done so.

    `estimated` are the keys of the cells that have an effect, and `references` those of the cells
    against which these are measured.
    """
    choices = choices_of(sample)
    if choices.fixed_cohorts is not None:
        return sample
    cohorts = np.concatenate([estimated.cohort, references.cohort])
    events = np.concatenate([estimated.event_time, references.event_time])
    window = window_of(horizon)
    seen = {start: events[cohorts == start] for start in np.unique(estimated.cohort)}
    periods = sample.factor("time").levels.to_numpy()
    step = np.gcd.reduce(np.diff(periods).astype(np.int64))
    kept = _seen_throughout(seen, window, periods, step)
    if not kept:
        raise IdentificationError(
            f"No cohort is seen over the whole of horizon={horizon!r}, with controls and without a "
            "gap. Narrow horizon, or set fixed_cohorts=False."
        )
    others = [sample.period_label(start) for start in seen if start not in kept]
    if others:
        note(
            f"The event times leave out the cohorts of {listing(others)}, which are not seen over "
            "the whole horizon."
        )
    if np.unique(np.mod(kept, step)).size > 1:
        between = [sample.period_label(start) for start in kept if (start - periods[0]) % step]
        warn(
            f"The cohorts of {listing(between)} start between two periods, so their event times "
            "are not the other cohorts', and the terms still differ in their cohorts. Give each "
            "cohort as its first treated period in the data.",
            DataWarning,
        )
    return replace(sample, choices=replace(choices, fixed_cohorts=kept))


def _seen_throughout(
    seen: dict[float, Floats], window: Window, periods: Floats, step: int
) -> tuple[float, ...]:
    """Keep the cohorts whose event times reach both ends of the window, and have no gap in it.

    `seen` has each cohort's event times, and `step` is the common step between the periods. A
    cohort has a gap if it lacks a period of the data, or an event time that another cohort has.
    """
    first, last = window

    def reaches_both_ends(events: Floats) -> bool:
        reaches_first = first == -np.inf or events.min() <= first
        reaches_last = last == np.inf or events.max() >= last
        return reaches_first and reaches_last

    reaching = {start: events for start, events in seen.items() if reaches_both_ends(events)}
    of_others = np.unique(np.concatenate([[], *reaching.values()]))
    # An open end asks for nothing on its side of the start.
    lowest = first if np.isfinite(first) else 0
    highest = last if np.isfinite(last) else -1

    def is_complete(start: float) -> bool:
        # With biennial periods, a cohort has only the even event times, or only the odd ones.
        possible = of_others[(start + of_others - periods[0]) % step == 0]
        wanted = np.union1d(possible, periods - start)
        wanted = wanted[(lowest <= wanted) & (wanted <= highest)]
        return bool(np.isin(wanted, reaching[start]).all())

    return tuple(filter(is_complete, reaching))
