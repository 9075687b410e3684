"""Every form of the same data gives the clustering of the clean array."""

import shutil

import anndata
import dask.array as da
import dask.dataframe as dd
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from scipy import sparse
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec

import dslsdp
from dslsdp.cli.main import main
from tests.support.data import blobs, store

# Whole numbers from 0 to 127 are exact in every dtype, and their squares overflow the small ones.
X = np.clip(blobs(600, 6, spread=3.0)[0] * 8 + 30, 0, 127).round()
NAMES = list("abcdef")
SOURCES = {}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Writing zarr v2")


def source(make):
    SOURCES[make.__name__] = make


def stored(name, values=X, **options):
    SOURCES[name] = lambda path: store(path, values, **options)


def held(name, make, **options):
    SOURCES[name] = lambda path: (make(), options)


stored("zarr_v3")
stored("zarr_v2", zarr_format=2, chunks=(250, 4))
stored("zarr_v2_fortran", zarr_format=2, chunks=(250, 4), order="F")
stored("zarr_v2_slashes", zarr_format=2, chunk_key_encoding={"name": "v2", "separator": "/"})
stored("sharded", chunks=(50, 3), shards=(200, 6))
stored("blosc", compressors=BloscCodec(), chunks=(250, 4))
stored("gzip", compressors=GzipCodec(), chunks=(250, 4))
stored("uncompressed", compressors=None, chunks=(250, 4))
stored("transposed_codec", filters=TransposeCodec(order=(1, 0)), chunks=(250, 4))
stored("by_column", chunks=(600, 1))
stored("one_row_a_chunk", chunks=(1, 6))
stored("one_huge_chunk", chunks=(5000, 50))
stored("big_endian_v2", X.astype(">f8"), zarr_format=2, chunks=(250, 4))
stored("big_endian_v3", serializer=BytesCodec(endian="big"), chunks=(250, 4))
for dtype in ("int8", "uint8", "int16", "uint32", "int64", "uint64", "float16", "float32"):
    stored(dtype, X.astype(dtype), chunks=(250, 4))
held("numpy", lambda: X)
held("numpy_fortran_big_endian", lambda: np.asfortranarray(X, ">i4"))
held("long_double", lambda: X.astype(np.longdouble))
held("nested_lists", X.tolist)
held("masked_array", lambda: np.ma.masked_array(X))
held("features_first", lambda: X.T, feature_axis=0)
held("cube", lambda: X.reshape(4, 10, 15, 6), feature_axis=-1)
for kind in (sparse.csr_matrix, sparse.csc_array, sparse.coo_array):
    held(kind.__name__, lambda kind=kind: kind(X))
held("dask", lambda: da.from_array(X, (170, 4)))
held("dask_empty_chunks", lambda: da.from_array(X, ((0, 100, 0, 500, 0), (6,))))
held("dask_sparse_blocks", lambda: da.from_array(X, (170, 6)).map_blocks(sparse.csr_matrix))
held("pandas", lambda: pd.DataFrame(X, columns=NAMES))
held("pandas_nullable", lambda: pd.DataFrame(X).astype({0: "Int64", 1: "Float32", 2: "uint8"}))
held("dask_frame", lambda: dd.from_pandas(pd.DataFrame(X, columns=NAMES), npartitions=4))
held("zarr_in_memory", lambda: zarr.create_array({}, data=X, chunks=(250, 4)))
held("data_array", lambda: xr.DataArray(X.T, dims=("band", "row")), feature_axis="band")
held("dataset", lambda: xr.Dataset({"x": (("row", "band"), X)}).chunk(row=170))
held("anndata_in_memory", lambda: anndata.AnnData(sparse.csr_matrix(X)))


@source
def dask_unknown_chunks(path):
    padded = da.from_array(np.vstack([X[:100], -X[:300] - 1, X[100:]]), (150, 6))
    return padded[padded[:, 0] >= 0]


@source
def text_path_with_spaces_and_accents(path):
    return str(store(path / "mes données [1] #2?.zarr", X))


@source
def home_folder(path):
    store(path, X)
    return f"~/{path.name}"


@source
def file_url(path):
    return f"file://{store(path, X)}"


