import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import dslsdp
from tests.support.data import blobs
from tests.support.reading import as_records, values_of

X, _ = blobs(600, 4)
NAMES = list("abcd")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Writing zarr v2")


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_a_stored_frame_in_obsm(ending, tmp_path):
    cells, path = anndata.AnnData(X[:, :2]), tmp_path / f"cells.{ending}"
    cells.obsm["adt"] = pd.DataFrame(X, cells.obs_names, NAMES[::-1])
    cells.obsm["mixed"] = cells.obsm["adt"].assign(kind="p")
    getattr(cells, f"write_{ending}")(path)
    values, names = values_of(path, key="obsm/adt")
    assert names == tuple(NAMES[::-1])
    np.testing.assert_array_equal(values, X)
    with pytest.raises(dslsdp.DslsdpError, match="not all plain numbers"):
        values_of(path, key="obsm/mixed")


def test_a_virtual_dataset_is_refused(tmp_path):
    anndata.AnnData(X).write_h5ad(tmp_path / "real.h5ad")
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(tmp_path / "real.h5ad", "X", X.shape)
    with h5py.File(tmp_path / "view.h5ad", "w") as file:
        file.create_virtual_dataset("X", layout)
    with pytest.raises(dslsdp.DslsdpError, match="virtual dataset"):
        dslsdp.fit(tmp_path / "view.h5ad", 2)


def test_a_lazy_frame_in_obsm(tmp_path):
    cells = anndata.AnnData(X[:, :2])
    cells.obsm["adt"] = pd.DataFrame(X, cells.obs_names, NAMES)
    cells.write_zarr(tmp_path / "cells")
    values, names = values_of(anndata.experimental.read_lazy(tmp_path / "cells"), key="obsm/adt")
    assert names == tuple(NAMES)
    np.testing.assert_array_equal(values, X)


@pytest.mark.filterwarnings("ignore:This internal function")
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_backed_object_is_read_as_it_now_is(form, tmp_path):
    anndata.AnnData(form(X)).write_h5ad(path := tmp_path / "cells.h5ad", compression="gzip")
    cells = anndata.read_h5ad(path, backed="r+")
    cells.X = form(100 * X)
    np.testing.assert_allclose(dslsdp.fit(cells, 1).centroids[0], 100 * X.mean(axis=0))
    path.unlink()
    anndata.AnnData(X).write_h5ad(path)
    np.testing.assert_allclose(dslsdp.fit(cells, 1).centroids[0], 100 * X.mean(axis=0))
    cells.file.close()


