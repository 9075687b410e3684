"""The 8-bit products, by each instruction set that this machine has and by BLAS."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dslsdp.core.kernels import coding, simd
from dslsdp.core.scoring import quantised
from dslsdp.core.scoring.routes import Routes
from dslsdp.core.scoring.scorer import Scorer
from tests.support.data import nearest

PATHS = {"VNNI": (simd.VNNI,), "AVX-512": (simd.AVX512,), "AVX2": (simd.AVX2,), "BLAS": ()}
each_example = settings(
    max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@pytest.fixture(params=PATHS)
def kinds(request, monkeypatch):
    kinds = PATHS[request.param]
    if not set(kinds) <= set(simd.SUPPORTED):
        pytest.skip(f"this CPU lacks {request.param}")
    monkeypatch.setattr(quantised, "working_kinds", lambda: kinds)
    return kinds


def problem(seed, n=300):
    rng = np.random.default_rng(seed)
    K, p = int(rng.integers(130, 260)), int(rng.integers(127, 200))
    centroids = rng.standard_normal((K, p))
    return rng, 0.3 * centroids[rng.integers(K, size=n)] + rng.standard_normal((n, p)), centroids


def test_every_instruction_set_of_this_cpu_compiles_and_agrees_with_numpy():
    assert quantised.working_kinds() == simd.SUPPORTED


@each_example
@given(
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from([np.float32, np.float64]),
    trouble=st.sampled_from(["none", "origin", "column", "row", "centroid", "ties", "tiny"]),
)
def test_labels_are_the_exact_nearest(kinds, seed, dtype, trouble):
    rng, X, centroids = problem(seed)
    assert (quantised.quantised(centroids) is not None) == bool(kinds)
    if trouble == "origin":
        X, centroids = X + 1e5, centroids + 1e5
    elif trouble == "column":
        X[:, 0], centroids[:, 0] = 1e6 * (X[:, 0] > 0), 1e6 * (centroids[:, 0] > 0)
    elif trouble == "row":
        X[rng.integers(len(X), size=9), 3] = 10.0 ** np.arange(9)
    elif trouble == "centroid":
        centroids[5, 3] = X[7, 3] = 1e9
    elif trouble == "ties":
        centroids[1::3] = centroids[0] + 1e-6 * rng.standard_normal(centroids[1::3].shape)
        centroids[9] = centroids[2]
    elif trouble == "tiny":
        X, centroids = 1e-25 * X, 1e-25 * centroids
    X = X.astype(dtype)
    labels, distances, margins = Scorer(centroids).nearest(X)
    assert np.array_equal(labels, nearest(X, centroids))
    best, second = np.sort([((X - c) ** 2).sum(axis=1) for c in centroids], axis=0)[:2]
    np.testing.assert_allclose(distances, best, rtol=1e-12)
    assert (margins <= second - best + 1e-12 * second).all()


@pytest.mark.parametrize("huge", [0, 1e2])
def test_the_search_has_the_nearest_among_its_candidates(kinds, huge):
    _, X, centroids = problem(0, n=2000)
    X[:, 0], centroids[:, 0] = huge * (X[:, 0] > 0), huge * (centroids[:, 0] > 0)
    found = Scorer(centroids).top(X.astype(np.float32), 3, exact=False)
    assert (found.which == nearest(X, centroids)[:, None]).any(axis=1).all()


@each_example
@given(seed=st.integers(0, 10**6), dtype=st.sampled_from([np.float32, np.float64]))
def test_tight_groups_far_apart_are_told_apart_in_8_bits(kinds, seed, dtype):
    rng, groups = np.random.default_rng(seed), np.arange(768) // 128
    widths = 10 ** rng.uniform(-4, -1, (6, 1))
    centroids = rng.standard_normal((6, 70))[groups] + widths[groups] * rng.random((768, 70))
    X = (centroids + widths[groups] * rng.random((768, 70)))[::3].astype(dtype)
    scorer = Scorer(centroids, Routes(groups, 2))
    if kinds:
        scorer._visit_in_floats = pytest.fail
    assert np.array_equal(scorer.nearest(X).labels, nearest(X, centroids))
    rough = scorer.top(X, 3, exact=False).which
    assert (rough == nearest(X, centroids)[:, None]).any(axis=1).mean() > 0.99


def test_centroids_that_8_bits_would_blur_are_left_to_floating_point():
    _, _, centroids = problem(0)
    centroids[::2, 0] = 1e4
    assert quantised.quantised(centroids) is None


def test_a_kernel_that_gives_wrong_sums_is_not_used(monkeypatch):
    monkeypatch.setattr(quantised.Quantised, "rank", lambda *a: a[4].fill(1) or np.zeros(len(a[1])))
    assert quantised.working_kinds.__wrapped__() == ()


def test_every_float16_is_widened_as_numpy_does_it():
    bits, widened = np.arange(2**16, dtype=np.uint16).reshape(256, 256), np.empty((256, 256), "f4")
    coding.widen_halves(bits.view(np.int16), widened)
    np.testing.assert_array_equal(widened, bits.view(np.float16).astype(np.float32))
