"""A result as one HTML file that needs nothing else: first what each cluster is, then how good."""

import base64
from html import escape

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.results.record import Clustering, largest_and_smallest
from dslsdp.views.changes import changes_of
from dslsdp.views.cluster_table import ClusterTable, sections
from dslsdp.views.feature_scores import (
    FULL_COLOUR,
    are_embeddings,
    feature_name,
    most_telling,
    standard_scores,
)
from dslsdp.views.figure import as_png, colours_for, draw
from dslsdp.views.keywords import keywords_of
from dslsdp.views.outline import Outline, captions_of
from dslsdp.views.page import page, table
from dslsdp.views.summary import about_data, about_solver, facts_table, headline, quality

_SHOWN_CLUSTERS, _SHOWN_FEATURES, _NAMED_FEATURES = 256, 16, 3
# In standard deviations: the least that sets a cluster apart.
_NOTABLE = 0.3
_NAMES_ACROSS = 80  # characters; more would push the last features off the page
_HIGH, _LOW = "214,96,77", "67,147,195"
_FETCH_TEXT = " To fetch text that is missing here, run <code>dslsdp report --data DATA</code>."


def shown_clusters(result: Clustering) -> Array:
    return largest_and_smallest(result.sizes, _SHOWN_CLUSTERS)


def shown_rows(result: Clustering) -> Array:
    """Those whose ids and text the report would show."""
    assert result._profile
    rows = result._profile.rows(shown_clusters(result))
    return np.append(rows, Outline(result).rows) if result._tree else rows


def report(
    result: Clustering, drift: ClusterTable | None = None, words: list[list[str]] | None = None
) -> str:
    """Without `words` for the clusters that it shows, it takes some from their typical rows."""
    shown, K = shown_clusters(result), len(result.sizes)
    some = (
        f"<p class=note>The largest {len(shown) - len(shown) // 4} and the smallest "
        f"{len(shown) // 4} of the {K:,} clusters.</p>"
    ) * (len(shown) < K)
    picture = base64.b64encode(as_png(lambda figure: draw(result, figure, alone=False))).decode()
    image = f'<p><img alt="The clusters and their sizes" src="data:image/png;base64,{picture}"></p>'
    scores = None if are_embeddings(result) else standard_scores(result, shown)
    is_image = len(result._shape) > 1
    body = f"""{image * is_image}{_changes(result, drift)}
<h2>The clusters</h2>{some}{_about_rows(result, shown)}{_clusters(result, shown, scores, words)}
{_tree(result)}
{"" if scores is None else f"<h2>What sets them apart</h2>{_heat_map(result, shown, scores)}"}
{f"<h2>Where they lie</h2>{image}" * (not is_image)}
<h2>How good is this clustering?</h2><p>{_quality(result)}</p>
<h2>Details</h2>{facts_table(_details(result))}
"""
    return page(headline(result), result.source, result.warnings, body)


def _changes(result: Clustering, drift: ClusterTable | None) -> str:
    tables, profile = {"Drift": drift, "The last update": changes_of(result)}, result._profile
    if not (profile and profile.captions.texts):
        return sections(tables, None)
    return sections(tables, lambda k: captions_of(result, profile.typical[k, :1]))


def _feature(result: Clustering, j: int) -> str:
    return escape(feature_name(result, j))


def _labels(result: Clustering, shown: Array) -> list[str]:
    colours = (255 * colours_for(len(result.sizes))[shown]).astype(int).tolist()
    return [
        f'<td class=number>{k}<span class=swatch style="background:rgb({r},{g},{b})"></span></td>'
        for k, (r, g, b) in zip(shown, colours, strict=True)
    ]


def _about_rows(result: Clustering, shown: Array) -> str:
    if not (profile := result._profile):
        return ""
    captions, far = profile.captions, ", and its far rows are the farthest"
    note = (
        f"A cluster's typical rows are the nearest to its centre{far * (profile.far is not None)}."
    )
    if result._history and result._history.updates:
        note += " The counts and the rows here are those of the last update alone."
    if captions.text_column:
        note += f" The text is from the column <q>{escape(captions.text_column)}</q>."
    if captions.id_column:
        note += f" Rows are named by the column <q>{escape(captions.id_column)}</q>."
    elif len(result._shape) > 1:
        note += " Pixels are named by their index along each axis."
    else:
        note += " Rows are numbered from 0."
    missing = bool(result.other_columns and not captions.text_column and are_embeddings(result))
    return f"<p class=note>{note}{_FETCH_TEXT * missing}</p>"


