"""Time and inertia on real data, beside the peers. Run nothing else meanwhile. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
import zarr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import dslsdp
from benchmarks.contenders import compare
from benchmarks.harness import cpu_timed, print_table, run_parts, timed
from benchmarks.stores import Real
from dslsdp.core.kernels import simd
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.engine.process import single_thread
from dslsdp.sources import chunk

FASTEST = "superkmeans, fastest"
OURS = ["dslsdp quick", "dslsdp", "dslsdp thorough"]
GENERAL = ["KMeans", "MiniBatchKMeans", "scikit-learn-intelex", "faiss", "superkmeans"]
SLOW_AND_GOOD = ["KMeans, n_init=10", "bkmeans"]
FOR_EMBEDDINGS = ["superkmeans", FASTEST, "superkmeans, flat", "faiss SuperKMeans", "QGKMeans"]
QUICK, ROUTED = ["dslsdp quick", "dslsdp quick, caching off"], "dslsdp quick, probes=8"
EMBEDDINGS = {
    Real("glosses", 1024): [*FOR_EMBEDDINGS, "faiss", *OURS[:2]],
    Real("words", 4096): [*FOR_EMBEDDINGS, *QUICK, "dslsdp"],
    Real("contexts", 256): ["superkmeans", "faiss SuperKMeans", "faiss", *QUICK, "dslsdp"],
}
# faiss's SuperKMeans has nearly 200 times the products here that it has on the glosses.
MANY = {Real("contexts", 16_384): [FASTEST, ROUTED]}
PLOTTED = {
    Real("glosses", 1024): ["superkmeans", FASTEST, "superkmeans, flat", "faiss", *OURS],
    Real("words", 4096): ["superkmeans", FASTEST, *OURS[:2]],
    Real("contexts", 256): ["superkmeans", FASTEST, "faiss", *OURS[:2]],
}


def general(seeds):
    """At K=100 on the patches, the slow peers would each take over five minutes."""
    slow = {Real("patches", 16): SLOW_AND_GOOD, Real("tokens", 100): SLOW_AND_GOOD}
    for store in (*slow, Real("patches", 100)):
        names = [*GENERAL, *slow.get(store, []), *OURS, "dslsdp without SDPs"]
        compare(store.title, store, names, seeds)


def embeddings(seeds):
    for store, names in EMBEDDINGS.items():
        compare(store.title, store, names, seeds)


def frontier(seeds):
    """Ours is also given the time of superkmeans' fastest mode."""
    tables = {}
    for store, names in PLOTTED.items():
        tables[store.title] = found = compare(store.title, store, names, seeds)
        limit = {"seconds": float(found[FASTEST][0])}
        found["time limit"] = compare(str(limit), store, ["dslsdp"], seeds, True, limit)["dslsdp"]
    draw_frontier(tables)


