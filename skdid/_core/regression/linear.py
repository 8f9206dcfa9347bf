"""Least squares on a `Sample`, and the steps that other linear estimators share with it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skdid._core.regression.effects import LinearModel, absorber_of, drop_singletons, effect_names
from skdid._data.designs.encoding import Encoding, check_instruments, check_size
from skdid._data.roles import Role, flatten
from skdid._data.sample import Sample
from skdid._data.sharing import recall
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups
from skdid._linalg.hat import Hat
from skdid._linalg.least_squares import Partialled, Solution, partial_out, with_other_outcome
from skdid._linalg.solvers import solve_stack
from skdid._linalg.tall import cross, squares_about_mean, sum_of_squares, times
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_flag
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import CollinearityWarning, ParameterError
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._estimates import INTERCEPT
from skdid.inference._fit import MAX_SHORTCUT_FLOATS, Context, Fit, Shortcut

#: With more columns than this, solving for a replicate is no quicker than refitting it.
_WIDEST_BLOCK = 500
#: All that an equation reads besides y.
_DESIGN_ROLES = ("absorb", "absorb_slopes", "covariates", "instruments", "endog", "sample_weight")


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFit(Fit):
    """The fit of an equation that is linear in its regressors."""

    scores: LinearScores
    equation: Equation
    solution: Solution

    def shortcut(self, cluster: Groups) -> Shortcut | None:
        """Reduce each cluster to the Gram matrix of the design and the residuals."""
        scores = self.scores
        n_regressors = self.solution.kept.size
        if not (self.linear_in_y and has_small_blocks(scores.absorber, cluster, n_regressors + 1)):
            return None
        # The columns are the regressors, the effects that do not nest, and last the residuals.
        grams = scores.hat(cluster).grams(cluster, scores.residuals[:, None])
        width = grams.shape[1]
        params = self.params[self.estimated]
        transform = scores.transform

        def solve(sums: Floats) -> Floats:
            """A replicate differs from the estimate by the regression of the residuals."""
            sums = sums.reshape(-1, width, width)
            slopes = solve_stack(sums[:, :-1, :-1], sums[:, :-1, -1:])
            return params + slopes[:, :n_regressors, 0] @ transform.T

        return Shortcut(grams.reshape(cluster.size, width**2), solve)

    def respond(self, outcomes: Floats) -> tuple[Floats, Floats]:
        scores = self.scores
        scores.absorber.sweep(outcomes)
        coordinates = scores.root.T @ cross(scores.design, outcomes, scores.weights)
        regressors = self.equation.partialled.columns(self.solution.kept)
        outcomes -= times(regressors, self.solution.inverse_root @ coordinates)
        return scores.transform @ coordinates, outcomes

    def shares_explained(self) -> dict[str, float]:
        """Return the fitted attributes that say how much of y least squares explains."""
        equation = self.equation
        scores = self.scores
        y = equation.sample.y
        has_constant = equation.intercept or bool(equation.absorber.plain)
        if has_constant:
            total = squares_about_mean(y, scores.weights)
        else:
            total = pooled(sum_of_squares(y, scores.weights))
        unexplained = scores.residual_sum_of_squares
        total_df = scores.n_obs - int(has_constant)
        residual_df = scores.n_obs - self.solution.kept.size - equation.absorber.quick_rank
        r2 = 1 - unexplained / (total or np.nan)
        shares = {"r2_": r2, "r2_adjusted_": 1 - (1 - r2) * total_df / (residual_df or np.nan)}
        if equation.absorber.factors:
            within = np.square(equation.partialled.triangle[:, -1]).sum()
            shares["r2_within_"] = 1 - unexplained / (within or np.nan)
        return {name: float(value) for name, value in shares.items()}

    def model(self) -> LinearModel:
        equation = self.equation
        partialled = equation.partialled
        combination = equation.residual_weights(self.solution)
        # The columns were centred, so the constant is what that took from the residuals.
        constant = partialled.centres @ combination
        if equation.intercept:
            constant -= combination[0]
        slopes = self.params[: len(equation.encoding.names)]
        model = LinearModel(equation.roles, equation.encoding, slopes, float(constant))
        effects = [times(effect, combination) for effect in partialled.effects]
        model = model.with_effects(self.sample, effects, equation.absorber)
        return model.with_singletons(equation.with_singletons)


@dataclass(frozen=True, eq=False)
class Equation:
    """Columns net of the effects: ones (if any), covariates, instruments, endog, and y.

    The terms of the equation, and so `encoding`, have the endogenous regressors first.
    """

    sample: Sample
    #: The sample before its singletons were dropped. Their effects are still predicted.
    with_singletons: Sample
    encoding: Encoding
    intercept: bool
    absorber: Absorber
    partialled: Partialled
    #: The name of each column, and the columns of each kind. The exogenous include the ones.
    names: tuple[str, ...]
    exogenous: Ints
    instruments: Ints
    endogenous: Ints

    roles = ("endog", "covariates")

    @classmethod
    def of(cls, given: Sample, *, intercept: bool = True) -> Equation:
        """Drop singletons, encode the categories, and absorb the effects."""
        sample = drop_singletons(given)
        inputs = (intercept, [sample.columns(role) for role in _DESIGN_ROLES])
        build = partial(cls._build, sample, given, intercept)
        equation = recall(sample.shared, "equation", inputs, build)
        if equation.sample is sample:
            return equation
        partialled = with_other_outcome(
            equation.partialled, sample.y, equation.absorber, equation.intercept
        )
        return replace(equation, sample=sample, with_singletons=given, partialled=partialled)

    @classmethod
    def _build(cls, sample: Sample, given: Sample, intercept: bool) -> Equation:
        absorber = absorber_of(sample, sample.weights)
        check_instruments(sample.columns("instruments"))
        check_size(sample.columns("covariates", "instruments", "endog"))
        encodings: dict[str, Encoding] = {}
        columns = []
        rounding = []
        has_constant = intercept or sample.has("absorb")
        for role in ("covariates", "instruments", "endog"):
            encoding = Encoding.learn(sample.columns(role), has_constant=has_constant)
            encodings[role] = encoding
            columns += encoding.expand(sample.columns(role))
            rounding += encoding.roundings(sample.columns(role))
            if role == "covariates" and any(encoding.dummies):
                has_constant = True  # A category's dummies add up to one.
        intercept = bool(intercept) and not sample.has("absorb")
        partialled = partial_out(
            [*columns, sample.y], absorber, intercept=intercept, rounding=[*rounding, 0]
        )
        exogenous_names = encodings["covariates"].names
        if intercept:
            exogenous_names = (INTERCEPT, *exogenous_names)
        names = exogenous_names + encodings["instruments"].names + encodings["endog"].names
        ends = np.cumsum([len(exogenous_names), len(encodings["instruments"].names)])
        exogenous, instruments, endogenous = np.split(np.arange(len(names)), ends)
        return cls(
            sample=sample,
            with_singletons=given,
            encoding=encodings["endog"] + encodings["covariates"],
            intercept=intercept,
            absorber=absorber,
            partialled=partialled,
            names=names,
            exogenous=exogenous,
            instruments=instruments,
            endogenous=endogenous,
        )

    @property
    def outcome(self) -> int:
        """The position of y among the columns."""
        return len(self.names)

    def names_of(self, columns: Ints) -> list[str]:
        return [self.names[j] for j in columns]

    def regress(self, regressors: Ints, outcome: int | None = None) -> Solution:
        outcome = self.outcome if outcome is None else outcome
        return self.partialled.regress(regressors, outcome)

    def residual_weights(self, solution: Solution) -> Floats:
        """Return the combination of the columns that gives the residuals."""
        return solution.residual_weights(self.outcome, self.outcome + 1)

    def parts(self, solution: Solution, columns: Ints, root: Floats) -> dict[str, Any]:
        """Return the fields of a `LinearFit` whose moments are `(columns @ root)' W residuals`."""
        partialled = self.partialled
        kept = solution.kept
        ones, covariates = np.split(self.exogenous, [int(self.intercept)])
        # The parameters come in another order than the columns, and include the omitted ones.
        order = np.concatenate([self.endogenous, covariates, ones])
        to_params = 1.0 * (order[:, None] == kept)
        stands_for = stand_ins(self.names, solution)
        bases = self.encoding.bases()
        params = to_params @ solution.coef
        estimated = to_params.any(axis=1)
        if self.intercept:  # Undo the centring of the columns.
            to_params[-1] -= partialled.centres[kept]
            params[-1] = to_params[-1] @ solution.coef + partialled.centres[self.outcome]
            omitted = self._with_constant(solution)
            bases.append((*all_bases(self.encoding), *self.names_of(omitted)))
        scores = LinearScores(
            design=partialled.columns(columns),
            extremes=partialled.extremes[columns],
            root=root,
            transform=to_params[estimated] @ solution.inverse_root,
            residuals=partialled.combine(self.residual_weights(solution)),
            absorber=self.absorber,
        )
        return {
            "sample": self.sample,
            "names": tuple(self.names_of(order)),
            "n_coef": len(self.encoding.names),
            "params": np.where(estimated, params, np.nan),
            "contexts": tuple(map(Context, bases, [stands_for[j] for j in order])),
            "scores": scores,
            "fits_exactly": bool(np.sqrt(scores.residual_sum_of_squares) <= partialled.noise),
            "equation": self,
            "solution": solution,
        }

    def _with_constant(self, solution: Solution) -> Ints:
        """List the omitted columns that shift the intercept, as a full set of dummies does."""
        data = self.partialled
        kept = solution.kept
        omitted = solution.omitted
        slopes = solution.solve(data.triangle[:, kept].T @ data.triangle[:, omitted])
        sizes = np.abs(data.centres) + data.extremes
        # An omitted column is a combination of the kept ones, plus this constant.
        shifts = data.centres[omitted] - data.centres[kept] @ slopes
        return omitted[np.abs(shifts) > 1e-9 * sizes[omitted]]

    def warn_of_omitted(self, columns: Ints) -> None:
        warn_of_omitted(self.names_of(columns), self.partialled.vanishes(columns), self.sample)


def least_squares(
    sample: Sample, *, intercept: bool = True, spare: Collection[str] = ()
) -> LinearFit:
    """Regress y on the covariates and the absorbed effects.

    The `spare` terms are an estimator's own, which the effects may replace without a warning.
    """
    equation = Equation.of(sample, intercept=intercept)
    solution = equation.regress(equation.exogenous)
    is_spare = np.isin(equation.names_of(solution.omitted), list(spare))
    equation.warn_of_omitted(solution.omitted[~is_spare])
    fields = equation.parts(solution, solution.kept, solution.inverse_root)
    return LinearFit(**fields, linear_in_y=True)


def with_intercept_last(fit: LinearFit, centres: Floats | None = None) -> LinearFit:
    """Turn the first regressor into the intercept.

    `centres` are the means that were taken out of the other regressors and of y.
    """
    # The new parameters are `move @ params + shift`.
    move = np.roll(np.eye(fit.params.size), -1, axis=0)
    estimated = np.roll(fit.estimated, -1)
    shift = np.zeros(fit.params.size)
    if centres is not None:
        move[-1, 1:] = -centres[:-1]
        shift[-1] = centres[-1]
    contexts = fit.all_contexts
    transform = move[np.ix_(estimated, fit.estimated)] @ fit.scores.transform
    return replace(
        fit,
        names=fit.names[1:] + fit.names[:1],
        contexts=contexts[1:] + contexts[:1],
        n_coef=fit.n_coef - 1,
        params=np.where(estimated, move @ np.nan_to_num(fit.params) + shift, np.nan),
        scores=replace(fit.scores, transform=transform),
    )


def stand_ins(names: Sequence[str], solution: Solution) -> list[tuple[str, ...]]:
    """List, for each column, the omitted columns that its slope stands in for."""
    found: list[tuple[str, ...]] = [()] * len(names)
    for row, column in zip(*np.nonzero(solution.stand_ins), strict=True):
        found[solution.kept[row]] += (names[solution.omitted[column]],)
    return found


def contexts_of(encoding: Encoding, solution: Solution) -> tuple[Context, ...]:
    """Describe the slopes of a regression on the columns of one encoding."""
    return tuple(map(Context, encoding.bases(), stand_ins(encoding.names, solution)))


def all_bases(encoding: Encoding) -> tuple[Hashable, ...]:
    """List the base categories, against all of which an intercept is measured."""
    return tuple(dict.fromkeys(level for base in encoding.bases() for level in base))


def has_small_blocks(absorber: Absorber, cluster: Groups, n_columns: int) -> bool:
    """Say whether a Gram matrix for each cluster is cheap, with the nested effects swept out."""
    width = Hat.plain_width(absorber, cluster) + n_columns
    return width <= _WIDEST_BLOCK and settled(cluster.n_groups) * width**2 <= MAX_SHORTCUT_FLOATS


def effect_roles(absorb: object, absorb_slopes: object, fit_intercept: bool) -> dict[str, Role]:
    check_flag("fit_intercept", fit_intercept)
    if not fit_intercept and list(flatten(absorb)):
        raise ParameterError(
            "fit_intercept=False cannot be honoured with absorb, because the fixed effects contain "
            "a constant. Leave fit_intercept at its default; no separate intercept is fitted."
        )
    return {"absorb": Role("ids", absorb), "absorb_slopes": Role("slopes", absorb_slopes)}


def warn_of_omitted(
    names: Sequence[str], vanished: Sequence[bool], sample: Sample, where: str = ""
) -> None:
    """Name the omitted columns: those of which nothing was left, and those that others explain."""
    for has_vanished in (True, False):
        omitted = [name for name, flag in zip(names, vanished, strict=True) if flag == has_vanished]
        if omitted:
            reason = why_redundant(has_vanished, sample)
            warn(
                f"Omitted {listing(omitted, 20)}: {reason}{where}. Remove such columns to silence "
                "this warning.",
                CollinearityWarning,
            )


def why_redundant(vanished: bool, sample: Sample) -> str:
    if not vanished:
        return "collinear with earlier columns"
    effects = listing(effect_names(sample))
    return f"absorbed by the fixed effects of {effects}" if effects else "constant"
