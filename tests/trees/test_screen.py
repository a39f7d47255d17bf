import numpy as np
import pandas as pd
import pytest
from rates import screening_designs as designs
from scipy.special import expit

import ift_torch as ift
from ift_torch.matching.equating import Bank, ItemScale
from ift_torch.matching.patterns import Entries
from tests.helpers import KINDS, mixed_sample, needs_shared, shared_table
from tests.oracle import Model, holds

FEW = {"n_permutations": 100}


@pytest.mark.parametrize("impact", [0.0, 1.0])
def test_a_large_assessment_gets_its_eight_flags_and_no_more(impact):
    data = designs.large(seed=0, impact=impact)
    result = ift.screen(data.responses, data.covariates, **FEW)
    assert result.dif_items == list(data.responses.columns[:8])
    assert result.anchors == list(data.responses.columns[8:])
    assert set(result.splits["harder_for"]) == {"group = 1"}
    assert result.splits["effect"].to_numpy() == pytest.approx(0.7 * 2.35, abs=0.25)
    scores, anchors = (
        result.matching_scores(data.responses),
        data.responses[result.anchors].sum(axis=1),
    )
    assert (scores["q40"] == anchors).all()
    assert (scores["q01"] == anchors + data.responses["q01"]).all()


def test_plain_fit_points_to_screen_when_splits_are_negligible():
    data = designs.large(seed=0)
    result = ift.fit(data.responses, data.covariates["group"], **FEW)
    assert len(result.dif_items) > 30
    assert "use screen" in " ".join(str(result).split())


def test_small_subgroups_are_found():
    data = designs.small_subgroups(seed=0)
    result = ift.screen(data.responses, data.covariates, **FEW)
    assert result.dif_items == ["q01", "q02"]
    assert result.splits.query("item == 'q01'")["harder_for"].tolist() == ["language = rare"]
    assert set(result.splits.query("item == 'q02'")["variable"]) == {"group", "female"}


def test_clusters_hold_the_level_and_keep_the_power():
    alarms, hits = {True: [], False: []}, []
    for seed in range(8):
        data, school = designs.schools(seed, effect=1.5)
        for clustered, flags in alarms.items():
            result = ift.fit(
                data.responses,
                data.covariates,
                clusters=school if clustered else None,
                stopping="item",
                **FEW,
            )
            flags += result.items["dif"][1:].tolist()
            hits.append(result.items["dif"].iloc[0])
    assert np.mean(alarms[True]) < 0.11 < 0.2 < np.mean(alarms[False])
    assert all(hits)


def test_each_side_of_a_school_level_split_has_five_schools():
    data, school = designs.schools(0)
    table = ift.scan(data.responses, {"size": school * 10.0}, clusters=school)
    assert sorted(table["threshold"].unique()) == list(range(40, 300, 10))
    with pytest.warns(ift.IftWarning, match="5 clusters on each side"):
        assert ift.fit(data.responses, {"elite": school < 3}, clusters=school).tests.empty


def test_the_summary_says_how_covariates_were_shuffled():
    data, school = designs.schools(0)
    private = data.covariates["private"]
    covariates = {
        "private": private.mask(private.index % 9 == 0),
        "almost": private.mask(private.index % 43 == 3, 1 - private),
        "in some": private.mask(school < 10, private.index % 2),
    }
    with pytest.warns(ift.IftWarning, match="'almost' is nearly constant") as caught:
        text = " ".join(str(ift.fit(data.responses, covariates, clusters=school, **FEW)).split())
    assert len(caught) == 1
    assert "between clusters: private." in text
    assert "within clusters: almost." in text
    assert "within mixed clusters, and between the others: in some." in text


def test_many_levels_hide_dif_only_under_global_stopping():
    found, hints = {"global": 0, "item": 0}, 0
    for seed in range(4):
        data = designs.many_levels(seed)
        results = {
            how: ift.fit(data.responses, data.covariates, stopping=how, **FEW) for how in found
        }
        alone = ift.fit(data.responses, data.covariates["female"], alpha=0.025, **FEW)
        assert set(alone.dif_items) <= set(results["item"].dif_items)
        for how, result in results.items():
            found[how] += (result.splits["variable"] == "female").sum()
        hints += "region has many levels" in " ".join(str(results["global"]).split())
    assert 2 * found["global"] < found["item"]
    assert hints == 4


