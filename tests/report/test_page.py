import csv
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest

import jaxspc as spc

NAME = "=<b>cost</b> $\\frac{$"
LABELS = ["<script>alert(1)</script>", "=1+1", "@x $a$\x1b[2J"]


@pytest.fixture(scope="module")
def result():
    data = pd.Series([9, 9, -1.5], pd.Index(LABELS, name="</title><i>"), name=NAME)
    return spc.monitor(spc.Cusum(0.5, 5, sided="two"), data, target=0, sigma=1)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "b", "i", "link"}
    assert all(text in page.text for text in (NAME, *LABELS, "Out of control", "465.4"))
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"]


def test_exported_tables_hold_no_formula(result, tmp_path):
    result.export(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.reader(stream))
    assert (rows[0][2], rows[2][1], rows[3][1][:2], rows[3][2]) == (
        f"'{NAME}",
        "'=1+1",
        "'@",
        "-1.5",
    )
    result.export(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert (sheet["C1"].value, sheet["B3"].value, sheet["C4"].value) == (NAME, "=1+1", -1.5)
    assert all(cell.data_type != "f" for row in sheet for cell in row)


def test_the_summary_holds_no_control_characters(result):
    assert "\x1b" not in result.summary()
    assert LABELS[0] in result.summary()
