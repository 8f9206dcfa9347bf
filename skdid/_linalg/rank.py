"""Choosing the columns that add something to those before them."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from skdid._utils.typing import Floats, Ints


def independent_columns(
    matrix: Floats, floors: Floats, rounding: Floats | None = None
) -> tuple[Ints, Floats, Floats]:
    """Keep each column that adds more than its floor to those before it.

    It must also add more than the `rounding` errors of those columns could leave unexplained.
    Returns the positions of the columns that are kept, and their QR factors.
    """
    n_rows, n_columns = matrix.shape
    rounding = rounding if rounding is not None and rounding.any() else None

    basis, upper = np.linalg.qr(matrix)
    full = n_columns <= n_rows and (np.abs(np.diag(upper)) > floors).all()
    if full and (rounding is None or _noise_ratios(upper, rounding, np.eye(n_columns)).max() < 1):
        return np.arange(n_columns), basis, upper

    # Some column is redundant, so take them one at a time, by Gram-Schmidt.
    basis = np.empty_like(matrix, order="F")
    upper = np.zeros((n_columns, n_columns))
    kept: list[int] = []
    for j, column in enumerate(matrix.T):
        k = len(kept)
        found = basis[:, :k]
        upper[:k, k] = found.T @ column
        column = column - found @ upper[:k, k]
        column = column - found @ (found.T @ column)  # The second pass restores orthogonality.
        norm = np.linalg.norm(column)
        upper[k, k] = norm
        is_independent = norm > floors[j]
        if is_independent and rounding is not None:
            last = np.eye(k + 1, 1, -k)
            ratio = _noise_ratios(upper[: k + 1, : k + 1], rounding[[*kept, j]], last)
            is_independent = ratio.item() < 1
        if is_independent:
            basis[:, k] = column / norm
            kept.append(j)
    basis = basis[:, : len(kept)]
    return np.array(kept, dtype=np.intp), basis, np.triu(basis.T @ matrix[:, kept])


def _noise_ratios(upper: Floats, rounding: Floats, picks: Floats) -> Floats:
    """Divide the rounding error in what is left of some columns by the size of that rest."""
    return np.linalg.norm(rounding[:, None] * linalg.solve_triangular(upper, picks), axis=0)
