"""Running tasks wherever the user asked."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from typing import Any, TypeVar

from ift_torch.errors import InputError, is_out_of_memory
from ift_torch.options import check_whole
from ift_torch.parallel.backend import (
    PAUSE,
    Backend,
    Finished,
    Task,
    TaskLost,
    on_worker,
    this_caller,
)
from ift_torch.parallel.cluster import DaskCluster
from ift_torch.parallel.local import LocalWorkers

Key = TypeVar("Key")


def check_executor(executor: Any, jobs: int) -> None:
    """Refuse an executor that cannot run tasks, or that comes with several jobs."""
    jobs = check_whole("jobs", jobs, 1)
    if executor is None:
        return
    if jobs > 1:
        raise InputError("Both jobs and an executor are given. Use one of them.")
    if not hasattr(executor, "submit"):
        raise InputError(
            f"The executor {executor!r} cannot run tasks. Give a concurrent.futures.Executor or a "
            "distributed.Client."
        )


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Key, tuple[Any, ...]]],
    executor: Any = None,
    jobs: int = 1,
    *,
    uses_gpu: bool = True,
) -> Iterator[tuple[Key, Any]]:
    """Call a function once for each task. A call that fails does not stop the others.

    One that runs out of memory beside others is tried again when they have finished, by itself.

    Args:
        function: What to call. Other processes must be able to import it.
        tasks: A key and the function's arguments for each call. They are taken as they are needed.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`.
        jobs: Without an executor, the number of local processes. With 1, this process does it all.
        uses_gpu: Whether the local processes should share out the GPUs.

    Yields:
        Each key with the function's value or its exception, in the order in which they finish.
    """
    if executor is None and jobs == 1:
        yield from _run_here(function, tasks)
        return
    pending: dict[Key, Task] = {}

    def noted() -> Iterator[Task]:
        for key, arguments in tasks:
            pending[key] = Task(key, function, arguments)
            yield pending[key]

    with closing(_backend_for(executor, jobs, uses_gpu)) as backend:
        for key, outcome in _run_on(backend, noted()):
            if not (isinstance(outcome, Exception) and is_out_of_memory(outcome)):
                del pending[key]
                yield key, outcome
    # The local workers have ended by now, and with them their hold on the GPU's memory.
    for task in pending.values():
        with closing(_backend_for(executor, 1, uses_gpu)) as backend:
            yield from _run_on(backend, [task])


def _run_on(backend: Backend, tasks: Iterable[Task]) -> Finished:
    for task in tasks:
        backend.submit(task)
        yield from backend.finished(timeout=0)
        while len(backend) >= backend.most_pending:
            yield from backend.finished(PAUSE)
    while len(backend) > 0:
        yield from backend.finished(PAUSE)


def _run_here(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]
) -> Finished:
    for key, arguments in tasks:
        try:
            outcome = function(*arguments)
        except Exception as error:
            outcome = error
        yield key, outcome


def _backend_for(executor: Any, jobs: int, uses_gpu: bool) -> Backend:
    if executor is None:
        return LocalWorkers(jobs, uses_gpu=uses_gpu)
    # Dask is optional, so its client is known by a method that only it has, and not by its class.
    if hasattr(executor, "scatter"):
        return DaskCluster(executor)
    return _AnyExecutor(executor)


class _AnyExecutor:
    """The `Backend` for the user's own executor, which is theirs to shut down or rebuild."""

    most_pending = 256

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.caller = this_caller()
        self.pending: dict[Future[Any], Any] = {}  # each future with its task's key

    def __len__(self) -> int:
        return len(self.pending)

    def submit(self, task: Task) -> None:
        try:
            future = self.executor.submit(on_worker, self.caller, 1, task)
        except RuntimeError as error:
            # The pool broke or was shut down. The task fails, and finished ones are still kept.
            future = Future()
            future.set_exception(error)
        self.pending[future] = task.key

    def finished(self, timeout: float) -> Finished:
        done = wait(self.pending, timeout, FIRST_COMPLETED).done
        # `wait` never reports a future that was cancelled when its pool was shut down.
        cancelled = {future for future in self.pending if future.cancelled()}
        for future in done | cancelled:
            key = self.pending.pop(future)
            yield key, _outcome_of(future)

    def close(self) -> None:
        for future in self.pending:
            future.cancel()


def _outcome_of(future: Future[Any]) -> Any:
    if future.cancelled():
        return TaskLost("The task was cancelled.")
    error = future.exception()
    return future.result() if error is None else error
