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
from matplotlib.ticker import FormatStrFormatter

from benchmarks.contenders import compare
from benchmarks.harness import WORK, print_table, run_parts
from benchmarks.stores import Real

OURS = ["dslsdp quick", "dslsdp", "dslsdp thorough"]
PEERS = {
    "KMeans": "s",
    "KMeans, n_init=10": "D",
    "MiniBatchKMeans": "v",
    "scikit-learn-intelex": "P",
    "faiss": "^",
    "bkmeans": "X",
}


def headline(seeds):
    found = {}
    for store in (Real("patches", 16), Real("patches", 100), Real("tokens", 100)):
        title = f"{store.name}, K={store.K}"
        workers = ["2 workers"] if store.name == "patches" else []
        names = [*PEERS, *OURS, "dslsdp without SDPs", *workers]
        found[title] = compare(title, store, names, seeds, always=set(names) - {"bkmeans"})
    (WORK / "real.json").write_text(json.dumps(found))
    draw(seeds)


def draw(_):
    found = json.loads((WORK / "real.json").read_text())
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, (title, runs) in zip(figure.subplots(1, 3), found.items(), strict=True):
        best = min(inertia for _, inertia in runs.values())
        places = {
            name: (seconds, 100 * (inertia / best - 1)) for name, (seconds, inertia) in runs.items()
        }
        axes.plot(
            *zip(*map(places.get, OURS), strict=True), "o-", label="dslsdp: quick, normal, thorough"
        )
        axes.plot(
            *places["dslsdp without SDPs"],
            "o",
            color="C0",
            fillstyle="none",
            label="normal, without its SDPs",
        )
        for number, (name, marker) in enumerate(PEERS.items(), 1):
            axes.plot(*places[name], marker, color=f"C{number}", label=name)
        axes.set(title=title, xscale="log", xlabel="seconds, from the store to labels")
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_ylim(-0.01, 12)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FormatStrFormatter("%g"))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("inertia, % above the best")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(WORK / "real.png", dpi=100)


def large_k(seeds):
    compare("tokens, K=1,000", Real("tokens", 1000), ["KMeans", "faiss", *OURS[:2]], seeds)
    compare("patches, K=1,000", Real("patches", 1000), ["KMeans", "faiss", *OURS[:2]], seeds)
    compare("patches, K=4,096", Real("patches", 4096), ["faiss", "dslsdp quick"], 1)
    compare("patches, K=16,384", Real("patches", 16_384), ["dslsdp quick"], 1)


def parquet(seeds):
    for ending in (".zarr", ".parquet"):
        compare(
            f"patches, K=16, from {ending}", Real("patches", 16, ending), OURS[:2], seeds, False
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
    run_parts(__doc__, [headline, large_k, parquet, starting], [draw])
