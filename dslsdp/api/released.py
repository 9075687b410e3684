"""The migration of results and estimators that were pickled with formats 1 to 4.

Those pickles name private modules, classes and functions. Today's hold only plain values.
"""

import copy
import importlib
import math
import os
import sys
from contextlib import suppress
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from dslsdp.errors import OtherDataError, StorageError

if TYPE_CHECKING:
    from dslsdp.results.record import Clustering

# Each module that is gone, and those that have its contents today.
_MOVED = {
    "api.one_block": "api.solving",
    "certificate": "results.certificate",
    "estimator": "api.estimator",
    "io": "sources",
    "io.graphs": "sources.graphs",
    "io.grid": "sources.grid",
    "io.location": "location",
    "io.store": "results.store",
    "result": "api.result results.record",
    "sdp.solve": "sdp.solver",
}


class _OldModules(Loader):
    """Makes a stand-in for an old module, with the contents of the new ones."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        if package != "dslsdp" or rest not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.partition(".")[2]].split():
            names = vars(importlib.import_module(f"dslsdp.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def answer_to_old_modules() -> None:
    sys.meta_path.append(_OldModules())


def answer_to_old_names() -> None:
    """For those in modules that are still there. A pickle names its result before any of them."""
    from dslsdp.passes import job, lazy
    from dslsdp.results import record, store
    from dslsdp.sources import readers

    def shared_labels(labeller: Any, shape: tuple[int, ...], *reading: Any) -> Any:
        return job.read_and_work(partial(lazy.chunk_labels, labeller, shape), *reading)

    vars(record).update(Portrait=record.ClusterProfile)
    vars(readers).update(_Held=vars(readers)["_Region"])
    vars(store).update(LabelFolder=store.RowFolder, _read_labels=vars(store)["_read_chunk"])
    vars(job).update(_read_and_work=job.read_and_work)
    vars(lazy).update(_labels=lazy.chunk_labels, _shared_labels=shared_labels)


def from_old_pickle(state: dict[str, Any]) -> "Clustering":
    """`state` is the fields that a result had."""
    from dslsdp.results.captions import Captions
    from dslsdp.results.record import Clustering, ClusterProfile, Later

    state = dict(state)
    if profile := state.pop("_portrait", None):
        old = vars(profile)
        if "ids" in old:
            old["captions"] = Captions.released(old["typical"], old["id_column"], old["ids"])
        deviations = old.get("spreads", old.get("deviations"))
        state["_profile"] = ClusterProfile(
            old["typical"], deviations, old.get("far"), old["captions"]
        )
    result = Clustering(**state)
    graph, on_file = state["labels"], os.path.isabs(result.source) or "://" in result.source
    if on_file and hasattr(graph, "dask") and not result._stored_at:
        result.labels = Later(graph.shape, partial(_labels_of_files, graph, copy.copy(result)))  # type: ignore[assignment]
    return result


def _labels_of_files(graph: Any, result: "Clustering") -> Any:
    """A `graph` that reads the files again names the readers of its time, which may be gone.

    Then today's label the rows, and must find the sizes and the inertia of the fit.
    """
    from dslsdp.api.jobs import Output
    from dslsdp.api.predicting import label_with
    from dslsdp.api.reading import Asked

    with suppress(AttributeError, ImportError, StorageError):
        graph.partitions[(0,) * graph.ndim].compute()
        return graph
    found = label_with(
        result, result.source, Asked(filters=result.settings.get("filters")), Output()
    )
    same_cost = result.settings.get("weights") or math.isclose(found.inertia, result.inertia)
    if not same_cost or found.sizes.tolist() != result.sizes.tolist():
        raise OtherDataError(
            f"{result.source} has changed since the fit, whose labels were too many to keep, or "
            "size limits moved some of its rows. Label them anew with predict."
        )
    return found.labels


def from_old_estimator(state: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """It lacks the parameters that were added since, and its "me-sl" did what "auto" does."""
    return defaults | state | ({"method": "auto"} if state.get("method") == "me-sl" else {})
