"""Reading the mends and the claims out of skdid's messages."""

import ast
import re

import numpy as np

#: The sentences that give advice start with one of these.
_ADVICE = re.compile(r"\b(Use|Set|set|Fit|Under|such as|with)\b")
_SETTING = re.compile(r"\b(\w+)=('\w+'|True|False|None|\[[-\d, ]+\]|\d+)")


def settings_advised(message, model):
    """List the parameters that a message tells the user to set, unless it attaches a condition."""
    found = []
    for sentence in re.split(r"(?<=\.) ", message):
        advice = _ADVICE.search(sentence)
        if advice and " if " not in sentence:
            text = sentence[advice.start() :]
            for setting in _SETTING.finditer(text):
                name, value = setting.groups()
                if name not in model.get_params():
                    continue
                # "a=1 and b=2" is one mend, and "a=1 or b=2" is two.
                if not (found and re.search(rf"{_SETTING.pattern} and $", text[: setting.start()])):
                    found.append({})
                found[-1][name] = ast.literal_eval(value)
    return found


def mends(message, design):
    """List the designs that a user would try after reading the message."""
    model = design.model
    found = [design.with_params(**setting) for setting in settings_advised(message, model)]
    if message.startswith("Omitted") and "Remove such columns" in message:
        named = re.findall(r"'(\w+)'", message.partition(":")[0])
        if named and set(named) <= set(model.covariates):
            kept = [column for column in model.covariates if column not in named]
            found.append(design.with_params(covariates=kept))
    return found


def is_followed_already(message, model):
    """Say whether a message advises this very estimator, with the settings that it has."""
    params = model.get_params()
    settings = settings_advised(message, model)
    named = re.findall(r"[A-Z][a-z]+[A-Z]\w+", message.partition(". ")[2])
    return (
        bool(settings)
        and all(setting.items() <= params.items() for setting in settings)
        and (not named or type(model).__name__ in named)
        and not ("universal base" in message and params.get("base_period") == "varying")
        and not ("one reference" in message and np.size(params.get("reference")) > 1)
    )


def gist(message):
    """Return what a message is about, without its advice and its counts."""
    return re.sub(r"\d[\d,.]*", "N", message.partition(". ")[0])


def check_claims(message, design):
    """A message that blames the data must be right about it."""
    data = design.data
    if re.match(r"None of the .* is treated", message):
        assert not (data["time"] >= data["start"]).any(), f"Some rows are treated: {message}"
    if message.startswith("No unit is never treated"):
        assert np.isfinite(data["start"]).all(), f"Some units are never treated: {message}"
