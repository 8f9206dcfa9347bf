"""Least squares after absorbing fixed effects, with a rank decision for each column."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import cast

import numpy as np

from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import weighted
from skdid._linalg.partitioned import PooledAbsorber, Reduced, merge_reduced
from skdid._linalg.precision import rounding_of
from skdid._linalg.rank import independent_columns
from skdid._linalg.slopes import is_plain
from skdid._linalg.solvers import inverse_of_upper
from skdid._linalg.tall import BlockSource, dot, gram_of_blocks, sum_over_blocks, times
from skdid._utils.pooling import alone, is_partitioned, pooled_once
from skdid._utils.threads import MIN_ROWS, each, row_blocks
from skdid._utils.typing import Bools, Floats, Ints

#: A column is redundant if less than this share of its spread is its own.
RANK_TOLERANCE = 1e-7
#: Cholesky loses as many digits as the least eigenvalue of the correlations has zeros.
_MIN_GRAM_EIGENVALUE = 1e-5
#: An outcome is fitted exactly if less than this share of its spread is left.
_NOISE = 1e-10
#: Weights within this factor of the largest count alike in a rough look at a column.
_EVEN_WEIGHTS = 10


@dataclass(frozen=True, eq=False)
class Factored:
    """What least squares needs to know of some columns, once they are centred and swept."""

    centres: Floats
    #: An upper triangle R with R'R = X'W X.
    triangle: Floats
    #: The norm below which what is left of a column is rounding error.
    floors: Floats
    #: The far smaller norm below which the outcome, which is last, counts as fitted exactly.
    noise: float
    #: The norm of each column's rounding error, if it arrived in single precision; else zero.
    rounding: Floats

    def regress(self, regressors: Ints, outcome: int) -> Solution:
        """Regress one column on others."""
        triangle = self.triangle
        positions, basis, upper = independent_columns(
            triangle[:, regressors], self.floors[regressors], self.rounding[regressors]
        )
        kept = regressors[positions]
        omitted = np.delete(regressors, positions)
        root = inverse_of_upper(upper)
        return Solution(
            kept=kept,
            coef=root @ (basis.T @ triangle[:, outcome]),
            inverse_root=root,
            omitted=omitted,
            stand_ins=self._stand_ins(kept, omitted, root @ (basis.T @ triangle[:, omitted])),
            borderline=self._is_borderline(kept, upper, root),
        )

    def _stand_ins(self, kept: Ints, omitted: Ints, slopes: Floats) -> Bools:
        """Flag the slopes of the omitted columns on the kept ones that are no rounding error."""
        sizes = np.abs(slopes)
        limits = 10 * np.maximum(self.floors[omitted], self.rounding[kept] @ sizes)
        return sizes * np.linalg.norm(self.triangle[:, kept], axis=0)[:, None] > limits

    def _is_borderline(self, kept: Ints, upper: Floats, root: Floats) -> bool:
        """Say whether what a kept column adds to the earlier ones is near its floor."""
        added = np.abs(np.diag(upper))
        floors = self.floors[kept]
        rounding = self.rounding[kept]
        # A floor that single precision sets is so high already that it needs less of a margin.
        margins = np.where(floors > rounding, 1e4, 10)
        return bool((added < margins * floors).any() or (rounding @ np.abs(root) > 0.1).any())

    def vanishes(self, positions: Ints) -> list[bool]:
        """Say of each column whether nothing is left of it."""
        norms = np.linalg.norm(self.triangle[:, positions], axis=0)
        return list(norms <= self.floors[positions])


@dataclass(frozen=True, eq=False)
class Partialled(Factored):
    """Columns net of the fixed effects: `column = centre + effects + matrix[:, j]`."""

    matrix: Floats
    effects: list[Floats]
    #: The largest absolute value in each column of the matrix.
    extremes: Floats
    _copies: dict[bytes, Floats] = field(default_factory=dict, init=False)

    def columns(self, positions: Ints) -> Floats:
        """Select columns, without a copy if they are adjacent, and else with just one."""
        if positions.size and (np.diff(positions) == 1).all():
            return self.matrix[:, positions[0] : positions[-1] + 1]
        if (key := positions.tobytes()) not in self._copies:
            self._copies[key] = self.matrix[:, positions]
        return self._copies[key]

    def combine(self, weights: Floats) -> Floats:
        """Return `matrix @ weights`."""
        return times(self.matrix, weights)


@dataclass(frozen=True, eq=False)
class Solution:
    """A regression among the columns of a `Partialled`."""

    #: The regressors that got a coefficient. Of a collinear set, the last is left out.
    kept: Ints
    coef: Floats
    #: A matrix F with F F' = (X'W X)^-1.
    inverse_root: Floats
    omitted: Ints
    #: Which kept regressors (rows) stand in for which omitted ones (columns).
    stand_ins: Bools
    #: Whether a kept regressor is so nearly redundant that a resample might omit it.
    borderline: bool

    @property
    def bread(self) -> Floats:
        return self.inverse_root @ self.inverse_root.T

    def solve(self, products: Floats) -> Floats:
        """Return `bread @ products`, but accurately even if columns are nearly collinear."""
        return self.inverse_root @ (self.inverse_root.T @ products)

    def slopes(self, n_columns: int) -> Floats:
        """Return a coefficient for each of the first columns, NaN for those omitted."""
        slopes = np.full(n_columns, np.nan)
        slopes[self.kept] = self.coef
        return slopes

    def residual_weights(self, outcome: int, n_columns: int) -> Floats:
        """Return the combination of all columns that is the residual."""
        combination = np.zeros(n_columns)
        combination[self.kept] = -self.coef
        combination[outcome] = 1
        return combination


def partial_out(
    columns: Sequence[Floats],
    absorber: Absorber,
    *,
    intercept: bool = False,
    rounding: Sequence[float] | None = None,
) -> Partialled:
    """Copy the columns into one matrix and sweep out the effects.

    With `intercept`, a column of ones comes first. If it or the effects span the constant, the
    other columns are centred, so that a large mean costs no accuracy. Columns that were computed
    from others, such as differences, need the `rounding` of those.
    """
    if isinstance(absorber, PooledAbsorber) and is_partitioned():
        return _partial_out_partitions(columns, absorber, intercept, rounding)
    first = _FirstPass.of(columns, absorber, intercept, rounding)
    matrix = first.matrix
    peaks = [np.zeros(matrix.shape[1])]

    def stored(rows: slice) -> Floats:
        return matrix[rows].T

    def storing(rows: slice) -> Floats:
        """The products are formed while the block is still in the cache."""
        block = first.swept(rows)
        if first.effects:
            matrix[rows] = block.T
        peaks.append(np.maximum(block.max(axis=1), -block.min(axis=1)))
        return block

    factored = first.factored(storing, again=stored)
    extremes = np.max(peaks, axis=0)
    return Partialled(**vars(factored), matrix=matrix, effects=first.effects, extremes=extremes)


def with_other_outcome(
    data: Partialled, outcome: Floats, absorber: Absorber, intercept: bool
) -> Partialled:
    """Return what `partial_out` would with another last column. It overwrites that of `data`."""
    matrix = data.matrix
    weights = absorber.weights
    own = _FirstPass.of([outcome], absorber, intercept, rounding=[0])
    peaks = []

    def with_columns(rows: slice) -> list[Floats]:
        swept = matrix[rows, -1]
        swept[:] = own.swept(rows)[-1]
        peaks.append(np.abs(swept).max())
        return [np.dot(matrix[rows].T, swept if weights is None else swept * weights[rows])]

    products = data.triangle.T @ data.triangle
    (products[-1],) = sum_over_blocks(with_columns, *matrix.shape)
    products[:, -1] = products[-1]
    squares = products[-1:, -1] + _explained(absorber, own.effects, own.sums, own.total_weight)
    floors, noise, _ = _floors(squares, own.centres[-1:], own.total_weight, [0])

    def with_own(theirs: Floats, ours: Floats) -> Floats:
        return np.concatenate([theirs[..., :-1], ours[..., -1:]], axis=-1)

    return Partialled(
        centres=with_own(data.centres, own.centres),
        triangle=_triangle(lambda rows: matrix[rows].T, len(matrix), weights, products),
        floors=with_own(data.floors, floors),
        noise=noise,
        rounding=data.rounding,
        matrix=matrix,
        effects=list(map(with_own, data.effects, own.effects)),
        extremes=np.append(data.extremes[:-1], max(peaks)),
    )


def factor_net_of_effects(
    columns: Sequence[Floats],
    absorber: Absorber,
    *,
    intercept: bool = False,
    rounding: Sequence[float] | None = None,
) -> tuple[Factored, list[Floats]]:
    """Return the factor and the effects of `partial_out`, without writing the swept rows."""
    first = _FirstPass.of(columns, absorber, intercept, rounding)
    return first.factored(first.swept, again=first.swept), first.effects


@dataclass(frozen=True, eq=False)
class _FirstPass:
    """The centred columns and their effects, from which a second pass forms the products."""

    absorber: Absorber
    #: The centred columns. One that needs no centring is not copied here yet.
    matrix: Floats
    centres: Floats
    #: The columns' sums by the levels of each factor, and the effects that fit those.
    sums: list[Floats]
    effects: list[Floats]
    #: Gives some rows of the columns, less the effects.
    swept: BlockSource
    total_weight: float
    rounding: list[float]

    @classmethod
    def of(
        cls,
        columns: Sequence[Floats],
        absorber: Absorber,
        intercept: bool,
        rounding: Sequence[float] | None,
    ) -> _FirstPass:
        weights = absorber.weights
        n_rows = len(columns[0])
        total = n_rows if weights is None else weights.sum()
        n_ones = int(intercept)
        width = n_ones + len(columns)
        matrix = np.empty((n_rows, width), order="F")
        matrix[:, :n_ones] = 1
        centres = np.zeros(width)
        sources = list(matrix.T)
        sums = [np.empty((factor.size, width), order="F") for factor in absorber.factors]
        adders = cache(lambda: [factor.adder(weights) for factor in absorber.factors])

        def fill(j: int) -> None:
            column = columns[j - n_ones]
            if absorber.plain and _is_near_centred(column, weights):
                sources[j] = column  # The effects take up its mean, which saves two passes.
            else:
                if intercept or absorber.plain:
                    centres[j] = _weighted_sum(column, weights) / total
                np.subtract(column, centres[j], out=sources[j])
            for add_up, out in zip(adders(), sums, strict=True):
                out[:, j] = add_up(sources[j])

        tasks: list[Callable[[], None]] = [absorber.prepare]
        tasks += [partial(fill, j) for j in range(n_ones, width)]
        each(operator.call, tasks, n_rows)
        effects = absorber.solve(sums)
        swept = absorber.remover(sources, effects) if effects else lambda rows: matrix[rows].T
        errors = list(map(rounding_of, columns) if rounding is None else rounding)
        if intercept:
            errors.insert(0, 0.0)
        return cls(absorber, matrix, centres, sums, effects, swept, total, errors)

    def factored(self, blocks: BlockSource, again: BlockSource) -> Factored:
        """Read the swept rows from `blocks`; and from `again`, if QR needs a further pass."""
        weights = self.absorber.weights
        total = self.total_weight
        products = gram_of_blocks(blocks, self.matrix.shape, weights)
        triangle = _triangle(again, len(self.matrix), weights, products)
        squares = np.diag(products) + _explained(self.absorber, self.effects, self.sums, total)
        return Factored(
            self.centres, triangle, *_floors(squares, self.centres, total, self.rounding)
        )


def _partial_out_partitions(
    columns: Sequence[Floats],
    absorber: PooledAbsorber,
    intercept: bool,
    rounding: Sequence[float] | None,
) -> Partialled:
    """Fit each partition by itself, merge the results, and sweep out the effects of all."""
    factor = partial(
        factor_net_of_effects, columns, absorber, intercept=intercept, rounding=rounding
    )
    found, shared = _factor_partitions(factor, absorber, len(columns[0]), intercept)
    matrix = np.empty((len(columns[0]), found.centres.size), order="F")
    matrix[:, :intercept] = 1
    for j, column in enumerate(columns, intercept):
        np.subtract(column, found.centres[j], out=matrix[:, j])
    effects = absorber.sweep_given(matrix, shared)
    peaks = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
    return Partialled(**vars(found), matrix=matrix, effects=effects, extremes=peaks)


def _factor_partitions(
    factor: Callable[[], tuple[Factored, list[Floats]]],
    absorber: PooledAbsorber,
    n_rows: int,
    intercept: bool,
) -> tuple[Factored, Floats]:
    """Return what `factor` would give on the rows of all partitions, and the shared effects."""
    weight = n_rows if absorber.weights is None else absorber.weights.sum()

    def reduced() -> Reduced | None:
        if not weight:
            return None
        with alone():
            own, own_effects = factor()
        rows = absorber.stand_in(own_effects, own.triangle)
        # The first columns add up to a constant: the dummies of a shared effect, or the ones.
        n_ones = absorber.shared[0].size if absorber.shared and not absorber.own else int(intercept)
        return Reduced(
            rows=rows,
            constant=1.0 * (np.arange(rows.shape[1]) < n_ones),
            centres=own.centres,
            weight=weight,
            between=np.zeros_like(own.centres),
            limits=(own.floors**2, np.square(own.noise), own.rounding**2),
        )

    if absorber.shared:
        _ = absorber.cholesky  # It is pooled in the same pass.
    whole = cast(Reduced, pooled_once(reduced, merge_reduced))
    effects, triangle = absorber.fit_stand_in(whole.rows)
    floors, noise, rounding = whole.limits
    floors = np.sqrt(floors + RANK_TOLERANCE**2 * whole.between)
    limit = float(np.sqrt(noise + _NOISE**2 * whole.between[-1]))
    return Factored(whole.centres, triangle, floors, limit, np.sqrt(rounding)), effects


def _is_near_centred(column: Floats, weights: Floats | None) -> bool:
    """Say, from some of its rows, whether a long column's mean is small beside its spread."""
    if column.size < MIN_ROWS:
        return False
    rows = slice(None, None, column.size // 1000 + 1)
    some = column[rows]
    if weights is not None:
        # Rows far heavier than the sampled ones could have any spread, which would go unseen.
        some = some[weights[rows] > weights.max() / _EVEN_WEIGHTS]
    return bool(some.size > 100 and abs(some.mean()) < 2 * some.std())


def _explained(
    absorber: Absorber, effects: list[Floats], sums: list[Floats], total: float
) -> Floats | int:
    """Return the sums of squares, about their means, of what the effects fit."""
    if not effects:
        return 0
    squares = sum(np.einsum("ij,ij->j", *pair) for pair in zip(effects, sums, strict=True))
    plain = [part for part, f in zip(sums, absorber.factors, strict=True) if is_plain(f)]
    if not plain:  # Slopes alone fit no mean.
        return np.abs(squares)
    return np.abs(squares - np.square(min(plain, key=len).sum(axis=0)) / total)


def factor_with_ones(columns: Sequence[Floats], weights: Floats | None) -> Factored:
    """Factor a column of ones and the centred columns, without a copy of them."""
    n_rows = len(columns[0])
    if is_partitioned():
        absorber = PooledAbsorber([], weights)
        return _factor_partitions(
            lambda: (factor_with_ones(columns, weights), []), absorber, n_rows, intercept=True
        )[0]
    total = n_rows if weights is None else weights.sum()
    centres = np.array([0, *each(partial(_weighted_sum, weights=weights), columns, n_rows)]) / total

    def block(rows: slice) -> Floats:
        return centred_block(columns, centres[1:], rows, len(columns[0][rows]))

    products = gram_of_blocks(block, (n_rows, centres.size), weights)
    triangle = _triangle(block, n_rows, weights, products)
    errors = [0.0, *map(rounding_of, columns)]
    return Factored(centres, triangle, *_floors(np.diag(products), centres, total, errors))


def centred_block(columns: Sequence[Floats], centres: Floats, rows: slice, n_rows: int) -> Floats:
    """Stack a row of ones on some rows of the centred columns."""
    block = np.empty((1 + len(columns), n_rows))
    block[0] = 1
    for out, column, centre in zip(block[1:], columns, centres, strict=True):
        np.subtract(column[rows], centre, out=out)
    return block


def _weighted_sum(column: Floats, weights: Floats | None) -> float:
    return column.sum() if weights is None else dot(weights, column)


def _floors(
    squares: Floats, centres: Floats, total: float, errors: Sequence[float]
) -> tuple[Floats, float, Floats]:
    """Return the floors, the noise and the rounding, from each centred column's sum of squares."""
    centring = 4 * np.finfo(float).eps * np.abs(centres) * np.sqrt(total)
    rounding = np.multiply(errors, np.sqrt(total))
    floors = np.max([RANK_TOLERANCE * np.sqrt(squares), centring, rounding], axis=0)
    return floors, max(_NOISE * np.sqrt(squares[-1]), centring[-1]), rounding


def _triangle(block: BlockSource, n_rows: int, weights: Floats | None, products: Floats) -> Floats:
    """Return R with R'R = X'W X: by Cholesky if that loses few digits, else by QR."""
    scale = np.sqrt(np.diag(products))
    if scale.all():
        correlation = products / np.outer(scale, scale)
        if np.linalg.eigvalsh(correlation)[0] > _MIN_GRAM_EIGENVALUE:
            return np.linalg.cholesky(correlation).T * scale
    upper = np.zeros_like(products)
    for rows in row_blocks(n_rows):
        part = weighted(block(rows).T, None if weights is None else np.sqrt(weights[rows]))
        upper = np.asarray(np.linalg.qr(np.vstack([upper, part]), mode="r"))
    return upper
