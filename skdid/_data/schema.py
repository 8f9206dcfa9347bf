"""Which columns of X play which role, and reading them into a `Sample`."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Factor, Numeric, Raw
from skdid._data.designs.copies import is_source, outcome_as_term, warn_of_source
from skdid._data.designs.terms import (
    Term,
    check_all_terms,
    check_transforms,
    for_learners,
    learn_terms,
    resolve_terms,
)
from skdid._data.frames.containers import collected
from skdid._data.frames.table import Table, with_declared_order
from skdid._data.frames.vectors import as_vector, column_name, name_of
from skdid._data.partitioned.columns import read_alike
from skdid._data.reader import Entry, Kind, Reader, TrendCalendars
from skdid._data.resample import untagged, with_tags
from skdid._data.roles import Role, entries_of, refuse_values
from skdid._data.sample import SHARED_ID_ROLES, Sample
from skdid._data.sharing import SharedWork, recall
from skdid._data.values import parse
from skdid._data.values.labels import (
    Pair,
    find_classes,
    find_outcome_pair,
    find_pair,
    read_classes,
    read_outcome,
)
from skdid._data.values.time import Calendar
from skdid._utils.messages import counted, note, quiet
from skdid._utils.pooling import anywhere, pooled
from skdid._utils.typing import Data, Floats
from skdid.exceptions import InputError, ParameterError

#: A column that one model names for itself is still among the default covariates of the other.
OWN_COVARIATES = ("propensity_covariates", "outcome_covariates")
#: The kinds of role whose columns may hold two labels. A dose may be numbers instead, as y may.
_PAIR_FINDERS = {"binary": find_pair, "dose": find_outcome_pair}
#: By role, its kind and its columns.
Resolved = Mapping[str, tuple[Kind, tuple[Entry, ...]]]


@dataclass(frozen=True, eq=False)
class Schema:
    """Roles resolved against the columns that `fit` saw."""

    labels: tuple[Hashable, ...]
    named: bool
    roles: Resolved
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
    #: The terms of each role that has products or a formula. Its entries are then the columns used.
    terms: tuple[tuple[str, tuple[Term, ...]], ...] = ()
    #: Whether the model has a constant, which the base level of a product then goes into.
    has_constant: bool = True
    #: None until a fit has read its rows.
    trend_calendars: TrendCalendars | None = ()
    #: The roles that were declared so. `Sample` describes these three.
    id_roles: tuple[str, ...] = ()
    whole_role: str | None = None
    cell_roles: tuple[str, ...] = ()

    @classmethod
    def resolve(
        cls, table: Table, roles: Mapping[str, Role], y: Data = None, sample_weight: Data = None
    ) -> Schema:
        """Find each role's columns. `covariates=None` takes those that have no other role."""
        if (table.whole or table).n_rows < 2:
            size = "1 sample" if table.n_rows else "no rows"
            raise InputError(f"X has {size}, and a fit needs at least two rows.")
        resolved = {}
        terms = []
        for name, role in roles.items():
            refuse_values(table, name, role)
            found = None
            if role.kind == "terms":
                found = resolve_terms(role.columns, table, name, role.hint)
            if found is None:
                resolved[name] = role.kind, entries_of(table, name, role)
            else:
                used = dict.fromkeys(x for term in found for v in term.variables for x in v.labels)
                resolved[name] = role.kind, tuple((label,) for label in used)
                terms.append((name, found))
            if role.required and not resolved[name][1]:
                raise ParameterError(f"{name} is required: name a column of X.")
        outcome_column = column_name(y)
        weights_column = column_name(sample_weight)
        default_covariates = "covariates" in roles and roles["covariates"].columns is None
        if default_covariates:
            vectors = [name for name in (outcome_column, weights_column) if name is not None]
            resolved["covariates"] = "terms", _without_role(table, resolved, vectors)
        pairs = {
            role: _PAIR_FINDERS[kind](_values(table, entry[0], role), table.name(entry[0]))
            for role, (kind, entries) in resolved.items()
            if kind in _PAIR_FINDERS
            for entry in entries
        }
        return cls(
            table.labels,
            table.named,
            resolved,
            tuple(role for role in roles if roles[role].raw),
            outcome=name_of(y),
            weights=None if sample_weight is None else name_of(sample_weight, "sample_weight"),
            outcome_column=outcome_column,
            weights_column=weights_column,
            pairs=tuple((role, pair) for role, pair in pairs.items() if pair),
            default_covariates=default_covariates,
            terms=tuple(terms),
            trend_calendars=None,
            id_roles=tuple(name for name, role in roles.items() if role.is_id),
            whole_role=next((name for name, role in roles.items() if role.kept_whole), None),
            cell_roles=tuple(name for name, role in roles.items() if role.marks_cell),
        )

    def with_outcome(self, table: Table, y: Data, classifies: bool) -> Schema:
        """Find the labels of y, if it has any."""
        with quiet():
            if table.whole:
                series = _values(table, y, "y")
            else:
                series = with_declared_order(as_vector(untagged(y)[0], "y", table))
        if classifies:
            return replace(self, classes=find_classes(series, self.outcome))
        pair = find_outcome_pair(series, self.outcome)
        return replace(self, pairs=(*self.pairs, ("y", pair))) if pair else self

    def labels_of(self, role: str) -> list[Hashable]:
        return [label for entry in self.roles.get(role, ("ids", ()))[1] for label in entry]

    @property
    def _times(self) -> list[Hashable]:
        """The labels of the columns that the estimator or its kernel reads as periods."""
        roles = (role for role, (kind, _) in self.roles.items() if kind in ("time", "periods"))
        return [label for role in roles for label in self.labels_of(role)]

    def names_of(self, role: str) -> list[str]:
        """Name a role's columns and interactions as tables do."""
        if role in (terms := dict(self.terms)):
            return [term.name for term in terms[role]]
        kind, entries = self.roles.get(role, ("ids", ()))
        names = [[f"{'' if self.named else 'x'}{label}" for label in entry] for entry in entries]
        if kind == "slopes":
            return [f"{':'.join(groups)}[{variable}]" for *groups, variable in names]
        return list(map(":".join, names))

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
        if not (table.whole or table).n_rows:
            raise InputError("X has no rows.")
        name = name_of(y)
        y, tags = untagged(y)
        outcome = None if y is None else as_vector(y, "y", table)
        wanted = {role: held for role, held in self.roles.items() if only is None or role in only}
        # Fits that share a table differ only in y. Any other reading of it has its own roles.
        shared = table.shared if y is not None else None
        read_plain = partial(self._read_plain, table, sample_weight, wanted)
        sample, reader = recall(shared, "columns", wanted, read_plain)
        if outcome is not None:
            if sample.source_rows is not None:
                outcome = outcome.iloc[sample.source_rows]
            read = partial(read_outcome, name=name, pair=dict(self.pairs).get("y"))
            if self.classes is not None:
                read = partial(read_classes, name=name, classes=self.classes)
            sample = sample.for_outcome(read_alike(read, outcome, table.distinct(column_name(y))))
        if terms := {role: held for role, held in self.terms if role in wanted}:
            # The terms learn their levels from the rows that have an outcome.
            inputs = (wanted, sample.lacks("y").tobytes()) if shared else None
            with_terms = partial(self._with_terms, sample, terms, reader.with_same_columns())
            sample = recall(shared, "terms", inputs, with_terms).for_outcome(*sample.columns("y"))
        return sample if tags is None else with_tags(sample, tags)

    def reader(self, table: Table) -> Reader:
        return Reader(table, self.calendar, dict(self.pairs), self._times, self.trend_calendars)

    def _read_plain(
        self,
        table: Table,
        sample_weight: Data,
        wanted: Resolved,
    ) -> tuple[Sample, Reader]:
        """Read the weights, and the roles that have neither products nor a formula."""
        n_input = table.n_rows
        shared = table.shared and SharedWork()
        rows = None
        weights = None if sample_weight is None else _read_weights(sample_weight, table)
        if weights is not None and not weights.values.all():
            rows = np.flatnonzero(weights.values)
            table = table.take(rows)
            weights = weights.take(rows)
        if n_zero := pooled(n_input - table.n_rows):
            note(f"Dropped {counted(n_zero, 'row')} with a weight of zero.")
        reader = self.reader(table)
        plain = {role: held for role, held in wanted.items() if role not in dict(self.terms)}
        reader.read_ahead(plain)
        roles = {
            role: tuple(column for entry in entries for column in reader.columns(role, kind, entry))
            for role, (kind, entries) in plain.items()
        }
        if roles.get("absorb_slopes") and not roles.get("absorb") and self.has_constant:
            # The constant is absorbed too.
            constant = Factor.of("Intercept", np.zeros(table.n_rows, np.intp), pd.Index([0]))
            roles["absorb"] = (constant,)
        raw = {role: self._raw_columns(table, role) for role in self.raw if role in roles}
        if weights is not None:
            roles["sample_weight"] = (weights,)
        sample = Sample(
            roles,
            table.n_rows,
            n_input,
            source_rows=rows,
            calendar=reader.calendar,
            raw=raw,
            trend_calendars=tuple(reader.trend_calendars.items()),
            id_roles=tuple(dict.fromkeys(SHARED_ID_ROLES + self.id_roles)),
            whole_role=self.whole_role,
            cell_roles=self.cell_roles,
            shared=shared,
        )
        return sample, reader

    def _raw_columns(self, table: Table, role: str) -> tuple[Raw, ...]:
        kind, _ = self.roles[role]
        labels = table.labels if kind == "everything" else self.labels_of(role)
        return tuple(
            Raw(table.name(label), label if table.named else None, table.column(label, role))
            for label in labels
        )

    def _with_terms(
        self, sample: Sample, terms: dict[str, tuple[Term, ...]], reader: Reader
    ) -> Sample:
        """Add the columns of products and formulas. A fit first learns their levels."""
        learning = any(term.encodings is None for held in terms.values() for term in held)
        if learning:
            check_transforms(chain(*terms.values()), sample.n_rows)
        parts = {role: [reader.parts(role, term) for term in terms[role]] for role in terms}
        if learning:
            used = [c for held in parts.values() for term in held for part in term for c in part]
            whole = sample.assign("variables", *used)
            complete = ~whole.lacks(*whole.roles)
            if not anywhere(complete, usually=True):
                whole.complete("drop")  # This raises the error that names the empty columns.
            exogenous = parts.get("covariates", [[[c]] for c in sample.columns("covariates")])
            absorbed = self.roles.get("absorb", ("ids", ()))[1]
            for role, held in parts.items():
                pairs = dict(zip(terms[role], held, strict=True))
                if role == "second_stage":  # It is a regression of its own, without a constant.
                    terms[role] = learn_terms(pairs, complete, (), (), False)
                else:
                    terms[role] = learn_terms(
                        pairs, complete, exogenous, absorbed, self.has_constant
                    )
            check_all_terms(chain(*terms.values()), sample.n_rows)
        raw = dict(sample.raw)
        for role, held in parts.items():
            pairs = dict(zip(terms[role], held, strict=True))
            with quiet() if learning else nullcontext():  # Incomplete rows may have other levels.
                sample = sample.assign(role, *(c for t, p in pairs.items() for c in t.columns(p)))
            if role in self.raw:
                raw[role] = for_learners(pairs, reader.table, role)
        calendars = tuple(reader.trend_calendars.items())
        return replace(sample, raw=raw, terms=tuple(terms.items()), trend_calendars=calendars)

    def refuse_outcome_as_term(self, sample: Sample) -> None:
        """Refuse a regressor that is the outcome, and warn of a default one that is its source."""
        for role, (kind, _) in self.roles.items():
            for column in sample.roles[role] if kind == "terms" else ():
                if isinstance(column, Numeric) and _same(column.values, sample.y):
                    is_default = role == "covariates" and self.default_covariates
                    raise outcome_as_term(column.name, role, is_default)
        for column in sample.numerics("covariates") if self.default_covariates else ():
            if is_source(column.values, sample.y, column.name == self.outcome):
                warn_of_source(column.name)


