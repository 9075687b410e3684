"""How a result's rows were read. It keeps one record of that, from which every operation starts."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from dslsdp.api.jobs import Output, open_data
from dslsdp.core.arrays import Array
from dslsdp.errors import DslsdpError, InputError
from dslsdp.location import Location
from dslsdp.passes.fingerprint import Evidence
from dslsdp.results.record import Clustering
from dslsdp.sources.columns import listing
from dslsdp.sources.parts import is_path, parts_of
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.version import __version__


class Described(Protocol):
    """Any kind of result, made from rows of `_p` features."""

    settings: dict[str, Any]
    source: str
    columns: tuple[str, ...] | None

    @property
    def _p(self) -> int: ...


class Rows(Enum):
    """What some data is to a result, which says how much of the fit's reading holds for it."""

    ANY = auto()  # to be labelled: it has the fit's features
    NEW = auto()  # more of the same: the filters hold too
    FITTED = auto()  # the very rows: so do the axis of the features and any file of weights


@dataclass(frozen=True)
class Asked:
    """The reading options of one operation on a result. None stands for the fit's own."""

    key: str | None = None
    missing: str | None = None
    feature_axis: int | str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    filters: Any = None
    weights: Any = field(default=None, repr=False)
    encoding: str | None = None
    read_dropped: bool = False


def as_array(given: Any) -> Array:
    """Ragged lists become objects, which the caller refuses like any other wrong type."""
    try:
        return np.asarray(given)
    except ValueError:
        return np.fromiter(given, object)


def how_read(source: Source, reading: Reading) -> dict[str, Any]:
    """The record, which is a part of a result's `settings`. An array of weights is only marked."""
    weights, filters = reading.weights, reading.filters
    if isinstance(weights, str | os.PathLike):
        weights = repr(Location.of(weights)) if source.weights_are_a_file else weights
    names = source.selected or (reading.columns if reading.fitted else None)
    return {
        "key": reading.key.strip("/") if reading.key else reading.fitted_key,
        "missing": reading.missing,
        "feature_axis": source.layout.feature_axis,
        "metric": reading.metric,
        "scale": reading.scale,
        "columns": list(names) if names and not source.columns else None,
        "weights": weights if isinstance(weights, str) else weights is not None,
        "filters": filters if isinstance(filters, list | None) else str(filters),
        "dimensions": reading.dimensions,
        "encoding": reading.encoding,
        "version": __version__,
    }


def as_fitted(model: Described, data: Any, asked: Asked, rows: Rows) -> Reading:
    """The fit's reading but for what was `asked`. `open_weighted` adds the fit's weights."""
    record, filters, axis = model.settings, asked.filters, asked.feature_axis
    if filters is None and rows is not Rows.ANY:
        filters = record.get("filters")
    if isinstance(filters, str) and asked.filters is None:
        raise InputError(
            f"The result was fitted with the expression {filters}. Pass it again as filters=."
        )
    # Another file may be in another encoding, and the fit's would garble it in silence.
    same_file = _same_files(model, data, asked)
    if axis is None and (rows is Rows.FITTED or (same_file and asked.key is None)):
        axis = record.get("feature_axis")
    return Reading(
        key=asked.key,
        missing=asked.missing or record.get("missing", "raise"),
        feature_axis=axis,
        storage_options=asked.storage_options,
        columns=record.get("columns") or model.columns,
        weights=asked.weights,
        metric=record.get("metric", "euclidean"),
        scale=record.get("scale"),
        fitted=True,
        fitted_key=record.get("key"),
        filters=filters,
        dimensions=record.get("dimensions"),
        encoding=asked.encoding or (record.get("encoding") if same_file else None),
        read_dropped=asked.read_dropped,
    )


def _same_files(model: Described, data: Any, asked: Asked) -> bool:
    """A list is named after the folder of its files, so their own names must agree too."""
    if isinstance(data, str | os.PathLike):
        return repr(Location.of(data)) == model.source
    if not (is_path(data) and isinstance(model, Clustering)):
        return False
    parts, fitted = parts_of(data, asked.storage_options), (model._files or {}).get("files", "")
    return (parts.name, listing(parts.names)) == (model.source, fitted)


