"""The terms of a staggered design: which rows each covers, and what it is called."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, dense, partition_alike, summarised
from skdid._utils.messages import check_memory, counted, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Bools, Floats, Ints
from skdid.did._staggered.cell_keys import CellKeys, positions_in
from skdid.exceptions import IdentificationError, ParameterError, UnseenLevelWarning

AGGREGATES = ("static", "event_study", "cohort", "calendar", "cells")

#: The first and the last event time that get a coefficient.
Window = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)
#: The parameter `horizon`, as a user gives it.
Horizon: TypeAlias = int | tuple[int | None, int | None] | None
#: What tells terms apart: cells, or else numbers, which are event times, cohorts or periods.
Keys: TypeAlias = Floats | CellKeys


def window_of(horizon: Any) -> Window:
    """Check the parameter `horizon`, and return its two ends."""
    if horizon is None:
        return UNBOUNDED
    ends = _ends_of(horizon)
    if ends is not None and ends[0] < 0 <= ends[1]:
        return ends
    raise ParameterError(
        "horizon must be a positive integer, or a pair such as (-3, 5) of a negative and a "
        f"non-negative one; got {horizon!r}."
    )


def reported_times(window: Any) -> Window:
    """Check the parameter `window`, and return its two ends."""
    if window is None:
        return UNBOUNDED
    ends = _ends_of(window)
    if ends is None or ends[0] > ends[1]:
        raise ParameterError(
            "window must be the first and the last event time to report, such as (-3, 5), or a "
            f"positive integer for both; got {window!r}."
        )
    return ends


def _ends_of(given: Any) -> Window | None:
    ends = (-given, given) if is_integer(given) else given
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not (is_pair and all(end is None or is_integer(end) for end in ends)):
        return None
    return -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]


def is_reported(keys: Keys, reported: Window) -> Bools:
    """Flag the event times, or the cells, that the parameter `window` leaves in the table."""
    events = keys.event_time if isinstance(keys, CellKeys) else keys
    return events == np.clip(events, *reported)


def require_terms(n_terms: int, reported: Window) -> None:
    if not n_terms and reported != UNBOUNDED:
        first, last = reported
        raise IdentificationError(
            f"window holds the event times {first} to {last}, and the fit has no term among them. "
            "Widen it, or set window=None."
        )


def keys_of(
    mode: str, window: Window, treated: Bools, cohorts: Floats, times: Floats
) -> tuple[Ints, Keys]:
    """Return the rows or cells that lie in a term, and the key of each one's term.

    A row whose start is unknown lies in no term that goes by the start.
    """
    if mode not in ("static", "calendar"):
        treated = treated & (cohorts > -np.inf)
    if mode not in ("event_study", "cells"):
        rows = np.flatnonzero(treated)
        if mode == "static":
            return rows, np.zeros(rows.size, dtype=np.int64)
        values = cohorts if mode == "cohort" else times
        return rows, values[rows].astype(np.int64)
    # These two modes have leads too. The never treated, at event time minus infinity, have none.
    events = times - cohorts
    rows = np.flatnonzero(treated | ((events < 0) & (events > -np.inf)))
    if mode == "cells":
        return rows, CellKeys(cohorts[rows], times[rows])
    return rows, np.clip(events[rows], *window).astype(np.int64)


def keys_of_rows(sample: Sample, mode: str, window: Window) -> tuple[Ints, Keys]:
    """Apply `keys_of` to a sample, which needs only the columns that the mode goes by."""
    unused = np.empty(0)
    cohorts = unused if mode in ("static", "calendar") else sample.values("cohort")
    times = unused if mode in ("static", "cohort") else sample.times()
    return keys_of(mode, window, sample.values("treatment") == 1, cohorts, times)


def numbered(rows: Ints, keys: Keys, size: int) -> tuple[Groups, Keys]:
    """Number the distinct keys in order. One more group, the last, holds the rows without one."""
    by_key, distinct = keys.partition() if isinstance(keys, CellKeys) else partition_alike(keys)
    terms = Groups(np.full(size, distinct.size), distinct.size + 1, shared=by_key.shared)
    terms.codes[rows] = by_key.codes
    return terms, distinct


def term_names(sample: Sample, mode: str, window: Window, keys: Keys) -> tuple[str, ...]:
    if isinstance(keys, CellKeys):
        cohorts = term_names(sample, "cohort", window, keys.cohort.astype(np.int64))
        periods = term_names(sample, "calendar", window, keys.period.astype(np.int64))
        return tuple(f"{cohort}:{period}" for cohort, period in zip(cohorts, periods, strict=True))
    if mode == "static":
        return (sample.name("treatment"),) * keys.size
    if mode == "event_study":
        return tuple(event_time_name(key, window) for key in keys)
    column = "cohort" if mode == "cohort" else sample.name("time")
    return tuple(f"{column}={sample.period_label(key)}" for key in keys)


def event_time_name(event_time: int, window: Window) -> str:
    """The ends of the window stand also for the event times beyond them."""
    first, last = window
    if event_time == first:
        return f"event_time<={event_time}"
    if event_time == last:
        return f"event_time>={event_time}"
    return f"event_time={event_time}"


def clusters_in(terms: Groups, cluster: Groups | None) -> Ints:
    """Count the clusters, or else the rows, of each term."""
    if cluster is None:
        return terms.pool(terms.counts[:-1])
    row_counts = dense(cluster.table(terms, None))[:, :-1]
    return summarised(cluster, row_counts, partial(np.count_nonzero, axis=0))


def check_terms(sample: Sample, n_terms: int) -> None:
    """Refuse terms whose variance, with a solve for each on the effects, would be too large."""
    widest = max(factor.size for factor in sample.factors("absorb") + sample.factors("cluster"))
    check_memory(
        4.0 * n_terms * (widest + n_terms),
        f"The variance of {n_terms:,} terms",
        "Bin event times with horizon, or use the static estimate.",
    )


@dataclass(frozen=True, eq=False)
class IndicatorModel:
    """An effect for each key: an event time, a cohort, a period, a cell, or just being treated."""

    mode: str
    window: Window
    #: They are distinct, and in order.
    keys: Keys
    effects: Floats

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A stored model may hold each cell as a complex number: cohort + i * period.
        keys = state["keys"]
        if isinstance(keys, np.ndarray) and np.iscomplexobj(keys):
            state = state | {"keys": CellKeys(cohort=keys.real, period=keys.imag)}
        vars(self).update(state)

    def predict(self, sample: Sample, overall: float) -> Floats:
        """Return each row's effect. A treated row whose key has none gets the `overall` one."""
        rows, keys = keys_of_rows(sample, self.mode, self.window)
        positions = self._locate(keys)
        is_seen = positions >= 0
        unseen = sample.values("treatment") == 1
        unseen[rows[is_seen]] = False
        if n_unseen := int(unseen.sum()):
            warn(
                f"The fit has no effect for the event time, cohort or period of "
                f"{counted(n_unseen, 'treated row')}. Predictions use the overall effect there.",
                UnseenLevelWarning,
            )
        effects = np.where(unseen, overall, 0.0)
        effects[rows[is_seen]] = self.effects[positions[is_seen]]
        return effects

    def _locate(self, wanted: Keys) -> Ints:
        """Return the position of each wanted key among the model's, or -1."""
        if isinstance(self.keys, CellKeys):
            return self.keys.locate(cast(CellKeys, wanted))
        return positions_in(self.keys, cast(Floats, wanted))
