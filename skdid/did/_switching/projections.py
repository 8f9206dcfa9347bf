"""The regressions of Dube, Girardi, Jordà and Taylor (2025), on entries and clean controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdid._data.designs.encoding import Encoding
from skdid._data.panel import Lags, has_covariates
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, partition, weighted
from skdid._linalg.least_squares import partial_out
from skdid._utils.typing import Bools, Floats, Ints
from skdid.did._switching.contrasts import Change, Contrast, Size


class Projection(NamedTuple):
    contrast: Contrast
    #: The sum of the weights of its entries.
    weight: float
    #: The positions of the covariates that it omits.
    omitted: Ints


def entries(sample: Sample, settle: int | None) -> Bools:
    """Flag the rows in which treatment begins: for the first time, or after `settle` without it."""
    untreated_for = sample.values("previous_age")
    seen_for = sample.values("unit_age")
    begins = (sample.values("treatment") == 1) & (sample.values("spell_age") == 0)
    if settle is None:
        return begins & (untreated_for == seen_for) & (seen_for > 0)
    return begins & (untreated_for >= settle) & (seen_for > settle)


class Projections:
    """Runs the regression of any event time. All distances are in periods."""

    def __init__(self, sample: Sample, lags: Lags, settle: int | None, equal: bool) -> None:
        self._sample = sample
        self._lags = lags
        self._settle = settle
        self._equal = equal
        self._is_complete = has_covariates(sample)
        columns = sample.columns("covariates")
        self.encoding = Encoding.learn(columns)
        self._covariates = list(self.encoding.expand(columns))
        self._roundings = self.encoding.roundings(columns)
        self._groups: dict[int | None, tuple[Ints, Ints]] = {}

    def at(self, *event_times: int) -> Projection | None:
        """Regress the mean change up to these event times. None if that is not identified."""
        change = Change(event_times, -1)
        entering, clean = self._entries_and_controls(event_times[-1])
        if not (entering.size and clean.size):
            return None
        rows = np.concatenate([entering, clean])
        is_entry = np.arange(rows.size) < entering.size
        changes = change.of(self._sample.y, self._lags, rows)
        time = self._sample.factor("time")
        is_used = ~np.isnan(changes)
        periods = time.codes[rows]
        has_entry = np.bincount(periods, is_used & is_entry, time.size) > 0
        has_control = np.bincount(periods, is_used & ~is_entry, time.size) > 0
        if not (has_entry & has_control).any():
            return None
        # An entry without a control tells nothing. Under variance weights it still counts in N.
        is_matched = (has_entry & has_control)[periods]
        used = np.flatnonzero(is_used & is_matched if self._equal else is_used)
        if not is_matched[: entering.size].all():
            used = used[np.argsort(~(is_entry & is_matched)[used], kind="stable")]
        n_matched = int(np.count_nonzero(is_used & is_entry & is_matched))
        return self._regress(change, rows[used], is_entry[used], changes[used], n_matched)

    def _entries_and_controls(self, event_time: int) -> tuple[Ints, Ints]:
        """Both must keep their treatment up to the event time."""
        settle = self._settle
        if settle is not None:  # No earlier change may reach into a placebo's periods either.
            settle = max(settle, -event_time)
        is_placebo = settle is not None and event_time < 0
        key = -settle if settle is not None and is_placebo else settle
        if key not in self._groups:
            flags = entries(self._sample, settle), self._clean(settle, is_placebo)
            entering, clean = (np.flatnonzero(own & self._is_complete) for own in flags)
            self._groups[key] = entering, clean
        left = self._sample.values("spell_left")
        ins, others = self._groups[key]
        return ins[left[ins] >= event_time], others[left[others] >= event_time]

    def _clean(self, settle: int | None, is_placebo: bool) -> Bools:
        sample = self._sample
        age = sample.values("spell_age")
        is_untreated = sample.values("treatment") == 0
        if settle is None:
            return is_untreated & (age == sample.values("unit_age"))
        # A placebo ends before the row's own period, so a unit may leave treatment in that.
        leaves = is_placebo & is_untreated & (age == 0) & (sample.values("previous_age") > settle)
        return (age > settle) | leaves

    def _regress(
        self, change: Change, rows: Ints, is_entry: Bools, changes: Floats, n_matched: int
    ) -> Projection | None:
        sample = self._sample
        periods, _ = partition(sample.factor("time").codes[rows])
        own = None if sample.weights is None else sample.weights[rows]
        weights = _equalising(periods, is_entry, own) if self._equal else own
        k = len(self._covariates)
        columns = [*(x[rows] for x in self._covariates), is_entry.astype(float), changes]
        net = partial_out(columns, Absorber([periods], weights), rounding=[*self._roundings, 0, 0])
        solution = net.regress(np.arange(k + 1), k + 1)
        n_parameters = periods.size + solution.kept.size
        if k in solution.omitted:
            return None
        cluster = sample.factor("cluster")
        n_clusters = int(np.count_nonzero(np.bincount(cluster.codes[rows])))
        contrast = Contrast.of(
            sample,
            change,
            rows,
            n_switchers=n_matched,
            loadings=weighted(net.columns(solution.kept) @ solution.bread[-1], weights),
            value=solution.coef[-1],
            residuals=net.combine(solution.residual_weights(k + 1, k + 2)),
            size=Size(rows.size, n_parameters, n_clusters),
        )
        weight = n_matched if own is None else own[:n_matched].sum()
        return Projection(contrast, weight, solution.omitted)


def _equalising(periods: Groups, is_entry: Bools, weights: Floats | None) -> Floats:
    """Least squares weighs an entry by its period's share of controls. These weights undo that."""
    shares = periods.means(1.0 * ~is_entry, weights)
    return weighted(1 / shares[periods.codes], weights)
