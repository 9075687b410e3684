"""dslsdp beside scikit-learn, faiss and dask-ml, on the same stores and cores, loading included.

The floor is one Dask pass that only sums the store. Run nothing else meanwhile. Linux only.
"""

import argparse

import numpy as np
from distributed.system import MEMORY_LIMIT
from matplotlib.figure import Figure

from benchmarks.contenders import in_new_process, measure
from benchmarks.harness import WORK, print_table
from benchmarks.stores import Levine, Store

MAIN = Store(2_000_000, 100, 10)
# zarr's default chunks for the main store. Its default grows with the array, and memory with it.
CHUNKS = (62_500, 7)
# A contender that takes more seconds than this runs only once.
ONCE_BEYOND = 60


def compare(title, store, names, repeats, with_inertia=True):
    """Contenders take turns, so that a change in the machine's speed falls on them all."""
    assert store.path.exists()
    runs = {name: [] for name in names}
    for seed in range(repeats):
        for name in names:
            if not runs[name] or runs[name][0].seconds < ONCE_BEYOND:
                runs[name].append(in_new_process(measure, name, store, seed, with_inertia))
    seconds = {name: np.median([run.seconds for run in runs[name]]) for name in names}
    best = min((run.inertia for name in names[1:] for run in runs[name]), default=np.nan)

    def listed(name, value, form):
        return ", ".join(format(value(run), form) for run in runs[name] if not np.isnan(value(run)))

    rows = [
        [
            name,
            f"{seconds[name]:.2f}",
            f"{seconds[name] / seconds['floor']:.2f}",
            f"{np.median([run.megabytes for run in runs[name]]):.0f}",
            listed(name, lambda run: 100 * run.error, ".3g"),
            listed(name, lambda run: run.inertia / best, ".5f"),
        ]
        for name in names
    ]
    header = ["", "seconds", "x floor", "peak MB", "% of labels wrong", "inertia / best"]
    print_table(f"{title}: {store.n:,} x {store.p}, K={store.K}, {repeats} runs", header, rows)
    return runs


def main_store(repeats):
    peers = ["faiss", "MiniBatchKMeans", "KMeans", "KMeans, n_init=10", "dask-ml"]
    draw(compare("Mixture", MAIN, ["floor", "dslsdp", *peers], repeats))


def draw(runs):
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    fields = {"seconds": "seconds", "megabytes": "peak memory, MB", "error": "% of labels wrong"}
    colours = [{"floor": "0.75", "dslsdp": "C0"}.get(name, "0.45") for name in runs]
    for axes, (field, label) in zip(panels, fields.items(), strict=True):
        average, unit = (np.mean, 100) if field == "error" else (np.median, 1)
        values = [unit * average([getattr(run, field) for run in each]) for each in runs.values()]
        bars = axes.barh(list(runs), np.nan_to_num(values), color=colours)
        axes.bar_label(
            bars, ["" if np.isnan(v) else f"{v:.{1 if v < 100 else 0}f}" for v in values], padding=3
        )
        axes.set_xlabel(f"{label} ({average.__name__})")
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.savefig(WORK / "peers.png", dpi=100)


def every_block(repeats):
    ours = ["dslsdp, every block", "every block, 1 worker", "every block, 2 workers"]
    compare("5,000 SDPs", Store(1_000_000, 64, 4), ["floor", *ours, "dask-ml"], repeats)


def workers(repeats):
    names = ["floor", "dslsdp", "--workers 2", "2 workers, Dask's defaults"]
    compare("The default fit on workers", MAIN, names, repeats)


def overlapping(repeats):
    names = ["floor", "dslsdp", "faiss", "MiniBatchKMeans", "KMeans", "KMeans, n_init=10"]
    compare("Levine resampled", Levine(), names, repeats)


def growth(repeats):
    for store in (MAIN, Store(20_000_000, 100, 10, CHUNKS)):
        compare("Growth", store, ["floor", "dslsdp, with out"], repeats, with_inertia=False)


def beyond_memory(repeats):
    store = Store(int(1.2 * MEMORY_LIMIT / 400 / 10**6) * 10**6, 100, 10, CHUNKS)
    compare("Larger than memory", store, ["floor", "dslsdp, with out"], 1, with_inertia=False)


def shapes(repeats):
    stores = [Store(500_000, 100, K) for K in (4, 10, 30, 100)]
    stores += [
        Store(n, p, 3) for n, p in ((10**7, 2), (2_500_000, 20), (50_000, 1000), (12_500, 4000))
    ]
    rows = []
    for store in stores:
        assert store.path.exists()
        floor, fit = (
            in_new_process(measure, name, store, 0, False) for name in ("floor", "dslsdp")
        )
        figures = [f"{floor.seconds:.2f}", f"{fit.seconds:.2f}", f"{fit.megabytes:.0f}"]
        rows.append([f"{store.n:,}", store.p, store.K, *figures, f"{100 * fit.error:.3g}"])
    header = ["n", "p", "K", "floor, s", "dslsdp, s", "peak MB", "% of labels wrong"]
    print_table("Time against K and p, one run each", header, rows)


def main():
    parts = {f.__name__: f for f in (main_store, every_block, workers, overlapping, growth, shapes)}
    extra = {"beyond_memory": beyond_memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=parts | extra,
        default=list(parts),
        help="beyond_memory writes a store larger than the RAM, so it runs only if named",
    )
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.only:
        (parts | extra)[name](arguments.repeats)


if __name__ == "__main__":
    main()
