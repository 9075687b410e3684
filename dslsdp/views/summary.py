"""The facts of a result, as a few lines of text or a compact HTML table."""

import math
from html import escape
from typing import Any

from dslsdp.errors import printable
from dslsdp.results.record import Clustering
from dslsdp.settings import describe_limits
from dslsdp.views.changes import changes_of

_LISTED = 12
# The centroids of an ordinary fit may cost this much more than the means of their rows.
_SAME_INERTIA = 1e-4


def _listing(items: list[str]) -> str:
    more = f", and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def headline(result: Clustering) -> str:
    K, p = result.centroids.shape
    return f"{K:,} cluster{'s' * (K > 1)} of {result.sizes.sum():,} rows x {p:,} columns"


def about_data(result: Clustering) -> list[tuple[str, str]]:
    settings = result.settings
    skipped, weights = math.prod(result._shape) - result.sizes.sum(), settings.get("weights")
    problem: list[Any] = [
        settings.get("dimensions") and f"the first {settings['dimensions']:,} dimensions",
        settings.get("metric") == "cosine" and "rows scaled to unit length",
        settings.get("scale") and "columns scaled to unit variance",
        weights and ("weighted" if weights is True else f"weighted by {weights}"),
    ]
    filters = settings.get("filters")
    skips = settings.get("missing") == "skip" or not filters
    causes: list[Any] = [
        filters and "outside the filters",
        skips and "with missing values",
        skips and settings.get("metric") == "cosine" and "with only zeros",
    ]
    limits = describe_limits(settings.get("size_min"), settings.get("size_max"))
    return _present(
        ("data", result.source),
        *(result._files or {}).items(),
        ("columns", _listing(list(result.columns or settings.get("columns") or ()))),
        ("not used", _listing(list(result.other_columns))),
        ("problem", ", ".join(filter(None, problem))),
        ("limits", limits and f"{limits} in each cluster"),
        ("filters", filters and _conditions(filters)),
        ("skipped", skipped and f"{skipped:,} rows {' or '.join(filter(None, causes))}"),
    )


def _conditions(filters: Any) -> str:
    if isinstance(filters, str):
        return filters
    return " or ".join(
        " and ".join(f"{name} {operator} {value!r:.200}" for name, operator, value in group)
        for group in filters
    )


def about_solver(result: Clustering) -> list[tuple[str, str]]:
    settings, blocks = result.settings, result.blocks
    method, refined = settings["method"], settings.get("refine")
    if "seed" in settings:
        method = "me-sl" if method == "auto" else method
        method = method if blocks.solved else "SDPs on groups of rows"
        method += f", refined with {settings.get('effort', 'normal')} effort" if refined else ""
        method += f", seed {settings['seed']}"
    solved = f"{blocks.solved:,} of {blocks.total:,} solved ({blocks.size:,} rows each)"
    # Blocks that only start a refinement are stopped early on purpose, and need not agree.
    solved += "" if refined and not blocks.certified else f", {blocks.certified:,} proved exact"
    solved += "" if refined else f", {blocks.unconverged:,} unconverged"
    return _present(
        ("method", method),
        ("blocks", blocks.solved and solved),
        (
            "agreement",
            blocks.matched and not refined and f"{blocks.agreement:.0%} of block centroids match",
        ),
        ("search", blocks.searched and f"{blocks.searched:,} SDPs on groups of clusters"),
        ("passes", result.passes and f"{result.passes:,} over the data"),
        ("routing", result.exact_share is not None and _routing(result)),
    )


def _routing(result: Clustering) -> str:
    probes = result.settings["probes"]
    return f"probes={probes:,}; {result.exact_share:.1%} of a sample got its nearest centroid"


def quality(result: Clustering) -> str:
    """A proof judges labels about their own means, which the centroids need not be."""
    if (proof := result.certificate) is None:
        return ""
    if math.isclose(proof.inertia, result.inertia, rel_tol=_SAME_INERTIA):
        return proof.verdict
    return f"About their own means, the clusters cost {proof.inertia:.8g}. {proof.verdict}"


def _facts(result: Clustering) -> list[tuple[str, str]]:
    found = _present(
        ("sizes", _listing([str(size) for size in result.sizes])),
        ("inertia", f"{result.inertia:.8g}"),
        ("update", (changes := changes_of(result)) and changes.verdict),
        ("quality", quality(result)),
    )
    return about_data(result) + found + about_solver(result)


def _present(*facts: tuple[str, object]) -> list[tuple[str, str]]:
    return [(name, str(value)) for name, value in facts if value]


def as_text(result: Clustering) -> str:
    return facts_text(headline(result), _facts(result))


def facts_text(title: str, facts: list[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"{name:<10} {printable(value)}" for name, value in facts)])


def facts_table(facts: list[tuple[str, str]]) -> str:
    cell = 'style="text-align:left;vertical-align:top;min-width:7em;padding:2px 14px 2px 0"'
    rows = "".join(f"<tr><th {cell}>{n}</th><td {cell}>{escape(v)}</td></tr>" for n, v in facts)
    return f'<table style="margin:4px 0 0 0">{rows}</table>'


def as_html(result: Clustering) -> str:
    return facts_html(headline(result), _facts(result), result.warnings)


def facts_html(title: str, facts: list[tuple[str, str]], warnings: tuple[str, ...]) -> str:
    table = facts_table([*facts, *(("warning", message) for message in warnings)])
    # The class stops Jupyter from typesetting dollar signs in a path or a column name.
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{title}</strong>{table}</div>'
