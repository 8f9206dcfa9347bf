"""How time and memory grow: python -m tests.benchmarks.growth"""

import warnings

import numpy as np

import skdid
from tests.benchmarks import workloads
from tests.benchmarks.measure import race


def cases(n_units=50_000, n_periods=20):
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


def measure(rounds=3, **shape):
    for model, X, y in cases(**shape):
        (result,) = race([lambda model=model, X=X, y=y: model.fit(X, y)], rounds)
        yield (
            type(model).__name__,
            result.seconds,
            result.megabytes * 2**20 / (8 * (X.size + y.size)),
        )


def main():
    warnings.simplefilter("ignore")
    shapes = [{}, {"n_units": 500_000}, {"n_units": 200_000, "n_periods": 5}]
    shapes.append({"n_units": 1000, "n_periods": 1000})
    results = [list(measure(1 if shape else 3, **shape)) for shape in shapes]
    print(
        "| Estimator | 0.9 million rows, s | 9 million, s | Ratio | Peak "
        "| 200,000 units of 5 periods, s | 1,000 units of 1,000 periods, s |\n|---|" + "--:|" * 6
    )
    for (name, small, _), (_, large, memory), short, long in zip(*results, strict=True):
        print(
            f"| {name} | {small:.2f} | {large:.1f} | {large / small:.1f} | {memory:.1f} "
            f"| {short[1]:.2f} | {long[1]:.2f} |"
        )


if __name__ == "__main__":
    main()
