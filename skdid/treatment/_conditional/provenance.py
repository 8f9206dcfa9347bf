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
from scipy import special, stats

from skdid._data.columns import Column, values_or_codes
from skdid._data.resample import evenly_spaced_rows
from skdid._data.sample import Sample
from skdid._utils.typing import Floats, Ints
from skdid.treatment._conditional.witnesses import N_PROBES, Sighting, Witnesses

#: An agreement that is less likely than this is not put down to chance.
_FALSE_ALARM = 1e-6
_MODULUS = 2**64


@dataclass(frozen=True, eq=False)
class SeenRows:
    """Enough of a fit's rows to recognise them."""

    #: Checksums of the outcomes and of the model's columns, whatever the order of the rows.
    outcomes: int
    features: int
    #: A checksum of how the outcome rises and falls, whatever its units. None if it is sorted.
    ups_and_downs: int | None
    #: The hashes of some outcomes.
    probes: Ints
    #: Some rows that their features identify, if these have many values.
    witnesses: Witnesses

    @classmethod
    def of(cls, y: Floats, columns: Sequence[Column], witnesses: Witnesses) -> SeenRows:
        probes = pd.util.hash_array(y[evenly_spaced_rows(y.size, N_PROBES)])
        return cls(_checksum(y), _checksum_of(columns), _ups_and_downs(y), probes, witnesses)

    def remember(self, effects: Floats, sample: Sample, roles: Sequence[str]) -> None:
        """Record that the model gave these effects, or a column for each arm, for this sample."""
        columns = sample.columns(*roles)
        at_same_features = _checksum_of(columns) == self.features
        sighting = self.witnesses.find(sample, columns)
        for effect in _by_effect(effects):
            _recent.append(Prediction(_checksum(effect), self, at_same_features, sighting))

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
    #: Where some of those rows were in the frame that it was made for.
    sighting: Sighting

    def was_learnt_from(self, y: Floats, judged: Sample) -> bool:
        """`y` also has the outcomes of the rows that were trimmed from `judged`."""
        seen = self.seen
        is_reordered = self.at_same_features and _checksum(y) == seen.outcomes
        is_in_order = seen.ups_and_downs is not None and _ups_and_downs(y) == seen.ups_and_downs
        is_witnessed = self.sighting.chance_of_order(judged) < _FALSE_ALARM
        return is_reordered or is_in_order or is_witnessed or seen.shares_outcomes_with(y)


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


def _ups_and_downs(y: Floats) -> int | None:
    steps = np.sign(np.diff(y)).astype(np.int8)
    if (steps >= 0).all() or (steps <= 0).all():
        return None
    # Samples that are sorted within groups take the same steps, but differ between distant rows.
    ranks = stats.rankdata(y[evenly_spaced_rows(y.size, N_PROBES)])
    return zlib.crc32(steps.tobytes() + ranks.tobytes())
