import logging
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.metrics import silhouette_score

import dslsdp
from dslsdp.errors import DslsdpWarning
from tests.support.data import blobs, nearest


@pytest.mark.parametrize("sampled", [False, True])
def test_each_fit_is_nearly_as_good_as_a_separate_one(sampled, request, caplog):
    X, _ = blobs(1900, 3, 5, spread=6.0)
    separate = {K: dslsdp.fit(X, K).inertia for K in (1, 3, 5, 7)}
    if sampled:
        request.getfixturevalue("small_sample")
    with caplog.at_level(logging.INFO, "dslsdp"):
        swept = dslsdp.sweep(X, range(8, 0, -1))
    assert (list(swept.results), swept.suggested) == (list(range(1, 9)), 5)
    assert all(a.inertia >= b.inertia for a, b in pairwise(swept.results.values()))
    for K, inertia in separate.items():
        assert swept.results[K].inertia <= inertia * 1.01
        assert np.array_equal(swept.results[K].labels, nearest(X, swept.results[K].centroids))
    passes = [record.getMessage().partition(":")[0] for record in caplog.records]
    assert passes.count("survey") == 1
    assert passes.count("lift") <= 14
    if not sampled:
        labels = np.asarray(swept.results[3].labels)
        assert swept.silhouettes[3] == pytest.approx(silhouette_score(X, labels), abs=1e-5)
        assert swept.plot().axes[0].lines[0].get_ydata()[2] == swept.results[3].inertia
        pyplot.close("all")


@pytest.mark.parametrize("spreads", [[1], [1, 1], [3, 1, 1, 0.1], [1] * 30], ids=len)
def test_one_gaussian_has_no_k(spreads):
    X = np.random.default_rng(0).standard_normal((1500, len(spreads))) * spreads
    swept = dslsdp.sweep(X, range(2, 9), effort="quick")
    assert swept.suggested is None
    assert "no clear clusters" in repr(swept)


@pytest.mark.parametrize(
    ("name", "Ks", "K"),
    [("s1", range(2, 26), 15), ("unbalance", range(2, 21), 8), ("a3", range(40, 61), 50)],
)
def test_the_published_k_is_suggested(name, Ks, K, public):
    assert dslsdp.sweep(public(name)["X"], Ks).suggested == K


@pytest.mark.parametrize("Ks", [3, [], range(1, 10**9), [2, 0]])
def test_bad_values_of_k(Ks):
    with pytest.raises(dslsdp.DslsdpError, match="K must be"):
        dslsdp.sweep(blobs()[0], Ks)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "K"), [(2, 5), (2, 200), (64, 400)])
def test_the_silhouette_is_that_of_all_the_rows(p, K):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((K, p))[rng.integers(K, size=6000)] + rng.standard_normal((6000, p))
    swept = dslsdp.sweep(rows, [K], effort="quick")
    true = silhouette_score(rows, np.asarray(swept.results[K].labels))
    assert swept.silhouettes[K] == pytest.approx(true, abs=0.015)


def test_a_result_with_routed_labels_predicts_them(monkeypatch):
    monkeypatch.setattr("dslsdp.settings.LARGEST_EXACT_K", 20)
    X = np.random.default_rng(0).standard_normal((2000, 4))
    results = dslsdp.sweep(X, [10, 200], effort="quick").results
    assert np.array_equal(results[200].predict(X), results[200].labels)
    assert [result.settings["probes"] for result in results.values()] == [None, 8]


def test_each_result_keeps_the_warnings():
    X = np.random.default_rng(0).standard_normal((500, 3)) * [1e6, 1, 1]
    with pytest.warns(DslsdpWarning, match="nearly all the variance") as caught:
        results = dslsdp.sweep(X, [2, 3]).results
    assert results[2].warnings == results[3].warnings == tuple(str(w.message) for w in caught)