def draw_frontier(tables):
    """Each table has the seconds and the inertia of each contender."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (title, found) in zip(figure.subplots(1, 3), tables.items(), strict=True):
        least = min(cost for _, cost in found.values())
        for name, (seconds, cost) in found.items():
            ours, place = name in (*OURS, "time limit"), (seconds, 100 * (cost / least - 1))
            colour, text = "C3" if ours else "0.35", name.removeprefix("dslsdp ")
            axes.scatter(*place, color=colour)
            where = {
                "xytext": (0, -13 if name in OURS else 6),
                "textcoords": "offset points",
                "ha": "center",
            }
            axes.annotate(text, place, **where, color=colour, size=8)
        axes.set(title=title, xscale="log", xlabel="seconds", ylabel="% above the least inertia")
        axes.margins(0.4, 0.13)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.savefig(Path(__file__).parents[1] / "docs/frontier.png", dpi=90)


def raw_patches(seeds):
    store = Real("large patches", 16_384)
    compare("patches of 12 x 12, K=16,384", store, ["superkmeans", ROUTED], seeds)


def pixels(seeds):
    compare("pixels, K=25", Real("pixels", 25), ["KMeans", *OURS[:2]], seeds)


def many_clusters(_):
    for store, names in (MANY | {Real("contexts", 65_536): [ROUTED]}).items():
        compare(store.title, store, names, 1)


def a_million(_):
    for store in (Real("contexts", 262_144), Real("nested", 10**6)):
        compare(store.title, store, [ROUTED], 1)


def fingerprint(_):
    """The CPU time that a quick fit spends on it. With `out=`, both passes make one."""
    spent, hashed, rows = [], chunk.hash_rows, []

    def timed_hash(*arguments):
        value, seconds = timed(hashed, *arguments, clock=time.thread_time)
        spent.append(seconds)
        return value

    dslsdp.fit(Real("contexts", 256).path, 256, effort="quick")  # the imports and the kernels
    with tempfile.TemporaryDirectory() as folder, patch.object(chunk, "hash_rows", timed_hash):
        for out in (None, f"{folder}/out"):
            spent.clear()
            seconds = cpu_timed(
                dslsdp.fit, Real("contexts", 256).path, 256, effort="quick", out=out
            )[1]
            rows.append([bool(out), f"{seconds:.1f}", f"{sum(spent) / (seconds - sum(spent)):.1%}"])
    print_table("Contexts, K=256", ["with out=", "CPU seconds", "the fingerprint adds"], rows)


def _peak_products(kind):
    """A second, for one tile over and over, whose operands stay in the nearest cache."""
    words, times = 64, 10**6
    codes, out = np.zeros((simd.TILE_ROWS, words), "i4"), np.zeros((simd.TILE_ROWS, 64), "f4")
    panel = np.zeros(2 * words * simd.PANEL[kind] + 16, "i4")

    rows = np.arange(simd.TILE_ROWS)

    @numba.njit
    def multiply(times, kind, codes, panel, out):
        for _ in range(times):
            simd.multiply_tile(kind, codes, rows, panel, out, 0)
            codes[0, 0] = out[0, 0]  # so that no tile can be left out

    operands = kind, codes, panel[-panel.ctypes.data % 64 // 4 :], out
    seconds = min(timed(multiply, times, *operands)[1] for _ in range(3))
    return times * simd.TILE_ROWS * simd.PANEL[kind] * 4 * words / seconds


def kernels(_):
    peak, rows = _peak_products(simd.SUPPORTED[0]), []
    for store in PLOTTED:
        X = zarr.open_array(store.path)[: 2**15].astype(np.float32)
        scorer = Scorer(dslsdp.fit(X, store.K, effort="quick").centroids)
        with single_thread():
            rate = X.size * store.K / min(timed(scorer.nearest, X)[1] for _ in range(3))
        rows.append([store.title, f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"])
    header = ["exact labels", "billions of products a second", "of the peak"]
    print_table(
        f"One core, whose peak is {peak / 1e9:.0f} billion products of 8 bits", header, rows
    )


def starting(seeds):
    def seconds(*words, env=None):
        command = [sys.executable, *words]
        # An installed package has its bytecode, which a checkout needs leave to write.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | (env or {})
        start = time.time()
        said = subprocess.run(command, env=env, check=True, capture_output=True).stdout
        return (float(said) if "-c" in words else time.time()) - start

    fit = [
        "-c",
        "import dslsdp, time; from sklearn.datasets import load_digits; "
        "dslsdp.fit(load_digits().data, 10); print(time.time())",
    ]
    with tempfile.TemporaryDirectory() as cache:
        # An installed cache would be copied, so the first run has to be that of a new copy.
        subprocess.run(["cp", "-r", os.path.dirname(find_spec("dslsdp").origin), cache], check=True)
        subprocess.run(["rm", "-r", f"{cache}/dslsdp/core/kernels/__pycache__"], check=True)
        first = seconds("-P", *fit, env={"PYTHONPATH": cache})
    seconds(*fit)
    warm, helped = (
        np.median([seconds(*words) for _ in range(seeds)])
        for words in (fit, ["-m", "dslsdp", "--help"])
    )
    print_table(
        "A new process, in seconds until it has its answer",
        ["first fit of the digits", "a later one", "--help"],
        [[f"{s:.2f}" for s in (first, warm, helped)]],
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        [
            frontier,
            general,
            embeddings,
            raw_patches,
            pixels,
            many_clusters,
            a_million,
            fingerprint,
            kernels,
            starting,
        ],
    )
