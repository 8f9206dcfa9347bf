"""An estimator's parameters that name columns, and finding those columns in a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.designs.formula import is_formula, parse_formula
from skdid._data.frames.containers import collected, is_lazy
from skdid._data.frames.table import Table, as_list
from skdid._data.frames.vectors import column_name
from skdid._data.reader import Entry, Kind
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Data
from skdid.exceptions import DataWarning, InputError, ParameterError


class Role(NamedTuple):
    """How an estimator wants the columns named by one of its parameters to be read."""

    kind: Kind
    columns: Any
    required: bool = False
    #: What else the parameter accepts, for when a column is not found.
    hint: str = ""
    #: Whether the columns also go, unchanged, to a learner.
    raw: bool = False
    #: Whether resampling and folds keep each level of this id whole, also without clusters. So it
    #: is for the units of an estimator that needs all of a unit's rows. Each must lie in one
    #: cluster.
    kept_whole: bool = False
    #: Whether the levels are arms of treatment. Those of any other id are individuals, such as
    #: firms, and a bootstrap's second copy of a firm becomes a new firm.
    is_arm: bool = False
    #: Whether the treatment is the product of this indicator and the others that are so marked.
    #: The first of them says who was assigned.
    marks_cell: bool = False

    @property
    def is_id(self) -> bool:
        return self.kind in ("id", "ids", "slopes") and not self.is_arm

    def named(self) -> list[Any]:
        """List the columns that it names, without a table. Text like a formula is taken as one."""
        if self.kind == "terms" and is_formula(self.columns):
            with suppress(ImportError, ParameterError):  # It may be a label. If not, fit says so.
                terms = parse_formula(self.columns, "terms")
                return list(dict.fromkeys(x for term in terms for v in term for x in v.labels))
        return list(flatten(self.columns))


def columns_named(roles: Mapping[str, Role]) -> list[Any] | None:
    """List the columns that the roles name; None if they may take any others too."""
    unnamed = "covariates" in roles and roles["covariates"].columns is None
    if unnamed or any(role.kind == "everything" for role in roles.values()):
        return None
    return [key for role in roles.values() for key in role.named()]


def collected_for(roles: Callable[[], Mapping[str, Role]], X: Data, *vectors: Data) -> Data:
    """Collect a polars query in the columns that the roles and the vectors name."""
    if not is_lazy(X):
        return X
    wanted = columns_named(roles())
    return collected(X, wanted and [*wanted, *map(column_name, vectors)])


def flatten(columns: Any) -> Iterator[Any]:
    if columns is None:
        return
    if isinstance(columns, str) or not np.iterable(columns):
        yield columns
    else:
        for part in columns.items() if isinstance(columns, Mapping) else columns:
            yield from flatten(part)


def refuse_values(table: Table, name: str, role: Role) -> None:
    """Recognise a value for each row, given where the names of columns belong."""
    is_sequence = isinstance(role.columns, list | np.ndarray | pd.Index | range)
    if is_sequence and len(table.labels) < len(role.columns) == table.n_rows:
        raise InputError(f"{name} takes names of columns of X, not values. Put the values in X.")


def entries_of(table: Table, name: str, role: Role) -> tuple[Entry, ...]:
    if role.kind == "slopes":
        return _slope_entries(table, name, role.columns)
    entries = [_entry(table, name, role, key) for key in as_list(role.columns, table)]
    if role.kind == "ids" and isinstance(role.columns, tuple) and len(entries) > 1:
        warn(
            f"{name}={role.columns!r} is read as separate columns. To silence this warning, write "
            f"{list(role.columns)!r} for that, or {[role.columns]!r} for their interaction.",
            DataWarning,
        )
    if len(entries) > 1 and role.kind not in ("ids", "terms"):
        raise ParameterError(f"{name} takes one column; got {listing(role.columns)}.")
    if len(set(map(frozenset, entries))) < len(entries):
        raise ParameterError(f"{name} names a column twice: {listing(role.columns, 30)}.")
    return tuple(entries)


def _entry(table: Table, name: str, role: Role, key: Any) -> Entry:
    interacts = role.kind == "ids" and isinstance(key, tuple) and key and key not in table
    return tuple(table.resolve(part, name, role.hint) for part in (key if interacts else [key]))


def _slope_entries(table: Table, name: str, slopes: Any) -> tuple[Entry, ...]:
    if slopes is not None and not isinstance(slopes, Mapping):
        raise ParameterError(
            f"{name} is a dict from groups to their variables, such as {{'state': 'year'}}; got "
            f"{slopes!r}."
        )
    entries = [
        (*_entry(table, name, Role("ids", None), groups), table.resolve(variable, name))
        for groups, variables in (slopes or {}).items()
        for variable in as_list(variables, table)
    ]
    if len(set(entries)) < len(entries):
        raise ParameterError(f"{name} names a slope twice. For a square, add a column of squares.")
    return tuple(entries)
