"""When each unit is treated.

A unit's cohort is its first treated period. It is infinity for the never treated, and minus
infinity for a unit that is treated from some unknown time before its first row.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric
from skdid._data.panel import require_constant_within
from skdid._data.sample import Sample
from skdid._data.values.time import Calendar
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import anywhere, is_partitioned, pooled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DataWarning, DroppedRowsWarning, IdentificationError, InputError

#: The error about an unbalanced panel describes so many units.
_UNITS_SHOWN = 4
_FOR_SWITCHES = (
    "SwitchingDiD and LocalProjectionDiD give event studies of such a treatment. Or use "
    "TwoStageDiD's static estimate, or drop those units."
)

#: The mend for starts that a gap leaves open. `specification_curve` looks for it in the notes.
DATE_EXACTLY = "Name a column of first treated periods in cohort to date it exactly."


def complete_timing(sample: Sample, anticipation: int = 0) -> Sample:
    """Give a sample both a treatment and a cohort, from whichever it has.

    Rows that lack the outcome or a covariate still tell when treatment starts, so this comes
    before they are dropped.
    """
    if sample.has("treatment"):
        return _with_cohort(sample)
    last_period = cast(Calendar, sample.calendar).positions.max(initial=-np.inf)
    return with_treatment(with_late_as_never(sample, anticipation, last_period))


def with_late_as_never(sample: Sample, anticipation: int, last_period: float) -> Sample:
    """Count a cohort as never treated if it does not even anticipate by the last period."""
    cohort = sample.values("cohort")
    is_late = (cohort > last_period + anticipation) & (cohort < np.inf)
    if is_late.any():
        cohort = np.where(is_late, np.inf, cohort)
    return sample.assign("cohort", Numeric(sample.name("cohort"), cohort))


def with_treatment(sample: Sample) -> Sample:
    """Mark each row as treated from its cohort's period on."""
    times = sample.times()
    # The result overwrites the times, which saves an array and makes it zeros and ones.
    treated = np.greater_equal(times, sample.values("cohort"), out=times)
    return sample.assign("treatment", Numeric("treated", treated))


def with_known_cohorts(sample: Sample, known: pd.Series) -> Sample:
    """Date the treatment of new rows from those rows and the cohorts that `fit` found."""
    unit = sample.factor("unit")
    places = unit.lookup(known.index)  # A unit that the fit did not see is at -1.
    onsets = _Onsets.of(sample)
    cohort_in_fit = np.append(known.to_numpy(), np.inf)[places]
    cohort = np.minimum(cohort_in_fit, onsets.periods[unit.codes])
    cohort[(places < 0) & onsets.is_unknown[unit.codes]] = -np.inf
    return sample.assign("cohort", Numeric("cohort", cohort))


def unknown_starts(sample: Sample) -> Bools:
    return sample.values("cohort") == -np.inf


def without_unknown_starts(sample: Sample, anticipation: int) -> Sample:
    """Drop the units whose time since treatment is unknown, for terms that go by it."""
    unknown = unknown_starts(sample)
    if not anywhere(unknown):
        return sample
    unit = sample.factor("unit")
    dropped = unit.levels_of(unknown)
    warn(
        f"Dropped {counted(len(dropped), 'always treated unit')} ({unit.name!r} "
        f"{listing(dropped)}), whose start of treatment is unknown. If you know it, give it in "
        "cohort, also where it lies before the first period.",
        DroppedRowsWarning,
    )
    sample = sample.drop(unknown)
    require_both_kinds(sample, exposed_rows(sample, anticipation), "the always treated units")
    return with_late_as_never(sample, anticipation, sample.factor("time").levels[-1])


def cohort_numbers(sample: Sample) -> Floats:
    """Return finite numbers that only tell the treated cohorts apart, and date nothing."""
    first_period = sample.factor("time").levels[0]
    return np.where(unknown_starts(sample), first_period, sample.values("cohort"))


def event_times(sample: Sample) -> Floats:
    """Return the periods since treatment began; minus infinity for the never treated."""
    return sample.times() - sample.values("cohort")


def exposed_rows(sample: Sample, anticipation: int) -> Bools:
    """Flag the rows that are treated, or that anticipate treatment."""
    treated = sample.values("treatment") == 1
    return treated | (event_times(sample) >= -anticipation) if anticipation else treated


def early_cohorts(sample: Sample, rows: Bools) -> str:
    """Show the cohorts of some rows that lie before the data, since they may be codes."""
    if not sample.has("cohort"):
        return ""
    starts = pooled(np.unique(sample.values("cohort")[rows]), np.union1d)
    early = starts[np.isfinite(starts) & (starts < sample.factor("time").levels[0])]
    if not early.size:
        return ""
    shown = listing(map(sample.period_label, early), 3)
    return (
        f", whose {sample.name('cohort')!r} lies before the first period ({shown}; if that means "
        "never treated, write NaN)"
    )


def require_both_kinds(sample: Sample, exposed: Bools, dropped: str = "") -> None:
    """Require treated and untreated rows. `dropped` names any rows that have just been dropped."""
    if not anywhere(sample.values("treatment") != 0, usually=True):
        if dropped:
            raise IdentificationError(
                f"No treated row is left without {dropped}, so there is no effect to estimate. Add "
                "units that are seen both before and during treatment."
            )
        raise IdentificationError(
            f"None of the {counted(sample.n_total, 'row')} is treated, so there is no effect to "
            "estimate. Check the treatment or cohort column."
        )
    if not anywhere(~exposed, usually=True):
        if dropped:
            raise IdentificationError(
                f"No untreated row is left without {dropped}, so there is no counterfactual. Add "
                "earlier periods, or units that are never treated."
            )
        raise IdentificationError(
            f"None of the {counted(sample.n_total, 'row')} is untreated, so there is no "
            "counterfactual. Check the treatment or cohort column, and anticipation."
        )


