"""The base class of the estimators for staggered treatment."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._core.bases.regressor import Regressor
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.params import check_integer, check_option
from skdid._utils.typing import Columns, Data, Floats, Slopes
from skdid.did._staggered import timing
from skdid.did._staggered.aggregation import CellFit, UntreatedModel
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.terms import (
    AGGREGATES,
    UNBOUNDED,
    Horizon,
    IndicatorModel,
    Keys,
    Window,
    reported_times,
    window_of,
)
from skdid.exceptions import ParameterError
from skdid.inference._refit import Refitted

#: The roles that a prediction of the untreated outcome reads.
UNTREATED_ROLES = ("absorb", "absorb_slopes", "covariates")


class EffectModel(Protocol):
    """Predicts each row's effect of treatment, falling back on the overall one."""

    def predict(self, sample: Sample, overall: float) -> Floats: ...


class Staggered(Regressor):
    """Reads who is treated when. A prediction is an untreated outcome plus an effect."""

    unit: Columns
    time: Columns
    treatment: Columns
    cohort: Columns
    covariates: Columns
    horizon: Horizon
    window: Horizon = None
    anticipation: int
    aggregate: str = "static"
    absorb: Columns = None
    absorb_slopes: Slopes = None

    coef_names_: Any

    _uses_incomplete_rows = True
    _untreated: UntreatedModel
    _treated: EffectModel
    #: In an event study, the weight of each term in the overall effect.
    _overall_shares: Floats | None = None

    @property
    def _mode(self) -> str:
        """What the terms go by: one of `AGGREGATES`, or "columns" for a user's own."""
        return self.aggregate

    @property
    def _reported(self) -> Window:
        return reported_times(self.window)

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
        if self._reported != UNBOUNDED and self._mode not in ("event_study", "cells"):
            raise ParameterError("window selects event times. Set aggregate='event_study'.")
        two_way = [_single_column(self.unit), _single_column(self.time)]
        return {
            "unit": Role("id", self.unit, required=True),
            "time": Role("time", self.time, required=True),
            "treatment": Role("binary", self.treatment, required=self.cohort is None),
            "cohort": Role("cohort", self.cohort, required=self.treatment is None),
            "absorb": Role("ids", two_way if self.absorb is None else self.absorb, required=True),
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
        """Remember each unit's start, by which `predict` dates new rows."""
        unit = sample.factor("unit")
        self._cohorts = unit.by_level(unit.pick(sample.values("cohort")))

    def _keep_cells(self, fit: CellFit) -> None:
        self._untreated = fit.untreated_model()
        self._treated = fit.effect_model()
        self._keep_cohorts(fit.sample)
        self._keep_event_times(fit.sample, fit.aggregation.keys)
        if self.aggregate == "event_study":
            self.reference_times_ = fit.references
            self._overall_shares = fit.overall_shares()

    def _keep_event_times(self, sample: Sample, keys: Keys) -> None:
        if self._mode == "event_study":
            self.event_times_ = np.array(keys)
        if isinstance(keys, CellKeys):
            cohorts = list(map(sample.period_label, keys.cohort))
            columns = {"cohort": cohorts, "event_time": keys.event_time.astype(np.int64)}
            self.cells_ = pd.DataFrame(columns, pd.Index(self.coef_names_, name="term"))

    def _timing_roles(self, mode: str) -> tuple[str, ...]:
        """Name the roles that tell in which term a new row lies."""
        if self._schema.labels_of("cohort"):
            return ("time", "cohort")
        if mode == "static":
            return ("treatment",)
        if mode == "calendar":
            return ("treatment", "time")
        return ("treatment", "unit", "time")

    def _with_timing(self, sample: Sample) -> Sample:
        """Give new rows their treatment or their cohort, as far as their roles tell."""
        if sample.has("cohort"):
            return timing.with_treatment(sample)
        if sample.has("unit"):
            return timing.with_known_cohorts(sample, self._cohorts)
        return sample

    def _predict_roles(self) -> tuple[str, ...]:
        if not isinstance(self._treated, IndicatorModel):
            return (*UNTREATED_ROLES, "second_stage")
        return (*UNTREATED_ROLES, *self._timing_roles(self._treated.mode))

    def _predict(self, sample: Sample) -> Floats:
        effects = self._treated.predict(self._with_timing(sample), self.effect_)
        return self._untreated.predict(sample) + effects


def _single_column(columns: Columns) -> Columns:
    """A role of one column may be given as a list of one."""
    return columns[0] if isinstance(columns, list) and columns else columns


def read_staggered(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data, purpose: str
) -> tuple[Staggered, Sample]:
    """Return a copy of the final estimator without learners, and its rows with their timing."""
    return read_refitted(Refitted.of(estimator, X, y, sample_weight), purpose)


def read_refitted(given: Refitted, purpose: str) -> tuple[Staggered, Sample]:
    model = given.changed(outcome_model=None, propensity_model=None).estimator
    if not isinstance(model, Staggered):
        raise ParameterError(
            f"{purpose} needs an estimator for staggered treatment, such as TwoStageDiD; got "
            f"{type(model).__name__}."
        )
    derive = partial(timing.complete_timing, anticipation=model.anticipation)
    _, sample = model._read(given.X, given.y, given.sample_weight, derive, given.seed)
    return model, sample
