import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dslsdp.core.batch import Batch
from dslsdp.core.proofs.stratification import share_counts, stratify
from dslsdp.sdp.confidence import sum_at_least
from dslsdp.sdp.tightening import Tightening
from tests.support.data import cost, partitions


def test_cuts_close_gaps_that_the_sdp_leaves_and_never_pass_the_optimum():
    gaps = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X, weights = rng.standard_normal((8, 4))[[*range(7), seed % 8]], rng.integers(1, 4, 8)
        best = min(cost(X.repeat(weights, axis=0), y.repeat(weights)) for y in partitions(8, 2))
        block = Tightening(Batch(np.arange(8), X, weights.astype(float)), X[:2], seed)
        bounds = [block.advance(rounds).bound for rounds in (1, 3, 1, 1, 30)]
        assert bounds == sorted(bounds)
        assert bounds[-1] <= best <= block.cost * (1 + 1e-12)
        gaps.append([1 - bounds[1] / best, 1 - bounds[-1] / best])
    without, with_cuts = np.mean(gaps, axis=0)
    assert with_cuts < without / 5


@settings(max_examples=40)
@given(st.integers(0, 1000), st.integers(1, 300), st.sampled_from([1, 2, 7, 200]))
def test_every_row_makes_as_many_shares_as_its_count(seed, n, blocks):
    rng = np.random.default_rng(seed)
    X, labels = rng.standard_t(2, (n, 3)), rng.choice([0, 1, 3], n, p=[0.9, 0.08, 0.02])
    costs = (X**2).sum(axis=1)
    counts = share_counts(np.ones(n), costs / costs.mean(), np.bincount(labels)[labels], blocks)
    rows, places = stratify(X, np.ones(n), labels, counts, blocks, rng)
    assert np.array_equal(np.bincount(rows, minlength=n), counts)
    assert np.ptp(np.bincount(places, minlength=blocks)) <= 1


def test_stratified_blocks_have_the_mean_of_the_whole():
    rng = np.random.default_rng(0)
    X, ones = rng.standard_normal((2000, 3)), np.ones(2000, dtype=int)
    rows, places = stratify(X, ones.astype(float), 0 * ones, ones, 20, rng)
    drift = [X[rows[places == b]].mean(axis=0) - X.mean(axis=0) for b in range(20)]
    assert np.std(drift) < 0.1 / np.sqrt(100)


@pytest.mark.parametrize("zeros", [500, 20])
def test_the_sum_is_covered_at_any_stopping_time_even_when_rare_zeros_hide(zeros):
    rng, values = np.random.default_rng(0), 1.0 * (np.arange(1000) >= zeros)
    draws = (rng.permutation(values) for _ in range(1000))
    # The worst stopping time is the one at which the bound is highest.
    bounds = [max(sum_at_least(x[:s], 1000, 0.1) for s in (10, 400)) for x in draws]
    # With rare zeros the risk is all used, so allow three standard errors of the simulation.
    assert np.mean(np.array(bounds) > values.sum()) <= 0.1 + 3 * np.sqrt(0.1 * 0.9 / 1000)
    assert np.median(bounds) > (0.9 if zeros == 20 else 0.4) * values.sum()


def test_the_confidence_bound_tends_to_the_sum():
    assert sum_at_least(np.ones(100), 10**6, 0.01) == pytest.approx(954_100, rel=1e-3)
    assert sum_at_least(np.ones(100), 100, 0.01) == pytest.approx(100, rel=1e-3)
    assert sum_at_least(np.zeros(3), 10, 0.01) == sum_at_least(np.zeros(0), 10, 0.01) == 0
