"""The default fit against scikit-learn's ten restarts, and the gaps that `certify` proves."""

import argparse
import time
import warnings

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.preprocessing import scale

import dslsdp
from benchmarks.harness import PUBLIC, print_table, public_set
from dslsdp.metrics import misclassification_rate


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def real_sets():
    for name, K in PUBLIC.items():
        yield name, public_set(name)["X"].astype(np.float64), K
    yield "digits", datasets.load_digits().data, 10
    yield "breast cancer, scaled", scale(datasets.load_breast_cancer().data), 8
    yield (
        "flower photo, pixels",
        datasets.load_sample_image("flower.jpg")[::4, ::4].reshape(-1, 3) / 255,
        16,
    )


def inertia(X, labels):
    return sum(X[labels == k].var(axis=0).sum() * np.sum(labels == k) for k in np.unique(labels))


def real(seeds):
    rows = []
    for name, X, K in real_sets():
        runs = []
        for seed in range(seeds):
            ours, our_time = timed(dslsdp.fit, X, K, seed=seed)
            theirs, their_time = timed(KMeans(K, n_init=10, random_state=seed).fit, X)
            costs = inertia(X, np.asarray(ours.labels)), inertia(X, theirs.labels_)
            runs.append((*costs, our_time, their_time))
        our_cost, their_cost, our_time, their_time = np.array(runs).T
        costs = [f"{our_cost.mean():.7g}", f"{our_cost.mean() / their_cost.mean() - 1:+.3%}"]
        times = [f"{np.median(t):.2f} s" for t in (our_time, their_time)]
        proof, seconds = timed(dslsdp.certify, X, ours, blocks="all")
        rows.append(
            [name, K, *costs, *times, f"{proof.gap:.1%} ({proof.argument}), {seconds:.1f} s"]
        )
    header = ["data", "K", "mean inertia", "against `n_init=10`", "time", "its time", "proved gap"]
    print_table(f"Real data, {seeds} seeds", header, rows)


def mixtures(seeds):
    rows = []
    for n, p, K, shares in ((20_000, 200, 20, None), (100_000, 100, 4, (2, 8, 20, 70))):
        exact = np.zeros(3, dtype=int)
        for seed in range(seeds):
            data = dslsdp.datasets.mixture(n, p, K, shares=shares, seed=seed)
            X, truth = data.X.compute(), data.labels.compute()
            allowed = np.sum(cdist(X, data.centres).argmin(axis=1) != truth) + 1
            answers = [dslsdp.fit(X, K, seed=seed).labels]
            answers += [KMeans(K, n_init=i, random_state=seed).fit(X).labels_ for i in (1, 10)]
            exact += [round(n * misclassification_rate(truth, y)) <= allowed for y in answers]
        rows.append([f"n={n:,}, p={p}, K={K}, shares {shares or 'equal'}", *exact])
    title = f"Seeds, of {seeds}, within one row of labelling by the true centres"
    print_table(title, ["mixture at separation 1.2", "dslsdp", "`n_init=1`", "`n_init=10`"], rows)


def main():
    parts = {"real": (real, 10), "mixtures": (mixtures, 20)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", dslsdp.DslsdpWarning)
    for name in parser.parse_args().only:
        part, seeds = parts[name]
        part(seeds)


if __name__ == "__main__":
    main()
