"""The whole job: cluster a sample, measure how far rows must look, and compare them."""

import json
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.duplicates.comparing import record_type, vectors_of
from dslsdp.core.duplicates.recall import interval, visits_for
from dslsdp.core.neighbours import regions
from dslsdp.core.routing import routes_to
from dslsdp.core.scoring.routes import search_probes
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.engine.runner import log
from dslsdp.errors import InputError, OtherDataError
from dslsdp.methods.duplicates.probing import Side, partners_of, probes_of
from dslsdp.methods.duplicates.visiting import Meeting, Report, Visitor
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.run import surveyed, trained
from dslsdp.methods.fit.stage import Stage
from dslsdp.methods.fit.work import Step, Work
from dslsdp.passes.captions import cheap_captions
from dslsdp.passes.round_trip import Sender, round_trip, shared_scratch
from dslsdp.passes.sink import Sink
from dslsdp.passes.survey import FEW_ROWS, Survey
from dslsdp.results.captions import Captions
from dslsdp.results.store import Stored
from dslsdp.settings import DEFAULT_PROBES, LARGEST_K, Settings, whole_number
from dslsdp.sources.rows import Source

# Smaller clusters would save fewer comparisons than it costs to find them.
_ROWS_PER_CLUSTER = 256
# A bucket has about this many bytes. There are at least a few, for the threads of one machine.
_BUCKET_BYTES, _LEAST_BUCKETS = 2**26, 4
# A price cannot know the visits, so it takes this many.
PRICED_VISITS = 8


@dataclass(frozen=True)
class Wanted:
    """The keywords of `duplicates` that say what to find."""

    threshold: float
    recall: float
    seed: int

    def __post_init__(self) -> None:
        for name in ("threshold", "recall"):
            if not isinstance(value := getattr(self, name), Real) or not 0 < float(value) <= 1:
                raise InputError(f"{name} must be above 0 and at most 1; got {value!r:.40}.")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    @property
    def steps(self) -> list[float]:
        """The thresholds of the curve."""
        usual = [*(hundredths / 100 for hundredths in range(100)), 0.995, 0.999, 1.0]
        return [self.threshold, *(step for step in usual if step > self.threshold + 1e-6)]


