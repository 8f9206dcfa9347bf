"""Whether the correlation of the scores has died out by a kernel's last lag."""

from contextlib import suppress

import numpy as np

from skdid._linalg.groups import Groups, reciprocal
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, TooLargeError
from skdid.inference._covariances.doubts import doubt, names_of, with_their_counts
from skdid.inference._covariances.effective import effective_clusters
from skdid.inference._covariances.kernels import BLOCKS_OF_PERIODS, Neighbourhood, Series
from skdid.inference._covariances.sandwich import Covariance
from skdid.inference._covariances.scores import Scores
from skdid.inference._fit import Fit

#: With so many units, clustering by unit shows all the correlation that a kernel leaves out.
_MANY_UNITS = 20
#: With few units, the kernel is compared with one that is so many times as wide.
_WIDER = 4
_MOST_PERSISTENT = 0.97
#: The jackknife over so many units is a better test than a kernel within them.
_SEVERAL_UNITS = 5
#: More lags are advised only if they leave so many independent stretches of time.
_MANY_STRETCHES = 40


def share_within_lags(scores: Scores, near: Neighbourhood, found: Covariance) -> Floats:
    """Return each variance as a share of what it would be if the kernel cut no correlation off."""
    series = near.series
    variances = np.diag(found.matrix) / found.factor
    if series is None or not scores.can_be_summed_by(series.cells):
        return np.ones(variances.size)
    totals = scores.totals(series.cells)
    beyond = np.zeros(variances.size)
    own = variances if series.cells is near.cells else _variances(series, totals, series.lags)
    leverage = scores.leverage(series.cells, np.eye(variances.size))
    has_many_units = _n_units(series) >= _MANY_UNITS
    is_unsure = np.ones(variances.size, dtype=bool)
    if has_many_units:
        beyond, n_effective = _beyond_in_units(series, totals, leverage, own)
        # Uneven weights, or few treated units, make that comparison too noisy to rely on.
        is_unsure = n_effective < _MANY_UNITS
    with suppress(TooLargeError):  # A check must not fail a fit that the kernel can do.
        if is_unsure.any():
            by_model = _beyond_if_autoregressive(series, totals, own, scores.n_parameters())
            beyond = np.where(is_unsure, np.maximum(beyond, by_model), beyond)
        if not has_many_units:
            beyond = np.maximum(beyond, _beyond_in_wider_kernel(series, totals, leverage, own))
    total = variances + np.maximum(beyond, 0)
    return np.where(total > 0, variances * reciprocal(total), 1)


def _n_units(series: Series) -> int:
    return int(np.count_nonzero(np.bincount(series.units)))


def _variances(series: Series, totals: Floats, lags: int) -> Floats:
    return np.einsum("ij,ij->j", totals, series.smoother(lags)(totals, totals[:, :0])[0])


def _beyond_in_units(
    series: Series, totals: Floats, leverage: Floats, own: Floats
) -> tuple[Floats, Floats]:
    """Return what clusters by unit add to the variances, and the effective number of units."""
    units = Groups(series.units, int(series.units.max()) + 1)
    wide = np.square(units.sums(totals)).sum(axis=0)
    counts = effective_clusters(units.sums(leverage))
    return _clear_excess(wide, own, counts), counts


def _beyond_in_wider_kernel(
    series: Series, totals: Floats, leverage: Floats, own: Floats
) -> Floats:
    smoothed, spread = series.smoother(_WIDER * (series.lags + 1) - 1)(totals, leverage)
    counts = np.square(leverage.sum(axis=0)) * reciprocal(np.einsum("ij,ij->j", leverage, spread))
    return _clear_excess(np.einsum("ij,ij->j", totals, smoothed), own, counts)


def _clear_excess(wide: Floats, own: Floats, counts: Floats) -> Floats:
    """Take a wider kernel's variance at one standard error below its estimate."""
    return wide / (1 + np.sqrt(2 * reciprocal(counts))) - own


def _beyond_if_autoregressive(
    series: Series, totals: Floats, own: Floats, n_parameters: int
) -> Floats:
    """Carry the scores' first autocorrelation on geometrically, as Andrews (1991) does.

    In a short series that is far less noisy than a wider kernel.
    """
    squares = np.square(totals).sum(axis=0)
    rho = np.clip(_variances(series, totals, 1) * reciprocal(squares) - 1, 0, _MOST_PERSISTENT)
    width = series.lags + 1
    # The share of an autoregression's long-run variance that Bartlett's weights lose.
    lost = 2 * rho * (1 - rho**width) / (width * (1 - rho**2))
    # A unit's effect takes a whole stretch of persistent errors from the residuals, and the
    # kernel sees that loss over the regressor's stretch, which is about twice the scores' own.
    stretch = np.minimum((1 + np.sqrt(rho)) / (1 - np.sqrt(rho)), width)
    n_effects = min(n_parameters, _n_units(series)) - 1
    kept = (1 - lost) * np.maximum(1 - 2 * n_effects * (stretch - 1) / len(totals), 0.1)
    return own / kept - own


def warn_of_kernel(
    fit: Fit, near: Neighbourhood, counts: Floats, within_lags: Floats, few: Bools
) -> None:
    """Warn of too few lags; or of few independent stretches of time, or regions."""
    kernel = fit.sample.kernel
    # More lags leave fewer stretches, so they help only where the cut costs the more.
    is_cut = 1 - within_lags > 4 * reciprocal(counts)

    def describe(terms: Bools) -> str:
        if near.series is None or not is_cut[terms].any():
            return (
                f"Under {type(kernel).__name__}, the data is worth few independent clusters for "
                f"{with_their_counts(fit, counts, terms)}. Such intervals are likely too narrow. "
                f"{kernel._mend}"
            )
        lags = near.series.lags
        share = within_lags[terms].min()
        mend = _mend_of_cut(near.series, counts[terms].min())
        return (
            f"The scores of {names_of(fit, terms, 4)} stay correlated beyond lags={lags}, so "
            f"{type(kernel).__name__} leaves out {1 - share:.0%} of the variance or more, and its "
            f"intervals are too narrow. {mend}"
        )

    doubt(fit, few & fit.reported, describe, FewClustersWarning)


def _mend_of_cut(series: Series, n_stretches: float) -> str:
    if _n_units(series) >= _MANY_UNITS:
        return "Cluster by unit instead."
    if n_stretches / _WIDER >= _MANY_STRETCHES:
        return f"Use more lags, such as lags={_WIDER * (series.lags + 1)}."
    clusters = "unit" if _n_units(series) >= _SEVERAL_UNITS else BLOCKS_OF_PERIODS
    return f"The data is too short for more. Cluster by {clusters}, with cov_type='jackknife_df'."
