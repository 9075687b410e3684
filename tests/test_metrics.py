from itertools import permutations

import dask.array as da
import numpy as np
import pytest
import xarray as xr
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


def test_xarray_labels_keep_their_fill_value_and_their_dimensions(tmp_path):
    truth = xr.DataArray([[0, 0], [1, 1]], dims=("y", "x"), name="v")
    holed = truth.where([[True, False], [True, True]])
    holed.to_zarr(
        tmp_path / "s", encoding={"v": {"dtype": "u1", "_FillValue": 255}}, consolidated=False
    )
    undecoded = xr.open_zarr(tmp_path / "s", mask_and_scale=False, consolidated=False).v
    for labels in (holed, tmp_path / "s", undecoded):
        assert misclassification_rate(truth, labels) == 0
    with pytest.raises(DslsdpError, match="Transpose"):
        misclassification_rate(truth, truth.T)


def test_lengths_must_match():
    with pytest.raises(DslsdpError, match="shape"):
        misclassification_rate([0, 1], [0, 1, 1])
