"""Embeddings as they are stored, each written by its own library where it has one."""

import datasets
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather
from safetensors.numpy import save_file

import dslsdp
from tests.support.data import blobs
from tests.support.reading import values_of

# Whole numbers below 256, which every format holds exactly.
X = np.rint(4 * blobs(700, 6, spread=3.0)[0] + 100).astype(np.float32)
IDS = [f"doc-{i}" for i in range(700)]
TABLE = pa.table({"id": IDS, "vector": pa.FixedSizeListArray.from_arrays(X.ravel(), 6)})
pytestmark = pytest.mark.usefixtures("small_tasks")


def dataset():
    return datasets.Dataset.from_dict({"id": IDS, "vector": X})


def write_bfloat16(path):
    tensor = pytest.importorskip("torch").tensor(X).bfloat16()
    pytest.importorskip("safetensors.torch").save_file({"x": tensor}, path)


def write_stream(path):
    with pa.ipc.new_stream(path, TABLE.schema) as writer:
        writer.write_table(TABLE, 64)


def write_vecs(path, dtype):
    path.write_bytes(b"".join(np.int32(6).tobytes() + row.tobytes() for row in X.astype(dtype)))


def write_parts(path):
    path.mkdir()
    for number, start in enumerate(range(0, 700, 60)):
        feather.write_feather(TABLE[start : start + 60], path / f"{number}.feather")


FILES = {
    "lz4.feather": lambda path: feather.write_feather(TABLE, path, chunksize=100),
    "plain.arrow": lambda path: feather.write_feather(TABLE, path, "uncompressed"),
    "polars.ipc": lambda path: pl.from_arrow(TABLE).write_ipc(path, compression="zstd"),
    "stream.arrow": write_stream,
    "x.fvecs": lambda path: write_vecs(path, "<f4"),
    "x.bvecs": lambda path: write_vecs(path, "u1"),
    "x.fbin": lambda path: path.write_bytes(np.array(X.shape, "<u4").tobytes() + X.tobytes()),
    "x.safetensors": lambda path: save_file({"x": X, "bias": X[0]}, path),
    "bfloat16.safetensors": write_bfloat16,
}
FOLDERS = {
    "parts": write_parts,
    "saved": lambda path: dataset().save_to_disk(path, num_shards=3),
    "splits": lambda path: datasets.DatasetDict(train=dataset()).save_to_disk(path),
}


def assert_labels_of(rows, data, **options):
    assert np.array_equal(dslsdp.fit(data, 5, **options).labels, dslsdp.fit(rows, 5).labels)


@pytest.mark.parametrize("name", [*FILES, *FOLDERS])
def test_a_file_gives_the_labels_of_its_array(name, tmp_path):
    (FILES | FOLDERS)[name](tmp_path / name)
    assert_labels_of(X, tmp_path / name)


@pytest.mark.parametrize("name", ["lz4.feather", "saved", "x.fvecs", "bfloat16.safetensors"])
def test_workers_read_it_for_themselves(name, cluster, tmp_path):
    (FILES | FOLDERS)[name](tmp_path / name)
    assert_labels_of(X, tmp_path / name, client=cluster.client)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("keep", [0, 5, -8, -101])
