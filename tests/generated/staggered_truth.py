"""The true value of each term of a staggered design, from the effects of its rows."""

import re

import numpy as np
import pandas as pd

from tests.generated.design import refused, results


def true_terms(design, fitted):
    name = type(fitted).__name__
    rows = design.data[fitted.sample_mask_]
    rows = rows.assign(size=rows[design.weights] if design.weights else 1.0)
    if any(note.startswith("Omitted") for note in fitted.notes_):
        return {}  # Too few controls tell a covariate's slope, and the fit says so.
    if name == "TwoWayEventStudy":
        return pooled_terms(rows, fitted)
    if name == "TwoStageDiD" and fitted.aggregate in ("static", "calendar"):
        return averages(rows, fitted)
    cells = pd.DataFrame([true_cell(rows, fitted, *cell) for cell in estimable_cells(design)])
    return averages(cells, fitted, kept=fixed_cohorts(cells, rows, fitted))


def estimable_cells(design):
    """List the cohorts and periods for which the estimator has an effect."""
    params = {"aggregate": "cells", "horizon": None, "cov_type": "none"}
    if hasattr(design.model, "fixed_cohorts"):
        params["fixed_cohorts"] = False
    fitted = design.with_params(**params).fit()
    assert not refused(fitted), f"Only the cells are refused: {fitted}"
    names = results(fitted)["estimate"].drop("effect").dropna().index
    return [tuple(map(int, re.findall(r"=(-?\d+)", name))) for name in names]


def true_cell(rows, fitted, start, time):
    cohort = rows[(rows["start"] == start) & ~rows["unknown"]]
    now = cohort[cohort["time"] == time]
    assert len(now), f"No unit is known to be in the cohort {start} in the period {time}."
    cell = {"start": start, "time": time, "effect": now["effect"].mean(), "size": now["size"].sum()}
    if type(fitted).__name__ != "CallawaySantAnna":
        return cell
    is_varying = fitted.base_period == "varying" and time < start
    base = last_period_before(time if is_varying else start - fitted.anticipation, rows)
    then = cohort[cohort["time"] == base]
    cell["effect"] -= then["effect"].mean()
    if fitted.panel:
        earlier, later = (now, then) if time < base else (then, now)
        cell["size"] = earlier.loc[earlier["unit"].isin(later["unit"]), "size"].sum()
    else:
        cell["size"] = cohort.groupby("unit")["size"].mean().sum()
    return cell


def last_period_before(moment, rows):
    return rows.loc[rows["time"] < moment, "time"].max()


def fixed_cohorts(cells, rows, fitted):
    """List the cohorts that have an estimate, or their reference, throughout the horizon."""
    if not getattr(fitted, "fixed_cohorts", False):
        return None
    seen = {}
    for start, own in cells.groupby("start"):
        seen[start] = {*(own["time"] - start), *references(start, rows, fitted)}
    first, last = fitted.horizon
    reaching = {
        start: times
        for start, times in seen.items()
        if (first is None or min(times) <= first) and (last is None or max(times) >= last)
    }
    inside = range(0 if first is None else first, 0 if last is None else last + 1)
    wanted = set(inside) & set().union(*reaching.values())
    periods = np.unique(rows["time"])
    step = np.gcd.reduce(np.diff(periods))
    return [
        start
        for start, times in reaching.items()
        if all(at in times or (at - min(times)) % step for at in wanted)
        and all(at in times or start + at not in periods for at in inside)
    ]


def references(start, rows, fitted):
    if getattr(fitted, "base_period", "") == "varying":
        return set()
    last = last_period_before(start - fitted.anticipation, rows) - start
    named = {last if at == -1 else at for at in np.atleast_1d(getattr(fitted, "reference", -1))}
    return named & set(rows.loc[rows["start"] == start, "time"] - start)


def averages(cells, fitted, kept=None):
    """Average the effects of cells or rows by their sizes, as `aggregate` says."""
    cells = cells.assign(event=cells["time"] - cells["start"])
    treated = cells[cells["event"] >= 0]
    truth = {"effect": mean(treated)}
    if fitted.aggregate == "static":
        truth["treated"] = truth["effect"]
    elif fitted.aggregate == "cohort":
        truth |= {f"cohort={start}": mean(own) for start, own in treated.groupby("start")}
    elif fitted.aggregate == "calendar":
        truth |= {f"time={time}": mean(own) for time, own in treated.groupby("time")}
    elif fitted.aggregate == "cells":
        truth |= {f"cohort={x.start}:time={x.time}": x.effect for x in cells.itertuples()}
    else:
        if kept is None:
            cells = cells.assign(event=cells["event"].clip(*fitted.horizon or (None, None)))
        else:
            cells = cells[cells["start"].isin(kept)]
        truth |= by_event_time(cells, fitted)
    return truth


def pooled_terms(rows, fitted):
    """The cohorts have the same effects here, so a term's rows all have its effect."""
    rows = rows[np.isfinite(rows["start"])]
    rows = rows.assign(event=(rows["time"] - rows["start"]).clip(*fitted.horizon or (None, None)))
    if fitted.aggregate == "event_study":
        return by_event_time(rows, fitted)
    if any("cannot be estimated" in note for note in fitted.notes_):
        return {}
    return dict.fromkeys(["effect", "treated"], mean(rows[rows["event"] >= 0]))


def by_event_time(cells, fitted):
    means = {event: mean(own) for event, own in cells.groupby("event")}
    pairs = zip(fitted.coef_names_, fitted.event_times_, strict=True)
    return {name: means.get(event, np.nan) for name, event in pairs}


def mean(cells):
    return np.average(cells["effect"], weights=cells["size"])
