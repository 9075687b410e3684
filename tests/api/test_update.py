"""`Result.update`, against plain NumPy on all the rows."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import dslsdp
from dslsdp.cli.main import main
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.promises import record
from tests.support.data import cost, nearest, same_partition, store

CENTRES = 6 * np.random.default_rng(0).standard_normal((12, 6))
TESTS = Path(__file__).parents[1]
RELEASED = sorted(TESTS.glob("promises/*/result"))  # of formats 1 to 3
STORES = [*RELEASED, TESTS / "results/format_1"]


def rows(topics, n, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.resize(topics, n)
    return CENTRES[truth] + rng.standard_normal((n, 6)), truth


OLD, OLD_TRUTH = rows(range(6), 1800)
NEW, NEW_TRUTH = rows(range(3, 10), 700, 1)


@pytest.fixture(scope="module")
def fitted():
    return dslsdp.fit(OLD, 6)


def test_new_topics_get_the_new_numbers_and_the_old_keep_theirs(fitted):
    later = fitted.update(NEW, add=4)
    labels, X = np.asarray(np.append(fitted.labels, later.labels)), np.vstack([OLD, NEW])
    assert same_partition(labels, np.append(OLD_TRUTH, NEW_TRUTH))
    assert np.array_equal(later.predict(X), labels)
    assert later.sizes.tolist() == np.bincount(labels[1800:], minlength=10).tolist()
    assert np.allclose(later.centroids, [X[labels == k].mean(axis=0) for k in range(10)])
    table = later.changes.to_pandas()
    assert table.rows_before.tolist() == [300] * 6 + [0] * 4
    assert table.rows_now.tolist() == np.bincount(labels).tolist()
    assert table.new.tolist() == [False] * 6 + [True] * 4
    assert np.allclose(
        table.moved[:6], np.linalg.norm(later.centroids[:6] - fitted.centroids, axis=1)
    )
    assert table.radius[0] ** 2 == pytest.approx(cost(OLD[labels[:1800] == 0], np.zeros(300)) / 300)
    assert later.changes.inertia == pytest.approx(cost(X, labels))
    assert fitted.changes is None
    assert "4 new clusters" in repr(later)
    assert not later.drift(rows(np.append(OLD_TRUTH, NEW_TRUTH), 2500, 2)[0]).drifted


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**16), st.sampled_from([1, 3, 80]), st.sampled_from([0, 1e7]), st.booleans())
def test_a_chain_carries_the_statistics_of_all_its_rows(seed, p, origin, weighted):
    rng = np.random.default_rng(seed)
    parts = [origin + i + rng.standard_normal((n, p)) for i, n in enumerate([60, 1, 40, 7])]
    weights = [rng.integers(1, 5, len(part)) if weighted else None for part in parts]
    result = dslsdp.fit(parts[0], 4, weights=weights[0], effort="quick")
    labels = [np.asarray(result.labels)]
    for part, own in zip(parts[1:], weights[1:], strict=True):
        result = result.update(part, weights=own, add=int(rng.integers(min(len(part), 3) + 1)))
        labels.append(np.asarray(result.labels))
        assert np.array_equal(labels[-1], nearest(part, result.centroids))
    X, labels = np.vstack(parts), np.concatenate(labels)
    costs = ((X - result.centroids[labels]) ** 2).sum(axis=1)
    costs *= np.concatenate(weights) if weighted else 1
    assert result.changes.inertia == pytest.approx(costs.sum(), rel=1e-6)
    assert result.changes.rows_now.tolist() == np.bincount(labels).tolist()
    assert result.changes.updates == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_topic_that_lies_across_old_clusters_takes_only_one_centroid(seed):
    rng = np.random.default_rng(seed)
    line = np.column_stack([rng.uniform(-5, 5, 2000), np.zeros(2000)])
    topics = np.array([[0, 300], [40, -30], [-40, -30], [0, -60]]).repeat(200, axis=0)
    new = topics + 2 * rng.standard_normal((800, 2))
    later = dslsdp.fit(line, 10).update(new, add=4, seed=seed)
    assert same_partition(later.labels, np.arange(800) // 200)
    assert later.sizes[:10].sum() == 0


def test_the_metric_scales_columns_and_weights_are_kept(tmp_path):
    old, new = (pd.DataFrame(X * [1, 1e3, 1, 1, 1, 1], columns=list("abcdef")) for X in (OLD, NEW))
    first = dslsdp.fit(old.assign(w=2.0), 6, scale="standard", weights="w")
    first.update(new.assign(w=1.0, id=range(700)).iloc[:, ::-1], add=4, out=tmp_path / "later")
    later = dslsdp.load(tmp_path / "later")
    assert np.array_equal(later.scales, first.scales)
    assert later.columns == first.columns
    assert same_partition(later.labels, NEW_TRUTH)
    k = int(later.labels[0])
    both = [*old.a[OLD_TRUTH == 3]] * 2 + [*new.a[NEW_TRUTH == 3]]
    assert later.centroids[k, 0] == pytest.approx(np.mean(both))
    again = later.update(new.assign(w=1.0))
    assert (again.settings["scale"], again.settings["weights"]) == ("standard", "w")
    with pytest.raises(dslsdp.DslsdpError, match="fitted with weights"):
        later.update(new)
    later = dslsdp.fit(OLD, 6, metric="cosine").update(NEW * np.arange(1, 701)[:, None], add=4)
    old, new = (X / np.linalg.norm(X, axis=1, keepdims=True) for X in (OLD, NEW))
    assert later.settings["metric"] == "cosine"
    assert np.allclose(later.centroids, dslsdp.fit(old, 6).update(new, add=4).centroids)


def test_sparse_rows():
    def documents(topics, seed):
        rng, truth = np.random.default_rng(seed), np.repeat(topics, 200)
        words = (rng.random((len(truth), 20)) < 0.6) * 1.0
        places = 20 * truth[:, None] + np.arange(20)
        each = np.arange(len(truth)).repeat(20)
        return sparse.csr_array((words.ravel(), (each, places.ravel())), (len(truth), 5000)), truth

    (old, _), (new, truth) = documents([0, 1, 2], 0), documents([2, 3, 4], 1)
    later = dslsdp.fit(old, 3, metric="cosine").update(new, add=2)
    assert same_partition(later.labels, truth)
    assert sorted(later.sizes[3:]) == [200, 200]


def test_it_reads_no_old_row_and_leaves_the_old_store(tmp_path, monkeypatch):
    first = dslsdp.fit(store(tmp_path / "old", OLD), 6, out=tmp_path / "first")
    shutil.rmtree(tmp_path / "old")

    def files():
        return {file: file.read_bytes() for file in tmp_path.glob("first/**/*") if file.is_file()}

    path, reads, read, before = store(tmp_path / "new", NEW), [], ZarrReader.read, files()
    monkeypatch.setattr(ZarrReader, "read", lambda *a: reads.append(a[1][0]) or read(*a))
    with dask.config.set({"dslsdp.hold": 0}):
        later = first.update(path, add=4, out=tmp_path / "later")
    assert 1 <= len(reads) <= 3
    assert later.passes == len(reads)
    for out in (tmp_path / "first", tmp_path / "first/inside"):
        with pytest.raises(dslsdp.DslsdpError, match="result that is being updated"):
            first.update(path, out=out, overwrite=True)
    assert files() == before


@pytest.mark.parametrize("path", STORES, ids=lambda path: path.parent.name)
def test_earlier_formats(path):
    result = dslsdp.load(path)
    K, p = result.centroids.shape
    new = np.vstack([result.centroids[:1] + 0.5, np.full((1, p), 1e3)])
    later = result.update(new, add=1)
    assert np.asarray(later.labels).tolist() == [0, K]
    assert np.allclose(later.centroids[0], result.centroids[0] + 0.5 / (result.sizes[0] + 1))
    assert np.isnan(later.changes.radius[:K]).all() == (not (path / "statistics").exists())
    assert later.changes.inertia == pytest.approx(
        result.inertia + p / 4 / (1 + 1 / result.sizes[0])
    )
    assert json.dumps(later.to_dict(), allow_nan=False)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_an_earlier_format_gets_its_radii_from_its_rows(path, tmp_path):
    result, old = dslsdp.load(path), record.frame()
    X, labels = old[list(result.columns or old)].to_numpy(), np.asarray(result.labels)
    result.update(old[:20] + 1, old=old, out=tmp_path / "later")
    changes = dslsdp.load(tmp_path / "later").changes
    squares = ((X - result.centroids[labels]) ** 2).sum(axis=1)
    assert np.allclose(changes.radius**2, np.bincount(labels, squares) / result.sizes)
    with pytest.raises(dslsdp.DslsdpError, match="has seen 60 rows, and old has 59"):
        result.update(old, old=old[1:])
    with pytest.raises(dslsdp.DslsdpError, match="old has the inertia"):
        result.update(old, old=old + 1)


def test_an_earlier_format_that_was_weighted_needs_its_rows(tmp_path):
    shutil.copytree(STORES[0], tmp_path / "old")
    root = json.loads((tmp_path / "old/zarr.json").read_text())
    root["attributes"]["settings"]["weights"] = True
    root["attributes"]["inertia"] *= 3
    (tmp_path / "old/zarr.json").write_text(json.dumps(root))
    result, old = dslsdp.load(tmp_path / "old"), record.frame()
    with pytest.raises(dslsdp.DslsdpError, match="fitted to as old="):
        result.update(old[:20] + 1, weights=np.ones(20))
    later = result.update(old[:20] + 1, weights=np.ones(20), old=old, old_weights=np.full(60, 3))
    assert np.allclose(later.centroids[0], result.centroids[0] + 0.25)
    assert later.changes.radius**2 @ result.sizes == pytest.approx(result.inertia / 3)


@pytest.mark.parametrize(
    ("new", "options", "said"),
    [
        (NEW, {"add": -1}, "add must be a whole number"),
        (NEW[:2], {"add": 3}, "add is 3"),
        (NEW[:2].repeat(5, axis=0), {"add": 3}, "add=2 or fewer"),
        (NEW[:, :3], {}, "has 3 columns"),
        (NEW, {"old_weights": [1]}, "does not apply without old"),
    ],
)
def test_refusals(fitted, new, options, said):
    with pytest.raises(dslsdp.DslsdpError, match=said):
        fitted.update(new, **options)


def test_size_limits_are_refused():
    with pytest.raises(dslsdp.DslsdpError, match="size limits"):
        dslsdp.fit(OLD, 6, size_max=400).update(NEW)


def test_the_command_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dslsdp.fit(OLD, 6, out="first")
    np.save("new.npy", NEW)
    assert main(["update", "first", "new.npy", "--add", "4", "--out", "later", "--json"]) == 0
    changes = json.loads(capsys.readouterr().out)["changes"]
    assert changes == dslsdp.load("later").changes.to_dict()
    assert sum(changes["new"]) == 4
    assert main(["report", "later"]) == 0
    assert "added 700 rows and 4 new clusters" in Path("report.html").read_text()
    assert main(["export", "later", "new.npy", "--out", "rows.csv"]) == 0
    assert same_partition(pd.read_csv("rows.csv").cluster, NEW_TRUTH)
    assert main(["update", "first", "new.npy", "--out", "again"]) == 0
    assert capsys.readouterr().out.count("Update 1 added") == 1
    assert main(["update", "first", "new.npy", "--out", "first", "--overwrite"]) == 1


def rare_topics(n, common, rare):
    """New rows far from the old, of which each rare topic has two; and their topics."""
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.r_[np.arange(n) % common, common + np.arange(2 * rare) % rare])
    topics = 1e7 + 1e4 * rng.standard_normal((common + rare, 6))
    return topics[truth] + rng.standard_normal((len(truth), 6)), truth


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("n", "common", "rare"), [(40_000, 20, 30), (1_500_000, 20, 200)])
def test_rare_topics_that_a_sample_misses_get_their_clusters(n, common, rare, form, fitted):
    X, truth = rare_topics(n, common, rare)
    later = fitted.update(form(X), add=common + rare, effort="quick")
    assert later.inertia < 1.01 * cost(X, truth)
    np.testing.assert_allclose(later.centroids[:6], fitted.centroids, atol=1e-6)


@pytest.mark.slow
def test_an_update_says_if_its_cap_hid_rare_topics(fitted, monkeypatch):
    monkeypatch.setattr("dslsdp.methods.fit.plan._HELD_TASKS", 0)
    with pytest.warns(dslsdp.DslsdpWarning, match="may be poor"):
        fitted.update(rare_topics(1_500_000, 20, 200)[0], add=220, effort="quick", max_passes=2)


@pytest.mark.parametrize("scale", [None, "standard"])
def test_the_spread_of_each_feature_is_that_of_all_the_rows(scale):
    X = np.random.default_rng(0).standard_normal((300, 3)) * [10, 15, 20]
    X[-2:] += 50
    later = dslsdp.fit(X[:-2], 3, scale=scale).update(X[-2:])
    assert later._profile.deviations == pytest.approx(X.std(axis=0), rel=0.01)
