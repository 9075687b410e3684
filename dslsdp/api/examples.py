"""The rows by which a result's clusters are shown, with the ids and text that they have."""

from dataclasses import replace
from typing import Any

import numpy as np

from dslsdp.api.jobs import Output, started
from dslsdp.api.labels import open_labels
from dslsdp.api.reading import Asked, check_fitted, open_fitted
from dslsdp.api.recording import labeller_of
from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.passes.captions import all_captions
from dslsdp.passes.checks import check_job
from dslsdp.passes.fingerprint import Evidence, evidence, fingerprint
from dslsdp.passes.placing import Placer
from dslsdp.results.record import Clustering, ClusterProfile


def profile_of(model: Clustering) -> ClusterProfile:
    if model._profile is None:
        raise InputError(
            "This result was stored without its typical rows. Make one that has them, with "
            "predict(data, out=...)."
        )
    return model._profile


def captioned(
    model: Clustering, rows: Array, data: Any, text: str | None, asked: Asked, output: Output
) -> ClusterProfile:
    """The model's profile. With `data`, its captions are those of these rows."""
    profile = profile_of(model)
    if data is None:
        if text is not None:
            raise InputError("text= names a column of the data. Give the data too (--data).")
        return profile
    source, reading = open_fitted(model, data, asked, output)
    with started(source, {}, reading, output, hold=False) as job:
        captions = all_captions(source, rows, text, job.engine)
        check_job(job := replace(job, scales=model.scales), briefly=True)
        if model._fingerprint:
            found = Evidence(fingerprint(job))
        else:
            labels = open_labels(model, source, output.opening(reading))
            found = evidence(job, Placer(labeller_of(model)), labels)
    check_fitted(model, source, reading, found)
    return replace(profile, captions=captions)


def examples(
    model: Clustering, clusters: Any, data: Any, text: str | None, asked: Asked, output: Output
) -> list[dict[str, Any]]:
    K, profile = len(model.sizes), profile_of(model)
    chosen = np.arange(K) if clusters is None else np.ravel(clusters)
    if len(chosen) and (chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= K):
        raise InputError(f"clusters must be whole numbers from 0 to {K - 1}; got {clusters!r:.40}.")
    rows = profile.rows(chosen.astype(int))
    captions = captioned(model, rows, data, text, asked, output).captions
    return [
        {
            "cluster": k,
            "kind": "typical" if place < profile.typical.shape[1] else "far",
            "row": row,
            "id": captions.ids.get(row),
            "text": captions.texts.get(row),
        }
        for k, own in zip(chosen.tolist(), rows.tolist(), strict=True)
        for place, row in enumerate(own)
        if row >= 0
    ]
