"""Quick routes to predictions that leave out a row or a cluster, for designs that allow them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skdid._linalg.groups import Groups, weighted
from skdid._linalg.hat import Hat
from skdid._linalg.solvers import conjugate_gradients
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats

_MOST_FLOATS = 2**25
_MOST_STEPS = 40
_FEW_ROWS = 40


def two_way_leverage(lead: Groups, other: Groups, weights: Floats | None) -> Floats:
    """Return each row's leverage on two effects, one connected set of their levels at a time.

    With the lead taken out, the other effect's Gram matrix S has a block for each set, such as a
    court. If m holds a lead level's shares in the other's levels, a row in the levels l and t has
    the leverage 1 / W_l + (e_t - m)' S^- (e_t - m), times its weight.
    """
    cells = sparse.csr_array(lead.table(other, weights))
    totals = cells.sum(axis=1)
    shares = sparse.diags_array(1 / totals) @ cells
    net = sparse.csr_array(sparse.diags_array(cells.sum(axis=0)) - cells.T @ shares)
    n_sets, codes = connected_components(cells.T @ cells, directed=False)
    sets = Groups(codes.astype(np.intp), n_sets)
    order = np.argsort(sets.codes, kind="stable")
    place = np.empty(other.size, dtype=np.intp)  # Each level's position within its set.
    place[order] = np.arange(other.size) - sets.bounds[sets.codes[order]]
    set_of_lead = sets.codes[cells.indices[cells.indptr[:-1]]]
    widths = sets.counts[set_of_lead]
    check_memory(
        4.0 * (widths.sum() + np.square(sets.counts).sum()),
        f"The leverage of effects with {sets.counts.max():,} connected levels",
        "Absorb coarser effects.",
    )
    starts = np.cumsum(widths) - widths
    table = np.empty(widths.sum())
    for size in np.unique(sets.counts):  # Sets of one size are inverted together.
        levels = order[sets.counts[sets.codes[order]] == size]
        leads = np.flatnonzero(widths == size)
        blocks = _by_place(net[levels], place, size).reshape(-1, size, size)
        # The constant is each block's null vector. It may get any weight, since e_t - m sums to 0.
        scales = cells.sum(axis=0)[levels].reshape(-1, size).mean(axis=1) / size
        inverses = np.linalg.inv(blocks + scales[:, None, None])
        solved = shares[leads][:, levels] @ inverses.reshape(-1, size)
        own = 1 / totals[leads] + (solved * _by_place(shares[leads], place, size)).sum(axis=1)
        block_of_lead = np.searchsorted(sets.codes[levels[::size]], set_of_lead[leads])
        values = own[:, None] + np.einsum("gii->gi", inverses)[block_of_lead] - 2 * solved
        table[starts[leads, None] + np.arange(size)] = values
    return weighted(table[starts[lead.codes] + place[other.codes]], weights)


def _by_place(rows: sparse.csr_array, place: Floats, size: int) -> Floats:
    """Make rows dense, with a column for each position within a set."""
    layout = rows.data, place[rows.indices], rows.indptr
    return sparse.csr_array(layout, shape=(rows.shape[0], size)).toarray()


def solve_by_cluster(hat: Hat, cluster: Groups, values: Floats) -> Floats | None:
    """Multiply each cluster's rows by (I - H_gg)^-1, for all clusters in one iteration.

    That takes few steps if no cluster has much leverage. None means that some has, that the
    design is too wide, or that the clusters are so small that a direct solve for each is quicker.
    """
    n_rows = len(values)
    width = hat.width
    n_entries = width + len(hat.leads)
    if not 0 < n_rows * n_entries <= _MOST_FLOATS or n_rows < _FEW_ROWS * cluster.size:
        return None
    # Z Z' is the block diagonal of H, if Z has columns of its own for each cluster.
    entries = hat.rows(slice(None), len(hat.leads))
    columns = np.empty(entries.shape, dtype=np.int32)
    np.add(width * cluster.codes[:, None], np.arange(width), columns[:, :width], casting="unsafe")
    n_columns = width * cluster.size
    if hat.lead:
        cells = cluster.cross(hat.lead)
        entries[:, width:] = hat.lead_entries
        columns[:, width:] = (
            n_columns + cells.codes[:, None] + cells.size * np.arange(len(hat.leads))
        )
        n_columns += cells.size * len(hat.leads)
    roots = np.ones((1, 1)) if hat.weights is None else np.sqrt(hat.weights)[:, None]
    if hat.weights is not None:
        entries *= roots
    starts = np.arange(0, entries.size + 1, n_entries, dtype=np.int32)
    z = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(n_rows, n_columns))
    solved = np.empty_like(values)
    for column, out in zip((roots * values).T, solved.T, strict=True):
        rhs = column[:, None]
        limits = 1e-12 * np.linalg.norm(rhs, axis=0)
        found, converged = conjugate_gradients(
            lambda v: v - z @ (z.T @ v), lambda v: v, rhs, limits, _MOST_STEPS
        )
        if not converged:
            return None
        out[:] = (found / roots)[:, 0]
    return solved
