"""Awkward designs with staggered treatment.

The column "start" holds each unit's true first treated period, and "effect" each row's true effect.
The estimator sees only "cohort" or "treated".
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import skdid
from tests.generated.design import Design, chance, effects_of, pick
from tests.generated.staggered_truth import true_terms

ESTIMATORS = ("TwoStageDiD", "TwoWayEventStudy", "SunAbraham", "CallawaySantAnna", "SyntheticDiD")
#: These compare each cohort with a group of controls, for which the last cohort may stand in.
WITH_CONTROL_GROUP = ("SunAbraham", "CallawaySantAnna", "SyntheticDiD")
ALWAYS = "Always treated"


def draw(name, rng, scale):
    step = pick(rng, 1, 1, 1, 2)
    periods = draw_periods(rng, step, scale)
    params = draw_params(name, rng, step, scale)
    starts = draw_starts(rng, periods, step, params["anticipation"], scale)
    data = draw_rows(rng, starts, periods, scale, balanced=name == "SyntheticDiD")
    data = with_timing(rng, data, params, step)
    data = with_outcome(name, rng, data, params, scale)
    return Design(
        getattr(skdid, name)(**params),
        data,
        weights=pick(rng, None, None, "w"),
        truth=true_terms,
        by_hand=by_hand,
        has_variance=has_several_controls(name, data, params),
    )


def has_several_controls(name, data, params):
    """A single cluster in the control group carries every comparison, unless others serve too."""
    data = data[data.duplicated("unit", keep=False)]  # A unit with one row compares nothing.
    exposure = data["start"] - params["anticipation"]
    is_control = (exposure > data["time"].max()) | (exposure == exposure.max())
    if data.loc[is_control, "state"].nunique() > 1:
        return True
    if "absorb_slopes" in params:  # Trends can cost the early cohorts their counterfactuals.
        return False
    first_treated = data.loc[(data["time"] >= data["start"]) & (exposure > data["time"].min())]
    n_untreated = data.loc[exposure > first_treated["time"].min(), "state"].nunique()
    return n_untreated > 1 and (name == "TwoStageDiD" or params.get("control") == "not_yet")


def draw_periods(rng, step, scale):
    count = rng.integers(6, 9) if scale.ample else pick(rng, 2, 3, 4, *range(5, 11), *range(5, 11))
    periods = pick(rng, 1, 3, 1998) + step * np.arange(count)
    if count > 4 and chance(rng, 0.15):
        periods = np.delete(periods, rng.integers(1, count - 1))
    return periods


def draw_starts(rng, periods, step, anticipation, scale):
    """Give each unit its first treated period: among the periods, between, before or after them."""
    first = periods[0] + step + anticipation * (scale.ample or chance(rng, 0.7))
    candidates = np.arange(first, periods[-1] + 3 * step, pick(rng, step, step, 1))
    cohorts = set(rng.choice(candidates, rng.integers(1, 5)))
    if chance(rng, 0.9) or scale.ample:  # Else there is often nothing to estimate.
        cohorts.add(rng.choice(candidates[: max(candidates.size // 2, 1)]))
    if chance(rng, 0.25):
        cohorts.add(max(cohorts) + step)
    if chance(rng, 0.25):
        cohorts.add(pick(rng, periods[0], periods[0] - 3 * step))
    # A start of zero would be the code for never treated, and a negative one might be.
    cohorts = sorted(start for start in cohorts if start > 0)
    sizes = [rng.integers(9, 14) if scale.ample else pick(rng, 1, 2, 4, 9) for _ in cohorts]
    n_never = pick(rng, 0, 0, 1, 16, 20) if scale.ample else pick(rng, 0, 0, 1, 3, 12, 12)
    return rng.permutation(np.repeat([*cohorts, np.inf], [*sizes, n_never]))


def draw_rows(rng, starts, periods, scale, balanced):
    data = pd.MultiIndex.from_product([range(starts.size), periods], names=["unit", "time"])
    data = data.to_frame(index=False)
    data["start"] = starts[data["unit"]]
    if not balanced:
        data = data[rows_seen(rng, data, periods, scale)].reset_index(drop=True)
    weights = np.exp(effects_of(rng, data["unit"]) / 3)
    if not balanced and chance(rng, 0.5):
        weights *= rng.uniform(0.5, 1.5, len(data))
    return data.assign(
        w=weights,
        group=pd.factorize(data["start"])[0],
        state=data["unit"] // 2,
        region=data["unit"] % 2,
        x=rng.normal(size=len(data)),
        z=effects_of(rng, data["unit"]),
    )


def rows_seen(rng, data, periods, scale):
    """Flag the rows that are left by gaps, by attrition and by late entry."""
    time = data["time"].to_numpy()
    seen = rng.random(len(data)) >= pick(rng, 0, 0, 0.03 if scale.ample else 0.15)
    for is_beyond in (np.greater, np.less):
        if chance(rng, 0.25):
            ends = rng.choice(periods, data["unit"].max() + 1)[data["unit"]]
            is_affected = effects_of(rng, data["unit"]) > (1.3 if scale.ample else 0.5)
            seen &= ~(is_affected & is_beyond(time, ends))
    if not scale.ample and chance(rng, 0.3):
        # A whole cohort leaves, comes late, or skips a period.
        is_lost = pick(rng, np.greater, np.greater, np.less, np.equal)
        cohort = data["start"] == rng.choice(data["start"])
        seen &= ~(cohort.to_numpy() & is_lost(time, rng.choice(periods)))
    return seen | ~seen.any()


def with_timing(rng, data, params, step):
    """Add the column that tells the estimator who is treated when."""
    if "treatment" in params:
        # Such a column shows only the first treated row, so let that be the start. If it is the
        # unit's first row too, the start lies at some time before.
        by_unit = data["time"].where(data["time"] >= data["start"]).groupby(data["unit"])
        start = by_unit.transform("min").fillna(np.inf)
        unknown = start == data.groupby("unit")["time"].transform("min")
        start = start - 2 * step * unknown
        return data.assign(start=start, unknown=unknown, treated=1 * (data["time"] >= start))
    never = pick(rng, 0, np.nan, np.inf, 9999, "Never treated")
    unknown = (data["start"] <= data["time"].min()) & chance(rng, 0.6)
    cohort = [
        ALWAYS if is_unknown else never if start == np.inf else int(start)
        for start, is_unknown in zip(data["start"], unknown, strict=True)
    ]
    return data.assign(start=data["start"] - 2 * step * unknown, unknown=unknown, cohort=cohort)


def draw_params(name, rng, step, scale):
    params = {"unit": "unit", "time": "time", "covariates": pick(rng, [], [], ["x"])}
    params |= pick(rng, {"cohort": "cohort"}, {"cohort": "cohort"}, {"treatment": "treated"})
    params["anticipation"] = step * pick(rng, 0, 0, 1, 1 if scale.ample else 2)
    params["cluster"] = pick(rng, None, None, "state")
    params |= {"n_bootstrap": 40, "random_state": 0}
    modes = ["static", "event_study", "event_study"]
    if name != "TwoWayEventStudy":
        modes += ["cohort", "calendar", "cells"]
    params["aggregate"] = pick(rng, *modes)
    if params["aggregate"] == "event_study" and chance(rng, 0.7):
        first = -params["anticipation"] - pick(rng, 1, step, 2 * step, 3)
        last = pick(rng, 0, 1, step, 2 * step)
        params["horizon"] = pick(rng, (first, last), (first, last), (None, last), (first, None))
        if name in ("SunAbraham", "CallawaySantAnna"):
            params["fixed_cohorts"] = chance(rng, 0.6)
    return params | draw_own_params(name, rng, step, params, scale)


def draw_own_params(name, rng, step, params, scale):
    if name == "SyntheticDiD":
        return {"method": pick(rng, "sdid", "sdid", "sc")}
    if name == "CallawaySantAnna":
        return {
            "covariates": pick(rng, [], [], ["z"]),
            "control": pick(rng, "never", "not_yet"),
            "base_period": pick(rng, "universal", "universal", "varying"),
            "method": pick(rng, "dr", "ipw", "regression"),
            "panel": chance(rng, 0.75),
        }
    own = {}
    absorb = pick(rng, None, None, None, ["unit", ("region", "time")], ["group", "time"])
    # With a treatment column, the groups would tell what the estimator is not meant to know.
    if absorb != ["group", "time"] or "cohort" in params:
        own["absorb"] = absorb
    if own.get("absorb") is None and chance(rng, 0.15):
        own["absorb_slopes"] = {"unit": "time"}
    if name == "TwoStageDiD":
        return own | {"first_stage": pick(rng, "untreated", "untreated", "all")}
    earlier = int(-params["anticipation"] - 2 * step)
    if "absorb_slopes" in own and chance(rng, 0.8):
        return own | {"reference": [earlier, -1]}
    return own | {"reference": pick(rng, -1, -1, -1, -1, earlier, [earlier, -1])}


def with_outcome(name, rng, data, params, scale):
    """Add an outcome for which the estimator is exact, but for the noise."""
    event = (data["time"] - data["start"]).to_numpy()
    if scale.ample:  # Covariances differ in whether they count unlike effects as noise.
        sizes = 0
    elif name == "TwoWayEventStudy":
        sizes = effects_of(rng, np.clip(event, *bounds_of(params.get("horizon"))))
    else:
        sizes = effects_of(rng, data.groupby(["start", "time"]).ngroup())
    effect = np.where(event >= -params["anticipation"], 2 + sizes, 0)

    if params.get("method") == "sc" or params.get("panel") is False:
        level = 0  # The first matches levels, and the second compares means of changing units.
    elif params.get("absorb") == ["group", "time"]:
        level = effects_of(rng, data["start"])
    else:
        level = effects_of(rng, data["unit"])
    y = level + effects_of(rng, data["time"]) + effect
    if params["covariates"] == ["x"]:
        y = y + 0.7 * data["x"]
    if params["covariates"] == ["z"] and params["method"] != "ipw" and params["panel"]:
        y = y + 0.3 * data["z"] * effects_of(rng, data["time"])
    if "absorb_slopes" in params:
        y = y + 0.2 * effects_of(rng, data["unit"]) * (data["time"] - data["time"].min())
    return data.assign(effect=effect, y=y + scale.noise * rng.normal(size=len(data)))


def bounds_of(horizon):
    first, last = horizon or (None, None)
    return -np.inf if first is None else first, np.inf if last is None else last


def by_hand(design):
    """Do to the data what the manual says that the estimator does, and name the cohorts."""
    model = design.model
    name = type(model).__name__
    data = design.data
    needs_starts = name != "TwoStageDiD" or model.aggregate in ("event_study", "cohort", "cells")
    if not needs_starts:
        return None
    exposure = data["start"] - model.anticipation
    start = data["start"].where(exposure <= data["time"].max(), np.inf)
    data = data.assign(cohort=start)[~data["unknown"]]
    if name in WITH_CONTROL_GROUP:
        data = data[data["cohort"] - model.anticipation > data["time"].min()]
        while len(data) and np.isfinite(last := data["cohort"].max()):
            data = data[data["time"] < last - model.anticipation]
            is_late = data["cohort"] - model.anticipation > data["time"].max()
            data = data.assign(cohort=data["cohort"].mask(is_late, np.inf))
    if not (data["time"] >= data["cohort"]).any() or len(data) < 2:
        return None
    return replace(design.with_params(cohort="cohort", treatment=None), data=data)
