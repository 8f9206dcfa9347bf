"""What the two estimators for treatments that switch have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.linear import least_squares
from skdid._data.columns import Numeric
from skdid._data.panel import Lags
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import check_memory, counted, listing, quiet, warn
from skdid._utils.typing import Bools, Columns, Floats
from skdid.did._staggered.terms import Horizon, window_of
from skdid.did._switching.fit import SwitchFit
from skdid.exceptions import DroppedRowsWarning, ParameterError


class Switching(Regressor):
    """Compares the changes in the outcome of units that switch with those of units that do not."""

    unit: Columns
    time: Columns
    treatment: Columns
    horizon: Horizon

    _uses_incomplete_rows = True
    _effect_roles = ("unit", "time")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # No covariate enters a prediction.
        return tags

    @abstractmethod
    def _with_histories(self, sample: Sample) -> Sample:
        """Give each row what the estimator needs to know of its unit's other treatments."""

    @abstractmethod
    def _switches(self, sample: Sample) -> Bools:
        """Flag the rows in which a switch of the kind that the estimator studies is first seen."""

    def _cov_types(self) -> tuple[str, ...]:
        return ("CR0", "CR1")

    def _panel_roles(self) -> dict[str, Role]:
        window_of(self.horizon)
        if self._kernel:
            raise ParameterError(
                f"{type(self._kernel).__name__} needs a score for each row, and "
                f"{type(self).__name__} has only one for each group of rows. Cluster instead."
            )
        return {
            "unit": Role("id", self.unit, required=True, kept_whole=True),
            "time": Role("time", self.time, required=True),
            "cluster": Role("id", self._clusters_or(self.unit), required=True),
        }

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        return self._with_histories(sample) if fitting else sample

    def _periods(self, sample: Sample, lags: Lags) -> range:
        """List the event times that `horizon` and the data allow, in periods."""
        first, last = np.clip(np.divide(window_of(self.horizon), lags.step), -lags.last, lags.last)
        periods = range(int(np.ceil(first)), int(last) + 1)
        work = f"{len(periods):,} event times"
        check_memory(0.5 * len(periods) * sample.n_rows, work, "Bound them with horizon.")
        return periods

    def _keep(self, fit: SwitchFit) -> None:
        self.event_times_ = fit.event_times
        self.reference_times_ = np.array([-fit.scores.lags.step])
        self.n_switchers_ = fit.n_switchers
        self._overall_shares = fit.overall_shares
        self._keep_unmatched(fit)
        net = fit.sample.y - self.effect_ * fit.sample.values("treatment")
        rows = _with_effects(fit.sample).assign("y", Numeric("y", net))
        with quiet():
            self._untreated = least_squares(rows).model()

    def _keep_unmatched(self, fit: SwitchFit) -> None:
        is_left = self._switches(fit.sample)
        for contrast in fit.first_effect:
            is_left[contrast.switchers] = False
        unit = fit.sample.factor("unit")
        self.without_controls_ = unit.levels_of(is_left)
        if is_left.any():
            warn(
                f"Event time 0 leaves out {counted(len(self.without_controls_), 'switcher')} "
                f"({unit.name!r} {listing(self.without_controls_)}), for want of a control or of a "
                "complete row just before the switch. without_controls_ names them all.",
                DroppedRowsWarning,
            )

    def _predict_roles(self) -> tuple[str, ...]:
        return ("unit", "time", "treatment")

    def _predict(self, sample: Sample) -> Floats:
        untreated = self._untreated.predict(_with_effects(sample))
        return untreated + self.effect_ * sample.values("treatment")


def _with_effects(sample: Sample) -> Sample:
    return sample.assign("absorb", *sample.columns("unit", "time")).assign("covariates")
