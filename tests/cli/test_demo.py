"""The demo's files, and its figures against the simulated truth."""

import json
import re
import sys
from functools import partial

import pandas as pd
import pytest
import statsmodels.api as sm

import ift_torch as ift
from ift_torch.cli import commands
from ift_torch.cli.demo import demo_text, literacy_test

FILES_OF_RELEASE_0_4 = """
    report.html review.xlsx result.json items.csv tests.csv splits.csv leaves.csv effects.csv
    impact.csv quiz.csv long.csv exam.csv ratings.csv achievement_north.sav students_north.sav
    achievement_south.sav students_south.sav cognitive.sav questionnaire.sav
"""


def rows_of(text):
    """Each item's rows in the table of truth and findings, as (source, persons, effect)."""
    table = text.partition("The truth, and what was found")[2]
    rows, item = {}, None
    pattern = r"^  (q\d\d| {3}) +(truth|found)  (.+?)(?:  +(\d\.\d))?$"
    for name, source, persons, effect in re.findall(pattern, table, re.MULTILINE):
        item = name.strip() or item
        rows.setdefault(item, []).append((source, persons, float(effect or 0)))
    return rows


def test_it_writes_a_review_of_literacy_csv_and_all_that_it_used_to(demo):
    assert set(FILES_OF_RELEASE_0_4.split()) <= {path.name for path in demo.folder.iterdir()}
    verdicts = pd.read_csv(demo.folder / "items.csv", index_col="item")["verdict"]
    assert verdicts[verdicts != "none"].to_dict() == dict.fromkeys(
        ["q03", "q08", "q11", "q17"], "likely"
    )
    data, table = literacy_test(), pd.read_csv(demo.folder / "literacy.csv")
    assert table.drop(columns="id").values.tolist() == (
        data.covariates.join(data.responses).values.tolist()
    )


def test_the_truth_that_it_prints_is_in_the_data_and_is_found(demo):
    data, rows = literacy_test(), rows_of(demo.text)
    assert list(rows) == data.truth.index[data.truth.any(axis=1)].tolist()
    for item, ((_, persons, true_effect), *_, (_, found, found_effect)) in rows.items():
        is_affected = data.covariates.eval(re.sub(r"= (\w+)", r"== '\1'", persons))
        design = sm.add_constant(pd.DataFrame({"ability": data.abilities, "dif": 1 * is_affected}))
        low, high = sm.Logit(data.responses[item], design).fit(disp=0).conf_int().loc["dif"]
        assert -2.35 * high < true_effect < -2.35 * low
        assert (found, found_effect) == (persons, pytest.approx(true_effect, abs=0.5))

    true_gap, as_scored, allowed_for = map(float, re.findall(r"\d\.\d\d", demo.text)[-3:])
    means = data.abilities.groupby(data.covariates["language"]).mean()
    assert means["native"] - means["other"] == pytest.approx(true_gap, abs=0.07)
    assert abs(allowed_for - true_gap) < 0.05 < as_scored - true_gap


def test_misses_and_false_flags_are_shown():
    data = literacy_test()
    # Without the ages, the DIF of q08 is missed. That of q03 turns up under the name q04.
    swapped = data.responses[:1500].rename(columns={"q03": "q04", "q04": "q03"})
    result = ift.review(swapped, data.covariates[["language"]][:1500], n_permutations=200)
    rows = rows_of(demo_text(data, result, ""))
    assert [persons for _, persons, _ in rows["q08"]] == ["age > 60", "nobody"]
    assert [persons for _, persons, _ in rows["q04"]] == ["nobody", "language = other"]


def test_without_the_extras_it_says_what_it_skipped(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    # The trees do not matter here, so none is grown.
    monkeypatch.setattr(commands.ift, "review", partial(ift.review, max_splits=0))
    status, output, errors = run("demo", "--seed", 1, "--json", "--out", tmp_path)
    assert status == 0
    assert json.loads(output) == json.loads((tmp_path / "result.json").read_text())
    assert "workbook was skipped" in errors
    assert "install pyreadstat" in errors
    assert {path.suffix for path in tmp_path.iterdir()} == {".html", ".json", ".csv"}
