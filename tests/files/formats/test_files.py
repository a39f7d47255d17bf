import gzip
import io
import json
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ift_torch as ift
from tests.helpers import mixed_sample

RESPONSES, COVARIATES = mixed_sample(80, 5, seed=0)
TABLE = COVARIATES.assign(age=COVARIATES["age"] + 0.25).replace("south", "süd").join(RESPONSES)
CSV = TABLE.to_csv(index=False)
OPTIONS = ("--covariates", "gender,age,region", "--n-permutations", 0, "--max-splits", 4, "--json")


def recoded(zero, one):
    return TABLE.assign(**RESPONSES.map({0: zero, 1: one}.get)).to_csv(index=False)


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo("data.csv"), text)
    return content.getvalue()


TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-be"),
    "cp1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "zip": zipped(CSV),
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "a declared delimiter": "sep=|\n" + TABLE.to_csv(index=False, sep="|"),
    "spaces": TABLE.to_csv(index=False, sep=" ", quoting=2),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "titles": "Quiz 2024\nExported by school 4, form B\n\n" + CSV,
    "a title with many commas": "Quiz, " * 20 + "\n" + CSV,
    "a padded title": "Quiz 2024,,,,,,,\n,,,,,,,\n" + CSV,
    "a footer": CSV + "\nSource: the quiz\n",
    "empty rows": CSV.replace("\n", "\n\n,,,,,,,\n", 5),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},\n" for line in CSV.splitlines()),
    "padding": CSV.replace(",", " , "),
    "row numbers from pandas": TABLE.to_csv(),
    "row numbers from R": TABLE.to_csv(index_label=False, sep="\t"),
    "1.0": recoded("0.0", "1.0"),
    "TRUE": recoded("false", "TRUE"),
    "yes": recoded("No", "yes"),
    "spellings": CSV.replace("female", "Female", 3).replace("\nmale", "\nMALE ", 2),
}


def outcome(run, path, *more):
    status, output, errors = run("fit", path, *OPTIONS, *more)
    assert status == 0, errors
    return pd.DataFrame(json.loads(output)["tests"])


@pytest.fixture
def write(tmp_path):
    def call(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return call


@pytest.fixture
def clean(run, write):
    return outcome(run, write(CSV, "clean.csv"))


@pytest.mark.parametrize("form", TEXTS)
def test_text_files_give_the_clean_result(form, run, write, clean):
    pd.testing.assert_frame_equal(outcome(run, write(TEXTS[form])), clean)


def test_standard_input(run, clean, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV.encode(), mtime=0)))
    )
    pd.testing.assert_frame_equal(outcome(run, "-"), clean)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "sav", "dta", "xpt"])
def test_binary_files_give_the_clean_result(suffix, run, clean, tmp_path):
    path = tmp_path / f"data.{suffix}"
    coded = TABLE.assign(gender=(TABLE["gender"] == "male") + 1)
    labels = {"gender": {1: "female", 2: "male"}} | {
        item: {0: "Incorrect", 1: "Correct"} for item in RESPONSES
    }
    {
        "xlsx": lambda: TABLE.to_excel(path, startrow=2, startcol=1),
        "parquet": lambda: TABLE.to_parquet(path),
        "sav": lambda: pyreadstat.write_sav(coded, path, variable_value_labels=labels),
        "dta": lambda: pyreadstat.write_dta(coded, path, variable_value_labels=labels),
        "xpt": lambda: pyreadstat.write_xport(TABLE, path),
    }[suffix]()
    pd.testing.assert_frame_equal(outcome(run, path), clean)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ift.InputError, match="Cannot"):
        ift.read_table(path)


