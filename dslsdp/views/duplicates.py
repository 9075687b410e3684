"""Duplicates as a summary, and as a page on which to choose the threshold."""

import json
from html import escape
from typing import Any

import numpy as np

from dslsdp.results.store import Stored
from dslsdp.views.page import page, table
from dslsdp.views.summary import facts_table

_SHOWN_STEPS = (0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.98, 0.99, 0.999)


def dropped_at(stored: Stored, threshold: float) -> int:
    """Between the steps of the curve, it takes a look at every row's similarity."""
    curve = dict(zip(*stored.root["curve"], strict=True))
    if threshold in curve:
        return int(curve[threshold])
    return int((stored.by_row["similarity"].make() >= np.float32(threshold)).sum().compute())


def summary(stored: Stored) -> tuple[str, list[tuple[str, str]]]:
    root, settings = stored.root, stored.root["settings"]
    threshold, valid, (K, visits) = settings["threshold"], root["valid"], root["search"]
    dropped, (recall, error, known) = dropped_at(stored, threshold), root["recall"]
    steps = zip(*root["curve"], strict=True)
    higher = [f"{n:,} at {step}" for step, n in steps if step > threshold and step in _SHOWN_STEPS]
    measured = (
        f"{recall:.1%} ± {error:.1%}, by {known:,} duplicates that brute force found in a sample"
    )
    unknown = f"probably {recall:.1%}, but the sample had no duplicate to measure it by"
    against = settings["against"] if threshold == root["curve"][0][0] else None
    exact, contaminated = f"{recall:.1%}, by comparing all pairs", root["contaminated"]
    facts = {
        "data": root["source"],
        "against": against and f"{against['source']}, which is nearest to {contaminated:,} of them",
        "kept": settings["keep"] and f"the highest {settings['keep']}, then the earlier row",
        "higher": ", ".join(higher),
        "recall": (measured if known else unknown) if error else exact,
        "search": f"each row visited {visits} of {K:,} clusters" * (K > 1),
    }
    share = f"{dropped:,} of {valid:,} rows ({dropped / valid:.1%})"
    headline = f"{share} are duplicates at a cosine of {threshold}"
    return headline, [(name, value) for name, value in facts.items() if value]


def report(stored: Stored) -> str:
    (headline, facts), root = summary(stored), stored.root
    pairs, (steps, counts) = json.loads(stored.arrays["examples"].tobytes()), root["curve"]
    places = np.searchsorted(np.float32(steps), [pair["similarity"] for pair in pairs], "right") - 1
    lines = []
    for place, (step, count) in enumerate(zip(steps, counts, strict=True)):
        own = "".join(_pair(pairs[at]) for at in np.flatnonzero(places == place))
        bar = f'<meter value="{count}" max="{max(counts[0], 1)}"></meter>'
        cells = step, f"{count:,}", f"{count / root['valid']:.2%} {bar}"
        lines.append("".join(f"<td class=number>{cell}</td>" for cell in cells) + f"<td>{own}</td>")
    header = "".join(f"<th class=number>{name}</th>" for name in ("threshold", "dropped", "share"))
    note = (
        "Each line has random pairs that its threshold only just counts. Choose the lowest at "
        "which they still say the same thing, for the export. The first of a pair is dropped."
    )
    body = f"{facts_table(facts[1:])}<h2>Choosing a threshold</h2><p class=note>{note}</p>"
    return page(
        headline, root["source"], root["warnings"], body + table(f"{header}<th>pairs</th>", lines)
    )


def _pair(pair: dict[str, Any]) -> str:
    other = str(pair["other_id"] or pair["duplicate_of"]) + " in against" * (
        pair["reason"] == "against"
    )
    sides = (pair["text"], str(pair["id"] or pair["row"])), (pair["other_text"], other)
    lines = (
        f"<bdi>{escape(text or '')}</bdi> <small>{escape(name)}</small>" for text, name in sides
    )
    return f"<p>{'<br>'.join(lines)}</p>"
