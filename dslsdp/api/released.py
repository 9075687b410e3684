"""The names that modules had in earlier releases, so that their pickles and imports still work."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old module, and those that have its contents today.
_MOVED = {
    "api.one_block": "api.solving",
    "certificate": "results.certificate",
    "certification": "api.certifying",
    "estimator": "api.estimator",
    "fitting": "api.fitting",
    "io": "sources",
    "io.graphs": "sources.graphs",
    "io.grid": "sources.grid",
    "io.location": "location",
    "io.store": "results.store",
    "one_block": "api.solving",
    "result": "api.result results.record",
    "sdp.solve": "sdp.solver",
}


class _OldNames(Loader):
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


def answer_to_old_names() -> None:
    sys.meta_path.append(_OldNames())
