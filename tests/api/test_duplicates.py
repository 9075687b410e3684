"""Near-duplicates, beside brute force in NumPy."""

import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import dslsdp
from dslsdp.cli.main import main
from dslsdp.core.kernels import pairs
from dslsdp.methods.duplicates import finding, visiting
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.support.data import store


def collection(n, seed=0, p=16, share=0.3):
    """Rows about some topics. That share are copies of others, from exact to loose."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, p))[rng.integers(40, size=n)] + 1.5 * rng.standard_normal((n, p))
    copies = rng.permutation(n)[: int(share * n)]
    noise = rng.choice([0, 0.1, 0.4, 0.8], (len(copies), 1)) * rng.standard_normal((len(copies), p))
    X[copies] = X[rng.integers(n, size=len(copies))] + noise
    return X.astype(np.float32)


def unit(X):
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def brute_force(X, keys=None, against=None):
    """Each row's greatest cosine with a row of a higher rank."""
    ranks = np.argsort(np.argsort(-keys, kind="stable")) if keys is not None else np.arange(len(X))
    best = np.where(ranks < ranks[:, None], unit(X) @ unit(X).T, -1).max(axis=1)
    return best if against is None else np.maximum(best, (unit(X) @ unit(against).T).max(axis=1))


def recall_of(found, X, keys=None, against=None):
    """It also checks that every pair is true, and that the right row of it is dropped."""
    similarity, partner = np.asarray(found.similarity), np.asarray(found.duplicate_of)
    at, every = np.flatnonzero(partner >= 0), X if against is None else np.vstack([X, against])
    assert np.array_equal(at, np.flatnonzero(similarity >= found.threshold))
    cosines = (unit(X[at]) * unit(every[partner[at]])).sum(axis=1)
    np.testing.assert_allclose(similarity[at], cosines, atol=2e-4)
    own = at[partner[at] < len(X)]
    ranks = np.arange(len(X)) if keys is None else np.argsort(np.argsort(-keys, kind="stable"))
    assert (ranks[partner[own]] < ranks[own]).all()
    true = brute_force(X, keys, against) >= found.threshold + 2e-4
    return np.mean(partner[true] >= 0) if true.any() else 1.0


X = collection(6000)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.9, 0.99]), st.booleans(), st.booleans())
def test_a_few_rows_are_all_compared(seed, threshold, ranked, decontaminated):
    rng = np.random.default_rng(seed)
    rows = collection(int(rng.choice([1, 2, 30, 300])), seed, p=int(rng.choice([2, 16])))
    keys = rng.choice([-1.5, -0.0, 0.0, 2.0], len(rows)) if ranked else None
    against = 3 * rows[::7] + 0.1 if decontaminated else None
    found = dslsdp.duplicates(rows, threshold, keep=keys, against=against)
    assert recall_of(found, rows, keys, against) == found.recall == 1 - found.recall_error == 1


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(("threshold", "recall"), [(0.8, 0.99), (0.85, 0.8), (0.97, 0.99)])
def test_the_recall_is_reached_and_measured(threshold, recall):
    keys, against = np.arange(len(X)) % 5, collection(6000, share=0)[::20] + 0.3
    found = dslsdp.duplicates(X, threshold, keep=keys, against=against, recall=recall, clusters=100)
    reached = recall_of(found, X, keys, against)
    assert reached >= recall - 0.01
    assert abs(reached - found.recall) <= found.recall_error < 0.05
    assert found._stored.root["search"][1] < 25


def test_rare_duplicates_among_noise_are_found_without_comparing_everything():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((8000, 32))
    rows[-20:] = rows[:20] + 0.15 * rng.standard_normal((20, 32))
    found = dslsdp.duplicates(rows, 0.97, clusters=100)
    assert (found.dropped, found._stored.root["search"][1] < 15) == (20, True)


