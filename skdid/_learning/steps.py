"""Checking that the steps before an estimator leave its model as it was specified.

scikit-learn tells the last step of a Pipeline nothing about the others, so the estimator finds the
Pipeline among its callers. The steps are then judged by what they do to some of the rows.
"""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from skdid._data.designs.copies import (
    ROUNDING,
    as_numbers,
    is_numeric,
    is_outcome_itself,
    is_source,
    same_values,
)
from skdid._data.frames.containers import is_lazy
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import as_vector
from skdid._data.resample import evenly_spaced_rows, take_rows, untagged
from skdid._data.schema import OWN_COVARIATES, Schema
from skdid._interface import Specification
from skdid._learning.parts import is_estimator, is_frozen, parts
from skdid._learning.trials import TRIAL_COLUMNS, TRIAL_ROWS, CovariateProbe, learns_from_y, tried
from skdid._learning.wrappers import final_estimator, unwrap
from skdid._utils.messages import listing, quiet, warn
from skdid._utils.typing import Data
from skdid.exceptions import DataWarning, InferenceWarning, SkdidError

#: The roles of which no covariate may be a function.
_CAUSES = ("treatment", "endog", "instrument", "instruments")
_COVARIATES = ("covariates", *OWN_COVARIATES)

WRAPPERS = (Pipeline, TransformedTargetRegressor)


def check_callers(estimator: Specification, schema: Schema, given: Data, y: Data) -> None:
    """Check each wrapper whose `fit` is fitting the estimator, on the `given` X."""
    if untagged(y)[1] is not None:  # A bootstrap draw repeats a fit that was checked.
        return
    for wrapper, outer_X, outer_y in _callers(estimator):
        check_wrapper(wrapper, outer_X, outer_y, schema, given)


def _callers(estimator: Specification) -> Iterator[tuple[Any, Data, Data]]:
    seen = []
    frame = inspect.currentframe()
    while frame is not None:
        names = frame.f_locals if frame.f_code.co_name == "fit" else {}
        wrapper = names.get("self")
        is_new = isinstance(wrapper, WRAPPERS) and wrapper not in seen
        if is_new and "X" in names and _ends_in(wrapper, estimator):
            seen.append(wrapper)
            yield wrapper, names["X"], names.get("y")
        frame = frame.f_back


def _ends_in(wrapper: BaseEstimator, estimator: Specification) -> bool:
    with suppress(SkdidError, NotFittedError):
        return final_estimator(wrapper) is estimator
    return False


def check_wrapper(wrapper: BaseEstimator, X: Data, y: Data, schema: Schema, given: Data) -> None:
    """Warn of what the fitted steps did, on the way from X to the rows that were `given`."""
    if is_lazy(X):
        return
    try:
        before = Table.of(X)
        with quiet():
            outcome = as_vector(y, "y", before)
    except SkdidError:  # The first step takes something else than a table, such as texts.
        return
    after = Table.of(given)
    if before.n_rows != after.n_rows:
        warn(
            f"The steps of the Pipeline turned {before.n_rows:,} rows into {after.n_rows:,}, so "
            "the estimate and its error describe other rows than yours. Select rows before the "
            "fit, and do not resample them.",
            InferenceWarning,
        )
        return
    if given is X:  # A step may have worked in place, so see what it does to a copy.
        trial = take_rows(X, np.arange(min(before.n_rows, TRIAL_ROWS)))
        if again := tried(lambda rows: unwrap(wrapper, rows)[1], trial):
            _warn_of_changed_roles(schema, Table.of(trial), again)
    else:
        _warn_of_changed_roles(schema, before, after)
    covariates = [label for role in _COVARIATES for label in schema.labels_of(role)]
    probe = CovariateProbe(wrapper, before, covariates)
    _warn_of_outcome(probe, outcome)
    _warn_of_causes(probe, schema)
    if isinstance(wrapper, Pipeline):
        _warn_of_supervised_steps(wrapper, X, outcome)