def _without_role(table: Table, roles: Resolved, vectors: list[str]) -> tuple[Entry, ...]:
    """List the columns that have no role, and are not y or the weights."""
    taken: set[Hashable] = set(vectors)
    for name, (_, entries) in roles.items():
        if name not in OWN_COVARIATES:
            taken.update(label for entry in entries for label in entry)
    return tuple((table.resolve(x, "covariates"),) for x in table.labels if x not in taken)


def _values(table: Table, label: Hashable, role: str) -> pd.Series:
    """Return a column; or, in a partition, the values that it has in the whole frame."""
    distinct = table.distinct(label)
    return with_declared_order(table.column(label, role) if distinct is None else distinct)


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
    mean = positive.mean() if positive.size else 0.0
    if table.whole:
        mean = table.whole.mean_weight
    if not mean:
        raise InputError(f"Every {name} is zero or missing. Give some rows a weight.")
    return replace(weights, values=weights.values / mean)


def _same(column: Floats, y: Floats) -> bool:
    """Say whether a varying column is y, up to the rounding of single precision."""
    # The largest gap, the highest y and minus the lowest, so that one maximum pools all three.
    extremes = [np.inf, 0, 0]
    first = slice(50)  # Nearly every column differs from y here, which spares a pass.
    if (np.abs(column[first] - y[first]) <= 1e-7 * np.abs(y[first])).all():
        extremes = [x.max(initial=-np.inf) for x in (np.abs(column - y), y, -y)]
    gap, highest, minus_lowest = pooled(extremes, np.maximum)
    return bool(0 <= gap < 1e-6 * (highest + minus_lowest))