def test_many_equal_rows_are_not_compared_and_all_name_the_first(monkeypatch, small_tasks):
    rows, answered, sizes = X.copy(), visiting.Meeting.answered, []
    rows[1::2] = X[0] * 2.0 ** np.arange(3000)[:, None].clip(0, 3)
    monkeypatch.setattr(
        visiting.Meeting, "answered", lambda *a: sizes.append(len(a[1])) or answered(*a)
    )
    found = dslsdp.duplicates(rows, 1.0)
    assert not np.asarray(found.duplicate_of)[1::2].any()
    assert sum(sizes) < 3100
    assert dslsdp.duplicates(np.ones((5000, 3))).dropped == 4999


def test_many_nearly_equal_rows_are_not_compared_pair_by_pair(monkeypatch):
    rows, keep, counts = np.tile(X, (4, 1)), pairs.keep_nearest, []
    rows[6000:] = X[0] + 1e-3 * np.random.default_rng(0).standard_normal((18_000, 16))
    monkeypatch.setattr(pairs, "keep_nearest", lambda *a: counts.append(a[1].size) or keep(*a))
    monkeypatch.setattr("dslsdp.methods.duplicates.finding.FEW_ROWS", 500)
    found = dslsdp.duplicates(rows, 0.95)
    assert (np.asarray(found.similarity)[6000:] > 0.9999).all()
    assert sum(counts) < 18_000**2 / 5


@pytest.mark.parametrize(
    "change", ["chunks", "threads", "out", pytest.param("workers", marks=pytest.mark.slow)]
)
def test_the_answer_depends_only_on_the_seed(change, request, tmp_path, monkeypatch):
    expected, options = dslsdp.duplicates(X), {}
    if change == "chunks":  # so many that the shuffle takes several rounds
        monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 64 * 300)
        monkeypatch.setattr("dslsdp.passes.shuffle._LAST_FAN", 2)
    if change == "workers":
        options["client"] = request.getfixturevalue("cluster").client
    options |= {"out": tmp_path / "out"} if change == "out" else {}
    with dask.config.set(num_workers=5 if change == "threads" else 2):
        found = dslsdp.duplicates(store(tmp_path / "x", X, chunks=(100, 16)), **options)
    np.testing.assert_array_equal(found.similarity, expected.similarity)
    assert np.array_equal(found.duplicate_of, expected.duplicate_of)
    assert (found.curve, found.examples()) == (expected.curve, expected.examples())


def test_it_reads_three_times_and_takes_a_fit(tmp_path, monkeypatch):
    path, read, reads = store(tmp_path / "x", X), ZarrReader.read, []
    monkeypatch.setattr(ZarrReader, "read", lambda *a: reads.append(1) or read(*a))
    for clusters in (None, dslsdp.fit(X, 30, effort="quick")):
        reads.clear()
        with dask.config.set({"dslsdp.hold": 0}):
            found = dslsdp.duplicates(path, clusters=clusters)
        assert found.passes == len(reads) == 3
        assert recall_of(found, X) >= 0.98


