"""What all ways to run tasks share: their interface, and what happens on a worker."""

import os
import socket
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple, Protocol

Finished = Iterator[tuple[Any, Any]]
"""Each task's key, with its value or its exception."""

PAUSE = 0.2  # seconds: the longest that one wait lasts, so that Ctrl-C is prompt on every system


class TaskLost(RuntimeError):
    """A task failed because its worker or its cluster did. The message says what to do."""


class Task(NamedTuple):
    key: Any
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Backend(Protocol):
    most_pending: int
    """Tasks are made as workers come free, so that their data is not all held at once."""

    def __len__(self) -> int:
        """The tasks that were submitted and have not been handed back."""

    def submit(self, task: Task) -> None: ...

    def finished(self, timeout: float) -> Finished: ...

    def close(self) -> None:
        """Drop whatever is pending, without waiting for it."""


class Caller(NamedTuple):
    process: tuple[str, int]
    threads: int

    @classmethod
    def here(cls) -> "Caller":
        import torch

        return cls(_process(), torch.get_num_threads())


def on_worker(caller: Caller, threads: int, task: Task) -> Any:
    """Workers share the cores, so each keeps to its part of them."""
    import torch

    torch.get_num_threads()  # a new thread's first call resets its number to the process's
    torch.set_num_threads(threads)
    if caller.process != _process():
        _limit_blas(os.getpid(), threads)
        return task.function(*task.arguments)
    try:
        return task.function(*task.arguments)
    finally:
        torch.set_num_threads(caller.threads)


@cache
def _limit_blas(process: int, threads: int) -> None:
    """Once per process, since finding the libraries is slow."""
    import threadpoolctl

    threadpoolctl.threadpool_limits(threads, user_api="blas")


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
