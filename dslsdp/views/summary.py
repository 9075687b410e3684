"""The facts of a result, as a few lines of text or a compact HTML table."""

from html import escape

from dslsdp.results.record import Clustering

_LISTED = 12


def _listing(items: list[str]) -> str:
    more = f", and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def _headline(result: Clustering) -> str:
    K, p = result.centroids.shape
    return f"{K:,} cluster{'s' * (K > 1)} of {result.sizes.sum():,} rows x {p:,} columns"


def _facts(result: Clustering) -> list[tuple[str, str]]:
    settings, blocks = result.settings, result.blocks
    method = settings["method"]
    if method != "predict":
        method += f"{', refined' if settings['refine'] else ''}, seed {settings['seed']}"
    skipped = result.labels.size - result.sizes.sum()
    solved = (
        f"{blocks.solved:,} of {blocks.total:,} solved ({blocks.size:,} rows each), "
        f"{blocks.certified:,} proved exact, {blocks.unconverged:,} unconverged"
    )
    facts = [
        ("data", result.source),
        ("columns", result.columns and _listing(list(result.columns))),
        ("skipped", skipped and f"{skipped:,} rows with missing values"),
        ("method", method),
        ("inertia", f"{result.inertia:.8g}"),
        ("sizes", _listing([str(size) for size in result.sizes])),
        ("blocks", blocks.solved and solved),
        ("agreement", blocks.matched and f"{blocks.agreement:.0%} of block centroids match"),
        ("quality", result.certificate and result.certificate.verdict),
    ]
    return [(name, str(value)) for name, value in facts if value]


def printable(text: str) -> str:
    """`text` with no characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(result: Clustering) -> str:
    lines = [f"{name:<10} {printable(value)}" for name, value in _facts(result)]
    return "\n".join([_headline(result), *lines])


def as_html(result: Clustering) -> str:
    cell = 'style="text-align:left;vertical-align:top;padding:2px 14px 2px 0"'
    facts = [*_facts(result), *(("warning", message) for message in result.warnings)]
    rows = "".join(f"<tr><th {cell}>{n}</th><td {cell}>{escape(v)}</td></tr>" for n, v in facts)
    # The class stops Jupyter from typesetting dollar signs in a path or a column name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{_headline(result)}</strong>'
        f'<table style="margin:4px 0 0 0">{rows}</table></div>'
    )
