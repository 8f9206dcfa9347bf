"""Formulas: formulaic splits the text into terms, and supplies the transforms.

Only the formula's own text is evaluated. Columns enter it as values under placeholder names, so
neither a label nor a value can ever become code.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.designs.formula_size import check_expansion
from skdid._data.frames.table import Table
from skdid._data.values.parse import with_plain_numbers
from skdid._utils.extras import optional
from skdid._utils.messages import warn
from skdid.exceptions import DataWarning, InputError, ParameterError

_MODULES = {"np": np, "pd": pd}
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\b")
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True, eq=False)
class Variable:
    """One factor of a term: a column, or a formula's expression in some columns."""

    name: str
    labels: tuple[Hashable, ...]
    #: The expression, in which `_0`, `_1`, ... stand for the columns. None is the one column.
    code: str | None = None
    #: Whether the formula declared it categorical, and the base level that it chose.
    categorical: bool = False
    reference: Any = None
    #: What its transforms learned from the training rows, such as a mean or a spline's knots.
    state: dict[str, Any] = field(default_factory=dict)

    def evaluate(self, table: Table, role: str, learning: bool) -> dict[str, pd.Series]:
        """Return its columns by name. A row is missing if any column that it uses is."""
        columns = [table.column(label, role).reset_index(drop=True) for label in self.labels]
        if self.code is None:
            return {self.name: columns[0]}
        inputs = pd.DataFrame({f"_{j}": column for j, column in enumerate(columns)})
        if not _HANDLES_MISSING.search(self.code):
            inputs = inputs.dropna()
        found = self._compute(inputs, self.state if learning else deepcopy(self.state))
        if learning:
            self._require_values(found)
            self._warn_if_rows_interact(inputs, found)
        found = found.reindex(pd.RangeIndex(table.n_rows))
        if found.shape[1] == 1:
            return {self.name: found.iloc[:, 0]}
        return {f"{self.name}[{j + 1}]": found.iloc[:, j] for j in range(found.shape[1])}

    def _compute(self, inputs: pd.DataFrame, state: dict[str, Any]) -> pd.DataFrame:
        formulaic = optional("formulaic", "formula")
        is_logical = re.search("[&|~]", str(self.code))
        names = {**optional("formulaic.transforms", "formula").TRANSFORMS, **_MODULES}
        names["sqrt"] = np.sqrt
        names["log1p"] = np.log1p
        names["_float"] = _as_float
        for name in inputs:  # Small integers would overflow, and booleans would not add up.
            column = with_plain_numbers(inputs[name], name)
            names[name] = column.astype(float) if _is_number(column) and not is_logical else column
        evaluate = optional("formulaic.utils.stateful_transforms", "formula").stateful_eval
        try:
            with np.errstate(all="ignore"):
                value = evaluate(self.code, names, {}, state, formulaic.ModelSpec(formula=[]))
            value = getattr(value, "__wrapped__", value)
            if isinstance(value, pd.Series | pd.DataFrame) or not np.ndim(value):
                found = pd.DataFrame(value, inputs.index)
            else:
                found = pd.DataFrame(value).set_axis(inputs.index)
        except Exception as error:
            raise InputError(
                f"The formula cannot compute {self.name!r}: {type(error).__name__}: {error}"
            ) from error
        if not self.categorical:
            return found
        # A category of whole numbers should be named "2", and not "2.0".
        first = found.iloc[:, 0]
        if not _is_number(first) or (first % 1).any():
            return found
        return found.astype(bool if first.dtype == bool else "Int64").astype(object)

    def _require_values(self, found: pd.DataFrame) -> None:
        """A partition may have no value by chance, but it takes no polynomials."""
        if found.shape[1] > 1 and len(found) and found.isna().all().any():
            raise InputError(
                f"The formula {self.name!r} gives no number for any row in some of its columns, as "
                "a polynomial does whose degree is too high for the data. Lower the degree."
            )

    def _warn_if_rows_interact(self, inputs: pd.DataFrame, found: pd.DataFrame) -> None:
        """Check on a few rows that `predict` will give a row the value that it has here."""
        some = slice(1, None, max(len(inputs) // 20, 2))
        if len(inputs) < 3:
            return
        try:
            again = self._compute(inputs.iloc[some], deepcopy(self.state))
            same = again.astype(object).equals(found.iloc[some].astype(object))
            same = same or np.allclose(
                again.astype(float), found.iloc[some].astype(float), 1e-9, equal_nan=True
            )
        except (TypeError, ValueError):
            same = False
        if not same:
            warn(
                f"In the formula, a row's {self.name!r} depends on the other rows, whatever their "
                "unit or order, and predict cannot repeat it. Use a transform that learns, such as "
                "center(x) or scale(x), or make the column yourself.",
                DataWarning,
            )


def is_formula(columns: Any, table: Table | None = None) -> bool:
    is_text = isinstance(columns, str) and columns.lstrip().startswith("~")
    return is_text and (table is None or columns not in table)


def parse_formula(text: str, role: str) -> list[tuple[Variable, ...]]:
    """Return each term's variables. Their labels are the names as they were written."""
    formulaic = optional("formulaic", "formula")
    if role == "offset" and re.search(r"[-+*/]", _outermost(text)):  # It is one term: arithmetic.
        text = f"~ I({text.strip()[1:].strip()})"
    _refuse_other_dialects(text, role)
    check_expansion(text, role, _skeleton(text))
    safe, labels = _without_backticks(text)
    try:
        terms = [term.factors for term in formulaic.Formula(safe)]
        # Each subtraction, other than of the constant, must change the terms before it.
        for minus in re.finditer(r"-(?!\s*[01]\b)[^+-]+", _outermost(safe)):
            before, after = (formulaic.Formula(f"{safe[:at]} + 1") for at in minus.span())
            if list(before) == list(after):
                raise ParameterError(
                    f"In {role}={text!r}, the minus sign removes a term that is not there. For a "
                    "difference or a negative, write I(a - b) or I(-a)."
                )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = _with_backticks(str(error).splitlines()[0], labels)
        raise ParameterError(f"{role}={text!r} is not a valid formula. {reason}") from None
    has_constant = any(list(map(str, term)) == ["1"] for term in terms)
    if role == "covariates" and not has_constant:
        raise ParameterError(
            f"{role}={text!r} removes the constant, which a formula cannot do here. Leave that "
            "out, and set fit_intercept=False if the estimator has it."
        )
    factors = {factor.expr: factor for term in terms for factor in term if factor.expr != "1"}
    variables = {expr: _variable(factor, labels) for expr, factor in factors.items()}
    return [tuple(variables[f.expr] for f in term) for term in terms if term[0].expr != "1"]


def _without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Give each label in backticks a plain name, since formulaic reads some as code or numbers."""
    names: dict[str, str] = {}

    def plain_name(found: re.Match[str]) -> str:
        label = found[2]
        if label is None:  # It is text in quotes.
            return found[0]
        if label.isascii() and label.isidentifier() and not (iskeyword(label) or label in _MODULES):
            return label  # So it is the same variable with and without backticks.
        return names.setdefault(label, f"_label_{len(names)}_")

    safe = _QUOTED.sub(plain_name, text)
    return safe, {name: label for label, name in names.items()}


def _with_backticks(text: str, labels: Mapping[str, str]) -> str:
    return re.sub(r"_label_\d+_", lambda x: f"`{labels[x[0]]}`" if x[0] in labels else x[0], text)


def _skeleton(text: str) -> str:
    """Replace each label, text and call by one letter, which leaves the formula's own operators."""
    text = _QUOTED.sub("q", text)
    pieces = []
    depth = 0
    for position, character in enumerate(text):
        is_call = character == "(" and re.fullmatch(r"\w", text[position - 1 : position])
        if character == "{" or is_call or (depth and character == "("):
            depth += 1
        elif depth and character in ")}":
            depth -= 1
            pieces.append("q")
        elif not depth:
            pieces.append(character)
    return "".join(pieces)


def _outermost(text: str) -> str:
    """Blank out what lies in quotes or brackets, and keep the length."""

    def blank(found: re.Match[str]) -> str:
        return "q" * len(found[0])

    return _replace_inside_out(r"[({][^(){}]*[)}]", blank, _QUOTED.sub(blank, text))


def _replace_inside_out(pattern: str, replacement: Any, text: str) -> str:
    """Replace until nothing changes, so that a pattern for innermost brackets reaches all."""
    while (replaced := re.sub(pattern, replacement, text)) != text:
        text = replaced
    return text


def _refuse_other_dialects(text: str, role: str) -> None:
    bare = _QUOTED.sub("q", text)
    outer = _replace_inside_out(r"(?<=\w)\([^()]*\)|\{[^{}]*\}", "q", bare)
    # By pattern: the text in which it is sought, with or without the calls, and the mend.
    mends: Mapping[str, tuple[str, str]] = {
        r"\|": (outer, "Name fixed effects in absorb, and instruments in instruments."),
        r"~.*~|(^|[\s~+(])\.($|[\s+)-])": (outer, "It lists this role's terms after one ~."),
        r"\w\s*(\^|\*\*)": (outer, "Write a power as I(x**2), and a product as a:b."),
        r"\w\([^()]*\^": (bare, "Write a power as I(x**2)."),
        r"#|\bi\(": (bare, "Write a category as C(g), a product as a:b, and all three as a*b."),
        r"\blag\(": (bare, "A formula knows no units or periods. Make the lag a column."),
    }
    for pattern, (searched, mend) in mends.items():
        if re.search(pattern, searched):
            raise ParameterError(f"{role}={text!r} is not in skdid's form. {mend}")


def _variable(factor: Any, labels: Mapping[str, str]) -> Variable:
    if factor.eval_method.value == "lookup":
        label = labels.get(factor.expr, factor.expr)
        return Variable(label, (label,))
    written = _with_backticks(factor.expr, labels)
    tree = ast.parse(_QUOTED.sub(lambda m: m[1] or f"Q({m[2]!r})", written), mode="eval").body
    name = written.replace("`", "")
    reference = None
    categorical = False
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
        categorical = True
        reference = _reference(tree)
        tree = tree.args[0]
        name = ast.unparse(tree)
    columns = _Columns()
    code = ast.unparse(columns.visit(tree))
    if not columns.labels:
        raise ParameterError(f"The formula's term {factor.expr!r} uses no column. Leave it out.")
    if code == "_0":
        return Variable(columns.labels[0], tuple(columns.labels), None, categorical, reference)
    return Variable(name, tuple(columns.labels), code, categorical, reference)


def _reference(call: ast.Call) -> Any:
    """Read the base level from C(g, reference=...), or from formulaic's own spellings of that."""
    options = [*call.args[1:], *(k.value for k in call.keywords)]
    known = all(k.arg in ("reference", "base", "contrasts") for k in call.keywords)
    if not options:
        return None
    if known and len(options) == 1:
        if not isinstance(option := options[0], ast.Call):
            try:
                return ast.literal_eval(option)
            except ValueError:
                pass
        elif ast.unparse(option.func) in ("Treatment", "contr.treatment"):
            return _reference(ast.Call(option.func, [option, *option.args], option.keywords))
    raise ParameterError(
        f"In {ast.unparse(call)}, C takes a column and at most its base level, as in "
        "C(region, reference='west'). Other contrasts are available after the fit, from lincom."
    )


class _Columns(ast.NodeTransformer):
    """Replaces each column by a placeholder. A name is a column unless it is called."""

    def __init__(self) -> None:
        self.labels: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._placeholder(node.id)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """numpy would add two conditions as a logical or."""
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = (
                ast.Call(ast.Name("_float"), [side], []) for side in (node.left, node.right)
            )
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(function := node.func, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._placeholder(str(node.args[0].value))
        if function.id == "bs" and "extrapolation" not in [k.arg for k in node.keywords]:
            node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        node.func = ast.Constant(None)  # Hide the function's name while the arguments are visited.
        self.generic_visit(node)
        node.func = function
        return node

    def _placeholder(self, label: str) -> ast.Name:
        if label not in self.labels:
            self.labels.append(label)
        return ast.Name(f"_{self.labels.index(label)}")


def _as_float(value: Any) -> Any:
    return value.astype(float) if hasattr(value, "dtype") and _is_number(value) else value


def _is_number(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
