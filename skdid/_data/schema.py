"""Which columns of X play which role, and reading them into a `Sample`."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from skdid._data import parse
from skdid._data.cohorts import read_cohort
from skdid._data.columns import Column, Factor, Numeric, Raw, interact
from skdid._data.labels import (
    Pair,
    find_classes,
    find_outcome_pair,
    find_pair,
    read_binary,
    read_classes,
    read_outcome,
)
from skdid._data.resample import untagged, with_tags
from skdid._data.sample import Sample
from skdid._data.table import (
    Table,
    as_list,
    as_vector,
    collected,
    column_name,
    name_of,
    with_declared_order,
)
from skdid._data.time import Calendar, read_time
from skdid._utils.messages import counted, listing, note, quiet, warn
from skdid._utils.threads import MIN_ROWS, each
from skdid._utils.typing import Data
from skdid.exceptions import DataWarning, InputError, ParameterError

#: "ids" and "terms" take any number of columns, the others one. "everything" names none, and
#: stands for all columns of X, unchecked.
Kind = Literal["id", "ids", "terms", "binary", "time", "cohort", "everything"]
#: The labels of one column, or of those in an interaction.
Entry = tuple[Hashable, ...]

_READERS: dict[str, Callable[[pd.Series, str], Column]] = {
    "id": parse.read_ids,
    "ids": parse.read_ids,
    "terms": parse.read_covariate,
    "binary": read_binary,
}


class Role(NamedTuple):
    """How an estimator wants the columns named by one of its parameters to be read."""

    kind: Kind
    columns: Any
    required: bool = False
    #: What else the parameter accepts, for when a column is not found.
    hint: str = ""
    #: Whether the columns also go, unchanged, to a learner.
    raw: bool = False


@dataclass(frozen=True, eq=False)
class Schema:
    """Roles resolved against the columns that `fit` saw."""

    labels: tuple[Hashable, ...]
    named: bool
    roles: Mapping[str, tuple[Kind, tuple[Entry, ...]]]
    raw: tuple[str, ...] = ()
    calendar: Calendar | None = None
    #: The two labels of y, for a classifier. The second is the event.
    classes: Any = None
    outcome: str = "y"
    #: What to call the weights, if there are any.
    weights: str | None = None
    #: The columns by which y and the weights were given, if they were.
    outcome_column: str | None = None
    weights_column: str | None = None
    #: By role, the labels that are read as 0 and 1 in "y" and in binary columns.
    pairs: tuple[tuple[str, Pair], ...] = ()
    #: Whether the covariates are all columns without a role.
    default_covariates: bool = False

    @classmethod
    def resolve(
        cls, table: Table, roles: Mapping[str, Role], y: Data = None, sample_weight: Data = None
    ) -> Schema:
        """Find each role's columns. `covariates=None` takes those that have no other role."""
        if table.n_rows < 2:
            found = "1 sample" if table.n_rows else "no rows"
            raise InputError(f"X has {found}, and a fit needs at least two rows.")
        resolved = {name: (role.kind, _entries(table, name, role)) for name, role in roles.items()}
        named = column_name(y), column_name(sample_weight)
        if default := "covariates" in roles and roles["covariates"].columns is None:
            taken = {label for _, held in resolved.values() for entry in held for label in entry}
            free = (x for x in table.labels if x not in taken and (x is None or x not in named))
            resolved["covariates"] = "terms", tuple((table.resolve(x, "covariates"),) for x in free)
        pairs = {
            role: find_pair(with_declared_order(table.column(entry[0], role)), table.name(entry[0]))
            for role, (kind, entries) in resolved.items()
            for entry in entries * (kind == "binary")
        }
        return cls(
            table.labels,
            table.named,
            resolved,
            tuple(role for role in roles if roles[role].raw),
            outcome=name_of(y),
            weights=None if sample_weight is None else name_of(sample_weight, "sample_weight"),
            outcome_column=named[0],
            weights_column=named[1],
            pairs=tuple((role, pair) for role, pair in pairs.items() if pair),
            default_covariates=default,
        )

    def with_outcome(self, table: Table, y: Data, classifies: bool) -> Schema:
        """Find the labels of y, if it has any."""
        with quiet():
            series = with_declared_order(as_vector(untagged(y)[0], "y", table))
        if classifies:
            return replace(self, classes=find_classes(series, self.outcome))
        pair = find_outcome_pair(series, self.outcome)
        return replace(self, pairs=(*self.pairs, ("y", pair))) if pair else self

    def labels_of(self, role: str) -> list[Hashable]:
        return [label for entry in self.roles.get(role, ("ids", ()))[1] for label in entry]

    def names_of(self, role: str) -> list[str]:
        """Name a role's columns and interactions as tables do."""
        entries, prefix = self.roles.get(role, ("ids", ()))[1], "" if self.named else "x"
        return [":".join(f"{prefix}{label}" for label in entry) for entry in entries]

    def codings(self) -> dict[str, Pair]:
        """Return, by column, the two labels that were read as 0 and 1."""
        pairs = dict(self.pairs) | ({} if self.classes is None else {"y": tuple(self.classes)})
        names = {role: self.outcome if role == "y" else self.names_of(role)[0] for role in pairs}
        return {names[role]: pair for role, pair in pairs.items()}

    def match(self, X: Data, owner: str, roles: Collection[str], *vectors: Data) -> Table:
        """View new data under the fit's labels: by name if both have names, else by position."""
        wanted = [label for role in roles for label in self.labels_of(role)]
        everything = not self.named or any(kind == "everything" for kind, _ in self.roles.values())
        table = Table.of(
            collected(X, None if everything else [*wanted, *map(column_name, vectors)])
        )
        if table.named and self.named:
            return table
        if len(table.labels) != len(self.labels):
            raise InputError(
                f"X has {len(table.labels)} features, but {owner} is expecting "
                f"{len(self.labels)} features as input. Without names on both sides, columns are "
                "matched by position."
            )
        return replace(table, labels=self.labels, named=self.named)

    def read(
        self,
        table: Table,
        y: Data = None,
        sample_weight: Data = None,
        only: Collection[str] | None = None,
    ) -> Sample:
        """Read the roles, or `only` some. Rows of weight zero go; incomplete ones stay."""
        n_input, rows = table.n_rows, None
        if not n_input:
            raise InputError("X has no rows.")
        name, (y, tags) = name_of(y), untagged(y)
        outcome = None if y is None else as_vector(y, "y", table)
        weights = None if sample_weight is None else _read_weights(sample_weight, table)
        if weights is not None and not weights.values.all():
            rows = np.flatnonzero(weights.values)
            note(f"Dropped {counted(n_input - rows.size, 'row')} with a weight of zero.")
            table, weights = table.take(rows), weights.take(rows)
            outcome = None if outcome is None else outcome.iloc[rows]
        reader = _Reader(table, self.calendar, dict(self.pairs))
        wanted = {role: held for role, held in self.roles.items() if only is None or role in only}
        reader.read_ahead(wanted)
        roles = {
            role: tuple(reader.read(role, kind, entry) for entry in entries)
            for role, (kind, entries) in wanted.items()
        }
        if outcome is not None and self.classes is not None:
            roles["y"] = (read_classes(outcome, name, self.classes),)
        elif outcome is not None:
            roles["y"] = (read_outcome(outcome, name, dict(self.pairs).get("y")),)
        if weights is not None:
            roles["sample_weight"] = (weights,)
        raw = {
            role: tuple(
                Raw(table.name(label), label if table.named else None, table.column(label, role))
                for label in (
                    table.labels if self.roles[role][0] == "everything" else self.labels_of(role)
                )
            )
            for role in self.raw
            if role in roles
        }
        sample = Sample(roles, table.n_rows, n_input, rows, reader.calendar, raw)
        return sample if tags is None else with_tags(sample, tags)

    def refuse_outcome_as_term(self, sample: Sample) -> None:
        """Refuse a regressor that is the outcome itself."""
        for role, (kind, _) in self.roles.items():
            for column in sample.roles[role] if kind == "terms" else ():
                if isinstance(column, Numeric) and _same(column.values, sample.y):
                    raise InputError(
                        f"Column {column.name!r}, among the {role}, is equal to y, the outcome. "
                        + (
                            f"List the {role} that you want, or give y by its column's name."
                            if role == "covariates" and self.default_covariates
                            else f"Leave it out of {role}."
                        )
                    )


