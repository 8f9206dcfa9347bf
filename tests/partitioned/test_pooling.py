"""Every reduction over rows is pooled, and a fit that loses its step says where.

The driver runs the fit on no rows. So wherever it reduces an array without rows, the result must go
straight into a call that pools, or else the function must be listed here with its reason. That
holds whether or not the data would have triggered what the result decides.
"""

import ast
import sys
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from sklearn.base import clone

import skdid
from skdid import WithinFE
from skdid._data.partitioned.partitions import Partitions
from skdid._linalg.groups import Groups
from skdid._linalg.tall import cross, dot, gram, sum_of_squares
from skdid._utils.pooling import is_partitioned, partition_number, pooled
from tests.partitioned.frames import split
from tests.partitioned.test_equality import MAIN, OTHERS, outcome_of

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")

REDUCTIONS = {
    *("any", "all", "sum", "prod", "max", "min", "ptp", "mean", "average", "std", "var", "median"),
    *("quantile", "count_nonzero", "unique", "argmax", "argmin", "norm", "array_equal", "allclose"),
}
#: numpy's `bincount` and `@` cannot be watched, but the source's own sums and products can.
OWN_REDUCTIONS = {
    function.__code__
    for function in (Groups.sums, Groups.totals, Groups.means, cross, dot, gram, sum_of_squares)
}
POOLS = {"pooled", "pooled_once", "anywhere", "count", "gathered", "pool", "over_groups", "summed"}
PACKAGE = Path(skdid.__file__).parent
#: The columns for a fit that lists no covariates.
USED_BY_DEFAULT = ["unit", "time", "x0", "y", "weight"]
#: The functions that reduce rows outside such a call, and on how many lines, by their reason.
ALLOWED = {
    "The function or its caller pools the result.": {
        "_losses": 1,
        "control_mean": 1,
        "_numeric_moments": 2,
        "Block.sums": 1,
        "_same": 2,
        "_Steps.of": 5,
        "Logit.fit": 1,
        "Groups._is_constant_here": 1,
        "_factor_partitions": 1,
        "average": 1,
        "squares_about_mean": 2,
        "TwoStageScores.responses": 1,
        "_counts": 1,
        "_largest_power": 2,
        "_suspects": 3,
        "two_way_leverage": 2,
        "share_of_regressors": 2,
        "Moments.about_mean": 2,
        "_squares": 1,
        "LinearScores.totals": 2,
        "InfluenceScores.totals": 1,
        "TwoStageScores.totals": 1,
        "sums_of_squares": 1,
        "LinearModel.with_effects": 1,
        "_Means._propensity_equations": 1,
        "_Means._outcome_equations": 1,
        "_climb": 1,
        "Groups.totals": 1,
        "Groups.sums_of_effects": 1,
        "Absorber.fit": 1,
        "PooledAbsorber._own_system": 1,
        "SchurComplement._gather": 1,
        "SchurComplement._totals": 1,
        "SchurComplement._through_lead": 2,
        "FirstStage._without_effects": 1,
        "Indicators.__init__": 1,
        "Indicators.products": 1,
        "Overall.products": 1,
        "Overall.sums": 1,
        "UserColumns.products": 1,
        "UserColumns.sums": 1,
    },
    "A partition raises the error by itself.": {
        "as_learned": 1,
        "Comparison.balancing": 1,
        "read_binary": 1,
        "finite": 1,
        "_read_weights": 1,
        "predict_mean": 1,
        "read_alike": 2,
    },
    "It only chooses a way to work on the rows at hand, or a scale or a bound for them.": {
        "Factor.missing": 1,
        "factorize": 2,
        "Sample.drop": 2,
        "Schema._read_plain": 1,
        "Term.numbers": 1,
        "_fit_fold": 1,
        "Groups.is_sorted": 1,
        "partition": 1,
        "batches": 2,
        "_across_partitions": 1,
        "_partial_out_partitions": 1,
        "rounding_of_product": 1,
        "heaviest": 1,
        "largest_norms": 1,
        "polarised": 1,
        "with_late_as_never": 1,
        "ConditionalLikelihood.__init__": 1,
    },
    "It runs across repetitions, terms or columns, and not across rows.": {
        "Comparison.is_within": 1,
        "Comparison.count_unmatched": 1,
        "Nuisance.fit": 1,
        "Factored.vanishes": 1,
        "Partialled.columns": 1,
        "_flat_columns": 1,
    },
    "In a fit, the levels are those of all partitions, so none is unseen.": {"known_codes": 1},
}


