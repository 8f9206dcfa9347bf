"""The cells of a factorial design: their regression and their table of means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import prod

import numpy as np
import pandas as pd

from skdid._core.regression.linear import LinearFit, least_squares
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.messages import counted
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError


def cell_codes(sample: Sample, roles: Sequence[str]) -> Ints:
    """Number the cells of some binary roles, the first varying fastest."""
    codes = np.zeros(sample.n_rows, dtype=np.intp)
    for bit, role in enumerate(roles):
        codes += sample.values(role).astype(np.intp) << bit
    return codes


def cells_of(sample: Sample, roles: Sequence[str]) -> Groups:
    """Return the cells, all of which must have rows."""
    cells = Groups(cell_codes(sample, roles), 2 ** len(roles))
    empty = np.flatnonzero(cells.counts == 0)
    if empty.size:
        values = ", ".join(
            f"{sample.name(role)}={(empty[0] >> bit) & 1}" for bit, role in enumerate(roles)
        )
        raise IdentificationError(
            f"No effect is identified: none of the {counted(sample.n_rows, 'row')} has "
            f"{values}. Every combination needs rows."
        )
    return cells


def with_interactions(sample: Sample, roles: Sequence[str]) -> Sample:
    """Put all products of the roles before the covariates, the effect first."""
    terms = []
    for size in range(len(roles), 0, -1):
        for subset in combinations(roles, size):
            name = ":".join(sample.name(role) for role in subset)
            product = prod(sample.values(role) for role in subset)
            terms.append(Numeric(name, np.asarray(product)))
    return sample.assign("covariates", *terms, *sample.columns("covariates"))


def regress_on_cells(sample: Sample, roles: Sequence[str]) -> LinearFit:
    """Fit all products of the roles. Fixed effects may take the place of any but the first."""
    rows = with_interactions(sample, roles)
    n_products = 2 ** len(roles) - 1
    effect, *others = (column.name for column in rows.columns("covariates")[:n_products])
    fit = least_squares(rows, spare=others)
    # If an omitted product depends on the effect's, the coefficient stands for both of them.
    is_confounded = not set(others).isdisjoint(fit.all_contexts[0].stands_for)
    if not fit.estimated[0] or (sample.has("absorb") and is_confounded):
        raise IdentificationError(
            f"The fixed effects absorb {effect!r}, so no effect is identified. Absorb coarser ones."
        )
    # A refit forms the products anew. The fit's own columns have lost any singletons.
    covariates = fit.sample.columns("covariates")[n_products:]
    return replace(fit, sample=fit.sample.assign("covariates", *covariates), headline=0)


def difference_table(pre: Floats, post: Floats) -> pd.DataFrame:
    """Tabulate the means of the control and the treated group, with all differences."""
    table = pd.DataFrame({"pre": pre, "post": post}, ["control", "treated"])
    table["difference"] = table["post"] - table["pre"]
    table.loc["difference"] = table.loc["treated"] - table.loc["control"]
    return table
