"""What an estimator hands to the variance engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, weighted
from skdid._linalg.hat import Hat
from skdid._linalg.least_squares import Partialled
from skdid._linalg.tall import gram, sum_of_squares, times
from skdid._utils.caching import cached_property
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Bools, Floats, Ints
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.shares import heaviest, share_of_effects, share_of_regressors

#: So small a share of a variance, if the residuals hide it, hardly changes the size of a test.
_LITTLE_HIDDEN = 0.125
_MOST_PRODUCTS = 2**23


class WildParts(NamedTuple):
    """Moving the contrasts down by some gaps adds `shares @ gaps` to their scores s in each cell,
    and the gaps times `shifts` to `right`. Multiplying each cell's errors by v and refitting then
    turns the scores of contrast j into v * s - lefts[j] @ right' v.
    """

    shares: Floats
    lefts: list[Any]
    right: Any
    shifts: list[Any]


class Scores(ABC):
    """The error of k estimates, written to first order as a sum over rows.

    Where a method takes `groups`, None stands for a group for each row. On a partitioned frame,
    what it gives by group covers the rows at hand; counts and variances cover all partitions.
    """

    #: Whether statistics are referred to the normal distribution when there are no clusters.
    large_sample: bool = False

    @property
    @abstractmethod
    def n_obs(self) -> int: ...

    @property
    @abstractmethod
    def n_estimates(self) -> int: ...

    @property
    def smallest_groups(self) -> Groups | None:
        """The groups of rows that have only one score together. None if each row has its own."""
        return None

    def can_be_summed_by(self, groups: Groups) -> bool:
        return self.smallest_groups is None or self.smallest_groups.nests_in(groups)

    @abstractmethod
    def totals(self, groups: Groups | None) -> Floats:
        """Return each group's contribution to the error, as an array of shape (groups, k)."""

    @abstractmethod
    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        """Count the fitted parameters, less any fixed effects nested in the clusters."""

    @abstractmethod
    def independent_variances(self) -> Floats:
        """Return roughly the k variances that independent rows would give."""

    @abstractmethod
    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        """Return how much each group would add to the variance of each column of `contrasts`."""

    def rough_leverage(self, groups: Groups | None, chosen: Bools) -> Floats:
        """Return the leverage on some estimates. It only counts clusters, so it may be rough."""
        return self.leverage(groups, np.eye(chosen.size)[:, chosen])

    def leverage_matrices(self, groups: Groups | None, contrasts: Floats) -> Floats:
        """Return how much each group would add to the covariance of the columns of `contrasts`."""
        return polarised(lambda columns: self.leverage(groups, columns), contrasts)

    def wild_parts(self, cells: Groups, drawn: Groups, contrasts: Floats) -> WildParts:
        """Describe how the scores of q contrasts respond to a null, and to perturbation.

        By default only the contrasts themselves are refitted, which gives the score bootstrap.
        """
        shares = self.jacobian_shares(cells, contrasts)
        lefts = list(shares.transpose(1, 0, 2))
        shifts = list(shares.transpose(2, 0, 1))
        return WildParts(shares, lefts, self.totals(cells) @ contrasts, shifts)

    def jacobian_shares(self, cells: Groups, contrasts: Floats) -> Floats:
        """Return each cell's share in the slopes of the contrasts' moment conditions."""
        return shares_of(self.leverage_matrices(cells, contrasts))

    def own_sizes(self) -> Floats | None:
        """Return the N, K and G of each estimate, if each has a regression of its own."""
        return None

    def extra_covariance(self) -> Floats | float:
        """Return any uncertainty that the sum over rows leaves out."""
        return 0.0

    def may_have_shares_above(self, groups: Groups | None, limit: float) -> Bools:
        """Flag each estimate, unless a cheap bound puts its groups' shares below `limit`."""
        has_no_bound = groups is not None and (groups.shared or groups.n_groups * limit <= 1)
        bounds = None if has_no_bound else self.largest_shares(groups)
        if bounds is None:
            return np.ones(self.n_estimates, dtype=bool)
        flags = pooled(~(bounds < limit), np.logical_or)
        return settled(flags, np.zeros(bounds.size, dtype=bool))

    def largest_shares(self, groups: Groups | None) -> Floats | None:
        """Bound the shares of the groups at hand in each estimate's leverage, if that is cheap."""
        return None

    def hidden_by_others(self, groups: Groups | None, counts: Floats, leading: int) -> Floats:
        """Return the share of each variance that the other parameters take from the residuals.

        A term itself takes one over its effective number of groups, which `counts` gives. If it
        is costly to find the shares, only that of the `leading` estimate need be exact. By
        default, a constant takes one group's worth, and each further parameter one row's.
        """
        if np.isinf(counts).all():
            return np.zeros(counts.size)
        n_others = self.n_parameters([groups] if groups else []) - 1
        return np.full(counts.size, (1 / groups.n_groups if groups else 0) + n_others / self.n_obs)

    def moments_of_errors(self) -> Moments:
        """Describe the rows' errors, as if all had one shape."""
        return Moments()

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        """Describe a contrast of the estimates, if the rows have such errors independently."""
        return Moments()

    def model_based(self) -> Floats:
        """Return the covariance under the model's own assumptions ("iid")."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearScores(Scores):
    """Estimates whose error is `transform @ Q'W residuals`, for Q = `design @ root`.

    The design is net of the absorbed effects, and Q is an orthonormal basis: of the regressors for
    least squares, of their projections for instrumental variables.
    """

    design: Floats
    root: Floats
    transform: Floats
    residuals: Floats
    absorber: Absorber
    #: The covariance under independent errors of variance one, if it is not that of the sandwich.
    model: Floats | None = None
    #: The largest absolute value in each column of the design, if known.
    extremes: Floats | None = None
    #: Sums of the design times the residuals, which copies made by `replace` share.
    passes: dict[Groups, Floats] = field(default_factory=dict)

    @classmethod
    def of_columns(
        cls, data: Partialled, columns: Ints, errors: Floats, **fields: Any
    ) -> LinearScores:
        """Make scores whose design is some columns of `data`, and whose residuals combine them all.

        If the loadings are few, the pass that gives the residuals gives them too.
        """
        mapping = fields["root"] @ fields["transform"].T
        if not _is_narrow(mapping):
            return cls(residuals=data.combine(errors), **fields)
        weights = np.zeros((errors.size, 1 + mapping.shape[1]))
        weights[:, 0] = errors
        weights[columns, 1:] = mapping
        products = data.combine(weights)
        scores = cls(residuals=products[:, 0], **fields)
        vars(scores)["loadings"] = products[:, 1:]
        return scores

    @cached_property
    def n_obs(self) -> int:
        return int(pooled(self.residuals.size))

    @property
    def n_estimates(self) -> int:
        return len(self.transform)

    @property
    def weights(self) -> Floats | None:
        return self.absorber.weights

    @cached_property
    def loadings(self) -> Floats:
        """A matrix A, of shape (rows, k), such that the error is A'W residuals."""
        return times(self.design, self.mapping)

    def loadings_of(self, contrasts: Floats) -> Floats:
        """Return the loadings of the columns of `contrasts`, without forming the others."""
        return times(self.design, self.mapping @ contrasts)

    def loadings_at(self, rows: Any) -> Floats:
        return self.design[rows] @ self.mapping

    def coordinates(self, hat: Hat) -> Floats:
        """Return the loadings as combinations of the columns of the hat matrix's Q."""
        return np.eye(hat.width, self.root.shape[1]) @ self.transform.T

    @cached_property
    def mapping(self) -> Floats:
        """The matrix that turns the design into the loadings."""
        return self.root @ self.transform.T

    @cached_property
    def residual_sum_of_squares(self) -> float:
        return pooled(sum_of_squares(self.residuals, self.weights))

    @cached_property
    def unit_covariance(self) -> Floats:
        """The covariance if the errors had variance one."""
        return self.transform @ self.transform.T if self.model is None else self.model

    def totals(self, groups: Groups | None) -> Floats:
        scaled = weighted(self.residuals, self.weights)
        if groups is None:
            return weighted(self.loadings, scaled)
        if groups not in self.passes:
            if _is_narrow(self.mapping):
                return groups.sums(self.loadings, scaled)
            self.passes[groups] = groups.sums(self.design, scaled)
        return times(self.passes[groups], self.mapping)

    def sums(self, groups: Groups, values: Floats | None) -> Floats:
        """Sum `values` times the loadings within the groups."""
        if _is_narrow(self.mapping):
            return groups.sums(self.loadings, values)
        return times(groups.sums(self.design, values), self.mapping)

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        return self.root.shape[1] + n_effects(self.absorber, clusters)

    def independent_variances(self) -> Floats:
        return np.diag(self.unit_covariance) * self.residual_sum_of_squares / self.n_obs

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        return sums_of_squares(self.loadings_of(contrasts), groups, self.weights)

    def hat(self, cluster: Groups | None, constant: Floats | None = None) -> Hat:
        """Factor the hat matrix, less the nested effects within which `constant` does not vary."""

        def drops_out(factor: Groups) -> bool:
            nested = cluster is not None and factor.nests_in(cluster)
            return nested and (constant is None or factor.is_constant(constant))

        return Hat.of(self.design, self.root, self.absorber, drops_out)

    def wild_parts(self, cells: Groups, drawn: Groups, contrasts: Floats) -> WildParts:
        loadings = self.loadings_of(contrasts)
        hat = self.hat(drawn)
        lefts = [hat.sums(cells, weighted(column, self.weights)) for column in loadings.T]
        inverse = np.linalg.inv(gram(loadings, self.weights))
        shifts = [sum(w * left for w, left in zip(row, lefts, strict=True)) for row in inverse]
        right = hat.sums(cells, weighted(self.residuals, self.weights))
        return WildParts(self.jacobian_shares(cells, contrasts), lefts, right, shifts)

    def largest_shares(self, groups: Groups | None) -> Floats | None:
        if self.extremes is None:
            return None
        squares = np.square(self.extremes @ np.abs(self.mapping))
        return heaviest(groups, self.weights) * squares / np.diag(self.unit_covariance)

    def hidden_by_others(self, groups: Groups | None, counts: Floats, leading: int) -> Floats:
        effects = [f for f in self.absorber.factors if not (groups and f.nests_in(groups))]
        n_groups = groups.n_groups if groups else self.n_obs
        n_regressors = self.root.shape[1]
        # No column hides more than about one group's worth.
        worth = 1 / np.clip(counts, 1, n_groups)
        exact = (n_regressors + sum(f.n_groups for f in effects)) * worth > _LITTLE_HIDDEN
        is_costly = self.n_obs * (n_regressors + len(effects)) * exact.sum() > _MOST_PRODUCTS
        if is_costly:
            exact &= np.arange(counts.size) == leading
        with_regressors = exact & ~(is_costly & (n_regressors * worth < _LITTLE_HIDDEN))
        plan = np.array([exact, with_regressors])
        exact, with_regressors = settled(plan, np.zeros_like(plan))
        hidden = np.full(counts.size, 1 / n_groups)
        weights = self.weights
        for j in np.flatnonzero(exact):
            loadings = self.loadings_of(np.eye(counts.size)[:, [j]])[:, 0]
            hidden[j] = share_of_effects(loadings, weights, groups, effects)
            if with_regressors[j]:
                share = share_of_regressors(loadings, weights, groups, self.design, self.root)
                hidden[j] = max(hidden[j] + share - 1 / max(counts[j], 1), 0)
        return hidden

    def moments_of_errors(self) -> Moments:
        return Moments.of_residuals(self.residuals, self.absorber, self.n_obs)

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        return errors.of_sum(self.loadings_of(contrast[:, None])[:, 0], self.weights)

    def model_based(self) -> Floats:
        df = self.n_obs - self.n_parameters()
        return self.unit_covariance * self.residual_sum_of_squares / df


