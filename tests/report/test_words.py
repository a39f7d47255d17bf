"""What a panel reads cannot be read backwards, and says who is really in a group."""

import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import Message, Remedy
from ift_torch.data.facts import COLUMN_LABELS, with_facts
from ift_torch.report.html import pages
from ift_torch.report.text import closing, formats, grades, groups, who
from ift_torch.report.text.summary import summary
from ift_torch.storage.migrations import from_format_3
from tests.helpers import ROOT, answers, mixed_sample
from tests.trees.test_subscales import SUBSCALES, two_traits

RESOURCES = ["Many", "Some", "Few"]


def flat(text):
    """A summary or a page as one line of plain text."""
    return " ".join(unescape(re.sub(r"</?[a-z][^>]*>", " ", text)).split())


@pytest.fixture(scope="module")
def downwards():
    """q1 is harder for those with few resources, who have the highest code."""
    generator = np.random.default_rng(0)
    codes = generator.integers(0, 3, 1500)
    log_odds = np.repeat(generator.normal(size=(1500, 1)), 8, axis=1)
    log_odds[:, 0] -= 2 * (codes == 2)
    covariates = pd.DataFrame({"HER": pd.Categorical.from_codes(codes, RESOURCES, ordered=True)})
    with_facts(covariates, {COLUMN_LABELS: {"HER": "Home resources"}})
    return answers(generator, log_odds), covariates


@pytest.fixture(scope="module")
def labelled(downwards):
    return ift.screen(*downwards, n_permutations=200)


def test_ordered_levels_are_named_and_the_tables_keep_their_rules(labelled, downwards):
    assert labelled.splits["harder_for"].tolist() == ["HER > Some"]
    record = labelled._record
    sentence = 'Harder when Home resources is "Few" than when it is "Many" or "Some".'
    for text in (flat(summary(record)), flat(pages.report_page(record))):
        assert "Review 1 of the 8 items tested: q1." in text
        assert sentence in text
        assert "Home resources (HER)" in text
        assert not re.search("[<>=\u2264] Some", text.replace("resources = Some", ""))
    legend = labelled.plot_curves("q1").axes[0].get_legend().texts
    assert legend[1].get_text().startswith("Home resources = Few (n")
    bars = ift.plot_scan(ift.scan(*downwards), "q1").axes[0].get_yticklabels()
    assert bars[-1].get_text() == "Home resources = Many or Some"


def test_groups_agree_in_the_words_of_the_levels_and_under_their_title(downwards):
    country = pd.DataFrame({"CNT": np.arange(1500) % 2})
    with_facts(country, {COLUMN_LABELS: {"CNT": "Country"}})
    results = ift.screen_groups(*downwards, country["CNT"], n_permutations=100)
    assert results.agreement["harder_for"].tolist() == ["higher HER"]
    text = flat(groups.summary(results._records, {}))
    assert "Screened 2 groups by Country." in text
    assert 'q1: harder for Home resources towards "Few" in 2 of 2 groups' in text


def meets(condition, column):
    """Who meets a condition, judged by nothing but what it says."""
    if condition.levels is not None:
        is_in = column.map(lambda value: str(value).removesuffix(".0")).isin(condition.levels)
    else:
        is_in = column.notna()
        if condition.over:
            is_in &= column > float(condition.over)
        if condition.up_to:
            is_in &= column <= float(condition.up_to)
    return np.where(column.isna(), condition.has_missing, is_in)


@pytest.mark.parametrize("kind", ["udif", "dif"])
def test_the_words_for_a_subgroup_pick_out_exactly_its_persons(kind):
    responses, covariates = mixed_sample(500, 3, seed=4)
    generator = np.random.default_rng(1)
    covariates["income"] = generator.normal(size=500) * 3
    covariates["books"] = pd.Categorical.from_codes(
        generator.integers(0, 5, 500), list("edcba"), ordered=True
    )
    covariates = covariates.mask(generator.random(covariates.shape) < 0.1)
    record = ift.fit(responses, covariates, kind=kind, n_permutations=0, max_splits=30)._record
    assert any(
        len(split.rule.short_text) < len(split.rule.threshold_text) for split in record.tried_splits
    )
    for item in record.flagged:
        intercept_tree, slope_tree = record.trees(item)
        for group in record.items[item].subgroups:
            nodes = [(intercept_tree, group.intercept_path), (slope_tree, group.slope_path)]
            conditions = who.along(record.covariates, *nodes).values()
            is_in = [meets(one, covariates[one.covariate.name]) for one in conditions]
            assert np.all(is_in, axis=0).sum() == group.n


def test_a_p_value_is_marked_only_at_the_floor_of_its_draws(labelled):
    record = labelled._record
    assert "p <= 0.005" in summary(record)
    higher = [replace(split, p_value=2 / 201) for split in record.tried_splits]
    items = (replace(record.items[0], p_value=2 / 201), *record.items[1:])
    assert "p = 0.01" in summary(replace(record, tried_splits=tuple(higher), items=items))


