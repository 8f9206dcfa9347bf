"""Drawing clusters or rows again, from a `Sample` or from the user's own container."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._data.columns import Factor
from skdid._data.frames.containers import as_array, library
from skdid._data.frames.table import Table, with_declared_order
from skdid._data.frames.vectors import as_vector, column_name
from skdid._data.sample import Sample
from skdid._data.values.parse import with_plain_numbers
from skdid._linalg.groups import Groups, encode, partition
from skdid._utils.caching import cached_property
from skdid._utils.typing import Data, Ints

_TAGS = ["skdid block", "skdid copy"]


@dataclass(frozen=True, eq=False)
class Blocks:
    """The clusters, or single rows, that resampling keeps whole."""

    groups: Groups

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.groups.codes, kind="stable")

    def expand(self, counts: Ints) -> tuple[Ints, Ints]:
        """Repeat each block. Return the rows, and which copy of its block each row is in."""
        drawn = np.repeat(np.arange(counts.size), counts)
        sizes = self.groups.counts[drawn]
        rows = self._order[np.repeat(self.groups.bounds[drawn], sizes) + _ramps(sizes)]
        return rows, np.repeat(_ramps(counts), sizes)


@dataclass(frozen=True, eq=False)
class SampleResampler:
    """Builds samples in which each copy of a cluster has ids of its own."""

    sample: Sample
    blocks: Blocks
    nested: tuple[Factor, ...]

    @classmethod
    def of(cls, sample: Sample, cluster: Groups | None) -> SampleResampler:
        if cluster is None:
            return cls(sample, Blocks(Groups.of_rows(sample.n_rows)), ())
        ids = dict.fromkeys(c for c in sample.columns(*sample.id_roles) if isinstance(c, Factor))
        return cls(sample, Blocks(cluster), tuple(f for f in ids if f.nests_in(cluster)))

    def draw(self, counts: Ints) -> Sample:
        rows, copies = self.blocks.expand(counts)
        if not copies.any():
            return self.sample.take(np.sort(rows))
        fresh = {}
        for factor in self.nested:
            groups = partition(copies * factor.size + factor.codes[rows])[0]
            fresh[factor] = Factor.of_groups(factor.name, groups, pd.RangeIndex(groups.size))
        drawn = self.sample.take(rows, fresh)
        if drawn.raw:  # A learner's own splitter must keep the copies together too.
            drawn = drawn.with_origins(self.blocks.groups.codes[rows])
        return drawn


def evenly_spaced_rows(n_rows: int, at_most: int) -> Ints:
    """Pick positions from the first row to the last, or all rows if there are few."""
    return np.unique(np.linspace(0, n_rows - 1, at_most).astype(int))


def take_rows(data: Data, rows: Ints) -> Data:
    """Select rows, in the container's own type."""
    if isinstance(data, pd.DataFrame | pd.Series):
        has_roles = any(name is not None for name in data.index.names)
        return data.iloc[rows] if has_roles else data.iloc[rows].reset_index(drop=True)
    if library(data) == "pyarrow" or isinstance(data, pd.api.extensions.ExtensionArray):
        return data.take(rows)
    return (data if library(data) == "polars" else as_array(data))[rows]


def tagged(y: pd.Series, blocks: Ints, copies: Ints) -> pd.Series:
    """Record in y's index which copy of which block each row of a bootstrap draw is.

    Pipelines pass y on untouched and searches split it with X, so the tags reach every fit of the
    final estimator, while the user's own steps see the ids that they know.
    """
    return y.set_axis(pd.MultiIndex.from_arrays([blocks, copies], names=_TAGS))


def untagged(y: Data) -> tuple[Data, pd.MultiIndex | None]:
    if isinstance(y, pd.Series) and list(y.index.names) == _TAGS:
        return y.array, y.index
    return y, None


def with_tags(sample: Sample, tags: pd.MultiIndex) -> Sample:
    """Record the rows' origins, and give later copies their own level of each nested id."""
    blocks, copies = (tags.get_level_values(name).to_numpy()[sample.rows] for name in _TAGS)
    fresh = {}
    for factor in {c for c in sample.columns(*sample.id_roles) if isinstance(c, Factor)}:
        known = factor.codes >= 0
        if copies.any() and Groups(factor.codes[known], factor.size).is_constant(blocks[known]):
            codes = factor.codes.copy()
            codes[known], keys = encode(copies[known] * factor.size + codes[known])
            pairs = zip(factor.levels[keys % factor.size], keys // factor.size, strict=True)
            labels = [(level, "copy", copy) if copy else level for level, copy in pairs]
            fresh[factor] = Factor.of(
                factor.name, codes, pd.Index(labels, object, tupleize_cols=False)
            )
    roles = {
        role: tuple(fresh.get(c, c) if isinstance(c, Factor) else c for c in held)
        for role, held in sample.roles.items()
    }
    return replace(sample, roles=roles).with_origins(blocks)


def _ramps(lengths: Ints) -> Ints:
    """Concatenate 0, 1, ..., length - 1 for each length."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def as_resamplable(values: Data, name: str, table: Table) -> Data:
    """Return y, weights or groups in a form that `take_rows` and a search can both divide."""
    if not np.ndim(values):
        return None
    series = as_vector(values, name, table)
    if column_name(series):
        return series
    plain = with_plain_numbers(series, name)
    return (
        plain.to_numpy() if isinstance(plain.dtype, np.dtype) else with_declared_order(plain).array
    )
