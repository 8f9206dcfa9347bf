"""The rows that a Poisson regression fits exactly, and which it must leave out.

A row with y = 0 is separated if some combination of the regressors and effects is zero wherever y
is positive, is nowhere negative, and is positive in that row. The likelihood then rises for ever as
the row's mean goes to zero (Correia, Guimarães and Zylkin, 2021).
"""

import numpy as np
from scipy import linalg, optimize, sparse

from skdid._core.regression.effects import drop_singletons
from skdid._core.regression.linear import Equation
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._utils.messages import check_memory, counted, listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DroppedRowsWarning, IdentificationError

_LEAK = 1e-7
#: The longest direction that is tried. A bound keeps rounding error from passing for a margin.
_REACH = 1e4


def estimable(sample: Sample, intercept: bool) -> tuple[Sample, bool]:
    """Drop groups of zeros, singletons and separated rows. Say whether any were separated."""
    if not sample.y.any():
        raise IdentificationError(
            f"{sample.name('y')!r} is zero in every row used, so it has no log mean."
        )
    found = False
    while True:
        rest = _without_zero_groups(sample)
        sample = drop_singletons(rest)
        if sample.n_rows < rest.n_rows and _zero_groups(sample).any():
            continue
        if not (rows := separated(sample, intercept)).any():
            return sample, found
        warn(
            f"Dropped {counted(int(rows.sum()), 'separated row')} (position "
            f"{listing(sample.rows[rows])}): the covariates and effects predict without error that "
            f"{sample.name('y')!r} is zero there. Terms that only those rows identify are omitted.",
            DroppedRowsWarning,
        )
        sample = sample.drop(rows)
        found = True


def _zero_groups(sample: Sample) -> Bools:
    """Flag, for each effect, the rows of its levels in which y is always zero."""
    return np.array([(f.sums(sample.y) == 0)[f.codes] for f in sample.factors("absorb")])


def _without_zero_groups(sample: Sample) -> Sample:
    if not (flags := _zero_groups(sample)).any():
        return sample
    rows = np.asarray(flags.any(axis=0))
    pairs = zip(sample.factors("absorb"), flags, strict=True)
    groups = [f"{f.name!r} {listing(f.levels_of(own), 4)}" for f, own in pairs if own.any()]
    warn(
        f"Dropped {counted(int(rows.sum()), 'row')} of groups in which {sample.name('y')!r} is "
        f"always zero, so that their effect is minus infinity: {'; '.join(groups)}.",
        DroppedRowsWarning,
    )
    return sample.drop(rows)


def separated(sample: Sample, intercept: bool) -> Bools:
    """Find the separated rows. Most data has no combination that vanishes where y is positive."""
    found = np.zeros(sample.n_rows, dtype=bool)
    zero = sample.y == 0
    if zero.any():
        positive = sample.assign("sample_weight", Numeric("positive", 1.0 * ~zero))
        directions = _vanishing(Equation.of(positive, intercept=intercept), zero)
        free = directions.any(axis=1)
        if free.any():
            found[np.flatnonzero(zero)[free]] = _can_be_positive(directions[free])
    return found


def _vanishing(equation: Equation, zero: Bools) -> Floats:
    """Span the combinations that vanish in the rows with a weight. Return their other rows.

    They are what is left of collinear regressors, and of generic effects, after a fit on the rows
    with a weight.
    """
    partialled = equation.partialled
    absorber = equation.absorber
    found = []
    solution = equation.regress(equation.exogenous)
    for j in solution.omitted:
        weights = equation.regress(solution.kept, j).residual_weights(j, equation.outcome + 1)
        noise = 100 * np.abs(weights) @ partialled.floors / np.sqrt(np.count_nonzero(~zero))
        left = partialled.combine(weights)[zero]
        found.append(_cleaned(left, max(noise, 1e-10 * np.abs(left).max()))[:, None])
    n_probes = 4 * (bool(absorber.factors) and not absorber.is_connected)
    while n_probes:
        drawn = absorber.random_effects(n_probes)
        parts = []
        for start in range(0, n_probes, 4):
            probes = absorber.expand([effect[:, start : start + 4] for effect in drawn])
            absorber.sweep(probes)
            parts.append(_cleaned(probes[zero], _LEAK))
        left = np.hstack(parts)
        if not left.any() or _basis(left[left.any(axis=1)]).shape[1] < n_probes:
            found.append(left)
            break
        n_probes *= 4
        check_memory(
            3.0 * n_probes * len(left), "The search for separated rows", "Absorb coarser effects."
        )
    return np.hstack([np.empty((np.count_nonzero(zero), 0)), *found])


def _cleaned(values: Floats, noise: float) -> Floats:
    return np.where(np.abs(values) > noise, values, 0)


def _basis(directions: Floats) -> Floats:
    """Span the same columns with few non-zeros, after giving each row and column a usual size."""
    directions = directions[:, directions.any(axis=0)]
    directions = directions / np.abs(directions).max(axis=0)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    _, upper, order = linalg.qr(directions.T, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(upper)) > 1e-6))
    solved = linalg.solve_triangular(upper[:rank, :rank], upper[:rank])
    return _cleaned(solved.T[np.argsort(order)], _LEAK)


def _can_be_positive(directions: Floats) -> Bools:
    """Maximise the number of positive rows, with none negative, by one linear programme."""
    rows, back = np.unique(_basis(directions).round(9), axis=0, return_inverse=True)
    n, k = rows.shape
    constraints = sparse.hstack([sparse.csr_array(-rows), sparse.eye_array(n)])
    bounds = np.repeat([[-_REACH, _REACH], [0, 1]], [k, n], axis=0)
    found = optimize.linprog(
        -bounds[:, 1] * (bounds[:, 0] == 0), constraints, np.zeros(n), bounds=bounds
    )
    if not found.success:
        raise IdentificationError(f"The search for separated rows failed: {found.message}")
    return (found.x[k:] > 0.01)[back.ravel()]
