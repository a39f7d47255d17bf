"""A finding is put shortly, and each of its figures means one thing."""

import re

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.report.figures import colours
from ift_torch.report.figures.tree import trees_of
from ift_torch.report.html import pages
from tests.helpers import answers, mixed_sample
from tests.report.test_words import flat


@pytest.fixture(scope="module")
def schools():
    """q1 is much easier in two of twelve kinds of school, and q2 is harder in the same two."""
    generator = np.random.default_rng(0)
    kinds = generator.integers(0, 12, 6000)
    log_odds = np.repeat(generator.normal(size=(6000, 1)), 10, axis=1)
    log_odds[:, :2] += np.outer(kinds < 2, [2, -2])
    covariates = {"school": [f"S{kind:02}" for kind in kinds]}
    return ift.screen(answers(generator, log_odds), covariates, n_permutations=100, max_depth=1)


def test_a_long_list_of_levels_is_all_but_the_others(schools):
    for text in (flat(str(schools)), flat(pages.report_page(schools._record))):
        assert "school = all but S00 and S01" in text
        assert 'is anything but "S00" and "S01" than when it is one of those' in text
        assert 'is "S00" or "S01" than when it is anything else' in text
        assert "S02 or" not in text


def test_a_score_says_what_it_is_out_of(schools):
    assert len(schools.anchors) == 8
    caption = trees_of(schools._record, 0).caption
    assert re.search(r"at a score of \d out of 9\. The score counts the 8 anchor items", caption)


def split_by_weakness(generator, is_weak, score, advantage):
    """Responses to three hard items, and their fit. The weak have an advantage on q1."""
    log_odds = np.repeat(score[:, None] - 7, 3, axis=1)
    log_odds[is_weak, 0] += advantage
    responses = answers(generator, log_odds)
    result = ift.fit(responses, {"weak": is_weak}, matching=score, n_permutations=0, max_splits=1)
    return responses, result


def test_a_leaf_is_shown_at_a_score_that_its_persons_have():
    """Those with a low score seldom solve q1, though their curve is the higher one."""
    generator = np.random.default_rng(0)
    is_weak = np.arange(3000) < 1000
    score = np.where(is_weak, generator.uniform(0, 2, 3000), generator.uniform(5, 9, 3000))
    responses, result = split_by_weakness(generator, is_weak, score, advantage=4)
    (root,) = trees_of(result._record, 0).roots.values()
    (leaf,) = (child for child in root.children if child.n == 1000)
    (own_score,) = re.findall(r"at a score of ([\d.]+)", " ".join(leaf.details))
    assert float(own_score) <= 2
    observed = responses["q1"][is_weak & (score > float(own_score) - 0.4)].mean()
    assert float(leaf.heading.strip("%")) == pytest.approx(100 * observed, abs=5)


def test_leaves_that_share_some_scores_are_compared_at_one_of_those():
    """Responses vary most at scores that only the strong have. Both groups have those of 2 to 5."""
    generator = np.random.default_rng(0)
    is_weak = np.arange(4000) < 1000
    score = np.where(is_weak, generator.uniform(0, 5, 4000), generator.uniform(2, 10, 4000))
    _, result = split_by_weakness(generator, is_weak, score, advantage=2)
    (shared_score,) = re.findall(r"at a score of (\d+(?:\.\d+)?)", flat(str(result)))
    assert 2 <= float(shared_score) <= 5


@pytest.mark.parametrize("kind", ["udif", "dif"])
def test_no_two_curves_of_an_item_share_a_colour(kind):
    record = ift.fit(*mixed_sample(900, 3, 0), kind=kind, n_permutations=0, max_splits=45)._record
    looks = [colours.of_subgroups(record, item).values() for item in record.flagged]
    assert max(map(len, looks)) > len(colours.PALETTE)
    assert all(len({look.colour for look in each}) == len(each) for each in looks)


@pytest.mark.parametrize("p_adjust", [None, "bh"])
def test_a_finding_has_one_p_value_and_it_is_the_items_own(sample, p_adjust):
    result = ift.screen(*sample, max_depth=1, p_adjust=p_adjust)
    own = result.items.query("dif")["p_adjusted" if p_adjust else "p_value"]
    shown = re.findall(r"\bp <?= ([\d.]*\d)", flat(str(result)))
    assert sorted(shown) == sorted(f"{value:.2g}" for value in own) != []


@pytest.mark.parametrize("call", [ift.screen, ift.review])
def test_chance_has_one_meaning(sample, call):
    record = call(*sample)._record
    text = flat(pages.report_page(record)) + flat(str(ift.Result(record)))
    assert "hance" in text
    assert not re.search("(by|than) chance|chance of success", text)


def test_a_few_skipped_answers_are_no_booklets(sample):
    responses, covariates = sample
    skipped = np.random.default_rng(0).random(responses.shape) < 0.02
    result = ift.screen(pd.DataFrame(responses).mask(skipped), covariates, n_permutations=100)
    assert "booklet" not in pages.report_page(result._record) + str(result)
