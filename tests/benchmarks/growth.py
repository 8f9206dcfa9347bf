"""How time and memory grow: python -m tests.benchmarks.growth"""

import warnings
from functools import partial

import numpy as np

import skdid
from tests.benchmarks import workloads
from tests.benchmarks.measure import race

#: The numbers of units and of periods.
SHAPES = [(50_000, 20), (500_000, 20), (200_000, 5), (1000, 1000)]


def cases(n_units, n_periods):
    """Yield the estimators, each with only the columns that it uses, and its outcome."""
    data = workloads.staggered_panel(n_units, n_periods)
    X, ids, by_unit = workloads.COVARIATES, ["unit", "time"], {"cluster": "unit"}
    yield skdid.WithinFE(absorb=ids, **by_unit), data[[*ids, "treated", *X]], data["y"]
    yield (
        skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort"),
        data[[*ids, "cohort", *X]],
        data["y"],
    )
    timing, panel = {"unit": "unit", "time": "time", "cohort": "cohort"}, data[[*ids, "cohort", *X]]
    for kind in (skdid.TwoWayEventStudy, skdid.SunAbraham, skdid.CallawaySantAnna):
        yield kind(**timing), panel, data["y"]
    switches = {"unit": "unit", "time": "time", "treatment": "treated", "horizon": 4}
    for kind in (skdid.SwitchingDiD, skdid.LocalProjectionDiD):
        yield kind(**switches), data[[*ids, "treated"]], data["y"]
    model = skdid.PoissonFE(absorb=ids, **by_unit)
    yield model, data[[*ids, "treated", *X]], np.exp(data["y"] / 4).round()
    model = skdid.TSLS(endog="w", instruments=["z0", "z1"], absorb=ids, **by_unit)
    yield model, data[[*ids, "w", "z0", "z1", *X]], data["y_iv"]
    yield (
        skdid.ConditionalLogit(group="unit"),
        data[["unit", *X]],
        1 * (data["z0"] + data["x0"] / 3 > 0),
    )
    rows = data[["unit", *X]].assign(d=1 * (data["z1"] + data["x0"] / 3 > 0))
    yield skdid.DoublyRobustATE(treatment="d", **by_unit), rows, data["y"]
    yield skdid.PartiallyLinear(treatment="d", **by_unit), rows, data["y"]
    rows = rows.assign(offer=1 * (data["z1"] + data["z0"] > 0))
    yield skdid.DoublyRobustLATE(treatment="d", instrument="offer", **by_unit), rows, data["y"]
    block = skdid.datasets.make_staggered_panel(
        n_units, n_periods, cohorts=[n_periods * 4 // 5], random_state=0
    )
    yield skdid.SyntheticDiD(**timing), block[[*ids, "cohort"]], block["y"]


def main():
    warnings.simplefilter("ignore")
    print(
        "| Estimator | 0.9 million rows, s | 9 million, s | Ratio | Peak "
        "| 200,000 units of 5 periods, s | 1,000 units of 1,000 periods, s |\n|---|" + "--:|" * 6
    )
    for own in zip(*(cases(*shape) for shape in SHAPES), strict=True):
        # The shapes take turns, so that a change in the machine's speed does not pass for growth.
        small, large, short, long = race([partial(model.fit, X, y) for model, X, y in own], 2)
        model, X, y = own[1]
        peak = large.megabytes * 2**20 / (8 * (X.size + y.size))
        print(
            f"| {type(model).__name__} | {small.seconds:.2f} | {large.seconds:.1f} "
            f"| {large.seconds / small.seconds:.1f} | {peak:.1f} "
            f"| {short.seconds:.2f} | {long.seconds:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
