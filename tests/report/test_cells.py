"""Text stays text, in CSV files and in the workbook."""

import csv
import io
import math
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.utils.escape import unescape

import ift_torch as ift
from ift_torch.report.tables.csv_files import csv_text


def rows_of(table, **dialect):
    text = csv_text(table).removeprefix("\ufeff")
    return list(csv.reader(io.StringIO(text, newline=""), **dialect))


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.text('=+-@\uff1d \xa0\t\r\n;,"a', min_size=1, max_size=6))
def test_no_text_starts_a_formula_or_breaks_a_row(text):
    table = pd.DataFrame({text: [text, "plain"], "n": [1, 2]})
    rows = rows_of(table)
    assert [[cell.replace("'", "") for cell in row] for row in rows] == [
        [text, "n"],
        [text, "1"],
        ["plain", "2"],
    ]
    for delimiter in ",;\t":
        for row in rows_of(table.iloc[:, ::-1], delimiter=delimiter):
            assert not any(cell.lstrip(" \xa0").startswith(tuple("=+-@\uff1d")) for cell in row)


def test_numbers_stay_numbers_but_minus_infinity_is_no_formula():
    table = pd.DataFrame({"x": [-1.5, 1e-20, math.inf, -math.inf, None], "dif": True})
    assert [row[0] for row in rows_of(table)] == ["x", "-1.5", "1e-20", "inf", "'-inf", ""]


@pytest.fixture(scope="module")
def book(sample, tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "a.xlsx"
    responses = sample[0].rename(columns={"q1": "Q_x0020_x0041_1"})
    ift.fit(responses, sample[1][["gender"]], n_permutations=10**5, max_splits=1).to_excel(path)
    return path


def test_a_name_that_looks_like_an_escape_stays_as_typed(book):
    with zipfile.ZipFile(book) as parts:
        xml = "".join(parts.read(name).decode() for name in parts.namelist())
    stored = set(re.findall(r">(Q_x\w+)<", xml))
    assert {unescape(name) for name in stored} == {"Q_x0020_x0041_1"}


def test_a_tiny_p_value_keeps_its_digits(book):
    sheet = openpyxl.load_workbook(book)["Flags"]
    (cell,) = [
        cell for heading, cell in zip(sheet[1], sheet[2], strict=True) if heading.value == "p"
    ]
    limit, shown = re.match(r"\[<([\d.]+)\]([^;]+);", cell.number_format).groups()
    assert cell.value == pytest.approx(1 / 100_001)
    assert cell.value < float(limit) and "E" in shown


def test_rows_have_a_height_that_can_grow(book):
    with zipfile.ZipFile(book) as parts:
        rows = re.findall(r"<row [^>]*>", parts.read("xl/worksheets/sheet1.xml").decode())
    assert len(rows) == 2
    assert all(" ht=" in row and "customHeight" not in row for row in rows)
