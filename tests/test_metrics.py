from itertools import permutations

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dslsdp import DslsdpError
from dslsdp.metrics import misclassification_rate
from tests.support.data import store


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=20))
def test_it_is_the_best_of_all_matchings(pairs):
    truth, labels = np.array(pairs).T
    best = min(np.mean(np.array(names)[labels] != truth) for names in permutations(range(4)))
    assert misclassification_rate(truth, labels) == pytest.approx(best)


@pytest.mark.usefixtures("small_tasks")
def test_stores_with_different_chunks_and_skipped_rows(tmp_path):
    truth = np.arange(1000) % 4
    labels = 10 - truth
    labels[:50], labels[50:69] = -1, 99
    stored = store(tmp_path / "truth", truth, chunks=(130,))
    assert misclassification_rate(stored, da.from_array(labels, 77)) == 19 / 950


def test_lengths_must_match():
    with pytest.raises(DslsdpError, match="shape"):
        misclassification_rate([0, 1], [0, 1, 1])
