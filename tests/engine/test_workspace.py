import numpy as np
import pytest
import torch
from ift_torch.engine.binomial import TableLikelihood

import ift_torch as ift
from ift_torch.engine import workspace
from ift_torch.engine.bracket import Bracket
from tests.helpers import KINDS, assert_same_result, mixed_sample


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_persons", [300, 6000])
def test_the_result_is_the_same_at_any_chunk_size(kind, n_persons):
    data = mixed_sample(n_persons, 5, seed=7, gaps=n_persons < 1000)
    options = {"kind": kind, "n_permutations": 130, "max_splits": 3, "alpha": 0.5}
    assert_same_result(ift.fit(*data, **options), ift.fit(*data, **options, memory_budget=150_000))


def test_the_result_is_the_same_on_any_number_of_threads(sample, result):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_same_result(result, ift.fit(*sample, n_permutations=300))
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("worker", "dimension"), [(TableLikelihood, 0), (Bracket, 1)], ids=["fitting", "testing"])
def test_running_out_of_memory_halves_the_chunk(sample, result, monkeypatch, worker, dimension):
    original, refused = worker.__call__, []

    def limited(self, batch):
        if batch.shape[dimension] > 40:
            refused.append(batch.shape)
            raise torch.OutOfMemoryError("out of memory")
        return original(self, batch)

    monkeypatch.setattr(worker, "__call__", limited)
    assert_same_result(result, ift.fit(*sample, n_permutations=300))
    assert refused


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    def work(part):
        raise RuntimeError(f"broken at {part.stop}")

    with pytest.raises(RuntimeError, match="broken at 8"):
        list(workspace.Workspace("cpu").in_chunks(8, 1, work))


def test_the_budget_follows_the_free_memory_of_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6000, 16000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 1000)
    assert workspace._default_budget(torch.device("cuda")) == 2000


def test_the_order_of_persons_and_items_does_not_matter(sample, result):
    responses, covariates = sample
    persons = np.random.default_rng(0).permutation(len(responses))
    shuffled = ift.fit(responses.iloc[persons, ::-1], covariates.iloc[persons], n_permutations=300)
    assert shuffled.tests["item"].tolist() == result.tests["item"].tolist()
    assert shuffled.tests["statistic"].to_numpy() == pytest.approx(result.tests["statistic"], abs=1e-8)
    assert shuffled.tests["p_value"].tolist() == result.tests["p_value"].tolist()


def test_a_fit_neither_reads_nor_changes_global_state(sample, result):
    state = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    torch.set_default_dtype(torch.float16)
    try:
        assert_same_result(result, ift.fit(*sample, n_permutations=300))
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()
    assert state[2] == torch.get_num_threads()
    assert ift.fit(*sample, n_permutations=300, seed=1).tests["p_value"].tolist() != result.tests["p_value"].tolist()
