"""The differenced equation of a dynamic panel, its instruments, and GMM on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from skdid._core.regression.gmm import Weighted, minimise, whitener_of
from skdid._core.regression.linear import warn_of_omitted
from skdid._data.columns import Factor, Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import period_numbers, previous_rows
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, dense, encode, reciprocal
from skdid._linalg.least_squares import RANK_TOLERANCE, partial_out
from skdid._linalg.rank import independent_columns
from skdid._utils.caching import cached_property
from skdid._utils.messages import check_memory, counted, listing, warn
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import (
    DroppedRowsWarning,
    IdentificationError,
    InferenceWarning,
    TooLargeError,
)
from skdid.inference._testing.hypothesis import HypothesisTest

MAX_INSTRUMENTS = 3000
_FEWER = "Limit them with max_lag, or set collapse=True."


def lag_rows(sample: Sample, depth: int) -> list[Ints]:
    """Return each row's position 0, 1, ..., depth periods earlier; -1 if a gap intervenes."""
    previous = np.append(previous_rows(sample), -1)
    chain: list[Ints] = [np.arange(sample.n_rows)]
    for _ in range(depth):
        chain.append(previous[chain[-1]])
    return chain


def with_outcome_only_rows(sample: Sample) -> Sample:
    """Keep the rows that lack only covariates, since their y is still a lag and an instrument.

    They get the covariates of some complete row, and the role "complete" tells them apart.
    """
    lacking = sample.lacks("covariates")
    unusable = sample.lacks(*(role for role in sample.roles if role != "covariates"))
    unit = sample.factor("unit")
    complete = ~lacking & ~unusable
    kept = lacking & ~unusable & np.isin(unit.codes, unit.codes[complete])
    if not kept.any():
        return sample
    names = [c.name for c in sample.columns("covariates") if np.any(c.missing())]
    warn(
        f"{counted(int(kept.sum()), 'row')} with missing values in {listing(names)} enter no "
        f"equation, but their {sample.name('y')!r} still serves as a lag and an instrument.",
        DroppedRowsWarning,
    )
    donors = np.where(kept, np.argmax(complete), np.arange(sample.n_rows))
    return sample.with_rows_of("covariates", donors).assign("complete", Numeric("complete", ~kept))


def has_equation(sample: Sample, chain: list[Ints]) -> Bools:
    """Flag the rows that have all their lags of y, and covariates now and one period earlier."""
    complete = sample.values("complete") if sample.has("complete") else np.ones(sample.n_rows, bool)
    return (chain[-1] >= 0) & complete & complete[chain[1]]


