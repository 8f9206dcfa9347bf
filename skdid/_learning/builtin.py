"""The models that stand in where the user gives no learner, and the features of either kind."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._linalg.groups import reciprocal
from skdid._linalg.least_squares import Solution, centred_block, factor_with_ones
from skdid._linalg.logistic import logistic, probability
from skdid._linalg.newton import Local, maximise
from skdid._linalg.tall import average, gram, sum_over_blocks, times
from skdid._utils.caching import cached_property
from skdid._utils.pooling import pooled, pooled_once, settled
from skdid._utils.threads import WIDE, each, row_blocks
from skdid._utils.typing import Floats, Learner


class _Index(BaseEstimator):
    """A linear index. `omitted_` lists the columns that others explain, whose slopes are zero."""

    @classmethod
    def of(cls, basis: Basis, solution: Solution, coordinates: Floats, level: float = 0.0) -> Self:
        """Make the fitted model whose index is `level` plus a combination of the basis."""
        coef = basis.root @ coordinates
        coef[0] += level
        return cls()._keep(basis, solution, coef)  # noqa: SLF001 (It is of this class.)

    def _keep(self, basis: Basis, solution: Solution, coef: Floats) -> Self:
        """Store `coef`, which has an entry for the constant and for each centred column."""
        self.coef_ = coef[1:]
        self.omitted_ = solution.omitted - 1
        self._centres = basis.centres
        self._level = coef[0]
        self.intercept_ = float(self._level - self._centres @ self.coef_)
        return self

    def _index(self, X: Floats) -> Floats:
        out = np.empty(len(X))

        def fill(rows: slice) -> None:
            out[rows] = self._level + (X[rows] - self._centres) @ self.coef_

        each(fill, row_blocks(len(X)), len(X))
        return out


class OLS(RegressorMixin, _Index):
    """Least squares, with `coef_` and `intercept_`."""

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        mean = average(y, sample_weight)
        basis, solution = Basis.fit(list(X.T), y, sample_weight)
        coef = np.nan_to_num(solution.slopes(len(basis.root)))
        coef[0] += settled(mean)
        return self._keep(basis, solution, coef)

    def predict(self, X: Floats) -> Floats:
        return self._index(X)


class Logit(ClassifierMixin, _Index):
    """An unpenalised logit, with `coef_` and `intercept_`. Separated rows get 0 or 1."""

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        n_rows = pooled(y.size)
        basis, solution = Basis.fit(list(X.T), y, sample_weight)
        # Columns with a mean square of one keep the steps on one scale for any number of rows.
        basis = replace(basis, root=basis.root * np.sqrt(settled(n_rows)))
        block = basis.summands
        root = basis.rotation

        def terms(coef: Floats, rows: slice) -> Local:
            sign = 2.0 * y[rows] - 1
            x = block(rows, sign.size)
            w = 1 if sample_weight is None else sample_weight[rows]
            # The chances of the outcome that did not happen and of the one that did.
            miss, hit, loss = logistic(-sign * (coef @ x))
            return Local(-np.sum(w * loss), np.dot(x, w * sign * miss), gram(x.T, w * miss * hit))

        def evaluate(coef: Floats) -> Local:
            total = partial(sum_over_blocks, partial(terms, root @ coef), y.size, basis.width)
            value, gradient, information = pooled_once(total)
            return Local(value, gradient @ root, root.T @ information @ root)

        return self._keep(basis, solution, basis.root @ maximise(evaluate, basis.width).point)

    def _keep(self, basis: Basis, solution: Solution, coef: Floats) -> Self:
        self.classes_ = np.array([0, 1])
        return super()._keep(basis, solution, coef)

    def predict_proba(self, X: Floats) -> Floats:
        index = self._index(X)
        out = np.empty((2, len(X)))
        for rows in row_blocks(len(X)):
            out[:, rows] = probability(np.outer([-1, 1], index[rows]))
        return out.T

    def predict(self, X: Floats) -> Floats:
        return (self._index(X) > 0).astype(int)


class Constant(RegressorMixin, _Index):
    """Predicts one `value`."""

    def __init__(self, value: float = 0.0) -> None:
        self.value = value

    def predict(self, X: Floats) -> Floats:
        return np.full(len(X), self.value)


class Known(_Index):
    """A probability that is given: a number, or the role whose column holds it."""

    def __init__(self, source: float | str = 0.5, complement: bool = False) -> None:
        self.source = source
        self.complement = complement

    def values(self, sample: Sample) -> Floats:
        if isinstance(self.source, str):
            given = sample.values(self.source)
        else:
            given = np.full(sample.n_rows, self.source)
        return 1 - given if self.complement else given


def is_builtin(model: Learner) -> bool:
    return isinstance(model, _Index)


@dataclass(frozen=True, eq=False)
class Features:
    """Some roles' columns: with dummies for the built-in models, unchanged for the user's."""

    sample: Sample
    roles: tuple[str, ...]
    #: The encoding of the fit, if the sample is new data.
    known: Encoding | None = None

    @cached_property
    def encoding(self) -> Encoding:
        return self.known or Encoding.learn(self.sample.columns(*self.roles))

    @cached_property
    def matrix(self) -> Floats:
        columns = self.encoding.expand(self.sample.columns(*self.roles))
        return np.array(columns).reshape(len(columns), self.sample.n_rows).T

    @cached_property
    def _unchanged(self) -> Any:
        return self.sample.features(*self.roles)

    def for_model(self, model: Learner) -> Any:
        if isinstance(model, Constant):
            return np.empty((self.sample.n_rows, 0))
        return self.matrix if is_builtin(model) else self._unchanged


@dataclass(frozen=True, eq=False)
class Basis:
    """An orthonormal basis of a constant and the covariates, formed a block of rows at a time."""

    columns: list[Floats]
    centres: Floats
    #: Turns the constant and the centred columns into the basis.
    root: Floats
    #: Whether some column is so nearly collinear that other rows might omit it.
    borderline: bool

    @classmethod
    def of(cls, sample: Sample, role: str) -> Basis:
        columns = sample.columns(role)
        return cls.fit(Encoding.learn(columns).expand(columns), sample.y, sample.weights)[0]

    @classmethod
    def fit(
        cls, columns: list[Floats], y: Floats, weights: Floats | None
    ) -> tuple[Basis, Solution]:
        """Return the basis, and the regression of y on the centred columns."""
        data = factor_with_ones([*columns, y], weights)
        k = len(columns) + 1
        solution = data.regress(np.arange(k), k)
        root = np.zeros((k, solution.kept.size))
        root[solution.kept] = solution.inverse_root
        return cls(columns, data.centres[1:-1], root, solution.borderline), solution

    @property
    def width(self) -> int:
        return self.root.shape[1]

    @cached_property
    def _rotates_sums(self) -> bool:
        """Whether sums are taken over the centred columns, and only then turned into the basis.

        That halves the work on many columns. It is safe if their products lose few digits, whatever
        their units.
        """
        lengths = np.linalg.norm(self.root, axis=1, keepdims=True)
        return bool(self.width > WIDE and np.linalg.cond(self.root * reciprocal(lengths)) < 100)

    @property
    def rotation(self) -> Floats:
        """The matrix that turns sums over `summands` into sums over the basis."""
        return self.root if self._rotates_sums else np.eye(self.width)

    def summands(self, rows: slice, n_rows: int) -> Floats:
        return (self._centred if self._rotates_sums else self.rows)(rows, n_rows)

    def _centred(self, rows: slice, n_rows: int) -> Floats:
        return centred_block(self.columns, self.centres, rows, n_rows)

    def rows(self, rows: slice, n_rows: int) -> Floats:
        """Return a block, with a column for each of its rows."""
        return times(self._centred(rows, n_rows).T, self.root).T
