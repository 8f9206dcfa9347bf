"""The manual's tables on calibration, made from the results."""

import re
from pathlib import Path

from tests.samples import ROOT

PAGE = ROOT / "docs" / "calibration.md"
VALIDATION = ROOT / "docs" / "validation.md"
TEMPLATE = Path(__file__).with_name("page.txt")
#: A 95% interval should cover, and a 5% test reject, between these percentages.
LOW, HIGH = 93.5, 96.5
RARE, OFTEN = 2.5, 6.5
SHAPE = ["clusters", "sizes", "treated"]


def markdown(header, rows, n_text):
    rule = ["---"] * n_text + ["--:"] * (len(header) - n_text)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in (header, rule, *rows))


def coverage_tables(results):
    for name, found in results.groupby("name", sort=False):
        table, rows = found.pivot_table("percent", SHAPE, "option", sort=False).round(1), []
        options = table.columns.drop("no interval")
        for design, row in table[[*options, "no interval"]].iterrows():
            good = [f"({key})" if row[key] > HIGH else key for key in options if row[key] >= LOW]
            covers = "default" if "default" in good else ", ".join(good) or "**none**"
            rows.append([*design, covers, *(f"{value:.1f}" for value in row)])
        header = ["Clusters", "Sizes", "Treated", "Covers", *options, "no interval"]
        yield f"### {name}\n\n{markdown(header, rows, 4)}"


def warning_table(results):
    cells = results.groupby(SHAPE, sort=False)
    table = cells["percent"].agg(["mean", "min", "max"]).assign(warned=cells["warned"].mean())
    rows = [
        [*design, f"{row['mean']:.1f}", f"{row['min']:.1f}-{row['max']:.1f}", f"{row.warned:.0f}"]
        for design, row in table.sort_values("mean", kind="stable").iterrows()
    ]
    return markdown(["Clusters", "Sizes", "Treated", "Coverage", "Range", "Warns"], rows, 3)


def size_cell(row):
    if row.percent != row.percent:
        return "NaN"
    text = f"{row.percent:.1f}"
    if row.warned >= 50:
        return f"({text})"
    return text if RARE <= row.percent <= OFTEN else f"**{text}**"


def size_table(results):
    shapes = list(dict.fromkeys(results[SHAPE].itertuples(index=False, name=None)))
    rows = []
    for (name, option), found in results.groupby(["name", "option"], sort=False):
        cells = found.assign(text=found.apply(size_cell, axis=1)).sort_values("weighted")
        pairs = cells.groupby(SHAPE)["text"].agg(" / ".join)
        rows.append([name, option, found["draws"].iloc[0], *(pairs.get(s, "") for s in shapes)])
    rows.sort(key=lambda row: list(results["name"].unique()).index(row[0]))
    header = [
        "Test",
        "Option",
        "Draws",
        *(", ".join(map(str, filter(None, shape))) for shape in shapes),
    ]
    return markdown(header, rows, 2)


def render(results):
    parts = dict(iter(results.groupby("part")))
    tables = {
        "coverage": "\n\n".join(coverage_tables(parts.pop("coverage"))),
        "warning": warning_table(parts.pop("warning")),
    }
    return TEMPLATE.read_text().format(**tables, **{k: size_table(v) for k, v in parts.items()})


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
