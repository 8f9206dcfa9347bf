"""Fitting a user's learner, and asking it for the expected target."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from sklearn.dummy import DummyClassifier

from skdid._data.sample import Sample
from skdid._data.values.labels import read_binary
from skdid._learning.builtin import is_builtin
from skdid._learning.parts import (
    classifies,
    frozen_model,
    is_estimator,
    is_frozen,
    parts,
    seeded,
    uses_groups,
)
from skdid._learning.routing import fit_routed
from skdid._utils.messages import counted, listing
from skdid._utils.typing import Data, Floats, Ints, Learner
from skdid.exceptions import IdentificationError, InputError, ParameterError, SkdidError

#: A classifier that fails with fewer rows of a class than this probably fails for that reason.
_RARE = 10


def check_learner(name: str, model: Learner, *, probabilities: bool = False) -> None:
    """Require None or an estimator; with `probabilities`, a classifier that gives them."""
    if model is None:
        return
    if not is_estimator(model):
        raise ParameterError(f"{name} must be None or a scikit-learn estimator; got {model!r}.")
    if probabilities and not classifies(model):
        raise ParameterError(
            f"{name} must be a classifier, such as LogisticRegression; got {type(model).__name__}."
        )


def check_target(name: str, model: Learner, target: Floats) -> None:
    if model is not None and classifies(model) and not np.isin(target, (0, 1)).all():
        raise InputError(
            f"{name} is a classifier, but what it must predict is not binary (0/1). Use a "
            "regressor."
        )


def refuse_shared_frozen(
    parameter: str, model: Learner, targets: Collection[Any], mend: str
) -> None:
    """Refuse a frozen model where several things must be predicted."""
    if len(targets) > 1 and frozen_model(model) is not None:
        raise ParameterError(
            f"A frozen {parameter} predicts one thing, but {len(targets)} are needed: one for each "
            f"of {listing(targets, 4)}. {mend}"
        )


def groups_for(model: Learner, sample: Sample) -> Ints | None:
    """Return what a group splitter in the model must keep whole, if it holds one.

    That is the clusters, or else the units, or else single rows. The copies of one of these in a
    bootstrap draw count as one.
    """
    if not any(map(uses_groups, parts(model))):
        return None
    if sample.origins is not None:
        return sample.origins
    blocks = sample.blocks or next(iter(sample.factors("unit")), None)
    return np.arange(sample.n_rows) if blocks is None else blocks.codes


def fit_learner(
    name: str,
    model: Learner,
    X: Data,
    y: Floats,
    weights: Floats | None,
    groups: Any,
    seed: int,
    *,
    own_copy: bool = False,
) -> Any:
    """Fit a copy of the model on copies of the data. `name` says what it is for, in messages.

    With `own_copy`, X is a copy already, which nothing else reads.
    """
    if is_builtin(model):
        return type(model)().fit(X, y.astype(int) if classifies(model) else y, weights)
    if is_frozen(model):
        return model.fit(X, y)
    if classifies(model):
        y = y.astype(int)
        if not np.ptp(y) and not any(map(is_frozen, parts(model))):
            return DummyClassifier().fit(X, y)  # The chance of the only class is one.
    with _explaining(name, model, X, y):
        # A learner may work in place on any of these.
        X = X if own_copy else _copy(X)
        weights = None if weights is None else weights.copy()
        return fit_routed(seeded(model, seed), X, y.copy(), weights, groups)


def predict_mean(model: Learner, X: Data) -> Floats:
    """Return the expected target: for a classifier, the probability of a one."""
    method = "predict_proba" if classifies(model) else "predict"
    if not hasattr(model, method):  # A stack knows which it has only once it is fitted.
        mend = " Wrap it in CalibratedClassifierCV." if classifies(model) else ""
        raise ParameterError(f"A learner needs {method}, which {type(model).__name__} lacks.{mend}")
    with _explaining("a prediction", model, X):
        own = X if is_builtin(model) else _copy(_as_trained(model, X))
        predicted = np.asarray(getattr(model, method)(own), dtype=float)
    if classifies(model):
        predicted = predicted @ _classes(model)
    if predicted.size != len(X) or not np.isfinite(predicted).all():
        raise InputError(
            f"{type(model).__name__} predicted NaN or infinity, or not one value for each row. "
            "Check its inputs."
        )
    return predicted.reshape(-1)


def _copy(X: Data) -> Data:
    return X.copy() if isinstance(X, pd.DataFrame) else np.array(X, order="K")


def _as_trained(model: Learner, X: Data) -> Data:
    """Give a frozen model the columns that it was trained on, in its own order and container."""
    if not (is_frozen(model) and isinstance(X, pd.DataFrame) and hasattr(model, "n_features_in_")):
        return X
    names = list(getattr(model, "feature_names_in_", ["Column_0"]))
    if names[0] == "Column_0":  # That is LightGBM's name for the first column of an array.
        return X.to_numpy()
    # LightGBM writes underscores for the spaces in a name.
    labels = {str(x).replace(" ", "_"): x for x in X.columns} | {x: x for x in X.columns}
    if not (absent := [name for name in names if name not in labels]):
        return X[[labels[name] for name in names]]
    if hasattr(model, "steps"):  # A Pipeline may never use them.
        return X
    raise InputError(
        f"The frozen {type(model.estimator).__name__} was trained on {listing(absent)}, which it "
        "is not given. Add these columns to covariates."
    )


def _classes(model: Learner) -> Floats:
    """Read a classifier's classes as 0 and 1. A frozen one has the labels of its own training."""
    if is_builtin(model) or not hasattr(model, "classes_"):
        return np.array([0.0, 1.0])
    try:
        return read_binary(pd.Series(model.classes_), "classes_").values
    except InputError:
        raise ParameterError(
            f"The classes of {type(model).__name__} are {listing(model.classes_)}, which do not "
            "say which is the event. Train it on 0 and 1."
        ) from None


