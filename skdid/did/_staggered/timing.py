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
from skdid._utils.pooling import anywhere, is_partitioned, pooled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DataWarning, DroppedRowsWarning, IdentificationError, InputError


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


def with_controls(sample: Sample, anticipation: int) -> tuple[Sample, str]:
    """Keep the cohorts that are seen before treatment, and make sure of never-treated controls.

    If there are none, the last cohort stands in until it is exposed. The text then says so.
    """
    unit, time = sample.factor("unit"), sample.factor("time")
    require_both_kinds(sample, exposed_rows(sample, anticipation))
    cohorts = unit.pick(sample.values("cohort"))
    early, last, controls = cohorts - anticipation <= time.levels[0], cohorts.max(), ""
    if early.any():
        warn(
            f"Dropped {counted(int(early.sum()), 'unit')} whose cohort has no period before "
            f"treatment{' and anticipation' * bool(anticipation)}: {unit.name!r} "
            f"{listing(unit.levels[early])}{early_cohorts(sample, early[unit.codes])}.",
            DroppedRowsWarning,
        )
        sample = sample.drop(early[unit.codes])
    if np.isfinite(last):
        if (cohorts[~early] == last).all():
            raise IdentificationError(
                f"All units that are seen untreated start in {sample.period_label(last)}, so there "
                "are no controls. Add units that are treated later, or never."
            )
        late, controls = sample.times() >= last - anticipation, " against the last cohort"
        warn(
            f"No unit is never treated, so the last cohort, of {sample.period_label(last)}, is the "
            f"control group. Dropped {counted(int(late.sum()), 'row')} of the periods in which it "
            "is exposed too.",
            DroppedRowsWarning,
        )
        sample = sample.drop(late)
        starts = np.where(
            sample.values("cohort") >= last - anticipation, np.inf, sample.values("cohort")
        )
        sample = sample.assign("cohort", Numeric(sample.name("cohort"), starts))
    if early.any() or controls:
        require_both_kinds(sample, exposed_rows(sample, anticipation))
    return sample, controls


def early_cohorts(sample: Sample, rows: Bools) -> str:
    """Show the cohorts of some rows that lie before the data, since they may be codes."""
    if not sample.has("cohort"):
        return ""
    starts = pooled(np.unique(sample.values("cohort")[rows]), np.union1d)
    early = starts[starts < sample.factor("time").levels[0]]
    if not early.size:
        return ""
    shown = listing(map(sample.period_label, early), 3)
    return (
        f", whose {sample.name('cohort')!r} lies before the first period ({shown}; if that means "
        "never treated, write NaN)"
    )


def require_both_kinds(sample: Sample, exposed: Bools) -> None:
    if not anywhere(sample.values("treatment") != 0, usually=True):
        raise IdentificationError(
            f"None of the {counted(sample.n_total, 'row')} is treated, so there is no effect to "
            "estimate. Check the treatment or cohort column."
        )
    if not anywhere(~exposed, usually=True):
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
    off = (sample.values("treatment") == 0) & (event_times(sample) >= 0)
    if anywhere(off):
        unit = sample.factor("unit")
        raise IdentificationError(
            f"{purpose} needs treatment that stays on, but {sample.name('treatment')!r} switches "
            f"off in {unit.name!r} {listing(unit.levels_of(off))}, so that time since treatment is "
            "undefined. " + (mend or "Use TwoStageDiD's static estimate, or drop those units.")
        )


def require_balance(sample: Sample, purpose: str, mend: str) -> None:
    """Require one row for each unit and period, and name the first gaps."""
    unit, time = sample.factor("unit"), sample.factor("time")
    cells = unit.cross(time)
    if cells.size == unit.size * time.size == sample.n_rows:
        return
    complete = np.bincount(cells.pick(unit.codes)) == time.size
    units, found = np.flatnonzero(~complete | (unit.counts != time.size)), []
    for code in units[:4]:
        counts = np.bincount(time.codes[unit.codes == code], minlength=time.size)
        verb, odd = ("lacks", counts == 0) if not counts.all() else ("repeats", counts > 1)
        periods = listing(map(sample.period_label, time.levels[odd]), 3)
        found.append(f"{listing(unit.levels[[code]])} {verb} {periods}")
    raise InputError(
        f"{purpose} needs one row for each {unit.name!r} and {time.name!r}, but "
        f"{counted(units.size, 'unit')} differ{'s' * (units.size == 1)}: {'; '.join(found)}"
        f"{'; ...' * (units.size > 4)}. {mend}"
    )


def warn_of_empty_anticipation(sample: Sample, anticipation: int) -> None:
    if anticipation and not anywhere(
        exposed_rows(sample, anticipation) != exposed_rows(sample, 0), True
    ):
        warn(
            f"anticipation={anticipation} covers no row. It is measured like event time, in the "
            f"units of {sample.name('time')!r}: with biennial years, one period is 2.",
            DataWarning,
        )


def warn_of_undated_onsets(sample: Sample) -> None:
    unit = sample.factor("unit")
    if sample.has("undated") and len(found := unit.levels_of(sample.values("undated") == 1)):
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
    first = unit.settle(first, np.minimum)
    just_before = np.flatnonzero(time.codes == (first - 1)[unit.codes])
    dated = first == time.size
    dated[unit.codes[just_before[treatment[just_before] == 0]]] = True
    dated = unit.settle(dated, np.logical_or)
    gaps = np.diff(time.levels.to_numpy(), prepend=-np.inf)
    dated &= np.append(gaps == gaps.min(initial=np.inf), True)[first]
    cohort = np.append(time.levels.to_numpy(), np.inf)[first]
    sample = sample.assign("cohort", Numeric("cohort", cohort[unit.codes]))
    if dated.all() and not is_partitioned():
        return sample
    return sample.assign("undated", Numeric("undated", (~dated).astype(float)[unit.codes]))
