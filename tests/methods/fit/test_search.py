"""The start, the sample and the search, on their own and together."""

import dask
import numpy as np
import pytest
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import dslsdp
from dslsdp.core.batch import Batch
from dslsdp.core.descent import descend
from dslsdp.core.points import Points
from dslsdp.core.routing import routes_to
from dslsdp.core.sampling import Importance
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.core.shards.shard import Coding, Shard
from dslsdp.core.shards.steps import labelled
from dslsdp.core.shards.views import Shifted
from dslsdp.engine.pool import Pool
from dslsdp.engine.runner import Engine
from dslsdp.methods.fit import run
from dslsdp.methods.fit.search import best_disjoint
from dslsdp.passes.job import Job
from dslsdp.passes.sample.sample import Sample
from dslsdp.passes.survey import Draw, survey
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support.data import blobs, cost, nearest, same_partition, store


def means(X, labels):
    return np.array([X[labels == k].mean(axis=0) for k in np.unique(labels)])


@pytest.fixture
def after(monkeypatch):
    """By the name of each stage, the state that it gave."""
    found, run_stage = {}, run.run_stage

    def watched(fit, state, number):
        found[fit.plan.stages[number].name] = state = run_stage(fit, state, number)
        return state

    monkeypatch.setattr(run, "run_stage", watched)
    return found


def test_the_start_gives_a_centroid_to_nearly_every_separated_cluster(after):
    X, truth = blobs(6000, 8, 60, spread=30)
    dslsdp.fit(X, 60)
    assert len(set(nearest(after["start"].centroids, means(X, truth)))) >= 54


@pytest.mark.parametrize(
    ("options", "by_blocks"), [({}, False), ({"method": "me-sl"}, True)], ids=["default", "named"]
)
def test_naming_me_sl_above_16_clusters_solves_its_blocks(options, by_blocks):
    X, truth = blobs(2000, 4, 17, spread=30)
    result = dslsdp.fit(X, 17, effort="quick", **options)
    assert (result.blocks.solved > 0, "me-sl" in repr(result)) == (by_blocks, by_blocks)
    assert same_partition(result.labels, truth)


