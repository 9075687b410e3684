"""Inputs that could be misread without a word: each is read rightly, or refused."""

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from scipy import sparse

import dslsdp
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs, store
from tests.support.reading import as_records, means_of, values_of

X, TRUTH = blobs(600, 4)
NAMES = list("abcd")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Writing zarr v2")


def saved(write, path):
    write(path)
    return path


def nested(cells, path):
    anndata.io.write_elem(zarr.create_group(path, zarr_format=2).create_group("tables"), "t", cells)
    return path


def by_elements(cells, path):
    group = zarr.create_group(path, zarr_format=2)
    for part in ("X", "obs", "var"):
        anndata.io.write_elem(group, part, getattr(cells, part))
    return path


def as_tree(array, path):
    nodes = {"/": xr.Dataset(coords=array.coords), "scene": xr.Dataset({"v": array.variable})}
    return saved(xr.DataTree.from_dict(nodes).to_zarr, path)


NAMED = {
    "polars": lambda frame, path: pl.from_pandas(frame),
    "arrow": lambda frame, path: pa.table(frame),
    "csv": lambda frame, path: saved(frame.to_csv, path.with_suffix(".csv")),
    "parquet": lambda frame, path: saved(frame.to_parquet, path.with_suffix(".parquet")),
    "anndata": lambda frame, path: anndata.AnnData(frame.rename(index=str)),
    "h5ad": lambda frame, path: saved(
        NAMED["anndata"](frame, path).write_h5ad, path.with_suffix(".h5ad")
    ),
    "anndata in zarr": lambda frame, path: saved(NAMED["anndata"](frame, path).write_zarr, path),
    "anndata in a group": lambda frame, path: nested(NAMED["anndata"](frame, path), path),
    "anndata by elements": lambda frame, path: by_elements(NAMED["anndata"](frame, path), path),
    "h5ad of records": lambda frame, path: as_records(frame, path.with_suffix(".h5ad")),
    "xarray tree": lambda frame, path: as_tree(xr.DataArray(frame, dims=("row", "band")), path),
    "xarray in zarr": lambda frame, path: saved(xr.DataArray(frame, name="v").to_zarr, path),
}


