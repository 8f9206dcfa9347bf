"""Recognising the notation of Stata, fixest or R in the name of a column that was not found."""

import re

#: A variable's name, after any of Stata's prefixes (i., c., ib2.) or fixest's i(.
_NAME = r"(?:\b[ic]b?\d*\.|\bi\()?([^\W\d]\w*)"


def translated(key: str, role: str) -> str:
    """Say how skdid writes what `key` means; nothing if it is no such notation."""
    names = re.findall(_NAME, key)
    if role in ("y", "sample_weight") or not names:
        return ""
    takes_ids = role in ("absorb", "absorb_slopes", "cluster")
    # fixest's state[year], and Stata's state#c.year.
    is_slope = len(names) == 2 and (re.fullmatch(r"\w+\[+\w+\]+", key) or "#c." in key)
    if is_slope and takes_ids:
        return f"For a slope in each group, write absorb_slopes={{{names[0]!r}: {names[1]!r}}}."
    is_formula = "~" in key or (re.search(r"[+*]|\w\(", key) and not key.startswith("i("))
    if is_formula and takes_ids:
        return f"{role} takes a list of columns, in which a tuple is an interaction."
    if is_formula:
        return "A formula is one text that starts with ~ and has no outcome: '~ a * log(b)'."
    if len(names) > 1 and re.search(r"[\^#:]", key):
        return f"For an interaction, write {role}=[{tuple(names)!r}]."
    if re.match(r"i(b?\d*\.|\()", key):
        form = repr(names[0]) if takes_ids else f"'~ C({names[0]})'"
        return f"For a category, write {role}={form}."
    if key.startswith("c."):
        return f"Write the column's name alone: {names[0]!r}."
    return ""
