"""Files as studies release them and as programs export them."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import ift_torch as ift
from ift_torch.files.formats import delimited, source
from ift_torch.study.assessment import simulate_assessment, with_codes
from tests.helpers import assert_same_result, mixed_sample

QUIZ, X = mixed_sample(200, 6, seed=0)
TABLE = X.assign(name=[f"pupil {n}" for n in range(200)]).join(QUIZ)
HEADER, BODY = TABLE.to_csv(index=False).split("\n", 1)
QUICK = {"n_permutations": 0, "max_splits": 3}
EXPECTED = ift.fit(QUIZ, X[["gender", "age"]], **QUICK)


def assert_expected(tests):
    assert (
        tests[["n", "left"]].to_numpy().tolist()
        == EXPECTED.tests[["n", "left"]].to_numpy().tolist()
    )
    np.testing.assert_allclose(tests["statistic"], EXPECTED.tests["statistic"])


def line(label, cells):
    return f",,,{label}," + ",".join(map(str, cells)) + "\n"


EXTRA_ROWS = {
    "Canvas": (
        line("", ["Manual Posting"] * 6) + line("    Points Possible", [1] * 6),
        "",
        "Points Possible",
    ),
    "Qualtrics": (
        ",".join(f"Your {n}?" for n in TABLE)
        + "\n"
        + ",".join(f'"{{""ImportId"":""{n}""}}"' for n in TABLE)
        + "\n",
        "",
        "import IDs",
    ),
    "question texts": (",".join(f"Your {n}?" for n in TABLE) + "\n", "", "second header"),
    "maxima": (line("Max", [1] * 6), "", "'Max'"),
    "Moodle": ("", line("Overall average", QUIZ.mean().round(2)), "Overall average"),
    "totals and means": ("", line("Total", QUIZ.sum()) + line("Mean", QUIZ.mean()), "'Total'"),
    "the total of one column": ("", line("Total", [QUIZ.iloc[:, 0].sum(), *[""] * 5]), "'Total'"),
    "totals with no label": ("", line("", QUIZ.sum()), "totals or averages"),
    "a repeated header": (HEADER + "\n", HEADER + "\n", "header"),
}


@pytest.mark.parametrize("case", EXTRA_ROWS)
@pytest.mark.parametrize("flags", [(), ("--items", "q*")])
def test_rows_that_are_no_persons_are_dropped_with_a_note(case, flags, fit, tmp_path):
    above, below, note = EXTRA_ROWS[case]
    (tmp_path / "a.csv").write_text(f"{HEADER}\n{above}{BODY}{below}")
    tests, remarks = fit("a.csv", *flags)
    assert_expected(tests)
    assert note in remarks


def test_max_who_rates_himself_average_is_a_person():
    table = TABLE.assign(region=np.resize(["Average", "High", "Low"], 200))
    table.loc[[0, 199], "name"] = "Max", "Total"
    table.loc[[0, 199], list(QUIZ)] = 1
    assert len(ift.read_table(io.StringIO(table.to_csv(index=False)))) == 200


def test_google_forms_and_moodle_name_their_items(fit):
    forms = X.assign(**{"Total score": QUIZ.sum(axis=1).map("{}.00 / 6".format)})
    for item, column in QUIZ.items():
        forms[[item, f"{item} [Score]", f"{item} [Feedback]"]] = np.c_[
            column.map({0: "Rome", 1: "Paris"}), column.map("{}.00 / 1".format), [""] * 200
        ]
    moodle = X.assign(**{"Grade/6.00": QUIZ.sum(axis=1)}).join(
        QUIZ.rename(columns=lambda name: f"Q. {name[1]} /1.00")
    )
    for table, flags in ((forms, ()), (forms, ("--items", "*[Score]")), (moodle, ())):
        table.to_csv("a.csv", index=False)
        assert_expected(fit("a.csv", *flags)[0])


def test_the_fast_parser_reads_what_the_careful_one_does(monkeypatch):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": generator.permutation(3000) * 10**9,
            "real": pd.Series(generator.normal(size=3000)).mask(generator.random(3000) < 0.1),
            "thousands": generator.integers(1000, 9999, 3000) / 1000 + 1e-4,
            "text": generator.choice(['a "b"', " c, d ", "", "NA", "é"], 3000),
            "option": generator.choice(["A", "b", "7", "", " "], 3000),
            "digit": generator.integers(0, 10, 3000),
            "day": pd.date_range("2020-01-01", periods=3000),
        }
    )
    monkeypatch.setattr(delimited, "BLOCK", 20_000)
    for options in ({}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, {"quoting": 1}):
        text = table.to_csv(index=False, **options)
        fast = ift.read_table(io.StringIO(text))
        np.testing.assert_array_equal(
            fast[["id", "real", "thousands"]], table[["id", "real", "thousands"]]
        )
        assert fast["digit"].tolist() == table["digit"].tolist()
        assert fast["option"].fillna("").tolist() == table["option"].str.strip().tolist()
        with monkeypatch.context() as slow:
            slow.setattr("ift_torch.files.formats.coded_text._single_characters", lambda _: None)
            slow.setattr(delimited, "_regular_body", lambda *_: None)
            slow.setattr("ift_torch.files.formats.column_types.MANY_TEXTS", 10**6)
            pd.testing.assert_frame_equal(fast, ift.read_table(io.StringIO(text)))


@pytest.mark.parametrize(
    "name",
    ["a.feather", "a.parquet", "a.rds", "a.rda", "a.csv.bz2", "a.zip", "a.xlsx", "a.sav", "a.dta"],
)
def test_formats_and_their_choice_of_columns(name, fit, tmp_path):
    path, table = tmp_path / name, TABLE.astype({"gender": "category"})
    for_r = table.astype({"region": object, "name": object} | dict.fromkeys(QUIZ, "int32"))

    def zipped():
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("README.txt", "The quiz of last spring.")
            archive.writestr("data/quiz.csv", TABLE.to_csv(index=False))

    {
        "feather": lambda: table.to_feather(path),
        "parquet": lambda: (
            table.assign(tags=[[1, 2]] * 200).set_index("gender", drop=False).to_parquet(path)
        ),
        "rds": lambda: rdata.write_rds(path, for_r),
        "rda": lambda: rdata.write_rda(path, {"answer": 42, "quiz": for_r}),
        "bz2": lambda: path.write_bytes(bz2.compress(TABLE.to_csv(index=False).encode(), 5)),
        "zip": zipped,
        "xlsx": lambda: TABLE.to_excel(path, index=False),
        "sav": lambda: pyreadstat.write_sav(TABLE, path),
        "dta": lambda: pyreadstat.write_dta(TABLE, path),
    }[name.rpartition(".")[2]]()
    assert_expected(fit(name, covariates="GENDER,Age")[0])
    assert list(ift.read_table(path, ["age", "q2:q4", "g*"]).columns) == [
        "age",
        "q2",
        "q3",
        "q4",
        "gender",
    ]


def test_an_unused_column_never_blocks_a_file_and_a_used_one_does(fit):
    TABLE.assign(a="x", b="y", note=["a,b,c,d,e,f,\ng,h,i,j,k,l,m"] + [""] * 199).rename(
        columns=dict.fromkeys("ab", "Twin")
    ).to_csv("a.csv", index=False)
    pyreadstat.write_sav(
        TABLE.assign(day=[1e14] + [1.3e10] * 199), "a.sav", variable_format={"day": "DATE11"}
    )
    for name, column, message in (
        ("a.csv", "Twin", "repeated"),
        ("a.sav", "day", "date that cannot be read"),
    ):
        assert_expected(fit(name)[0])
        assert message in fit(name, covariates=column, status=2)[1]


def test_excel_merged_cells_hidden_sheets_and_errors(fit):
    TABLE.sort_values("gender").to_excel("a.xlsx", index=False)
    book, last = openpyxl.load_workbook("a.xlsx"), int((X["gender"] == "female").sum()) + 1
    sheet, old = book.active, book.copy_worksheet(book.active)
    old.delete_rows(50, 200)
    book.move_sheet(old, -1)
    old.sheet_state, book.active = "hidden", 1
    sheet.merge_cells(f"A2:A{last}")
    sheet.merge_cells(f"A{last + 1}:A201")
    book.save("a.xlsx")
    assert_expected(fit("a.xlsx")[0])
    sheet["F9"] = "#REF!"
    book.save("a.xlsx")
    assert "'q2' has the value '#REF!' in row 8" in fit("a.xlsx", status=2)[1]


def test_covariates_keep_their_levels_and_lose_what_means_missing(fit):
    female, gap = X["gender"] == "female", np.arange(200) % 9 == 0
    languages = {f"lang{n}": np.where(female, 1, np.arange(200) % 2 * 2) for n in range(4)}
    labels = {key: {0: "German", 1: "Turkish", 2: "Polish"} for key in languages} | {
        "age": {99: "No Response"}
    }
    table = QUIZ.assign(**languages, age=X["age"].mask(gap, 99))
    pyreadstat.write_sav(
        table,
        "a.sav",
        variable_value_labels=labels,
        variable_measure=dict.fromkeys(languages, "nominal"),
    )
    expected = ift.fit(QUIZ, X["age"].mask(gap), **QUICK).tests["left"].tolist()
    assert fit("a.sav", covariates="lang0")[0]["left"][0] == "lang0 in {German, Polish}"
    tests, remarks = fit("a.sav", covariates="age")
    assert tests["left"].tolist() == expected
    assert "'No Response' (99)" in remarks
    for mark in ("-", "Valid skip", "?"):
        QUIZ.assign(age=X["age"].astype(object).mask(gap, mark)).to_csv("a.csv", index=False)
        assert fit("a.csv", covariates="age")[0]["left"].tolist() == expected
    QUIZ.assign(room=np.where(female, "1.1", "1.10")).to_csv("a.csv", index=False)
    assert fit("a.csv", "--nominal", "room", covariates="room")[0]["left"][0] == "room = 1.1"


def test_the_encoding_reaches_a_stata_file(tmp_path):
    pd.DataFrame({"x": ["XXXXXXX"]}).to_stata(tmp_path / "a.dta", version=114, write_index=False)
    content = (tmp_path / "a.dta").read_bytes().replace(b"XXXXXXX", "Мужской".encode("cp1251"))
    (tmp_path / "a.dta").write_bytes(content)
    assert ift.read_table(tmp_path / "a.dta", encoding="cp1251")["x"][0] == "Мужской"


def test_stacking_and_joining_keep_every_person_once(fit):
    keys = pd.DataFrame({"land": np.arange(200) // 120, "id": np.arange(200) % 120})
    for land, rows in keys.groupby("land"):
        rows.join(QUIZ).rename(columns=str.upper if land else str).to_csv(
            f"test{land}.csv", index=False
        )
        rows.astype(float).join(X)[::-1].to_csv(f"about{land}.csv", index=False)
    assert_expected(fit("test0.csv", "test1.csv", "--join", "about*.csv", "--on", "land,id")[0])
    assert (
        "id is repeated for 80 values: 79, 78"
        in fit("test*.csv", "--join", "about*.csv", "--on", "id", status=2)[1]
    )
    tests, remarks = fit("test*.csv", "--join", "about0.csv", "--on", "land,id")
    assert "no row for 80 persons, by land and id: 1 / 0, 1 / 1" in remarks
    assert tests["n"][0] == 200
    assert (
        "share their id, for 80 values"
        in fit("test*.csv", "--items", "q*", "--join", "about0.csv", "--on", "id")[1]
    )
    assert "matches 80 rows" in fit("test0.csv", "--join", "about*.csv", "--on", "land,id")[1]
    assert (
        "No value of land and id is in both"
        in fit("test0.csv", "--join", "about1.csv", "--on", "land,id", status=2)[1]
    )
    assert "named twice" in fit("test0.csv", "./test0.csv", status=2)[1]
    assert "go together" in fit("test0.csv", "--join", "about0.csv", status=2)[1]


def test_a_country_in_the_layout_of_timss_is_screened_in_one_command(run, tmp_path):
    data = simulate_assessment(2100, 42, n_booklets=7)
    (codes, meta), persons = with_codes(data.points, "timss"), data.persons
    ids = persons[["student", "school", "weight", "zone", "half"]].set_axis(
        ["IDSTUD", "IDSCHOOL", "TOTWGT", "JKZONE", "JKREP"], axis=1
    )
    others = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (2100, 953))).add_prefix("ASBG")
    meta["variable_value_labels"] |= {
        name: dict(enumerate(["Never", "Sometimes", "Often", "Always"], 1)) for name in others
    }
    pyreadstat.write_sav(ids.join(codes).join(others), tmp_path / "asa.sav", **meta)
    pyreadstat.write_sav(
        ids.assign(SEX=2 - persons["female"], BOOKS=persons["books"].fillna(9))[::-1],
        tmp_path / "asg.sav",
        variable_value_labels={
            "SEX": {1: "Girl", 2: "Boy"},
            "BOOKS": dict(enumerate("abcde", 1)) | {9: "Omitted or invalid"},
        },
    )
    flags = "--on IDSTUD --covariates SEX,BOOKS --wrong-codes 9,99 --clusters IDSCHOOL"
    flags += " --weights TOTWGT --jackknife JKZONE,JKREP"
    status, _, errors = run(
        "screen",
        tmp_path / "asa.sav",
        "--join",
        tmp_path / "asg.sav",
        *flags.split(),
        "--out",
        tmp_path,
    )
    assert status == 0, errors
    covariates = {
        "SEX": pd.Categorical(np.where(persons["female"], "Girl", "Boy")),
        "BOOKS": pd.Categorical(persons["books"].map(dict(enumerate("abcde", 1))), ordered=True),
    }
    design = {
        "clusters": persons["school"],
        "weights": persons["weight"],
        "replicates": ift.Replicates.from_zones(persons["zone"], persons["half"]),
    }
    result, expected = (
        ift.load(tmp_path / "result.json"),
        ift.screen(data.points, covariates, **design),
    )
    assert_same_result(result, expected, 1e-6, ignore="label")
    assert set(data.truth.index[data.truth.any(axis=1)]) <= set(result.dif_items)
    assert "Shapes 1" in (tmp_path / "report.html").read_text()


def ods():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    return content.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (ods, r"\.ods.*convert-to xlsx"),
        (lambda: "".join(f"{n:05}M010011\n" for n in range(50)).encode(), "fixed-width.*read_fwf"),
        (lambda: TABLE.to_json(orient="records").encode(), "JSON"),
        (lambda: gzip.compress(b"0,1\n" * 10**6), "unpacks to more than"),
        (lambda: b"a,b\n" + b"0," * 6 * 10**6, "Line 2 .* longer than the limit"),
        (lambda: b"a," * 200_000 + b"\n" + b"0," * 200_000, "200,001 columns, past the limit"),
    ],
)
def test_what_is_not_read_is_named(make, message, monkeypatch):
    monkeypatch.setattr(source, "MOST_UNPACKED", 10**6)
    with pytest.raises(ift.InputError, match=message):
        ift.read_table(io.BytesIO(make()))


def test_too_many_levels_are_refused():
    responses, _ = mixed_sample(9000, 3, seed=0)
    with pytest.raises(ift.InputError, match="3,000 levels, past the limit"):
        ift.fit(responses, {"class": [f"c{n % 3000}" for n in range(9000)]})


def test_running_out_of_memory_gives_a_message(fit, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("ift_torch.cli.reading.read_file", exhausted)
    assert "Memory ran out" in fit("a.csv", status=2)[1]
