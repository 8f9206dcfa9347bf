"""The regression of the adjusted outcome on treatment indicators, or on the user's columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._core.linear import meanings
from skdid._data.design import Encoding
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, dense, encode, weighted
from skdid._linalg.least_squares import partial_out
from skdid._linalg.tall import cross, dot, times
from skdid._utils.messages import check_memory, counted, warn
from skdid._utils.typing import Floats, Ints
from skdid.did._timing import event_times
from skdid.exceptions import CollinearityWarning, IdentificationError, UnseenLevelWarning

MODES = ("static", "event_study", "cohort", "calendar")

#: The first and the last event time that get a coefficient.
Window = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)


class SecondStage(ABC):
    """A fitted regression without a constant. Its design X2 holds the terms that were kept."""

    names: tuple[str, ...]
    params: Floats
    contexts: tuple[str, ...]
    bread: Floats
    residuals: Floats
    #: What `predict` needs.
    model: IndicatorModel | ColumnModel

    @abstractmethod
    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        """Sum `values` times X2 within the groups."""

    @abstractmethod
    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        """Return matrix' W X2."""

    @abstractmethod
    def fitted(self, coef: Floats) -> Floats:
        """Return X2 @ coef."""

    def times_bread(self, matrix: Floats) -> Floats:
        return times(matrix, self.bread)

    def count_clusters(self, cluster: Groups | None) -> Ints:
        """Count, for each term, the clusters or rows in which it is not zero."""
        used = (np.abs(self.fitted(unit)) for unit in np.eye(len(self.bread)))
        return np.array([np.count_nonzero(cluster.sums(x) if cluster else x) for x in used])

    def loads(self, cluster: Groups, weights: Floats | None) -> Floats:
        """Return each cluster's leverage on each term, times its rows in that term."""
        used = (self.fitted(unit) for unit in np.eye(len(self.bread)))
        return np.column_stack(
            [cluster.sums(x * x, weights) * cluster.sums(1.0 * (x != 0)) for x in used]
        )


@dataclass(frozen=True, eq=False)
class IndicatorModel:
    """An effect for each key: an event time, a cohort, a period, or just being treated."""

    mode: str
    window: Window
    keys: Ints
    effects: Floats

    def predict(self, sample: Sample, overall: float) -> Floats:
        rows, keys = _keys(sample, self.mode, self.window)
        at = np.minimum(np.searchsorted(self.keys, keys), self.keys.size - 1)
        seen, treated = self.keys[at] == keys, sample.values("treatment")[rows] == 1
        if n_unseen := int((treated & ~seen).sum()):
            warn(
                f"The fit has no effect for the event time, cohort or period of "
                f"{counted(n_unseen, 'treated row')}. Predictions use the overall effect there.",
                UnseenLevelWarning,
            )
        out = np.zeros(sample.n_rows)
        out[rows] = np.where(seen, self.effects[at], overall * treated)
        return out


@dataclass(frozen=True, eq=False)
class ColumnModel:
    """A slope for each of the user's columns."""

    encoding: Encoding
    slopes: Floats

    def predict(self, sample: Sample, overall: float) -> Floats:
        return self.encoding.combine(sample.columns("second_stage"), self.slopes, sample.n_rows)


