"""What a change in one column of X does to the regressors, through products and formulas."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skdid._data.columns import Column, Factor, Numeric, values_or_codes
from skdid._data.designs.formula import Variable
from skdid._data.designs.terms import Term
from skdid._data.frames.table import Table
from skdid._data.schema import Schema
from skdid._utils.messages import quiet
from skdid._utils.typing import Floats
from skdid.exceptions import InputError

#: The roles whose terms are in the mean of y.
_ROLES = ("endog", "predetermined", "covariates", "offset")
#: Stands for the name of the offset, whose coefficient is one.
OFFSET = None
#: The step of a numerical derivative, as a share of the value or of the column's spread.
_STEP = 1e-5
#: A variable that so small a step moves by this share of its range has a jump there.
_JUMP = 0.01

#: The values of the regressors that use some column, by name. Any other is zero.
Regressors: TypeAlias = dict[str | None, Floats]


class Derivative(NamedTuple):
    name: str
    slopes: Regressors


class Switch(NamedTuple):
    """From one value of a column to another, in all rows."""

    name: str
    observed: Regressors
    before: Regressors
    after: Regressors


class Undefined(NamedTuple):
    name: str
    reason: str


Change: TypeAlias = Derivative | Switch | Undefined


def differences(change: Derivative | Switch) -> Regressors:
    """Return how far each regressor moves, if it does."""
    if isinstance(change, Derivative):
        moves = change.slopes
    else:
        names = change.after | change.before
        moves = {x: np.subtract(change.after.get(x, 0), change.before.get(x, 0)) for x in names}
    return {name: move for name, move in moves.items() if np.any(move)}


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a fit, on the rows that it kept."""

    schema: Schema
    table: Table
    #: Each term with its role. A plain column is a term of one variable.
    terms: tuple[tuple[str, Term], ...]
    #: The columns of each variable, as they are.
    observed: dict[Variable, list[Column]]

    @classmethod
    def of(cls, schema: Schema, table: Table) -> Design:
        terms: list[tuple[str, Term]] = []
        learned = dict(schema.terms)
        for role in _ROLES:
            plain = (Variable(table.name(label), (label,)) for label in schema.labels_of(role))
            held: Iterable[Term] = learned.get(role) or (Term((x,), encodings=()) for x in plain)
            terms += [(role, term) for term in held]
        reader = schema.reader(table)
        observed: dict[Variable, list[Column]] = {}
        with quiet():
            for role, term in terms:
                observed |= zip(term.variables, map(list, reader.parts(role, term)), strict=True)
        return cls(schema, table, tuple(terms), observed)

    @property
    def labels(self) -> list[Hashable]:
        """The columns that have a coefficient, in their order."""
        terms = (term for role, term in self.terms if role != "offset")
        return list(dict.fromkeys(x for term in terms for v in term.variables for x in v.labels))

    def changes(self, label: Hashable) -> Iterator[Change]:
        """Yield the derivative in a number, or the switch to each other level from the base."""
        name = self.table.name(label)
        if label in (*self.schema.labels_of("absorb"), *self.schema.labels_of("absorb_slopes")):
            yield Undefined(name, "it is in the fixed effects too")
            return
        for _, term in self.terms:
            is_used = any(label in variable.labels for variable in term.variables)
            for variable in filter(self._depends_on_other_rows, term.variables if is_used else ()):
                reason = f"{variable.name!r} depends on the other rows, unlike center() or scale()"
                yield Undefined(name, reason)
                return
        column = self._as_it_is(label)
        if isinstance(column, Numeric) and set(np.unique(column.values)[:3]) != {0, 1}:
            yield self._derivative(label, column.values)
            return
        _, rows = np.unique(values_or_codes(column), return_index=True)
        if isinstance(column, Factor):
            names = [f"{name}={level}" for level in column.levels[column.codes[rows[1:]]]]
        else:
            names = [name]
        if not names:
            yield Undefined(name, "it has a single value")
        observed = self._regressors(label, self.observed)
        before = self._as_in_row(label, rows[0])
        for level_name, row in zip(names, rows[1:], strict=True):
            after = self._as_in_row(label, row)
            if all(np.isfinite(x).all() for x in (*before.values(), *after.values())):
                yield Switch(level_name, observed, before, after)
            else:
                yield Undefined(level_name, "the formula has no value for that change in some rows")

    def _depends_on_other_rows(self, variable: Variable) -> bool:
        """A statistic such as x.mean() would move along with x. Two rows, each alone, show that."""
        column, *_ = self.observed[variable]
        if not variable.code:
            return False
        for row in (values_or_codes(column).argmin(), values_or_codes(column).argmax()):
            reader = self.schema.reader(self.table.take(np.array([row])))
            try:
                with quiet():
                    ((alone, *_),) = reader.parts("covariates", Term((variable,), encodings=()))
            except InputError:
                return True
            if not _has_value_of(alone, column, int(row)):
                return True
        return False

    def _as_it_is(self, label: Hashable) -> Column:
        """Read a column as the fit did: as categories, if any term takes it so."""
        own = [
            parts[0] for v, parts in self.observed.items() if v.labels == (label,) and not v.code
        ]
        if own:
            return max(own, key=lambda column: isinstance(column, Factor))
        with quiet():
            return self.schema.reader(self.table).columns("covariates", "terms", (label,))[0]

    def _as_in_row(self, label: Hashable, row: int) -> Regressors:
        """Return the regressors if every row had that row's value of the column."""
        rows = np.full(self.table.n_rows, row)
        table = self.table.with_rows_of([label], rows)
        return self._regressors(label, self._variables(label, table, lambda x: x[rows]))

    def _derivative(self, label: Hashable, values: Floats) -> Derivative | Undefined:
        name = self.table.name(label)
        steps = _steps(values)
        try:
            above = self._moved(label, values, steps)
            below = self._moved(label, values, -steps)
        except InputError:  # An infinite value, or a formula that cannot be computed.
            return Undefined(name, "the formula has no derivative in it in some rows")
        for variable in (variable for variable in above if label in variable.labels):
            pairs = zip(above[variable], below[variable], strict=True)
            if variable.code and not all(_is_smooth(*pair) for pair in pairs):
                return Undefined(name, f"{variable.name!r} jumps, or is too steep in some row")
        high = self._regressors(label, above)
        low = self._regressors(label, below)
        width = (values + steps) - (values - steps)
        return Derivative(name, {x: (high[x] - low[x]) / width for x in high})

    def _moved(
        self, label: Hashable, values: Floats, steps: Floats
    ) -> dict[Variable, list[Column]]:
        table = self.table.with_values(label, values + steps)
        return self._variables(label, table, lambda own: own + steps)

    def _variables(self, label: Hashable, table: Table, move: Any) -> dict[Variable, list[Column]]:
        """Change the variables that use a column: itself by `move`, formulas by another table."""
        reader = self.schema.reader(table)
        variables = dict(self.observed)
        for variable, (column, *_) in self.observed.items():
            if label not in variable.labels:
                continue
            if variable.code:
                with quiet():
                    (parts,) = reader.parts("covariates", Term((variable,), encodings=()))
                variables[variable] = list(parts)
            elif isinstance(column, Numeric):
                variables[variable] = [replace(column, values=move(column.values))]
            else:
                variables[variable] = [replace(column, codes=move(column.codes))]
        return variables

    def _regressors(self, label: Hashable, variables: dict[Variable, list[Column]]) -> Regressors:
        found: Regressors = {}
        for role, term in self.terms:
            if not any(label in variable.labels for variable in term.variables):
                continue
            with quiet():
                columns = term.columns([variables[variable] for variable in term.variables])
            for column in columns:
                if isinstance(column, Numeric):
                    found[OFFSET if role == "offset" else column.name] = column.values
                else:
                    for code in np.unique(column.codes):
                        found[f"{column.name}={column.levels[code]}"] = 1.0 * (column.codes == code)
        return found


def _steps(values: Floats) -> Floats:
    """Make the steps small beside each value too, so that a log keeps its sign and its digits."""
    spread = values.std() or 1.0
    floor = 0.0 if values.min() > 0 or values.max() < 0 else 1e-3 * min(spread, 1)
    steps = _STEP * np.clip(np.abs(values), floor, spread)
    return np.maximum(steps, 4 * np.spacing(np.abs(values)))


def _is_smooth(above: Column, below: Column) -> bool:
    """A step function is flat wherever it does not jump."""
    if not (isinstance(above, Numeric) and isinstance(below, Numeric)):
        return False
    largest = np.abs(above.values - below.values).max()
    spread = np.ptp([above.values, below.values])
    return bool(0 < largest <= _JUMP * spread or spread == 0)


def _has_value_of(alone: Column, column: Column, row: int) -> bool:
    if isinstance(alone, Factor) and isinstance(column, Factor):
        return bool(alone.lookup(column.levels)[0] == column.codes[row])
    values = values_or_codes(column)
    return bool(np.isclose(values_or_codes(alone)[0], values[row], 1e-9, 1e-9 * np.ptp(values)))