@contextmanager
def _explaining(name: str, model: Learner, X: Data, y: Any = None) -> Iterator[None]:
    """If a learner fails, say where, and name a likely cause in the rows that it was given."""
    try:
        yield
    except SkdidError:
        raise
    except Exception as error:
        if isinstance(error, TypeError | ValueError):
            _name_likely_cause(error, name, model, X, y)
        error.add_note(f"This came from {type(model).__name__}, in {name}.")
        raise


def _name_likely_cause(error: Exception, name: str, model: Learner, X: Data, y: Any) -> None:
    """Raise skdid's own error if the rows show why a learner refused them."""
    failed = f"{type(model).__name__} failed in {name}: {error}\n"
    if y is not None and classifies(model):
        n_rarer = min(y.sum(), (1 - y).sum())
        if n_rarer < _RARE:
            raise IdentificationError(
                f"{failed}Only {n_rarer} of its {counted(len(y), 'training row')} are of the rarer "
                "class. Use a learner without an inner split, or for an outcome, a regressor."
            ) from error
    # Learners of other libraries share no type of error for this, only the words.
    mentions_missing = re.search("nan|missing", str(error), re.IGNORECASE)
    if mentions_missing and pd.isna(X).any(axis=None):
        raise InputError(
            f"{failed}With missing='pass', a learner gets the missing values. Put it in a "
            "Pipeline after SimpleImputer(add_indicator=True); use one that takes them, such "
            "as HistGradientBoostingRegressor; or set missing='drop'."
        ) from error
    dtypes = X.dtypes.items() if isinstance(X, pd.DataFrame) else ()
    if text := [column for column, dtype in dtypes if not is_numeric_dtype(dtype)]:
        raise InputError(
            f"{failed}A learner gets the covariates unchanged, and these are text or "
            f"categories: {listing(text)}. If it needs numbers, put it in a Pipeline after a "
            "ColumnTransformer with OneHotEncoder(handle_unknown='ignore')."
        ) from error
