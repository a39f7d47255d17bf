import numpy as np
import pytest
from ift_torch.engine.binomial import fit_firth, fit_tables
from scipy.optimize import minimize
from scipy.special import expit, xlogy

import ift_torch as ift
from ift_torch.engine import newton
from ift_torch.engine.workspace import Workspace
from tests.helpers import answers


def deviance(counts, start=(0.0, 0.0), scores=None):
    scores = np.arange(len(counts), dtype=float) if scores is None else scores
    arrays = (np.array([counts], dtype=float), scores, np.eye(2)[None], np.array(start))
    return fit_tables(Workspace("cpu"), *(array[None] for array in arrays))[1][0]


@pytest.mark.parametrize("size", [1, 100_000])
@pytest.mark.parametrize(
    ("counts", "limit"),
    [
        ([[0, 3], [0, 2], [0, 4]], 0),
        ([[3, 0], [2, 0], [0, 4], [0, 1]], 0),
        ([[3, 0], [1, 3], [0, 4]], -2 * (xlogy(1, 0.25) + xlogy(3, 0.75))),
        ([[0, 0], [1, 1], [0, 0]], 4 * np.log(2)),
    ],
    ids=["all right", "sorted", "sorted but for one score", "one score"],
)
def test_separated_tables_reach_their_limit(counts, limit, size):
    assert deviance(size * np.array(counts)) == pytest.approx(size * limit, abs=1e-7)


@pytest.mark.parametrize("start", [(30.0, 0.0), (-40.0, 9.0), (0.0, -25.0)])
def test_a_bad_start_does_no_harm(start):
    counts = [[9, 1], [6, 4], [3, 7], [1, 12]]
    assert deviance(counts, start) == pytest.approx(deviance(counts), abs=1e-8)


def test_firth_maximises_the_penalised_likelihood():
    counts = np.array([[4.0, 0], [3, 0], [0, 2], [0, 5]])
    rows, n = np.column_stack([np.ones(4), np.arange(4)]), counts.sum(axis=1)

    def loss(coefficients):
        p = expit(rows @ coefficients)
        information = rows.T @ (rows * (n * p * (1 - p))[:, None])
        return -(xlogy(counts[:, 1], p) + xlogy(counts[:, 0], 1 - p)).sum() - np.linalg.slogdet(information)[1] / 2

    expected = minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14}).x
    assert fit_firth(Workspace("cpu"), counts, rows) == pytest.approx(expected, abs=1e-3)


def test_a_fit_that_does_not_converge_is_reported_and_cannot_win(sample, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    assert np.isnan(deviance([[9, 1], [6, 4], [1, 12]]))
    with pytest.warns(ift.IftWarning, match="did not converge"):
        result = ift.fit(*sample)
    assert not result.dif_items
    assert not result.items["testable"].any()
    assert result.leaves["estimate"].isna().all()
    with pytest.warns(ift.IftWarning, match="did not converge"):
        assert not ift.logistic_dif(*sample)["dif"].any()


@pytest.mark.parametrize("kind", ["udif", "nudif"])
def test_nearly_sorted_responses_on_a_fine_score_converge(kind):
    for seed in range(15):
        generator = np.random.default_rng(seed)
        score = 4 * generator.normal(size=20)
        responses = answers(generator, score[:, None] + generator.normal(size=8))
        table = ift.scan(responses, generator.normal(size=(20, 3)), matching=score, kind=kind)
        assert table["statistic"].notna().all()
