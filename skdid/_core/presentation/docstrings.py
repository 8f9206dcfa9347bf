"""Docstring passages that every estimator shares."""

import re
from textwrap import indent

_PASSAGES = {
    "covariates": """\
covariates : column or list of columns, default=None
    None means every column without a role, and [] means none. Text and categorical columns
    become dummies. A tuple in the list is a product, and text that starts with ~ is a formula.""",
    "cluster": """\
cluster : column or list of columns, default=None
    The clusters; several columns for multiway clustering.""",
    "iv_roles": """\
endog : column or list of columns, default=None
    The endogenous regressors. They come first in `coef_`.
instruments : column or list of columns, default=None
    The excluded instruments.
covariates : column or list of columns, default=None
    The exogenous regressors. None means every column without a role, and [] means none.
    Each of these three also takes products and formulas.""",
    "absorb": """\
absorb : column or list, default=None
    The fixed effects. A tuple in the list is an interaction: ``["unit", ("region", "year")]``.""",
    "absorb_slopes": """\
absorb_slopes : dict, default=None
    Slopes by group, which are absorbed too: ``{"state": "year"}`` gives each state a trend, and a
    list gives it several slopes. The groups' intercepts come from `absorb`.""",
    "fit_intercept": """\
fit_intercept : bool, default=True
    Whether the model has a constant. With `absorb`, the effects contain it.""",
    "linear_cov_type": """\
cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
    "iid", "HC0" to "HC3", "CR0" to "CR3", "moulton", "jackknife", "jackknife_df", "bootstrap"
    or "none". "auto" is "CR1" with `cluster`, else "HC1".""",
    "sandwich_cov_type": """\
cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
    "iid", "HC0", "HC1", "CR0", "CR1", "jackknife", "jackknife_df", "bootstrap" or "none".
    "auto" is "CR1" with `cluster`, else "HC1".""",
    "r2": """\
r2_, r2_adjusted_ : float
    The share of y's weighted variance that the model explains, with its effects; and the same
    after an adjustment for the number of parameters.
r2_within_ : float
    The share that the covariates explain of what the absorbed effects leave, if there are any.""",
    "steps": """\
steps : int or "iterate", default=2
    The number of GMM steps. "iterate" goes on until the estimate settles.""",
    "variance_model": """\
variance_model : regressor, default=None
    Predicts the squared residual from the instruments and covariates, out of fold. All instruments
    are divided by the prediction, which makes them optimal for independent rows.
cv : "auto", None, int, splitter or list of splits, default="auto"
    The folds of those learners. "auto" is five, with clusters kept whole. None fits them on all
    rows, which biases a flexible learner's estimate towards least squares. Folds without any
    learner cross-fit a linear first stage.""",
    "iv_learners": """\
first_stage_models_ : dict of list
    For each target, the fitted `first_stage_model` of each fold, if one was given.
variance_models_ : list
    The fitted `variance_model` of each fold, if one was given.""",
    "iv_attributes": """\
effect_, effect_stderr_ : float
    The endogenous regressor's coefficient and standard error, if there is just one.
intercept_ : float
    The intercept. Zero if effects are absorbed.
fixed_effects_ : dict of Series
    The effects, by name and level.
first_stage_ : DataFrame
    For each endogenous regressor: `partial_r2`; the excluded instruments' `f_statistic`, with `df`,
    `df_denom` and `p_value`; `effective_f` with `effective_f_critical`; and Sanderson and
    Windmeijer's `sw_f` with `sw_p_value`. The F tests use the fit's covariance, or the default
    one after a bootstrap or a multiway jackknife, and are None for a fit without standard errors.
first_stage_coef_ : DataFrame
    The excluded instruments' first-stage coefficients, in the form of `summary`.
reduced_form_coef_ : DataFrame
    Their coefficients in the regression of y on all instruments, in the same form.
rank_test_ : HypothesisTest
    The Cragg-Donald or Kleibergen-Paap F as published: the Wald statistic over the number of
    instruments. The null is that the equation is not identified.
overid_test_ : HypothesisTest or None
    Sargan's test under "iid", else Hansen's J, whose weights have no correction for small samples.
    None if the equation is just identified.
endogeneity_test_ : HypothesisTest or None
    Wu-Hausman. The null is that least squares is consistent.""",
    "robust_cov_type": """\
cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
    "HC0", "HC1", "CR0", "CR1", "jackknife", "jackknife_df", "bootstrap" or "none". "auto" is
    "CR1" with `cluster`, else "HC1".""",
    "nuisance_models": """\
propensity_model : classifier, default=None
    Any classifier with `predict_proba`, also a Pipeline or a search. None is an unpenalised logit.
outcome_model : regressor or classifier, default=None
    Fitted in each arm. A classifier needs a binary outcome, and gives probabilities. None is
    OLS.""",
    "nuisance_cv": """\
cv : "auto", None, int, splitter or list of splits, default="auto"
    The folds of cross-fitting. A number of folds is stratified, and keeps clusters whole. "auto" is
    five once a learner is given, and else None: no cross-fitting.""",
    "trim": """\
trim : float, default=None
    Rows whose propensity is nearer than this to 0 or 1 are left out of the averages, and counted
    in `n_trimmed_`. For an effect on the treated, only controls near 1 are.""",
    "nuisance_attributes": """\
propensity_models_ : list
    The fitted propensity model of each fold.
outcome_models_ : dict of list
    For each arm, the fitted outcome model of each fold.
propensity_ : ndarray of shape (n_samples,)
    The propensities as used: out of fold, clipped, and averaged over repetitions. After a fit on
    a Dask frame, this and `outcome_predictions_` are None.
outcome_predictions_ : DataFrame
    Each arm's out-of-fold prediction for each row of X.
folds_ : ndarray of shape (n_samples, n_repeats), or None
    Each row's fold.
losses_ : Series
    The losses of those predictions.
n_clipped_ : int
    How many propensities were clipped.
n_trimmed_ : int
    How many rows were trimmed. Only with `trim`.
effective_sample_size_ : Series
    For each arm, the number of equally weighted rows that its weighted rows are worth.
balance_ : DataFrame
    Each covariate's means and standardised difference, before and after weighting. The
    difference is infinite for a covariate that the arm determines.""",
    "unit_and_time": """\
unit : column, default=None
    The unit.
time : column, default=None
    The period. Successive numbers may differ by any common step, as biennial years do.""",
    "timing": """\
unit : column, default=None
    The unit. For repeated cross-sections, the group that is treated, such as the state.
time : column, default=None
    The period: integers, dates, periods, or text such as "2004Q1".
treatment : column, default=None
    Whether the row is treated. Give this or `cohort`.
cohort : column, default=None
    The unit's first treated period. Missing, infinite or 0 means never, and so does a start that
    lies more than `anticipation` after the last period.""",
    "staggered_absorb": """\
absorb : column or list, default=None
    All fixed effects of the untreated outcome. None means ``[unit, time]``. A list of your own
    replaces those two, and gets a warning if nothing in it holds them.
absorb_slopes : dict, default=None
    Slopes by group, which are absorbed too: ``{"state": "year"}`` gives each state a trend.""",
    "aggregate": """\
aggregate : {"static", "event_study", "cohort", "calendar", "cells"}, default="static"
    The terms: one effect; one at each time since treatment, with leads; one for each cohort;
    one for each period; or one for each cohort in each period, with leads.""",
    "reference": """\
reference : int or list of int, default=-1
    The event times whose effect is taken as zero. -1 stands for the last one before treatment and
    any anticipation.""",
    "horizon": """\
horizon : int or (int, int), default=None
    For an event study, the first and last event time, into which those beyond are binned.
    ``3`` means ``(-3, 3)``, and None in the pair leaves that end open.""",
    "window": """\
window : int or (int, int), default=None
    For an event study or its cells, the first and last event time to report. The others are
    estimated as before, and count in `effect_`. It is written as `horizon` is.""",
    "cells": """\
cells_ : DataFrame
    The `cohort` and the `event_time` of each coefficient. Only with ``aggregate="cells"``.""",
    "fixed_cohorts": """\
fixed_cohorts : bool, default=False
    Whether an event study uses only the cohorts that are seen over the whole of `horizon`, and bins
    nothing. Its terms then differ only in event time. `effect_` keeps all cohorts.""",
    "anticipation": """\
anticipation : int, default=0
    How many periods before treatment the outcome may react. Those rows are not taken as
    untreated, and `effect_` does not take them as treated.""",
    "staggered_linear_cov_type": """\
cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
    "iid", "HC0" to "HC3", "CR0" to "CR3", "moulton", "jackknife", "jackknife_df", "bootstrap"
    or "none". "auto" is "CR1".""",
    "staggered_attributes": """\
effect_, effect_stderr_ : float
    The average effect on the treated rows, and its standard error, for any `aggregate`.
event_times_, reference_times_ : ndarray
    The event time of each coefficient, and those against which they are measured. Only for an
    event study.
%(cells)s""",
    "event_regression_attributes": """\
covariate_coef_ : Series
    The slopes of the covariates.
fixed_effects_ : dict of Series
    The effects, by name and level.""",
    "bounding_horizon": """\
horizon : int or (int, int), default=None
    The first and last event time to estimate, in the units of `time`: with biennial years, one
    period is 2. Nothing is binned. ``3`` means ``(-3, 3)``, and None leaves both ends open, or in
    the pair one. The period before the switch is the reference, and earlier terms are placebos.""",
    "whole_unit_cluster": """\
cluster : column, default=None
    Clusters of whole units. None means the units.""",
    "switching_attributes": """\
event_times_, reference_times_ : ndarray
    The event time of each coefficient, and the one against which they are measured.
n_switchers_ : ndarray
    The number of switches behind each coefficient.
without_controls_ : Index
    The units with a switch that event time 0 leaves out, because it has no control or no complete
    row just before it.""",
    "unit_cluster": """\
cluster : column or list of columns, default=None
    The clusters. None means `unit`, unless `cov_type` is an unclustered one.""",
    "shared_parameters": """\
n_bootstrap : int, default=999
    The number of replicates of ``cov_type="bootstrap"``.
n_jobs : int, default=None
    The number of joblib workers. It never changes the result.
random_state : int, Generator or RandomState, default=None
    The seed of resampling, of folds, and of learners that have none of their own.
verbose : int, default=0
    If positive, show the progress of resampling, and of the passes over a Dask frame.
missing : {"drop", "raise"}, default="drop"
    What to do with a row that lacks a value in a column that is used. An estimator with
    cross-fitted learners also takes "pass", which hands missing covariates on to those.""",
    "binary_parameters": """\
%(absorb)s
%(absorb_slopes)s
%(covariates)s
offset : column or formula, default=None
    A term of the index whose coefficient is one.
bias_correction : bool, default=False
    Whether to take off the bias that comes from estimating an effect on few rows. The formula is
    for strictly exogenous regressors, so not for a lagged outcome.
%(fit_intercept)s
max_iter : int, default=100
    The most Newton steps.
%(cluster)s
%(sandwich_cov_type)s
%(shared_parameters)s""",
    "binary_attributes": """\
%(shared_attributes)s
classes_ : ndarray of shape (2,)
    The two labels, sorted, as scikit-learn's metrics expect.
event_ : label
    The one whose chance the coefficients describe: a word such as "yes" or "case", else the
    second of two ordered categories, else the one that sorts last.
intercept_ : float
    The intercept. Zero if effects are absorbed.
fixed_effects_ : dict of Series
    The effects on the index, by name and level. Infinite for a group that never varies.
log_likelihood_, deviance_ : float
    The log-likelihood of the rows used, with weights of mean one; and minus twice that.
pseudo_r2_ : float
    McFadden's: the share of a constant's deviance that the model explains, in the rows used.
n_iter_ : int
    The number of Newton steps.""",
    "binary_references": """\
Fernández-Val, I. and Weidner, M. (2016). Individual and time effects in nonlinear panel models
with large N, T. Journal of Econometrics, 192(1), 291-312.

Stammann, A. (2018). Fast and feasible estimation of generalized linear models with
high-dimensional k-way fixed effects. arXiv:1707.01815.""",
    "n_repeats": """\
n_repeats : int, default=1
    How often to cross-fit on new folds. The estimates are averaged, and their spread adds to the
    variance.""",
    "shared_attributes": """\
coef_ : ndarray of shape (k,)
    The coefficients. NaN for a term that was omitted.
coef_names_ : ndarray of shape (k,)
    Their names.
vcov_ : ndarray of shape (k, k)
    Their covariance.
stderr_, df_ : ndarray of shape (k,)
    Their standard errors and degrees of freedom.
cov_type_ : str
    The covariance that was used.
bootstrap_ : BootstrapResult
    The replicates, if that was the bootstrap.
outcome_mean_ : float
    The weighted mean of y in the rows used.
control_mean_ : float or None
    That mean in the control group, if there is one: where the instrument, the treatment or else the
    first regressor is zero, or has a label such as "control".
n_obs_ : int
    The number of rows used.
n_clusters_ : int or None
    The number of clusters used; with multiway clustering, in the dimension that has fewest.
sample_mask_ : ndarray of shape (n_samples,) or None
    Which rows of X were used. None after a fit on a Dask frame.
notes_ : tuple of str
    The warnings of the fit, which say among other things why rows were dropped.
n_features_in_ : int
    The number of columns of X.
feature_names_in_ : ndarray of shape (n_columns,)
    Their names, if all are text.""",
}


def fill(docstring: str) -> str:
    """Replace each line of the form `%(name)s` by its passage."""
    return re.sub(
        r"^( *)%\((\w+)\)s$",
        lambda line: indent(fill(_PASSAGES[line[2]]), line[1]),
        docstring,
        flags=re.MULTILINE,
    )
