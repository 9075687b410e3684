"""A Delta table is what its log says, wherever it is stored."""

import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable, write_deltalake

import dslsdp
from dslsdp.location import Location
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.reading import values_of

COLUMNS = {"a": np.arange(30.0), "b": np.arange(30.0) % 7}
# Three of each, in order.
PARTITIONS = {
    "times": [dt.datetime(2024, 5, 1, hour) for hour in (0, 9, 10)],
    "zoned times": [dt.datetime(2024, 5, day, tzinfo=dt.UTC) for day in (1, 2, 3)],
    "dates": [dt.date(2024, 5, day) for day in (1, 2, 3)],
    "decimals": [Decimal("2.50"), Decimal("9.00"), Decimal("10.25")],
    "floats": [-1.5, 9.0, 10.0],
    "large numbers": [-5, 2**33, 2**40],
    "digits": ["10", "11", "9"],
    "escaped text": ["50%", "a b/c", "x=y"],
}


def kept(table, filters, **options):
    """The values of `a` in the rows that match."""
    labels = dslsdp.fit(table, 1, columns=["a"], filters=filters, effort="quick", **options).labels
    return sorted(values_of(table, columns=["a"], **options)[0][np.asarray(labels) >= 0, 0])


@pytest.mark.parametrize("kind", PARTITIONS)
def test_partition_values_have_the_types_of_the_log(kind, tmp_path):
    values = PARTITIONS[kind]
    rows = pa.table(COLUMNS | {"key": [*np.repeat(values, 9).tolist(), None, None, None]})
    write_deltalake(tmp_path, rows, partition_by=["key"])
    assert kept(tmp_path, [("key", "<=", values[1])]) == [*range(18)]


@pytest.mark.parametrize("start", ["", "file://{}/", "file:{}/"])
def test_the_names_of_folders_mean_nothing(start, tmp_path):
    write_deltalake(top := tmp_path / "t", pa.table(COLUMNS | {"k": [1, 2] * 15}), partition_by="k")
    (top / "k=1").rename((tmp_path if start else top) / "k=7")
    (log,) = (top / "_delta_log").glob("*.json")
    log.write_text(log.read_text().replace('"k=1/', f'"{start.format(tmp_path)}k=7/'))
    assert kept(top, [("k", "==", 1)]) == [*range(0, 30, 2)]


def test_files_that_cannot_match_are_not_read(tmp_path):
    rows = pa.table(COLUMNS | {"k": [1, 2] * 15, "other": ["x", "y", "z"] * 10})
    write_deltalake(tmp_path, rows, partition_by=["k", "other"])
    source = open_source(tmp_path, Reading(filters=[[("k", "==", 1)]]))
    for file in tmp_path.glob("k=2/*/*"):
        file.unlink()
    found = source.reader.read((slice(0, 30), slice(0, 2)))
    assert sorted(found.values[found.kept[:, 0], 0]) == [*range(0, 30, 2)]


def test_a_column_that_was_added_is_null_in_older_files(tmp_path):
    rows = pa.table(COLUMNS | {"c": np.ones(30), "note": ["new"] * 30, "v": [[1.0, 2.0]] * 30})
    write_deltalake(top := tmp_path / "t", rows[:10].select(["a", "b"]))
    write_deltalake(top, rows[10:], mode="append", schema_mode="merge")
    write_deltalake(top, rows[:5].select(["b", "a"]), mode="append", schema_mode="merge")
    expected = DeltaTable(top).to_pyarrow_dataset().to_table().to_pandas()
    for columns in ["a", "c"], ["c"], ["v"]:
        result = dslsdp.fit(top, 1, columns=columns, missing="skip", effort="quick")
        assert np.array_equal(np.asarray(result.labels) < 0, expected.c.isna())
    assert kept(top, [("note", "==", "new")]) == [*range(10, 30)]
    assert len(kept(top, pc.field("note").is_null())) == 15
    dslsdp.fit(top, 2, columns=["a", "b"]).export(tmp_path / "rows.parquet", top)
    exported = pd.read_parquet(tmp_path / "rows.parquet")
    pd.testing.assert_frame_equal(exported[["c", "note"]], expected[["c", "note"]])


@pytest.fixture
def checkpointed(tmp_path):
    """It has the rows from 5 on, and commits on both sides of a checkpoint."""
    rows = pa.table(COLUMNS | {"k": ["50%", "a b"] * 15})
    for start in 0, 10, 20:
        write_deltalake(tmp_path / "t", rows[start : start + 10], mode="append", partition_by="k")
    DeltaTable(tmp_path / "t").create_checkpoint()
    DeltaTable(tmp_path / "t").delete("a < 5")
    assert json.loads((tmp_path / "t/_delta_log/_last_checkpoint").read_text())["version"] == 2
    return tmp_path / "t"


def test_the_log_is_read_as_the_files_are(checkpointed, upload, proxy, monkeypatch):
    url, options = upload("t"), proxy.options | {"client_kwargs": {"region_name": "ap-south-1"}}
    monkeypatch.setenv("AWS_SESSION_TOKEN", "token-for-other-keys")
    assert kept(url, [("k", "==", "50%")], storage_options=options) == [*range(6, 30, 2)]
    requests = proxy.taken()
    assert all("/ap-south-1/" in request.headers["Authorization"] for request in requests)
    assert "token-for-other-keys" not in str([request.headers for request in requests])
    assert not any(request.key.endswith("01.json") for request in requests)


def test_a_store_that_the_delta_library_does_not_know(checkpointed):
    top = Location.of(f"memory://{checkpointed}")
    for name in Location.of(checkpointed).files():
        (top / name).write((checkpointed / name).read_bytes())
    np.testing.assert_array_equal(values_of(top.url)[0], values_of(checkpointed)[0])
