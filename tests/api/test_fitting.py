"""Awkward numbers, each with its right value, and arguments that are refused."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dslsdp
from tests.support.data import blobs, cost, store

X, TRUTH = blobs(3000)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    "data",
    [
        pytest.param((X + 1e6).astype(np.float32), id="float32 offset by 1e6"),
        pytest.param(X + 1e12, id="offset by 1e12"),
        pytest.param(X * 1e-12, id="scaled by 1e-12"),
        pytest.param(X * 1e12, id="scaled by 1e12"),
        pytest.param((X * 1e-12).astype(np.float32), id="float32 scaled by 1e-12"),
        pytest.param((X * 1e12).astype(np.float32), id="float32 scaled by 1e12"),
        pytest.param((X * 1e-30).astype(np.float32), id="float32 squares underflow"),
        pytest.param((X * 1e30).astype(np.float32), id="float32 squares overflow"),
        pytest.param(np.pad(X, ((0, 0), (0, 3)), constant_values=7e5), id="constant columns"),
        pytest.param(X[:, :1], id="p=1"),
        pytest.param((X * 1e17).astype(np.int64), id="huge integers"),
    ],
)
def test_awkward_scales(data, sampled, request):
    if sampled:
        request.getfixturevalue("small_sample")
    result = dslsdp.fit(data, 3)
    assert np.array_equal(result.labels, TRUTH)
    exact = ((data.astype(np.longdouble) - result.centroids[TRUTH]) ** 2).sum()
    assert result.inertia == pytest.approx(float(exact), rel=1e-9, abs=0)
    assert result.inertia == pytest.approx(cost(data, TRUTH), rel=1e-8, abs=0)
    assert dslsdp.certify(data, result, blocks="none").inertia == pytest.approx(
        cost(data, TRUTH), rel=1e-12, abs=0
    )


def test_a_wild_value_does_not_erase_the_other_clusters():
    data = np.vstack([X, np.full((1, 5), 9.97e36)])
    result = dslsdp.fit(data, 4)
    assert np.array_equal(result.labels, [*TRUTH, 3])
    assert result.inertia == pytest.approx(cost(X, TRUTH))


def test_nearly_all_rows_equal():
    data = np.full((30_000, 5), -40.0)
    data[::100] = X[::10]
    expected = np.zeros(30_000, dtype=int)
    expected[::100] = 1 + TRUTH[::10]
    result = dslsdp.fit(data, 4)
    assert np.array_equal(result.labels, expected)
    assert result.inertia == pytest.approx(cost(X[::10], TRUTH[::10]))


def test_one_cluster():
    result = dslsdp.fit(X, 1)
    np.testing.assert_allclose(result.centroids, [X.mean(axis=0)])
    assert result.inertia == pytest.approx(X.var(axis=0).sum() * len(X))


@pytest.mark.parametrize("n", [1, 2, 40, 300])
def test_as_many_clusters_as_rows(n):
    result = dslsdp.fit(X[:n], n)
    assert sorted(np.asarray(result.labels)) == list(range(n))
    assert result.inertia == pytest.approx(0, abs=1e-20)


def test_far_more_columns_than_rows():
    truth = np.arange(30) // 10
    data = np.random.default_rng(0).standard_normal((30, 20_000)) + truth[:, None]
    result = dslsdp.fit(data, 3)
    assert dslsdp.metrics.misclassification_rate(truth, result) == 0
    assert result.inertia == pytest.approx(cost(data, truth))
    assert dslsdp.certify(data, result).optimal


@pytest.mark.slow
def test_more_rows_in_a_cluster_than_float32_can_count():
    n = 2**24 + 2**20
    ones = (da.arange(n, chunks=2**19) % 2 * 0.25 + 1).astype(np.float32)
    result = dslsdp.fit(da.concatenate([ones, da.full(2**19, 9, dtype=np.float32)])[:, None], 2)
    assert result.sizes.tolist() == [n, 2**19]
    np.testing.assert_allclose(result.centroids, [[1.125], [9]], rtol=1e-10)
    assert result.inertia == pytest.approx(n / 64, rel=1e-9)
    assert result.labels[n - 1 : n + 1].compute().tolist() == [0, 1]


def test_data_under_two_blocks_is_one_full_sdp():
    blocks = dslsdp.fit(X[::8], 3, block_size=200).blocks
    assert (blocks.size, blocks.total, blocks.solved) == (375, 1, 1)


@pytest.mark.slow
def test_a_number_of_epochs_and_the_reference_solver():
    result = dslsdp.fit(X, 3, block_size=30, epochs=3, solver="scs", refine=False)
    assert (result.blocks.solved, result.blocks.total) == (3, 100)
    assert np.array_equal(result.labels, TRUTH)


def with_value(value):
    data = X.copy()
    data[2077, 3] = value
    return data


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    ("data", "K", "options", "message"),
    [
        ("/no/such/place.zarr", 2, {}, "no file or folder at /no/such/place.zarr"),
        (None, 2, {}, "Cannot read a NoneType"),
        (X[:, 0], 2, {}, r"reshape it to \(n, 1\)"),
        (X.reshape(30, 100, 5), 2, {}, "feature_axis="),
        (da.from_array(X).map_blocks(lambda b: b[:, :2], dtype=float), 2, {}, "declares"),
        (X[:0], 2, {}, "is empty"),
        (X.astype(complex), 2, {}, "real numbers"),
        (X.astype(str), 2, {}, "real numbers"),
        (X, 0, {}, "K must be a whole number, 1 or more"),
        (X, 2.5, {}, "K must be"),
        (X, True, {}, "K must be"),
        (X[:4], 5, {}, "only 4 rows"),
        (TRUTH[:, None], 4, {}, "only 3 distinct rows"),
        (with_value(np.nan), 3, {}, 'Row 2077 .* column 3.*missing="skip"'),
        (with_value(-np.inf), 3, {"missing": "skip"}, "Row 2077 is infinite"),
        (with_value(1e200), 3, {}, "Row 2077 is beyond"),
        (X * np.nan, 3, {"missing": "skip"}, "Every row"),
        (X * 0, 3, {"missing": "skip", "metric": "cosine"}, "Every row .* is all zeros"),
        (X, 10, {"block_size": 8}, "too small for K=10: it needs at least 11"),
        (X, 3, {"gamma": 1.5}, "gamma must be"),
        (X, 3, {"gamma": 0.1, "block_size": 50}, "not both"),
        (X, 3, {"epochs": 99}, "only 15 blocks"),
        (X, 3, {"epochs": "many"}, "epochs must be"),
        (X, 3, {"method": "kmeans"}, "method must be one of"),
        (X, 3, {"refine": "no"}, "refine must be"),
        (X, 3, {"effort": "hard"}, "effort must be one of"),
        (X, 3, {"effort": "quick", "refine": False}, "effort does not apply"),
        (X, 2**22 + 1, {}, "the limit is 4,194,304"),
        (X, 3, {"seed": -1}, "seed must be"),
        (X, 3, {"missing": "drop"}, "missing must be"),
        (X, 3, {"client": 7}, "client must be"),
        (X, 3, {"overwrite": True}, "does not apply without out"),
        (X, 3, {"rounds": 2}, "rounds does not apply"),
        (X, 3, {"init": TRUTH}, "init does not apply"),
        (X, 3, {"method": "sl", "epochs": "all"}, "epochs does not apply"),
        (X, 3, {"method": "sl", "bias_correction": True}, "bias_correction does not apply"),
        (X, 3, {"method": "sdp", "gamma": 0.1}, "gamma does not apply"),
        (X, 2, {"method": "wsl", "init": TRUTH}, "3 different labels"),
        (X, 3, {"method": "wsl", "init": TRUTH[:9]}, "one label for each row"),
    ],
)
def test_bad_input_names_its_cause(data, K, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(data, K, **options)


@pytest.mark.parametrize(
    "options", [{"method": "sdp"}, {"gamma": 0.3}, {"method": "sl", "gamma": 1}]
)
def test_an_sdp_too_large_for_memory_is_refused_before_any_reading(options):
    unreadable = da.zeros((10**7, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(dslsdp.DslsdpError, match=r"the limit here is [\d,]+ rows"):
        dslsdp.fit(unreadable, 3, **options)


def test_predict_checks_the_columns():
    frame = pd.DataFrame(X, columns=list("abcde"))
    result = dslsdp.fit(frame, 3)
    with pytest.raises(dslsdp.DslsdpError, match="has 4 columns, but the centroids have 5"):
        result.predict(X[:, :4])
    assert np.array_equal(result.predict(frame[list("bacde")].assign(more=1.0)), TRUTH)
    assert np.array_equal(result.predict(xr.DataArray(frame)[:, ::-1]), TRUTH)
    with pytest.raises(dslsdp.DslsdpError, match="no column 'a', which the fit had"):
        result.predict(frame.rename(columns={"a": "z"}))
    with pytest.raises(dslsdp.DslsdpError, match="Row 2077"):
        result.predict(with_value(np.nan))
    assert result.predict(with_value(np.nan), missing="skip")[2077] == -1


def test_labels_do_not_change_with_the_data(tmp_path):
    result = dslsdp.fit(store(tmp_path / "x", X), 3)
    zarr.open_array(tmp_path / "x")[:] = 0
    assert np.array_equal(result.labels, TRUTH)