@pytest.mark.parametrize("kind", NAMED)
def test_named_features_are_matched_by_name(kind, tmp_path):
    frame = pd.DataFrame(X, columns=NAMES)
    result = dslsdp.fit(NAMED[kind](frame, tmp_path / "fitted"), 3)
    assert result.columns == tuple(NAMES)
    assert np.array_equal(
        result.predict(NAMED[kind](frame[NAMES[::-1]], tmp_path / "other")), TRUTH
    )
    with pytest.raises(dslsdp.DslsdpError, match="no column 'a'"):
        result.predict(NAMED[kind](frame.rename(columns={"a": "z"}), tmp_path / "third"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.DataFrame({"x": ["1.5", "2.5", "oops"], "y": [1, 2, 3]}), {}, "'x' .* kept as text"),
        (pd.DataFrame({"x": [1, 2, 3], "who": list("abc")}), {"columns": ["who"]}, "not numeric"),
        (pd.DataFrame({"who": list("abc")}), {}, "has no features"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), {"columns": ["a"]}, "several columns"),
        (pa.table({"v": [[1, 2], [3], [4, 5]]}), {}, "Row 1 of the column 'v' has 1 values"),
        (pl.DataFrame({"v": [[1, 2], [3, 4], [5]]}), {}, "Row 2 of the column 'v' has 1 values"),
        (pa.table({"v": [[1, 2], None, [4, 5]]}), {}, "Row 1 has a missing value"),
        (pa.table({"v": [[1], [2]], "w": [[1], [2]]}), {}, "several columns of vectors"),
        (pl.LazyFrame({"x": [1, 2]}), {}, "collect"),
        (X, {"columns": ["a"]}, "have no names"),
    ],
)
def test_tables_that_are_unclear_are_refused(table, options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(table, 2, **options)


@pytest.mark.parametrize(
    "attrs",
    [
        {"nodata": -9999.9},
        {"nodatavals": [0.125, 0.125, -9999.9, 0.125]},
        {"GDAL_NODATA": "-9999.9"},
        {"valid_min": -500.0},
        {"valid_range": [-500.0, 500.0]},
    ],
    ids=str,
)
def test_every_convention_for_a_missing_pixel(attrs, tmp_path):
    values = X.astype(np.float32)
    values[:50, 2] = -9999.9
    cube = xr.DataArray(values.reshape(20, 30, 4), dims=("y", "x", "band"), attrs=attrs, name="v")
    for data in (cube, saved(cube.to_zarr, tmp_path / "scene")):
        labels = dslsdp.fit(data, 3, feature_axis="band", missing="skip").labels
        assert np.array_equal(np.ravel(labels), np.where(np.arange(600) < 50, -1, TRUTH))


def test_a_marker_is_in_stored_units_after_xarray_has_unpacked_the_values():
    stored = np.rint(X * 100).astype("i2")
    stored[:50] = -9999
    attrs = {"scale_factor": 0.01, "nodata": -9999, "valid_range": np.array([-9999, 9999], "i2")}
    decoded = xr.decode_cf(xr.Dataset({"v": (("row", "band"), stored, attrs)}))
    assert np.array_equal(dslsdp.fit(decoded, 3, missing="skip").labels == -1, np.arange(600) < 50)


@pytest.mark.parametrize("names", [("scale_factor", "add_offset"), ("scales", "offsets")])
def test_a_scale_and_an_offset_for_each_band(names, tmp_path):
    scales, offsets = [0.01, 0.001, 0.01, 0.002], [5, 0, -5, 0]
    packed = np.rint((X - offsets) / scales).astype("i2")
    path = store(
        tmp_path / "x", packed, attributes=dict(zip(names, (scales, offsets), strict=True))
    )
    np.testing.assert_allclose(dslsdp.fit(path, 3).centroids, dslsdp.fit(X, 3).centroids, atol=1e-3)
    with pytest.raises(dslsdp.DslsdpError, match="one for each band"):
        dslsdp.fit(path, 3, feature_axis=0)


def test_variables_keep_their_own_packing_and_must_share_a_grid(tmp_path):
    scene = xr.Dataset(
        {name: (("y", "x"), X[:400, j].reshape(20, 20)) for j, name in enumerate(NAMES)}
    )
    scene.to_zarr(
        tmp_path / "s", encoding={"b": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}}
    )
    found = dslsdp.fit(tmp_path / "s", 2, columns=NAMES)
    np.testing.assert_allclose(found.centroids, dslsdp.fit(X[:400], 2).centroids, atol=1e-3)
    with pytest.raises(dslsdp.DslsdpError, match="one grid"):
        dslsdp.fit(scene.assign(c=scene.c.T), 2, columns=NAMES)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("hold", [0, 0.4])
def test_rows_that_come_in_another_order_each_time_are_refused(hold):
    shuffled = dask.delayed(lambda rows: np.random.default_rng().permutation(rows))(X[450:])
    lazy = da.concatenate(
        [da.from_array(X[:450], (150, 4)), da.from_delayed(shuffled, (150, 4), float)]
    )
    with dask.config.set({"dslsdp.hold": hold}):
        for call in (
            lambda: dslsdp.fit(lazy, 3),
            lambda: dslsdp.certify(lazy, TRUTH),
            lambda: dslsdp.fit(X, 3).predict(lazy),
        ):
            with pytest.raises(dslsdp.DslsdpError, match=r"differently .*from row 450"):
                call()


def test_parquet_parts_come_in_pyarrows_order(tmp_path):
    for number, rows in enumerate(np.array_split(X, 12)):
        pd.DataFrame(rows, columns=NAMES).to_parquet(tmp_path / f"part.{number}.parquet")
    (tmp_path / "_SUCCESS").touch()
    with pytest.warns(dslsdp.DslsdpWarning, match="part 10 comes before part 2"):
        source = open_source(tmp_path, Reading())
    expected = pq.read_table(tmp_path).to_pandas().values
    assert np.array_equal(source.reader.read((slice(20, 590), slice(0, 4))), expected[20:590])


def test_a_line_without_end_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("1.5," * 2**21)
    with pytest.raises(dslsdp.DslsdpError, match="a line of more than"):
        dslsdp.fit(tmp_path / "t.csv", 2)


