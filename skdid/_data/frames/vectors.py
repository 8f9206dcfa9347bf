"""Reading y and the weights, which come as values or as the name of a column of X."""

from __future__ import annotations

import pandas as pd
from sklearn.exceptions import DataConversionWarning

from skdid._data.frames.containers import (
    as_array,
    as_series,
    from_arrow,
    from_pandas,
    from_polars,
    is_dask,
    is_lazy,
    library,
)
from skdid._data.frames.table import Table
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Data
from skdid.exceptions import InputError, InputTypeError


class ColumnName(str):
    """As the name of a Series, this says that the user gave it by naming that column of X."""


def require_y(estimator: object, y: Data) -> None:
    if y is None:  # scikit-learn's checks look for these words.
        name = type(estimator).__name__
        raise InputError(f"{name} requires y to be passed, but the target y is None.")


def as_vector(values: Data, name: str, table: Table) -> pd.Series:
    """Read `y` or `sample_weight`, and make sure that its rows are those of X."""
    if isinstance(values, str):
        return table.column(values, name).rename(ColumnName(values))
    if _lists_columns(values, table):
        raise InputError(
            f"{name} lists the columns {listing(values)}, but takes one. Give its name alone, or "
            "fit once for each with skdid.fit_outcomes."
        )
    if is_dask(values):
        raise InputTypeError(
            f"{name} is a Dask collection, and X is in memory. This does not collect it by itself: "
            f"pass {name}.compute()."
        )
    column_vector = False
    values = values.collect() if is_lazy(values) else values
    if isinstance(values, pd.Series):
        series = from_pandas(values)
    elif library(values) == "polars" and not hasattr(values, "columns"):
        series = from_polars(values)
    elif library(values) == "pyarrow" and not hasattr(values, "column_names"):
        series = from_arrow(values)
    elif isinstance(values, pd.api.extensions.ExtensionArray):
        series = pd.Series(values)
    elif hasattr(values, "columns") and values.shape[1] == 1:
        series = Table.of(values).fetch(0)
    else:
        array = as_array(values)
        if array.ndim == 0 and table.named and array.item() in table:
            raise InputError(
                f"{name} can name a column only by text, and {values!r} is none. Give its values, "
                f"as in X[{values!r}], and leave that column out of the covariates."
            )
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            raise InputError(f"{name} should be a 1d array; got one of shape {array.shape}.")
        series = as_series(array.ravel())
        column_vector = array.ndim == 2
    if len(series) != table.n_rows:
        raise InputError(
            f"{name} has {len(series):,} rows and X has {table.n_rows:,}: inconsistent numbers "
            "of samples. Take both from the same rows."
        )
    if name == "y" and column_vector:
        warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning)
    labelled = isinstance(values, pd.Series | pd.DataFrame) and not column_name(values)
    if labelled and table.index is not None and not table.index.equals(series.index):
        shuffled = series.index.is_unique and series.index.nlevels == table.index.nlevels
        shuffled = shuffled and bool(table.index.isin(series.index).all())
        by_label = f"{name}.loc[X.index] to match rows by label, or " if shuffled else ""
        raise InputError(
            f"The index of {name} differs from that of X. Pass {by_label}{name}.to_numpy() to "
            "match rows by position."
        )
    return series


def by_value(given: Data, X: Data) -> Data:
    """Fetch y or the weights from X if they are given by name, since a step may drop the column."""
    return as_vector(given, "y or sample_weight", Table.of(X)) if isinstance(given, str) else given


def _lists_columns(values: Data, table: Table) -> bool:
    is_short = isinstance(values, list | tuple | pd.Index) and 0 < len(values) != table.n_rows
    return is_short and all(isinstance(value, str) and value in table for value in values)


def column_name(values: Data) -> str | None:
    """Return the column of X by which y or the weights were given, if they were."""
    if isinstance(values, str):
        return values
    name = values.name if isinstance(values, pd.Series) else None
    return str(name) if isinstance(name, ColumnName) else None


def name_of(values: Data, default: str = "y") -> str:
    name = values if isinstance(values, str) else getattr(values, "name", None)
    return str(name) if isinstance(name, str) and name else default


def as_vectors(**given: Data) -> dict[str, pd.Series]:
    """Read several vectors that must have the rows of the first."""
    first = next(iter(given.values()))
    if not (hasattr(first, "__len__") and len(first)):
        raise InputError(f"{next(iter(given))} must be a vector with at least one value.")
    rows = Table(
        (), len(first), as_series, index=first.index if isinstance(first, pd.Series) else None
    )
    return {name: as_vector(values, name, rows) for name, values in given.items()}
