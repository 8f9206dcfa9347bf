"""When each unit is treated."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric
from skdid._data.panel import require_constant_within
from skdid._data.sample import Sample
from skdid._data.time import Calendar
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DataWarning, IdentificationError


def complete_timing(sample: Sample) -> Sample:
    """Give a sample both a treatment and a cohort, from whichever it has.

    Rows that lack the outcome or a covariate still tell when treatment starts, so this comes
    before they are dropped.
    """
    if sample.has("treatment"):
        return _with_cohort(sample)
    periods, cohort = cast(Calendar, sample.calendar).positions, sample.values("cohort")
    late = cohort > periods.max(initial=-np.inf)
    sample = sample.assign("cohort", Numeric(sample.name("cohort"), np.where(late, np.inf, cohort)))
    return with_treatment(sample)


def with_treatment(sample: Sample) -> Sample:
    treated = sample.times() >= sample.values("cohort")
    return sample.assign("treatment", Numeric("treated", treated.astype(float)))


def with_known_cohorts(sample: Sample, known: pd.Series) -> Sample:
    """Date the treatment of new rows from those rows and the cohorts that `fit` found."""
    earlier = np.append(known.to_numpy(), np.inf)[sample.factor("unit").lookup(known.index)]
    cohort = np.minimum(earlier, _with_cohort(sample).values("cohort"))
    return sample.assign("cohort", Numeric("cohort", cohort))


def event_times(sample: Sample) -> Floats:
    """Return the periods since treatment began; minus infinity for the never treated."""
    return sample.times() - sample.values("cohort")


def exposed_rows(sample: Sample, anticipation: int) -> Bools:
    """Flag the rows that are treated, or that anticipate treatment."""
    treated = sample.values("treatment") == 1
    return treated | (event_times(sample) >= -anticipation) if anticipation else treated


def require_one_cohort_per_unit(sample: Sample) -> None:
    mend = (
        "Give every row of a unit its first treated period, also the rows before it; or name a 0/1 "
        "column in treatment instead."
    )
    require_constant_within(sample.factor("unit"), sample.columns("cohort")[0], mend)


def require_staying_treated(sample: Sample, purpose: str) -> None:
    off = (sample.values("treatment") == 0) & (event_times(sample) >= 0)
    if off.any():
        unit = sample.factor("unit")
        raise IdentificationError(
            f"{purpose} needs treatment that stays on, but {sample.name('treatment')!r} switches "
            f"off in {unit.name!r} {listing(unit.levels_of(off))}, so that time since treatment is "
            "undefined. Use the static estimate, or drop those units."
        )


def warn_of_empty_anticipation(sample: Sample, anticipation: int) -> None:
    if anticipation and np.array_equal(exposed_rows(sample, anticipation), exposed_rows(sample, 0)):
        warn(
            f"anticipation={anticipation} covers no row. It is measured like event time, in the "
            f"units of {sample.name('time')!r}: with biennial years, one period is 2.",
            DataWarning,
        )


def warn_of_undated_onsets(sample: Sample) -> None:
    if sample.has("undated") and (undated := sample.values("undated") == 1).any():
        unit = sample.factor("unit")
        found = unit.levels_of(undated)
        warn(
            f"The period before the first treated row is missing for {counted(len(found), 'unit')} "
            f"({unit.name!r} {listing(found)}), so treatment may have begun earlier than assumed. "
            "Name a column of first treated periods in cohort to date it exactly.",
            DataWarning,
        )


def _with_cohort(sample: Sample) -> Sample:
    """Take each unit's first treated period as its cohort, and flag those that follow a gap."""
    unit, time = sample.factor("unit"), sample.factor("time")
    # The extra last entry takes the rows whose unit is missing.
    treatment, first = sample.values("treatment"), np.full(unit.size + 1, time.size)
    treated = np.flatnonzero((treatment == 1) & (time.codes >= 0))
    np.minimum.at(first, unit.codes[treated], time.codes[treated])
    just_before = np.flatnonzero(time.codes == (first - 1)[unit.codes])
    dated = first == time.size
    dated[unit.codes[just_before[treatment[just_before] == 0]]] = True
    gaps = np.diff(time.levels.to_numpy(), prepend=-np.inf)
    dated &= np.append(gaps == gaps.min(initial=np.inf), True)[first]
    cohort = np.append(time.levels.to_numpy(), np.inf)[first]
    sample = sample.assign("cohort", Numeric("cohort", cohort[unit.codes]))
    if dated.all():
        return sample
    return sample.assign("undated", Numeric("undated", (~dated).astype(float)[unit.codes]))
