"""What the package reads from a source, and sources that no library writes now."""

import h5py
import numpy as np

import dslsdp
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source


def values_of(data, **options):
    source = open_source(data, Reading(**options))
    return source.reader.read((slice(0, source.n), slice(0, source.p))), source.columns


def means_of(data, **options):
    return dslsdp.fit(data, 1, **options).centroids[0].tolist()


def as_records(frame, path):
    """An .h5ad as anndata wrote them before 0.7."""
    n = len(frame)
    ids, kinds = [f"c{i}".encode() for i in range(n)], np.arange(n) % 3 - 1
    with h5py.File(path, "w") as file:
        file["X"] = frame.to_numpy()
        file["var"] = np.rec.fromarrays([np.array(frame.columns, "S")], names="index")
        file["obs"] = np.rec.fromarrays([ids, kinds, np.arange(n) / 2], names="index,kind,size")
        file["obsm"] = np.zeros(n, [("X_pca", "f4", 2)])
        file["uns/kind_categories"] = np.array([b"p", b"q"])
    return path
