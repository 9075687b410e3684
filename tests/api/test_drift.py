"""`Result.drift`, against plain NumPy and against rows that are known to be alike or not."""

import json
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dslsdp
from dslsdp.cli.main import main
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.promises import record
from tests.support.data import nearest, store

CENTRES = 4 * np.random.default_rng(0).standard_normal((6, 5))
SHARES = np.array([0.4, 0.25, 0.15, 0.1, 0.07, 0.03])
STORES = sorted(Path(__file__).parents[1].glob("promises/*/result"))


def rows(n, seed, shares=SHARES, spread=1.0):
    rng = np.random.default_rng(seed)
    return CENTRES[rng.choice(6, n, p=shares)] + spread * rng.standard_normal((n, 5))


@pytest.fixture(scope="module")
def fitted():
    return dslsdp.fit(rows(6000, 1), 6)


@pytest.mark.usefixtures("small_tasks")
def test_the_table_is_that_of_plain_numpy(fitted, tmp_path):
    new = rows(1500, 2)
    new[[700, 3]] += [[60], [30]]
    found = fitted.drift(store(tmp_path / "x", new, chunks=(200, 5)))
    labels = nearest(new, fitted.centroids)
    squares = ((new - fitted.centroids[labels]) ** 2).sum(axis=1)
    table = found.to_pandas()
    assert len(found) == len(table) == 6
    assert table.share_now.tolist() == (np.bincount(labels) / 1500).tolist()
    assert table.share_before.tolist() == (fitted.sizes / 6000).tolist()
    assert np.allclose(table.distance_now, pd.Series(squares).groupby(labels).mean())
    assert found.mean_distance_now == pytest.approx(squares.mean())
    assert found.mean_distance_before == pytest.approx(fitted.inertia / 6000)
    far = squares > found.reach**2
    assert found.farthest.tolist() == np.argsort(-squares)[: far.sum()].tolist()
    assert table.outliers.tolist() == np.bincount(labels, far).tolist()
    assert "led by 700, 3, " in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["rows"] == 1500


@pytest.mark.parametrize(
    ("draw", "n", "K"),
    [
        (rows, 6000, 6),
        (lambda n, seed: np.random.default_rng(seed).standard_normal((n, 30)), 1000, 100),
        (lambda n, seed: np.random.default_rng(seed).standard_t(2.5, (n, 2)), 3000, 20),
    ],
    ids=["blobs", "ten rows a cluster", "heavy tails"],
)
def test_rows_like_the_old_have_not_drifted(draw, n, K):
    result = dslsdp.fit(draw(n, 0), K, effort="quick")
    sizes = [1, 10, 100, 1000, 30_000] * 4
    assert not any(result.drift(draw(size, 1 + seed)).drifted for seed, size in enumerate(sizes))
    assert result.drift(draw(n, 0)).verdict.startswith("No drift")


def test_each_kind_of_change_is_named(fitted):
    shares = fitted.drift(rows(3000, 3, SHARES + np.array([-0.06, 0, 0, 0, 0, 0.06])))
    assert shares.drifted
    assert shares.most_changed[0] == nearest(CENTRES[5:], fitted.centroids)[0]
    assert f"shares have changed (cluster {shares.most_changed[0]} has" in shares.verdict
    assert "squared distance is" in fitted.drift(rows(3000, 3, spread=1.1)).verdict
    new = rows(3000, 3, spread=0.9)
    new[:150] = rows(150, 4, spread=2.5)
    assert "fit nowhere" in fitted.drift(new).verdict


def test_it_reads_once(fitted, tmp_path, monkeypatch):
    path, reads, read = store(tmp_path / "x", rows(600, 2)), [], ZarrReader.read
    monkeypatch.setattr(ZarrReader, "read", lambda *a: reads.append(a[1][0]) or read(*a))
    with dask.config.set({"dslsdp.hold": 0}):
        fitted.drift(path)
    assert reads == [slice(0, 600)]


def test_the_problem_is_posed_as_the_fit_posed_it(tmp_path):
    frame = pd.DataFrame(rows(2000, 1) * [1, 1e3, 1, 1, 1], columns=list("abcde"))
    frame["w"] = np.random.default_rng(0).random(2000)
    result = dslsdp.fit(frame, 6, scale="standard", weights="w", out=tmp_path / "out")
    found = result.drift(frame[list("wedcba")])
    assert found.mean_distance_now == pytest.approx(result.inertia / frame.w.sum())
    assert not found.drifted
    with pytest.raises(dslsdp.DslsdpError, match="fitted with weights"):
        result.drift(frame[list("abcde")])
    X = sparse.random_array((300, 50), density=0.3, format="csr", rng=0)
    result = dslsdp.fit(X, 3, metric="cosine")
    assert result.drift(7 * X).mean_distance_now == pytest.approx(result.inertia / 300)


