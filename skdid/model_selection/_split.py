"""Cross-validation splits for panels. They read their columns from X."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.model_selection import BaseCrossValidator

from skdid._data.frames.table import Table
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._utils.messages import counted, quiet
from skdid._utils.params import as_generator, check_integer
from skdid._utils.typing import Bools, Columns, Data, Ints, Seed
from skdid.did import TwoStageDiD
from skdid.did._staggered.timing import exposed_rows
from skdid.exceptions import ParameterError


class _Splitter(BaseCrossValidator):
    n_splits: int

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Any = None) -> int:
        """Return the number of splits."""
        return self.n_splits


class UntreatedKFold(_Splitter):
    """Hold out untreated rows, for choosing the first stage of `TwoStageDiD`.

    Treated rows are always in training. So is a random set of untreated rows, about one for each
    unit and period, that keeps every held-out row's effects identified. The other untreated rows
    are each held out once, spread evenly within each unit.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    unit, time, treatment, cohort : column, default=None
        As in `TwoStageDiD`.
    absorb : column or list, default=None
        As in `TwoStageDiD`. The guarantee is exact for two effects. For any further one, each level
        keeps a training row.
    anticipation : int, default=0
        As in `TwoStageDiD`.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Examples
    --------
    >>> from skdid.datasets import make_staggered_panel
    >>> from skdid.model_selection import UntreatedKFold
    >>> data = make_staggered_panel(random_state=0)
    >>> cv = UntreatedKFold(3, unit="unit", time="time", cohort="cohort", random_state=0)
    >>> [int(data["treated"].iloc[test].sum()) for _, test in cv.split(data)]
    [0, 0, 0]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        unit: Columns = None,
        time: Columns = None,
        treatment: Columns = None,
        cohort: Columns = None,
        absorb: Columns = None,
        anticipation: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.n_splits = n_splits
        self.unit = unit
        self.time = time
        self.treatment = treatment
        self.cohort = cohort
        self.absorb = absorb
        self.anticipation = anticipation
        self.random_state = random_state

    def split(self, X: Data, y: Data = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training and the test rows. Incomplete rows only train."""
        check_integer("n_splits", self.n_splits, 2)
        reader = TwoStageDiD(
            unit=self.unit,
            time=self.time,
            treatment=self.treatment,
            cohort=self.cohort,
            covariates=[],
            absorb=self.absorb,
            anticipation=self.anticipation,
        )
        with quiet():
            outcome = np.zeros(Table.of(X).n_rows) if y is None else y
            _, sample = reader._read(X, outcome, None)
        rng = as_generator(self.random_state)
        untreated_rows = np.flatnonzero(~exposed_rows(sample, self.anticipation))
        # The anchors are early rows, so the shuffle makes them random ones.
        untreated = sample.take(rng.permutation(untreated_rows))
        free = np.flatnonzero(~_anchors(untreated))
        if free.size < self.n_splits:
            raise ParameterError(
                f"Only {counted(free.size, 'untreated row')} can be held out with the effects "
                f"still identified, which is too few for n_splits={self.n_splits}."
            )
        # Dealing the rows out in the order of their units spreads each unit over the folds.
        by_unit = np.argsort(untreated.factor("unit").codes[free], kind="stable")
        rows = untreated.rows[free[by_unit]]
        for fold in range(self.n_splits):
            test = np.sort(rows[fold :: self.n_splits])
            yield np.delete(np.arange(sample.n_input), test), test


class ForwardSplit(_Splitter):
    """Train on earlier periods and test on the next, for each of the last periods.

    Whole periods stay together, whatever the order of the rows. A test period's own effect is
    unknown to the fit, so predictions use the mean effect for it, with a warning.

    Parameters
    ----------
    n_splits : int, default=3
        The number of splits.
    time : column, default=None
        The period.
    test_periods : int, default=1
        How many periods each test set has.
    gap : int, default=0
        How many periods before each test set are left out of its training set.

    Examples
    --------
    >>> from skdid.datasets import make_staggered_panel
    >>> from skdid.model_selection import ForwardSplit
    >>> data = make_staggered_panel(n_periods=10, random_state=0)
    >>> [int(data["time"].iloc[test].max()) for _, test in ForwardSplit(time="time").split(data)]
    [8, 9, 10]
    """

    def __init__(
        self, n_splits: int = 3, *, time: Columns = None, test_periods: int = 1, gap: int = 0
    ) -> None:
        self.n_splits = n_splits
        self.time = time
        self.test_periods = test_periods
        self.gap = gap

    def split(self, X: Data, y: Data = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training and the test rows. Undated rows are in neither."""
        check_integer("n_splits", self.n_splits, 1)
        check_integer("test_periods", self.test_periods, 1)
        check_integer("gap", self.gap, 0)
        table = Table.of(X)
        schema = Schema.resolve(table, {"time": Role("time", self.time, required=True)})
        time = schema.read(table).factor("time")
        first_tested = time.size - self.n_splits * self.test_periods
        if first_tested <= self.gap:
            raise ParameterError(
                f"{time.name!r} has {counted(time.size, 'period')}, which leaves none to train on. "
                "Lower n_splits, test_periods or gap."
            )
        for start in range(first_tested, time.size, self.test_periods):
            train = (time.codes >= 0) & (time.codes < start - self.gap)
            test = (time.codes >= start) & (time.codes < start + self.test_periods)
            yield np.flatnonzero(train), np.flatnonzero(test)


def _anchors(sample: Sample) -> Bools:
    """Flag early rows that suffice to identify the effects.

    The levels of two effects are the nodes of a graph, and each row is an edge between its two.
    A spanning forest connects all that the rows connect, so it identifies the same sums of effects.
    """
    anchors = np.zeros(sample.n_rows, dtype=bool)
    largest, *others = sorted(sample.factors("absorb"), key=lambda factor: -factor.size)
    if not others:
        anchors[_first_rows(largest.codes)] = True
    for other in others:
        rows = _first_rows(largest.cross(other).codes)
        edges = (largest.codes[rows], largest.size + other.codes[rows])
        n_nodes = largest.size + other.size
        # An edge's weight tells its row. It counts from one, because zero would mean no edge.
        graph = sparse.csr_matrix((rows + 1.0, edges), shape=(n_nodes, n_nodes))
        anchors[minimum_spanning_tree(graph).data.astype(np.intp) - 1] = True
    return anchors


def _first_rows(codes: Ints) -> Ints:
    _, rows = np.unique(codes, return_index=True)
    return rows
