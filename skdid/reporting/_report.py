"""A fit in words."""

from __future__ import annotations

from collections.abc import Iterator
from textwrap import fill

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._interface import Fitted
from skdid._learning.wrappers import fitted_estimator, is_search, layers
from skdid.inference import HypothesisTest
from skdid.reporting._models import confidence_level
from skdid.reporting._search import Search, search_cautions, search_facts

#: What each covariance is, in words.
_CONVENTIONS = {
    "iid": "the model's own, for independent errors",
    "HC0": "robust sandwich, no factor",
    "HC1": "robust sandwich times N/(N-K)",
    "HC2": "robust sandwich, squared residuals over 1 - leverage",
    "HC3": "robust sandwich, squared residuals over (1 - leverage)^2",
    "CR0": "cluster sandwich, no factor; t(G-1)",
    "CR1": "cluster sandwich times G/(G-1) (N-1)/(N-K), K without nested effects; t(G-1)",
    "CR2": "Bell-McCaffrey on the full design; Satterthwaite df, HTZ for joint tests",
    "CR3": "cluster sandwich of leave-one-out residuals times (G-1)/G; t(G-1)",
    "moulton": "error components, with a shared error in each cluster; t(G-1)",
    "imputation": "cluster sandwich, with effects centred by cohort and period; t(G-1)",
    "unequal_effects": "sandwich that includes the noise of the jackknife instrument, no factor",
    "placebo": "spread of the estimates with controls in the place of the treated; t(controls - 1)",
    "jackknife": "delete-one refits about the full estimate, times (G-1)/G; t(G-1)",
    "jackknife_df": "the jackknife; t with each term's effective number of clusters; HTZ",
    "bootstrap": "covariance of the replicates; t(G-1)",
    "DriscollKraay": "sandwich of the periods' sums, with Bartlett's weights",
    "NeweyWest": "sandwich with Bartlett's weights between a unit's periods",
    "Conley": "sandwich with weights between nearby places",
    "none": "not computed",
}
#: The fitted attributes that are reported, if an estimator has them.
_FIGURES = {
    "n_groups_": "Groups used",
    "n_groups_dropped_": "Groups without variation",
    "n_differences_": "Differences",
    "n_instruments_": "Instruments",
    "n_clipped_": "Propensities clipped",
    "n_trimmed_": "Trimmed",
    "outcome_mean_": "Mean of the outcome",
    "control_mean_": "Mean in the control group",
    "r2_": "R-squared",
    "r2_within_": "Within R-squared",
    "pseudo_r2_": "Pseudo R-squared",
    "log_likelihood_": "Log-likelihood",
    "kappa_": "Kappa",
    "row_variance_": "Row variance",
    "unit_variance_": "Unit variance",
}
#: The labels of roles whose names are no words.
_ROLE_LABELS = {"endog": "Endogenous"}
#: The roles that have a line of their own making.
_SEPARATE_ROLES = ("absorb", "absorb_slopes", "cluster", "covariates")
#: The fitted attributes that are shown as tables, with their titles.
_TABLES = {
    "first_stage_coef_": "First-stage coefficients",
    "reduced_form_coef_": "Reduced-form coefficients",
    "cell_means_": "Cell means",
    "potential_outcomes_": "Potential outcomes",
    "compliance_": "Effects of the instrument",
    "first_stage_": "First stage",
    "effective_sample_size_": "Effective sample sizes",
    "losses_": "Losses of the nuisance models",
    "balance_": "Balance",
}
_TESTS = ("rank_test_", "overid_test_", "difference_in_hansen_", "endogeneity_test_", "lr_test_")
_WIDTH = 100


def report(estimator: BaseEstimator, alpha: float = 0.05) -> str:
    """Describe a fit: its columns, rows, clusters, covariance, estimates, diagnostics and warnings.

    Of a search, it also says what was searched and by what, and why that choice may mislead.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit.
    alpha : float, default=0.05
        One minus the level of the intervals.

    Returns
    -------
    text : str
        Plain text, to print.

    Examples
    --------
    >>> from skdid import WithinFE, report
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(random_state=0)
    >>> model = WithinFE(absorb="unit", covariates="x0", cluster="unit").fit(data, data["y"])
    >>> report(model).splitlines()[1]
    'Rows: 500 used, 0 dropped'
    """
    model = fitted_estimator(estimator)
    sections = ["\n".join(_header(model))]
    sections += [_describe_search(layer) for layer in layers(estimator) if is_search(layer)]
    estimates = _text(_summary_with_doubts(model, alpha))
    sections.append(f"Estimates, with {confidence_level(alpha)} intervals\n{estimates}")
    for name, title in _TABLES.items():
        table = getattr(model, name, None)
        if table is not None and len(table):
            sections.append(f"{title}\n{_text(table)}")
    tests = [getattr(model, name, None) for name in _TESTS]
    tests += getattr(model, "serial_correlation_tests_", {}).values()
    test_lines = [_describe_test(test) for test in tests if test]
    if test_lines:
        sections.append("\n".join(test_lines))
    if model.notes_:
        sections.append("\n".join(["Notes", *map(_bullet, model.notes_)]))
    return "\n\n".join(sections)


