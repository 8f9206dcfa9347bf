"""Preprocessing the covariates while the role columns pass through."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skdid._data.designs.copies import is_outcome_itself, outcome_as_term
from skdid._data.designs.formula import is_formula
from skdid._data.frames.containers import collected
from skdid._data.frames.table import Namesake, Table
from skdid._data.frames.vectors import as_vector, by_value, column_name
from skdid._data.roles import Role, flatten
from skdid._data.schema import OWN_COVARIATES, Schema
from skdid._data.values.parse import with_plain_numbers
from skdid._interface import Specification
from skdid._learning.notebook import ShowsResults
from skdid._learning.parts import is_effect_learner, is_ours
from skdid._linalg.least_squares import factor_with_ones
from skdid._linalg.precision import rounding_of
from skdid._utils.messages import listing, quiet, warn
from skdid._utils.typing import Data
from skdid.exceptions import CollinearityWarning, DataWarning, ParameterError


def covariate_pipeline(transformer: Any, estimator: BaseEstimator) -> Pipeline:
    """Transform an estimator's covariates, and pass its other columns through untouched.

    Whatever the transformer returns becomes the covariates, so it may add, drop or rename columns.

    Parameters
    ----------
    transformer : transformer
        Applied to the estimator's `covariates`; if that is None, to every column without a role.
        It is not changed. Sparse output is made dense.
    estimator : skdid estimator
        Its roles must be names of columns of a frame. It is not changed. It may be an
        `EffectLearner`, whose `on` then names columns that the transformer returns.

    Returns
    -------
    pipeline : Pipeline
        The steps "prepare", a ColumnTransformer with pandas output, and "model". A search reaches
        them as ``prepare__covariates__*`` and ``model__*``.

    Examples
    --------
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from skdid import WithinFE, covariate_pipeline
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0)
    >>> model = WithinFE(absorb="unit", covariates="x0", cluster="unit")
    >>> pipeline = covariate_pipeline(PolynomialFeatures(include_bias=False), model)
    >>> list(pipeline.fit(data, data["y"])[-1].coef_names_)
    ['x0', 'x0^2']
    """
    if not is_ours(_with_roles(estimator)):
        raise ParameterError(
            f"estimator must be a skdid estimator; got {type(estimator).__name__}."
        )
    role = _with_roles(estimator)._all_roles().get("covariates")
    if role is None:
        raise ParameterError(f"{type(estimator).__name__} takes no covariates to transform.")
    columns: Any = _Others(()) if role.columns is None else list(_names(role))
    has_products = isinstance(role.columns, list) and any(type(x) is tuple for x in role.columns)
    if has_products or is_formula(role.columns):
        columns = _Terms(role.columns)
    steps: list[Any] = [
        ("roles", "passthrough", []),
        ("covariates", clone(transformer, safe=False), columns),
    ]
    prepare = CovariateTransformer(steps, verbose_feature_names_out=False)
    model = clone(estimator)
    _with_roles(model).set_params(covariates=None)
    return CovariatePipeline([("prepare", prepare.keeping(_with_roles(model))), ("model", model)])


def _with_roles(step: Any) -> Any:
    """Return the estimator that names the columns."""
    return step.estimator if is_effect_learner(step) else step


class CovariatePipeline(ShowsResults, Pipeline):
    """Follows a change of the estimator's roles, and reads y and the weights by name."""

    keeps_roles = True

    def set_params(self, **params: Any) -> Self:
        """A step that is switched off still selects the covariates, since only it knows them."""
        name, first = self.steps[0]
        is_off = name in params and (params[name] is None or params[name] == "passthrough")
        if is_off and isinstance(first, CovariateTransformer):
            del params[name]
            params[f"{name}__covariates"] = "passthrough"
        return super().set_params(**params)

    def fit(self, X: Data, y: Data = None, **params: Any) -> Self:
        X = collected(X, None)
        given = {"y": y, **params}
        _, first = self.steps[0]
        last = _with_roles(self.steps[-1][1])
        if isinstance(first, CovariateTransformer) and is_ours(last):
            # y and the weights may be given by name, and the first step would drop those columns.
            names = {key: name for key, value in given.items() if (name := column_name(value))}
            given |= {key: as_vector(given[key], key.split("__")[-1], Table.of(X)) for key in names}
            first.keeping(last, tuple(names.values()))
        elif is_ours(last) and last.covariates is None and not self._selects_covariates:
            warn(
                "The step 'prepare' selected the covariates, and it was replaced, so every column "
                "without a role is now one. To change the transformer, set prepare__covariates.",
                DataWarning,
            )
        return super().fit(X, **given)

    def score(self, X: Data, y: Data = None, sample_weight: Data = None, **params: Any) -> float:
        X = collected(X, None)
        return super().score(X, by_value(y, X), by_value(sample_weight, X), **params)

    @property
    def _selects_covariates(self) -> bool:
        return any(isinstance(step, CovariateTransformer) for _, step in self.steps)