def test_declared_missing_values_and_measures(tmp_path):
    table = pd.DataFrame(
        {"q": [0, 1, 9, 1], "books": [3, 1, 2, 8], "land": [3, 1, 2, 1], "odd": [0, 1, 1, 0]}
    )
    words = {1: "few", 2: "some", 3: "many", 8: "omitted"}
    pyreadstat.write_sav(
        table,
        tmp_path / "a.sav",
        variable_value_labels={"books": words, "land": words, "odd": {0: "falsch", 1: "richtig"}},
        missing_ranges={"q": [9], "books": [8]},
        variable_measure={"books": "ordinal", "land": "nominal"},
    )
    read = ift.read_table(tmp_path / "a.sav")
    assert read["q"].isna().tolist() == [False, False, True, False]
    assert read["books"].dtype == pd.CategoricalDtype(["few", "some", "many"], ordered=True)
    assert not read["land"].cat.ordered
    scores = ift.fit(read[["q", "odd"]], read["land"], missing="wrong").matching_scores(
        read[["q", "odd"]]
    )
    assert scores["q"].tolist() == [0, 2, 1, 1]


def test_sheets(run, clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        TABLE[:9].to_excel(book, sheet_name="pilot", index=False)
        TABLE.to_excel(book, sheet_name="main", index=False)
    for sheet in ("main", "2"):
        pd.testing.assert_frame_equal(outcome(run, tmp_path / "a.xlsx", "--sheet", sheet), clean)
    with pytest.warns(ift.IftWarning, match=r"'pilot'.*main.*sheet='main'"):
        assert len(ift.read_table(tmp_path / "a.xlsx")) == 9
    with pytest.raises(ift.InputError, match="Did you mean 'main'"):
        ift.read_table(tmp_path / "a.xlsx", sheet="mian")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.sav", "pyreadstat", "stat"), ("a.rds", "rdata", "r")]
)
def test_an_absent_reader_names_its_install_command(name, module, extra, write, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ift.InputError, match=rf"pip install 'ift-torch\[{extra}\]'"):
        ift.read_table(write("x", name))


def test_long_format(run, write, clean):
    long = TABLE.reset_index(names="who").melt(
        ["who", *COVARIATES], var_name="task", value_name="answer"
    )
    long = pd.concat([long.sort_values("who", ascending=False, kind="stable"), long[:3]])
    flags = ("--long", "who,task,answer")
    pd.testing.assert_frame_equal(outcome(run, write(long.to_csv(index=False)), *flags), clean)
    responses, persons = ift.from_long(long, "who", "task", "answer")
    assert (responses.sort_index().to_numpy() == RESPONSES.to_numpy()).all()
    assert persons.index.equals(responses.index)
    for column, value, message in (
        (
            "answer",
            1 - long["answer"].iloc[-1],
            "Person '2' has two different answers to item 'q1'",
        ),
        ("age", 50, "'age' has several values for person '2'"),
    ):
        broken = long.reset_index(drop=True)
        broken.loc[len(long) - 1, column] = value
        assert message in run("fit", write(broken.to_csv(index=False)), *OPTIONS, *flags)[2]


def test_missing_words_and_codes(run, write):
    gappy = TABLE.astype({"q2": object})
    gappy.loc[:6, "q2"] = ["", "NA", "NaN", ".", "9", "99", "9.0"]
    path = write(gappy.to_csv(index=False))
    assert "'q2' has the value 9 in row 5" in run("fit", path, *OPTIONS)[2]
    gappy.loc[:6, "q2"] = None
    expected = outcome(run, write(gappy.to_csv(index=False), "blank.csv"))
    pd.testing.assert_frame_equal(outcome(run, path, "--missing-codes", "9,99"), expected)


def column(cells, delimiter=",", **options):
    text = "\n".join(f'{i % 2}{delimiter}"{cell}"' for i, cell in enumerate(cells))
    return ift.read_table(io.StringIO(f"q{delimiter}x\n{text}\n"), **options)["x"]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["None", "Some", "NA"], {}, ["None", "Some", None]),
        (["DE", "NA", "AT", ""], {}, ["DE", "NA", "AT", None]),
        (["1,234.5", "12", "."], {}, [1234.5, 12, None]),
        (["1.234,5", "\u22122"], {}, [1234.5, -2]),
        (["17,468", "3"], {"delimiter": ";"}, [17.468, 3]),
        (["1,200", "950"], {"decimal": "."}, [1200, 950]),
        (["\uff11\uff12\uff0e\uff15", "3"], {}, [12.5, 3]),
        (["12%", "7.5 %"], {}, [12, 7.5]),
        (
            ["12345678901234567", "12345678901234568"],
            {},
            ["12345678901234567", "12345678901234568"],
        ),
        (
            ["2024-02-01", "1.3.2024", "3 Apr 2024"],
            {},
            pd.to_datetime(["2024-02-01", "2024-03-01", "2024-04-03"]),
        ),
        (["01/02/2024", "01/13/99"], {}, pd.to_datetime(["2024-01-02", "1999-01-13"])),
        (["01/02/2024"], {"date_order": "dmy"}, pd.to_datetime(["2024-02-01"])),
    ],
)
def test_values(cells, options, expected):
    assert [None if pd.isna(value) else value for value in column(cells, **options)] == list(
        expected
    )


