"""Vectors in every form are read, or stop the fit. The numbers beside them are never clustered."""

import base64
import hashlib
import io
import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import dslsdp
from dslsdp.cli.main import main
from tests.support.data import blobs, same_partition, store
from tests.support.reading import means_of, values_of

X, TRUTH = blobs(120, 20)
X = X.round(3)
STARS = np.arange(120) % 5 + 1


def as_npy(row):
    np.save(file := io.BytesIO(), row)
    return file.getvalue()


def as_spark(row):
    return {"type": 1, "size": None, "indices": None, "values": row.tolist()}


TEXT = {
    "json": lambda row: json.dumps(row.tolist()),
    "pgvector": lambda row: json.dumps(row.tolist(), separators=",:"),
    "postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "numpy": str,
    "repr": repr,
    "scalars": lambda row: str(list(row)),
    "tuple": lambda row: str(tuple(row.tolist())),
    "torch": lambda row: str(pytest.importorskip("torch").tensor(row)),
    "batch of one": lambda row: str([row.tolist()]),
}
OTHER = {"npy": as_npy, "spark": as_spark, "nested": lambda row: [row.tolist()]}


def beside_stars(form):
    return pd.DataFrame({"stars": STARS, "made": list(map(form, X))})


def written(write, path, **options):
    write(path, **options)
    return path


HOLDERS = {
    "pandas": lambda frame, path: frame,
    "polars": lambda frame, path: pl.from_pandas(frame),
    "parquet": lambda frame, path: written(frame.to_parquet, path / "t.parquet"),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("form", TEXT | OTHER)
def test_each_form_is_read(form, holder, tmp_path):
    data = HOLDERS[holder](beside_stars((TEXT | OTHER)[form]), tmp_path)
    np.testing.assert_array_equal(values_of(data)[0], X)
    np.testing.assert_array_equal(values_of(data, columns=["made"])[0], X)


@pytest.mark.parametrize("form", TEXT)
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["stars", "made"], {"index": False}),
        (["made"], {"index": False}),
        (["text", "made"], {"index": False, "sep": "\t"}),
        (["made", "text", "stars"], {"sep": ";"}),
    ],
)
def test_vectors_in_a_text_file(form, columns, options, tmp_path):
    frame = beside_stars(TEXT[form]).assign(text="a b, and c")[columns]
    path = written(frame.to_csv, tmp_path / "t.csv", **options)
    np.testing.assert_array_equal(values_of(path)[0], X)


def test_a_fit_on_text_is_repeated_on_lists_and_exported(tmp_path):
    path = written(beside_stars(str).to_csv, tmp_path / "t.csv", index=False)
    result = dslsdp.fit(path, 3)
    assert "columns    made\nnot used   stars" in repr(result)
    for data in (path, beside_stars(list), dd.from_pandas(beside_stars(str), 3), X):
        assert np.array_equal(result.predict(data), TRUTH)
    result.export(tmp_path / "rows.parquet", path, features=True)
    np.testing.assert_array_equal(np.stack(pd.read_parquet(tmp_path / "rows.parquet").made), X)


def test_convert_spreads_out_the_vectors_that_it_is_asked_for(tmp_path):
    path = written(beside_stars(str).to_csv, tmp_path / "t.csv", index=False)
    assert main(["convert", str(path), str(tmp_path / "x"), "--columns", "made,stars"]) == 0
    values, names = values_of(tmp_path / "x")
    np.testing.assert_array_equal(values, np.c_[X, STARS])
    assert names[-2:] == ("made[19]", "stars")


@pytest.mark.parametrize("form", ["${:,.2f}", "{:.0f} €", "{:.1f}%", "{:.2f} kg", "{:.1f}°C"])
def test_measurements_with_units_are_not_dropped(form, tmp_path):
    frame = beside_stars(lambda row: form.format(100 * row[0]))
    for data in (frame, written(frame.to_csv, tmp_path / "t.csv")):
        with pytest.raises(dslsdp.DslsdpError, match=r"'made' .* looks like measurements"):
            values_of(data)


def test_what_spark_wrote():
    """By pyspark, from a dense vector, a sparse one, a null, and a sparse one with no values."""
    values, _ = values_of(Path(__file__).with_name("spark_vectors.parquet"))
    np.testing.assert_array_equal(values, [[1, 2, 3, 4], [0, 7, 0, 8], [np.nan] * 4, [0] * 4])


