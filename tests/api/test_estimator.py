import pickle

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dslsdp import SketchLiftKMeans
from tests.support.data import blobs, cost, same_partition, store

X, TRUTH = blobs(900)


def cannot_pass(estimator):
    why = "a sketch draws rows, so a weight of 2 is not two chances of being drawn"
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    return {} if estimator.refine else dict.fromkeys(names, why)


@pytest.mark.filterwarnings("ignore:.*distinct rows", "ignore::dslsdp.DslsdpWarning")
@parametrize_with_checks(
    [SketchLiftKMeans(), SketchLiftKMeans(2, method="mr-wsl", refine=False)],
    expected_failed_checks=cannot_pass,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_method_against_plain_numpy(lazy, tmp_path):
    data = store(tmp_path / "x", X) if lazy else X
    model = pickle.loads(pickle.dumps(SketchLiftKMeans(3, random_state=0).fit(data)))
    for answer in (model.labels_, model.predict(data), model.transform(data)):
        assert isinstance(answer, da.Array if lazy else np.ndarray)
    assert np.array_equal(model.labels_, TRUTH)
    assert np.array_equal(model.predict(data), TRUTH)
    np.testing.assert_allclose(model.transform(data), cdist(X, model.cluster_centers_))
    assert model.inertia_ == pytest.approx(cost(X, TRUTH))
    assert model.score(data) == pytest.approx(-model.inertia_)


def test_in_a_pipeline_with_frames():
    pipeline = make_pipeline(StandardScaler(with_std=False), SketchLiftKMeans(3))
    pipeline = clone(pipeline).set_output(transform="pandas")
    frame = pd.DataFrame(X, columns=list("abcde"))
    assert same_partition(pipeline.fit_predict(frame), TRUTH)
    assert list(pipeline.transform(frame)) == [f"sketchliftkmeans{k}" for k in range(3)]


def test_columns_go_by_name_and_ids_are_not_features():
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = SketchLiftKMeans(3).fit(frame)
    assert np.array_equal(model.predict(dd.from_pandas(frame[list("bacde")], 2)), TRUTH)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("bacde")])
    model.fit(frame.assign(cell_id=np.arange(900) % 7 * 1000, who="x"))
    assert (list(model.feature_names_in_), model.labels_.tolist()) == ([*"abcde"], TRUTH.tolist())


def test_it_takes_what_fit_takes_and_reads_no_more():
    class ByRegion:
        shape, dtype = X.shape, X.dtype
        __getitem__ = X.__getitem__

        def __array__(self, *_, **__):
            raise AssertionError("loaded whole")

    for data in (ByRegion(), anndata.AnnData(X), xr.DataArray(X), pl.DataFrame(X)):
        assert np.array_equal(SketchLiftKMeans(3).fit(data).predict(data), TRUTH)
    with pytest.raises(ValueError, match="missing value"):
        SketchLiftKMeans(3).fit(np.ma.masked_greater(X, 20))


def test_weights_and_scales():
    copies = np.arange(900) % 3
    model = SketchLiftKMeans(3, scale="standard", effort="quick").fit(X, sample_weight=copies)
    repeated = X.repeat(copies, axis=0)
    spreads = repeated.std(axis=0)
    assert model.inertia_ == pytest.approx(cost(repeated / spreads, model.labels_.repeat(copies)))
    assert model.score(X, sample_weight=copies) == pytest.approx(-model.inertia_)
    np.testing.assert_allclose(
        model.transform(X), cdist(X / spreads, model.cluster_centers_ / spreads)
    )


def test_random_state():
    def centres(state):
        return (
            SketchLiftKMeans(3, method="sl", refine=False, random_state=state)
            .fit(X)
            .cluster_centers_
        )

    assert np.array_equal(centres(np.random.RandomState(1)), centres(np.random.RandomState(1)))
    assert np.array_equal(centres(np.random.default_rng(1)), centres(np.random.default_rng(1)))
    assert not np.array_equal(centres(1), centres(2))
