"""The rows by which a result's clusters are shown, with the ids and text that they have."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dslsdp.api.jobs import Output, started
from dslsdp.api.labels import open_labels
from dslsdp.api.reading import Asked, as_array, check_fitted, open_fitted
from dslsdp.api.recording import labeller_of
from dslsdp.core.arrays import Array
from dslsdp.core.points import members
from dslsdp.errors import InputError
from dslsdp.passes.captions import all_captions, rows_to_read
from dslsdp.passes.checks import check_job
from dslsdp.passes.fingerprint import Evidence, evidence, fingerprint
from dslsdp.passes.job import Job
from dslsdp.passes.placing import Placer
from dslsdp.results.record import Clustering, ClusterProfile
from dslsdp.sources.protocol import Reading
from dslsdp.views.keywords import keywords_of

# Keywords come from about this many rows of a cluster, or fewer if that would be more in all.
_KEYWORD_ROWS, _ALL_KEYWORD_ROWS = 64, 2**18


def profile_of(model: Clustering) -> ClusterProfile:
    if model._profile is None:
        raise InputError(
            "This result was stored without its typical rows. Make one that has them, with "
            "predict(data, out=...)."
        )
    return model._profile


def captioned(
    model: Clustering,
    rows: Array | Callable[[Job], Array],
    data: Any,
    text: str | None,
    asked: Asked,
    output: Output,
) -> ClusterProfile:
    """The model's profile. With `data`, its captions are those of these rows."""
    profile = profile_of(model)
    if data is None:
        if text is not None:
            raise InputError("text= names a column of the data. Give the data too (--data).")
        return profile
    if model._fingerprint:  # a new gap is for that to refuse
        asked = replace(asked, missing="skip")
    source, reading = open_fitted(model, data, asked, output)
    with started(source, {}, reading, output, hold=False) as job:
        captions = all_captions(source, rows(job) if callable(rows) else rows, text, job.engine)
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
    chosen = np.arange(K) if clusters is None else as_array(clusters).ravel()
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
        if row in captions.unrepeated(own)
    ]


def keywords(
    model: Clustering,
    clusters: Array,
    count: int,
    data: Any,
    text: str | None,
    asked: Asked,
    output: Output,
    shown: Callable[[Clustering], Array] | None = None,
) -> tuple[list[list[str]], ClusterProfile]:
    """For those clusters. The profile has the captions of any rows that are `shown` too."""
    chances, sampled = np.zeros(len(model.sizes)), list[Array]()
    wanted = min(_KEYWORD_ROWS, max(_ALL_KEYWORD_ROWS / len(clusters), 4))
    chances[clusters] = wanted / np.maximum(model.sizes[clusters], 1)

    def rows(job: Job) -> Array:
        sampled.extend(rows_to_read(job, open_labels(model, job.source, Reading()), chances))
        return sampled[0] if shown is None else np.append(sampled[0], shown(model))

    profile = captioned(model, rows, data, text, asked, output)
    if not sampled or (shown is None and not profile.captions.text_column):
        raise InputError("Keywords need the data, with a column of text. Name it with text=.")
    texts = [
        [profile.captions.texts.get(row, "") for row in sampled[0][own].tolist()]
        for own in members(sampled[1], len(chances))
    ]
    return keywords_of([texts[k] for k in clusters.tolist()], count), profile