class Stopped(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(
    ("stop", "spared"),
    [
        ("methods.duplicates.finding.visits_for", "methods.duplicates.finding.trained"),
        (
            "methods.duplicates.visiting.Meeting.answered",
            "methods.duplicates.visiting.Visitor.__call__",
        ),
        ("results.workspace.Workspace.publish", "methods.duplicates.visiting.Meeting.answered"),
    ],
)
def test_a_stopped_job_resumes(stop, spared, tmp_path, monkeypatch):
    def stopped(*_):
        raise Stopped

    monkeypatch.setattr("dslsdp.passes.shuffle._LAST_FAN", 8)
    with monkeypatch.context() as patch:
        patch.setattr(f"dslsdp.{stop}", stopped)
        with pytest.raises(Stopped):
            dslsdp.duplicates(X, out=tmp_path / "out")
    expected = dslsdp.duplicates(X)
    with pytest.raises(dslsdp.DslsdpError, match="other data"):
        dslsdp.duplicates(X[::-1], out=tmp_path / "out")
    monkeypatch.setattr(f"dslsdp.{spared}", stopped)
    assert np.array_equal(
        dslsdp.duplicates(X, out=tmp_path / "out").duplicate_of, expected.duplicate_of
    )
    assert not (tmp_path / "out/work").exists()


def test_a_store_opens_anywhere_and_answers_only_the_same_call(tmp_path, monkeypatch):
    found = dslsdp.duplicates(X[:500], out=(out := tmp_path / "out"))
    monkeypatch.setattr(finding, "surveyed", pytest.fail)
    for again in (
        dslsdp.load(out),
        pickle.loads(pickle.dumps(found)),
        dslsdp.duplicates(X[:500], out=out),
    ):
        assert again.to_dict() == found.to_dict()
        np.testing.assert_array_equal(again.similarity, xr.open_zarr(out).similarity)
    for rows, options in ((X[500:1000], {}), (X[:500], {"against": X[-3:]})):
        with pytest.raises(dslsdp.DslsdpError, match="already holds a result"):
            dslsdp.duplicates(rows, out=out, **options)
    with pytest.raises(dslsdp.DslsdpError, match="holds duplicates"):
        dslsdp.fit(X, 2, start=out)


def test_one_run_serves_every_higher_threshold():
    found, best = dslsdp.duplicates(X[:900], 0.855), brute_force(X[:900])
    assert list(found.curve)[:2] == [0.855, 0.86]
    for threshold in (0.855, 0.9, 0.9321, 0.999):
        assert found.at(threshold).dropped == pytest.approx(np.sum(best >= threshold), abs=1)
        assert all(pair["similarity"] >= threshold for pair in found.examples(threshold))
    assert found.examples(0.95)[0]["similarity"] < 0.97
    with pytest.raises(dslsdp.DslsdpError, match="run the job again"):
        found.at(0.8)


@pytest.fixture
def table(tmp_path):
    """Rows 0 and 2 are alike, and row 2 is newer. Row 3 is in the test set, and row 4 is German."""
    vectors = np.array([[1, 0, 0], [0, 1, 0], [1, 0.2, 0], [0, 0, 1], [0, 1, 0]], np.float32)
    rows = pd.DataFrame({"id": list("abcde"), "text": ["<script>x</script>", *"BCDE"]})
    rows["day"] = pd.to_datetime(["2020-01-01", None, "2021-01-01", "2020-01-01", "2022-01-01"])
    rows["lang"], rows["vector"] = ["en"] * 4 + ["de"], list(vectors)
    rows.to_parquet(tmp_path / "rows.parquet")
    pd.DataFrame({"text": ["x", "y"], "e": [[1, 1, 1], [0, 0, 2.0]]}).to_parquet(
        tmp_path / "test.parquet"
    )
    return tmp_path / "rows.parquet"


def test_the_export_says_why_and_for_which_row(table, tmp_path):
    options = {
        "keep": "day",
        "against": tmp_path / "test.parquet",
        "filters": [("lang", "==", "en")],
    }
    found = dslsdp.duplicates(table, **options)
    found.export(tmp_path / "all.parquet", table)
    rows = pd.read_parquet(tmp_path / "all.parquet")
    assert rows.keep.tolist() == [False, True, True, False, False]
    assert rows.reason.dropna().tolist() == ["duplicate", "against", "skipped"]
    assert rows.duplicate_of.dropna().tolist() == [2, 1]
    assert [(p["id"], p["other_text"]) for p in found.examples()] == [("a", "C"), ("d", "y")]
    found.export(tmp_path / "kept", table, 0.99, kept=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "kept"), pd.read_parquet(table)[:3])
    pd.read_parquet(table)[::-1].to_parquet(tmp_path / "other.parquet", index=False)
    with pytest.raises(dslsdp.DslsdpError, match="not the data"):
        found.export(tmp_path / "other.csv", tmp_path / "other.parquet")
    assert not (tmp_path / "other.csv").exists()