@dataclass(frozen=True, eq=False, kw_only=True)
class InfluenceScores(Scores):
    """Estimates whose error is the sum of the rows of `values`."""

    values: Floats
    #: How each estimate moves with each row's outcome, over the root of the row's weight.
    #: Without them, leverage is judged by the values.
    loadings: Floats | None = None
    n_fitted: int
    model: Floats | None = None
    extra: Floats | float = 0.0
    #: Computes what the model leaves of each row's outcome, if there are loadings on that.
    errors: Callable[[], Floats] | None = None
    weights: Floats | None = None

    @property
    def n_obs(self) -> int:
        return int(pooled(len(self.values)))

    @property
    def n_estimates(self) -> int:
        return self.values.shape[1]

    def totals(self, groups: Groups | None) -> Floats:
        return self.values if groups is None else groups.sums(self.values)

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        return self.n_fitted

    def independent_variances(self) -> Floats:
        return pooled(np.einsum("ij,ij->j", self.values, self.values))

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        return sums_of_squares(
            times(self.values if self.loadings is None else self.loadings, contrasts), groups
        )

    def extra_covariance(self) -> Floats | float:
        return self.extra

    def moments_of_errors(self) -> Moments:
        return Moments.about_mean(self.errors()) if self.errors else Moments()

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        return errors.of_sum(times(np.asarray(self.loadings), contrast), self.weights)

    def model_based(self) -> Floats:
        return super().model_based() if self.model is None else self.model


