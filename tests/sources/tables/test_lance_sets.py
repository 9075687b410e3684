"""A Lance data set has the rows that Lance shows, in the version that a job began with."""

import shutil

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dslsdp
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs, same_partition
from tests.support.reading import values_of

X, TRUTH = blobs(600, 4)
IDS = np.arange(600)
TABLE = pa.table(
    {
        "id": IDS,
        "the lang": np.where(IDS % 3, "en", "de"),
        "vector": pa.FixedSizeListArray.from_arrays(X.ravel(), 4),
    }
)
LIVE = (IDS % 7 > 0) & (IDS // 100 != 2)


@pytest.fixture
def path(tmp_path):
    written = lance.write_dataset(TABLE, tmp_path / "set.lance", max_rows_per_file=100)
    written.delete("id % 7 = 0 or (id >= 200 and id < 300)")
    return tmp_path / "set.lance"


def test_any_run_of_live_rows(path):
    reader = open_source(path, Reading()).reader
    assert reader.shape == X[LIVE].shape
    for start, stop in np.sort(np.random.default_rng(0).choice(LIVE.sum(), (12, 2), replace=False)):
        rows = slice(int(start), int(stop))
        np.testing.assert_array_equal(reader.read((rows, slice(0, 4))), X[LIVE][rows])


@pytest.mark.usefixtures("small_tasks")
def test_a_filtered_fit_is_exported_with_its_ids(path, tmp_path):
    dslsdp.fit(path, 3, filters=[("the lang", "==", "en")]).export(tmp_path / "rows.parquet", path)
    rows = pd.read_parquet(tmp_path / "rows.parquet")
    assert rows.id.tolist() == IDS[LIVE].tolist()
    assert np.array_equal(english := rows.cluster >= 0, rows.id % 3 > 0)
    assert same_partition(rows.cluster[english], TRUTH[rows.id[english]])


def test_a_job_keeps_its_version(path):
    source = open_source(path, Reading())
    lance.write_dataset(TABLE[:50], path, mode="overwrite")
    np.testing.assert_array_equal(source.piece(0)(), X[LIVE])
    assert source.beside.cells_at(0, [0, 300], 2**20) == IDS[LIVE][[0, 300]].tolist()
    np.testing.assert_array_equal(values_of(path)[0], X[:50])
    np.testing.assert_array_equal(values_of(lance.dataset(path, version=1))[0], X)


def test_a_branch_is_not_taken_for_the_main_line(tmp_path):
    """Both have the same address, files and numbers of versions and rows."""
    main = lance.write_dataset(TABLE, path := tmp_path / "set")
    branch = main.create_branch("late")
    branch.delete("id < 300")
    main.delete("id >= 300")
    with pytest.raises(dslsdp.DslsdpError, match=r"other rows.*branch"):
        values_of(main.checkout_version(("late", None)))
    branch.delete("id < 400")
    with pytest.raises(dslsdp.DslsdpError, match=r"other rows.*branch"):
        values_of(main.checkout_version(("late", None)))
    np.testing.assert_array_equal(values_of(path / "tree/late")[0], X[400:])


SCANS = [{"filter": "id < 50"}, {"limit": 50}, {"offset": 50}, {"order_by": ["the lang"]}]
SCANS += [{"with_row_id": True}, {"with_row_address": True}]


@pytest.mark.parametrize("scan", SCANS, ids=str)
def test_the_defaults_of_a_scan_are_not_passed_over(scan, path):
    with pytest.raises(dslsdp.DslsdpError, match=r"other rows.*default_scan_options"):
        values_of(lance.dataset(path, default_scan_options=scan))


@pytest.mark.parametrize("scan", [None, {"batch_size": 9}, {"columns": ["vector"]}], ids=str)
def test_an_open_one_is_not_scanned_to_see_its_defaults(scan, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    dataset = lance.dataset(path.name, default_scan_options=scan)
    with monkeypatch.context() as patch:
        patch.setattr(lance.LanceScanner, "to_reader", None)
        source = open_source(dataset, Reading())
    np.testing.assert_array_equal(source.piece(0)(), X[LIVE])


def test_one_that_is_made_anew_during_a_job_is_refused(tmp_path):
    lance.write_dataset(TABLE, path := tmp_path / "set")
    source = open_source(path, Reading(columns=["vector"]))
    shutil.rmtree(path)
    lance.write_dataset(TABLE.take(IDS[::-1]), path)
    with pytest.raises(dslsdp.DslsdpError, match="replaced"):
        source.piece(0)()


def test_workers_read_it_for_themselves(path, cluster):
    assert same_partition(dslsdp.fit(path, 3, client=cluster.client).labels, TRUTH[LIVE])


def test_a_pass_in_a_bucket_reads_little_more_than_the_vectors(
    tmp_path, upload, proxy, monkeypatch
):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 2**20)
    monkeypatch.setattr("dslsdp.sources.grid.LARGEST_TASK_BYTES", 2**20)
    rng = np.random.default_rng(0)
    values, text = rng.random((8000, 128), "f4"), [rng.bytes(256).hex() for _ in range(8000)]
    vectors = pa.FixedSizeListArray.from_arrays(values.ravel(), 128)
    lance.write_dataset(pa.table({"text": text, "vector": vectors}), tmp_path / "set")
    options = proxy.options | {"client_kwargs": {"region_name": "us-east-1"}}
    source = open_source(upload("set"), Reading(storage_options=options))
    pieces = [source.piece(number)() for number in range(len(source.grid))]
    np.testing.assert_array_equal(np.concatenate(pieces), values)
    assert values.nbytes <= sum(request.sent for request in proxy.taken()) <= 1.2 * values.nbytes


def test_one_without_rows_or_files_is_refused(path):
    for file in (path / "data").iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(dslsdp.DslsdpError, match=r"Cannot read .*set\.lance"):
        values_of(path)
    lance.write_dataset(TABLE[:0], path, mode="overwrite")
    with pytest.raises(dslsdp.DslsdpError, match="is empty"):
        values_of(path)


@pytest.mark.parametrize("updated", [50, 100])
def test_an_evenly_spaced_index_names_no_rows_that_an_update_moved(updated, tmp_path):
    frame = pd.DataFrame({"x": IDS / 1, "note": "old"}, pd.RangeIndex(600, name="id"))
    written = lance.write_dataset(frame, path := tmp_path / "set.lance", max_rows_per_file=100)
    assert open_source(path, Reading()).other_columns == ("id", "note")
    written.update({"note": "'new'"}, where=f"x < {updated}")
    assert values_of(path)[0][0].tolist() == [updated]
    assert open_source(path, Reading()).other_columns == ("note",)
