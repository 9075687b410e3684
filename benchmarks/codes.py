"""Residual codes beside faiss's, and on large data. Run nothing else meanwhile."""

import dask
import faiss
import numpy as np

import dslsdp
from benchmarks.contenders import loaded
from benchmarks.harness import plain_cluster, print_table, run_parts, timed, warm_client
from benchmarks.stores import Real

TRAINED, HELD_OUT = 100_000, 17_000


def _ours(X):
    book = dslsdp.residual_codes(X, [256] * 3)
    return lambda rows: book.decode(book.encode(rows))


def _theirs(X, refined=False):
    """Like ours, it encodes the rows that it was trained on."""
    quantiser = faiss.ResidualQuantizer(X.shape[1], 3, 8)
    quantiser.train_type |= faiss.ResidualQuantizer.Train_refine_codebook * refined
    quantiser.train(X)
    quantiser.compute_codes(X)
    return lambda rows: quantiser.decode(quantiser.compute_codes(rows))


def peers(_):
    ways = {"dslsdp": _ours, "faiss": _theirs, "faiss, refined": lambda X: _theirs(X, True)}
    rows = []
    for name in ("glosses", "words"):
        X = np.random.default_rng(0).permutation(loaded(Real(name, 0).path))
        trained, new = X[:TRAINED], X[-HELD_OUT:]
        for who, way in ways.items():
            rebuilt, seconds = timed(way, trained)
            error = ((rebuilt(new) - new) ** 2).sum(axis=1).mean()
            rows.append([name, who, f"{seconds:.1f}", f"{error:.4f}"])
    print_table("Three levels of 256", ["data", "", "seconds", "error on other rows"], rows)


def _on_contexts(name, levels, **options):
    with dask.config.set({"dslsdp.hold": 0}):
        path = Real("contexts", 0, chunk_rows=16_384).path
        book, seconds = timed(dslsdp.residual_codes, path, levels, unique=True, **options)
    codes, shares = np.asarray(book.codes), [own / own.mean() for own in book.counts]
    facts = [
        f"{np.min(shares):.2f} to {np.max(shares):.2f}",
        len(codes) - len(np.unique(codes, axis=0)),
    ]
    return codes, [name, f"{seconds:.0f}", book.passes, f"{book.error:.4f}", *facts]


_HEADER = ["", "seconds", "reads", "error", "of an even share", "repeated ids"]


def balanced(_):
    print_table(
        "Contexts", _HEADER, [_on_contexts("3 x 256, balanced", [256] * 3, balanced=True)[1]]
    )


def large(_):
    here, first = _on_contexts("3 x 8,192, on threads", [8192] * 3)
    there, second = _on_contexts("on two workers", [8192] * 3, client=warm_client(plain_cluster(2)))
    print_table(
        f"Contexts; the same codes: {np.array_equal(here, there)}", _HEADER, [first, second]
    )


if __name__ == "__main__":
    run_parts(__doc__, [peers, balanced, large])
