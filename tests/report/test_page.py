import base64
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from statespace.report import Report
from statespace.report.page import MOST_ROWS, readable


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(report.html())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts += [text] * bool(text.strip())


def test_markup_stays_text_in_every_block():
    markup = '"><script>{{ 1 }}</script>'
    report = Report(markup)
    report.heading(markup)
    report.text(markup)
    report.notes([markup])
    report.table(pd.DataFrame({markup: [markup]}), markup)
    report.figure(plt.figure(), markup)
    page = Page(report)
    assert "script" not in dict(page.tags)
    assert page.texts.count(markup) == 9
    assert dict(page.tags)["img"]["alt"] == markup


def test_a_figure_is_embedded_and_closed():
    report, figure = Report("Title"), plt.figure()
    report.figure(figure, "Empty")
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', report.html())
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert not plt.fignum_exists(figure.number)


def test_a_named_index_heads_the_rows():
    report = Report("Title")
    report.table(pd.DataFrame({"x": [0.123456, np.nan]}, pd.Index(["a", "b"], name="name")))
    assert Page(report).texts[-6:] == ["name", "x", "a", "0.1235", "b", "–"]


def test_a_long_table_is_cut_and_says_so():
    report = Report("Title")
    report.table(pd.DataFrame({"x": range(1000)}))
    assert Page(report).texts[-2:] == [str(MOST_ROWS - 1), f"The first {MOST_ROWS} of 1,000 rows are shown."]


@pytest.mark.parametrize(
    ("value", "text"),
    [(15099.4, "15,099"), (np.int64(7), "7"), (-1.23456e-7, "-1.235e-07"), (True, "True"), (None, "–")],
)
def test_numbers_are_readable(value, text):
    assert readable(value) == text
