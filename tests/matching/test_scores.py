import numpy as np
import pytest
from rates import screening_designs as designs
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import ift_torch as ift
from ift_torch.matching.equating import Bank, ItemScale
from ift_torch.matching.patterns import Entries
from ift_torch.matching.scores import outside_scores
from tests.helpers import assert_same_result, mixed_sample

QUICK = {"n_permutations": 0, "max_splits": 4}


def difficulties_of(data):
    return ift.fit(data.responses, data.covariates, max_depth=0)._record.scoring.difficulties


def test_wrong_and_drop_equal_cleaning_by_hand():
    responses, covariates = mixed_sample(400, 6, seed=0, gaps=True)
    complete = responses.notna().all(axis=1)
    wrong, drop = (
        ift.fit(responses, covariates, missing=how, **QUICK) for how in ("wrong", "drop")
    )
    assert_same_result(wrong, ift.fit(responses.fillna(0), covariates, **QUICK))
    assert_same_result(drop, ift.fit(responses[complete], covariates[complete], **QUICK))
    assert f"{responses.isna().sum().sum()} of 2,400" in str(wrong)
    assert f"Dropped: {(~complete).sum()} persons" in str(drop)
    assert drop.matching_scores(responses)["q1"].notna().equals(complete)


def test_complete_data_is_the_same_under_every_policy(sample, result):
    for how in ("wrong", "drop"):
        assert_same_result(result, ift.fit(*sample, missing=how, n_permutations=300), 0)


def test_a_complete_row_keeps_its_sum():
    responses, covariates = mixed_sample(400, 6, seed=0, gaps=True)
    scores, sums = (
        ift.fit(responses, covariates, **QUICK).matching_scores(responses)["q1"],
        responses.sum(axis=1),
    )
    gaps = responses.isna().sum(axis=1)
    assert (scores[gaps == 0] == sums[gaps == 0]).all()
    assert (scores[gaps > 0] > sums[gaps > 0]).all()
    assert (scores <= sums + gaps).all()
    assert scores.nunique() <= 256


def test_difficulties_are_recovered_from_booklets():
    data = designs.booklets(0, n_persons=30_000)
    errors = np.ravel(difficulties_of(data)) - data.parameters["difficulty"]
    assert errors.std() < 0.06


def test_step_difficulties_are_recovered_from_booklets_of_unequal_ability():
    data = designs.mixed_booklets(0)
    steps = [
        b + 2 * (np.arange(1, k) / k - 0.5)
        for b, k in zip(data.parameters["difficulty"], designs.MIXED_FORMATS * 6, strict=True)
    ]
    errors = np.concatenate(difficulties_of(data)[3:]) - np.concatenate(steps[3:])
    assert np.median(np.abs(errors - np.median(errors))) < 0.1


def test_an_items_steps_are_not_pushed_apart_in_a_short_test():
    data = ift.simulate("binary", 20_000, 6, 0, discrimination=(1, 1), n_categories=4)
    responses = data.responses.mask(np.random.default_rng(0).random((20_000, 6)) < 0.3)
    steps = ift.fit(responses, data.covariates, max_depth=0)._record.scoring.difficulties
    # The simulated steps lie half a logit apart.
    assert np.diff(steps).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("total", range(8))
def test_abilities_maximise_the_weighted_likelihood_and_give_the_unseen_points(total):
    scales = [
        ItemScale((0, 1), (-1.0,)),
        ItemScale((0, 1, 2), (0.2, 0.9)),
        ItemScale((0, 2, 5), (1.0, 0.0)),
    ]
    scales += [ItemScale((0, 1, 2, 3), (0.5, -0.5, 1.0)), ItemScale((0, 2), (1.5,))]
    seen = np.array([True, True, False, True, True])

    def probabilities(scale, ability):
        return softmax(np.r_[0, np.cumsum(ability - np.array(scale.difficulties))])

    def loss(ability):
        ps = [
            probabilities(scale, ability)
            for scale, is_seen in zip(scales, seen, strict=True)
            if is_seen
        ]
        information = sum(np.cov(np.arange(len(p)), aweights=p, ddof=0) for p in ps)
        return -(total * ability + sum(np.log(p[0]) for p in ps) + np.log(information) / 2)

    best = minimize_scalar(loss, bounds=(-9, 9)).x
    bank = Bank(scales)
    entries = Entries(*np.nonzero(seen[None]))
    ability = bank.abilities(entries, np.array([total]))
    assert ability[0] == pytest.approx(best, abs=1e-4)
    on_unseen = bank.score_curve(np.ones(5))(ability) - bank.expected_on_seen(entries, ability)
    expected = probabilities(scales[2], ability[0]) @ scales[2].points
    assert on_unseen[0] == pytest.approx(expected, abs=1e-9)


def test_uneven_booklets_raise_no_false_alarms():
    equated, raw = [], []
    for seed in range(5):
        data = designs.booklets(seed)
        for flags, matching in ((equated, None), (raw, data.responses.sum(axis=1))):
            flags += (
                ift.fit(data.responses, data.covariates, matching=matching, n_permutations=99)
                .items["dif"]
                .tolist()
            )
    assert 0.015 < np.mean(equated) < 0.09 < np.mean(raw)


def test_booklets_that_share_no_items_point_to_matching(sample):
    responses = sample[0].astype(float)
    responses.iloc[:300, :4] = responses.iloc[300:, 4:] = np.nan
    with pytest.raises(ift.InputError, match=r"cannot be equated.*matching"):
        ift.fit(responses, sample[1])
    assert (
        ift.fit(responses, sample[1], matching=sample[0].sum(axis=1), **QUICK)
        .items["n"]
        .eq(300)
        .all()
    )


def test_outside_scores_are_rounded_only_if_they_must_be():
    whole, real = np.arange(1000.0), np.random.default_rng(0).normal(size=5000)
    assert (outside_scores(whole, 1).per_person()[:, 0] == whole).all()
    assert len(outside_scores(real, 1).values) <= 256
    assert (
        np.abs(outside_scores(real, 1).per_person()[:, 0] - real).max()
        <= np.ptp(real) / 510 + 1e-12
    )
    assert np.median(np.abs(outside_scores(np.r_[real, 1e6], 1).per_person()[:-1, 0] - real)) < 0.01
