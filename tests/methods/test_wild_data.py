"""Glitches, heavy weights, far origins and far groups, over twenty orders of magnitude."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

import dslsdp
from tests.support.data import optimum, partitions

seeds = st.integers(0, 10**6)


def weighted_cost(X, weights, labels):
    """From differences to a member, which are exact for the near rows of a cluster."""
    total = 0.0
    for k in np.unique(labels):
        w = weights[labels == k].astype(np.longdouble)
        rows = X[labels == k].astype(np.longdouble)
        rows -= rows[w.argmax()]
        total += w @ ((rows - w @ rows / w.sum()) ** 2).sum(axis=1)
    return float(total)


def wild(seed, n, blobs):
    """Rows, weights and planted labels. Each glitch and each very heavy row is a cluster."""
    rng = np.random.default_rng(seed)
    p, labels = int(rng.integers(2, 6)), np.arange(n) % blobs
    X = 12 * rng.standard_normal((blobs, p))[labels] + rng.standard_normal((n, p))
    weights, odd = np.ones(n), iter(rng.permutation(n))

    def size():
        return 10 ** rng.uniform(0, 20)

    if rng.random() < 0.4:  # a gap
        X[labels < blobs // 2, rng.integers(p)] += size()
    if rng.random() < 0.4:  # an offset
        X[:, rng.integers(p)] += size()
    for _ in range(rng.integers(min(n // 4, 4))):
        X[row := next(odd), rng.integers(p)] += rng.choice([-1, 1]) * size()
        labels[row] = labels.max() + 1
    for _ in range(rng.integers(min(n // 4, 3))):
        weights[row := next(odd)], labels[row] = size(), labels.max() + 1
    return X, weights * size() / 1e10, np.unique(labels, return_inverse=True)[1]


def as_sparse(X):
    """So wide that it stays sparse."""
    return sparse.hstack([sparse.csr_array(X), sparse.csr_array((len(X), 3000))], format="csr")


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, as_sparse])
@pytest.mark.parametrize(("effort", "excess"), [("normal", 0.01), ("quick", 0.5)])
@settings(max_examples=25)
@given(seed=seeds, n=st.sampled_from([400, 9000, 60_000]))
@example(seed=362881, n=60_000)  # a whole group that lies with a very heavy row
@example(seed=0, n=60_000)  # a heavy row, beside which the sample's cost cancels to 0
@example(seed=994, n=60_000)  # a glitch of 1e17 beside one of 1e8
@example(seed=2734, n=9000)  # weights so uneven that rounding misleads the descent
def test_the_planted_cost_is_reached_or_a_warning_says_why_not(form, effort, excess, seed, n):
    X, weights, planted = wild(seed, n, 5)
    K = planted.max() + 1
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = dslsdp.fit(form(X), K, weights=weights, effort=effort, seed=seed)
    labels, centroids = np.asarray(result.labels), result.centroids[:, : X.shape[1]]
    exact = weights @ ((X.astype(np.longdouble) - centroids[labels]) ** 2).sum(axis=1)
    assert result.inertia == pytest.approx(float(exact), rel=1e-6)
    if not any("precision" in str(warning.message) for warning in said):
        assert len(set(labels)) == K
        assert result.inertia <= (1 + excess) * weighted_cost(X, weights, planted)


def exact_cost(X, weights, labels):
    X, weights = (np.vectorize(Fraction, [object])(values) for values in (X, weights))
    groups = [(X[labels == k], weights[labels == k]) for k in set(labels)]
    return sum((w @ rows**2 - (w @ rows) ** 2 / w.sum()).sum() for rows, w in groups)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, as_sparse])
@settings(max_examples=30)
@given(seed=seeds)
@example(seed=123722)  # a cluster whose first row is far and light
def test_the_bound_is_never_above_brute_force_in_exact_arithmetic(form, seed):
    X, weights, _ = wild(seed, 8, 2)
    costs = [(exact_cost(X, weights, labels), labels) for labels in partitions(8, 2)]
    best = min(costs, key=lambda pair: pair[0])
    for cost, labels in (best, costs[seed % len(costs)]):
        found = dslsdp.certify(form(X), labels, weights=weights)
        assert found.lower_bound <= best[0]
        assert found.inertia == pytest.approx(float(cost), rel=1e-6)
        assert not found.optimal or cost <= best[0] * (1 + 1e-9)


def best_on_a_line(x, K):
    """The optimum, by dynamic programming. The best last cut never moves left as the end moves."""
    x, n = np.sort(x) - np.median(x), len(x)
    first, second = (np.append(0, np.cumsum(x.astype(np.longdouble) ** power)) for power in (1, 2))

    def run_cost(start, end):
        return second[end] - second[start] - (first[end] - first[start]) ** 2 / (end - start)

    best = np.append(np.inf, run_cost(0, np.arange(1, n + 1)))
    for _ in range(K - 1):
        before, cuts = best.copy(), np.zeros(2 * n + 2, dtype=int)
        cuts[n + 1 :] = n
        for step in 2 ** np.arange(n.bit_length())[::-1]:
            ends = np.arange(step, n + 1, 2 * step)
            low = cuts[ends - step]
            counts = np.minimum(cuts[ends + step], ends - 1) - low + 1
            tops = np.cumsum(counts) - counts
            starts = np.arange(counts.sum()) + (low - tops).repeat(counts)
            costs = before[starts] + run_cost(starts, ends.repeat(counts))
            best[ends] = np.minimum.reduceat(costs, tops)
            cuts[ends] = np.minimum.reduceat(
                np.where(costs == best[ends].repeat(counts), starts, n), tops
            )
    return float(best[n])


def test_the_dynamic_programme_against_brute_force():
    x = np.random.default_rng(0).lognormal(0, 1, 9)
    assert best_on_a_line(x, 4) == pytest.approx(optimum(x[:, None], 4)[0])


SKEWED = {
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "pareto": lambda rng, n: rng.pareto(1.2, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "exponential": lambda rng, n: rng.exponential(1, n),
}


@pytest.mark.slow
@pytest.mark.parametrize("K", [4, 12, 30])
@pytest.mark.parametrize("n", [1500, 60_000])
@pytest.mark.parametrize("name", SKEWED)
def test_skewed_values_against_dynamic_programming(name, n, K):
    x = SKEWED[name](np.random.default_rng(K), n)
    best = best_on_a_line(x, K)
    for effort, excess in (("normal", 0.001), ("quick", 0.2)):
        worst = max(dslsdp.fit(x[:, None], K, effort=effort, seed=s).inertia for s in range(2))
        assert best * (1 - 1e-6) <= worst <= best * (1 + excess), (effort, worst / best)


@pytest.mark.slow
def test_sdps_follow_bold_swaps_that_gained_much():
    x = np.random.default_rng(1).lognormal(0, 2, 20_000)
    slanted, best = np.outer(x, [0.6, 0.8]), best_on_a_line(x, 40)
    assert max(dslsdp.fit(slanted, 40, seed=s).inertia for s in range(3)) < 1.003 * best


@pytest.mark.slow
@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_each_of_four_glitches_gets_a_cluster(effort):
    rng = np.random.default_rng(0)
    # The smallest glitch gains only about twice what halving the drift of the readings would.
    X = 4000 + 20 * rng.standard_normal((15_000, 1)) + 20 * rng.standard_normal((15_000, 14))
    X[[5, 900, 7000, 14_000], [0, 3, 3, 9]] = 7e5, 3e5, -6e5, 1.5e4
    for seed in range(12):
        assert sorted(dslsdp.fit(X, 5, effort=effort, seed=seed).sizes) == [1, 1, 1, 1, 14_996]


@pytest.mark.parametrize(("apart", "warns"), [(1e9, False), (1e16, True)])
def test_precision_is_blamed_only_when_it_runs_out(apart, warns):
    X = np.random.default_rng(0).standard_normal((600, 3))
    X[:300] += apart
    X[0] = 1e30  # a cluster of its own, which loses nothing
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        dslsdp.fit(X, 5)
    assert any("precision" in str(warning.message) for warning in said) == warns
