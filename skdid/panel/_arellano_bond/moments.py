"""The differenced equation of a dynamic panel, and its moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._core.regression.gmm import Weighted, minimise, whitener_of
from skdid._core.regression.linear import warn_of_omitted
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import has_covariates, period_numbers, previous_rows
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, dense, encode, reciprocal
from skdid._linalg.least_squares import RANK_TOLERANCE, partial_out
from skdid._linalg.rank import independent_columns
from skdid._utils.caching import cached_property
from skdid._utils.messages import counted
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import (
    IdentificationError,
)
from skdid.panel._arellano_bond.instruments import Options, lagged_levels


def lag_rows(sample: Sample, depth: int) -> list[Ints]:
    """Return each row's position 0, 1, ..., depth periods earlier; -1 if a gap intervenes."""
    # The appended entry is what the position -1 reads, so that a gap carries on down the chain.
    previous = np.append(previous_rows(sample), -1)
    chain: list[Ints] = [np.arange(sample.n_rows)]
    for _ in range(depth):
        chain.append(previous[chain[-1]])
    return chain


def has_equation(sample: Sample, chain: list[Ints]) -> Bools:
    """Flag the rows that have all their lags of y, and covariates now and one period earlier."""
    complete = has_covariates(sample)
    return (chain[-1] >= 0) & complete & complete[chain[1]]


@dataclass(frozen=True, eq=False)
class Differenced:
    """One row for each usable difference, scaled by the root of its weight.

    The regressors are the lags, the kept covariates, and any period effects.
    """

    y: Floats
    regressors: sparse.csr_array
    instruments: sparse.csr_array
    clusters: Groups
    #: The same unit's difference one period earlier, or -1.
    previous: Ints
    #: Which lags and covariates are among the regressors, and the periods of the effects.
    kept: Ints
    periods: Ints

    @classmethod
    def of(cls, sample: Sample, options: Options) -> Differenced:
        lags = options.lags
        time_effects = options.time_effects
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

        # A regression on the changes finds the covariates that are redundant.
        k = len(covariates)
        level_roundings = encoding.roundings(sample.columns("covariates"))
        rounding = [np.sqrt(2) * error for error in level_roundings]
        rounding += [0] * (lags + 1)  # The outcome and its lags.
        net = partial_out([*covariates, *lagged, outcome], Absorber(effects), rounding=rounding)
        solution = net.regress(np.arange(k + lags), k + lags)
        if (solution.omitted >= k).any():
            raise IdentificationError(
                f"The lagged changes of {sample.name('y')!r} are constant, or collinear with the "
                "covariates. Leave any lags of the outcome out of covariates."
            )
        removed = sample.factors("unit")
        if time_effects:
            removed = (*removed, *sample.factors("time"))
        omitted = [encoding.names[j] for j in solution.omitted]
        warn_of_omitted(omitted, net.vanishes(solution.omitted), sample.assign("absorb", *removed))

        used = solution.kept[:-lags]
        changes = np.reshape([covariates[j] for j in used], (used.size, rows.size)).T
        dummies = [effect.matrix(None).T for effect in effects]
        distinct_changes = changes
        if solution.borderline:
            # The weight matrix would take nearly collinear covariates for one instrument.
            distinct_changes = net.columns(used) @ solution.inverse_root[:-lags, :-lags]
        levels = lagged_levels(sample.factor("unit"), periods, y, rows, options)

        if sample.weights is None:
            root = sparse.diags_array(np.ones(rows.size))
        else:
            root = sparse.diags_array(np.sqrt(sample.weights[rows]))
        position = np.full(sample.n_rows, -1)
        position[rows] = np.arange(rows.size)
        cluster = sample.factor("cluster")
        regressors = [sparse.csr_array(np.transpose(lagged)), sparse.csr_array(changes), *dummies]
        blocks = [levels, sparse.csr_array(distinct_changes), *dummies]
        instruments = root @ sparse.hstack(blocks, format="csr")
        lengths = np.sqrt(instruments.power(2).sum(axis=0))  # So that their units do not matter.
        return cls(
            y=root @ outcome,
            regressors=root @ sparse.hstack(regressors, format="csr"),
            instruments=instruments @ sparse.diags_array(reciprocal(lengths)),
            clusters=Groups(cluster.codes[rows], cluster.size),
            previous=position[chain[1]],
            kept=np.concatenate([np.arange(lags), lags + used]),
            periods=distinct if time_effects else distinct[:0],
        )

    @cached_property
    def slopes(self) -> Floats:
        """Z'X: minus the moments' derivative in the coefficients."""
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
        """Minimise the GMM criterion with these weights, if they identify the coefficients."""
        slopes = whitener @ self.slopes
        floors = RANK_TOLERANCE**2 * np.linalg.norm(slopes, axis=0)
        if independent_columns(slopes, floors)[0].size < slopes.shape[1]:
            raise IdentificationError(
                f"{len(whitener):,} independent moments from "
                f"{counted(self.clusters.size, 'cluster')} do not identify {slopes.shape[1]:,} "
                "parameters. Add units or periods, or use fewer lags, covariates or time effects."
            )
        return minimise(self.slopes, self.instruments.T @ self.y, whitener)
