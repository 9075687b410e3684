"""Time and inertia on real data, beside the peers. Run nothing else meanwhile. Linux only."""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from benchmarks.contenders import compare
from benchmarks.harness import WORK, print_table, run_parts
from benchmarks.stores import Real

OURS = ["dslsdp quick", "dslsdp", "dslsdp thorough"]
MARKERS = {
    "KMeans": "s",
    "KMeans, n_init=10": "D",
    "MiniBatchKMeans": "v",
    "scikit-learn-intelex": "P",
    "faiss": "^",
    "bkmeans": "X",
    "superkmeans": "*",
    "superkmeans, flat": "p",
    "QGKMeans": "<",
}
GENERAL, FOR_EMBEDDINGS = list(MARKERS)[:7], list(MARKERS)[6:]
HEADLINE = {
    Real("patches", 16): [*GENERAL, *OURS, "dslsdp without SDPs"],
    Real("patches", 100): [*GENERAL, *OURS, "dslsdp without SDPs"],
    Real("tokens", 100): [*GENERAL, *OURS, "dslsdp without SDPs"],
}
EMBEDDINGS = {
    Real("glosses", 1024): [*FOR_EMBEDDINGS, "faiss", *OURS[:2]],
    Real("words", 4096): [*FOR_EMBEDDINGS, *OURS[:2]],
}


def _compare_each(problems, seeds):
    for store, names in problems.items():
        found = compare(_title(store), store, names, seeds)
        (WORK / f"{_title(store)}.json").write_text(json.dumps(found))


def _title(store):
    return f"{store.name}, K={store.K:,}"


def headline(seeds):
    _compare_each(HEADLINE, seeds)


def embeddings(seeds):
    _compare_each(EMBEDDINGS, seeds)


def pixels(seeds):
    compare("pixels, K=25", Real("pixels", 25), ["KMeans", *OURS[:2]], seeds)


def _panel(axes, title):
    runs = json.loads((WORK / f"{title}.json").read_text())
    best = min(inertia for _, inertia in runs.values())
    places = {name: (seconds, 100 * (cost / best - 1)) for name, (seconds, cost) in runs.items()}
    ours = np.transpose([places[name] for name in OURS if name in places])
    axes.plot(*ours, "o-", color="black", label="dslsdp, by effort")
    for number, (name, marker) in enumerate(MARKERS.items()):
        if name in places:
            axes.plot(*places[name], marker, color=f"C{number}", markersize=8, label=name)
    axes.set(title=title, xscale="log", xlabel="seconds, from the store to labels")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set(ylim=(-0.01, 20), ylabel="inertia, % above the best")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FormatStrFormatter("%g"))
    axes.spines[["top", "right"]].set_visible(False)


def draw(_):
    """A figure for each of `headline` and `embeddings` that has been run."""
    for name, problems in (("real", HEADLINE), ("embeddings", EMBEDDINGS)):
        titles = list(map(_title, problems))
        if all((WORK / f"{title}.json").exists() for title in titles):
            figure = Figure(figsize=(11, 4), layout="constrained")
            for axes, title in zip(figure.subplots(1, len(titles)), titles, strict=True):
                _panel(axes, title)
            key = figure.axes[0].get_legend_handles_labels()
            figure.legend(*key, loc="outside lower center", ncols=5, frameon=False)
            figure.savefig(WORK / f"{name}.png", dpi=100)


def large_k(_):
    compare("tokens, K=1,000", Real("tokens", 1000), ["faiss", *OURS[:2]], 1)
    compare("patches, K=1,000", Real("patches", 1000), ["faiss", *OURS[:2]], 1)
    compare("patches, K=4,096", Real("patches", 4096), ["dslsdp quick"], 1)


def huge_k(_):
    compare("patches, K=16,384", Real("patches", 16_384), ["dslsdp"], 1)
    compare("patches, K=65,536", Real("patches", 65_536), ["dslsdp quick"], 1)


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
        "import dslsdp, numpy, time; dslsdp.fit(numpy.random.default_rng(0).random((300, 4)), 3); "
        "print(time.time())",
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
        ["first small fit ever", "a later one", "--help"],
        [[f"{s:.2f}" for s in (first, warm, helped)]],
    )


if __name__ == "__main__":
    run_parts(__doc__, [headline, embeddings, draw, pixels, large_k, huge_k, starting])
