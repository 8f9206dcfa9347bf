"""Running the parts of the study into one table of results."""

import warnings

import pandas as pd
from joblib import Parallel, delayed

from tests.benchmarks.calibration import coverage, size
from tests.samples import ROOT

RESULTS = ROOT / "docs" / "calibration.csv"
DESIGN = ["clusters", "sizes", "treated", "weighted"]
CHUNK = 50
#: Each part's function of a design and a draw, its designs, and its number of draws.
PARTS = {
    "coverage": (coverage.coverage, coverage.DESIGNS, 2000),
    "warning": (coverage.warning, coverage.WARNING_DESIGNS, 500),
    "regression": (size.regression, size.DESIGNS, 1000),
    "staggered": (size.staggered, size.DESIGNS, 1000),
    "cohorts": (size.cohorts, size.DESIGNS, 250),
    "instruments": (size.instruments, size.DESIGNS, 500),
    "multiway": (size.multiway, size.DESIGNS, 500),
    "kernels": (size.kernels, size.KERNEL_DESIGNS, 1000),
    "refitted": (size.refitted, size.DESIGNS, 200),
    "classical": (size.classical, size.DESIGNS, 500),
}


def run_chunk(function, design, draws):
    warnings.simplefilter("ignore")
    cell = (*design, False)[:4]
    return [(*cell, *row) for draw in draws for row in function(design, draw)]


def run(function, designs, draws):
    """Return, for each design, test and option, the percentages of hits and of warnings."""
    chunks = [range(draws)[start : start + CHUNK] for start in range(0, draws, CHUNK)]
    tasks = (delayed(run_chunk)(function, design, chunk) for chunk in chunks for design in designs)
    rows = [row for found in Parallel(-1)(tasks) for row in found]
    rows = pd.DataFrame(rows, columns=[*DESIGN, "name", "option", "hit", "warned"])
    cells = rows.astype({"hit": float, "warned": float}).groupby(
        ["name", "option", *DESIGN], sort=False
    )
    means = (100 * cells.mean()).round(2).rename(columns={"hit": "percent"})
    return means.assign(draws=draws).reset_index()


def read():
    return pd.read_csv(RESULTS).fillna({"sizes": "", "treated": ""})


def update(part, draws=None):
    """Run one part, and replace its rows in the table."""
    function, designs, default = PARTS[part]
    found, table = run(function, designs, draws or default), read()
    table = pd.concat([table[table["part"] != part], found.assign(part=part)])
    order = table["part"].map(list(PARTS).index).to_numpy().argsort(kind="stable")
    table.iloc[order].to_csv(RESULTS, index=False)
