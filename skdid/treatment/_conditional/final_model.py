"""The last step of an `EffectLearner`: a regression of the pseudo-outcomes on some columns."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from skdid._data.designs.encoding import Encoding
from skdid._data.frames.table import Table
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._data.schema import Schema
from skdid._learning.builtin import OLS, Features
from skdid._learning.folds import DEFAULT_FOLDS
from skdid._learning.learners import fit_learner, groups_for, predict_mean
from skdid._learning.parts import is_frozen, is_splitter, parts, uses_groups
from skdid._learning.routing import UnweightedLearnerError
from skdid._utils.messages import listing, quiet, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Columns, Data, Floats, Learner
from skdid.exceptions import CollinearityWarning, ParameterError, SkdidError
from skdid.inference._fit import Fit
from skdid.treatment._conditional.provenance import SeenRows
from skdid.treatment._conditional.pseudo_outcomes import PseudoOutcomes
from skdid.treatment._conditional.witnesses import Witnesses
from skdid.treatment._moments import pseudo_outcomes


@dataclass(frozen=True, eq=False)
class FinalModels:
    """A fitted model for each effect, and how they read their columns."""

    by_effect: dict[str, Learner]
    schema: Schema
    #: How categories became dummies. None if the models are the user's.
    encoding: Encoding | None
    missing: str
    seen: SeenRows

    @classmethod
    def fit(cls, fit: Fit, table: Table, on: Columns, model: Learner, missing: str) -> FinalModels:
        """`table` holds the columns `on`, for all rows of the X from which `fit` took its own."""
        pseudo = pseudo_outcomes(fit)
        schema = Schema.resolve(table, {"on": Role("terms", on, raw=model is not None)})
        is_whole = pseudo.sample.source_rows is None
        read = schema.read(table if is_whole else table.take(pseudo.sample.rows))
        schema = replace(schema, terms=read.terms)
        if model is None and missing == "pass":  # Least squares cannot take missing values.
            missing = "drop"
        read = read.complete(missing, fate="The final model leaves out")
        if read.source_rows is not None:
            pseudo = pseudo.take(read.rows)
        _check_columns(schema, read, pseudo)
        of_X = read
        if read.n_rows < table.n_rows:  # A prediction for X also covers the rows that are left out.
            with quiet(), suppress(SkdidError):
                of_X = _complete_rows(schema, table, missing)
        witnesses = Witnesses.of(pseudo.sample.y, read.columns("on"))
        seen = SeenRows.of(fit.sample.y, of_X.columns("on"), witnesses)

        features = Features(read, ("on",))
        learner = OLS() if model is None else _keeping_clusters_whole(model, pseudo.sample)
        columns = features.for_model(learner)
        by_effect = {
            name: _fit_one(learner, columns, target, pseudo)
            for name, target in zip(pseudo.names, pseudo.values, strict=True)
        }
        encoding = None
        if model is None:
            encoding = features.encoding
            _warn_of_omitted(by_effect[pseudo.names[0]], encoding)
        return cls(by_effect, schema, encoding, missing, seen)

    def predict(self, X: Data) -> Floats:
        """Return a column for each effect, with NaN in the rows that lack a value."""
        table = self.schema.match(X, "EffectLearner", ["on"])
        read = _complete_rows(self.schema, table, self.missing)
        effects = np.full((read.n_input, len(self.by_effect)), np.nan)
        if read.n_rows:
            features = Features(read, ("on",), self.encoding)
            for j, model in enumerate(self.by_effect.values()):
                effects[read.rows, j] = predict_mean(model, features.for_model(model))
            self.seen.remember(effects[read.rows], read, ["on"])
        return effects


def _complete_rows(schema: Schema, table: Table, missing: str) -> Sample:
    return schema.read(table).complete(missing, fate=None)


def _check_columns(schema: Schema, read: Sample, pseudo: PseudoOutcomes) -> None:
    if not read.has("on"):
        raise ParameterError(
            "There is no column from which to predict the effect. Name some in on, or give the "
            "estimator covariates."
        )
    treatment = pseudo.sample.name("treatment")
    if treatment in (*map(str, schema.labels_of("on")), *schema.names_of("on")):
        raise ParameterError(f"{treatment!r} is the treatment. Leave it out of on.")
    schema.refuse_outcome_as_term(read.assign("y", *pseudo.sample.columns("y")))
    mend = "Name in on only columns that are constant within them."
    pseudo.refuse_varying_within_effects(read.columns("on"), mend)


def _keeping_clusters_whole(model: Learner, sample: Sample) -> Learner:
    """Copy the model, and give each search or stack in it folds that divide no cluster."""
    if sample.blocks is None:
        return model
    model = clone(model, safe=False)
    for part in parts(model):
        # A transformer's `cv` may take only a number, and it chooses no model.
        if is_splitter(part) or is_frozen(part) or not _is_predictor_with_folds(part):
            continue
        if len(sample.factors("cluster")) > 1:
            raise ParameterError(
                "The folds of final_model cannot keep multiway clusters whole. Name one column in "
                "cluster."
            )
        if part.cv is None or is_integer(part.cv):
            part.set_params(cv=GroupKFold(part.cv or DEFAULT_FOLDS))
        elif not (uses_groups(part.cv) or isinstance(part.cv, str)):
            raise ParameterError(
                f"The cv of {type(part).__name__} in final_model may split a cluster of "
                f"{sample.blocks.name!r} between folds, which favours models that overfit. Give it "
                "a number of folds, or a splitter such as GroupKFold."
            )
    return model


def _is_predictor_with_folds(part: Learner) -> bool:
    return "cv" in part.get_params(deep=False) and hasattr(type(part), "predict")


def _fit_one(model: Learner, columns: Data, target: Floats, pseudo: PseudoOutcomes) -> Learner:
    groups = groups_for(model, pseudo.sample)
    seed = pseudo.sample.seed
    try:
        return fit_learner("final_model", model, columns, target, pseudo.weights, groups, seed)
    except UnweightedLearnerError as error:
        if pseudo.emphasis is None:
            raise
        raise ParameterError(
            f"Round PartiallyLinear, each row is weighted by its treatment's squared residual, but "
            f"{error.part} does not accept sample_weight. Choose a final_model that does."
        ) from None


def _warn_of_omitted(model: OLS, encoding: Encoding) -> None:
    if model.omitted_.size:
        warn(
            f"The final model omits {listing(encoding.names[j] for j in model.omitted_)}: constant "
            "or collinear with earlier columns. Leave such columns out of on.",
            CollinearityWarning,
        )
