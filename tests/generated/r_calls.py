"""Generated designs as calls in R.

Each function narrows a design to what its peer offers, and returns a `Translation`.
"""

from dataclasses import dataclass, replace

import numpy as np

from tests.generated import staggered
from tests.generated.design import Design, pick, refused


@dataclass(frozen=True)
class Translation:
    design: Design
    #: The call whose numbers must equal skdid's.
    call: str
    #: If a convention differs: its name, and the two fits with the packages' defaults.
    convention: str = ""
    usual: "Translation | None" = None
    #: False if the convention lies in the standard errors, and no argument removes it.
    errors_agree: bool = True


def r_value(value):
    return str(value).upper() if isinstance(value, bool) else repr(value)


def regressors(design):
    return " + ".join(design.model.covariates) or "1"


def weights(design):
    return ", weights = ~w" if design.weights else ""


def effects(model, default=()):
    columns = model.absorb or default
    parts = ["^".join(entry) if isinstance(entry, tuple) else entry for entry in columns]
    # fixest's iterations stop short on a trend in years that are far from zero.
    parts += [f"{group}[[centred]]" for group in model.absorb_slopes or {}]
    return " | " + " + ".join(parts) if parts else ""


def fixest_call(design, formula, vcov):
    arguments = f"{formula}, rows, vcov = {vcov}{weights(design)}"
    if type(design.model).__name__ == "PoissonFE":
        return f"from_fixest(fepois({arguments}, glm.tol = 1e-11))"
    if type(design.model).__name__ == "LogitFE":
        return f"from_fixest(feglm({arguments}, family = 'logit', glm.tol = 1e-11))"
    return f"from_fixest(feols({arguments}))"


def without_factor(design, formula, vcov, convention):
    """Switch off both packages' small-sample factors, whose K may differ."""
    if isinstance(design.model.cov_type, str):
        bare = design.with_params(cov_type="CR0" if design.model.cluster else "HC0")
    else:
        bare = design.with_params(cov_type__small_sample=False)
    call = fixest_call(design, formula, f"{vcov}, ssc = ssc(K.adj = FALSE, G.adj = FALSE)")
    return Translation(
        bare, call, convention, Translation(design, fixest_call(design, formula, vcov))
    )


def regression(design, rng):
    """Fit by feols or fepois."""
    design = design.by_hand(design)
    design = design.with_data(design.data.eval("centred = time - time.min() - 3"))
    model = design.model
    formula = f"y ~ {regressors(design)}{effects(model)}"
    if type(model).__name__ == "TSLS":
        formula += f" | d ~ {' + '.join(model.instruments)}"
    if not isinstance(model.cov_type, str):
        kernel = type(model.cov_type).__name__
        vcov = f"{'NW' if kernel == 'NeweyWest' else 'DK'}({model.cov_type.lags})"
        return without_factor(design, formula, f"{vcov}, panel.id = ~unit + time", f"K of {kernel}")
    vcov = f"~{model.cluster}" if model.cluster else "'hetero'"
    if model.absorb_slopes:
        return without_factor(design, formula, vcov, "K with slopes")
    if any(entry in ("state", ("region", "time")) for entry in model.absorb or ()):
        return without_factor(design, formula, vcov, "K with redundant effects")
    return Translation(design, fixest_call(design, formula, vcov))


def logit(design, rng):
    """fixest has no correction, and does not look for separated rows."""
    design = design.with_params(bias_correction=False)
    fitted = design.fit()
    if refused(fitted) or "separated" in str(fitted.notes_):
        return None
    return regression(design, rng)


def event_regression(design, rng):
    """Fit by feols, with sunab() or with i()."""
    params = {"aggregate": "event_study", "horizon": None, "anticipation": 0, "absorb_slopes": None}
    params |= {"reference": -1, "cluster": design.model.cluster or "unit"}
    is_pooled = type(design.model).__name__ == "TwoWayEventStudy"
    design = design.with_params(**params, **({} if is_pooled else {"fixed_cohorts": False}))
    design = staggered.by_hand(design)  # fixest has no rule for a lack of never-treated units.
    if design is None:
        return None
    design = design.with_data(design.data.replace({"cohort": {np.inf: 99999}}))
    fitted = design.fit()
    # fixest has one reference for all cohorts, and finds another for a cohort that lacks it.
    if refused(fitted) or len(fitted.reference_times_) > 1 or "cannot be" in str(fitted.notes_):
        return None
    references = fitted.reference_times_
    if is_pooled:
        terms = f"i(pmax(time - cohort, -999), ref = c({references[0]}, -999))"
    else:
        # sunab takes a cohort for never treated if its start is no period of the data, and can do
        # so if it has a single row before treatment.
        data = design.data
        rows_before = (data["time"] < data["cohort"]).groupby(data["cohort"]).sum()
        if not rows_before.index.isin([99999, *data["time"]]).all() or rows_before.min() < 2:
            return None
        terms = f"sunab(cohort, time, ref.p = {references[0]})"
    formula = f"y ~ {terms} + {regressors(design)}{effects(design.model, ['unit', 'time'])}"
    return without_factor(design, formula, f"~{params['cluster']}", "K with redundant effects")


def with_other_errors(design, call):
    convention = "doubly robust errors on cross-sections"
    return Translation(design, call, convention, Translation(design, call), errors_agree=False)


