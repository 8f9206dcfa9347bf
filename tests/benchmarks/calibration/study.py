"""Running the parts of the study into one table of results."""

import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.benchmarks.calibration import coverage, placebo_laws, random_designs, size
from tests.samples import ROOT

RESULTS = ROOT / "docs" / "calibration.csv"
SHAPE = ["clusters", "sizes", "treated", "weighted"]
COLUMNS = ["part", "name", "option", "design", *SHAPE, "percent", "warned", "silent", "draws"]
CHUNK = 50
SEED = 3
#: The parts with fixed designs: a function of a design and a draw, the designs, and the draws.
FIXED = {
    "coverage": (coverage.coverage, coverage.DESIGNS, 2000),
    "regression": (size.regression, size.DESIGNS, 1000),
    "staggered": (size.staggered, size.DESIGNS, 1000),
    "cohorts": (size.cohorts, size.DESIGNS, 250),
    "instruments": (size.instruments, size.DESIGNS, 500),
    "multiway": (size.multiway, size.DESIGNS, 500),
    "kernels": (size.kernels, size.KERNEL_DESIGNS, 1000),
    "refitted": (size.refitted, size.DESIGNS, 200),
    "classical": (size.classical, size.DESIGNS, 500),
}
#: The parts with random designs: a family, and the number of its designs.
RANDOM = {
    "cross_sections": (random_designs.cross_sections, 28),
    "clustered_trials": (random_designs.clustered_trials, 30),
    "event_studies": (random_designs.event_studies, 20),
    "judges": (random_designs.judges, 12),
    "few_instruments": (random_designs.few_instruments, 16),
    "series": (random_designs.series, 30),
    "dynamic_panels": (random_designs.dynamic_panels, 14),
    "other_tests": (random_designs.other_tests, 10),
    "placebo_laws": (placebo_laws.placebo_laws, 16),
    "switches": (random_designs.switches, 24),
    "feedback": (random_designs.feedback, 14),
}
PARTS = [*RANDOM, *FIXED]
DRAWS = 200
#: A design gets four times its draws, and then twelve, while some test meets these conditions.
SUSPECTS = {1: "silent > 8 or (percent < 7.5 and warned > 50)", 4: "silent > 8.5", 12: None}


def fixed_chunk(function, design, draws):
    warnings.simplefilter("ignore")
    cell = (*design, False)[:4]
    return [(*cell, *row[:3]) for draw in draws for row in function(design, draw)]


def run_fixed(part, draws=None):
    """Return, for each design, test and option, the percentage of hits."""
    function, designs, default = FIXED[part]
    draws = draws or default
    chunks = [range(draws)[start : start + CHUNK] for start in range(0, draws, CHUNK)]
    tasks = (
        delayed(fixed_chunk)(function, design, chunk) for chunk in chunks for design in designs
    )
    rows = [row for found in Parallel(-1)(tasks) for row in found]
    rows = pd.DataFrame(rows, columns=[*SHAPE, "name", "option", "percent"])
    cells = rows.astype({"percent": float}).groupby(["name", "option", *SHAPE], sort=False)
    return (100 * cells.mean()).round(2).assign(draws=draws).reset_index()


def run_design(part, number, draws=DRAWS, seed=SEED):
    """Return, for each test of a random design, how often it rejects, warns, and is silent."""
    key = [seed, zlib.crc32(part.encode()), number]
    description, draw = RANDOM[part][0](np.random.default_rng(key))
    rows, done = [], 0
    for multiple, suspect in SUSPECTS.items():
        numbers, done = range(done, multiple * draws), multiple * draws
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows += [row for n in numbers for row in draw(np.random.default_rng([*key, n + 1]))]
        found = pd.DataFrame(rows, columns=["name", "option", "percent", "warned"])
        found = found.astype({"percent": float, "warned": float}).dropna()
        found["silent"] = found["percent"] * (1 - found["warned"])
        cells = found.groupby(["name", "option"], sort=False)
        table = (100 * cells.mean()).round(2).assign(draws=cells.size(), design=description)
        if suspect and table.query(suspect).empty:
            break
    return table[table["draws"] >= draws / 2].reset_index()


def run_random(part, draws=None, seed=SEED):
    tasks = (delayed(run_design)(part, n, draws or DRAWS, seed) for n in range(RANDOM[part][1]))
    return pd.concat(Parallel(-1)(tasks))


def read():
    return pd.read_csv(RESULTS, dtype={"clusters": "Int64"}).reindex(columns=COLUMNS)


def update(part, draws=None):
    """Run one part, and replace its rows in the table."""
    found = (run_random if part in RANDOM else run_fixed)(part, draws)
    table = read()
    table = pd.concat([table[table["part"] != part], found.assign(part=part)])
    order = table["part"].map(PARTS.index).to_numpy().argsort(kind="stable")
    table.iloc[order].astype({"clusters": "Int64"}).to_csv(RESULTS, index=False)
