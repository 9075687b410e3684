import ast
import threading
from itertools import count

import dask.array as da
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import sparse

import dslsdp
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.numpy_files import open_npy
from dslsdp.sources.protocol import Reading
from tests.support.data import blobs
from tests.support.reading import values_of

X, _ = blobs(600)


def upset_parser(monkeypatch, when):
    """Makes `ast` fail as it does in Python 3.11.7 when a second thread uses it."""
    parse = ast.parse

    def upset(*arguments, **options):
        if when():
            raise SystemError("AST constructor recursion depth mismatch")
        return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", upset)


@pytest.mark.usefixtures("small_tasks", "small_sample")
def test_no_task_parses_a_header(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", X)
    options = {"block_size": 50, "epochs": "all", "refine": False}
    expected = dslsdp.fit(X, 3, **options).centroids
    monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)
    upset_parser(monkeypatch, lambda: threading.current_thread() is not threading.main_thread())
    np.testing.assert_array_equal(dslsdp.fit(tmp_path / "x.npy", 3, **options).centroids, expected)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.npy", np.save),
        ("x.npz", np.savez_compressed),
        ("x.npz", lambda path, X: sparse.save_npz(path, sparse.csr_array(X))),
        ("x.npz", lambda path, X: sparse.save_npz(path, sparse.coo_array(X))),
    ],
)
@pytest.mark.parametrize("first", range(4))
def test_opening_rides_out_an_upset_parser(name, save, first, tmp_path, monkeypatch):
    save(tmp_path / name, X)
    calls = count()
    upset_parser(monkeypatch, lambda: first <= next(calls) < first + 2)
    values = values_of(tmp_path / name)[0]
    np.testing.assert_array_equal(sparse.coo_array(values).toarray(), X)


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
@pytest.mark.parametrize("array", [X, np.asfortranarray(X), X.astype(">f4")])
def test_every_version_and_order(version, array, tmp_path):
    with open(tmp_path / "x.npy", "wb") as file:
        npy.write_array(file, array, version)
    np.savez(tmp_path / "x.npz", array)
    for name in "x.npy", "x.npz":
        np.testing.assert_array_equal(values_of(tmp_path / name)[0], array)


def test_a_file_replaced_by_another_shape_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", X)
    reader = open_npy(Location.of(tmp_path / "x.npy"), Reading()).reader
    np.save(tmp_path / "x.npy", X.T.copy())
    with pytest.raises(StorageError, match="changed its shape"):
        reader.read((slice(0, 2), slice(0, 2)))


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_objects_are_never_unpickled(save, tmp_path):
    save(tmp_path / "x", X.astype(object))
    with pytest.raises(InputError, match="Python objects"):
        dslsdp.fit(next(tmp_path.iterdir()), 3)


def test_a_file_that_lost_its_end_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "x.npy").write_bytes((tmp_path / "x.npy").read_bytes()[:-1])
    with pytest.raises(StorageError, match=r"x\.npy"):
        dslsdp.fit(tmp_path / "x.npy", 3)


def test_a_folder_of_parts_may_have_notes_but_no_other_kind_of_array(tmp_path):
    np.save(tmp_path / "0.npy", X[:100])
    np.save(tmp_path / "1.npy", X[100:])
    (tmp_path / "meta.json").write_text("{}")
    np.testing.assert_array_equal(values_of(tmp_path)[0], X)
    np.save(tmp_path / "2.npy", np.zeros(X.shape, "M8[s]"))
    with pytest.raises(InputError, match="not parts of one array"):
        values_of(tmp_path)


def test_a_true_that_is_stored_twice_is_one(tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.csr_array(([True] * 3, [0, 0, 1], [0, 2, 3])))
    assert values_of(tmp_path / "x.npz")[0].toarray().tolist() == [[1, 0], [0, 1]]


def test_a_file_for_each_vector(tmp_path):
    for number, row in enumerate(X[:12]):
        np.save(tmp_path / f"image_{number}.npy", row)
    np.testing.assert_array_equal(values_of(tmp_path)[0], X[:12])
    np.save(tmp_path / "image_12.npy", X[12, 1:])
    with pytest.raises(InputError, match=rf"image_12\.npy has shape \({X.shape[1] - 1},\)"):
        values_of(tmp_path)


def test_weights_in_parts_are_still_one_column(tmp_path):
    weights = np.arange(600.0)
    for number, part in enumerate(np.split(weights, 3)):
        np.save(tmp_path / f"{number}.npy", part)
    found = dslsdp.fit(X, 1, weights=tmp_path).centroids[0]
    np.testing.assert_allclose(found, np.average(X, 0, weights))


def test_dasks_stack_is_read_only_if_its_files_are_runs_of_rows(tmp_path):
    array = da.from_array(X[:, :2], chunks=(300, 1))
    da.to_npy_stack(tmp_path / "rows", array, axis=0)
    np.testing.assert_array_equal(values_of(tmp_path / "rows")[0], X[:, :2])
    (tmp_path / "rows/info").write_text("Written on Monday.")
    np.testing.assert_array_equal(values_of(tmp_path / "rows")[0], X[:, :2])
    da.to_npy_stack(tmp_path / "columns", array, axis=1)
    with pytest.raises(InputError, match="from_npy_stack"):
        values_of(tmp_path / "columns")
    found = dslsdp.fit(da.from_npy_stack(tmp_path / "columns"), 1).centroids[0]
    np.testing.assert_allclose(found, X[:, :2].mean(axis=0))


def test_the_file_that_was_fitted_keeps_its_axis_of_features(tmp_path):
    np.save(path := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((30, 30)))
    result = dslsdp.fit(path, 4, feature_axis=0)
    assert np.array_equal(result.predict(path), result.labels)


def test_an_open_archive_is_not_taken_for_an_array_of_its_names(tmp_path):
    np.savez(tmp_path / "x.npz", x=np.eye(3))
    with np.load(tmp_path / "x.npz") as archive, pytest.raises(dslsdp.DslsdpError, match="NpzFile"):
        dslsdp.fit(archive, 2)
