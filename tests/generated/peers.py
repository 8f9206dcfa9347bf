"""Compare skdid with R on generated designs: `python -m tests.generated.peers --seed 7`.

It needs Rscript, with fixest, did, DRDID, plm and jsonlite. With `--store`, it also writes the
designs and R's numbers to the sample that the quick tests check without R.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from tests.generated import r_sample
from tests.generated.checks import GENERATORS
from tests.generated.design import Scale, refused, results
from tests.generated.r_calls import TRANSLATORS

#: The peers' solvers stop at about 1e-7 of a standard error.
TOLERANCE = 1e-5
#: From R's names of terms to skdid's.
TERMS = {
    r"^fit_": "",
    r"^kind": "kind=",
    r"^lag\(y, 1\)": "y_lag1",
    r"^.*::": "event_time=",
}


def translations(names, seed, per_estimator):
    """Yield the designs that skdid fits, with their calls in R."""
    for name in names:
        found = 0
        for number in count(seed):
            rng = np.random.default_rng([number, len(name)])
            # did refuses small cohorts.
            scale = Scale(ample=name == "CallawaySantAnna" or bool(number % 2))
            design = GENERATORS[name](name, rng, scale)
            # The stored sample has these digits.
            translation = TRANSLATORS[name](design.with_data(design.data.round(3)), rng)
            if translation and not refused(translation.design.fit()):
                yield f"{name} {number}", translation
                found += 1
            if found == per_estimator:
                break


def run_r(rscript, cases):
    """Return the packages' versions, and by call the table of terms or the text of R's error."""
    calls = {}
    with tempfile.TemporaryDirectory() as folder:
        for label, case in cases.items():
            case.design.data.to_csv(Path(folder, f"{label}.csv"), index=False)
            for kind, own in (("same", case), ("usual", case.usual)):
                if own:
                    calls[f"{label} {kind}"] = {"data": f"{label}.csv", "code": own.call}
        Path(folder, "calls.json").write_text(json.dumps(calls))
        subprocess.run([rscript, Path(__file__).with_suffix(".R"), folder], check=True)
        output = json.loads(Path(folder, "results.json").read_text())
    return output["versions"], {key: as_table(found) for key, found in output["results"].items()}


def as_table(found):
    if isinstance(found, str):
        return found
    table = pd.DataFrame(found).set_index("term").astype(float)
    for pattern, replacement in TERMS.items():
        table = table.rename(lambda term, old=pattern, new=replacement: re.sub(old, new, term))
    return table


def gaps(design, theirs):
    """Return the differences on the terms that both have, in skdid's standard errors."""
    ours = results(design.fit()).dropna()
    terms = ours.index.intersection(theirs.dropna().index)
    return (theirs.loc[terms] - ours.loc[terms]).div(ours.loc[terms, "std_error"], axis=0)


def verdict(label, case, found):
    """Say whether a design agrees, and by what share its convention moves a standard error."""
    row = {"estimator": label.split()[0], "convention": case.convention, "moved": np.nan}
    theirs = found[f"{label} same"]
    if isinstance(theirs, str):
        print(f"{label}: R refuses. {theirs.splitlines()[0]}")
        return row | {"verdict": "R refuses"}
    gap = gaps(case.design, theirs)
    if gap.empty:
        return row | {"verdict": "no variance"}
    if case.usual:
        usual = gaps(case.usual.design, found[f"{label} usual"])
        row["moved"] = usual["std_error"].abs().max()
    judged = gap if case.errors_agree else gap[["estimate"]]
    if judged.abs().max(axis=None) < TOLERANCE:
        return row | {"verdict": "agrees"}
    print(f"{label} differs: {case.call}\n{gap.abs().max().to_dict()}")
    return row | {"verdict": "differs"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True, help="the first seed")
    parser.add_argument("--designs", type=int, default=50, help="how many for each estimator")
    parser.add_argument("--estimators", nargs="+", choices=TRANSLATORS, default=list(TRANSLATORS))
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()

    cases = dict(translations(options.estimators, options.seed, options.designs))
    versions, found = run_r(options.rscript, cases)
    table = pd.DataFrame([verdict(label, case, found) for label, case in cases.items()], cases)
    print(versions, pd.crosstab(table["estimator"], table["verdict"]), sep="\n\n", end="\n\n")
    print("The share by which a convention moves a standard error:")
    print(table.dropna().groupby("convention")["moved"].agg(["size", "median", "max"]).round(4))
    if options.store:
        agreed = table.index[table["verdict"] == "agrees"]
        r_sample.write(versions, {x: (cases[x], found[f"{x} same"]) for x in agreed})
    return int((table["verdict"] == "differs").any())


if __name__ == "__main__":
    sys.exit(main())
