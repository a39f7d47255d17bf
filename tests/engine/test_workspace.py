import contextvars
import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import ift_torch as ift
from ift_torch.engine import devices, workspace
from ift_torch.engine.fitting import newton
from ift_torch.engine.fitting.likelihood import BinaryLikelihood
from ift_torch.engine.irt import expectation
from ift_torch.engine.permutation.sieve import Sieve
from ift_torch.parallel import local
from ift_torch.parallel.tasks import run_tasks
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


@pytest.mark.parametrize(
    ("total", "sizes"), [(1, [1]), (10, [10]), (11, [9, 2]), (12, [10, 2]), (21, [10, 9, 2])]
)
def test_no_last_chunk_is_left_with_one_person(total, sizes):
    space = workspace.Workspace("cpu", 10)
    assert list(space.in_chunks(total, 1, lambda part: part.stop - part.start)) == sizes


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
    assert len(table) > max(sizes) > 30_000

    # A chunk of work may hold several systems for each of its jobs.
    sizes.clear()
    vectors = torch.arange(140_000.0)[:, None]
    assert newton._solved(torch.full((140_000, 1, 1), 2.0), vectors).equal(vectors / 2)
    assert sizes == [35_000] * 4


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


def test_contrasts_of_many_items_and_countries_stay_within_that_bound(monkeypatch):
    responses, covariates = mixed_sample(600, 10, seed=0)
    expected = ift.contrasts(responses, covariates[["region"]])
    sizes, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda a, b: sizes.append(len(a)) or solve(a, b))
    monkeypatch.setattr("ift_torch.engine.fitting.newton.MOST_SYSTEMS", 7)
    assert ift.contrasts(responses, covariates[["region"]]).equals(expected)
    assert 1 < max(sizes) <= 7


def test_no_thread_solves_while_another_loads_the_linear_algebra(sample, monkeypatch):
    solve = torch.linalg.solve_ex
    is_loading = threading.Lock()
    is_loaded = threading.Event()

    def as_on_cuda(matrices, vectors):
        if not is_loaded.is_set():
            assert is_loading.acquire(blocking=False), "a second thread came in"
            time.sleep(0.2)
            is_loaded.set()
        return solve(matrices, vectors)

    monkeypatch.setattr(torch.linalg, "solve_ex", as_on_cuda)
    with ThreadPoolExecutor(3) as pool:
        groups = ift.screen_groups(*sample, np.arange(600) % 3, pool, n_permutations=60)
    assert not groups.failures


def test_a_device_whose_libraries_are_broken_is_refused(sample, monkeypatch):
    def broken(*_):
        raise RuntimeError("CUBLAS_STATUS_EXECUTION_FAILED")

    monkeypatch.setattr(torch.linalg, "solve_ex", broken)
    with pytest.raises(ift.InputError, match=r"cannot compute in float64 \(CUBLAS"):
        ift.fit(*sample, device="cpu")


@pytest.mark.parametrize(("n_gpus", "number", "n_sharing"), [(1, 0, 5), (2, 2, 3), (2, 3, 2)])
def test_workers_share_the_free_memory_of_their_gpu(monkeypatch, n_gpus, number, n_sharing):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    monkeypatch.setattr(torch.cuda, "set_device", lambda number: None)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (12_000, 16_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)

    def on_a_worker():
        local._choose_gpu(number, jobs=5)
        return devices.default_budget(torch.device("cuda"))

    assert contextvars.Context().run(on_a_worker) == 3000 / n_sharing


def test_a_task_that_ran_out_of_memory_beside_others_is_tried_again_alone():
    running = set()
    calls = []

    def task(number):
        running.add(number)
        time.sleep(0.05)
        calls.append(number)
        is_alone = running == {number} and len(calls) > 4
        running.remove(number)
        if number == 3 or (number == 1 and not is_alone):
            raise RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED when calling cublasCreate")
        return number

    with ThreadPoolExecutor(4) as pool:
        outcomes = dict(run_tasks(task, ((number, (number,)) for number in range(4)), pool))
    assert sorted(calls) == [0, 1, 1, 2, 3, 3]
    assert isinstance(outcomes.pop(3), RuntimeError)
    assert outcomes == {0: 0, 1: 1, 2: 2}


def test_the_calibration_of_a_bank_follows_the_budget(monkeypatch):
    bank, covariates = mixed_sample(3000, 40, seed=6)
    bank = bank.mask(np.random.default_rng(0).random(bank.shape).argsort(axis=1) >= 3)
    options = {"score_model": "irt", "max_splits": 0}
    expected = ift.fit(bank, covariates, **options).calibration
    embedding_bag = expectation.embedding_bag

    def on_a_small_device(*arguments, **how):
        sums = embedding_bag(*arguments, **how)
        if len(sums) > 600:
            raise torch.OutOfMemoryError("out of memory")
        return sums

    monkeypatch.setattr(expectation, "embedding_bag", on_a_small_device)
    pd.testing.assert_frame_equal(ift.fit(bank, covariates, **options).calibration, expected)


def test_a_fit_leaves_the_garbage_collector_as_it_was(sample):
    before = gc.get_threshold()
    ift.screen_groups(*sample, np.arange(600) % 2, n_permutations=100)
    assert gc.get_threshold() == before
