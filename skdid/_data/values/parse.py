"""The rules by which a Series becomes numbers, ids or a covariate."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, Numeric, sort_order
from skdid._data.values.short_text import factorize_short
from skdid._linalg.groups import partition
from skdid._utils.messages import counted, listing, pipeline_advice, warn
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import DataWarning, InputError, InputTypeError

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_NUMBER_TEXT = r"[\s(<>$€£+\-\u2212]*[.,]?\d[\d.,'\u2019\s\u00a0\u202f]*([eE][+-]?\d+)?[\s%$€£)]*"
_NON_ANSWER = re.compile(
    r"\b(missing|refus(ed|al)|do(n.t| not) know|no (answer|response)|(not |in)applicable|unknown)\b"
)
_MISSING_MARKS = {".", "..", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}


def is_non_answer(label: Any) -> bool:
    """Say whether a label is a survey's word for a missing value."""
    return isinstance(label, str) and _NON_ANSWER.search(label.casefold()) is not None


def read_numbers(series: pd.Series, name: str) -> Numeric:
    """Read a column that must hold finite numbers."""
    values = as_floats(series, name)
    if values is None:
        factor = factorize(series, name)
        if not isinstance(series.dtype, pd.CategoricalDtype):
            _refuse_number_text(factor, None, may_be_categories=False)
        text = [level for level in factor.levels if not isinstance(level, Real)]
        mend = "Convert it to numbers, for example with .map({label: number, ...})."
        if len(text) < factor.size:
            mend = "pandas.to_numeric(..., errors='coerce') makes those values missing."
        raise InputError(f"Column {name!r} must hold numbers, but has {listing(text, 3)}. {mend}")
    return finite(values, name)


def read_covariate(series: pd.Series, name: str, counts: Ints | None = None) -> Column:
    """Read numbers as they are, and text or categories as a factor.

    `counts` says how many rows each entry stands for, if they are a column's distinct values.
    """
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if not declared and (values := as_floats(series, name)) is not None:
        return finite(values, name)
    factor = factorize(series, name)
    if not declared:
        if factor.levels.inferred_type.startswith(("date", "time", "period")):
            raise InputError(
                f"Column {name!r} holds dates or durations, which are not a covariate. Convert it "
                "to a number, absorb it, or leave it out by listing the covariates."
            )
        _refuse_number_text(factor, counts)
    _warn_of_partial_labels(factor)
    warn_of_near_duplicates(factor)
    return factor


def read_ids(series: pd.Series, name: str, counts: Ints | None = None) -> Factor:
    """Read ids of any hashable type."""
    factor = factorize(series, name)
    if factor.levels.dtype.kind == "f":
        if (spread := IdSpread.of(factor, counts)).looks_scaled:
            raise scaled_ids(name, spread)
        warn_of_inexact_ids(factor, series)
    warn_of_near_duplicates(factor)
    return factor


def as_floats(series: pd.Series, name: str) -> Floats | None:
    """Return the column as floats, or None if it holds anything but numbers."""
    if series.dtype.kind == "c":
        raise InputError(f"Complex data not supported: column {name!r} must hold real numbers.")
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return np.ascontiguousarray(series.to_numpy(), dtype=float)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.StringDtype):
        return None
    objects = series.to_numpy(dtype=object)
    present = ~pd.isna(objects)
    kind = pd.api.types.infer_dtype(objects[present])
    if kind not in _NUMBER_KINDS:
        types = set(map(type, objects[present])) if kind.startswith("mixed") else {str}
        if not all(issubclass(found, Real | Decimal | np.bool_) for found in types):
            return None
    values = np.full(len(objects), np.nan)
    values[present] = objects[present].astype(float)
    return values


def with_plain_numbers(series: pd.Series, name: str) -> pd.Series:
    """Give nullable, Arrow and object numbers the numpy type that every learner takes."""
    dtype = series.dtype
    is_plain = isinstance(dtype, np.dtype) and dtype.kind != "O"
    if is_plain or isinstance(dtype, pd.CategoricalDtype):
        return series
    if dtype.kind in "biuf" and not series.hasnans:
        return series.astype(dtype.numpy_dtype if hasattr(dtype, "numpy_dtype") else float)
    values = as_floats(series, name)
    if values is not None:
        return pd.Series(values, series.index)
    if pd.api.types.is_string_dtype(dtype) and series.hasnans:  # Encoders take NaN, but not pd.NA.
        return series.astype(object).where(series.notna(), np.nan)
    return series


