"""The average of each change in the mean of y, with its scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.tall import average, cross, dot, gram, times
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Key, Refit, line_up
from skdid.panel._glm.bias import EffectNoise
from skdid.panel._glm.fit import LikelihoodFit
from skdid.panel._glm.links import Link
from skdid.panel._marginal.changes import (
    OFFSET,
    Change,
    Derivative,
    Regressors,
    Switch,
    Undefined,
    differences,
)

#: The role that says, also in a resample, which row of the changes each row is.
_ROW = "row of the changes"


def linear_effects(
    estimates: Estimates, changes: Sequence[Change], weights: Floats | None
) -> Estimates:
    """In a linear model, each effect is a combination of the coefficients."""
    rows = np.zeros((len(changes), len(estimates.names)))
    for row, change in zip(rows, changes, strict=True):
        if isinstance(change, Undefined):
            row[:] = np.nan
            continue
        for name, move in differences(change).items():
            if name in estimates.names:  # A base level has no term.
                row[estimates.names.index(name)] = average(move, weights)
    return estimates.combined(rows, [change.name for change in changes])


class _RowEffects(NamedTuple):
    """Each row's effect, and its first two derivatives in that row's own index."""

    values: Floats
    slopes: Floats
    bends: Floats
    #: By regressor, the sum of the effects' derivatives in its coefficient, at a fixed own index.
    direct: dict[str | None, float]


@dataclass(frozen=True, eq=False)
class NonlinearEffects:
    """Estimates the effects of some changes, also on resampled rows."""

    refit: Refit
    changes: Sequence[Change]
    #: The parameters of the fit on all rows. A refit's count only if they mean the same.
    names: tuple[str, ...]
    keys: tuple[Key, ...]

    def of_all_rows(self, fit: LikelihoodFit) -> Fit:
        return self._of(fit, fit.sample.assign(_ROW, Numeric(_ROW, np.arange(fit.sample.n_rows))))

    def __call__(self, sample: Sample) -> Fit:
        fit = cast(LikelihoodFit, self.refit(sample))
        return self._of(fit, fit.sample)

    def _of(self, fit: LikelihoodFit, sample: Sample) -> Fit:
        n_rows = sample.n_rows
        check_memory(3.0 * n_rows * len(self.changes), "The effects' scores", "Name fewer terms.")
        weights = np.ones(n_rows) if sample.weights is None else sample.weights
        shares = weights / weights.sum()
        slopes: dict[str | None, float] = {OFFSET: 1.0}
        slopes |= zip(self.names, line_up(fit.params, fit.keys, self.keys), strict=True)
        noise = EffectNoise.of(fit) if fit.is_corrected else None
        params = np.full(len(self.changes), np.nan)
        loadings = []
        for j, change in enumerate(self.changes):
            if isinstance(change, Undefined) or is_omitted(change, slopes):
                continue
            change = _at_rows(change, sample.values(_ROW))
            effects = _row_effects(change, slopes, fit.likelihood.link, fit.point.index, shares)
            through_effects, through_slopes = _loadings(
                fit, shares * effects.slopes, effects.direct
            )
            params[j] = dot(shares, effects.values)
            if noise is not None:  # The slopes are corrected already, but the effects are not.
                params[j] -= dot(through_effects, noise.score_means)
                params[j] -= dot(shares * effects.bends, noise.variances) / 2
            loadings.append(through_effects + through_slopes)
        return Fit(
            sample=sample,
            names=tuple(change.name for change in self.changes),
            n_coef=params.size,
            params=params,
            scores=_scores(fit, np.reshape(loadings, (-1, n_rows)).T),
            is_derived=True,
            why_not_converged=fit.why_not_converged,
            fits_exactly=fit.fits_exactly,
        )


def is_omitted(change: Derivative | Switch, slopes: dict[str | None, float]) -> bool:
    """Say whether a change moves a regressor whose coefficient the fit omitted."""
    if not np.isnan(list(slopes.values())).any():
        return False
    return any(np.isnan(slopes.get(name, 0.0)) for name in differences(change))


def _at_rows(change: Derivative | Switch, rows: Floats) -> Derivative | Switch:
    def taken(regressors: Regressors) -> Regressors:
        return {name: values[rows] for name, values in regressors.items()}

    if isinstance(change, Derivative):
        return Derivative(change.name, taken(change.slopes))
    return Switch(change.name, taken(change.observed), taken(change.before), taken(change.after))


def _row_effects(
    change: Derivative | Switch,
    slopes: dict[str | None, float],
    link: Link,
    index: Floats,
    shares: Floats,
) -> _RowEffects:
    def part_of_index(regressors: Regressors) -> Floats:
        parts = (np.nan_to_num(slopes.get(name, 0.0)) * x for name, x in regressors.items())
        return sum(parts, np.zeros(index.size))

    if isinstance(change, Derivative):
        first, second, third = link.derivatives(index)
        move = part_of_index(change.slopes)
        direct = {name: dot(shares * first, x) for name, x in change.slopes.items()}
        return _RowEffects(move * first, move * second, move * third, direct)

    rest = index - part_of_index(change.observed)
    before = rest + part_of_index(change.before)
    after = rest + part_of_index(change.after)
    slope_before, bend_before, _ = link.derivatives(before)
    slope_after, bend_after, _ = link.derivatives(after)
    direct = dict.fromkeys(change.observed | change.before | change.after, 0.0)
    for regressors, factors in (
        (change.after, slope_after),
        (change.before, -slope_before),
        (change.observed, slope_before - slope_after),
    ):
        for name, x in regressors.items():
            direct[name] += dot(shares * factors, x)
    values = link.mean(after) - link.mean(before)
    return _RowEffects(values, slope_after - slope_before, bend_after - bend_before, direct)


def _loadings(
    fit: LikelihoodFit, pulls: Floats, direct: dict[str | None, float]
) -> tuple[Floats, Floats]:
    """Say how each row's score moves an average: through the fixed effects, and the slopes.

    `pulls` are the average's derivatives in each row's index. The error of that index is the
    regression of the scores on the whole design, so the same regression gives their loadings.
    """
    scores = fit.scores
    absorber = scores.absorber
    through_effects = np.zeros(pulls.size)
    if absorber.factors:
        sums = [factor.sums(pulls[:, None]) for factor in absorber.factors]
        through_effects = absorber.expand(absorber.solve(sums))[:, 0]
    gradient = np.array([direct.get(name, 0.0) for name in fit.names])[fit.estimated]
    on_design = scores.root @ (scores.root.T @ cross(scores.design, pulls))
    return through_effects, times(scores.design, on_design + scores.mapping @ gradient)


@dataclass(frozen=True, eq=False, kw_only=True)
class AverageScores(InfluenceScores):
    """Unlike a slope, an average moves with the fixed effects themselves."""

    #: The effects, with the information as weights.
    absorber: Absorber

    def hidden_by_others(self, groups: Groups | None, counts: Floats, leading: int) -> Floats:
        """A cluster's scores sum to zero in each effect that lies within it, whatever its noise."""
        hidden = super().hidden_by_others(groups, counts, leading)
        nested = [f for f in self.absorber.plain if groups is not None and f.nests_in(groups)]
        if not nested:
            return hidden
        information = np.asarray(self.absorber.weights)
        loadings = weighted(np.asarray(self.loadings), information**-0.5)
        within = Absorber(nested, information)
        unseen = within.expand(within.fit(loadings))
        return hidden + np.diag(gram(unseen, information)) / np.diag(gram(loadings, information))


def _scores(fit: LikelihoodFit, loadings: Floats) -> AverageScores:
    scores = fit.scores
    information = np.asarray(scores.weights)
    return AverageScores(
        absorber=scores.absorber,
        values=weighted(loadings, information * scores.residuals),
        loadings=weighted(loadings, np.sqrt(information)),
        n_fitted=scores.n_parameters(fit.sample.factors("cluster")),
        model=gram(loadings, information) * scores.model_factor,
        errors=lambda: scores.residuals * np.sqrt(information),
    )
