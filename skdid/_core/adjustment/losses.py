"""The losses of the propensity model and of the outcome models, with a value for each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skdid._core.adjustment.nuisance import (
    Comparison,
    clipped,
    learn_propensity,
    outcome_task,
    roles_of,
)
from skdid._data.sample import Sample
from skdid._learning.builtin import Features
from skdid._learning.crossfit import cross_fit
from skdid._learning.losses import log_losses
from skdid._utils.typing import Floats, Ints, Learner


def own_cell_errors(target: Floats, predicted: Floats, cells: Ints) -> Floats:
    """Square each row's error under its own cell's model. `predicted` has a row for each cell."""
    return np.square(target - predicted[cells, np.arange(cells.size)])


def out_of_fold_log_losses(sample: Sample, comparison: Comparison, model: Learner) -> Floats:
    """Judge the propensities clipped, as the estimator uses them."""
    predicted = learn_propensity(sample, comparison, model, n_jobs=1).predictions[0]
    used = clipped(predicted, comparison.clip, comparison.on_treated)
    return log_losses(comparison.treated, used)


def out_of_fold_errors(sample: Sample, comparison: Comparison, models: Mapping[int, Any]) -> Floats:
    """Square the errors of some cells' models. The rows of the other cells get zero."""
    features = Features(sample, roles_of(sample)[1:])
    tasks = [outcome_task(features, comparison, cell, model) for cell, model in models.items()]
    errors = np.zeros(sample.n_rows)
    for task, learned in zip(tasks, cross_fit(sample, tasks, n_jobs=1), strict=True):
        errors += task.rows * np.square(sample.y - learned.predictions[0])
    return errors