class Indicators(SecondStage):
    """Mutually exclusive indicators, held as codes. Each estimate is a mean."""

    def __init__(self, sample: Sample, adjusted: Floats, mode: str, window: Window) -> None:
        rows, keys = _keys(sample, mode, window)
        codes, keys = encode(keys)
        widest = max(factor.size for factor in sample.factors("absorb") + sample.factors("cluster"))
        check_memory(
            4 * keys.size * (widest + keys.size),
            f"The variance of {keys.size:,} second-stage terms",
            "Bin event times with horizon, or use the static estimate.",
        )
        #: The last group holds the rows that have no indicator.
        self.terms = Groups(np.full(sample.n_rows, keys.size), keys.size + 1)
        self.terms.codes[rows] = codes
        self.names = tuple(_name(sample, mode, window, key) for key in keys)
        self.bread = np.diag(1 / self.terms.totals(sample.weights)[:-1])
        self.params = self.terms.sums(adjusted, sample.weights)[:-1] * np.diag(self.bread)
        self.contexts = ("",) * keys.size
        self.residuals = adjusted - self.fitted(self.params)
        self.model = IndicatorModel(mode, window, keys, self.params)

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return dense(groups.table(self.terms, values))[:, :-1]

    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        return self.terms.sums(matrix, weights)[:-1].T

    def fitted(self, coef: Floats) -> Floats:
        return np.append(coef, 0)[self.terms.codes]

    def times_bread(self, matrix: Floats) -> Floats:
        return matrix * np.diag(self.bread)

    def count_clusters(self, cluster: Groups | None) -> Ints:
        if cluster is None:
            return self.terms.counts[:-1]
        return np.count_nonzero(self.sums(cluster, None), axis=0)

    def loads(self, cluster: Groups, weights: Floats | None) -> Floats:
        rows = self.sums(cluster, None)
        return rows * (rows if weights is None else self.sums(cluster, weights))


class Overall(SecondStage):
    """The treatment indicator alone."""

    def __init__(self, sample: Sample, adjusted: Floats) -> None:
        self.treated = sample.values("treatment")
        weights = weighted(self.treated, sample.weights)
        self.names, self.contexts = (sample.name("treatment"),), ("",)
        self.bread = np.array([[1 / weights.sum()]])
        self.params = self.bread[0] * dot(weights, adjusted)
        self.residuals = adjusted - self.params[0] * self.treated
        self.model = IndicatorModel("static", UNBOUNDED, np.zeros(1, dtype=int), self.params)

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return groups.sums(self.treated, values)[:, None]

    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        return cross(matrix, self.treated, weights)[:, None]

    def fitted(self, coef: Floats) -> Floats:
        return coef[0] * self.treated


class UserColumns(SecondStage):
    """The columns that the user named, as they are."""

    def __init__(self, sample: Sample, adjusted: Floats) -> None:
        columns = sample.columns("second_stage")
        encoding = Encoding.learn(columns, has_constant=False)
        k, self.names = len(encoding.names), encoding.names
        data = partial_out([*encoding.expand(columns), adjusted], Absorber([], sample.weights))
        solution = data.regress(np.arange(k), k)
        self.contexts = tuple(map(str.__add__, encoding.bases(), meanings(self.names, solution)))
        self.params = solution.slopes(k)
        _report_omitted(np.array(self.names, dtype=object)[np.isnan(self.params)], k)
        self.design, self.bread = data.columns(solution.kept), solution.bread
        self.residuals = data.combine(solution.residual_weights(k, k + 1))
        self.model = ColumnModel(encoding, self.params)

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return groups.sums(self.design, values)

    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        return cross(matrix, self.design, weights)

    def fitted(self, coef: Floats) -> Floats:
        return times(self.design, coef)


def _report_omitted(names: Any, n_terms: int) -> None:
    found = f"{', '.join(map(repr, names))}: zero, or collinear with earlier second-stage columns"
    if len(names) == n_terms:
        raise IdentificationError(f"No second-stage term is identified on the rows used. {found}.")
    if len(names):
        warn(f"Omitted {found}.", CollinearityWarning)


def _keys(sample: Sample, mode: str, window: Window) -> tuple[Ints, Ints]:
    """Return the rows that have an indicator, and which one."""
    treated = sample.values("treatment") == 1
    if mode == "event_study":
        values = event_times(sample)
        rows = np.flatnonzero(treated | ((values < 0) & (values > -np.inf)))
        return rows, np.clip(values[rows], *window).astype(np.int64)
    rows = np.flatnonzero(treated)
    if mode == "static":
        return rows, np.zeros(rows.size, dtype=np.int64)
    values = sample.values("cohort") if mode == "cohort" else sample.times()
    return rows, values[rows].astype(np.int64)


def _name(sample: Sample, mode: str, window: Window, key: int) -> str:
    if mode == "event_study":
        relation = "<=" if key == window[0] else ">=" if key == window[1] else "="
        return f"event_time{relation}{key}"
    return f"{'cohort' if mode == 'cohort' else sample.name('time')}={sample.period_label(key)}"
