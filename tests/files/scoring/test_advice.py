"""Each refusal and warning is followed to the letter, and that must end in the right result."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ift_torch as ift
from tests.helpers import answers, mixed_sample

QUIZ, X = mixed_sample(900, 12, seed=0)
RATED = mixed_sample(900, 12, seed=0, n_categories=(5,))[0] + 1
MIXED = mixed_sample(900, 12, seed=0, n_categories=(2, 3, 4))[0]
SOME = pd.DataFrame(np.random.default_rng(0).random(QUIZ.shape) < 0.07, columns=QUIZ.columns)
OTHER = np.random.default_rng(1).integers(1, 4, QUIZ.shape)
ODD = list(QUIZ.columns[1::2])
MOODLE = QUIZ.rename(columns=lambda name: f"Q. {name[1:]} /0.83")


def turned(table, top, names):
    return table.assign(**{name: top - table[name] for name in names})


# What the file holds, the option to follow, and the points that were meant.
CASES = {
    "a code": (QUIZ.mask(SOME, -99), "--missing-codes", QUIZ.mask(SOME)),
    "a word": (QUIZ.astype(object).mask(SOME, "was ill"), "--missing-codes", QUIZ.mask(SOME)),
    "a code above a rating": (RATED.mask(SOME, 6), "--missing-codes", RATED.mask(SOME)),
    "a code below a rating": (RATED.mask(SOME, 0), "--missing-codes", RATED.mask(SOME)),
    "halves": (MIXED / 2, "--recode", MIXED),
    "halves in one item": (
        QUIZ.assign(q3=MIXED["q3"] / 2),
        "--recode",
        (2 * QUIZ).assign(q3=MIXED["q3"]),
    ),
    "thirds": ((MIXED / 3).round(2), "--recode", MIXED),
    "0.83": (0.83 * QUIZ, "--recode", QUIZ),
    "two digits": (
        MIXED.clip(upper=2).replace({0: 79, 1: 10, 2: 20}),
        "--recode",
        MIXED.clip(upper=2),
    ),
    "0 or 5": (QUIZ.assign(q2=5 * QUIZ["q2"]), "--scale", QUIZ.assign(q2=5 * QUIZ["q2"])),
    "-2 to 2": (RATED - 3, "--scale", RATED),
    "1/2": (QUIZ.assign(q2=QUIZ["q2"] + 1), "--scale", QUIZ),
    "one reversed": (turned(QUIZ, 1, ["q4"]), "--reverse", QUIZ),
    "half reversed": (turned(QUIZ, 1, ODD), "--reverse", QUIZ),
    "two ratings reversed": (turned(RATED, 6, ["q1", "q7"]), "--reverse", RATED),
    "half the ratings reversed": (turned(RATED, 6, ODD), "--reverse", RATED),
    "odd names reversed": (
        turned(RATED, 6, ODD).add_suffix(": sad, it's [so]"),
        "--reverse",
        RATED,
    ),
    "Moodle's dash": (
        MOODLE.mul(0.83).astype(object).mask(SOME.to_numpy(), "-"),
        "--wrong-codes",
        QUIZ.mask(SOME, 0),
    ),
}


def assert_is_that_of(tests, points, covariates=X[["gender", "age"]]):
    expected = ift.fit(
        points - points.min(), covariates, n_permutations=0, max_splits=3, scale=(0, 5)
    ).tests
    np.testing.assert_allclose(tests["statistic"], expected["statistic"])
    assert tests["harder_for"].tolist() == expected["harder_for"].tolist()


@pytest.mark.parametrize("case", CASES)
def test_following_the_advice_gives_the_right_result(case, run, fit):
    table, flag, meant = CASES[case]
    X.join(table).to_csv("a.csv", index=False)
    message = run("fit", "a.csv", "--covariates", "gender,age", "--max-splits", 0)[2]
    value = re.search(rf"""{flag} ((?:'[^']*'|"'")+|\S+?(?=[.;]?(?:\s|$)))""", message)[1]
    tests, remarks = fit("a.csv", flag, *shlex.split(value))
    assert_is_that_of(tests, meant)
    assert "warning" not in remarks
    # A scale silences the checks, so it is offered only where the values could be points.
    could_be_points = flag == "--scale" or case.endswith("a rating")
    assert ("--scale" in message) == could_be_points


