"""What each part of a fit gains: the same fits with that part left out, beside the whole."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np

import dslsdp
from benchmarks.contenders import without_sdps
from benchmarks.harness import cpu_timed, print_table, run_parts
from benchmarks.quality import SAME, published_instances, real_sets
from benchmarks.stores import Real, uneven_plane
from dslsdp.core.default.split_merge import NEIGHBOURS, SplitMergeCosts
from dslsdp.core.sampling import Importance
from dslsdp.methods.fit.budget import EFFORTS
from dslsdp.methods.fit.moves import SampleMoves


def _with_neighbourhoods(sizes=None, may_pair=True):
    """`sizes` gives the size that takes another's place."""
    real = SplitMergeCosts.neighbourhoods

    def changed(costs, size, paired, *others):
        return real(costs, (sizes or {}).get(size, size), paired and may_pair, *others)

    return patch.object(SplitMergeCosts, "neighbourhoods", changed)


def _with_one_rounding():
    usual = EFFORTS["normal"]
    fine, rough = (replace(own, polished=1) for own in (usual.solver, usual.rough_solver))
    return patch.dict(EFFORTS, normal=replace(usual, solver=fine, rough_solver=rough))


LEFT_OUT = {
    "the SDPs": without_sdps(),
    "neighbourhoods": patch.object(SampleMoves, "_neighbourhoods", lambda *_: []),
    "their far halves": _with_neighbourhoods(may_pair=False),
    "the larger of them": _with_neighbourhoods({NEIGHBOURS: NEIGHBOURS // 2}),
    "the smaller of them": _with_neighbourhoods({NEIGHBOURS // 2: NEIGHBOURS}),
    "a second rounding": _with_one_rounding(),
    "the crossover": patch("dslsdp.methods.fit.moves.crossed", lambda _, __, new: new),
    "annealing": patch("dslsdp.methods.fit.moves._BY_CHANCE", 0),
    "bold swaps": patch("dslsdp.methods.fit.search._DISCOUNT", 0),
    "any swaps": patch.object(
        SplitMergeCosts, "swaps", lambda *_: (np.empty((0, 3), int), np.empty(0))
    ),
    "many rough tries on small data": patch("dslsdp.methods.fit.budget._FEW_NUMBERS", 0),
    "the stop when SDPs agree": patch("dslsdp.methods.fit.search._CONFIRMING", 0),
    "the stop at clear gaps": patch.object(SplitMergeCosts, "separated", lambda *_: False),
    "drawing by cost": patch.object(
        Importance, "of", lambda pilot, K, share, rng: Importance.even(share, len(pilot.origin))
    ),
}


def _fit(X, K, seed, left_out):
    """The inertia and the CPU time."""
    with left_out:
        result, seconds = cpu_timed(dslsdp.fit, X, K, seed=seed)
    return result.inertia, seconds


def _compare(title, problems, seeds):
    """The variants take turns, so that a change in the machine's speed falls on them all."""
    variants, runs, rows = [nullcontext(), *LEFT_OUT.values()], [], []
    for X, K in problems:
        dslsdp.fit(X, K)  # it may have loops to compile
        runs += [[_fit(X, K, seed, each) for each in variants] for seed in range(seeds)]
    (whole, seconds), *others = np.transpose(runs, (1, 2, 0))
    for name, (found, own_seconds) in zip(LEFT_OUT, others, strict=True):
        rise = found / whole - 1
        counts = np.sum(rise > SAME), np.sum(rise < -SAME)
        error = rise.std(ddof=1) / len(rise) ** 0.5
        rises = f"{rise.mean():+.3%} ± {error:.3%}", f"{rise.max():+.2%}"
        rows.append([name, *counts, *rises, f"{own_seconds.sum() / seconds.sum():.2f}"])
    header = ["without", "worse", "better", "mean rise in inertia", "most", "CPU time"]
    print_table(f"{title}: {len(runs)} fits", header, rows)


def small(seeds):
    problems = [(X, K) for _, X, K in real_sets()] + [(X, K) for X, K, _ in published_instances()]
    _compare("Small data", problems, seeds)


def large(seeds):
    stores = Real("pixels", 25), Real("patches", 100), Real("tokens", 100)
    _compare("Large data", [(store.path, store.K) for store in stores], seeds)


def plane(seeds):
    _compare("A made-up plane of uneven groups", [(uneven_plane(10**5), 100)], seeds)


if __name__ == "__main__":
    run_parts(__doc__, [small, large, plane])