def test_rows_that_are_all_at_their_centroids():
    X = np.repeat([[0.1, 3.0], [0.7, 1.0]], 50, axis=0)
    result = dslsdp.fit(X, 2, scale="standard")
    assert not result.drift(X).drifted
    assert result.drift(X + 1e-3).drifted


def test_rows_that_do_not_suit_are_refused(fitted):
    with pytest.raises(dslsdp.DslsdpError, match="has 4 columns"):
        fitted.drift(np.zeros((5, 4)))
    with pytest.raises(dslsdp.DslsdpError, match="Every row"):
        fitted.drift(np.full((5, 5), np.nan), missing="skip")
    with pytest.raises(dslsdp.DslsdpError, match="seen 6,000 rows, and old has 10"):
        fitted.drift(rows(5, 0), old=rows(10, 0))


@pytest.mark.parametrize("path", STORES, ids=lambda path: path.parent.name)
def test_earlier_formats(path):
    result, old = dslsdp.load(path), record.frame()
    assert not result.drift(old).drifted
    alone, measured = result.drift(old + 3), result.drift(old + 3, old=old)
    assert alone.drifted
    assert measured.distance_before @ result.sizes == pytest.approx(result.inertia)
    assert measured.outliers.sum() > 0


def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dslsdp.fit(rows(2000, 1), 6, out="fit")
    np.save("new.npy", rows(500, 2, spread=2))
    before = Path("fit/zarr.json").read_bytes()
    assert main(["drift", "fit", "new.npy", "--report", "drift.html", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["drifted"]
    assert said["verdict"] in Path("drift.html").read_text()
    assert Path("fit/zarr.json").read_bytes() == before
    assert main(["drift", "fit", "new.npy", "--report", "new.npy", "--overwrite"]) == 1
    assert "not a dslsdp report" in capsys.readouterr().err


@pytest.mark.parametrize("per_cluster", [10, 30, 300])
def test_wide_rows_like_the_old_have_not_drifted(per_cluster):
    """Small clusters' centroids are noisy, so new rows are nearer to those of large ones."""
    rng = np.random.default_rng(per_cluster)
    topics = rng.standard_normal((12, 256))

    def draw(n, shares=None):
        return topics[rng.choice(12, n, p=shares)] + 1.5 * rng.standard_normal((n, 256))

    result = dslsdp.fit(draw(30 * per_cluster), 30, effort="quick", metric="cosine")
    assert sum(result.drift(draw(2000)).drifted for _ in range(20)) <= 1
    assert "shares have changed" in result.drift(draw(2000, [0.45] + [0.05] * 11)).verdict


def test_rows_that_came_nearer_have_drifted(fitted):
    assert "nearer to the centroids" in fitted.drift(rows(3000, 3, spread=0.8)).verdict


def test_shares_go_by_weight_and_rows_of_no_weight_count_for_nothing():
    old, new = rows(6000, 1), rows(3000, 2)
    weights = np.random.default_rng(0).lognormal(size=9000)
    result = dslsdp.fit(old, 6, weights=weights[:6000])
    plain = result.drift(new, weights=weights[6000:])
    assert not plain.drifted
    padded = np.vstack([new, np.full((2000, 5), 50)]), np.pad(weights[6000:], (0, 2000))
    assert result.drift(padded[0], weights=padded[1]).to_dict() == plain.to_dict()
    heavy = weights[6000:] * np.where(nearest(new, result.centroids) == 0, 5, 1)
    assert "shares have changed" in result.drift(new, weights=heavy).verdict


def test_centroids_that_a_few_heavy_rows_hold_are_no_sign_of_drift():
    weights = np.ones(6000)
    weights[:12] = 1000
    result = dslsdp.fit(rows(6000, 1), 6, weights=weights)
    found = result.drift(rows(3000, 2), weights=np.ones(3000))
    assert found.mean_distance_now > 1.3 * found.mean_distance_before
    assert "mean squared distance" not in found.verdict
    wider = result.drift(rows(3000, 2, spread=3.0), weights=np.ones(3000))
    assert "mean squared distance" in wider.verdict
