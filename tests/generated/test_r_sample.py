"""Agreement with the numbers that R gave on some generated designs. peers.py stored them."""

import pytest

from tests.generated import r_sample
from tests.generated.peers import TOLERANCE, gaps


@pytest.fixture(scope="module")
def sample():
    return r_sample.read()


@pytest.mark.parametrize("label", r_sample.labels())
def test_the_numbers_of_r(sample, label):
    design, theirs = sample[label]
    found = gaps(design, theirs)[theirs.columns]
    assert len(found) > 0
    assert (found.abs() < TOLERANCE).all(axis=None), found
