"""Solve every block on a Dask cluster, store the result, and prove it optimal.

This starts two local workers. For a real cluster, use `Client("tcp://scheduler:8786")` and paths
that its workers share.
"""

import tempfile
from pathlib import Path

from distributed import Client

import dslsdp


def main():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(n_workers=2, threads_per_worker=1, **loopback),
    ):
        store, out = Path(folder, "points.zarr"), Path(folder, "clusters.zarr")
        data = dslsdp.datasets.mixture(200_000, 32, 4)
        data.to_zarr(store)

        dslsdp.fit(store, 4, epochs="all", out=out)  # runs on the current client

        result = dslsdp.load(out)
        print(result)
        print(dslsdp.certify(store, result))
        print(f"Rows misplaced: {dslsdp.metrics.misclassification_rate(data.labels, result):.1%}")


if __name__ == "__main__":
    main()
