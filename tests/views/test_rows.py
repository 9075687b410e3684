"""Clusters shown by their rows, on a result and in its report."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dslsdp
from dslsdp.cli.main import main
from dslsdp.views.report import report
from tests.support.data import blobs
from tests.views.test_views import Page

X, TRUTH = blobs(600, 40, 6)
TEXTS = [f"<script>row {i} is\nabout {k}</script>" for i, k in enumerate(TRUTH)]
TABLE = pa.table(
    {
        "url": [f"https://example.com/{'long/' * 20}{i}" for i in range(600)],
        "id": np.arange(600) + 2**60,
        "title": TEXTS,
        "vector": pa.FixedSizeListArray.from_arrays(X.ravel(), 40),
    }
)


def shown(row):
    return TEXTS[row].replace("\n", " ")


def by_distance(result, k):
    rows = np.flatnonzero(np.asarray(result.labels) == k)
    return rows[np.linalg.norm(X[rows] - result.centroids[k], axis=1).argsort()].tolist()


@pytest.fixture
def parquet(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "rows.parquet", row_group_size=170)
    return path


@pytest.mark.parametrize("kind", ["parquet", "pandas", "polars"])
def test_a_stored_result_has_its_rows_with_their_text(kind, parquet, tmp_path):
    data = {"parquet": parquet, "pandas": TABLE.to_pandas(), "polars": pl.from_arrow(TABLE)}[kind]
    dslsdp.fit(data, 6, effort="quick", out=tmp_path / "out")
    result = dslsdp.load(tmp_path / "out")
    rows = by_distance(result, 4)
    assert result.typical_rows[4].tolist() == rows[:3]
    assert result.examples(4) == [
        {"cluster": 4, "kind": kind, "row": row, "id": str(2**60 + row), "text": shown(row)}
        for kind, own in (("typical", rows[:3]), ("far", rows[:-4:-1]))
        for row in own
    ]


def test_text_that_the_fit_could_not_keep_is_fetched(parquet, tmp_path):
    result = dslsdp.fit(X, 6, effort="quick", out=tmp_path / "out")
    row = by_distance(result, 2)[0]
    assert result.examples(2)[0]["text"] is None
    assert result.examples(2, parquet)[0]["text"] == shown(row)
    assert result.examples([2], TABLE, text="url")[0]["text"].endswith(f"long/{row}")
    page = tmp_path / "page.html"
    assert main(["report", str(tmp_path / "out"), f"--data={parquet}", f"--out={page}"]) == 0
    assert shown(row) in Page(page.read_text()).text
    for arguments, options, message in [
        ((6,), {}, "from 0 to 5"),
        ((0, TABLE[:500]), {}, "not the data that was fitted"),
        ((0, X), {}, "no columns but its features"),
        ((0, TABLE), {"text": "titel"}, "It has: url, id, title"),
        ((0,), {"text": "title"}, "Give the data too"),
    ]:
        with pytest.raises(dslsdp.DslsdpError, match=message):
            result.examples(*arguments, **options)


def test_workers_fetch_the_text(cluster, parquet):
    result = dslsdp.fit(X, 6, effort="quick")
    found = result.examples(data=parquet, client=cluster.client)
    assert [own["text"] for own in found] == [shown(own["row"]) for own in found]


def test_long_missing_and_unreadable_text(parquet):
    frame = pd.DataFrame({"text": ["word " * 999, None], "x": [0.0, 1.0]})
    long, missing = (own["text"] for own in dslsdp.fit(frame, 2).examples())
    assert (len(long), long[-6:], missing) == (240, " word…", "")
    spoilt = pa.array([b"\xff"] * 600).view(pa.string())
    pq.write_table(TABLE.append_column("text", spoilt), parquet)
    first = dslsdp.fit(parquet, 6, effort="quick").examples(0)[0]
    assert (first["id"], first["text"]) == (str(2**60 + first["row"]), None)


def test_the_ids_of_a_released_result_are_kept():
    release = Path(__file__).parents[1] / "promises/815581a"
    stored = dslsdp.load(release / "result")
    assert stored.examples() == pickle.loads((release / "result.pickle").read_bytes()).examples()
    assert [own["row"] for own in stored.examples(1)] == stored.typical_rows[1].tolist()


def test_a_report_on_embeddings_has_text_and_no_scores(parquet):
    result = dslsdp.fit(parquet, 6, effort="quick")
    page = Page(report(result))
    assert all(shown(own["row"]) in page.text for own in result.examples())
    assert "script" not in page.tags
    assert "feature" not in page.text
    named = pd.DataFrame(X, columns=[f"{'ab'[j % 2]}{j}" for j in range(40)])
    assert "stands out by" in report(dslsdp.fit(named, 6, effort="quick"))


def test_the_tables_of_an_update_and_of_drift_say_what_each_cluster_is_about():
    old, new = TABLE.filter(TRUTH < 5), TABLE.filter(TRUTH > 3)
    later = dslsdp.fit(old, 5, effort="quick").update(new, add=1)
    page = report(later, later.drift(TABLE.filter(TRUTH == 5)))
    for title in ("Drift", "The last update"):
        first = page.partition(f"<h2>{title}</h2>")[2].split("</tr>")[1]
        assert re.search(r"<td class=number>5</td>.* is about 5&lt;/script", first)
    assert "script" not in Page(page).tags


def test_a_report_nests_each_cluster_below_its_groups(parquet):
    result = dslsdp.fit(parquet, 12, effort="quick")
    tree, path, found = result.tree([5, 2], resamples=0), [], {}
    marks = r"Group (\d+) of level \d</b>: (\d+) row|Cluster (\d+)</b>|</details>"
    for group, size, cluster in re.findall(marks, page := report(result)):
        if cluster:
            found[int(cluster)] = list(path)
        else:
            path = [*path, (int(group), int(size))] if group else path[:-1]
    lower, upper = tree.parents[0], tree.parents[1][tree.parents[0]]
    assert found == {
        k: [(own[k], result.sizes[own == own[k]].sum()) for own in (upper, lower)]
        for k in range(12)
    }
    assert "script" not in Page(page).tags


def test_the_report_on_a_huge_tree_lists_the_largest_and_counts_the_rest():
    K, result = 100_000, dslsdp.fit(X[:, :2], 6, effort="quick")
    result.centroids, result.sizes, result._history = np.zeros((K, 2)), np.arange(1, K + 1), None
    result._preview = replace(result._preview, centroids=result.centroids)
    result._profile = replace(result._profile, typical=np.zeros((K, 3), int), far=None)
    result._tree = dslsdp.Tree((np.zeros((4, 2)),), (np.arange(K) % 4,), {}, "")
    page = report(result)
    assert sorted(map(int, re.findall(r"<b>Cluster (\d+)", page))) == [*range(K - 2**16, K)]
    assert re.findall(r"And (.*?) smaller", page) == [f"{(K - 2**16) // 4:,}"] * 4


def test_keywords_keep_their_vowel_signs_and_accents():
    words = ["राजधानी", "சென்னை", "re\u0301sume\u0301", "İstanbul", "plain"]
    frame = pd.DataFrame({"text": [f"the {word}, 42 x" for word in words], "x": range(5)})
    result = dslsdp.fit(frame, 5)
    found = result.keywords(frame)
    assert [found[k] for k in np.asarray(result.labels)] == [[word.lower()] for word in words]


def test_rows_are_named_by_the_id_that_tells_them_apart(parquet):
    ids = {"shop_id": np.arange(600) % 50, "item_id": [f"item {i}" for i in range(600)]}
    frame = pd.DataFrame(ids | {"x": X[:, 0], "y": X[:, 1]}).sample(500, random_state=0)
    frame.to_parquet(parquet)
    for data, names in [
        (frame, frame.item_id),
        (parquet, frame.item_id),
        (frame.reset_index(drop=True), frame.item_id),
        (frame.drop(columns="item_id"), frame.index),
    ]:
        found = dslsdp.fit(data, 2, effort="quick").examples()
        assert [own["id"] for own in found] == [str(list(names)[own["row"]]) for own in found]


def test_ids_are_given_as_they_are():
    ids = ["scans/May  3.png ", f"https://example.com/{'long/' * 60}1"]
    frame = pd.DataFrame({"id": ids, "x": [0.0, 1.0]})
    assert [own["id"] for own in dslsdp.fit(frame, 2).examples()] == ids
