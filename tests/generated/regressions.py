"""Awkward designs for the estimators that are not about staggered treatment.

They share one untidy panel. Units nest in states, and firms cross them. Some units have one row,
some firms and categories are rare, and some covariates repeat others.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import skdid
from tests.generated.design import Design, chance, effects_of, pick

#: A rare category has no effect, so that the truth is the same whichever of them is omitted.
SLOPES = {"d": 1.5, "x0": 0.7, "x1": -0.4, "kind=b": 0.5, "kind=c": 0, "kind=d": 0}
EFFECT = 2.0
REDUNDANT = ("x0_plus_x1", "constant")


def draw(name, rng, scale):
    data = draw_panel(rng, scale)
    params = {"covariates": draw_covariates(rng), "cluster": pick(rng, None, "unit", "state")}
    params |= {"n_bootstrap": 40, "random_state": 0}
    design = Design(None, data, weights=pick(rng, None, "w"), truth=true_slopes, by_hand=by_hand)
    params, design = FAMILIES[name](name, rng, scale, params, design)
    return replace(design, model=getattr(skdid, name)(**params))


def draw_panel(rng, scale):
    n_units = rng.integers(50, 70) if scale.ample else rng.integers(12, 40)
    periods = pick(rng, 1, 1998) + np.arange(rng.integers(5, 9))
    data = pd.MultiIndex.from_product([range(n_units), periods], names=["unit", "time"])
    data = data.to_frame(index=False)
    is_seen = rng.random(len(data)) >= pick(rng, 0, 0.05, 0.2)
    is_singleton = data["unit"] < pick(rng, 0, 1, 3)
    data = data[np.where(is_singleton, data["time"] == periods[1], is_seen)]
    data = data.reset_index(drop=True)
    n = len(data)
    rare = 0 if scale.ample else pick(rng, 0, 0.01, 0.03)
    x0, x1, z0, z1, shared = rng.normal(size=(5, n))
    return data.assign(
        state=data["unit"] // pick(rng, 2, 3),
        region=data["unit"] % 3,
        firm=rng.geometric(0.3, n),
        kind=rng.choice(list("abcd"), n, p=[0.6 - 2 * rare, 0.4, rare, rare]),
        x0=x0 + 0.5 * effects_of(rng, data["unit"]),
        x1=x1,
        x0_plus_x1=lambda rows: rows["x0"] + rows["x1"],
        constant=pick(rng, 3.0, 0.1, 1e6 / 3),
        z0=z0,
        z1=z1,
        d=z0 + z1 + shared,
        error=scale.noise * (0.6 * shared + 0.8 * rng.normal(size=n)),
        w=np.exp(effects_of(rng, data["unit"]) / 3),
    )


def draw_covariates(rng):
    further = pick(rng, [], [], ["kind"], ["x0_plus_x1"], ["constant", "kind"])
    return ["x0", "x1", *further]


def linear_part(data, params):
    total = SLOPES["x0"] * data["x0"] + SLOPES["x1"] * data["x1"]
    if "kind" in params["covariates"]:
        total += SLOPES["kind=b"] * (data["kind"] == "b")
    return total


def draw_effects(rng, data, with_slopes):
    """Return what to absorb, and each row's part of the outcome from that."""
    absorb = pick(
        rng,
        [],
        ["unit"],
        ["unit", "time"],
        ["state", "time", "unit"],
        ["unit", "firm"],
        ["unit", ("region", "time")],
    )
    params = {"absorb": absorb or None}
    total = np.ones(len(data))
    for columns in absorb:
        groups = data.groupby(list(columns) if isinstance(columns, tuple) else columns)
        total += effects_of(rng, groups.ngroup())
    if absorb and with_slopes and chance(rng, 0.3):
        group = pick(rng, "unit", "state")
        params["absorb_slopes"] = {group: "time"}
        total += 0.2 * effects_of(rng, data[group]) * (data["time"] - data["time"].min())
    return params, total


def true_slopes(design, fitted):
    """A column that repeats others must get no number."""
    return SLOPES | {"side": 1.2, "y_lag1": 0.5} | dict.fromkeys(REDUNDANT, np.nan)


def true_effect(design, fitted):
    return {"effect": EFFECT}


def by_hand(design):
    """Leave out the columns that repeat others."""
    if isinstance(getattr(design.model, "cv", None), int):  # The folds depend on all columns.
        return None
    return design.with_params(covariates=[x for x in design.model.covariates if x not in REDUNDANT])


def with_outcome(design, y):
    return design.with_data(design.data.assign(y=y))


