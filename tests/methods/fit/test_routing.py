"""Very many clusters, where a row is compared only with the centroids in its nearest groups."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial import KDTree

import dslsdp
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.methods.fit.stages import search as stage_of_search
from dslsdp.settings import LARGEST_EXACT_K, LARGEST_K, Settings
from dslsdp.views.report import report
from tests.support.data import cost, store

X, K = np.random.default_rng(0).standard_normal((3000, 16)).astype(np.float32), 300


def exact_share(rows, result):
    return np.mean(np.asarray(result.labels) == KDTree(result.centroids).query(rows)[1])


@pytest.fixture(scope="module")
def routed(tmp_path_factory):
    """A result, and where it is stored."""
    out = tmp_path_factory.mktemp("routed") / "out"
    return dslsdp.fit(X, K, effort="quick", probes=1, out=out), out


def test_the_result_says_what_share_of_the_labels_is_exact(routed):
    result, out = routed
    assert 0.3 < exact_share(X, result) < 0.95
    assert result.exact_share == pytest.approx(exact_share(X, result), abs=0.03)
    assert dslsdp.load(out).exact_share == result.exact_share
    assert f"{result.exact_share:.1%} of a sample" in repr(result)


def test_sizes_and_inertia_are_those_of_the_routed_labels(routed):
    result, labels = routed[0], np.asarray(routed[0].labels)
    assert np.array_equal(result.sizes, np.bincount(labels, minlength=K))
    assert result.sizes.min() > 0
    assert result.inertia == pytest.approx(((X - result.centroids[labels]) ** 2).sum())


def test_predict_gives_the_fits_labels_after_reopening(routed, tmp_path, monkeypatch):
    result, out = routed
    for model in (dslsdp.load(out), pickle.loads(pickle.dumps(result))):
        assert np.array_equal(model.predict(X), result.labels)
    assert np.array_equal(model.predict(X[::-7].astype(float)), np.asarray(result.labels)[::-7])
    assert np.array_equal(model.predict(X, out=tmp_path / "again"), result.labels)
    monkeypatch.setattr("dslsdp.passes.lift.CACHED_LABELS", 0)
    assert np.array_equal(model.predict(X), result.labels)


@pytest.mark.parametrize("options", [{"metric": "cosine"}, {"scale": "standard"}], ids=str)
def test_predict_routes_in_the_units_of_the_fit(options, tmp_path):
    rows = X * np.geomspace(1, 30, 16)
    result = dslsdp.fit(rows, 150, effort="quick", probes=1, out=tmp_path / "out", **options)
    assert result.exact_share < 1
    assert np.array_equal(dslsdp.load(tmp_path / "out").predict(rows), result.labels)


def test_more_probes_give_more_exact_labels(routed):
    few, every = (
        dslsdp.fit(X, K, effort="quick", probes=probes, start=routed[0].centroids)
        for probes in (3, 10**6)
    )
    assert routed[0].exact_share < few.exact_share < every.exact_share == exact_share(X, every) == 1


@pytest.mark.slow
def test_without_probes_labels_are_exact_though_the_search_is_routed():
    rows = np.random.default_rng(0).standard_normal((12_000, 16)).astype(np.float32)
    result = dslsdp.fit(rows, 3000, effort="quick", start=rows[:3000])
    assert (exact_share(rows, result), result.exact_share) == (1, None)
    assert result.sizes.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("far", "probes"), [(60, None), (600, 8)])
def test_far_rows_do_not_mislead_the_routes_to_thousands_of_clusters(far, probes):
    rng, truth = np.random.default_rng(far), np.r_[np.arange(60_000) % 3000, 3000 : 3000 + far]
    centres = np.vstack([rng.standard_normal((3000, 384)), 1e3 * rng.standard_normal((far, 384))])
    centres[:3000] += 1e3 * rng.standard_normal(384)
    truth = rng.permutation(truth)
    rows = (centres[truth] + 0.1 * rng.standard_normal((len(truth), 384))).astype(np.float32)
    assert dslsdp.fit(rows, len(centres), probes=probes).inertia < 1.02 * cost(rows, truth)


def test_routing_is_the_default_only_above_65536():
    assert [Settings(k).final_probes for k in (65_536, 65_537)] == [None, 8]


@pytest.mark.parametrize("seed", range(3))
def test_no_cluster_is_empty_with_one_probe_and_many_equal_rows(seed):
    rows = np.random.default_rng(seed).standard_t(2, (1500, 3)).round()
    result = dslsdp.fit(rows, 150, effort="quick", probes=1, seed=seed)
    assert result.sizes.min() > 0
    assert result.blocks.passes <= 3


@pytest.mark.slow
def test_thorough_falls_back_on_the_normal_efforts_routes(monkeypatch):
    def misled(state, fit, stage):
        """The thorough search leaves the centroids somewhat worse."""
        if state.fallback.size:
            return replace(state, centroids=0.9 * state.centroids)
        return search(state, fit, stage)

    search = stage_of_search.search
    monkeypatch.setattr(stage_of_search, "search", misled)
    normal, thorough = (
        dslsdp.fit(X[:500], 100, effort=e, probes=1) for e in ("normal", "thorough")
    )
    assert normal.exact_share < 1
    assert np.array_equal(thorough.labels, normal.labels)
    assert thorough.blocks.passes == normal.blocks.passes + 2


def test_a_k_past_the_limit_is_refused_before_any_read():
    def unread(block):
        raise AssertionError

    rows = da.zeros((10**9, 8), chunks=(10**7, 8)).map_blocks(unread, meta=np.empty((0, 0)))
    with pytest.raises(dslsdp.DslsdpError, match=f"the limit is {LARGEST_K:,}"):
        dslsdp.fit(rows, LARGEST_K + 1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"probes": 0}, "probes must be a whole number, 1 or more"),
        (X, {"probes": 2, "refine": False}, "apply only to the default fit"),
        (sparse.eye_array(5000), {"probes": 2}, "only dense rows can be routed"),
    ],
)
def test_probes_that_cannot_apply_are_refused(data, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(data, 5, **options)


@pytest.mark.slow
def test_everything_stays_usable_above_the_limit_of_exact_labels(tmp_path, monkeypatch):
    K, out, exact, nearest = LARGEST_EXACT_K + 1, tmp_path / "out", [], Scorer.nearest
    rows = np.random.default_rng(0).random((2 * K, 4), np.float32)

    def counted(scorer, values, *arguments, **options):
        if scorer.routes is None:
            exact.append(len(values) * len(scorer.centroids))
        return nearest(scorer, values, *arguments, **options)

    monkeypatch.setattr(Scorer, "nearest", counted)
    path = store(tmp_path / "x", rows)
    result = dslsdp.fit(path, K, effort="quick", start=rows[:K], out=out)
    assert 0 < sum(exact) < K**2 / 10
    assert result.sizes.min() > 0
    assert min(result.exact_share, exact_share(rows, result)) > 0.99
    result = dslsdp.load(out)
    assert np.array_equal(result.predict(path), result.labels)
    assert max(len(repr(result)), len(result._repr_html_())) < 5000
    assert len(report(result)) < 2**21
    result.export(tmp_path / "parts", path, by_cluster=True)
    files = {file.parent.name: file for file in (tmp_path / "parts").glob("*/*.parquet")}
    assert len(files) == K
    for k in range(0, K, 4096):
        assert pq.read_metadata(files[f"cluster={k}"]).num_rows == result.sizes[k]
