"""Mistakes in the layout of the data get a warning whose remedy works, and sound data get none."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import Message, in_python
from ift_torch.cli.advice import on_command_line
from tests.helpers import answers, ratings

QUICK = {"n_permutations": 100}


def of_kind(result, kind):
    return [warning for warning in map(Message, result.warnings) if warning.kind == kind]


def quiz(generator, ability, n_items):
    return answers(generator, 1.2 * (ability[:, None] - np.linspace(-1.2, 1.2, n_items)))


@pytest.fixture
def screen_file(run, tmp_path):
    """Screen a table from the command line, and give the saved form and the error output."""

    def call(table, flags):
        table.to_csv(tmp_path / "a.csv", index=False)
        arguments = [*shlex.split(flags), "--n-permutations", 100, "--json"]
        status, output, errors = run("screen", tmp_path / "a.csv", *arguments)
        assert status == 0, errors
        return json.loads(output), errors

    return call


# Counts of response patterns


def persons_and_patterns(n_persons, n_items, name):
    generator = np.random.default_rng(0)
    persons = quiz(generator, generator.normal(size=n_persons), n_items)
    persons["group"] = generator.integers(0, 2, n_persons)
    persons.loc[(persons["group"] == 1) & (generator.random(n_persons) < 0.3), "q1"] = 0
    return persons, persons.value_counts().rename(name).reset_index()


@pytest.mark.parametrize(("n_items", "name"), [(5, "w"), (14, "w"), (25, "Freq")])
def test_counts_given_as_weights(n_items, name, screen_file):
    persons, table = persons_and_patterns(4000, n_items, name)
    expected = ift.screen(persons.filter(like="q"), persons[["group"]], **QUICK)
    assert "q1" in expected.dif_items
    items = list(expected.items.index)

    result = ift.screen(table[items], table[["group"]], weights=table[name], **QUICK)
    (warning,) = of_kind(result, "pattern_counts")
    (remedy,) = warning.remedies
    repeated = eval(in_python(remedy), {"table": table})
    mended = ift.screen(repeated[items], repeated[["group"]], **QUICK)
    pd.testing.assert_frame_equal(mended.tests, expected.tests)
    assert mended.warnings == expected.warnings

    assert on_command_line(remedy) in screen_file(table, f"--covariates group --weights {name}")[1]
    saved, _ = screen_file(table, f"--covariates group {on_command_line(remedy)}")
    assert [row["p_value"] for row in saved["tests"]] == expected.tests["p_value"].tolist()


@pytest.mark.parametrize(("n_persons", "n_items"), [(60, 5), (4000, 5), (4000, 14), (500, 40)])
def test_whole_sampling_weights_are_no_counts(n_persons, n_items):
    persons, _ = persons_and_patterns(n_persons, n_items, "n")
    weights = 1 + np.arange(n_persons) % 4
    result = ift.fit(persons.filter(like="q"), persons[["group"]], weights=weights, max_splits=0)
    assert not of_kind(result, "pattern_counts")


def test_a_column_of_counts_that_is_not_used_gets_a_note(screen_file):
    _, table = persons_and_patterns(4000, 8, "count")
    saved, _ = screen_file(table, "--covariates group --items q*")
    assert any("says how many it stands for" in note["text"] for note in saved["model"]["notes"])


@pytest.mark.parametrize("count", [0.5, -1, np.nan])
def test_a_count_must_be_whole(count, run, tmp_path):
    _, table = persons_and_patterns(400, 5, "freq")
    table.assign(freq=table["freq"].mask(table.index == 2, count)).to_csv(tmp_path / "a.csv")
    status, _, errors = run("fit", tmp_path / "a.csv", "--covariates", "group", "--counts", "freq")
    assert status == 2 and "row 3 is no whole number" in errors


# A pretest beside a posttest


def two_tests(pattern, stems):
    generator = np.random.default_rng(0)
    treated = generator.integers(0, 2, 1200)
    ability = generator.normal(size=1200)
    tests = [quiz(generator, ability, 10), quiz(generator, ability + 0.3 + 0.7 * treated, 10)]
    for test, stem in zip(tests, stems, strict=True):
        test.columns = [pattern.format(stem=stem, number=number) for number in range(1, 11)]
    return tests[0].join(tests[1]), pd.DataFrame({"treated": treated})


@pytest.mark.parametrize(
    ("pattern", "stems"),
    [
        ("{stem}_{number}", ("pre", "post")),
        ("Q{number}_{stem}", ("pre", "post")),
        ("{stem}_q{number}", ("t1", "t2")),
        ("q{number}_{stem}", ("w1", "w2")),
        ("q{number}{stem}", ("", ".1")),
    ],
)
def test_a_pretest_beside_a_posttest(pattern, stems, screen_file):
    responses, covariates = two_tests(pattern, stems)
    result = ift.screen(responses, covariates, **QUICK)
    (warning,) = of_kind(result, "two_tests")
    assert len(warning.items) == len(result.dif_items) > 4
    assert "separate tests" in str(result).split("Flagged items")[0]
    (remedy,) = warning.remedies
    assert list(remedy.value.values()) == [list(responses)[:10], list(responses)[10:]]
    mended = ift.screen(responses, covariates, **QUICK, **eval(f"dict({in_python(remedy)})"))
    assert len(mended.dif_items) <= 1
    saved, _ = screen_file(
        responses.join(covariates), f"--covariates treated {on_command_line(remedy)}"
    )
    assert [row["item"] for row in saved["items"] if row["dif"]] == mended.dif_items


def test_real_dif_within_one_stem_is_not_put_down_to_it():
    generator = np.random.default_rng(0)
    group = generator.integers(0, 2, 1500)
    log_odds = generator.normal(size=(1500, 1)) - np.outer(group, np.arange(16) < 3)
    names = [f"{stem}{number}" for stem in ("algebra", "geometry") for number in range(8)]
    result = ift.screen(answers(generator, log_odds).set_axis(names, axis=1), group, **QUICK)
    assert len(result.dif_items) >= 3
    assert not of_kind(result, "two_tests")


# Shuffled versions


def versions(name, order):
    generator = np.random.default_rng(0)
    table = quiz(generator, generator.normal(size=1500), 20)
    room = generator.random(1500) < 0.3
    is_b = generator.random(1500) < np.where(room, 0.7, 0.1)
    table.loc[is_b] = table.loc[is_b].to_numpy()[:, order]
    return table.assign(room=room, **{name: np.where(is_b, "B", "A")})


SHUFFLED = np.random.default_rng(0).permutation(20)
FIRST_TWELVE_TURNED = np.r_[np.arange(12)[::-1], 12:20]


@pytest.mark.parametrize(
    ("name", "order", "flags"),
    [
        ("version", SHUFFLED, "--items q*"),
        ("colour", SHUFFLED, ""),
        ("Test Form", FIRST_TWELVE_TURNED, ""),
    ],
)
def test_shuffled_versions(name, order, flags, screen_file):
    table = versions(name, order)
    saved, errors = screen_file(table, f"--covariates room {flags}")
    assert sum(row["dif"] for row in saved["items"]) >= 4
    remedy = f"--by {shlex.quote(name)}"
    assert f"another order where {name!r} is B" in errors and remedy in errors
    saved, errors = screen_file(table, f"--covariates room {flags} {remedy}")
    assert "another order" not in errors
    assert sum(row["dif"] for row in saved["items"]) <= 3


def test_versions_in_one_order_get_no_warning(screen_file):
    table = versions("version", np.arange(20))
    table["passed"] = np.where(table.filter(like="q").sum(axis=1) > 10, "yes", "no")
    assert "another order" not in screen_file(table, "--covariates room --items q*")[1]
    assert "another order" not in screen_file(table, "--covariates room --exclude passed")[1]


def test_shuffled_versions_as_the_covariate():
    table = versions("form", SHUFFLED)
    result = ift.screen(table.filter(like="q"), table[["form"]], **QUICK)
    assert of_kind(result, "shuffled_versions")


# Adaptive tests


def adaptive_test(n_items, length, n_categories, reversed_item=None):
    """Each next item is one near the person's level, which a good answer raises."""
    generator = np.random.default_rng(0)
    difficulties = np.linspace(-2.5, 2.5, n_items)
    log_odds = 1.5 * (generator.normal(size=(4000, 1)) - difficulties)
    points = ratings(generator, log_odds, [n_categories]).to_numpy(copy=True)
    if reversed_item is not None:
        points[:, reversed_item] = n_categories - 1 - points[:, reversed_item]
    is_seen = np.zeros(points.shape, dtype=bool)
    level = np.zeros(4000)
    for turn in range(length):
        distance = abs(level[:, None] - difficulties) + generator.random(points.shape)
        chosen = np.arange(4000), np.where(is_seen, np.inf, distance).argmin(axis=1)
        is_seen[chosen] = True
        level += (points[chosen] / (n_categories - 1) - 0.5) * 4 / (turn + 2)
    return np.where(is_seen, points, np.nan), generator.integers(0, 2, 4000)


@pytest.mark.parametrize("design", [(80, 20, 2), (60, 30, 2), (40, 10, 4)])
def test_no_sound_item_of_an_adaptive_test_is_doubted(design, monkeypatch):
    def doubts():
        result = ift.fit(*adaptive_test(*design), matching=np.arange(4000) % 9, max_splits=0)
        return of_kind(result, "falling") + of_kind(result, "unscored")

    assert not doubts()
    # The design does mislead the plain check.
    monkeypatch.setattr("ift_torch.data.checks.adaptive.LEAST_CORRELATION", 2)
    try:
        assert doubts()
    except ift.InputError as error:
        assert "out of order" in str(error)


def test_a_reversed_item_of_an_adaptive_test_is_still_named():
    data = adaptive_test(80, 20, 2, reversed_item=40)
    result = ift.fit(*data, matching=np.arange(4000) % 9, max_splits=0)
    (warning,) = of_kind(result, "falling")
    assert warning.items == ("item41",)
