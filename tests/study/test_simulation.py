import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from tests.oracle import glm

# For each item with DIF: its covariates, and its shifts of difficulty and discrimination.
DESIGNS = {
    "binary": [("x", lambda x: 0.8 * (x.x == 0), 0), ("x", lambda x: 0.8 * (x.x == 1), 0)],
    "ordinal": [("x", lambda x: 0.8 * (x.x > 3), 0), ("x", lambda x: 0.8 * (x.x <= 3), 0)],
    "three-covariates": [
        ("x1", lambda x: 0.8 * (x.x1 == 0), 0),
        ("x1", lambda x: 0.8 * (x.x1 == 1), 0),
    ],
    "interaction": [
        ("x1 x3", lambda x: 0.8 * (x.x3 > 0) + 0.8 * ((x.x3 > 0) & (x.x1 == 0)), 0),
        ("x2 x3", lambda x: 0.8 * (x.x3 > 0) + 0.8 * ((x.x3 > 0) & (x.x2 == 0)), 0),
    ],
    "nonuniform-binary": [
        ("x", 0, lambda x: 0.6 * (x.x == 0)),
        ("x", 0, lambda x: 0.6 * (x.x == 1)),
    ],
    "nonuniform-mixed": [
        ("x1", 0, lambda x: 0.6 * (x.x1 == 1)),
        ("x2", 0, lambda x: 0.6 * (x.x2 == 0)),
        ("x1", lambda x: 0.8 * (x.x1 == 1), 0),
        ("x2", lambda x: 0.8 * (x.x2 == 0), 0),
    ],
}


@pytest.mark.parametrize("scenario", DESIGNS)
def test_scenarios_follow_the_paper(scenario):
    data = ift.simulate(scenario, 20_000, discrimination=(0.7, 1))
    assert data.truth.any(axis=1).sum() == len(DESIGNS[scenario])
    for (item, b, a), (names, *shifts) in zip(
        data.parameters.itertuples(), DESIGNS[scenario], strict=False
    ):
        assert list(data.truth.columns[data.truth.loc[item]]) == names.split()
        db, da = (shift(data.covariates) if shift else 0 for shift in shifts)
        plain = a * (data.abilities - b)
        fit = glm(data.responses[item], [plain, (a + da) * (data.abilities - b - db) - plain])
        assert (np.abs(fit.params - 1) < 4 * fit.bse).all()
        assert fit.bse.max() < 0.1


def test_own_shifts():
    data = ift.simulate(
        "custom",
        300,
        5,
        covariates=lambda generator, n: {
            "age": generator.uniform(size=n),
            "land": generator.choice(["a", "b"], n),
        },
        difficulty_shifts={"q02": lambda x: x["age"], 3: lambda x: 0.5},
        discrimination_shifts={4: lambda x: x["land"] == "b"},
    )
    assert data.truth.stack().loc[lambda cells: cells].index.tolist() == [
        ("q02", "age"),
        ("q05", "land"),
    ]
    assert [text.get_text() for text in data.plot_curves("q05").axes[0].get_legend().texts] == [
        "land = a",
        "land = b",
    ]


def test_seeds():
    one, same, other = (ift.simulate("binary", seed=seed).responses for seed in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)
    assert not ift.simulate("binary", strength=0).truth.any(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "binray"}, "Did you mean 'binary'"),
        ({"dif_share": 0.15}, "3 items.*even number"),
        ({"dif_share": 0.01}, "0.2 items"),
        ({"dif_share": 2}, "from 0 to 1"),
        ({"scenario": "nonuniform-mixed", "n_items": 3}, "4 DIF items"),
        ({"difficulty_shifts": {"q99": len}}, "no item 'q99'"),
        ({"difficulty_shifts": {0: lambda x: x["sex"]}}, "no covariate 'sex'"),
        ({"covariates": pd.DataFrame()}, "'custom'"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.simulate(**{"scenario": "binary"} | options)
