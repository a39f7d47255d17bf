"""Tasks on a Dask cluster.

We pickle each task and its value ourselves, and Dask carries only bytes. So an object that cannot
be pickled fails its own task and not the connection, and a worker can check its version of this
package before it unpacks anything.
"""

import pickle
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ift_torch.advice import Message, Remedy
from ift_torch.errors import IftWarning
from ift_torch.parallel.backend import Finished, Task, TaskLost, on_worker, this_caller
from ift_torch.version import __version__

# The scheduler keeps every task's arguments. Larger ones are scattered: sent to a worker first.
BYTES_WORTH_SCATTERING = 100_000
SECONDS_BEFORE_A_WORD = 5.0  # about a cluster that has no workers
SECONDS_BETWEEN_WORKER_COUNTS = 0.5
SECONDS_BETWEEN_POLLS = 0.02
TRIES = 3  # Scattered data is lost with the worker that holds it, so a task may be sent again.


class _Submitted(NamedTuple):
    task: Task
    data: Any  # The packed call, or its future if it was scattered. That must outlive the task.


class DaskCluster:
    """The `Backend` for a `distributed.Client`."""

    most_pending = 256

    def __init__(self, client: Any) -> None:
        self.client = client
        self.caller = this_caller()
        self.waiting: deque[Task] = deque()
        self.running: dict[Any, _Submitted] = {}  # by the task's future
        self.tries: Counter[Any] = Counter()  # by the task's key
        self.has_workers: bool | None = None  # None until the scheduler has been asked
        self.workers_counted_at = time.monotonic()
        self.workers_seen_at = time.monotonic()
        self.has_warned = False
        self.scheduler_error: TaskLost | None = None

    def __len__(self) -> int:
        return len(self.waiting) + len(self.running)

    def submit(self, task: Task) -> None:
        self.waiting.append(task)

    def finished(self, timeout: float) -> Finished:
        if self.scheduler_error is None:
            try:
                yield from self._hand_out()
                time.sleep(min(timeout, SECONDS_BETWEEN_POLLS))
                yield from self._collect()
            except Exception as error:  # A lost scheduler shows in many ways.
                self.scheduler_error = _lost_scheduler(error)
        if self.scheduler_error is not None:
            for task in self._give_up_all():
                yield task.key, self.scheduler_error

    def close(self) -> None:
        # Letting go of a future cancels its task, and needs no answer from the scheduler.
        for future, submitted in self.running.items():
            with suppress(Exception):
                future.release()
                if not isinstance(submitted.data, bytes):
                    submitted.data.release()

    def _give_up_all(self) -> list[Task]:
        tasks = [submitted.task for submitted in self.running.values()]
        tasks.extend(self.waiting)
        self.running.clear()
        self.waiting.clear()
        return tasks

    def _hand_out(self) -> Finished:
        """Send the waiting tasks, and yield those that cannot be sent.

        A task leaves the queue only once it is sent, so that none is lost with the scheduler.
        """
        if self.client.status != "running":
            raise ConnectionError
        self._look_for_workers()
        while self.waiting:
            task = self.waiting[0]
            try:
                data: Any = _packed((on_worker, (self.caller, 1, task)))
            except Exception as error:  # An object may refuse in any way.
                self.waiting.popleft()
                yield task.key, _unsendable(task, error)
                continue
            if len(data) > BYTES_WORTH_SCATTERING:
                if self.has_workers:
                    data = self.client.scatter(data, hash=False)
                elif not self._starts_workers_on_demand():
                    return  # There is nowhere to scatter to, so the task waits for a worker.
            future = self.client.submit(_runner(), __version__, data, pure=False)
            self.running[future] = _Submitted(task, data)
            self.waiting.popleft()

    def _starts_workers_on_demand(self) -> bool:
        """An adaptive cluster would never start a worker if we held our tasks back."""
        return getattr(self.client.cluster, "_adaptive", None) is not None

    def _look_for_workers(self) -> None:
        """Update `has_workers`, and tell the user once why a run without any does not move."""
        now = time.monotonic()
        count_is_old = now - self.workers_counted_at > SECONDS_BETWEEN_WORKER_COUNTS
        if self.has_workers is None or count_is_old:
            self.has_workers = bool(self.client.nthreads())
            self.workers_counted_at = now
        if self.has_workers:
            self.workers_seen_at = now
            self.has_warned = False
        elif now - self.workers_seen_at > SECONDS_BEFORE_A_WORD and not self.has_warned:
            self.has_warned = True
            message = (
                "The Dask cluster has no workers, so the run waits for one. Start some with: "
                "dask worker ADDRESS"
            )
            warnings.warn(message, IftWarning, stacklevel=6)

    def _collect(self) -> Finished:
        """Yield the tasks that are done, and queue those again that the cluster has dropped."""
        done = [future for future in self.running if future.done()]
        for future in done:
            task = self.running[future].task
            if future.status in ("cancelled", "lost"):
                self.client.nthreads()  # This raises if it is the scheduler that has gone.
                self.tries[task.key] += 1
                if self.tries[task.key] < TRIES:
                    del self.running[future]
                    self.waiting.append(task)
                    continue
                outcome = TaskLost(
                    "Its task was cancelled, or its Dask worker died, again and again. Check their "
                    "memory."
                )
            else:
                outcome = _fetch_outcome(task, future)
            del self.running[future]
            yield task.key, outcome


def _fetch_outcome(task: Task, future: Any) -> Any:
    if future.status == "error":
        return future.exception()
    has_other_version, answer = future.result()
    if has_other_version:
        return _other_version(answer)
    try:
        return pickle.loads(answer)
    except Exception as error:
        return _unsendable(task, error)


def _lost_scheduler(error: Exception) -> TaskLost:
    return TaskLost(
        Message(
            f"The Dask scheduler was lost ({type(error).__name__}). Restart the cluster and run "
            "again: with ",
            Remedy("checkpoint"),
            ", what is finished is kept.",
        )
    )


def _other_version(version: str) -> TaskLost:
    return TaskLost(
        f"A Dask worker has ift-torch {version}, but this machine has {__version__}, and their "
        "results could differ. Install the same version on all workers."
    )


def _unsendable(task: Task, error: Exception) -> TaskLost:
    return TaskLost(
        f"The task {task.key!r} cannot be pickled to or from a Dask worker "
        f"({type(error).__name__}: {error}). Take what the message names, such as an open file or "
        "a lock, out of its functions and data."
    )


def _packed(call: tuple[Any, ...]) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(call, pickle.HIGHEST_PROTOCOL)


def _runner() -> Callable[[str, bytes], tuple[bool, Any]]:
    """The function that a worker runs. It gives (False, the packed value) or (True, its version).

    It is a local function with its own imports, because Dask sends such a one as code and not by
    name. So it runs even where this package is absent, or laid out otherwise.
    """

    def run_ift_torch(callers_version: str, call: bytes) -> tuple[bool, Any]:
        import importlib
        import pickle

        import cloudpickle

        try:
            workers_version = importlib.import_module("ift_torch").__version__
        except ImportError:
            workers_version = "not installed"
        if workers_version != callers_version:
            return True, workers_version
        function, arguments = pickle.loads(call)
        return False, cloudpickle.dumps(function(*arguments))

    return run_ift_torch
