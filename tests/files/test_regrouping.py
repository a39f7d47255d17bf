"""--bands, --pool and --label give what the same change to the table would give in Python."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ift_torch as ift
from tests.helpers import mixed_sample

RESPONSES, PERSONS = mixed_sample(800, 8, seed=1)
PERSONS = PERSONS.assign(
    income=np.random.default_rng(0).permutation(800) / 4,
    home=PERSONS["region"].replace({"east": "Yes, often", "west": "a=b"}),
)
PERSONS.loc[:39, ["age", "region"]] = np.nan
QUICK = ["--items", "q*", "--n-permutations", 0, "--max-splits", 6, "--json"]


@pytest.fixture
def fitted(run, tmp_path):
    RESPONSES.join(PERSONS).to_csv(tmp_path / "a.csv", index=False)

    def fit(column, *flags, file="a.csv", status=0):
        outcome = run("fit", tmp_path / file, "--covariates", column, *QUICK, *flags)
        assert outcome[0] == status, outcome[2]
        return outcome[2] if status else json.loads(outcome[1])

    return fit


def assert_as_with(document, column):
    expected = ift.fit(RESPONSES, column.to_frame(), n_permutations=0, max_splits=6)
    covariate = json.loads(expected.to_json())["model"]["covariates"]
    assert document["model"]["covariates"] == covariate
    assert [row["left"] for row in document["tests"]] == expected.tests["left"].tolist()
    statistics = [row["statistic"] for row in document["tests"]]
    assert statistics == pytest.approx(expected.tests["statistic"].tolist())


def ordered(column, labels):
    return column.astype(pd.CategoricalDtype(labels, ordered=True))


def test_bands_of_equal_size(fitted):
    labels = ["up to 49.9", "over 49.9 to 99.9", "over 99.9 to 149.8", "over 149.8"]
    document = fitted("income", "--bands", "income=4")
    assert_as_with(document, pd.qcut(PERSONS["income"], 4, labels))
    assert [row["n"] for row in document["impact"]] == [200] * 4


@pytest.mark.parametrize(
    ("spec", "cuts", "labels"),
    [
        ("age=21,23", [21, 23], ["up to 21", "over 21 to 23", "over 23"]),
        ("AGE=22,", [22], ["up to 22", "over 22"]),
        ("age=22.5", [22.5], ["up to 22.5", "over 22.5"]),
    ],
)
def test_bands_between_cuts(fitted, spec, cuts, labels):
    expected = pd.cut(PERSONS["age"], [0, *cuts, 99], labels=labels)
    assert_as_with(fitted("age", "--bands", spec), expected)


def test_many_bands_are_doubted(fitted):
    warnings = fitted("income", "--bands", "income=65")["model"]["warnings"]
    assert "To cut at 65, add a comma" in json.dumps(warnings)


@pytest.mark.parametrize(
    ("column", "pools", "renamed"),
    [
        ("region", ["region:coast=east,west"], {"east": "coast", "west": "coast"}),
        (
            "region",
            ["region:a=*th", "region:b=*st"],
            {"north": "a", "south": "a", "east": "b", "west": "b"},
        ),
        ("region", ["region:east=east,missing"], {np.nan: "east"}),
        ("region", ["region:missing=west"], {"west": np.nan}),
        ("home", ["home:odd=Yes, often,a=b"], {"Yes, often": "odd", "a=b": "odd"}),
    ],
)
def test_pools_of_levels(fitted, column, pools, renamed):
    document = fitted(column, *(word for pool in pools for word in ("--pool", pool)))
    assert_as_with(document, PERSONS[column].replace(renamed))


def test_neighbours_keep_the_order_and_others_lose_it(fitted):
    ages = PERSONS["age"].map("{:.0f}".format, na_action="ignore")
    young = ages.replace(["20", "21", "22"], "young")
    assert_as_with(
        fitted("age", "--pool", "age:young=20:22"), ordered(young, ["young", "23", "24", "25"])
    )
    document = fitted("age", "--pool", "age:ends=20,25")
    assert_as_with(document, ages.replace(["20", "25"], "ends"))
    assert "no longer have an order" in json.dumps(document["model"]["notes"])


def test_a_labelled_file_is_pooled_by_codes_and_its_title_replaced(fitted, tmp_path):
    pyreadstat.write_sav(
        RESPONSES.assign(lang=1 + np.arange(800) % 3),
        tmp_path / "a.sav",
        column_labels={"lang": "GEN\\OFTEN SPEAK <LANG>"},
        variable_value_labels={"lang": {1: "Always", 2: "Sometimes", 3: "Never"}},
        variable_measure={"lang": "ordinal"},
    )
    flags = ["--pool", "lang:Seldom=2,Never", "--label", "lang=Language at home"]
    (covariate,) = fitted("lang", *flags, file="a.sav")["model"]["covariates"]
    assert covariate == {
        "name": "lang",
        "scale": "ordered",
        "labels": ["Always", "Seldom"],
        "title": "Language at home",
    }


@pytest.mark.parametrize("command", ["review", "screen", "contrasts", "logistic"])
def test_every_command_speaks_of_the_label(fitted, run, tmp_path, command):
    flags = ["--covariates", "gender", "--items", "q*", "--label", "gender=Sex at birth"]
    status, output, _ = run(command, tmp_path / "a.csv", *flags, "--pool", "gender:men=male")
    assert status == 0
    assert ("Flagged for Sex at birth" if command == "logistic" else "Sex at birth = ") in output


def test_groups_can_be_pooled(fitted, run, tmp_path):
    flags = ["--covariates", "gender", "--by", "home", "--pool", "home:rest=Yes*,a=b,south"]
    _, output, _ = run("screen", tmp_path / "a.csv", *flags, "--items", "q*", "--json")
    assert {group["group"] for group in json.loads(output)["groups"]} == {"north", "rest"}


@pytest.mark.parametrize(
    ("column", "flags", "words"),
    [
        ("age", ["--bands", "income=4"], "works on the covariates"),
        ("age", ["--label", "aeg=Age"], "Did you mean 'age'"),
        ("age", ["--bands", "age=1"], "write age=1,"),
        ("age", ["--bands", "age=40,60"], "run from 20 to 25"),
        ("age", ["--bands", "age=old"], "gives no bands"),
        ("age", ["--bands", "age=2", "--bands", "age=3"], "twice"),
        ("region", ["--bands", "region=2"], "--pool region:NAME=LEVEL,LEVEL"),
        ("region", ["--pool", "region:a=east,wset"], "Did you mean 'west'"),
        ("region", ["--pool", "region:north=east,west"], "already has a level 'north'"),
    ],
)
def test_refusals(fitted, column, flags, words):
    assert words in fitted(column, *flags, status=2)


@pytest.mark.parametrize("flags", [["--pool", "region=east"], ["--label", "age"]])
def test_a_missing_part_is_refused_before_reading(run, flags):
    with pytest.raises(SystemExit):
        run("fit", "absent.csv", "--covariates", "age", *flags)
