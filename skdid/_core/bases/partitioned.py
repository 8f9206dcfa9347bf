"""Fitting and predicting on a Dask frame, with the same code that serves a frame in memory."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Hashable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import is_classifier

from skdid._data.frames.containers import is_dask
from skdid._data.frames.table import Table
from skdid._data.frames.vectors import name_of
from skdid._data.partitioned.formulas import require_row_by_row
from skdid._data.partitioned.layout import Needs, arrange
from skdid._data.partitioned.partitions import Partitions, only_columns, without_rows
from skdid._data.partitioned.proof import (
    ChangingFrameError,
    Evidence,
    MisplacedRowsError,
    Proof,
    is_whole,
)
from skdid._data.partitioned.whole import Whole, changing
from skdid._data.schema import Schema
from skdid._interface import Fitted, Specification
from skdid._learning.refits import unfitted
from skdid._utils.extras import optional
from skdid._utils.messages import listing, quiet
from skdid._utils.params import draw_seed
from skdid._utils.passes import Step, drive, follow, merged
from skdid._utils.typing import Data
from skdid.exceptions import InputError, ParameterError
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._engine import RESAMPLING, UNCHECKED

_IN_MEMORY = "fit in memory, on frame[columns].compute() or on a sample of the units"
_LEARNERS = ("propensity_model", "outcome_model", "first_stage_model", "variance_model")


def fit_partitions(estimator: Specification, frame: Any, y: Data, sample_weight: Data) -> None:
    """Fit the estimator in place. The driver runs its `_fit` on a table with no rows."""
    labels = tuple(without_rows(frame).columns)
    y = _column_named(frame, y, "y")
    weights = _column_named(frame, sample_weight, "sample_weight")
    frame = _with_index(frame)
    meta = without_rows(frame)
    with quiet():
        schema = Schema.resolve(_table(meta, labels, Whole(2)), estimator._all_roles(), y, weights)
    for label, role in ((y, "y"), (weights, "sample_weight")):
        if label is not None:
            Table.of(meta).resolve(label, role)
    for variable in (v for _, terms in schema.terms for term in terms for v in term.variables):
        require_row_by_row(variable)
    needs = Needs.of(schema, meta, is_classifier(estimator))
    seed = draw_seed(estimator.random_state)
    parts = Partitions.of(frame, needs.columns, estimator.verbose)

    def fit(cleanup: ExitStack, trusting: bool) -> None:
        arranged, whole = arrange(parts, needs, cleanup, trusting=trusting)
        job = partial(_fit_rows, labels=labels, whole=whole, y=y, weights=weights, seed=seed)
        on_partition = partial(job, unfitted(estimator).set_params(verbose=0))
        run_pass = partial(_run_pass, arranged, on_partition, Proof(whole, needs.columns))
        drive(partial(job, estimator, meta), run_pass)

    with ExitStack() as cleanup:
        try:
            try:
                fit(cleanup, trusting=True)
            except MisplacedRowsError:
                fit(cleanup, trusting=False)
        except MisplacedRowsError:
            raise InputError(changing("they move between the partitions")) from None
        except ChangingFrameError as error:
            raise InputError(str(error)) from None


class _Found(NamedTuple):
    """What some partitions held in a pass, and their shares of the next steps."""

    evidence: Evidence
    steps: list[Step] | None

    def merge(self, other: _Found) -> _Found:
        return _Found(self.evidence.merge(other.evidence), merged(self.steps, other.steps))


def _run_pass(parts: Partitions, job: Any, proof: Proof, log: list[Step]) -> list[Step]:
    found = parts.fold(partial(_follow, job, log, proof.unproved_ids), _Found.merge, "the fit")
    proof.check(found.evidence)
    return found.steps


def _follow(
    job: Any, log: list[Step], ids: Collection[Hashable], rows: pd.DataFrame, number: int
) -> _Found:
    try:
        steps = follow(partial(job, rows), log, number) if len(rows) else None
        return _Found(Evidence.of(rows, ids), steps)
    except InputError as error:
        raise type(error)(f"In partition {number}: {error}") from None


def _fit_rows(
    estimator: Specification,
    rows: pd.DataFrame,
    *,
    labels: tuple[Hashable, ...],
    whole: Whole,
    y: str,
    weights: str | None,
    seed: int,
) -> None:
    estimator._fit(_table(rows, labels, whole), y, weights, seed)


def _table(rows: pd.DataFrame, labels: tuple[Hashable, ...], whole: Whole) -> Table:
    """Show the rows under all the frame's labels, although only those in use were read."""
    added = tuple(label for label in rows.columns if label not in labels)
    return Table(labels, len(rows), lambda j: rows[(labels + added)[j]], levels=added, whole=whole)