def factorize(series: pd.Series, name: str) -> Factor:
    """Code the values present, in sorted order. Blank text counts as missing."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        groups, distinct = partition(series.to_numpy())
        return Factor.of_groups(name, groups, pd.Index(distinct))
    codes, levels, order = factorize_short(series) or _factorize(series, name)
    kept = ~(levels.isna() | _is_blank(levels))
    # From the codes in order of appearance to sorted ones. The last entry keeps -1 as it is.
    recode = np.full(len(levels) + 1, -1)
    recode[order[kept]] = np.arange(np.count_nonzero(kept))
    return Factor.of(name, recode.take(codes, mode="wrap"), levels if kept.all() else levels[kept])


def _factorize(series: pd.Series, name: str) -> tuple[Any, pd.Index, Any]:
    """Return each row's code, the sorted values, and the code of each of those."""
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise InputTypeError(
            f"Column {name!r} holds containers, such as lists or dicts. Each argument must be a "
            "string, a number or a date."
        ) from None
    if isinstance(found.dtype, pd.StringDtype):  # Text is sorted fastest as it is stored.
        order = sort_order(found)
        return codes, _plain_index(found[order]), order
    levels = _plain_index(found)
    is_coded = isinstance(series.dtype, pd.CategoricalDtype)
    order = np.argsort(found.codes) if is_coded else sort_order(levels)
    return codes, levels[order], order


