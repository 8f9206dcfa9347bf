"""The placebo variance, and the jackknife with fixed weights (Arkhangelsky et al., 2021)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from skdid._linalg.groups import Groups
from skdid._utils.messages import counted, listing, warn
from skdid._utils.parallel import run
from skdid._utils.typing import Floats, Ints
from skdid.did._staggered.aggregation import Aggregation, CellFit
from skdid.did._synthetic.panel import SyntheticPanel
from skdid.exceptions import (
    FailedReplicatesWarning,
    FewClustersWarning,
    IdentificationError,
    InferenceWarning,
    ParameterError,
)
from skdid.inference._covariances.sandwich import Covariance
from skdid.inference._resampling.assignments import Assignments

#: From this many treated clusters on, the default is the jackknife or the bootstrap.
_MANY_TREATED = 20
#: The spread of fewer placebos than this is too uncertain to go without a warning.
_FEW_PLACEBOS = 10
#: A warning comes if the treated units' mean squared gap is over this many times the placebos'.
_TOLERATED_MISFIT = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class SyntheticFit(CellFit):
    panel: SyntheticPanel

    @property
    def clusters(self) -> Groups:
        """Each unit's cluster."""
        unit = self.sample.factor("unit")
        blocks = self.blocks or unit
        return Groups(unit.pick(blocks.codes), blocks.size)

    def placebo_obstacle(self) -> str:
        """Say why control clusters cannot stand in for the treated ones, if they cannot."""
        clusters = self.clusters
        cohorts = self.panel.cohorts
        if not clusters.is_constant(cohorts):
            return "the units of a cluster start treatment at different times"
        n_treated = int(np.isfinite(clusters.pick(cohorts)).sum())
        if 2 * n_treated < clusters.size:
            return ""
        controls = counted(clusters.size - n_treated, "control cluster")
        return f"it needs more controls than treated, and there are {controls} for {n_treated:,}"

    def default_cov_type(self) -> str:
        n_treated = np.unique(self.clusters.codes[~self.panel.never]).size
        if n_treated < _MANY_TREATED and not self.placebo_obstacle():
            return "placebo"
        return "jackknife" if self.panel.differenced else "bootstrap"


def fixed_weight_jackknife(fit: SyntheticFit) -> Covariance:
    """Leave out one cluster at a time, and fit no weights anew (the paper's algorithm 3)."""
    if not fit.panel.differenced:
        raise ParameterError(
            "The jackknife is not valid for synthetic control, whose weights rest on a few units. "
            "Use cov_type='placebo' or 'bootstrap'."
        )
    clusters = fit.clusters
    replicates = fit.panel.without_each(clusters, fit.aggregation.members)
    lost = np.isnan(replicates).any(axis=0)
    if lost.any():
        warn(
            f"Inference on {listing(np.array(fit.names)[lost])} is NaN: it rests on a single "
            "cluster, which the jackknife cannot leave out. Use cov_type='placebo' if there are "
            "more controls than treated, or pool event times with horizon.",
            FailedReplicatesWarning,
        )
    gaps = replicates - replicates.mean(axis=0)
    return Covariance(gaps.T @ gaps * (1 - 1 / clusters.size), clusters.size - 1)


def placebo(fit: SyntheticFit, n_draws: int, n_jobs: int | None, verbose: int) -> Covariance:
    """Return the spread of the estimates when control clusters get the treated ones' cohorts."""
    if obstacle := fit.placebo_obstacle():
        raise IdentificationError(
            f"The placebo variance is not available: {obstacle}. Use cov_type='jackknife' or "
            "'bootstrap'."
        )
    panel = fit.panel
    clusters = fit.clusters
    # Each control unit's cluster, numbered among the control clusters.
    _, of_unit = np.unique(clusters.codes[panel.never], return_inverse=True)
    n_control_clusters = of_unit.max() + 1
    # The cohorts to deal out are those of all treated clusters, and "never" for the rest.
    cohorts = np.sort(clusters.pick(panel.cohorts))[:n_control_clusters]
    paths = np.unique(cohorts, return_inverse=True)[1]
    assignments = Assignments.of(paths, np.zeros_like(paths), n_draws, fit.sample.seed)
    if assignments.total < _FEW_PLACEBOS:
        warn(
            f"There are only {assignments.total:.0f} placebos, so their spread may be far too "
            "small. Add control units.",
            FewClustersWarning,
        )
    job = partial(_placebo_estimates, panel, fit.aggregation, cohorts, of_unit, assignments)
    replicates = np.array(run(job, range(assignments.size), n_jobs, verbose, "Placebo"))
    placebo_misfit = replicates[:, -1].mean()
    replicates = replicates[:, :-1]
    misfit = _misfit(panel)
    if placebo_misfit > 0 and misfit > _TOLERATED_MISFIT * placebo_misfit:
        warn(
            f"Before treatment, the treated stray {np.sqrt(misfit / placebo_misfit):.1f} "
            "times as far from their synthetic path as the placebos do, so the placebo interval is "
            "likely too narrow. Use an outcome that does not grow with a unit's size, such as a "
            "rate or a log, or keep only controls like the treated.",
            InferenceWarning,
        )
    gaps = replicates - replicates.mean(axis=0)
    return Covariance(gaps.T @ gaps / len(gaps), cohorts.size - 1)


def _placebo_estimates(
    panel: SyntheticPanel,
    aggregation: Aggregation,
    cohorts: Floats,
    of_unit: Ints,
    assignments: Assignments,
    index: int,
) -> Floats:
    """Return one placebo's parameters, followed by its misfit."""
    cluster_cohorts = cohorts[assignments.donors(index)]
    panel = panel.placebo(cluster_cohorts[of_unit])
    return np.append(aggregation.shares(panel.sizes) @ panel.effects, _misfit(panel))


def _misfit(panel: SyntheticPanel) -> float:
    """Return the mean square of the gaps before treatment and anticipation."""
    before = panel.cells.event_time < -panel.anticipation
    return float(np.average(np.square(panel.effects), weights=panel.sizes * before))
