import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dslsdp import SketchLiftKMeans
from tests.support.data import blobs, cost, same_partition, store

X, TRUTH = blobs(900)


@parametrize_with_checks([SketchLiftKMeans(), SketchLiftKMeans(2, method="mr-wsl", refine=False)])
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


def test_reordered_columns_are_refused_in_a_lazy_frame_too():
    frame = pd.DataFrame(X, columns=list("abcde"))
    with pytest.raises(ValueError, match="column 'b' where the fit had 'a'"):
        SketchLiftKMeans(3).fit(frame).predict(dd.from_pandas(frame[list("bacde")], 2))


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