def test_a_truncated_file_is_an_error(name, keep, tmp_path):
    FILES[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(dslsdp.DslsdpError, match="truncated"):
        dslsdp.fit(path, 5)


def test_a_row_of_another_length_is_an_error(tmp_path):
    write_vecs(path := tmp_path / "x.fvecs", "<f4")
    np.memmap(path, "<i4", "r+")[7 * 300] = 5
    with pytest.raises(dslsdp.DslsdpError, match="Row 300"):
        dslsdp.fit(path, 5)


def test_a_dataset_is_read_in_its_own_order_whatever_its_format(tmp_path):
    pytest.importorskip("torch")
    data = dataset().shuffle(seed=0).select(range(600)).with_format("torch")
    order = [int(name[4:]) for name in data["id"]]
    assert_labels_of(X[order], data)
    dslsdp.fit(data, 5).export(tmp_path / "rows.parquet", data)
    assert pl.read_parquet(tmp_path / "rows.parquet")["id"].to_list() == list(data["id"])


def test_the_columns_that_a_datasets_format_hides_are_no_features():
    data = datasets.Dataset.from_dict({"a": [0.0, 1.0], "b": [2.0, 3.0], "year": [1999, 2005]})
    shown = data.with_format("numpy", columns=["a", "b"])
    assert dslsdp.fit(shown, 1).centroids.tolist() == [[0.5, 2.5]]
    assert dslsdp.fit(shown, 1, weights="year").columns == ("a", "b")


@pytest.mark.parametrize("every", [False, True])
def test_a_saved_dataset_keeps_its_format(every, tmp_path):
    data = datasets.Dataset.from_dict({"a": [0.0, 1.0], "b": [2.0, 3.0], "year": [1999, 2005]})
    data.with_format("numpy", ["a", "b"], output_all_columns=every).save_to_disk(tmp_path)
    assert dslsdp.fit(tmp_path, 1).columns == tuple(datasets.load_from_disk(tmp_path)[0])
    assert dslsdp.fit(tmp_path, 1, weights="year").columns == ("a", "b")
    assert dslsdp.fit(tmp_path, 1, columns=["year"]).centroids.tolist() == [[2002]]


def test_the_transform_of_a_dataset_is_not_passed_over():
    stored = datasets.Dataset.from_dict({"x": X})
    doubled = stored.with_transform(lambda batch: {"x": 2 * np.array(batch["x"])})
    with pytest.raises(dslsdp.DslsdpError, match="has a transform"):
        dslsdp.fit(doubled, 5)
    assert_labels_of(X, doubled.with_format(None))


def test_a_split_or_a_tensor_is_chosen_by_key(tmp_path):
    splits = datasets.DatasetDict(train=dataset(), test=dataset().select(range(90)))
    splits.save_to_disk(tmp_path / "splits")
    save_file({"train": X, "test": X[:90]}, tmp_path / "x.safetensors")
    for data in (splits, tmp_path / "splits", tmp_path / "x.safetensors"):
        with pytest.raises(dslsdp.DslsdpError, match="key="):
            dslsdp.fit(data, 5)
        assert_labels_of(X[:90], data, key="test")


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16", "float8_e4m3fn"])
def test_a_tensor_of_any_float_type(dtype):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X - 100, requires_grad=True).to(getattr(torch, dtype))
    assert_labels_of(tensor.detach().double().numpy(), tensor)
    assert dslsdp.KMeans(5).fit(tensor).predict(tensor).shape == (700,)


@pytest.mark.parametrize(
    "dtype",
    [
        "float8_e4m3fn",
        "float8_e5m2",
        "float8_e4m3fnuz",
        "bfloat16",
        "float16",
        "float64",
        "int8",
        "uint8",
        "int64",
        "bool",
    ],
)
def test_safetensors_of_any_real_type(dtype, tmp_path):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X / 4).to(getattr(torch, dtype))
    tensors = {"before": torch.ones(3, dtype=torch.float64), "x": tensor}
    pytest.importorskip("safetensors.torch").save_file(
        tensors, tmp_path / "x.safetensors", {"a": "b"}
    )
    found = dslsdp.fit(tmp_path / "x.safetensors", 1).centroids[0]
    np.testing.assert_allclose(found, tensor.double().mean(0), 1e-6)


@pytest.mark.parametrize("other", ["int8", "uint8", "int64", "float8_e5m2", "bfloat16", "float16"])
def test_a_part_is_not_rounded_to_the_short_floats_of_another(other, tmp_path):
    torch = pytest.importorskip("torch")
    values = torch.arange(128.0).reshape(-1, 2)
    parts = [values.to(torch.float8_e4m3fn), values.to(getattr(torch, other))]
    for k, part in enumerate(parts):
        pytest.importorskip("safetensors.torch").save_file(
            {"x": part}, tmp_path / f"{k}.safetensors"
        )
    np.testing.assert_array_equal(
        values_of(tmp_path)[0], torch.cat([part.double() for part in parts])
    )


def test_a_list_of_tensors_that_numpy_cannot_read_is_not_called_ragged():
    torch = pytest.importorskip("torch")
    for tensor in (torch.tensor(X).bfloat16(), torch.tensor(X, requires_grad=True)):
        with pytest.raises(dslsdp.DslsdpError, match="Stack them"):
            dslsdp.fit(list(tensor), 5)


def test_safetensors_in_a_bucket(tmp_path, upload, s3):
    FILES["x.safetensors"](tmp_path / "x.safetensors")
    assert_labels_of(X, upload("x.safetensors"), storage_options=s3)


def test_class_labels_are_features_only_if_they_are_named(tmp_path):
    data = datasets.Dataset.from_dict({"x": [1.0, 5.0], "count": [2, 4], "label": ["a", "b"]})
    data = data.class_encode_column("label")
    data.save_to_disk(tmp_path / "saved")
    data.to_parquet(tmp_path / "table.parquet")
    for source in data, tmp_path / "saved", tmp_path / "table.parquet":
        assert dslsdp.fit(source, 1).centroids.tolist() == [[3, 3]]
        assert dslsdp.fit(source, 1, columns=["x", "label"]).centroids.tolist() == [[3, 0.5]]
