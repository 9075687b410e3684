import pickle
import tracemalloc
from inspect import signature

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn.cluster
import skops.io
import xarray as xr
from distributed import get_task_stream
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dslsdp import DslsdpWarning, KMeans, SketchLiftKMeans, load
from dslsdp.errors import InputError
from tests.support.data import blobs, cost, same_partition, store

X, TRUTH = blobs(900)


def cannot_pass(estimator):
    why = "a sketch draws rows, so a weight of 2 is not two chances of being drawn"
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    return {} if estimator.refine else dict.fromkeys(names, why)


@pytest.mark.filterwarnings("ignore:.*distinct rows", "ignore::dslsdp.DslsdpWarning")
@parametrize_with_checks(
    [KMeans(), SketchLiftKMeans(), SketchLiftKMeans(2, method="mr-wsl", refine=False)],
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
    wider = frame.assign(cell_id=np.arange(900) % 7 * 1000, who="x")
    with pytest.warns(DslsdpWarning, match=r"not used as features: cell_id\."):
        model.fit(wider)
    assert (list(model.feature_names_in_), model.labels_.tolist()) == ([*wider], TRUTH.tolist())
    for rows in (wider, frame, X):
        assert np.array_equal(model.predict(rows), TRUTH)


def test_kmeans_uses_every_column():
    frame = pd.DataFrame(X, columns=list("abcde")).assign(store_id=np.arange(900) % 3 * 1000)
    model = KMeans(3).fit(frame)
    assert same_partition(model.labels_, frame.store_id)
    assert np.array_equal(model.predict(frame), model.labels_)


@pytest.mark.parametrize("holder", [pd.DataFrame, pa.table, lambda frame: dd.from_pandas(frame, 2)])
@pytest.mark.parametrize("convert", [pd.Categorical, lambda cells: cells.astype(str)])
def test_it_uses_the_columns_that_scikit_learn_converts(convert, holder):
    frame = pd.DataFrame({"a": X[:, 1], "score": convert(TRUTH * 100)})
    model = KMeans(3).fit(holder(frame))
    theirs = sklearn.cluster.KMeans(3, init=model.cluster_centers_).fit(frame)
    np.testing.assert_allclose(model.cluster_centers_, theirs.cluster_centers_, atol=1e-9)
    assert np.array_equal(model.predict(holder(frame)), theirs.labels_)


@pytest.mark.parametrize("cells", ["x", pd.Timestamp("2024"), pd.Categorical(["p", "q"] * 450)])
def test_it_raises_rather_than_drop_a_column(cells):
    frame = pd.DataFrame({"a": X[:, 0], "other": cells})
    with pytest.raises(ValueError, match=r"'other' .* uses every column"):
        KMeans(3).fit(frame)
    assert same_partition(KMeans(3, columns=["a"]).fit_predict(frame), TRUTH)


@pytest.mark.parametrize("option", [{"n_init": 10}, {"max_iter": 5}, {"tol": 0}])
def test_it_says_what_it_does_not_use(option):
    with pytest.warns(DslsdpWarning, match=f"does not use {next(iter(option))}.*effort"):
        KMeans(3, **option).fit(X)


def test_the_limits_on_work_reach_the_fit():
    settings = KMeans(3, max_passes=2, seconds=60, probes=2).fit(X).result_.settings
    assert (settings["max_passes"], settings["seconds"], settings["probes"]) == (2, 60, 2)


def test_a_client_and_an_out(cluster, tmp_path):
    model = clone(KMeans(3, client=cluster.client, out=tmp_path / "out", refine=False, epochs=2))
    with get_task_stream(cluster.client) as tasks:
        model.fit(X)
    assert tasks.data
    assert np.array_equal(load(tmp_path / "out").labels, model.labels_)
    assert model.client is cluster.client
    assert pickle.loads(pickle.dumps(model)).client is None


@pytest.mark.parametrize("out", [None, "out"])
def test_answers_have_the_partitions_of_a_dask_collection(out, tmp_path):
    whole = pd.DataFrame(X, columns=list("abcde"))
    frame = dd.from_pandas(whole, npartitions=9)
    frame = frame[frame.a.abs() > 6]  # which empties some partitions
    model = KMeans(2, out=out and tmp_path / out).fit(frame)
    both = frame.assign(fitted=model.labels_, predicted=model.predict(frame)).compute()
    assert same_partition(both.fitted, TRUTH[both.index])
    assert both.fitted.equals(both.predicted)
    rows = da.from_array(X, ((100, 500, 300), 2))
    model = KMeans(3).fit(rows)
    for answer in (model.labels_, model.predict(rows), model.transform(rows)):
        assert answer.chunks[0] == (100, 500, 300)


@pytest.mark.parametrize("lazy", [False, True])
def test_skops_saves_it_without_any_code(lazy, tmp_path):
    frame = pd.DataFrame(X, columns=list("abcde"))
    frame.to_parquet(path := tmp_path / "t.parquet")
    options = {"scale": "standard", "size_max": 300, "dimensions": 4, "filters": [("a", "<", 99)]}
    model = KMeans(3, **options).fit(path if lazy else frame)
    content = skops.io.dumps(model)
    types = skops.io.get_untrusted_types(data=content)
    assert all(name.startswith("dslsdp.") and name.split(".")[-1][0].isupper() for name in types)
    loaded = skops.io.loads(content, trusted=types)
    assert repr(loaded.result_) == repr(model.result_)
    assert np.array_equal(loaded.labels_, model.labels_)
    assert np.array_equal(loaded.result_.labels.compute(), model.labels_)
    assert np.array_equal(loaded.predict(frame), model.predict(frame))
    assert np.array_equal(loaded.transform(path), model.transform(path))


def test_a_pipeline_can_name_its_output_when_a_column_is_left_out():
    pipeline = make_pipeline(StandardScaler(), SketchLiftKMeans(3)).set_output(transform="pandas")
    with pytest.warns(DslsdpWarning, match="store_id"):
        pipeline.fit(pd.DataFrame(X[:, :3], columns=["a", "b", "store_id"]))
    assert len(pipeline.get_feature_names_out()) == 3


def test_it_has_the_signature_of_scikit_learns():
    ours = signature(KMeans).parameters
    for name, theirs in signature(sklearn.cluster.KMeans).parameters.items():
        assert (ours[name].kind, ours[name].default) == (theirs.kind, theirs.default)


@pytest.mark.parametrize("K", [4, 40])
@pytest.mark.parametrize("effort", ["quick", "normal", "thorough"])
def test_cluster_k_grows_from_row_k_of_the_start(K, effort):
    rng = np.random.default_rng(0)
    centres, truth = 3 * rng.standard_normal((K, 8)), np.arange(30 * K) % K
    rows = centres[truth] + rng.standard_normal((len(truth), 8))
    model = KMeans(K, init=centres, effort=effort, random_state=0).fit(rows)
    assert np.mean(model.labels_ == truth) > 0.9


@pytest.mark.parametrize("lazy", [False, True])
def test_it_follows_centres_that_are_set_by_hand(lazy):
    model, rows = KMeans(3, random_state=0).fit(X), da.from_array(X, 400) if lazy else X
    assert np.array_equal(model.predict(rows), TRUTH)
    model.cluster_centers_[[0, 2]] = model.cluster_centers_[[2, 0]]
    assert np.array_equal(model.predict(rows), 2 - TRUTH)
    unfitted = KMeans(2)
    unfitted.cluster_centers_ = X[[0, -1]]
    np.testing.assert_allclose(unfitted.transform(rows), cdist(X, X[[0, -1]]))


def test_float32_stays_and_one_weight_counts_for_all():
    rows = (X + 1e4).astype(np.float32)
    model = KMeans(3, random_state=0).fit(rows, sample_weight=2.5)
    assert model.cluster_centers_.dtype == model.transform(rows).dtype == np.float32
    assert model.inertia_ == pytest.approx(2.5 * cost(rows, TRUTH))
    assert model.score(rows, sample_weight=2.5) == pytest.approx(-model.inertia_)
    np.testing.assert_allclose(model.transform(rows), cdist(rows, model.result_.centroids), 1e-3)


def test_rows_in_memory_are_served_without_a_graph(monkeypatch):
    model = KMeans(3, random_state=0, metric="cosine", missing="skip").fit(X)
    rows = np.vstack([X, np.full(5, np.nan)])
    lazy = [np.asarray(f(da.from_array(rows, 400))) for f in (model.predict, model.transform)]
    monkeypatch.setattr("dslsdp.engine.runner.Engine.__enter__", None)
    monkeypatch.setattr("dask.array.Array.compute", None)
    assert np.array_equal(model.predict(rows), lazy[0])
    np.testing.assert_allclose(model.transform(rows), lazy[1])
    assert model.score(rows) == pytest.approx(-model.inertia_)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", ["float16", "int8", "uint8"])
def test_short_numbers_are_served_as_they_were_fitted_and_are_not_copied(dtype, metric):
    rows = np.random.default_rng(0).integers(1, 100, (2000, 256)).astype(dtype)
    model = KMeans(5, random_state=0, metric=metric, effort="quick").fit(rows)
    assert np.array_equal(model.predict(rows), model.labels_)
    assert model.score(rows) == pytest.approx(-model.inertia_, rel=1e-12)
    np.testing.assert_array_equal(model.transform(rows), model.transform(rows.astype(float)))
    many = np.tile(rows, (64, 1))
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        model.predict(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * many.size


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, sparse.csr_array])
@pytest.mark.parametrize("method", ["fit", "predict", "transform", "score"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_a_wrong_value_is_named_by_its_row(value, word, method, form):
    model, rows = KMeans(3, random_state=0).fit(form(X)), X.copy()
    rows[700, 2] = value
    with pytest.raises(InputError, match=f"Row 700 .*{word}.* column 2"):
        getattr(model, method)(form(rows))


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("shape", [(900,), (3, 300), (30, 30)])
def test_lazy_distances_come_in_bounded_blocks(shape, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.lazy._BLOCK_BYTES", 70 * 3 * 8)
    rows = da.from_array(X.reshape(*shape, 5), 170)
    model = KMeans(3, feature_axis=-1).fit(rows)
    distances = model.transform(rows)
    assert np.prod(distances.chunksize) <= 3 * (300 if shape == (3, 300) else 70)
    np.testing.assert_allclose(distances.compute().reshape(-1, 3), cdist(X, model.cluster_centers_))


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


def test_a_category_of_numbers_is_left_out_with_a_warning():
    frame = pd.DataFrame(X).add_prefix("x")
    frame = frame.assign(grade=pd.Categorical(TRUTH), kind=pd.Categorical(TRUTH.astype(str)))
    with pytest.warns(DslsdpWarning, match=r"not used as features: grade\. "):
        SketchLiftKMeans(3).fit(frame)


def test_it_forgets_the_groups_of_centres_that_are_replaced():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3000, 4))
    model = KMeans(300, probes=2, effort="quick", random_state=0).fit(rows)
    model.cluster_centers_ = rng.permutation(model.cluster_centers_)
    nearest = cdist(rows, model.cluster_centers_).argmin(axis=1)
    assert np.array_equal(model.predict(rows), nearest)
    assert np.array_equal(model.predict(da.from_array(rows)), nearest)


@pytest.mark.parametrize("name", ["out", "start", "client"])
def test_a_fitted_one_is_saved_without_the_credentials_in_a_url(name):
    given = {name: "s3://key:secret@bucket/result?token=secret"}
    saved = pickle.dumps(KMeans(3).fit(X).set_params(**given))
    assert b"secret" not in saved
    assert getattr(pickle.loads(saved), name) == "s3://bucket/result"
    assert getattr(pickle.loads(pickle.dumps(KMeans(3, **given))), name) == given[name]


@pytest.mark.parametrize("held", [np.asarray, da.from_array])
def test_an_array_is_refused_if_the_fit_reordered_its_columns(held):
    table = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    with pytest.raises(InputError, match="took b, a out of a, b"):
        KMeans(3, columns=["b", "a"]).fit(table).predict(held(table.to_numpy()))
    model = KMeans(3, columns=["b"]).fit(table)
    assert np.array_equal(model.predict(held(table[["b"]].to_numpy())), model.labels_)


@pytest.mark.parametrize("name", ["init", "start"])
def test_a_saved_start_keeps_the_names_of_its_columns(name):
    table = pd.DataFrame({"a": [0.0, 0.1, 5.0, 5.1], "b": [5.0, 5.1, 0.0, 0.1]})
    start = KMeans(2).fit(table[["b", "a"]]).result_
    model = pickle.loads(pickle.dumps(KMeans(2, **{name: start})))
    assert np.array_equal(model.fit(table).labels_, start.labels)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("options", "used"),
    [({"columns": ["c", "b", "a"]}, "cba"), ({"columns": ["b"]}, "b"), ({"dimensions": 2}, "ab")],
)
def test_a_function_for_init_is_given_the_features(kind, options, used):
    columns, seen = dict(zip("abc", np.random.default_rng(0).random((3, 50)), strict=True)), []
    model = KMeans(2, init=lambda rows, K, random_state: seen.append(rows) or rows[:K], **options)
    model.fit(kind(columns))
    assert np.array_equal(seen[0], np.column_stack([columns[name] for name in used]))
