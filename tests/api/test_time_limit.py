"""`certify(seconds=)` ends in time, on a clock that only the solver's steps advance."""

from itertools import count
from types import SimpleNamespace

import dask
import numpy as np
import pytest

import dslsdp
from dslsdp.core.threads import check_cancelled
from dslsdp.sdp import admm, bounds, deadline, tightening
from dslsdp.sdp.cuts import Cuts
from dslsdp.sdp.problem import Problem
from tests.support.data import blobs, nearest

X = np.random.default_rng(0).standard_normal((900, 6))


@pytest.fixture
def clock(monkeypatch):
    """A machine that is four or five times slower than the one that the estimates are for."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(deadline, "clock", lambda: clock.now)

    def charge(owner, name, seconds):
        work = getattr(owner, name)

        def charged(*arguments):
            clock.now += seconds(*arguments)
            return work(*arguments)

        monkeypatch.setattr(owner, name, charged)

    charge(tightening, "guess", lambda problem, _: 3e-7 * len(problem.e) ** 2)
    charge(admm, "Iterate", lambda problem, *_: 4e-7 * len(problem.e) ** 2)
    charge(admm, "projected", lambda W, _, K: 2e-9 * W.size * (10 + K))
    charge(Cuts, "renew", lambda _, V, *__: 1e-9 * len(V) ** 3)
    charge(Problem, "lower_bound", lambda problem, *_: 6e-10 * len(problem.e) ** 3)
    charge(bounds.linalg, "eigvalsh", lambda matrix: 1e-10 * len(matrix) ** 3)
    with dask.config.set(scheduler="sync", num_workers=1):
        yield clock


@pytest.mark.parametrize(
    ("K", "seconds", "options"),
    [
        (5, 2.0, {"block_size": 900}),
        (5, 2.0, {"block_size": 450}),
        (5, 1.0, {}),
        (5, 1.5, {"confidence": 0.9, "block_size": 300}),
        (60, 1.5, {"blocks": "all"}),
    ],
)
def test_it_ends_in_time_with_a_bound(clock, K, seconds, options):
    found = dslsdp.certify(X, nearest(X, X[:K]), seconds=seconds, **options)
    assert seconds / 2 < clock.now <= 1.1 * seconds
    assert 0 < found.bounds.get("confidence", found.bounds.get("blocks")) < found.inertia
    assert found.advice == "More time may tighten the gap."


def test_a_block_too_large_for_the_time_is_made_smaller(clock):
    rows = np.random.default_rng(0).standard_normal((3000, 6))
    with pytest.warns(dslsdp.DslsdpWarning, match="3,000 rows cannot be solved in 1.00 s"):
        found = dslsdp.certify(rows, nearest(rows, rows[:5]), seconds=1, block_size=3000)
    assert clock.now <= 1.1
    assert found.bounds["blocks"] > 0


def test_clusters_too_many_for_the_time_are_not_begun(clock):
    rows = np.random.default_rng(0).standard_normal((4000, 6))
    with pytest.warns(dslsdp.DslsdpWarning, match="No bound from blocks can finish"):
        dslsdp.certify(rows, nearest(rows, rows[:500]), seconds=1, blocks="all")
    assert clock.now <= 1


@pytest.mark.filterwarnings("ignore:No bound from blocks")
def test_eigenvalues_that_there_is_no_time_for_are_done_without(clock):
    rows, truth = blobs(1400, 1200, 2)
    assert dslsdp.certify(rows, truth, seconds=0.01).bounds["spectral"] == 0 == clock.now
    assert dslsdp.certify(rows, truth, blocks="none").bounds["spectral"] > 0


def test_a_search_is_left_at_the_deadline(clock):
    with deadline.until(2.5):
        for _ in range(10):
            clock.now += 1
            check_cancelled()
    check_cancelled()
    assert clock.now == 3


def test_a_vacuous_bound_says_so_and_names_what_would_help(clock):
    rows = np.random.default_rng(0).standard_normal((60_000, 12))
    with pytest.warns(dslsdp.DslsdpWarning, match="No bound from blocks can finish"):
        found = dslsdp.certify(rows, nearest(rows, rows[:40]), seconds=0.5)
    assert found.verdict.startswith("Nothing could be proved")
    assert "blocks" not in found.bounds
    assert "confidence=0.99" in found.advice


def test_the_progress_bar_shows_the_gap(clock, capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", count().__next__)
    dslsdp.certify(X, nearest(X, X[:5]), seconds=1, progress=True)
    assert "gap " in capsys.readouterr().err
