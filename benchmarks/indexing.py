"""What an index of embeddings needs: exact labels for given centroids, and good recall.

The centroids are those that `benchmarks.real` leaves.
"""

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned

import dslsdp
from benchmarks.contenders import centroids_file, loaded
from benchmarks.harness import print_table, run_parts, timed
from benchmarks.real import MANY, PLOTTED
from benchmarks.stores import Real
from dslsdp.core.scoring.scorer import Scorer

QUERIES, NEIGHBOURS, SHARES_SCANNED = 1000, 10, (0.0005, 0.002, 0.01, 0.05)


def centroids_of(name, store):
    return np.load(centroids_file(name, store)).astype(np.float32)


def labelling(seeds):
    store = Real("words", 4096)
    X = loaded(store.path)
    model = dslsdp.KMeans(store.K)
    model.cluster_centers_ = centroids = centroids_of("dslsdp", store)
    model.predict(X[:9])
    ways = {"dslsdp": lambda: model.predict(X), "faiss.knn": lambda: faiss.knn(X, centroids, 1)[1]}
    runs = [[timed(way) for way in ways.values()] for _ in range(seeds)]
    ours, theirs = (labels.ravel() for labels, _ in runs[0])
    # Every row on which they differ, and some others, are measured again by differences.
    checked = np.union1d(np.flatnonzero(ours != theirs), np.arange(0, len(X), 500))
    exact = [((centroids - X[row].astype(float)) ** 2).sum(axis=1).argmin() for row in checked]
    seconds = np.median([[seconds for _, seconds in run] for run in runs], axis=0)
    wrong = [np.sum(labels[checked] != exact) for labels in (ours, theirs)]
    rows = zip(ways, seconds.round(2), wrong, strict=True)
    print_table(f"Labelling {store.name}, K={store.K:,}", ["", "seconds", "rows wrong"], rows)


def _recall(X, centroids, queries, truth):
    """At each share of the rows scanned, interpolated between the numbers of lists probed."""
    quantiser = faiss.IndexFlatL2(X.shape[1])
    quantiser.add(centroids)
    index = faiss.IndexIVFFlat(quantiser, X.shape[1], len(centroids))
    add_preassigned(index, X, Scorer(centroids).nearest(X).labels)  # as `add` would, but sooner
    scanned, recalls = [], []
    while not scanned or scanned[-1] < SHARES_SCANNED[-1]:
        faiss.cvar.indexIVF_stats.reset()
        found = index.search(queries, NEIGHBOURS + 1)[1]
        scanned.append(faiss.cvar.indexIVF_stats.ndis / len(queries) / len(X))
        recalls.append((truth[:, :, None] == found[:, None, :]).any(axis=2).mean())
        index.nprobe *= 2
    return np.interp(np.log(SHARES_SCANNED), np.log(scanned), recalls, left=np.nan)


def _compare_recalls(store, names):
    X = loaded(store.path)
    queries = X[np.random.default_rng(0).choice(len(X), QUERIES, replace=False)]
    truth = faiss.knn(queries, X, NEIGHBOURS + 1)[1][:, 1:]  # less the query itself
    found = {name: _recall(X, centroids_of(name, store), queries, truth) for name in names}
    rows = [[name, *(f"{r:.1%}" for r in recalls)] for name, recalls in found.items()]
    header = ["", *(f"{share:.2%} scanned" for share in SHARES_SCANNED)]
    print_table(f"Recall of {NEIGHBOURS} neighbours: {store.title}", header, rows)


def recall(_):
    _compare_recalls(store := Real("glosses", 1024), PLOTTED[store])


def routed_recall(_):
    for store, names in MANY.items():
        _compare_recalls(store, names)


if __name__ == "__main__":
    run_parts(__doc__, [labelling, recall, routed_recall])
