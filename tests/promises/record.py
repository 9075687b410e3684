"""Record what a release promises: run this with that release importable, in its checkout.

    python record.py FOLDER

It writes a stored result, pickles, and `interface.json` with every signature, flag, config key
and chart value. test_released.py holds each later version to them.
"""

import inspect
import json
import pickle
import re
import sys
from pathlib import Path
from unittest.mock import patch

import fsspec
import numpy as np
import pandas as pd
import yaml

import dslsdp
from dslsdp.cli.parser import build_parser

# In memory, so that the pickle of a stored result holds no machine's path.
STORE = "memory://released/result"


def frame():
    rows = np.arange(60)
    X = np.column_stack([10.0 * (rows // 20) + rows % 4 / 4, rows % 5 / 5])
    return pd.DataFrame(X, columns=["a", "b"])


def signatures():
    """The parameters of everything public that can be called, and the other public names."""
    named = {name: getattr(dslsdp, name) for name in dslsdp.__all__}
    for module in ("datasets", "metrics", "theory"):
        named |= {f"{module}.{n}": getattr(named[module], n) for n in named[module].__all__}
    for owner in [name for name, thing in named.items() if inspect.isclass(thing)]:
        for name in dir(named[owner]):
            if not name.startswith("_"):
                named[f"{owner}.{name}"] = getattr(named[owner], name)
    return {name: _parameters(thing) for name, thing in named.items()}


def _parameters(thing):
    if not getattr(thing, "__module__", "").startswith("dslsdp") or not callable(thing):
        return []
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def flags():
    """For each command, each flag or positional argument with its choices."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        name: {
            flag: list(action.choices or [])
            for action in command._actions
            for flag in action.option_strings or [action.metavar]
        }
        for name, command in commands.items()
    }


def config_keys():
    source = "".join(f.read_text() for f in Path(dslsdp.__file__).parent.rglob("*.py"))
    return sorted(set(re.findall(r'config\.get\(\s*"(dslsdp\.\w+)"', source)))


def files(data):
    """The path of a file of each kind, written anew."""
    paths = {ending: f"{STORE}-rows.{ending}" for ending in ("npy", "parquet", "feather")}
    with fsspec.open(paths["npy"], "wb") as file:
        np.save(file, data.to_numpy())
    data.to_parquet(paths["parquet"])
    data.to_feather(paths["feather"])
    return paths


def main(folder):
    folder.mkdir()
    data = frame()
    result, stored = dslsdp.fit(data, 3), dslsdp.fit(data, 3, out=STORE)
    fsspec.filesystem("memory").get(STORE, str(folder / "result"), recursive=True)
    things = {
        "estimator": dslsdp.SketchLiftKMeans(3, random_state=0).fit(data),
        "certificate": dslsdp.certify(data, result),
        "result": result,
        "stored_result": stored,
        "solution": dslsdp.solve_sdp(data, 3),
    }
    # As for data with too many rows: the labels are a graph that reads it again.
    with patch("dslsdp.passes.lift.CACHED_LABELS", 0):
        things["lazy_result"] = dslsdp.fit(data.to_numpy(), 3)
        for ending, path in files(data).items():
            things[f"lazy_{ending}_result"] = dslsdp.fit(path, 3)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    interface = {
        "signatures": signatures(),
        "flags": flags(),
        "config": config_keys(),
        "chart": yaml.safe_load(Path("deploy/helm/dslsdp/values.yaml").read_text()),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface.items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