@pytest.mark.parametrize("effort", ["quick", "normal"])
@pytest.mark.parametrize("large", [False, True])
def test_the_search_leaves_a_local_optimum_that_descent_cannot(effort, large, request):
    if large:
        request.getfixturevalue("sharded")
    X, truth = blobs(6000, 16, 30, spread=30)
    stuck = np.where(truth == 1, 0, truth)  # two clusters share a centroid, and one has two
    stuck[(truth == 29) & (X[:, 1] > X[truth == 29, 1].mean())] = 1
    assert not same_partition(descend(Points.centred(X)[0], stuck.copy(), 30).labels, truth)
    assert same_partition(dslsdp.fit(X, 30, effort=effort, start=means(X, stuck)).labels, truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_quick_goes_on_while_swaps_pay_although_its_sdps_did_not(seed):
    rng, truth = np.random.default_rng(seed), np.arange(60_000) % 1500
    X = (100 * rng.standard_normal((1500, 128)))[truth] + rng.standard_normal((60_000, 128))
    X, weights = X.astype(np.float32), rng.lognormal(0, 1.5, len(X))
    assert same_partition(dslsdp.fit(X, 1500, effort="quick", weights=weights).labels, truth)


@pytest.mark.parametrize(("whole", "chosen"), [(5.0, [1, 2]), (7.0, [0])])
def test_a_large_group_gives_way_to_small_ones_only_if_they_gain_more(whole, chosen):
    groups = [np.arange(9), np.arange(3), np.arange(3, 6)]
    assert best_disjoint(groups, np.array([whole, 3.0, 3.0]), 9) == chosen


@pytest.mark.usefixtures("sharded")
def test_a_search_with_no_steps_leaves_no_cluster_for_the_labelling_to_empty():
    X, truth = blobs(6000, 16, 50, spread=30)
    start = np.vstack([means(X, truth), np.full((3, 16), 1e4)])
    result = dslsdp.fit(X, 53, effort="quick:0:", start=start)
    assert (result.blocks.searched, result.blocks.passes) == (0, 1)
    assert result.sizes.min() > 0


@pytest.mark.parametrize("count", [3, 20])
def test_descent_in_shards_reports_its_true_cost_and_does_as_well_as_in_one(count):
    X = np.random.default_rng(0).standard_normal((5000, 10))
    rows = Shard.of(Batch(np.arange(len(X)), X, np.ones(len(X))))
    shards = [rows[at] for at in np.array_split(np.arange(len(X)), count)]
    with Engine() as engine:
        sample = Sample(Pool(engine, here=True), shards, *X.shape, 1.0, Shifted(np.zeros(10)))
        found = sample.assign(sample.centres_at(X[:50], np.empty(0)))
        sample, found = sample.regrouped(found, count)
        while not found.settled:
            found = sample.descend(found, 1e-6 * found.cost)
    whole = Shard.joined([labelled(*own) for own in zip(sample.shards, found.labels, strict=True)])
    assert np.array_equal(np.sort(whole.rows), np.arange(len(X)))
    assert found.cost == pytest.approx(cost(X[whole.rows], whole.labels), rel=1e-5)
    assert found.cost <= 1.005 * descend(Points.centred(X)[0], nearest(X, X[:50]), 50).cost


def test_a_descent_routes_its_rows_once_and_does_nearly_as_well_as_without_routes(monkeypatch):
    X = np.random.default_rng(0).standard_normal((20_000, 6))
    rows, routed, visits = Shard.of(Batch(np.arange(len(X)), X, np.ones(len(X)))), [], Scorer.visits
    shards = [rows[at] for at in np.array_split(np.arange(len(X)), 4)]

    def counted(scorer, values, *arguments):
        routed.append(len(values) * bool(scorer.routes))
        return visits(scorer, values, *arguments)

    def settled(groups):
        with Engine() as engine:
            sample = Sample(Pool(engine, here=True), shards, *X.shape, 1.0, Shifted(np.zeros(6)))
            found = sample.assign(sample.centres_at(X[:600], groups))
            while not found.settled:
                found = sample.descend(found, 1e-4 * found.cost)
        return found.cost

    monkeypatch.setattr(Scorer, "visits", counted)
    assert settled(routes_to(X[:600]).groups) <= 1.005 * settled(np.empty(0))
    assert sum(routed) == len(X)


def test_a_step_in_two_halves_has_no_sums_until_the_rows_are_in_regions():
    X = np.random.default_rng(0).standard_normal((5000, 10))
    rows, labels = Shard.of(Batch(np.arange(len(X)), X, np.ones(len(X)))), nearest(X, X[:500])
    shards = [rows[at] for at in np.array_split(np.arange(len(X)), 8)]
    with Engine() as engine:
        sample = Sample(Pool(engine, here=True), shards, *X.shape, 1.0, Shifted(np.zeros(10)))
        placed = sample.placed(sample.centres_at(X[:500], np.empty(0)))
        sample, regrouped = sample.regrouped(placed, 8)
        found = sample.averaged(regrouped)
    assert sum(change.sums.size for change in placed.labels) == 0
    assert placed.cost == pytest.approx(((X - X[labels]) ** 2).sum())
    assert sum(len(change.sums) for change in found.labels) == 500
    assert found.cost == pytest.approx(cost(X, labels))
    np.testing.assert_allclose(found.centres.centroids, means(X, labels), atol=1e-12)


def test_data_that_the_driver_holds_keeps_its_centroids_however_much_work_it_is(monkeypatch):
    monkeypatch.setattr("dslsdp.methods.fit.work._SHARD_PRODUCTS", 2**16)
    X, truth = blobs(3000, 8, 20, spread=30)
    result = dslsdp.fit(X, 20, effort="quick")
    assert (same_partition(result.labels, truth), result.blocks.passes) == (True, 1)


def test_a_draw_is_unbiased_keeps_costly_rows_and_ignores_the_chunks(monkeypatch):
    rng, n = np.random.default_rng(0), 5000
    X, weights = rng.standard_t(2, (n, 1)), rng.lognormal(0, 1, n)
    importance = Importance.of(Batch(np.arange(500), X[:500], weights[:500]), 3, 0.1, rng)

    def drawn(key):
        with Engine() as engine:
            job = Job(open_source(X, Reading(weights=weights)), engine)
            kept = survey(job, 10, 0, draw=Draw(importance, key, None)).drawn.kept
            return Batch.joined([piece for own in engine.fetch(kept) for piece in own])

    draws, squares = [drawn(key) for key in range(100)], X[:, 0] ** 2
    assert all(np.argmax(weights * squares) in d.rows and len(d.rows) < n / 5 for d in draws)
    sums = [d.weights @ np.c_[np.ones(n), squares][d.rows] for d in draws]
    np.testing.assert_allclose(np.mean(sums, axis=0), [weights.sum(), weights @ squares], rtol=0.02)
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 64 * 700)
    assert np.array_equal(drawn(0).rows, draws[0].rows)
    assert np.array_equal(drawn(0).weights, draws[0].weights)


