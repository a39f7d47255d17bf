import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import ift_torch as ift
from tests.helpers import assert_same_result, mixed_sample

R, X = mixed_sample(120, 4, seed=0)
QUICK = {"n_permutations": 0, "max_splits": 3}


def cell(table, column, value):
    changed = table.astype({column: object if isinstance(value, str) else float})
    changed.loc[6, column] = value
    return changed


BAD_DATA = {
    "a stray code": (cell(R, "q2", 9), X, r"'q2' has the value 9 in row 7.*missing_codes=\[9\]"),
    "a fraction": (cell(R, "q2", 0.5), X, "value 0.5"),
    "a word": (cell(R, "q3", "maybe"), X, "'q3' has the value 'maybe' in row 7"),
    "a lone 2": (cell(R, "q1", 2), X, r"may be a slip.*scale={'q1': \(0, 2\)}"),
    "coded 1/2": (R + 1, X, r"coded 1/2.*scale=\(1, 2\)"),
    "an infinite response": (cell(R, "q1", np.inf), X, "infinite"),
    "an infinite covariate": (R, cell(X, "age", -np.inf), "'age'.*row 7.*infinite"),
    "a typo in numbers": (R, cell(X, "age", "2l"), "'2l' in row 7 is not a number"),
    "a typo among few numbers": (R[:5], {"age": ["20", "31", "2O", "45", "20"]}, "'2O' in row 3"),
    "unequal lengths": (R, X[1:], "120 rows in responses and 119 in covariates"),
    "unequal lengths in a dict": (R, {"a": [1, 2], "b": [1]}, "lengths differ"),
    "repeated items": (R.set_axis(list("abca"), axis=1), X, "repeated in responses: a"),
    "repeated covariates": (R, X.set_axis(list("aab"), axis=1), "repeated in covariates: a"),
    "no persons": (R[:0], X[:0], "no persons"),
    "one item": (R[["q1"]], X, "at least two items"),
    "no covariates": (R, X[[]], "no covariates"),
    "no covariates at all": (R, None, "no covariates"),
    "three dimensions": (np.zeros((4, 3, 2)), X, "not a table"),
    "ragged rows": ([[0, 1], [1]], [1, 2], "not a table"),
    "a file name": ("data.csv", X, "read_table"),
    "another index": (R, X.set_axis(X.index + 1), "index of covariates does not match"),
    "a text ID": (R, X.assign(who=[f"p{i}" for i in X.index]), "'who' looks like an ID"),
    "a numeric ID": (R, X.assign(student_id=X.index * 7), "'student_id' looks like an ID"),
    "dates as text": (R, X.assign(day=["01/02/2020", "03/04/2020"] * 60), "pd.to_datetime"),
    "nothing but gaps": (R * np.nan, X, "No persons are left"),
}
BAD_OPTIONS = [
    ({"kind": "uniform"}, "'udif', 'dif', 'nudif'"),
    ({"missing": "ignore"}, "'skip'"),
    ({"stopping": None}, "'global'"),
    ({"alpha": 5}, "between 0 and 1"),
    ({"alpha": float("nan")}, "finite"),
    ({"n_permutations": 58}, "n_permutations=59 or more"),
    ({"n_permutations": 100, "kind": "dif"}, "n_permutations=119 or more"),
    ({"n_permutations": 0}, "max_splits"),
    ({"n_permutations": 99.5}, "whole number"),
    ({"n_permutations": 10**12}, "past the limit"),
    ({"steps": "free", "kind": "dif"}, "kind='udif' only"),
    ({"scale": (5, 1)}, "two whole numbers"),
    ({"scale": "1:5"}, "two whole numbers"),
    ({"scale": {"q9": (0, 1)}}, "no item 'q9'"),
    ({"p_adjust": "bonferroni"}, "'holm', 'bh'"),
    ({"p_adjust": "bh", "n_permutations": 200}, "n_permutations=239 or more"),
    ({"early_stop": "yes"}, "True or False"),
    ({"min_leaf": 0}, "at least 1"),
    ({"seed": -1}, "at least 0"),
    ({"thresholds": "some"}, "'auto', 'all'"),
    ({"min_effect": -1}, "negative"),
    ({"purify": "yes"}, "True or False"),
    ({"progress": "loud"}, "'auto'"),
    ({"device": "cuda:99"}, "not there"),
    ({"device": "mps"}, "float64"),
    ({"device": "meta"}, "not there"),
    ({"device": "abacus"}, "names no device"),
    ({"matching": "score"}, "Pass the column itself"),
    ({"matching": np.ones(120)}, "constant"),
    ({"matching": np.ones((120, 2))}, "one value per person"),
    ({"clusters": [None] + [1, 2] * 59 + [1]}, "missing in row 1"),
    ({"clusters": np.ones(120)}, "one cluster"),
]


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data_is_refused_with_its_cause(case):
    responses, covariates, message = BAD_DATA[case]
    for function in (ift.fit, ift.scan, ift.logistic_dif):
        with pytest.raises(ift.InputError, match=message):
            function(responses, covariates)


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS, ids=lambda value: str(value)[:30])
def test_bad_options_are_refused_with_a_remedy(options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.fit(R, X, **options)


def test_the_number_of_permutations_that_is_named_does_it(sample):
    assert ift.fit(*sample, n_permutations=np.int64(59)).dif_items


def test_a_misspelt_option_gets_the_nearest():
    with pytest.raises(ift.InputError, match="Did you mean 'min_effect'"):
        ift.screen(R, X, mineffect=1)


FORMS = {
    "floats": lambda r, x: (r.astype("float32"), x),
    "booleans": lambda r, x: (r.astype(bool), x),
    "words": lambda r, x: (r.map({0: " no", 1: "YES"}.get), x),
    "nullable": lambda r, x: (r.astype("Int8"), x.convert_dtypes()),
    "nullable booleans": lambda r, x: (r.astype("boolean"), x),
    "arrow": lambda r, x: (
        r.convert_dtypes(dtype_backend="pyarrow"),
        x.convert_dtypes(dtype_backend="pyarrow"),
    ),
    "categories": lambda r, x: (
        r.astype("category"),
        x.astype({"gender": "category", "region": "category"}),
    ),
    "objects": lambda r, x: (r.astype(object), x.astype(object)),
    "polars": lambda r, x: (
        pl.from_pandas(r),
        pl.from_pandas(x).with_columns(pl.col("region").cast(pl.Categorical)),
    ),
    "a dict": lambda r, x: (
        r,
        {"gender": x["gender"], "age": torch.tensor(x["age"]), "region": list(x["region"])},
    ),
    "another order": lambda r, x: (r, x.sample(frac=1, random_state=0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result_and_is_left_unchanged(form):
    responses, covariates = FORMS[form](R, X)
    before = repr(responses), repr(covariates)
    assert_same_result(ift.fit(responses, covariates, **QUICK), ift.fit(R, X, **QUICK))
    assert (repr(responses), repr(covariates)) == before


@pytest.mark.parametrize(
    "form", ["nullable", "nullable booleans", "arrow", "categories", "objects", "polars"]
)
def test_every_form_keeps_its_gaps(form):
    data = mixed_sample(120, 4, seed=0, gaps=True)
    assert_same_result(ift.fit(*FORMS[form](*data), **QUICK), ift.fit(*data, **QUICK))


def test_arrays_and_tensors_get_names():
    tensor = torch.tensor(R.to_numpy(), dtype=torch.bfloat16, requires_grad=True)
    tests = ift.fit(tensor, X["age"].to_numpy(), **QUICK).tests
    expected = ift.fit(R, X["age"], **QUICK).tests
    assert tests["item"].tolist() == expected["item"].str.replace("q", "item").tolist()
    assert set(tests["variable"]) == {"x1"}
    assert ift.fit(pd.DataFrame(R.to_numpy()), X, **QUICK).items.index.tolist() == [0, 1, 2, 3]


def test_indexes_that_differ_are_not_paired_with_an_array():
    with pytest.raises(ift.InputError, match="none to settle the order"):
        ift.fit(R.to_numpy(), X, matching=R.sum(axis=1)[::-1])


def test_dates_are_ordered_and_shown_as_dates():
    born = pd.Timestamp("2001-03-01") + pd.to_timedelta(X["age"], unit="D")
    table, numbers = ift.scan(R, {"born": born}), ift.scan(R, X["age"])
    assert table["statistic"].tolist() == numbers["statistic"].tolist()
    assert table["left"][0] == "born <= 2001-03-21"
    assert ift.scan(R, {"born": born.dt.date})["left"].tolist() == table["left"].tolist()
