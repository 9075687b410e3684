"""What pandas writes or holds is read as pandas shows it, or refused."""

from datetime import date, datetime
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import dslsdp
from tests.support.reading import means_of, values_of

FRAME = pd.DataFrame({"x": np.arange(1, 9) + 0.125, "y": np.arange(8, 0, -1) + 0.375})
LETTERS = pd.Index(list("abcdefgh"))
ROWS = pd.RangeIndex(8)
SECONDS = pd.Timedelta(np.timedelta64(5, "s"))


@pytest.fixture
def exported(tmp_path):
    def run(data, **options):
        dslsdp.fit(data, 1, **options).export(tmp_path / "out.parquet", data, overwrite=True)
        return pq.read_table(tmp_path / "out.parquet").drop(["cluster", "distance"]).to_pydict()

    return run


@pytest.mark.parametrize(
    "names", [["x"], ["x", "y"], ["Na"], ["Na", "K"], [0], [0, 1], ["# a", "# b "]]
)
@pytest.mark.parametrize(
    "index",
    [ROWS, LETTERS, [ROWS, ROWS], [LETTERS, ROWS], [LETTERS.rename("g"), ROWS]],
    ids=["numbers", "letters", "two levels", "mixed levels", "one level named"],
)
def test_an_index_in_a_csv_is_no_feature_and_its_header_no_row(index, names, tmp_path):
    frame = FRAME.iloc[:, : len(names)].set_axis(names, axis=1).set_index(index)
    frame.to_csv(path := tmp_path / "t.csv")
    if names[0] == 0 and frame.index.names[0]:
        with pytest.raises(dslsdp.DslsdpError, match="--header"):
            values_of(path)
        return
    np.testing.assert_array_equal(values_of(path)[0], frame)
    result = dslsdp.fit(frame, 2)
    np.testing.assert_array_equal(result.predict(path), result.labels)


@pytest.mark.parametrize("index", [ROWS, LETTERS.rename("shop"), LETTERS])
@pytest.mark.parametrize("level", [[2019, 2020], [1, 2]])
@pytest.mark.parametrize("names", [None, [None, "year"]])
def test_a_second_row_of_names_is_no_row(index, level, names, tmp_path):
    frame = FRAME.set_axis(pd.MultiIndex.from_arrays([["sales"] * 2, level], names=names), axis=1)
    frame.set_axis(index).to_csv(tmp_path / "t.csv")
    with pytest.raises(dslsdp.DslsdpError, match="several levels"):
        values_of(tmp_path / "t.csv")


def test_a_first_row_of_dashes_is_a_row(tmp_path):
    frame = FRAME.set_index(LETTERS).where(FRAME.to_numpy() != FRAME.to_numpy()[0])
    frame.to_csv(tmp_path / "t.csv", na_rep="-")
    values, names = values_of(tmp_path / "t.csv")
    assert names == ("x", "y")
    np.testing.assert_array_equal(values, frame)


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_text_does_not_choose_the_decimal_mark(delimiter, tmp_path):
    path = tmp_path / "t.csv"
    for text in "192.168.100.200", f"Dear all,\nMarch 3{delimiter} May{delimiter} 2020":
        FRAME.assign(note=text).to_csv(path, sep=delimiter, index=False)
        np.testing.assert_array_equal(values_of(path)[0], FRAME)
    FRAME.assign(tags="1,2").to_csv(path, sep=delimiter, index=False)
    with pytest.raises(dslsdp.DslsdpError, match=r"'1\.125' could be a decimal"):
        values_of(path, columns=["x"])


def test_one_word_among_floats_does_not_drop_the_column():
    with pytest.raises(dslsdp.DslsdpError, match="looks like measurements"):
        values_of(FRAME.assign(z=[*FRAME.x[1:], "n/a"]))


@pytest.mark.parametrize("gap", [[None, None], [pd.NA, 7.0], np.ma.array([7.0, 7.0], mask=True)])
def test_vectors_whose_first_has_no_values(gap):
    assert means_of(FRAME[:3].assign(v=[gap, [1.0, 2], [3.0, 4]]), missing="skip") == [2, 3]


