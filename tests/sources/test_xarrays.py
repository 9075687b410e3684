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


@pytest.mark.parametrize("view", ["f4", "f8"])
@pytest.mark.parametrize(
    ("values", "attrs", "mean"),
    [
        (np.float32([2, -9.9]), {"nodata": -9.9}, 2),
        (np.float64([2, -9.9]), {"nodata": -9.9}, 2),
        (np.float64([0.7, 0.1]), {"valid_min": 0.7}, pytest.approx(0.7)),
        (np.int8([-56, -56]), {"_Unsigned": "true"}, 200),
        (np.int16([500, 2000]), {"scale_factor": 0.01, "valid_range": [0.0, 10]}, 5),
    ],
)
def test_a_view_of_an_h5py_dataset_keeps_its_meaning(view, values, attrs, mean, tmp_path):
    with h5py.File(tmp_path / "x.nc", "w") as file:
        file["v"] = values[:, None]
        file["v"].attrs.update(attrs)
        assert means_of(file["v"].astype(view), missing="skip") == [mean]


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("labels", [[1, 2, 3, 4], [2, 4, 8, 11], [0.4, 0.5, 0.6, 0.8], NAMES])
def test_lists_about_bands_are_not_trusted_once_the_bands_are_reordered(labels, stored, tmp_path):
    def picked(order, **attrs):
        attrs["long_name"] = NAMES
        bands = xr.DataArray(X, {"band": list(labels)}, ("row", "band"), "v", attrs)[:, order]
        bands.to_zarr(tmp_path, mode="w", zarr_format=2)
        return values_of(tmp_path if stored else bands)

    assert picked([0, 1, 2, 3], scales=[1, 2, 3, 4])[1] == NAMES
    assert picked([3, 2, 1, 0])[1] == (NAMES[::-1] if labels is NAMES else None)
    with pytest.raises(dslsdp.DslsdpError, match="scales may not be"):
        picked([2, 1, 0, 3], scales=[1, 2, 3, 4])


def test_bands_that_became_variables_do_not_all_get_the_first_scale():
    bands = xr.DataArray(X, dims=("row", "band"), attrs={"scales": (1, 2, 3, 4)})
    with pytest.raises(dslsdp.DslsdpError, match="only its own value"):
        values_of(xr.Dataset({"a": bands[:, 0], "b": bands[:, 1]}), columns=["a", "b"])


def test_integers_that_will_be_stored_as_packed_floats():
    counts = xr.DataArray([[1, 2], [3, 4]])
    counts.encoding = {"dtype": "float32", "scale_factor": 0.5}
    assert means_of(counts) == [2, 3]


def test_the_channels_of_an_ome_zarr_are_named_by_coordinate_or_label(tmp_path):
    image = xr.DataArray(X.T.reshape(4, 20, 30), {"c": list(NAMES)}, tuple("cyx"), "image")
    for name, written in ("named", image), ("numbered", image.drop_vars("c")):
        written.to_zarr(tmp_path / name, group="0", zarr_format=2, consolidated=False)
        attrs = zarr.open_group(tmp_path / name).attrs
        attrs["multiscales"] = [{"axes": list("cyx"), "datasets": [{"path": "0/image"}]}]
    attrs["omero"] = {"channels": [{"label": number} for number in range(4)]}
    assert dslsdp.fit(tmp_path / "named", 1).columns == NAMES
    assert dslsdp.fit(tmp_path / "numbered", 1).columns == tuple("0123")


@pytest.mark.parametrize("home", ["", "A/1/0"])
def test_dark_pixels_of_an_ome_zarr_with_xarrays_axis_names_are_pixels(home, tmp_path):
    image = zarr.open_group(tmp_path, zarr_format=2)
    image = image.create_group(home) if home else image
    image.attrs["multiscales"] = [{"axes": list("cyx"), "datasets": [{"path": "0"}]}]
    pixels = np.array([[[0, 1], [2, 5]], [[4, 5], [0, 7]]], "u1")
    image.create_array("0", data=pixels, attributes={"_ARRAY_DIMENSIONS": list("cyx")})
    assert means_of(tmp_path, key=f"{home}/0", missing="skip") == [2, 4]
