"""K-means for data too large for memory, by sketch-and-lift SDP on Dask and zarr."""

import gc
import importlib
from typing import TYPE_CHECKING, Any

from dslsdp.api.released import answer_to_old_modules
from dslsdp.errors import DslsdpError, DslsdpWarning
from dslsdp.version import __version__

if TYPE_CHECKING:
    from dslsdp import datasets, metrics, theory
    from dslsdp.api.certifying import certify
    from dslsdp.api.coding import ResidualCodes, residual_codes
    from dslsdp.api.deduplicating import duplicates
    from dslsdp.api.estimator import KMeans, SketchLiftKMeans
    from dslsdp.api.fitting import fit
    from dslsdp.api.found import Duplicates
    from dslsdp.api.planning import plan
    from dslsdp.api.result import Result, load
    from dslsdp.api.solving import solve_sdp
    from dslsdp.api.sweeping import sweep
    from dslsdp.results.certificate import Certificate
    from dslsdp.results.tree import Tree

__all__ = [
    "Certificate",
    "DslsdpError",
    "DslsdpWarning",
    "Duplicates",
    "KMeans",
    "ResidualCodes",
    "Result",
    "SketchLiftKMeans",
    "Tree",
    "__version__",
    "certify",
    "datasets",
    "duplicates",
    "fit",
    "load",
    "metrics",
    "plan",
    "residual_codes",
    "solve_sdp",
    "sweep",
    "theory",
]

# Each is imported when first used, since the libraries behind them take a second to load.
_HOMES = {
    "Certificate": "results.certificate",
    "Duplicates": "api.found",
    "KMeans": "api.estimator",
    "ResidualCodes": "api.coding",
    "Result": "api.result",
    "SketchLiftKMeans": "api.estimator",
    "Tree": "results.tree",
    "certify": "api.certifying",
    "duplicates": "api.deduplicating",
    "fit": "api.fitting",
    "load": "api.result",
    "plan": "api.planning",
    "residual_codes": "api.coding",
    "solve_sdp": "api.solving",
    "sweep": "api.sweeping",
}

answer_to_old_modules()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dslsdp' has no attribute {name!r}")
    # Imports make many objects and no garbage, so the collector would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = importlib.import_module(f"dslsdp.{_HOMES.get(name, name)}")
    finally:
        if collecting:
            gc.enable()
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
