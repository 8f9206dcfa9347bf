"""Telling the libraries' containers apart, and turning their columns into pandas Series."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skdid._utils.typing import Data, Ints
from skdid.exceptions import InputError, InputTypeError

_LIBRARIES = ("polars", "pyarrow", "dask", "dask_expr")


def library(value: object) -> str:
    """Name the library of a container, or of the class from which its own is derived."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in _LIBRARIES), "")


def is_lazy(data: Data) -> bool:
    return library(data) == "polars" and hasattr(data, "collect")


def is_dask(data: Data) -> bool:
    return library(data) in ("dask", "dask_expr") and hasattr(type(data), "npartitions")


def refuse_dask(data: Data) -> None:
    if is_dask(data):
        raise InputTypeError(
            "This needs all rows in memory, and does not collect a Dask collection by itself. Only "
            "an estimator's fit and predictions take a Dask frame. Pass frame[columns].compute(), "
            "or a sample of the units."
        )


def collected(X: Data, wanted: Iterable[Any] | None) -> Data:
    """Run a polars query once, for the columns that are wanted. None means all."""
    refuse_dask(X)
    if not is_lazy(X):
        return X
    present = X.collect_schema().names()
    names = None if wanted is None else {name for name in wanted if name is not None}
    if names is None or not names <= set(present):  # The error then lists all that there are.
        return X.collect()
    return X.select([name for name in present if name in names]).collect()


def own_copy(data: Data) -> Data:
    """Copy a container that code could change in place. Arrow's cannot be changed."""
    if library(data) == "polars":
        return data.clone()
    return data.copy() if hasattr(data, "copy") else data


def as_array(values: Data) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(object), np.nan)
    # Lists go through objects, so that numbers beside text, and huge ids, stay what they are.
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def as_matrix(X: Data) -> Any:
    if sparse.issparse(X):
        raise InputTypeError(
            "X is sparse, and skdid needs dense columns. Name categorical columns in absorb "
            "instead of encoding them, or pass X.toarray()."
        )
    if isinstance(X, dict):
        raise InputTypeError("X must be a frame or an array, not a dict: pass pandas.DataFrame(X).")
    try:
        return check_array(as_array(X), dtype=None, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        raise InputError(str(error)) from None


def as_series(values: Any) -> pd.Series:
    return pd.Series(values, copy=False)


def from_polars(series: Any) -> pd.Series:
    kind = type(series.dtype).__name__
    if series.dtype.is_nested() or kind.endswith("Int128"):
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():  # Floats would round large ids.
        mask = series.is_null().to_numpy()
        return as_series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), mask))
    if zone := getattr(series.dtype, "time_zone", None):
        return as_series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind in ("Enum", "Categorical"):
        order = list(series.dtype.categories) if kind == "Enum" else None
        return as_series(pd.Categorical(series.to_numpy(), order, ordered=kind == "Enum"))
    return as_series(series.to_numpy())


def from_arrow(array: Any) -> pd.Series:
    series = array.to_pandas(integer_object_nulls=True, date_as_object=False)
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def is_dictionary(dtype: Any) -> bool:
    """Say whether a pandas column holds Arrow's own kind of categories."""
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def from_pandas(series: pd.Series) -> pd.Series:
    """Make categories of a dictionary, whose unused values pandas would count as present."""
    if not is_dictionary(series.dtype):
        return series
    categories = from_arrow(series.array.__arrow_array__())
    return pd.Series(categories.array, series.index, name=series.name)


def with_categories(rows: pd.DataFrame) -> pd.DataFrame:
    """Apply `from_pandas` to a partition."""
    rows = rows.copy(deep=False)
    for position in np.flatnonzero(list(map(is_dictionary, rows.dtypes))):
        rows.isetitem(position, from_pandas(rows.iloc[:, position]).array)
    return rows


def with_taken_columns(X: Data, new: Mapping[str, tuple[Any, Ints]]) -> Data:
    """Copy a frame, and add by name some of its columns at other rows. The row -1 is missing."""
    if library(X) == "polars":
        polars = import_module("polars")
        return X.with_columns(
            X[label].gather(polars.Series(rows).replace(-1, None)).alias(name)
            for name, (label, rows) in new.items()
        )
    if library(X) == "pyarrow":
        for name, (label, rows) in new.items():
            positions = import_module("pyarrow").array(rows, mask=rows < 0)
            X = X.append_column(name, X.column(label).take(positions))
        return X
    columns = {}
    for name, (label, rows) in new.items():
        values = X[label] if label in X.columns else X.index.get_level_values(label)
        # numpy's booleans cannot be missing, and its large integers would be rounded as floats.
        if values.dtype == bool or (values.dtype.kind in "iu" and values.max() > 2**53):
            values = pd.Series(values).convert_dtypes()
        columns[name] = values.array.take(rows, allow_fill=True)
    added = pd.concat([X, pd.DataFrame(columns, X.index)], axis=1)
    added.attrs = X.attrs
    return added
