"""Products of matrices with many rows and few columns.

BLAS gains little from its threads on these, and afterwards they spin on the cores that the next
pass needs. So narrow products go in blocks that BLAS does on one thread, shared among our own.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdid._linalg.groups import weighted
from skdid._utils.pooling import pooled
from skdid._utils.threads import Scratch, each, row_blocks
from skdid._utils.typing import Floats

_SERIAL_PRODUCTS = 2**18  # OpenBLAS threads a product with more multiplications than this.
_SERIAL_DOT = 8192  # Likewise for the product of two vectors.
_MIN_BLOCK = 512
_MIN_PASS = 8192  # On shorter blocks of many steps, threads only queue for the GIL.
_NARROW = 12
_SHARES = 8

#: Gives some rows of a tall matrix, transposed.
BlockSource = Callable[[slice], Floats]


def times(tall: Any, small: Floats) -> Floats:
    """Return `tall @ small`, column by column in memory. `tall` may be sparse."""
    if sparse.issparse(tall):
        return tall @ small
    out = np.empty((len(tall), *small.shape[1:]), order="F")

    def fill(blocks: list[slice]) -> None:
        for rows in blocks:
            np.matmul(small.T, tall[rows].T, out=out[rows].T)

    each(fill, _shares(len(tall), small.size), tall.size // 4)
    return out


def cross(first: Any, second: Floats, weights: Floats | None = None) -> Floats:
    """Return `first' W second`. `first` may be sparse."""
    if sparse.issparse(first):
        return first.T @ weighted(second, weights)
    scratch = Scratch()
    copies = Scratch()

    def product(rows: slice) -> Floats:
        left = first[rows].T
        right = second[rows]
        if weights is not None:
            right = np.multiply(right.T, weights[rows], out=scratch.arrays(1, right.T.shape)[0]).T
        if not left.flags.forc:  # Else `dot` would copy it.
            left = np.multiply(left, 1.0, out=copies.arrays(1, left.shape)[0])
        # Unlike the operator, `dot` releases the GIL even if the result is small.
        return np.dot(left, right)

    return _total(product, len(first), first[:1].size * second[:1].size, first.size)


def gram(matrix: Floats, weights: Floats | None = None) -> Floats:
    """Return X'W X."""
    return gram_of_blocks(lambda rows: matrix[rows].T, matrix.shape, weights)


def gram_of_blocks(block: BlockSource, shape: tuple[int, ...], weights: Floats | None) -> Floats:
    """Return X'W X for a matrix that is formed a block at a time, while that is in the cache."""
    n_rows, k = shape
    scratch = Scratch()
    roots = Scratch()

    def product(rows: slice) -> Floats:
        x = block(rows)
        if weights is not None:
            root = np.sqrt(weights[rows], out=roots.arrays(1, x.shape[1:])[0])
            x = np.multiply(x, root, out=scratch.arrays(1, x.shape)[0])
        return _block_gram(x)

    return _total(product, n_rows, k if k <= _NARROW else k**2, n_rows * k)


def _block_gram(x: Floats) -> Floats:
    """Return x x' for one transposed block."""
    k = len(x)
    x = np.ascontiguousarray(x)
    if not 1 < k <= _NARROW or x.shape[1] < _MIN_BLOCK * k:
        return np.dot(x, x.T)
    # For so few columns, BLAS spends most of a matrix product on repacking them.
    out = np.empty((k, k))
    for j in range(k):
        start = min(j, k - 2)  # A product of two vectors would wake BLAS's threads.
        out[j, start:] = out[start:, j] = np.dot(x[start:], x[j])
    return out


def sum_over_blocks(terms: Callable[[slice], Sequence[Any]], n_rows: int, width: int) -> list[Any]:
    """Add up several terms over blocks of rows, for work on about `width` columns."""
    size = max(_SERIAL_PRODUCTS // max(width, 8), _MIN_PASS)
    parts = each(terms, row_blocks(max(n_rows, 1), size), n_rows, width)
    return [reduce(np.add, column) for column in zip(*parts, strict=True)]


def _total(
    term: Callable[[slice], Floats], n_rows: int, products_per_row: int, size: int
) -> Floats:
    shares = _shares(n_rows, products_per_row)
    return reduce(np.add, each(lambda part: reduce(np.add, map(term, part)), shares, size // 4))


def dot(first: Floats, second: Floats) -> float:
    return float(np.einsum("i,i->", first, second))


def sum_of_squares(values: Floats, weights: Floats | None) -> float:
    if weights is None:
        return dot(values, values)
    return float(np.einsum("i,i,i->", values, values, weights))


def sum_of_cubes(values: Floats, weights: Floats | None) -> float:
    """Cube the values times the roots of their weights."""

    def of_rows(rows: slice) -> float:
        scaled = values[rows] if weights is None else values[rows] * np.sqrt(weights[rows])
        return dot(scaled * scaled, scaled)

    return sum(map(of_rows, row_blocks(values.size, 15_000)), 0.0)


def average(values: Floats, weights: Floats | None = None) -> float:
    """Return the mean over all partitions."""
    own = (values.sum(), values.size) if weights is None else (dot(values, weights), weights.sum())
    return float(np.divide(*pooled(own)))


def squares_about_mean(values: Floats, weights: Floats | None) -> float:
    """Return the sum of squares over all partitions."""
    weight = values.size if weights is None else weights.sum()
    mean = (values.sum() if weights is None else dot(values, weights)) / (weight or 1)
    squares = sum(
        sum_of_squares(values[rows] - mean, None if weights is None else weights[rows])
        for rows in row_blocks(values.size, 15_000)
    )
    return pooled(_Spread(weight, mean, squares), _Spread.merge).squares


class _Spread(NamedTuple):
    weight: float
    mean: float
    #: About that mean.
    squares: float

    def merge(self, other: "_Spread") -> "_Spread":
        """Pool two parts without cancellation (Chan, Golub and LeVeque, 1983)."""
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        share = other.weight / (weight or 1)
        squares = self.squares + other.squares + gap**2 * self.weight * share
        return _Spread(weight, self.mean + gap * share, squares)


def _shares(n_rows: int, products_per_row: int) -> list[list[slice]]:
    """Cut the rows into blocks, and the blocks into a few shares."""
    size = _SERIAL_PRODUCTS // max(products_per_row, 8) if products_per_row > 1 else _SERIAL_DOT
    if size < _MIN_BLOCK or n_rows <= size:  # Wide products do pay for BLAS's threads.
        return [row_blocks(max(n_rows, 1), 16_384)]
    blocks = row_blocks(n_rows, size)
    step = math.ceil(len(blocks) / _SHARES)
    return [blocks[start : start + step] for start in range(0, len(blocks), step)]
