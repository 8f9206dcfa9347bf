"""Covariances for errors that are correlated between nearby periods or places."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from sklearn.base import BaseEstimator

from skdid._data.columns import Factor, Numeric
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._linalg.neighbours import lag_sums, nearby_sums, on_the_sphere, shortest_lag
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_flag, check_integer, check_number, check_option
from skdid._utils.typing import Columns, Floats, Ints
from skdid.exceptions import IdentificationError, InferenceWarning, InputError, ParameterError

EARTH_RADIUS = 6371.01
#: The roles are the kernel's own, since an estimator may have a time or a unit too.
_TIME = "cov_type__time"
_UNIT = "cov_type__unit"
_LATITUDE = "cov_type__latitude"
_LONGITUDE = "cov_type__longitude"
#: Multiplies one matrix, with a row for each cell, by the kernel K, and another by K squared
#: entry by entry.
Smoother = Callable[[Floats, Floats], tuple[Floats, Floats]]
#: Clusters that serve where a series is too short for a kernel (Bester, Conley and Hansen, 2011).
BLOCKS_OF_PERIODS = "eight blocks of consecutive periods"


@dataclass(frozen=True, eq=False)
class Series:
    """The cells that a kernel pairs over time, each of which is a unit in a period."""

    cells: Groups
    periods: Ints
    units: Ints
    lags: int

    def smoother(self, lags: int | None = None) -> Smoother:
        """Use Bartlett's weights, by default with the kernel's own lags."""
        return partial(lag_sums, self.periods, self.units, self.lags if lags is None else lags)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A kernel on a sample's rows. Rows of one cell have the weight one with each other."""

    cells: Groups
    smooth: Smoother
    #: Effects nested in these do not count in K.
    dimensions: Sequence[Factor] = ()
    #: The number of periods, where that sets the degrees of freedom.
    n_periods: int | None = None
    #: The factor in one of whose levels a term must not lie. None stands for the rows.
    sources: Factor | None = None
    #: None if the kernel takes no account of time.
    series: Series | None = None


class Kernel(BaseEstimator, ABC):
    """A value of `cov_type` that says which rows' errors may be correlated, and how much."""

    small_sample: bool
    #: What to do where few independent stretches or regions carry a term.
    _mend: str
    #: Why the kernel can make a variance vanish: the scores of all rows sum to zero.
    _too_wide = "the kernel joins all rows that carry the term, and you should use fewer lags"

    @abstractmethod
    def _all_roles(self) -> dict[str, Role]:
        """Check the parameters, and name the columns."""

    @abstractmethod
    def _neighbourhood(self, sample: Sample) -> Neighbourhood: ...

    def _time_role(self, time: Columns, lags: int | None, required: bool) -> dict[str, Role]:
        check_flag("small_sample", self.small_sample)
        if lags is not None:
            check_integer("lags", lags, 0)
        return {_TIME: Role("periods", time, required=required)}


class DriscollKraay(Kernel):
    """Errors that are correlated across units and a few periods (Driscoll and Kraay, 1998).

    The scores are summed by period, and two periods at the distance l get the weight
    1 - l / (lags + 1). It needs many periods, however many units there are.

    Parameters
    ----------
    time : column
        The period. One that the data lacks still counts in distances.
    lags : int, default=None
        The largest distance that has a weight. None is the fourth root of the number of periods,
        T, rounded down.
    small_sample : bool, default=True
        Whether to multiply by (N - 1) / (N - K) T / (T - 1) and use t(T - 1). K leaves out the
        effects of periods. fixest 0.14 counts those too, so its standard errors are larger.
        Otherwise there is no factor, and tests are normal.

    Examples
    --------
    >>> from skdid import DriscollKraay, WithinFE
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(10, n_periods=100, random_state=0)
    >>> model = WithinFE(absorb="unit", covariates="x0", cov_type=DriscollKraay("time"))
    >>> model.fit(data, "y").df_
    array([99.])
    """

    _mend = "With so few periods, cluster by unit and period, with cov_type='jackknife_df'."

    def __init__(self, time: Columns, lags: int | None = None, small_sample: bool = True) -> None:
        self.time = time
        self.lags = lags
        self.small_sample = small_sample

    def _all_roles(self) -> dict[str, Role]:
        return self._time_role(self.time, self.lags, required=True)

    def _neighbourhood(self, sample: Sample) -> Neighbourhood:
        time = _periods(sample)
        series = _series(sample, time, None, self.lags)
        return Neighbourhood(
            time, series.smoother(), [time], n_periods=time.size, sources=time, series=series
        )


