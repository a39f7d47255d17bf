import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.cli import commands
from tests.helpers import KINDS, SHARED, needs_shared, without_source

COVARIATES = ("--covariates", "gender:region")


@pytest.fixture
def file(sample, tmp_path):
    extras = {"school": np.arange(600) % 25, "ability": sample[0].sum(axis=1) * 1.5}
    sample[1].assign(**extras).join(sample[0]).to_csv(tmp_path / "quiz.csv", index=False)
    return tmp_path / "quiz.csv"


def test_fit_prints_what_python_gives(run, file, result):
    status, output, errors = run("fit", file, *COVARIATES, "--n-permutations", 300)
    assert (status, output) == (0, f"{result}\n")
    assert "q1:q8. Left out: school, ability." in errors
    assert 'Harder when gender is "male" than when it is "female".' in output
    assert "  `- gender = male: n = " in output
    printed = run("fit", file, *COVARIATES, "--n-permutations", 300, "--json")[1]
    assert without_source(printed) == without_source(result.to_json())


def test_options_and_columns_reach_the_call(run, file):
    table, options = (
        pd.read_csv(file),
        {"kind": "dif", "alpha": 0.2, "seed": 3, "min_leaf": 30, "max_splits": 2, "thresholds": 3},
    )
    flags = [
        word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    columns = (
        "--items",
        "q1:q5",
        "--nominal",
        "age",
        "--matching",
        "ability",
        "--clusters",
        "school",
    )
    covariates = table[["gender", "age", "region"]].astype({"age": "category"})
    expected = ift.screen(
        table.loc[:, "q1":"q5"],
        covariates,
        matching=table["ability"],
        clusters=table["school"],
        **options,
    )
    printed = run("screen", file, *COVARIATES, *columns, *flags, "--json")[1]
    assert without_source(printed) == without_source(expected.to_json())


def test_out_and_report(run, file, tmp_path):
    assert run("fit", file, *COVARIATES, "--max-splits", 1, "--out", tmp_path / "a")[2].endswith(
        "a/report.html\n"
    )
    written = {path.name: path.read_bytes() for path in (tmp_path / "a").iterdir()}
    assert set(written) == {
        ".ift-torch.json",
        "result.json",
        "report.html",
        "review.xlsx",
        "tests.csv",
        "splits.csv",
        "leaves.csv",
        "effects.csv",
        "impact.csv",
        "items.csv",
    }
    assert run("fit", file, "--covariates", "nothing", "--out", tmp_path / "a")[0] == 2
    assert run("report", tmp_path / "a/result.json", "--out", tmp_path / "b")[0] == 0
    for folder in "ab":
        assert {path.name: path.read_bytes() for path in (tmp_path / folder).iterdir()} == written


def test_an_unwritable_folder_is_refused_before_the_file_is_read(run, file, monkeypatch):
    monkeypatch.setattr(commands, "read_inputs", pytest.fail)
    status, _, errors = run("fit", file, *COVARIATES, "--out", file / "inside")
    assert status == 2
    assert "Cannot write to the folder" in errors


def test_out_may_name_the_workbook_and_loses_no_earlier_one(run, file, tmp_path):
    path = tmp_path / "new/panel.xlsx"
    assert run("fit", file, *COVARIATES, "--max-splits", 1, "--out", path)[0] == 0
    first = path.read_bytes()
    assert pd.read_excel(path)["Item"].tolist() == ["q1"]
    assert run("fit", file, *COVARIATES, "--max-splits", 3, "--out", path)[0] == 0
    assert (tmp_path / "new/superseded/panel.xlsx").read_bytes() == first != path.read_bytes()


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [("fit", "quiz.xlsx", "holds the data"), ("compare", "other.xlsx", "writes no workbook")],
)
def test_a_workbook_that_cannot_be_written_is_refused(run, file, tmp_path, command, name, message):
    pd.read_csv(file).to_excel(tmp_path / "quiz.xlsx", index=False)
    before = set(tmp_path.iterdir())
    status, _, errors = run(command, tmp_path / "quiz.xlsx", *COVARIATES, "--out", tmp_path / name)
    assert status == 2
    assert message in errors
    assert set(tmp_path.iterdir()) == before


def test_compare(run, file, tmp_path):
    status, output, _ = run(
        "compare", file, "--covariates", "gender", "--n-permutations", 50, "--out", tmp_path / "a"
    )
    assert status == 0
    assert output.splitlines()[1].split()[:3] == ["q1", "x", "x"]
    assert (
        json.loads((tmp_path / "a/result.json").read_text())["comparison"][0]["logistic_udif"]
        == "x"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--covariates", "gendre"), "Did you mean 'gender'"),
        ((*COVARIATES, "--items", "q1"), "at least two items"),
        ((*COVARIATES, "--items", "age,q*"), "two roles"),
        ((*COVARIATES, "--nominal", "school"), "no covariate"),
        ((*COVARIATES, "--missing-codes", "0"), "discard real responses"),
        ((*COVARIATES, "--jobs", 2), "--by"),
        ((*COVARIATES, "--sheet", 2), "not an Excel workbook"),
        ((*COVARIATES, "--alpha", 2), "between 0 and 1"),
    ],
)
def test_bad_input_exits_with_2(run, file, flags, message):
    status, output, errors = run("screen", file, *flags)
    assert (status, output) == (2, "")
    assert message in errors


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ift_torch", "screen", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "ift_torch.cli.arguments" in imported
    assert not imported & {"torch", "pandas", "numpy", "matplotlib"}


def test_ctrl_c_ends_a_run_without_a_traceback(file):
    command = [
        sys.executable,
        "-m",
        "ift_torch",
        "fit",
        file,
        *COVARIATES,
        "--n-permutations",
        "1000000000",
        "--progress",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        errors = b""
        while errors.count(b"draws/s") < 2 and process.poll() is None:
            errors += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        errors += process.communicate()[1]
    assert process.returncode == 130
    assert b"Traceback" not in errors


@needs_shared
@pytest.mark.parametrize("kind", KINDS)
def test_spisa(run, kind):
    status, output, _ = run(
        "fit",
        SHARED / "data/spisa.csv",
        "--covariates",
        "gender,age,semester,elite,spon",
        "--kind",
        kind,
    )
    assert status == 0
    assert "1,075 persons, 45 items" in output
    assert kind == "nudif" or "+- gender = female" in output


@needs_shared
def test_timss(run):
    status, output, _ = run(
        "fit",
        SHARED / "data/timss2011_austria.csv",
        "--items",
        "M0*",
        "--covariates",
        "female,books",
    )
    assert status == 0
    assert "(85.7%)" in output
    assert "equated sum score" in " ".join(output.split())


def test_a_terminal_gets_a_long_summary_without_its_trees(run, tmp_path, monkeypatch):
    data = ift.simulate("binary", 1500, 40, 0.3, strength=1.5, discrimination=(1, 1.5))
    data.covariates.join(data.responses).to_csv(tmp_path / "a.csv", index=False)
    command = (
        "screen",
        tmp_path / "a.csv",
        "--covariates",
        data.covariates.columns[0],
        "--n-permutations",
        "60",
    )
    piped = run(*command)[1]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    short, full = run(*command)[1], run(*command, "--full")[1]
    assert full == piped
    assert short.count("\n") < 60 < full.count("\n")
    assert "+- " not in short
    assert "printed by --full" in short
    assert full.partition("Their trees")[0] == short.partition("Their trees")[0]
