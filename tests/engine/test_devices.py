import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch

import ift_torch as ift
from tests.engine import device_cases
from tests.engine.stand_in import IS_POSSIBLE
from tests.engine.stand_in_checks import on_stand_in
from tests.helpers import KINDS, ROOT, assert_same_result, mixed_sample


@pytest.fixture(scope="module")
def stand_in():
    if not IS_POSSIBLE:
        pytest.skip("this PyTorch cannot register a device that is written in Python")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield lambda *arguments, **how: pool.submit(on_stand_in, *arguments, **how).result()


def test_the_stand_in_refuses_what_a_gpu_would(stand_in):
    assert stand_in("refusals").value == [
        "mixed devices",
        "numpy",
        "fractions",
        "integer product",
        "float32 product",
        "outer product",
    ]


def test_the_stand_in_takes_the_liberties_of_a_gpu(stand_in):
    logarithms, fresh = stand_in("liberties").value
    assert set((logarithms - np.log(3)) / np.spacing(np.log(3))) == {-2, -1, 0, 1, 2}
    assert np.isnan(fresh).all()


@pytest.mark.parametrize("check", ["fits", "tables"])
def test_whole_fits_on_the_stand_in_equal_the_cpu(stand_in, check):
    run = stand_in(check, chance_of_no_memory=0.0005)
    assert run.counts["operations"] > 5000
    assert run.counts["out of memory"] > 0
    assert run.counts["blocking uploads"] == 0 < run.counts["uploads"]
    lines = (ROOT / "tests/engine/allowed_operations.txt").read_text().splitlines()
    allowed = {name for line in lines if not line.startswith("#") for name in line.split()}
    assert sorted(run.operations - allowed) == []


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
    few = stand_in("one_step", base).counts
    assert few["on the host"] == 0
    # Sixteen times the work may cost four more rounds of halving, but no more.
    for name, most in (("n_items", 2), ("n_permutations", 2), ("thresholds", 4)):
        many = stand_in("one_step", base | {name: 16 * base[name]}).counts
        for count in ("operations", "host reads", "uploads"):
            assert 0 < many[count] <= most * few[count], (name, count)


def test_the_tests_of_all_items_run_as_one_wave(stand_in):
    few, many = (stand_in("one_wave", n_items).counts for n_items in (10, 160))
    for count in ("operations", "host reads", "uploads"):
        assert many[count] <= 2 * few[count], count


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA works here")
def test_the_cuda_tests_fail_without_cuda_if_they_are_asked_for_by_name():
    command = [sys.executable, "-m", "pytest", "-m", "cuda", "-p", "no:cacheprovider", __file__]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == pytest.ExitCode.TESTS_FAILED
    assert "3 failed" in run.stdout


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
