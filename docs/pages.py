"""Reads a plain Markdown page as a notebook, whose cells are the page's Python blocks."""

import re

from nbformat import v4

#: Runs unseen before a page's code. A warning is shown without the path of the kernel's file.
SETUP = """
import warnings
from textwrap import fill
import pandas
pandas.set_option("display.width", 100, "display.max_columns", None)
warnings.formatwarning = lambda text, kind, *_: fill(f"{kind.__name__}: {text}", 92) + "\\n"
"""
KERNEL = {"name": "python3", "language": "python", "display_name": "Python"}


def as_notebook(text):
    parts = re.split(r"^```python\n(.*?)\n```$", text, flags=re.DOTALL | re.MULTILINE)
    cells = [
        (v4.new_code_cell if j % 2 else v4.new_markdown_cell)(part) for j, part in enumerate(parts)
    ]
    if len(cells) == 1:
        return v4.new_notebook(cells=cells, metadata={"mystnb": {"execution_mode": "off"}})
    setup = v4.new_code_cell(SETUP, metadata={"tags": ["remove-cell"]})
    return v4.new_notebook(cells=[setup, *cells], metadata={"kernelspec": KERNEL})