def hashed(levels: pd.Index) -> Any:
    """Hash levels so that equal ones hash alike, whatever their type or resolution."""
    if isinstance(levels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return pd.util.hash_array(levels.as_unit("us").asi8)
    if levels.dtype.kind in "biuf":
        hashes = pd.util.hash_array(levels.to_numpy(dtype=float) + 0.0)  # This turns -0.0 into 0.0.
        if levels.dtype.kind in "iu":  # As floats, huge ids that are near each other would be one.
            huge = np.abs(levels.to_numpy(dtype=float)) > 2**53
            hashes[huge] = pd.util.hash_array(levels.to_numpy()[huge])
        return hashes
    hashes = pd.util.hash_array(levels.astype(str).to_numpy(dtype=object), categorize=False)
    if levels.inferred_type.startswith("mixed"):
        numbers = np.array([isinstance(level, Real) for level in levels], dtype=bool)
        hashes[numbers] = hashed(levels[numbers].astype(float))
    return hashes


def _plain_index(found: Any) -> pd.Index:
    """Drop nullable, Arrow and categorical wrappers, so that equal ids compare equal later."""
    if isinstance(found, pd.DatetimeIndex | pd.PeriodIndex) or found.dtype == np.float64:
        return found
    if found.dtype.kind == "f":
        return pd.Index(found.to_numpy(dtype=float, na_value=np.nan))
    index = pd.Index(found.to_numpy(dtype=object), dtype=object, tupleize_cols=False)
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    keep = index.inferred_type in ("string", "mixed-integer-float")
    return index if keep else index.infer_objects()


def _is_blank(levels: pd.Index) -> Any:
    is_all_text = levels.dtype == object and levels.inferred_type == "string"
    if levels.dtype != object or (is_all_text and all(map(str.strip, levels.tolist()))):
        return np.zeros(len(levels), dtype=bool)
    return np.array([isinstance(level, str) and not level.strip() for level in levels], dtype=bool)


def finite(values: Floats, name: str) -> Numeric:
    with np.errstate(over="ignore", invalid="ignore"):
        sum_is_finite = np.isfinite(values.sum())  # This needs no array of flags.
    if sum_is_finite or np.isfinite(values).all():
        return Numeric(name, values)
    if n_infinite := int(np.isinf(values).sum()):
        raise InputError(
            f"Column {name!r} holds infinity in {counted(n_infinite, 'row')}, as the log of zero "
            "would give. Mend those values, or set them to NaN to drop the rows."
        )
    return Numeric(name, values, has_missing=True)


def _refuse_number_text(
    factor: Factor, counts: Ints | None, may_be_categories: bool = True
) -> None:
    """Refuse text in which most values, marks for "missing" aside, read as numbers."""
    text = [str(level).strip() for level in factor.levels]
    numeric = np.array([re.fullmatch(_NUMBER_TEXT, value) is not None for value in text], bool)
    marks = np.array([value.casefold() in _MISSING_MARKS for value in text], bool)
    rows = _rows_by_level(factor, counts)
    if numeric.any() and 2 * rows[numeric].sum() >= rows[~marks].sum():
        unreadable = pd.isna(pd.to_numeric(np.array(text, dtype=object), errors="coerce"))
        message = (
            f"Column {factor.name!r} is text that looks like numbers, such as "
            f"{factor.levels[int(np.argmax(unreadable))]!r}. Convert it with pandas.to_numeric, "
            "once any marks for missing values, separators and signs are removed; read_csv has "
            "na_values, thousands and decimal for that."
        )
        if may_be_categories:
            message += " If the values are categories, use astype('category')."
        raise InputError(message)


class IdSpread(NamedTuple):
    """What shows that a scaler has been at some ids. Ids that are no floats have no rows here."""

    n_rows: float = 0
    total: float = 0
    squares: float = 0
    lowest: float = np.inf
    highest: float = -np.inf
    has_fractions: bool = False

    @classmethod
    def of(cls, factor: Factor, counts: Ints | None = None) -> IdSpread:
        if factor.levels.dtype.kind != "f" or not factor.size:
            return cls()
        levels = finite(factor.levels.to_numpy(), factor.name).values
        rows = _rows_by_level(factor, counts)
        with np.errstate(over="ignore"):
            squares = float(rows @ levels**2)
        total = float(rows @ levels)
        return cls(
            n_rows=rows.sum(),
            total=total,
            squares=squares,
            lowest=levels.min(),
            highest=levels.max(),
            has_fractions=bool((levels % 1).any()),
        )

    def merge(self, other: IdSpread) -> IdSpread:
        return IdSpread(
            n_rows=self.n_rows + other.n_rows,
            total=self.total + other.total,
            squares=self.squares + other.squares,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            has_fractions=self.has_fractions or other.has_fractions,
        )

    @property
    def looks_scaled(self) -> bool:
        if not self.has_fractions:
            return False
        moments = np.divide([self.total, self.squares], self.n_rows)
        is_standardised = np.allclose(moments, [0, 1], rtol=0, atol=1e-6)
        spans_unit_range = np.allclose([self.lowest, self.highest], [0, 1], rtol=0, atol=1e-12)
        return is_standardised or spans_unit_range


def scaled_ids(name: str, spread: IdSpread) -> InputError:
    return InputError(
        f"Column {name!r} holds ids that look scaled: they run from {spread.lowest:.3g} to "
        f"{spread.highest:.3g}. Give the original ids.{pipeline_advice()}"
    )


def warn_of_inexact_ids(factor: Factor, series: pd.Series) -> None:
    levels = factor.levels.to_numpy()
    largest_exact = 2**24 if series.dtype == np.float32 else 2**53
    if np.abs(levels).max(initial=0) >= largest_exact and (levels == np.round(levels)).all():
        warn(
            f"Column {factor.name!r} holds ids as floats too large to be exact, so different ids "
            "may have merged. Read them as integers or as text.",
            DataWarning,
        )


def _rows_by_level(factor: Factor, counts: Ints | None) -> Floats:
    """Count the rows of each level. With `counts`, each entry stands for that many."""
    return np.bincount(factor.codes + 1, counts, factor.size + 1)[1:].astype(float)


def _warn_of_partial_labels(factor: Factor) -> None:
    """A Stata or SPSS column of numbers arrives as categories if just a few values have labels."""
    if factor.levels.inferred_type.startswith("mixed"):
        text = [level for level in factor.levels if isinstance(level, str)]
        if text and sum(isinstance(level, Real) for level in factor.levels) > 2:
            warn(
                f"Column {factor.name!r} has numbers beside labels such as {listing(text, 3)}, and "
                "gets a dummy for each value. If it is a quantity, use pandas.to_numeric(..., "
                "errors='coerce'), which makes the labelled values missing.",
                DataWarning,
            )


def folded(levels: pd.Index) -> list[str]:
    """Write each level in lower case and with single spaces; all at once, if none has a space."""
    texts = levels.tolist() if levels.inferred_type == "string" else list(map(str, levels))
    joined = "\0".join(texts).casefold()
    if joined.split() == [joined] and len(parts := joined.split("\0")) == len(texts):
        return parts
    return [" ".join(text.casefold().split()) for text in texts]


def _are_uniform(levels: pd.Index) -> bool:
    """Say whether the levels are ASCII text of one case and without spaces, as most ids are."""
    if levels.inferred_type != "string":
        return False
    text = "".join(levels.tolist())
    return text.isascii() and text in (text.lower(), text.upper()) and text.split() == [text]


def warn_of_near_duplicates(factor: Factor) -> None:
    if factor.levels.dtype != object or _are_uniform(factor.levels):
        return
    texts = folded(factor.levels)
    if len(set(texts)) < factor.size:
        index = pd.Index(texts, dtype=object)
        first_repeated = index[index.duplicated()][0]
        warn_of_alike(factor.name, factor.levels[index == first_repeated])


def warn_of_alike(name: str, levels: pd.Index) -> None:
    warn(
        f"Column {name!r} has values that differ only in case, spaces or type, such as "
        f"{listing(levels)}. They count as different. If they are the same, clean them with "
        ".astype('string').str.strip().str.lower().",
        DataWarning,
    )