@pytest.mark.parametrize("part", ["obs/weight", "obs/_index", "obs/kind/codes", "var/_index"])
def test_annotations_that_lost_their_end_are_named(part, tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.location._RETRY_WAITS", ())
    cells = anndata.AnnData(pd.DataFrame(X, columns=NAMES).rename(index=str))
    cells.obs = cells.obs.assign(weight=X[:, 0] ** 2, kind=pd.Categorical(["p", "q"] * 300))
    anndata.io.write_elem(zarr.create_group(path := tmp_path / "cells", zarr_format=2), "/", cells)
    chunks = [*(path / part).glob("**/0")]
    chunks[0].write_bytes(chunks[0].read_bytes()[:-1])
    with pytest.raises(dslsdp.DslsdpError, match=rf"Cannot read {part[:3]}\S* \(damaged"):
        dslsdp.fit(path, 2, weights="weight").export(tmp_path / "rows.csv", path)


def test_a_matrix_about_genes_is_never_taken_for_the_cells(tmp_path):
    cells = anndata.AnnData(shape=X.shape, varm={"PCs": X[:4]})
    cells.write_zarr(tmp_path / "genes")
    with pytest.raises(dslsdp.DslsdpError, match="no numeric array"):
        values_of(tmp_path / "genes")
    cells.obsm["X_pca"] = X
    cells.write_zarr(tmp_path / "both")
    np.testing.assert_array_equal(values_of(tmp_path / "both")[0], X)


def test_categories_as_old_stores_have_them_are_exported_by_name(tmp_path):
    cells = anndata.AnnData(X)
    anndata.io.write_elem(group := zarr.create_group(tmp_path / "old", zarr_format=2), "/", cells)
    obs = group["obs"]
    obs.attrs["column-order"] = ["kind"]
    obs.create_array("__categories/kind", data=np.array(["p", "q"]))
    codes = obs.create_array("kind", data=np.array([1, 0] * 300, "i1"))
    codes.attrs["categories"] = "__categories/kind"
    dslsdp.fit(tmp_path / "old", 2).export(tmp_path / "rows.csv", tmp_path / "old")
    assert pd.read_csv(tmp_path / "rows.csv").kind.tolist() == ["q", "p"] * 300


@pytest.mark.filterwarnings("ignore")  # anndata's, about the old layout
def test_frames_of_records_are_exported_as_anndata_shows_them(tmp_path):
    path = as_records(pd.DataFrame(X, columns=NAMES), tmp_path / "old.h5ad")
    dslsdp.fit(path, 2, weights="size").export(tmp_path / "rows.csv", path)
    rows, obs = pd.read_csv(tmp_path / "rows.csv", index_col="index"), anndata.read_h5ad(path).obs
    assert rows[["kind", "size"]].to_csv() == obs.to_csv()


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_zarr_matrix_inside_an_object_is_checked(form, tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.location._RETRY_WAITS", ())
    anndata.io.write_elem(group := zarr.create_group(tmp_path, zarr_format=2), "X", form(X))
    cells = anndata.AnnData(
        group["X"] if form is np.array else anndata.io.sparse_dataset(group["X"])
    )
    np.testing.assert_allclose(dslsdp.fit(cells, 1).centroids[0], X.mean(axis=0))
    chunk = next(file for file in (tmp_path / "X/0.0", tmp_path / "X/data/0") if file.exists())
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(dslsdp.DslsdpError, match="damaged"):
        dslsdp.fit(cells, 1)


@pytest.mark.filterwarnings("ignore")  # zarr's, about text
def test_stale_metadata_of_an_inner_group_is_passed_over(tmp_path):
    inner = zarr.create_group(tmp_path).create_group("t")
    anndata.io.write_elem(zarr.open_group(tmp_path), "t", anndata.AnnData(X))
    zarr.consolidate_metadata(inner.store, "t")
    inner = zarr.open_group(tmp_path / "t", use_consolidated=False)
    anndata.io.write_elem(inner, "var", pd.DataFrame(index=pd.Index(NAMES, name="gene")))
    assert values_of(tmp_path, key="t/X")[1] == tuple(NAMES)


@pytest.mark.parametrize(("key", "chunk"), [("X", "X/data/0"), ("obsm/adt", "obsm/adt/b/0")])
def test_a_lazy_object_is_checked(key, chunk, tmp_path):
    cells = anndata.AnnData(sparse.csr_matrix(X))
    cells.obsm["adt"] = pd.DataFrame(X, cells.obs_names, NAMES)
    anndata.io.write_elem(zarr.create_group(tmp_path, zarr_format=2), "/", cells)
    zarr.consolidate_metadata(tmp_path)
    (file := tmp_path / chunk).write_bytes(file.read_bytes()[:-1])
    with pytest.raises(dslsdp.DslsdpError, match="damaged"):
        dslsdp.fit(anndata.experimental.read_lazy(tmp_path), 1, key=key)


@pytest.mark.parametrize("linked", ["X", "layers", "layers/other", "obs/size", "var"])
def test_a_link_to_another_file_is_refused_where_it_matters(linked, tmp_path):
    for name, values in ("own", X), ("other", X + 100):
        cells = anndata.AnnData(values, {"size": values[:, 0]}, layers={"other": 2 * values})
        cells.write_h5ad(path := tmp_path / f"{name}.h5ad")
    with h5py.File(own := tmp_path / "own.h5ad", "a") as file:
        del file[linked]
        file[linked] = h5py.ExternalLink(str(path), "/X" if linked == "layers/other" else linked)
        file["obsm/alias"] = h5py.SoftLink("/layers/other")
    for key, values in {"X": X, "layers/other": 2 * X, "obsm/alias": 2 * X}.items():
        if linked in ("obs/size", "var") or (linked == "X") == (key == "X"):
            with pytest.raises(dslsdp.DslsdpError, match="in other files"):
                values_of(own, key=key)
        else:
            np.testing.assert_array_equal(values_of(own, key=key)[0], values)


def test_a_cube_in_obsm_has_more_rows_than_cells():
    cells = anndata.AnnData(X[:300], obsm={"cube": X.reshape(300, 4, 2)})
    result = dslsdp.fit(cells, 1, key="obsm/cube", feature_axis=1)
    np.testing.assert_allclose(result.centroids[0], cells.obsm["cube"].mean(axis=(0, 2)))


def test_attributes_of_fixed_length_as_julia_writes_them(tmp_path):
    frame = pd.DataFrame(X, [f"c{i}" for i in range(len(X))], NAMES)
    anndata.AnnData(frame, frame[["a"]], obsm={"f": frame}).write_h5ad(path := tmp_path / "c.h5ad")
    with h5py.File(path, "a") as file:
        for attrs in (file[part].attrs for part in ("obs", "var", "obsm/f")):
            for name in ("column-order", "_index", "encoding-type"):
                attrs[name] = np.array(attrs[name], "S")[()]
    assert values_of(path)[1] == values_of(path, key="obsm/f")[1] == tuple(NAMES)
    dslsdp.fit(path, 1).export(tmp_path / "out.csv", path)
    found = pd.read_csv(tmp_path / "out.csv", index_col="index")
    pd.testing.assert_series_equal(found.a, frame.a.rename_axis("index"), check_dtype=False)


@pytest.mark.parametrize("key", ["obsm/X_pca", "raw/X"])
def test_a_matrix_in_an_old_layout_is_not_said_to_be_absent(key, tmp_path):
    with h5py.File(
        path := as_records(pd.DataFrame(X, columns=NAMES), tmp_path / "o.h5ad"), "a"
    ) as file:
        file["raw.X"] = X
    with pytest.raises(dslsdp.DslsdpError, match=r"before 0\.7\. Read it with anndata"):
        values_of(path, key=key)