def test_a_sample_has_no_duplicate(tmp_path):
    rows, result = X[:2000], dslsdp.fit(X[:2000], 10, effort="quick")
    found = dslsdp.duplicates(rows, 0.9)
    balance = result.export(tmp_path / "s.csv", rows, sample=2000 - found.dropped, without=found)
    assert (
        pd.read_csv(tmp_path / "s.csv").row.tolist()
        == np.flatnonzero(np.asarray(found.duplicate_of) < 0).tolist()
    )
    assert "of the sample" in str(balance)
    with pytest.raises(dslsdp.DslsdpError, match="of other rows"):
        result.export(tmp_path / "t.csv", rows, sample=9, without=dslsdp.duplicates(rows[::-1]))


def test_the_commands(table, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command, said in {
        "duplicates rows.parquet --dry-run --workers 3": "fit.command=duplicates",
        "duplicates rows.parquet --keep day --against test.parquet -o found": "3 of 5 rows",
        "export found rows.parquet -o kept.csv --threshold 0.99": "Wrote",
        "report found": "Wrote",
        "fit rows.parquet -k2 -o clusters": "stored in",
        "export clusters rows.parquet -o s.csv --sample 2 --without found": "of the sample",
    }.items():
        assert main(command.split()) == 0
        assert said in capsys.readouterr().out
    assert pd.read_csv("kept.csv").keep.sum() == 3
    page = (tmp_path / "report.html").read_text()
    assert ("&lt;script&gt;x" in page, page.count("<script>")) == (True, 1)
    for command in ("export found rows.parquet -o t.csv --sample 1", "tree found --levels 2"):
        assert main(command.split()) == 1


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (X, {"threshold": 90}, "threshold must be above 0 and at most 1"),
        (X, {"recall": 0}, "recall must be above 0"),
        (X, {"keep": "score"}, "not among the columns"),
        (X, {"keep": ["a"] * len(X)}, "numbers or dates"),
        (X, {"against": X[:, :5]}, "against has 5 columns"),
        (X, {"clusters": "nowhere"}, "clusters must be a number, or a fit"),
        (np.zeros((3, 2)), {}, "all zeros"),
        (sparse.eye_array(5000), {}, "wide sparse rows"),
    ],
)
def test_bad_input_is_refused(rows, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.duplicates(rows, **options)


def test_very_many_rows_need_an_out(monkeypatch):
    monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 10)
    with pytest.raises(dslsdp.DslsdpError, match="Give out="):
        dslsdp.duplicates(X)


@pytest.mark.parametrize("kind", ["objects", "partitions"])
def test_whole_scores_and_fractions_are_ranked_together(kind, small_tasks):
    vectors = np.random.default_rng(0).standard_normal((150, 16))
    parts = [pd.DataFrame({"vector": list(vectors), "score": score}) for score in (5, 0.5)]
    frame = pd.concat([part.astype({"score": object}) for part in parts], ignore_index=True)
    if kind == "partitions":
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.from_map(lambda i: parts[i], [0, 1], enforce_metadata=False)
    found = dslsdp.duplicates(frame, 0.99, keep="score")
    assert np.asarray(found.duplicate_of).tolist() == [-1] * 150 + [*range(150)]


@pytest.mark.parametrize("column", ["vector", "features"])
def test_kept_rows_have_their_whole_vectors_though_a_part_was_compared(column, tmp_path):
    vectors = np.array([[1.0, 0, 5], [0, 1, 6], [1, 0, 7]])
    rows = pd.DataFrame({column: list(vectors)}) if column == "vector" else vectors
    dslsdp.duplicates(rows, dimensions=2).export(tmp_path / "kept.parquet", rows, kept=True)
    assert np.array_equal(np.stack(pd.read_parquet(tmp_path / "kept.parquet")[column]), vectors[:2])


def test_a_masked_keep_value_is_the_lowest():
    found = dslsdp.duplicates([[1.0, 0], [2, 0]], keep=np.ma.masked_equal([-1, 9999], 9999))
    assert np.asarray(found.duplicate_of).tolist() == [-1, 0]