def test_purification_warns_at_its_floor():
    generator = np.random.default_rng(0)
    shifts = {item: lambda x, item=item: (item - 3.5) * x["g"] for item in range(8)}
    data = designs.rasch(8000, 8, 0, {"g": generator.integers(0, 2, 8000)}, shifts)
    with pytest.warns(ift.IftWarning, match="too few anchors would have been left"):
        assert len(ift.screen(data.responses, data.covariates, **FEW).anchors) == 3


def test_every_booklet_keeps_three_anchors():
    shifts = {
        item: lambda x, item=item: (-1) ** item * (1 + item / 2) * x["g"] for item in range(4)
    }
    data = designs.rasch(8000, 16, 0, {"g": np.arange(8000) // 2 % 2}, shifts)
    responses = data.responses.astype(float)
    responses.iloc[::2, 5:] = np.nan
    with pytest.warns(ift.IftWarning, match="too few anchors would have been left"):
        assert ift.screen(responses, data.covariates, **FEW).items["anchor"][:5].sum() == 3


def test_purified_booklets_are_scored_on_exactly_their_items_and_keep_the_effect():
    data = designs.booklets(0, effect=0.7, n_persons=100_000)
    result = ift.screen(data.responses, data.covariates, **FEW)
    assert result.dif_items == ["q01"]
    assert result.splits["effect"][0] == pytest.approx(
        0.7 * 2.35, abs=3 * result.splits["effect_std_error"][0]
    )
    difficulties = pd.Series(np.ravel(result._record.scoring.difficulties), data.responses.columns)
    persons = data.responses[:300]
    for item, items in (("q01", ["q01", *result.anchors]), ("q02", result.anchors)):
        seen, sums, b = (
            persons[items].notna().to_numpy(),
            persons[items].sum(axis=1),
            difficulties[items].to_numpy(),
        )
        abilities = Bank([ItemScale((0, 1), (each,)) for each in b]).abilities(
            Entries(*np.nonzero(seen)), sums.to_numpy()
        )
        expected = sums + (expit(abilities[:, None] - b) * ~seen).sum(axis=1)
        # The grid has five points to a score of 1.
        assert (result.matching_scores(persons)[item] - expected).abs().max() <= 0.1 + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_all_options_work_together(kind):
    responses, covariates = mixed_sample(1500, 12, seed=1, gaps=True)
    result = ift.screen(
        responses,
        covariates,
        kind=kind,
        clusters=np.arange(1500) % 40,
        n_permutations=150,
        min_effect=2,
    )
    item = "q2" if kind == "nudif" else "q1"
    assert item in set(result.dif_items) - set(result.anchors)
    step = result.tests[result.tests["item"] == item].iloc[0]
    model = Model(responses[item], result.matching_scores(responses)[item])
    assert step["statistic"] == pytest.approx(
        model.statistic(step["component"], model.seen, holds(step["left"], covariates))
    )


def test_an_outside_score_is_not_purified(sample):
    score = sample[0].sum(axis=1)
    assert "Purification is left out" in str(ift.screen(*sample, matching=score, **FEW))
    with pytest.raises(ift.InputError, match="cannot be purified"):
        ift.screen(*sample, matching=score, purify=True)


def test_the_summary_leads_with_the_grades_and_then_the_worst_item(sample):
    result = ift.screen(*sample, **FEW)
    text, worst = (
        str(result),
        result.items.sort_values(["grade", "effect"], na_position="first").index[-1],
    )
    assert (
        text.index("flagged by mistake up to 5% of the time")
        < text.index("Grades:")
        < text.index(f"harder for\n  {worst} ")
    )


@needs_shared
def test_timss_with_an_outside_score():
    table = shared_table("timss2011_austria.csv")
    result = ift.fit(
        table.filter(like="M0"),
        table[["female", "books"]],
        matching=table["math_pv1"],
        max_splits=3,
    )
    assert len(result.splits) == 3
    pd.testing.assert_series_equal(
        result.items["n"], table.filter(like="M0").count(), check_names=False
    )
