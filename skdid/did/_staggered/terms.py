"""The terms of a staggered design: which rows each covers, and what it is called."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, dense, partition_alike, summarised
from skdid._utils.messages import check_memory, counted, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import ParameterError, UnseenLevelWarning

AGGREGATES = ("static", "event_study", "cohort", "calendar", "cells")

#: The first and the last event time that get a coefficient.
Window = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)


def window_of(horizon: Any) -> Window:
    if horizon is None:
        return UNBOUNDED
    ends = (-horizon, horizon) if is_integer(horizon) else horizon
    pair = isinstance(ends, tuple | list) and len(ends) == 2
    if pair and all(end is None or is_integer(end) for end in ends):
        first = -np.inf if ends[0] is None else ends[0]
        last = np.inf if ends[1] is None else ends[1]
        if first < 0 <= last:
            return first, last
    raise ParameterError(
        "horizon must be a positive integer, or a pair such as (-3, 5) of a negative and a "
        f"non-negative one; got {horizon!r}."
    )


def keys_of(
    mode: str, window: Window, treated: Bools, cohorts: Floats, times: Floats
) -> tuple[Ints, Any]:
    """Return the rows or cells that lie in a term, and keys that tell the terms apart.

    A key is an event time, a cohort or a period. For a cell, it is a complex number, which sorts
    by the cohort in its real part and then by the period. A row whose start is unknown lies in no
    term that goes by the start.
    """
    if mode not in ("static", "calendar"):
        treated = treated & (cohorts > -np.inf)
    if mode not in ("event_study", "cells"):
        rows = np.flatnonzero(treated)
        values = {"static": treated * 0, "cohort": cohorts, "calendar": times}[mode]
        return rows, values[rows].astype(np.int64)
    events = times - cohorts
    rows = np.flatnonzero(treated | ((events < 0) & (events > -np.inf)))
    if mode == "cells":
        return rows, cohorts[rows] + 1j * times[rows]
    return rows, np.clip(events[rows], *window).astype(np.int64)


def keys_of_rows(sample: Sample, mode: str, window: Window) -> tuple[Ints, Any]:
    none = np.empty(0)
    cohorts = none if mode in ("static", "calendar") else sample.values("cohort")
    times = none if mode in ("static", "cohort") else sample.times()
    return keys_of(mode, window, sample.values("treatment") == 1, cohorts, times)


def numbered(rows: Ints, keys: Any, size: int) -> tuple[Groups, Any]:
    """Number the distinct keys in order. One more group, the last, holds the rows without one."""
    if keys.dtype.kind == "c":
        (first, cohorts), (second, times) = (
            partition_alike(part.astype(np.int64)) for part in (keys.real, keys.imag)
        )
        used, pairs = partition_alike(first.codes * times.size + second.codes)
        distinct = cohorts[pairs // times.size] + 1j * times[pairs % times.size]
    else:
        used, distinct = partition_alike(keys)
    terms = Groups(np.full(size, distinct.size), distinct.size + 1, shared=used.shared)
    terms.codes[rows] = used.codes
    return terms, distinct


def term_name(sample: Sample, mode: str, window: Window, key: Any) -> str:
    if mode == "event_study":
        relation = "<=" if key == window[0] else ">=" if key == window[1] else "="
        return f"event_time{relation}{key}"
    if mode == "cells":
        parts = (("cohort", int(key.real)), ("calendar", int(key.imag)))
        return ":".join(term_name(sample, kind, window, part) for kind, part in parts)
    if mode == "static":
        return sample.name("treatment")
    return f"{'cohort' if mode == 'cohort' else sample.name('time')}={sample.period_label(key)}"


def clusters_in(terms: Groups, cluster: Groups | None) -> Ints:
    """Count the clusters, or else the rows, of each term."""
    if cluster is None:
        return terms.pool(terms.counts[:-1])
    rows = dense(cluster.table(terms, None))[:, :-1]
    return summarised(cluster, rows, partial(np.count_nonzero, axis=0))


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
    keys: Any
    effects: Floats

    def predict(self, sample: Sample, overall: float) -> Floats:
        rows, keys = keys_of_rows(sample, self.mode, self.window)
        at = np.minimum(np.searchsorted(self.keys, keys), self.keys.size - 1)
        is_seen = self.keys[at] == keys
        unseen = sample.values("treatment") == 1
        unseen[rows[is_seen]] = False
        if n_unseen := int(unseen.sum()):
            warn(
                f"The fit has no effect for the event time, cohort or period of "
                f"{counted(n_unseen, 'treated row')}. Predictions use the overall effect there.",
                UnseenLevelWarning,
            )
        out = np.where(unseen, overall, 0.0)
        out[rows[is_seen]] = self.effects[at[is_seen]]
        return out
