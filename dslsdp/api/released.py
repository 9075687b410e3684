"""The migration of results and estimators that were pickled with formats 1 to 4.

Those pickles name private modules, classes and functions. Today's hold only plain values.
"""

import importlib
import sys
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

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
    from dslsdp.results.record import Clustering, ClusterProfile

    state = dict(state)
    if profile := state.pop("_portrait", None):
        old = vars(profile)
        if "ids" in old:
            old["captions"] = Captions.released(old["typical"], old["id_column"], old["ids"])
        deviations = old.get("spreads", old.get("deviations"))
        state["_profile"] = ClusterProfile(
            old["typical"], deviations, old.get("far"), old["captions"]
        )
    return Clustering(**state)


def from_old_estimator(state: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """It lacks the parameters that were added since, and its "me-sl" did what "auto" does."""
    return defaults | state | ({"method": "auto"} if state.get("method") == "me-sl" else {})
