import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot

import dslsdp
from dslsdp.views.report import report
from tests.support.data import blobs, nearest, store

HOSTILE = ['<script>alert("x")</script>', r"$\frac{$ & \x1b"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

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
def test_the_plot_shows_the_sample_the_sizes_and_the_agreement(p, K):
    result = dslsdp.fit(blobs(900, p, K)[0], K)
    figure = result.plot()
    sample, sizes, agreement = figure.axes
    points, centroids = (np.asarray(dots.get_offsets()) for dots in sample.collections)
    assert np.mean(nearest(points, centroids) == result._preview.labels) > 0.99
    assert [bar.get_height() for bar in sizes.patches] == result.sizes.tolist()
    assert sum(bar.get_height() for bar in agreement.patches) == result.blocks.solved
    pyplot.close(figure)


def test_the_gap_appears_once_it_is_known():
    X, _ = blobs(300, spread=2.0)
    result = dslsdp.fit(X, 3)
    assert "% better" not in repr(result) + report(result)
    gap = dslsdp.certify(X, result).gap
    claim = re.search(r"more than (.*)% better", repr(result))
    assert gap <= float(claim[1]) / 100 <= 1.01 * gap
    for view in (result._repr_html_(), report(result), result.plot().get_suptitle()):
        assert claim[0] in view
