"""The base class of the estimators for staggered treatment."""

from __future__ import annotations

from functools import partial
from typing import Any

from sklearn.base import BaseEstimator

from skdid._core.bases.regressor import Regressor
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.params import check_integer, check_option
from skdid._utils.typing import Columns, Data, Floats, Slopes
from skdid.did._staggered import timing
from skdid.did._staggered.aggregation import CellFit
from skdid.did._staggered.terms import AGGREGATES, IndicatorModel, window_of
from skdid.exceptions import ParameterError
from skdid.inference._refit import Refitted

UNTREATED_ROLES = ("absorb", "absorb_slopes", "covariates")


class Staggered(Regressor):
    """Reads who is treated when. A prediction is an untreated outcome plus an effect."""

    unit: Columns
    time: Columns
    treatment: Columns
    cohort: Columns
    covariates: Columns
    horizon: int | tuple[int | None, int | None] | None
    anticipation: int
    aggregate: str = "static"
    absorb: Columns = None
    absorb_slopes: Slopes = None

    _uses_incomplete_rows = True
    _untreated: Any
    _treated: Any
    #: In an event study, the weight of each term in the overall effect.
    _overall_shares: Floats | None = None

    @property
    def _mode(self) -> str:
        return self.aggregate

    @property
    def _dated(self) -> bool:
        """Whether the estimate depends on when each unit's treatment began."""
        return True

    def _roles(self) -> dict[str, Role]:
        check_option("aggregate", self.aggregate, AGGREGATES)
        check_integer("anticipation", self.anticipation, 0)
        window_of(self.horizon)
        if (self.treatment is None) == (self.cohort is None):
            raise ParameterError(
                "Give exactly one of treatment (0 or 1) and cohort (the first treated period)."
            )
        if self.horizon is not None and self._mode != "event_study":
            raise ParameterError("horizon bins an event study. Set aggregate='event_study'.")
        ids = [x[0] if isinstance(x, list) and x else x for x in (self.unit, self.time)]
        return {
            "unit": Role("id", self.unit, required=True),
            "time": Role("time", self.time, required=True),
            "treatment": Role("binary", self.treatment, required=self.cohort is None),
            "cohort": Role("cohort", self.cohort, required=self.treatment is None),
            "absorb": Role("ids", ids if self.absorb is None else self.absorb, required=True),
            "absorb_slopes": Role("slopes", self.absorb_slopes),
            "cluster": Role("ids", self._clusters_or(self.unit)),
            "covariates": Role("terms", self.covariates),
        }

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        needed = fitting and (self._dated or sample.has("cohort"))
        return timing.complete_timing(sample, self.anticipation) if needed else sample

    def _check_timing(self, sample: Sample, purpose: str) -> None:
        """`purpose` names what needs treatment to stay on, if anything does."""
        if self.cohort is not None:
            timing.require_one_cohort_per_unit(sample)
        elif purpose:
            timing.require_staying_treated(sample, purpose)
        timing.warn_of_empty_anticipation(sample, self.anticipation)

    def _keep_cohorts(self, sample: Sample) -> None:
        unit = sample.factor("unit")
        self._cohorts = unit.by_level(unit.pick(sample.values("cohort")))

    def _keep_cells(self, fit: CellFit) -> None:
        self._untreated = fit.untreated_model()
        self._treated = fit.effect_model()
        self._keep_cohorts(fit.sample)
        if self.aggregate == "event_study":
            self.event_times_ = fit.aggregation.keys
            self.reference_times_ = fit.references
            self._overall_shares = fit.overall_shares()

    def _timing_roles(self, mode: str) -> tuple[str, ...]:
        """Name the roles that tell in which term a new row lies."""
        if self._schema.labels_of("cohort"):
            return ("time", "cohort")
        return ("treatment", *{"static": (), "calendar": ("time",)}.get(mode, ("unit", "time")))

    def _with_timing(self, sample: Sample) -> Sample:
        if sample.has("cohort"):
            return timing.with_treatment(sample)
        return timing.with_known_cohorts(sample, self._cohorts) if sample.has("unit") else sample

    def _predict_roles(self) -> tuple[str, ...]:
        if not isinstance(self._treated, IndicatorModel):
            return (*UNTREATED_ROLES, "second_stage")
        return (*UNTREATED_ROLES, *self._timing_roles(self._treated.mode))

    def _predict(self, sample: Sample) -> Floats:
        effects = self._treated.predict(self._with_timing(sample), self.effect_)
        return self._untreated.predict(sample) + effects


def read_staggered(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data, purpose: str
) -> tuple[Any, Sample]:
    """Return a copy of the final estimator without learners, and its rows with their timing."""
    given = Refitted.of(estimator, X, y, sample_weight)
    model = given.changed(outcome_model=None, propensity_model=None).estimator
    if not isinstance(model, Staggered):
        raise ParameterError(
            f"{purpose} needs an estimator for staggered treatment, such as TwoStageDiD; got "
            f"{type(model).__name__}."
        )
    data = given.X, given.y, given.sample_weight
    derive = partial(timing.complete_timing, anticipation=model.anticipation)
    return model, model._read(*data, derive, given.seed)[1]
