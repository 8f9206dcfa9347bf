"""Trying copies of a Pipeline's steps on a few rows, to see what their output depends on."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skdid._data.designs.copies import same_values
from skdid._data.frames.containers import own_copy
from skdid._data.frames.table import Table
from skdid._learning.parts import is_estimator, parts, seeded
from skdid._learning.wrappers import unwrap
from skdid._utils.caching import cached_property
from skdid._utils.messages import quiet
from skdid._utils.typing import Data, Ints

#: The steps are tried on so many rows, and for so many columns, which keeps the checks cheap.
TRIAL_ROWS = 300
TRIAL_COLUMNS = 5
#: A step may look back over so many earlier rows of one unit.
_HISTORY = 50
#: The row to watch is one of so many at the end.
_CANDIDATES = 4


@dataclass(frozen=True, eq=False)
class CovariateProbe:
    """Finds the columns of X that the fitted steps turn into covariates."""

    wrapper: Any
    table: Table
    #: The labels of the covariates, as the estimator gets them.
    covariates: Sequence[Hashable]

    def is_reached_by(self, position: int) -> bool:
        """Say whether some row's covariates move with its own value in that column.

        That tells the outcome itself from its lags and its first value, which are fair covariates.
        """
        codes = pd.factorize(self.table.fetch(position), sort=True)[0]
        return any(self._moves_last_row(position, codes, rows) for rows in self._trials)

    def _moves_last_row(self, position: int, codes: Ints, rows: Ints) -> bool:
        """Give the last row the column's lowest or highest value, whichever is further off."""
        table = self.table
        donors = rows.copy()
        is_high = codes[rows[-1]] > codes.max() / 2
        donors[-1] = np.argmax(codes == 0) if is_high else np.argmax(codes)

        def last_covariates(sources: Ints) -> pd.DataFrame:
            X = table.take(rows).frame(table.labels + table.levels, "X")
            X.isetitem(position, table.fetch(position).array[sources])
            X = X.set_index(list(table.levels)) if table.levels else X
            handed_on = unwrap(self.wrapper, X if table.named else X.to_numpy())[1]
            return Table.of(handed_on).frame(self.covariates, "covariates").iloc[-1:]

        return _depends(last_covariates, rows, donors)

    @cached_property
    def _trials(self) -> list[Ints]:
        """Choose sets of rows. The last row of each is the one that is watched."""
        n_rows = self.table.n_rows
        latest = np.arange(max(n_rows - TRIAL_ROWS, 0), n_rows)
        columns = list(map(self.table.fetch, range(len(self.table.labels + self.table.levels))))

        @cache
        def alike(row: int) -> list[Ints]:
            """A step that works by unit needs the unit's other rows, whichever column names it."""
            return [_rows_like(row, column) for column in columns]

        def n_shared_values(row: int) -> int:
            return sum(rows.size > 1 for rows in alike(row))

        # Such a step shows nothing in a row that is alone in its unit.
        late = max(latest[::-1][:_CANDIDATES].tolist(), key=n_shared_values)
        # An imputer shows what it draws on only in a row that lacks a value.
        watched = dict.fromkeys([late, *_incomplete_rows(columns)])
        return [
            np.append(np.setdiff1d(np.concatenate([latest, *alike(row)]), row), row)
            for row in watched
        ]


def _rows_like(row: int, column: pd.Series) -> Ints:
    """Find the latest rows that have that row's value."""
    with suppress(TypeError, ValueError):  # Lists and the like cannot be compared.
        is_alike = column == column.iloc[row]
        return np.flatnonzero(is_alike.to_numpy(bool, na_value=False))[-_HISTORY:]
    return np.arange(0)


def _incomplete_rows(columns: Sequence[pd.Series]) -> list[int]:
    """List a few rows with missing values, taking the columns in turn from their ends."""
    lacking = [np.flatnonzero(column.isna())[::-1][:TRIAL_COLUMNS].tolist() for column in columns]
    in_turn = chain.from_iterable(zip_longest(*lacking))
    return [row for row in in_turn if row is not None][:TRIAL_COLUMNS]


def learns_from_y(pipeline: Pipeline, position: int, X: Data, y: Data) -> bool | None:
    """Say whether a copy of the step does otherwise without y; None if it fails even with y."""

    def output(target: Data) -> Any:
        rows = own_copy(X)
        for _, earlier in pipeline.steps[:position]:
            rows = earlier.transform(rows) if is_estimator(earlier) else rows
        step = seeded(pipeline.steps[position][1], 0)
        return Pipeline([("step", step), ("end", "passthrough")]).fit_transform(rows, target)

    with_y = tried(output, y)
    if with_y is None:
        return None
    # A selector that keeps every column insists on some y, and does the same with any.
    selectors = [x for x in parts(pipeline.steps[position][1]) if hasattr(x, "get_support")]
    keeps_all = selectors and all(getattr(x, "k", None) == "all" for x in selectors)
    without_y = tried(output, y[::-1] if keeps_all else None)
    if without_y is None:
        return True
    # A step that is random without a seed differs from itself too.
    return not _alike(with_y, without_y) and _alike(with_y, tried(output, y))


def _depends(function: Callable[[Any], Any], first: Any, second: Any) -> bool:
    """Say whether two arguments give different results, and that is not just randomness."""
    results = tried(function, first), tried(function, second)
    if results[0] is None or results[1] is None or _alike(*results):
        return False
    return _alike(results[0], tried(function, first))


def tried(function: Callable[[Any], Any], argument: Any) -> Any:
    """Return None if a user's step fails on the trial rows. It has not failed on its own."""
    with quiet(), warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        result = function(argument)
        return Table.of(result.toarray() if hasattr(result, "toarray") else result)
    return None


def _alike(first: Table, second: Table | None) -> bool:
    if second is None or (first.labels, first.n_rows) != (second.labels, second.n_rows):
        return False
    return all(same_values(first.fetch(j), second.fetch(j)) for j in range(len(first.labels)))
