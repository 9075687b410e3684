"""Time `solve_sdp` against cvxpy with SCS on blocks of 200 rows, on one core."""

import argparse
import time

import numpy as np

import dslsdp
from benchmarks.harness import PUBLIC, print_table, public_set

ROWS = 200


def mixture(p, separation):
    return dslsdp.datasets.mixture(2000, p, 4, separation=separation).X.compute(), 4


def cases():
    for p in (50, 1000, 4000):
        yield f"mixture, p={p}", *mixture(p, 1.2)
    yield "mixture, p=50, separation 0.4", *mixture(50, 0.4)
    for name in ("unbalance", "s1", "statlog"):
        yield name, public_set(name)["X"], PUBLIC[name]


def timed(block, K, solver, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        solution = dslsdp.solve_sdp(block, K, solver)
        times.append(time.perf_counter() - start)
    return np.median(times), solution


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=3, help="for each case")
    blocks = parser.parse_args().blocks
    dslsdp.solve_sdp(np.random.default_rng(0).random((9, 2)), 2, "scs")  # imports are not timed
    rows = []
    for name, X, K in cases():
        runs = []
        for seed in range(blocks):
            block = X[np.random.default_rng(seed).choice(len(X), ROWS, replace=False)]
            (slow, theirs), (fast, ours) = timed(block, K, "scs", 1), timed(block, K, "auto", 5)
            runs.append((slow, fast, ours.cost / theirs.cost - 1, ours.certified))
        slow, fast, excess, certified = map(np.array, zip(*runs, strict=True))
        speedup = slow / fast
        proved = f"{certified.sum()}, {speedup[certified].min():.0f}x" if certified.any() else "0"
        times = [f"{np.median(slow):.1f} s", f"{1000 * np.median(fast):.1f} ms"]
        rows.append([name, *times, f"{speedup.min():.0f}x", proved, f"{excess.max():+.3%}"])
    header = [
        "blocks of",
        "SCS",
        "ours",
        "least speed-up",
        "certified, least speed-up",
        "worst cost",
    ]
    print_table(f"{blocks} blocks of {ROWS} rows each, median times", header, rows)


if __name__ == "__main__":
    main()
