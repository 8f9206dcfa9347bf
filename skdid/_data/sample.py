"""The validated rows that an estimator works on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any, cast

import numpy as np
import pandas as pd

from skdid._data.columns import Column, Factor, Numeric, Raw
from skdid._data.designs.terms import Term
from skdid._data.frames.table import Namesake
from skdid._data.sharing import SharedWork, recall
from skdid._data.values.parse import with_plain_numbers
from skdid._data.values.time import Calendar
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted, warn
from skdid._utils.pooling import count, is_partitioned, pooled
from skdid._utils.threads import each
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import DroppedRowsWarning, InputError

#: These hold ids in any estimator, also where it fills them itself.
SHARED_ID_ROLES = ("cluster", "absorb", "absorb_slopes")
# Columns that no user names. They are kept as roles, so that they follow any selection of rows.
_ORIGIN = "origin"
_PARTNERS = "partners"
_LEFT_OUT = "left out"


@dataclass(frozen=True, eq=False)
class Sample:
    """Columns by role, all of the same rows. The outcome has the role "y"."""

    roles: Mapping[str, tuple[Column, ...]]
    n_rows: int
    #: The number of rows of X, and the position there of each row here (None: all, in order).
    n_input: int
    source_rows: Ints | None = None
    calendar: Calendar | None = None
    #: The original columns of the roles that go to a learner.
    raw: Mapping[str, tuple[Raw, ...]] = field(default_factory=dict)
    #: All randomness of a fit and its refits derives from this.
    seed: int = 0
    #: The rows from which these were computed, if they are differences.
    parent: Sample | None = None
    #: The estimator's `cov_type`, if that says which periods or places have correlated errors.
    kernel: Any = None
    #: The terms of each role that has products or a formula.
    terms: tuple[tuple[str, tuple[Term, ...]], ...] = ()
    #: By label, the calendars on which the variables of trends were counted.
    trend_calendars: tuple[tuple[Hashable, Calendar], ...] = ()
    #: What a fit chose in view of all its rows, such as who the controls are. A refit on some of
    #: the rows keeps to it. None leaves the choice to the next fit.
    choices: Any = None
    #: Whether learners get rows that lack covariates, which the built-in models cannot take.
    passes_missing: bool = False
    #: The roles whose levels a bootstrap's second copy of a block must not share with the first.
    id_roles: tuple[str, ...] = SHARED_ID_ROLES
    #: The id whose levels resampling and folds keep whole, if there are no clusters.
    whole_role: str | None = None
    #: The indicators whose product is the treatment, as a group's and a later period's are.
    cell_roles: tuple[str, ...] = ()
    #: Set while several outcomes are fitted on these very rows.
    shared: SharedWork | None = None

    @property
    def families(self) -> dict[str, tuple[str, ...]]:
        """The names of the regressors that each product or transform became."""
        return {
            term.name: term.names
            for _, held in self.terms
            for term in held
            if len(term.variables) > 1 or term.names[0].startswith(f"{term.name}[")
        }

    @cached_property
    def n_total(self) -> int:
        """The number of rows in all partitions."""
        return int(pooled(self.n_rows))

    @property
    def y(self) -> Floats:
        return self.values("y")

    @property
    def weights(self) -> Floats | None:
        return self.values("sample_weight") if self.has("sample_weight") else None

    @property
    def rows(self) -> Ints:
        return np.arange(self.n_rows) if self.source_rows is None else self.source_rows

    @property
    def mask(self) -> Bools:
        """Which rows of X are here, or were merged into a row here."""
        mask = recall(self.shared, "mask", None, self._own_mask).copy()
        for partner in self.numerics(_PARTNERS):
            mask[partner.values] = True
        return mask

    def _own_mask(self) -> Bools:
        mask = np.full(self.n_input, self.source_rows is None)
        if self.source_rows is not None:
            mask[self.source_rows] = True
        return mask

    @property
    def blocks(self) -> Factor | None:
        """What resampling and folds keep whole: clusters, or else units. None is single rows."""
        for role in (_LEFT_OUT, "cluster"):
            if self.has(role):
                return self.factor(role)
        return self.whole_units

    @property
    def whole_units(self) -> Factor | None:
        """The units that must not be split, whatever the clusters."""
        role = self.whole_role
        return self.factor(role) if role and self.has(role) else None

    def keeping_whole(self, role: str) -> Sample:
        """Keep an id's levels whole if there are no clusters, without requiring that they nest."""
        return replace(self, whole_role=role)

    def leaving_out(self, sets: Factor) -> Sample:
        """Make one dimension of multiway clusters the blocks of a jackknife."""
        return self.assign(_LEFT_OUT, sets)

    @property
    def origins(self) -> Floats | None:
        """Numbers that are equal in all copies of one block, which a bootstrap has drawn."""
        return self.values(_ORIGIN) if self.has(_ORIGIN) else None

    def with_origins(self, origins: Ints) -> Sample:
        return self.assign(_ORIGIN, Numeric(_ORIGIN, origins))

    def with_partners(self, rows: Ints) -> Sample:
        """Record for each row a second row of X that went into it, as into a difference."""
        return self.assign(_PARTNERS, Numeric(_PARTNERS, rows))

    @property
    def grouping_roles(self) -> list[str]:
        """The roles that tell a splitter which rows belong together."""
        return [role for role in ("cluster", self.whole_role, _ORIGIN) if role]

    def by_input_row(self, values: Floats) -> Any:
        """Lay out these rows' values for all rows of X, with NaN in the others.

        On a Dask frame nobody has all rows, so that gives None.
        """
        if is_partitioned():
            return None
        if self.source_rows is None:
            return values
        out = np.full((self.n_input, *values.shape[1:]), np.nan)
        for rows in (self.rows, *(partner.values for partner in self.numerics(_PARTNERS))):
            out[rows] = values
        return out

    def has(self, role: str) -> bool:
        return bool(self.roles.get(role))

    def columns(self, *roles: str) -> list[Column]:
        return [column for role in roles for column in self.roles.get(role, ())]

    def values(self, role: str) -> Floats:
        return cast(Numeric, self.roles[role][0]).values

    def numerics(self, *roles: str) -> list[Numeric]:
        return [column for column in self.columns(*roles) if isinstance(column, Numeric)]

    def factors(self, role: str) -> tuple[Factor, ...]:
        return cast(tuple[Factor, ...], self.roles.get(role, ()))

    def factor(self, role: str) -> Factor:
        return self.factors(role)[0]

    def name(self, role: str) -> str:
        return self.roles[role][0].name

    def times(self) -> Floats:
        """Return each row's position on the calendar."""
        time = self.factor("time")
        return np.append(time.levels.to_numpy(), np.nan)[time.codes]

    @property
    def period_step(self) -> int:
        """The length of a period in event time: 2 for biennial years."""
        return cast(Calendar, self.calendar).spacing

    def period_label(self, position: float) -> Any:
        return cast(Calendar, self.calendar).label(position)

    def assign(self, role: str, *columns: Column) -> Sample:
        # Work that is shared is overwritten for each new y, which so must mean a new fit.
        shared = None if role == "y" else self.shared
        return replace(self, roles={**self.roles, role: columns}, shared=shared)

    def for_outcome(self, *y: Column) -> Sample:
        """Give the rows the y of the next fit, with the work that earlier fits have left."""
        return replace(self.assign("y", *y), shared=self.shared)

    def with_raw(self, role: str, name: str, values: Floats) -> Sample:
        """Append a computed column to those that a role gives to learners, if it gives any."""
        if role not in self.raw:
            return self
        label = name if any(column.label is not None for column in self.raw[role]) else None
        return replace(
            self, raw={**self.raw, role: (*self.raw[role], Raw(name, label, pd.Series(values)))}
        )

    def features(self, *roles: str) -> Any:
        """Return columns for a learner, not encoded: in a frame, or in an array if X was one."""
        columns = [column for role in roles for column in self.raw[role]]
        values = [with_plain_numbers(c.series, c.name).reset_index(drop=True) for c in columns]
        if all(column.label is None for column in columns):
            return np.column_stack([series.to_numpy() for series in values])
        # scikit-learn refuses a frame whose labels are partly text, so then all become text.
        is_mixed = len({isinstance(column.label, str) for column in columns}) > 1
        is_mixed |= any(isinstance(column.label, Namesake) for column in columns)
        labels = [column.name if is_mixed else column.label for column in columns]
        return pd.DataFrame(dict(zip(labels, values, strict=True)), copy=True)

    def take(self, rows: Any, ready: Mapping[Any, Column] | None = None) -> Sample:
        """Select rows by their positions, or all by a slice.

        A column that plays several roles stays one object. `ready` gives some columns' results.
        """
        taken = dict(ready or {})
        left = [column for column in self._columns() if column not in taken]
        # A slice is too cheap for threads, and partitions must make their calls in one order.
        in_one_thread = isinstance(rows, slice) or is_partitioned()
        found = each(methodcaller("take", rows), left, 0 if in_one_thread else rows.size)
        taken |= zip(left, found, strict=True)
        roles = {role: tuple(map(taken.__getitem__, held)) for role, held in self.roles.items()}
        raw = {role: tuple(column.take(rows) for column in held) for role, held in self.raw.items()}
        if isinstance(rows, slice):
            return replace(self, roles=roles, raw=raw)
        source = rows if self.source_rows is None else self.source_rows[rows]
        selected = replace(self, roles=roles, raw=raw, n_rows=rows.size, source_rows=source)
        return replace(selected, shared=None)

    def with_rows_of(self, role: str, rows: Ints) -> Sample:
        """Give each row the values that another row has in one role's columns."""

        def moved(column: Column) -> Column:
            if isinstance(column, Numeric):
                return column.take(rows)
            return replace(column, codes=column.codes[rows])

        raw = {r: tuple(c.take(rows) for c in held) for r, held in self.raw.items() if r == role}
        return replace(self.assign(role, *map(moved, self.columns(role))), raw={**self.raw, **raw})

    def lacks(self, *roles: str) -> Bools:
        """Flag the rows with a missing value in some roles."""
        absent = [rows for c in self.columns(*roles) if (rows := c.missing()) is not None]
        return np.any([np.zeros(self.n_rows, dtype=bool), *absent], axis=0)

    def drop(self, unwanted: Bools) -> Sample:
        if not (unwanted.any() or is_partitioned()):  # Another partition may lose a level.
            return self
        if self.shared is not None:
            return self._drop_as_before(unwanted)
        return self.take(np.flatnonzero(~unwanted) if unwanted.any() else slice(None))

    def _drop_as_before(self, unwanted: Bools) -> Sample:
        """If the last outcome lost the same rows, take its columns, and what it worked out."""
        selection = recall(self.shared, "drop", unwanted.tobytes(), lambda: _Selection(unwanted))
        kept = self.take(selection.rows, selection.taken)
        pairs = zip(self.columns(*self.roles), kept.columns(*self.roles), strict=True)
        selection.taken = dict(pairs)
        return replace(kept, shared=selection.shared)

    def complete(self, missing: str, *, fate: str | None = "Dropped") -> Sample:
        """Drop the rows with a missing value. The warning starts with `fate`; None is silent.

        With "pass", a learner gets its columns as they are. Only their validated twins, which serve
        the folds and the diagnostics, are filled in.
        """
        if missing == "pass":
            filled = {role: tuple(c.filled() for c in self.roles[role]) for role in self.raw}
            passing = replace(self, roles={**self.roles, **filled}, passes_missing=True)
            return passing.complete("drop", fate=fate)
        incomplete = np.zeros(self.n_rows, dtype=bool)
        counts = {}
        family = {name: key for key, names in self.families.items() for name in names}
        for column in self._columns():
            if (absent := column.missing()) is not None:
                incomplete |= absent
            if n_absent := count(False if absent is None else absent):
                counts[family.get(column.name, column.name)] = n_absent
        n_incomplete = count(incomplete)
        n_total = self.n_total
        where = ", ".join(f"{name!r} ({n:,})" for name, n in counts.items())
        found = f"{counted(n_incomplete, 'row')} with missing values (NaN) in {where}"
        if counts and missing == "raise":
            raise InputError(f"Found {found}. Fill or remove them, or set missing='drop'.")
        if counts and fate and n_incomplete == n_total:
            raise InputError(f"No row is left: found {found}. Leave out the empty columns.")
        if counts and fate:
            warn(f"{fate} {found}.", DroppedRowsWarning)
        return self.drop(incomplete)

    def _columns(self) -> list[Column]:
        return list(dict.fromkeys(self.columns(*self.roles)))


class _Selection:
    """Some rows, the columns that were last taken at them, and the work done on those."""

    def __init__(self, unwanted: Bools) -> None:
        self.rows = np.flatnonzero(~unwanted)
        self.taken: dict[Column, Column] = {}
        self.shared = SharedWork()
