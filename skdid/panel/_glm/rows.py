"""Dropping the rows that the effects and covariates fit exactly, and saying so."""

from collections.abc import Mapping

import numpy as np

from skdid._core.regression.effects import drop_singletons
from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DroppedRowsWarning, IdentificationError

#: From a value of y that only an infinite index fits, to that index.
Limits = Mapping[int, float]


def informative_rows(sample: Sample, limits: Limits) -> Sample:
    """Drop groups whose effect is infinite, and singletons, until there are none."""
    if sample.y[0] in limits and not np.ptp(sample.y):
        value = "zero" if sample.y[0] == 0 else "one"
        raise IdentificationError(
            f"{sample.name('y')!r} is {value} in every row used, so no finite estimate fits it."
        )
    while True:
        rest = _without_singletons(_without_infinite_groups(sample, limits), limits)
        if rest is sample:
            return sample
        sample = rest


def _without_singletons(sample: Sample, limits: Limits) -> Sample:
    """A binary outcome is constant in a single row, so there they go with the other such groups."""
    return sample if len(limits) > 1 else drop_singletons(sample)


def infinite_effects(factor: Factor, y: Floats, limits: Limits) -> Floats:
    """Return the effect of each level in which y always has a limit's value, and else zero."""
    totals = factor.sums(y)
    effects = np.zeros(factor.size)
    for value, limit in limits.items():
        effects[totals == value * factor.counts] = limit
    return effects


def _without_infinite_groups(sample: Sample, limits: Limits) -> Sample:
    rows = np.zeros(sample.n_rows, dtype=bool)
    groups = []
    for factor in sample.factors("absorb"):
        is_infinite = infinite_effects(factor, sample.y, limits) != 0
        if is_infinite.any():
            rows |= is_infinite[factor.codes]
            groups.append(f"{factor.name!r} {listing(factor.levels[is_infinite], 4)}")
    if not groups:
        return sample
    name = sample.name("y")
    if rows.all():
        raise IdentificationError(
            f"The fixed effects predict {name!r} without error in every row, since it never varies "
            f"within {'; '.join(groups)}. Absorb coarser effects."
        )
    if len(limits) > 1:
        cause = "never varies, so that their effect is infinite"
    else:
        cause = "is always zero, so that their effect is minus infinity"
    warn(
        f"Dropped {counted(int(rows.sum()), 'row')} of groups in which {name!r} {cause}: "
        f"{'; '.join(groups)}.",
        DroppedRowsWarning,
    )
    return sample.drop(rows)


def without_separated(sample: Sample, rows: Bools) -> Sample:
    name = sample.name("y")
    if rows.all():
        raise IdentificationError(
            f"Every row is separated: the covariates and effects predict {name!r} without error, "
            "so no finite estimate exists. Leave out the covariates that determine it, or absorb "
            "coarser effects."
        )
    what = f"{name!r}" if sample.y[rows].any() else f"that {name!r} is zero"
    warn(
        f"Dropped {counted(int(rows.sum()), 'separated row')} (position "
        f"{listing(sample.rows[rows])}): the covariates and effects predict without error {what} "
        "there. Terms that only those rows identify are omitted.",
        DroppedRowsWarning,
    )
    return sample.drop(rows)
