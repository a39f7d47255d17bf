"""Running tasks wherever the user asked."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from typing import Any, TypeVar

from ift_torch.errors import InputError
from ift_torch.options import check_whole
from ift_torch.parallel.backend import PAUSE, Backend, Caller, Finished, Task, TaskLost, on_worker
from ift_torch.parallel.cluster import DaskCluster
from ift_torch.parallel.local import LocalWorkers

K = TypeVar("K")


def check_executor(executor: Any, jobs: int) -> None:
    if check_whole("jobs", jobs, 1) > 1 and executor is not None:
        raise InputError("Both jobs and an executor are given. Use one of them.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor={executor!r} cannot run tasks. Give a concurrent.futures.Executor or a distributed.Client."
        )


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[K, tuple[Any, ...]]],
    executor: Any = None,
    jobs: int = 1,
    *,
    uses_gpu: bool = True,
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
    backend: Backend
    if executor is None:
        backend = LocalWorkers(jobs, uses_gpu=uses_gpu)
    else:
        backend = DaskCluster(executor) if hasattr(executor, "scatter") else _AnyExecutor(executor)
    with closing(backend):
        for key, arguments in tasks:
            backend.submit(Task(key, function, arguments))
            yield from backend.finished(0)
            while len(backend) >= backend.most_pending:
                yield from backend.finished(PAUSE)
        while len(backend):
            yield from backend.finished(PAUSE)


class _AnyExecutor:
    """The user's own executor, which is theirs to shut down or rebuild."""

    most_pending = 256

    def __init__(self, executor: Any) -> None:
        self.executor, self.caller = executor, Caller.here()
        self.pending: dict[Future[Any], Any] = {}

    def __len__(self) -> int:
        return len(self.pending)

    def submit(self, task: Task) -> None:
        try:
            future = self.executor.submit(on_worker, self.caller, 1, task)
        except RuntimeError as error:  # the pool broke, or was shut down
            future = Future()
            future.set_exception(error)
        self.pending[future] = task.key

    def finished(self, timeout: float) -> Finished:
        done = wait(self.pending, timeout, FIRST_COMPLETED).done | {
            each for each in self.pending if each.cancelled()
        }
        for future in done:
            failure = (
                TaskLost("The task was cancelled.") if future.cancelled() else future.exception()
            )
            yield self.pending.pop(future), failure or future.result()

    def close(self) -> None:
        for future in self.pending:
            future.cancel()
