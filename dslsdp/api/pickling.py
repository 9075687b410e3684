"""A pickled result holds what its store would, as plain values and arrays."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.system import CPU_COUNT

from dslsdp.api.released import answer_to_old_names, from_old_pickle
from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.passes.lift import CACHED_LABELS
from dslsdp.passes.sink import in_memory
from dslsdp.results.record import Clustering, Later
from dslsdp.results.store import (
    FORMAT_VERSION,
    arrays_of,
    attributes_of,
    clustering_of,
    read_result,
)

if TYPE_CHECKING:
    import dask.array as da

answer_to_old_names()


def plain_state(result: Clustering, most_labels: float = math.inf) -> dict[str, Any]:
    """Very many labels stay in their store, whose name is kept without its credentials.

    If there is no store, they are left out only beyond `most_labels`.
    """
    root, arrays = attributes_of(result), arrays_of(result)
    if result._tree:
        root["tree"], of_the_tree = result._tree._stored()
        arrays |= of_the_tree
    if result.certificate:
        root["certificate"] = result.certificate._stored()
    labels, stored_at = result._shape, result._stored_at and repr(result._stored_at)
    if math.prod(labels) <= (CACHED_LABELS if stored_at else most_labels):
        with ThreadPoolExecutor(CPU_COUNT) as pool:  # Dask's own has no threads in a forked child
            narrow = result.labels.astype(np.min_scalar_type(-len(result.sizes)))
            labels = narrow.compute(scheduler="threads", pool=pool)
    state = {"attributes": root, "arrays": arrays, "labels": labels, "stored_at": stored_at}
    return state | {"format_version": FORMAT_VERSION}


def restored(state: dict[str, Any]) -> Clustering:
    if "format_version" not in state:
        result = from_old_pickle(state)
        if isinstance(labels := vars(result)["labels"], np.ndarray | tuple):  # as skops had them
            result.labels = _later(labels, None, result.centroids, None)
        return result
    root, store = state["attributes"], state["stored_at"] and Location.of(state["stored_at"])
    later = _later(state["labels"], store, state["arrays"]["centroids"], root.get("fingerprint"))
    result = clustering_of(root, state["arrays"], later)
    result._stored_at = store
    return result


def _later(labels: Any, store: Location | None, centroids: Array, rows: str | None) -> Any:
    """From their values, or from only their shape. `rows` is the result's fingerprint."""
    if isinstance(labels, np.ndarray):
        return in_memory(labels, np.int32)
    return Later(tuple(labels), partial(_left_out, tuple(labels), store, centroids, rows))


def _left_out(
    shape: tuple[int, ...], store: Location | None, centroids: Array, rows: str | None
) -> "da.Array":
    import dask.array as da

    with suppress(StorageError):
        stored = store and read_result(store)
        same_rows = stored and rows in (None, str(stored._fingerprint))
        if stored and same_rows and np.array_equal(stored.centroids, centroids):
            return stored.labels
    return da.empty(shape, dtype=np.int32).map_blocks(_not_saved, meta=np.empty(0, np.int32))


def _not_saved(_: Array) -> Array:
    raise InputError(
        "These labels were too many to save with it, and no store that has them could be opened. "
        "Use predict, or dslsdp.load with the storage_options."
    )