@pytest.mark.parametrize("text", ["a,b\n,\n1,2\n,\n\n3,9\n", "a;b\n1,5;2\n;\n3;9\n"])
def test_empty_rows_keep_their_places_as_in_pandas(text, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    empty = pd.read_csv(tmp_path / "t.csv", sep=text[1]).isna().all(axis=1)
    assert np.array_equal(dslsdp.fit(tmp_path / "t.csv", 2, missing="skip").labels == -1, empty)


@pytest.mark.parametrize("form", ["%8.2f", "%-9.2f", "%12.4e"])
@pytest.mark.parametrize("header", ["", "   a        b   c       d"])
def test_columns_lined_up_with_spaces(form, header, tmp_path):
    np.savetxt(
        tmp_path / "t.txt", X.round(2) * [1, -30, 5, 20], fmt=form, header=header, comments=""
    )
    source = open_source(tmp_path / "t.txt", Reading())
    values = source.reader.read((slice(0, source.n), slice(0, source.p)))
    assert np.array_equal(values, np.loadtxt(tmp_path / "t.txt", skiprows=int(bool(header))))
    assert source.columns == (tuple(NAMES) if header else None)


BASE = pd.DataFrame(X[:12, :3], columns=list("abc"))


@pytest.mark.parametrize("kind", ["frame", "arrow", "parquet"])
@pytest.mark.parametrize(
    "extra",
    [
        pd.period_range("2020-01", periods=12, freq="M"),
        pd.Categorical([100, 2000] * 6),
        pd.Categorical([0.5, 20.5] * 6),
        pd.cut(BASE.a, 2),
        pd.to_timedelta(range(12), "D"),
    ],
    ids=["periods", "categories", "doses", "intervals", "durations"],
)
def test_coded_columns_are_no_features_and_come_back_readable(extra, kind, tmp_path):
    frame = BASE.assign(extra=extra)
    if kind == "parquet" and extra.dtype == "category" and extra.dtype.ordered:
        frame = frame.astype({"extra": "interval"})  # pyarrow cannot write them as categories
    data = frame if kind == "frame" else NAMED[kind](frame, tmp_path / "t")
    result = dslsdp.fit(data, 2)
    assert result.columns == tuple("abc")
    result.export(tmp_path / "rows.csv", data)
    first = pd.read_csv(tmp_path / "rows.csv", dtype=str).extra[0]
    assert first == str(frame.extra[0]) or first.startswith(("0:00", "0 days", "{"))


@pytest.mark.parametrize(
    ("frame", "columns"),
    [
        (pd.DataFrame(BASE.values), tuple("012")),
        (BASE.set_index([np.arange(12) // 4, np.arange(12) % 4]), tuple("abc")),
        (BASE.reset_index().reset_index().assign(postcode=["01234", "99999"] * 6), tuple("abc")),
        (BASE.rename(columns={"c": "mass_index"}), ("a", "b", "mass_index")),
    ],
)
def test_what_pandas_writes_to_csv_keeps_its_rows_and_features(frame, columns, tmp_path):
    frame.to_csv(tmp_path / "t.csv")
    result = dslsdp.fit(tmp_path / "t.csv", 2)
    assert (result.columns, result.inertia) == (columns, pytest.approx(dslsdp.fit(BASE, 2).inertia))


def test_a_column_that_starts_empty_is_not_dropped_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.sources.tables.sniffing._SNIFFED_CELLS", 10)
    (tmp_path / "t.csv").write_text("a,b\n" + "1,\n" * 100 + "2,3\n")
    with pytest.raises(dslsdp.DslsdpError, match=r"'b' .* has numbers later"):
        dslsdp.fit(tmp_path / "t.csv", 2)


def test_a_part_that_the_folders_summary_counts_is_missed(tmp_path):
    dd.from_pandas(BASE, 3).to_parquet(tmp_path, write_metadata_file=True)
    (tmp_path / "part.1.parquet").unlink()
    with pytest.raises(dslsdp.DslsdpError, match="counts 12 rows"):
        dslsdp.fit(tmp_path, 2)


def test_an_index_kept_only_in_parquets_metadata_is_exported(tmp_path):
    BASE.set_index(pd.RangeIndex(100, 112, name="sample")).to_parquet(
        path := tmp_path / "t.parquet"
    )
    dslsdp.fit(path, 2).export(tmp_path / "rows.csv", path)
    assert pd.read_csv(tmp_path / "rows.csv")["sample"].tolist() == list(range(100, 112))


def test_markers_of_bands_of_several_types_and_of_hdf5(tmp_path):
    marked = ("s", np.array([-999.9, 1, 2] * 4, "f4"), {"missing_value": -999.9})
    unsigned = ("s", np.full(12, -56, "i1"), {"_Unsigned": "true"})
    scene = xr.Dataset({"a": marked, "b": ("s", X[:12, 0]), "c": unsigned})
    result = dslsdp.fit(scene, 1, columns=list("abc"), missing="skip")
    assert (result.sizes[0], result.centroids[0, 2]) == (8, 200)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("d", data=[[-9999, 1], [2, 3], [4, 5]]).attrs["_FillValue"] = -9999
        assert dslsdp.fit(file["d"], 1, missing="skip").centroids.tolist() == [[3, 4]]


def test_an_array_of_pythons_numbers_is_read_and_one_with_text_is_not():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1] > 0})
    np.testing.assert_array_equal(values_of(frame.to_numpy())[0], frame.astype(float))
    with pytest.raises(dslsdp.DslsdpError, match="dtype object"):
        values_of(frame.assign(b="007").to_numpy())


def test_a_zipped_csv_and_parquet_parts_with_no_ending(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).astype(float)
    frame.to_csv(tmp_path / "table.csv.zip", index=False)
    (tmp_path / "parts").mkdir()
    for i in range(2):
        frame[300 * i : 300 * i + 300].to_parquet(tmp_path / f"parts/00000{i}_0", index=False)
    for path in ("table.csv.zip", "parts", "parts/0*"):
        np.testing.assert_array_equal(values_of(tmp_path / path)[0], X)
    np.testing.assert_array_equal(values_of(tmp_path / "parts/000001_0")[0], X[300:])


@pytest.mark.parametrize("header", [True, False])
def test_names_as_labels_in_a_text_file(header, tmp_path):
    names = pd.Series(TRUTH, name="kind").map("type {}".format)
    names.str.replace(" ", "_").to_csv(tmp_path / "labels.csv", index=False, header=header)
    assert dslsdp.metrics.misclassification_rate(TRUTH, tmp_path / "labels.csv") == 0


def test_a_last_row_is_no_total_if_its_word_is_a_category(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).assign(operation=["mean", "sum"] * 300)
    frame.to_csv(tmp_path / "table.csv", index=False)
    assert values_of(tmp_path / "table.csv")[0].shape == X.shape


@pytest.mark.parametrize("first", [pd.Index([5, 900] * 300), pd.RangeIndex(600)])
def test_every_level_of_an_index_is_exported(first, tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).set_index([first, pd.RangeIndex(100, 700)])
    frame.to_parquet(path := tmp_path / "in.parquet")
    dslsdp.fit(path, 2).export(tmp_path / "out.parquet", path)
    levels = ["level_0", "level_1"]
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(found[levels], frame.reset_index()[levels])


def test_keys_of_folders_and_very_long_integers_are_exported(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES)
    frame.assign(year=[2020, 2021] * 300).to_parquet(tmp_path / "in", partition_cols=["year"])
    model = dslsdp.fit(tmp_path / "in", 2)
    model.export(tmp_path / "a.parquet", tmp_path / "in")
    assert pd.read_parquet(tmp_path / "a.parquet").year.tolist() == [2020] * 300 + [2021] * 300
    with pytest.raises(dslsdp.DslsdpError, match=r"'year' of .* is not stored in its files"):
        dslsdp.fit(tmp_path / "in", 2, columns=["year", NAMES[0]])
    wide = pl.from_pandas(frame).with_columns(id=pl.Series([2**100] * 600, dtype=pl.Int128))
    model.export(tmp_path / "b.parquet", wide, predict=True)
    assert set(pd.read_parquet(tmp_path / "b.parquet").id) == {str(2**100)}


def test_a_parquet_page_that_pyarrow_passes_over_is_missed(tmp_path):
    pq.write_table(pa.table({"a": X[:, 0]}), path := tmp_path / "t.parquet", row_group_size=300)
    content = bytearray(path.read_bytes())
    content[pq.read_metadata(path).row_group(0).column(0).data_page_offset + 1] ^= 2
    path.write_bytes(content)
    with pytest.raises(dslsdp.DslsdpError, match=r"Row group 0 .* damaged"):
        dslsdp.fit(path, 2)


def test_partitions_are_matched_by_name_and_all_decide_the_features():
    parts = [
        pd.DataFrame({"a": [1.0, 2.0], "b": [100.0, 102.0], "c": [None, None]}),
        pd.DataFrame({"c": [True, None], "b": [104.0, 106.0], "a": [3.0, 4.0]}),
    ]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0][:0], enforce_metadata=False)
    assert means_of(frame, columns=["a", "b"]) == [2.5, 103]
    assert means_of(frame, missing="skip") == [3, 104, 1]


