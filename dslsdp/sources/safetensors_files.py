"""One tensor of a .safetensors file, whose own library cannot give NumPy its float8 values."""

import json
import math

import numpy as np

from dslsdp.errors import InputError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.raw import RawReader, check_size
from dslsdp.storage.ranges import StoredFile

_DTYPES = {f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)}
_DTYPES |= {"BOOL": "?", "F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "bfloat16"}
_DTYPES |= {"F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2", "F8_E8M0": "float8_e8m0fnu"}
_DTYPES |= {"F8_E4M3FNUZ": "float8_e4m3fnuz", "F8_E5M2FNUZ": "float8_e5m2fnuz"}


def open_safetensors(location: Location, reading: Reading) -> Opened:
    try:
        import ml_dtypes  # noqa: F401  (it gives NumPy the short floats)
    except ImportError:
        raise missing_extra("Reading .safetensors", "safetensors") from None
    with location.explained("read the .safetensors file (truncated?)"):
        file, head = StoredFile.opening(location, 8)
        header = file.read(0, 8 + int.from_bytes(head, "little"))
        tensors = json.loads(header[8:])
        tensors.pop("__metadata__", None)
        check_size(file, len(header) + max(own["data_offsets"][1] for own in tensors.values()))
        matrices = [name for name, own in tensors.items() if own["shape"][1:] or len(tensors) == 1]
        key = reading.key_among(location, "tensor", [*tensors], sorted(matrices))
        kind, shape, (start, stop) = (tensors[key][k] for k in ("dtype", "shape", "data_offsets"))
        if kind not in _DTYPES:
            raise InputError(f"{location}/{key} has dtype {kind}. Save it as real floats.")
        dtype = np.dtype(_DTYPES[kind])
        if start < 0 or stop - start != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"the bytes of {key!r} do not fit its shape")
    return Opened(
        RawReader(location, file, header, (*shape,), dtype, gap=start), f"{location}/{key}"
    )
