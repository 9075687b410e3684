"""`filters=` keeps the rows that pyarrow keeps, and the others are skipped rows."""

import datetime
import json

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import lance
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import dslsdp
from dslsdp.cli.main import main
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs, cost, same_partition

ROWS = np.arange(600)
X, TRUTH = (part[ROWS * 7 % 600] for part in blobs(600, 4))
ABOUT = pd.DataFrame(
    {
        "id": ROWS,
        "lang": np.array(["de", "en", None, "fr"])[ROWS // 50 % 4],
        "day": pd.date_range("2024-01-01", periods=600),
    }
)
ENGLISH, KEPT = [("lang", "==", "en")], (ABOUT.lang == "en").to_numpy()
# The rows that are not English would stop a fit, or spoil it.
SPOILT = np.where(KEPT[:, None], X, np.array([np.nan, np.inf, 0, 1e6])[ROWS % 4, None])
FRAME, WIDE = ABOUT.assign(v=list(SPOILT)), ABOUT.join(pd.DataFrame(SPOILT).add_prefix("f"))


def written(write, path, **options):
    write(path, **options)
    return path


def cells(matrix):
    return anndata.AnnData(matrix, obs=ABOUT[["id", "lang"]].rename(index=str))


KINDS = {
    "pandas": lambda path: FRAME,
    "polars": lambda path: pl.from_pandas(FRAME),
    "arrow": lambda path: pa.table(FRAME),
    "dask": lambda path: dd.from_pandas(WIDE, 7),
    "csv": lambda path: written(WIDE.to_csv, path / "t.csv"),
    "parquet": lambda path: written(FRAME.to_parquet, path / "t.parquet", row_group_size=40),
    "ipc": lambda path: written(pl.from_pandas(FRAME).write_ipc, path / "t.arrow"),
    "sparse anndata": lambda path: cells(sparse.csr_matrix(SPOILT)),
    "lazy anndata": lambda path: cells(da.from_array(SPOILT, (170, 2))),
    "h5ad": lambda path: written(cells(SPOILT).write_h5ad, path / "t.h5ad"),
}


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_has_the_clusters_of_the_filtered_table(kind, tmp_path):
    data = KINDS[kind](tmp_path)
    dslsdp.fit(data, 3, filters=ENGLISH, out=tmp_path / "out")
    result = dslsdp.load(tmp_path / "out")
    labels = np.where(KEPT, TRUTH, -1)
    assert np.array_equal(result.labels, labels)
    assert result.inertia == pytest.approx(cost(X[KEPT], TRUTH[KEPT]))
    assert "lang == 'en'\nskipped    450 rows outside the filters\n" in repr(result)
    assert dslsdp.certify(data, result, blocks="none").rows == 150
    assert np.array_equal(result.predict(data, filters=ENGLISH), labels)
    result.export(tmp_path / "rows.csv", data)
    assert np.array_equal(pd.read_csv(tmp_path / "rows.csv").cluster, labels)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "filters",
    [
        [("lang", "!=", "en")],
        [("lang", "in", ("en", "fr")), ("id", "<", np.int64(400))],
        [("lang", "not in", ["de"])],
        [[("id", "<=", 30)], [("id", ">", 570.5), ("lang", "=", "fr")]],
        [("day", ">=", datetime.datetime(2025, 3, 1))],
        [("day", "in", [pd.Timestamp("2024-01-05"), pd.Timestamp("2025-01-05")])],
        pc.field("lang").is_null() | (pc.field("id") * 2 < 90),
    ],
    ids=str,
)
def test_the_rows_are_those_that_pyarrow_keeps(filters, stored, tmp_path):
    frame = ABOUT.assign(v=list(X))
    path = written(frame.to_parquet, tmp_path / "t.parquet", row_group_size=40)
    result = dslsdp.fit(path if stored else frame, 1, filters=filters)
    rows = np.flatnonzero(np.asarray(result.labels) == 0)
    assert rows.tolist() == pq.read_table(path, filters=filters)["id"].to_pylist()
    json.dumps(result.to_dict())


