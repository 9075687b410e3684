"""Small real data: the default fit against ten restarts, known optima, and sweeps."""

import numpy as np
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.preprocessing import scale

import dslsdp
from benchmarks.contenders import inertia
from benchmarks.harness import PUBLIC, print_table, public_set, run_parts, timed

# Two inertias count as the same if they differ by less than this share.
SAME = 1e-5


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


def real(seeds):
    rows = []
    for name, X, K in real_sets():
        runs = []
        for seed in range(seeds):
            ours, our_time = timed(dslsdp.fit, X, K, seed=seed)
            theirs, their_time = timed(KMeans(K, n_init=10, random_state=seed).fit, X)
            costs = ours.inertia, inertia(X, theirs.labels_, theirs.cluster_centers_)
            runs.append((*costs, our_time, their_time))
        our_cost, their_cost, our_time, their_time = np.array(runs).T
        costs = [f"{our_cost.mean():.7g}", f"{our_cost.mean() / their_cost.mean() - 1:+.3%}"]
        times = [f"{np.median(t):.2f} s" for t in (our_time, their_time)]
        rows.append([name, K, *costs, *times])
    header = ["data", "K", "mean inertia", "against `n_init=10`", "time", "its time"]
    print_table(f"Real data, {seeds} seeds", header, rows)


def published_instances():
    data = public_set("optima")
    for name in (name for name in data if f"{name}_K" in data):
        for K, best in zip(data[f"{name}_K"], data[f"{name}_cost"], strict=True):
            yield data[name], K, best


def optima(seeds):
    rows = []
    for effort in ("normal", "thorough"):
        cases = [(*instance, seed) for instance in published_instances() for seed in range(seeds)]
        excess = np.array(
            [dslsdp.fit(X, K, effort=effort, seed=s).inertia / best - 1 for X, K, best, s in cases]
        )
        rows.append([effort, f"{np.sum(excess <= SAME)} of {len(excess)}", f"{excess.max():.3%}"])
    print_table("Published optima", ["effort", "found", "worst miss"], rows)


def gaps(_):
    found = []
    for X, K, best in published_instances():
        proof = dslsdp.certify(X, dslsdp.fit(X, K, effort="thorough"), gap=0.001, seconds=20)
        assert proof.lower_bound <= best * (1 + 1e-9)
        found.append(proof.gap)
    print(f"With `gap=0.001, seconds=20`: median {np.median(found):.3%}, most {max(found):.2%}.")


def sweeps(seeds):
    X, Ks, rows = public_set("levine")["X"], range(2, 21), []
    dslsdp.fit(X, 2)
    for seed in range(seeds):
        swept, seconds = timed(dslsdp.sweep, X, Ks, seed=seed)
        fits = {K: timed(dslsdp.fit, X, K, seed=seed) for K in Ks}
        excess = max(swept.results[K].inertia / fit.inertia - 1 for K, (fit, _) in fits.items())
        separate = sum(each for _, each in fits.values())
        rows.append([seed, f"{seconds:.2f}", f"{seconds / separate:.2f}", f"{excess:.3%}"])
    print_table("levine, K=2 to 20", ["seed", "seconds", "x 19 fits", "worst excess"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [real, optima, gaps, sweeps])