@pytest.mark.parametrize("coding", [None, Coding(np.zeros(20), 1e-12, True)])
def test_a_sample_that_has_all_the_rows_as_they_are_is_no_copy_of_them(coding):
    X = np.random.default_rng(0).standard_normal((5000, 20), np.float32)
    with Engine() as engine:
        job = Job(open_source(X, Reading()), engine)
        ((piece,),) = engine.fetch(survey(job, 10, 0, draw=Draw(None, 0, coding)).drawn.kept)
    assert np.array_equal(piece.values, X)
    assert np.shares_memory(piece.values, X)


def test_eight_bits_round_each_row_by_its_own_scale():
    rng, origin = np.random.default_rng(0), np.full(64, 1000.0)
    X = rng.standard_normal((200, 64)) * np.geomspace(1e-6, 1e6, 200)[:, None]
    X[0] = 0
    rows = Batch(np.arange(200), X + origin, np.ones(200))
    coded, guarded = (Shard.of(rows, Coding(origin, blur, True)) for blur in (np.inf, 1e-2))
    assert coded.codes.nbytes + coded.values.nbytes < 1.1 * X.size
    errors = np.abs(coded.points().X - X).max(axis=1)
    assert (errors <= np.abs(X).max(axis=1) / 250).all()
    # A row that they would blur is kept as it is.
    assert 50 < guarded.coded.sum() < 150
    assert (((guarded.points().X - X) ** 2).sum(axis=1) < 0.1).all()


@pytest.mark.usefixtures("sharded")
@pytest.mark.parametrize(("gap", "coded"), [(0, True), (1e5, False)])
def test_the_sample_is_in_eight_bits_unless_they_would_blur_it(gap, coded, after):
    X, truth = blobs(9000, 32, 6, spread=5.0)
    X[truth % 2 == 0, 1] += gap
    result = dslsdp.fit(X, 6, effort="quick")
    assert (Shard.joined(after["survey"].sample.shards).coded.mean() > 0.9) == coded
    assert result.inertia <= 1.005 * cost(X, truth)


@pytest.mark.usefixtures("sharded")
def test_first_rows_that_are_unlike_the_rest_do_not_decide_on_eight_bits(after):
    rng = np.random.default_rng(0)
    X = (1 + 1e-3 * rng.standard_normal((5000, 32))).astype(np.float32)
    X[:512] = rng.standard_normal((512, 32))
    dslsdp.fit(X, 4, effort="quick")
    sample = after["survey"].sample
    rows = Shard.joined(sample.shards)
    errors = np.abs(rows.points().X + sample.view.origin - X[rows.rows])
    assert np.median(errors) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("effort", ["quick", "normal"])
