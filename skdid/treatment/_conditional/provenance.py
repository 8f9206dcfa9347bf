"""Noticing that predicted effects are judged on the rows from which they were learnt.

Such predictions follow the noise of those rows, and no statistic can tell that from a real pattern.
They often arrive as bare numbers, so each call that predicts effects leaves a checksum here, beside
a sketch of its model's training rows. Nothing but a warning depends on this record.
"""

from __future__ import annotations

import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skdid._data.columns import Column, values_or_codes
from skdid._utils.typing import Floats, Ints

_N_PROBES = 256
#: Separate samples are taken to overlap with at most this probability.
_FALSE_ALARM = 1e-6
_MODULUS = 2**64


@dataclass(frozen=True, eq=False)
class SeenRows:
    """Enough of a fit's rows to recognise them."""

    #: Checksums of the outcomes and of the model's columns, whatever the order of the rows.
    outcomes: int
    features: int
    #: A checksum of where the outcome rises from row to row, whatever its units.
    ups_and_downs: int
    #: The hashes of some outcomes.
    probes: Ints

    @classmethod
    def of(cls, y: Floats, columns: Sequence[Column]) -> SeenRows:
        rows = np.unique(np.linspace(0, y.size - 1, min(y.size, _N_PROBES)).astype(int))
        probes = pd.util.hash_array(y[rows])
        return cls(_checksum(y), _checksum_of(columns), _ups_and_downs(y), probes)

    def remember(self, effects: Floats, columns: Sequence[Column]) -> None:
        """Record that the model gave these effects, or a column for each arm, at these columns."""
        at_same_features = _checksum_of(columns) == self.features
        for effect in _by_effect(effects):
            _recent.append(Prediction(_checksum(effect), self, at_same_features))

    def shares_outcomes_with(self, y: Floats) -> bool:
        """Say whether more of the outcomes are among these than chance explains."""
        hashes, counts = np.unique(pd.util.hash_array(y), return_counts=True)
        # A new outcome is among these about as often as one of them is among the others (Good,
        # 1953). The margin allows for the noise of that share.
        n_repeated = counts[counts > 1].sum()
        chance = min((n_repeated + 3 * np.sqrt(n_repeated) + 3) / y.size, 1)
        n_shared = np.isin(self.probes, hashes).sum()
        return bool(special.bdtrc(n_shared - 1, self.probes.size, chance) < _FALSE_ALARM)


class Prediction(NamedTuple):
    checksum: int
    #: The training rows of the model that made it.
    seen: SeenRows
    #: Whether it was made for the very columns of those rows.
    at_same_features: bool

    def was_learnt_from(self, y: Floats) -> bool:
        seen = self.seen
        is_reordered = self.at_same_features and _checksum(y) == seen.outcomes
        is_in_order = _ups_and_downs(y) == seen.ups_and_downs
        return is_reordered or is_in_order or seen.shares_outcomes_with(y)


_recent: deque[Prediction] = deque(maxlen=4096)


def sources_of(effects: Floats) -> list[Prediction]:
    """Find the latest call that gave these values, or the calls in a row that gave their parts."""
    recent = list(_recent.copy())
    first = _by_effect(effects)[0]
    wanted = _checksum(first[~np.isnan(first)])
    # Checksums add up, so that of some calls is the difference between two running totals.
    total = 0
    ends_by_total = {0: len(recent)}
    for start in reversed(range(len(recent))):
        total = (total + recent[start].checksum) % _MODULUS
        end = ends_by_total.get((total - wanted) % _MODULUS)
        if end is not None:
            return recent[start:end]
        ends_by_total[total] = start
    return []


def _by_effect(effects: Floats) -> Floats:
    return effects.reshape(len(effects), -1).T


def _checksum(values: Floats | Ints) -> int:
    """Add up the bits of the numbers, so that their order does not matter."""
    return int(np.asarray(values, dtype=float).view(np.uint64).sum())


def _checksum_of(columns: Sequence[Column]) -> int:
    return sum(_checksum(values_or_codes(column)) for column in columns)


def _ups_and_downs(y: Floats) -> int:
    return zlib.crc32(np.sign(np.diff(y)).astype(np.int8).tobytes())
