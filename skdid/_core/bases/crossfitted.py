"""The base class of estimators whose learners are cross-fitted."""

from __future__ import annotations

from abc import abstractmethod
from itertools import combinations
from typing import Any

import numpy as np

from skdid._core.bases.regressor import Regressor
from skdid._data.roles import Role, flatten
from skdid._data.sample import Sample
from skdid._learning.folds import resolve_cv
from skdid._learning.learners import check_learner
from skdid._learning.parts import frozen_model, is_frozen
from skdid._utils.messages import warn
from skdid._utils.typing import Columns
from skdid.exceptions import InferenceWarning, ParameterError


class CrossFitted(Regressor):
    """An estimator that takes learners for its nuisance functions."""

    covariates: Columns
    cv: Any
    _missing_options = ("drop", "raise", "pass")

    @abstractmethod
    def _models_by_name(self) -> dict[str, Any]:
        """Return the models that are fitted, by the name of their parameter. None is built in."""

    def _learner_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name.partition("[")[0] for name in self._models_by_name()))

    def _role_read_by(self, name: str) -> str:
        """Name the role that holds a model's covariates."""
        return "covariates"

    @property
    def _has_learner(self) -> bool:
        return any(model is not None for model in self._models_by_name().values())

    @property
    def _is_frozen(self) -> bool:
        """Whether nothing at all is fitted."""
        return all(map(is_frozen, self._models_by_name().values()))

    def _covariates_role(self) -> Role:
        """Check the models, and say how to read their columns."""
        for name, model in self._models_by_name().items():
            check_learner(name, model, probabilities=name == "propensity_model")
            is_constant = self._role_read_by(name) != "covariates" and not self._columns_of(name)
            if model is None and self.missing == "pass" and not is_constant:
                raise ParameterError(
                    f"missing='pass' needs a learner for {name}, because the built-in models "
                    "cannot take missing values. Give it a booster, or a Pipeline that starts with "
                    "SimpleImputer(add_indicator=True)."
                )
        self._refuse_one_frozen_for_two()
        resolve_cv(self.cv, False)
        return Role("terms", self.covariates, raw=self._has_learner)

    def _columns_of(self, name: str) -> list[Any]:
        return list(flatten(getattr(self, self._role_read_by(name))))

    def _refuse_one_frozen_for_two(self) -> None:
        for names in combinations(self._learner_names(), 2):
            first, second = (frozen_model(getattr(self, name)) for name in names)
            if first is not None and first is second:
                raise ParameterError(
                    f"One frozen model is both {' and '.join(names)}, which predict different "
                    "things. Give each a model of its own."
                )

    def _resolved_cv(self, sample: Sample) -> Any:
        for name, model in self._models_by_name().items():
            role = self._role_read_by(name)
            if model is not None and not sample.has(role):
                raise ParameterError(
                    f"A learner needs covariates. Name some in {role}, or leave {name} at None."
                )
        return resolve_cv(self.cv, self._has_learner)

    def _warn_of_overfitting(self, sample: Sample) -> None:
        models = self._models_by_name().values()
        learns = any(model is not None and not is_frozen(model) for model in models)
        if learns and not sample.has("folds") and np.isfinite(self.stderr_).any():
            warn(
                "With cv=None the learners predict the rows that they were fitted on. If they can "
                "overfit, the standard error is too small. Leave cv='auto'.",
                InferenceWarning,
            )
