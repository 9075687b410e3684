"""A result is never taken for that of other rows, another reading or another budget."""

import json
import pickle
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import zarr

import dslsdp
from dslsdp import DslsdpError
from dslsdp.methods.fit import run
from tests.support.data import blobs, store

X, TRUTH = blobs(600, 4, 3)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(
    id=range(600), text=[f"row {i}" for i in range(600)]
)


@pytest.mark.usefixtures("small_tasks", "small_sample")
@pytest.mark.parametrize("options", [{}, {"max_passes": 1}, {"seconds": 0}], ids=str)
def test_a_repeated_call_looks_at_every_row(options, tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**10)
    rows = blobs(6000, 4, 3)[0]
    path, call = store(tmp_path / "x", rows, chunks=(150, 4)), {"out": tmp_path / "out", **options}
    first = dslsdp.fit(path, 3, **call)
    monkeypatch.setattr(run, "run_stage", pytest.fail)
    np.save(tmp_path / "x.npy", rows)
    assert dslsdp.fit(tmp_path / "x.npy", 3, **call).inertia == first.inertia
    zarr.open_array(path)[1, 0] += 1e-9
    with pytest.raises(DslsdpError, match="already holds a result, of other rows"):
        dslsdp.fit(path, 3, **call)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (FRAME.rename(columns={"a": "b", "b": "a"}), "names"),
        (FRAME.rename(columns={"text": "title"}), "names"),
        (FRAME.assign(id=FRAME.id + 1), "other ids or text"),
        (FRAME.assign(text=FRAME.text + "!"), "other ids or text"),
    ],
)
def test_a_repeated_call_with_other_names_or_text_is_refused(other, cause, tmp_path):
    dslsdp.fit(FRAME, 3, out=tmp_path / "out")
    with pytest.raises(DslsdpError, match=cause):
        dslsdp.fit(other, 3, out=tmp_path / "out")


def stop_at_the_labels(monkeypatch, *arguments, **options):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("dslsdp.results.store.RowFolder.write", stop)
        with pytest.raises(KeyboardInterrupt):
            dslsdp.fit(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [{"seconds": 0}, {"max_passes": 1}], ids=str)
def test_a_hurried_job_is_never_taken_for_a_full_one(budget, tmp_path, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((3000, 4))
    stop_at_the_labels(monkeypatch, rows, 20, out=tmp_path / "a", **budget)
    assert dslsdp.fit(rows, 20, out=tmp_path / "a").inertia == dslsdp.fit(rows, 20).inertia
    stop_at_the_labels(monkeypatch, rows, 20, out=tmp_path / "b")
    finished = dslsdp.fit(rows, 20, out=tmp_path / "b", **budget)
    assert finished.settings.items() >= budget.items()
    with pytest.raises(DslsdpError, match="settings or budget"):
        dslsdp.fit(rows, 20, out=tmp_path / "b")


def test_rows_in_another_order_have_no_labels_and_no_text(tmp_path):
    weights = np.random.default_rng(0).uniform(0.5, 2, 600)
    result = dslsdp.fit(FRAME, 4, weights=weights, size_max=151)
    shuffled = FRAME.sample(frac=1, random_state=0).reset_index(drop=True)
    for _ in ("with a fingerprint", "and as in an earlier format"):
        given = {} if result._fingerprint else {"weights": weights}
        result.export(tmp_path / "a.csv", FRAME, overwrite=True, **given)
        with pytest.raises(DslsdpError, match="not the data that was fitted"):
            result.export(tmp_path / "b.csv", shuffled, **given)
        with pytest.raises(DslsdpError, match="not the data that was fitted"):
            result.examples(data=shuffled, **given)
        result._fingerprint = None
    with pytest.raises(DslsdpError, match="Pass them as weights="):
        result.export(tmp_path / "b.csv", shuffled)
    assert not (tmp_path / "b.csv").exists()


def test_labels_that_were_too_many_to_keep_notice_a_change(monkeypatch):
    monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 0)
    result = dslsdp.fit(rows := X.copy(), 3)
    assert np.array_equal(result.labels, TRUTH)
    rows[0] = rows[-1]
    with pytest.raises(DslsdpError, match="have changed since the fit"):
        result.labels.compute()


def test_other_filters_are_named_as_the_cause(tmp_path):
    result = dslsdp.fit(FRAME, 3, filters=[("id", "<", 500)])
    with pytest.raises(DslsdpError, match="These filters keep other rows"):
        result.export(tmp_path / "a.csv", FRAME, sample=9, filters=[("id", "<", 300)])
    with pytest.raises(DslsdpError, match=r"fit's filters do not apply.*filters=\[\]"):
        result.update(X)
    assert (result.drift(FRAME).rows, result.drift(FRAME, filters=[]).rows) == (500, 600)


def test_a_sample_goes_by_weight(tmp_path):
    frame = FRAME.assign(w=np.tile([0, 1, 9], 200))
    result = dslsdp.fit(frame, 3, weights="w")
    result.export(tmp_path / "a.csv", frame, sample=90)
    counts = np.bincount(pd.read_csv(tmp_path / "a.csv").w)
    assert counts[0] == 0 < 4 * counts[1] < counts[9]
    assert frame.w[result.typical_rows.ravel()].all()
    with pytest.raises(DslsdpError, match="only 400 rows that count"):
        result.export(tmp_path / "b.csv", frame, sample=401)


