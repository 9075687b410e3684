"""The layers of a Dask array's graph."""

from functools import partial
from typing import Any

# Larger layers are tasks, and not the few arrays that a graph starts from.
_MOST_IN_LAYER = 64


def values_in_graph(array: Any) -> list[Any]:
    """The objects that the array's tasks read from, as far as they can be seen."""
    try:
        layers = array.dask.layers.values()
        small = [x for x in layers if x.is_materialized() and len(x) <= _MOST_IN_LAYER]
        # anndata's lazy sparse matrices are partial functions of a group of arrays.
        given = (value for layer in layers for value, _ in getattr(layer, "indices", ()))
        bound = (a for value in given if isinstance(value, partial) for a in value.args)
        groups = [a.group for a in bound if hasattr(getattr(a, "group", None), "store")]
    except (AttributeError, TypeError, ValueError):
        return []
    values = [value for layer in small for value in layer.values()]
    return values + [group[name] for group in groups for name in group]


def fused_graph(array: Any, keys: list[Any]) -> dict[Any, Any]:
    """The graph of these blocks, with its chains of blockwise steps as single tasks."""
    graph = array.__dask_graph__()
    try:
        from dask.blockwise import optimize_blockwise

        return dict(optimize_blockwise(graph, keys=keys).cull(set(keys)))
    except (ImportError, AttributeError, TypeError):
        return dict(graph)
