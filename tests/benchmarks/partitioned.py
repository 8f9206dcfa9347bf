"""Time and memory on Parquet files, with two Dask workers: python -m tests.benchmarks.partitioned.

A scan is `frame.sum().compute()` on the columns that the fit uses. A hundred files hold 91 million
rows in about 4 GB.
"""

import argparse
import logging
import re
import tempfile
import time
from pathlib import Path
from statistics import median

import dask.dataframe as dd
import pandas as pd
from dask.distributed import Client, LocalCluster
from sklearn.base import clone

from skdid import TSLS, ConditionalLogit, DoublyRobustATE, TwoStageDiD, WithinFE
from tests.benchmarks.workloads import COVARIATES, staggered_panel

UNITS = 50_000
TWO_WAY = {"absorb": ["unit", "time"], "cluster": "unit"}
TIMING = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": COVARIATES}
PANEL = ["unit", "time", *COVARIATES, "y"]
#: Each model, its outcome, and the columns that it reads.
CASES = {
    "WithinFE": (
        WithinFE(covariates=["treated", *COVARIATES], **TWO_WAY),
        "y",
        [*PANEL, "treated"],
    ),
    "TwoStageDiD": (TwoStageDiD(**TIMING), "y", [*PANEL, "cohort"]),
    "event study": (TwoStageDiD(**TIMING, aggregate="event_study"), "y", [*PANEL, "cohort"]),
    "TSLS": (
        TSLS(endog="y", instruments=COVARIATES[:2], covariates=COVARIATES[2:], **TWO_WAY),
        "treated",
        [*PANEL, "treated"],
    ),
    "ConditionalLogit": (
        ConditionalLogit(group="unit", covariates=COVARIATES),
        "treated",
        ["unit", "treated", *COVARIATES],
    ),
    "DoublyRobustATE": (
        DoublyRobustATE(treatment="treated", covariates=COVARIATES),
        "y",
        ["treated", *COVARIATES, "y"],
    ),
}


def write(folder, n_files):
    for j in range(n_files):
        part = staggered_panel(UNITS, seed=j)[[*PANEL, "cohort", "treated"]]
        part.assign(unit=part["unit"] + UNITS * j).to_parquet(folder / f"{j:03}.parquet")


def write_by_period(files, folder):
    """Write the same rows in as many files, each with one period of a fifth of the units."""
    for start in range(0, len(files), 20):
        rows = pd.concat(map(pd.read_parquet, files[start : start + 20]), ignore_index=True)
        for period, part in rows.groupby("time"):
            part.to_parquet(folder / f"{period:02}-{start:03}.parquet", index=False)


def peak():
    """Return this process's peak memory in MB, and start measuring anew (Linux only)."""
    found = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    Path("/proc/self/clear_refs").write_text("5")
    return found


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def measure(files, memory, name, n_rounds):
    model, y, columns = CASES[name]
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=memory, **options)
    with cluster, Client(cluster) as client:
        frame = dd.read_parquet(files)
        client.run(exec, "import skdid")
        scan = frame[columns].sum().compute
        scan()  # This brings the files into the system's cache.
        client.run(peak), peak()
        times, ratios = [], []
        for _ in range(n_rounds):  # Scans and fits take turns, so that both meet the same load.
            fitted = clone(model)  # The last round's effects must not count in the driver's peak.
            scan_time = seconds(scan)
            times.append(seconds(fitted.fit, frame, y))
            ratios.append(times[-1] / scan_time)
        print(
            f"| {name} | {fitted.n_obs_:,} | {median(times):.1f} | {median(ratios):.1f} "
            f"| {min(ratios):.1f} to {max(ratios):.1f} "
            f"| {max(client.run(peak).values()):,.0f} | {peak():,.0f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["WithinFE", "TwoStageDiD"])
    parser.add_argument("--files", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--folder", type=Path, help="read files that are written already")
    parser.add_argument("--by-period", action="store_true", help="split the rows by period")
    parser.add_argument("--rounds", type=int, default=3, help="how often to time each fit")
    args = parser.parse_args()
    print("| Fit | Rows | Seconds | Scans | Range | Worker, MB | Driver, MB |\n|" + "---|" * 7)
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.folder or Path(temporary)
        if not args.folder:
            write(folder, max(args.files))
        for n_files in args.files:
            files = sorted(folder.glob("*.parquet"))[:n_files]
            if args.by_period:
                (periods := Path(temporary) / str(n_files)).mkdir()
                write_by_period(files, periods)
                files = sorted(periods.iterdir())
            for name in args.cases:
                memory = "3GB" if args.by_period else "1.5GB"
                measure(list(map(str, files)), memory, name, args.rounds)


if __name__ == "__main__":
    main()
