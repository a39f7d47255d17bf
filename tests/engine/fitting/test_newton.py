import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax, xlogy

import ift_torch as ift
from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.fitting import newton
from ift_torch.engine.fitting.batches import FitRequest, estimate_all
from ift_torch.engine.fitting.firth import estimate_firth
from ift_torch.engine.workspace import Workspace
from tests.helpers import answers


def table_of(counts):
    """From one row of counts per score."""
    counts = np.array(counts, dtype=float).T
    return CountTable(
        counts[None], np.arange(counts.shape[1], dtype=float), np.eye(len(counts))[None]
    )


def deviance(counts, start=None):
    (estimate,) = estimate_all(
        Workspace("cpu"),
        [FitRequest(table_of(counts), np.array([start or [0.0] * len(counts[0])]))],
    )
    return estimate.deviance if estimate else np.nan


@pytest.mark.parametrize("size", [1, 100_000])
@pytest.mark.parametrize(
    ("counts", "limit"),
    [
        ([[0, 3], [0, 2], [0, 4]], 0),
        ([[3, 0], [2, 0], [0, 4], [0, 1]], 0),
        ([[3, 0], [1, 3], [0, 4]], -2 * (xlogy(1, 0.25) + xlogy(3, 0.75))),
        ([[0, 0], [1, 1], [0, 0]], 4 * np.log(2)),
        ([[3, 0, 0], [0, 2, 0], [0, 0, 4]], 0),
        ([[1, 0, 1], [2, 0, 2]], 12 * np.log(2)),
        ([[1, 1, 0], [0, 2, 2]], 12 * np.log(2)),
    ],
    ids=[
        "all right",
        "sorted",
        "sorted but for one score",
        "one score",
        "three sorted",
        "middle unused",
        "two steps",
    ],
)
def test_separated_tables_reach_their_limit(counts, limit, size):
    assert deviance(size * np.array(counts)) == pytest.approx(size * limit, abs=1e-7)


@pytest.mark.parametrize("start", [(30.0, 0.0), (-40.0, 9.0), (0.0, -25.0)])
def test_a_bad_start_does_no_harm(start):
    counts = [[9, 1], [6, 4], [3, 7], [1, 12]]
    assert deviance(counts, start) == pytest.approx(deviance(counts), abs=1e-8)


@pytest.mark.parametrize(
    "counts", [[[4, 0], [3, 0], [0, 2], [0, 5]], [[4, 0, 0], [3, 1, 0], [0, 2, 0], [0, 5, 0]]]
)
def test_firth_maximises_the_penalised_likelihood(counts):
    counts = np.array(counts, dtype=float)
    k = counts.shape[1]
    rows = np.array(
        [
            [[*(np.arange(1, k) <= category), category * score] for category in range(k)]
            for score in range(4)
        ]
    )

    def loss(coefficients):
        p = softmax(rows @ coefficients, axis=1)
        information = sum(
            n * np.cov(x.T, aweights=own, ddof=0)
            for n, x, own in zip(counts.sum(axis=1), rows, p, strict=True)
        )
        return -xlogy(counts, p).sum() - np.linalg.slogdet(information)[1] / 2

    expected = minimize(
        loss,
        np.zeros(k),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-14, "maxiter": 5000},
    ).x
    assert estimate_firth(table_of(counts)).coefficients == pytest.approx(expected, abs=1e-5)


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
