"""The marks on standard errors that a fit distrusts."""

from __future__ import annotations

from typing import Any, NamedTuple

from skdid.inference._estimates import FEW_CLUSTERS, ONE_CLUSTER, SKEWED
from skdid.reporting._models import has_estimates


class _Footnote(NamedTuple):
    sign: str
    latex_sign: str
    text: str


_FOOTNOTES = {
    FEW_CLUSTERS: _Footnote(
        "\N{DOUBLE DAGGER}",
        r"$^\ddagger$",
        "Few clusters or rows carry the term, so its standard error is likely too small.",
    ),
    ONE_CLUSTER: _Footnote(
        "\N{DAGGER}",
        r"$^\dagger$",
        "The term lies in a single cluster, so its standard error is too small.",
    ),
    SKEWED: _Footnote(
        "\N{SECTION SIGN}",
        r"$^\S$",
        "The errors are too skewed for the rows that carry the term, so its test is unreliable.",
    ),
}


def mark_doubts(table: Any, models: list[Any], kind: str) -> None:
    """Put a sign after each standard error that its fit distrusts, and explain it in the notes."""
    rows = {
        term: position for position, (part, term) in enumerate(table.df.index) if part == "coef"
    }
    footnotes = {}
    for column, model in enumerate(models):
        if not has_estimates(model):
            continue
        for term, doubt in model._estimates.doubts().items():
            if doubt and term in rows and term in model.summary().index:
                footnote = _FOOTNOTES[doubt]
                sign = footnote.latex_sign if kind == "latex" else footnote.sign
                table.df.iloc[rows[term], column] += sign
                footnotes[sign] = f"{sign} {footnote.text}"
    table.notes = " ".join([table.notes, *footnotes.values()])
