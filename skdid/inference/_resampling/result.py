"""Bootstrap replicates, and the intervals that follow from them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skdid._linalg.groups import reciprocal
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_number, check_option
from skdid._utils.typing import Floats
from skdid.exceptions import FailedReplicatesWarning, ParameterError
from skdid.inference._estimates import Estimates
from skdid.inference._resampling.replicates import Replicates

INTERVALS = ("percentile", "basic", "bca", "studentized")


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult:
    """The replicates of a bootstrap.

    Attributes
    ----------
    estimates : Series
        The estimates from all rows: the coefficients, then any intercept or overall effect.
    replicates : DataFrame
        A row for each replicate. NaN where it could not estimate a term.
    vcov : DataFrame
        Their covariance. Each variance uses the replicates that have the term.
    n_failed : int
        How many replicates lack at least one term.
    failures : dict
        The errors that replicates raised, with their counts.
    n_coef : int
        How many of the terms are coefficients.
    interval : str
        The kind of interval that `conf_int` and `summary` give by default.
    acceleration : Series or None
        The BCa constants, if that interval was asked for.
    t_statistics : DataFrame or None
        Each replicate's error over its own standard error, if studentised intervals were asked for.
    analytic_stderr : Series or None
        The standard errors that scale those.
    """

    estimates: pd.Series
    replicates: pd.DataFrame
    vcov: pd.DataFrame
    n_failed: int
    failures: dict[str, int]
    n_coef: int
    interval: str = "percentile"
    acceleration: pd.Series | None = None
    t_statistics: pd.DataFrame | None = None
    analytic_stderr: pd.Series | None = None

    def __repr__(self) -> str:
        counts = f"{len(self.replicates):,} replicates, {self.n_failed:,} failed"
        return f"BootstrapResult: {counts}, {self.interval} intervals\n{self.summary()}"

    @property
    def stderr(self) -> pd.Series:
        """The standard deviations of the replicates."""
        return pd.Series(np.sqrt(np.diag(self.vcov)), self.estimates.index, name="std_error")

    def summary(self, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """Tabulate estimates, standard errors, intervals and the replicates behind each.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.
        interval : str, default=None
            As for `conf_int`.

        Returns
        -------
        table : DataFrame
            A row for each term.
        """
        counts = self.replicates.count().rename("n_replicates")
        return pd.concat(
            [self.estimates, self.stderr, self.conf_int(alpha, interval), counts], axis=1
        )

    def conf_int(self, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """Return pointwise intervals (Efron and Tibshirani, 1993).

        Parameters
        ----------
        alpha : float, default=0.05
            One minus their level.
        interval : {"percentile", "basic", "bca", "studentized"}, default=None
            None is the first that `bootstrap` was asked for. The last two take extra work, so
            `bootstrap` must have been asked for them.

        Returns
        -------
        intervals : DataFrame
            The columns `ci_low` and `ci_high`.
        """
        interval = interval or self.interval
        check_option("interval", interval, INTERVALS)
        check_number("alpha", alpha, 0, 1)
        levels = np.array([[alpha / 2], [1 - alpha / 2]])
        centre = self.estimates.to_numpy()
        if interval == "percentile":
            ends = _quantiles(self.replicates, levels)
        elif interval == "basic":
            ends = 2 * centre - _quantiles(self.replicates, levels[::-1])
        elif interval == "bca":
            ends = _quantiles(self.replicates, self._bca_levels(levels))
        else:
            scale = _prepared(self.analytic_stderr, interval).to_numpy()
            ends = centre - scale * _quantiles(self.t_statistics, levels[::-1])
        return self._frame(ends)

    def simultaneous_band(self, alpha: float = 0.05, terms: Any = None) -> pd.DataFrame:
        """Return intervals that hold for all terms at once, as for an event study.

        This is the sup-t band of Montiel Olea and Plagborg-Møller (2019).

        Parameters
        ----------
        alpha : float, default=0.05
            The chance that any interval misses.
        terms : list of str, default=None
            The terms to cover. None means all coefficients.

        Returns
        -------
        band : DataFrame
            The columns `ci_low` and `ci_high`.
        """
        check_number("alpha", alpha, 0, 1)
        names = self.estimates.index
        terms = names[: self.n_coef] if terms is None else pd.Index(np.atleast_1d(terms))
        if len(unknown := terms.difference(names)):
            raise ParameterError(f"There is no term {listing(unknown)} among {listing(names, 30)}.")
        scaled = (self.replicates - self.estimates).abs() / self.stderr
        critical = _quantiles(scaled[terms].max(axis=1).to_frame(), np.array([[1 - alpha]]))
        margins = np.array([[-1], [1]]) * critical * self.stderr.to_numpy()
        return self._frame(self.estimates.to_numpy() + margins).loc[terms]

    def _bca_levels(self, levels: Floats) -> Floats:
        acceleration = _prepared(self.acceleration, "bca").to_numpy()
        gaps = self.replicates - self.estimates
        counts = self.replicates.count()
        below = ((gaps < 0).sum() + (gaps == 0).sum() / 2) / counts
        bias = special.ndtri(below.where((below > 0) & (below < 1)).to_numpy())
        shifted = bias + special.ndtri(levels)
        return special.ndtr(bias + shifted / (1 - acceleration * shifted))

    def _frame(self, ends: Floats) -> pd.DataFrame:
        ends = np.where(self.stderr.isna(), np.nan, ends)
        return pd.DataFrame(ends.T, self.estimates.index, ["ci_low", "ci_high"])


def bootstrap_covariance(replicates: Floats) -> Floats:
    """Return a covariance that is positive semi-definite although entries are missing."""
    present = ~np.isnan(replicates)
    counts = present.sum(axis=0).astype(float)
    means = np.nansum(replicates, axis=0) * reciprocal(counts)
    df = np.where(counts > 1, counts - 1, np.nan)
    scaled = np.where(present, replicates - means, 0) / np.sqrt(df)
    return scaled.T @ scaled


def summarise(estimates: Estimates, found: Replicates, **extras: Any) -> BootstrapResult:
    """Label the replicates, and report those that failed."""
    names = pd.Index(estimates.names, name="term")
    lacking = np.isnan(found.params) & ~np.isnan(estimates.params)
    n_failed = int(lacking.any(axis=1).sum())
    if n_failed:
        warn(
            f"{n_failed:,} of {len(lacking):,} bootstrap replicates failed to estimate "
            f"{listing(names[lacking.any(axis=0)])}.{commonest(found.failures)} Inference on a "
            "term uses the replicates that have it, and is unreliable if many do not.",
            FailedReplicatesWarning,
        )
    return BootstrapResult(
        pd.Series(estimates.params, names, name="estimate"),
        pd.DataFrame(found.params, columns=names),
        pd.DataFrame(estimates.vcov, names, names),
        n_failed,
        dict(found.failures),
        estimates.n_coef,
        **extras,
    )


def commonest(failures: Counter[str]) -> str:
    return "".join(f" The commonest error: {reason}" for reason, _ in failures.most_common(1))


def _prepared(part: Any, interval: str) -> Any:
    if part is None:
        raise ParameterError(f"That interval needs extra work: call bootstrap(..., {interval=}).")
    return part


def _quantiles(frame: Any, levels: Floats) -> Floats:
    """Return the (B + 1) p-th order statistics, with levels in rows and terms in columns."""
    levels = np.broadcast_to(levels, (len(levels), frame.shape[1]))
    out = np.full(levels.shape, np.nan)
    for j, column in enumerate(frame.to_numpy().T):
        values = column[~np.isnan(column)]
        if values.size and not np.isnan(levels[:, j]).any():
            out[:, j] = np.quantile(values, levels[:, j], method="weibull")
    return out
