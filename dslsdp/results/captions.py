"""The ids and the text of the few rows by which clusters are shown."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dslsdp.core.arrays import Array


@dataclass(frozen=True)
class Captions:
    """`ids` and `texts` have cells of `id_column` and `text_column`, by their rows' numbers."""

    id_column: str | None = None
    ids: Mapping[int, str] = field(default_factory=dict)
    text_column: str | None = None
    texts: Mapping[int, str] = field(default_factory=dict)

    def unrepeated(self, rows: Iterable[int]) -> list[int]:
        """Without -1, or a row that has the same text as one before it."""
        firsts: dict[str | int, int] = {}
        for row in (int(row) for row in rows if row >= 0):
            firsts.setdefault(self.texts.get(row) or row, row)
        return list(firsts.values())

    def encoded(self) -> Array | None:
        """As the bytes of JSON. They are too many for the metadata, which is read often."""
        if not (self.id_column or self.text_column):
            return None
        return np.frombuffer(json.dumps(vars(self)).encode(), np.uint8)

    @classmethod
    def decoded(cls, content: Array) -> "Captions":
        found = json.loads(content.tobytes())
        for name in ("ids", "texts"):
            found[name] = {int(row): cell for row, cell in found[name].items()}
        return cls(**found)

    @classmethod
    def released(
        cls, typical: Array, id_column: str | None, ids: Sequence[Sequence[str]]
    ) -> "Captions":
        """Up to format 3 there were only the ids of the `typical` rows, cluster by cluster."""
        pairs = (
            zip(rows.tolist(), own, strict=False) for rows, own in zip(typical, ids, strict=False)
        )
        return cls(id_column, {row: cell for own in pairs for row, cell in own})
