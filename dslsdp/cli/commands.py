"""What each command does with its flags."""

import json
import shlex
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from inspect import signature
from pathlib import Path
from typing import Any

import dslsdp
from dslsdp.cli.scheduling import scheduling
from dslsdp.cli.wording import with_flags
from dslsdp.errors import InputError, StorageError, printable
from dslsdp.location import Location

# The flags of export that only some kinds of result take, with their defaults.
_EXPORT_FLAGS: dict[str, Any] = dict.fromkeys(
    ["weights", "tree", "sample", "without", "boundary", "threshold"]
)
_EXPORT_FLAGS |= dict.fromkeys(["predict", "by_cluster", "features", "kept"], False)
_EXPORT_FLAGS |= {"nearest": 1, "pick": "random", "seed": 0}
_PREDICT_FIRST = "For new rows, run dslsdp predict with --out, and export that result."
_NOT_FOLDERS = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".zip", ".npy", ".npz", ".json", ".xlsx")


def _keywords(arguments: Namespace, function: Callable[..., Any]) -> dict[str, Any]:
    """The flags mirror the keywords."""
    parameters = signature(function).parameters.values()
    return {p.name: getattr(arguments, p.name) for p in parameters if p.kind is p.KEYWORD_ONLY}


def _note(message: str) -> None:
    print(f"dslsdp: note: {printable(message)}", file=sys.stderr)


def _print(answer: Any, arguments: Namespace) -> None:
    print(json.dumps(answer.to_dict()) if arguments.json else with_flags(str(answer)))


def _print_result(result: Any, arguments: Namespace) -> None:
    out = arguments.out and Location.of(arguments.out)
    if arguments.json:
        print(json.dumps(result.to_dict() | ({"out": repr(out)} if out else {})))
    else:
        print(result, *([f"stored in  {printable(repr(out))}"] if out else []), sep="\n")
    if not out:
        what = "labels" if isinstance(result, dslsdp.Result) else result._KIND
        _note(f"The {what} were not kept. Pass --out to store them.")
    elif set(out.suffixes[-1:]) & set(_NOT_FOLDERS):
        paths = [arguments.data] if isinstance(arguments.data, str) else arguments.data
        words = [
            "dslsdp",
            "export",
            repr(out),
            *(repr(Location.of(path)) for path in paths),
            "--out",
            "rows.csv",
        ]
        _note(
            f"{out} is a zarr folder, whatever its name. For a table of rows: {shlex.join(words)}"
        )


def _load(arguments: Namespace, kinds: tuple[type, ...] = ()) -> Any:
    """A fit's result, or any of the other `kinds`."""
    found = dslsdp.load(arguments.result, storage_options=arguments.storage_options)
    if not isinstance(found, (dslsdp.Result, *kinds)):
        raise InputError(
            f"{arguments.command} takes the --out of a fit, and this has {found._KIND}."
        )
    return found


def _dry_run(arguments: Namespace) -> None:
    workers, arguments.workers = arguments.workers, None
    sizes = {"bandwidth": arguments.bandwidth, "worker_memory": arguments.worker_memory}
    with scheduling(arguments) as arguments.client:
        if arguments.command == "fit":
            options = _keywords(arguments, dslsdp.fit) | sizes
            return _print(dslsdp.plan(arguments.data, arguments.K, workers, **options), arguments)
        from dslsdp.api.deduplicating import price_of
        from dslsdp.methods.fit.pricing import Hardware

        _print(price_of(vars(arguments), Hardware(workers, **sizes)), arguments)


def duplicates(arguments: Namespace) -> None:
    if arguments.dry_run:
        return _dry_run(arguments)
    with scheduling(arguments) as arguments.client:
        options = _keywords(arguments, dslsdp.duplicates)
        found = dslsdp.duplicates(arguments.data, arguments.threshold, **options)
    _print_result(found, arguments)


def codes(arguments: Namespace) -> None:
    with scheduling(arguments) as arguments.client:
        options = _keywords(arguments, dslsdp.residual_codes)
        book = dslsdp.residual_codes(arguments.data, arguments.levels, **options)
    _print_result(book, arguments)


