"""Long files in which an ID answers an item more than once."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.advice import in_python
from tests.helpers import mixed_sample

QUIZ, PERSONS = mixed_sample(600, 8, seed=0)
ROW = np.arange(600)
LONG = "--long", "id,item,response"


def wide_and_long(**columns):
    wide = PERSONS[["gender"]].assign(**columns).join(QUIZ)
    long = wide.melt(["gender", *columns], var_name="item", value_name="response")
    wide.to_csv("wide.csv", index=False)
    long.assign(stamp=long.index).to_csv("long.csv", index=False)
    return wide, long


@pytest.mark.parametrize("column", ["country", "wave", "rater"])
@pytest.mark.parametrize("flags", [(), ("--clusters", "id")])
def test_a_covariate_that_tells_the_rows_apart_gives_the_wide_files_result(column, flags, fit):
    wide_and_long(id=ROW % 300, **{column: np.where(ROW < 300, "a", "b")})
    covariates = f"gender,{column}"
    expected, _ = fit("wide.csv", "--items", "q*", *flags, covariates=covariates)
    tests, remarks = fit("long.csv", *LONG, *flags, covariates=covariates)
    pd.testing.assert_frame_equal(tests, expected)
    assert ("'id' is repeated" in remarks) == (not flags)


def test_ids_that_start_again_in_each_school_of_each_country(fit):
    wide_and_long(id=ROW % 20, school=ROW // 20 % 15, country=ROW // 300)
    design = "--clusters", "country,school"
    expected, _ = fit("wide.csv", "--items", "q*", *design, covariates="gender")
    tests, remarks = fit("long.csv", *LONG, *design, covariates="gender")
    pd.testing.assert_frame_equal(tests, expected)
    assert "repeated" not in remarks


def test_the_advice_on_a_column_that_was_not_chosen_keeps_every_person(fit):
    wide, long = wide_and_long(id=ROW % 200, country=ROW // 200)
    message = fit("long.csv", *LONG, covariates="gender", status=2)[1]
    assert "use --long country,id,item,response." in message
    assert "eep one" not in message
    tests, _ = fit("long.csv", "--long", "country,id,item,response", covariates="gender")
    pd.testing.assert_frame_equal(tests, fit("wide.csv", "--items", "q*", covariates="gender")[0])

    with pytest.raises(ift.InputError) as caught:
        ift.from_long(long, "id", "item", "response")
    (remedy,) = caught.value.remedies
    responses, persons = eval(in_python(remedy), {"ift": ift, "table": long})
    np.testing.assert_array_equal(responses, QUIZ)
    assert persons["country"].tolist() == wide["country"].tolist()
    assert ift.fit(responses, persons[["country", "gender"]], max_splits=0).items["n"].min() == 600


def test_the_advice_on_a_rater_who_changes_with_the_item(fit):
    _, long = wide_and_long(id=ROW)
    long["rater"] = np.random.default_rng(0).choice(["a", "b"], len(long))
    long.to_csv("long.csv", index=False)
    assert (
        "--long rater,id,item,response." in fit("long.csv", *LONG, covariates="rater", status=2)[1]
    )
    flags = "--long", "rater,id,item,response", "--clusters", "id"
    assert fit("long.csv", *flags, covariates="rater")[0]["n"][0] == 600


def test_a_single_slip_is_not_taken_for_another_person(fit):
    _, long = wide_and_long(id=ROW)
    slip = long[:1].assign(response=1 - long["response"][0])
    pd.concat([long, slip]).to_csv("long.csv", index=False)
    assert (
        "If that is one person, keep one"
        in fit("long.csv", *LONG, covariates="gender", status=2)[1]
    )