def _clusters(
    result: Clustering, shown: Array, scores: Array | None, words: list[list[str]] | None
) -> str:
    sizes, profile, total = result.sizes[shown], result._profile, result.sizes.sum()
    digits = (
        1
        if len(result.sizes) <= _SHOWN_CLUSTERS
        else 1 + int(np.log10(total / np.median(sizes[sizes > 0])))
    )
    columns = {
        ("rows", "number"): [f"{size:,}" for size in sizes],
        ("share", "number"): [f"{size / total:.{digits}%}" for size in sizes],
    }
    if scores is not None:
        columns["stands out by", "features"] = [_stands_out(result, own) for own in scores]
    if profile:
        rows, split = profile.rows(shown).tolist(), profile.typical.shape[1]
        if texts := profile.captions.texts:
            words = words or keywords_of(
                [[texts.get(row, "") for row in own[:split]] for own in rows]
            )
            columns["keywords", "words"] = [escape(", ".join(own)) for own in words]
        columns["typical rows", "rows"] = [captions_of(result, own[:split]) for own in rows]
        if profile.far is not None:
            columns["far rows", "rows far"] = [captions_of(result, own[split:]) for own in rows]
    lines = _labels(result, shown)
    for (_, style), cells in columns.items():
        lines = [f'{a}<td class="{style}">{b}</td>' for a, b in zip(lines, cells, strict=True)]
    header = "".join(f'<th class="{style}">{name}</th>' for name, style in columns)
    return table(f"<th class=number>cluster</th>{header}", lines)


def _stands_out(result: Clustering, scores: Array) -> str:
    top = np.argsort(-np.abs(scores), kind="stable")[:_NAMED_FEATURES]
    notable = [j for j in top if abs(scores[j]) >= _NOTABLE]
    features = [f"{'high' if scores[j] > 0 else 'low'} {_feature(result, j)}" for j in notable]
    return ", ".join(features) or "near the average"


def _tree(result: Clustering) -> str:
    if not (result._tree and result._profile):
        return ""
    outline, texts = Outline(result), result._profile.captions.texts
    missing = bool(texts) and any(row not in texts for row in outline.rows[:, 0].tolist())
    note = (
        f"{result._tree}, largest first. A group is shown by typical rows of its largest parts. "
        f"Click one to open it.{_FETCH_TEXT * missing}"
    )
    return f"<h2>The tree</h2><p class=note>{note}</p>{outline.html()}"


def _heat_map(result: Clustering, shown: Array, scores: Array) -> str:
    p = scores.shape[1]
    features = most_telling(scores, _SHOWN_FEATURES)
    rows = _labels(result, shown)
    for i, k in enumerate(shown):
        for j in features:
            depth = min(abs(scores[i, j]) / FULL_COLOUR, 1)
            colour = f"rgba({_HIGH if scores[i, j] > 0 else _LOW},{depth:.2f})"
            value = result.centroids[k, j]
            form = ",.0f" if 1e3 <= abs(value) < 1e9 else ".3g"
            rows[i] += f'<td class=number style="background:{colour}">{value:{form}}</td>'
    names = [_feature(result, j) for j in features]
    if sum(map(len, names)) > _NAMES_ACROSS:
        names = [f"<span class=upright>{name}</span>" for name in names]
    header = "".join(f"<th class=number>{name}</th>" for name in names)
    some = f" These are the {len(features)} most telling of {p:,} features." * (p > len(features))
    note = "Each cluster's mean. Red is above the mean of all the rows, and blue is below."
    return f"<p class=note>{note}{some}</p>" + table(f"<th class=number>cluster</th>{header}", rows)


def _quality(result: Clustering) -> str:
    if result.certificate is None:
        return "Not yet known. Run <code>dslsdp certify DATA RESULT --save</code> to find out."
    return escape(quality(result))


def _details(result: Clustering) -> list[tuple[str, str]]:
    facts = [*about_data(result)[1:], ("inertia", f"{result.inertia:.8g}")]
    if proof := result.certificate:
        facts.append(
            ("confidence bound" if proof.confidence else "lower bound", f"{proof.lower_bound:.8g}")
        )
    return facts + about_solver(result)
