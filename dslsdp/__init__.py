"""K-means for data too large for memory, by sketch-and-lift SDP on Dask and zarr."""

from typing import TYPE_CHECKING, Any

from dslsdp import datasets, metrics, theory
from dslsdp.certificate import Certificate
from dslsdp.certification import certify
from dslsdp.errors import DslsdpError, DslsdpWarning
from dslsdp.fitting import fit
from dslsdp.one_block import solve_sdp
from dslsdp.result import Result, load
from dslsdp.version import __version__

if TYPE_CHECKING:
    from dslsdp.estimator import SketchLiftKMeans

__all__ = [
    "Certificate",
    "DslsdpError",
    "DslsdpWarning",
    "Result",
    "SketchLiftKMeans",
    "__version__",
    "certify",
    "datasets",
    "fit",
    "load",
    "metrics",
    "solve_sdp",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "SketchLiftKMeans":  # importing scikit-learn takes a second
        from dslsdp.estimator import SketchLiftKMeans

        return SketchLiftKMeans
    raise AttributeError(f"module 'dslsdp' has no attribute {name!r}")
