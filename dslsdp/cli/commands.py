"""What each command does with its flags."""

import json
import tempfile
import warnings
from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import zarr

import dslsdp
from dslsdp.api.running import Output, label_with
from dslsdp.cli.scheduling import scheduling
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.results.store import read_root, write_root
from dslsdp.settings import Settings
from dslsdp.sources.protocol import Reading
from dslsdp.views.summary import printable


def _keywords(arguments: Namespace, *groups: type) -> dict[str, Any]:
    return {field.name: getattr(arguments, field.name) for g in groups for field in fields(g)}


def _print(answer: Any, arguments: Namespace) -> None:
    out = getattr(arguments, "out", None)
    stored = {"out": repr(Location.of(out))} if out else {}
    if arguments.json:
        print(json.dumps(answer.to_dict() | stored))
    else:
        print(answer, *(f"stored in  {printable(path)}" for path in stored.values()), sep="\n")


def fit(arguments: Namespace) -> None:
    with scheduling(arguments) as arguments.client:
        result = dslsdp.fit(arguments.data, **_keywords(arguments, Settings, Reading, Output))
    _print(result, arguments)


def predict(arguments: Namespace) -> None:
    model = dslsdp.load(arguments.result, storage_options=arguments.storage_options)
    if arguments.out and Location.of(arguments.out).contains(Location.of(arguments.result)):
        raise InputError("--out would replace the result that is being applied. Choose another.")
    with scheduling(arguments) as arguments.client:
        reading = Reading(**_keywords(arguments, Reading))
        output = Output(**_keywords(arguments, Output))
        result = dslsdp.Result(**vars(label_with(model, arguments.data, reading, output)))
    _print(result, arguments)


def certify(arguments: Namespace) -> None:
    labels, options = arguments.labels, arguments.storage_options
    store = Location.of(labels, options)
    if arguments.save:
        before, labels = read_root(store), dslsdp.load(labels, storage_options=options)
    with scheduling(arguments) as client:
        certificate = dslsdp.certify(
            arguments.data,
            labels,
            blocks=arguments.blocks,
            block_size=arguments.block_size,
            client=client,
            progress=arguments.progress,
            **_keywords(arguments, Reading),
        )
    _print(certificate, arguments)
    if arguments.save:
        if labels.certificate is not certificate or not before or read_root(store) != before:
            raise InputError(f"Not saved: {store} is not the result of a fit on this data.")
        write_root(store, before | {"certificate": asdict(certificate)})


def report(arguments: Namespace) -> None:
    from dslsdp.views.report import report as page

    result = dslsdp.load(arguments.result, storage_options=arguments.storage_options)
    file = Location.of(arguments.out, arguments.storage_options)
    if file.exists() and not (arguments.overwrite and file.is_file()):
        raise StorageError(f"{file} already exists. Choose another --out, or pass --overwrite.")
    if file.exists() and b"<title>dslsdp: " not in (file.read(0, 1024) or b""):
        raise StorageError(f"{file} is not a dslsdp report, so it stays. Choose another --out.")
    file.write(page(result).encode(errors="replace"))
    print(f"Wrote {printable(repr(file))}")


def convert(arguments: Namespace) -> None:
    from dslsdp.api.converting import convert as run
    from dslsdp.sources.tables.choices import Choices

    if (arguments.target is None) == (arguments.out is None):
        raise InputError("Give one path to write: dslsdp convert TABLE OUT.")
    paths = (arguments.table, arguments.target or arguments.out)
    table, out = (Location.of(path, arguments.storage_options) for path in paths)
    for line in run(table, out, Choices(**_keywords(arguments, Choices))):
        print(printable(line))


def demo(arguments: Namespace) -> None:
    from sklearn.cluster import KMeans
    from sklearn.datasets import load_digits

    X, digits = load_digits(return_X_y=True)
    print("UCI handwritten digits (Alpaydin and Kaynak), as shipped with scikit-learn.\n")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", dslsdp.DslsdpWarning)
        path = Path(folder, "digits.zarr")
        zarr.create_array(path, data=X, chunks=(256, 64))
        result = dslsdp.fit(path, 10)
        dslsdp.certify(path, result)
    print(result)
    error = dslsdp.metrics.misclassification_rate(digits, result)
    print(f"\n{1 - error:.0%} of the images are in the cluster of their own digit.")
    for restarts in (1, 10):
        inertia = KMeans(10, n_init=restarts, random_state=0).fit(X).inertia_
        print(f"scikit-learn with n_init={restarts}: inertia {inertia:.8g}")