def _warn_of_changed_roles(schema: Schema, before: Table, after: Table) -> None:
    columns: list[tuple[str, str, Hashable]] = [
        (role, kind, label)
        for role, (kind, _) in schema.roles.items()
        for label in schema.labels_of(role)
        if role not in _COVARIATES
    ]
    by_name = {"y": schema.outcome_column, "sample_weight": schema.weights_column}
    columns += [(role, "number", label) for role, label in by_name.items()]
    changed = {
        after.name(label): role
        for role, kind, label in columns
        if label is not None and label in after and _was_changed(label, kind, before, after)
    }
    if changed:
        names = ", ".join(f"{name!r} ({role})" for name, role in changed.items())
        warn(
            f"A step of the Pipeline changed the values of {names}, so the estimates refer to the "
            "changed columns, in their new units. To transform only the covariates, use "
            "skdid.covariate_pipeline. If you mean the change, make it in X before the fit.",
            DataWarning,
        )


def _was_changed(label: Hashable, kind: str, before: Table, after: Table) -> bool:
    by_name = before.named and after.named
    if by_name and before.labels.count(label) == 1:
        old = before.column(label, "X")
    elif not after.named and len(before.labels) == len(after.labels):
        old = before.fetch(after.labels.index(label))
    else:
        return False
    new = after.column(label, "X")
    if kind in ("id", "ids"):  # Other codes for the same groups change nothing.
        return by_name and old.nunique() != new.nunique()
    if not (is_numeric(old) and is_numeric(new)) or same_values(old, new):
        return False
    if by_name:
        return True
    # Without names, only an exact correlation shows that this is still the same column.
    with np.errstate(invalid="ignore", divide="ignore"):
        return abs(pd.Series(as_numbers(old)).corr(pd.Series(as_numbers(new)))) > 1 - ROUNDING


def _warn_of_outcome(probe: CovariateProbe, outcome: pd.Series) -> None:
    before = probe.table
    for position, label in enumerate(before.labels):
        column = before.fetch(position)
        is_outcome = is_outcome_itself(column, outcome)
        if not is_outcome and is_numeric(column) and is_numeric(outcome):
            is_outcome = is_source(as_numbers(column), as_numbers(outcome), label == outcome.name)
        if is_outcome and probe.is_reached_by(position):
            warn(
                f"Column {before.name(label)!r} of X is y or its source, and the steps hand it on "
                "among the covariates. Adjusting for the outcome takes the effect away. Keep that "
                "column from the steps: list the covariates, and use skdid.covariate_pipeline.",
                DataWarning,
            )


def _warn_of_causes(probe: CovariateProbe, schema: Schema) -> None:
    """Warn if the steps make covariates out of a treatment or an instrument."""
    before = probe.table
    causes = [(role, label) for role in _CAUSES for label in schema.labels_of(role)]
    if not before.named:
        return
    for role, label in causes[:TRIAL_COLUMNS]:
        # A formula may name a covariate among the treatments, as in an interaction.
        if before.labels.count(label) != 1 or label in schema.labels_of("covariates"):
            continue
        if probe.is_reached_by(before.labels.index(label)):
            warn(
                f"The steps of the Pipeline make covariates out of {before.name(label)!r} "
                f"({role}). Adjusting for those changes the effect, and can reverse it. To "
                "transform only the covariates, use skdid.covariate_pipeline.",
                DataWarning,
            )


def _warn_of_supervised_steps(pipeline: Pipeline, X: Data, y: pd.Series) -> None:
    rows = evenly_spaced_rows(len(y), TRIAL_ROWS)
    trials = [(take_rows(X, rows), y.to_numpy()[rows]), (X, y.to_numpy())]
    for position, (name, step) in enumerate(pipeline.steps[:-1]):
        if not is_estimator(step) or is_frozen(step):
            continue
        verdicts = (learns_from_y(pipeline, position, *trial) for trial in trials)
        # A step may fail on a few rows, as with a rare class. All rows then decide.
        if next((verdict for verdict in verdicts if verdict is not None), False):
            members = [type(x).__name__ for x in parts(step) if _is_leaf(x)]
            warn(
                f"The step {name!r} ({listing(dict.fromkeys(members))}) learns from y. It is not "
                "cross-fitted, and it keeps what predicts the outcome but can lose what predicts "
                "treatment, which biases the effect. Take it out of the Pipeline, and put it "
                "inside each learner, as in make_pipeline(step, Ridge()), of an estimator that "
                "takes learners.",
                InferenceWarning,
            )


def _is_leaf(part: Any) -> bool:
    return is_estimator(part) and not any(hasattr(part, x) for x in ("steps", "transformers"))
