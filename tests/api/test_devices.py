"""Scoring on torch's devices. The CPU rounds to half precision as a GPU would."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import dslsdp
from dslsdp.core.scoring import device as devices
from dslsdp.core.scoring.device import DeviceTable, checked_device
from dslsdp.core.scoring.scorer import Scorer
from tests.support.data import blobs
from tests.support.processes import run

torch = pytest.importorskip("torch")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
X = blobs(6000, 48, 40, spread=1.0)[0].astype(np.float32)


@each_device
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from([np.float32, np.float64]),
    trouble=st.sampled_from(["none", "ties", "origin", "column", "row", "centroid", "scale"]),
)
def test_the_nearest_are_those_of_our_own_kernels(device, seed, dtype, trouble):
    rng = np.random.default_rng(seed)
    K, p = rng.choice([1, 3, 8, 9, 200]), rng.choice([1, 7, 130])
    rows, centroids = rng.standard_normal((200, p)), rng.standard_normal((K, p))
    if trouble == "ties":
        centroids[::2] = centroids[0] + 1e-6 * rng.integers(2, size=centroids[::2].shape)
    elif trouble == "origin":
        rows, centroids = rows + 1e6, centroids + 1e6
    elif trouble == "column":
        rows[:, 0], centroids[:, 0] = 1e7 * (rows[:, 0] > 0), 1e7 * (centroids[:, 0] > 0)
    elif trouble == "row":
        rows[:18, 0] = 10.0 ** np.arange(18)
    elif trouble == "centroid":
        centroids[0, 0] = 1e30
    elif trouble == "scale":
        rows, centroids = (own * 10.0 ** (seed % 30 - 15) for own in (rows, centroids))
    rows, ours, theirs = rows.astype(dtype), Scorer(centroids), Scorer(centroids, device=device)
    expected, found = ours.nearest(rows), theirs.nearest(rows)
    assert np.array_equal(found.labels, expected.labels)
    np.testing.assert_allclose(found.distances, expected.distances, rtol=1e-12)
    count, exact = min(3, K), np.sort(cdist(rows, centroids, "sqeuclidean"))
    np.testing.assert_allclose(
        theirs.top(rows, count, exact=True).least, exact[:, :count], rtol=1e-6
    )
    assert K == 1 or (found.margins <= exact[:, 1] * (1 + 1e-9) - exact[:, 0]).all()


@each_device
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), orders=st.sampled_from([0, 1, 12]))
def test_a_bound_is_never_above_its_distance(device, seed, orders):
    rng = np.random.default_rng(seed)
    K, p = rng.choice([2, 40, 300]), rng.choice([1, 30, 2000])
    rows, centroids = (
        (rng.choice([0, 3]) + rng.standard_normal((n, p)))
        * 10 ** rng.uniform(-orders, orders, (n, 1))
        for n in (60, K)
    )
    rows[:2], factors = centroids[:2], 10 ** rng.uniform(-orders, 1, K)
    lower, which = DeviceTable(centroids, factors, checked_device(device)).least(rows, K)
    exact = cdist(rows, centroids, "sqeuclidean") * factors
    held = np.isfinite(lower).all(axis=1)
    assert held[:2].any() or orders > 1
    assert (np.sort(which[held]) == np.arange(K)).all()
    assert (lower[held] <= np.take_along_axis(exact[held], which[held], axis=1)).all()


@each_device
@pytest.mark.parametrize("longest", [1, 1e9])
def test_the_device_settles_ordinary_rows_by_itself(device, longest, monkeypatch):
    centroids = X[:500] * np.append(longest, np.ones(499))[:, None]
    expected = Scorer(centroids).nearest(X).labels
    for name in ("_nearest_in_integers", "_nearest_in_floats"):
        monkeypatch.setattr(Scorer, name, pytest.fail)
    assert np.array_equal(Scorer(centroids, device=device).nearest(X).labels, expected)


@pytest.mark.slow
@each_device
def test_every_job_takes_it(device, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**16)
    ours, theirs = (dslsdp.fit(X, 40, device=own) for own in (None, device))
    assert theirs.inertia == pytest.approx(ours.inertia, rel=1e-3)
    assert np.array_equal(ours.predict(X, device=device), ours.labels)
    assert ours.update(X, device=device).inertia == pytest.approx(ours.update(X).inertia, rel=1e-3)
    model = dslsdp.KMeans(5, random_state=0, device=device).fit(X)
    assert np.array_equal(model.predict(X), model.labels_)
    book = dslsdp.residual_codes(X[:900], [8, 8], beam=2, device=device)
    assert np.array_equal(book.encode(X[:900]), book.codes)
    assert dslsdp.duplicates(X, 0.8, device=device).dropped == pytest.approx(
        dslsdp.duplicates(X, 0.8).dropped, rel=0.02
    )
    assert dslsdp.plan(X, 40, device=device).seconds > 0


@pytest.mark.usefixtures("small_tasks")
def test_the_centroids_are_copied_once_a_pass(monkeypatch):
    result, made, make = dslsdp.fit(X, 9, effort="quick"), [], DeviceTable.__init__
    checked_device("cpu")
    monkeypatch.setattr(DeviceTable, "__init__", lambda *a: made.append(1) or make(*a))
    result.predict(X, device="cpu")
    assert made == [1]


@pytest.mark.filterwarnings("ignore")
def test_no_tensor_is_left_on_another_device():
    """Tensors on "meta" have no values, and cannot be mixed with the CPU's."""
    table = DeviceTable(X[:1000].astype(float), np.ones(1000), torch.device("meta"))
    table._scores = 1
    found = table.on_device(table._augmented(X[:50])[0].to("meta").half(), 9)
    assert [(own.device.type, own.shape) for own in found] == [("meta", (50, 9))] * 2


