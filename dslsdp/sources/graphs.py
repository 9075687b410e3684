"""Turn calls on pieces of data into Dask graphs and arrays."""

import pickle
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeAlias

import cloudpickle
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from dslsdp.sources.grid import Grid

if TYPE_CHECKING:
    import dask.array as da

# A function followed by its arguments. A GraphBlock among them stands for that block's value.
Call: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class GraphBlock:
    """The output of a task in another graph, which is empty if the caller adds that task."""

    key: Hashable
    graph: Mapping[Any, Any] = field(repr=False)


class _Bound:
    """A call that Dask cannot look into, so that it neither walks nor logs the arguments.

    It stays pickled until it is called, so that a scheduler imports nothing that it refers to.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: list[Any], slots: list[int]
    ) -> None:
        self._function, self._arguments, self._slots = function, arguments, slots

    def __call__(self, *blocks: Any) -> Any:
        arguments = list(self._arguments)
        for slot, block in zip(self._slots, blocks, strict=True):
            arguments[slot] = block
        return self._function(*arguments)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        buffers: list[Any] = []
        parts = self._function, self._arguments, self._slots
        content = cloudpickle.dumps(parts, protocol=5, buffer_callback=buffers.append)
        return _Pickled(content, *buffers).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return "<dslsdp task>"


class _Pickled:
    """A `_Bound` on its way. Its arrays are in `buffers`, which are sent without a copy."""

    def __init__(self, content: bytes, *buffers: Any) -> None:
        self._content, self._buffers = content, buffers

    def __call__(self, *blocks: Any) -> Any:
        return _Bound(*pickle.loads(self._content, buffers=self._buffers))(*blocks)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        raw = [pickle.PickleBuffer(buffer).raw() for buffer in self._buffers]
        wrap = pickle.PickleBuffer if int(protocol) >= 5 else bytearray
        return _Pickled, (self._content, *map(wrap, raw))

    __repr__ = _Bound.__repr__


def opaque(function: Callable[[], Any]) -> Callable[[], Any]:
    """The same function, which is unpickled only when it is called."""
    return _Bound(function, [], [])


def build_graph(calls: Mapping[Any, Call]) -> dict[Any, Any]:
    """One task for each call, and the parts of other graphs that they need."""
    graph: dict[Any, Any] = {}
    needed: dict[int, tuple[Mapping[Any, Any], list[Hashable]]] = {}
    for key, (function, *arguments) in calls.items():
        blocks = {i: a for i, a in enumerate(arguments) if isinstance(a, GraphBlock)}
        for block in blocks.values():
            needed.setdefault(id(block.graph), (block.graph, []))[1].append(block.key)
        plain = [None if i in blocks else a for i, a in enumerate(arguments)]
        references: list[Any] = [TaskRef(block.key) for block in blocks.values()]  # type: ignore[arg-type]
        graph[key] = Task(key, _Bound(function, plain, list(blocks)), *references)
    for upstream, keys in needed.values():
        graph.update(cull(upstream, keys)[0] if upstream else {})
    return graph


def grid_array(
    grid: Grid, dtype: Any, call: Callable[[int], Call], entry: tuple[int, ...] = ()
) -> "da.Array":
    """A lazy array whose block for each cell of `grid` is the value of `call(number)`.

    Each row's entry has the shape `entry`.
    """
    import dask.array as da

    name = f"dslsdp-{uuid.uuid4().hex}"
    calls = {(name, *grid.index(i), *[0] * len(entry)): call(i) for i in range(len(grid))}
    chunks = da.core.normalize_chunks(grid.cell + entry, grid.shape + entry)
    return da.Array(build_graph(calls), name, chunks, dtype=dtype)