def test_any_run_of_rows_makes_a_chunk(tmp_path):
    source = open_source(KINDS["parquet"](tmp_path), Reading(filters=ENGLISH))
    for start, stop in ((0, 30), (45, 290), (60, 70)):
        chunk = Chunk(start, source.layout, source.reader.read((slice(start, stop), slice(0, 4))))
        _, batch = chunk.take(np.arange(stop - start))
        assert batch.rows.tolist() == [row for row in range(start, stop) if KEPT[row]]
        np.testing.assert_array_equal(batch.values, X[batch.rows])


def test_a_filter_hides_no_missing_value_but_those_that_it_drops():
    with pytest.raises(dslsdp.DslsdpError, match="Row 0 has a missing value"):
        dslsdp.fit(FRAME, 3, filters=[("id", "==", 0)])
    weighed = FRAME.assign(w=np.where(KEPT, 2, np.nan))
    result = dslsdp.fit(weighed, 3, filters=ENGLISH, weights="w")
    assert result.inertia == pytest.approx(2 * cost(X[KEPT], TRUTH[KEPT]))


def test_row_groups_that_cannot_match_may_have_other_vectors(tmp_path):
    table = pa.table({"model": ["old"] * 300 + ["new"] * 300, "v": [*X[:300, :2], *X[300:]]})
    pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=100)
    result = dslsdp.fit(path, 1, filters=[("model", "==", "new")])
    np.testing.assert_allclose(result.centroids[0], X[300:].mean(axis=0))


def test_size_limits_count_the_rows_that_match():
    assert dslsdp.fit(FRAME, 3, filters=ENGLISH, size_max=50).sizes.tolist() == [50] * 3


def test_other_rows_are_predicted_and_keep_their_features(tmp_path):
    path = written(ABOUT.assign(v=list(X)).to_parquet, tmp_path / "t.parquet", row_group_size=50)
    result = dslsdp.sweep(path, [3], filters=pc.field("lang") == "en").results[3]
    assert same_partition(result.predict(path), TRUTH)
    with pytest.raises(dslsdp.DslsdpError, match="Pass it again"):
        result.export(tmp_path / "rows.parquet", path)
    result.export(tmp_path / "rows.parquet", path, filters=ENGLISH, features=True)
    np.testing.assert_array_equal(np.stack(pd.read_parquet(tmp_path / "rows.parquet").v), X)


