import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.helpers import KINDS, answers, mixed_sample
from tests.oracle import Model, holds


def test_missing_covariate_values_go_where_they_fit():
    generator = np.random.default_rng(0)
    age, ability = generator.integers(20, 27, 3000).astype(float), generator.integers(-2, 3, 3000)
    age[:400] = np.nan
    shifts = np.column_stack([~(age <= 23), ~(age > 21), np.isnan(age)])
    result = ift.fit(
        answers(generator, ability[:, None] - 1.5 * shifts),
        {"age": age},
        matching=ability,
        max_depth=1,
    )
    harder = result.splits.set_index("item")["harder_for"].to_dict()
    assert harder == {
        "q1": "age > 23 or missing",
        "q2": "age <= 21 or missing",
        "q3": "age is missing",
    }
    young, old, unknown = result.predict({"age": [20, 26, None]}, 0).to_numpy()
    assert (unknown[0], unknown[1]) == (old[0], young[1])
    assert unknown[2] < young[2] == old[2]


def test_unseen_levels_and_gaps_follow_the_larger_side(sample, result):
    larger = sample[1]["gender"].mode()[0]
    new = pd.DataFrame({"gender": ["diverse", None, larger], "age": 21, "region": "north"})
    with pytest.warns(
        ift.IftWarning, match=r"'gender'.*'diverse', missing.*2 persons followed the side"
    ):
        predicted = result.predict(new, [3, 3, 3])["q1"]
    assert predicted.nunique() == 1


def test_ordered_categories_are_cut_along_their_order():
    generator, labels = np.random.default_rng(0), ["none", "few", "some", "many"]
    codes = generator.integers(0, 4, 900)
    books = pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True), name="books")
    result = ift.fit(
        answers(generator, generator.normal(size=(900, 1)) + np.outer(codes > 1, [2, 0, 0, 0])),
        books,
        max_splits=1,
    )
    assert result.tests["left"][0] == "books <= few"
    assert np.isnan(result.tests["threshold"][0])
    none, few, some, many = result.predict({"books": labels}, 2)["q1"]
    assert none == few < some == many


@pytest.mark.parametrize("kind", KINDS)
def test_an_outside_score_keeps_its_own_scale(sample, kind):
    responses, covariates = sample
    score = 500 + 20 * responses.sum(axis=1)
    result = ift.fit(*sample, matching=score, kind=kind, n_permutations=0, max_splits=3)
    for item, leaves in result.leaves.groupby("item"):
        trees = [
            [holds(rule, covariates) for rule in part["rule"]]
            for _, part in leaves.groupby("component")
        ]
        fit = Model(responses[item], score - 500 * (kind == "dif")).fit(trees)
        assert leaves["estimate"].to_numpy() == pytest.approx(fit.params, abs=1e-5)
        assert leaves["std_error"].to_numpy() == pytest.approx(fit.bse, rel=1e-4)
        assert result.predict(covariates, score)[item].to_numpy() == pytest.approx(
            fit.fittedvalues, abs=1e-6
        )
    with pytest.raises(ift.InputError, match="outside score"):
        result.matching_scores(responses)


def test_columns_are_found_by_name_and_rows_by_index(sample, result):
    responses, covariates = sample
    scores = result.matching_scores(responses.iloc[:, ::-1])
    assert (scores.to_numpy() == responses.sum(axis=1).to_numpy()[:, None]).all()
    expected = result.predict(covariates, scores["q1"])
    pd.testing.assert_frame_equal(
        result.predict(covariates.iloc[:, ::-1], scores.iloc[::-1, ::-1]), expected
    )
    pd.testing.assert_frame_equal(
        result.predict(covariates.to_numpy(), scores.to_numpy()), expected
    )
    with pytest.raises(ift.InputError, match="lack the column 'gender'"):
        result.predict(covariates.drop(columns="gender"), scores)
    with pytest.raises(ift.InputError, match="cannot equate"):
        result.matching_scores(responses[:1].assign(q3=np.nan))
    with pytest.raises(ift.InputError, match="lacks the items q8"):
        result.matching_scores(responses.iloc[:, :7])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_an_outside_score_does_not_matter(kind, unit):
    responses, covariates = mixed_sample(40, 6, seed=3)
    score = responses.sum(axis=1) + 0.5
    plain, scaled = (
        ift.fit(
            responses,
            covariates,
            matching=score * factor,
            kind=kind,
            n_permutations=0,
            max_splits=6,
        )
        for factor in (1, unit)
    )
    assert not scaled.warnings
    pd.testing.assert_frame_equal(scaled.tests, plain.tests, atol=1e-3)
    pd.testing.assert_frame_equal(
        scaled.predict(covariates, score * unit), plain.predict(covariates, score), atol=1e-6
    )
