"""Weights, the cosine metric, scaling and a start, each against data prepared by hand."""

import pickle
import warnings
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import dslsdp
from tests.support.data import blobs, cost, nearest, same_partition, store

X, _ = blobs(3000, 3, 4, spread=4.0)
COPIES = np.random.default_rng(0).integers(0, 5, 3000)
FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize("sampled", [False, True])
def test_whole_weights_give_the_cost_of_repeated_rows(sampled, request):
    repeated = dslsdp.fit(X.repeat(COPIES, axis=0), 4)
    if sampled:
        request.getfixturevalue("small_sample")
        request.getfixturevalue("small_tasks")
    result = dslsdp.fit(X, 4, weights=COPIES)
    labels = np.asarray(result.labels)
    assert np.array_equal(labels, nearest(X, result.centroids))
    assert result.inertia == pytest.approx(
        COPIES @ ((X - result.centroids[labels]) ** 2).sum(axis=1)
    )
    assert result.inertia == pytest.approx(repeated.inertia, rel=1e-4)
    proof = dslsdp.certify(X, result, weights=COPIES, blocks="none")
    by_hand = dslsdp.certify(X.repeat(COPIES, axis=0), labels.repeat(COPIES), blocks="none")
    assert (proof.inertia, proof.lower_bound) == pytest.approx(
        (by_hand.inertia, by_hand.lower_bound)
    )
    assert (proof.rows, result.sizes.sum()) == (np.count_nonzero(COPIES), 3000)


@pytest.mark.usefixtures("small_sample")
def test_a_few_heavy_rows_that_the_sample_misses_still_count():
    rows, truth = blobs(40_000, 2, 2)
    rows[:3], truth[:3] = rows[:3] - 6, 2
    weights = np.where(truth == 2, 1e5, 1.0)
    labels = np.asarray(dslsdp.fit(rows, 3, weights=weights).labels)
    assert np.sum(labels == labels[0]) < 400


def test_weights_in_every_form(tmp_path):
    expected = dslsdp.fit(X, 4, weights=COPIES, effort="quick").inertia
    np.save(tmp_path / "w.npy", COPIES)
    FRAME.assign(w=COPIES).to_parquet(tmp_path / "t.parquet")
    FRAME.assign(w=COPIES).to_csv(tmp_path / "t.csv")
    wide = store(tmp_path / "x", np.c_[COPIES, X], attributes={"columns": list("wabc")})
    dataset = xr.Dataset({"x": (("row", "band"), X), "w": ("row", COPIES)})
    forms = [(X, form) for form in (COPIES.tolist(), pd.Series(COPIES), da.from_array(COPIES, 700))]
    forms += [(X, tmp_path / "w.npy"), (FRAME.assign(w=COPIES), "w"), (wide, "w"), (dataset, "w")]
    forms += [(tmp_path / "t.parquet", "w"), (tmp_path / "t.csv", "w")]
    for number, (data, weights) in enumerate(forms):
        result = dslsdp.fit(data, 4, weights=weights, effort="quick", out=tmp_path / f"out{number}")
        assert result.inertia == pytest.approx(expected)
        if number < 3:
            with pytest.raises(dslsdp.DslsdpError, match="fitted with weights"):
                dslsdp.certify(data, result)
        else:
            assert dslsdp.certify(data, result, blocks="none") is result.certificate


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        lambda rows: sparse.hstack([sparse.csr_array(rows), sparse.csr_array((len(rows), 3000))]),
    ],
)
@pytest.mark.parametrize("options", [{"metric": "cosine"}, {"scale": "standard"}], ids=str)
def test_a_loaded_result_poses_the_problem_of_data_prepared_by_hand(options, form, tmp_path):
    rows = np.pad(X[::4] * [1, 40, 0.01], ((0, 0), (0, 1)), constant_values=0.7)
    units = np.append(rows[:, :3].std(axis=0), 1)
    prepared = rows / (units if "scale" in options else np.linalg.norm(rows, axis=1)[:, None])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column .* nearly all")
        expected = dslsdp.fit(form(prepared), 3)
        dslsdp.fit(form(rows), 3, out=tmp_path / "out", **options)
    result = dslsdp.load(tmp_path / "out")
    assert np.array_equal(result.labels, expected.labels)
    assert result.inertia == pytest.approx(expected.inertia)
    np.testing.assert_allclose(
        result.centroids[:, :4], expected.centroids[:, :4] * (units if "scale" in options else 1)
    )
    assert np.array_equal(result.predict(form(rows[:50])), expected.labels[:50])
    proof = dslsdp.certify(form(rows), tmp_path / "out", blocks="none")
    assert proof.inertia == pytest.approx(cost(prepared, np.asarray(result.labels)))


