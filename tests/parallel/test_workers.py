"""Real processes, and a Dask cluster on the loopback interface."""

import operator
import os
import signal
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

import ift_torch as ift
from ift_torch.parallel import cluster, local
from ift_torch.parallel.backend import TaskLost
from ift_torch.parallel.tasks import run_tasks
from tests.helpers import mixed_sample
from tests.parallel.tasks import square_or_die

ON_WINDOWS = sys.platform == "win32"
needs_signals = pytest.mark.skipif(ON_WINDOWS, reason="Windows has no POSIX signals to send")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp",
}


def wait_until(condition):
    """The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def heed_ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def long_run(tmp_path):
    """Starts a screening by group that would take hours."""
    responses, covariates = mixed_sample(20_000, 6, seed=0)
    responses.join(covariates).assign(land=np.arange(20_000) // 5000).to_csv(
        tmp_path / "a.csv", index=False
    )
    command = [
        sys.executable,
        "-m",
        "ift_torch",
        "screen",
        tmp_path / "a.csv",
        "--covariates",
        "age",
        "--by",
        "land",
    ]
    started = []

    def start(*flags):
        started.append(
            psutil.Popen(
                [
                    *command,
                    "--n-permutations",
                    "1000000000",
                    "--no-early-stop",
                    "--min-effect",
                    "0",
                    *flags,
                ],
                stderr=subprocess.PIPE,
                start_new_session=True,
                preexec_fn=None if ON_WINDOWS else heed_ctrl_c,
            )
        )
        return started[-1]

    yield start
    for process in started:
        if not is_gone(process):
            for running in [*process.children(), process]:
                running.kill()


def workers_of(process):
    return [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]


def test_only_a_task_that_kills_its_worker_again_fails(tmp_path):
    outcomes = dict(
        run_tasks(square_or_die, ((n, (n, tmp_path)) for n in range(12)), jobs=2, uses_gpu=False)
    )
    lost = outcomes.pop(5)
    assert isinstance(lost, TaskLost)
    advised = [remedy.option for remedy in lost.message.remedies]
    assert advised == ["jobs", "memory_budget", "checkpoint"]
    assert outcomes == {n: n**2 for n in range(12) if n != 5}
    assert (tmp_path / "3").exists()


def test_workers_leave_nothing_for_python_to_warn_of(long_run):
    process = long_run("--jobs", "2", "--n-permutations", "100", "--max-depth", "1")
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0
    assert b"leaked" not in errors


def busy_workers(process, cpu_seconds):
    """Wait until both workers have run for so long."""

    def are_both_busy():
        workers = workers_of(process)
        return sum(worker.cpu_times().user >= cpu_seconds for worker in workers) == 2

    wait_until(are_both_busy)
    return workers_of(process)


@needs_signals
@pytest.mark.parametrize("cpu_seconds", [0, 3])
def test_the_workers_end_with_ctrl_c(long_run, cpu_seconds):
    process = long_run("--jobs", "2")
    workers = busy_workers(process, cpu_seconds)
    # A terminal sends Ctrl-C to the whole process group.
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=120)[1]
    wait_until(lambda: all(map(is_gone, workers)))
    assert process.returncode == 130
    assert b"Traceback" not in errors


@needs_signals
def test_the_workers_end_when_the_command_is_killed(long_run):
    process = long_run("--jobs", "2")
    workers = busy_workers(process, 0.5)
    process.kill()
    errors = process.communicate(timeout=120)[1]
    wait_until(lambda: all(map(is_gone, workers)))
    assert process.returncode == -signal.SIGKILL
    assert b"Traceback" not in errors


def test_the_cpu_claims_no_gpu_and_the_parent_opens_none(monkeypatch, sample):
    seen = []
    monkeypatch.setattr(
        torch.cuda, "is_available", lambda: pytest.fail("the parent asked for a GPU")
    )
    monkeypatch.setattr(
        local.LocalWorkers, "_start", lambda self, _: seen.append(self.uses_gpu) or 1 / 0
    )
    for device in ("cpu", "auto"):
        with pytest.raises(ZeroDivisionError):
            ift.screen_groups(*sample, np.arange(600) % 2, jobs=2, device=device)
    assert seen == [False, True]


def test_dask_says_that_it_has_no_workers_and_goes_on_when_one_comes(monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_BEFORE_A_WORD", 0)
    with LocalCluster(n_workers=0, **LOOPBACK) as local_cluster, Client(local_cluster) as client:
        said = []
        monkeypatch.setattr(
            cluster.warnings,
            "warn",
            lambda text, *_, **__: (
                "no workers" in str(text) and (said.append(text), local_cluster.scale(1))
            ),
        )
        scattered, scatter = [], client.scatter
        monkeypatch.setattr(
            client,
            "scatter",
            lambda data, **options: scattered.append(len(data)) or scatter(data, **options),
        )
        assert dict(run_tasks(len, [("large", (bytes(10**6),)), ("small", (b"ab",))], client)) == {
            "large": 10**6,
            "small": 2,
        }
    assert len(said) == len(scattered) == 1


def test_dask_keeps_what_is_finished_when_the_scheduler_is_lost():
    with (
        dask.config.set(
            {"distributed.comm.timeouts.connect": "1s"}
        ),  # or the cluster is slow to close
        LocalCluster(n_workers=1, **LOOPBACK) as local_cluster,
        Client(local_cluster.scheduler_address, timeout=1) as client,
    ):
        running = run_tasks(time.sleep, [(0, (0,)), *((n, (0.5,)) for n in range(1, 40))], client)
        outcomes = dict([next(running)])
        local_cluster.sync(local_cluster.scheduler.close)
        outcomes |= dict(running)
    assert len(outcomes) == 40
    assert None in outcomes.values()
    assert any("scheduler was lost" in str(outcome) for outcome in outcomes.values())


def test_dask_refuses_a_worker_of_another_version(monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "9.9")
    with LocalCluster(n_workers=1, **LOOPBACK) as local_cluster, Client(local_cluster) as client:
        ((_, outcome),) = run_tasks(len, [(0, ("",))], client)
    assert f"has ift-torch {ift.__version__}, but this machine has 9.9" in str(outcome)


@needs_signals
def test_ctrl_c_ends_a_run_that_waits_for_dask(long_run):
    with LocalCluster(n_workers=0, **LOOPBACK) as local_cluster:
        process = long_run("--scheduler", local_cluster.scheduler_address)
        while b"no workers" not in process.stderr.readline():
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert b"Traceback" not in errors


def test_on_dask_a_task_that_cannot_be_pickled_fails_alone_and_by_name():
    tasks = [
        ("first", (int,)),
        ("locked", (threading.Lock(),)),
        ("returns a lock", (threading.Lock,)),
        ("last", (str,)),
    ]
    with LocalCluster(n_workers=1, **LOOPBACK) as local_cluster, Client(local_cluster) as client:
        outcomes = dict(run_tasks(operator.call, tasks, client))
    assert (outcomes["first"], outcomes["last"]) == (0, "")
    assert "'locked' cannot be pickled" in str(outcomes["locked"])
    assert "lock" in str(outcomes["returns a lock"])
