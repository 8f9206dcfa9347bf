"""Names as the text of one format."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from skdid._data.schema import Schema

#: Stands for a brace while the HTML is made, where two of them would start the markup of a unit.
BRACE = "\ue000"
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


class Names:
    """Turns names into the text of one format. The user's labels are markup already."""

    def __init__(self, kind: str, labels: dict[str, str]) -> None:
        self.kind = kind
        self.labels = labels
        #: The terms that are the only one of their column, which so can lend them its label.
        self.columns_of_terms: dict[str, str] = {}

    def escape(self, text: Any) -> str:
        if self.kind == "html":
            return str(text).replace("{", BRACE)
        if self.kind == "latex":
            return str(text).translate(_LATEX_ESCAPES)
        return str(text)

    def of(self, name: str) -> str:
        return self.labels.get(name, self.escape(name))

    def of_term(self, term: str, columns: set[str]) -> str:
        """Write a product of columns with a cross. Any other colon is part of a name."""
        if term in columns or term in self.labels:
            return self.of(term)
        if term in self.columns_of_terms:
            return self.labels.get(self.columns_of_terms[term], self.escape(term))
        parts = term.split(":")
        # A dummy ends in "=level", and one of a basis's columns in "[number]".
        variables = [re.sub(r"=.*|\[\d+\]$", "", part) for part in parts]
        if columns.issuperset(variables):
            return " \N{MULTIPLICATION SIGN} ".join(map(self.of, parts))
        return self.of(term)


def variables_of(schema: Schema) -> Iterator[str]:
    """Name the columns of a fit, and the factors of its products."""
    terms = dict(schema.terms)
    for role in schema.roles:
        if role in terms:
            yield from (variable.name for term in terms[role] for variable in term.variables)
        else:
            yield from schema.names_of(role)
