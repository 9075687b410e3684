"""What a user asks of the reading, and what opening any kind of input yields."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Protocol

from dslsdp.core.arrays import Array
from dslsdp.errors import DslsdpWarning, InputError
from dslsdp.location import Location
from dslsdp.settings import METRICS, SCALES, one_of, plain_filters, whole_number
from dslsdp.sources.columns import Table, listing
from dslsdp.sources.readers import Reader


@dataclass(frozen=True)
class Reading:
    """The keywords that say how to read the data.

    With `fitted`, the `columns` are those of a result, and data without names goes by position.
    `fitted_key` is the array that a result was fitted on, if it was one of a group.
    `compute` runs Dask collections where the job will, for their sizes.
    With `read_dropped`, the values of rows that `filters` drops are read all the same.
    `encoding` is that of text tables, which are otherwise Unicode.
    Data that is `only_priced` need not have been written.
    With `thin_stay_sparse`, sparse rows that store very few values are never made dense.
    """

    key: str | None = None
    missing: str = "raise"
    feature_axis: int | str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    columns: Sequence[str] | None = None
    weights: Any = field(default=None, repr=False)
    metric: str = "euclidean"
    scale: str | None = None
    fitted: bool = False
    fitted_key: str | None = None
    compute: Callable[..., Any] | None = None
    progress: bool | None = None
    every_column: bool = False
    filters: Any = None
    dimensions: int | None = None
    read_dropped: bool = False
    only_priced: bool = False
    encoding: str | None = None
    thin_stay_sparse: bool = False

    def __post_init__(self) -> None:
        if self.missing not in ("raise", "skip"):
            raise InputError(f'missing must be "raise" or "skip"; got {self.missing!r}.')
        if not isinstance(self.key, str | None):
            raise InputError(f"key must be the name of an array; got {self.key!r}.")
        if not isinstance(self.feature_axis, Integral | str | None):
            raise InputError(f"feature_axis must be a number or a name; got {self.feature_axis!r}.")
        check_encoding(self.encoding)
        one_of("metric", self.metric, METRICS)
        one_of("scale", self.scale, SCALES)
        if self.scale and self.metric == "cosine":
            raise InputError(
                'scale does not apply to metric="cosine", which compares directions from the '
                "origin. Leave one of them out."
            )
        object.__setattr__(self, "filters", plain_filters(self.filters))
        if self.dimensions is not None:
            object.__setattr__(self, "dimensions", whole_number("dimensions", self.dimensions, 1))
        if self.columns is not None:
            given: Any = self.columns
            names = (
                tuple(given)
                if isinstance(given, Iterable) and not isinstance(given, str)
                else (given,)
            )
            if not names or not all(isinstance(name, str) for name in names):
                raise InputError(f"columns must be a list of names; got {given!r:.60}.")
            if len(set(names)) < len(names) and not self.fitted:
                raise InputError("columns has a name twice. Give each once.")
            object.__setattr__(self, "columns", tuple(map(str, names)))

    def is_weight(self, name: str) -> bool:
        return isinstance(self.weights, str) and self.weights == name

    def key_in(self, has: Callable[[str], bool], usual: str | None = None) -> str | None:
        """The key that was given; else the fit's, if the group `has` it; else the `usual` one."""
        if self.key:
            return self.key.strip("/")
        if self.fitted_key and has(self.fitted_key):
            return self.fitted_key
        if self.fitted_key and usual:
            warnings.warn(
                f"The fit was on {self.fitted_key!r}, which this data lacks, so {usual!r} is used. "
                "Say which matrix is meant with key=.",
                DslsdpWarning,
                stacklevel=2,
            )
        return usual

    def key_among(self, holder: object, noun: str, names: list[str], likely: list[str]) -> str:
        """`key_in`, or else the only one of the `names` that is `likely` to be meant."""
        if (key := self.key_in(names.__contains__) or choose(holder, likely)) not in names:
            raise InputError(f"{holder} has no {noun} {key!r}. It holds: {listing(names)}.")
        return key

    def refuse_key(self, name: object) -> None:
        if self.key is not None:
            raise InputError(f"key= picks an array from a group, but {name} is not a group.")


@dataclass(frozen=True)
class Opened:
    """An array with a name fit for messages, and what is known about its meaning."""

    reader: Reader
    name: str
    # Its packing and missing values: one mapping for all the features, or one for each.
    attrs: Mapping[str, Any] | Sequence[Mapping[str, Any]] = field(default_factory=dict)
    dimensions: tuple[str, ...] | None = None
    names: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # along each named axis
    feature_axis: int | None = None  # if the format says
    beside: Table | None = None  # further columns about the rows, such as ids
    sibling: Callable[[str], "Opened | None"] | None = None  # another variable of its group

    def read_beside(self, path: str, read: Callable[[], Array]) -> Array:
        """Do `read`, of what is stored at `path` next to this array, and name that if it fails."""
        place = next(iter(self.reader.locations), Location(self.name))
        return place.attempt(f"read {path} (damaged?) beside", read)


class Kind(Protocol):
    """Opens one kind of input, without reading its values. `kinds.py` lists them.

    `data` is an object, a `Location` or `Parts`. A kind whose features are columns gives a `Table`.
    """

    def __call__(self, data: Any, reading: Reading) -> Opened | Table: ...


def check_encoding(encoding: str | None) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), "utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f'encoding must be the name of a text encoding, such as "cp1252"; got {encoding!r:.40}.'
        ) from None


def appended(file: object, extra: int) -> InputError:
    """The error for a file of which its own library would read only a part."""
    return InputError(
        f"{file} has {extra:,} more bytes than it describes, as when several batches are appended "
        "to one file. Save each batch as a file of its own, and give their folder."
    )


def choose(holder: object, candidates: list[str], variables: bool = False) -> str:
    """The only candidate, or an error that lists them."""
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        also = " To use variables as features, name them with columns= (--columns)." * variables
        raise InputError(f"{holder} holds no numeric array with rows and columns.{also}")
    also = " If each is one feature, name them with columns= (--columns)." * variables
    raise InputError(
        f"{holder} holds several arrays. Choose one with key= (--key): "
        f"{', '.join(candidates)}.{also}"
    )
