"""The lattice bound, and how `certify` plans."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp.core.proofs.lattice import Corners
from dslsdp.methods.proofs import planning
from dslsdp.methods.proofs.lattice import LatticeBound
from tests.support.data import blobs, cost, partitions, store


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([300, 10**4]))
def test_corners_keep_the_mean_and_add_exactly_their_variance(seed, p, most):
    rng = np.random.default_rng(seed)
    X, w = rng.standard_t(3, (200, p)), rng.lognormal(0, 2, 200)
    parts = [Corners.of(X[at : at + 100], w[at : at + 100], 0.125, 10**4) for at in (0, 100)]
    corners = Corners.joined(parts).at_most(most)
    assert corners.weights.sum() == pytest.approx(w.sum())
    assert corners.weights @ corners.points == pytest.approx(w @ X)
    added = corners.weights @ (corners.points**2).sum(axis=1) - w @ (X**2).sum(axis=1)
    assert corners.variance == pytest.approx(added)
    assert len(corners) <= most


@pytest.mark.slow
@settings(max_examples=50)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0, -3, 1e6, -1e12]),
    st.sampled_from([1e-30, 1, 1e40]),
    st.sampled_from([None, "standard"]),
    st.sampled_from([4, 8, 40]),
)
def test_the_lattice_bound_is_never_above_brute_force(seed, origin, unit, scale, corners):
    rng = np.random.default_rng(seed)
    X = (rng.standard_t(2, (8, int(rng.integers(1, 4)))) + origin) * unit
    w, K = rng.choice([1, 1, 2, 30], 8), int(rng.integers(2, 4))
    every = list(partitions(8, K))
    labels = every[rng.integers(len(every))]

    def lattice(blocks, given, goal, proved):
        work = LatticeBound(given, goal, blocks.deadline)
        work.m, work.count = corners, lambda m: 2
        return work

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "_choose", lattice)
        found = dslsdp.certify(
            np.vstack([X, np.full_like(X[:1], np.nan)]),
            np.append(labels, -1),
            weights=np.append(w, 5),
            missing="skip",
            scale=scale,
        )
    rows = (X - X[0]).repeat(w, axis=0)
    rows = rows / rows.std(axis=0) if scale else rows
    best = min(cost(rows, y.repeat(w)) for y in every)
    assert found.optimal or "lattice" in found.bounds
    assert found.lower_bound <= best * (1 + (1e-12 if scale else 0))


@pytest.mark.slow
@pytest.mark.usefixtures("small_tasks")
def test_many_rows_in_the_plane_get_a_tight_proof_with_no_options(tmp_path, cluster):
    X = blobs(300_000, 2, 5, spread=3.0)[0]
    X[7] = 300  # a glitch, which the lattice must leave where it is
    path = store(tmp_path / "x", X, chunks=(50_000, 2))
    found = dslsdp.certify(path, dslsdp.fit(X, 5), client=cluster.client)
    assert (found.argument, found.confidence) == ("lattice", None)
    assert 0 < found.gap < 0.05  # from 0.036 to 0.042, by the seed and the CPU


@pytest.fixture(scope="module")
def wide():
    X = np.random.default_rng(0).standard_normal((60_000, 12))
    return X, dslsdp.fit(X, 40, effort="quick")


def test_a_gap_that_is_out_of_reach_is_refused_before_any_block_is_solved(wide, monkeypatch):
    monkeypatch.setattr("dslsdp.sdp.tightening.Tightening.advance", pytest.fail)
    with pytest.raises(dslsdp.DslsdpWarning, match=r"0\.1% is out of reach.*The work stops"):
        dslsdp.certify(*wide, gap=0.001)


def test_long_work_without_a_time_limit_is_announced(wide, monkeypatch):
    monkeypatch.setattr("dslsdp.methods.proofs.block_bounds._ANNOUNCED_SECONDS", 0.1)
    with pytest.raises(dslsdp.DslsdpWarning, match="takes roughly"):
        dslsdp.certify(*wide, gap=0.5)


def test_a_confidence_is_not_settled_for_when_a_proof_is_as_quick():
    X = blobs(700, 2, 4, spread=2.5)[0]
    found = dslsdp.certify(X, dslsdp.fit(X, 4), confidence=0.99)
    assert (found.argument, found.confidence) == ("blocks", None)
    assert found.bounds["confidence"] == found.lower_bound
