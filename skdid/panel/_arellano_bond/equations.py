"""A dynamic panel's equations: in differences, and for system GMM in levels too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdid._core.regression.linear import warn_of_omitted
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import has_covariates, period_numbers, previous_rows
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, partition, reciprocal
from skdid._linalg.least_squares import partial_out
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import IdentificationError
from skdid.panel._arellano_bond.instruments import Options, lagged_changes, lagged_levels
from skdid.panel._arellano_bond.moments import Stacked
from skdid.panel._arellano_bond.pasts import FIRST_LAGS, REGRESSORS, pasts_of


def lag_rows(sample: Sample, depth: int) -> list[Ints]:
    """Return each row's position 0, 1, ..., depth periods earlier; -1 if a gap intervenes."""
    # The appended entry is what the position -1 reads, so that a gap carries on down the chain.
    previous = np.append(previous_rows(sample), -1)
    chain: list[Ints] = [np.arange(sample.n_rows)]
    for _ in range(depth):
        chain.append(previous[chain[-1]])
    return chain


def has_level(sample: Sample, chain: list[Ints]) -> Bools:
    """Flag the rows that have their covariates and lags of y. `chain` goes one lag deeper."""
    return (chain[-2] >= 0) & has_covariates(sample)


def has_difference(sample: Sample, chain: list[Ints]) -> Bools:
    """Flag the rows that have those both now and one period earlier."""
    return (chain[-1] >= 0) & has_covariates(sample) & has_covariates(sample)[chain[1]]


class _Slopes(NamedTuple):
    """The covariates that are not redundant, by their positions among all."""

    used: Ints
    #: Whether some are so nearly collinear that the weights would take them for one instrument.
    borderline: bool


def stack(sample: Sample, options: Options) -> Stacked:
    """Write the equations, with their instruments."""
    chain = lag_rows(sample, options.lags + 1)
    differences = np.flatnonzero(has_difference(sample, chain))
    if not differences.size:
        raise IdentificationError(
            f"No {sample.name('unit')!r} is seen in {options.lags + 2} successive periods of "
            f"{sample.name('time')!r}. Add periods, or lower lags if it is above 1."
        )
    levels = np.flatnonzero(has_level(sample, chain) & options.system)
    rows = np.concatenate([differences, levels])
    # This turns a column into its values in the equations.
    operator = _selection(rows, sample.n_rows)
    operator -= _selection(chain[1][differences], sample.n_rows, n_more=levels.size)

    periods = period_numbers(sample).astype(np.intp)
    columns = sample.columns(*REGRESSORS)
    encoding = Encoding.learn(columns)
    covariates = [operator @ x for x in encoding.expand(columns)]
    outcome, *lagged = (operator @ sample.y[earlier] for earlier in chain[:-1])
    # What the levels identify need not vary within a unit.
    judged = slice(differences.size, None) if options.system else slice(None)
    effects, distinct = partition(periods[rows[judged]] * options.time_effects)
    has_effects = options.time_effects or options.system
    absorber = Absorber([effects] if has_effects else [])
    variables = [x[judged] for x in (*covariates, *lagged, outcome)]
    used, borderline = _independent(sample, encoding, variables, absorber, options)

    dummies = [effects.matrix(None).T] if has_effects else []
    if options.system:
        dummies = [operator[:, levels] @ dummies[0]]
    slopes = np.reshape([covariates[j] for j in used], (used.size, rows.size)).T
    if options.system:  # A covariate far from zero would pass for the constant among the moments.
        slopes[judged] -= slopes[judged].mean(axis=0)
    n_instrumented = len(Encoding.learn(sample.columns(*FIRST_LAGS)).names)
    exogenous = slopes[:, used >= n_instrumented]
    if borderline:
        exogenous = _orthonormal(exogenous, dummies)

    pasts = pasts_of(sample, periods, options)
    pasts = [pasts[0], *(pasts[1 + j] for j in used[used < n_instrumented])]
    units = sample.factor("unit").codes
    own = [lagged_levels(pasts, units[differences], periods[differences], options)]
    if options.system:
        own.append(lagged_changes(pasts, units[levels], periods[levels], options))
    widths = np.cumsum([block.shape[1] for block in own])

    weights = np.ones(rows.size) if sample.weights is None else sample.weights[rows]
    root = sparse.diags_array(np.sqrt(weights))
    regressors = [sparse.csr_array(np.transpose(lagged)), sparse.csr_array(slopes), *dummies]
    blocks = [sparse.block_diag(own), sparse.csr_array(exogenous), *dummies]
    instruments = root @ sparse.hstack(blocks, format="csr")
    lengths = np.sqrt(instruments.power(2).sum(axis=0))  # So that their units do not matter.
    position = np.full(sample.n_rows, -1)
    position[differences] = np.arange(differences.size)
    cluster = sample.factor("cluster")
    return Stacked(
        y=root @ outcome,
        regressors=root @ sparse.hstack(regressors, format="csr"),
        instruments=instruments @ sparse.diags_array(reciprocal(lengths)),
        operator=operator,
        clusters=Groups(cluster.codes[rows], cluster.size),
        n_differences=differences.size,
        previous=np.concatenate([position[chain[1][differences]], np.full(levels.size, -1)]),
        of_levels=np.arange(widths[0], widths[-1]),
        kept=np.concatenate([np.arange(options.lags), options.lags + used]),
        n_instrumented=int(np.count_nonzero(used < n_instrumented)),
        periods=distinct if options.time_effects else distinct[:0],
    )


def _selection(rows: Ints, n_rows: int, n_more: int = 0) -> sparse.csr_array:
    """Return the matrix that picks some rows of a column, and appends so many zeros."""
    entries = np.ones(rows.size), (np.arange(rows.size), rows)
    return sparse.csr_array(entries, shape=(rows.size + n_more, n_rows))


def _independent(
    sample: Sample,
    encoding: Encoding,
    variables: list[Floats],
    absorber: Absorber,
    options: Options,
) -> _Slopes:
    """Regress the last variable on the covariates and the lags, and name what is redundant."""
    k = len(encoding.names)
    growth = 1 if options.system else np.sqrt(2)  # A difference has the rounding of two levels.
    rounding = [growth * error for error in encoding.roundings(sample.columns(*REGRESSORS))]
    rounding += [0] * (options.lags + 1)
    net = partial_out(variables, absorber, rounding=rounding)
    solution = net.regress(np.arange(k + options.lags), k + options.lags)
    if (solution.omitted >= k).any():
        raise IdentificationError(
            f"The lagged changes of {sample.name('y')!r} are constant, or collinear with the "
            "covariates. Leave any lags of the outcome out of covariates."
        )
    roles = {"unit": not options.system, "time": options.time_effects}
    removed = sample.columns(*(role for role, is_removed in roles.items() if is_removed))
    omitted = [encoding.names[j] for j in solution.omitted]
    warn_of_omitted(omitted, net.vanishes(solution.omitted), sample.assign("absorb", *removed))
    return _Slopes(solution.kept[: -options.lags], solution.borderline)


def _orthonormal(columns: Floats, dummies: list[sparse.csr_array]) -> Floats:
    """Return instruments that, with the dummies, span the same space."""
    for block in dummies:
        columns = columns - block @ np.linalg.solve((block.T @ block).toarray(), block.T @ columns)
    return np.linalg.qr(columns)[0]