def linear(name, rng, scale, params, design):
    data = design.data
    effects, fixed = draw_effects(rng, data, with_slopes=name != "PartiallyLinear")
    y = fixed + linear_part(data, params) + data["error"]
    if name in ("WithinFE", "TSLS") and not scale.ample and chance(rng, 0.25):
        kernel = pick(rng, skdid.NeweyWest("time", "unit", 2), skdid.DriscollKraay("time", 1))
        params |= {"cluster": None, "cov_type": kernel}
    if name == "PoissonFE":
        # Units whose outcomes are all zero are separated.
        is_zero = (data["unit"] == 5) & (effects["absorb"] is not None)
        rate = np.exp(fixed / 3 + linear_part(data, params))
        counts = rng.poisson(3 * rate) if scale.noise == 1 else rate * (1 + data["error"])
        return params | effects, with_outcome(design, counts * ~is_zero)
    if name == "PartiallyLinear":
        params |= {"treatment": "d", "instruments": pick(rng, None, "z0")}
    elif name != "WithinFE":
        params |= {"endog": "d", "instruments": pick(rng, ["z0"], ["z0", "z1"])}
    if name == "LIML":
        params["fuller"] = pick(rng, 0, 1)
    if name != "WithinFE":
        y += SLOPES["d"] * data["d"]
    return params | effects, with_outcome(design, y)


def jackknife_iv(name, rng, scale, params, design):
    """Judges, some of them rare, move d; so may z0.

    The part of y that the controls explain is noise to this estimator, so a design that should have
    almost none gets no such part.
    """
    data = design.data
    n_judges = pick(rng, 3, 8, 8 if scale.ample else 30)
    judge = np.minimum(rng.geometric(3 / (n_judges + 3), len(data)), n_judges)
    data = data.assign(judge=[f"j{number}" for number in judge], d=data["d"] + 4 * (judge % 2))
    params, design = linear(name, rng, scale, params, design.with_data(data))
    if scale.noise < 1:
        design = with_outcome(design, SLOPES["d"] * data["d"] + data["error"])
        design = replace(design, truth=lambda *_: dict.fromkeys(SLOPES, 0) | {"d": SLOPES["d"]})
    return params | {"instruments": pick(rng, "judge", ["judge", "z0"], ["z0", "z1"])}, design


def exponential_residual(y, X, theta):
    index = theta[0] + (theta[1] * X["d"].to_numpy() + theta[2] * X["x0"].to_numpy()) / 5
    return np.asarray(y) * np.exp(-index) - 1


def nonlinear_gmm(name, rng, scale, params, design):
    data = design.data
    y = np.exp(0.3 + (SLOPES["d"] * data["d"] + SLOPES["x0"] * data["x0"] + data["error"]) / 5)
    params |= {"residual": exponential_residual, "endog": "d", "instruments": ["z0", "z1"]}
    params |= {"start": {"level": 0, "d": 1, "x0": 0}, "steps": pick(rng, 1, 2)}
    return params, with_outcome(design, y)


def unit_effects(name, rng, scale, params, design):
    data = design.data
    y = effects_of(rng, data["unit"]) + linear_part(data, params) + data["error"]
    params["unit"] = "unit"
    if name == "FirstDifference":
        params |= {"time": "time", "gls": chance(rng, 0.2)}
    return params, with_outcome(design, y)


def donald_lang(name, rng, scale, params, design):
    data = design.data.assign(side=effects_of(rng, design.data["unit"]))
    y = 1.2 * data["side"] + linear_part(data, params) + data["error"]
    y += scale.noise * effects_of(rng, data["unit"])
    params |= {"group": "unit", "group_covariates": "side"}
    return params, design.with_data(data.assign(y=y))


def arellano_bond(name, rng, scale, params, design):
    data = design.data
    params |= {"unit": "unit", "time": "time", "steps": pick(rng, 1, 2)}
    params |= {"time_effects": chance(rng, 0.5), "max_lag": 3, "collapse": chance(rng, 0.7)}
    y = effects_of(rng, data["unit"]) + linear_part(data, params) + data["error"]
    y = np.array(y + params["time_effects"] * effects_of(rng, data["time"]))
    follows = (data["unit"].diff() == 0).to_numpy()
    # Units that start far from their own level make the lags strong instruments.
    y += 8 * rng.normal(size=y.size) * ~follows
    for row in np.flatnonzero(follows):
        y[row] += 0.5 * y[row - 1]
    (own,) = rng.spawn(1)
    # An exogenous regressor may be taken as predetermined, or as endogenous.
    roles = {"x0": pick(own, None, None if scale.ample else "endog"), "x1": None}
    roles["x1"] = pick(own, None, "predetermined")
    params |= {role: [column] for column, role in roles.items() if role}
    params["covariates"] = [x for x in params["covariates"] if not roles.get(x)]
    if scale.ample and roles["x1"]:  # Clusters are ample only if they outnumber the instruments.
        params["collapse"] = True
    # The equations in levels keep the unit effects as noise, so they have no exact truth.
    params["system"] = scale.noise == 1 and not scale.ample and chance(own, 0.4)
    return params, with_outcome(design, y)