@dataclass(frozen=True, eq=False)
class GroupScores(Scores):
    """Scores with a row for each group of the sample's rows. Groups are never split."""

    inner: Scores
    group: Groups
    #: The N of the small-sample factors.
    n_rows: int
    large_sample: bool = False
    #: Gives each group's leverage on some contrasts, where the inner scores cannot.
    group_leverage: Callable[[Floats], Floats] | None = None

    @property
    def n_obs(self) -> int:
        return self.n_rows

    @property
    def n_estimates(self) -> int:
        return self.inner.n_estimates

    @property
    def smallest_groups(self) -> Groups:
        return self.group

    def totals(self, groups: Groups | None) -> Floats:
        return self.inner.totals(self._of_groups(groups))

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        return self.inner.n_parameters()

    def independent_variances(self) -> Floats:
        return self.inner.independent_variances()

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        coarser = self._of_groups(groups)
        if self.group_leverage is None:
            return self.inner.leverage(coarser, contrasts)
        leverage = self.group_leverage(contrasts)
        return coarser.sums(leverage) if coarser else leverage

    def moments_of_errors(self) -> Moments:
        return self.inner.moments_of_errors()

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        return self.inner.moments_of(contrast, errors)

    def model_based(self) -> Floats:
        return self.inner.model_based()

    def _of_groups(self, groups: Groups | None) -> Groups | None:
        return groups and Groups(self.group.pick(groups.codes), groups.size)


