"""A `Dataset` of Hugging Face, and the folder that its `save_to_disk` writes."""

import json
from dataclasses import dataclass
from typing import Any

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.sources.columns import Column, Table
from dslsdp.sources.parts import Parts
from dslsdp.sources.protocol import Reading
from dslsdp.sources.tables.arrow import as_numbers, describe
from dslsdp.sources.tables.ipc import open_ipc


@dataclass(eq=False)
class _DatasetTable(Table):
    """Read through the `Dataset`, since a shuffle or a filter leaves its Arrow table as it was."""

    by_column: list[Any]

    def cells(self, j: int, rows: slice) -> Any:
        return self.by_column[j][rows].column(0)

    def numbers(self, j: int, rows: slice) -> Array:
        return as_numbers(self.columns[j], self.cells(j, rows), rows.start)


def open_dataset(dataset: Any, reading: Reading) -> Table:
    if isinstance(dataset, dict):
        dataset = dataset[reading.key_among("The DatasetDict", "split", [*dataset], [*dataset])]
    else:
        reading.refuse_key("a Dataset")
    if not hasattr(dataset, "num_rows"):
        raise InputError("An IterableDataset has no fixed rows. Load it without streaming=True.")
    if dataset.format["type"] == "custom":
        raise InputError(
            "The Dataset has a transform, so it shows other values than it stores. Apply that with "
            "map(), or drop it with with_format(None)."
        )
    schema = dataset.features.arrow_schema
    by_column = [dataset.with_format("arrow", columns=[name]) for name in schema.names]
    table = _DatasetTable("The Dataset", describe(schema, schema), dataset.num_rows, by_column)
    if not dataset.format["output_all_columns"]:
        _hide(table, schema.names, dataset.format["columns"])
    return table


def _hide(table: Table, stored: list[str], shown: list[str]) -> None:
    for j, name in enumerate(stored):
        if name not in shown:
            table.columns[j] = Column(table.columns[j].name, None, "values that its format hides")


def open_saved(parts: Parts, reading: Reading) -> Table:
    """It needs only pyarrow. Other Arrow files in the folder are caches, and not parts."""
    folder = parts.top
    if splits := _notes(folder / "dataset_dict.json").get("splits"):
        folder = folder / reading.key_among(folder, "split", splits, splits)
    else:
        reading.refuse_key(folder)
    state = _notes(folder / "state.json")
    if not (files := state.get("_data_files")):
        raise InputError(f"{folder} lists no files of a Dataset. Save it with save_to_disk again.")
    parts.name, parts.files = repr(folder), [folder / file["filename"] for file in files]
    table = open_ipc(parts, Reading())
    if state.get("_format_columns") is not None and not state.get("_output_all_columns"):
        _hide(table, table.stored, state["_format_columns"])
    return table


def _notes(file: Location) -> dict[str, Any]:
    with file.explained("parse"):
        return dict(json.loads(file.read() or "{}"))