def test_null_vectors_that_polars_did_not_count():
    """By polars 1.20, whose footer has 12 values in 6 rows, and no null."""
    values, _ = values_of(Path(__file__).with_name("polars_1_20.parquet"))
    np.testing.assert_array_equal(values[::2], [[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    assert np.isnan(values[1::2]).all()


def test_cells_that_are_tensors_or_matrices_of_one_row():
    for form in (pytest.importorskip("torch").tensor, lambda row: row[None]):
        np.testing.assert_array_equal(values_of(beside_stars(form))[0], X)


def test_a_missing_vector_is_skipped_and_a_spoilt_one_is_named():
    frame = beside_stars(TEXT["json"])
    frame.loc[[0, 7], "made"] = [None, "NA"]
    assert np.isnan(values_of(frame)[0]).any(axis=1).nonzero()[0].tolist() == [0, 7]
    for cell, message in (("[1, 2]", "Row 9 .* has 2 values"), ("error", "Row 9 .* not a number")):
        frame.loc[9, "made"] = cell
        with pytest.raises(dslsdp.DslsdpError, match=message):
            values_of(frame)


UNREAD = {
    "float32 bytes": lambda row: row.astype("f4").tobytes(),
    "float16 bytes": lambda row: row.astype("f2").tobytes(),
    "long int8 bytes": lambda row: np.tile(row, 10).astype("i1").tobytes(),
    "base64": lambda row: base64.b64encode(row.tobytes()).decode(),
    "printed bytes": lambda row: str(row.tobytes()),
    "bytea": lambda row: "\\x" + row.tobytes().hex(),
    "bars": lambda row: "|".join(map(str, row.astype(int))),
    "shortened": lambda row: np.array2string(row, threshold=5),
    "ragged": lambda row: [row.tolist()] * (1 + int(row[0]) % 3),
    "struct": lambda row: {"indices": [1, 2], "values": row.tolist()},
    "json object": lambda row: json.dumps({"embedding": row.tolist()}),
    "spark's text": lambda row: f"(99,{list(range(20))},{row.tolist()})",
}
DOUBTFUL = {
    "matrix": (lambda row: row.reshape(4, 5).tolist(), 20),
    "bare": (lambda row: " ".join(map(str, row)), 20),
    "pair": (lambda row: str(row[:2].tolist()), 2),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("form", UNREAD)
def test_what_only_looks_like_vectors_stops_the_fit(form, holder, tmp_path):
    data = HOLDERS[holder](beside_stars(UNREAD[form]), tmp_path)
    with pytest.raises(dslsdp.DslsdpError, match=r"'made' .* looks like vectors"):
        values_of(data)
    assert values_of(data, columns=["stars"])[0].ravel().tolist() == STARS.tolist()


@pytest.mark.parametrize("form", DOUBTFUL)
def test_a_doubtful_form_is_read_only_by_name(form):
    make, width = DOUBTFUL[form]
    with pytest.raises(dslsdp.DslsdpError, match=r"'made' .* could be the vectors"):
        values_of(beside_stars(make))
    np.testing.assert_array_equal(values_of(beside_stars(make), columns=["made"])[0], X[:, :width])


@pytest.mark.parametrize(
    "form",
    [
        lambda row: hashlib.sha256(row).digest(),
        lambda row: hashlib.sha512(row).hexdigest(),
        lambda row: f"10.0.{int(row[0]) % 9}.1",
        lambda row: f"It costs {row[0]} or {row[1]}, though some of the shops ask {row[2]} for it",
        lambda row: str(list(range(int(row[0]) % 4))),
        lambda row: {"source": "web", "score": row[0]},
        lambda row: ["news", "sport"],
        lambda row: f"({row[0]}, {row[1]})",
        lambda row: f"({row[0]}, {row[0] + 1}]",
        lambda row: f"(555) 123 {int(row[0]) % 9}000",
    ],
)
def test_other_columns_are_not_taken_for_vectors(form):
    assert values_of(beside_stars(form))[1] == ("stars",)


def test_a_short_list_does_not_hide_the_vectors():
    frame = beside_stars(as_spark).assign(box=[[0.0, 1.0, 2.0, 3.0]] * 120)
    with pytest.raises(dslsdp.DslsdpError, match=r"several columns of vectors.*made, box"):
        values_of(frame)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(list(X), name="id"),
        pd.Series(list(X)).to_numpy(),
        pd.Series(map(TEXT["json"], X)),
        pl.Series(X),
        pa.array(X.tolist()),
        pa.chunked_array([X[:50].tolist(), X[50:].tolist()]),
        dd.from_pandas(pd.Series(map(TEXT["json"], X)), 3),
    ],
    ids=lambda column: type(column).__module__,
)
def test_a_column_without_its_table(column):
    model = dslsdp.KMeans(3, random_state=0).fit(column)
    assert np.array_equal(model.labels_, TRUTH)
    assert np.array_equal(model.predict(column), TRUTH)
    assert np.array_equal(model.result_.predict(beside_stars(list)), TRUTH)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "folder", "folder/cluster=1"])
def test_a_fit_of_an_export_has_the_same_features(name, tmp_path):
    frame, out = pd.DataFrame(X[:, :3], columns=list("abc")), tmp_path / name.partition("/")[0]
    dslsdp.fit(frame, 3).export(out, frame, features=True, by_cluster=not out.suffix)
    assert values_of(tmp_path / name)[1] == tuple("abc")


