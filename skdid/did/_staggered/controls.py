"""Who the controls are, for the estimators that compare each cohort with a group of them.

A row is a control only while it is neither treated nor anticipating. The first fit chooses the
controls, gives them the cohort of the never treated, and records that in its sample. A refit on
some of those rows does not choose again.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skdid._data.sample import Sample
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools
from skdid.did._staggered import timing
from skdid.exceptions import DroppedRowsWarning, IdentificationError
from skdid.inference._fit import Context


@dataclass(frozen=True)
class Choices:
    """What the first fit chose."""

    #: The last cohort, as the data wrote it, if it stands in for units that are never treated.
    stand_in: Hashable = None
    #: The cohorts that make up the event times, once `fixed_cohorts` has chosen them.
    fixed_cohorts: tuple[float, ...] | None = None


def choices_of(sample: Sample) -> Choices:
    """Return what is recorded in a sample that has been through `with_controls`."""
    return cast(Choices, sample.choices)


def with_controls(sample: Sample, anticipation: int) -> Sample:
    """Keep the cohorts that are seen before treatment, and make sure of never-treated controls."""
    exposed = timing.exposed_rows(sample, anticipation)
    timing.require_both_kinds(sample, exposed)
    kept = _without_early_cohorts(sample, exposed, anticipation)
    if sample.choices is not None:  # This is a refit.
        return kept
    if kept is not sample:  # The last period may have gone with them.
        kept = timing.with_late_as_never(kept, anticipation, kept.factor("time").levels[-1])
    if has_never_treated(kept):
        return replace(kept, choices=Choices())
    return _against_last_cohort(kept, anticipation)


def has_never_treated(sample: Sample) -> bool:
    return bool(sample.values("cohort").max(initial=-np.inf) == np.inf)


def require_controls(sample: Sample) -> None:
    """Refuse a refit whose rows lack the controls that the first fit chose."""
    if not has_never_treated(sample):
        raise IdentificationError("None of the control units is among these rows.")


def context_of_controls(sample: Sample) -> Context:
    """Tell fits with unlike controls apart. A Pipeline's refits choose theirs anew."""
    stand_in = choices_of(sample).stand_in
    return Context() if stand_in is None else Context(against=(stand_in,))


def _without_early_cohorts(sample: Sample, exposed: Bools, anticipation: int) -> Sample:
    """Drop the units whose cohort has no period before treatment and anticipation."""
    unit = sample.factor("unit")
    time = sample.factor("time")
    # A period in which every row is exposed is no period before treatment for anyone.
    first_period = time.levels[time.codes[~exposed].min()]
    early = unit.pick(sample.values("cohort")) - anticipation <= first_period
    if not early.any():
        return sample
    rows = early[unit.codes]
    exposure = "treatment and anticipation" if anticipation else "treatment"
    warn(
        f"Dropped {counted(int(early.sum()), 'unit')} whose cohort has no period before "
        f"{exposure}: {unit.name!r} {listing(unit.levels[early])}"
        f"{timing.early_cohorts(sample, rows)}.",
        DroppedRowsWarning,
    )
    sample = sample.drop(rows)
    dropped = f"the units that have no period before {exposure}"
    timing.require_both_kinds(sample, timing.exposed_rows(sample, anticipation), dropped)
    return sample


def _against_last_cohort(sample: Sample, anticipation: int) -> Sample:
    """Let the last cohort that is seen untreated stand in, until it is exposed."""
    cohorts = sample.values("cohort")
    last = cohorts[~timing.exposed_rows(sample, anticipation)].max()
    label = sample.period_label(last)
    if cohorts.min() == last:
        raise IdentificationError(
            f"All units that are seen untreated start in {label}, so there are no controls. Add "
            "units that are treated later, or never."
        )
    late = sample.times() >= last - anticipation
    if not sample.values("treatment")[~late].any():
        mend = "Lower anticipation, or add" if anticipation else "Add"
        raise IdentificationError(
            f"No unit is never treated, and the last cohort, of {label}, is treated or anticipates "
            f"treatment in every period that has treated rows, so those have no controls. {mend} "
            "units that are treated later, or never."
        )
    warn(
        f"No unit is never treated, so the last cohort, of {label}, is the control group. Dropped "
        f"{counted(int(late.sum()), 'row')} of the periods in which it is exposed too.",
        DroppedRowsWarning,
    )
    sample = sample.drop(late)
    # The cohorts just before it keep their starts if they anticipate in a period that is left.
    sample = timing.with_late_as_never(sample, anticipation, sample.factor("time").levels[-1])
    return replace(sample, choices=Choices(stand_in=label))
