"""A result's clusters by their rows, and its tree as lists that open level by level.

The lists are plain `details` elements. So a browser lays out only those that are open.
"""

from collections import defaultdict
from collections.abc import Iterable
from html import escape

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.quotas import subtree_sizes
from dslsdp.results.record import Clustering

# A tree lists up to this many groups of a level, and clusters, which share this many lines. That
# is about 17 MB.
_MOST_GROUPS, _MOST_CLUSTERS, _MOST_LINES = 2**13, 2**16, 2**17
_LINES_OF_A_GROUP = 3


def caption(result: Clustering, row: int) -> str:
    """As HTML: its id or else its place, after any text."""
    assert result._profile
    captions, shape = result._profile.captions, result._shape
    place = tuple(map(int, np.unravel_index(row, shape))) if len(shape) > 1 else row
    name = escape(captions.ids.get(row) or str(place))
    if text := captions.texts.get(row):
        return f"<bdi>{escape(text)}</bdi> <small>{name}</small>"
    return name


def captions_of(result: Clustering, rows: Iterable[int]) -> str:
    """A line for each row if there is text, and otherwise one for all."""
    assert result._profile
    own = [caption(result, row) for row in result._profile.captions.unrepeated(rows)]
    return ("<br>" if result._profile.captions.texts else ", ").join(own)


class Outline:
    """Level 0 is the clusters, and the last level is a root above the top of the tree."""

    def __init__(self, result: Clustering) -> None:
        assert result._tree
        assert result._profile
        self._result, self._profile, tree = result, result._profile, result._tree
        parents = [*tree.parents, np.zeros(tree.levels[-1], np.int32)]
        self._sizes = subtree_sizes(result.sizes, parents)
        self._counts = [
            np.bincount(own[sizes > 0], minlength=len(above))
            for own, sizes, above in zip(parents, self._sizes, self._sizes[1:], strict=False)
        ]
        self._children: list[dict[int, list[int]]] = []
        listed = np.zeros(1, np.int32)
        for own, sizes in zip(parents[::-1], self._sizes[-2::-1], strict=True):
            most = _MOST_CLUSTERS if own is parents[0] else _MOST_GROUPS
            listed, children = _in_turns(own, sizes, listed)[:most], defaultdict(list)
            for node, parent in zip(listed.tolist(), own[listed].tolist(), strict=True):
                children[parent].append(node)
            self._children.insert(0, children)
        self._clusters, self._lines = listed, _MOST_LINES // len(listed)

    @property
    def rows(self) -> Array:
        """Those that it shows."""
        return self._profile.rows(self._clusters)[:, : self._lines]

    def html(self) -> str:
        return f"<div class=tree>{self._inside(len(self._children), 0)[0]}</div>"

    def _inside(self, level: int, node: int) -> tuple[str, list[int]]:
        """What a node opens to, and typical rows from its largest children, taken in turns."""
        listed = self._children[level - 1][node]
        parts, rows = zip(*(self._entry(level - 1, child) for child in listed), strict=True)
        left = self._counts[level - 1][node] - len(listed)
        turns = [own[i] for i in range(_LINES_OF_A_GROUP) for own in rows if i < len(own)]
        turns.sort(key=lambda row: row not in self._profile.captions.texts)
        more = f"<p class=note>And {left:,} smaller.</p>" * bool(left)
        return "".join(parts) + more, turns[:_LINES_OF_A_GROUP]

    def _entry(self, level: int, node: int) -> tuple[str, list[int]]:
        size, result = int(self._sizes[level][node]), self._result
        if level:
            inside, rows = self._inside(level, node)
            count = _counted(self._counts[level - 1][node], "group" if level > 1 else "cluster")
            title = f"<b>Group {node} of level {level}</b>: {_counted(size, 'row')} in {count}"
            summary = f"<summary>{title}<br>{captions_of(result, rows)}</summary>"
            return f"<details>{summary}{inside}</details>", rows
        rows, split = (
            self._profile.rows(node)[: self._lines].tolist(),
            self._profile.typical.shape[1],
        )
        typical, far = [row for row in rows[:split] if row >= 0], captions_of(result, rows[split:])
        title = f"<b>Cluster {node}</b>: {_counted(size, 'row')}"
        far = far and f"<span class=far>Far: {far}</span>"
        return f"<p>{title}<br>{captions_of(result, typical)}{far}</p>", typical


def _in_turns(parents: Array, sizes: Array, above: Array) -> Array:
    """The children of the nodes `above`, largest first. Each node in turn names its next."""
    nodes = np.flatnonzero(np.isin(parents, above) & (sizes > 0))
    nodes = nodes[np.lexsort((-sizes[nodes], parents[nodes]))]
    turns = np.arange(len(nodes)) - np.searchsorted(parents[nodes], parents[nodes])
    return nodes[np.lexsort((-sizes[nodes], turns))]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * bool(count != 1)}"
