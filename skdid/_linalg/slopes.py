"""Slopes by group, as one more kind of absorbed effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._linalg.groups import Groups, reciprocal, weighted
from skdid._utils.typing import Floats

#: What is left of a variable within a group is rounding error below this share of its size.
_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Slope(Groups):
    """A column for each group, which holds `values` in that group's rows and is zero elsewhere.

    Sums and tables are products with those columns, as they are with a plain partition's dummies.
    """

    values: Floats
    #: The position of the absorbed factor that spans these groups' dummies, if there is one.
    anchor: int | None
    #: The variable is `scale * values + centres`, plus `parts` of the slopes at some positions.
    scale: float
    centres: Floats
    parts: tuple[tuple[int, Floats], ...]

    def scaled(self, values: Floats | None) -> Floats:
        return weighted(self.values, values)

    def spread(self, effects: Floats, rows: Any = slice(None), out: Any = None) -> Floats:
        found = super().spread(effects, rows, out)
        values = self.values[rows]
        found *= values if effects.ndim == 1 else values[..., None]
        return found

    def adder(self, weights: Floats | None) -> Callable[[Floats], Floats]:
        return super().adder(self.scaled(weights))

    def totals(self, weights: Floats | None) -> Floats:
        """Return each column's weighted sum of squares."""
        return self.sums(self.values, weights)


def with_slopes(
    factors: Sequence[Groups], slopes: Sequence[tuple[Groups, Floats]], weights: Floats | None
) -> list[Groups]:
    """Append the slopes to the factors, in a basis that is orthogonal within each group.

    A variable is centred only where the factors hold its groups' intercepts. If nothing is left of
    it in a group, its column is exactly zero there, except in rows of weight zero.
    """
    found = list(factors)
    for groups, values in slopes:
        # The anchor is the coarsest absorbed factor whose levels lie within these groups.
        within = [f for f, factor in enumerate(factors) if factor.nests_in(groups)]
        anchor = min(within, key=lambda f: factors[f].size, default=None)
        if anchor is not None and _same(factors[anchor], groups):
            groups = factors[anchor]
        means = np.zeros(groups.size)
        parts = []
        size = groups.sums(np.square(values), weights)
        earlier = {at: f for at, f in enumerate(found) if at >= len(factors) and _same(f, groups)}
        for _ in range(2 if earlier else 1):  # A second pass takes out the first one's rounding.
            if anchor is not None:
                shift = groups.means(values, weights)
                values = values - groups.spread(shift)
                means = means + shift
            for at, slope in earlier.items():
                part = slope.sums(values, weights) * reciprocal(slope.totals(weights))
                values = values - slope.spread(part)
                parts.append((at, part))
        values = _without_rounding(groups, values, size, weights)
        # Columns of ordinary size keep the solvers' tolerances free of the variable's units.
        scale = np.sqrt(np.mean(np.square(values))) or 1.0
        slope = Slope(
            groups.codes,
            groups.size,
            values=values / scale,
            anchor=anchor,
            scale=scale,
            centres=means,
            parts=tuple(parts),
        )
        found.append(slope)
    return found


def _without_rounding(
    groups: Groups, values: Floats, size: Floats, weights: Floats | None
) -> Floats:
    """Zero the groups in which nothing is left of a variable whose squares summed to `size`."""
    is_flat = groups.sums(np.square(values), weights) <= _TOLERANCE**2 * size
    if not is_flat.any():
        return values
    is_rounding = is_flat[groups.codes]
    if weights is not None:  # A row without weight may differ in earnest, and is still predicted.
        noise = 1e5 * _TOLERANCE * np.sqrt(size * reciprocal(groups.totals(weights)))
        is_rounding &= (weights != 0) | (np.abs(values) <= noise[groups.codes])
    return np.where(is_rounding, 0, values)


def in_given_basis(factors: Sequence[Groups], effects: Sequence[Floats]) -> list[Floats]:
    """Turn a vector of effects for each factor into intercepts, and slopes on the variables."""
    found = [effect.copy() for effect in effects]
    for at, slope in reversed(list(enumerate(factors))):
        if isinstance(slope, Slope):
            found[at] /= slope.scale
            for earlier, part in slope.parts:
                found[earlier] -= found[at] * part
            if slope.anchor is not None:
                group_of_level = factors[slope.anchor].pick(slope.codes)
                found[slope.anchor] -= (found[at] * slope.centres)[group_of_level]
    return found


def is_plain(factor: Groups) -> bool:
    return not isinstance(factor, Slope)


def orthogonal_to(lead: Groups, factors: Sequence[Groups]) -> list[Groups]:
    """List the slopes of the lead's own groups, which are orthogonal to it and to each other."""
    centred = (f for f in factors if isinstance(f, Slope) and f.anchor is not None)
    return [slope for slope in centred if slope.codes is lead.codes]


def _same(first: Groups, second: Groups) -> bool:
    return first.codes is second.codes or (
        first.size == second.size and np.array_equal(first.codes, second.codes)
    )