@pytest.mark.parametrize("odd", ["12", 12])
def test_one_value_is_not_a_vector(odd):
    with pytest.raises(dslsdp.DslsdpError, match=r"Row 1 .* has 1 values"):
        values_of(pd.DataFrame({"v": [[1.0, 2], odd]}))


@pytest.mark.skipif(not hasattr(pl, "Extension"), reason="this polars has no extension types")
def test_tensors_in_polars():
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(12.0).reshape(3, 2, 2))
    assert means_of(pl.from_arrow(pa.table({"x": [1.0, 2, 3], "v": tensors}))) == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (1, "007", ["1", "007"]),
        (True, 5, ["True", "5"]),
        (1, 1.5, [1, 1.5]),
        (datetime(2020, 1, 2), 5, ["2020-01-02 00:00:00", "5"]),
        (SECONDS, pd.Timedelta(1), [SECONDS, pd.Timedelta(1)]),
        (2**60 + 1, 1.5, [str(2**60 + 1), "1.5"]),
        (Decimal("0.1"), 1.5, ["0.1", "1.5"]),
        (None, [1], [None, [1]]),
        ([], ["a"], [[], ["a"]]),
        ({"a": 1}, {"a": 1, "b": 2}, [{"a": 1, "b": None}, {"a": 1, "b": 2}]),
        (Decimal("9.99"), Decimal("19.995"), [Decimal("9.99"), Decimal("19.995")]),
        (date(2020, 1, 2), datetime(2020, 1, 2, 3), ["2020-01-02", "2020-01-02 03:00:00"]),
    ],
)
@pytest.mark.parametrize("run", [2, 100])
def test_later_cells_are_not_cast_to_the_type_of_the_first(
    early, late, expected, run, exported, monkeypatch
):
    monkeypatch.setattr("dslsdp.passes.exporting._RUN_ROWS", run)
    frame = FRAME.assign(own=pd.Series([early] * 6 + [late, None], dtype=object))
    assert exported(frame, columns=["x"])["own"][5:] == [*expected, None]


def test_a_sparse_column_is_exported_as_numbers(exported):
    frame = FRAME[:2].assign(own=pd.arrays.SparseArray([np.nan, 2.0]))
    assert exported(frame, columns=["x", "y"]) == {"own": [None, 2.0]}


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.rename_axis("k"),
        FRAME.set_index(ROWS**2),
        FRAME.set_index("x", drop=False),
        FRAME.set_index([LETTERS.rename("g"), ROWS.rename("h")]),
    ],
)
@pytest.mark.parametrize("kind", ["pandas", "arrow", "parquet", "dask"])
def test_the_index_is_exported_from_every_container(frame, kind, exported, tmp_path):
    frame.to_parquet(tmp_path / "t.parquet")
    data = {"pandas": frame, "arrow": pa.table(frame), "parquet": tmp_path / "t.parquet"}.get(kind)
    if kind == "dask":
        data = dd.from_map(frame.take, [ROWS[:3], ROWS[3:]], meta=frame.take([]))
    expected = {"row": list(ROWS)} if frame is FRAME else frame[[]].reset_index().to_dict("list")
    assert exported(data) == expected


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("part", "notes"),
    [
        (FRAME.assign(note="q").iloc[[0, 1, 5]], ["q"] * 3),
        (FRAME.assign(note=np.nan), [None] * 8),
        (FRAME.assign(note=pd.Categorical(["q"] * 8)), ["q"] * 8),
    ],
)
def test_parts_whose_other_columns_differ_in_type(part, notes, order, exported, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    parts = [FRAME.assign(note="p"), part][::order]
    for number, each in enumerate(parts):
        each.to_parquet(folder / f"{number}.parquet")
    np.testing.assert_array_equal(values_of(folder)[0], pd.concat([p[["x", "y"]] for p in parts]))
    first, second = [["p"] * 8, notes][::order]
    assert exported(folder) == {"note": first + second}


def test_parts_keep_their_digits_or_are_refused(tmp_path):
    pq.write_table(pa.table({"x": pa.array([1.5], pa.float32())}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"x": [Decimal("123456.789")]}), tmp_path / "1.parquet")
    np.testing.assert_allclose(values_of(tmp_path)[0], [[1.5], [123456.789]], 1e-15)
    pq.write_table(pa.table({"x": ["n/a"]}), tmp_path / "2.parquet")
    with pytest.raises(dslsdp.DslsdpError, match=r"'x' is float in .*string in .*2\.parquet"):
        values_of(tmp_path)