class _Reader:
    """Reads each column once, however many roles it has."""

    def __init__(self, table: Table, calendar: Calendar | None, pairs: Mapping[str, Pair]) -> None:
        self.table, self.calendar, self.pairs = table, calendar, pairs
        self._done: dict[tuple[Hashable, Any], Column] = {}

    def read_ahead(self, roles: Mapping[str, tuple[Kind, tuple[Entry, ...]]]) -> None:
        """Read long columns side by side, if they are of a kind that gives no warning."""
        if self.table.n_rows < MIN_ROWS:
            return
        jobs = {}
        for role, (kind, entries) in roles.items():
            for label in (entry[0] for entry in entries if len(entry) == 1 and kind in _READERS):
                series = self.table.column(label, role)
                if series.dtype.kind in ("iu" if kind in ("id", "ids") else "iufb"):
                    jobs[label, _READERS[kind]] = partial(
                        _READERS[kind], series, self.table.name(label)
                    )
        self._done |= zip(jobs, each(operator.call, jobs.values(), self.table.n_rows), strict=True)

    def read(self, role: str, kind: Kind, entry: Entry) -> Column:
        if len(entry) > 1:
            return interact([cast(Factor, self.read(role, kind, (label,))) for label in entry])
        key = entry[0], _READERS.get(kind, kind)
        if key not in self._done:
            series, name = self.table.column(entry[0], role), self.table.name(entry[0])
            self._done[key] = self._parse(role, kind, series, name)
        return self._done[key]

    def _parse(self, role: str, kind: Kind, series: pd.Series, name: str) -> Column:
        if kind == "time":
            factor, self.calendar = read_time(with_declared_order(series), name, self.calendar)
            return factor
        if kind == "cohort":
            return read_cohort(series, name, cast(Calendar, self.calendar))
        if kind == "binary":
            return read_binary(series, name, self.pairs.get(role))
        return _READERS[kind](series, name)


