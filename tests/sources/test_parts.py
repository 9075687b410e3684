"""Which files of a folder, a pattern or a list are read, and in which order."""

import json
import logging
import uuid

import dask.dataframe as dd
import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.numpy
from pyiceberg.catalog.sql import SqlCatalog

import dslsdp
from dslsdp.cli.main import main
from tests.support.data import blobs
from tests.support.reading import values_of

X, TRUTH = blobs(120, 4)
X = X.astype(np.float32).round().astype(float)


def frame(rows):
    return pd.DataFrame(rows, columns=list("abcd"))


def as_fbin(path, rows):
    path.write_bytes(np.array(rows.shape, "<u4").tobytes() + rows.astype("<f4").tobytes())


WRITERS = {
    ".parquet": lambda path, rows: frame(rows).to_parquet(path),
    ".snappy.hive": lambda path, rows: frame(rows).to_parquet(path),
    "": lambda path, rows: frame(rows).to_parquet(path),
    ".feather": lambda path, rows: frame(rows).to_feather(path),
    ".csv": lambda path, rows: frame(rows).to_csv(path, index=False),
    ".tsv.gz": lambda path, rows: frame(rows).to_csv(path, sep="\t"),
    ".npy": np.save,
    ".safetensors": lambda path, rows: safetensors.numpy.save_file({"x": rows}, path),
    ".fbin": as_fbin,
}


def write(folder, names, ending=".parquet", rows=X):
    paths = [folder / f"{name}{ending}" for name in names]
    for path, own in zip(paths, np.array_split(rows, len(names)), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        WRITERS[ending](path, own)
    return paths


@pytest.mark.parametrize("ending", WRITERS)
def test_parts_among_notes_markers_and_empty_parts(ending, tmp_path):
    first, _, third = write(tmp_path, ["data/part-1", "data/part-2", "data/part-3"], ending)
    write(tmp_path, ["data/part-0"], ending, X[:0])
    for name in ("README.md", "LICENSE", "card.json", "notes.txt", "plot.png", ".gitattributes"):
        (tmp_path / name).write_text("1,2\n3,4\n")
    for name in ("data/_SUCCESS", "data_$folder$"):
        (tmp_path / name).touch()
    for data in (tmp_path, tmp_path / "data/*", [tmp_path]):
        np.testing.assert_array_equal(values_of(data)[0], X)
    np.testing.assert_array_equal(values_of([third, first])[0], np.r_[X[80:], X[:40]])
    np.testing.assert_array_equal(values_of(first)[0], X[:40])


def test_the_summary_and_the_log_name_the_files_and_columns(tmp_path, caplog):
    (folder := tmp_path / "set").mkdir()
    for number, rows in enumerate(np.split(X, 2)):
        table = pd.DataFrame({"stars": 1, "e": list(rows)})
        table.to_parquet(folder / f"{number}.parquet")
    pd.DataFrame([]).to_parquet(folder / "2.parquet")
    (folder / "README.md").touch()
    with caplog.at_level(logging.INFO, "dslsdp"):
        dslsdp.fit(folder, 3, out=tmp_path / "out")
    files, left_out = "0.parquet, 1.parquet", "2.parquet (empty), README.md"
    lines = f"files      {files}\nleft out   {left_out}\ncolumns    e\nnot used   stars\n"
    assert lines in repr(dslsdp.load(tmp_path / "out"))
    logged = {f"files: {files}", f"left out: {left_out}", "columns: e", "columns not used: stars"}
    assert logged <= set(caplog.messages)


def test_a_part_with_no_bytes_may_be_a_failed_write(tmp_path):
    write(tmp_path, "01")
    (tmp_path / "2.parquet").touch()
    with pytest.warns(dslsdp.DslsdpWarning, match=r"no bytes.*2\.parquet"):
        np.testing.assert_array_equal(values_of(tmp_path)[0], X)


def test_text_parts_may_differ_in_what_is_empty_but_not_in_their_names(tmp_path):
    for name, text in enumerate(["a,b\n1.5,\n2.5,\n", "", "a,b\n3.5,7\n"]):
        (tmp_path / f"{name}.csv").write_text(text)
    np.testing.assert_array_equal(values_of(tmp_path)[0], [[1.5, np.nan], [2.5, np.nan], [3.5, 7]])
    (tmp_path / "3.csv").write_text("b,a\n1,2\n")
    with pytest.raises(dslsdp.DslsdpError, match=r"3\.csv has the columns b, a"):
        values_of(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ["img_emb/img_emb_0", "img_emb/img_emb_1", "text_emb/text_emb_0", "text_emb/text_emb_1"],
        ["test-00000-of-00001", "train-00000-of-00002", "train-00001-of-00002"],
        ["0/image", "0/text", "1/image", "1/text"],
    ],
)
@pytest.mark.parametrize("ending", [".npy", ".parquet"])
def test_two_sets_of_shards_are_stacked_only_on_request(names, ending, tmp_path):
    paths = write(tmp_path, names, ending)
    with pytest.raises(dslsdp.DslsdpError, match=f"several sets of files.*{names[0]}"):
        values_of(tmp_path)
    with pytest.warns(dslsdp.DslsdpWarning, match="several sets of files"):
        values_of(tmp_path / f"**/*{ending}")
    np.testing.assert_array_equal(values_of(paths)[0], X)


