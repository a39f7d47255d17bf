"""A result knows its command, files and columns, and nothing of their folders."""

import hashlib
import shlex

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import ROOT

QUICK = ("--n-permutations", "60", "--max-splits", "1")


@pytest.fixture
def folder(sample, tmp_path):
    folder = tmp_path / "private folder"
    folder.mkdir()
    ids = np.arange(600)
    design = {"id": ids, "school": ids % 30, "w": 1 + ids % 3, "zone": ids % 15}
    answers = sample[0].replace({0: "A", 1: "B"}).assign(**design, half=ids % 30 // 15)
    answers.to_csv(folder / "my quiz.csv", index=False)
    sample[1].assign(id=ids).to_csv(folder / "persons.csv", index=False)
    (folder / "key.csv").write_text("item,key\n" + "".join(f"q{n},B\n" for n in range(1, 9)))
    return folder


def test_the_saved_command_repeats_the_run_in_the_files_folder(run, folder, monkeypatch):
    files = (folder / "my quiz.csv", f"--join={folder}/pers*.csv", "--key", folder / "key.csv")
    columns = ("--on", "id", "--items", "q*", "--covariates", "gender")
    design = ("--clusters", "school", "--weights", "w", "--jackknife", "zone,half")
    assert run("screen", *files, *columns, *design, *QUICK, "--out", folder / "out")[0] == 0
    saved = (folder / "out/result.json").read_text()
    source = ift.load(folder / "out/result.json").source
    assert "private folder" not in saved
    assert source["files"] == [
        {"name": name, "sha256": hashlib.sha256((folder / name).read_bytes()).hexdigest()}
        for name in ("my quiz.csv", "persons.csv", "key.csv")
    ]
    assert source["weights"] == "w"
    assert source["clusters"] == ["school"]
    assert source["replicates"] == ["zone", "half"]

    monkeypatch.chdir(folder)
    assert run(*shlex.split(source["command"])[1:], "--json")[1] == saved


def test_python_knows_the_columns_that_have_names(sample):
    persons = sample[1].assign(school=np.arange(600) % 30, w=2.0)
    options = {"n_permutations": 60, "max_splits": 1}
    named = ift.fit(*sample, clusters=persons[["school"]], weights=persons["w"], **options)
    assert named.source["clusters"] == ["school"]
    assert named.source["weights"] == "w"
    unnamed = ift.fit(*sample, clusters=np.arange(600) % 30, weights=[2.0] * 600, **options)
    assert not any(unnamed.source.values())
    groups = ift.screen_groups(sample[0], persons[["age"]], persons["gender"], **options)
    assert groups.results["male"].source["by"] == "gender"


def test_an_earlier_format_has_an_empty_source():
    assert not any(ift.load(ROOT / "tests/fixtures/result-format-3.json").source.values())


def test_a_column_without_a_name_in_words_leaves_the_source_empty(sample):
    ones = np.ones(len(sample[0]))
    for name, expected in [("TOTWGT", "TOTWGT"), (7, ""), (None, "")]:
        result = ift.fit(*sample, weights=pd.Series(ones, name=name), max_splits=0)
        assert result.source["weights"] == expected