class NeweyWest(Kernel):
    """Errors that are correlated over a few periods, within each unit (Newey and West, 1987).

    Two rows of a unit that are l periods apart get the weight 1 - l / (lags + 1).

    Parameters
    ----------
    time : column
        The period. One that the data lacks still counts in distances.
    unit : column, default=None
        The unit, in a panel. None means a single series.
    lags : int, default=None
        The largest distance that has a weight. None is the fourth root of the number of periods,
        T, rounded down.
    small_sample : bool, default=True
        Whether to multiply by (N - 1) / (N - K) T / (T - 1) and use t(T - 1). K leaves out the
        effects of units and periods. fixest 0.14 counts those too, so its standard errors are
        larger. Otherwise there is no factor, and tests are normal.

    Examples
    --------
    >>> from skdid import NeweyWest, WithinFE
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(10, n_periods=100, random_state=0)
    >>> model = WithinFE(absorb="unit", covariates="x0", cov_type=NeweyWest("time", "unit", lags=4))
    >>> model.fit(data, "y").cov_type_
    'NeweyWest'
    """

    _mend = (
        "Use fewer lags if the errors allow. Otherwise use cov_type='jackknife_df', and cluster by "
        f"unit in a panel, or by {BLOCKS_OF_PERIODS} in one series."
    )

    def __init__(
        self,
        time: Columns,
        unit: Columns = None,
        lags: int | None = None,
        small_sample: bool = True,
    ) -> None:
        self.time = time
        self.unit = unit
        self.lags = lags
        self.small_sample = small_sample

    def _all_roles(self) -> dict[str, Role]:
        return self._time_role(self.time, self.lags, required=True) | {_UNIT: Role("id", self.unit)}

    def _neighbourhood(self, sample: Sample) -> Neighbourhood:
        time = _periods(sample)
        unit = next(iter(sample.factors(_UNIT)), None)
        if unit is None and time.size < sample.n_rows:
            raise InputError(
                f"Several rows have {time.name!r} {listing(time.levels[time.counts > 1], 3)}, so "
                "this is no single series. Give NeweyWest the unit, or use DriscollKraay."
            )
        cells = unit.cross(time) if unit else time
        series = _series(sample, cells, unit, self.lags)
        dimensions = [time, *sample.factors(_UNIT)]
        return Neighbourhood(cells, series.smoother(), dimensions, time.size, series=series)


