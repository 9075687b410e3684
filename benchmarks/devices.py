"""Exact labels for rows in memory: by our kernels, and on any of torch's devices.

    python -m benchmarks.devices --device cuda --peak 989

`--peak` is the device's dense half-precision TFLOP/s, from its data sheet. `--integer-peak` is the
TOP/s of all this machine's cores in 8 bits.
"""

import argparse

import numpy as np

import dslsdp
from benchmarks.harness import print_table, timed


def _plain_torch(X, centroids, device):
    """Half precision and a minimum, with no care for close calls."""
    import torch

    dtype = torch.float32 if device == "cpu" else torch.float16
    held = torch.from_numpy(centroids).to(device, dtype)
    bias, tiles = (held**2).sum(dim=1), torch.from_numpy(X).split(4096)
    scores = (torch.addmm(bias, tile.to(device, dtype), held.T, alpha=-2) for tile in tiles)
    return torch.cat([own.argmin(dim=1) for own in scores]).cpu().numpy()


def _ours(centroids, device):
    model = dslsdp.KMeans(len(centroids), device=device)
    model.cluster_centers_ = centroids
    return model.predict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    for name, usual in {"peak": np.nan, "integer-peak": np.nan}.items():
        parser.add_argument(f"--{name}", type=float, default=usual)
    for name, usual in {"rows": 2**18, "clusters": 2**16, "columns": 768}.items():
        parser.add_argument(f"--{name}", type=int, default=usual)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    centroids = rng.standard_normal((given.clusters, given.columns), np.float32)
    X = rng.standard_normal((given.rows, given.columns), np.float32)
    X += 0.3 * centroids[rng.integers(given.clusters, size=given.rows)]
    ways = {"our kernels": (_ours(centroids, None), given.integer_peak)}
    if device := given.device:
        ways[device] = _ours(centroids, device), given.peak
        ways["plain torch"] = lambda rows: _plain_torch(rows, centroids, device), given.peak
    rows, exact = [], None
    for name, (way, peak) in ways.items():
        way(X[: len(X) // 2])  # every thread gets its memory
        labels, seconds = timed(way, X)
        exact, rate = (
            labels if exact is None else exact,
            2 * len(X) * centroids.size / seconds / 1e12,
        )
        share = f"{rate / peak:.0%}".replace("nan%", "")
        rows.append(
            [name, f"{len(X) / seconds:,.0f}", f"{rate:.2f}", share, np.sum(labels != exact)]
        )
    header = ["", "rows a second", "10¹² operations a second", "of the peak", "rows wrong"]
    print_table(f"K={given.clusters:,}, with {given.columns} columns", header, rows)


if __name__ == "__main__":
    main()
