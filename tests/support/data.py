"""Small data, and answers worked out without the package."""

import numpy as np
import zarr
from hypothesis import strategies as st


def blobs(n=1200, p=5, K=3, seed=0, spread=12.0):
    """Rows sorted by cluster, and their labels. The centres rise along the first column."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) * K // n
    centres = rng.normal(0, spread / 3, (K, p))
    centres[:, 0] = spread * np.arange(K)
    return centres[labels] + rng.standard_normal((n, p)), labels


def store(path, X, **options):
    zarr.create_array(path, data=X, **options)
    return path


def cost(X, labels):
    X = np.asarray(X, dtype=np.longdouble)
    groups = (X[labels == k] - X[labels == k][0] for k in np.unique(labels))
    return float(sum(((rows - rows.mean(axis=0)) ** 2).sum() for rows in groups))


def nearest(X, centroids):
    return np.argmin([((X.astype(np.float64) - c) ** 2).sum(axis=1) for c in centroids], axis=0)


def partitions(n, K):
    """Every way to split n rows into exactly K non-empty clusters."""

    def extend(labels, used):
        if len(labels) == n:
            if used == K:
                yield np.array(labels)
            return
        for k in range(min(used + 1, K)):
            yield from extend([*labels, k], max(used, k + 1))

    return extend([], 0)


def optimum(X, K):
    """The least cost, and labels that reach it, by brute force."""
    return min(((cost(X, y), y) for y in partitions(len(X), K)), key=lambda pair: pair[0])


def same_partition(a, b):
    a, b = np.ravel(np.asarray(a)), np.ravel(np.asarray(b))
    return len(set(zip(a.tolist(), b.tolist(), strict=True))) == len(set(a)) == len(set(b))


@st.composite
def tiny_problems(draw):
    """Up to 8 rows and a K, with ties, duplicates, float32, far origins and odd scales."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p, K = draw(st.integers(3, 8)), draw(st.sampled_from([1, 2, 3, 12])), draw(st.integers(1, 3))
    apart = draw(st.sampled_from([0, 2, 5, 1e3, 1e7]))
    X = rng.standard_normal((n, p)) + apart * rng.standard_normal((K, p))[rng.integers(K, size=n)]
    if draw(st.booleans()):
        X = X.round()
    if draw(st.booleans()):
        X = X[rng.integers(n, size=n)]
    X = (X + draw(st.sampled_from([0, 1e6, 1e12]))) * draw(st.sampled_from([1, 1e-12, 1e12]))
    X = X.astype(draw(st.sampled_from([np.float64, np.float32])))
    return X, min(K, len(np.unique(X, axis=0)))