def fit(arguments: Namespace) -> None:
    if arguments.dry_run:
        return _dry_run(arguments)
    with scheduling(arguments) as arguments.client:
        result = dslsdp.fit(arguments.data, arguments.K, **_keywords(arguments, dslsdp.fit))
    _print_result(result, arguments)


def sweep(arguments: Namespace) -> None:
    if arguments.plot:
        from dslsdp.views.figure import as_png, draw_sweep

        file = Location.of(arguments.plot, arguments.storage_options)
        if file.suffixes[-1:] != [".png"]:
            raise InputError(f"--plot must end in .png; got {file}.")
        if file.exists() and not (arguments.overwrite and file.is_file()):
            raise StorageError(
                f"{file} already exists. Choose another --plot, or pass --overwrite."
            )
    with scheduling(arguments) as arguments.client:
        swept = dslsdp.sweep(arguments.data, arguments.K, **_keywords(arguments, dslsdp.sweep))
    _print(swept, arguments)
    if arguments.plot:
        file.write(as_png(lambda figure: draw_sweep(swept.to_dict(), figure)))


def _label(model: Any, arguments: Namespace, out: str | None, overwrite: bool) -> Any:
    from dslsdp.api.jobs import Output
    from dslsdp.api.predicting import label_with

    output = Output(
        out, overwrite, arguments.client, arguments.progress, vars(arguments).get("device")
    )
    return dslsdp.Result(**vars(label_with(model, arguments.data, _asked(arguments), output)))


def _asked(arguments: Namespace) -> Any:
    from dslsdp.api.reading import Asked
    from dslsdp.api.running import of_keywords

    return of_keywords(Asked, vars(arguments))


def predict(arguments: Namespace) -> None:
    model = _load(arguments, (dslsdp.ResidualCodes,))
    with scheduling(arguments) as arguments.client:
        if isinstance(model, dslsdp.Result):
            result = _label(model, arguments, arguments.out, arguments.overwrite)
        else:
            result = model._encoded(arguments.data, vars(arguments))
    _print_result(result, arguments)


def update(arguments: Namespace) -> None:
    model = _load(arguments)
    with scheduling(arguments) as arguments.client:
        result = model.update(arguments.data, **_keywords(arguments, model.update))
    _print_result(result, arguments)
    if not arguments.json:
        _, table = str(result.changes).split("\n", 1)  # the summary has given its verdict
        print("", with_flags(table), sep="\n")


def drift(arguments: Namespace) -> None:
    model = _load(arguments)
    file = arguments.report and _report_file(arguments.report, "--report", arguments)
    with scheduling(arguments) as arguments.client:
        found = model.drift(arguments.data, **_keywords(arguments, model.drift))
    _print(found, arguments)
    if file:
        from dslsdp.views.report import report as page

        file.write(page(model, found).encode(errors="replace"))


def tree(arguments: Namespace) -> None:
    model = _load(arguments)
    with scheduling(arguments) as arguments.client:
        built = model.tree(arguments.levels, **_keywords(arguments, model.tree))
    out = repr(Location.of(arguments.result))
    facts = {"out": out, "levels": built.levels, "settings": built.settings}
    print(json.dumps(facts) if arguments.json else f"{built}, stored in {printable(out)}")


def export(arguments: Namespace) -> None:
    model = _load(arguments, (dslsdp.Duplicates, dslsdp.ResidualCodes))
    if arguments.without:
        found = dslsdp.load(arguments.without, storage_options=arguments.storage_options)
        arguments.without = (
            found.at(arguments.threshold) if isinstance(found, dslsdp.Duplicates) else found
        )
    elif isinstance(model, dslsdp.Duplicates):
        model = model.at(arguments.threshold)
    takes = {*signature(model.export).parameters, *["threshold"] * bool(arguments.without)}
    for name in sorted(
        {name for name, usual in _EXPORT_FLAGS.items() if getattr(arguments, name) != usual} - takes
    ):
        cure = _PREDICT_FIRST if name == "predict" and model._KIND == "codes" else "Leave it out."
        raise InputError(f"--{name.replace('_', '-')} does not apply to this result. {cure}")
    with scheduling(arguments) as arguments.client:
        balance = model.export(arguments.out, arguments.data, **_keywords(arguments, model.export))
    out = repr(Location.of(arguments.out))
    if arguments.json:
        print(json.dumps({"out": out} | (balance.to_dict() if balance else {})))
    else:
        print(f"Wrote {printable(out)}", *[balance] * bool(balance), sep="\n")


