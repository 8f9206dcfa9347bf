"""The dynamic estimator of de Chaisemartin and D'Haultfoeuille."""

from __future__ import annotations

import numpy as np

from skdid._data.panel import Lags
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import counted
from skdid._utils.params import check_flag
from skdid._utils.typing import Bools, Columns, Seed
from skdid.did._staggered.terms import Horizon
from skdid.did._switching.base import Switching
from skdid.did._switching.fit import Combination, SwitchFit
from skdid.did._switching.histories import NOT_YET, with_first_switches
from skdid.did._switching.switchers import Comparison, Switchers
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.kernels import Kernel


class SwitchingDiD(Switching):
    """An event study of a treatment that comes in doses, or that goes on and off.

    A unit's baseline is its first dose, and its event is its first departure from that. It is
    compared with the units that have the same baseline and have not left it yet. A term is the
    effect of having been on the unit's actual path since then, instead of at its baseline. A fall
    counts with the opposite sign, so that each term is the effect of more treatment.

    Parameters
    ----------
    %(unit_and_time)s
    treatment : column, default=None
        The dose, or two labels such as yes and no. Units must share their first doses, so round
        one that is continuous.
    %(bounding_horizon)s
    normalize : bool, default=False
        Whether each term is divided by the extra doses that its switchers have had so far. It is
        then an average effect of one dose, in that period and in earlier ones.
    %(whole_unit_cluster)s
    cov_type : str, default="auto"
        "CR0", "CR1", "jackknife", "jackknife_df", "bootstrap" or "none". "auto" is "CR0", the
        authors' variance, which is conservative if the switchers' effects differ by design.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The average total effect of one dose, and its standard error. It is the sum of all effects
        within `horizon`, over the sum of the extra doses in those periods.
    %(switching_attributes)s

    Notes
    -----
    A unit is left out from the period in which it has been both above and below its baseline. Each
    change in the outcome has the weight of its latest period.

    Where a unit lacks a row, its dose is taken to be the last one seen. A comparison uses the units
    that have complete rows in the periods that it compares. So a unit that switches just after a
    gap is a control until the gap, and no switcher.

    `predict` gives effects of the unit and the period, plus `effect_` times the dose.

    References
    ----------
    de Chaisemartin, C. and D'Haultfoeuille, X. (2024). Difference-in-differences estimators of
    intertemporal treatment effects. Review of Economics and Statistics.

    Examples
    --------
    >>> from skdid import SwitchingDiD
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=300, random_state=0)
    >>> model = SwitchingDiD(unit="unit", time="time", treatment="treated", horizon=(-2, 1))
    >>> model.fit(data, "y").event_times_.tolist()
    [-2, 0, 1]
    """

    #: The method takes none.
    covariates = ()

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        treatment: Columns = None,
        horizon: Horizon = None,
        normalize: bool = False,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.unit = unit
        self.time = time
        self.treatment = treatment
        self.horizon = horizon
        self.normalize = normalize
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR0"

    def _roles(self) -> dict[str, Role]:
        check_flag("normalize", self.normalize)
        return self._panel_roles() | {"treatment": Role("dose", self.treatment, required=True)}

    def _with_histories(self, sample: Sample) -> Sample:
        return with_first_switches(sample)

    def _switches(self, sample: Sample) -> Bools:
        return sample.values("since") == 0

    def _estimate(self, sample: Sample) -> SwitchFit:
        lags = Lags(sample)
        switchers = Switchers(sample, lags)
        periods = [period for period in self._periods(sample, lags) if period != -1]
        by_period = {period: list(switchers.compare(period)) for period in periods}
        effects = [part for period in periods if period >= 0 for part in by_period[period]]
        excess = sum(part.excess for part in effects)
        if not excess:
            raise IdentificationError(_why_no_effect(sample))
        terms = {period: self._average(parts) for period, parts in by_period.items() if parts}
        return SwitchFit.of(sample, lags, terms, {part.contrast: 1 / excess for part in effects})

    def _average(self, parts: list[Comparison]) -> Combination:
        total = sum(part.exposure if self.normalize else part.weight for part in parts)
        return {part.contrast: 1 / total for part in parts}


def _why_no_effect(sample: Sample) -> str:
    name = sample.name("treatment")
    unit = sample.factor("unit")
    if (sample.values("since") == NOT_YET).all():
        return f"{name!r} never changes within a {unit.name!r}, so there is no switch to study."
    n_baselines = np.unique(unit.pick(sample.values("baseline"))).size
    if 2 * n_baselines > unit.size > 2:
        return (
            f"The {unit.size:,} units start from {counted(n_baselines, 'different dose')} of "
            f"{name!r}, and no switcher shares its dose with a control. Round {name!r}, or cut it "
            "into a few bins, so that units start alike and some stay there for a while."
        )
    return (
        f"No {unit.name!r} that switches has a control: a unit with the same first {name!r}, that "
        "has not changed it yet. Both need complete rows at the switch and just before it. Fill "
        f"such gaps, add units that switch later or never, or round {name!r} so that small "
        "changes do not count."
    )
