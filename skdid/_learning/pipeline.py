"""Preprocessing the covariates while the role columns pass through."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from skdid._data.schema import Role
from skdid.exceptions import ParameterError


def covariate_pipeline(transformer: Any, estimator: Any) -> Pipeline:
    """Transform an estimator's covariates, and pass its other columns through untouched.

    Whatever the transformer returns becomes the covariates, so it may add, drop or rename columns.

    Parameters
    ----------
    transformer : transformer
        Applied to the estimator's `covariates`; if that is None, to every column without a role.
    estimator : skdid estimator
        Its roles must be names of columns of a frame. It is not changed.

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
    if not hasattr(estimator, "_roles"):
        raise ParameterError(
            f"estimator must be a skdid estimator; got {type(estimator).__name__}."
        )
    roles = {"cluster": Role("ids", estimator.cluster), **estimator._roles()}
    covariates = roles.pop("covariates").columns
    kept = list(dict.fromkeys(name for role in roles.values() for name in _names(role.columns)))
    columns = _Others(tuple(kept)) if covariates is None else list(_names(covariates))
    prepare = ColumnTransformer(
        [("roles", "passthrough", kept), ("covariates", transformer, columns)],
        verbose_feature_names_out=False,
    )
    model = clone(estimator).set_params(covariates=None)
    return Pipeline([("prepare", prepare.set_output(transform="pandas")), ("model", model)])


@dataclass(frozen=True)
class _Others:
    """Selects the columns that have no role."""

    roles: tuple[str, ...]

    def __call__(self, X: Any) -> list[str]:
        return [name for name in X.columns if name not in self.roles]


def _names(columns: Any) -> Iterator[str]:
    if isinstance(columns, str):
        yield columns
    elif np.iterable(columns):
        for part in columns:
            yield from _names(part)
    elif columns is not None:
        raise ParameterError(f"covariate_pipeline needs columns named by text; got {columns!r}.")