@source
def fsspec_url(path):
    store(f"memory://{path.parent.name}/x.zarr", X, chunks=(250, 4))
    return f"memory://{path.parent.name}/x.zarr", {"storage_options": {}}


@source
def open_array(path):
    return zarr.open_array(store(path, X, chunks=(250, 4)))


@source
def zipped(path):
    return shutil.make_archive(path, "zip", store(path, X, chunks=(250, 4)))


@source
def zipped_with_its_folder(path):
    store(path, X, chunks=(250, 4), zarr_format=2)
    return shutil.make_archive(path, "zip", path.parent, path.name)


@source
def open_zip(path):
    return zarr.open_array(zarr.storage.ZipStore(SOURCES["zipped"](path), mode="r"), mode="r")


@source
def consolidated_group_with_one_matrix(path):
    group = zarr.open_group(path)
    group.create_array("deep/x", data=X)
    group.create_array("ids", data=np.arange(600))
    zarr.consolidate_metadata(path)
    return path


@source
def open_group_with_key(path):
    group = zarr.open_group(path)
    group.create_array("x", data=X)
    group.create_array("other", data=-X)
    return group, {"key": "x"}


@source
def npy(path):
    np.save(path.with_suffix(".npy"), X)
    return path.with_suffix(".npy")


@source
def npz(path):
    np.savez(path.with_suffix(".npz"), X=X, y=np.arange(600))
    return path.with_suffix(".npz")


@source
def anndata_dense(path):
    anndata.AnnData(X, obsm={"X_pca": -X[:, :2]}).write_zarr(path)
    return path


@source
def anndata_csr(path):
    anndata.AnnData(sparse.csr_matrix(X.astype(np.float32))).write_zarr(path)
    return path


@source
def anndata_embedding(path):
    anndata.AnnData(np.ones((600, 3)), obsm={"X_pca": X}).write_zarr(path)
    return path, {"key": "obsm/X_pca"}


def packed_image(path, version):
    cube = (("band", "y", "x"), X.T.reshape(6, 20, 30))
    scene = xr.Dataset({"v": cube}, coords={"lat": (("y", "x"), np.ones((20, 30)))})
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 20.0, "_FillValue": -999}
    scene.to_zarr(path, zarr_format=version, encoding={"v": packing | {"chunks": (2, 7, 16)}})
    return path, {"feature_axis": "band"}


SOURCES["xarray_v2"] = lambda path: packed_image(path, 2)
SOURCES["xarray_v3"] = lambda path: packed_image(path, 3)


@source
def xarray_lazy_and_undecoded(path):
    _, options = packed_image(path, 3)
    return xr.open_zarr(path, mask_and_scale=False, chunks=None).v, options


@source
def converted_csv(path):
    pd.DataFrame(X, columns=NAMES).to_csv(path.with_suffix(".csv"))
    assert main(["convert", str(path.with_suffix(".csv")), str(path)]) == 0
    return path


FRAME = pd.DataFrame(X, columns=NAMES)
IDS = {"id": np.arange(600) * 1000, "who": "x", "at": pd.date_range("2024", periods=600)}
held("bfloat16", lambda: X.astype(ml_dtypes.bfloat16))
held("pandas_with_ids", lambda: FRAME.assign(**IDS))
held("pandas_vectors", lambda: pd.DataFrame(IDS | {"size": 1.5, "vector": list(X)}))
held("dask_frame_with_ids", lambda: dd.from_pandas(FRAME.assign(**IDS), npartitions=4))
held("polars_with_ids", lambda: pl.from_pandas(FRAME.assign(**IDS)))
held("polars_vectors", lambda: pl.DataFrame({"id": IDS["id"], "vector": X}))
held("arrow_with_ids", lambda: pa.table(FRAME.assign(**IDS)))
held("picked_columns", lambda: FRAME.assign(more=IDS["id"])[["more", *NAMES[::-1]]], columns=NAMES)
held("picked_bands", lambda: xr.DataArray(FRAME.assign(more=-X[:, 0])), columns=NAMES)
held("variables", lambda: bands(), columns=NAMES)
held("variables_in_dask", lambda: bands().chunk(y=7), columns=NAMES)


def bands():
    return xr.Dataset({name: (("y", "x"), FRAME[name].values.reshape(20, 30)) for name in NAMES})


