"""A balance table's cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skdid._utils.extras import optional
from skdid._utils.messages import listing
from skdid._utils.params import check_integer
from skdid.exceptions import ParameterError
from skdid.reporting._balance import BalanceTable
from skdid.reporting._tables.names import Names

_OPTIONS = ("digits", "notes", "caption", "tab_label")
_STARS = (0.1, 0.05, 0.01)


def balance_sheet(balance: BalanceTable, names: Names, options: dict[str, Any]) -> Any:
    """Give each arm a column of means, and each treated one its differences from the control."""
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise ParameterError(
            f"A balance table takes the options 'labels', {listing(_OPTIONS)}; got "
            f"{listing(unknown)}."
        )
    digits = options.pop("digits", 3)
    check_integer("digits", digits, 0)
    sizes = balance.arm_sizes
    by_arm = balance.by_arm()
    heads = _heads(sizes.index, names)
    first, _ = next(iter(by_arm.values()))

    def number(value: float) -> str:
        # The means of amounts of money need no decimals.
        return "-" if np.isnan(value) else f"{value:,.{digits if abs(value) < 1000 else 0}f}"

    def difference(row: Any) -> str:
        stars = "*" * sum(row.p_value < level for level in _STARS)
        return f"{number(row.difference)}{stars}\n({number(row.std_error)})"

    columns = {("Mean", heads[0]): [*map(number, first["mean_control"]), f"{sizes.iloc[0]:,}", ""]}
    arms = list(zip(heads[1:], sizes.iloc[1:], by_arm.values(), strict=True))
    for head, size, (rows, _) in arms:
        columns["Mean", head] = [*map(number, rows["mean_treated"]), f"{size:,}", ""]
    for head, _, (rows, test) in arms:
        cells = [*map(difference, rows.itertuples()), "", f"{test.p_value:.3f}".replace("nan", "-")]
        columns["Difference", head if len(arms) > 1 else "Estimate"] = cells
    for head, _, (rows, _) in arms:
        key = ("Difference in SD", head) if len(arms) > 1 else ("Difference", "In SD")
        columns[key] = [*map(number, rows["std_difference"]), "", ""]
    if first["n_obs"].min() < sizes.sum():
        columns["Rows", "All arms"] = [*(f"{n:,}" for n in first["n_obs"]), "", ""]

    rows = [("covariates", names.of(name)) for name in first.index]
    rows += [("stats", "Observations"), ("stats", "Joint test, p-value")]
    cells = pd.DataFrame(columns, pd.MultiIndex.from_tuples(rows))
    less = "$<$" if names.kind == "latex" else "<"
    notes = options.pop("notes", "") or (
        f"Significance levels: * p {less} 0.1, ** p {less} 0.05, *** p {less} 0.01. Standard "
        "errors are in parentheses. SD is the root of the two arms' mean variance. "
        + names.escape(balance.method)
    )
    return optional("maketables", "tables").MTable(cells, notes, rgroup_display=False, **options)


def _heads(arms: pd.Index, names: Names) -> list[str]:
    if list(arms) == [0, 1]:
        return [names.labels.get(head, head) for head in ("Control", "Treated")]
    return [names.of(str(arm)) for arm in arms]
