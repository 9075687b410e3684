"""Time and inertia on real data, beside the peers. Run nothing else meanwhile. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.contenders import compare
from benchmarks.harness import print_table, run_parts
from benchmarks.stores import Real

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
                "xytext": (0, -13 if ours else 6),
                "textcoords": "offset points",
                "ha": "center",
            }
            axes.annotate(text, place, **where, color=colour, size=8)
        axes.set(title=title, xscale="log", xlabel="seconds", ylabel="% above the least inertia")
        axes.margins(0.3, 0.13)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.savefig(Path(__file__).parents[1] / "docs/frontier.png", dpi=90)


def raw_patches(_):
    compare(
        "patches of 12 x 12, K=16,384", Real("large patches", 16_384), ["superkmeans", ROUTED], 1
    )


def pixels(seeds):
    compare("pixels, K=25", Real("pixels", 25), ["KMeans", *OURS[:2]], seeds)


def many_clusters(_):
    for store, names in (MANY | {Real("contexts", 65_536): [ROUTED]}).items():
        compare(store.title, store, names, 1)


def a_million(_):
    for store in (Real("contexts", 262_144), Real("nested", 10**6)):
        compare(store.title, store, [ROUTED], 1)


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
        [frontier, general, embeddings, raw_patches, pixels, many_clusters, a_million, starting],
    )
