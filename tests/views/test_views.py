import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import dslsdp
from dslsdp.views.feature_scores import standard_scores
from dslsdp.views.page import _SCRIPT
from dslsdp.views.report import report
from tests.support.data import blobs, nearest, same_partition, store

HOSTILE = ['<script>alert("x")</script>', r"$\frac{$ & \x1b"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html.replace(f"<script>{_SCRIPT}</script>", "", 1))  # its own, which is fixed

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_report_needs_nothing_else(tmp_path):
    path = store(tmp_path / "<b>x", blobs(900, 2)[0], attributes={"columns": HOSTILE})
    result = dslsdp.fit(path, 3)
    for page in (Page(result._repr_html_()), Page(report(result))):
        assert not page.tags & {"script", "b", "link"}
        assert all(name in page.text for name in (*HOSTILE, "<b>x"))
    assert [link[:15] for link in page.links] == ["data:image/png;"]


@pytest.mark.parametrize(("p", "K"), [(1, 3), (2, 3), (30, 3), (30, 1), (5, 25)])
def test_the_plot_shows_the_sample_the_sizes_and_the_features(p, K):
    result = dslsdp.fit(blobs(900, p, K)[0], K)
    figure = result.plot()
    sample, sizes, features = figure.axes
    points, centroids = (np.asarray(dots.get_offsets()) for dots in sample.collections)
    assert np.mean(nearest(points, centroids) == result._preview.labels) > 0.99
    assert [bar.get_height() for bar in sizes.patches] == result.sizes.tolist()
    assert features.images[0].get_array().shape == (min(p, 8), K)


def test_the_gap_appears_once_it_is_known():
    X, _ = blobs(300, spread=2.0)
    result = dslsdp.fit(X, 3)
    assert "% better" not in repr(result) + report(result)
    gap = dslsdp.certify(X, result).gap
    claim = re.search(r"more than (.*)% better", repr(result))
    assert gap <= float(claim[1]) / 100 <= 1.01 * gap
    for view in (result._repr_html_(), report(result), result.plot().get_suptitle()):
        assert view.count(claim[0]) == 1


def test_the_report_leads_with_what_each_cluster_is():
    X, truth = blobs(900, 2, 2)
    frame = pd.DataFrame({"name": [f"<i>{i}" for i in range(900)], "height": X[:, 0], "flat": 1.0})
    result = dslsdp.fit(frame.assign(age=X[:, 1]), 2)
    text, typical = (
        Page(report(result)).text,
        np.argsort(((X - X[truth == 1].mean(axis=0)) ** 2).sum(axis=1))[:3],
    )
    assert re.search(f"1.*450.*50.0%.*high height.*{''.join(f'<i>{i} {i}' for i in typical)}", text)
    assert "high flat" not in text
    assert text.index("stands out by") < text.index("How good") < text.index("seed 0")


def test_an_images_labels_are_shown_as_an_image():
    X, truth = blobs(600)
    figure = dslsdp.fit(X.reshape(20, 30, 5), 3, feature_axis=2).plot()
    picture = np.asarray(figure.axes[0].images[0].get_array())
    assert same_partition(picture[..., 0], truth)
    assert picture.shape == (20, 30, 3)


def test_a_column_with_nearly_all_the_variance_is_warned_of():
    frame = pd.DataFrame(blobs(900)[0], columns=list("abcde")).assign(
        stamp=1.7e9 + 60 * np.arange(900)
    )
    with pytest.warns(dslsdp.DslsdpWarning, match="Column 'stamp' has nearly all the variance"):
        dslsdp.fit(frame, 3)
    assert dslsdp.fit(frame, 3, scale="standard").warnings == ()
    assert dslsdp.fit(blobs(900, 2, spread=500.0)[0] * [1, 0.5], 3).warnings == ()


def test_clusters_are_scored_against_the_weighted_mean_of_all_the_rows_so_far():
    X = np.repeat([0.0, 5, 10], [800, 100, 100])[:, None] + np.linspace(0, 0.1, 1000)[:, None]
    weights = np.where(X[:, 0] > 9, 100.0, 1)
    for result, rows, own in [
        (dslsdp.fit(X, 3, weights=weights), X, weights),
        (dslsdp.fit(X, 3).update(X[-50:]), np.vstack([X, X[-50:]]), None),
    ]:
        mean = np.average(rows, 0, own)
        expected = (result.centroids - mean) / np.sqrt(np.average((rows - mean) ** 2, 0, own))
        assert standard_scores(result, np.arange(3)) == pytest.approx(expected, rel=0.01)


def test_the_summary_names_zeros_as_a_cause_of_skipped_rows():
    result = dslsdp.fit([[0.0, 0], [0, 0], [1, 0], [0, 1]], 2, metric="cosine", missing="skip")
    assert "2 rows with missing values or with only zeros" in repr(result)
