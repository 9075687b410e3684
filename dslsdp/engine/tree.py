"""A tree reduction whose shape depends only on the number of tasks, so its rounding does too."""

from collections.abc import Callable, Iterator
from typing import Any

from dslsdp.engine.tasks import Cached
from dslsdp.results.journal import Journal, SavedPart

# A task combines at most this many parts, and fewer if they would outweigh these bytes.
_MOST_PARTS, _COMBINED_BYTES = 16, 2**28

# A level of the tree, and a place in it. Level 0 is the tasks of the pass.
Node = tuple[int, int]


def fan_in(part_bytes: int, most: int = _MOST_PARTS) -> int:
    return min(max(_COMBINED_BYTES // max(part_bytes, 1), 2), most)


class Reduction:
    """Nodes that the `journal` has are read from it, and the others are saved as they are made."""

    def __init__(
        self, count: int, part_bytes: int, combine: Callable[..., Any], journal: Journal | None
    ) -> None:
        self._fan = fan_in(part_bytes)
        self._widths = [count, -(-count // self._fan)]
        while self._widths[-1] > 1:
            self._widths.append(-(-self._widths[-1] // self._fan))
        self._combine, self._journal = combine, journal
        self._finished: dict[Node, Cached] = {}
        self.root: Node = (len(self._widths) - 1, 0)

    def _children(self, node: Node) -> list[Node]:
        level, first = node[0] - 1, node[1] * self._fan
        return [(level, i) for i in range(first, min(first + self._fan, self._widths[level]))]

    def frontier(self, node: Node) -> Iterator[Node]:
        """Where the work below `node` begins: the saved nodes, and the tasks under none."""
        if node[0] == 0 or (self._journal and self._journal.has_part(node)):
            yield node
        else:
            for child in self._children(node):
                yield from self.frontier(child)

    def saved(self, node: Node) -> Cached:
        assert self._journal
        return Cached.of("resume", self._journal.part(node).read)

    def finish(self, node: Node, task: Cached) -> dict[Node, Cached]:
        """Note a finished node. Returns its parent, if that now has all its parts."""
        self._finished[node], parent = task, (node[0] + 1, node[1] // self._fan)
        children = self._children(parent)
        if not all(child in self._finished for child in children):
            return {}
        parts = [self._finished.pop(child) for child in children]
        file = self._journal.part(parent) if self._journal else None
        return {parent: Cached.of("combine", _combined, self._combine, file, *parts)}


def _combined(combine: Callable[..., Any], file: SavedPart | None, *parts: Any) -> Any:
    whole = combine(*parts)
    if file:
        file.write(whole)
    return whole