def conditional_logit(name, rng, scale, params, design):
    """Without noise, a unit is repeated with each of its outcomes, weighted by their chances."""
    data = design.data.assign(index=linear_part(design.data, params))
    params["group"] = "unit"
    if scale.noise == 1:
        chances = expit(data["index"] + effects_of(rng, data["unit"]))
        return params, with_outcome(design, 1 * (rng.random(len(data)) < chances))
    copies = []
    for _, rows in data.groupby("unit").head(4).groupby("unit"):
        positives = list(combinations(rows.index, rng.integers(len(rows) + 1)))
        chances = softmax([rows.loc[list(own), "index"].sum() for own in positives])
        for own, probability in zip(positives, chances, strict=True):
            y = 1 * rows.index.isin(own)
            copies.append(rows.assign(y=y, unit=len(copies), w=probability * rows["w"]))
    return params, replace(design, data=pd.concat(copies, ignore_index=True), weights="w")


def binary(name, rng, scale, params, design):
    """Without noise, each row comes with both outcomes, weighted by their chances."""
    data = design.data
    effects, fixed = draw_effects(rng, data, with_slopes=not scale.ample)
    if scale.ample and effects["absorb"]:  # A unit's few rows would leave resampling biased.
        effects["absorb"] = pick(rng, ["time"], ["region", "time"])
    index = (fixed - 1) / 2 + linear_part(data, params)
    chances = expit(index) if name == "LogitFE" else ndtr(index)
    if scale.noise == 1:
        can_correct = effects["absorb"] and "absorb_slopes" not in effects
        effects["bias_correction"] = bool(can_correct) and chance(rng, 0.3)
        return params | effects, with_outcome(design, 1 * (rng.random(len(data)) < chances))
    copies = [
        data.assign(y=1, w=data["w"] * chances),
        data.assign(y=0, w=data["w"] * (1 - chances)),
    ]
    return params | effects, replace(design, data=pd.concat(copies, ignore_index=True), weights="w")


def selection(name, rng, scale, params, design):
    data = design.data
    offered = 1 * (rng.random(len(data)) < expit(data["x0"] / 2))
    params["treatment"] = "took"
    if name == "DoublyRobustLATE":
        always_takes = (data["d"] > 2) & chance(rng, 0.5)
        took = 1 * np.where(offered, data["d"] > -1.5, always_takes)
        params["instrument"] = "offered"
    else:
        took = offered
        params["method"] = pick(rng, "aipw", "wls", "regression", "ipw")
        params["estimand"] = pick(rng, "ate", "att")
    params["cv"] = "auto" if scale.ample else pick(rng, "auto", "auto", 3)
    params["propensity"] = pick(rng, None, None, "chance")
    if params.get("method") != "regression":
        params["trim"] = pick(rng, None, None, 0.25)
    y = EFFECT * took + data["error"]
    if params.get("method") != "ipw":  # Weights alone balance the covariates only on average.
        y += linear_part(data, params)
    data = data.assign(offered=offered, chance=expit(data["x0"] / 2), took=took, y=y)
    return params, replace(design, data=data, truth=true_effect)


def classic_did(name, rng, scale, params, design):
    data = design.data
    times = np.unique(data["time"])
    data = data.assign(
        side=1 * (data["state"] % 2 == 0),
        late=1 * (data["time"] > times[2]),
        eligible=1 * (data["z0"] > 0),
    )
    params |= {"group": "side", "post": "late"}
    exposed = data["side"] * data["late"]
    y = 0.8 * data["side"] - 0.3 * data["late"] + data["error"]
    if name == "TripleDifference":
        params |= {"eligible": "eligible", "absorb": pick(rng, None, ["unit", "time"], "firm")}
        y += exposed + data["eligible"] * (data["late"] - data["side"])
        exposed *= data["eligible"]
    else:
        params["method"] = pick(rng, "ols", "regression", "ipw", "dr")
        params["unit"] = pick(rng, None, "unit")
        if params["method"] == "ols" and not params["unit"]:
            params["absorb"] = pick(rng, None, ["unit", "time"], "firm")
    if params.get("method") != "ipw" and not params.get("unit"):
        y += linear_part(data, params)
    data = data.assign(y=y + EFFECT * exposed)
    if params.get("unit"):
        data = data[data["time"].isin(times[2:4])]
        data = data.assign(y=data["y"] + effects_of(rng, data["unit"]))
    return params, replace(design, data=data, truth=true_effect)


FAMILIES = {
    **dict.fromkeys(["WithinFE", "PoissonFE", "TSLS", "LIML", "IVGMM", "PartiallyLinear"], linear),
    "JIVE": jackknife_iv,
    "NonlinearGMM": nonlinear_gmm,
    **dict.fromkeys(["FirstDifference", "RandomEffects"], unit_effects),
    "DonaldLang": donald_lang,
    "ArellanoBond": arellano_bond,
    "ConditionalLogit": conditional_logit,
    **dict.fromkeys(["LogitFE", "ProbitFE"], binary),
    **dict.fromkeys(["DoublyRobustATE", "DoublyRobustLATE"], selection),
    **dict.fromkeys(["DifferenceInDifferences", "TripleDifference"], classic_did),
}