@pytest.mark.parametrize(
    ("stored", "attrs", "kept"),
    [
        ([0, 1000, 3000], {"scale_factor": 1e-4, "add_offset": -0.1, "nodata": 0}, [0, 1, 1]),
        ([10, 30, 9000], {"scale_factor": 0.5, "valid_range": [0.0, 100.0]}, [1, 1, 0]),
        ([0, 10, 500], {"scale_factor": 0.01, "valid_range": [1, 10_000]}, [0, 1, 1]),
        (
            [1, -9, -2],
            {"scale_factor": 0.5, "_Unsigned": "true", "valid_range": [0, -6]},
            [1, 1, 0],
        ),
    ],
)
def test_the_same_rows_are_missing_whether_or_not_xarray_decodes(stored, attrs, kept, tmp_path):
    variable = ("row", "band"), np.array(stored, "i2")[:, None], attrs
    xr.Dataset({"v": variable}).to_zarr(path := tmp_path / "v.zarr", zarr_format=3)
    for data in (path, xr.open_zarr(path)):
        assert (np.asarray(dslsdp.fit(data, 1, missing="skip").labels) + 1).tolist() == kept


def test_limits_in_stored_units_are_dropped_with_the_encoding():
    attrs = {"scale_factor": 0.01, "valid_range": [1, 10_000]}
    packed = xr.Dataset({"v": (("row", "band"), np.array([[10], [30]], "i2"), attrs)})
    assert means_of(xr.decode_cf(packed).v.astype("f4")) == pytest.approx([0.2])