def columns_named(roles: Mapping[str, Role]) -> list[Any] | None:
    """List the columns that the roles name; None if they may take any others too."""
    unnamed = "covariates" in roles and roles["covariates"].columns is None
    if unnamed or any(role.kind == "everything" for role in roles.values()):
        return None
    return list(flatten([role.columns for role in roles.values()]))


def flatten(columns: Any) -> Iterator[Any]:
    if isinstance(columns, str) or not np.iterable(columns):
        yield from [columns] * (columns is not None)
    else:
        for part in columns:
            yield from flatten(part)


def _entries(table: Table, name: str, role: Role) -> tuple[Entry, ...]:
    entries: list[Entry] = []
    for key in as_list(role.columns, table):
        interacts = role.kind == "ids" and isinstance(key, tuple) and key and key not in table
        parts = key if interacts else [key]
        entries.append(tuple(table.resolve(part, name, role.hint) for part in parts))
    if role.kind == "ids" and isinstance(role.columns, tuple) and len(entries) > 1:
        warn(
            f"{name}={role.columns!r} is read as separate columns. To silence this warning, write "
            f"{list(role.columns)!r} for that, or {[role.columns]!r} for their interaction.",
            DataWarning,
        )
    if role.required and not entries:
        raise ParameterError(f"{name} is required: name a column of X.")
    if len(entries) > 1 and role.kind not in ("ids", "terms"):
        raise ParameterError(f"{name} takes one column; got {listing(role.columns)}.")
    if len(set(map(frozenset, entries))) < len(entries):
        raise ParameterError(f"{name} names a column twice: {listing(role.columns, 30)}.")
    return tuple(entries)


def _read_weights(sample_weight: Data, table: Table) -> Numeric:
    if np.isscalar(sample_weight) and not isinstance(sample_weight, str):
        sample_weight = np.full(table.n_rows, sample_weight)
    name = column_name(sample_weight) or "sample_weight"
    weights = parse.read_numbers(as_vector(sample_weight, "sample_weight", table), name)
    if n_negative := int((weights.values < 0).sum()):
        raise InputError(
            f"{name} is negative in {counted(n_negative, 'row')}. Use zero to drop a row."
        )
    positive = weights.values[weights.values > 0]
    if not positive.size:
        raise InputError(f"Every {name} is zero or missing. Give some rows a weight.")
    return replace(weights, values=weights.values / positive.mean())


def _same(column: Any, y: Any) -> bool:
    """Say whether a varying column is y, up to the rounding of single precision."""
    if not (np.abs(column[:50] - y[:50]) <= 1e-7 * np.abs(y[:50])).all():
        return False
    return bool(np.abs(column - y).max() < 1e-6 * np.ptp(y))