@dataclass(frozen=True, eq=False)
class Differenced:
    """One row for each usable difference, scaled by the root of its weight.

    The regressors are the lags, the kept covariates, and any period effects.
    """

    y: Floats
    regressors: Any
    instruments: Any
    clusters: Groups
    #: The same unit's difference one period earlier, or -1.
    previous: Ints
    #: Which lags and covariates are among the regressors, and the periods of the effects.
    kept: Ints
    periods: Ints

    @classmethod
    def of(
        cls, sample: Sample, lags: int, time_effects: bool, max_lag: int | None, collapse: bool
    ) -> Differenced:
        chain = lag_rows(sample, lags + 1)
        rows = np.flatnonzero(has_equation(sample, chain))
        chain = [earlier[rows] for earlier in chain]
        y = sample.y
        periods = period_numbers(sample).astype(np.intp)
        encoding = Encoding.learn(sample.columns("covariates"))
        covariates = [x[rows] - x[chain[1]] for x in encoding.expand(sample.columns("covariates"))]
        outcome, *lagged = (y[chain[j]] - y[chain[j + 1]] for j in range(lags + 1))
        codes, distinct = encode(periods[rows])
        effects = [Groups(codes, distinct.size)] if time_effects else []

        k = len(covariates)
        rounding = encoding.roundings(sample.columns("covariates"))
        rounding = [np.sqrt(2) * error for error in rounding] + [0] * (lags + 1)
        net = partial_out([*covariates, *lagged, outcome], Absorber(effects), rounding=rounding)
        solution = net.regress(np.arange(k + lags), k + lags)
        if (solution.omitted >= k).any():
            raise IdentificationError(
                f"The lagged changes of {sample.name('y')!r} are constant, or collinear with the "
                "covariates. Leave any lags of the outcome out of covariates."
            )
        absorbed = sample.assign(
            "absorb", *sample.factors("unit"), *sample.factors("time") * time_effects
        )
        warn_of_omitted(
            [encoding.names[j] for j in solution.omitted], net.vanishes(solution.omitted), absorbed
        )
        used = solution.kept[:-lags]
        changes = np.reshape([covariates[j] for j in used], (used.size, rows.size)).T
        dummies = [effect.matrix(None).T for effect in effects]
        # The weight matrix would take nearly collinear covariates for one instrument.
        distinct_changes = (
            net.columns(used) @ solution.inverse_root[:-lags, :-lags]
            if solution.borderline
            else changes
        )
        levels = _lagged_levels(
            sample.factor("unit"), periods, y, rows, max_lag, collapse, time_effects
        )

        root = sparse.diags_array(
            np.ones(rows.size) if sample.weights is None else np.sqrt(sample.weights[rows])
        )
        position = np.full(sample.n_rows, -1)
        position[rows] = np.arange(rows.size)
        cluster = sample.factor("cluster")
        regressors = [*map(sparse.csr_array, (np.transpose(lagged), changes)), *dummies]
        blocks = [levels, sparse.csr_array(distinct_changes), *dummies]
        instruments = root @ sparse.hstack(blocks, format="csr")
        lengths = np.sqrt(instruments.power(2).sum(axis=0))  # So that their units do not matter.
        return cls(
            root @ outcome,
            root @ sparse.hstack(regressors, format="csr"),
            instruments @ sparse.diags_array(reciprocal(lengths)),
            Groups(cluster.codes[rows], cluster.size),
            position[chain[1]],
            np.concatenate([np.arange(lags), lags + used]),
            distinct if time_effects else distinct[:0],
        )

    @cached_property
    def slopes(self) -> Floats:
        return dense(self.instruments.T @ self.regressors)

    def moments(self, values: Floats) -> Floats:
        """Return Z'v for each cluster."""
        return dense(self.clusters.matrix(values) @ self.instruments)

    def residuals(self, coef: Floats) -> Floats:
        return self.y - self.regressors @ coef

    @cached_property
    def first_whitener(self) -> Floats:
        """Weight the moments efficiently for independent errors, whose differences are MA(1)."""
        z = self.instruments
        later = np.flatnonzero(self.previous >= 0)
        neighbours = dense(z[later].T @ z[self.previous[later]])
        return whitener_of(2 * dense(z.T @ z) - neighbours - neighbours.T, allow_singular=True)

    def minimise(self, whitener: Floats) -> Weighted:
        slopes = whitener @ self.slopes
        floors = RANK_TOLERANCE**2 * np.linalg.norm(slopes, axis=0)
        if independent_columns(slopes, floors)[0].size < slopes.shape[1]:
            raise IdentificationError(
                f"{len(whitener):,} independent moments from "
                f"{counted(self.clusters.size, 'cluster')} do not identify {slopes.shape[1]:,} "
                "parameters. Add units or periods, or use fewer lags, covariates or time effects."
            )
        return minimise(self.slopes, self.instruments.T @ self.y, whitener)


@dataclass(frozen=True, eq=False)
class Solved:
    """A GMM estimate, with each cluster's influence on it."""

    found: Weighted
    influence: Floats
    n_moments: int

    @property
    def response(self) -> Floats:
        """The estimate's derivative in the moments."""
        return self.found.response @ self.found.combinations.T


def one_step(data: Differenced) -> Solved:
    n_instruments = data.instruments.shape[1]
    check_memory(
        3.0 * data.clusters.size * n_instruments,
        f"The moments of {n_instruments:,} instruments",
        _FEWER,
    )
    whitener = data.first_whitener
    found = data.minimise(whitener)
    moments = data.moments(data.residuals(found.coef))
    return Solved(found, moments @ found.combinations @ found.response.T, len(whitener))


