"""Estimates with their covariance: the one source of tables, intervals and Wald tests."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skdid._linalg.rank import independent_columns
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_number, is_integer
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning, ParameterError
from skdid.inference._covariances.effective import EffectiveClusters
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._fit import Key
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.wald import (
    TOLERATED_RATE,
    quadratic_form,
    rejection_rate,
    wald_result,
)

_BAND_DRAWS = 50_000
INTERCEPT = "Intercept"
ONE_CLUSTER = "one cluster"
FEW_CLUSTERS = "few clusters"
SKEWED = "skewed errors"


@dataclass(frozen=True, eq=False)
class CombinedDf:
    """The degrees of freedom of terms that are themselves combinations of a fit's."""

    of_fit: Satterthwaite | EffectiveClusters | CombinedDf
    weights: Floats

    def df(self, contrasts: Floats) -> float:
        return self.of_fit.df(contrasts @ self.weights)


@dataclass(frozen=True, eq=False)
class Estimates:
    """All parameters of a fit, the `n_coef` coefficients first. NaN marks what is undefined."""

    names: tuple[str, ...]
    #: Labels that are equal in two fits only if the parameters mean the same.
    keys: tuple[Key, ...]
    n_coef: int
    params: Floats
    vcov: Floats
    df: Floats
    cov_type: str
    headline: int | None = None
    #: Gives each contrast its own degrees of freedom, under CR2 and "jackknife_df".
    satterthwaite: Satterthwaite | EffectiveClusters | CombinedDf | None = None
    failure: str = ""
    #: Under the other robust covariances, each term's effective clusters or rows.
    effective: Floats | None = None
    #: The terms whose tests reject too often.
    few: Bools | None = None
    #: The terms that each product or transform became.
    families: Mapping[str, tuple[str, ...]] | None = None
    #: The expected estimate of each variance, as a share of the truth.
    seen: Floats | None = None
    #: The controls among `few` and `skewed`. The fit made a note of them, and did not warn.
    only_noted: Bools | None = None
    #: The terms whose tests reject too often because the errors are skewed.
    skewed: Bools | None = None

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.vcov))

    def summary(self, alpha: float) -> pd.DataFrame:
        shown = [j for j, name in enumerate(self.names) if j < self.n_coef or name == INTERCEPT]
        names = [self.names[j] for j in shown]
        return inference_table(names, self.params[shown], self.stderr[shown], self.df[shown], alpha)

    def doubts(self) -> pd.Series:
        """Say, for each term, why its test likely rejects too often; "" if it does not."""
        doubts = pd.Series("", self.names, dtype=object)
        lone = np.isnan(self.df) & ~np.isnan(self.stderr)
        for doubt, terms in ((SKEWED, self.skewed), (FEW_CLUSTERS, self.few), (ONE_CLUSTER, lone)):
            if terms is not None:
                doubts[terms] = doubt
        return doubts

    def band(self, alpha: float) -> pd.DataFrame:
        """Return the sup-t band of the coefficients (Montiel Olea and Plagborg-Møller, 2019).

        The normal's critical value is simulated with a fixed seed, and then carried to each
        coefficient's t distribution at the same tail probability.
        """
        check_number("alpha", alpha, 0, 1)
        used = np.flatnonzero(self.df[: self.n_coef] > 0)
        if used.size > 1:
            scale = np.outer(self.stderr[used], self.stderr[used])
            values, vectors = np.linalg.eigh(self.vcov[np.ix_(used, used)] / scale)
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            rng = np.random.default_rng(0)
            batches = (rng.normal(size=(_BAND_DRAWS // 10, used.size)) @ root for _ in range(10))
            largest = np.concatenate([np.abs(batch).max(axis=1) for batch in batches])
            alpha = min(alpha, 2 * special.ndtr(-np.quantile(largest, 1 - alpha)))
        return self.summary(alpha)[: self.n_coef]

    def position(self, term: Any) -> int:
        """Find a term by its name, or by the label of a column that has just one."""
        if str(term) in self.names:
            return self.names.index(str(term))
        if is_integer(term) and f"x{term}" in self.names:
            return self.names.index(f"x{term}")
        alike = [j for j, name in enumerate(self.names) if _bare(name) == _bare(term)]
        if len(alike) == 1:
            return alike[0]
        members = self.members(term)
        if len(members) > 1:
            raise ParameterError(f"{term!r} has the terms {listing(members, 30)}. Name one.")
        if members[0] in self.names:
            return self.names.index(members[0])
        raise ParameterError(f"There is no term {term!r}. The terms are {listing(self.names, 30)}.")

    def members(self, term: Any) -> list[Any]:
        """List the estimated terms of a category, a product or a spline; else the term itself."""
        if not isinstance(term, str) or term in self.names:
            return [term]
        # The terms of C(region, ...) are named after the column alone.
        term = re.sub(r"\bC\(\s*`?([^,()`]+)`?(?:[^()]|\([^()]*\))*\)", r"\1", term)
        families = {_bare(key): names for key, names in (self.families or {}).items()}
        products = {name for names in families.values() for name in names}
        levels = re.compile(re.escape(term) + "[<>]?=")
        found = families.get(_bare(term)) or set(filter(levels.match, self.names)) - products
        estimated = np.array(self.names, dtype=object)[~np.isnan(self.params)]
        return [name for name in estimated if name in found] or [term]

    def contrast(self, term: Any) -> Floats:
        """Read one term, or weights by term, as weights on all parameters."""
        rows = self.contrasts([{term: 1}] if is_integer(term) else term)
        if len(rows) > 1:
            raise ParameterError(f"Give one term, or one dict of weights; got {term!r}.")
        return rows[0]

    def contrasts(self, spec: Any) -> Floats:
        """Read names, weights by name, or weights by position as rows over all parameters."""
        size = len(self.names)
        if spec is None:
            if self.headline is None and self.n_coef != 1:
                raise ParameterError(f"Name a term: one of {listing(self.names, 30)}.")
            spec = self.names[self.headline or 0]
        if isinstance(spec, pd.Series) and spec.index.inferred_type == "string":
            spec = spec.to_dict()
        if isinstance(spec, pd.DataFrame):
            spec = spec.to_dict("records")
        items = [spec] if isinstance(spec, str | Mapping) or not np.iterable(spec) else list(spec)
        if items and all(isinstance(item, str | Mapping) for item in items):
            rows = np.zeros((len(items), size))
            for row, item in zip(rows, items, strict=True):
                for term, weight in ({item: 1} if isinstance(item, str) else item).items():
                    check_number(f"The weight of {term!r}", weight)
                    row[self.position(term)] = weight
        else:
            rows = np.atleast_2d(_numbers(items, "A weight"))
            if rows.ndim != 2 or rows.shape[1] != self.n_coef:
                raise ParameterError(
                    f"Give term names, or a weight for each of the {self.n_coef} coefficients "
                    f"({listing(self.names[: self.n_coef])}); got shape {rows.shape}."
                )
            rows = np.pad(rows, ((0, 0), (0, size - self.n_coef)))
        if not rows.any(axis=1).all():
            raise ParameterError("A combination has only zero weights. Give some term a weight.")
        if (omitted := rows.any(axis=0) & np.isnan(self.params)).any():
            raise ParameterError(
                f"{listing(np.array(self.names)[omitted])} was omitted from the fit, so it cannot "
                "enter a test. Leave it out."
            )
        return rows

    def lincom(self, spec: Any, value: Any, alpha: float) -> pd.DataFrame:
        """Test combinations that the user asks for, and warn if the fit has only noted a doubt."""
        table = self.table(spec, value, alpha)
        self.warn_of_noted(self.contrasts(spec))
        return table

    def table(self, spec: Any, value: Any, alpha: float) -> pd.DataFrame:
        rows = self.contrasts(spec)
        estimate, stderr, df = self.of_rows(rows)
        names = [self._describe(row) for row in rows]
        return inference_table(names, estimate, stderr, df, alpha, null_values(value, names))

    def of_rows(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the estimate, standard error and degrees of freedom of each row of weights."""
        estimate, vcov = self.combine(rows)
        # A variance that cancels to rounding error is that of a combination fixed by the design.
        uncancelled = np.square(rows) @ np.nan_to_num(np.diag(self.vcov))
        variance = np.where(np.diag(vcov) < 1e-15 * uncancelled, np.nan, np.diag(vcov))
        df = np.array([self._joint_df(row[None]) for row in rows])
        return estimate, np.sqrt(variance), df

    def restrictions(self, spec: Any, value: Any) -> tuple[Floats, Floats]:
        """Read a hypothesis as independent rows of weights, and their values under the null."""
        spec = [spec] if isinstance(spec, str) else spec
        if isinstance(spec, list | tuple):
            spec = [member for term in spec for member in self.members(term)]
        rows = self.contrasts([{spec: 1}] if is_integer(spec) else spec)
        return _independent(rows, null_values(value, list(map(self._describe, rows))), self.stderr)

    def wald_test(self, spec: Any, value: Any) -> HypothesisTest:
        rows, null = self.restrictions(spec, value)
        estimate, vcov = self.combine(rows)
        q = len(rows)
        df = self._joint_df(rows)
        wald = quadratic_form(estimate - null, vcov)
        if not np.isnan(wald * df):
            self._warn_of_size(rows, df)
        return wald_result(wald, q, df, self.cov_type in ("CR2", "jackknife_df"))

    def _warn_of_size(self, rows: Floats, df: float) -> None:
        """Warn of a joint test that does not allow for the noise of its covariance."""
        q = len(rows)
        used = rows.any(axis=0)
        if q > 1 and self.effective is not None:
            count = self.effective[used].min()
            seen = 1.0 if self.seen is None else self.seen[used].mean()
            if rejection_rate(q, df, count - 1, seen) > TOLERATED_RATE:
                sources = "rows" if self.cov_type.startswith("HC") else "clusters"
                warn(
                    f"A test of {q} restrictions with {min(count, df + 1):.1f} effective {sources} "
                    "rejects too often under this covariance. Fit with cov_type='jackknife_df'.",
                    FewClustersWarning,
                )
                return
        self.warn_of_noted(rows)

    def warn_of_noted(self, rows: Floats) -> None:
        """A control that the user tests has become a term of interest."""
        if self.only_noted is None or not (terms := self.only_noted & rows.any(axis=0)).any():
            return
        names = listing(np.array(self.names, dtype=object)[terms], 4)
        if self.skewed is not None and self.skewed[terms].all():
            warn(
                f"The errors are too skewed for the few rows that carry {names}, so this test "
                "rejects too often. Choose an outcome that is less skewed.",
                InferenceWarning,
            )
        else:
            warn(
                f"The standard error of {names} is likely too small, so this test rejects too "
                "often. Fit with cov_type='jackknife_df'.",
                FewClustersWarning,
            )

    def combine(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the estimates and the covariance of some rows of weights."""
        unknown = np.abs(rows) @ np.isnan(np.diag(self.vcov)) > 0
        vcov = rows @ np.nan_to_num(self.vcov) @ rows.T
        vcov[unknown] = vcov[:, unknown] = np.nan
        return rows @ np.nan_to_num(self.params), vcov

    def combined(self, rows: Floats, names: Sequence[str]) -> Estimates:
        """Make terms of some rows of weights. A row of NaN gives a term that is omitted."""
        is_omitted = np.isnan(rows.sum(axis=1))
        rows = np.where(is_omitted[:, None], 0, rows)
        params, vcov = self.combine(rows)
        params[is_omitted] = vcov[is_omitted] = vcov[:, is_omitted] = np.nan
        df = np.array([self._joint_df(row[None]) if row.any() else np.nan for row in rows])
        uses = rows != 0

        def of_any(flags: Bools | None) -> Bools | None:
            return None if flags is None else (uses & flags).any(axis=1)

        def least(values: Floats | None) -> Floats | None:
            return None if values is None else np.where(uses, values, np.inf).min(axis=1)

        rule = self.satterthwaite
        return Estimates(
            names=tuple(names),
            keys=tuple((name,) for name in names),
            n_coef=len(names),
            params=params,
            vcov=vcov,
            df=df,
            cov_type=self.cov_type,
            satterthwaite=rule and CombinedDf(rule, rows[~is_omitted][:, ~np.isnan(self.params)]),
            failure=self.failure,
            effective=least(self.effective),
            few=of_any(self.few),
            seen=least(self.seen),
            only_noted=of_any(self.only_noted),
            skewed=of_any(self.skewed),
        )

    def _joint_df(self, rows: Floats) -> float:
        df = float(self.df[rows.any(axis=0)].min())
        if self.satterthwaite is None or np.isnan(df):
            return df
        return self.satterthwaite.df(rows[:, ~np.isnan(self.params)])

    def _describe(self, row: Floats) -> str:
        parts = [
            ("- " if weight < 0 else "+ ")
            + (name if abs(weight) == 1 else f"{abs(weight):g} {name}")
            for name, weight in zip(self.names, row, strict=True)
            if weight
        ]
        return " ".join(parts).removeprefix("+ ")


def inference_table(
    names: Any, estimate: Floats, stderr: Floats, df: Floats, alpha: float, null: Any = 0.0
) -> pd.DataFrame:
    """Return t statistics, p-values and intervals, a row for each name."""
    check_number("alpha", alpha, 0, 1)
    statistic = (estimate - null) / np.where(stderr > 0, stderr, np.nan)
    margin = critical_value(df, alpha) * stderr
    columns = {
        "estimate": estimate,
        "std_error": stderr,
        "statistic": statistic,
        "df": df,
        "p_value": 2 * special.stdtr(df, -np.abs(statistic)),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="term"))


def critical_value(df: Any, alpha: float) -> Any:
    """Return the two-sided quantile of t, or of the normal where `df` is infinite."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def _independent(rows: Floats, null: Floats, stderr: Floats) -> tuple[Floats, Floats]:
    """Drop the restrictions that follow from the others."""
    scaled = (rows * np.where(stderr > 0, stderr, 1)).T
    kept, basis, upper = independent_columns(scaled, 1e-10 * np.linalg.norm(scaled, axis=0))
    implied = null[kept] @ np.linalg.solve(upper, basis.T @ scaled)
    if not np.allclose(implied, null, atol=1e-8 * np.abs(null).max()):
        raise ParameterError("The restrictions contradict each other. Check value.")
    return rows[kept], null[kept]


def _bare(term: Any) -> str:
    """A formula's terms are named with the usual spaces, however they were typed."""
    return str(term).replace(" ", "")


def _numbers(values: Any, what: str) -> Floats:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise ParameterError(f"{what} must be a finite number; got {values!r}.")
    return numbers


def null_values(value: Any, names: Sequence[str]) -> Floats:
    """Read one value for all restrictions, one for each in order, or one for each by name."""
    count = len(names)
    if isinstance(value, pd.Series) and value.index.inferred_type == "string":
        value = value.to_dict()
    if isinstance(value, Mapping):
        if set(value) != set(names):
            raise ParameterError(f"value must have the keys {listing(names, 30)}.")
        value = [value[name] for name in names]
    null = _numbers(value, "value").ravel()
    if null.size not in (1, count):
        raise ParameterError(f"value takes one number, or {count}; got {null.size}.")
    return np.broadcast_to(null, count)
