"""`certify` with a gap, a time, a confidence, and labels that can be improved."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp.sdp.tightening import Tightening
from tests.support.data import blobs, cost, partitions, tiny_problems

X, _ = blobs(700, 2, 4, spread=2.5)


def weighted_cost(rows, weights, labels):
    return cost(rows.repeat(weights, axis=0), labels.repeat(weights))


@pytest.mark.filterwarnings("ignore:.* (can finish|cannot be solved) in")
@settings(max_examples=80)
@given(
    tiny_problems(),
    st.integers(0, 2**16),
    st.sampled_from([None, 3, 4, 5]),
    st.sampled_from([{}, {"gap": 0}, {"seconds": 0.004}]),
)
def test_no_bound_exceeds_the_weighted_optimum(problem, seed, block_size, goal):
    (rows, K), rng = problem, np.random.default_rng(seed)
    weights, every = rng.choice([1, 1, 2, 30], len(rows)), list(partitions(len(rows), K))
    best = min(weighted_cost(rows, weights, labels) for labels in every)
    labels = every[rng.integers(len(every))]
    found = dslsdp.certify(
        rows, labels, weights=weights, blocks="all", block_size=block_size, **goal
    )
    assert found.inertia == pytest.approx(weighted_cost(rows, weights, labels), rel=1e-11, abs=0)
    assert all(0 <= bound <= best for bound in found.bounds.values())
    assert not found.optimal or found.inertia <= best * (1 + 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ch150", "gr202", "pr299", "gr666"])
def test_the_published_optima_are_found_and_never_exceeded(name, public):
    data = public("optima")
    for K, best in zip(data[f"{name}_K"], data[f"{name}_cost"], strict=True):
        result = dslsdp.fit(data[name], K)
        assert result.inertia <= best * 1.005
        best = min(best, result.inertia)  # pr299's published labels for K=10 are 0.018% above ours
        assert 0.9 * best < dslsdp.certify(data[name], result).lower_bound <= best * (1 + 1e-9)


@pytest.fixture(scope="module")
def fitted():
    return dslsdp.fit(X, 4)


def test_it_stops_at_the_gap_that_was_asked_for(fitted):
    loose, tight = (dslsdp.certify(X, fitted, gap=gap, block_size=100) for gap in (0.2, 0.01))
    assert tight.gap <= 0.01 < loose.gap <= 0.2
    assert (tight.advice, tight.better, tight.confidence) == ("", None, None)


def test_blocks_too_many_to_keep_are_streamed(fitted, monkeypatch):
    kept = dslsdp.certify(X, fitted, block_size=100)
    monkeypatch.setattr("dslsdp.methods.proofs.block_sum._KEPT_BYTES", 0)
    monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 100)
    assert dslsdp.certify(X, fitted, block_size=100).lower_bound == pytest.approx(kept.lower_bound)


def test_ctrl_c_gives_the_best_bound_so_far(fitted, monkeypatch):
    advance = Tightening.advance

    def until_the_second_turn(block, *arguments):
        if block.rounds:
            raise KeyboardInterrupt
        return advance(block, *arguments)

    monkeypatch.setattr(Tightening, "advance", until_the_second_turn)
    found = dslsdp.certify(X, fitted, gap=0, block_size=100)
    assert (found.argument, found.advice[:13]) == ("blocks", "Stopped early")
    assert 0 < found.gap < 0.2


@pytest.mark.parametrize("options", [{}, {"confidence": 0.9, "block_size": 30}])
def test_a_better_clustering_is_handed_back(options):
    rows, truth = blobs(600, 2, 4)
    stuck = np.where(truth == 0, rows[:, 1] > rows[:150, 1].mean(), np.maximum(truth, 2))
    found = dslsdp.certify(rows, stuck, **options)
    assert found.better.inertia == pytest.approx(cost(rows, truth))
    assert np.array_equal(found.better.labels, truth)
    assert "Found a better clustering" in str(found)
    assert found.to_dict()["better_inertia"] == found.better.inertia


def test_labels_with_gaps_are_judged_at_the_k_that_they_use():
    rows, truth = blobs(90)
    assert "these 90 rows into 3 clusters" in dslsdp.certify(rows, truth * 5).verdict


def test_a_confidence_bound_is_named_so_and_is_never_a_proof(fitted):
    found = dslsdp.certify(X, fitted, confidence=0.95, block_size=40)
    assert (found.argument, found.confidence, found.optimal) == ("confidence", 0.95, False)
    assert 0 < found.gap < 0.4
    assert "95% confidence (not a proof)" in repr(fitted)
    assert "confidence bound" in str(found)


@pytest.mark.slow
def test_the_confidence_bound_covers_a_known_optimum_with_heavy_tails(monkeypatch):
    # The optimum for K=2 in one dimension is a cut of the sorted rows.
    rng = np.random.default_rng(0)
    rows = np.sort(rng.standard_t(2.1, 3000) + 30 * (rng.random(3000) < 0.5))[:, None]
    best, cut = min((cost(rows, np.arange(3000) >= cut), cut) for cut in range(1, 3000, 1))
    # Poor labels, whose cost is far above the optimum, so that the cap does not do the work.
    labels = np.arange(3000) >= cut - 150
    monkeypatch.setattr("dslsdp.methods.proofs.confidence.DRAWS", 12)
    bounds = np.array(
        [
            dslsdp.certify(rows, labels, confidence=0.8, block_size=60, seed=seed).bounds[
                "confidence"
            ]
            for seed in range(40)
        ]
    )
    assert np.mean(bounds > best) <= 0.2
    assert np.median(bounds) > 0.3 * best
