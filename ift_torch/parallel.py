"""Independent tasks, run in this process, on local processes, on any executor or on Dask."""

import multiprocessing
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

from ift_torch.errors import InputError
from ift_torch.options import check_whole

K = TypeVar("K")
MOST_PENDING = 256  # tasks are made as workers come free, so that their data is not all held at once


class Caller(NamedTuple):
    process: tuple[str, int]
    threads: int


def check_executor(executor: Any, jobs: int) -> None:
    if check_whole("jobs", jobs, 1) > 1 and executor is not None:
        raise InputError("Both jobs and an executor are given. Use one of them.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor={executor!r} cannot run tasks. Give a concurrent.futures.Executor or a distributed.Client."
        )


def run_tasks(
    function: Callable[..., Any], tasks: Iterable[tuple[K, tuple[Any, ...]]], executor: Any = None, jobs: int = 1
) -> Iterator[tuple[K, Any]]:
    """For each (key, arguments), the key and the function's value or its exception, as they finish."""
    if executor is None and jobs == 1:
        for key, arguments in tasks:
            try:
                outcome = function(*arguments)
            except Exception as error:
                outcome = error
            yield key, outcome
        return
    import torch

    caller = Caller(_process(), torch.get_num_threads())
    threads = max(1, _cores() // jobs) if executor is None else 1
    pending: dict[Future[Any], K] = {}
    with _opened(executor, jobs) as pool:
        try:
            for key, arguments in tasks:
                try:
                    pending[pool.submit(_on_worker, caller, threads, function, arguments)] = key
                except RuntimeError as error:  # the pool broke, or was shut down
                    yield key, error
                yield from _finished(pending, timeout=None if len(pending) >= MOST_PENDING else 0)
            while pending:
                yield from _finished(pending, timeout=None)
        finally:
            for future in pending:
                future.cancel()


def _finished(pending: dict[Future[Any], K], timeout: float | None) -> Iterator[tuple[K, Any]]:
    for future in wait(pending, timeout, FIRST_COMPLETED).done:
        failure = RuntimeError("The task was cancelled.") if future.cancelled() else future.exception()
        yield pending.pop(future), failure or future.result()


@contextmanager
def _opened(executor: Any, jobs: int) -> Iterator[Executor]:
    if executor is not None:
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        return
    # Spawned, since neither CUDA nor OpenMP survives a fork.
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, context, _start_local_worker, (context.Value("i", 0),)) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_local_worker(started: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends the workers
    import torch

    with started.get_lock():
        number, started.value = started.value, started.value + 1
    if torch.cuda.is_available():
        torch.cuda.set_device(number % torch.cuda.device_count())


def _on_worker(caller: Caller, threads: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Workers share the cores, so each keeps to its part of them."""
    import torch

    torch.get_num_threads()  # a new thread's first call resets its number to the process's
    torch.set_num_threads(threads)
    if caller.process != _process():
        _limit_blas(os.getpid(), threads)
        return function(*arguments)
    try:
        return function(*arguments)
    finally:
        torch.set_num_threads(caller.threads)


@cache
def _limit_blas(process: int, threads: int) -> None:
    """Once per process, since finding the libraries is slow."""
    import threadpoolctl

    threadpoolctl.threadpool_limits(threads, user_api="blas")


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