class Conley(Kernel):
    """Errors that are correlated between places up to some distance apart (Conley, 1999).

    Distances are along great circles, on a sphere with a radius of 6371.01 km. A spatial index
    finds the pairs of places. More than two billion pairs are refused.

    Parameters
    ----------
    latitude, longitude : column
        The place, in degrees. Longitudes may run from -180 or from 0.
    cutoff : float
        The largest distance that has a weight, in km.
    kernel : {"uniform", "bartlett"}, default="uniform"
        Whether that weight is one, or falls linearly to zero at the cutoff.
    time : column, default=None
        The period. If it is given, neighbours are correlated only within a period. Otherwise they
        are across all periods, which allows for more.
    unit : column, default=None
        The unit whose own rows are correlated over `lags` periods. None means the place.
    lags : int, default=0
        With `time`: two rows of a unit that are l periods apart get the weight 1 - l / (lags + 1).
    small_sample : bool, default=True
        Whether to multiply by (N - 1) / (N - K) and use t(N - K), as fixest does. Otherwise there
        is no factor, and tests are normal.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skdid import Conley, WithinFE
    >>> values = np.random.default_rng(0).uniform(0, 20, (1000, 4))
    >>> data = pd.DataFrame(values, columns=["lat", "lon", "x", "y"])
    >>> model = WithinFE(covariates="x", cov_type=Conley("lat", "lon", cutoff=100))
    >>> model.fit(data, "y").stderr_.round(2)
    array([0.04])
    """

    _mend = "Lower the cutoff if the errors allow, or cluster with cov_type='jackknife_df'."
    _too_wide = "the cutoff, which is in km, joins every pair of places, and you should lower it"

    def __init__(
        self,
        latitude: Columns,
        longitude: Columns,
        cutoff: float,
        kernel: str = "uniform",
        time: Columns = None,
        unit: Columns = None,
        lags: int = 0,
        small_sample: bool = True,
    ) -> None:
        self.latitude = latitude
        self.longitude = longitude
        self.cutoff = cutoff
        self.kernel = kernel
        self.time = time
        self.unit = unit
        self.lags = lags
        self.small_sample = small_sample

    def _all_roles(self) -> dict[str, Role]:
        check_number("cutoff", self.cutoff, 0)
        check_option("kernel", self.kernel, ("uniform", "bartlett"))
        check_integer("lags", self.lags, 0)
        if self.time is None and (self.lags or self.unit is not None):
            raise ParameterError(
                "Conley's unit and lags need time. Without all three, a place's rows are "
                "correlated across all periods already."
            )
        return self._time_role(self.time, self.lags, required=False) | {
            _UNIT: Role("id", self.unit),
            _LATITUDE: Role("number", self.latitude, required=True),
            _LONGITUDE: Role("number", self.longitude, required=True),
        }

    def _neighbourhood(self, sample: Sample) -> Neighbourhood:
        latitude = _degrees(sample, _LATITUDE, 90)
        longitude = _degrees(sample, _LONGITUDE, 360)
        place = _distinct(latitude).cross(_distinct(longitude))
        time = sample.factor(_TIME) if sample.has(_TIME) else None
        unit = sample.factor(_UNIT) if sample.has(_UNIT) else place
        # A site is a place; or, with time, a place in one period.
        sites = place if time is None else place.cross(time)
        points = on_the_sphere(sites.pick(latitude), sites.pick(longitude))
        if time:  # A fourth coordinate keeps the periods further apart than any two places.
            points = np.column_stack([points, 3 * sites.pick(time.codes)])
        nearby = partial(nearby_sums, points, self.cutoff / EARTH_RADIUS, self.kernel == "bartlett")
        if time is None:
            return Neighbourhood(sites, nearby)
        series = _series(sample, unit.cross(time), unit, self.lags)
        if not self.lags:
            return Neighbourhood(sites, nearby, series=series)
        cells = sites.cross(unit)
        site = Groups(cells.pick(sites.codes), sites.size)
        spell = Groups(cells.pick(series.cells.codes), series.cells.size)
        lagged = series.smoother()

        def smooth(first: Floats, second: Floats) -> tuple[Floats, Floats]:
            """Add the neighbours in space and in time. Both hold a cell's own unit and period."""
            in_space = nearby(site.sums(first), site.sums(second))
            own = spell.sums(first), spell.sums(second)
            in_time = lagged(*own)
            return (
                site.spread(in_space[0]) + spell.spread(in_time[0] - own[0]),
                site.spread(in_space[1]) + spell.spread(in_time[1] - own[1]),
            )

        return Neighbourhood(cells, smooth, series=series)


def _distinct(values: Floats) -> Groups:
    distinct, codes = np.unique(values, return_inverse=True)
    return Groups(codes, distinct.size)


def _periods(sample: Sample) -> Factor:
    time = sample.factor(_TIME)
    if time.size < 2:
        raise IdentificationError(
            f"The rows used all lie in one period of {time.name!r}, so there are no lags. Cluster "
            "instead."
        )
    return time


def _series(sample: Sample, cells: Groups, unit: Groups | None, lags: int | None) -> Series:
    time, numbers = sample.columns(_TIME)
    lags = int(cast(Factor, time).size ** 0.25) if lags is None else lags
    periods = cells.pick(cast(Numeric, numbers).values).astype(np.int64)
    units = cells.pick(unit.codes) if unit else np.zeros_like(periods)
    if lags and (nearest := shortest_lag(periods, units)) > lags:
        _warn_of_no_pairs(time.name, lags, nearest)
    return Series(cells, periods, units, lags)


def _warn_of_no_pairs(time: str, lags: int, nearest: float) -> None:
    if np.isfinite(nearest):
        cause = (
            f"the nearest periods of {time!r} are {nearest:,.0f} steps apart. If it counts days or "
            "seconds, convert it to dates, or number the periods 1, 2, 3, ...; or else raise lags."
        )
    else:
        cause = f"no unit is seen in two periods of {time!r}. Check the kernel's unit."
    warn(
        f"With lags={lags}, no rows were paired, so the covariance allows for no correlation over "
        f"time: {cause}",
        InferenceWarning,
    )


def _degrees(sample: Sample, role: str, limit: int) -> Floats:
    values = sample.values(role)
    if (outside := np.abs(values) > limit).any():
        raise InputError(
            f"Column {sample.name(role)!r} must hold degrees between -{limit} and {limit}, but has "
            f"{listing(values[outside], 3)}. Conley takes the latitude first, then the longitude."
        )
    return values
