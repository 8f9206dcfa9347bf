"""Categories whose levels lie within the clusters, such as states, schools or judges.

If folds keep the clusters whole, a held-out row of such a level gets a prediction from a model that
never saw the level, and the adjustment for it is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._data.columns import Factor, Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, partition
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import DataWarning, IdentificationError, InferenceWarning

#: Levels that hold less than this share of the rows are rare ones, as any category may have.
_FEW_ROWS = 0.01
#: Levels that hold this share decide the estimate.
_MOST_ROWS = 0.5


@dataclass(frozen=True, eq=False)
class Nesting:
    """The categories that a cross-fitted model reads, and which of their levels are nested."""

    categories: dict[str, Groups]
    #: The names of those with nested levels, and each row's combination of such levels; 0 is none.
    names: list[str]
    levels: Ints
    #: The rows of the clusters that the folds divide.
    split: Bools
    cluster: str

    @classmethod
    def of(cls, sample: Sample, roles: Sequence[str], has_learner: bool) -> Nesting:
        categories: dict[str, Groups] = {
            repr(c.name): c for c in sample.columns(*roles) if isinstance(c, Factor)
        }
        names, levels = [], np.zeros(sample.n_rows, dtype=np.intp)
        if sample.has("cluster"):
            cluster = sample.factor("cluster")
            categories |= _written_as_numbers(sample, roles, cluster, has_learner)
            for name, category in categories.items():
                nested = _is_nested(category, cluster)[category.codes]
                if nested.mean() >= _FEW_ROWS:
                    names.append(name)
                    codes = np.where(nested, category.codes + 1, 0)
                    levels = levels * (category.size + 1) + codes
                    levels = partition(levels)[0].codes + (levels.min() > 0)
        name = sample.name("cluster") if sample.has("cluster") else ""
        return cls(categories, names, levels, np.zeros(sample.n_rows, dtype=bool), name)

    @property
    def problem(self) -> str:
        return (
            f"The levels of {' and '.join(self.names)} lie within the clusters of "
            f"{self.cluster!r}, so a model that is fitted on other clusters never sees them."
        )

    def dividing(self, sample: Sample, treated: Floats) -> Nesting:
        """Divide the clusters whose nested levels hold both arms. The others cannot be helped.

        The levels then adjust for what the rows of a cluster share, which is the reason to keep it
        whole in the first place.
        """
        if not self.names:
            return self
        levels, cluster = partition(self.levels)[0], sample.factor("cluster")
        shares = levels.means(1.0 * treated)[levels.codes]
        mixed = (self.levels > 0) & (shares > 0) & (shares < 1)
        if np.mean((self.levels > 0) & ~mixed) >= _MOST_ROWS:
            raise IdentificationError(
                f"{self.problem} Most of them hold only one arm, so no effect is identified within "
                "them either. Leave such columns out of covariates."
            )
        split = (cluster.sums(1.0 * mixed) > 0)[cluster.codes]
        if split.any():
            warn(
                f"{self.problem} To adjust for them, the folds divide those clusters. That is "
                "valid if the rows of a level are otherwise independent, and not if they repeat "
                "the same people or firms. In that case, use the built-in models with cv=None.",
                InferenceWarning,
            )
        return Nesting(self.categories, self.names, self.levels, split, self.cluster)

    def refuse(self, mend: str) -> None:
        """Refuse nested levels where they decide the estimate, and clusters may not be divided."""
        if np.mean(self.levels > 0) >= _MOST_ROWS:
            raise IdentificationError(f"{self.problem} {mend}")


def warn_of_unseen_levels(nesting: Nesting, fold: Ints) -> None:
    """Count the held-out rows whose level is in no training row."""
    for name, category in nesting.categories.items():
        unseen = _lies_in_one(category, fold)[category.codes]
        if unseen.mean() >= _FEW_ROWS:
            warn(
                f"{counted(int(unseen.sum()), 'row')} have a level of {name} that lies in one "
                "fold, so their predictions come from models that never saw it, and are not "
                "adjusted for it. Merge rare levels.",
                InferenceWarning,
            )


def _lies_in_one(category: Groups, codes: Ints) -> Bools:
    """Flag the levels in which `codes` never varies."""
    return category.sums(1.0 * (category.pick(codes)[category.codes] != codes)) == 0


def _is_nested(category: Groups, cluster: Groups) -> Bools:
    return _lies_in_one(category, cluster.codes) & (category.counts > 1)


def _written_as_numbers(
    sample: Sample, roles: Sequence[str], cluster: Factor, has_learner: bool
) -> dict[str, Groups]:
    """Find the categories among the numeric columns: sets of dummies, and ids for a learner."""
    found: dict[str, Groups] = {}
    dummies, codes = [], np.zeros(sample.n_rows, dtype=np.intp)
    for column in sample.numerics(*roles):
        if (rows := _flagged_rows(column.values)) is not None:
            if not np.ptp(cluster.codes[rows]):
                dummies.append(column.name)
                codes[rows] = len(dummies)
        elif has_learner and (ids := _as_ids(column, cluster)) is not None:
            if column.name == cluster.name:
                found[repr(column.name)] = ids
            else:
                _warn_of_ids(sample, roles, column, ids, cluster)
    if len(dummies) > 1:
        found[f"the dummies {listing(dummies, 3)}"] = partition(codes)[0]
    return found


def _flagged_rows(values: Floats) -> Ints | None:
    """Return the rows that have the rarer of a column's values, if it has exactly two."""
    if np.unique(values[:100]).size > 2:
        return None
    low, high = values == values.min(), values == values.max()
    if not (low ^ high).all():
        return None
    return np.flatnonzero(high if high.sum() <= low.sum() else low)


def _as_ids(column: Numeric, cluster: Factor) -> Groups | None:
    """Read whole numbers as ids, if nearly all of them repeat and lie in one cluster each."""
    values = column.values
    whole = all((part == np.round(part)).all() for part in (values[:100], values))
    if not (whole or column.name == cluster.name):
        return None
    distinct, codes = np.unique(values, return_inverse=True)
    ids = Groups(codes, distinct.size)
    return ids if _is_nested(ids, cluster)[codes].mean() >= 0.9 else None


def _warn_of_ids(
    sample: Sample, roles: Sequence[str], column: Numeric, ids: Groups, cluster: Factor
) -> None:
    raw = {c.name: c.series.dtype.kind for role in roles for c in sample.raw.get(role, ())}
    if raw.get(column.name) in ("i", "u") or np.ptp(column.values) < 2 * ids.size:
        warn(
            f"Column {column.name!r} holds whole numbers that each lie within one cluster of "
            f"{cluster.name!r}, and is taken as a quantity. If they are ids, cross-fitting does "
            "not adjust for them: convert the column with astype('category'). If it is a quantity, "
            "standardise it to silence this warning.",
            DataWarning,
        )
