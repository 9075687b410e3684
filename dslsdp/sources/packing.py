"""The CF conventions for packed and missing values, applied as xarray applies them."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError


@dataclass(frozen=True)
class Packing:
    """Stored values equal to one of `missing` are NaN; the rest mean value * scale + offset."""

    missing: tuple[float, ...]
    scale: float
    offset: float
    reinterpret: str | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> "Packing | None":
        """The packing that `attrs` declare, or None if they leave the values as they are."""
        try:
            missing = [
                value
                for name in ("_FillValue", "missing_value")
                if attrs.get(name) is not None
                for value in map(_number, np.ravel(attrs[name]).tolist())
                if not np.isnan(value)
            ]
            scale = float(np.ravel(attrs.get("scale_factor", 1))[0])
            offset = float(np.ravel(attrs.get("add_offset", 0))[0])
        except (ValueError, TypeError, struct.error):
            raise InputError(
                "The array's _FillValue, missing_value, scale_factor or add_offset attribute is "
                "not a number. Correct or remove it."
            ) from None
        flips = {("i", "true"): "u", ("u", "false"): "i"}
        kind = flips.get((dtype.kind, str(attrs.get("_Unsigned")).lower()))
        if not missing and scale == 1 and offset == 0 and kind is None:
            return None
        return cls(tuple(missing), scale, offset, kind and f"{kind}{dtype.itemsize}")

    def unpack(self, stored: Array) -> Array:
        meant = stored.astype(self.reinterpret) if self.reinterpret else stored
        values = meant.astype(np.float64) * self.scale + self.offset
        for marker in self.missing:
            values[(stored == marker) | (meant == marker)] = np.nan
        return values


def _number(value: Any) -> float:
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:  # in zarr v3, xarray writes a float as the base64 of its eight bytes
        return struct.unpack("<d", base64.standard_b64decode(value))[0]


def zarr_attributes(array: Any) -> dict[str, Any]:
    """An array's attributes as xarray reads them: in v2, its `fill_value` is the `_FillValue`."""
    attrs = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs:
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    return attrs
