import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import dslsdp
from tests.support.data import blobs
from tests.support.reading import values_of

X, _ = blobs(600, 4)


@pytest.mark.parametrize("encode", [pa.compute.dictionary_encode, pa.compute.run_end_encode])
def test_floats_that_arrow_stores_once_for_many_rows_are_features(encode):
    table = pa.table({"a": X[:, 0], "b": encode(pa.array(X[:, 1].round()))})
    values, names = values_of(table)
    assert names == ("a", "b")
    np.testing.assert_array_equal(values, np.c_[X[:, 0], X[:, 1].round()])


def test_measurements_in_a_string_view_are_refused():
    text = pa.array([f"{x:.3f}" for x in X[:, 1]], pa.string_view())
    with pytest.raises(dslsdp.DslsdpError, match="measurements kept as text"):
        values_of(pa.table({"a": X[:, 0], "b": text}))


@pytest.mark.parametrize("stored", [False, True])
def test_numbers_that_replace_a_category_are_features(stored, tmp_path):
    table = pa.table(pd.DataFrame({"a": X[:, 0], "kind": pd.Categorical(["p", "q"] * 300)}))
    table = table.set_column(1, "kind", table["kind"].combine_chunks().indices)
    pq.write_table(table, path := tmp_path / "t.parquet")
    values, names = values_of(path if stored else table)
    assert names == ("a", "kind")
    np.testing.assert_array_equal(values, np.c_[X[:, 0], [0, 1] * 300])


def test_a_part_with_no_vectors_has_missing_rows(tmp_path):
    frame = pd.DataFrame({"vector": list(X)})
    frame.to_parquet(tmp_path / "0.parquet")
    frame[:3].assign(vector=None).to_parquet(tmp_path / "1.parquet")
    np.testing.assert_array_equal(values_of(tmp_path)[0], np.r_[X, np.full((3, 4), np.nan)])


@pytest.mark.parametrize("axes", [(0, 2, 1, 3), (0, 2, 3, 1), (0, 3, 1, 2)])
def test_tensors_are_flattened_in_their_logical_order(axes):
    stored = np.arange(5 * 24.0).reshape(5, 2, 3, 4)
    kind = pa.fixed_shape_tensor(pa.float64(), (2, 3, 4), permutation=[a - 1 for a in axes[1:]])
    column = kind.wrap_array(pa.FixedSizeListArray.from_arrays(stored.ravel(), 24))
    values, _ = values_of(pa.table({"tensor": column}))
    np.testing.assert_array_equal(values, stored.transpose(axes).reshape(5, -1))


@pytest.mark.slow
def test_periods_are_no_features_where_pandas_has_not_registered_them(tmp_path):
    months = pd.period_range("2020-01", periods=len(X), freq="M")
    pd.DataFrame({"a": X[:, 0], "month": months}).to_parquet(path := tmp_path / "t.parquet")
    code = "import sys, dslsdp; print(dslsdp.fit(sys.argv[1], 2).columns)"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "('a',)\n"


def test_parts_with_categories_of_their_own_are_exported(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    frame = pd.DataFrame({"a": X[:, 0], "kind": [f"k{i}" for i in range(600)]})
    for i in range(5):
        part = frame[120 * i : 120 * i + 120].astype({"kind": "category"})
        part.to_parquet(folder / f"{i}.parquet", index=False)
    dslsdp.fit(folder, 2).export(tmp_path / "rows.csv", folder)
    assert pd.read_csv(tmp_path / "rows.csv").kind.tolist() == frame.kind.tolist()


@pytest.mark.parametrize("ending", ["arrow", "parquet"])
def test_the_types_of_parts_from_two_writers_merge(ending, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    narrow, words = X[:300].astype("f4"), [f"w{i}" for i in range(600)]
    first = pl.DataFrame({"word": words[:300], "vector": narrow})
    second = pa.table({"vector": list(X[300:]), "word": words[300:]})
    if ending == "arrow":
        first.write_ipc(folder / "0.arrow")
        pa.feather.write_feather(second, folder / "1.arrow")
    else:
        first.write_parquet(folder / "0.parquet")
        pq.write_table(second, folder / "1.parquet")
    np.testing.assert_array_equal(values_of(folder)[0], np.r_[narrow, X[300:]])
    fit = dslsdp.fit(folder, 2, filters=[("word", "not in", ["w7", "w307"])])
    fit.export(tmp_path / "rows.csv", folder)
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert (rows.word.tolist(), rows.index[rows.cluster < 0].tolist()) == (words, [7, 307])


def test_categories_with_codes_of_two_widths_are_still_no_features(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for number, codes in enumerate(["int8", "int16"]):
        kinds = pa.DictionaryArray.from_arrays(pa.array([1, 0], codes), [7, number])
        table = pa.table({"a": [1.0, 2.0], "kind": kinds})
        pa.feather.write_feather(table, folder / f"{number}.arrow")
    assert values_of(folder)[1] == ("a",)
    assert values_of(folder, columns=["kind"])[0].ravel().tolist() == [0, 7, 1, 7]
    dslsdp.fit(folder, 1).export(tmp_path / "rows.csv", folder)
    assert pd.read_csv(tmp_path / "rows.csv").kind.tolist() == [0, 7, 1, 7]


@pytest.mark.parametrize(
    ("other", "fault"), [({"b": [2.0]}, "differ in the columns"), ({"a": ["x"]}, "one type")]
)
def test_arrow_parts_that_cannot_merge_are_refused(other, fault, tmp_path):
    for number, columns in enumerate([{"a": [1.0]}, other]):
        pa.feather.write_feather(pa.table(columns), tmp_path / f"{number}.arrow")
    with pytest.raises(dslsdp.DslsdpError, match=fault):
        values_of(tmp_path)