DID_TYPES = {"static": "simple", "event_study": "dynamic", "cohort": "group"}


def callaway(design, rng):
    """Fit by att_gt. It gets the cohorts as they are, so that its rules on controls are tried."""
    data, model = design.data, design.model
    data = data[~data["unknown"]]
    if model.panel:
        data = data[data.groupby("unit")["time"].transform("size") == data["time"].nunique()]
    data = data.assign(
        cohort=data["start"].replace(np.inf, 0), w=data.groupby("unit")["w"].transform("mean")
    )
    params = {"cohort": "cohort", "treatment": None, "cluster": None, "clip": 0}
    params["trim"] = None if model.method == "regression" else 0.005
    design = replace(design.with_params(**params, horizon=None, fixed_cohorts=False), data=data)
    options = {
        "control_group": "nevertreated" if model.control == "never" else "notyettreated",
        "base_period": model.base_period,
        "anticipation": model.anticipation,
        "est_method": model.method.removesuffix("ression"),
        "allow_unbalanced_panel": not model.panel,
        "bstrap": False,
    }
    if design.weights:
        options["weightsname"] = "w"
    arguments = ", ".join(f"{name} = {r_value(value)}" for name, value in options.items())
    cells = f"att_gt('y', 'time', 'unit', 'cohort', ~{regressors(design)}, rows, {arguments})"
    call = f"from_did({cells}, '{DID_TYPES.get(model.aggregate, model.aggregate)}')"
    if model.covariates and model.method == "dr" and not model.panel:
        return with_other_errors(design, call)
    return Translation(design, call)


def two_periods(design, rng):
    """Fit by DRDID."""
    method = pick(rng, "dr", "ipw")
    params = {"covariates": ["x0", "x1"], "method": method, "clip": 0, "cluster": None}
    params["trim"] = pick(rng, 0.005, 0.4)
    is_panel = design.model.unit is not None
    design = design.with_params(**params, cov_type="CR0" if is_panel else "HC0")
    function = {"dr": "drdid", "ipw": "std_ipw_did"}[method]
    if is_panel:
        data = design.data
        design = design.with_data(data[data.groupby("unit")["late"].transform("size") == 2])
        rows = "rows[rows$late == 0, ]"
        arguments = f"{function}_panel(rows$y[rows$late == 1], y, side"
    else:
        rows = "rows"
        arguments = f"{function}_rc(y, late, side"
    arguments += ", cbind(1, x0, x1)" + (", i.weights = w" if design.weights else "")
    call = f"from_drdid(with({rows}, {arguments}, trim.level = {1 - params['trim']})))"
    if method == "dr" and not is_panel:
        return with_other_errors(design, call)
    return Translation(design, call)


def panel(design, rng):
    """Fit by plm or pgmm."""
    design = replace(design.with_params(covariates=["x0", "x1"], cluster="unit"), weights=None)
    model = design.model
    frame = "pdata.frame(rows, c('unit', 'time'))"
    if type(model).__name__ == "ArellanoBond":
        design = design.with_params(endog=None, predetermined=None, system=False)
        if "leave no J test" in str(getattr(design.fit(), "notes_", "")):
            # The second weight matrix is then singular, and generalised inverses differ.
            design = design.with_params(steps=1)
            model = design.model
        effect = "twoways" if model.time_effects else "individual"
        steps = "onestep" if model.steps == 1 else "twosteps"
        fit = (
            f"pgmm(y ~ lag(y, 1) + x0 + x1 | lag(y, 2:{model.max_lag}), {frame}, "
            f"effect = '{effect}', model = '{steps}', collapse = {r_value(model.collapse)})"
        )
        return Translation(design, f"from_plm({fit})")
    design = design.with_params(cov_type="CR0")
    kind = "random"
    if type(model).__name__ == "FirstDifference":
        kind = "fd"
        # plm takes differences across a gap too, so end each unit at its first.
        data = design.data
        gaps = (data.groupby("unit")["time"].diff() > 1).groupby(data["unit"]).cumsum()
        design = design.with_params(gls=False).with_data(data[gaps == 0])
    return Translation(
        design, f"from_plm(plm(y ~ x0 + x1, {frame}, model = '{kind}'), type = 'HC0')"
    )


def two_steps(design, rng):
    """Fit both of Donald and Lang's steps by feols."""
    design = design.with_params(covariates=["x0", "x1"], cluster=None)
    first = f"feols(y ~ x0 + x1 | unit, rows, fixef.rm = 'none'{weights(design)})"
    groups = f"data.frame(y = c(fixef({first})$unit), side = tapply(rows$side, rows$unit, mean))"
    return Translation(design, f"from_fixest(feols(y ~ side, {groups}, vcov = 'iid'))")


TRANSLATORS = {
    **dict.fromkeys(["WithinFE", "TSLS", "PoissonFE"], regression),
    **dict.fromkeys(["TwoWayEventStudy", "SunAbraham"], event_regression),
    "LogitFE": logit,
    "DonaldLang": two_steps,
    "CallawaySantAnna": callaway,
    "DifferenceInDifferences": two_periods,
    **dict.fromkeys(["FirstDifference", "RandomEffects", "ArellanoBond"], panel),
}