@pytest.mark.parametrize(
    "keep",
    [
        [-1, None, 2],
        [-0.5, None, 2],
        [2**60, None, 2**60 + 1],
        pd.Series(pd.to_datetime(["2020-01-01", None, "2021-01-01"], utc=True)),
        pd.Series([-1, None, 2], dtype="Int64"),
    ],
)
def test_keep_values_may_have_gaps_and_time_zones(keep):
    found = dslsdp.duplicates([[1.0, 0], [2, 0], [3, 0]], keep=keep)
    assert np.asarray(found.duplicate_of).tolist() == [2, 2, -1]


@pytest.mark.parametrize("keep", [np.uint64([1, 2]), np.int64([2**60, 2**60 + 1])])
def test_a_store_tells_keep_values_apart_by_their_last_digits(keep, tmp_path):
    rows, out = [[1.0, 0], [2, 0]], tmp_path / "out"
    dslsdp.duplicates(rows, keep=keep, out=out)
    assert np.asarray(dslsdp.duplicates(rows, keep=keep, out=out).duplicate_of).tolist() == [1, -1]
    with pytest.raises(dslsdp.DslsdpError, match="already holds a result"):
        dslsdp.duplicates(rows, keep=keep[::-1], out=out)


def lists(values):
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "features",
    [
        {"a": [2**60 + 1, 1, 2**60 + 3], "b": [0.5, 9.0, 0.25]},
        {"a": lists(np.array([[9, 0], [0, 9], [9, 1]], np.int8))},
        {
            "a": lists(np.eye(2, dtype="f4")[[0, 1, 0]]),
            "b": lists(np.eye(2, dtype="f4")[[0, 1, 0]]),
        },
    ],
)
def test_kept_rows_have_their_own_columns_and_types(tmp_path, features, in_file):
    table = pa.table({"id": [7, 8, 9], **features})
    pq.write_table(table, path := tmp_path / "all.parquet")
    data, out = path if in_file else table, tmp_path / "kept.parquet"
    dslsdp.duplicates(data, columns=[*features]).export(out, data, kept=True)
    assert pq.read_table(out).equals(pq.read_table(path)[:2])


def test_keep_orders_times_of_any_unit_and_age():
    def winner(times, unit):
        table = pd.DataFrame({"x": 1.0, "y": 2.0, "at": np.array(times, f"M8[{unit}]")})
        return dslsdp.duplicates(table, keep="at").duplicate_of.compute().argmin()

    assert winner(["2020-01-01T00:00:00.000000001", "2020-01-01T00:00:00.000000002"], "ns") == 1
    assert winner(["2020", "9998", "9999", "0001"], "s") == 2
    assert winner(["NaT", "0001", "1000", "0500"], "s") == 2
    assert winner(["1000", "1969", "1700"], "us") == 1


@pytest.mark.parametrize("changed", ["data", "against"])
def test_a_rerun_does_not_show_the_ids_of_other_rows(tmp_path, changed):
    table = pd.DataFrame({"id": ["a", "b"], "x": [1.0, 0.0], "y": [0.0, 1.0]})
    given = {"data": table, "against": table[:1], "out": tmp_path / "found"}
    assert dslsdp.duplicates(**given).examples() == dslsdp.duplicates(**given).examples() != []
    given[changed] = given[changed].assign(id="other")
    with pytest.raises(dslsdp.DslsdpError, match="other ids or text"):
        dslsdp.duplicates(**given)


@pytest.mark.parametrize("name", ["unique-0.95", "rows.json", "mine"])
def test_the_cure_for_a_bad_out_needs_no_other_keyword(name, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    with pytest.raises(dslsdp.DslsdpError, match=r"no dot for a folder|not an export") as error:
        dslsdp.duplicates(np.eye(2)).export(tmp_path / name, np.eye(2))
    assert not re.search("by.cluster", str(error.value))


@pytest.mark.parametrize("against", [np.empty((0, 3)), np.zeros((1, 3)), np.full((1, 3), np.nan)])
def test_a_fault_in_against_is_not_blamed_on_the_data(against):
    with pytest.raises(dslsdp.DslsdpError, match=r"^against cannot be used\. (Row 0|The array)"):
        dslsdp.duplicates(np.eye(3), against=against)
