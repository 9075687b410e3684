"""The live rows of one version of a Lance data set, which its own library reads."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from dslsdp.core.threads import check_cancelled
from dslsdp.errors import InputError, StorageError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.columns import Table
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading
from dslsdp.sources.tables.files import File, Widths, file_table
from dslsdp.storage.ranges import remembered

# About what an open data set holds for each of its fragments.
_FRAGMENT_BYTES = 2**10
_MEASURED_ROWS = 64
# Lance's names for the options of s3fs. It shares most of those of other stores.
_S3_OPTIONS = {"key": "access_key_id", "secret": "secret_access_key", "anon": "skip_signature"}
_S3_OPTIONS |= {"token": "session_token", "region_name": "region"}


def _options(location: Location) -> dict[str, str]:
    given = {**location.options, **location.options.get("client_kwargs", {})}
    names = _S3_OPTIONS if location.url.startswith("s3") else {}
    options = {names.get(k, k): str(v) for k, v in given.items() if isinstance(v, str | bool)}
    if "access_key_id" in options:  # or the environment's token would go with these keys
        options.setdefault("session_token", "")
    plain = options.get("endpoint_url", "").startswith("http://")
    return options | ({"allow_http": "true"} if plain else {})


def _opened(location: Location, version: int | None = None) -> Any:
    try:
        import lance
    except ImportError:
        raise missing_extra("Reading a Lance data set", "lance") from None
    return lance.dataset(location.address, version, storage_options=_options(location) or None)


def _last_file(dataset: Any) -> str:
    """Its name is random, so it tells a data set from a new one with as many versions."""
    return dataset.get_fragments()[-1].metadata.files[0].path


@dataclass(frozen=True)
class _Version(File):
    """Its fragments stand for row groups. Each process opens it once in a job."""

    version: int
    last_file: str
    opening_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _dataset(self) -> Any:
        return remembered(self.opening_id, self._open, lambda _: _FRAGMENT_BYTES * len(self.ends))

    def _open(self) -> Any:
        if _last_file(dataset := _opened(self.location, self.version)) != self.last_file:
            raise StorageError(f"{self.location} was replaced while it was being read.")
        return dataset

    def check(self) -> None:
        self._dataset()

    def stored_bytes(self, name: str) -> list[int]:
        """Lance does not tell those of one column, so the first rows stand for all."""
        first = self._dataset().head(_MEASURED_ROWS, columns=[name])
        return [
            rows * first.nbytes // len(first) for rows in np.diff(self.ends, prepend=0).tolist()
        ]

    def batches(self, widths: Widths, rows: slice, size: int) -> Iterator[pa.RecordBatch]:
        columns = {name: f"`{name}`" for name in widths}  # or a dot would reach into a struct
        for batch in self._dataset().to_batches(
            columns, offset=rows.start, limit=rows.stop - rows.start, batch_size=size
        ):
            check_cancelled()
            yield batch


def open_lance(parts: Parts, reading: Reading) -> Table:
    with parts.top.explained("read the Lance data set"):
        return _table(_opened(parts.top), parts.top, reading)


def open_dataset(dataset: Any, reading: Reading) -> Table:
    """Workers open the same version by its address."""
    options = reading.storage_options or dataset.initial_storage_options
    location = Location.of(dataset.uri, options)
    with location.explained("read the Lance data set"):
        found = _opened(location)
        found = found.checkout_version(min(dataset.version, found.version))
        same = _rows_of(dataset) == _rows_of(found)
    if not same or not set(dataset.schema.names) <= set(found.schema.names):
        raise InputError(
            f"This data set shows other rows or columns than version {dataset.version} of "
            f"{location} has. For a branch, give the path of its folder in tree/. In place of "
            "default_scan_options, use filters=."
        )
    return _table(dataset, location, reading)


def _rows_of(dataset: Any) -> tuple[list[Any], str]:
    """Its fragments, and the plan of a scan, which shows any default filter, limit or order."""
    plan = dataset.scanner(columns=[], with_row_id=True).explain_plan()
    return [fragment.metadata for fragment in dataset.get_fragments()], plan


def _table(dataset: Any, location: Location, reading: Reading) -> Table:
    reading.refuse_key(location)
    fragments = [fragment.metadata for fragment in dataset.get_fragments()]
    ends = tuple(accumulate(fragment.num_rows for fragment in fragments))
    if not any(ends):
        raise InputError(f"{location} is empty: it has no rows.")
    file = _Version(location, ends, dataset.version, _last_file(dataset))
    # An update deletes its rows, and writes them to a new fragment at the end.
    moved = any(own.deletion_file or own.id != k for k, own in enumerate(fragments))
    return file_table(repr(location), [file], dataset.schema, dataset.schema, rows_moved=moved)
