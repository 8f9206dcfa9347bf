"""One specification, fitted to many outcomes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator

from skdid._data.frames.containers import collected, is_dask
from skdid._data.frames.table import Table, as_list
from skdid._data.frames.vectors import as_vector, by_value
from skdid._data.roles import collected_for, columns_named
from skdid._data.schema import Schema
from skdid._data.sharing import SharedWork
from skdid._interface import Specification
from skdid._learning.refits import fit_wrapper, unfitted
from skdid._learning.wrappers import final_estimator
from skdid._utils.messages import Message, listing, quiet, recording, warn
from skdid._utils.typing import Data
from skdid.exceptions import DroppedRowsWarning, ParameterError, SkdidError
from skdid.inference._refit import weights_for

Result = TypeVar("Result")

_DROPS_SHOWN = 2


def fit_outcomes(
    estimator: BaseEstimator, X: Data, outcomes: Any, sample_weight: Data = None
) -> dict[Hashable, Any]:
    """Fit one specification to each of several outcomes.

    Each result equals that outcome's own fit, on the rows that have that outcome. The columns are
    read only once, and `WithinFE`, `TSLS`, `LIML` and `IVGMM` also absorb the effects only once
    for all outcomes with the same rows. No outcome is among the default covariates of another.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    outcomes : list of columns; or a frame or dict of values
        The columns of X that hold the outcomes, or their values by name.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. None means the column that a fitted estimator was told.

    Returns
    -------
    models : dict
        A fitted copy of the estimator for each outcome. `make_table`, `compare` and the pictures
        take it as it is.

    Examples
    --------
    >>> from skdid import WithinFE, fit_outcomes
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0).eval("twice = 2 * y")
    >>> model = WithinFE(absorb="unit", covariates="x0", cluster="unit")
    >>> models = fit_outcomes(model, data, ["y", "twice"])
    >>> print(f"{models['twice'].coef_[0] / models['y'].coef_[0]:.1f}")
    2.0
    """
    study = Outcomes.of(estimator, X, outcomes, sample_weight)
    return study.each(study.fit)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A specification with its data, ready to be fitted to one outcome after another."""

    estimator: BaseEstimator
    #: A `Table` with shared work, if the estimator's fit is skdid's own.
    X: Data
    #: Each outcome, as `fit` takes it.
    ys: dict[Hashable, Data]
    sample_weight: Data

    @classmethod
    def of(cls, estimator: BaseEstimator, X: Data, outcomes: Any, sample_weight: Data) -> Outcomes:
        final = final_estimator(estimator)
        sample_weight = weights_for(estimator, sample_weight)
        is_by_value = isinstance(outcomes, Mapping) or hasattr(outcomes, "columns")
        if is_dask(X):
            names = [outcomes] if isinstance(outcomes, str) else list(outcomes)
            if is_by_value or columns_named(final._all_roles()) is None:
                raise ParameterError("On a Dask frame, name the outcomes and list the covariates.")
            return cls(unfitted(estimator), X, {name: name for name in names}, sample_weight)

        is_bare = final is estimator
        is_plain = is_bare and type(final).fit.__module__.startswith("skdid.")
        if is_plain and not is_by_value:
            names = [outcomes] if isinstance(outcomes, str) else outcomes
            X = collected_for(final._all_roles, X, sample_weight, *names)
        X = collected(X, None)
        table = Table.of(X)
        ys = _given(outcomes, table) if is_by_value else _named(outcomes, table)
        if not ys:
            raise ParameterError("outcomes is empty. Name at least one column.")
        estimator = unfitted(estimator)
        columns = [name for name in ys if name in table] if table.named or not is_by_value else []
        if not is_bare:
            return cls._for_wrapper(estimator, X, ys, sample_weight, columns)
        _list_covariates(estimator, table, columns, sample_weight)
        shared = replace(table, shared=SharedWork())
        return cls(estimator, shared if is_plain else X, ys, sample_weight)

    @classmethod
    def _for_wrapper(
        cls,
        wrapper: BaseEstimator,
        X: Data,
        ys: dict[Hashable, Data],
        sample_weight: Data,
        columns: list[Hashable],
    ) -> Outcomes:
        """Steps may rename the columns, so default covariates can only be kept from seeing them."""
        ys = {name: by_value(y, X) for name, y in ys.items()}
        sample_weight = by_value(sample_weight, X)
        if columns and final_estimator(wrapper).covariates is None:
            table = Table.of(X)
            X = table.frame([label for label in table.labels if label not in columns], "X")
        return cls(wrapper, X, ys, sample_weight)

    def fit(self, y: Data) -> Any:
        return fit_wrapper(unfitted(self.estimator), self.X, y, self.sample_weight)

    def each(self, work: Callable[[Data], Result]) -> dict[Hashable, Result]:
        """Do some work for each outcome. Give each warning once, with its outcomes' names."""
        results = {}
        concerned: dict[Message, dict[Hashable, None]] = defaultdict(dict)
        for name in self._in_order_of_rows():
            try:
                with quiet(), recording() as messages:
                    results[name] = work(self.ys[name])
            except SkdidError as error:
                error.add_note(f"The outcome was {name!r}.")
                raise
            for message in messages:
                concerned[message][name] = None
        self._warn(concerned)
        return {name: results[name] for name in self.ys}

    def _warn(self, concerned: dict[Message, dict[Hashable, None]]) -> None:
        """Most outcomes lack some rows of their own, and all those get one warning together."""
        drops = []
        losing: dict[Hashable, None] = {}
        for (text, category), names in concerned.items():
            subject = "" if len(names) == len(self.ys) else f"For {listing(names)}: "
            if subject and category is DroppedRowsWarning:
                drops.append(subject + text)
                losing |= names
            elif category is not None:
                warn(subject + text, category)
        if len(drops) > _DROPS_SHOWN:
            rest = f"In all, {listing(losing, 20)} lose rows, and each fit's notes_ say why."
            drops = [*drops[:_DROPS_SHOWN], rest]
        if drops:
            warn(" ".join(drops), DroppedRowsWarning)

    def _in_order_of_rows(self) -> list[Hashable]:
        """Put outcomes that lack the same rows next to each other."""
        if not isinstance(self.X, Table):
            return list(self.ys)
        by_rows = defaultdict(list)
        for name, y in self.ys.items():
            by_rows[hash(as_vector(y, "y", self.X).isna().to_numpy().tobytes())].append(name)
        return [name for names in by_rows.values() for name in names]


