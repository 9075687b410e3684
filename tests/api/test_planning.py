"""`plan`, `seconds=` and progress, on a clock that only work advances."""

import io
import logging
import re
import sys
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
import zarr

import dslsdp
from dslsdp.cli.main import main
from dslsdp.core.descent import Candidates
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.engine import progress
from dslsdp.methods.fit import budget
from dslsdp.sdp.local_solver import LocalSolver
from dslsdp.sources.zarrs.decoding import ZarrReader
from tests.support.data import blobs, store

K, X = 20, np.random.default_rng(0).permutation(blobs(24_000, 8, 60, spread=3.0)[0]).astype("f4")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Twenty-four chunks, which count as too many for the driver to hold."""
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 64 * 1000)
    monkeypatch.setattr("dslsdp.passes.sample.sample.TASK_NUMBERS", 2**15)
    return store(tmp_path / "x.zarr", X, chunks=(250, 8))


@pytest.fixture
def clock(monkeypatch):
    """One thread, which is about a thousand times slower than the reference core."""
    clock = SimpleNamespace(now=0.0, rows_read=0, reading=2e-5)
    monkeypatch.setattr(budget, "now", lambda: clock.now)

    def charge(owner, name, seconds):
        work = getattr(owner, name)

        def charged(*arguments):
            clock.now += seconds(*arguments)
            return work(*arguments)

        monkeypatch.setattr(owner, name, charged)

    def read(_, region):
        clock.rows_read += (rows := region[0].stop - region[0].start)
        return clock.reading * rows

    charge(ZarrReader, "read", read)
    charge(Scorer, "nearest", lambda _, rows, *__: 2e-5 * len(rows))
    charge(Candidates, "of", lambda _, points, *__: 5e-5 * len(points))
    charge(LocalSolver, "arrange", lambda _, points, K, __: 1e-4 * len(points) + 0.1 * K)
    with dask.config.set(scheduler="sync", num_workers=1):
        yield clock


def timed(clock, *arguments, **options):
    before = clock.now
    return dslsdp.fit(*arguments, **options), clock.now - before


@pytest.mark.parametrize("hold", [0, 0.4])
@pytest.mark.parametrize("options", [{}, {"max_passes": 1}, {"scale": "standard"}])
def test_a_fit_reads_no_more_than_its_plan_says(data, clock, hold, options):
    with dask.config.set({"dslsdp.hold": hold}):
        plan = dslsdp.plan(data, K, effort="quick", **options)
        assert 0 < clock.rows_read < len(X) / 4
        clock.rows_read = 0
        result = dslsdp.fit(data, K, effort="quick", **options)
    assert result.passes <= plan.passes <= result.passes + 1
    assert plan.bytes_read / 2 < clock.rows_read * X[0].nbytes <= plan.bytes_read


def test_the_price_follows_the_storage_and_the_cache(data, clock):
    quick = dslsdp.plan(data, K).seconds
    clock.reading += 100 / len(X)
    assert dslsdp.plan(data, K).seconds - quick == pytest.approx(100, rel=0.01)
    with dask.config.set({"dslsdp.hold": 0}):
        assert 200 < dslsdp.plan(data, K).seconds - quick < 205  # two passes and a pilot


def test_ten_billion_rows_are_priced_before_they_exist(tmp_path):
    zarr.create_array(path := tmp_path / "x", shape=(10**10, 768), chunks=(2**14, 768), dtype="f4")
    few, many = (dslsdp.plan(path, 1000, workers, out=tmp_path / "out") for workers in (10, 1000))
    labelling = [plan.stages[-1].seconds - plan.stages[-1].serial_seconds for plan in (few, many)]
    assert labelling[0] > 30 * labelling[1]
    assert 2 <= many.bytes_read / (10**10 * 768 * 4) <= 3.01
    assert "never written" in many.warnings[0]
    assert "10,000,000,000 rows of 768 columns into 1,000 clusters, on 1,000 workers" in str(many)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_it_warns_of_what_will_hurt(tmp_path):
    def warnings(shape, chunk, K, workers, effort="normal"):
        path = tmp_path / f"{K}-{workers}-{effort}"
        zarr.create_array(path, shape=shape, chunks=(chunk, shape[1]), dtype="f4")
        return " ".join(dslsdp.plan(path, K, workers, effort=effort).warnings[1:])

    assert warnings((10**7, 64), 2**16, 100, 4) == ""
    assert "chunks are tiny" in warnings((10**7, 64), 10, 100, 2)
    assert "will spill" in warnings((10**11, 64), 2**19, 2**20, 1)
    assert "driver is the bottleneck" in warnings((10**11, 64), 2**15, 100, 10_000, "quick")
    assert "will be idle" in warnings((10**11, 64), 2**21, 100, 10_000)


def test_the_store_and_the_workers_memory_count(tmp_path):
    zarr.create_array(path := tmp_path / "x", shape=(10**9, 250), chunks=(2**15, 250), dtype="f4")
    slow = dslsdp.plan(path, 10**5, 100, bandwidth="10MB/s", worker_memory="1GiB", effort="quick")
    assert slow.seconds > 2 * 10**12 / 10**7
    assert slow.core_hours == pytest.approx(slow.seconds * 100 / 3600)
    assert "approximate" in slow.notes[0]
    assert re.findall(r"(\w+) is the bottleneck", " ".join(slow.warnings)) == ["store"]
    assert "and has 1.00 GiB" in " ".join(slow.warnings)
    assert int(slow.chart_values["worker.resources.limits.memory"][:-2]) * 2**30 > slow.worker_bytes
    for text in ("fast", "", " ", "GB/s"):
        with pytest.raises(dslsdp.DslsdpError, match="bandwidth must be a number of bytes"):
            dslsdp.plan(path, 5, bandwidth=text)
    for bits in ("10Gb/s", "10 Gbit/s", "100Mbps", "10Gb"):
        with pytest.raises(dslsdp.DslsdpError, match="is in bits"):
            dslsdp.plan(path, 5, bandwidth=bits)


def test_workers_with_the_memory_of_the_charts_values_do_not_spill(tmp_path):
    zarr.create_array(path := tmp_path / "x", shape=(10**9, 250), chunks=(2**15, 250), dtype="f4")
    small = dslsdp.plan(path, 20_000, 10, worker_memory="2GiB")
    assert "will spill" in " ".join(small.warnings)
    memory = small.chart_values["worker.resources.limits.memory"]
    assert "spill" not in " ".join(dslsdp.plan(path, 20_000, 10, worker_memory=memory).warnings)


def test_bad_options_are_refused_as_a_fit_would():
    with pytest.raises(dslsdp.DslsdpError, match="workers must be a whole number"):
        dslsdp.plan(X, K, workers=0)
    with pytest.raises(dslsdp.DslsdpError, match="only 10 rows"):
        dslsdp.plan(X[:10], K)
    with pytest.raises(dslsdp.DslsdpError, match="start has 5 rows, but K is 20"):
        dslsdp.plan(X, K, start=X[:5])
    with pytest.raises(dslsdp.DslsdpError, match="shape"):
        dslsdp.plan(X, K, method="wsl", init=[0, 1])
    assert "start" not in [stage.name for stage in dslsdp.plan(X, K, start=X[:K]).stages]
    with pytest.raises(TypeError, match="efort"):
        dslsdp.plan(X, K, efort="quick")


@pytest.mark.parametrize("rows", [np.zeros((50, 3)), np.eye(5), np.ones((1, 1))])
def test_odd_data_has_a_price(rows):
    assert 0 < dslsdp.plan(rows, 1).seconds < np.inf


def test_sparse_rows_have_a_price():
    from scipy import sparse

    rows = sparse.random_array((400, 5000), density=0.002, format="csr", random_state=0)
    assert 0 < dslsdp.plan(rows, 5).bytes_read < 400 * 5000


def test_a_plan_goes_by_the_cluster(data, cluster):
    plan = dslsdp.plan(data, K, client=cluster.address)
    more = dslsdp.plan(data, K, 8, client=cluster.address)
    assert (plan.workers, more.workers, more.threads) == (2, 8, 4 * plan.threads)


@pytest.mark.slow
def test_a_time_limit_is_kept_and_its_answer_can_be_had_again(data, clock):
    default, usual = timed(clock, data, K)
    for share, loss in ((1 / 2, 0.02), (1 / 4, 0.1)):
        result, seconds = timed(clock, data, K, seconds=share * usual)
        assert 0.5 < seconds / (share * usual) < 1.15
        assert result.inertia < (1 + loss) * default.inertia
        with dask.config.set({"scheduler": "threads", "num_workers": 2, "dslsdp.hold": 0}):
            again = dslsdp.fit(data, K, effort=result.settings["effort"])
        assert np.array_equal(again.labels, result.labels)


def test_a_short_time_limit_is_not_spent_on_the_sdps_of_the_start(data, clock, monkeypatch):
    arranged, arrange = [], LocalSolver.arrange
    monkeypatch.setattr(LocalSolver, "arrange", lambda *a: arranged.append(a[2]) or arrange(*a))
    dslsdp.fit(data, 300, effort="normal:8:0,9")  # as a limit records it, with nine steps to start
    assert 0 < sum(arranged) < 100


def test_slow_storage_is_read_once_if_twice_would_be_late(data, clock):
    clock.reading = 1000 / len(X)
    with dask.config.set({"dslsdp.hold": 0}):
        result, seconds = timed(clock, data, K, seconds=1500)
    assert (result.passes, seconds < 1500) == (1, True)


def test_a_limit_that_labelling_would_break_is_named_at_the_start(data, clock):
    clock.reading = 1000 / len(X)
    assert "the limit is 100 s" in dslsdp.plan(data, K, seconds=100).warnings[0]
    clock.rows_read = 0
    with pytest.raises(dslsdp.DslsdpWarning, match=r"take about 1\d.* min, and the limit is 100 s"):
        dslsdp.fit(data, K, seconds=100)
    assert clock.rows_read < len(X) / 4


def test_the_log_has_the_stage_the_inertia_and_the_time_left(data, clock, caplog, monkeypatch):
    monkeypatch.setattr(progress, "LOG_EVERY", 0)
    with caplog.at_level(logging.INFO, "dslsdp"):
        result = dslsdp.fit(data, K, effort="quick")
    assert re.search(
        r"search \(stage 3 of \d\): cost of the sample [\d.e+]+, about \S+ s left", caplog.text
    )
    assert "lift: 12 of 24 tasks, about" in caplog.text
    assert f"inertia {result.inertia:.6g}, about" in caplog.text


@pytest.mark.parametrize("notebook", [False, True])
def test_the_bars_have_them_too(data, monkeypatch, notebook):
    class Screen(io.StringIO):
        def isatty(self):
            return not notebook

    ticks = iter(range(10**9))
    monkeypatch.setattr("tqdm.std.time", lambda: next(ticks))
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    if notebook:  # one without widgets, which gets text
        shell = SimpleNamespace(kernel=None, config={})
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    dslsdp.fit(data, K, effort="quick")
    for stage in ("search", "label"):
        assert re.search(
            rf"{stage}: .*(cost of the sample|inertia) [\d.e+]+, about \S+ s left",
            screen.getvalue(),
        )


def test_a_price_says_that_it_counts_the_rows_outside_the_filters(tmp_path, capsys):
    path, said = str(tmp_path / "rows.parquet"), "as if it matched the filters"
    pd.DataFrame({"id": range(500), "vector": list(X[:500])}).to_parquet(path)
    assert said not in repr(dslsdp.plan(path, 4))
    assert said in repr(dslsdp.plan(path, 4, filters=[("id", "<", 50)]))
    assert main(["duplicates", path, "--filters", '[["id", "<", 50]]', "--dry-run"]) == 0
    assert said in capsys.readouterr().out
