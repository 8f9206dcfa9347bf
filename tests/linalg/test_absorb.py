"""The fixed-effect solver, on each of its paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdid import WithinFE
from skdid._linalg import absorb, groups, schur, solvers
from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups, encode
from skdid._linalg.singletons import find_singletons
from skdid._utils import threads
from skdid.exceptions import ConvergenceWarning
from tests import dense


def as_groups(keys):
    codes, distinct = encode(np.asarray(keys))
    return Groups(codes, distinct.size)


def network(kind, n=900):
    rng = np.random.default_rng(0)
    worker, year = np.arange(n) // 6, np.arange(n) % 6
    firm = {
        "random": rng.integers(60, size=n),
        "chain": worker // 2 + (year > 3),
        "islands": worker // 10 * 4 + rng.integers(4, size=n),
        "redundant": worker % 30 + year,  # Age, period and cohort.
    }[kind]
    return [as_groups(keys) for keys in (year, worker, firm, firm % 3 * 6 + year)]


@pytest.fixture(params=["dense", "sparse", "iterative"])
def path(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr(schur, "MAX_DENSE_LEVELS", 0)
    if request.param == "iterative":
        monkeypatch.setattr(solvers, "_MAX_LU_FLOPS", -1)


@pytest.mark.sampled
@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_factors", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["random", "chain", "islands", "redundant"])
def test_residuals_effects_and_rank_equal_those_of_dummies(kind, n_factors, weighted):
    factors, rng = network(kind)[-n_factors:], np.random.default_rng(1)
    w = rng.uniform(0.1, 10, 900) if weighted else np.ones(900)
    design = np.hstack([np.eye(f.size)[f.codes] for f in factors])
    values = np.column_stack([rng.normal(size=900), factors[0].codes % 7, np.zeros(900)])
    absorber, swept = Absorber(factors, w if weighted else None), values.copy(order="F")
    effects = absorber.sweep(swept)
    assert_allclose(swept, values - design @ dense.solver(design, w) @ values, atol=1e-8)
    assert_allclose(design @ np.vstack(effects) + swept, values, atol=1e-9)
    assert absorber.rank == np.linalg.matrix_rank(design)


def test_a_long_thin_network_is_solved_exactly():
    worker = np.arange(60_000) // 3
    factors = [as_groups(worker), as_groups(worker + (np.arange(60_000) % 3 == 2))]
    absorber = Absorber(factors)
    values = absorber.expand(absorber.random_effects(1))
    absorber.sweep(values)
    # The condition number of a chain grows with the square of its length.
    assert np.abs(values).max() < 20_000**2 * np.finfo(float).eps
    assert absorber.rank == 40_000


def test_no_convergence_warns(monkeypatch, panel):
    monkeypatch.setattr(schur, "MAX_DENSE_LEVELS", 0)
    monkeypatch.setattr(schur, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(solvers, "_MAX_LU_FLOPS", -1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        WithinFE(absorb=["unit", "firm"], covariates="x0").fit(panel, panel["y"])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_paths_for_long_columns_give_the_same_fit(monkeypatch, panel, weighted):
    model = WithinFE(absorb=["unit", "time", "firm"], covariates=["x0", "x1"], cluster="state")
    w = panel["w"] if weighted else None
    expected = model.fit(panel, panel["y"], w).summary()
    monkeypatch.setattr(groups, "MIN_ROWS", 0)
    monkeypatch.setattr(threads, "MIN_ROWS", 0)
    monkeypatch.setattr(threads, "_allowed_threads", lambda: 2)
    assert_allclose(model.fit(panel, panel["y"], w).summary(), expected, rtol=1e-9)


@given(st.lists(st.tuples(*[st.integers(0, 7)] * 3), min_size=1, max_size=40))
def test_singletons_are_those_that_repeated_pruning_finds(rows):
    table, alive = np.array(rows), np.ones(len(rows), dtype=bool)
    for _ in rows:
        for column in table.T:
            alive &= np.bincount(column[alive], minlength=8)[column] > 1
    batches = find_singletons([as_groups(column) for column in table.T])
    assert_array_equal(sorted(r for _, batch in batches for r in batch), np.flatnonzero(~alive))


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("n_rows", [60, 3000])
def test_the_rank_of_some_factors_may_come_from_a_sample(n_rows, split, monkeypatch):
    monkeypatch.setattr(absorb, "MIN_ROWS", 0)
    lead, first, second = np.random.default_rng(0).integers([30, 6, 4], size=(n_rows, 3)).T
    second = 2 * (first > 2) + second % 2 if split else second
    factors = [Groups(lead, 30), Groups(first, 6), Groups(second, 4)]
    dummies = np.hstack([np.eye(6)[first], np.eye(4)[second]])
    assert Absorber(factors).rank_among(factors[1:]) == np.linalg.matrix_rank(dummies) == 9 - split
