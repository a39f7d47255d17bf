"""Files whose labels give credit, as PISA and NAEP release them."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ift_torch as ift
from tests.helpers import SHARED, mixed_sample, needs_shared

QUIZ, X = mixed_sample(400, 6, seed=0)
CREDIT = {1: "Incorrect", 2: "Correct", 8: "Omitted"}
SOME = np.arange(400) % 9 == 0


def labelled_file(path, others, labels, titles=None):
    """The quiz coded 1/2 with labels of credit, beside or in place of which stand the `others`."""
    pyreadstat.write_sav(
        X.join(QUIZ + 1).assign(**others),
        path,
        variable_value_labels=dict.fromkeys(QUIZ, CREDIT) | labels,
        column_labels=titles,
    )
    return path


def scored(path, **options):
    return ift.score_items(ift.read_table(path, "q*", keep_codes=True), **options)


def test_times_counts_and_raw_responses_are_no_items_inside_a_pattern(run, tmp_path):
    generator = np.random.default_rng(0)
    others = {f"{name}_actions": generator.integers(0, 3, 400) for name in QUIZ}
    others |= {
        "q_total_time": generator.integers(0, 900, 400),
        "q_first": generator.integers(1, 3, 400),
    }
    path = labelled_file(
        tmp_path / "a.sav",
        others,
        {"q_first": {1: "A", 2: "B"}},
        {"q_first": "Pizza (Raw Response)"},
    )
    output = run("fit", path, "--items", "q*", "--covariates", "gender", "--json")[1]
    assert [row["item"] for row in json.loads(output)["items"]] == list(QUIZ)
    assert "8 columns, without labels that give credit" in output
    np.testing.assert_array_equal(scored(path, drop_non_items=True), QUIZ)


def test_numbered_kinds_of_wrong_answer_earn_nothing(tmp_path):
    codes = np.where(QUIZ["q6"], 5, np.arange(400) % 4 + 1)
    labels = {code: f"Incorrect #{code}" for code in range(1, 5)} | {5: "Correct"}
    path = labelled_file(tmp_path / "a.sav", {"q6": codes}, {"q6": labels})
    np.testing.assert_array_equal(scored(path), QUIZ)


def test_a_label_that_tells_no_points_is_asked_about(tmp_path):
    labels = CREDIT | {5: "Illegible", 6: "Off Task", 7: "Non-Rateable"}
    path = labelled_file(tmp_path / "a.sav", {"q6": (QUIZ["q6"] + 1).mask(SOME, 6)}, {"q6": labels})
    with pytest.raises(ift.InputError, match=r"q6 \(6 \(Off Task\)\)") as caught:
        scored(path)
    as_wrong = caught.value.remedies[0]
    points = scored(path, **{as_wrong.option: as_wrong.value})
    np.testing.assert_array_equal(points, QUIZ.assign(q6=QUIZ["q6"].mask(SOME, 0)))


def test_an_item_whose_labels_are_not_understood_never_falls_back_to_its_codes(run, tmp_path):
    labels = {"q6": {0: "Gelungen", 1: "Misslungen"}}
    path = labelled_file(tmp_path / "a.sav", {"q6": 1 - QUIZ["q6"]}, labels)
    for flags in ((), ("--items", "q*")):
        status, _, errors = run("fit", path, "--covariates", "gender", *flags)
        assert status == 2
        assert "q6 (" in errors
    np.testing.assert_array_equal(scored(path, recode="Gelungen=1,Misslungen=0"), QUIZ)


@needs_shared
def test_pisa_2015_is_screened_as_released(run, tmp_path):
    """Mathematics and science, in one run since the files are slow to read."""
    status, _, errors = run(
        *("screen", SHARED / "data/PISA_COG_2015.rda", "--out", tmp_path),
        *("--join", SHARED / "data/PISA_STU_2015.rda", "--on", "CNTSTUID"),
        *("--subscale", "maths=CM*,DM*", "--subscale", "science=CS*,DS*"),
        *("--covariates", "ST004D01T", "--clusters", "CNTSCHID", "--weights", "W_FSTUWT"),
        *("--replicates", "W_FSTURWT*", "--fay", 0.5),
    )
    assert status == 0, errors
    items = pd.read_csv(tmp_path / "items.csv")
    assert items["subscale"].value_counts().to_dict() == {"science": 184, "maths": 69}
    assert items["item"].str.fullmatch(r"C.*S|D.*C").all()
    assert "80 replicate weights" in (tmp_path / "report.html").read_text(encoding="utf-8")
