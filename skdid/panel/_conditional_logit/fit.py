"""Estimating the conditional logit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import linalg

from skdid._core.regression.linear import Equation, contexts_of
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import require_constant_within
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.least_squares import Solution
from skdid._linalg.newton import Local, Maximum, maximise, maximise_nearby
from skdid._linalg.tall import average, cross, dot, times
from skdid._utils.messages import counted, listing, warn
from skdid._utils.pooling import anywhere, pooled, pooled_once, settled
from skdid._utils.typing import Bools, Floats, Ints
from skdid.exceptions import DroppedRowsWarning, IdentificationError
from skdid.inference._covariances.scores import GroupScores, InfluenceScores
from skdid.inference._fit import BatchRefit, Fit
from skdid.inference._testing.hypothesis import chi2_test
from skdid.panel._conditional_logit.likelihood import ConditionalLikelihood, Terms
from skdid.panel._conditional_logit.separation import is_separated

#: A lower `max_iter` could stop a refit that a batch would finish, so it gets plain refits.
_AMPLE_STEPS = 25
#: Weights that are this near to one are equal.
_WEIGHT_TOLERANCE = 1e-12
#: A direction is flat if it keeps less than this share of the information that it has at zero.
_FLAT_INFORMATION = 1e-9
#: A column takes part in a direction if it has more than this share of the largest column's part.
_LEAST_PART = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class LogitFit(Fit):
    encoding: Encoding
    #: The likelihood, whose maximum is at `point`; None if only plain refits will do.
    likelihood: ConditionalLikelihood | None
    point: Floats
    #: Turns a point into coefficients.
    root: Floats

    def batch_refit(self, cluster: Groups) -> BatchRefit | None:
        """Refit many replicates at once, from their counts of each cluster and the estimate."""
        likelihood = self.likelihood
        start = self.point
        root = self.root
        if likelihood is None or not start.size:
            return None
        codes = self.sample.factor("group").pick(cluster.codes)
        shares = group_weights(self.sample) / self.sample.n_rows

        def refit(counts: Floats) -> Floats:
            weights = counts[:, codes] * shares

            def derivatives(points: Floats, which: Ints) -> tuple[Floats, Floats]:
                terms = likelihood.evaluate_each(points, weights[which])
                return (weights[which, None] @ terms.scores)[:, 0], terms.information

            return maximise_nearby(derivatives, start, len(counts)) @ root.T

        return refit


def fit_logit(given: Sample, alpha: float, max_iter: int) -> LogitFit:
    """Maximise the conditional likelihood on the groups whose outcome varies."""
    sample = given.drop(uninformative(given))
    group = sample.factor("group")
    weights = group_weights(sample)
    n_rows = sample.n_total
    n_left_out = given.n_total - sample.n_total
    n_dropped = given.factor("group").n_groups - group.n_groups
    if n_dropped:
        warn(
            f"Left out {counted(n_dropped, 'group')} of {group.name!r} "
            f"({counted(n_left_out, 'row')}) whose outcome never varies.",
            DroppedRowsWarning,
        )
    encoding, solution, spread = _within_rank(sample)
    columns = encoding.expand(sample.columns("covariates"))
    kept = solution.kept
    root = _search_basis(solution, alpha, n_rows)
    likelihood = ConditionalLikelihood([columns[j] for j in kept], root, sample.y, group)
    penalty = alpha * root.T @ root
    maximum, null, terms = _climb(likelihood, weights, penalty, max_iter)
    if not alpha:  # A penalised likelihood always has a maximum.
        suspects = _flat_columns(null, maximum.local, spread[:, None] * root)
        if suspects.size and is_separated([columns[j] for j in kept], sample.y, group):
            raise IdentificationError(
                f"Perfect separation: {listing(encoding.names[j] for j in kept[suspects])} "
                "predicts the outcome exactly within some groups and contradicts it in none, so "
                "the estimate is infinite. Remove or merge such terms, or set alpha above 0."
            )
    params = np.full(len(columns), np.nan)
    params[kept] = root @ maximum.point

    response = root @ np.linalg.inv(maximum.local.information)
    # Under the model, a group's score has its information as variance, and so the weighted score
    # has the squared weight times that.
    meat = terms.information
    if sample.weights is not None:
        meat = likelihood.evaluate(maximum.point, weights**2).information
    meat, log_likelihood = pooled((meat, terms.values @ weights))
    influence = InfluenceScores(
        values=times(terms.scores * weights[:, None], response.T),
        model=response @ meat @ response.T,
        n_fitted=kept.size,
    )
    lr_test = None
    if kept.size and not alpha:
        is_weighted = anywhere(np.abs(weights - 1) > _WEIGHT_TOLERANCE)
        if not is_weighted:
            statistic = 2 * (maximum.local.value - null.value)
            lr_test = chi2_test("Likelihood ratio", statistic, kept.size)

    def group_leverage(contrasts: Floats) -> Floats:
        return weighted(likelihood.squares(response.T @ contrasts), weights**2)

    needs_plain_refits = alpha or solution.borderline or max_iter < _AMPLE_STEPS
    return LogitFit(
        sample=sample,
        names=encoding.names,
        n_coef=params.size,
        params=params,
        contexts=contexts_of(encoding, solution),
        scores=GroupScores(
            influence, group, n_rows, large_sample=True, group_leverage=group_leverage
        ),
        why_not_converged="" if maximum.converged else f"Raise max_iter above {max_iter}.",
        encoding=encoding,
        likelihood=None if needs_plain_refits else likelihood,
        point=maximum.point,
        root=root,
        attributes={
            "log_likelihood_": float(log_likelihood),
            "lr_test_": lr_test,
            "n_groups_": group.n_groups,
            "n_groups_dropped_": n_dropped,
            "n_iter_": maximum.n_iter,
        },
    )


def _search_basis(solution: Solution, alpha: float, n_rows: int) -> Floats:
    """Return the matrix that turns a point of the search into coefficients.

    Without a penalty, it makes the covariates uncorrelated within groups, with unit variance.
    """
    root = solution.inverse_root * np.sqrt(settled(n_rows))
    if not alpha:
        return root
    # On principal axes the penalty is diagonal. In any other basis, that on nearly collinear
    # columns would be a difference of huge terms.
    axes, lengths, _ = np.linalg.svd(root)
    return axes * lengths / np.sqrt(1 + alpha * lengths**2 / n_rows)


def _within_rank(sample: Sample) -> tuple[Encoding, Solution, Floats]:
    """Find the covariates that vary within the groups, and how much each does."""
    equation = Equation.of(sample.assign("absorb", sample.factor("group")).assign("sample_weight"))
    solution = equation.regress(equation.exogenous)
    equation.warn_of_omitted(solution.omitted)
    spread = np.linalg.norm(equation.partialled.triangle[:, solution.kept], axis=0)
    return equation.encoding, solution, spread


def _climb(
    likelihood: ConditionalLikelihood, weights: Floats, penalty: Floats, max_iter: int
) -> tuple[Maximum, Local, Terms]:
    """Return the maximum, the likelihood at zero, and its terms at the maximum."""
    history: list[Local] = []

    @lru_cache(maxsize=1)
    def terms_at(*point: float) -> Terms:
        return likelihood.evaluate(np.array(point), weights)

    def sums(point: Floats) -> tuple[float, Floats, Floats]:
        terms = terms_at(*point)
        return dot(terms.values, weights), cross(terms.scores, weights), terms.information

    def evaluate(point: Floats) -> Local:
        value, gradient, information = pooled_once(partial(sums, point))
        penalty_gradient = penalty @ point
        penalised = Local(
            value - point @ penalty_gradient / 2, gradient - penalty_gradient, information + penalty
        )
        history.append(penalised)
        return penalised

    maximum = maximise(evaluate, len(penalty), max_iter)  # It starts at zero.
    return maximum, history[0], terms_at(*maximum.point)


def uninformative(sample: Sample) -> Bools:
    """Flag the rows of the groups whose outcome never varies."""
    group = sample.factor("group")
    positives = np.bincount(group.codes, sample.y, group.size)
    constant = (positives == 0) | (positives == group.counts)
    if not anywhere(~constant, usually=True):
        raise IdentificationError(
            f"No group of {group.name!r} has both classes among its rows, so there is nothing to "
            "compare. Name the matched sets or units in group, and pass all rows of each."
        )
    return constant[group.codes]


def group_weights(sample: Sample) -> Floats:
    """Return each group's weight, scaled to a mean of one."""
    group = sample.factor("group")
    if sample.weights is None:
        return np.ones(group.size)
    advice = (
        "The conditional likelihood weights whole groups: give all rows of one the same weight."
    )
    require_constant_within(group, sample.columns("sample_weight")[0], advice)
    weights = group.pick(sample.weights)
    return weights / settled(average(weights))


def _flat_columns(null: Local, final: Local, to_columns: Floats) -> Ints:
    """Find the columns along which the information has all but vanished.

    That happens if the maximum lies at infinity, but also if a column has far outliers.
    """
    if not to_columns.size:
        return np.empty(0, dtype=np.intp)
    shares, directions = linalg.eigh(final.information, null.information)
    parts = np.abs(to_columns @ directions[:, shares < _FLAT_INFORMATION])
    return np.flatnonzero((parts > _LEAST_PART * parts.max(axis=0)).any(axis=1))