def test_stored_durations_are_no_features(tmp_path):
    waits = pd.to_timedelta([1, 2, None], "D")
    xr.Dataset({"a": ("row", X[:3, 0]), "d": ("row", waits)}).to_zarr(tmp_path / "t.zarr")
    with pytest.raises(dslsdp.DslsdpError, match="'d' holds times"):
        dslsdp.fit(tmp_path / "t.zarr", 1, columns=["a", "d"])


def test_values_in_unusual_containers(tmp_path):
    rows = [np.ma.masked_equal(row, -999.0) for row in ([1.0, 2], [3, 4], [5, -999])]
    assert means_of(rows, missing="skip") == [2, 3]
    assert means_of(sparse.csr_array(([True, True], [0, 0], [0, 2, 2]), (2, 1))) == [0.5]
    mixed = pd.DataFrame({"v": [np.float32([0]), np.array([2 + 2e-12])]})
    assert means_of(mixed) == [1 + 1e-12]
    coded = pd.arrays.ArrowExtensionArray(pa.array([7, 900] * 300).dictionary_encode())
    assert values_of(pd.DataFrame({"a": X[:, 0], "site": coded}))[1] == ("a",)
    late = pd.DataFrame({"a": X[:, 0], "b": [None] * 400 + ["1.5"] * 200})
    with pytest.raises(dslsdp.DslsdpError, match="measurements kept as text"):
        values_of(late)
    np.save(tmp_path / "_a.npy", X[:100])
    np.save(tmp_path / "b.npy", X[100:])
    np.testing.assert_array_equal(values_of(tmp_path / "*.npy")[0], X)


def test_weights_that_are_a_sparse_column():
    weights = sparse.csr_array(TRUTH[:, None])
    np.testing.assert_allclose(means_of(X, weights=weights), np.average(X, 0, TRUTH))
