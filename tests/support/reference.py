"""Writes REFERENCE.md from the docstrings: `python -m tests.support.reference`."""

import inspect
import pkgutil
import re

from numpydoc.docscrape import NumpyDocString

from tests.support.processes import ROOT

PAGE = ROOT / "REFERENCE.md"
SECTIONS = {
    "Fitting": "fit plan sweep load Result Result.predict Result.update Result.drift "
    "Result.examples Result.keywords Result.tree Result.export Result.plot Result.to_dict "
    "methods.fit.price.Price Tree api.sweeping.Sweep views.changes.Changes views.drift.Drift",
    "Duplicates": "duplicates Duplicates Duplicates.at Duplicates.examples Duplicates.export",
    "Residual codes": "residual_codes ResidualCodes ResidualCodes.encode ResidualCodes.decode "
    "ResidualCodes.export",
    "Proving": "certify Certificate",
    "Estimators": "KMeans SketchLiftKMeans",
    "The paper's tools": "solve_sdp datasets.mixture datasets.Mixture datasets.Mixture.to_zarr "
    "metrics.misclassification_rate",
}
OPENING = """# Reference

This page is made from the docstrings, which `help()` shows with examples. Everything that is not
here or in `dslsdp.theory` is internal. Every error that a user can cause is a `dslsdp.DslsdpError`,
and every warning is a `dslsdp.DslsdpWarning`.
"""


def _text(lines):
    return " ".join(" ".join(lines).replace("``", "`").split())


def _item(entry):
    name = f"`{entry.name}`" if entry.name else "Returns"
    return f"- {name} ({entry.type}): {_text(entry.desc)}"


def _entry(path):
    thing = pkgutil.resolve_name(f"dslsdp.{path}")
    doc, name = NumpyDocString(inspect.getdoc(thing)), re.sub(r"^[a-z_.]+\.(?=[A-Z])", "", path)
    yield f"### `{name}`"
    yield _text([*doc["Summary"], *doc["Extended Summary"]])
    for kind in ("Parameters", "Other Parameters", "Attributes", "Returns"):
        yield "\n".join(map(_item, doc[kind]))
    yield _text(doc["Notes"])


def reference():
    parts = [OPENING.strip()]
    for title, paths in SECTIONS.items():
        parts += [f"## {title}", *(part for path in paths.split() for part in _entry(path))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())
