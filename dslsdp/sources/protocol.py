"""What a user asks of the reading, and what opening an input yields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from dslsdp.errors import InputError
from dslsdp.sources.readers import Reader


@dataclass(frozen=True)
class Reading:
    """The keywords that say how to read the data."""

    key: str | None = None
    missing: str = "raise"
    feature_axis: int | str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.missing not in ("raise", "skip"):
            raise InputError(f'missing must be "raise" or "skip"; got {self.missing!r}.')
        if not isinstance(self.key, str | None):
            raise InputError(f"key must be the name of an array; got {self.key!r}.")
        if not isinstance(self.feature_axis, Integral | str | None):
            raise InputError(f"feature_axis must be a number or a name; got {self.feature_axis!r}.")


@dataclass(frozen=True)
class Opened:
    """An array with a name fit for messages, and what is known about its meaning."""

    reader: Reader
    name: str
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] | None = None
    names: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # along each named axis