def require_one_cohort_per_unit(sample: Sample) -> None:
    mend = (
        "Give every row of a unit its first treated period, also the rows before it; or name a 0/1 "
        "column in treatment instead."
    )
    require_constant_within(sample.factor("unit"), sample.columns("cohort")[0], mend)


def require_staying_treated(sample: Sample, purpose: str, mend: str = "") -> None:
    """Refuse treatment that switches off. `purpose` names what needs that, and `mend` is advice."""
    off = (sample.values("treatment") == 0) & (event_times(sample) >= 0)
    if anywhere(off):
        unit = sample.factor("unit")
        raise IdentificationError(
            f"{purpose} needs treatment that stays on, but {sample.name('treatment')!r} switches "
            f"off in {unit.name!r} {listing(unit.levels_of(off))}, so that time since treatment is "
            "undefined. " + (mend or _FOR_SWITCHES)
        )


def require_balance(sample: Sample, purpose: str, mend: str) -> None:
    """Require one row for each unit and period, and name the first gaps."""
    unit = sample.factor("unit")
    time = sample.factor("time")
    cells = unit.cross(time)
    if cells.size == unit.size * time.size == sample.n_rows:
        return
    has_every_period = np.bincount(cells.pick(unit.codes)) == time.size
    units = np.flatnonzero(~has_every_period | (unit.counts != time.size))
    faults = []
    for code in units[:_UNITS_SHOWN]:
        counts = np.bincount(time.codes[unit.codes == code], minlength=time.size)
        if counts.all():
            verb = "repeats"
            at_fault = counts > 1
        else:
            verb = "lacks"
            at_fault = counts == 0
        periods = listing(map(sample.period_label, time.levels[at_fault]), 3)
        faults.append(f"{listing(unit.levels[[code]])} {verb} {periods}")
    if units.size > len(faults):
        faults.append("...")
    differ = "differs" if units.size == 1 else "differ"
    raise InputError(
        f"{purpose} needs one row for each {unit.name!r} and {time.name!r}, but "
        f"{counted(units.size, 'unit')} {differ}: {'; '.join(faults)}. {mend}"
    )


def warn_of_empty_anticipation(sample: Sample, anticipation: int) -> None:
    if not anticipation:
        return
    anticipates = exposed_rows(sample, anticipation) != exposed_rows(sample, 0)
    if not anywhere(anticipates, usually=True):
        warn(
            f"anticipation={anticipation} covers no row. It is measured like event time, in the "
            f"units of {sample.name('time')!r}: with biennial years, one period is 2.",
            DataWarning,
        )


def warn_of_undated_onsets(sample: Sample) -> None:
    unit = sample.factor("unit")
    if not sample.has("undated"):
        return
    units = unit.levels_of(sample.values("undated") == 1)
    if len(units):
        warn(
            f"The period before the first treated row is missing for {counted(len(units), 'unit')} "
            f"({unit.name!r} {listing(units)}), so treatment may have begun earlier than assumed. "
            f"{DATE_EXACTLY}",
            DataWarning,
        )


class _Onsets(NamedTuple):
    """What a treatment column shows of each unit's start. The last entry is for missing units."""

    #: The first treated period.
    periods: Floats
    #: Whether no untreated row comes before it.
    is_unknown: Bools
    #: Whether one does, but not in the period just before.
    follows_gap: Bools

    @classmethod
    def of(cls, sample: Sample) -> _Onsets:
        unit = sample.factor("unit")
        time = sample.factor("time")
        treatment = sample.values("treatment")

        # Each unit's first treated period, by its code. One past the last code means never.
        treated = np.flatnonzero((treatment == 1) & (time.codes >= 0))
        first = np.full(unit.size + 1, time.size)
        np.minimum.at(first, unit.codes[treated], time.codes[treated])
        first = unit.pool(first, np.minimum, settle=True)

        # The last untreated period before that, or -1.
        before = np.flatnonzero((treatment == 0) & (time.codes < first[unit.codes]))
        last_before = np.full(unit.size + 1, -1)
        np.maximum.at(last_before, unit.codes[before], time.codes[before])
        last_before = unit.pool(last_before, np.maximum, settle=True)

        periods = np.append(time.levels.to_numpy(), np.inf)
        step = np.diff(periods).min(initial=np.inf)
        is_treated = first < time.size
        is_unknown = is_treated & (last_before < 0)
        follows_gap = is_treated & (periods[first] > periods[last_before] + step)
        return cls(periods[first], is_unknown, follows_gap)


def _with_cohort(sample: Sample) -> Sample:
    """Take each unit's first treated period as its cohort, and flag those that follow a gap."""
    onsets = _Onsets.of(sample)
    units = sample.factor("unit").codes
    cohorts = np.where(onsets.is_unknown, -np.inf, onsets.periods)
    sample = sample.assign("cohort", Numeric("cohort", cohorts[units]))
    if not onsets.follows_gap.any() and not is_partitioned():
        return sample
    return sample.assign("undated", Numeric("undated", onsets.follows_gap.astype(float)[units]))
