"""scikit-learn's own checks. Their X has no role columns, so subclasses supply them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import is_regressor
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

import skdid
from skdid._data.columns import Factor, Numeric
from skdid._data.roles import Role
from skdid._data.values.time import Calendar


def factor(name, codes):
    return Factor.of(name, codes, pd.Index(np.arange(codes.max(initial=0) + 1.0)))


class SuppliesRoles:
    """Repeats the rows once in each of some cells, which set the roles. New rows are in cell 0."""

    n_cells = 4

    def _roles(self):
        return {"covariates": Role("terms", self.covariates)}

    def _derive(self, sample, fitting):
        if not fitting:
            return sample
        sample = sample.complete(self.missing)
        cells = np.repeat(np.arange(self.n_cells), sample.n_rows)
        sample = sample.take(np.tile(np.arange(sample.n_rows), self.n_cells))
        calendar = Calendar.infer(np.arange(4.0), (0, 1, 2, 3))
        return self.supply(replace(sample, calendar=calendar), cells)

    def _read_new(self, *args, **kwargs):
        sample = super()._read_new(*args, **kwargs)
        return self.supply(sample, np.zeros(sample.n_rows, dtype=int))


class SuppliesTiming(SuppliesRoles):
    def supply(self, sample, cells):
        unit, time = factor("unit", cells // 2), factor("time", cells % 2)
        sample = sample.assign("unit", unit).assign("time", time).assign("absorb", unit, time)
        sample = sample.assign("cohort", Numeric("cohort", np.where(cells > 1, 1, np.inf)))
        return sample.assign("treatment", Numeric("treated", 1.0 * (cells == 3)))


class TwoStageDiD(SuppliesTiming, skdid.TwoStageDiD):
    pass


class TwoWayEventStudy(SuppliesTiming, skdid.TwoWayEventStudy):
    pass


class SunAbraham(SuppliesTiming, skdid.SunAbraham):
    pass


class CallawaySantAnna(SuppliesTiming, skdid.CallawaySantAnna):
    pass


class SyntheticDiD(SuppliesTiming, skdid.SyntheticDiD):
    """Each row becomes two units, so that the panel is balanced."""

    def supply(self, sample, cells):
        n = max(np.count_nonzero(cells == 0), 1)
        unit = factor("unit", np.arange(cells.size) % n + n * (cells // 2))
        return super().supply(sample, cells).assign("unit", unit).keeping_whole("unit")


class SuppliesInstruments(SuppliesRoles):
    def supply(self, sample, cells):
        sample = sample.assign("endog", Numeric("d", 1.0 * (cells > 0)))
        return sample.assign("instruments", Numeric("z", 1.0 * (cells > 1)))


class TSLS(SuppliesInstruments, skdid.TSLS):
    pass


class LIML(SuppliesInstruments, skdid.LIML):
    pass


class IVGMM(SuppliesInstruments, skdid.IVGMM):
    pass


class JIVE(SuppliesInstruments, skdid.JIVE):
    pass


class SuppliesIndicators(SuppliesRoles):
    def supply(self, sample, cells):
        for bit, role in enumerate(self.indicators):
            sample = sample.assign(role, Numeric(role, 1.0 * (cells >> bit & 1)))
        return sample


class DoublyRobustATE(SuppliesIndicators, skdid.DoublyRobustATE):
    indicators = ("treatment",)


class DoublyRobustLATE(SuppliesIndicators, skdid.DoublyRobustLATE):
    indicators = ("instrument",)

    def supply(self, sample, cells):
        return super().supply(sample, cells).assign("treatment", Numeric("d", 1.0 * (cells == 3)))


class PartiallyLinear(SuppliesIndicators, skdid.PartiallyLinear):
    indicators = ("treatment",)


class DifferenceInDifferences(SuppliesIndicators, skdid.DifferenceInDifferences):
    indicators = ("group", "post")


class TripleDifference(SuppliesIndicators, skdid.TripleDifference):
    n_cells, indicators = 8, ("group", "post", "eligible")


class SuppliesPanel(SuppliesRoles):
    """Each row becomes a unit, whose later periods hold the values of the rows after it."""

    def supply(self, sample, cells):
        n = max(np.count_nonzero(cells == 0), 1)
        unit = factor("unit", np.arange(cells.size) % n)
        if not cells.any():  # New rows are new units.
            unit = replace(unit, levels=-1 - unit.levels)
        for role in ("covariates", "y"):
            moved = (c.take((unit.codes + cells) % n) for c in sample.columns(role))
            sample = sample.assign(role, *moved)
        calendar = Calendar.infer(np.arange(4.0), (0, 1, 2, 3))
        sample = replace(sample, calendar=calendar).assign("time", factor("time", cells))
        return sample.assign("unit", unit).assign("cluster", unit)


class FirstDifference(SuppliesPanel, skdid.FirstDifference):
    pass


class RandomEffects(SuppliesPanel, skdid.RandomEffects):
    pass


class DonaldLang(SuppliesRoles, skdid.DonaldLang):
    def supply(self, sample, cells):
        sample = sample.assign("group", factor("group", cells)).keeping_whole("group")
        return sample.assign("group_covariates", Numeric("z", 1.0 * cells))


class ArellanoBond(SuppliesPanel, skdid.ArellanoBond):
    pass


class SuppliesSwitches(SuppliesPanel):
    """Every other unit is treated in its last two periods."""

    def supply(self, sample, cells):
        sample = super().supply(sample, cells).keeping_whole("unit")
        treated = (cells > 1) * (sample.factor("unit").codes % 2.0)
        sample = sample.assign("treatment", Numeric("treated", treated))
        return self._with_histories(sample) if cells.any() else sample

    def _predict_roles(self):
        return ("covariates",)


class SwitchingDiD(SuppliesSwitches, skdid.SwitchingDiD):
    covariates = None  # So X is read and checked, though it is not used.


class LocalProjectionDiD(SuppliesSwitches, skdid.LocalProjectionDiD):
    pass


class ConditionalLogit(skdid.ConditionalLogit):
    """Pairs each row with one whose covariates are zero and whose label is the other."""

    def _roles(self):
        return {"covariates": Role("terms", self.covariates)}

    def _derive(self, sample, fitting):
        sample = sample.complete(self.missing)
        n, twin = sample.n_rows, np.repeat([0, 1], sample.n_rows)
        sample = sample.take(np.tile(np.arange(n), 2))
        zeroed = (Numeric(c.name, c.values * (1 - twin)) for c in sample.numerics("covariates"))
        sample = sample.assign("covariates", *zeroed).assign(
            "group", factor("group", np.arange(2 * n) % n)
        )
        sample = sample.keeping_whole("group")
        return (
            sample.assign("y", Numeric("y", np.abs(sample.y - twin))) if sample.has("y") else sample
        )

    def _by_row(self, X, roles, compute):
        return super()._by_row(X, roles, lambda sample: np.tile(np.split(compute(sample), 2)[0], 2))


class SuppliesOverlap:
    """Adds a light copy of each row with the other label: the checks' classes are separable."""

    def _prepare(self, sample):
        twin = np.repeat([0, 1], sample.n_rows)
        sample = sample.take(np.tile(np.arange(sample.n_rows), 2))
        weights = (1 - 0.99 * twin) * (1 if sample.weights is None else sample.weights)
        sample = sample.assign("sample_weight", Numeric("w", weights))
        return sample.assign("y", Numeric("y", np.abs(sample.y - twin)))


