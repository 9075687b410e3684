"""The zarr stores that the speed and memory benchmarks read. Each is made once."""

import shutil
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_images

import dslsdp
from benchmarks import embeddings
from benchmarks.harness import WORK, public_set


@dataclass(frozen=True)
class Store:
    """The paper's mixture in float32 at separation 1.2, sorted by cluster."""

    n: int
    p: int
    K: int
    chunks: tuple[int, int] | str = "auto"
    separation = 1.2

    @property
    def mixture(self):
        return dslsdp.datasets.mixture(self.n, self.p, self.K, separation=self.separation)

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
class Real:
    """Real rows in zarr's default chunks, or in chunks of so many whole rows; or as Parquet."""

    name: str
    K: int
    ending: str = ".zarr"
    copies: int = 1
    chunk_rows: int = 0
    truth = None

    @property
    def title(self):
        return f"{self.name}{f' x {self.copies}' * (self.copies > 1)}, K={self.K:,}"

    @property
    def path(self):
        copies, chunks = f"-x{self.copies}" * (self.copies > 1), f"-by-{self.chunk_rows}"
        path = WORK / f"{self.name}{copies}{chunks * bool(self.chunk_rows)}{self.ending}"
        if not path.exists():
            plain = Real(self.name, self.K)
            X = real_rows(self.name) if self == plain else zarr.open_array(plain.path)[:]
            X = np.tile(X, (self.copies, 1))
            partial = path.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            WORK.mkdir(exist_ok=True)
            if self.ending == ".zarr":
                chunks = (self.chunk_rows, X.shape[1]) if self.chunk_rows else "auto"
                zarr.create_array(partial, data=X, chunks=chunks)
            else:
                pq.write_table(vector_table(X), partial)
            partial.rename(path)
        return path


def vector_table(X, first=0):
    vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
    return pa.table({"id": first + np.arange(len(X)), "vector": vectors})


def uneven_plane(n, seed=0):
    """Made up: 40 overlapping Gaussians, whose sizes and widths vary over orders of magnitude."""
    rng = np.random.default_rng(seed)
    shares, widths = rng.lognormal(0, 1.2, 40), rng.lognormal(-3.2, 0.7, (40, 2))
    own = rng.choice(40, n, p=shares / shares.sum())
    return rng.random((40, 2))[own] + widths[own] * rng.standard_normal((n, 2))


def nested_groups(n, p=32):
    """Made up: groups within groups, at four scales, with a unit Gaussian about each leaf."""
    rng = np.random.default_rng(0)
    X, leaves = rng.standard_normal((n, p), np.float32), rng.integers(20**4, size=n)
    for level in range(4):
        centres = rng.standard_normal((20 ** (4 - level), p), np.float32)
        X += 1.5**level * centres[leaves // 20**level]
    return X


def real_rows(name):
    if name == "nested":
        return nested_groups(10**7)
    if name == "plane":
        return uneven_plane(10**6)
    if name in ("glosses", "words", "contexts"):
        return getattr(embeddings, name)()
    if name == "pixels":
        return np.concatenate(load_sample_images().images).reshape(-1, 3).astype(np.float32)
    if name == "tokens":
        X = public_set(name)["X"].astype(np.float32)
        return X / np.linalg.norm(X, axis=1, keepdims=True)
    shape = (12, 12, 3) if name == "large patches" else (6, 6, 3)
    windows = (sliding_window_view(image, shape) for image in load_sample_images().images)
    return np.concatenate([w.reshape(-1, np.prod(shape)) for w in windows]).astype(np.float32) / 255


@dataclass(frozen=True)
class Overlapping(Store):
    """The same mixture with its centres about three standard deviations apart."""

    separation = 0.22