def two_step(data: Differenced, first: Solved) -> Solved:
    """Reweight by the first step's moments, and carry that step's error into the influence.

    The sandwich of this influence is Windmeijer's (2005) corrected variance.
    """
    moments = data.moments(data.residuals(first.found.coef))
    whitener = whitener_of(_spread_of(moments), allow_singular=True)
    found = data.minimise(whitener)
    response = found.response @ found.combinations.T
    weighted = whitener.T @ (whitener @ (data.instruments.T @ data.residuals(found.coef)))
    # The derivative of the moments' covariance in each parameter, times `weighted`.
    by_row = (moments @ weighted)[data.clusters.codes]
    change = dense(data.instruments.T @ (sparse.diags_array(by_row) @ data.regressors))
    change += moments.T @ dense(data.clusters.matrix(data.instruments @ weighted) @ data.regressors)
    influence = moments @ response.T + first.influence @ (response @ change).T
    return Solved(found, influence, len(whitener))


def _spread_of(moments: Floats) -> Floats:
    """Return the moments' covariance, in which none consists of rounding error.

    The first step fits the moment of a dummy for a single row exactly. A small variance of its own
    keeps it so, and leaves the other moments' weights as they would be without that row.
    """
    squares = np.square(moments).sum(axis=0)
    is_exact = squares < np.finfo(float).eps * squares.max()
    moments = moments * ~is_exact
    return moments.T @ moments + np.diag(is_exact * 1e-10 * squares.max())


def serial_correlation(data: Differenced, solved: Solved, order: int) -> HypothesisTest | None:
    """Test that differenced errors `order` periods apart are uncorrelated (Arellano and Bond)."""
    earlier = np.arange(data.y.size)
    for _ in range(order):
        earlier = np.append(data.previous, -1)[earlier]
    if (earlier < 0).all():
        return None
    errors = data.residuals(solved.found.coef)
    lagged = np.append(errors, 0)[earlier]
    products = data.clusters.sums(errors * lagged)
    slope = data.regressors.T @ lagged
    variance = products @ products + np.square(solved.influence @ slope).sum()
    variance -= 2 * slope @ solved.response @ (data.moments(errors).T @ products)
    z = float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
    return HypothesisTest(
        f"Arellano-Bond AR({order}) z", z, 1, None, float(2 * special.ndtr(-abs(z)))
    )


def warn_of_many_instruments(n_instruments: int, cluster: Factor) -> None:
    if n_instruments >= cluster.size:
        warn(
            f"{n_instruments:,} instruments for {cluster.size:,} clusters of {cluster.name!r} bias "
            f"the estimate and leave no J test. Limit them with max_lag, and with collapse=True "
            "if that is not set yet. Time effects and covariates count among them too.",
            InferenceWarning,
        )


def _lagged_levels(
    unit: Groups,
    periods: Ints,
    y: Floats,
    rows: Ints,
    max_lag: int | None,
    collapse: bool,
    time_effects: bool,
) -> Any:
    """Return y at lags from 2: a column for each lag and, unless collapsed, each period."""
    span = periods.max() + 1
    now = periods[rows]
    deepest = min(max_lag or span, span - 1)
    check_memory(
        unit.size * span + 4.0 * rows.size * deepest,
        "The lagged instruments",
        "Limit them with max_lag.",
    )
    grid = np.full((unit.size, span), np.nan)
    grid[unit.codes, periods] = y
    entries = []
    for lag in range(2, deepest + 1):
        values = np.where(now >= lag, grid[unit.codes[rows], now - lag], np.nan)
        seen = np.flatnonzero(~np.isnan(values))
        if time_effects:  # A period's effect spans the level of a lag that all its rows have.
            whole = np.bincount(now, np.isnan(values)) == 0
            values = values - y.mean() * whole[now]
        entries.append((values[seen], seen, lag * span + now[seen] * (not collapse)))
    values, at, keys = map(np.concatenate, zip(*entries, strict=True))
    columns, distinct = encode(keys)
    if distinct.size > MAX_INSTRUMENTS:
        raise TooLargeError(
            f"{distinct.size:,} instruments exceed the limit of {MAX_INSTRUMENTS:,}. {_FEWER}"
        )
    return sparse.csr_array((values, (at, columns)), shape=(rows.size, distinct.size))