class CovariateTransformer(ColumnTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Gives a dense pandas frame from any frame. The "roles" keep their values and types."""

    transformers: list[tuple[str, Any, Any]]
    #: How to make the covariates, if they are products or a formula.
    _schema: Schema | None = None

    def keeping(self, estimator: Specification, vectors: tuple[str, ...] = ()) -> Self:
        """Pass on the estimator's roles. They and the `vectors` are no covariates by default."""
        if own := [name for name in OWN_COVARIATES if name in estimator._all_roles()]:
            raise ParameterError(
                f"covariate_pipeline makes one set of covariates, so it cannot honour {own[0]}. "
                "Put the transformer inside each learner, or write the columns as formulas."
            )
        roles = [role for name, role in estimator._all_roles().items() if name != "covariates"]
        kept = list(dict.fromkeys(name for role in roles for name in _names(role)))
        name, transformer, columns = self.transformers[1]
        columns = _Others((*kept, *vectors)) if isinstance(columns, _Others) else columns
        self.transformers = [("roles", "passthrough", kept), (name, transformer, columns)]
        return self

    def fit_transform(self, X: Data, y: Data = None, **params: Any) -> pd.DataFrame:
        table = Table.of(X)
        (_, _, roles), (name, transformer, columns) = self.transformers
        self._roles = list(roles)
        if isinstance(columns, _Terms):
            schema = Schema.resolve(table, {"covariates": Role("terms", columns.terms, raw=True)})
            sample = schema.read(table)
            self._schema = replace(schema, terms=sample.terms)
            self._columns_in = list(sample.features("covariates"))
        else:
            self._columns_in = list(columns(X) if callable(columns) else columns)
            self._schema = None
        frame = self._numbers(table)
        _refuse_outcome(frame, y, listed=not isinstance(columns, _Others))
        _warn_of_rounded_copies(frame)
        inner = ColumnTransformer(
            [(name, transformer, self._columns_in)],
            sparse_threshold=0,
            verbose_feature_names_out=False,
        )
        try:
            self._inner = clone(inner).set_output(transform="pandas")
            made = self._inner.fit_transform(frame.copy(), y, **params)
        except ValueError as error:
            # Pandas output is refused, or not offered. scikit-learn has no type for these errors.
            if "sparse" not in str(error) and "set_output" not in str(error):
                raise
            self._inner = clone(inner)
            with config_context(transform_output="default"):
                made = self._inner.fit_transform(frame, y, **params)
        self.transformers_ = [("roles", "passthrough", self._roles), *self._inner.transformers_]
        self.n_features_in_ = len(table.labels)
        self.feature_names_in_ = np.array(table.labels, dtype=object)
        result = self._beside_roles(table, made)
        self._names_out = np.array(result.columns, dtype=object)
        return result

    def transform(self, X: Data, **params: Any) -> pd.DataFrame:
        check_is_fitted(self)
        table = Table.of(X)
        with config_context(transform_output="default"):
            return self._beside_roles(table, self._inner.transform(self._numbers(table), **params))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        return self._names_out.copy()

    def set_output(self, *, transform: str | None = None) -> Self:
        """The output is always a pandas frame."""
        return self

    def _numbers(self, table: Table) -> pd.DataFrame:
        if self._schema is not None:
            frame = self._schema.read(table).features("covariates")
            return frame.set_axis(self._columns_in, axis=1).set_axis(table.frame([], "").index)
        frame = table.frame(self._columns_in, "covariates")
        return frame.apply(lambda series: with_plain_numbers(series, str(series.name)))

    def _beside_roles(self, table: Table, made: Any) -> pd.DataFrame:
        roles = table.frame([label for label in self._roles if label in table], "roles")
        if not isinstance(made, pd.DataFrame):
            made = pd.DataFrame(made, columns=_names_out(self._inner, made.shape[1]))
        labels = [Namesake(name) if name in self._roles else name for name in made.columns]
        return pd.concat([roles, made.set_axis(labels, axis=1).set_axis(roles.index)], axis=1)


def _refuse_outcome(frame: pd.DataFrame, y: Data, listed: bool) -> None:
    """The estimator refuses this too, but cannot recognise the outcome once it is transformed."""
    if y is None or np.shape(y) not in ((len(frame),), (len(frame), 1)):
        return
    with quiet():
        outcome = as_vector(y, "y", Table.of(np.empty((len(frame), 1))))
    for label, column in frame.items():
        if is_outcome_itself(column, outcome):
            raise outcome_as_term(label, "covariates", is_default=not listed)


def _warn_of_rounded_copies(frame: pd.DataFrame) -> None:
    """Name collinear single-precision columns, whose rounding a transformer would disguise."""
    numbers = frame.select_dtypes("number").dropna()
    columns = [numbers[label].to_numpy(float) for label in numbers]
    has_rounding = any(map(rounding_of, columns))
    if len(numbers) <= len(columns) or not has_rounding or np.isinf(columns).any():
        return
    # Only the rank matters, so any column will do as the outcome.
    data = factor_with_ones([*columns, columns[0]], None)
    k = len(columns) + 1
    omitted = data.regress(np.arange(k), k).omitted
    is_constant = np.array(data.vanishes(omitted), dtype=bool)
    copies = omitted[~is_constant]
    if copies.size:
        warn(
            f"{listing(numbers.columns[copies - 1])}: collinear with earlier columns, up to the "
            "rounding of single precision. After a transformer, that rounding error may get a "
            "slope of its own. Leave such columns out of covariates.",
            CollinearityWarning,
        )


def _names_out(fitted: BaseEstimator, n_columns: int) -> list[str]:
    try:
        return list(fitted.get_feature_names_out())
    except AttributeError:
        return [f"feature{j}" for j in range(n_columns)]


@dataclass(frozen=True)
class _Others:
    """Selects the columns that have no role."""

    roles: tuple[str, ...]

    def __call__(self, X: Any) -> list[Any]:
        return [name for name in Table.of(X).labels if name not in self.roles]


@dataclass(frozen=True)
class _Terms:
    """Stands for the columns that products or a formula give."""

    terms: Any


def _names(role: Role) -> Iterator[str]:
    for name in dict.fromkeys([*flatten(role.columns), *role.named()]):
        if not isinstance(name, str):
            raise ParameterError(f"covariate_pipeline needs columns named by text; got {name!r}.")
        yield name