def test_a_row_of_zeros_has_no_direction():
    rows = X + 20
    rows[7] = 0
    with pytest.raises(dslsdp.DslsdpError, match="Row 7 is all zeros"):
        dslsdp.fit(rows, 3, metric="cosine")
    labels = dslsdp.fit(rows, 3, metric="cosine", missing="skip").labels
    assert np.flatnonzero(labels == -1).compute().tolist() == [7]


@pytest.mark.usefixtures("small_sample")
def test_a_start_is_never_made_worse(tmp_path):
    first = dslsdp.fit(FRAME, 4, effort="quick", out=tmp_path / "first")
    for start in (
        first,
        tmp_path / "first",
        first.centroids[:, ::-1],
        pd.DataFrame(first.centroids, columns=list("abc")),
    ):
        result = dslsdp.fit(FRAME[list("cba")], 4, start=start)
        assert result.inertia <= first.inertia
        assert result.blocks.solved == 0
    rows, truth = blobs(900)
    assert same_partition(dslsdp.fit(rows, 3, start=np.zeros((3, 5))).labels, truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": COPIES - 1}, r"Row \d+ has the weight -1"),
        ({"weights": np.where(COPIES, 1, np.nan)}, "has the weight nan"),
        ({"weights": 0 * COPIES}, "weight of zero"),
        ({"weights": COPIES[1:]}, "one weight for each row"),
        ({"weights": "mass"}, "'mass', which is neither a column"),
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"metric": "cosine", "scale": "standard"}, "does not apply"),
        ({"start": X[:3]}, "start has 3 rows, but K is 4"),
        ({"start": X[:4, :2]}, "start must be 4 x 3"),
        ({"start": X[:4], "method": "sl"}, "takes the place of the blocks"),
        ({"columns": ["a", "z"]}, "no column 'z'. It has: a, b, c"),
        ({"columns": ["a", "a"]}, "a name twice"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dslsdp.DslsdpError, match=message):
        dslsdp.fit(FRAME, 4, **options)


@pytest.mark.parametrize("job", ["predict", "encode", "pickled", "clusters", "path of clusters"])
def test_no_job_replaces_the_result_that_it_applies(job, tmp_path):
    rows, own = np.random.default_rng(0).standard_normal((40, 3)), tmp_path / "own"
    if job == "encode":
        run = dslsdp.residual_codes(rows, [2], out=own).encode
    elif job == "pickled":
        run = pickle.loads(pickle.dumps(dslsdp.residual_codes(rows, [2], out=own))).encode
    elif job == "predict":
        run = dslsdp.fit(rows, 2, out=own).predict
    else:
        fitted = dslsdp.fit(rows, 2, out=own)
        run = partial(dslsdp.duplicates, clusters=fitted if job == "clusters" else own)
    before = dslsdp.load(own).to_dict()
    (tmp_path / "link").symlink_to(own)
    for out in (own, tmp_path / "link", own / "work"):
        with pytest.raises(dslsdp.DslsdpError, match="overlaps the result that is being applied"):
            run(rows[:9], out=out, overwrite=True)
    run(rows[:9], out=tmp_path / "own2")
    assert dslsdp.load(own).to_dict() == before


def test_ragged_lists_and_bad_counts_are_explained():
    rows, ragged = np.eye(4), [[0, 1], [0], [1], [1]]
    for message, call in [
        ("codes must be", lambda: dslsdp.residual_codes(rows, [2, 2]).decode(ragged)),
        ("clusters must be", lambda: dslsdp.fit(rows, 2).examples(ragged)),
        ("keep must", lambda: dslsdp.duplicates(rows, keep=ragged)),
        ("count must be", lambda: dslsdp.duplicates(rows).examples(count=-1)),
        ("count must be", lambda: dslsdp.duplicates(rows).examples(count=1.5)),
    ]:
        with pytest.raises(dslsdp.DslsdpError, match=message):
            call()
