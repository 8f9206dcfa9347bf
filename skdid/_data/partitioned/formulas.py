"""The formulas that a partition can compute by itself."""

import ast
import re

import numpy as np

from skdid._data.designs.formula import Variable
from skdid.exceptions import ParameterError

#: Besides numpy's universal functions, these give each row a value from that row alone.
_ROW_FUNCTIONS = ("I", "_float", "where", "clip", "round", "nan_to_num", "exp10", "pd.isna")
_ROW_METHODS = ("abs", "between", "clip", "fillna", "isna", "mask", "notna", "round", "where")


def require_row_by_row(variable: Variable) -> None:
    """Refuse an expression that could give a row another value in another partition."""
    if variable.code is None:
        return
    if variable.categorical or not _is_row_by_row(ast.parse(variable.code, mode="eval").body):
        raise beyond_dask(variable)


def beyond_dask(variable: Variable) -> ParameterError:
    return ParameterError(
        "On a Dask frame, a formula takes arithmetic and numeric functions of one row, such as "
        f"log, and C takes only a column. {variable.name!r} is beyond that. Make it a column first."
    )


def _is_row_by_row(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        is_constant = ast.unparse(node) in ("np.nan", "np.inf", "np.pi", "np.e")
        return is_constant or bool(re.fullmatch(r"_\d+\.dt\.\w+", ast.unparse(node)))
    if isinstance(node, ast.Subscript | ast.MatMult):
        return False
    if not isinstance(node, ast.Call):
        return all(map(_is_row_by_row, ast.iter_child_nodes(node)))
    name = ast.unparse(node.func).removeprefix("np.")
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    if not all(map(_is_row_by_row, arguments)):
        return False
    if name in _ROW_FUNCTIONS or _is_elementwise(name):
        return True
    if not (isinstance(node.func, ast.Attribute) and _is_row_by_row(node.func.value)):
        return False
    if node.func.attr == "isin":  # Its argument must not be a column.
        return not re.search(r"\b_\d", " ".join(map(ast.unparse, arguments)))
    # Some keywords, such as a limit on how many values to fill, reach across rows.
    keywords = {keyword.arg for keyword in node.keywords}
    return node.func.attr in _ROW_METHODS and not keywords & {"method", "limit"}


def _is_elementwise(name: str) -> bool:
    return isinstance(function := getattr(np, name, None), np.ufunc) and not function.signature