def test_on_the_command_line(tmp_path, capsys):
    path = str(KINDS["parquet"](tmp_path))
    for text in ('[["lang", "==", "en"], ["day", "<", "2024-06-01"]]', "[('id', 'in', {50, 51})]"):
        assert main(["fit", path, "-k1", "--filters", text, "--json"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert [json.loads(line)["sizes"] for line in printed] == [[50], [2]]


def test_workers_apply_them(cluster, tmp_path):
    for kind in ("parquet", "pandas", "dask"):
        result = dslsdp.fit(KINDS[kind](tmp_path), 3, filters=ENGLISH, client=cluster.client)
        assert np.array_equal(result.labels, np.where(KEPT, TRUTH, -1))


@pytest.mark.parametrize(
    ("data", "filters", "message"),
    [
        (FRAME, "lang == 'en'", "must be conditions"),
        (FRAME, ("lang", "==", "en"), "must be conditions"),
        (FRAME, [[]], "must be conditions"),
        (FRAME, [("lang", "like", "e%")], "must be conditions"),
        (FRAME, [("lang", "in", "en")], "must be conditions"),
        (FRAME, [("language", "==", "en")], "no column 'language'"),
        (FRAME, [("lang", ">", 3)], "does not fit the columns"),
        (FRAME, [("day", ">", "yesterday")], "does not fit the columns"),
        (FRAME, pc.field("nothing") > 3, "does not fit the columns"),
        (FRAME, [("lang", "==", "xx")], "No row .* matches"),
        (KINDS["dask"](None), [("lang", "==", "xx")], "Every row .* outside the filters"),
        (X, ENGLISH, "columns of a table"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_filters_are_explained(data, filters, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(data, 3, filters=filters)


def kept_rows(data, filters):
    try:
        source = open_source(data, Reading(columns=["id"], filters=filters))
    except dslsdp.DslsdpError as error:
        if "No row" not in str(error):
            raise
        return []
    return np.flatnonzero(source.reader.read((slice(0, source.n), slice(0, 1))).kept).tolist()


@pytest.mark.parametrize("seed", range(8))
def test_a_file_keeps_the_rows_that_the_table_in_memory_keeps(seed, tmp_path):
    rng = np.random.default_rng(seed)
    pools = {"x": [np.nan, 0.0, -0.0, 1.5, -np.inf, None], "k": [0, 1, 2, None]}

    def pick(values, size=None):
        at = rng.integers(len(values), size=size)
        return values[at] if size is None else [values[i] for i in at]

    def column(name):
        """Each row group has one or two values, which is when statistics rule the most out."""
        return [cell for _ in range(15) for cell in pick(pick(pools[name], 2), 4)]

    def condition():
        name, operator = pick([*pools]), pick(["==", "!=", "<", "<=", ">", ">=", "in", "not in"])
        return name, operator, pick(pools[name][:-1], 2 if "in" in operator else None)

    floats = pa.array(column("x"), pick([pa.float32(), pa.float64()]))
    table = pa.table({"id": range(60), "x": floats, "k": column("k")})
    if seed % 2:
        pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=4)
    else:
        pl.from_arrow(table).write_parquet(path := tmp_path / "t.parquet", row_group_size=4)
    for _ in range(20):
        groups = [[condition() for _ in range(pick([1, 2]))] for _ in range(pick([1, 2]))]
        expression = pq.filters_to_expression(groups)
        for filters, meant in (groups, expression), (~expression, ~expression):
            assert kept_rows(path, filters) == table.filter(meant)["id"].to_pylist(), meant
    assert kept_rows(path, pc.field("x").is_nan()) == kept_rows(table, pc.field("x").is_nan())


def test_row_groups_of_floats_out_of_range_are_not_read(tmp_path):
    table = pa.table({"score": ROWS / 600, "v": list(X)})
    pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=100)
    source = open_source(path, Reading(filters=[("score", ">", 0.9), ("score", "!=", 0.95)]))
    values = source.reader.read((slice(0, 600), slice(0, 4))).values
    np.testing.assert_array_equal(values, np.where(ROWS[:, None] < 500, 0, X))


@pytest.mark.parametrize(
    ("operator", "value", "expected"),
    [
        (">=", datetime.datetime(2024, 1, 3), [2, 3]),
        (">=", datetime.datetime(2024, 1, 3, 12), [3]),
        ("==", pd.Timestamp("2024-01-02"), [1]),
        ("<", np.datetime64("2024-01-02T00:01"), [0, 1]),
        ("in", [datetime.datetime(2024, 1, 2), datetime.date(2024, 1, 4)], [1, 3]),
        ("<", datetime.date(2024, 1, 2), [0]),
    ],
)
def test_a_date_is_its_midnight_beside_a_datetime(operator, value, expected, tmp_path):
    table = pa.table({"id": range(4), "day": ABOUT.day[:4].dt.date})
    pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=1)
    for data in table, path:
        assert kept_rows(data, [("day", operator, value)]) == expected


def as_lance(frame, path):
    return lance.write_dataset(pa.table(frame), path / "t.lance").uri


HOLDERS = {
    "pandas": lambda frame, path: frame,
    "polars": lambda frame, path: pl.from_pandas(frame),
    "arrow": lambda frame, path: pa.table(frame),
    "dask": lambda frame, path: dd.from_map(frame.take, np.split(ROWS, 3), meta=frame[:0]),
    "csv": lambda frame, path: written(frame.to_csv, path / "t.csv", index=False),
    "parquet": lambda frame, path: written(
        frame.to_parquet, path / "t.parquet", row_group_size=200
    ),
    "ipc": lambda frame, path: written(frame.to_feather, path / "t.arrow"),
    "lance": as_lance,
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_only_vectors_that_match_need_have_one_length(kind, tmp_path):
    short = (ROWS % 2 == 0) | (ROWS < 200)
    vectors = [row[:2] if cut else row for row, cut in zip(X.tolist(), short, strict=True)]
    frame = pd.DataFrame({"model": np.where(short, "old", "new"), "v": vectors})
    with dask.config.set({"dataframe.convert-string": False}):
        data = HOLDERS[kind](frame, tmp_path)
        result = dslsdp.fit(data, 1, filters=[("model", "==", "new")])
        assert np.array_equal(result.labels, np.where(short, -1, 0))
        np.testing.assert_allclose(result.centroids[0], X[~short].mean(axis=0))
        with pytest.raises(dslsdp.DslsdpError, match=r"has \d values, where others have"):
            dslsdp.fit(data, 1, filters=[("model", "!=", "none")])


@pytest.mark.parametrize("kind", HOLDERS)
def test_an_empty_list_is_a_missing_vector(kind, tmp_path):
    failed = ROWS % 4 == 0
    vectors = [[] if gone else row for row, gone in zip(X.tolist(), failed, strict=True)]
    with dask.config.set({"dataframe.convert-string": False}):
        data = HOLDERS[kind](pd.DataFrame({"id": ROWS, "v": vectors}), tmp_path)
        result = dslsdp.fit(data, 1, missing="skip")
        assert np.array_equal(result.labels, np.where(failed, -1, 0))
        np.testing.assert_allclose(result.centroids[0], X[~failed].mean(axis=0))
        with pytest.raises(dslsdp.DslsdpError, match="Row 0 has a missing value"):
            dslsdp.fit(data, 1)


@pytest.mark.parametrize("longest", [96, 100])
def test_lengths_that_average_the_wanted_one_shift_no_row(longest, tmp_path, monkeypatch):
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 2**18)
    monkeypatch.setattr("dslsdp.sources.grid.LARGEST_TASK_BYTES", 2**18)
    parts = [np.random.default_rng(p).random((2000, p)) for p in (32, 64, longest)]
    vectors = [row for part in parts for row in part]
    table = pa.table({"p": [*map(len, vectors)], "v": vectors})
    options = {"data_page_size": 2**15, "data_page_version": "1.0", "write_page_index": False}
    pq.write_table(table, path := tmp_path / "t.parquet", use_dictionary=False, **options)
    if longest == 96:
        with pytest.raises(dslsdp.DslsdpError, match="average 64"):
            dslsdp.fit(path, 1, filters=[("p", "==", 64)])
    else:
        found = dslsdp.fit(path, 1, filters=[("p", "==", 64)]).centroids[0]
        np.testing.assert_allclose(found, parts[1].mean(axis=0))


@pytest.mark.parametrize("columns", [["x"], ["x", "score"]])
@pytest.mark.parametrize(
    "condition", [("lang", "!=", "en"), ("lang", "<", "e"), ("score", "!=", 1.5)]
)
def test_an_empty_cell_of_a_csv_is_filtered_as_in_its_frame(condition, columns, tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 3], "lang": ["en", None, "de"], "score": [1.5, None, 2.5]})
    frame.to_csv(tmp_path / "table.csv", index=False)
    for data in frame, tmp_path / "table.csv":
        result = dslsdp.fit(data, 1, columns=columns, filters=[condition])
        assert np.asarray(result.labels).tolist() == [-1, -1, 0]