def written(name, ending, write, **options):
    def make(path):
        write(path.with_suffix(ending))
        return path.with_suffix(ending), options

    SOURCES[name] = make


VECTORS = pa.table({"doc": [f"d{i}" for i in range(600)], "vector": X.tolist()})
written("csv", ".csv", FRAME.assign(**IDS).to_csv)
written("compressed_tsv", ".tsv.gz", lambda path: FRAME.to_csv(path, sep="\t", index=False))
written(
    "parquet", ".parquet", lambda path: FRAME.assign(**IDS).to_parquet(path, row_group_size=170)
)
written("parquet_vectors", ".parquet", lambda path: pq.write_table(VECTORS, path))
written("parquet_folder", "", dd.from_pandas(FRAME, npartitions=7).to_parquet)
written("variables_in_zarr", ".zarr", lambda path: bands().to_zarr(path), columns=NAMES)
for kind in (sparse.csr_matrix, sparse.csc_matrix, sparse.coo_matrix):
    written(f"npz_{kind.__name__}", ".npz", lambda path, kind=kind: sparse.save_npz(path, kind(X)))
for kind in (np.asarray, sparse.csr_matrix, sparse.csc_matrix):
    written(f"h5ad_{kind.__name__}", ".h5ad", anndata.AnnData(kind(X)).write_h5ad)
written("anndata_csc", ".zarr", anndata.AnnData(sparse.csc_matrix(X)).write_zarr)


@source
def npy_parts(path):
    path.mkdir()
    for number, part in enumerate(np.array_split(X, 11)):
        np.save(path / f"part_{number}.npy", part)
    return path / "part_*.npy"


@source
def parquet_pattern(path):
    dd.from_pandas(FRAME, npartitions=3).to_parquet(path)
    return path / "*.parquet"


@source
def backed_anndata(path):
    return anndata.read_h5ad(SOURCES["h5ad_csr_matrix"](path)[0], backed="r")


@source
def zip_by_url(path):
    return f"zip://::file://{SOURCES['zipped'](path)}"


@source
def linked_chunks_and_dots(path):
    store(path / "real/x", X, chunks=(250, 4))
    (path / "real/x/c/1").symlink_to((path / "real/x/c/1").rename(path / "real/moved"))
    (path / "link").symlink_to(path / "real/moved")
    return path / "link/../x"


@source
def stale_consolidated_metadata(path):
    array = zarr.open_group(path).create_array("x", data=X[:100], chunks=(100, 6))
    zarr.consolidate_metadata(path)
    array.append(X[100:])
    return path


