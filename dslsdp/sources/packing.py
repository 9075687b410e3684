"""Packed and missing values, as CF, GDAL and rioxarray declare them."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError

_MARKERS = (
    "_FillValue",
    "missing_value",
    "nodata",
    "_nodata",
    "NODATA",
    "NoData",
    "no_data",
    "nodata_value",
    "NODATA_VALUE",
    "noDataValue",
    "GDAL_NODATA",
    "nodatavals",
)
_SCALES, _OFFSETS = ("scale_factor", "scales"), ("add_offset", "offsets")
_VALID = ("valid_range", "valid_min", "valid_max")
# A list in one of these has one value for each band.
_BY_BAND = (*_SCALES, *_OFFSETS, "nodatavals", "nodata", "_FillValue")
# Ours: the scale and offset that xarray has applied to integers, but not to these attributes.
_APPLIED = "dslsdp:applied"
# Ours: the dtype that a band had before it was cast, or stacked with others.
OWN_DTYPE = "dslsdp:dtype"


@dataclass(frozen=True)
class Packing:
    """A stored v that is `missing` or outside `valid` is NaN, and otherwise v * scale + offset.

    If `applied` is (a, b), markers and limits refer to the integer nearest to (v - b) / a.
    """

    missing: tuple[float, ...]
    scale: float
    offset: float
    reinterpret: str | None
    valid: tuple[float, float] = (-np.inf, np.inf)
    applied: tuple[float, float] | None = None

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> "Packing | None":
        """The packing that `attrs` declare, or None if they leave the values as they are."""
        given, dtype = dtype, attrs.get(OWN_DTYPE, dtype)
        markers = [value for name in _MARKERS for value in _numbers(attrs, name)]
        with np.errstate(over="ignore"):  # a marker was rounded with the values that it marks
            markers += [float(k.type(m)) for m in markers for k in {dtype, given} if k.kind == "f"]
        missing = tuple({m for m in markers if not np.isnan(m)})
        scale, offset = (
            next((value for name in names for value in _numbers(attrs, name)), default)
            for names, default in ((_SCALES, 1.0), (_OFFSETS, 0.0))
        )
        flips = {("i", "true"): "u", ("u", "false"): "i"}
        kind = flips.get((dtype.kind, str(attrs.get("_Unsigned")).lower()))
        narrowed = given.kind == dtype.kind == "f" and given.itemsize < dtype.itemsize
        valid = _valid(attrs, given if narrowed else dtype, scale, offset, kind == "u")
        if not missing and (scale, offset, kind, valid) == (1, 0, None, cls.valid):
            return None
        applied = attrs.get(_APPLIED)
        return cls(missing, scale, offset, kind and f"{kind}{dtype.itemsize}", valid, applied)

    def unpack(self, stored: Array) -> Array:
        meant = stored.astype(np.int64).astype(self.reinterpret) if self.reinterpret else stored
        values = meant.astype(np.float64) * self.scale + self.offset
        if self.applied:
            meant = stored = np.rint((values - self.applied[1]) / self.applied[0])
        for marker in self.missing:
            values[(stored == np.float64(marker)) | (meant == np.float64(marker))] = np.nan
        if self.valid != Packing.valid:
            values[(meant < np.float64(self.valid[0])) | (meant > np.float64(self.valid[1]))] = (
                np.nan
            )
        return values


@dataclass(frozen=True)
class BandPacking:
    """One packing for each column."""

    bands: tuple[Packing | None, ...]

    def unpack(self, stored: Array) -> Array:
        pairs = zip(self.bands, stored.T, strict=True)
        return np.column_stack([band.unpack(v) if band else v.astype(float) for band, v in pairs])


def packing_of(
    attrs: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    axis: int,
    dimensions: Sequence[str] | None,
) -> Packing | BandPacking | None:
    """The packing of an array whose features lie along `axis`."""
    if isinstance(attrs, Mapping):
        if not (lists := by_band(attrs)):
            return Packing.of(attrs, dtype)
        bands = dimensions.index("band") if dimensions and "band" in dimensions else axis
        for name, values in lists.items():
            if len(values) != shape[axis] or bands != axis:
                raise InputError(
                    f"The attribute {name} has {len(values)} values, one for each band, but the "
                    f"features are {shape[axis]} along axis {axis}. Check feature_axis=, or unpack "
                    "the values first."
                )
        attrs = [{**attrs, **{name: v[j] for name, v in lists.items()}} for j in range(shape[axis])]
    for name in (name for band in attrs for name in by_band(band)):
        raise InputError(
            f"A variable that is one band has a list in its attribute {name}, as if it were "
            "several. Keep only its own value there."
        )
    each = tuple(Packing.of(band, dtype) for band in attrs)
    return BandPacking(each) if len(set(each)) > 1 else each[0]


def by_band(attrs: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The attributes whose values differ between bands."""
    lists = {name: np.ravel(attrs[name]).tolist() for name in _BY_BAND if name in attrs}
    return {name: values for name, values in lists.items() if len(set(map(str, values))) > 1}


