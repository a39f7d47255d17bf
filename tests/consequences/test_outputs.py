"""The consequences in words, pictures and files."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.report.text import gaps
from tests.consequences.conftest import unfair_test


def with_gaps(result, *changes):
    """The record, with a gap by sex for each set of changed figures."""
    record = result._record
    first = record.consequences.gaps[0]
    figures = {"as_scored": -0.5, "std_error": 0.05, "change_std_error": 0.02}
    edited = tuple(replace(first, **figures | change) for change in changes)
    consequences = replace(record.consequences, gaps=edited)
    return replace(record, subscales=(replace(record.only_subscale, consequences=consequences),))


@pytest.mark.parametrize(
    ("splits", "ending"),
    [
        ([-0.47], "makes it 0.47 (no significant change)."),
        ([-0.4], "narrows that by 0.10 +/- 0.04, to 0.40."),
        ([-0.6], "widens that by 0.10 +/- 0.04, to 0.60."),
        ([0.1], "moves that by 0.60 +/- 0.04, to 0.10 higher."),
        # A change of 0.042 would be significant by itself, but not as one of two.
        ([-0.458, -0.5], "makes it 0.46 (no significant change)."),
        ([-0.4, -0.3], "narrows that by 0.20 +/- 0.04, to 0.30 (the largest of 2 such changes)."),
    ],
)
def test_one_sentence_gives_the_gap_and_its_change(reviewed, splits, ending):
    record = with_gaps(reviewed, *({"split": split} for split in splits))
    assert gaps.sentences(record) == [
        'Ability is 0.50 +/- 0.10 SD lower when sex is "boy" than when it is "girl", and allowing '
        f"for the flagged items {ending}"
    ]
    assert gaps.answer(record).startswith("No." if "no significant" in ending else "Yes, by up to")


def test_a_review_answers_in_its_first_lines_and_has_no_prose_on_points(reviewed, tmp_path):
    reviewed.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    largest = reviewed.gaps["change"].abs().max()
    answer = f"Yes, by up to {largest:.2f} SD, where groups are compared by sex."
    assert str(reviewed).splitlines()[5] == f"Does it change the result? {answer}"
    for text in (" ".join(str(reviewed).split()), page, reviewed._repr_html_()):
        assert text.count("DIF that all items share cannot be seen") == 1
        assert "persons lose" not in text
    assert len(reviewed.impact) == 6
    row = re.search(r'<th scope="row">boy</th>.*?</tr>', page, re.DOTALL).group()
    numbers = re.findall(r"[+\u2212]\d\.\d\d", row)
    expected = reviewed.gaps[["gap", "gap_split", "change", "gap_dropped"]].iloc[0]
    assert numbers == [f"{value:+.2f}".replace("-", "\u2212") for value in expected]


def test_the_workbook_has_the_tables_figures(reviewed, tmp_path):
    reviewed.to_excel(tmp_path / "review.xlsx")
    headings, first, *_ = openpyxl.load_workbook(tmp_path / "review.xlsx")["Gaps"].values
    gap = reviewed.gaps.iloc[0]
    assert dict(zip(headings, first, strict=True)) == {
        "Covariate": 'sex, against "girl"',
        "Level": "boy",
        "Persons": gap["n"],
        "Gap as scored, in SD": gap["gap"],
        "\u00b1 as scored": pytest.approx(1.96 * gap["gap_std_error"], abs=1e-4),
        "With the flagged items split": gap["gap_split"],
        "\u00b1 split": pytest.approx(1.96 * gap["gap_split_std_error"], abs=1e-4),
        "Change": pytest.approx(gap["change"]),
        "\u00b1 change": pytest.approx(1.96 * gap["change_std_error"], abs=1e-4),
        "Exceeds its margin": "yes",
        "Without the flagged items": gap["gap_dropped"],
    }


def test_the_plots_draw_the_tables_figures(unfair, reviewed):
    (ax,) = reviewed.plot_gaps().axes
    drawn = [container.lines[0].get_xdata()[0] for container in ax.containers]
    assert drawn == reviewed.gaps[["gap", "gap_split"]].to_numpy().ravel().tolist()
    (ax,) = reviewed.plot_abilities(*unfair, "sex").axes
    boys = reviewed.abilities(*unfair)[unfair[1]["sex"] == "boy"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), boys["adjusted"] - boys["ability"])
    assert ax.get_legend().get_texts()[0].get_text().startswith("boy")


@pytest.fixture
def exam(unfair, tmp_path):
    responses, covariates = unfair
    ids = [f"{number:05d}" for number in range(1200)]
    table = covariates.assign(student=ids, seat=ids[::-1], year=np.arange(1200) % 2 + 2025)
    table.join(responses).to_csv(tmp_path / "exam.csv", index=False)
    return (
        tmp_path / "exam.csv",
        "--covariates",
        "sex,age",
        "--items",
        "q*",
        "--out",
        tmp_path / "o",
    )


def read(exam, name):
    return pd.read_csv(exam[-1] / name, dtype={"student": str, "seat": str})


def test_the_command_writes_what_the_calls_give(run, exam, unfair, reviewed):
    status, out, _ = run("review", *exam, "--cut", 5, "--abilities")
    assert status == 0
    assert read(exam, "gaps.csv")["gap"].tolist() == reviewed.gaps["gap"].tolist()
    pd.testing.assert_frame_equal(read(exam, "decisions.csv"), reviewed.decisions(*unfair, 5))
    abilities = read(exam, "abilities.csv")
    assert abilities.iloc[4, :2].tolist() == [5, "00004"]
    pd.testing.assert_frame_equal(abilities.iloc[:, 2:], reviewed.abilities(*unfair))
    changed = reviewed.decisions(*unfair, 5, persons=True).query("passed != passed_after")
    assert read(exam, "changed.csv")["student"].map(int).tolist() == changed.index.tolist()
    assert f"Splitting q1, q2 passes {len(changed) // 2} who failed" in out
    assert '"00004"' not in (exam[-1] / "result.json").read_text()


def test_an_id_that_joins_two_files_keeps_its_zeros(run, exam, tmp_path):
    table = pd.read_csv(exam[0], dtype={"student": str})
    table.drop(columns="sex").to_csv(exam[0], index=False)
    table[["student", "sex"]].astype({"student": int})[::-1].to_csv(tmp_path / "b.csv", index=False)
    flags = ["--join", tmp_path / "b.csv", "--on", "student", "--cut", 5, "--abilities"]
    assert run("review", *exam, *flags)[0] == 0
    assert read(exam, "abilities.csv")["student"].tolist() == table["student"].tolist()
    changed = read(exam, "changed.csv").set_index("student")["sex"]
    assert len(changed)
    assert changed.equals(table.set_index("student")["sex"][changed.index])


def test_the_command_does_it_by_group(run, exam, unfair):
    flags = ["--by", "year", "--cut", 5, "--remedy", "drop", "--remedy-items", "q1:q3"]
    flags += ["--new-cut", 3, "--abilities", "--id", "seat", "--reference", "sex=boy"]
    status, out, _ = run("screen", *exam, *flags)
    assert status == 0
    assert set(read(exam, "gaps.csv").query("variable == 'sex'")["reference"]) == {"boy"}
    assert read(exam, "abilities.csv").iloc[600, :3].tolist() == [2026, 2, "01198"]
    counts = read(exam, "decisions.csv").query("variable == 'sex' and group == 2026")
    assert counts["passed_after"].sum() == (unfair[0].iloc[1::2, 3:].sum(axis=1) >= 3).sum()
    assert "Does it change the result?" in out


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--cut", 11], "from 0 to 10"),
        (["--remedy", "drop"], "--remedy goes with --cut"),
        (["--cut", 5, "--new-cut", 4], "--remedy drop"),
        (["--cut", 5, "--remedy-items", "q99"], "q99"),
        (["--cut", 5, "--no-consequences"], "Leave out --no-consequences"),
        (["--reference", "sex=man"], "no level 'man'"),
    ],
)
def test_the_command_refuses_before_the_run(run, exam, flags, text):
    status, out, err = run("review", *exam, *flags)
    assert (status, out) == (2, "")
    assert text in err


def test_a_cut_that_fails_after_the_run_does_not_cost_the_report(run, exam):
    status, _, err = run("review", *exam, "--cut", 5, "--remedy-items", "q9")
    assert status == 2
    assert "--remedy credit" in err
    assert (exam[-1] / "report.html").exists()


def test_a_fair_group_is_not_listed_with_the_changes():
    samples = unfair_test(3000), unfair_test(3000, dif=0)
    tables = (pd.concat(parts, ignore_index=True) for parts in zip(*samples, strict=True))
    text = " ".join(str(ift.review(*tables, by=np.repeat(["north", "south"], 3000))).split())
    assert "north: Ability is" in text
    assert "In 1 other group, the flagged items change no gap" in text
