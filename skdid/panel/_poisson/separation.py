"""The rows that a Poisson regression fits exactly, and which it must leave out.

A row with y = 0 is separated if some combination of the regressors and effects is zero wherever y
is positive, is nowhere negative, and is positive in that row. The likelihood then rises for ever as
the row's mean goes to zero (Correia, Guimarães and Zylkin, 2019).
"""

import numpy as np
from scipy import linalg, optimize, sparse

from skdid._core.regression.effects import drop_singletons
from skdid._core.regression.linear import Equation
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._utils.messages import check_memory, counted, listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DroppedRowsWarning, IdentificationError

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


def estimable(sample: Sample, intercept: bool) -> tuple[Sample, bool]:
    """Drop groups of zeros, singletons and separated rows. Say whether any were separated."""
    if not sample.y.any():
        raise IdentificationError(
            f"{sample.name('y')!r} is zero in every row used, so it has no log mean."
        )
    has_separated = False
    while True:
        rest = _without_zero_groups(sample)
        sample = drop_singletons(rest)
        if sample.n_rows < rest.n_rows and _zero_groups(sample).any():
            continue  # Dropping singletons has left new groups of zeros.
        rows = separated(sample, intercept)
        if not rows.any():
            return sample, has_separated
        warn(
            f"Dropped {counted(int(rows.sum()), 'separated row')} (position "
            f"{listing(sample.rows[rows])}): the covariates and effects predict without error that "
            f"{sample.name('y')!r} is zero there. Terms that only those rows identify are omitted.",
            DroppedRowsWarning,
        )
        sample = sample.drop(rows)
        has_separated = True


def _zero_groups(sample: Sample) -> Bools:
    """Flag, for each effect, the rows of its levels in which y is always zero."""
    factors = sample.factors("absorb")
    return np.array([(factor.sums(sample.y) == 0)[factor.codes] for factor in factors])


def _without_zero_groups(sample: Sample) -> Sample:
    flags = _zero_groups(sample)
    if not flags.any():
        return sample
    rows = np.asarray(flags.any(axis=0))
    groups = [
        f"{factor.name!r} {listing(factor.levels_of(flagged), 4)}"
        for factor, flagged in zip(sample.factors("absorb"), flags, strict=True)
        if flagged.any()
    ]
    warn(
        f"Dropped {counted(int(rows.sum()), 'row')} of groups in which {sample.name('y')!r} is "
        f"always zero, so that their effect is minus infinity: {'; '.join(groups)}.",
        DroppedRowsWarning,
    )
    return sample.drop(rows)


def separated(sample: Sample, intercept: bool) -> Bools:
    """Find the separated rows. Most data has no combination that vanishes where y is positive."""
    is_separated = np.zeros(sample.n_rows, dtype=bool)
    zero = sample.y == 0
    if zero.any():
        positive = sample.assign("sample_weight", Numeric("positive", (~zero).astype(float)))
        directions = _vanishing(Equation.of(positive, intercept=intercept), zero)
        candidates = directions.any(axis=1)
        if candidates.any():
            positions = np.flatnonzero(zero)[candidates]
            is_separated[positions] = _can_be_positive(directions[candidates])
    return is_separated


def _vanishing(equation: Equation, zero: Bools) -> Floats:
    """Span the combinations that vanish in the rows with a weight. Return their other rows.

    They are what is left of collinear regressors, and of generic effects, after a fit on the rows
    with a weight.
    """
    directions = [np.empty((np.count_nonzero(zero), 0))]
    directions += _from_collinear_regressors(equation, zero)
    absorber = equation.absorber
    if absorber.factors and not absorber.is_connected:
        directions.append(_from_effects(absorber, zero))
    return np.hstack(directions)


def _from_collinear_regressors(equation: Equation, zero: Bools) -> list[Floats]:
    """Return a column for each regressor that the others determine where y is positive."""
    partialled = equation.partialled
    directions = []
    solution = equation.regress(equation.exogenous)
    for j in solution.omitted:
        weights = equation.regress(solution.kept, j).residual_weights(j, equation.outcome + 1)
        # A generous bound on the rounding error of one row of this combination.
        noise = 100 * np.abs(weights) @ partialled.floors / np.sqrt(np.count_nonzero(~zero))
        residual = partialled.combine(weights)[zero]
        noise = max(noise, 1e-10 * np.abs(residual).max())
        directions.append(_cleaned(residual, noise)[:, None])
    return directions


def _from_effects(absorber: Absorber, zero: Bools) -> Floats:
    """Return what a fit where y is positive leaves of random effects, where y is zero.

    These probes span all such directions once there are more of them than their rank.
    """
    n_probes = _PROBES_AT_ONCE
    while True:
        drawn = absorber.random_effects(n_probes)
        parts = []
        for start in range(0, n_probes, _PROBES_AT_ONCE):
            batch = slice(start, start + _PROBES_AT_ONCE)
            probes = absorber.expand([effect[:, batch] for effect in drawn])
            absorber.sweep(probes)
            parts.append(_cleaned(probes[zero], _NEGLIGIBLE))
        residuals = np.hstack(parts)
        if not residuals.any():
            return residuals
        rank = _basis(residuals[residuals.any(axis=1)]).shape[1]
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


def _basis(directions: Floats) -> Floats:
    """Span the same columns with few non-zeros, after giving each row and column a usual size."""
    directions = directions[:, directions.any(axis=0)]
    directions = directions / np.abs(directions).max(axis=0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    _, upper, order = linalg.qr(directions.T, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(upper)) > _LEAST_PIVOT))
    solved = linalg.solve_triangular(upper[:rank, :rank], upper[:rank])
    return _cleaned(solved.T[np.argsort(order)], _NEGLIGIBLE)


def _can_be_positive(directions: Floats) -> Bools:
    """Maximise the number of positive rows, with none negative, by one linear programme.

    The variables are a direction d and a margin m for each distinct row. It maximises the sum of
    the margins, subject to m <= rows @ d and 0 <= m <= 1.
    """
    rows, row_of = np.unique(_basis(directions).round(9), axis=0, return_inverse=True)
    n, k = rows.shape
    constraints = sparse.hstack([sparse.csr_array(-rows), sparse.eye_array(n)])
    bounds = np.repeat([[-_REACH, _REACH], [0, 1]], [k, n], axis=0)
    costs = -np.repeat([0.0, 1.0], [k, n])
    result = optimize.linprog(costs, constraints, np.zeros(n), bounds=bounds)
    if not result.success:
        raise IdentificationError(f"The search for separated rows failed: {result.message}")
    margins = result.x[k:]
    return (margins > _LEAST_MARGIN)[row_of.ravel()]
