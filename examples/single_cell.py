"""Cluster the cells of an AnnData store without loading it. The counts here are simulated."""

import tempfile
from pathlib import Path

import anndata
import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

import dslsdp

rng = np.random.default_rng(0)
cell_types = rng.choice(5, size=4000, p=[0.4, 0.3, 0.15, 0.1, 0.05])
expression = rng.gamma(0.3, 1.5, size=(5, 300))
cells = anndata.AnnData(sparse.csr_matrix(np.log1p(rng.poisson(expression[cell_types]))))
cells.obsm["X_pca"] = PCA(20, random_state=0).fit_transform(cells.X)

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "cells.zarr")
    cells.write_zarr(store)

    by_components = dslsdp.fit(store, 5, key="obsm/X_pca")
    dslsdp.certify(store, by_components, key="obsm/X_pca")
    print(by_components)

    by_genes = dslsdp.fit(store, 5)  # the sparse X itself

cells.obs["cluster"] = np.asarray(by_components.labels)
for name, result in (("components", by_components), ("genes", by_genes)):
    error = dslsdp.metrics.misclassification_rate(cell_types, result)
    print(f"Cells misplaced when clustering by {name}: {error:.1%}")