def _named(outcomes: Any, table: Table) -> dict[Hashable, Data]:
    """`fit` takes a column's name only if that is text, and so gets the others' values."""
    labels = [table.resolve(key, "outcomes") for key in as_list(outcomes, table)]
    if len(set(labels)) < len(labels):
        raise ParameterError(f"outcomes names a column twice: {listing(labels, 30)}.")

    def values(label: Hashable) -> pd.Series:
        return table.column(label, "outcomes").rename(table.name(label))

    return {label: label if isinstance(label, str) else values(label) for label in labels}


def _given(outcomes: Any, table: Table) -> dict[Hashable, Data]:
    if not isinstance(outcomes, Mapping):
        frame = Table.of(outcomes)
        is_pandas = isinstance(outcomes, pd.DataFrame)
        columns = {label: frame.column(label, "outcomes") for label in frame.labels}
        outcomes = {label: y if is_pandas else y.array for label, y in columns.items()}
    ys = {name: as_vector(y, "y", table).rename(str(name)) for name, y in outcomes.items()}
    return ys if table.index is None else {name: y.set_axis(table.index) for name, y in ys.items()}


def _list_covariates(
    estimator: Specification, table: Table, outcomes: list[Hashable], sample_weight: Data
) -> None:
    """Spell out default covariates without the outcomes, so that any later refit has them too."""
    roles = estimator._all_roles()
    if outcomes and "covariates" in roles and roles["covariates"].columns is None:
        with quiet():
            defaults = Schema.resolve(table, roles, None, sample_weight).labels_of("covariates")
        estimator.set_params(covariates=[label for label in defaults if label not in outcomes])