def _column_named(frame: Any, values: Data, role: str) -> str | None:
    """Only the frame's own Series will do: Dask would match any other's rows by a loose index."""
    if values is None or isinstance(values, str):
        return values
    name = name_of(values, role)
    tokenize = optional("dask.base", "dask").tokenize
    if not (
        is_dask(values) and name in frame.columns and tokenize(frame[name]) == tokenize(values)
    ):
        raise InputError(
            f"With a Dask frame, {role} must be one of its columns. Add it with frame.assign, and "
            "give its name."
        )
    return name


def _with_index(frame: Any) -> Any:
    """Let a named index play a role, as it does in memory."""
    names = without_rows(frame).index.names
    is_new = [name is not None and name not in frame.columns for name in names]
    if all(is_new):
        return frame.reset_index()
    # Only pandas can make a column of some levels.
    levels = [name for name, flag in zip(names, is_new, strict=True) if flag]
    return frame.map_partitions(pd.DataFrame.reset_index, levels) if levels else frame


def refuse_options(estimator: Specification, on_dask: str) -> None:
    """`on_dask` is what the estimator can do there: nothing, "sandwiches" or "resampling"."""
    name = type(estimator).__name__
    params = estimator.get_params(deep=False)
    if not on_dask:
        raise ParameterError(
            f"{name} does not take a Dask frame. WithinFE, TSLS, TwoStageDiD, ConditionalLogit and "
            f"DoublyRobustATE do. Use one of those, or {_IN_MEMORY}."
        )
    for option in (*_LEARNERS, "absorb_slopes"):
        if params.get(option) is not None:
            raise ParameterError(f"A Dask frame takes no {option}. Leave it None, or {_IN_MEMORY}.")
    if not (params.get("cv") is None or (isinstance(params["cv"], str) and params["cv"] == "auto")):
        raise ParameterError(f"A Dask frame is not cross-fitted. Leave cv='auto', or {_IN_MEMORY}.")
    offered = [x for x in ("iid", *SANDWICHES) if x in estimator._covariances.analytic]
    if on_dask == "resampling":
        offered += RESAMPLING
    offered.append("none")
    if estimator.cov_type not in ("auto", UNCHECKED, *offered):
        raise ParameterError(
            f"On a Dask frame, {name}'s cov_type is one of {listing(offered, 12)}; got "
            f"{estimator.cov_type!r}. Choose one of those, or {_IN_MEMORY}."
        )
    clusters = estimator._all_roles()["cluster"].columns
    n_dimensions = (
        len(clusters) if isinstance(clusters, list | tuple) else int(clusters is not None)
    )
    if estimator.cov_type in RESAMPLING and n_dimensions != 1:
        raise ParameterError(
            f"On a Dask frame, cov_type={estimator.cov_type!r} needs exactly one column in "
            f"cluster. Name one, choose a sandwich such as 'CR1' or 'HC1', or {_IN_MEMORY}."
        )


def predict_partitions(
    estimator: Fitted, frame: Any, roles: Collection[str], predict: Callable[[Any], Any], empty: Any
) -> Any:
    """Map `predict` lazily over the partitions. `empty` is the array that it gives for no rows."""
    schema = estimator._schema
    meta = without_rows(frame)
    wanted = [Table.of(meta).resolve(x, role) for role in roles for x in schema.labels_of(role)]
    used = only_columns(frame, [label for label in meta if label in wanted])
    for group in (x for role in ("group", "unit") if role in roles for x in schema.labels_of(role)):
        # Dask may cut the frame otherwise for other columns, so look at these very partitions.
        indexed = _with_index(used)
        if not is_whole(Partitions.of(indexed, indexed.columns), group):
            raise InputError(
                f"A row's prediction depends on the other rows of its {group!r}, which lie in "
                f"several partitions. Pass frame.shuffle({group!r})."
            )
    # The result holds a copy of the model, which a later fit cannot change.
    copy = optional("cloudpickle", "dask").dumps(predict)
    packed = optional("dask", "dask").delayed(pickle.loads, pure=False)(copy)
    return used.map_partitions(
        _predict_rows, packed, empty, meta=_predict_rows(meta, predict, empty)
    )


def _predict_rows(rows: pd.DataFrame, predict: Callable[[Any], Any], empty: Any) -> Any:
    values = predict(rows) if len(rows) else empty
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, rows.index)