@cache
def pooling_lines(path):
    """List the lines of a file that lie within a call that pools."""
    lines = set()
    for node in ast.walk(ast.parse(Path(path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in POOLS:
            lines.update(range(node.lineno, node.end_lineno + 1))
    return lines


def is_numpy(frame):
    return frame.f_globals["__name__"].startswith("numpy") and frame.f_code.co_argcount > 0


def rows_to_pool(frame):
    """Sums within groups that only one partition has are complete already."""
    first = frame.f_locals[frame.f_code.co_varnames[0]]
    if isinstance(first, Groups):
        return first.codes if first.shared else None
    return first


@contextmanager
def watching(function):
    before = sys.getprofile()
    sys.setprofile(function)
    try:
        yield
    finally:
        sys.setprofile(before)


def unpooled_reductions(models, data, folder=PACKAGE):
    """Count, by function, the lines on which the driver reduces rows without pooling them."""
    lines = set()

    def watch(frame, event, argument):
        if event == "c_call" and argument.__name__ in REDUCTIONS:
            array, caller = getattr(argument, "__self__", None), frame
        elif event == "call" and frame.f_code.co_name in REDUCTIONS and is_numpy(frame):
            array, caller = frame.f_locals[frame.f_code.co_varnames[0]], frame.f_back
        elif event == "call" and frame.f_code in OWN_REDUCTIONS:
            array, caller = rows_to_pool(frame), frame.f_back
        else:
            return
        path = caller.f_code.co_filename
        is_ours = path.startswith(str(folder))
        has_no_rows = 0 in getattr(array, "shape", ())
        on_driver = is_partitioned() and partition_number() is None
        if has_no_rows and on_driver and is_ours and caller.f_lineno not in pooling_lines(path):
            lines.add((caller.f_code.co_qualname.partition(".<")[0], caller.f_lineno))

    fold = Partitions.fold

    def unwatched(*arguments):
        with watching(None):
            return fold(*arguments)

    for model in models:
        frame = split(data, "unit")
        with patch.object(Partitions, "fold", unwatched), watching(watch):
            clone(model).fit(frame, *outcome_of(model, weighted=True))
    return Counter(function for function, _ in lines)


@pytest.mark.slow
def test_every_reduction_over_rows_is_pooled_or_has_its_reason(data):
    found = unpooled_reductions([*MAIN.values(), *OTHERS.values()], data)
    found |= unpooled_reductions([WithinFE(absorb="unit")], data[USED_BY_DEFAULT])
    allowed = Counter({name: n for names in ALLOWED.values() for name, n in names.items()})
    assert not found - allowed, f"Pool these, or list them: {dict(found - allowed)}"


class Forgetful(WithinFE):
    def _prepare(self, sample):
        self.n_huge = pooled(np.sum(sample.y > 1e9))
        self.would_warn = (sample.y > 1e9).any()
        self.squares = dot(sample.y, sample.y)
        self.by_period = sample.factor("absorb").sums(sample.y)
        return sample


def test_a_forgotten_reduction_that_decides_nothing_here_is_found(data):
    found = unpooled_reductions(
        [Forgetful(absorb="time", covariates="x0")], data, Path(__file__).parent
    )
    assert found == {"Forgetful._prepare": 3}


def test_a_partition_that_leaves_the_driver_s_path_names_both_places(data, monkeypatch):
    def prepare(self, sample):
        if partition_number() == 1:
            sample.complete("drop")
        return sample

    monkeypatch.setattr(WithinFE, "_prepare", prepare)
    with pytest.raises(RuntimeError, match="different paths") as caught:
        WithinFE(covariates="x0").fit(split(data, "unit"), "y")
    places = [line for line in str(caught.value).splitlines() if line.startswith("- ")]
    assert len(places) == 2
    assert sorted("sample.complete, line" in place for place in places) == [False, True]
    assert all("skdid._core.bases.estimator._fit, line" in place for place in places)
