"""The zarr stores that the speed and memory benchmarks read. Each is made once."""

import shutil
from dataclasses import dataclass

import numpy as np
import zarr

import dslsdp
from benchmarks.harness import PUBLIC, WORK, public_set


@dataclass(frozen=True)
class Store:
    """The paper's mixture in float32 at separation 1.2, sorted by cluster."""

    n: int
    p: int
    K: int
    chunks: tuple[int, int] | str = "auto"

    @property
    def mixture(self):
        return dslsdp.datasets.mixture(self.n, self.p, self.K)

    @property
    def truth(self):
        return self.mixture.labels

    @property
    def path(self):
        chunks = "" if self.chunks == "auto" else "-by-{}x{}".format(*self.chunks)
        path = WORK / f"{type(self).__name__.lower()}-{self.n}x{self.p}-{self.K}{chunks}.zarr"
        if not path.exists():
            partial = path.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            self.write(partial)
            partial.rename(path)
        return path

    def write(self, path):
        self.mixture.to_zarr(path, chunks=self.chunks)


@dataclass(frozen=True)
class Levine(Store):
    """Real cytometry, resampled with noise of 5% of each column's spread."""

    n: int = 2_000_000
    p: int = 12
    K: int = PUBLIC["levine"]
    truth = None

    def write(self, path):
        X, rng = public_set("levine")["X"], np.random.default_rng(0)
        noise = 0.05 * X.std(axis=0) * rng.standard_normal((self.n, self.p))
        zarr.create_array(path, data=(rng.choice(X, self.n) + noise).astype(np.float32))