def test_a_column_named_like_the_field_of_a_struct(exported, tmp_path):
    columns = {"a": [{"b": 7.0}] * 3, "a.b": list("pqr")}
    pq.write_table(pa.table(columns | {"z": [1.5, 2.5, 4]}), tmp_path / "t.parquet")
    assert exported(tmp_path / "t.parquet") == columns


def test_categories_that_are_views_of_text(exported):
    kinds = pa.DictionaryArray.from_arrays([0, 1, 0], pa.array(["p", "q"], pa.string_view()))
    assert exported(pa.table({"x": [1.0, 2, 3], "kind": kinds})) == {"kind": list("pqp")}


@pytest.mark.parametrize("gap", ["", "-"])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "text",
    [
        "s" + ROWS.astype(str),
        pd.Index(["setosa"] * 8),
        pd.Index([*"123", "3b", "4a", "4b", "5a", "5b"]),
    ],
)
def test_first_rows_with_no_values_and_no_header_are_not_skipped(text, count, gap, tmp_path):
    frame = FRAME.shift(count).set_index(text)
    frame.to_csv(tmp_path / "t.csv", header=False, na_rep=gap)
    np.testing.assert_array_equal(values_of(tmp_path / "t.csv")[0], frame)


def test_a_first_row_that_names_no_numbers_is_not_taken_for_names(tmp_path):
    FRAME[["x"]].shift().set_index(LETTERS).to_csv(tmp_path / "t.csv", header=False)
    np.testing.assert_array_equal(values_of(tmp_path / "t.csv")[0], FRAME[["x"]].shift())


def test_a_value_outside_every_bin_is_exported_as_missing(exported):
    frame = FRAME[:3].assign(age=pd.cut([0, 10, 200], [0, 18, 65]))
    assert exported(frame) == {"age": [None, "(0, 18]", None]}


def test_arrays_without_axes_are_numbers():
    frame = FRAME[:2].assign(own=pd.Series([np.array(3.0), np.array(4.0)], dtype=object))
    assert values_of(frame)[0][:, 2].tolist() == [3, 4]


@pytest.mark.parametrize("order", [1, -1])
def test_a_named_index_that_only_some_parts_store(order, tmp_path):
    parts = [FRAME.rename_axis("k")[:2], FRAME.rename_axis("k").iloc[[2, 3, 5]]][::order]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet")
    np.testing.assert_array_equal(values_of(tmp_path)[0], pd.concat(parts))


def test_values_that_no_one_type_holds_are_refused_by_name(exported, tmp_path):
    parts = [FRAME.assign(id=2**60 + 1), FRAME.assign(id=2.5)]
    (data := tmp_path / "parts").mkdir()
    for number, part in enumerate(parts):
        part.to_parquet(data / f"{number}.parquet")
    with pytest.raises(dslsdp.DslsdpError, match=r"'id' is .* Give it one type"):
        exported(data)


