"""Trees, balanced samples, and the next nearest clusters."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import dslsdp
from dslsdp.cli.main import main
from dslsdp.core.quotas import quotas
from dslsdp.views.report import report
from tests.support.data import nearest, same_partition, store

# Three regions of two blobs each. The first region has nearly all the rows.
SIZES = [600, 400, 60, 40, 25, 5]
CENTRES = np.array([[0, 0], [0, 20], [100, 0], [100, 20], [200, 0], [200, 20]])
TRUTH = np.random.default_rng(0).permutation(np.repeat(np.arange(6), SIZES))
X = CENTRES[TRUTH] + np.random.default_rng(1).normal(size=(len(TRUTH), 2))
NOISE = np.random.default_rng(2).normal(size=(700, 4))
pytestmark = pytest.mark.usefixtures("small_tasks")


@pytest.fixture
def result():
    found = dslsdp.fit(X, 6, start=CENTRES, effort="quick")
    assert np.array_equal(found.labels, TRUTH)
    return found


@pytest.fixture
def exported(tmp_path):
    def export(result, data, **options):
        out = tmp_path / ("folders" if options.get("by_cluster") else "rows.parquet")
        result.export(out, data, overwrite=True, **options)
        return pd.read_parquet(out).astype({"cluster": int})

    return export


def test_each_node_of_a_tree_has_the_nearest_parent():
    result = dslsdp.fit(NOISE * [1, 10, 100, 1000], 60, scale="standard", effort="quick")
    tree = result.tree([12, 3], resamples=2)
    assert tree.levels == (12, 3)
    assert result.tree() is tree
    levels = [c * result.scales for c in (result.centroids, *tree.centroids)]
    for below, above, parents in zip(levels, levels[1:], tree.parents, strict=False):
        assert np.array_equal(parents, nearest(below, above))
    again = result.tree([12, 3], resamples=2)
    assert all(map(np.array_equal, again.parents, tree.parents))


def test_resampling_takes_groups_from_where_the_rows_are_dense():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(0, 0.2, (700, 2)), rng.uniform(-3, 3, (100, 2))])
    result = dslsdp.fit(rows, 400, effort="quick")
    plain, resampled = (result.tree([40], resamples=n).centroids[0] for n in (0, 5))
    assert (np.hypot(*resampled.T) < 0.8).sum() < (np.hypot(*plain.T) < 0.8).sum()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_unit_rows_are_grouped_by_direction_and_not_by_how_tight_they_are(metric, tmp_path):
    """Two topics, each with a tight cluster and a varied one, whose mean is near the origin."""
    noise = np.random.default_rng(0).normal(size=(4, 100, 200))
    noise[..., :2] = 0
    noise *= np.array([0.001, 0.4, 0.001, 0.4])[:, None, None]
    topics = np.zeros((4, 1, 200))
    topics[:, 0, :2] = [[1, 0], [1, 0], [0.6, 0.8], [0.6, 0.8]]
    rows = topics + np.concatenate([noise, -noise], axis=1)
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    model = dslsdp.fit(rows[:, 0], 4, metric=metric, effort="quick")
    model.centroids = rows.mean(axis=1)  # as they were made, which a fit has no reason to find
    model.predict(rows.reshape(-1, 200), out=tmp_path / "result")
    result = dslsdp.load(tmp_path / "result")
    assert same_partition(dslsdp.fit(result.centroids, 2).labels, [0, 1, 0, 1])
    for each in (result, result.update(rows[1, :1])):
        assert same_partition(each.tree([2], resamples=0).parents[0], [0, 0, 1, 1])


def test_a_level_needs_as_many_different_centroids():
    result = dslsdp.fit(X, 6, effort="quick")
    result.centroids = CENTRES[[0, 0, 0, 1, 1, 2]].astype(float)
    assert same_partition(result.tree([3], resamples=2).parents[0], [0, 0, 0, 1, 1, 2])
    with pytest.raises(dslsdp.DslsdpError, match="4 groups, but only 3 of the centroids"):
        result.tree([4])


def test_a_tree_is_stored_with_its_result_and_goes_with_it(tmp_path):
    out = tmp_path / "out"
    result = dslsdp.fit(X, 6, out=out)
    result.tree([4], resamples=0, save=True)
    tree = result.tree([3, 2], resamples=1, save=True)
    stored = dslsdp.load(out).tree()
    assert (stored.levels, stored.settings) == ((3, 2), tree.settings)
    for name in ("centroids", "parents"):
        assert all(map(np.array_equal, getattr(stored, name), getattr(tree, name)))
    assert xr.open_zarr(out).tree_parents.shape == (6 + 3,)
    dslsdp.fit(X, 5, out=out, overwrite=True)
    assert not list(out.glob("tree*/**/zarr.json"))
    with pytest.raises(dslsdp.DslsdpError, match="no tree yet"):
        dslsdp.load(out).tree()
    with pytest.raises(dslsdp.DslsdpError, match="another job has changed"):
        result.tree(save=True)
    with pytest.raises(dslsdp.DslsdpError, match="built on another result"):
        dslsdp.load(out).export(tmp_path / "rows.csv", X, tree=tree)
    with pytest.raises(dslsdp.DslsdpError, match="needs a stored result"):
        dslsdp.fit(X, 6).tree([3], save=True)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(0, 3))
def test_quotas_are_as_equal_as_the_sizes_allow(seed, levels):
    rng = np.random.default_rng(seed)
    sizes, counts = rng.integers(0, 4, 40) ** rng.integers(1, 9), [40, 15, 6, 2][: levels + 1]
    parents = [rng.integers(counts[i + 1], size=counts[i]) for i in range(levels)]
    total = rng.integers(sizes.sum() + 1)
    shares = quotas(sizes, parents, total, rng)
    assert shares.sum() == total
    assert np.all((shares >= 0) & (shares <= sizes))
    for own, above in zip([*parents, np.zeros(counts[-1], int)], [*counts[1:], 1], strict=True):
        more = (own[:, None] == own) & (shares[:, None] > shares + 1)
        assert not (more & (shares < sizes)).any()
        shares, sizes = (np.bincount(own, values, above) for values in (shares, sizes))


def test_a_sample_is_balanced_from_the_top_down(result, exported):
    flat = exported(result, X, sample=180)
    assert np.bincount(flat.cluster).tolist() in [
        [37 + (k in pair) for k in range(4)] + [25, 5]
        for pair in ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))
    ]
    tree = result.tree([3], resamples=1)
    rows = exported(result, X, tree=tree, sample=82)
    assert list(rows) == ["row", "cluster", "distance", "level_1"]
    assert sorted(np.bincount(rows.level_1)) == [27, 27, 28]
    assert (rows.cluster == 5).sum() == 5
    assert rows.row.is_monotonic_increasing
    assert np.array_equal(rows.cluster, TRUTH[rows.row])
    assert np.array_equal(rows.level_1, tree.parents[0][rows.cluster])
    assert len(exported(result, X, tree=True, sample=len(X))) == len(X)


@pytest.mark.parametrize("predict", [False, True])
@pytest.mark.parametrize("pick", ["nearest", "farthest"])
def test_the_nearest_or_farthest_rows_are_picked(pick, predict, result, exported):
    rows = exported(result, X, sample=30, pick=pick, predict=predict)
    distances = np.linalg.norm(X - result.centroids[TRUTH], axis=1)
    order = np.argsort(distances if pick == "nearest" else -distances)
    assert set(rows.row) == {row for k in range(6) for row in order[TRUTH[order] == k][:5]}
    np.testing.assert_allclose(rows.distance, distances[rows.row])


def test_distances_that_nearly_tie_are_told_apart_in_several_rounds(exported, caplog):
    rng = np.random.default_rng(0)
    sizes = np.append(rng.permutation(1 + 1e-10 * np.arange(300)), [1e-30, 1 + 1e-4, 1e3])
    rows = np.append(sizes, -sizes)[:, None]
    result = dslsdp.fit(rows, 1)
    with caplog.at_level("INFO", "dslsdp"):
        sample = exported(result, rows, sample=202, pick="nearest")
    assert set(sample.row) == set(np.argsort(np.abs(rows[:, 0]))[:202])
    assert 2 <= caplog.text.count("select:") <= 4


@pytest.mark.parametrize("pick", ["random", "nearest", "farthest"])
def test_equal_and_skipped_rows_leave_the_count_exact(pick, exported):
    rows = np.repeat([[0.0], [1.0], [10.0], [np.nan]], 200, axis=0)
    result = dslsdp.fit(rows, 2, missing="skip")
    sample = exported(result, rows, sample=102, pick=pick, by_cluster=True, nearest=2)
    assert np.bincount(sample.cluster).tolist() == [51, 51]
    assert sample.row.is_unique
    with pytest.raises(dslsdp.DslsdpError, match="only 600 rows that count"):
        exported(result, rows, sample=601, pick=pick)


def test_a_seed_fixes_the_rows_for_any_chunking_and_all_are_as_likely(result, exported, tmp_path):
    drawn = [exported(result, X, sample=300, seed=seed).row for seed in range(6)]
    chunked = store(tmp_path / "x.zarr", X, chunks=(410, 2))
    assert exported(result, chunked, sample=300, seed=0, predict=True).row.equals(drawn[0])
    # Each takes 85 of the first blob's 600 rows, so six miss (1 - 85/600)**6 = 40% of them.
    first = np.flatnonzero(TRUTH == 0)
    seen = np.isin(first, np.concatenate(drawn))
    assert seen[:300].mean() == pytest.approx(0.6, abs=0.08)
    assert seen[300:].mean() == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize("pick", ["random", "farthest"])
def test_a_cluster_draws_the_same_sample(pick, cluster, result, exported, tmp_path):
    data, options = store(tmp_path / "x.zarr", X, chunks=(100, 2)), {"sample": 99, "pick": pick}
    here = exported(result, data, **options)
    there = exported(result, data, by_cluster=True, client=cluster.client, **options)
    assert sorted(there.row) == here.row.tolist()


def test_a_sample_of_other_data_is_refused(result, exported):
    for other in (X[::-1], X + 0.01):
        with pytest.raises(dslsdp.DslsdpError, match="not the data that was fitted"):
            exported(result, other, sample=10)


def test_a_sample_keeps_its_own_cells_in_one_row_group(result, tmp_path):
    tags = pa.array([[f"t{i}"] for i in range(len(X))], pa.list_(pa.string_view()))
    table = pa.table({"tags": tags, "level_1": tags, "a": X[:, 0], "b": X[:, 1]})
    options = {"sample": 12, "tree": [3], "features": True}
    result.export(tmp_path / "rows.parquet", table, **options)
    rows = pd.read_parquet(tmp_path / "rows.parquet")
    assert list(rows) == ["tags", "level_1_source", "a", "b", "cluster", "distance", "level_1"]
    assert np.array_equal(rows[["a", "b"]], X[[int(own[0][1:]) for own in rows.tags]])
    assert pq.ParquetFile(tmp_path / "rows.parquet").num_row_groups == 1
    result.export(tmp_path / "rows.csv", table, **options)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv").a, rows.a)


@pytest.mark.parametrize("limit", [None, 70])
def test_the_next_clusters_are_the_nearest_others(limit, exported):
    result = dslsdp.fit(NOISE, 10, effort="quick", size_max=limit)
    rows, distances = exported(result, NOISE, nearest=3), cdist(NOISE, result.centroids)
    assert np.array_equal(rows.cluster, result.labels)
    distances[rows.row, rows.cluster] = np.inf
    assert np.array_equal(rows[["cluster_2", "cluster_3"]], distances.argsort(axis=1)[:, :2])
    np.testing.assert_allclose(rows[["distance_2", "distance_3"]], np.sort(distances)[:, :2])


def test_a_routed_fit_is_exported_by_its_routes(exported):
    result = dslsdp.fit(NOISE, 300, effort="quick", probes=1)
    assert not np.array_equal(result.predict(-NOISE), nearest(-NOISE, result.centroids))
    for options in ({}, {"predict": True}, {"sample": 300, "pick": "farthest"}):
        rows = exported(result, NOISE, nearest=150, **options)
        assert np.array_equal(rows.cluster, np.asarray(result.labels)[rows.row])
        assert (rows.cluster_150 < 0).any()  # more than a group has
        assert np.array_equal(rows.cluster_150 < 0, rows.distance_150.isna())


def test_wide_sparse_rows_are_sampled(exported):
    values = sparse.random_array((200, 3000), density=0.01, random_state=0, format="csr")
    result = dslsdp.fit(values, 4, effort="quick")
    rows = exported(result, values, sample=20, pick="nearest", nearest=2)
    distances = cdist(values.toarray()[rows.row], result.centroids)
    np.testing.assert_allclose(
        rows[["distance", "distance_2"]], np.sort(distances)[:, :2], atol=1e-6
    )


def test_copies_name_their_own_cluster_second(exported):
    values = np.vstack([NOISE, np.full(4, np.nan)])
    result = dslsdp.fit(values, 8, effort="quick", missing="skip")
    rows = exported(result, values, by_cluster=True, nearest=3, features=True)
    own, copies = rows[~rows["copy"]].sort_values("row"), rows[rows["copy"]]
    assert np.array_equal(own.cluster, result.labels)
    assert np.array_equal(copies.cluster_2, own.cluster.to_numpy()[copies.row])
    wanted = {(r.row, k) for r in own[:-1].itertuples() for k in (r.cluster_2, r.cluster_3)}
    assert sorted(zip(copies.row, copies.cluster, strict=True)) == sorted(wanted)
    apart = np.stack(copies.features) - result.centroids[copies.cluster]
    np.testing.assert_allclose(copies.distance, np.linalg.norm(apart, axis=1))


def test_rows_within_the_boundary_are_copied(exported):
    line = np.linspace(0, 10, 101)[:, None]
    result = dslsdp.fit(line, 2)
    rows = exported(result, line, by_cluster=True, nearest=2, boundary=0.42)
    near = np.flatnonzero(np.abs(line[:, 0] - result.centroids.mean()) <= 0.42)
    assert sorted(rows[rows["copy"]].row) == near.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample": 0}, "sample must be"),
        ({"sample": 0.1}, "sample must be"),
        ({"sample": 2000}, "only 1,130 rows"),
        ({"pick": "nearest"}, "Give sample="),
        ({"sample": 5, "pick": "best"}, "pick must be"),
        ({"nearest": 7}, "K is only 6"),
        ({"nearest": 2, "boundary": 1}, "needs by_cluster"),
        ({"nearest": 2, "by_cluster": True, "boundary": np.nan}, "must be a distance"),
        ({"tree": True}, "no tree yet"),
        ({"tree": [2, 3]}, "from the lowest to the top"),
        ({"tree": [6]}, "fewer than K=6"),
        ({"tree": []}, "from the lowest to the top"),
        ({"tree": "3,2"}, "whole number"),
    ],
)
def test_bad_keywords_are_refused(options, message, result, exported, tmp_path):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        exported(result, X, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_line_takes_the_same_steps(tmp_path, monkeypatch, capsys, exported):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    for line in (
        "fit x.npy -k6 -o out",
        "tree out --levels 3,2 --resamples 1",
        "export out x.npy -o s.csv --tree --sample 40 --pick farthest --nearest 2 --seed 3",
    ):
        assert main(line.split()) == 0
    assert "6 clusters in 3, then 2 groups" in capsys.readouterr().out
    options = {"tree": [3, 2], "sample": 40, "pick": "farthest", "nearest": 2, "seed": 3}
    pd.testing.assert_frame_equal(
        pd.read_csv("s.csv"), exported(dslsdp.load("out"), X, **options), check_dtype=False
    )


def test_keywords_and_the_report_show_the_smallest_clusters_and_no_text_twice(tmp_path):
    sizes = np.arange(300, 0, -1) // 30 + 2
    names = np.array(["".join(letters) for letters in product("xyz", repeat=6)])[:300].repeat(sizes)
    table = pd.DataFrame(
        {"x": np.arange(300.0).repeat(sizes), "text": [f"a page on {n}" for n in names]}
    )
    result = dslsdp.fit(table, 300, effort="quick")
    assert [words[0] for words in result.keywords(table)] == sorted(set(names))
    assert [row["text"] for row in result.examples(0)] == ["a page on xxxxxx"]
    page = report(result)
    assert (
        page.count("a page on xxxxxx"),
        names[-1] in page,
        names[sizes[:200].sum()] in page,
    ) == (1, True, False)
    with pytest.raises(dslsdp.DslsdpError, match=r"no columns but its features|column of text"):
        dslsdp.fit(table[["x"]], 2).keywords(table[["x"]])
