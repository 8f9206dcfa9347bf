"""Fitting a table to the width of a LaTeX page.

Widths are estimated from the characters, in points of a 10-point font.
"""

from __future__ import annotations

import math
import re
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

#: The text of LaTeX's article class is this wide, and most other pages are wider.
_PAGE = 345
_COLUMN_GAP = 6
#: The fonts to try, with the widths of their characters beside those of the normal one.
_FONTS = {"": 1.0, r"\small": 0.925, r"\footnotesize": 0.85}
#: Text is broken into lines of about so many characters: in a cell or its head, and in the stub.
_CELL_CHARACTERS = 12
_STUB_CHARACTERS = 26
_COMMAND = re.compile(r"\\[a-zA-Z]+")


def as_latex(table: Any, max_columns: int | None) -> str:
    """Break long text into lines, then shrink the font, and then set columns below each other."""
    n_columns = table.df.shape[1]
    if max_columns is None and _width(table.df) <= _PAGE:
        return table.make(type="tex")
    cells = _wrapped(table.df)
    counts = range(1, n_columns + 1) if max_columns is None else [-(-n_columns // max_columns)]
    for n_blocks in counts:
        blocks = [cells.iloc[:, part] for part in np.array_split(range(n_columns), n_blocks)]
        widest = max(map(_width, blocks))
        font = next((font for font, scale in _FONTS.items() if scale * widest <= _PAGE), None)
        if font is not None:
            break
    return _stacked(table, blocks, list(_FONTS)[-1] if font is None else font)


def _stacked(table: Any, blocks: list[pd.DataFrame], font: str) -> str:
    """Only the last block has the notes. A caption, if there is one, stands above them all."""
    style = {"group_intro": font or None}
    texts = []
    for block in blocks:
        part = copy(table)
        part.df = block
        part.notes = table.notes if block is blocks[-1] else None
        if block is not blocks[0]:
            part.caption = part.tab_label = None
        texts.append(part.make(type="tex", tex_style=style))
    first, end, _ = texts[0].partition("\n\\end{table}")
    if len(texts) > 1 and not end:  # Outside a float, each block starts a paragraph.
        first = f"\\noindent\n{first}"
    return "\n\n\\medskip\n\\noindent\n".join([first, *texts[1:]]) + end


def _wrapped(cells: pd.DataFrame) -> pd.DataFrame:
    def in_cell(text: Any) -> Any:
        return _in_lines(text, _CELL_CHARACTERS)

    cells = cells.astype(object).map(in_cell)
    cells = cells.rename(index=lambda text: _in_lines(text, _STUB_CHARACTERS), level=-1)
    # A head that spans several columns has their room.
    heads = cells.columns.to_frame(index=False)
    for level in heads:
        spans = _spans(heads[level])
        pairs = zip(heads[level], spans, strict=True)
        heads[level] = [_in_lines(head, _CELL_CHARACTERS * span) for head, span in pairs]
    columns = pd.MultiIndex.from_frame(heads) if heads.shape[1] > 1 else pd.Index(heads.iloc[:, 0])
    return cells.set_axis(columns, axis=1)


def _spans(heads: pd.Series) -> pd.Series:
    """Count, for each head, the neighbours that are the same."""
    return heads.groupby((heads != heads.shift()).cumsum()).transform("size")


def _in_lines(text: Any, width: int) -> Any:
    """Break at spaces, and after underscores. Groups and mathematics must stay on one line."""
    is_markup = isinstance(text, str) and re.search(r"\{[^{}]*\s[^{}]*\}|\$[^$]*\s[^$]*\$", text)
    if not isinstance(text, str) or "\n" in text or is_markup or len(text) <= width:
        return text
    lines = [""]
    for word in re.split(r"(?<= )|(?<=\\_)", text):
        if lines[-1] and len((lines[-1] + word).rstrip().replace("\\", "")) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(line.strip() for line in lines)


def _width(cells: pd.DataFrame) -> float:
    """maketables gives all columns the width of the widest."""
    # A panel's title stands in the stub too. The names of the other groups are short, and hidden.
    stub = max(_width_of_text(text) for row in cells.index for text in row)
    widths = list(map(_width_of_text, cells.to_numpy().ravel()))
    heads = cells.columns.to_frame(index=False)
    for level in heads:
        pairs = zip(heads[level], _spans(heads[level]), strict=True)
        widths += [_width_of_text(head) / span for head, span in pairs]
    return stub + cells.shape[1] * (max(widths) + _COLUMN_GAP)


def _width_of_text(text: Any) -> float:
    lines = (re.sub(r"[\\{}$^]", "", _COMMAND.sub("x", line)) for line in str(text).split("\n"))
    return max(math.fsum(map(_width_of_character, line.strip())) for line in lines)


def _width_of_character(character: str) -> float:
    if character in ".,:;il!'|- fjrt()":
        return 3.5
    return 7.8 if character.isupper() or character in "mw=" else 5.1
