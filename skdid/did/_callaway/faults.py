"""What the cells' models did wrong, said once for all cells."""

from __future__ import annotations

from dataclasses import replace

from skdid._core.adjustment.avoidable import Estimated
from skdid._core.adjustment.faults import harmful_error, on_outcomes, on_propensity
from skdid._learning.judging import Fault, warn_of_faults
from skdid._utils.messages import counted, listing, warn
from skdid.did._callaway.averages import Averages
from skdid.exceptions import CollinearityWarning, OverlapWarning


def warn_of_models(averages: Averages, method: str) -> None:
    sample = averages.sample
    aggregation = averages.aggregation
    known = averages.known

    def names(cells: list[int]) -> str:
        shown = listing((aggregation.cell_name(sample, c) for c in cells), 3)
        return f"{counted(len(cells), 'cell')} ({shown})"

    clipped = [cell for cell, estimate in known.items() if estimate.n_clipped]
    if clipped:
        most = max(known[cell].n_clipped for cell in clipped)
        warn(
            f"Overlap is poor in {names(clipped)}: in one cell, up to "
            f"{counted(most, 'propensity score')} above "
            "1 - clip. Such units have no like controls. Use fewer covariates, or leave them out.",
            OverlapWarning,
        )

    def in_cell(cell: int, fault: Fault | None) -> Fault | None:
        if fault is None:
            return None
        where = aggregation.cell_name(sample, cell)
        return fault._replace(finding=f"{fault.finding} That is in the cell {where!r}.")

    propensity = [in_cell(cell, estimate.propensity_fault) for cell, estimate in known.items()]
    outcomes = [in_cell(cell, estimate.outcome_fault) for cell, estimate in known.items()]
    outcomes.append(_harmful_error(averages))
    warn_of_faults(
        sample, on_propensity(propensity, method), on_outcomes("outcome_model", outcomes, method)
    )

    reduced = [cell for cell, estimate in known.items() if estimate.omitted]
    if reduced:
        omitted = dict.fromkeys(name for c in reduced for name in known[c].omitted)
        warn(
            f"Omitted {listing(omitted)} in {names(reduced)}: constant or collinear with earlier "
            "columns there, or among the controls there. Remove such columns to silence this "
            "warning.",
            CollinearityWarning,
        )


def _harmful_error(averages: Averages) -> Fault | None:
    """Judge the overall effect, in which a bias adds up that is lost in each cell's noise."""
    improved = {
        cell: estimate._replace(
            effect=estimate.improved.effect, influence=estimate.improved.influence
        )
        for cell, estimate in averages.known.items()
        if estimate.improved
    }
    if not improved:
        return None
    better = replace(averages, known=averages.known | improved)
    return harmful_error(_overall(averages), _overall(better))


def _overall(averages: Averages) -> Estimated:
    """The overall effect is the last parameter. The scores leave out any that have no estimate."""
    params, scores = averages.params_and_scores
    return Estimated(params[-1:], scores.totals(averages.sample.blocks)[:, -1:])
