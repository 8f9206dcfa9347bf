"""How large a formula would become, counted from its text before anything is expanded."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from contextlib import suppress
from math import comb, prod

from skdid.exceptions import TooLargeError

MAX_TERMS = 10_000
#: formulaic expands a power by listing every tuple of its terms.
_MAX_TUPLES = 1_000_000
#: The transforms whose arguments set how many columns they give.
_WIDE_TRANSFORMS = ("poly", "bs", "cr", "cs", "cc", "hashed")
_WIDTHS = ("degree", "df", "levels")


def check_expansion(text: str, role: str, skeleton: str) -> None:
    """Refuse a formula of too many terms. In its `skeleton`, each call or label is one word."""
    counts = re.sub(r"(\*\*|\^)\s*(\d+)|[\w.]+", _as_count, skeleton.replace("%in%", "/"))
    try:
        while (inner := re.search(r"\(([^()]*)\)", counts)) is not None:
            counts = f"{counts[: inner.start()]}{_count(inner[1])}{counts[inner.end() :]}"
        _count(counts.replace("~", ""))
    except OverflowError:
        shown = text if len(text) < 60 else f"{text[:57]}..."
        raise TooLargeError(
            f"{role}={shown!r} would expand to over {MAX_TERMS:,} terms, with repeated products "
            "counted. Write out the products that you need, or only those of pairs, as in "
            "(a + b + c)**2."
        ) from None
    except ValueError:  # It is malformed, and formulaic says how.
        return


def _as_count(found: re.Match[str]) -> str:
    return f"^{found[2]}" if found[1] else "1"


def _count(flat: str) -> int:
    """Bound the terms of an expression without brackets, whose operands are numbers of terms."""
    total = 0
    for summand in filter(str.strip, re.split(r"[+-]", flat)):
        crossed = 0
        for operator, operand in re.findall(r"([*/]?)([^*/]+)", summand):
            size = prod(map(_count_of_power, operand.split(":")))
            crossed += size + (crossed * size if operator == "*" else 0)
        total += crossed
    if total > MAX_TERMS:
        raise OverflowError
    return total


def _count_of_power(operand: str) -> int:
    size, *powers = map(int, operand.split("^"))
    for power in powers:
        if power > MAX_TERMS or size**power > _MAX_TUPLES:
            raise OverflowError
        size = sum(comb(size, order) for order in range(1, power + 1))
    return size


def requested_width(code: str | None) -> float:
    """Return the number of columns that an expression asks of a polynomial or a spline, or one."""
    arguments = []
    for call in _calls(code, _WIDE_TRANSFORMS):
        arguments += call.args[1:2]
        arguments += [keyword.value for keyword in call.keywords if keyword.arg in _WIDTHS]
    return _largest(arguments)


def spline_degree(code: str | None) -> float:
    """Return the degree that an expression asks of a B-spline, or one."""
    arguments = []
    for call in _calls(code, ["bs"]):
        arguments += call.args[3:4]  # It follows the column, df and knots.
        arguments += [keyword.value for keyword in call.keywords if keyword.arg == "degree"]
    return _largest(arguments)


def _calls(code: str | None, functions: Collection[str]) -> list[ast.Call]:
    calls = [node for node in ast.walk(ast.parse(code or "")) if isinstance(node, ast.Call)]
    return [call for call in calls if ast.unparse(call.func) in functions]


def _largest(arguments: list[ast.expr]) -> float:
    values = [1.0]
    for argument in arguments:
        with suppress(Exception):  # If it is no constant, the transform will say so.
            values.append(float(eval(ast.unparse(argument), {"_float": float})))
    return max(values)
