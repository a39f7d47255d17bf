"""Every format goes through one codebook."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import ift_torch as ift
from tests.helpers import ROOT, SHARED, mixed_sample, needs_shared

AGREEMENT = ["Never", "Seldom", "Sometimes", "Often", "Don't know"]
POINTS, X = mixed_sample(400, 6, seed=1, n_categories=(4,))
CODES = (POINTS + 1).mask(np.random.default_rng(0).random(POINTS.shape) < 0.04, 5)
SEX = (1 + (X["gender"] == "male")).mask(X.index % 11 == 0, 9)
SECONDS = 3600.0 * X["age"]  # some over a day
LABELS = {key: dict(enumerate(AGREEMENT, 1)) for key in CODES} | {
    "sex": {1: "Girl", 2: "Boy", 9: "Lost"}
}
PLAIN = pd.DataFrame({"sex": SEX.map({1: "Girl", 2: "Boy"}), "time": pd.to_timedelta(SECONDS, "s")})
CODED = CODES.assign(sex=SEX, time=SECONDS).astype(float)


def write_r(path):
    """The attributes are put in as R stores them, since rdata writes none."""
    stored = rdata.conversion.convert_python_to_r_data(
        {"T": CODED.set_axis(CODED.columns.astype(object), axis=1)}, file_type="rda"
    )

    def attach(target, attributes):
        named = rdata.conversion.ConverterFromPythonToR().convert_to_r_attributes(attributes)
        target.attributes, target.info.attributes, target.info.object = (
            named,
            True,
            "class" in attributes,
        )
        return target

    for name, column in zip(CODED, stored.object.value[0].value, strict=True):
        if name == "time":
            attach(column, {"units": np.array(["secs"]), "class": np.array(["difftime"])})
            continue
        codes = rdata.conversion.convert_python_to_r_object(
            np.array(list(LABELS[name]), dtype=float)
        )
        attach(
            column,
            {
                "labels": 0.0,
                "na_range": np.array([8.0, 9.0]),
                "class": np.array(["haven_labelled"]),
            },
        )
        labels = attach(codes, {"names": np.array(list(LABELS[name].values()))})
        column.attributes.value = (labels, column.attributes.value[1])
    rdata.unparser.unparse_file(path, stored, file_type="rda")


def write_stata(path):
    table = CODED.assign(sex=SEX.astype(object).replace(9, "a"), time=1000 * SECONDS)
    labels = LABELS | {"sex": {1: "Girl", 2: "Boy"}}
    options = {"missing_user_values": {"sex": ["a"]}, "variable_format": {"time": "%tcHH:MM:SS"}}
    pyreadstat.write_dta(table, path, variable_value_labels=labels, **options)


def write_excel(path):
    book, table = openpyxl.Workbook(), POINTS.mask(CODES == 5).join(PLAIN)
    for row in [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


def ordered():
    return CODES.apply(
        lambda codes: pd.Categorical.from_codes(codes - 1, AGREEMENT, ordered=True)
    ).join(PLAIN)


WRITERS = {
    "a.sav": lambda path: pyreadstat.write_sav(
        CODED,
        path,
        variable_value_labels=LABELS,
        missing_ranges={"sex": [9]},
        variable_format={"time": "TIME8"},
    ),
    "a.dta": write_stata,
    "a.rdata": write_r,
    "a.parquet": lambda path: ordered().to_parquet(path),
    "a.feather": lambda path: ordered().to_feather(path),
    "a.xlsx": write_excel,
    "a.csv": lambda path: POINTS.mask(CODES == 5).join(PLAIN).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_table_gives_the_same_result_in_every_format(name, fit, recwarn):
    quick = {"n_permutations": 0, "max_splits": 3}
    expected = ift.fit(POINTS.mask(CODES == 5), PLAIN, **quick).tests
    WRITERS[name](name)
    table = ift.read_table(name)
    for tests in (
        fit(name, covariates="sex,time")[0],
        ift.fit(table[list(POINTS)], table[list(PLAIN)], **quick).tests,
    ):
        assert tests["harder_for"].tolist() == expected["harder_for"].tolist()
        np.testing.assert_allclose(tests["statistic"], expected["statistic"])
    assert any(re.match(r"time <= \d\d:00:00", each) for each in expected["left"])


def test_the_classes_of_r_columns(recwarn):
    path = ROOT / "tests/fixtures/r/classes.rds"
    table = ift.read_table(path)
    minutes = [pd.Timedelta(minutes=each) for each in (1, 90, 2000, 120)]
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "sex": ["Girl", "Boy", None, None],
        "age": [14, 15, None, None],
        "town": ["Aa", "Bee", None, "Aa"],
        "stata": [0, 1, None, None],
        "titled": [1, None, 3, 4],
        "rating": ["low", "high", None, "mid"],
        "minutes": [*minutes[:2], None, minutes[2]],
        "clock": [*minutes[:2], None, minutes[3]],
        "id": [2**60 + 1, 2**60 + 2, None, 2**60 + 3],
        "passed": [True, None, False, True],
        "name": ["Zo\u00eb", None, "Al", "Bo"],
    }
    points = ift.score_items(
        ift.read_table(path, "stata,rating", keep_codes=True), wrong_codes=".a"
    )
    np.testing.assert_array_equal(points.T, [[0, 1, 0, np.nan], [0, 2, np.nan, 1]])


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(1, 401, name="id"), pd.Index(2**60 + np.arange(400), "Int64", name="id")],
)
def test_ids_join_whether_they_are_a_range_or_long_with_a_gap(index, fit):
    POINTS.set_axis(index if index[0] == 1 else index.where(index != index[0])).to_parquet(
        "a.parquet"
    )
    X.set_axis(index)[::-1].to_csv("b.csv")
    expected = ift.fit(
        POINTS,
        X[["gender"]].where((X.index > 0)[:, None] | (index[0] == 1)),
        n_permutations=0,
        max_splits=1,
    )
    tests = fit("a.parquet", "--join", "b.csv", "--on", "id", covariates="gender")[0]
    assert tests["statistic"][0] == pytest.approx(expected.tests["statistic"][0])


@pytest.mark.parametrize(
    "encoding", ["latin-1", "ISO_8859-1", "Windows 1252", "ANSI", "WLATIN1", "1252"]
)
def test_an_encoding_goes_by_any_of_its_names(encoding, tmp_path):
    table = pd.DataFrame({"town": ["K\u00f6ln", "Graz"], "q": [0, 1]})
    table.to_csv(tmp_path / "a.csv", index=False, encoding="cp1252")
    table.to_stata(tmp_path / "a.dta", version=114, write_index=False)
    for name in ("a.csv", "a.dta"):
        assert ift.read_table(tmp_path / name, encoding=encoding)["town"][0] == "K\u00f6ln"
        with pytest.raises(ift.InputError, match="is not known"):
            ift.read_table(tmp_path / name, encoding="base64")


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0:45:00", "26:00:01"], [2700, 93_601]),
        (["45:30", "5:00"], [2730, 300]),
        (["12 mins 5 secs", "1 hour"], [725, 3600]),
    ],
)
def test_durations_as_text(cells, seconds, tmp_path):
    pd.DataFrame({"q": [0, 1], "time": cells}).to_csv(tmp_path / "a.csv", index=False)
    assert ift.read_table(tmp_path / "a.csv")["time"].dt.total_seconds().tolist() == seconds


def test_formulas_without_values_spoil_their_own_column_alone(fit):
    X.join(POINTS).assign(total="=SUM(D2:I2)").to_excel("a.xlsx", index=False)
    assert len(fit("a.xlsx")[0]) == 3
    assert (
        "'total' holds formulas without values" in fit("a.xlsx", "--matching", "total", status=2)[1]
    )


@needs_shared
def test_timss_2023_is_screened_as_released(run, monkeypatch):
    monkeypatch.chdir(SHARED / "data")
    status, output, errors = run(
        *(
            "screen",
            "bsanzlm8.rdata",
            "--items",
            "ME*,MQ*",
            "--join",
            "bsgnzlm8.rdata",
            "--on",
            "IDSTUD",
        ),
        *(
            "--covariates",
            "ITSEX,BSBG04",
            "--wrong-codes",
            "9,99",
            "--clusters",
            "IDSCHOOL",
            "--weights",
            "TOTWGT",
        ),
        *("--jackknife", "JKZONE,JKREP", "--json"),
    )
    assert status == 0, errors
    result = json.loads(output)
    items = pd.DataFrame(result["items"]).set_index("item")
    assert items["testable"].sum() == pytest.approx(200, abs=5)
    assert "ME72055" in items.index
    assert not {"ME72055A", "MQ72D02A", "ME82NUM"} & set(items.index)
    assert "68 columns, parts of items" in str(result["model"]["notes"])
    assert {"ITSEX = Girl", "ITSEX = Boy"} <= {test["harder_for"] for test in result["tests"]}
