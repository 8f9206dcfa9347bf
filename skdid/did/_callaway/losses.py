"""The losses of the learners, over the rows of all treated cells together."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._core.adjustment.losses import (
    out_of_fold_errors,
    out_of_fold_log_losses,
    own_cell_errors,
)
from skdid._core.adjustment.nuisance import Comparison, NuisanceModels
from skdid._data.sample import Sample
from skdid._learning.losses import log_losses
from skdid._linalg.groups import partition, weighted
from skdid._utils.typing import Floats
from skdid.did._callaway.cells import Cell, Comparer, with_mean_weight_one
from skdid.exceptions import IdentificationError, InputError


@dataclass(frozen=True, eq=False)
class CellModels:
    """What predicts new rows in one cell. Its periods are positions on the calendar."""

    cohort: float
    period: float
    base: float
    clean: float
    models: NuisanceModels

    @classmethod
    def of(cls, sample: Sample, cell: Cell, models: NuisanceModels) -> CellModels:
        periods = sample.factor("time").levels
        return cls(cell.cohort, periods[cell.period], periods[cell.base], cell.clean, models)

    def cell_in(self, sample: Sample) -> Cell | None:
        """Return the same cell among other rows, if they have both of its periods."""
        period, base = sample.factor("time").levels.get_indexer([self.period, self.base])
        return Cell(self.cohort, period, base, self.clean) if min(period, base) >= 0 else None


class _Losses(NamedTuple):
    """Each has an entry for each row of a cell."""

    values: Floats
    weights: Floats
    folds: Floats

    @classmethod
    def joined(cls, parts: list[_Losses]) -> _Losses:
        return cls(
            values=np.concatenate([part.values for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            folds=np.concatenate([part.folds for part in parts]),
        )


def held_out_loss(name: str, comparer: Comparer, fitted: Iterable[CellModels]) -> float:
    """Return the mean loss of the learner `name`, as fitted in each cell, on new rows."""
    by_cell = []
    for stored in fitted:
        cell = stored.cell_in(comparer.sample)
        if cell is None:
            continue
        part, comparison = comparer.part_of(cell)
        if not part.n_rows:
            continue
        if name == "propensity_model":
            values = log_losses(comparison.treated, stored.models.predict_propensity(part))
        else:
            predicted = stored.models.predict_outcomes(part)
            values = own_cell_errors(part.y, predicted, comparison.cells.codes)
        by_cell.append(_weighed(name, comparer, part, comparison, values))
    if not any(losses.weights.any() for losses in by_cell):
        raise InputError(
            "No control among these rows is seen in both periods of a treated cell. Hold out whole "
            "units, as GroupKFold does, or use NuisanceSearchCV."
        )
    losses = _Losses.joined(by_cell)
    return float(np.average(losses.values, weights=losses.weights))


def out_of_fold_losses(name: str, comparer: Comparer, cells: Iterable[Cell]) -> Floats:
    """Cross-fit the learner `name` in each cell, and return each fold's mean loss."""
    values, weights, folds = _Losses.joined(list(_out_of_fold(name, comparer, cells)))
    used = weights > 0
    by_fold, _ = partition(folds[used].astype(np.intp))
    return by_fold.means(values[used], weights[used])


def _out_of_fold(name: str, comparer: Comparer, cells: Iterable[Cell]) -> Iterator[_Losses]:
    """Skip the cells that the fit would lose too, unless that is all of them."""
    failure = IdentificationError("No cell has treated units and controls.")
    n_found = 0
    for cell in cells:
        part, comparison = comparer.part_of(cell)
        try:
            comparison.require_every_cell()
            scaled = with_mean_weight_one(part)
            if name == "propensity_model":
                values = out_of_fold_log_losses(scaled, comparison, comparer.propensity_model)
            else:
                models = dict.fromkeys(comparer.modelled_arms, comparer.outcome_model)
                values = out_of_fold_errors(scaled, comparison, models)
        except IdentificationError as error:
            failure = error
            continue
        n_found += 1
        yield _weighed(name, comparer, part, comparison, values)
    if not n_found:
        raise failure


def _weighed(
    name: str, comparer: Comparer, part: Sample, comparison: Comparison, values: Floats
) -> _Losses:
    """Give each loss its weight and fold. An outcome counts only in the arms that have a model."""
    counts = np.ones(part.n_rows)
    if name == "outcome_model":
        counts *= np.isin(comparison.cells.codes, comparer.modelled_arms)
    folds = part.values("folds") if part.has("folds") else np.zeros(part.n_rows)
    return _Losses(values, weighted(counts, part.weights), folds)
