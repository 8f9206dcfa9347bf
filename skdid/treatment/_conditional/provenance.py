"""Noticing that predicted effects are judged on the rows from which they were learnt.

Such predictions follow the noise of those rows, and no statistic can tell that from a real pattern.
They often arrive as bare numbers, so each call that predicts effects leaves a checksum here, beside
a sketch of its model's training outcomes. Nothing but a warning depends on this record.
"""

from __future__ import annotations

import zlib
from collections import deque
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from skdid._utils.typing import Floats, Ints

_N_PROBES = 256
#: Separate samples share as many outcomes as count as an overlap with at most this probability.
_FALSE_ALARM = 1e-6

_recent: deque[tuple[int, SeenOutcomes]] = deque(maxlen=4096)


@dataclass(frozen=True, eq=False)
class SeenOutcomes:
    """Enough of a fit's outcomes to recognise its rows."""

    #: Of all outcomes, in their order.
    checksum: int
    #: The hashes of some of them.
    probes: Ints

    @classmethod
    def of(cls, y: Floats) -> SeenOutcomes:
        rows = np.unique(np.linspace(0, y.size - 1, min(y.size, _N_PROBES)).astype(int))
        return cls(zlib.crc32(y.tobytes()), pd.util.hash_array(y[rows]))

    def overlaps(self, y: Floats) -> bool:
        """Say whether these are the same outcomes, or share more of them than chance explains."""
        if zlib.crc32(y.tobytes()) == self.checksum:
            return True
        hashes, counts = np.unique(pd.util.hash_array(y), return_counts=True)
        # A new outcome is among these about as often as one of them is among the others (Good,
        # 1953). The margin allows for the noise of that share.
        n_repeated = counts[counts > 1].sum()
        chance = min((n_repeated + 3 * np.sqrt(n_repeated) + 3) / y.size, 1)
        n_shared = np.isin(self.probes, hashes).sum()
        return bool(special.bdtrc(n_shared - 1, self.probes.size, chance) < _FALSE_ALARM)


def remember(effects: Floats, seen: SeenOutcomes) -> None:
    """Record where some predicted effects came from. There may be a column for each arm."""
    for column in _columns(effects):
        _recent.append((_checksum(column), seen))


def were_learnt_from(effects: Floats, y: Floats) -> bool:
    """Say whether a model gave these values, after it was fitted on some of these outcomes."""
    wanted = set(map(_checksum, _columns(effects)))
    sources = {seen for checksum, seen in _recent.copy() if checksum in wanted}
    return any(seen.overlaps(y) for seen in sources)


def _columns(effects: Floats) -> Floats:
    return effects.reshape(len(effects), -1).T


def _checksum(values: Floats) -> int:
    """Add up the bits of the numbers, so that their order does not matter."""
    return int(values[~np.isnan(values)].astype(float).view(np.uint64).sum())