def open_like(model: Described, data: Any, reading: Reading, output: Output) -> Source:
    """Open `data` with the features that the model was fitted on, matched by name if named."""
    reading, p = output.opening(reading), model._p
    try:
        source = open_data(data, reading)
    except InputError as error:
        if reading.filters is None or not _same_filters(model, reading):
            raise
        open_data(data, replace(reading, filters=None))  # the fault may be with the rows
        raise InputError(
            f"The fit's filters do not apply to these rows. {error} To take every row, pass "
            "filters=[]."
        ) from None
    if source.p != p:
        raise InputError(
            f"{source.name} has {source.p} columns, but the centroids have {p}. Give the same "
            "features as the fit had, in the same order."
        )
    either_way = source.n >= p if reading.dimensions else source.n == p
    guessed = reading.feature_axis is None and not (source.beside or source.columns)
    if (
        guessed
        and either_way
        and model.settings.get("feature_axis") == 0 != source.layout.feature_axis
    ):
        raise InputError(
            f"The fit had its features along axis 0, and {source.name} could have them along "
            "either axis. Say which with feature_axis= (--feature-axis)."
        )
    return source


def open_weighted(
    model: Clustering, data: Any, asked: Asked, rows: Rows, output: Output, needed_as: str = ""
) -> tuple[Source, Reading]:
    """With the fit's weights, if the rows have them.

    If they lack them, they are opened without, unless those are `needed_as` a keyword.
    """
    reading, fitted = as_fitted(model, data, asked, rows), model.settings.get("weights")
    if reading.weights is None and isinstance(fitted, str):
        with suppress(DslsdpError):
            source = open_like(model, data, named := replace(reading, weights=fitted), output)
            if rows is Rows.FITTED or not source.weights_are_a_file:
                return source, named
    source = open_like(model, data, reading, output)
    if fitted and needed_as and reading.weights is None:
        raise InputError(
            f"The result was fitted with weights, so these rows need theirs. Pass them as "
            f"{needed_as}=."
        )
    return source, reading


def open_fitted(
    model: Clustering, data: Any, asked: Asked, output: Output, weighted: bool = False
) -> tuple[Source, Reading]:
    """The data that the model was fitted on. A pass must go on to `check_fitted`."""
    if model._fingerprint is None and model.offsets is not None:
        weighted = True  # limits part rows from their nearest centroids, so only the inertia tells
    if weighted or model._fingerprint is None:
        needed_as = "weights" * weighted
        source, reading = open_weighted(model, data, asked, Rows.FITTED, output, needed_as)
    else:
        reading = as_fitted(model, data, asked, Rows.FITTED)
        source = open_like(model, data, reading, output)
    if source.grid.shape != model._shape:
        raise _not_fitted(
            source, f"it has {source.n:,} rows, and the result {math.prod(model._shape):,}"
        )
    return source, reading


def check_fitted(model: Clustering, source: Source, reading: Reading, found: Evidence) -> None:
    if not (why := _difference(model, source, found)):
        return
    if not _same_filters(model, reading):
        raise InputError(
            f"These filters keep other rows of {source.name} than the fit's did, so the result has "
            "no labels for them. Leave filters out, or pass predict=True (--predict) as well."
        )
    raise _not_fitted(source, why)


def _same_filters(model: Described, reading: Reading) -> bool:
    return str(reading.filters) == str(model.settings.get("filters"))


def _difference(model: Clustering, source: Source, found: Evidence) -> str:
    weighted_alike = source.weighted == bool(model.settings.get("weights"))
    if fitted := model._fingerprint:
        if found.fingerprint.rows != fitted.rows:
            return "its rows differ in their values or their order"
        same = not source.weighted or found.fingerprint.weights == fitted.weights
        return "" if same else "its weights differ"
    # Without refinement the rows of a sketch keep the labels that its SDP gave them.
    allowed = 0 if model.settings.get("refine", True) else 2 * model.blocks.size
    if found.strays > allowed and model.offsets is None:
        return "its rows do not lie in the clusters of the result's labels"
    if weighted_alike and not same_inertia(model, found.inertia, source.n):
        return f"its inertia is {found.inertia:.9g}, and the result's {model.inertia:.9g}"
    return ""


def same_inertia(model: Clustering, inertia: float, n: int) -> bool:
    centroids = model._scaled_centroids
    rounding = 1e-20 * n * float(max(centroids.max(), -centroids.min())) ** 2
    return math.isclose(inertia, model.inertia, rel_tol=1e-7, abs_tol=rounding)


def _not_fitted(source: Source, why: str) -> InputError:
    return InputError(
        f"{source.name} is not the data that was fitted: {why}. Give the same rows in the same "
        "order, or export these with predict=True (--predict)."
    )
