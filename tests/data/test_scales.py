"""Each item is judged by its own scale, or by the items that look like it."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift

GROUP = {"group": np.arange(900) % 2}


def points(*tops):
    rng = np.random.default_rng(0)
    chances = 1 / (1 + np.exp(-rng.normal(0, 1.5, (900, 1))))
    return pd.DataFrame(rng.binomial(tops, chances)).add_prefix("q")


def sums(responses, **options):
    return ift.fit(responses, GROUP, max_splits=0, **options).matching_scores(responses)["q0"]


def test_a_value_beyond_its_own_items_scale_is_refused_though_another_item_allows_it():
    responses = points(1, 1, 3, 3)
    scale = {"q0": (0, 1), "q1": (0, 1), "q2": (0, 3), "q3": (0, 3)}
    assert sums(responses, scale=scale).tolist() == responses.sum(axis=1).tolist()
    responses.loc[5, "q1"] = 2
    with pytest.raises(ift.InputError, match="q1"):
        sums(responses, scale=scale)


def test_an_item_without_a_zero_starts_where_the_items_with_its_highest_value_do():
    from_zero = points(4, 4, 4, 2, 2, 2, 2)
    from_zero["q3"] = from_zero["q3"].clip(lower=1)
    rated = from_zero + np.array([1, 1, 1, 0, 0, 0, 0])
    assert sums(rated).tolist() == from_zero.sum(axis=1).tolist()


def test_a_refused_code_brings_advice_on_a_key_only_among_unscored_options():
    def refusal(responses):
        responses.loc[:20, :] = 99
        with pytest.raises(ift.InputError) as caught:
            sums(responses)
        return [remedy.option for remedy in caught.value.remedies]

    options = pd.DataFrame(np.random.default_rng(1).integers(1, 5, (900, 8))).add_prefix("q")
    assert "key" in refusal(options)
    assert "key" not in refusal(points(*[3] * 8))


@pytest.mark.parametrize("gap", [None, "NA", ""])
def test_a_gap_among_texts_is_a_gap(gap):
    responses = points(1, 1, 1, 1)
    is_gap = np.arange(900) % 9 == 0
    as_text = responses.assign(
        q1=np.where(is_gap, gap, responses["q1"].astype(str).to_numpy(object))
    )
    assert sums(as_text).equals(sums(responses.assign(q1=responses["q1"].mask(is_gap))))


def test_named_anchors_need_only_some_whose_responses_differ():
    responses = points(1, 1, 1, 1).assign(q2=1, q3=1)
    assert sums(responses, anchors=["q0", "q1", "q2"]).nunique() == 3
    with pytest.raises(ift.InputError, match="answers the anchors alike"):
        sums(responses, anchors=["q2", "q3"])
