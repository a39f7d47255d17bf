from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch

import ift_torch as ift
from tests.engine import device_cases
from tests.engine.stand_in import IS_POSSIBLE
from tests.engine.stand_in_checks import on_stand_in
from tests.helpers import KINDS, assert_same_result, mixed_sample


@pytest.fixture(scope="module")
def stand_in():
    if not IS_POSSIBLE:
        pytest.skip("this PyTorch cannot register a device that is written in Python")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield lambda check, *arguments: pool.submit(on_stand_in, check, *arguments).result()


def test_the_stand_in_refuses_what_a_gpu_would(stand_in):
    assert stand_in("refusals")[0] == ["mixed devices", "numpy", "fractions", "integer product"]


@pytest.mark.parametrize("check", ["fits", "tables"])
def test_whole_fits_on_the_stand_in_equal_the_cpu(stand_in, check):
    assert stand_in(check)[1]["operations"] > 5000


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_persons", [600, 40_000], ids=["shuffled", "drawn tables"])
def test_operations_and_host_reads_barely_grow(stand_in, kind, n_persons):
    base = {
        "n_persons": n_persons,
        "n_items": 4,
        "thresholds": 2,
        "n_permutations": 40,
        "kind": kind,
    }
    few = stand_in("one_step", base)[1]
    assert few["on the host"] == 0
    # Sixteen times the work may cost four more rounds of halving, but no more.
    for name, most in (("n_items", 2), ("n_permutations", 2), ("thresholds", 4)):
        many = stand_in("one_step", base | {name: 16 * base[name]})[1]
        for count in ("operations", "host reads", "uploads"):
            assert 0 < many[count] <= most * few[count], (name, count)


def test_the_tests_of_all_items_run_as_one_wave(stand_in):
    few, many = (stand_in("one_wave", n_items)[1] for n_items in (10, 160))
    for count in ("operations", "host reads", "uploads"):
        assert many[count] <= 2 * few[count], count


@pytest.mark.cuda
def test_cuda_gives_the_results_of_the_cpu():
    device_cases.check_fits("cuda")
    device_cases.check_tables("cuda")


@pytest.mark.cuda
@pytest.mark.parametrize("n_persons", [600, 100_000])
def test_cuda_is_chosen_and_gives_one_result_at_any_budget(n_persons):
    data = mixed_sample(n_persons, 6, seed=0)
    torch.cuda.reset_peak_memory_stats()
    result = ift.fit(*data, max_splits=5)
    assert torch.cuda.max_memory_allocated() > np.size(data[0])
    assert_same_result(result, ift.fit(*data, max_splits=5, device="cuda", memory_budget=2**22))