def test_a_stray_byte_does_not_garble_the_rest(write):
    with pytest.warns(ift.IftWarning, match="line 5"):
        table = ift.read_table(
            write("x\nKöln\nMünchen\nTölz\n".encode() + "Jülich\n".encode("cp1252"))
        )
    assert table["x"].tolist() == ["Köln", "München", "Tölz", "Jülich"]


def test_a_likely_typo_in_a_level_is_pointed_out(run, write):
    assert (
        "'male.'. Is it a typo for 'male'"
        in run("fit", write(CSV.replace("\nmale", "\nmale.", 1)), *OPTIONS)[2]
    )


def test_merged_spellings_come_with_a_note():
    with pytest.warns(ift.IftWarning, match="'Female' as 'female'"):
        assert column(["Female", "female", "female ", "male"]).nunique() == 2


@pytest.mark.parametrize(
    ("page", "words"),
    [("cp1251", ["женский", "мужской", "другой"]), ("cp1252", ["élève", "Straße"])],
)
def test_code_pages(page, words, write):
    with pytest.warns(ift.IftWarning, match="encoding="):
        assert ift.read_table(write("\n".join(["x", *words]).encode(page)))["x"].tolist() == words


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CSV.splitlines()[0], "no persons"),
        (CSV.split("\n", 1)[1], "no header"),
        (CSV[:-6], "Line 81 .* may be cut off"),
        (CSV.replace("20.25", "20,25", 1), "has 9 cells, but most lines have 8"),
        (CSV.replace("west", '"west', 1), "quotation mark"),
        (CSV.replace("q2", "q1"), "repeated .*: q1"),
        (gzip.compress(CSV.encode(), mtime=0)[:-20], "damaged"),
        (CSV.replace("20.25", "2O.25", 1), "'2O.25' in row .* is not a number"),
        (TABLE.assign(age=["1,200", "950"] * 40).to_csv(index=False), "'1,200'.*--decimal"),
        (TABLE.assign(age=["01/02/2024", "03/04/2024"] * 40).to_csv(index=False), "--date-order"),
        (
            TABLE.assign(age=["31/02/2024", "03/04/2024"] * 40).to_csv(index=False),
            "'31/02/2024' is not one",
        ),
        (TABLE.assign(age=np.arange(80) + 101).to_csv(index=False), "'age' looks like an ID"),
        (CSV.replace("region", "regoin"), "Did you mean 'regoin'"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_faulty_files_name_the_cause(content, message, run, write):
    status, output, errors = run("fit", write(content), *OPTIONS)
    assert (status, output) == (2, "")
    assert pd.Series([errors]).str.contains(message).all(), errors


EDITS = st.lists(
    st.tuples(
        st.integers(0, 500),
        st.integers(0, 40),
        st.binary(max_size=4) | st.text('",;\t\n\r 9./e-', max_size=6).map(str.encode),
    ),
    max_size=5,
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(sorted(TEXTS)), EDITS, st.integers(0, 700))
def test_a_damaged_file_gives_a_table_or_an_input_error(form, edits, length):
    content = TEXTS[form].encode() if isinstance(TEXTS[form], str) else TEXTS[form]
    for start, removed, inserted in edits:
        content = content[:start] + inserted + content[start + removed :]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ift.IftWarning)
        try:
            table = ift.read_table(io.BytesIO(content[:length] if length % 2 else content))
        except ift.InputError:
            return
    assert isinstance(table, pd.DataFrame)
    assert table.columns.is_unique
