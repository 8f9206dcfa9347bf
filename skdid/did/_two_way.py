"""Reading a two-way regression as a staggered design."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator

from skdid._data.frames.table import Table
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._utils.messages import quiet
from skdid._utils.typing import Data
from skdid.did._staggered import timing
from skdid.did._staggered.base import read_refitted
from skdid.did._two_stage.estimator import TwoStageDiD
from skdid.exceptions import ParameterError, SkdidError
from skdid.inference._refit import Refitted

_NAME_OF_PERIODS = re.compile(r"time|year|yr|date|period|quarter|month|week|day|wave|^t$", re.I)


def read_two_way(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data, purpose: str
) -> Sample:
    """Return the rows with their timing, for a staggered estimator or a regression."""
    given = Refitted.of(estimator, X, y, sample_weight)
    roles = given.estimator._all_roles()
    if not given.estimator._has_linear_mean or "absorb" not in roles or "endog" in roles:
        return read_refitted(given, purpose)[1]
    with quiet():
        schema = Schema.resolve(Table.of(given.X), roles, given.y, given.sample_weight)
    candidates = [replace(given, estimator=x) for x in _as_staggered(given.estimator, schema)]
    return read_refitted(next(filter(_stays_treated, candidates), candidates[0]), purpose)[1]


def _as_staggered(regression: Any, schema: Schema) -> list[TwoStageDiD]:
    """Take each of the two effects for the periods in turn, the likelier first."""
    effects = [entry[0] for entry in schema.roles["absorb"][1] if len(entry) == 1]
    covariates = schema.labels_of("covariates")
    terms = dict(schema.terms).get("covariates", ())
    has_products = any(len(term.variables) > 1 or term.variables[0].code for term in terms)
    if len(effects) != 2 or len(schema.roles["absorb"][1]) != 2 or not covariates or has_products:
        raise ParameterError(
            "This regression must absorb just the units and the periods, and have plain "
            "covariates, of which the treatment is the first. For any other, name the roles in "
            "TwoStageDiD(unit=..., time=..., treatment=...)."
        )
    treatment, *others = covariates

    def looks_like_periods(label: Hashable) -> tuple[bool, bool]:
        return bool(_NAME_OF_PERIODS.search(str(label))), label not in schema.labels_of("cluster")

    first, second = sorted(effects, key=looks_like_periods)
    shared: dict[str, Any] = {"treatment": treatment, "covariates": others}
    shared |= {"absorb_slopes": regression.absorb_slopes, "missing": regression.missing}
    if regression.cluster is not None:  # Rows that lack a cluster are not in the regression.
        shared["cluster"] = regression.cluster
    return [
        TwoStageDiD(unit=first, time=second, **shared),
        TwoStageDiD(unit=second, time=first, **shared),
    ]


def _stays_treated(candidate: Refitted) -> bool:
    try:
        with quiet():
            timing.require_staying_treated(read_refitted(candidate, "")[1], "")
    except SkdidError:
        return False
    return True
