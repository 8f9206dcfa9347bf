"""The rows whose instrument the other rows can supply."""

import numpy as np

from skdid._data.columns import Factor
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, partition
from skdid._linalg.singletons import find_singletons
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools, Ints
from skdid.exceptions import DroppedRowsWarning, IdentificationError


def judges_of(sample: Sample) -> list[Factor]:
    """List the categorical instruments."""
    return [column for column in sample.columns("instruments") if isinstance(column, Factor)]


def with_origins(sample: Sample) -> Sample:
    """Number the clusters or rows, so that a bootstrap's copies of one are left out together."""
    if sample.origins is not None:
        return sample
    codes = sample.factor("cluster").codes if sample.has("cluster") else np.arange(sample.n_rows)
    return sample.with_origins(codes)


def left_out_groups(sample: Sample) -> Groups | None:
    """Return what a prediction leaves out. None is the row itself."""
    origins = np.asarray(sample.origins)
    if (origins[1:] > origins[:-1]).all():  # Rising numbers are distinct, which saves grouping.
        return None
    groups = partition(origins.astype(np.intp, copy=False))[0]
    return None if groups.size == sample.n_rows else groups


def predictable(given: Sample) -> Sample:
    """Drop the rows of the judges who have no other row, or no other cluster."""
    sample = given
    names = set[str]()
    while (lone := _lone_rows(sample, names)).any():
        if lone.all():
            raise IdentificationError(_all_lone_message(given, listing(sorted(names))))
        sample = sample.drop(lone)
    n_dropped = given.n_rows - sample.n_rows
    if n_dropped:
        other = "cluster" if given.has("cluster") else "row"
        warn(
            f"Dropped {counted(n_dropped, 'row')}: no other {other} has their level of "
            f"{listing(sorted(names))}, so JIVE has nothing to predict them from.",
            DroppedRowsWarning,
        )
    return sample


def _lone_rows(sample: Sample, names: set[str]) -> Bools:
    """Flag such rows, and add their instruments to `names`. The effects' singletons don't count."""
    lone = np.zeros(sample.n_rows, dtype=bool)
    singletons = np.zeros(sample.n_rows, dtype=bool)
    for _, rows in find_singletons(sample.factors("absorb")):
        singletons[rows] = True
    counted_rows = ~singletons if singletons.any() else slice(None)
    origins = np.asarray(sample.origins)[counted_rows]
    for judge in judges_of(sample):
        judges = Groups(judge.codes[counted_rows], judge.size) if singletons.any() else judge
        # A judge is lone unless some row's origin differs from that of one chosen row of theirs.
        is_lone = judges.counts > 0
        is_lone[judges.codes[origins != judges.pick(origins)[judges.codes]]] = False
        if is_lone.any():
            lone |= is_lone[judge.codes]
            names.add(judge.name)
    return lone


def _all_lone_message(sample: Sample, names: str) -> str:
    if not sample.has("cluster"):
        return f"No level of {names} has two rows that JIVE can use. Merge rare levels."
    return (
        f"Each level of {names} lies in one cluster of {sample.name('cluster')!r}, so JIVE cannot "
        "predict a cluster from the others. Cluster by something of which each level has several, "
        "such as the defendant or the day; or not at all, if rows were assigned one by one."
    )


def without_exact_rows(sample: Sample, positions: Ints) -> Sample:
    """Drop the rows of leverage one. `positions` are among those of X."""
    exact = np.isin(sample.rows, positions)
    if exact.all():
        raise IdentificationError(
            "The instruments and controls fit every row exactly. Use fewer of them."
        )
    warn(
        f"Dropped {counted(positions.size, 'row')} that the instruments and controls fit exactly, "
        "so that JIVE has nothing to predict them from. Merge rare categories to keep them.",
        DroppedRowsWarning,
    )
    return sample.drop(exact)
