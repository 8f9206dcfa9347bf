"""Each cluster's treatment over time, and giving it to another cluster."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Factor, interact
from skdid._data.frames.table import Table, as_list
from skdid._data.roles import Role
from skdid._data.schema import Schema
from skdid._linalg.groups import Groups
from skdid._utils.messages import check_memory, listing, warn
from skdid._utils.typing import Columns, Ints
from skdid.exceptions import InferenceWarning, InputError, ParameterError
from skdid.inference._fit import Fit

#: The roles that hold what was assigned, in the order in which they are sought.
_ASSIGNED = ("instrument", "instruments", "cohort", "treatment")
#: An effect that many clusters lack levels of, such as region by year, is not taken for time.
_LEAST_OBSERVED = 0.6


def assigned_columns(schema: Schema, table: Table, given: Columns, term: str) -> list[Hashable]:
    """Find the columns of X that say who is treated."""
    if given is not None:
        return [table.resolve(key, "treatment") for key in as_list(given, table)]
    by_role = map(schema.labels_of, (*_ASSIGNED, *schema.cell_roles[:1]))
    regressors = [*schema.labels_of("covariates"), *schema.labels_of("group_covariates")]
    by_name = [x for x in regressors if table.name(x) in (term, term.partition("=")[0])]
    if not (found := next(filter(None, by_role), by_name)):
        raise ParameterError(
            f"The term {term!r} is not a column of X among the covariates, so it does not tell "
            "what to reassign. Name the columns that hold the assignment in treatment."
        )
    return found


def read_groups(table: Table, name: str, columns: Columns) -> Factor:
    return interact(Schema.resolve(table, {name: Role("ids", columns)}).read(table).factors(name))


@dataclass(frozen=True, eq=False)
class Paths:
    """The rows of X that take part, each with its cluster and its period."""

    rows: Ints
    clusters: Groups
    periods: Ints
    #: For each cluster and period, a row of X that has its treatment. In a gap, the last one seen.
    sources: Ints
    #: Clusters with equal paths have equal numbers.
    kinds: Ints
    n_input: int

    @classmethod
    def of(
        cls, schema: Schema, table: Table, fit: Fit, labels: list[Hashable], time: Columns
    ) -> Paths:
        """The clusters are the estimator's; failing those its units, and failing those the rows."""
        entries = [x for role in ("cluster", "unit") for x in schema.roles.get(role, ("", ()))[1]]
        if entries:
            cluster = read_groups(table, "cluster", [entries[0]]).codes
        else:
            cluster = np.arange(table.n_rows)
        values = table.frame(labels, "treatment").reset_index(drop=True)
        # A missing cohort means never treated, and any other missing value a row that is not used.
        known = values.notna().all(axis=1).to_numpy() | (labels == schema.labels_of("cohort"))
        kinds = values.groupby(labels, dropna=False, observed=True).ngroup().to_numpy()
        usable = known & np.isin(cluster, cluster[fit.sample.mask]) & (cluster >= 0)
        if not entries and (time is not None or schema.labels_of("absorb")):
            warn(
                "The estimator has no cluster, so single rows are reassigned. If whole units were "
                "treated, the p-value is far too small: name them in cluster.",
                InferenceWarning,
            )
        declared = schema.labels_of("time") if time is None else [table.resolve(time, "time")]
        candidates = declared or schema.labels_of("absorb")
        if time is None:  # Treatment may not change within clusters, and then needs no periods.
            candidates = [None, *candidates]
        for key in candidates:
            if key is None:
                period = np.zeros_like(cluster)
            else:
                period = read_groups(table, "time", [key]).codes
            rows = np.flatnonzero(usable & (period >= 0))
            paths = cls._aligned(rows, cluster, period, kinds)
            if paths and (declared or paths.share_observed > _LEAST_OBSERVED):
                return paths
        raise InputError(
            f"{listing(labels)} varies within a cluster and period, so a cluster has no one path "
            "to hand on. Name the period in time, and cluster at the level at which treatment was "
            "assigned. If single rows were assigned, set cluster=None."
        )

    @classmethod
    def _aligned(cls, rows: Ints, cluster: Ints, period: Ints, kinds: Ints) -> Paths | None:
        """Return the paths; None if the treatment varies within a cluster and period."""
        codes, periods = (np.unique(x[rows], return_inverse=True)[1] for x in (cluster, period))
        clusters = Groups(codes, int(codes.max()) + 1)
        n_periods = int(periods.max()) + 1
        if not clusters.cross(Groups(periods, n_periods)).is_constant(kinds[rows]):
            return None
        work = f"The paths of {clusters.size:,} clusters over {n_periods:,} periods"
        check_memory(4.0 * clusters.size * n_periods, work, "Use coarser periods.")
        table = np.full((clusters.size, n_periods), np.nan)
        table[codes, periods] = rows
        sources: Any = pd.DataFrame(table).ffill(axis=1).bfill(axis=1).to_numpy(np.intp)
        paths = np.unique(kinds[sources], axis=0, return_inverse=True)[1].ravel()
        return cls(rows, clusters, periods, sources, paths, kinds.size)

    @property
    def share_observed(self) -> float:
        """The share of the pairs of a cluster and a period that have rows of their own."""
        return np.unique(self.sources).size / self.sources.size

    def strata(self, table: Table, columns: Columns) -> Ints:
        if columns is None:
            return np.zeros(self.clusters.size, dtype=np.intp)
        codes = read_groups(table, "strata", columns).codes[self.rows]
        if (codes < 0).any() or not self.clusters.is_constant(codes):
            raise InputError(
                f"strata={columns!r} is missing or varies within a cluster. Give all rows of a "
                "cluster the same stratum."
            )
        return self.clusters.pick(codes)

    def rows_for(self, donors: Ints) -> Ints:
        """Return, for each row of X, the row whose treatment it gets."""
        found = np.arange(self.n_input)
        found[self.rows] = self.sources[donors[self.clusters.codes], self.periods]
        return found
