"""How an effect varies with some columns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from skdid._core.bases.adjusted import RatioFit
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.frames.table import Table
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._interface import Specification
from skdid._learning.wrappers import without_repeats
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import weighted
from skdid._linalg.least_squares import partial_out
from skdid._linalg.tall import cross, times
from skdid._utils.messages import counted, listing, warn
from skdid._utils.params import check_number
from skdid._utils.typing import Columns, Data, Floats
from skdid.exceptions import (
    CollinearityWarning,
    DroppedRowsWarning,
    IdentificationError,
    ParameterError,
)
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._estimates import INTERCEPT, Estimates, critical_value, inference_table
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted, resolved
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.treatment._moments import has_moments, moments
from skdid.treatment._partially_linear.fit import PartialFit

#: With more distinct points than this, the band is Scheffé's, which holds for all there could be.
_MAX_POINTS = 2000
_BAND_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class EffectProjection:
    """The result of `effect_projection`.

    Attributes
    ----------
    vcov : DataFrame
        The covariance of the coefficients, with the intercept last.
    """

    vcov: pd.DataFrame = field(repr=False)
    _estimates: Estimates = field(repr=False)
    _schema: Schema = field(repr=False)
    _encoding: Encoding = field(repr=False)

    def __repr__(self) -> str:
        return repr(self.summary())

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, as an estimator's `summary` does."""
        return self._estimates.summary(alpha)

    def wald_test(self, terms: Any = None, value: Any = 0) -> HypothesisTest:
        """Test some terms, as an estimator's `wald_test` does. None tests that nothing varies."""
        slopes = self.summary()["estimate"].drop(INTERCEPT).dropna().index
        return self._estimates.wald_test(list(slopes) if terms is None else terms, value)

    def predict(self, X: Data, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect at each row of X, which needs only the columns in `on`.

        The result is in the form of `summary`. Its further columns `band_low` and `band_high` cover
        the projection at all those rows at once.
        """
        check_number("alpha", alpha, 0, 1)
        table = self._schema.match(X, "The projection", ["on"])
        sample = self._schema.read(table).complete("drop", fate=None)
        estimates = self._estimates
        rows = np.column_stack(
            [*self._encoding.expand(sample.columns("on")), np.ones(sample.n_rows)]
        )
        rows[:, np.isnan(estimates.params)] = 0
        vcov = np.nan_to_num(estimates.vcov)
        df = np.where(rows != 0, estimates.df, np.inf).min(axis=1)
        stderr = np.where(df > 0, np.sqrt(np.einsum("ij,ij->i", rows @ vcov, rows).clip(0)), np.nan)
        found = inference_table(
            sample.rows, rows @ np.nan_to_num(estimates.params), stderr, df, alpha
        )
        margin = critical_value(df, _band_tail(rows[stderr > 0], vcov, alpha)) * stderr
        found = found.assign(
            band_low=found["estimate"] - margin, band_high=found["estimate"] + margin
        )
        found = found.reindex(pd.RangeIndex(table.n_rows))
        return found if table.index is None else found.set_axis(table.index)


def _band_tail(rows: Floats, vcov: Floats, alpha: float) -> float:
    """Return the tail of the normal at the sup-t critical value, which is simulated."""
    scale = np.sqrt(np.where(np.diag(vcov) > 0, np.diag(vcov), 1))
    values, vectors = np.linalg.eigh(vcov / np.outer(scale, scale))
    points = np.unique(rows, axis=0) * scale @ (vectors * np.sqrt(values.clip(0)))
    if len(points) < 2:
        return alpha
    largest = np.sqrt(special.chdtri(values.size, alpha))
    if len(points) <= _MAX_POINTS:
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        draws = np.random.default_rng(0).normal(size=(20, _BAND_DRAWS // 20, values.size))
        largest = np.quantile([np.abs(part @ points.T).max(axis=1) for part in draws], 1 - alpha)
    return min(alpha, 2 * special.ndtr(-largest))


def has_categories(projection: EffectProjection) -> bool:
    encoding = projection._encoding  # noqa: SLF001 (A method would be public.)
    return any(dummies is not None for dummies in encoding.dummies)


@without_repeats
def effect_projection(
    estimator: BaseEstimator,
    X: Data,
    y: Data,
    on: Columns,
    *,
    term: Any = None,
    sample_weight: Data = None,
) -> EffectProjection:
    """Fit the best linear predictor of the effect, given the covariates, in some terms.

    The doubly robust score of each row is regressed on the terms (Semenova and Chernozhukov, 2021).
    For `PartiallyLinear`, the outcome's residual is regressed on the terms times the treatment's.
    The columns should be covariates, or be unrelated to treatment given them. The sandwiches take
    the nuisance models as near the truth. A fitted estimator's folds are used again.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        `DoublyRobustATE`, `DoublyRobustLATE`, `PartiallyLinear` with one treatment, or an adjusted
        `DifferenceInDifferences` on a panel. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str
        The outcome, or its column.
    on : column, list of columns or formula
        The terms, in the form of `covariates`, such as ``"~ bs(age, df=5)"``.
        An intercept is added.
    term : str or dict, default=None
        With several arms, the effect that is projected.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    projection : EffectProjection
        The coefficients, under the estimator's covariance; and the effect at any rows, with bands.

    Examples
    --------
    >>> from skdid import DoublyRobustATE, effect_projection
    >>> from skdid.datasets import make_confounded
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"])
    >>> projection = effect_projection(model, make_confounded(4000, random_state=0), "y", "x2")
    >>> projection.summary()["estimate"].round(1).to_dict()
    {'x2': 0.5, 'Intercept': 1.0}
    """
    X, y, sample_weight = resolved(estimator, X, y, sample_weight, also=None)
    model = Refitted.of(estimator, X, y, sample_weight)
    table = Table.of(X)
    fit = model.fit
    if not has_moments(fit) or (isinstance(fit, PartialFit) and fit.n_coef > 1):
        raise ParameterError(
            "effect_projection needs DoublyRobustATE, DoublyRobustLATE, PartiallyLinear with one "
            "treatment, or DifferenceInDifferences with a unit and method='dr'."
        )
    if term is not None and (isinstance(fit, PartialFit | RatioFit)):
        raise ParameterError("term chooses among several arms. Leave it at None here.")
    schema = Schema.resolve(table, {"on": Role("terms", on)})
    read = schema.read(table.take(fit.sample.rows))
    schema = replace(schema, terms=read.terms)
    complete = ~read.lacks("on")
    if not complete.all():
        lacking = counted(int((~complete).sum()), "row")
        warn(f"The projection leaves out {lacking} with missing values in on.", DroppedRowsWarning)
    known = read.complete("drop", fate=None).columns("on")
    encoding = Encoding.learn(known)
    values = np.zeros((len(encoding.names), read.n_rows))
    values[:, complete] = np.reshape(encoding.expand(known), (len(values), complete.sum()))
    columns = map(Numeric, encoding.names, values)
    sample = fit.sample.assign("on", Numeric(INTERCEPT, 1.0 * complete), *columns)
    refit = _Projector(model.estimator, model.weights(term))
    found = refit.of(fit, sample)
    if omitted := [name for name, x in zip(found.names, found.estimated, strict=True) if not x]:
        warn(f"Omitted {listing(omitted)}: collinear with earlier terms.", CollinearityWarning)
    estimates = model.estimator._covariances.infer_related(
        found, refit, model.estimator._covariances.for_tests_of(found)
    )
    estimates = replace(estimates, families=read.families)
    vcov = pd.DataFrame(estimates.vcov, estimates.names, estimates.names)
    return EffectProjection(vcov, estimates, schema, encoding)


@dataclass(frozen=True, eq=False)
class _Projector:
    """Projects the effect on the role "on", also in resampled rows. Its first column flags the rows
    that are used.
    """

    estimator: Specification
    weights: dict[str, float]

    def __call__(self, sample: Sample) -> Fit:
        fit = self.estimator._estimate(sample)
        return self.of(fit, fit.sample)

    def of(self, fit: Fit, sample: Sample) -> Fit:
        used, *columns = sample.numerics("on")
        if isinstance(fit, PartialFit) and fit.absorber.factors:
            _require_constant(fit, columns)
        weights = weighted(used.values, sample.weights)
        k = len(columns) + 1
        data = partial_out(
            [*(c.values for c in columns), used.values], Absorber([], weights), intercept=True
        )
        solution = data.regress(np.arange(k), k)
        basis = times(data.columns(solution.kept), solution.inverse_root)
        # From the orthonormal basis to the slopes, and last the intercept of uncentred columns.
        move = np.eye(k)[:, solution.kept]
        move[0] -= data.centres[solution.kept]
        move = np.roll(move, -1, axis=0)
        kept = np.roll(np.isin(np.arange(k), solution.kept), -1)
        move = move[kept] @ solution.inverse_root
        repeats = moments(fit, np.array([self.weights[name] for name in fit.names]))
        coefs = []
        values = np.zeros(basis.shape)
        loadings = np.zeros(basis.shape)
        for instrument, outcome, dose in repeats:
            slopes = cross(basis, basis, weights * instrument * dose)
            sizes = np.linalg.svd(slopes, compute_uv=False)
            if sizes[-1] < 1e-10 * sizes[0]:
                raise IdentificationError(
                    "Treatment does not vary wherever the terms in on do. Use fewer terms, or "
                    "merge small categories."
                )
            own = weighted(times(basis, np.linalg.inv(slopes)), instrument)
            coefs.append(cross(own, outcome, weights))
            errors = weights * (outcome - dose * times(basis, coefs[-1]))
            values += weighted(own, errors / len(repeats))
            loadings += weighted(own, np.sqrt(weights) / len(repeats))
        params = np.full(k, np.nan)
        spread = (coefs - np.mean(coefs, axis=0)) @ move.T
        params[kept] = move @ np.mean(coefs, axis=0)
        scores = InfluenceScores(
            values=times(values, move.T),
            loadings=times(loadings, move.T),
            n_fitted=fit.scores.n_parameters() - 1 + len(move),
            extra=spread.T @ spread / len(repeats),
        )
        names = (*(column.name for column in columns), INTERCEPT)
        return Fit(
            sample=sample,
            names=names,
            n_coef=k - 1,
            params=params,
            scores=scores,
            all_of_interest=True,
        )


def _require_constant(fit: PartialFit, columns: list[Numeric]) -> None:
    lead = fit.absorber.lead
    if varying := [column.name for column in columns if not lead.is_constant(column.values)]:
        raise ParameterError(
            f"{listing(varying)} varies within the absorbed effects, which would shrink its slope. "
            "Put its product with the treatment in PartiallyLinear's treatment instead."
        )