def test_a_tile_is_bounded_at_a_million_centroids_and_halves_without_memory(monkeypatch):
    centroids, sizes, product = np.arange(10.0**6)[:, None], [], devices._product
    table = DeviceTable(centroids, np.ones(10**6), torch.device("cpu"))

    def within_memory(first, second):
        sizes.append(len(first) * len(second))
        if len(second) > 1500:
            raise torch.OutOfMemoryError
        return product(first, second)

    monkeypatch.setattr(devices, "_product", within_memory)
    monkeypatch.setattr(table, "_scores", 2 * 4096)
    assert table.least(centroids[:2], 3)[1].shape == (2, 3)
    assert sizes[:3] == [2 * 4096, 2 * 2048, 2 * 1024]


def test_a_missing_or_faulty_device_is_refused_before_any_read(monkeypatch):
    monkeypatch.setattr("dslsdp.passes.job._load", pytest.fail)
    for name in ("cuda:99", "gpu"):
        with pytest.raises(dslsdp.DslsdpError, match=f"cannot use the device '{name}'"):
            dslsdp.fit(X, 3, device=name)
    monkeypatch.setattr(devices, "_product", lambda a, b: (a.float() @ b.float().T).bfloat16() / 2)
    with pytest.raises(dslsdp.DslsdpError, match="'cpu:0' gives wrong products"):
        dslsdp.fit(X, 3, device="cpu:0")
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(dslsdp.DslsdpError, match="needs the 'torch' extra"):
        dslsdp.fit(X, 3, device="mps")


def test_each_worker_is_asked(cluster):
    with pytest.raises(dslsdp.DslsdpError, match=r"On 2 of the workers.*cuda:99"):
        dslsdp.fit(X, 3, device="cuda:99", client=cluster.client)


@pytest.mark.slow
def test_torch_is_not_imported_without_a_device():
    script = "import dslsdp, sys; dslsdp.duplicates([[1], [2]]); print('torch' in sys.modules)"
    assert run(sys.executable, "-c", script).stdout == "False\n"