@pytest.mark.parametrize(
    "names",
    [
        ["east", "west"],
        ["sales_2023_feb", "sales_2023_jan"],
        ["lang=de/part-0", "lang=en/part-0"],
        ["2023/part-0", "2024/part-0"],
        [f"part-00000-{uuid.UUID(int=n * 3**80)}-c000.snappy" for n in (1, 2)],
        ["0a1b2c31", "ffe0d1c0"],
        ["2023/x-0-of-1-0c1d2e3f", "2024/x-0-of-2-0a1b2c31", "2024/x-1-of-2-ffe0d1c0"],
    ],
)
def test_one_set_may_have_many_kinds_of_names(names, tmp_path):
    write(tmp_path, names)
    np.testing.assert_array_equal(values_of(tmp_path)[0], X)


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["x-0-of-3", "x-1-of-3"], "missing or stale"),
        (["x-0-of-1", "x-0-of-2", "x-1-of-2"], "missing or stale"),
        (["image", "text"], "image.npy, text.npy are not named as the parts"),
        (["image/x", "text/x"], "not named as the parts"),
    ],
)
def test_a_folder_that_may_be_more_or_less_than_one_set(names, doubt, tmp_path):
    write(tmp_path, names, ".npy")
    with pytest.warns(dslsdp.DslsdpWarning, match=doubt):
        np.testing.assert_array_equal(values_of(tmp_path)[0], X)
    np.testing.assert_array_equal(values_of(tmp_path / "**/*.npy")[0], X)


def test_lists_and_folders_that_are_no_one_table(tmp_path):
    (table,), (array,) = write(tmp_path, "0"), write(tmp_path, "0", ".npy")
    for data, message in (
        (tmp_path, r"several sets of files, as of 0\.npy, 0\.parquet"),
        ([table, array], "must both be"),
        ([table, tmp_path / "*.parquet"], "a file twice"),
        ([table, tmp_path / "1.parquet"], "no file or folder"),
    ):
        with pytest.raises(dslsdp.DslsdpError, match=message):
            values_of(data)


@pytest.mark.parametrize("name", ["x.npz", "x.bin", "embeddings.jsonl"])
def test_a_table_beside_vectors_in_another_format_is_not_taken_for_them(name, tmp_path):
    write(tmp_path, ["metadata"], ".csv")
    X.tofile(tmp_path / name)
    with pytest.raises(dslsdp.DslsdpError, match=f"metadata.csv, {name}"):
        values_of(tmp_path)


def test_a_pattern_in_a_store_passes_over_the_summary_of_its_parts(tmp_path):
    dd.from_pandas(frame(X), 2).to_parquet(url := f"memory://{tmp_path}", write_metadata_file=True)
    np.testing.assert_array_equal(values_of(f"{url}/*")[0], X)


def test_a_list_in_every_front_door(tmp_path, capsys):
    paths = [str(path) for path in write(tmp_path, ["k=1/a", "k=2/a"])]
    model = dslsdp.KMeans(3, random_state=0).fit(paths)
    assert np.array_equal(model.predict(paths).compute(), TRUTH)
    out, rows = str(tmp_path / "out"), str(tmp_path / "rows.csv")
    assert main(["fit", *paths, "-k3", "-o", out]) == 0
    assert "files      k=1/a.parquet, k=2/a.parquet\n" in capsys.readouterr().out
    assert main(["certify", *paths, out, "--blocks", "none"]) == 0
    assert main(["export", out, *paths, "-o", rows]) == 0
    assert pd.read_csv(rows).k.tolist() == [1] * 60 + [2] * 60


