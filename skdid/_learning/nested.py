"""Categories whose levels lie within the clusters, such as states, schools or judges.

If folds keep the clusters whole, a held-out row of such a level gets a prediction from a model that
never saw the level, and the adjustment for it is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
#: A few rows elsewhere, as when some pupils move, teach a model little about a level.
_NEARLY_ALL = 0.9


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
        names = []
        levels: Ints = np.zeros(sample.n_rows, dtype=np.intp)
        if sample.has("cluster"):
            cluster = sample.factor("cluster")
            categories |= _written_as_numbers(sample, roles, cluster, has_learner)
            for name, category in categories.items():
                nested = _is_nested(category, cluster)[category.codes]
                if nested.mean() >= _FEW_ROWS:
                    names.append(name)
                    codes = np.where(nested, category.codes + 1, 0)
                    levels = levels * (category.size + 1) + codes
                    # Number the combinations that occur, and keep 0 for "none".
                    first_code = 1 if levels.min() > 0 else 0
                    levels = partition(levels)[0].codes + first_code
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
        levels = partition(self.levels)[0]
        cluster = sample.factor("cluster")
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
        return replace(self, split=split)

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
                "adjusted for it. Merge rare levels, or use the built-in models with cv=None.",
                InferenceWarning,
            )


def _lies_in_one(category: Groups, codes: Ints) -> Bools:
    """Flag the levels that have nearly all their rows under one of the codes."""
    cells = category.cross(Groups(codes, int(codes.max()) + 1))
    most = np.zeros(category.size)
    np.maximum.at(most, cells.pick(category.codes), cells.counts)
    return most >= _NEARLY_ALL * category.counts


def _is_nested(category: Groups, cluster: Groups) -> Bools:
    return _lies_in_one(category, cluster.codes) & (category.counts > 1)


def _written_as_numbers(
    sample: Sample, roles: Sequence[str], cluster: Factor, has_learner: bool
) -> dict[str, Groups]:
    """Find the categories among the numeric columns: sets of dummies, and ids for a learner."""
    found: dict[str, Groups] = {}
    dummies = []
    codes = np.zeros(sample.n_rows, dtype=np.intp)
    columns = sample.numerics(*roles)
    for column in columns:
        if (rows := _flagged_rows(column.values)) is not None:
            if np.bincount(cluster.codes[rows]).max() >= _NEARLY_ALL * rows.size:
                dummies.append(column.name)
                codes[rows] = len(dummies)
        elif has_learner and (ids := _as_ids(column, cluster)) is not None:
            if column.name == cluster.name:
                found[repr(column.name)] = ids
            else:
                _warn_of_ids(column.name, cluster.name)
    if len(dummies) > 1:
        found[f"the dummies {listing(dummies, 3)}"] = partition(codes)[0]
    elif sum(cluster.is_constant(c.values) for c in columns) >= max(cluster.size - 1, 3):
        found["the columns that never vary in a cluster"] = cluster  # They tell each one apart.
    return found


def _flagged_rows(values: Floats) -> Ints | None:
    """Return the rows that have the rarer of a column's values, if it has exactly two."""
    if np.unique(values[:100]).size > 2:
        return None
    low = values == values.min()
    high = values == values.max()
    if not (low ^ high).all():
        return None
    return np.flatnonzero(high if high.sum() <= low.sum() else low)


def _as_ids(column: Numeric, cluster: Factor) -> Groups | None:
    """Read whole or evenly spaced numbers as ids, if they repeat and lie in one cluster each."""
    head = column.values[:1000]
    if np.unique(head).size == 1000 and not _is_whole(head):  # It is plainly continuous.
        return None
    distinct, codes = np.unique(column.values, return_inverse=True)
    gaps = np.diff(distinct)
    ids = Groups(codes, distinct.size)
    if not gaps.size:
        return None
    like_ids = _is_whole(distinct) or np.allclose(gaps, gaps[0], rtol=1e-4, atol=0)
    if not (like_ids or column.name == cluster.name):
        return None
    return ids if _is_nested(ids, cluster)[codes].mean() >= _NEARLY_ALL else None


def _is_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def _warn_of_ids(name: str, cluster: str) -> None:
    warn(
        f"Each value of {name!r} lies within one cluster of {cluster!r}. The column is taken as a "
        "quantity, and if it is one, all is well. If it holds ids, cross-fitting does not adjust "
        "for them: give it to the estimator as a category, with astype('category'), and let the "
        "learner encode it.",
        DataWarning,
    )
