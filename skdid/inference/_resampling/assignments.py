"""The ways in which treatment could have been assigned to the clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy import special

from skdid._linalg.groups import Groups, partition
from skdid._utils.messages import check_memory
from skdid._utils.typing import Ints

#: What the test keeps of each draw, with the overhead of a Python list.
_FLOATS_OF_A_DRAW = 30


@dataclass(frozen=True, eq=False)
class Assignments:
    """Permutations of the clusters within strata: every distinct one, or else random ones."""

    strata: Ints
    size: int
    seed: int
    #: How many distinct assignments there are. It may be infinite.
    total: float
    #: All of them, if they are few.
    listed: Ints | None

    @classmethod
    def of(cls, paths: Ints, strata: Ints, most: int, seed: int) -> Assignments:
        """Clusters with the same number in `paths` are treated alike."""
        groups = partition(strata)[0]
        cells = groups.cross(Groups(paths, int(paths.max()) + 1))
        # The product of each stratum's multinomial coefficient.
        log_total = (
            special.gammaln(groups.counts + 1).sum() - special.gammaln(cells.counts + 1).sum()
        )
        total = float(np.round(np.exp(log_total))) if log_total < 700 else np.inf
        size = int(min(total, most))
        n_floats = _FLOATS_OF_A_DRAW + (2 * paths.size if total <= most else 0)
        check_memory(float(size) * n_floats, f"{size:,} assignments", "Lower n_draws.")
        if total > most:
            return cls(groups.codes, most, seed, total, None)
        listed = np.tile(np.arange(paths.size), (int(total), 1))
        # Only the strata with several kinds of paths can be arranged in more than one way.
        mixed = np.flatnonzero(np.bincount(cells.pick(groups.codes)) > 1)
        members = [np.flatnonzero(groups.codes == stratum) for stratum in mixed]
        ways = [list(_arrangements(own, paths)) for own in members]
        for donors, chosen in zip(listed, product(*ways), strict=True):
            for own, way in zip(members, chosen, strict=True):
                donors[own] = way
        return cls(groups.codes, int(total), seed, total, listed)

    def donors(self, index: int) -> Ints:
        """Return, for each cluster, one whose treatment it gets."""
        if self.listed is not None:
            return self.listed[index]
        noise = np.random.default_rng([self.seed, index]).random(self.strata.size)
        donors = np.empty(self.strata.size, dtype=np.intp)
        donors[np.argsort(self.strata, kind="stable")] = np.lexsort([noise, self.strata])
        return donors


def _arrangements(donors: Ints, paths: Ints) -> Iterator[Ints]:
    """Yield each distinct order of the donors' paths, by placing the rarest and then the rest."""
    kinds, counts = np.unique(paths[donors], return_counts=True)
    if kinds.size == 1:
        yield donors
        return
    rare = paths[donors] == kinds[counts.argmin()]
    rests = list(_arrangements(donors[~rare], paths))
    for places, rest in product(combinations(range(donors.size), counts.min()), rests):
        chosen = np.isin(np.arange(donors.size), places)
        order = np.empty_like(donors)
        order[chosen] = donors[rare]
        order[~chosen] = rest
        yield order
