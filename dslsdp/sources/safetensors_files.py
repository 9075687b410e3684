"""One tensor of a .safetensors file."""

from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.grid import Region
from dslsdp.sources.protocol import Opened, Reading, choose
from dslsdp.sources.readers import Reader


def _opened(location: Location) -> Any:
    """The library checks that the file is as long as its header says."""
    try:
        import ml_dtypes  # noqa: F401  (it gives NumPy bfloat16)
        from safetensors import safe_open
    except ImportError:
        raise missing_extra("Reading .safetensors", "safetensors") from None
    return safe_open(location.url, "numpy")


class _TensorReader(Reader):
    location: Location

    def __init__(self, location: Location, key: str, shape: tuple[int, ...]) -> None:
        self.location, self._key = location, key
        self.shape, self.chunks = shape, (1,) * len(shape)
        self.dtype = self.read((slice(0, 1),)).dtype if shape and all(shape) else np.dtype("f4")

    def check(self) -> None:
        with self.location.explained("open"), _opened(self.location):
            pass

    def read(self, region: Region) -> Array:
        with self.location.explained("read"), _opened(self.location) as file:
            return file.get_slice(self._key)[region]


def open_safetensors(location: Location, reading: Reading) -> Opened:
    if not location.local:
        raise InputError(f"{location} cannot be mapped. Download it, or store it as zarr.")
    with location.explained("read the .safetensors file (truncated?)"), _opened(location) as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
    matrices = [name for name, shape in shapes.items() if len(shape) > 1 or len(shapes) == 1]
    key = reading.key_in(shapes.__contains__) or choose(location, matrices)
    if key not in shapes:
        raise InputError(f"{location} has no tensor {key!r}. It holds: {', '.join(shapes):.500}.")
    return Opened(_TensorReader(location, key, shapes[key]), f"{location}/{key}")