def polarised(squares: Callable[[Floats], Floats], contrasts: Floats) -> Floats:
    """Recover each group's matrix of a quadratic form from its values on sums of two contrasts."""
    diagonal = squares(contrasts)
    scale = np.sqrt(diagonal.sum(axis=0))
    scale[scale == 0] = 1
    units = contrasts / scale
    diagonal = diagonal / scale**2
    out = diagonal[:, None] * np.eye(scale.size)
    for j in range(1, scale.size):
        both = squares(units[:, :j] + units[:, j, None]) - diagonal[:, :j] - diagonal[:, j, None]
        out[:, j, :j] = out[:, :j, j] = both / 2
    return out * np.outer(scale, scale)


def shares_of(matrices: Floats) -> Floats:
    """Divide each matrix by the sum of all."""
    return matrices @ np.linalg.inv(matrices.sum(axis=0))


def _is_narrow(mapping: Floats) -> bool:
    """Say whether forming the loadings costs less than summing every column of the design."""
    return 2 * mapping.shape[1] < len(mapping)


def n_effects(absorber: Absorber, clusters: Sequence[Groups]) -> int:
    """Count the effects that are not nested in a cluster, and at least the constant.

    Absorbed slopes count by their rank, as they would if they were covariates.
    """
    plain = absorber.plain
    free = [f for f in plain if not any(map(f.nests_in, clusters))]
    slopes = absorber.rank - absorber.rank_among(plain) if len(plain) < len(absorber.factors) else 0
    return max(absorber.rank_among(free), bool(plain)) + slopes


def sums_of_squares(values: Floats, groups: Groups | None, weights: Floats | None = None) -> Floats:
    if groups is None:
        return weighted(np.square(values), weights)
    return groups.by_column(
        lambda j: groups.sums(values[:, j], weighted(values[:, j], weights)), values.shape[1]
    )
