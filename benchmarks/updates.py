"""Updates beside fresh fits, and what drift flags, on glosses with some topics held out."""

import numpy as np
import zarr
from scipy import sparse
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin_min

import dslsdp
from benchmarks import embeddings
from benchmarks.harness import print_table, run_parts, timed
from benchmarks.stores import Real

K, ADDED, PARTS, SAMPLES = 300, 30, 10, 20


def glosses():
    return zarr.open_array(Real("glosses", K).path)[:]


def held_out(seed):
    """Whole topics, in a random order, that make 9 to 11% of the rows."""
    topics = embeddings.topics()
    held = np.zeros(len(topics), bool)
    for topic in np.random.default_rng(seed).permutation(np.unique(topics)):
        if held.mean() < 0.09 and (more := held | (topics == topic)).mean() <= 0.11:
            held = more
    return held


def nearest(X, centroids):
    """The labels and the inertia, by scikit-learn."""
    labels, distances = pairwise_distances_argmin_min(X, centroids.astype(X.dtype))
    return labels, float(np.square(distances, dtype=float).sum())


def new_topics(seeds):
    X, rows = glosses(), []
    for seed in range(seeds):
        held = held_out(seed)
        fresh, fit_seconds = timed(dslsdp.fit, X, K + ADDED, seed=seed)
        first = dslsdp.fit(X[~held], K, seed=seed)
        later, seconds = timed(first.update, X[held], add=ADDED, seed=seed)
        (before, stale), (after, inertia) = (nearest(X, r.centroids) for r in (first, later))
        above = [f"{cost / fresh.inertia - 1:+.2%}" for cost in (stale, inertia)]
        kept = np.mean(before[~held] == after[~held])
        rows.append(
            [seed, f"{held.mean():.1%}", f"{kept:.2%}", *above, f"{seconds / fit_seconds:.2f}"]
        )
    header = ["seed", "held out", "old rows kept", "no update", "updated", "time over a fit's"]
    print_table(f"New topics, K={K} + {ADDED}: inertia beside a fresh fit's", header, rows)


def ten_parts(seeds):
    """The shuffled rows in eleven parts: a fit of the first, and an update with each other."""
    X, rows = glosses(), []
    fresh = dslsdp.fit(X, K).inertia
    for seed in range(seeds):
        order = np.random.default_rng(seed).permutation(len(X))
        first, *others = np.array_split(X[order], PARTS + 1)
        result = start = dslsdp.fit(first, K, seed=seed)
        for part in others:
            result = result.update(part, seed=seed)
        found = [start.centroids, result.centroids]
        for size in (len(first), 1024):
            peer = MiniBatchKMeans(K, random_state=seed).partial_fit(first)
            for part in others:
                for batch in np.array_split(part, -(-len(part) // size)):
                    peer.partial_fit(batch)
            found.append(peer.cluster_centers_)
        rows.append([seed, *(f"{nearest(X, each)[1] / fresh - 1:+.2%}" for each in found)])
    header = ["seed", "no update", "updated", "partial_fit of each part", "of 1,024 rows at a time"]
    print_table(f"Ten updates, K={K}: inertia beside a fresh fit's", header, rows)


def drift(seeds):
    X, rows = glosses(), []
    for seed in range(seeds):
        rng, held = np.random.default_rng(seed), held_out(seed)
        familiar = rng.permutation(np.flatnonzero(~held))
        unseen, fitted = np.split(familiar, [len(familiar) // 5])
        result = dslsdp.fit(X[np.sort(fitted)], K, seed=seed)
        for size in (1000, 3000, 10_000):
            flagged = np.zeros(2, int)
            for _ in range(SAMPLES):
                alike = rng.choice(unseen, size, replace=False)
                mixed = np.append(alike[size // 10 :], rng.choice(np.flatnonzero(held), size // 10))
                flagged += [result.drift(X[sample]).drifted for sample in (alike, mixed)]
            rows.append([seed, f"{size:,}", *flagged])
    header = ["seed", "rows", "like the old", "a tenth from new topics"]
    print_table(f"Samples of {SAMPLES} that drift flags", header, rows)


def false_alarms(_):
    """Batches of 3,000 rows that are like the fit's, which had few or many for each cluster."""
    X, rows = np.random.default_rng(0).permutation(glosses()), []
    batches, count = np.split(X[: 3000 * SAMPLES], SAMPLES), 50
    for each in (10, 30, 100, 1000):
        result = dslsdp.fit(X[-each * count :], count)
        rows.append([each, sum(result.drift(batch).drifted for batch in batches)])
    print_table(f"K={count}", ["rows a cluster", f"of {SAMPLES} batches, drift flags"], rows)


def silhouettes(_):
    """The true one is that of 4,000 rows, by their distances to all the others."""
    X, Ks, rows = glosses(), [64, 256, 1024, 2048], []
    swept = dslsdp.sweep(X, Ks, effort="quick")
    at = np.random.default_rng(0).choice(len(X), 4000, replace=False)
    for K in Ks:
        labels, scores = np.asarray(swept.results[K].labels), []
        members, sizes = (
            sparse.csr_array((np.ones(len(X)), (labels, np.arange(len(X))))),
            np.bincount(labels),
        )
        for part in np.array_split(at, 16):
            sums, own = (members @ pairwise_distances(X, X[part])).T, labels[part]
            inside = sums[np.arange(len(part)), own] / np.maximum(sizes[own] - 1, 1)
            sums[np.arange(len(part)), own] = np.inf
            outside = (sums / sizes).min(axis=1)
            scores += [*(outside - inside) / np.maximum(inside, outside) * (sizes[own] > 1)]
        rows.append([K, f"{swept.silhouettes[K]:.4f}", f"{np.mean(scores):.4f}"])
    print_table("Silhouettes of the glosses", ["K", "the sweep's", "true"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [new_topics, ten_parts, drift, false_alarms, silhouettes])
