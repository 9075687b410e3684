"""`Result.tree`: check the levels, build the tree with ordinary fits, and store it."""

import math
import warnings
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from dslsdp.api.jobs import Output
from dslsdp.api.predicting import labels_for
from dslsdp.api.reading import Asked
from dslsdp.api.running import fit_as_read
from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.randomness import generator
from dslsdp.engine.progress import watching
from dslsdp.engine.runner import log
from dslsdp.errors import DslsdpWarning, InputError, TooFewRowsError
from dslsdp.methods.tree import grow
from dslsdp.results.record import Clustering
from dslsdp.results.tree import Tree, fingerprint
from dslsdp.settings import EFFORTS, Settings, one_of, whole_number
from dslsdp.sources.protocol import Reading

# How far from 1 the squared length of a unit row may be. Rows of bfloat16 come this close.
_UNIT_TOLERANCE = 0.01


def build_tree(
    model: Clustering, levels: Any, resamples: int, effort: str, seed: int, output: Output
) -> Tree:
    levels = _checked_levels(levels, len(model.centroids))
    one_of("effort", effort, EFFORTS)
    settings = {
        "resamples": whole_number("resamples", resamples, 0),
        "effort": effort,
        "seed": whole_number("seed", seed, 0),
    }
    rng, quiet = generator(seed, "tree"), Output(client=output.client, progress=False)

    def cluster(points: Array, rows: Array | slice, K: int) -> tuple[Array, Array]:
        log.info("tree: %d points into %d groups", len(points), K)
        own = Settings(K, effort=effort, seed=int(rng.integers(2**32)))
        try:
            found = fit_as_read(points[rows], None, None, own, Reading(), quiet)[0]
        except TooFewRowsError as error:
            raise InputError(
                f"A level of the tree has {K:,} groups, but only {error.distinct:,} of the "
                "centroids below it differ. Choose fewer."
            ) from None
        labels = labels_for(found, points, Asked(), quiet)
        return found.centroids, labels.compute(scheduler="synchronous")

    with watching("tree", output.progress), warnings.catch_warnings():
        warnings.simplefilter("ignore", DslsdpWarning)  # the result has warned of its columns
        grown = list(
            grow(model._scaled_centroids, levels, resamples, _has_unit_rows(model), cluster, rng)
        )
    units = 1 if model.scales is None else model.scales
    centroids, parents = tuple(c / units for c, _ in grown), tuple(p for _, p in grown)
    return Tree(centroids, parents, settings, fingerprint(model.centroids))


def own_tree(model: Clustering) -> Tree:
    if model._tree is None:
        raise InputError(
            "This result has no tree yet. Give the levels of one, such as [3000, 300], or store "
            "one with `dslsdp tree RESULT --levels 3000,300`."
        )
    return _belonging(model._tree, model)


def tree_for(model: Clustering, given: Any, output: Output) -> Tree | None:
    """The `tree=` of an export: a tree, True for the result's own, or the levels of one."""
    if given is None or isinstance(given, bool):
        return own_tree(model) if given else None
    if isinstance(given, Tree):
        return _belonging(given, model)
    levels = _checked_levels(given, len(model.centroids))
    if model._tree and model._tree.levels == levels:
        return own_tree(model)
    return build_tree(model, levels, 10, "quick", 0, output)


def _belonging(tree: Tree, model: Clustering) -> Tree:
    if tree._clusters != fingerprint(model.centroids):
        raise InputError("The tree was built on another result. Build one with this result's tree.")
    return tree


def _checked_levels(given: Any, K: int) -> tuple[int, ...]:
    each = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    levels = tuple(whole_number("A level of a tree", level, 1) for level in each)
    if not levels or any(above >= below for below, above in pairwise((K, *levels))):
        raise InputError(
            f"The levels of a tree count its groups from the lowest to the top, so each must be "
            f"fewer than the one before, and the first fewer than K={K:,}; got {list(levels)}."
        )
    return levels


def _has_unit_rows(model: Clustering) -> bool:
    """Without reading them: their squared lengths add up to the inertia and the centroids'."""
    if model.settings.get("metric") == "cosine":
        return True
    lengths, seen = squared_norms(model._scaled_centroids), model._history
    inertia, masses = (seen.inertia, seen.masses) if seen else (model.inertia, model.sizes)
    mean = (inertia + masses @ lengths) / masses.sum()
    inside = bool(np.all(lengths <= 1 + _UNIT_TOLERANCE))
    return inside and math.isclose(mean, 1, abs_tol=_UNIT_TOLERANCE)
