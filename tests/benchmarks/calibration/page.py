"""The manual's tables on calibration, made from the results."""

import re
from pathlib import Path

from tests.samples import ROOT

PAGE = ROOT / "docs" / "calibration.md"
VALIDATION = ROOT / "docs" / "validation.md"
TEMPLATE = Path(__file__).with_name("page.txt")
#: A 95% interval should cover at least this percentage of samples.
LOW = 93.5
#: A 5% test that rejects at most this percentage of true nulls needs no warning.
HOLDS = 6
FAMILIES = {
    "cross_sections": "Independent rows, under regressions and `DoublyRobustATE`",
    "clustered_trials": "Treatment by cluster, with their covariates or in matched sets",
    "event_studies": "Event studies with few or many controls",
    "judges": "Judges: `TSLS`, `LIML`, `IVGMM`, `JIVE`, `anderson_rubin_test`",
    "few_instruments": "Up to twelve numeric instruments: `TSLS`, `LIML`",
    "series": "`NeweyWest` and `DriscollKraay`",
    "dynamic_panels": "`ArellanoBond`",
    "feedback": "`ArellanoBond` with regressors that respond to errors, also as system GMM",
    "switches": "`SwitchingDiD` and `LocalProjectionDiD`",
    "other_tests": "Joint tests, contrasts, bands and two-way clusters",
    "placebo_laws": "Placebo laws in real panels, with `honest_intervals`",
}
SHAPE = ["clusters", "sizes", "treated"]


def markdown(header, rows, n_text):
    rule = ["---"] * n_text + ["--:"] * (len(header) - n_text)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in (header, rule, *rows))


def summary_row(label, cells):
    holding = cells[cells["percent"] <= HOLDS]
    rates = (
        cells["percent"].max(),
        cells["silent"].mean(),
        cells["silent"].max(),
        holding["warned"].mean(),
    )
    return [label, len(cells), *(f"{rate:.1f}" for rate in rates)]


def render(results):
    drawn = results[results["part"].isin(list(FAMILIES))]
    rows = [summary_row(FAMILIES[part], cells) for part, cells in drawn.groupby("part", sort=False)]
    header = ["Designs", "Tests", "Worst size", "Silent, mean", "Silent, worst", "False alarms"]
    table = markdown(header, [*rows, summary_row("**All**", drawn)], 1)
    return TEMPLATE.read_text().format(summary=table)


def with_advice(text, results):
    """Rewrite the first table of the validation page: what to use in each design."""
    options = {
        "default": "the default",
        "jackknife_df": '`"jackknife_df"`',
        "wild": "wild test",
        "bootstrap": "bootstrap",
    }
    rows = []
    for design, found in results[results["part"] == "coverage"].groupby(SHAPE):
        spans = found.groupby("option")["percent"].agg(["min", "max"]).loc[list(options)].round(1)
        worst = spans["min"]
        best = next((x for x in options if worst[x] >= LOW), worst.idxmax())
        rows.append([*design, options[best], *(f"{a:.1f}-{b:.1f}" for a, b in spans.to_numpy())])
    header = [
        "Clusters",
        "Sizes",
        "Treated",
        "Use",
        "Default",
        '`"jackknife_df"`',
        "Wild",
        "Bootstrap",
    ]
    table = markdown(header, sorted(rows, key=lambda row: (-row[0], row[1], row[2] == "few")), 4)
    return re.sub(r"(^\|.*\n)+", table + "\n", text, count=1, flags=re.MULTILINE)
