import numpy as np
import pytest
import torch

import ift_torch as ift
from ift_torch.engine import devices, workspace
from ift_torch.engine.fitting.likelihood import BinaryLikelihood
from ift_torch.engine.permutation.sieve import Sieve
from tests.helpers import DECLARED, FORMATS, KINDS, assert_same_result, mixed_sample


@pytest.mark.parametrize(("kind", "n_persons"), [*((kind, 300) for kind in KINDS), ("udif", 6000)])
def test_the_result_is_the_same_at_any_chunk_size(kind, n_persons):
    data = mixed_sample(n_persons, 5, seed=7, gaps=n_persons < 1000, n_categories=FORMATS)
    options = {
        "kind": kind,
        "n_permutations": 130,
        "max_splits": 3,
        "alpha": 0.5,
        "early_stop": True,
        **DECLARED,
    }
    assert_same_result(ift.fit(*data, **options), ift.fit(*data, **options, memory_budget=600_000))


def test_the_result_is_the_same_on_any_number_of_threads(sample, result, monkeypatch):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_same_result(result, ift.fit(*sample, n_permutations=300))
        assert torch.get_num_threads() == 2
        monkeypatch.setattr(workspace, "WORTH_THREADS", 0)
        assert_same_result(result, ift.fit(*sample, n_permutations=300))
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("worker", "most"), [(BinaryLikelihood, 40), (Sieve, 3000)], ids=["fitting", "testing"]
)
def test_running_out_of_memory_halves_the_chunk(sample, result, monkeypatch, worker, most):
    original, refused = worker.__call__, []

    def limited(self, batch, *more):
        if batch.numel() > most:
            refused.append(batch.shape)
            raise torch.OutOfMemoryError("out of memory")
        return original(self, batch, *more)

    monkeypatch.setattr(worker, "__call__", limited)
    assert_same_result(result, ift.fit(*sample, n_permutations=300))
    assert refused


@pytest.mark.parametrize(
    "words", ["CUDA error: out of memory", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"]
)
def test_the_budget_recovers_from_a_passing_lack_of_memory(words):
    space, sizes = workspace.Workspace("cpu", 1000), []

    def work(part):
        sizes.append(part.stop - part.start)
        if len(sizes) <= 6:
            raise RuntimeError(words)
        return sizes[-1]

    assert sum(space.in_chunks(20_000, 1, work)) == 20_000
    assert min(sizes[:-1]) == 15
    assert sizes[-2] == space.budget == 1000


def test_no_batch_of_systems_is_too_large_for_rocm(monkeypatch):
    sizes, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda a, b: sizes.append(len(a)) or solve(a, b))
    generator = np.random.default_rng(0)
    responses, x = generator.integers(0, 2, (200, 40)), generator.normal(size=(200, 5))
    table = ift.scan(
        responses,
        x,
        matching=np.arange(200) % 2,
        thresholds="all",
        kind="nudif",
        memory_budget=2**34,
    )
    assert 2 * len(table) > 65_536 >= max(sizes) > 60_000


@pytest.fixture
def broken_gpu(monkeypatch):
    zeros = torch.zeros

    def full(*size, device=None, **options):
        if str(device).startswith("cuda"):
            raise RuntimeError(
                "CUDA error: no kernel image is available\nFor debugging, consider more words"
            )
        return zeros(*size, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "zeros", full)


def test_auto_falls_back_to_the_cpu_and_quotes_the_cause(sample, result, broken_gpu):
    with pytest.warns(
        ift.IftWarning,
        match=r"\(CUDA error: no kernel image is available\), so this runs on the CPU",
    ):
        assert_same_result(result, ift.fit(*sample, n_permutations=300))
    with pytest.raises(ift.InputError, match="no kernel image"):
        ift.fit(*sample, device="cuda")


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    def work(part):
        raise RuntimeError(f"broken at {part.stop}")

    with pytest.raises(RuntimeError, match="broken at 8"):
        list(workspace.Workspace("cpu").in_chunks(8, 1, work))


def test_the_budget_follows_the_free_memory_of_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6000, 16000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 1000)
    assert devices.default_budget(torch.device("cuda")) == 2000


def test_the_order_of_persons_and_items_does_not_matter(sample, result):
    responses, covariates = sample
    persons = np.random.default_rng(0).permutation(len(responses))
    shuffled = ift.fit(responses.iloc[persons, ::-1], covariates.iloc[persons], n_permutations=300)
    assert shuffled.tests["item"].tolist() == result.tests["item"].tolist()
    assert shuffled.tests["statistic"].to_numpy() == pytest.approx(
        result.tests["statistic"], abs=1e-8
    )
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
    assert (
        ift.fit(*sample, n_permutations=300, seed=1).tests["p_value"].tolist()
        != result.tests["p_value"].tolist()
    )


def test_sorting_the_persons_by_cluster_changes_no_standard_error(sample):
    responses, covariates = sample
    school = np.random.default_rng(0).integers(0, 30, len(responses))
    order = np.argsort(school)
    options = {"n_permutations": 100, "max_splits": 2}
    mixed = ift.fit(responses, covariates, clusters=school, **options)
    by_school = ift.fit(
        responses.iloc[order], covariates.iloc[order], clusters=school[order], **options
    )
    assert mixed.leaves["std_error"].notna().any()
    assert_same_result(mixed, by_school, ignore=["p_value"])
