"""Any options, and then any chain of operations, against plain NumPy. Add each new one here."""

import pickle
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp import DslsdpError

N, K, NAMES = 240, 4, list("abcde")
OPTIONS = {
    "weights": ["w"],
    "filters": [[("lang", "==", "en")]],
    "dimensions": [3],
    "metric": ["cosine"],
    "scale": ["standard"],
    "size_max": [N // K + 2],
    "probes": [2],
    "missing": ["skip"],
    "max_passes": [8],
    "seconds": [0],
}
CLASHES = [("metric", "scale"), ("size_max", "probes")]


def table(seed, gaps):
    rng = np.random.default_rng(seed)
    centres = 2 + 5 * np.eye(K, 5)
    X = centres[rng.choice(K, N, p=[0.4, 0.3, 0.2, 0.1])] + rng.standard_normal((N, 5))
    X[rng.random(N) < 0.05 * gaps, 1] = np.nan
    frame = pd.DataFrame(X, columns=NAMES).assign(id=range(N), w=rng.choice([0, 1, 2.5], N))
    return frame.assign(lang=rng.choice(["en", "de"], N, p=[0.8, 0.2]))


def changed(frame, how):
    if how == "value":
        row = frame.dropna().query("lang == 'en'").index[3]
        return frame.assign(a=frame.a + 1e-7 * (frame.index == row))
    if how == "order":
        return frame.sample(frac=1, random_state=0).reset_index(drop=True)
    return frame.rename(columns={"a": "b", "b": "a"}) if how == "name" else frame


@dataclass
class Case:
    """`result` is of the rows of `frame`, and `first` is the call that made the first result."""

    options: dict
    frame: pd.DataFrame
    result: dslsdp.Result
    first: tuple
    folder: Path
    updated: bool = False

    def as_clustered(self, frame, filtered=True):
        """The rows as distances see them, which of them are kept, and their weights."""
        options = self.options
        X = frame[NAMES[: options.get("dimensions", 5)]].to_numpy()
        kept = ~np.isnan(X).any(axis=1)
        if filtered and "filters" in options:
            kept &= (frame.lang == "en").to_numpy()
        if "metric" in options:
            X = X / np.linalg.norm(X, axis=1, keepdims=True)
        return X, kept, kept * (frame.w.to_numpy() if "weights" in options else 1.0)

    def squares(self, X, result=None):
        result = result or self.result
        scales = 1 if result.scales is None else result.scales
        return (((X[:, None] - result.centroids) * scales) ** 2).sum(axis=2)

    def nearest(self, frame, filtered=True):
        X, kept, _ = self.as_clustered(frame, filtered)
        offsets = 0 if self.result.offsets is None else self.result.offsets
        return np.where(kept, np.argmin(self.squares(X) + offsets, axis=1), -1)

    def check(self):
        (X, kept, weights), labels = self.as_clustered(self.frame), np.asarray(self.result.labels)
        assert np.array_equal(labels >= 0, kept)
        assert np.array_equal(self.result.sizes, np.bincount(labels[kept], minlength=K))
        own = self.squares(X)[np.arange(N), labels]
        assert self.result.inertia == pytest.approx(weights[kept] @ own[kept], rel=1e-9)
        if "size_max" in self.options:
            assert self.result.sizes.max() <= self.options["size_max"]
        else:
            assert np.array_equal(labels, self.nearest(self.frame))

    def path(self, ending=""):
        return Path(tempfile.mkdtemp(dir=self.folder)) / f"out{ending}"


def load(case, _):
    return case if case.updated else replace(case, result=dslsdp.load(case.folder / "fit"))


def pickled(case, _):
    return replace(case, result=pickle.loads(pickle.dumps(case.result)))


def predict(case, how):
    frame, out = changed(case.frame, how), case.path()
    expected = case.nearest(frame, filtered=False)
    assert np.array_equal(case.result.predict(frame, out=out), expected)
    dslsdp.load(out).export(file := case.path(".csv"), frame)
    assert np.array_equal(pd.read_csv(file).cluster, expected)


def export(case, how, **options):
    frame, file = changed(case.frame, how), case.path(".parquet")
    if how:
        with pytest.raises(DslsdpError, match="not the data that was fitted"):
            case.result.export(file, frame, **options)
        assert not file.exists()
        return
    case.result.export(file, frame, **options)
    written, (X, _, weights) = pd.read_parquet(file), case.as_clustered(frame)
    assert np.array_equal(written.cluster, np.asarray(case.result.labels)[written.id])
    own = written[written.cluster >= 0]
    assert np.allclose(own.distance**2, case.squares(X)[own.id, own.cluster])
    assert len(written) == options.get("sample", N)
    assert not options or weights[written.id].all()


def sample(case, how):
    export(case, how, sample=30)


def update(case, how):
    frame = changed(table(99, "missing" in case.options), how)
    if "size_max" in case.options:
        with pytest.raises(DslsdpError, match="size limits cannot be updated"):
            case.result.update(frame)
        return None
    later = case.result.update(frame, effort="quick", out=case.path())
    added = later.changes.rows_now - later.changes.rows_before
    assert added.sum() == np.count_nonzero(case.as_clustered(frame)[2])
    return replace(case, frame=frame, result=later, updated=True)


def drift(case, how):
    frame = changed(case.frame, how)
    found, (X, _, weights), labels = (
        case.result.drift(frame),
        case.as_clustered(frame),
        case.nearest(frame),
    )
    labels, X, weights = (each[weights > 0] for each in (labels, X, weights))
    assert found.rows == len(X)
    assert np.allclose(found.share_now, np.bincount(labels, weights, K) / weights.sum())
    own = case.squares(X)[np.arange(len(X)), labels]
    assert found.mean_distance_now == pytest.approx(np.average(own, weights=weights))


def certify(case, how):
    frame, labels = changed(case.frame, how), np.asarray(case.result.labels)
    X, _, weights = case.as_clustered(frame)
    if (labels[weights > 0] < 0).any():
        with pytest.raises(DslsdpError, match="label"):
            dslsdp.certify(frame, case.result, blocks="none")
        return
    found = dslsdp.certify(frame, case.result, blocks="none")
    assert (case.result.certificate is found) == (not how)
    labels, X, weights = (each[weights > 0] for each in (labels, X, weights))
    X = X * (1 if case.result.scales is None else case.result.scales)
    means = {k: np.average(X[labels == k], 0, weights[labels == k]) for k in set(labels)}
    cost = weights @ ((X - [means[k] for k in labels]) ** 2).sum(axis=1)
    assert found.lower_bound <= found.inertia == pytest.approx(cost)


def rerun(case, how):
    frame, options = case.first
    if how:
        with pytest.raises(DslsdpError, match="already holds a result, of other"):
            dslsdp.fit(changed(frame, how), K, **options)
    else:
        again = dslsdp.fit(frame, K, **options)
        assert np.array_equal(again.labels, dslsdp.load(case.folder / "fit").labels)


def read_alike(case, *names):
    """The keywords that read a frame as the fit did."""
    names = "filters", "dimensions", "missing", *names
    return {"columns": NAMES} | {k: v for k, v in case.options.items() if k in names}


def deduplicate(case, how):
    found = dslsdp.duplicates(case.frame, 0.99, keep="w", clusters=case.result, **read_alike(case))
    frame, file = changed(case.frame, how), case.path(".csv")
    if how:
        with pytest.raises(DslsdpError, match="not the data"):
            found.export(file, frame)
        return
    found.export(file, frame)
    verdicts = pd.read_csv(file)
    assert np.array_equal(verdicts.reason != "skipped", case.as_clustered(frame)[1])
    case.result.export(file := case.path(".csv"), frame, sample=9, without=found)
    assert verdicts.keep[pd.read_csv(file).id].all()


def code(case, _):
    book = dslsdp.residual_codes(
        case.frame, [3, 3], out=case.path(), **read_alike(case, "weights", "metric")
    )
    (X, kept, weights), codes = case.as_clustered(case.frame), np.asarray(book.codes)
    assert np.array_equal(codes[:, 0] >= 0, kept)
    squares = ((X - book.decode(codes))[kept] ** 2).sum(axis=1)
    assert book.error == pytest.approx(np.average(squares, weights=weights[kept]))


OPERATIONS = [load, pickled, predict, export, sample, update, drift, certify, rerun]
OPERATIONS += [deduplicate, code]
STEP = st.tuples(st.sampled_from(OPERATIONS), st.sampled_from(["", "", "value", "order", "name"]))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in OPTIONS.items()}),
    st.integers(0, 9),
    st.lists(STEP, min_size=3, max_size=6),
)
def test_any_chain_of_operations(options, seed, steps):
    for one, other in CLASHES:
        options = {k: v for k, v in options.items() if k != other or one not in options}
    frame = table(seed, "missing" in options)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column .* nearly all the variance")
        call = options | {"columns": NAMES, "effort": "quick", "out": Path(name, "fit")}
        case = Case(options, frame, dslsdp.fit(frame, K, **call), (frame, call), Path(name))
        for operation, how in steps:
            case.check()
            case = operation(case, how) or case
        case.check()
