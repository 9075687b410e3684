"""A result as one HTML file that needs nothing else."""

import base64
import io
from html import escape

from dslsdp.results.record import Clustering
from dslsdp.views.figure import FIGURE, Figure, draw
from dslsdp.views.summary import as_html

_SHOWN_COLUMNS = 12
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 1050px; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 1.5em } img { width: 100% }
table { border-collapse: collapse } td { overflow-wrap: anywhere } .wide { overflow-x: auto }
.wide td, .wide th { text-align: right; padding: 2px 8px; border-bottom: 1px solid #ddd;
                     white-space: nowrap }
"""


def report(result: Clustering) -> str:
    picture = io.BytesIO()
    figure = draw(result, Figure(**FIGURE))  # type: ignore[arg-type]
    figure.savefig(picture, format="png", dpi=150)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dslsdp: {escape(result.source)}</title><style>{_STYLE}</style></head>
<body><h1>Clustering report</h1>
{as_html(result)}
<p><img alt="A sample of the clusters, their sizes, and the agreement between blocks"
src="data:image/png;base64,{encoded}"></p>
<h2>Could another clustering be better?</h2>{_quality(result)}
<h2>Centroids</h2>{_centroids(result)}
</body></html>
"""


def _quality(result: Clustering) -> str:
    if result.certificate is None:
        return (
            "<p>Not yet known. Run <code>dslsdp certify DATA RESULT --save</code> to find out.</p>"
        )
    return f'<pre style="white-space:pre-wrap">{escape(str(result.certificate))}</pre>'


def _centroids(result: Clustering) -> str:
    centroids, p = result.centroids, result.centroids.shape[1]
    shown = sorted((-centroids.var(axis=0)).argsort(kind="stable")[:_SHOWN_COLUMNS])
    names = ["cluster", "rows", *(result.columns[j] if result.columns else str(j) for j in shown)]
    rows = ["".join(f"<th>{escape(name)}</th>" for name in names)]
    for k, (size, centroid) in enumerate(zip(result.sizes, centroids, strict=True)):
        cells = [str(k), f"{size:,}", *(f"{value:.4g}" for value in centroid[shown])]
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    note = f"<p>The {len(shown)} of {p:,} columns in which they differ most.</p>" * (p > len(shown))
    return f'{note}<div class="wide"><table><tr>{"</tr><tr>".join(rows)}</tr></table></div>'