@pytest.mark.parametrize("run", [8, 100])
@pytest.mark.parametrize(
    ("early", "late"), [(np.nan, "00501"), (1, 2.5), (np.nan, pd.Timestamp("2020-01-02"))]
)
def test_partitions_whose_other_columns_differ_in_type(early, late, run, exported, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.exporting._RUN_ROWS", run)
    parts = [FRAME.assign(own=early), FRAME.assign(own=late)]
    data = dd.from_map(lambda i: parts[i], [0, 1], meta=parts[1][:0], enforce_metadata=False)
    assert exported(data, columns=["x", "y"])["own"][7:9] == [early if early == 1 else None, late]


@pytest.mark.parametrize(
    "cells",
    [
        [np.array([1, 2], "m8[s]")] * 2,
        [np.timedelta64(1, "s")] * 2,
        [[np.nan], ["a", "b"]],
        [[pd.NA], ["a", "b"]],
    ],
)
def test_durations_and_lists_of_text_are_no_features(cells):
    assert values_of(FRAME[:2].assign(own=pd.Series(cells, dtype=object)))[1] == ("x", "y")


def test_names_on_several_levels_are_the_same_in_parquet(tmp_path):
    frame = FRAME.set_axis(pd.MultiIndex.from_product([["sales"], [2020, 2021]]), axis=1)
    frame.iloc[:, ::-1].to_parquet(path := tmp_path / "t.parquet")
    result = dslsdp.fit(frame, 2)
    np.testing.assert_array_equal(result.predict(path), result.labels)


def test_one_column_called_0_above_decimals_is_no_row(tmp_path):
    alone = FRAME.x.shift().rename(0)
    beside = pd.DataFrame({"g": "a", 0: FRAME.x}).set_index([LETTERS, LETTERS])
    coded = FRAME.x.rename(0).set_axis("DE" + ROWS.astype(str)).rename_axis("geo2")[:4]
    for table in alone, beside, coded:
        table.to_csv(tmp_path / "t.csv", index=table is not alone, na_rep="NA")
        with pytest.raises(dslsdp.DslsdpError, match="--header"):
            values_of(tmp_path / "t.csv")


def test_a_first_row_without_numbers_is_not_preferred_to_the_header(tmp_path):
    frame = FRAME[["x"]].shift().set_index([LETTERS, LETTERS])
    frame.to_csv(tmp_path / "t.csv")
    values, names = values_of(tmp_path / "t.csv")
    assert names == ("x",)
    np.testing.assert_array_equal(values, frame)


def test_bins_of_times_in_a_zone(exported):
    bins = pd.cut(pd.date_range("2020", periods=8, tz="Europe/Paris"), 2)
    assert exported(FRAME.assign(own=bins)) == {"own": [str(each) for each in bins]}


@pytest.mark.parametrize("gap", [None, [np.nan, np.nan]])
@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.list_(pa.float64()))])
def test_a_partition_in_which_no_vector_has_values(gap, dtype):
    frame = FRAME[:4].assign(v=pd.Series([[1.0, 2], [3.0, 4], gap, gap], dtype=dtype))
    with dask.config.set({"dataframe.convert-string": False}):
        assert means_of(dd.from_pandas(frame, 2), missing="skip") == [2, 3]


def test_vectors_that_are_all_nan_are_predicted_as_missing():
    frame = pd.DataFrame({"v": [[1.0, 2], [3.0, 4], [np.nan, np.nan]]})
    result = dslsdp.fit(frame, 1, missing="skip")
    assert np.asarray(result.predict(frame[2:], missing="skip")).tolist() == [-1]


@pytest.mark.parametrize(
    "cell",
    [
        pd.Timestamp(1500),
        pd.Timestamp(1, tz="UTC"),
        pd.Timedelta(1),
        SECONDS,
        pd.Timestamp(5, unit="s"),
    ],
)
def test_times_of_any_unit_are_exported_from_objects(cell, exported):
    frame = FRAME[:2].assign(own=pd.Series([cell, None], dtype=object))
    assert exported(frame) == {"own": [cell, None]}


def test_a_series_of_dates_that_starts_at_0_has_no_header(tmp_path):
    (tmp_path / "t.csv").write_text("".join(f"2020-01-0{i + 1},{i / 4:g}\n" for i in range(4)))
    assert values_of(tmp_path / "t.csv")[0].ravel().tolist() == [0, 0.25, 0.5, 0.75]


@pytest.mark.filterwarnings("ignore:The files of")  # Dask would put k= after k=1
@pytest.mark.parametrize("keys", [["", "1"], [1700000000, 1700003600], ["1", str(2**31)]])
def test_keys_of_folders_have_the_type_that_pandas_shows(keys, exported, tmp_path):
    FRAME[:2].assign(k=keys).to_parquet(path := tmp_path / "parts", partition_cols=["k"])
    assert exported(path)["k"] == list(pd.read_parquet(path).k) == keys


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_an_evenly_spaced_index_names_no_rows_that_partitions_moved(kind, exported, tmp_path):
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3], "g": [*"abab"]}, pd.RangeIndex(10, 14, name="id"))
    options = {"format": kind, "partitioning": ["g"], "partitioning_flavor": "hive"}
    pyarrow.dataset.write_dataset(pa.table(frame), tmp_path / "in", **options)
    assert exported(tmp_path / "in") == {"g": [*"aabb"]}
