import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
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