def test_the_default_that_is_shown_is_the_default():
    shown = json.loads(json.dumps(signature(dslsdp.fit).parameters["method"].default))
    assert dslsdp.fit(X, 20, method=shown).inertia == dslsdp.fit(X, 20).inertia
    assert dslsdp.KMeans().method == shown


def test_a_pickle_holds_plain_values(tmp_path, monkeypatch):
    result = dslsdp.fit(FRAME, 3, out=tmp_path / "out")
    result.tree([2])
    dslsdp.certify(FRAME, result)
    for most_labels in (600, 0):
        monkeypatch.setattr("dslsdp.api.pickling.CACHED_LABELS", most_labels)
        content = pickle.dumps(result)
        assert (content.count(b"dslsdp."), content.count(b"dask")) == (1, 0)
        again = pickle.loads(content)
        assert json.dumps(again.to_dict()) == json.dumps(result.to_dict())
        assert np.array_equal(again.labels, TRUTH)
        assert again.tree().levels == (2,)


def test_a_pickle_does_not_take_the_labels_of_other_rows_from_its_store(tmp_path, monkeypatch):
    model, out = dslsdp.fit(X, 3), tmp_path / "out"
    model.predict(X, out=out)
    monkeypatch.setattr("dslsdp.api.pickling.CACHED_LABELS", 0)
    saved = pickle.dumps(dslsdp.load(out))
    assert np.array_equal(pickle.loads(saved).labels, TRUTH)
    model.predict(X[::-1], out=out, overwrite=True)
    with pytest.raises(DslsdpError, match="no store that has them"):
        np.asarray(pickle.loads(saved).labels)


def test_the_names_of_the_features_outlive_rows_without_names(tmp_path):
    book = dslsdp.residual_codes(FRAME, [3, 3])
    book.encode(X, out=tmp_path / "codes")
    assert np.array_equal(dslsdp.load(tmp_path / "codes").encode(FRAME[list("dcba")]), book.codes)
    vectors = pd.DataFrame({"title": list(X[::-1]), "body": list(X)})
    later = dslsdp.fit(vectors, 3, columns=["body"]).update(X)
    assert np.array_equal(later.predict(vectors), TRUTH)
    with pytest.raises(DslsdpError, match="no column 'body'"):
        later.predict(vectors[["title"]])


@pytest.mark.parametrize("how", ["frame", "keyword", "text"])
def test_numbered_columns_are_read_in_the_order_of_the_fit(how, tmp_path):
    rows = pd.DataFrame(X)
    if how == "frame":
        result = dslsdp.fit(rows[[3, 2, 1, 0]], 3)
    elif how == "keyword":
        result = dslsdp.fit(rows, 3, columns=list("3210"))
    else:
        np.savetxt(rows := tmp_path / "rows.csv", X, delimiter=",")
        result = dslsdp.fit(rows, 3, columns=list("4321"))
    assert np.array_equal(result.predict(rows), result.labels)
    assert np.array_equal(result.update(rows).predict(rows), result.labels)
    assert np.array_equal(result.predict(X[:, ::-1]), result.labels)


@pytest.mark.parametrize(("shape", "dimensions"), [((30, 30), None), ((8, 30), 4)])
def test_rows_that_could_lie_either_way_need_their_axis(shape, dimensions):
    X = np.random.default_rng(0).standard_normal(shape)
    result = dslsdp.fit(X, 4, feature_axis=0, dimensions=dimensions)
    with pytest.raises(dslsdp.DslsdpError, match="along either axis"):
        result.predict(X)
    assert np.array_equal(result.predict(X, feature_axis=0), result.labels)
    assert np.array_equal(result.predict(X.T[:3]), result.labels[:3])


@pytest.mark.parametrize("choice", [{"weights": "0"}, {"columns": ["1", "2", "3"]}])
def test_a_cut_of_chosen_numbered_columns_is_repeated(choice):
    table = pd.DataFrame(np.random.default_rng(0).random((60, 4)))
    result = dslsdp.fit(table, 4, dimensions=2, **choice)
    assert np.array_equal(result.predict(table), result.labels)


def test_a_new_missing_value_means_other_rows_where_missing_cannot_be_given(tmp_path):
    rows = pd.DataFrame({"text": list("abcd"), "x": [1.0, 2, 8, 9], "y": [3.0, 1, 2, 5]})
    other, out = rows.replace(8.0, np.nan), tmp_path / "rows.csv"
    for call in (
        lambda: dslsdp.duplicates(rows).export(out, other),
        lambda: dslsdp.residual_codes(rows, [2]).export(out, other),
        lambda: dslsdp.fit(rows, 2).examples(data=other),
        lambda: dslsdp.fit(rows, 2).keywords(other),
    ):
        with pytest.raises(dslsdp.DslsdpError, match="is not the data that"):
            call()
    assert not out.exists()