def test_unscored_options_are_told_of_the_key(fit):
    X.join(1 + (np.arange(12) + OTHER * (1 - QUIZ)) % 4).to_csv("a.csv", index=False)
    message = fit("a.csv", status=2)[1]
    assert "--key" in message
    assert not re.search("--missing-codes|--reverse", message)
    assert_is_that_of(fit("a.csv", "--key", "123412341234")[0], QUIZ)


def test_reversed_items_are_named_along_a_chain_of_booklets():
    generator = np.random.default_rng(0)
    responses = answers(generator, 1.5 * generator.normal(size=(4000, 1)) + np.zeros(60))
    seen = np.isin((np.arange(60) // 6 - np.arange(4000)[:, None]) % 10, (0, 1))
    names = list(responses.columns[1::3])
    with pytest.warns(ift.IftWarning, match=re.escape(f"reverse={names}")):
        ift.fit(turned(responses, 1, names).where(seen), {"x": np.arange(4000) % 2}, max_splits=0)


def test_a_recoding_that_misses_or_merges_marks_says_so(fit):
    X.join(MIXED / 2).to_csv("a.csv", index=False)
    assert "--recode 0=0,0.5=1,1=2,1.5=3." in fit("a.csv", "--recode", "0.5=1,1=2", status=2)[1]
    X.join(QUIZ.assign(q2=MIXED["q2"] / 2, q5=MIXED["q5"])).to_csv("a.csv", index=False)
    assert "one category of: q5's 1 and 2" in fit("a.csv", "--recode", "0.5=1,1=2")[1]


def test_a_code_that_matches_nothing_is_pointed_out():
    with pytest.warns(ift.IftWarning) as caught:
        ift.score_items(
            QUIZ.mask(SOME, 9), wrong_codes=[9, 99], missing_codes="x", recode="5=1,20:29=2"
        )
    named = [re.search(r"matches (.*) \(in", str(warning.message))[1] for warning in caught]
    assert named == ["99", "x", "5, 20:29"]


def canvas():
    columns = [X]
    for number, (_, points) in enumerate(MIXED.items()):
        columns += [
            points.map("answer {}".format).rename(f"{70 + number}: Why, and how?"),
            (points / 2).rename("1.5"),
        ]
    return pd.concat(columns, axis=1)


@pytest.mark.parametrize(
    ("table", "meant"),
    [
        (X.join(0.83 * MOODLE), QUIZ),
        (
            X.join((MIXED * 2.5 / 3).round(2).rename(columns=lambda name: f"F {name[1:]} /2,50")),
            MIXED,
        ),
        (X.join((5 * QUIZ).map("{:.2f} / 5".format).add_suffix(" [Score]")), QUIZ),
        (canvas(), MIXED),
    ],
    ids=["Moodle", "Moodle in thirds", "Google Forms", "Canvas"],
)
def test_marks_out_of_a_stated_maximum_need_no_option(table, meant, fit):
    table.to_csv("a.csv", index=False)
    assert_is_that_of(fit("a.csv")[0], meant)


@pytest.mark.parametrize(
    ("code", "label"),
    [(0, "Don't know"), (6, "No opinion"), (6, "Wei\u00df nicht"), (3, "Not sure")],
)
def test_dont_know_is_missing_at_either_end_of_a_scale_but_not_in_its_middle(code, label, fit):
    labels, table = dict(enumerate("ABCDE", 1)) | {code: label}, RATED.mask(SOME, code)
    pyreadstat.write_sav(X.join(table), "a.sav", variable_value_labels=dict.fromkeys(RATED, labels))
    assert_is_that_of(fit("a.sav")[0], table if code == 3 else RATED.mask(SOME))


def test_a_code_in_a_covariate_is_no_quantity(fit):
    ages, grades = X["age"].mask(SOME["q1"], -99), np.arange(900) % 5 + 5
    X.assign(age=ages, grade=grades).join(QUIZ).to_csv("a.csv", index=False)
    assert "'age' holds -99, far from its other values" in fit("a.csv")[1]
    tests, remarks = fit("a.csv", "--missing-codes", "-99")
    assert_is_that_of(tests, QUIZ, X[["gender"]].assign(age=ages.mask(SOME["q1"])))
    assert "warning" not in remarks
    assert (
        "'grade' holds 9, a code of the items"
        in fit("a.csv", "--missing-codes", "9", covariates="grade")[1]
    )


@pytest.mark.parametrize(
    ("cells", "are_ticks"),
    [
        (["1", "2", "3", "1,3", "2,3"], True),
        (["4", "1,2,4"], True),
        (["1", "1,5", "2,5"], False),
        (["1,3", "2,0"], False),
    ],
)
def test_ticked_lists_are_no_decimals(cells, are_ticks, tmp_path, recwarn):
    pd.DataFrame({"q": 1, "x": cells}).to_csv(tmp_path / "a.csv", index=False)
    column = ift.read_table(tmp_path / "a.csv")["x"]
    assert column.tolist() == (
        cells if are_ticks else [float(cell.replace(",", ".")) for cell in cells]
    )
    assert len(recwarn) == are_ticks


def test_what_is_no_item_is_left_out_unless_it_is_named(run, tmp_path):
    table = X.join(QUIZ).assign(q1A=QUIZ["q2"], q1B=QUIZ["q3"], q13=QUIZ["q4"], qNUM=QUIZ["q5"])
    labels = {key: {0: "Incorrect", 1: "Correct"} for key in table.columns[3:]} | {
        "qNUM": {0: "Some missing", 1: "All"}
    }
    titles = {"q1": "Pizzas (DERIVED)", "q13": "Feet (EXCLUDED)"}
    pyreadstat.write_sav(
        table, tmp_path / "a.sav", variable_value_labels=labels, column_labels=titles
    )

    def items(*flags):
        output = run(
            "fit", tmp_path / "a.sav", "--covariates", "gender", "--max-splits", 0, "--json", *flags
        )[1]
        return [row["item"] for row in json.loads(output)["items"]]

    assert items() == items("--items", "q*") == list(QUIZ)
    assert items("--items", "q*,q1B,q13") == [*QUIZ, "q1B", "q13"]
    assert (
        items("--exclude", "q1,q1?")
        == items("--items", "q*", "--exclude", "q1,q1?")
        == list(QUIZ.columns[1:9])
    )
    raw = ift.read_table(tmp_path / "a.sav", "q*", keep_codes=True)
    with pytest.warns(ift.IftWarning, match="2 columns, parts of items.*drop_non_items=True"):
        assert ift.score_items(raw).shape[1] == 16
    assert list(ift.score_items(raw, drop_non_items=True)) == list(QUIZ)


def test_repeated_persons_and_waves_are_noticed(fit, run):
    waves = pd.concat(
        [
            X.join(table).assign(student=X.index, wave=wave)
            for wave, table in enumerate([QUIZ, MIXED.clip(upper=1)])
        ]
    )
    waves.to_csv("a.csv", index=False)
    for flags in ((), ("--items", "q*")):
        assert re.search(
            "1,800 rows hold 900 persons.*--by wave.*--clusters student", fit("a.csv", *flags)[1]
        )
    assert "repeated" not in fit("a.csv", "--items", "q*", "--clusters", "student")[1]
    with pytest.warns(ift.IftWarning, match="'student' is repeated"):
        ift.fit(waves.set_index("student")[list(QUIZ)], waves["gender"].to_numpy(), max_splits=0)
    waves.melt(["student", "wave", *X]).to_csv("b.csv", index=False)
    assert "--by wave" in fit("b.csv", "--long", "student,variable,value", status=2)[1]
    by_wave = "--covariates", "gender", "--by", "wave", "--n-permutations", 40
    wide, long = (
        run("screen", "a.csv", *by_wave),
        run("screen", "b.csv", "--long", "student,variable,value", *by_wave),
    )
    assert wide[1] == long[1]
    assert "repeated" not in wide[2]


def test_long_lists_of_names_are_cut_short():
    with pytest.raises(ift.InputError, match="and 288 more") as caught:
        ift.fit(np.tile(QUIZ.mask(SOME, 99), 25), X)
    assert len(str(caught.value)) < 500