@pytest.fixture
def delta(tmp_path):
    """Overwritten, added to and deleted from."""
    table = pa.table(frame(X).assign(id=range(120), lang=["de", "en", "a b/c"] * 40))
    deltalake.write_deltalake(path := tmp_path / "t", table[:7], partition_by=["lang"])
    deltalake.write_deltalake(path, table[:80], mode="overwrite")
    deltalake.write_deltalake(path, table[80:], mode="append")
    deltalake.DeltaTable(path).delete("id < 10")
    return path


def test_a_delta_table_has_its_live_rows_in_its_own_order(delta, tmp_path):
    expected = deltalake.DeltaTable(delta).to_pyarrow_dataset().to_table().to_pandas()
    np.testing.assert_array_equal(values_of(delta)[0], expected[list("abcd")])
    dslsdp.fit(delta, 3, filters=[("lang", "!=", "de")]).export(tmp_path / "rows.csv", delta)
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert (rows.id.tolist(), rows.lang.tolist()) == (expected.id.tolist(), expected.lang.tolist())
    assert np.array_equal(rows.cluster < 0, rows.lang == "de")


def test_a_delta_table_in_an_object_store(delta, s3):
    import s3fs

    s3fs.S3FileSystem(**s3).put(f"{delta}/", "bucket/delta", recursive=True)
    options = s3 | {"client_kwargs": {"region_name": "us-east-1"}}
    found, _ = values_of("s3://bucket/delta", storage_options=options)
    np.testing.assert_array_equal(found, values_of(delta)[0])


def test_the_files_of_a_delta_table_are_never_read_as_plain_parquet(delta, tmp_path):
    for data in (delta / "lang=en", delta / "*/*.parquet", delta / "lang=en/*", tmp_path):
        with pytest.raises(dslsdp.DslsdpError, match="table of Delta"):
            values_of(data)
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    (delta / f"_delta_log/{4:020}.json").write_text(json.dumps({"protocol": protocol}))
    with pytest.raises(dslsdp.DslsdpError, match="uses deletionVectors"):
        values_of(delta)


def test_an_iceberg_table_is_refused_by_name(tmp_path):
    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
    catalog.create_namespace("n")
    rows = pa.table(frame(X))
    table = catalog.create_table("n.t", rows.schema)
    table.append(rows)
    table.overwrite(rows)
    catalog.close()
    folder = next(tmp_path.rglob("metadata")).parent
    for data in (folder, folder / "data", folder / "data/*.parquet", tmp_path):
        with pytest.raises(dslsdp.DslsdpError, match="Iceberg"):
            values_of(data)
    np.testing.assert_array_equal(values_of(table.scan().to_arrow())[0], X)


@pytest.mark.parametrize("order", [1, -1])
def test_text_parts_share_the_decimal_mark_that_one_of_them_shows(order, tmp_path):
    parts = [("1,5\t1.234\n2\t12\n", [1.5, 1234, 2, 12]), ("3\t5.678\n4\t9\n", [3, 5678, 4, 9])]
    parts = [*parts[::order], ("0.5\t1.234\n6\t7\n", [0.5, 1.234, 6, 7])]
    for number, (text, _) in enumerate(parts):
        (tmp_path / f"{number}.tsv").write_text(f"a\tb\n{text}")
    assert values_of(tmp_path)[0].reshape(3, 4).tolist() == [values for _, values in parts]


@pytest.mark.parametrize("keys", [None, ["key"]])
def test_a_pattern_from_above_a_table_does_not_bring_back_its_deleted_rows(keys, tmp_path):
    rows = pa.table({"x": X[:, 0], "key": TRUTH})
    for _ in range(2):
        deltalake.write_deltalake(tmp_path / "db/t", rows, mode="overwrite", partition_by=keys)
    for pattern in ("**/*.parquet", "db/*/" + "*/" * bool(keys) + "*.parquet"):
        with pytest.raises(dslsdp.DslsdpError, match="db/t is a table of Delta"):
            values_of(tmp_path / pattern)


@pytest.mark.parametrize("keys", [None, ["key"]])
def test_a_list_of_a_tables_files_is_read_as_it_is_with_a_warning(keys, tmp_path):
    """A shell makes such a list of a pattern, but so does `file_uris` of a table's version."""
    rows = pa.table({"x": X[:, 0], "key": TRUTH})
    for _ in range(2):
        deltalake.write_deltalake(tmp_path / "t", rows, mode="overwrite", partition_by=keys)
    with pytest.warns(dslsdp.DslsdpWarning, match="/t is a table of Delta") as told:
        values, _ = values_of(sorted(tmp_path.rglob("*.parquet")))
    assert (len(values), len(told)) == (2 * len(X), 1)