@source
def ome_zarr(path):
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
    pyramid = {"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}
    group = zarr.open_group(path, attributes={"ome": {"multiscales": [pyramid]}})
    for level in (0, 1):
        group.create_array(str(level), data=X.T.reshape(6, 20, 30)[:, :: level + 1])
    return path


@pytest.fixture(scope="module")
def clean():
    result = dslsdp.fit(X, 3)
    return result, dslsdp.certify(X, result, blocks="none")


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("name", SOURCES)
def test_each_source_for_fit_predict_and_certify(name, clean, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    made = SOURCES[name](tmp_path / "data")
    data, options = made if isinstance(made, tuple) else (made, {})
    expected, proof = clean
    result = dslsdp.fit(data, 3, **options)
    assert np.array_equal(np.ravel(result.labels), expected.labels)
    np.testing.assert_allclose(result.centroids, expected.centroids, rtol=1e-12)
    assert result.inertia == pytest.approx(expected.inertia, rel=1e-12)
    options = {name: value for name, value in options.items() if name != "columns"}
    assert np.array_equal(np.ravel(result.predict(data, **options)), expected.labels)
    picked = {"columns": result.columns} if result.columns else {}
    for labels, more in ((result, {}), (np.asarray(expected.labels), picked)):
        certificate = dslsdp.certify(data, labels, blocks="none", **options | more)
        assert certificate.inertia == pytest.approx(proof.inertia, rel=1e-12)
        assert certificate.lower_bound == pytest.approx(proof.lower_bound, rel=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "zipped",
        "anndata_csr",
        "npy",
        "pandas",
        "open_zip",
        "dask_frame",
        "parquet_folder",
        "csv",
        "h5ad_csc_matrix",
        "h5ad_csr_matrix",
        "npy_parts",
    ],
)
def test_sources_reach_the_workers(name, clean, tmp_path, cluster):
    made = SOURCES[name](tmp_path / "data")
    data = made[0] if isinstance(made, tuple) else made
    assert np.array_equal(dslsdp.fit(data, 3, client=cluster.client).labels, clean[0].labels)


def test_bool():
    bits = np.median(X, axis=0) < X
    assert np.array_equal(dslsdp.fit(bits, 3).labels, dslsdp.fit(bits.astype(float), 3).labels)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.25, "add_offset": -3.0, "_FillValue": -32768},
        {"dtype": "uint8", "_FillValue": 0},
        {"dtype": "float32", "_FillValue": -9999.9},
        {"dtype": "float64", "missing_value": 1e20, "_FillValue": None},
        {"dtype": "int8", "_Unsigned": "true", "scale_factor": 0.6, "_FillValue": -1},
    ],
)
def test_missing_and_packed_values_are_read_as_xarray_reads_them(version, encoding, tmp_path):
    values = X.copy()
    values[::7, 2] = np.nan
    scene = xr.Dataset({"v": (("y", "x", "band"), values.reshape(20, 30, 6))})
    scene.to_zarr(tmp_path / "s", zarr_format=version, encoding={"v": encoding})
    decoded = xr.open_zarr(tmp_path / "s").v.values
    options = {"missing": "skip", "feature_axis": 2}
    result = dslsdp.fit(tmp_path / "s", 3, out=tmp_path / "out", **options)
    assert np.array_equal(result.labels == -1, np.isnan(decoded).any(axis=2))
    assert result.inertia == pytest.approx(dslsdp.fit(decoded, 3, **options).inertia, rel=1e-5)
    assert dict(xr.open_zarr(tmp_path / "out").labels.sizes) == {"y": 20, "x": 30}


def test_unwritten_chunks_are_counted(tmp_path):
    array = zarr.create_array(
        tmp_path / "x", shape=X.shape, chunks=(100, 3), dtype="f8", fill_value=7
    )
    array[:400] = X[:400]
    with pytest.warns(dslsdp.DslsdpWarning, match="4 of the 12 chunks .* read as 7"):
        result = dslsdp.fit(tmp_path / "x", 3)
    assert np.array_equal(result.labels, dslsdp.fit(array[:], 3).labels)


def test_masked_values_are_missing():
    masked = np.ma.masked_array(X, mask=X[17, 3] == X)
    labels = np.asarray(dslsdp.fit(masked, 3, missing="skip").labels)
    assert np.array_equal(labels == -1, masked.mask.any(axis=1))


def test_ambiguous_sources_name_the_choices(tmp_path):
    group = zarr.open_group(tmp_path / "g")
    for name in ("train", "deep/test"):
        group.create_array(name, data=X)
    for name in ("a.tif", "a.nc", "a.h5", "a.fcs", "a.pt"):
        (tmp_path / name).touch()
    (tmp_path / "notes").write_text("hello")
    cases = [
        (tmp_path / "g", {}, "key=.*deep/test, train"),
        (tmp_path / "g", {"key": "tran"}, "no array 'tran'.*deep/test, train"),
        (tmp_path / "g/train", {"key": "x"}, "is not a group"),
        (packed_image(tmp_path / "image", 3)[0], {}, r"feature_axis=.*'band' \(6\), 'y' \(20\)"),
        (tmp_path / "image", {"feature_axis": "time"}, "no axis 'time'"),
        (tmp_path / "a.tif", {}, "Python:\nimport rioxarray.*a.tif.*\ndslsdp.fit"),
        (tmp_path / "a.nc", {}, "import xarray"),
        (tmp_path / "a.h5", {}, "import h5py"),
        (tmp_path / "a.fcs", {}, "import fcsparser"),
        (tmp_path / "a.pt", {}, "torch.load"),
        (tmp_path / "*.npy", {}, "no file that matches"),
        (tmp_path / "notes", {}, "not a zarr store"),
        (tmp_path, {}, "no zarr array or group"),
    ]
    for data, options, message in cases:
        with pytest.raises(dslsdp.DslsdpError, match=message):
            dslsdp.fit(data, 2, **options)
