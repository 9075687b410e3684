"""A fit that stops in any stage resumes to the same labels. tests/faults kills real drivers."""

from itertools import count

import numpy as np
import pytest
import zarr

import dslsdp
from dslsdp.methods.fit import run
from dslsdp.methods.fit.moves import SampleMoves
from dslsdp.methods.fit.search import cooled
from tests.support.data import store

pytestmark = pytest.mark.usefixtures("sharded")
X = np.random.default_rng(0).standard_t(8, (6000, 16)).astype(np.float32)


class Stopped(BaseException):
    """Nothing in the package catches it."""


@pytest.fixture
def path(tmp_path):
    return store(tmp_path / "x", X, chunks=(250, 16), compressors=None)


class Stages:
    """The numbers of those that are `run`. That numbered `stop` ends the job once it is done."""

    def __init__(self, monkeypatch):
        self.run, self.names, self.stop, original = [], [], None, run.run_stage

        def watched(fit, state, number):
            self.run.append(number)
            self.names = [stage.name for stage in fit.plan.stages]
            state = original(fit, state, number)
            if number == self.stop:
                self.stop = None
                raise Stopped
            return state

        monkeypatch.setattr(run, "run_stage", watched)


@pytest.fixture
def stages(monkeypatch):
    return Stages(monkeypatch)


def stop(stages, number, *arguments, **options):
    stages.stop = number
    with pytest.raises(Stopped):
        dslsdp.fit(*arguments, **options)
    stages.run.clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"K": 20},
        {"K": 5, "scale": "standard", "weights": 1 + np.arange(len(X)) % 3},
        {"K": 5, "max_passes": 1},
        {"K": 5, "start": X[:5]},
        {"K": 4, "effort": "thorough"},
        {"K": 100, "probes": 1},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_stop_in_each_stage(options, path, stages, tmp_path):
    options = {"effort": "quick"} | options
    expected = dslsdp.fit(path, **options)
    for number in range(len(stages.names)):
        stop(stages, number, path, **options, out=tmp_path / f"{number}")
        result = dslsdp.fit(path, **options, out=tmp_path / f"{number}")
        assert np.array_equal(result.labels, expected.labels)
        assert np.array_equal(result.centroids, expected.centroids)
        assert result.passes <= expected.passes
        # A survey comes again only to draw the sample, which was lost with the workers.
        assert [stages.names[done] for done in stages.run if done < number] in ([], ["survey"])


def test_a_job_that_has_only_to_label_reads_once(path, stages, disk, tmp_path):
    stop(stages, 4, path, 5, effort="quick", out=tmp_path / "out")
    disk.read.clear()
    disk.written.clear()
    result = dslsdp.fit(path, 5, effort="quick", out=tmp_path / "out")
    assert [stages.names[number] for number in stages.run] == ["label"]
    assert (result.passes, disk.passes(path), disk.label_chunks) == (1, 1, 0)


@pytest.mark.slow
def test_a_search_goes_on_from_its_last_step(path, monkeypatch, tmp_path):
    proposed, last, steps = SampleMoves.proposed, None, count()

    def counted(moves, best, rng, discount=0, turn=None):
        if turn is not None and next(steps) == last:  # a round with SDPs
            raise Stopped
        return proposed(moves, best, rng, discount, turn)

    monkeypatch.setattr(SampleMoves, "proposed", counted)
    expected = dslsdp.fit(path, 30)
    whole, last, steps = next(steps), 1, count()
    with pytest.raises(Stopped):
        dslsdp.fit(path, 30, out=tmp_path / "out")
    assert np.array_equal(dslsdp.fit(path, 30, out=tmp_path / "out").labels, expected.labels)
    assert next(steps) == whole + 1


def test_a_search_goes_on_from_any_bold_round(monkeypatch, tmp_path):
    seen, last = [], None
    rows = np.random.default_rng(0).standard_t(3, (9000, 12))

    def watched(bold_rounds):
        seen.append(bold_rounds)
        if bold_rounds == last:
            raise Stopped
        return cooled(bold_rounds)

    monkeypatch.setattr("dslsdp.methods.fit.search.cooled", watched)
    monkeypatch.setattr("dslsdp.methods.fit.pace.SAVE_EVERY", 0)
    monkeypatch.setattr("dslsdp.methods.fit.moves._BY_CHANCE", 0)  # or annealing makes the swaps
    expected, whole = dslsdp.fit(rows, 60), seen.copy()
    assert max(whole) >= 2
    for number in range(1, max(whole) + 1):
        last, out = number, tmp_path / f"{number}"
        with pytest.raises(Stopped):
            dslsdp.fit(rows, 60, out=out)
        last, seen[:] = None, []
        assert np.array_equal(dslsdp.fit(rows, 60, out=out).labels, expected.labels)
        assert seen == whole[number:]


def test_a_damaged_state_costs_only_the_work_so_far(path, stages, tmp_path, caplog):
    stop(stages, 2, path, 3, effort="quick", out=tmp_path / "out")
    (state,) = tmp_path.glob("out/work/*/state")
    state.write_bytes(state.read_bytes()[:-1])
    result = dslsdp.fit(path, 3, effort="quick", out=tmp_path / "out")
    assert "starts afresh" in caplog.text
    assert np.array_equal(result.labels, dslsdp.fit(path, 3, effort="quick").labels)


@pytest.mark.parametrize(("number", "options"), [(2, {}), (4, {}), (2, {"max_passes": 1})])
def test_data_that_changed_meanwhile_is_refused_or_fitted_afresh(
    number, options, path, stages, tmp_path
):
    options = options | {"K": 3, "effort": "quick"}
    stop(stages, number, path, **options, out=tmp_path / "out")
    zarr.open_array(path)[:] = X[::-1]
    with pytest.raises(dslsdp.DslsdpError, match="other data"):
        dslsdp.fit(path, **options, out=tmp_path / "out")
    result = dslsdp.fit(path, **options, out=tmp_path / "out", overwrite=True)
    assert np.array_equal(result.labels, dslsdp.fit(path, **options).labels)
