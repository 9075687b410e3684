import json
import shutil
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dslsdp
from tests.support.data import blobs, store

X, TRUTH = blobs(900)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def out(tmp_path, small_tasks):
    dslsdp.fit(store(tmp_path / "x.zarr", X, chunks=(200, 5)), 3, out=tmp_path / "out")
    return tmp_path / "out"


def test_load_gives_what_fit_gave(out):
    loaded, fitted = dslsdp.load(out), dslsdp.fit(out.parent / "x.zarr", 3)
    assert loaded.to_dict() == fitted.to_dict()
    assert np.array_equal(loaded.labels, TRUTH)
    assert np.array_equal(loaded.predict(X), TRUTH)


@pytest.mark.filterwarnings("error")
def test_zarr_and_xarray_open_it(out):
    group, dataset = zarr.open_group(out, mode="r"), xr.open_zarr(out)
    assert np.array_equal(group["labels"][:], TRUTH)
    assert np.array_equal(dataset.labels, TRUTH)
    assert dataset.centroids.dims == ("cluster", "feature")
    assert (dataset.attrs["format_version"], dataset.attrs["settings"]["K"]) == (5, 3)
    assert not (out / "work").exists()


def test_a_store_of_format_1_opens_whole():
    result = dslsdp.load(Path(__file__).parent / "format_1")
    assert np.asarray(result.labels).tolist() == [0, 0, -1, 1, 1]
    assert result.centroids.tolist() == [[0.5, 1.0], [10.5, 3.0]]
    assert (result.sizes.tolist(), result.inertia, result.columns) == ([2, 2], 1.0, ("a", "b"))
    assert (result.settings["missing"], result.blocks.certified) == ("skip", 1)
    assert result.certificate.optimal
    assert len(result.plot().axes) == 3


def test_an_existing_result_needs_overwrite(out):
    before, old = snapshot(out), dslsdp.load(out)
    with pytest.raises(dslsdp.DslsdpError, match="overwrite=True"):
        dslsdp.fit(X, 2, out=out)
    with pytest.raises(dslsdp.DslsdpError, match="missing value"):
        dslsdp.fit(X * np.nan, 2, out=out, overwrite=True)
    assert snapshot(out) == before
    dslsdp.fit(X[:100], 2, out=out, overwrite=True)
    assert zarr.open_group(out)["labels"].shape == (100,)
    with pytest.raises(dslsdp.DslsdpError, match="replaced"):
        np.asarray(old.labels)


def test_the_very_same_job_gets_its_stored_result_and_writes_nothing(tmp_path):
    first, before = dslsdp.fit(X, 3, out=tmp_path), snapshot(tmp_path)
    again = dslsdp.fit(X, 3, out=tmp_path)
    assert np.array_equal(again.labels, first.labels)
    for data, options in (X[::-1], {}), (X, {"seed": 1}), (X, {"weights": np.arange(len(X))}):
        with pytest.raises(dslsdp.DslsdpError, match="already holds a result"):
            dslsdp.fit(data, 3, out=tmp_path, **options)
    assert snapshot(tmp_path) == before


def test_nothing_but_our_own_result_is_ever_replaced(tmp_path):
    data = store(tmp_path / "all/x.zarr", X)
    zarr.open_group(tmp_path / "group").create_array("labels", data=TRUTH)
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(data)
    before = snapshot(tmp_path)
    for target in (
        data,
        data / "c",
        data.parent,
        *(tmp_path / n for n in ("group", "file", "link")),
    ):
        with pytest.raises(dslsdp.DslsdpError, match=r"overlaps the input|not a dslsdp result"):
            dslsdp.fit(data, 3, out=target, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_fit_that_is_refused_leaves_no_folder(tmp_path):
    with pytest.raises(dslsdp.DslsdpError, match="distinct"):
        dslsdp.fit(np.ones((9, 2)), 3, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_result_can_be_moved_but_not_half_copied(out):
    moved = shutil.move(out, out.with_name("moved"))
    assert np.array_equal(dslsdp.load(moved).labels, TRUTH)
    (moved / "labels/c/2").unlink()
    with pytest.raises(dslsdp.DslsdpError, match=r"Chunk 2 .* partly copied"):
        np.asarray(dslsdp.load(moved).labels)
    (moved / "centroids/c/0/0").unlink()
    with pytest.raises(dslsdp.DslsdpError, match="centroids has lost its values"):
        dslsdp.load(moved)


def test_load_refuses_what_it_cannot_read(out):
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["format_version"] = sys.maxsize
    (out / "zarr.json").write_text(json.dumps(root))
    cases = {out: "Upgrade", out.parent / "x.zarr": "not a dslsdp result", out / "no": "not exist"}
    for path, message in cases.items():
        with pytest.raises(dslsdp.DslsdpError, match=message):
            dslsdp.load(path)


def test_predictions_can_be_stored(out, tmp_path):
    labels = dslsdp.load(out).predict(X[::-1], out=tmp_path / "predicted")
    assert np.array_equal(labels, TRUTH[::-1])
    assert dslsdp.load(tmp_path / "predicted").inertia == pytest.approx(dslsdp.load(out).inertia)


def test_a_result_of_format_1_can_be_replaced_and_leaves_nothing_behind(tmp_path):
    out = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "out")
    dslsdp.fit(X, 3, scale="standard", out=out, overwrite=True)
    assert dslsdp.load(out).scales.shape == (5,)
    dslsdp.fit(X, 3, out=out, overwrite=True)
    assert (dslsdp.load(out).scales, (out / "scales").exists()) == (None, False)


def test_out_may_not_hold_the_files_of_a_dask_array(out):
    inside = store(out / "work/mine.zarr", X)
    with pytest.raises(dslsdp.DslsdpError, match="overlaps the input"):
        dslsdp.fit(da.from_zarr(inside) * 2, 3, out=out, overwrite=True)
    assert np.array_equal(zarr.open_array(inside)[:], X)


def test_many_centroids_are_stored_in_chunks_and_none_can_be_lost(tmp_path, monkeypatch):
    """A codec takes at most 2 GB at once, and a million centroids have more."""
    monkeypatch.setattr("dslsdp.results.store._CHUNK_NUMBERS", 30)
    rows, out = np.random.default_rng(0).random((200, 4)), tmp_path / "out"
    expected = dslsdp.fit(rows, 20).centroids
    assert np.array_equal(dslsdp.fit(rows, 20, out=out).centroids, expected)
    stored = zarr.open_array(out / "centroids")
    assert (stored.chunks, stored[:].tolist()) == ((7, 4), expected.tolist())
    (out / "centroids/c/2/0").unlink()
    with pytest.raises(dslsdp.DslsdpError, match="lost its values"):
        dslsdp.load(out)


def test_a_replacement_spares_the_users_files_that_are_named_like_other_arrays(out):
    dslsdp.load(out).tree([2], save=True)
    dslsdp.residual_codes(X, [4], out=out / "codes")
    (out / "examples").mkdir()
    (out / "examples/cat.txt").write_text("mine")
    (out / "groups").write_text("mine")
    (out / "tree_parents/.DS_Store").touch()
    before = snapshot(out / "codes") | snapshot(out / "examples") | {out / "groups": b"mine"}
    dslsdp.fit(X, 2, out=out, overwrite=True)
    assert snapshot(out).items() >= before.items()
    assert not list(out.glob("tree_*"))
