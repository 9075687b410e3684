"""Segment a packed multi-band image that xarray wrote, and get a map back. It is simulated."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import dslsdp

rng = np.random.default_rng(0)
y, x = np.mgrid[:200, :300]
cover = np.digitize(np.sin(x / 40) + np.cos(y / 30), [-0.8, 0, 0.8])
spectra = rng.uniform(0.05, 0.6, size=(4, 6))
reflectance = spectra[cover] + rng.normal(0, 0.02, size=(200, 300, 6))
reflectance[(x - 80) ** 2 + (y - 60) ** 2 < 30**2] = np.nan  # a cloud
scene = xr.Dataset({"reflectance": (("band", "y", "x"), reflectance.transpose(2, 0, 1))})
packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -9999}

with tempfile.TemporaryDirectory() as folder:
    store, out = Path(folder, "scene.zarr"), Path(folder, "classes.zarr")
    scene.to_zarr(store, encoding={"reflectance": packing}, consolidated=False)

    print(dslsdp.fit(store, 4, feature_axis="band", missing="skip", out=out))

    classes = xr.open_zarr(out).labels  # a plain zarr group, with the image's dimensions
    print(f"The map has the dimensions {dict(classes.sizes)}.")
    print(f"Cloudy pixels, labelled -1: {int((classes == -1).sum())}")
    print(f"Pixels misplaced: {dslsdp.metrics.misclassification_rate(cover, out):.1%}")
