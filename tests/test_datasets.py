import numpy as np
import pytest
import zarr
from scipy.spatial.distance import pdist

from dslsdp import DslsdpError, theory
from dslsdp.datasets import mixture


@pytest.mark.parametrize("p", [3, 4, 30])
@pytest.mark.parametrize("shuffle", [False, True])
def test_unit_noise_about_a_regular_simplex(p, shuffle):
    data = mixture(8000, p, 4, shares=(1, 1, 3, 3), separation=1.3, shuffle=shuffle)
    labels = data.labels.compute()
    assert np.bincount(labels).tolist() == data.sizes.tolist() == [1000, 1000, 3000, 3000]
    assert (np.diff(labels) >= 0).all() != shuffle
    np.testing.assert_allclose(
        pdist(data.centres) ** 2, 1.69 * theory.full_threshold(data.sizes, p)
    )
    noise = data.X.compute() - data.centres[labels]
    np.testing.assert_allclose(np.cov(noise.T), np.eye(p), atol=0.07)
    assert abs(noise.mean()) < 0.03


def test_the_values_depend_on_the_seed_and_not_on_the_chunks(tmp_path):
    whole = mixture(5000, 40, 3, shuffle=True).X.compute()
    data = mixture(5000, 40, 3, shuffle=True, chunk_rows=333)
    data.to_zarr(tmp_path / "x", chunks=(700, 9))
    assert np.array_equal(data.X, whole)
    assert np.array_equal(zarr.open_array(tmp_path / "x")[:], whole)
    assert not np.array_equal(mixture(5000, 40, 3, shuffle=True, seed=1).X, whole)
    with pytest.raises(DslsdpError, match="already exists"):
        data.to_zarr(tmp_path / "x")


def test_any_row_of_ten_billion_is_made_alone():
    data = mixture(10**10, 4, 4, separation=3, chunk_rows=10**6)
    assert data.labels[-1].compute() == data.X[-1].compute().argmax() == 3


@pytest.mark.parametrize(
    "options", [{"p": 1}, {"K": 1}, {"shares": (1, 2)}, {"dtype": int}, {"separation": -1}]
)
def test_bad_input(options):
    with pytest.raises(DslsdpError, match=f"^{next(iter(options))} "):
        mixture(**{"n": 100, "p": 5, "K": 3} | options)
