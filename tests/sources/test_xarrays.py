import h5py
import numpy as np
import pytest
import xarray as xr

from tests.support.data import blobs
from tests.support.reading import means_of, values_of

X, _ = blobs(600, 4)
NAMES = ("red", "green", "blue", "nir")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("dtype", ["S", object])
def test_names_that_are_bytes_are_names(dtype, tmp_path):
    bands = xr.DataArray(X, {"band": np.array(NAMES, "S").astype(dtype)}, ("row", "band"), "v")
    bands.to_zarr(tmp_path / "x", zarr_format=2)
    assert values_of(bands)[1] == values_of(tmp_path / "x")[1] == NAMES


def test_variables_that_are_numbered():
    bands = xr.DataArray(X, {"band": [1, 2, 3, 4]}, ("row", "band")).to_dataset("band")
    np.testing.assert_allclose(means_of(bands, columns=["3", "1"]), X[:, [2, 0]].mean(axis=0))


@pytest.mark.parametrize("stored", ["f4", "f8"])
@pytest.mark.parametrize("packing", [(1.0, 0.0), (0.3, 0.0), (-0.3, 0.01)])
@pytest.mark.parametrize(
    ("attrs", "odd"),
    [({"nodata": -9999.9}, -9999.9), ({"nodata": 1e20}, 1e20), ({"valid_range": [0, 0.1]}, 0.11)],
)
def test_markers_and_limits_of_floats_that_xarray_has_unpacked(stored, packing, attrs, odd):
    values, (scale, offset) = np.array([[0, 0.1], [0.1, 0.05], [odd, 0]], stored), packing
    attrs = attrs | {"scale_factor": scale, "add_offset": offset}
    decoded = xr.decode_cf(xr.Dataset({"v": (("row", "band"), values, attrs)}))
    np.testing.assert_allclose(means_of(decoded, missing="skip"), decoded.v[:2].mean("row"), 1e-5)


def test_netcdf_attributes_that_h5py_gives_as_bytes(tmp_path):
    with h5py.File(tmp_path / "x.nc", "w") as file:
        file["v"] = np.full((4, 2), 200, "u1").view("i1")
        file["v"].attrs["_Unsigned"] = np.bytes_("true")
        assert means_of(file["v"]) == [200, 200]
