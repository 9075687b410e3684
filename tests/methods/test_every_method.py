"""What every method owes: right answers out of core, on a cluster, and from its seed."""

import dask
import numpy as np
import pytest

import dslsdp
from dslsdp.settings import METHODS
from tests.support.data import blobs, same_partition, store

VARIANTS = [{"method": method} for method in METHODS]
VARIANTS += [{"epochs": "all"}, {"method": "mr-wsl", "bias_correction": True}]
pytestmark = [
    pytest.mark.parametrize("options", VARIANTS, ids=lambda o: "-".join(map(str, o.values()))),
    pytest.mark.parametrize("refine", [False, True]),
    pytest.mark.usefixtures("small_tasks", "small_sample"),
    pytest.mark.filterwarnings("ignore:The blocks disagree", "ignore:Cluster .* too few"),
]


def rows_for(options):
    return 300 if options.get("method") == "sdp" else 3000


def test_sorted_clusters_in_a_store_are_recovered(options, refine, tmp_path):
    X, truth = blobs(rows_for(options))
    path = store(tmp_path / "x.zarr", X, chunks=(130, 2))
    result = dslsdp.fit(path, 3, refine=refine, out=tmp_path / "out", **options)
    labels = np.asarray(result.labels)
    assert same_partition(labels, truth)
    assert result.sizes.tolist() == np.bincount(labels).tolist()
    assert result.inertia == pytest.approx(((X - result.centroids[labels]) ** 2).sum())
    assert result.blocks.solved == result.blocks.certified > 0


def test_the_seed_alone_decides_the_labels(options, refine, tmp_path, cluster):
    X, _ = blobs(rows_for(options), K=4, spread=2.0)  # overlapping, so any difference shows
    tall = store(tmp_path / "tall.zarr", X, chunks=(170, 5))
    wide = store(tmp_path / "wide.zarr", X, chunks=(1100, 2))
    options = options | {"refine": refine, "seed": 7}
    expected = dslsdp.fit(tall, 4, **options)
    with dask.config.set(num_workers=5):
        results = [dslsdp.fit(X, 4, **options)]
    with dask.config.set({"dslsdp.hold": 0}):
        results.append(dslsdp.fit(tall, 4, **options))
    results.append(dslsdp.fit(wide, 4, client=cluster.client, **options))
    for result in results:
        assert np.array_equal(result.labels, expected.labels)
        np.testing.assert_allclose(result.centroids, expected.centroids, atol=1e-9)
    if not refine and options.get("method") != "sdp":
        other = dslsdp.fit(X, 4, **options | {"seed": 8})
        assert not np.array_equal(other.centroids, expected.centroids)


def test_skipped_rows_keep_their_place(options, refine):
    X, truth = blobs(rows_for(options))
    missing = np.random.default_rng(0).random(len(X)) < 0.6
    X[missing, 1] = np.nan
    result = dslsdp.fit(X, 3, refine=refine, missing="skip", **options)
    assert np.array_equal(result.labels, np.where(missing, -1, truth))
    assert result.sizes.sum() == (~missing).sum()


def test_no_cluster_is_left_empty_by_duplicates(options, refine):
    X = np.zeros((rows_for(options), 2))
    X[[5, 150, 299]] = [[1, 0], [0, 2], [3, 3]]
    result = dslsdp.fit(X, 4, refine=refine, **options)
    assert result.sizes.min() >= 1
    if refine:
        assert result.inertia == pytest.approx(0, abs=1e-20)