def _bullet(text: str) -> str:
    return fill(text, _WIDTH, initial_indent="- ", subsequent_indent="  ")


def _describe_search(search: Search) -> str:
    title, *choices = search_facts(search)
    lines = [f"Search: {title}", *(f"  {choice}" for choice in choices)]
    return "\n".join([*lines, *map(_bullet, search_cautions(search))])


def _summary_with_doubts(model: Fitted, alpha: float) -> pd.DataFrame:
    table = model.summary(alpha)
    estimates = model._estimates
    if estimates.effective is not None and np.isfinite(estimates.effective).any():
        counts = pd.Series(estimates.effective, estimates.names).replace(np.inf, np.nan)
        table["effective_clusters"] = counts.round(1)
    doubts = estimates.doubts()[table.index]
    return table.assign(caution=doubts) if (doubts != "").any() else table


def _header(model: Fitted) -> Iterator[str]:
    schema = model._schema
    yield f"{type(model).__name__} of {schema.outcome}"
    yield f"Rows: {model.n_obs_:,} used, {model._training_data.n_rows - model.n_obs_:,} dropped"
    yield from _specification(model)
    if clusters := schema.names_of("cluster"):
        fewest = " in the dimension with fewest" if len(clusters) > 1 else ""
        yield f"Clusters: {model.n_clusters_:,}{fewest}, by {', '.join(clusters)}"
    yield f"Covariance: {model.cov_type_} ({_CONVENTIONS[model.cov_type_]})"
    if kernel := model._covariances.kernel:
        yield f"  {kernel!r}"
    if remark := model._description.covariance_remark:
        yield f"  {remark}"
    if result := getattr(model, "bootstrap_", None):
        yield f"Replicates: {len(result.replicates):,}, of which {result.n_failed:,} failed"
    if hasattr(model, "effect_"):
        yield f"Effect: {model.effect_:.4g} (standard error {model.effect_stderr_:.4g})"
    for name, label in _FIGURES.items():
        value = getattr(model, name, None)
        if isinstance(value, int | np.integer):
            yield f"{label}: {value:,}"
        elif value is not None:
            yield f"{label}: {value:.6g}"


def _specification(model: Fitted) -> Iterator[str]:
    """Name every column that entered the fit, in its role."""
    schema = model._schema
    lines = {}
    for role in schema.roles:
        if role not in _SEPARATE_ROLES and not role.startswith("cov_type"):
            label = _ROLE_LABELS.get(role, role.replace("_", " ").capitalize())
            lines[label] = schema.names_of(role)
    lines["Covariates"] = schema.names_of("covariates")
    if not (lines["Covariates"] or model._description.controls):
        lines["Covariates"] = ["none"]
    lines["Fixed effects"] = model._description.effects
    weights = model._description.weights
    lines["Weights"] = [weights] if weights else []
    for name, (zero, one) in schema.codings().items():
        is_event = name == schema.outcome and schema.classes is not None
        label = f"Event in {name}" if is_event else f"Coded as one in {name}"
        lines[label] = [f"{one}, against {zero}"]
    for label, names in lines.items():
        if names:
            text = f"{label}: {', '.join(names)}"
            yield fill(
                text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
            )


def _text(table: pd.DataFrame | pd.Series) -> str:
    return str(table.to_string(float_format="{:.4g}".format))


def _describe_test(test: HypothesisTest) -> str:
    text = f"{test.name}: {test.statistic:.4g}"
    if not test.name.endswith(" z"):  # A normal statistic has no degrees of freedom.
        text += f", df {test.df:g}"
        if test.df_denom is not None:
            text += f" and {test.df_denom:.4g}"
    return f"{text}, p = {test.p_value:.3g}"
