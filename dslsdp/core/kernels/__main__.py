"""`python -m dslsdp.core.kernels` fills the cache, so that no job has to compile."""

import importlib
import pkgutil

from dslsdp.core import kernels
from dslsdp.core.kernels.compiling import KERNELS

if __name__ == "__main__":
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        importlib.import_module(module.name)
    for kernel in KERNELS:
        for real in kernel.signatures:
            kernel.compiled(real)