def _valid(
    attrs: Mapping[str, Any], dtype: np.dtype[Any], scale: float, offset: float, unsigned: bool
) -> tuple[float, float]:
    """CF's limits are on the stored values, unless they are floats and those are integers."""
    both, least, most = (_numbers(attrs, name) for name in _VALID)
    limits = both if len(both) == 2 else [*(least or [-np.inf])[:1], *(most or [np.inf])[:1]]
    given = [np.asarray(attrs[name]).dtype.kind for name in _VALID if name in attrs]
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            limits = [float(dtype.type(limit)) for limit in limits]
    elif "f" in given and scale and (scale, offset) != (1, 0):
        low, high = sorted((limit - offset) / scale for limit in limits)
        limits = [low - 0.5, high + 0.5]
    elif unsigned:
        limits = [x + 2 ** (8 * dtype.itemsize) if x < 0 else x for x in limits]
    return limits[0], limits[1]


def _numbers(attrs: Mapping[str, Any], name: str) -> list[float]:
    try:
        return [
            _number(v)
            for v in np.ravel(attrs.get(name, "")).tolist()
            if v not in (None, "", "None")
        ]
    except (ValueError, TypeError, struct.error):
        raise InputError(
            f"The array's {name} attribute is not a number. Correct or remove it."
        ) from None


def _number(value: Any) -> float:
    try:
        return float(value)
    except ValueError:  # in zarr v3, xarray writes a float as the base64 of its eight bytes
        return struct.unpack("<d", base64.standard_b64decode(value))[0]


def after_decoding(
    attrs: Mapping[str, Any], encoding: Mapping[str, Any], dtype: np.dtype[Any]
) -> dict[str, Any]:
    """The attributes of a variable that xarray may have unpacked already, as `encoding` tells."""
    kept = {name: value for name, value in attrs.items() if name not in _VALID}
    if not {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        # Arithmetic drops the encoding, and leaves limits in the whole units of the stored values.
        whole = any(np.asarray(attrs[name]).dtype.kind in "iu" for name in _VALID if name in attrs)
        return kept if whole and dtype.kind == "f" and "dtype" not in encoding else dict(attrs)
    for name in (*_SCALES[1:], *_OFFSETS[1:]):
        kept.pop(name, None)
    stored = np.dtype(encoding.get("dtype", np.int64))
    scale = [*_numbers(encoding, "scale_factor"), 1.0][0]
    offset = [*_numbers(encoding, "add_offset"), 0.0][0]
    unsigned = stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true"
    valid = _valid(attrs, stored, scale, offset, unsigned)
    if stored.kind != "f":
        return kept | {"valid_range": valid, _APPLIED: (scale, offset)}
    if dtype.kind != "f":  # these are not the values that were decoded
        return kept

    def decode(numbers: Sequence[float]) -> list[float]:
        """xarray's arithmetic on floats can be repeated exactly, but not undone."""
        with np.errstate(all="ignore"):
            values = np.array(numbers).astype(stored).astype(dtype)
            for name, step in ("scale_factor", np.multiply), ("add_offset", np.add):
                if (by := encoding.get(name)) is not None:
                    step(values, np.asarray(by).item() if np.ndim(by) else by, out=values)
        return values.tolist()

    for name in kept.keys() & _MARKERS:
        each = np.ravel(kept[name]).tolist()
        kept[name] = decode([[*_numbers({name: marker}, name), np.nan][0] for marker in each])
    return kept | {"valid_range": sorted(decode(valid))}


def zarr_attributes(array: Any, image: bool) -> dict[str, Any]:
    """An array's attributes, with its `fill_value` where xarray or GDAL mean it as missing.

    A level of an OME-Zarr `image` may name its axes as xarray does, but its fill is a dark pixel.
    """
    attrs, fill = dict(array.attrs), array.metadata.fill_value
    in_version_2 = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs and not image
    # In version 3 every array has one, so GDAL writes 0 for a raster with no missing value.
    if array.dtype.kind in "biuf" and (in_version_2 or ("_CRS" in attrs and fill)):
        attrs.setdefault("_FillValue", fill)
    return attrs


def is_time(attrs: Mapping[str, Any]) -> bool:
    """CF stores dates as numbers, with units like "days since 2000", and xarray durations too."""
    return " since " in str(attrs.get("units")) or "timedelta" in str(attrs.get("dtype"))
