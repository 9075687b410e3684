"""Arrow files in an object store, of which only some bytes are fetched."""

import numpy as np
import pyarrow as pa
import pytest

from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source

N = 300
X = np.random.default_rng(0).normal(size=(N, 20))
WORDS = pa.array([None if i % 7 == 0 else f"a word of some length {i % 3}" for i in range(N)])
COLUMNS = {
    "union": pa.UnionArray.from_sparse(
        pa.array(np.arange(N) % 2, "i1"), [WORDS, pa.array(X[:, 0])]
    ),
    "views": WORDS.cast(pa.string_view()),
    "flags": pa.array(X[:, 0] > 0),
    "nothing": pa.nulls(N),
    "categories": WORDS.dictionary_encode(),
    "lists of categories": pa.ListArray.from_arrays(range(N + 1), WORDS.dictionary_encode()),
}
FORMS = {
    "plain": {},
    "zstd": {"compression": "zstd"},
    "old": {"metadata_version": pa.ipc.MetadataVersion.V4, "use_legacy_format": True},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", COLUMNS)
def test_vectors_that_follow_a_column_of_any_type(name, form, tmp_path, upload, s3):
    table = pa.table({"other": COLUMNS[name], "vector": list(X)})
    options = pa.ipc.IpcWriteOptions(**FORMS[form])
    with pa.ipc.new_file(tmp_path / "x.arrow", table.schema, options=options) as writer:
        writer.write_table(table, 120)
    source, rows = open_source(upload("x.arrow"), Reading(storage_options=s3)), slice(101, 250)
    np.testing.assert_array_equal(source.reader.read((rows, slice(0, 20))), X[rows])
    assert source.beside.cells(0, rows).to_pylist() == COLUMNS[name][rows].to_pylist()


@pytest.mark.usefixtures("patient")
def test_opening_does_not_wait_for_each_batch_in_turn(tmp_path, upload, proxy):
    lengths = np.random.default_rng(0).integers(70_000, 200_000, 40)
    table = pa.table({"text": ["x" * length for length in lengths], "vector": list(X[:40])})
    with pa.ipc.new_file(tmp_path / "x.arrow", table.schema) as writer:
        writer.write_table(table, 1)
    url, proxy.in_waves = upload("x.arrow"), True
    assert open_source(url, Reading(storage_options=proxy.options)).n == 40
    assert len({request.wave for request in proxy.taken()}) <= 15
