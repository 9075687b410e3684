"""Each private name that is used of another library: these fail when that library changes."""

import dask.array as da
import h5py
import numba
import numpy as np
import pytest
import xarray as xr
import zarr

from dslsdp.core.kernels import scoring
from dslsdp.core.kernels.numba_internals import load_from_cache, uncounted
from dslsdp.engine import distributed_internals
from dslsdp.sources.internals import of_dask, of_h5py, of_xarray
from tests.support.data import store
from tests.support.processes import Cluster, kill, wait_until

X = np.arange(12.0).reshape(6, 2)


def test_numba_loads_a_kernel_without_its_compiler():
    scoring.measure.compiled("d")
    assert load_from_cache(scoring.measure._with_cache(), scoring.measure.signatures["d"])
    assert not load_from_cache(object(), ())


def test_numba_can_leave_out_its_counts_of_references():
    assert not numba.njit(**uncounted())(lambda X: X[0][0])(X)
    with pytest.raises(numba.core.errors.NumbaError, match="NRT"):  # so it can make no array
        numba.njit(**uncounted())(lambda X: X.copy()[0, 0])(X)


def test_dask_shows_the_zarr_array_in_a_graph(tmp_path):
    array = zarr.open_array(store(tmp_path / "x", X))
    values = of_dask.values_in_graph(da.from_zarr(array) + 1)
    assert [found for value in values for found in of_xarray.innermost(value)] == [array]
    assert of_dask.values_in_graph(object()) == []


def test_dask_fuses_blockwise_steps():
    array = (da.ones(8, chunks=4) + 1) * 2
    assert list(of_dask.fused_graph(array, [(array.name, 0)])) == [(array.name, 0)]


def test_h5py_shows_the_dataset_behind_a_view(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", data=X)
        assert of_h5py.behind_view(dataset.astype("f4")) is dataset


def test_xarray_shows_the_zarr_array_behind_a_variable(tmp_path):
    xr.Dataset({"x": (("row", "band"), X)}).to_zarr(tmp_path / "x", consolidated=False)
    variable = xr.open_zarr(tmp_path / "x", consolidated=False, chunks=None)["x"].variable
    (array,) = of_xarray.innermost(of_xarray.behind_variable(variable))
    assert np.array_equal(array[:], X)


def test_distributed_tells_a_task_and_an_asynchronous_client(cluster):
    assert cluster.client.submit(distributed_internals.in_task, pure=False).result()
    assert not distributed_internals.in_task()
    assert vars(cluster.client)["_asynchronous"] is False


@pytest.mark.slow
def test_distributed_restarts_a_task_whose_only_worker_died(tmp_path):
    with Cluster(tmp_path, workers=1) as own:
        workers = list(own.client.nthreads())
        kill(own.workers[0])
        wait_until(lambda: not own.client.nthreads())
        future = own.client.submit(abs, -1, workers=workers, allow_other_workers=True)
        wait_until(
            lambda: own.client.run_on_scheduler(
                lambda dask_scheduler: len(dask_scheduler.unrunnable)
            )
        )
        own.add_worker()
        # Again and again, as a job does: a worker is listed a moment before it takes tasks.
        wait_until(lambda: distributed_internals.restart_stranded(own.client) or future.done(), 30)
        assert future.result() == 1