def test_an_unsure_grade_is_marked_and_an_unflagged_effect_is_not(labelled):
    record = labelled._record
    assert grades.of_items(record) == ["C", *"AAAAAAA"]
    unsure = [
        replace(split, effect=replace(split.effect, std_error=5.0)) for split in record.tried_splits
    ]
    firsts = list(record.first_splits)
    firsts[3] = replace(firsts[3], effect=replace(firsts[3].effect, size=1.2))
    record = replace(record, tried_splits=tuple(unsure), first_splits=tuple(firsts))
    assert grades.of_items(record) == ["B?", *"AAAAAAA"]
    assert ift.Result(record).items["grade"].tolist() == ["B", *"AAAAAAA"]
    for text in (flat(summary(record)), flat(pages.report_page(record))):
        assert "grade B?" in text
        assert "95% interval includes 0" in text
        assert "without a flag" not in text


@pytest.mark.parametrize("kind", ["second_trait", "not_reached", "end_of_score", "score_gap"])
def test_a_caution_stands_beside_the_verdict_with_its_groups_and_its_remedy(labelled, kind):
    about = {"kind": kind, "items": ["q1", "q5"], "covariates": ["HER"]}
    warning = Message("An analyst's figures. Try ", Remedy("seed", 7), **about)
    record = replace(labelled._record, warnings=(warning,))
    sides = 'Home resources ("Many" or "Some" against "Few")'
    for text in (flat(summary(record)), flat(pages.report_page(record))):
        parts = ["Review 1", sides, "the flag of q1 may be false.", "seed=7", "Harder when"]
        assert sorted(parts, key=text.index) == parts
        assert text.rindex("For the analyst") < text.index("An analyst's figures")
        # No reassurance may follow the doubt.
        assert "its DIF is truly moderate or large" not in text
    assert "its DIF is truly moderate or large" in flat(summary(labelled._record))


def test_any_other_warning_that_names_a_flag_is_its_own_caution(labelled):
    warning = Message("Try ", Remedy("seed", 7), kind="a new kind", items=["q1"])
    text = flat(summary(replace(labelled._record, warnings=(warning,))))
    assert text.count("Try seed=7") == 1
    assert text.index("Caution: Try seed=7") < text.index("Flagged items")


def test_a_cautions_text_stays_text_and_its_option_is_not_broken(labelled):
    warning = Message("<b>q1</b> needs --score-model irt.", items=["q1"])
    page = pages.report_page(replace(labelled._record, warnings=(warning,)))
    assert '&lt;b&gt;q1&lt;/b&gt; needs <code class="option">--score-model</code> irt.' in page


def test_a_caution_on_other_groups_leaves_a_flag_alone(labelled):
    about = {"kind": "score_gap", "items": ["q1"], "covariates": ["age"]}
    warning = Message("Try ", Remedy("seed", 7), **about)
    assert "Caution" not in summary(replace(labelled._record, warnings=(warning,)))


@pytest.mark.parametrize("limit", ["max_splits", "max_depth"])
def test_the_model_without_dif_claims_no_test(sample, limit):
    result = ift.fit(*sample, **{limit: 0})
    for text in (str(result), result._repr_html_(), pages.report_page(result._record)):
        assert "the model without DIF" in text
        assert not re.search("items tested|No DIF found|Grades:|there may be more", text)


def test_prescribed_anchors_are_named(sample):
    result = ift.fit(*sample, anchors=["q5", "q6", "q7"], n_permutations=0, max_splits=1)
    assert "The anchors are q5, q6, q7." in flat(str(result))


def test_the_quartiles_of_format_3_are_read_as_ranges():
    model = json.loads((ROOT / "tests/fixtures/result-format-3.json").read_text())["model"]
    ends = {"<= 2": ["", "2"], "> 2 and <= 3.5": ["2", "3.5"], "> 3.5": ["3.5", ""], "7": None}
    model["covariates"][0]["scale"] = "number"
    model["impact"]["levels"] = [{"covariate": 0, "label": label} for label in ends]
    levels = from_format_3(model)["subscales"][0]["impact"]["levels"]
    assert {level["label"]: level["between"] for level in levels} == ends


def test_only_a_certainty_is_0_or_100_percent():
    shares = [0, 1e-4, 0.5, 1 - 1e-4, 1]
    assert list(map(formats.percent, shares)) == ["0%", "<1%", "50%", ">99%", "100%"]


def test_false_alarms_are_mentioned_only_where_a_test_has_flagged_something(sample):
    tested = ift.fit(*sample, n_permutations=200)
    untested = ift.fit(*sample, n_permutations=0, max_splits=2)
    without_flags = ift.fit(*sample, n_permutations=200, min_effect=50)
    mentions = ["by mistake" in flat(str(result)) for result in (tested, untested, without_flags)]
    assert mentions == [True, False, False]


@pytest.mark.parametrize("options", [{}, {"kind": "dif"}, {"steps": "free"}])
def test_the_summary_says_which_options_have_no_shrunken_effects(sample, options):
    text = flat(str(ift.fit(*sample, n_permutations=200, **options)))
    assert ("no shrunken effects: they need" in text) == bool(options)


def test_uncorrected_shifts_are_named_if_any_subscale_has_flags():
    responses, covariates = two_traits()
    record = ift.screen(responses, covariates[["age"]], subscales=SUBSCALES)._record
    assert [bool(part.flagged) for part in record.parts] == [False, True]
    as_in_format_4 = tuple(
        replace(subscale, impact=replace(subscale.impact, compositions=None))
        for subscale in record.subscales
    )
    assert not closing.lacking(record)
    assert "do not average 0" in closing.lacking(replace(record, subscales=as_in_format_4))[0]