@pytest.mark.parametrize("seed", range(10))
def test_rare_clusters_are_found_at_any_scale_in_any_order(seed, effort, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**18)
    monkeypatch.setattr("dslsdp.methods.fit.plan.sample_rows", lambda budget: (40_000, 10_000))
    rng, p, rare = np.random.default_rng(seed), [4, 32][seed // 2 % 2], 3 + 4 * seed
    far = 300 * 10.0**seed * rng.standard_normal(p) + 300 * rng.standard_normal((rare, p))
    centres = np.vstack([30 * rng.standard_normal((8, p)), far])
    truth = np.repeat(np.arange(len(centres)), [15_000] * 8 + [*rng.integers(3, 30, rare)])
    truth = rng.permutation(truth) if seed % 2 else truth
    X = centres[truth] + rng.standard_normal((len(truth), p))
    assert dslsdp.fit(X, len(centres), effort=effort, seed=seed).inertia < 1.02 * cost(X, truth)


@pytest.mark.slow
def test_bold_swaps_lower_the_inertia_of_a_photograph(monkeypatch):
    photograph = load_sample_image("china.jpg")[::2, ::2] / 255
    X = extract_patches_2d(photograph, (4, 4)).reshape(-1, 48)

    def inertia():
        return sum(dslsdp.fit(X, 100, effort="quick", seed=seed).inertia for seed in range(4))

    bold = inertia()
    monkeypatch.setattr("dslsdp.methods.fit.search._DISCOUNT", 0)
    assert bold < 0.999 * inertia()


def uneven_clusters(seed, K, rows):
    """Far apart, at scales that differ a hundredfold. Nine in ten of them have three rows."""
    rng = np.random.default_rng(seed)
    centres = 300 * 100 ** rng.random((K, 1)) * rng.standard_normal((K, 8))
    truth = np.r_[np.repeat(np.arange(K), 3), rng.integers(K // 10, size=rows)]
    return centres[truth] + rng.standard_normal((len(truth), 8)), truth


@pytest.mark.parametrize("seed", range(3))
def test_the_polish_finds_clusters_that_the_coreset_lacked(seed, after, monkeypatch):
    X, truth = uneven_clusters(seed, 300, 20_000)
    monkeypatch.setattr("dslsdp.methods.fit.plan.sample_rows", lambda budget: (len(X), 1500))
    dslsdp.fit(X, 300, effort="quick")
    assert cost(X, nearest(X, after["search"].centroids)) > 2 * cost(X, truth)
    assert cost(X, nearest(X, after["polish"].centroids)) < 1.02 * cost(X, truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_time_limit_that_leaves_the_clusters_far_off_is_named(seed):
    X, truth = uneven_clusters(seed, 300, 8000)
    with pytest.warns(dslsdp.DslsdpWarning, match="may be poor: the time ran out.*more seconds"):
        assert dslsdp.fit(X, 300, seconds=0).inertia > 2 * cost(X, truth)
    noise = np.random.default_rng(seed).standard_normal((8000, 32))
    assert not dslsdp.fit(noise, 100, seconds=0).warnings


@pytest.mark.usefixtures("sharded")
@pytest.mark.parametrize("options", [{"K": 5}, {"K": 100, "probes": 2}], ids=str)
@pytest.mark.parametrize(
    "change", ["chunks", "cache", "threads", pytest.param("workers", marks=pytest.mark.slow)]
)
def test_the_labels_depend_only_on_the_seed(change, options, request, tmp_path):
    X = np.random.default_rng(0).standard_t(8, (9000, 16)).astype(np.float32)
    options, path = options | {"effort": "quick"}, store(tmp_path / "x", X, chunks=(500, 16))
    expected = dslsdp.fit(path, **options)
    if change == "chunks":
        path = store(tmp_path / "other", X, chunks=(3100, 7))
    if change == "workers":
        options["client"] = request.getfixturevalue("cluster").client
    config = {"cache": {"dslsdp.hold": 0.5}, "threads": {"num_workers": 5}}
    with dask.config.set(config.get(change, {})):
        assert np.array_equal(dslsdp.fit(path, **options).labels, expected.labels)
