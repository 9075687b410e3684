"""xarray's DataArray and Dataset, and variables that are stacked as the bands of one array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.internals.of_xarray import behind_variable
from dslsdp.sources.objects import open_dask_array, open_object
from dslsdp.sources.packing import OWN_DTYPE, after_decoding, by_band, is_time
from dslsdp.sources.protocol import Opened, Reading, choose
from dslsdp.sources.readers import DaskReader, JoinedReader, Reader, as_names, is_real, unmasked


def open_data_array(array: Any, reading: Reading) -> Opened:
    # Slicing a variable is lazy, so one that is backed by a file is read a region at a time.
    values = array.data if hasattr(behind_variable(array.variable), "todense") else array.variable
    lazy = array.chunks is not None
    opened = open_dask_array(array.data, reading) if lazy else open_object(values, reading)
    attrs = after_decoding(array.attrs, array.encoding, array.dtype)
    dimensions = tuple(map(str, array.dims))
    names = band_names(attrs, dimensions)
    opened = Opened(opened.reader, "The DataArray", attrs, dimensions, names)
    for axis, dimension in enumerate(array.dims):
        if dimension in array.indexes and tells(dimension, array[dimension].dtype):
            opened = with_coordinate(opened, axis, array[dimension].values)
    return opened


def open_dataset(dataset: Any, reading: Reading) -> Opened:
    keys = {str(key): key for key in dataset.variables}

    def variable(name: str) -> Opened | None:
        plain = replace(reading, key=None)
        return open_data_array(dataset[keys[name]], plain) if name in keys else None

    if names_variables(reading, keys.__contains__):
        return replace(stacked("The Dataset", reading.columns or (), variable), sibling=variable)
    names = [str(k) for k, v in dataset.items() if v.ndim > 1 and is_real(v.dtype)]
    key = reading.key_in(names.__contains__) or choose("The Dataset", names, variables=True)
    if (opened := variable(key)) is None:
        raise InputError(f"The Dataset has no variable {key!r}. Set key= to one of: {names}.")
    return replace(opened, sibling=variable)


def band_names(attrs: Mapping[str, Any], dimensions: Sequence[str]) -> dict[int, tuple[str, ...]]:
    """rioxarray keeps the descriptions of a raster's bands in `long_name`."""
    names = attrs.get("long_name", attrs.get("descriptions"))
    if "band" in dimensions and isinstance(names, list | tuple) and all(names):
        return {dimensions.index("band"): tuple(map(str, names))}
    return {}


def tells(dimension: object, dtype: np.dtype[Any]) -> bool:
    """Whether such a coordinate holds names, or the numbers of a raster's bands."""
    return dtype.kind in "OSUT" or (dimension == "band" and dtype.kind in "iuf")


def with_coordinate(opened: Opened, axis: int, labels: Array) -> Opened:
    """Once bands are reordered, lists in the attributes may be in the old order or the new."""
    names = dict(opened.names)
    if is_real(labels.dtype):
        if moved := not (labels[1:] > labels[:-1]).all():
            names.pop(axis, None)
    else:
        listed, names[axis] = names.get(axis, ()), as_names(labels)
        moved = listed != names[axis] and set(listed) >= set(names[axis])
    if moved and isinstance(opened.attrs, Mapping) and (lists := by_band(opened.attrs)):
        raise InputError(
            f"The bands of {opened.name} are in the order {labels.tolist()!s:.60}, and "
            f"{', '.join(lists)} may not be. Put them in that order and drop the band coordinate, "
            "or restore the order of the bands."
        )
    return replace(opened, names=names)


def names_variables(reading: Reading, has: Callable[[str], bool]) -> bool:
    """Whether `columns` names variables that a group `has`, rather than columns of one of them."""
    one = reading.key or reading.fitted_key
    return not one and any(map(has, (reading.columns or ())[:64]))


def stacked(holder: str, names: Sequence[str], variable: Any) -> Opened:
    """The variables of these names, as the features along a new last axis."""
    bands: list[Opened] = []
    for name in names:
        if (band := variable(name)) is None:
            raise InputError(f"{holder} has no variable {name!r}. Check columns= (--columns).")
        first = (bands or [band])[0]
        if not is_real(band.reader.dtype):
            raise InputError(f"The variable {name!r} holds {band.reader.dtype}, not real numbers.")
        if isinstance(band.attrs, Mapping) and is_time(band.attrs):
            raise InputError(f"The variable {name!r} holds times. Leave it out of columns=.")
        if (band.reader.shape, band.dimensions) != (first.reader.shape, first.dimensions):
            raise InputError(
                f"The variable {name!r} has shape {band.reader.shape} and dimensions "
                f"{band.dimensions}, and {names[0]!r} has {first.reader.shape} and "
                f"{first.dimensions}. Put them on one grid."
            )
        bands.append(band)
    readers, axis = [band.reader for band in bands], len(first.reader.shape)
    reader: Reader = JoinedReader(readers, end_to_end=False)
    if any(part.computed for part in readers):
        import dask.array as da

        reader = DaskReader(da.stack(list(map(_dense, readers)), axis=-1))
    attrs: Any = [{**band.attrs, OWN_DTYPE: band.reader.dtype} for band in bands]  # type: ignore[dict-item]
    dimensions = first.dimensions and (*first.dimensions, "variable")
    return Opened(reader, holder, attrs, dimensions, {axis: tuple(names)}, axis)


def _dense(reader: Reader) -> Any:
    """All its values, as a Dask array if they are one."""
    if not isinstance(reader, DaskReader):
        return unmasked(reader.read(tuple(slice(0, size) for size in reader.shape)))
    from dask.array.utils import meta_from_array

    if hasattr(meta_from_array(array := reader.array), "todense"):
        return array.map_blocks(unmasked, meta=np.empty((0,) * array.ndim, array.dtype))
    return array
