"""A sample of R's numbers. Its data is stored too, so that the generators are free to change."""

import json
import re
from pathlib import Path

import pandas as pd

import skdid
from tests.generated.design import Design

NUMBERS = Path(__file__).parents[1] / "reference" / "r_sample.json"
DATA = NUMBERS.with_suffix(".csv.gz")


def write(versions, cases):
    """`cases` holds, by label, a translation and R's table of terms."""
    entries, frames = {}, {}
    for label, (case, theirs) in cases.items():
        model = case.design.model
        defaults = type(model)().get_params()
        params = {k: v for k, v in model.get_params(deep=False).items() if v != defaults[k]}
        if not isinstance(model.cov_type, str):
            params["cov_type"] = [type(model.cov_type).__name__, model.cov_type.get_params()]
        columns = ["estimate", "std_error"] if case.errors_agree else ["estimate"]
        entries[label] = {
            "call": case.call,
            "params": params,
            "weights": case.design.weights,
            "terms": theirs.dropna()[columns].to_dict(),
        }
        named = set(re.findall(r"\w+", f"y {case.call} {params}"))
        frames[label] = case.design.data.loc[:, case.design.data.columns.isin(named)]
    lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
    NUMBERS.write_text(f'{{"versions": {json.dumps(versions)},\n' + ",\n".join(lines) + "}\n")
    data = pd.concat(frames, names=["design", None]).droplevel(1)
    data.to_csv(DATA, float_format="%.10g", compression={"method": "gzip", "mtime": 0})


def labels():
    return [label for label in json.loads(NUMBERS.read_text()) if label != "versions"]


def read():
    """Return, by label, the design and R's table of terms."""
    entries = json.loads(NUMBERS.read_text())
    found = {}
    for label, data in pd.read_csv(DATA, low_memory=False).groupby("design"):
        params = entries[label]["params"]
        if isinstance(params.get("cov_type"), list):
            kernel, arguments = params["cov_type"]
            params["cov_type"] = getattr(skdid, kernel)(**arguments)
        if params.get("absorb"):  # JSON has no tuples, which stand for interactions.
            params["absorb"] = [tuple(x) if isinstance(x, list) else x for x in params["absorb"]]
        design = Design(getattr(skdid, label.split()[0])(**params), data, entries[label]["weights"])
        found[label] = design, pd.DataFrame(entries[label]["terms"])
    return found
