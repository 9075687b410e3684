"""From a folder of Parquet to a deduplicated, balanced sample, on a Dask cluster.

The table has the columns `id` and `vector`, and any others. The one here is simulated, and the
script starts two local workers. For a real cluster, use `Client("tcp://scheduler:8786")` and
a file system that its workers share.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client

import dslsdp


def curate(data, work, K, levels, size):
    """Writes the kept rows to `work/unique`, and returns the path of a sample of them."""
    result = dslsdp.fit(data, K, metric="cosine", effort="quick", out=work / "result")
    found = dslsdp.duplicates(data, 0.95, clusters=result, out=work / "duplicates")
    found.export(work / "unique", data, kept=True)
    tree = result.tree(levels, resamples=3, save=True)
    print(result.export(work / "sample.parquet", data, tree=tree, sample=size, without=found))
    return work / "sample.parquet"


def simulate(folder):
    """6,000 documents on 10 topics, half of them on the first, and near copies of 200."""
    rng = np.random.default_rng(0)
    topics = rng.choice(10, 6000, p=[0.55] + [0.05] * 9)
    vectors = rng.normal(size=(10, 64))[topics] + 0.7 * rng.normal(size=(6000, 64))
    vectors = np.vstack([vectors, vectors[:200] + 0.01 * rng.normal(size=(200, 64))])
    column = pa.FixedSizeListArray.from_arrays(vectors.astype(np.float32).ravel(), 64)
    table = pa.table(
        {"id": range(6200), "topic": np.append(topics, topics[:200]), "vector": column}
    )
    folder.mkdir()
    for part in range(4):
        pq.write_table(table.slice(1550 * part, 1550), folder / f"{part}.parquet")


def main():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as name,
        Client(n_workers=2, threads_per_worker=1, **loopback),
    ):
        folder = Path(name)
        simulate(folder / "embeddings")
        sample = pd.read_parquet(curate(folder / "embeddings", folder, 40, [10], 1000))
        kept = pd.read_parquet(folder / "unique", columns=["id"]).id

    wrong, share = {*kept} ^ {*range(6000)}, (sample.topic == 0).mean()
    print(f"Kept {len(kept):,} of 6,200 rows.")
    print(f"Rows misplaced, as copies kept or originals lost: {len(wrong) / 6200:.1%}")
    print(f"The first topic has 55% of the rows, and {share:.0%} of the sample.")


if __name__ == "__main__":
    main()
