"""The regression of the adjusted outcome on treatment indicators, or on the user's columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skdid._core.regression.linear import contexts_of
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, dense, summarised, weighted
from skdid._linalg.least_squares import partial_out
from skdid._linalg.partitioned import absorber_for
from skdid._linalg.tall import cross, dot, times
from skdid._utils.caching import cached_property
from skdid._utils.messages import warn
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Floats, Ints
from skdid.did._staggered.terms import (
    UNBOUNDED,
    IndicatorModel,
    Window,
    check_terms,
    clusters_in,
    is_reported,
    keys_of_rows,
    numbered,
    require_terms,
    term_names,
)
from skdid.exceptions import CollinearityWarning, IdentificationError
from skdid.inference._fit import Context

MODES = ("static", "event_study", "cohort", "calendar")


class SecondStage(ABC):
    """A fitted regression without a constant. Its design X2 holds the terms that were kept."""

    names: tuple[str, ...]
    params: Floats
    contexts: tuple[Context, ...]
    #: (X2'W X2)^-1.
    bread: Floats
    #: The outcome less its counterfactual.
    adjusted: Floats
    #: What `predict` needs.
    model: IndicatorModel | ColumnModel

    @cached_property
    def residuals(self) -> Floats:
        fitted = self.fitted(settled(self.params))
        return np.subtract(self.adjusted, fitted, out=fitted)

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
        counts = []
        for selector in np.eye(len(self.bread)):
            sizes = np.abs(self.fitted(selector))
            n_used = summarised(
                cluster, cluster.sums(sizes) if cluster else sizes, np.count_nonzero
            )
            counts.append(n_used)
        return np.array(counts)

    def largest_loadings(self) -> Floats:
        """Bound each term's weight on a row's adjusted outcome. For indicators it is the bread."""
        return np.diag(self.bread)


@dataclass(frozen=True, eq=False)
class ColumnModel:
    """A slope for each of the user's columns."""

    encoding: Encoding
    slopes: Floats

    def predict(self, sample: Sample, overall: float) -> Floats:
        return self.encoding.combine(sample.columns("second_stage"), self.slopes, sample.n_rows)


class Indicators(SecondStage):
    """Mutually exclusive indicators, held as codes. Each estimate is a mean."""

    def __init__(
        self, sample: Sample, adjusted: Floats, mode: str, window: Window, reported: Window
    ) -> None:
        terms, keys = numbered(*keys_of_rows(sample, mode, window), sample.n_rows)
        is_shown = is_reported(keys, reported)
        self.keys = keys[is_shown]
        n_terms = self.keys.size
        require_terms(n_terms, reported)
        check_terms(sample, n_terms)
        sums = terms.totals(sample.weights), terms.sums(adjusted, sample.weights)
        totals, outcomes = pooled(sums)
        inverses = 1 / totals[:-1]
        means = outcomes[:-1] * inverses
        self.model = IndicatorModel(mode, window, keys, means)  # It predicts outside `window` too.
        #: The last group holds the rows that have no indicator.
        self.terms = terms
        if not is_shown.all():
            codes = np.append(np.where(is_shown, np.cumsum(is_shown) - 1, n_terms), n_terms)
            self.terms = Groups(codes[terms.codes], n_terms + 1, shared=terms.shared)
        self.names = term_names(sample, mode, window, self.keys)
        self.bread = np.diag(inverses[is_shown])
        self.params = means[is_shown]
        self.contexts = (Context(),) * n_terms
        self.adjusted = adjusted

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return dense(groups.table(self.terms, values))[:, :-1]

    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        return self.terms.sums(matrix, weights)[:-1].T

    def fitted(self, coef: Floats) -> Floats:
        return np.append(coef, 0)[self.terms.codes]

    def times_bread(self, matrix: Floats) -> Floats:
        return matrix * np.diag(self.bread)

    def count_clusters(self, cluster: Groups | None) -> Ints:
        return clusters_in(self.terms, cluster)


class Overall(SecondStage):
    """The treatment indicator alone."""

    def __init__(self, sample: Sample, adjusted: Floats) -> None:
        self.treated = sample.values("treatment")
        weights = weighted(self.treated, sample.weights)
        self.names = (sample.name("treatment"),)
        self.contexts = (Context(),)
        total, outcome = pooled((weights.sum(), dot(weights, adjusted)))
        self.bread = np.array([[1 / total]])
        self.params = self.bread[0] * outcome
        self.adjusted = adjusted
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
        k = len(encoding.names)
        self.names = encoding.names
        data = partial_out([*encoding.expand(columns), adjusted], absorber_for([], sample.weights))
        solution = data.regress(np.arange(k), k)
        self.contexts = contexts_of(encoding, solution)
        self.params = solution.slopes(k)
        _report_omitted([self.names[j] for j in np.flatnonzero(np.isnan(self.params))], k)
        self.design = data.columns(solution.kept)
        self.bread = solution.bread
        self.residuals = data.combine(solution.residual_weights(k, k + 1))
        self.model = ColumnModel(encoding, self.params)

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        return groups.sums(self.design, values)

    def products(self, matrix: Floats, weights: Floats | None) -> Floats:
        return cross(matrix, self.design, weights)

    def fitted(self, coef: Floats) -> Floats:
        return times(self.design, coef)

    def largest_loadings(self) -> Floats:
        return np.abs(self.design).max(axis=0, initial=0) @ np.abs(self.bread)


def _report_omitted(names: list[str], n_terms: int) -> None:
    fault = f"{', '.join(map(repr, names))}: zero, or collinear with earlier second-stage columns"
    if len(names) == n_terms:
        raise IdentificationError(f"No second-stage term is identified on the rows used. {fault}.")
    if names:
        warn(f"Omitted {fault}.", CollinearityWarning)
