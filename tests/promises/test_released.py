"""What a release stored still opens, and what it accepted is still accepted."""

import json
import pickle
import re
from pathlib import Path

import fsspec
import numpy as np
import pytest
from sklearn.base import clone

import dslsdp
from tests.promises import record
from tests.support.data import cost

DATA, TRUTH = record.frame(), np.arange(60) // 20
INERTIA = cost(DATA.to_numpy(), TRUTH)
# CHANGELOG.md has the upgrade step for each.
NEW_DEFAULTS = {(name, "method"): "'auto'" for name in ("fit", "KMeans", "SketchLiftKMeans")}
NEW_DEFAULTS |= {
    (name, "missing"): "None"
    for name in ("certify", "Result.predict", "Result.update", "Result.drift")
}


@pytest.fixture(params=[f.parent for f in Path(__file__).parent.glob("*/interface.json")])
def release(request):
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture
def unpickled(release):
    memory = fsspec.filesystem("memory")
    memory.put(str(release / "result"), record.STORE, recursive=True)
    yield lambda name: pickle.loads((release / f"{name}.pickle").read_bytes())
    memory.rm(record.STORE, recursive=True)


@pytest.mark.parametrize("kind", ["store", "result", "stored_result"])
def test_results(kind, release, unpickled):
    result = dslsdp.load(release / "result") if kind == "store" else unpickled(kind)
    assert isinstance(result, dslsdp.Result)
    assert np.array_equal(result.labels, TRUTH)
    assert np.array_equal(result.predict(DATA), TRUTH)
    assert (result.sizes.tolist(), result.columns) == ([20, 20, 20], ("a", "b"))
    assert json.loads(json.dumps(result.to_dict()))["inertia"] == pytest.approx(INERTIA)
    assert dslsdp.certify(DATA, result) is result.certificate
    assert "3 clusters of 60 rows" in repr(result)
    assert "Proved optimal" in result._repr_html_()
    assert result.plot().axes


def test_a_result_without_a_fingerprint_still_knows_its_rows(release, tmp_path):
    result = dslsdp.load(release / "result")
    result.export(tmp_path / "same.csv", DATA)
    changed = DATA.copy()
    changed.iloc[7, 1] += 0.01
    for other in (DATA[::-1].reset_index(drop=True), changed):
        with pytest.raises(dslsdp.DslsdpError, match="not the data that was fitted"):
            result.export(tmp_path / "other.csv", other)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", ["result", "stored_result", "estimator"])
def test_an_old_pickle_saved_again_names_only_its_public_class(kind, unpickled):
    content = pickle.dumps(unpickled(kind))
    assert len(re.findall(rb"dslsdp\.\w", content)) == 1
    assert np.array_equal(pickle.loads(content).predict(DATA), TRUTH)


def test_labels_that_were_pickled_as_a_graph():
    files = list(Path(__file__).parent.glob("*/lazy_result.pickle"))
    assert files
    for file in files:
        assert np.array_equal(pickle.loads(file.read_bytes()).labels, TRUTH)


@pytest.mark.parametrize("ending", ["npy", "parquet", "feather"])
def test_labels_that_were_pickled_as_a_graph_over_a_file(ending):
    content = (Path(__file__).parent / f"eb44b03/lazy_{ending}_result.pickle").read_bytes()
    record.files(DATA)
    assert np.array_equal(pickle.loads(content).labels, TRUTH)
    record.files(DATA + 0.01)
    with pytest.raises(dslsdp.DslsdpError, match="has changed since the fit"):
        np.asarray(pickle.loads(content).labels)


# scikit-learn warns of any pickle from another of its own versions.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_estimator(unpickled):
    model = unpickled("estimator")
    assert np.array_equal(model.predict(DATA), TRUTH)
    assert np.array_equal(model.transform(DATA).argmin(axis=1), TRUTH)
    assert model.score(DATA) == pytest.approx(-INERTIA)
    assert np.array_equal(clone(model).fit(DATA).labels_, TRUTH)
    assert np.array_equal(model.fit(DATA).labels_, TRUTH)


def test_a_certificate_and_a_solution(unpickled):
    certificate, solution = unpickled("certificate"), unpickled("solution")
    assert isinstance(certificate, dslsdp.Certificate)
    assert str(certificate).startswith("Proved optimal")
    assert certificate.to_dict()["lower_bound"] == pytest.approx(INERTIA)
    assert type(solution) is type(dslsdp.solve_sdp(DATA, 3))
    assert (solution.cost, solution.certified) == (pytest.approx(INERTIA), True)


def test_signatures_only_gain_optional_parameters(interface):
    today = record.signatures()
    for name, old in interface["signatures"].items():
        if name == "Result":  # only `fit` and `load` make one
            continue
        old = [[*p[:2], NEW_DEFAULTS.get((name, p[0]), p[2])] for p in old]
        positional = [p for p in old if "POSITIONAL" in p[1]]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in old), name
        assert all(p in old or p[2] is not None for p in today[name]), name


def test_flags_and_config_keys(interface):
    today = record.flags()
    for command, flags in interface["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag])
    assert set(interface["config"]) <= set(record.config_keys())


def test_chart_values(interface, render):
    kinds = {manifest["kind"] for manifest in render(interface["chart"])}
    assert kinds == {"Deployment", "Job", "NetworkPolicy", "Service"}