class LogitFE(SuppliesOverlap, skdid.LogitFE):
    pass


class ProbitFE(SuppliesOverlap, skdid.ProbitFE):
    pass


class MeanResidual:
    def __call__(self, y, X, theta):
        return y - theta[0]

    def __repr__(self):
        return "mean"


ESTIMATORS = [
    skdid.WithinFE(),
    skdid.PoissonFE(),
    LogitFE(),
    ProbitFE(),
    TwoStageDiD(),
    TwoWayEventStudy(),
    SunAbraham(),
    SyntheticDiD(),
    CallawaySantAnna(panel=False),
    SwitchingDiD(),
    LocalProjectionDiD(),
    TSLS(),
    LIML(),
    IVGMM(),
    JIVE(),
    DoublyRobustATE(),
    DoublyRobustLATE(),
    PartiallyLinear(),
    DifferenceInDifferences(),
    DifferenceInDifferences(method="dr"),
    TripleDifference(),
    ConditionalLogit(alpha=0.1),
    FirstDifference(),
    RandomEffects(),
    DonaldLang(),
    ArellanoBond(),
    skdid.NonlinearGMM(residual=MeanResidual(), start=(0.0,), steps=1),
]


WEIGHTS = "check_sample_weight_equivalence_on_dense_data"
NOT_REPEATS = {
    ConditionalLogit: "Weights have no scale, whereas repeated rows outweigh the penalty.",
    RandomEffects: "Repeated rows change the variance components, and weights do not.",
    ArellanoBond: "Repeating a row within a panel changes which rows are its lags.",
}
if sklearn.__version__.startswith("1.6."):
    OTHER_LABELS = "The check makes y binary by its first value, which differs between its fits."
    NOT_REPEATS |= {LogitFE: OTHER_LABELS, ProbitFE: OTHER_LABELS}


def expected_failures(estimator):
    reasons = {}
    if is_regressor(estimator):
        reason = "Its y is a column of X, which leaves no residual."
        reasons["check_regressors_no_decision_function"] = reason
    if type(estimator) in NOT_REPEATS:
        reasons[WEIGHTS] = NOT_REPEATS[type(estimator)]
    return reasons


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


LEARNERS = [
    skdid.EffectLearner(DoublyRobustATE()),
    skdid.EffectLearner(PartiallyLinear(), Ridge()),
]


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@parametrize_with_checks(LEARNERS, expected_failed_checks=expected_failures)
def test_scikit_learn_checks_of_the_effect_learner(estimator, check):
    check(estimator)
