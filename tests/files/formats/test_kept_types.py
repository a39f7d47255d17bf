"""Categories, dates and formulas keep their meaning, however a file spells them."""

import datetime
import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

QUIZ, PERSONS = mixed_sample(300, 6, seed=0)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "values", [[36, 124, 40], [0.5, 1.5, 1.0], list(pd.date_range("2024", periods=3))], ids=repr
)
def test_categories_in_parquet_are_those_in_feather(values, ordered, tmp_path):
    table = pd.DataFrame({"x": pd.Categorical([*values, None], ordered=ordered), "plain": range(4)})
    table.to_parquet(tmp_path / "a.parquet")
    read = ift.read_table(tmp_path / "a.parquet")
    assert read["x"].cat.ordered == ordered
    assert list(read["x"].cat.categories) == sorted(values)
    assert read["x"].tolist()[:3] == values
    assert read["plain"].dtype == np.int64


def test_categories_that_arrow_wrote_without_pandas(tmp_path):
    table = pa.table({"x": pa.array([36, 124, 40]).dictionary_encode()})
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    assert ift.read_table(tmp_path / "a.parquet")["x"].dtype == "category"


SPSS_DAY = (datetime.date(2009, 4, 1) - datetime.date(1582, 10, 14)).days * 86_400
STATA_DAY = (datetime.date(2009, 4, 1) - datetime.date(1960, 1, 1)).days


@pytest.mark.parametrize(
    ("form", "display", "number", "meant"),
    [
        *(("dta", each, STATA_DAY, "2009-04-01") for each in ("%tdnn/dd/CCYY", "%-td", "%dD_m_Y")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", STATA_DAY * 86_400_000 + 3_600_000, "2009-04-01 01:00"),
        ("dta", "%tm", 49 * 12 + 3, "2009-04-01"),
        ("dta", "%tqCCYY!qq", 49 * 4 + 1, "2009-04-01"),
        ("dta", "%th", 49 * 2 + 1, "2009-07-01"),
        ("dta", "%tw", 49 * 52 + 1, "2009-01-08"),
        *(("sav", each, SPSS_DAY, "2009-04-01") for each in ("MOYR8", "QYR8", "DATE9", "ADATE12")),
        ("sav", "DATETIME22", SPSS_DAY + 3600, "2009-04-01 01:00"),
        *(("xport", each, STATA_DAY, "2009-04-01") for each in ("MONYY7", "WORDDATE18", "YYQ6")),
    ],
)
def test_a_date_is_a_date_in_any_display_format(form, display, number, meant, tmp_path):
    table = pd.DataFrame({"day": [float(number), np.nan], "other": [1.0, 2.0]})
    path = tmp_path / f"a.{form}"
    getattr(pyreadstat, f"write_{form}")(table, path, variable_format={"day": display})
    read = ift.read_table(path)
    assert not isinstance(read["day"][0], float)
    assert pd.Timestamp(read["day"][0]) == pd.Timestamp(meant)
    assert pd.isna(read["day"][1])
    assert read["other"].tolist() == [1, 2]


@pytest.mark.parametrize(("form", "display"), [("dta", "%ty"), ("sav", "MONTH9"), ("sav", "DOT8")])
def test_a_number_stays_a_number(form, display, tmp_path):
    path = tmp_path / f"a.{form}"
    table = pd.DataFrame({"x": [3.0, 4.0]})
    getattr(pyreadstat, f"write_{form}")(table, path, variable_format={"x": display})
    assert ift.read_table(path)["x"].tolist() == [3, 4]


def test_nominal_codes_without_labels_get_advice_that_works(fit):
    table = QUIZ.assign(region=pd.factorize(PERSONS["region"])[0], age=PERSONS["age"])
    pyreadstat.write_sav(table, "a.sav", variable_measure={"region": "nominal", "age": "scale"})
    assert "--nominal region." in fit("a.sav", covariates="region,age")[1]
    tests, remarks = fit("a.sav", "--nominal", "region", covariates="region")
    expected = ift.fit(QUIZ, PERSONS[["region"]], n_permutations=0, max_splits=3).tests
    np.testing.assert_allclose(tests["statistic"], expected["statistic"])
    assert "warning" not in remarks


def test_a_warning_on_many_columns_names_only_a_few(tmp_path):
    codes = pd.DataFrame({f"v{column}": np.arange(40) % 3 for column in range(186)})
    labels = {name: {0: "north", 1: "south", 2: name} for name in codes}
    pyreadstat.write_dta(codes, tmp_path / "a.dta", variable_value_labels=labels)
    with pytest.warns(ift.IftWarning, match="and 178 more") as caught:
        ift.read_table(tmp_path / "a.dta")
    assert "v99" not in str(caught[0].message)


def prefixed(part, xml):
    if "worksheets/" not in part:
        return xml
    return re.sub(rb"<(/?)(?=[a-z])", rb"<\1main:", xml).replace(b"xmlns=", b"xmlns:main=")


def strict(_, xml):
    return re.sub(
        rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
        rb"purl.oclc.org/ooxml/\1",
        xml,
    )


@pytest.mark.parametrize("edit", [prefixed, strict])
def test_a_workbook_reads_alike_in_its_other_spellings(edit, tmp_path):
    book = openpyxl.Workbook()
    rows = [["class", "q", "born"], ["a", "=1*1", datetime.date(2010, 5, 6)], [None, 0], ["b", 1]]
    for row in rows:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    edited = io.BytesIO()
    with zipfile.ZipFile(tmp_path / "a.xlsx") as parts, zipfile.ZipFile(edited, "w") as archive:
        for part in parts.namelist():
            archive.writestr(part, edit(part, parts.read(part)))
    (tmp_path / "b.xlsx").write_bytes(edited.getvalue())

    with pytest.warns(ift.IftWarning, match="formulas without values"):
        table = ift.read_table(tmp_path / "b.xlsx")
    pd.testing.assert_frame_equal(table, ift.read_table(tmp_path / "a.xlsx"))
    assert table["class"].tolist() == ["a", "a", "b"]


def test_the_missing_value_of_r_is_a_gap_like_any_other():
    def with_gaps(values, nan):
        bits = np.array(values, dtype=float).view(np.uint64)
        bits[np.random.default_rng(0).random(bits.shape) < 0.05] = nan
        return bits.view(float)

    def tests_with(nan):
        responses = with_gaps(QUIZ, nan)
        age = with_gaps(PERSONS["age"] + 0.5, nan)
        points = ift.score_items(responses, reverse=["item6"])
        ift.logistic_dif(responses, age)
        result = ift.fit(responses, age, matching=with_gaps(QUIZ.sum(axis=1), nan), max_splits=1)
        return pd.concat([result.tests, ift.fit(points, age, max_splits=1).tests])

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        pd.testing.assert_frame_equal(tests_with(0x7FF00000000007A2), tests_with(0x7FF8 << 48))
