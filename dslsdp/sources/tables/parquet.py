"""A Parquet file, or a folder of them."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.tables.choices import TEXT_CHOICES, Choices

_BATCH_NUMBERS = 2**21
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)


class ParquetTable:
    def __init__(self, location: Location, choices: Choices) -> None:
        for name in TEXT_CHOICES:
            if getattr(choices, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} does not apply to Parquet.")
        self._files, self.notes = [location], []
        if not location.is_file():
            parts = [name for name in location.files() if name.endswith((".parquet", ".pq"))]
            if not parts:
                raise InputError(f"{location} is a folder with no Parquet files. Name a table.")
            self._files = [location / name for name in sorted(parts, key=_natural)]
            self.notes.append(f"Read {len(parts)} files in the order of their names.")
            keys = sorted({key for part in parts for key in re.findall(r"([^/=]+)=[^/]*/", part)})
            self.notes += [f"Left out column {key!r}: only in the folders' names" for key in keys]
        with location.explained("read"), self._files[0].open() as file:
            self._schema = schema = pq.read_schema(file)
        self.names = list(schema.names)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.unfit = {
            j: "the row index" if field.name in index else str(field.type)
            for j, field in enumerate(schema)
            if field.name in index or not _is_numeric(field.type)
        }

    def batches(self, columns: list[int]) -> Iterator[Array]:
        names = [self.names[j] for j in columns]
        for j in columns:
            if not _is_numeric(kind := self._schema.field(j).type):
                raise InputError(
                    f"Column {self.names[j]!r} holds {kind}, not numbers. Leave it out."
                )
        for location in self._files:
            with location.explained("read"), location.open() as file:
                rows, reader = max(1, _BATCH_NUMBERS // len(names)), pq.ParquetFile(file)
                if odd := set(reader.schema_arrow.names) ^ set(self.names):
                    raise InputError(
                        f"{location} and {self._files[0]} differ in the columns {sorted(odd)}. "
                        "Give every file the same columns."
                    )
                for batch in reader.iter_batches(rows, columns=names):
                    floats = (batch[name].cast(pa.float64(), safe=False) for name in names)
                    yield np.column_stack([f.to_numpy(zero_copy_only=False) for f in floats])


def _is_numeric(kind: pa.DataType) -> bool:
    return any(test(kind) for test in _NUMERIC)


def _natural(name: str) -> list[int | str]:
    """Sorts part.2 before part.10."""
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", name)]
