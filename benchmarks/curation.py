"""Curation: how even a tree is, what a balanced sample has, and memory."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import zarr
from scipy.spatial.distance import cdist

import dslsdp
from benchmarks import embeddings
from benchmarks.harness import WORK, plain_cluster, print_table, run_parts
from benchmarks.stores import Real, vector_table

FOLDER = WORK / "curation"
SAMPLE_ROWS = 20_000


def _fitted(name, data, K, **options):
    """A quick fit, which is made once."""
    if not (out := FOLDER / f"{name}-{K}").exists():
        dslsdp.fit(data, K, effort="quick", out=out, **options)
    return dslsdp.load(out)


def _divergence(points):
    """Kullback-Leibler, from uniform on [-3, 3]^2, of a Gaussian density estimate of width 0.5."""
    side = np.linspace(-3, 3, 100)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    density = np.exp(-cdist(grid, points, "sqeuclidean") / (2 * 0.5**2)).sum(axis=1)
    density /= density.sum()
    return density @ np.log(density * len(density))


def simulation(seeds):
    """That of Vo and others (2024, arXiv 2405.15613), over five seeds or more."""
    runs = []
    for seed in range(seeds := max(seeds, 5)):
        rng = np.random.default_rng(seed)
        blobs = ((-1, -1), 7000), ((1, -1), 1000), ((0, 1), 500)
        X = np.vstack(
            [*(rng.normal(at, 0.5, (n, 2)) for at, n in blobs), rng.uniform(-3, 3, (500, 2))]
        )
        result = dslsdp.fit(X, 3000, effort="quick", seed=seed)
        points = {
            "300 uniform points": rng.uniform(-3, 3, (300, 2)),
            "K=300": dslsdp.fit(X, 300, effort="quick", seed=seed).centroids,
            "3,000, 1,000, 300": result.tree([1000, 300], resamples=0, seed=seed).centroids[-1],
            "and resampled": result.tree([1000, 300], seed=seed).centroids[-1],
        }
        runs.append([*map(_divergence, points.values())])
    means = np.mean(runs, axis=0)
    rows = [
        [name, f"{m:.3f}", f"{m / means[0]:.2f}"] for name, m in zip(points, means, strict=True)
    ]
    print_table(f"Means over {seeds} seeds", ["", "divergence", "x uniform"], rows)


def tokens(seeds):
    data, token = Real("contexts", 4096).path, embeddings.context_tokens()
    result, commonest = _fitted("contexts", data, 4096), np.argsort(-np.bincount(token))[:10]

    def sample(**options):
        result.export(out := FOLDER / "sample.csv", data, overwrite=True, **options)
        return pd.read_csv(out).row

    ways = {
        "random": lambda seed: np.random.default_rng(seed).choice(len(token), SAMPLE_ROWS, False),
        "even over 4,096 clusters": lambda seed: sample(sample=SAMPLE_ROWS, seed=seed),
        "even down a tree of 512 and 64": lambda seed: sample(
            sample=SAMPLE_ROWS, seed=seed, tree=result.tree([512, 64], seed=seed)
        ),
    }
    rows = []
    for name, draw in ways.items():
        drawn = [token[draw(seed)] for seed in range(seeds)]
        shares = [np.isin(own, commonest).mean() for own in drawn]
        share = f"{np.mean(shares):.1%} ({min(shares):.1%} to {max(shares):.1%})"
        rows.append([name, share, f"{np.mean([len(np.unique(own)) for own in drawn]):,.0f}"])
    header = ["sample", "the ten commonest tokens", "different tokens"]
    print_table(f"{SAMPLE_ROWS:,} rows of contexts, over {seeds} seeds", header, rows)


def _glosses(copies=1):
    """A folder of Parquet with ids, text and vectors. The copies are links to one file."""
    if not (file := FOLDER / "glosses.parquet").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        table = vector_table(zarr.open_array(Real("glosses", 1024).path)[:])
        table = table.append_column("text", [list(embeddings.definitions())])
        pq.write_table(table, partial := file.with_suffix(".partial"), 16384, use_dictionary=False)
        partial.rename(file)
    shutil.rmtree(folder := FOLDER / f"glosses-x{copies}", ignore_errors=True)
    folder.mkdir()
    for number in range(copies):
        os.link(file, folder / f"{number:03}.parquet")
    return folder


def _peak_megabytes(*words):
    """The process gives its own peak, since the one that `wait4` gives starts at its parent's."""
    script = (
        "import sys; from dslsdp.cli.main import main; assert main(sys.argv[1:]) == 0; "
        "print(open('/proc/self/status').read())"
    )
    command = [sys.executable, "-c", script, *map(str, words), "--overwrite"]
    return int(re.search(r"VmHWM:\s*(\d+)", subprocess.check_output(command, text=True))[1]) / 1024


def memory(_):
    """The driver is a process of its own. A sample has a fifth of the rows, so it grows too."""
    model, peaks = _fitted("glosses", _glosses(), 256, metric="cosine"), {}
    with plain_cluster(2) as cluster:
        on = f"--scheduler={cluster.scheduler_address}"
        for copies in (1, 10):
            data, result = _glosses(copies), FOLDER / "labelled"
            model.predict(data, out=result, overwrite=True, client=cluster)
            dslsdp.load(result).tree([32, 8], resamples=0, save=True)
            sample = f"--tree --sample={model.sizes.sum() * copies // 5} --features"
            for name, out, flags in (
                ("a random sample, to one file", "rows.parquet", sample),
                ("the farthest rows, by cluster", "rows", f"{sample} --pick=farthest --by-cluster"),
                ("the two nearest, by cluster", "rows", "--nearest=2 --by-cluster"),
            ):
                words = ["export", result, data, f"--out={FOLDER / out}", on, *flags.split()]
                peaks.setdefault(name, []).append(f"{_peak_megabytes(*words):.0f}")
    rows = [[name, *each] for name, each in peaks.items()]
    print_table("The driver's peak, in MB", ["export", "glosses", "ten times over"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [simulation, tokens, memory])
