"""Tensors of PyTorch, on any device and of any float type."""

from functools import partial
from typing import Any

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.grid import Region
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import InMemoryReader, Sliced


def open_tensor(tensor: Any, reading: Reading) -> Opened:
    import torch

    reading.refuse_key("a tensor")
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_meta or not tensor.ndim:
        raise InputError(
            "The tensor must be dense and have rows of plain numbers. Use its to_dense() or "
            "dequantize(), or make it a SciPy sparse array."
        )
    # NumPy has no bfloat16 or float8, and float32 holds every value of them.
    short = tensor.is_floating_point() and tensor.element_size() < 4
    read = partial(_region, tensor.detach(), torch.float32 if short else tensor.dtype)
    sliced = Sliced(tuple(tensor.shape), read((slice(0, 0),)).dtype, read)
    return Opened(InMemoryReader(sliced), "The tensor")


def _region(tensor: Any, dtype: Any, region: Region) -> Array:
    return tensor[region].to("cpu", dtype).numpy(force=True)
