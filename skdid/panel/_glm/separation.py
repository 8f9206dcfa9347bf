"""The rows that only an infinite index fits, and which a likelihood must leave out.

Some rows are separated if a combination of the regressors and effects moves each of them towards
its outcome, and no other row at all. The likelihood then rises for ever in that direction (Albert
and Anderson, 1984; Correia, Guimarães and Zylkin, 2019).

Only some rows are suspects: the zeros of a Poisson regression, and the rows that a logit or probit
all but fits. Few combinations vanish in all the other rows, so the search among those is small.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from skdid._core.regression.linear import Equation
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import reciprocal
from skdid._linalg.slopes import is_plain
from skdid._utils.messages import check_memory, quiet
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import IdentificationError

#: An entry of a direction that is smaller than this is rounding error.
_NEGLIGIBLE = 1e-7
#: How many random effects are swept at once, and the factor by which their number grows.
_PROBES_AT_ONCE = 4
_PROBE_GROWTH = 4
#: The least pivot of a direction that is independent of the others.
_LEAST_PIVOT = 1e-6
#: The least margin of a row that counts as separated. The margins are at most one.
_LEAST_MARGIN = 0.01
#: The longest direction that is tried. A bound keeps rounding error from passing for a margin.
_REACH = 1e4


def separated(sample: Sample, suspects: Bools, intercept: bool) -> Bools:
    """Find the separated rows. Most data has no combination that vanishes outside the suspects."""
    if suspects.all():  # The index itself has the outcome's sign in every row.
        return suspects
    others = sample.assign("sample_weight", Numeric("others", (~suspects).astype(float)))
    with quiet():
        equation = Equation.of(others, intercept=intercept)
    directions = _vanishing(equation, suspects)
    dummies = _dummies_of_empty_levels(equation.absorber, suspects)
    can_move = directions.any(axis=1) | (dummies.sum(axis=1) > 0)
    is_separated = np.zeros(sample.n_rows, dtype=bool)
    if can_move.any():
        positions = np.flatnonzero(suspects)[can_move]
        signs = np.where(sample.y[positions] > 0, 1.0, -1.0)
        is_separated[positions] = _can_be_positive(directions[can_move], dummies[can_move], signs)
    return is_separated


def _dummies_of_empty_levels(absorber: Absorber, suspects: Bools) -> Any:
    """Return, for the suspects, a sparse column for each level that has no other rows."""
    blocks = [sparse.csc_array((np.count_nonzero(suspects), 0))]
    for factor in absorber.plain:
        is_empty = factor.totals(absorber.weights) == 0
        if is_empty.any():
            blocks.append(sparse.csr_array(factor.matrix(None))[is_empty][:, suspects].T)
    return sparse.hstack(blocks, format="csr")


def _vanishing(equation: Equation, suspects: Bools) -> Floats:
    """Span the combinations that vanish in the rows with a weight. Return their other rows.

    They are what is left of collinear regressors, and of generic effects, after a fit on the rows
    with a weight.
    """
    directions = [np.empty((np.count_nonzero(suspects), 0))]
    directions += _from_collinear_regressors(equation, suspects)
    absorber = equation.absorber
    if absorber.factors and not absorber.is_connected:
        directions.append(_from_effects(absorber, suspects))
    return np.hstack(directions)


def _from_collinear_regressors(equation: Equation, suspects: Bools) -> list[Floats]:
    """Return a column for each regressor that the others determine outside the suspects."""
    partialled = equation.partialled
    directions = []
    solution = equation.regress(equation.exogenous)
    for j in solution.omitted:
        weights = equation.regress(solution.kept, j).residual_weights(j, equation.outcome + 1)
        # A generous bound on the rounding error of one row of this combination.
        noise = 100 * np.abs(weights) @ partialled.floors / np.sqrt(np.count_nonzero(~suspects))
        residual = partialled.combine(weights)[suspects]
        noise = max(noise, 1e-10 * np.abs(residual).max())
        directions.append(_cleaned(residual, noise)[:, None])
    return directions


def _from_effects(absorber: Absorber, suspects: Bools) -> Floats:
    """Return what a fit on the other rows leaves of random effects, in the suspects.

    These probes span all such directions once there are more of them than their rank.
    """
    n_probes = _PROBES_AT_ONCE
    while True:
        drawn = absorber.random_effects(n_probes)
        for factor, effect in zip(absorber.factors, drawn, strict=True):
            if is_plain(factor):  # Levels without other rows may be many, and get sparse columns.
                effect[factor.totals(absorber.weights) == 0] = 0
        parts = []
        for start in range(0, n_probes, _PROBES_AT_ONCE):
            batch = slice(start, start + _PROBES_AT_ONCE)
            probes = absorber.expand([effect[:, batch] for effect in drawn])
            absorber.sweep(probes)
            parts.append(_cleaned(probes[suspects], _NEGLIGIBLE))
        residuals = np.hstack(parts)
        if not residuals.any():
            return residuals
        rank = _basis(residuals[residuals.any(axis=1)])[0].shape[1]
        if rank < n_probes:
            return residuals
        n_probes *= _PROBE_GROWTH
        check_memory(
            3.0 * n_probes * len(residuals),
            "The search for separated rows",
            "Absorb coarser effects.",
        )


def _cleaned(values: Floats, noise: float) -> Floats:
    return np.where(np.abs(values) > noise, values, 0)


def _basis(directions: Floats) -> tuple[Floats, Floats]:
    """Span the same columns with few non-zeros, once each row is divided by its size.

    Return those sizes too.
    """
    directions = directions[:, directions.any(axis=0)]
    if not directions.size:
        return directions, np.zeros(len(directions))
    directions = directions / np.abs(directions).max(axis=0)
    sizes = np.linalg.norm(directions, axis=1)
    directions *= reciprocal(sizes)[:, None]
    _, upper, order = linalg.qr(directions.T, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(upper)) > _LEAST_PIVOT))
    solved = linalg.solve_triangular(upper[:rank, :rank], upper[:rank])
    return _cleaned(solved.T[np.argsort(order)], _NEGLIGIBLE), sizes


def _can_be_positive(directions: Floats, dummies: Any, signs: Floats) -> Bools:
    """Maximise the number of rows that move with their signs, with none against, by one programme.

    The variables are a direction d and a margin m for each distinct row. It maximises the sum of
    the margins, subject to m <= signs * (rows @ d) and 0 <= m <= 1.
    """
    has_dummies = dummies.sum(axis=1) > 0
    basis, sizes = _basis(directions)
    basis[has_dummies] *= sizes[has_dummies, None]  # They must keep the scale of their dummies.
    # Rows with dummies are not compared, and so each gets a mark of its own.
    marks = np.where(has_dummies, np.arange(signs.size), -1)
    keys = np.column_stack([basis.round(9), signs, marks])
    _, distinct, row_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    rows = sparse.hstack([sparse.csr_array(basis), dummies], format="csr")[distinct]
    n, k = rows.shape
    constraints = sparse.hstack([sparse.diags_array(-signs[distinct]) @ rows, sparse.eye_array(n)])
    bounds = np.repeat([[-_REACH, _REACH], [0, 1]], [k, n], axis=0)
    costs = -np.repeat([0.0, 1.0], [k, n])
    result = optimize.linprog(costs, constraints, np.zeros(n), bounds=bounds)
    if not result.success:
        raise IdentificationError(f"The search for separated rows failed: {result.message}")
    margins = result.x[k:]
    return (margins > _LEAST_MARGIN)[row_of.ravel()]