def cluster_count(n: int, others: int) -> int:
    """For n rows and some others that they are compared against. A few rows all meet."""
    if n + others <= FEW_ROWS:
        return 1
    return max(1, min((n + others) // _ROWS_PER_CLUSTER, n // 8, LARGEST_K))


def _bucket_count(rows: int, p: int, visits: int, K: int) -> int:
    """Nearby clusters share a bucket, so a row goes to about the square root of its visits."""
    count = max(2 * rows * p * math.sqrt(visits) / _BUCKET_BYTES, _LEAST_BUCKETS)
    return min(2 ** math.ceil(math.log2(count)), K)


def planned(budget: Budget, others: int) -> list[Stage]:
    """The stages after the clustering, for a price."""
    shape, rows = budget.shape, budget.shape.n + others
    read, numbers = shape.reading(rows), rows * shape.p
    probing = read + Work(products=numbers * FEW_ROWS / 2, handled=4 * numbers)
    sent = Work(read=numbers * math.sqrt(PRICED_VISITS) / 2, handled=PRICED_VISITS * numbers)
    pairs = Work(products=4 * numbers * PRICED_VISITS * rows / shape.K)
    buckets = _bucket_count(rows, shape.p, PRICED_VISITS, shape.K)
    probes = DEFAULT_PROBES if search_probes(shape.K) else None
    sending = Step(read + shape.labelling(rows, probes) + sent, None, shape.K * shape.p)
    return [
        Stage("probe", find, budget, rows, (Step(probing),), passes=1),
        Stage("send", find, budget, rows, (sending,), passes=1),
        Stage("compare", find, budget, rows, (Step(sent + pairs, buckets), Step(Work()))),
    ]


def find(
    sides: list[Side],
    wanted: Wanted,
    settings: Settings,
    centroids: Array | None,
    root: dict[str, Any],
) -> Stored:
    """Rows visit the `centroids`, or else those of a fit with the `settings`.

    What it finds is added to the attributes `root`.
    """
    job, device, n = sides[0].job, sides[0].job.device, sides[0].job.source.n
    with shared_scratch(job) as folder:
        survey, centroids = _clustered(sides[0], settings, centroids)
        K, p = centroids.shape
        routes = routes_to(centroids, DEFAULT_PROBES) if search_probes(K) else None
        scorer, probes = (
            Scorer(centroids, routes, device=device),
            probes_of(sides[0], survey.batch[:FEW_ROWS]),
        )
        best = partners_of(probes, sides, device)
        visits, expected = visits_for(
            scorer,
            vectors_of(probes),
            best.vectors,
            best.similarities,
            wanted.threshold,
            wanted.recall,
        )
        log.info("duplicates: each row visits %d of %d clusters", visits, K)
        buckets = _bucket_count(sum(side.job.source.n for side in sides), p, visits, K)
        owners, steps = regions(centroids, np.ones(K), buckets), np.array(wanted.steps, np.float32)
        known, sink = (
            probes["number"][best.similarities >= steps[0]],
            Sink.of(job, similarity=(), duplicate_of=()),
        )
        senders = [
            Sender(side.job, Visitor(scorer, owners, visits, side.first), side.keys)
            for side in sides
        ]
        meeting = Meeting(record_type(p, visits), owners, buckets, n, steps, known, sink, device)
        report: Report = round_trip(senders, meeting, folder())
    if job.workspace and report.fingerprint != survey.findings.fingerprint:
        raise OtherDataError(f"{job.source.name} has changed since it was surveyed.")
    recall = report.found / len(known) if len(known) else expected
    exact = visits == K or len(probes) == report.valid
    error = 0.0 if exact else max(abs(end - recall) for end in interval(report.found, len(known)))
    short = (
        f"Even with {visits} of the {K:,} clusters visited, about {expected:.1%} of the duplicates "
        f"are found, and not {wanted.recall:.1%}. Raise the threshold, or choose fewer clusters."
    )
    root = root | {
        "fingerprint": str(report.fingerprint),
        "valid": report.valid,
        "curve": [wanted.steps, np.cumsum(report.counts[::-1])[::-1].tolist()],
        "contaminated": report.contaminated,
        "recall": [recall, error, len(known)],
        "search": [K, visits],
        "passes": job.passes,
        "warnings": [short] * (expected < wanted.recall),
    }
    pairs = captioned(_examples(report, n), *(side.job.source for side in sides))
    examples = np.frombuffer(json.dumps(pairs).encode(), np.uint8)
    return sink.closed(job, root, {"examples": examples}, report.by_row)


def _clustered(side: Side, settings: Settings, centroids: Array | None) -> tuple[Survey, Array]:
    fit, state = surveyed(side.job, settings, side.keys)
    assert state.survey
    if centroids is None:
        centroids = side.job.saved("centroids", Array, lambda: trained(fit, state).centroids)
    return replace(state.survey, drawn=None), centroids


def _examples(report: Report, n: int) -> list[dict[str, Any]]:
    """The least similar first."""
    pairs = sorted(zip(report.similarities.tolist(), *report.pairs.T.tolist(), strict=True))
    return [
        {
            "similarity": similarity,
            "row": row,
            "reason": "duplicate" if other < n else "against",
            "duplicate_of": other if other < n else other - n,
        }
        for similarity, row, other in pairs
    ]


def captioned(
    examples: list[dict[str, Any]], data: Source, against: Source | None = None
) -> list[dict[str, Any]]:
    """With whatever ids and text can be had cheaply."""
    rows = {"duplicate": [pair["row"] for pair in examples], "against": []}
    for pair in examples:
        rows[pair["reason"]].append(pair["duplicate_of"])
    captions = {
        reason: cheap_captions(source, np.array(rows[reason], int)) if source else Captions()
        for reason, source in (("duplicate", data), ("against", against))
    }
    return [
        pair
        | {
            "id": captions["duplicate"].ids.get(pair["row"]),
            "text": captions["duplicate"].texts.get(pair["row"]),
            "other_id": captions[pair["reason"]].ids.get(pair["duplicate_of"]),
            "other_text": captions[pair["reason"]].texts.get(pair["duplicate_of"]),
        }
        for pair in examples
    ]