def test_an_export_without_features_has_none_and_a_distance_alone_is_one(tmp_path):
    dslsdp.fit(X, 3).export(tmp_path / "rows.parquet", X)
    with pytest.raises(dslsdp.DslsdpError, match=r"no features.*export"):
        values_of(tmp_path / "rows.parquet")
    stars = pd.DataFrame({"row": STARS, "distance": X[:, 0], "cluster": "Hyades"})
    assert values_of(stars)[1] == ("row", "distance")


@pytest.mark.parametrize("stored", [False, True])
def test_views_of_text_at_any_depth_are_exported(stored, tmp_path):
    nested = {
        "tags": [["news", f"t{i}"] for i in range(120)],
        "about": [{"by": [f"a{i}"], "raw": b"x"} for i in range(120)],
    }
    frame = pl.DataFrame({"id": range(120), **nested, "embedding": X})
    data = written(frame.write_ipc, tmp_path / "a.arrow") if stored else pa.table(frame)
    dslsdp.fit(data, 3).export(tmp_path / "out", data, by_cluster=True)
    assert pq.read_table(tmp_path / "out").sort_by("id").select([*nested]).to_pydict() == nested


# The later columns are large, and would give other clusters.
LONG = np.c_[X[:, :4] + 30, 100 * np.random.default_rng(0).standard_normal((120, 16))]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", ["array", "zarr", "vectors", "columns", "sparse"])
def test_dimensions_is_a_fit_of_the_first_columns(kind, metric, tmp_path):
    data = {
        "array": LONG,
        "zarr": store(tmp_path / "x", LONG),
        "vectors": pd.DataFrame({"v": list(LONG)}),
        "columns": pd.DataFrame(LONG).add_prefix("f"),
        "sparse": sparse.csr_array(LONG),
    }[kind]
    expected = dslsdp.fit(LONG[:, :4], 3, metric=metric)
    dslsdp.fit(data, 3, dimensions=4, metric=metric, out=tmp_path / "out")
    result = dslsdp.load(tmp_path / "out")
    np.testing.assert_allclose(result.centroids, expected.centroids)
    assert "the first 4 dimensions" in repr(result)
    for rows in (data, LONG[:, :9], LONG[:, :4]):
        assert np.array_equal(result.predict(rows), expected.labels)
    assert dslsdp.certify(data, result, blocks="none").inertia == pytest.approx(expected.inertia)
    result.export(tmp_path / "rows.csv", data)
    assert np.array_equal(pd.read_csv(tmp_path / "rows.csv").cluster, expected.labels)


def test_dimensions_elsewhere(tmp_path, capsys):
    assert same_partition(dslsdp.sweep(LONG, [3], dimensions=4).results[3].labels, TRUTH)
    model = dslsdp.KMeans(3, dimensions=4).fit(LONG)
    assert np.array_equal(model.predict(LONG), model.labels_)
    assert model.score(LONG) == pytest.approx(-model.inertia_)
    assert main(["fit", str(store(tmp_path / "x", LONG)), "-k3", "--dimensions", "4"]) == 0
    assert "120 rows x 4 columns" in capsys.readouterr().out
    assert means_of(np.c_[[1, 3], [np.nan] * 2], dimensions=1) == [2]
    for dimensions, message in ((21, "more than the 20 columns"), (0, "whole number")):
        with pytest.raises(dslsdp.DslsdpError, match=message):
            dslsdp.fit(LONG, 3, dimensions=dimensions)
    with pytest.raises(dslsdp.DslsdpError, match="fitted with dimensions=4"):
        dslsdp.certify(LONG, model.result_, dimensions=5)


@pytest.mark.parametrize(
    "cells",
    [
        ["1,5", "-2,25"],
        ["1,200", "13,050.75"],
        ["1.200,5", "980,25"],
        ["1 200", "13 050"],
        ["1,200,000", "3,050,000"],
        ["1.5"] * 99 + ["(2.5)"],
    ],
    ids=lambda cells: cells[-1],
)
def test_a_number_as_a_spreadsheet_shows_it_is_not_taken_for_a_vector(cells):
    frame = pd.DataFrame({"a": 1.0, "price": cells})
    with pytest.raises(dslsdp.DslsdpError, match=r"'price'.* not (numeric|a number)"):
        dslsdp.fit(frame, 1, columns=["a", "price"])
    with pytest.raises(dslsdp.DslsdpError, match=r"'price'.* not (numeric|a number)"):
        dslsdp.KMeans(1).fit(frame)


@pytest.mark.parametrize("cells", [["1, 5", "3, 7"], ["[1,5]", "[3,7]"], ["1.0,5", "3,7"]], ids=str)
def test_pairs_that_are_no_single_numbers_are_vectors(cells):
    assert dslsdp.fit(pd.DataFrame({"at": cells}), 1, columns=["at"]).centroids.tolist() == [[2, 6]]
