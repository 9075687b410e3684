"""The stages of the default fit, each on its own."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from dslsdp.core.default.split_merge import SplitMergeCosts
from dslsdp.core.descent import descend
from dslsdp.core.nearest import Nearest
from dslsdp.core.points import Points
from dslsdp.core.sampling import Sensitivity
from dslsdp.engine.runner import Engine
from dslsdp.methods.default.hierarchical import hierarchical_start
from dslsdp.methods.default.polish import boundary_request, polish, run_steps
from dslsdp.methods.default.search import search
from dslsdp.methods.efforts import EFFORTS
from dslsdp.methods.planning import set_up
from dslsdp.passes.job import Job
from dslsdp.passes.lift import lift
from dslsdp.passes.parallel_descent import Clusters, descend_all, descend_some, localise
from dslsdp.passes.sampling import Draw, Drawn
from dslsdp.settings import Settings
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs, cost, nearest, same_partition
from tests.support.driver import SHARDED


@contextmanager
def prepared(X, K, **options):
    with Engine() as engine:
        job = Job(open_source(X, Reading()), engine)
        yield set_up(job, replace(Settings(K), **options), None)


def test_the_hierarchical_start_gives_a_centroid_to_nearly_every_separated_cluster():
    X, truth = blobs(6000, 8, 60, spread=30)
    with prepared(X, 60) as setup:
        centroids = hierarchical_start(setup).labeller.centroids
    means = np.array([X[truth == k].mean(axis=0) for k in range(60)])
    assert len(set(nearest(centroids, means))) >= 54


@pytest.mark.parametrize("fully", [False, True])
def test_the_search_leaves_a_local_optimum_that_descent_cannot(fully):
    X, truth = blobs(3000, 4, 30, spread=30)
    with prepared(X, 30) as setup:
        order = setup.sample.batch.rows
        X, truth = X[order], truth[order]
        stuck = np.where(truth == 1, 0, truth)  # two clusters share a centroid, and one has two
        stuck[(truth == 29) & (X[:, 1] > X[truth == 29, 1].mean())] = 1
        assert not same_partition(descend(Points.centred(X)[0], stuck, 30).labels, truth)
        assert same_partition(search(setup, setup.rows, stuck, fully).labels, truth)


@pytest.mark.parametrize("sharded", [False, True])
def test_a_search_with_no_descent_leaves_no_cluster_for_the_lift_to_empty(monkeypatch, sharded):
    for name, value in SHARDED.items() if sharded else ():
        monkeypatch.setattr(name, value)
    monkeypatch.setattr(SplitMergeCosts, "swaps", lambda *_: [])
    monkeypatch.setitem(EFFORTS, "quick", replace(EFFORTS["quick"], descent_work=0))
    X, truth = blobs(5000, 10, 50, spread=30)
    with prepared(X, 53, effort="quick") as setup:
        order = (setup.sample.on_workers or setup.sample.batch).rows
        X, labels = X[order], truth[order]
        labels[::25] = 50 + np.arange(200) % 3  # three clusters of rows from everywhere

        def used(labels):
            return len(set(nearest(X, np.array([X[labels == k].mean(axis=0) for k in range(53)]))))

        localise(setup.rows, labels, 53)
        assert (len(setup.rows.parts) > 1) == sharded
        found = search(setup, setup.rows, labels, fully=False).labels
    assert (used(labels), used(found)) == (50, 53)
    assert np.count_nonzero(found != labels) <= 203


def test_descent_in_parts_reports_its_true_cost_and_does_as_well_as_in_one(monkeypatch):
    for name, value in SHARDED.items():
        monkeypatch.setattr(name, value)
    X = np.random.default_rng(0).standard_normal((5000, 10))
    with prepared(X, 50) as setup:
        X = X[setup.sample.on_workers.rows]
        start = nearest(X, X[:50])
        localise(setup.rows, start, 50)
        assert len(setup.rows.parts) > 1
        found = descend_all(setup.rows, start, 50, 1e-6, 100)
    assert found.cost == pytest.approx(cost(X, found.labels), rel=1e-5)
    assert found.cost <= 1.005 * descend(Points.centred(X)[0], start, 50).cost


@pytest.mark.usefixtures("small_sample")
def test_a_polishing_pass_gains_more_than_a_lloyd_step():
    X = np.random.default_rng(0).standard_normal((20_000, 3))
    centroids, lloyd = X[:6], []
    for _ in range(30):
        labels = nearest(X, centroids)
        centroids = np.array([X[labels == k].mean(axis=0) for k in range(6)])
        lloyd.append(cost(X, labels))
    with prepared(X, 6) as setup:

        def steps():
            return (yield from polish(setup, (yield boundary_request(setup, X[:6]))))

        (last,) = run_steps(setup.job, [steps()])
        assert last.totals.cost < lloyd[setup.job.engine.reductions["lift"] - 1]


def test_a_boundary_has_only_the_rows_with_the_least_margins():
    X = np.random.default_rng(0).standard_normal((4000, 3))
    with prepared(X, 4) as setup:
        rows = lift(setup.job, boundary_request(setup, X[:4])).selection.rows
    best, second = np.sort([((X - c) ** 2).sum(axis=1) for c in X[:4]], axis=0)[:2]
    assert len(rows) == pytest.approx(1000, rel=0.1)
    assert set(rows) == set(np.argsort(best / second)[-len(rows) :])


def test_a_draw_is_unbiased_keeps_costly_rows_and_ignores_the_chunks():
    rng, n = np.random.default_rng(0), 5000
    weights, distances = rng.lognormal(0, 1, n), rng.pareto(1.5, n)
    labels, total = rng.integers(3, size=n), float(weights @ distances)
    sensitivity = Sensitivity.of(330, total, np.bincount(labels, weights), n)

    def drawn(key, chunks):
        draw, each = Draw(300, key, sensitivity), np.array_split(np.arange(n), chunks)
        parts = [draw(at, weights[at], Nearest(labels[at], distances[at], at)) for at in each]
        return Drawn.joined(parts, 300)

    assert np.array_equal(drawn(0, 1).rows, drawn(0, 7).rows)
    draws = [drawn(key, 3) for key in range(200)]
    assert all(np.argmax(weights * distances) in d.rows and len(d.rows) <= 300 for d in draws)
    sums = [(d.weights * d.stands_for) @ np.c_[np.ones(n), distances][d.rows] for d in draws]
    np.testing.assert_allclose(np.mean(sums, axis=0), [weights.sum(), total], rtol=0.015)


@pytest.mark.parametrize("absent", [0, 49])
def test_descent_in_parts_where_a_cluster_has_no_row_that_may_move(absent, monkeypatch):
    for name, value in SHARDED.items():
        monkeypatch.setattr(name, value)
    X = np.random.default_rng(0).standard_normal((5000, 10))
    with prepared(X, 50) as setup:
        X = X[setup.sample.on_workers.rows]
        labels = nearest(X, X[:50])
        labels[labels == absent] = 1
        sizes = np.bincount(labels, minlength=50)
        means = np.array(
            [X[labels == k].mean(axis=0) if sizes[k] else X[0] + 99 for k in range(50)]
        )
        localise(setup.rows, labels, 50, means)
        assert len(setup.rows.parts) > 1
        ((moved, gain),) = descend_some([Clusters(setup.rows, labels, means, sizes + 5.0)], 0.0, 3)
    assert gain > 0
    np.testing.assert_allclose(moved[absent], means[absent])
