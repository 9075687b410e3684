"""From a file of embeddings with ids to their near-duplicates, one cluster at a time.

The vectors here are simulated. Comparing rows only within a cluster divides the work by K, and
`size_max` makes sure that each cluster's table of similarities fits in memory.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import dslsdp

SIMILAR = 0.99


def write_embeddings(path):
    """6,000 documents on 30 topics, and a slightly changed copy of the first 200."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(30, 64))[rng.integers(30, size=6000)] + rng.normal(size=(6000, 64))
    vectors = np.vstack([vectors, vectors[:200] + 0.01 * rng.normal(size=(200, 64))])
    ids = [f"doc-{i}" for i in range(6000)] + [f"copy-{i}" for i in range(200)]
    column = pa.FixedSizeListArray.from_arrays(vectors.astype(np.float32).ravel(), 64)
    pq.write_table(pa.table({"id": ids, "vector": column}), path)


def near_duplicates(cluster):
    ids, vectors = cluster["id"].to_pylist(), np.array(cluster["vector"].to_pylist())
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    first, second = np.nonzero(np.triu(vectors @ vectors.T > SIMILAR, 1))
    return [(ids[i], ids[j]) for i, j in zip(first, second, strict=True)]


with tempfile.TemporaryDirectory() as folder:
    data, clusters = Path(folder, "embeddings.parquet"), Path(folder, "clusters")
    write_embeddings(data)

    result = dslsdp.fit(data, 30, metric="cosine", size_max=400)
    result.export(clusters, data, by_cluster=True, features=True)
    pairs = [
        pair for part in clusters.glob("cluster=*") for pair in near_duplicates(pq.read_table(part))
    ]

missed = {(f"doc-{i}", f"copy-{i}") for i in range(200)} - set(pairs)
print(f"Found {len(pairs)} pairs of near-duplicates, such as {min(pairs)}.")
print(f"Copies misplaced, and so missed: {len(missed) / 200:.1%}")