def certify(arguments: Namespace) -> None:
    from dslsdp.results.store import read_root, save_certificate

    labels, options = arguments.labels, arguments.storage_options
    store = Location.of(labels, options)
    if arguments.better and (place := Location.of(arguments.better, options)).exists():
        raise StorageError(f"{place} already exists. Choose another path for --better.")
    if arguments.save:
        arguments.result = labels
        before, labels = read_root(store), _load(arguments)
        saved = labels.certificate
    with scheduling(arguments) as arguments.client:
        certificate = dslsdp.certify(arguments.data, labels, **_keywords(arguments, dslsdp.certify))
        _print(certificate, arguments)
        if (better := certificate.better) and arguments.better:
            arguments.weights = arguments.weights or better.settings["weights"] or None
            arguments.filters = better.settings["filters"]
            arguments.feature_axis = better.settings["feature_axis"]
            _label(better, arguments, arguments.better, False)
            _note(f"The better clustering is stored in {place}.")
        elif better:
            _note("To keep the better clustering, run this again with --better OUT.")
    if not arguments.save:
        return
    fitted = labels.certificate is certificate
    # Only a proof is kept for being better: the best of several confidence bounds is none.
    if fitted and saved and not saved.confidence and saved.gap < certificate.gap:
        _note(f"Not saved, since {store} has a better proof. {saved.verdict}")
    elif not (fitted and before and save_certificate(store, before, certificate)):
        raise InputError(f"Not saved: {store} is not the result of a fit on this data.")


def _report_file(path: str, flag: str, arguments: Namespace) -> Location:
    file = Location.of(path, arguments.storage_options)
    if file.exists() and not (arguments.overwrite and file.is_file()):
        raise StorageError(f"{file} already exists. Choose another {flag}, or pass --overwrite.")
    if file.exists() and b"<title>dslsdp: " not in (file.read(0, 1024) or b""):
        raise StorageError(f"{file} is not a dslsdp report, so it stays. Choose another {flag}.")
    return file


def _page(result: Any, arguments: Namespace) -> str:
    from dslsdp.api.examples import keywords
    from dslsdp.api.jobs import Output
    from dslsdp.views import duplicates, report
    from dslsdp.views.keywords import KEYWORDS

    if isinstance(result, dslsdp.Duplicates):
        return duplicates.report(result._stored)
    if not (arguments.data or arguments.text):
        return report.report(result)
    with scheduling(arguments) as client:
        how = arguments.text, _asked(arguments), Output(client=client, progress=arguments.progress)
        words, result._profile = keywords(
            result, report.shown_clusters(result), KEYWORDS, arguments.data, *how, report.shown_rows
        )
    return report.report(result, words=words)


def report(arguments: Namespace) -> None:
    result = _load(arguments, (dslsdp.Duplicates,))
    file = _report_file(arguments.out, "--out", arguments)
    file.write(_page(result, arguments).encode(errors="replace"))
    print(json.dumps({"out": repr(file)}) if arguments.json else f"Wrote {printable(repr(file))}")


def convert(arguments: Namespace) -> None:
    from dslsdp.api.converting import convert as run
    from dslsdp.sources.tables.choices import Choices

    if (arguments.target is None) == (arguments.out is None):
        raise InputError("Give one path to write: dslsdp convert TABLE OUT.")
    paths = (arguments.table, arguments.target or arguments.out)
    table, out = (Location.of(path, arguments.storage_options) for path in paths)
    choices = Choices(**{field.name: getattr(arguments, field.name) for field in fields(Choices)})
    for line in run(table, out, choices):
        print(printable(line))


def demo(arguments: Namespace) -> None:
    import zarr
    from sklearn.cluster import KMeans
    from sklearn.datasets import load_digits

    X, digits = load_digits(return_X_y=True)
    print("UCI handwritten digits (Alpaydin and Kaynak), as shipped with scikit-learn.\n")
    with tempfile.TemporaryDirectory() as folder:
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
