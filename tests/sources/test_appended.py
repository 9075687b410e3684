"""A file that has several files in it is refused, since its library would read only one."""

import io

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from safetensors.numpy import save

import dslsdp
from tests.support.data import blobs
from tests.support.reading import values_of

X, _ = blobs(600, 4)


def table(rows):
    return pa.table({"vector": list(rows)})


def arrow(new):
    def write(file, rows):
        with new(file, table(rows).schema) as writer:
            writer.write_table(table(rows), 70)

    return write


WRITERS = {
    "x.npy": np.save,
    "x.npz": np.savez,
    "x.safetensors": lambda file, rows: file.write(save({"x": rows})),
    "x.parquet": lambda file, rows: pq.write_table(table(rows), file),
    "indexed.parquet": lambda file, rows: pq.write_table(table(rows), file, write_page_index=True),
    "polars.parquet": lambda file, rows: pl.from_arrow(table(rows)).write_parquet(file),
    "x.arrow": arrow(pa.ipc.new_file),
    "x.arrows": arrow(pa.ipc.new_stream),
    "polars.arrow": lambda file, rows: pl.from_arrow(table(rows)).write_ipc(file),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("joined", [False, True], ids=["written on", "joined"])
@pytest.mark.parametrize("cut", [100, 300, 500])
def test_a_file_is_read_until_it_is_appended_to(name, joined, cut, tmp_path):
    def append(rows):
        (tmp_path / name).touch()
        with open(tmp_path / name, "r+b") as file:
            file.seek(0, io.SEEK_END)
            WRITERS[name](apart := io.BytesIO() if joined else file, rows)
            file.write(apart.getvalue() if joined else b"")

    append(X[:cut])
    np.testing.assert_array_equal(values_of(tmp_path / name)[0], X[:cut])
    append(X[cut:])
    with pytest.raises(dslsdp.DslsdpError, match=f"{name} has .* more bytes .* appended"):
        values_of(tmp_path / name)
