"""What all ways to run tasks share: their interface, and what happens on a worker."""

import os
import socket
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, Protocol

from ift_torch.advice import Message

Finished = Iterator[tuple[Any, Any]]
"""Each task's key, with its value or its exception."""

PAUSE = 0.2  # seconds: the longest that one wait lasts, so that Ctrl-C is prompt on every system

# Workers that start together all see the same free memory, so each may take only its part of it.
workers_on_this_gpu = ContextVar("workers_on_this_gpu", default=1)


class TaskLost(RuntimeError):
    """A task failed because its worker or its cluster did. The message says what to do."""

    @property
    def message(self) -> Message:
        """The text with its remedies as data, as an `InputError` has it."""
        return Message(*self.args)


class Task(NamedTuple):
    """One call to make. The key tells the caller which outcome is whose."""

    key: Any
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Backend(Protocol):
    """A way to run tasks elsewhere. `run_tasks` submits them, and asks in turn what is finished."""

    most_pending: int
    """Tasks are made as workers come free, so that their data is not all held at once."""

    def __len__(self) -> int:
        """The tasks that were submitted and have not been handed back."""

    def submit(self, task: Task) -> None:
        """Take a task, without waiting for it."""

    def finished(self, timeout: float) -> Finished:
        """Hand back what has finished, after waiting at most `timeout` seconds for anything to."""

    def close(self) -> None:
        """Drop whatever is pending, without waiting for it."""


class Caller(NamedTuple):
    """The process that hands out the tasks, and the number of threads that its PyTorch uses."""

    process: tuple[str, int]  # the host's name and the process's id
    threads: int


def this_caller() -> Caller:
    import torch

    return Caller(_this_process(), torch.get_num_threads())


def on_worker(caller: Caller | None, threads: int, task: Task) -> Any:
    """Run a task on `threads` threads, since the workers share the cores.

    A worker may be a mere thread of the caller's process, whose setting must then be put back.
    `caller` is None where the worker is known to be a process of its own.
    """
    import torch

    # A new thread's first call to PyTorch resets its number of threads to the process's. That has
    # to happen before we set the number, and not after.
    torch.get_num_threads()
    torch.set_num_threads(threads)
    if caller is None or caller.process != _this_process():
        _limit_blas(os.getpid(), threads)
        return task.function(*task.arguments)
    try:
        return task.function(*task.arguments)
    finally:
        torch.set_num_threads(caller.threads)


@cache
def _limit_blas(process_id: int, threads: int) -> None:
    """Limit NumPy's threads, once per process, since finding its libraries is slow.

    `process_id` only serves as the cache's key, because a forked worker inherits the cache.
    """
    import threadpoolctl

    threadpoolctl.threadpool_limits(threads, user_api="blas")


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
