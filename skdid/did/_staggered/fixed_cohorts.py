"""The cohorts that an event study can follow over its whole horizon."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skdid._data.sample import Sample
from skdid._utils.messages import listing, note
from skdid._utils.params import check_flag
from skdid._utils.typing import Floats
from skdid.did._staggered.terms import Window, window_of
from skdid.exceptions import IdentificationError, ParameterError


def check_fixed_cohorts(fixed_cohorts: bool, horizon: Any) -> None:
    check_flag("fixed_cohorts", fixed_cohorts)
    if fixed_cohorts and horizon is None:
        raise ParameterError(
            "fixed_cohorts needs the window over which they are fixed. Set "
            "aggregate='event_study' and horizon."
        )


def with_fixed_cohorts(sample: Sample, estimated: Any, references: Any, horizon: Any) -> Sample:
    """Choose the cohorts and record them in the sample, unless the first fit has done so.

    `estimated` are the keys of the cells that have an effect, and `references` those of the cells
    against which these are measured.
    """
    if sample.choices.fixed_cohorts is not None:
        return sample
    cells, window = np.concatenate([estimated, references]), window_of(horizon)
    seen = {start: cells.imag[cells.real == start] - start for start in np.unique(estimated.real)}
    step = np.gcd.reduce(np.diff(sample.factor("time").levels).astype(np.int64))
    kept = _seen_throughout(seen, window, step)
    if not kept:
        raise IdentificationError(
            f"No cohort is seen from event time {window[0]:g} to {window[1]:g}, with controls and "
            "without a gap. Narrow horizon, or set fixed_cohorts=False."
        )
    if others := [sample.period_label(start) for start in seen if start not in kept]:
        note(
            f"The event times leave out the cohorts of {listing(others)}, which are not seen over "
            "the whole horizon."
        )
    return replace(sample, choices=replace(sample.choices, fixed_cohorts=kept))


def _seen_throughout(seen: dict[float, Floats], window: Window, step: int) -> tuple[float, ...]:
    """Keep the cohorts whose event times reach both ends, and lack none that the others have."""
    first, last = window
    reaching = {
        start: times
        for start, times in seen.items()
        if (first == -np.inf or times.min() <= first) and (last == np.inf or times.max() >= last)
    }
    wanted = np.unique(np.concatenate([[], *reaching.values()]))
    # An open end asks for nothing on its side of the start.
    wanted = wanted[wanted >= (first if np.isfinite(first) else 0)]
    wanted = wanted[wanted <= (last if np.isfinite(last) else -1)]

    def is_complete(times: Floats) -> bool:
        # With biennial periods, a cohort has only the even event times, or only the odd ones.
        possible = wanted[(wanted - times[0]) % step == 0]
        return bool(np.isin(possible, times).all())

    return tuple(start for start, times in reaching.items() if is_complete(times))
