import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dslsdp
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
@pytest.mark.parametrize("packing", [(1.0, 0.0), (0.3, 0.0), (-0.3, 0.01), np.float32([1, 273.15])])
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


def test_a_view_of_an_h5py_dataset_keeps_its_markers(tmp_path):
    with h5py.File(tmp_path / "x.nc", "w") as file:
        file["v"] = [[1, 2], [3, 4], [-9, 0]]
        file["v"].attrs["nodata"] = -9
        assert means_of(file["v"].astype("f4"), missing="skip") == [2, 3]


@pytest.mark.parametrize("stored", [False, True])
def test_lists_about_bands_are_not_trusted_once_the_bands_are_reordered(stored, tmp_path):
    def picked(order, **attrs):
        bands = xr.DataArray(X, {"band": [1, 2, 3, 4]}, ("row", "band"), "v", attrs).sel(band=order)
        bands.to_zarr(tmp_path, mode="w")
        return values_of(tmp_path if stored else bands)

    assert picked([1, 2, 3, 4], long_name=NAMES)[1] == NAMES
    assert picked([3, 2, 1, 4], long_name=NAMES)[1] is None
    with pytest.raises(dslsdp.DslsdpError, match="scales may not be"):
        picked([3, 2, 1, 4], scales=[1, 2, 3, 4])


@pytest.mark.parametrize("home", ["", "A/1/0"])
def test_dark_pixels_of_an_ome_zarr_with_xarrays_axis_names_are_pixels(home, tmp_path):
    image = zarr.open_group(tmp_path, zarr_format=2)
    image = image.create_group(home) if home else image
    image.attrs["multiscales"] = [{"axes": list("cyx"), "datasets": [{"path": "0"}]}]
    pixels = np.array([[[0, 1], [2, 5]], [[4, 5], [0, 7]]], "u1")
    image.create_array("0", data=pixels, attributes={"_ARRAY_DIMENSIONS": list("cyx")})
    assert means_of(tmp_path, key=f"{home}/0", missing="skip") == [2, 4]
