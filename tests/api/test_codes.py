"""Residual codes, beside an encoder in NumPy."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import dslsdp
from dslsdp.cli.main import main
from dslsdp.core.codebooks import Codebooks
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.support.data import store
from tests.support.driver import SHARDED

RNG = np.random.default_rng(0)
X = (RNG.lognormal(0, 0.5, (9000, 1)) * RNG.standard_normal((9000, 16)) + 5).astype(np.float32)


def searched(row, codebooks, offsets, beam):
    paths = [(0.0, (), row.astype(float))]
    for words, own in zip(codebooks, offsets, strict=True):
        paths = [
            (paid + own[k], (*code, k), left - words[k])
            for paid, code, left in paths
            for k in range(len(words))
        ]
        paths = sorted(paths, key=lambda path: path[0] + path[2] @ path[2])[:beam]
    return paths[0][1]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7]), st.booleans(), st.sampled_from([2, 200]))
def test_codes_are_those_of_a_plain_search(seed, beam, offset, p):
    rng = np.random.default_rng(seed)
    codebooks = [rng.standard_normal((K, p)) for K in rng.choice([2, 5, 60], rng.integers(1, 4))]
    offsets = [offset * rng.standard_normal(len(words)) for words in codebooks]
    rows = rng.standard_normal((12, p))
    expected = [searched(row, codebooks, offsets, beam) for row in rows]
    assert np.array_equal(Codebooks(codebooks, offsets, beam).encode(rows)[0], expected)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(
    "options", [{}, {"beam": 3}, {"balanced": True, "metric": "cosine"}], ids=str
)
def test_a_model_encodes_as_it_did_and_knows_its_error(options, tmp_path):
    rows = X[:2000].copy()
    rows[5, 0] = np.nan
    book = dslsdp.residual_codes(rows, [20, 8, 5], missing="skip", out=tmp_path / "out", **options)
    codes = np.asarray(book.codes)
    for model in (book, dslsdp.load(tmp_path / "out"), pickle.loads(pickle.dumps(book))):
        assert np.array_equal(model.encode(rows[::-1]), codes[::-1])
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True) if "metric" in options else rows
    plain = [
        searched(row, book.codebooks, book.offsets, options.get("beam", 1)) for row in rows[6:60]
    ]
    assert (codes[5].tolist(), codes[6:60].tolist()) == ([-1] * 3, np.array(plain).tolist())
    errors = [np.nanmean(((book.decode(codes[:, :i]) - rows) ** 2).sum(axis=1)) for i in (1, 2, 3)]
    assert book.errors == pytest.approx(errors, rel=1e-5)
    assert all(counts.all() for counts in book.counts)


def test_refitting_beats_clustering_level_by_level():
    rows = load_digits().data
    left = rows.copy()
    for _ in range(3):
        centroids = dslsdp.fit(left, 16).centroids
        left -= centroids[cdist(left, centroids).argmin(axis=1)]
    narrow, wide = (dslsdp.residual_codes(rows, [16] * 3, beam=beam).error for beam in (1, 4))
    assert wide < narrow < 0.99 * (left**2).sum(axis=1).mean()


def test_balanced_codes_are_used_about_equally():
    plain, even = (dslsdp.residual_codes(X, [32, 32], balanced=b).counts for b in (False, True))
    assert np.max(plain) > 1.5 * len(X) / 32
    assert 0.85 < np.min(even) * 32 / len(X) < np.max(even) * 32 / len(X) < 1.15


@pytest.mark.parametrize("n", [1000, 8000])
@pytest.mark.parametrize("p", [2, 32])
def test_rows_of_very_uneven_lengths_get_even_codes_that_beat_the_mean(n, p):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, p)) * rng.lognormal(size=(n, 1))
    book = dslsdp.residual_codes(rows, [16, 16], balanced=True)
    assert 0.8 < np.min(book.counts) * 16 / n <= np.max(book.counts) * 16 / n < 1.25
    assert book.error < rows.var(axis=0).sum()


@pytest.mark.filterwarnings("ignore:.* codes are unused")
def test_balanced_codes_go_by_weight_and_bear_equal_rows():
    weights = np.random.default_rng(0).choice([0, 1, 5], 3000)
    codes = np.asarray(dslsdp.residual_codes(X[:3000], [8], balanced=True, weights=weights).codes)
    assert np.bincount(codes[:, 0], weights) == pytest.approx(weights.sum() / 8, rel=0.15)
    rows = np.vstack([X[:300], X[[0] * 700]])
    book = dslsdp.residual_codes(rows, [8, 8], balanced=True)
    assert book.error < rows.var(axis=0).sum()


@pytest.mark.usefixtures("small_tasks")
def test_unique_ids_number_equal_codes_in_order(monkeypatch):
    monkeypatch.setattr("dslsdp.methods.codes.encoding._BUCKET_ROWS", 500)
    book = dslsdp.residual_codes(X[:3000], [40, 40], unique=True)
    ids = pd.DataFrame(np.asarray(book.codes))
    assert ids[2].tolist() == ids.groupby([0, 1]).cumcount().tolist()
    assert book.colliding == pytest.approx(ids.duplicated([0, 1], keep=False).mean())
    assert book.decode(ids.to_numpy()).shape == (3000, 16)
    monkeypatch.setattr("dslsdp.methods.codes.encoding._COUNTED_CODES", 500)
    assert dslsdp.residual_codes(X[:3000], [40, 40]).colliding == pytest.approx(
        book.colliding, abs=0.03
    )


@pytest.mark.parametrize("change", ["chunks", pytest.param("workers", marks=pytest.mark.slow)])
def test_a_large_job_depends_only_on_the_seed(change, request, tmp_path, monkeypatch):
    for name, value in SHARDED.items():
        monkeypatch.setattr(name, value)
    options = {"levels": [30, 30], "balanced": True, "unique": True}
    expected, path = dslsdp.residual_codes(X, **options), store(tmp_path / "x", X, chunks=(50, 16))
    client = request.getfixturevalue("cluster").client if change == "workers" else None
    with dask.config.set({"dslsdp.hold": 0}):
        book = dslsdp.residual_codes(path, client=client, **options)
    assert np.array_equal(book.codes, expected.codes)


def test_it_reads_twice(tmp_path, monkeypatch):
    """The pilot reads a few runs besides, which is little of so many chunks."""
    for name, value in SHARDED.items():
        monkeypatch.setattr(name, value)
    rows, read, counts = np.tile(X, (8, 1)), ZarrReader._read, []
    path = store(tmp_path / "x", rows, chunks=(250, 16))
    monkeypatch.setattr(ZarrReader, "_read", lambda *a: counts.append(len(x := read(*a))) or x)
    with dask.config.set({"dslsdp.hold": 0}):
        book = dslsdp.residual_codes(path, [9, 9], balanced=True, unique=True)
    assert book.passes == 2
    assert 2 <= sum(counts) / len(rows) < 2.1


class Stopped(BaseException):
    pass


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize(
    ("stop", "spared"),
    [
        ("methods.codes.training._refit", "methods.codes.training._level"),
        ("results.store.RowFolder.write", "methods.codes.training._refit"),
    ],
)
def test_a_stopped_job_resumes(stop, spared, unique, tmp_path, monkeypatch):
    def stopped(*_):
        raise Stopped

    expected = dslsdp.residual_codes(X[:900], [9, 9], unique=unique)
    with monkeypatch.context() as patch:
        patch.setattr(f"dslsdp.{stop}", stopped)
        with pytest.raises(Stopped):
            dslsdp.residual_codes(X[:900], [9, 9], unique=unique, out=tmp_path / "out")
    monkeypatch.setattr(f"dslsdp.{spared}", stopped)
    book = dslsdp.residual_codes(X[:900], [9, 9], unique=unique, out=tmp_path / "out")
    assert np.array_equal(book.codes, expected.codes)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"item_id": 7 * np.arange(300), "vector": list(X[:300])}).to_parquet("x.parquet")
    assert main(["codes", "x.parquet", "--levels", "4,4", "--unique", "-o", "book"]) == 0
    assert "of an even share" in capsys.readouterr().out
    assert main(["export", "book", "x.parquet", "-o", "ids.parquet"]) == 0
    assert main(["predict", "book", "x.parquet", "-o", "again"]) == 0
    ids = pd.read_parquet("ids.parquet").set_index("item_id")
    assert np.array_equal(ids, dslsdp.load("book").codes)
    assert np.array_equal(ids[["code_1", "code_2"]], dslsdp.load("again").codes)


def test_levels_that_have_nothing_left_to_tell_apart_are_named():
    with pytest.warns(dslsdp.DslsdpWarning, match="codes are unused"):
        assert dslsdp.residual_codes(X[:8].repeat(9, axis=0), [8, 4]).error < 1e-9


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        (256, {}, "levels must be a list"),
        ([], {}, "levels must be a list"),
        ([[4, 2], 4], {}, "Each of levels"),
        ([4, 1], {}, "2 or more"),
        ([10**5], {}, "at most 65,536"),
        ([4], {"beam": 0}, "beam must be"),
        ([4, 9], {}, "only 8 distinct rows"),
    ],
)
def test_bad_input_is_refused_before_any_training(levels, options, message, monkeypatch):
    monkeypatch.setattr("dslsdp.api.coding.train", pytest.fail)
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.residual_codes(X[:8].repeat(9, axis=0), levels, **options)
