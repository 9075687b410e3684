"""The frame of every report: one HTML file that needs nothing else.

Its one script is fixed text, which its policy names by its hash. So nothing that a user's data has
put in the page could run, or load anything.
"""

import base64
import hashlib
from collections.abc import Iterable
from html import escape

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.5em; margin-bottom: 0 } h2 { font-size: 1.15em; margin: 1.6em 0 .3em }
img { width: 100% } p { margin: .3em 0 .7em } .note { color: #666 } .warning { color: #a40 }
table { border-collapse: collapse } td, p { overflow-wrap: anywhere }
.wide { overflow: auto; max-height: 85vh } .wide table { min-width: 60% }
.wide td, .wide th { padding: 3px 9px; border-bottom: 1px solid #e4e4e4; text-align: left }
.wide th { position: sticky; top: 0; background: white; vertical-align: bottom }
.wide .number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.upright { writing-mode: vertical-rl; transform: rotate(180deg); display: inline-block }
.swatch { display: inline-block; width: .8em; height: .8em; margin-left: .5em; border-radius: 2px }
.wide td { vertical-align: top } .wide .rows { min-width: 14em }
.wide .words { min-width: 9em; font-weight: 600; overflow-wrap: normal }
small { color: #777; white-space: nowrap } bdi::before { content: "• "; color: #999 }
.far { color: #666 } .tree .far { display: block; font-style: italic }
.tree details > details, .tree details > p { margin-left: 1.1em;
    padding-left: .9em; border-left: 2px solid #e4e4e4 }
.tree summary { cursor: pointer; margin: .5em 0 .5em 1.1em; list-style-position: outside }
th.number { cursor: pointer }
input { font: inherit; margin: 0 0 .5em; padding: .2em .5em; width: 22em }
"""
_SCRIPT = """
for (const box of document.querySelectorAll(".wide")) {
  const [head, ...rows] = box.querySelector("table").rows;
  const search = Object.assign(document.createElement("input"), {type: "search"});
  search.placeholder = search.ariaLabel = "Search, or click a heading to sort";
  search.oninput = () => {
    const wanted = search.value.toLowerCase();
    for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  };
  if (rows.length > 10) box.before(search);
  for (const cell of head.querySelectorAll(".number")) {
    const value = row => parseFloat(row.cells[cell.cellIndex].textContent.replaceAll(",", "")) || 0;
    cell.onclick = () => {
      const way = cell.ariaSort === "ascending" ? -1 : 1;
      cell.ariaSort = way > 0 ? "ascending" : "descending";
      head.after(...rows.sort((a, b) => way * (value(a) - value(b))));
    };
  }
}
"""
_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_POLICY = (
    f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_HASH}'"
)


def page(headline: str, source: str, warnings: Iterable[str], body: str) -> str:
    """Only the `body` is HTML."""
    said = "".join(f"<p class=warning>{escape(message)}</p>" for message in warnings)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dslsdp: {escape(source)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(headline)}</h1><p class=note>{escape(source)}</p>{said}
{body}
<script>{_SCRIPT}</script></body></html>
"""


def table(header: str, rows: list[str]) -> str:
    """It can be searched, and sorted by its numbers."""
    return f"<div class=wide><table><tr>{'</tr><tr>'.join([header, *rows])}</tr></table></div>"
