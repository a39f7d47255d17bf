"""Tasks on a Dask cluster."""

import pickle
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ift_torch.errors import IftWarning
from ift_torch.parallel.backend import Caller, Finished, Task, TaskLost, on_worker
from ift_torch.version import __version__

WORTH_SCATTERING = (
    100_000  # bytes: more would burden the scheduler, which keeps every task's arguments
)
SECONDS_BEFORE_A_WORD = 5.0
POLL = 0.02
TRIES = 3  # scattered data is lost with the worker that holds it


class _Submitted(NamedTuple):
    task: Task
    data: Any  # a future, which must live as long as the task, or bytes


class DaskCluster:
    most_pending = 256

    def __init__(self, client: Any) -> None:
        self.client, self.caller = client, Caller.here()
        self.waiting: deque[Task] = deque()
        self.running: dict[Any, _Submitted] = {}
        self.tries: Counter[Any] = Counter()
        self.workers_seen = self.workers_sought = time.monotonic()
        self.has_workers: bool | None = None
        self.has_warned = False
        self.lost: TaskLost | None = None

    def __len__(self) -> int:
        return len(self.waiting) + len(self.running)

    def submit(self, task: Task) -> None:
        self.waiting.append(task)

    def finished(self, timeout: float) -> Finished:
        try:
            if self.lost is None:
                yield from self._hand_out()
                time.sleep(min(timeout, POLL))
                yield from self._collect()
        except Exception as error:  # a lost scheduler shows in many ways
            self.lost = TaskLost(
                f"The Dask scheduler was lost ({type(error).__name__}). Restart the cluster and run again: "
                "with a checkpoint, what is finished is kept."
            )
        if self.lost is not None:
            tasks = [*(each.task for each in self.running.values()), *self.waiting]
            self.running, self.waiting = {}, deque()
            yield from ((task.key, self.lost) for task in tasks)

    def close(self) -> None:
        # Letting go of a future cancels its task, and needs no answer from the scheduler.
        for future, submitted in self.running.items():
            with suppress(Exception):
                future.release()
                getattr(submitted.data, "release", lambda: None)()

    def _hand_out(self) -> Finished:
        """Gives the tasks that cannot be sent."""
        if self.client.status != "running":
            raise ConnectionError
        self._look_for_workers()
        while self.waiting:
            task = self.waiting[0]
            try:
                data: Any = _packed((on_worker, (self.caller, 1, task)))
            except Exception as error:  # an object may refuse in any way
                yield self.waiting.popleft().key, _unsendable(task, error)
                continue
            if len(data) > WORTH_SCATTERING:
                if not self.has_workers and getattr(self.client.cluster, "_adaptive", None) is None:
                    return
                data = self.client.scatter(data, hash=False) if self.has_workers else data
            future = self.client.submit(_runner(), __version__, data, pure=False)
            self.running[future] = _Submitted(self.waiting.popleft(), data)

    def _look_for_workers(self) -> None:
        now = time.monotonic()
        if self.has_workers is None or now - self.workers_sought > 0.5:
            self.has_workers, self.workers_sought = bool(self.client.nthreads()), now
        if self.has_workers:
            self.workers_seen, self.has_warned = now, False
        elif now - self.workers_seen > SECONDS_BEFORE_A_WORD and not self.has_warned:
            self.has_warned = True
            message = "The Dask cluster has no workers, so the run waits for one. Start some with: dask worker ADDRESS"
            warnings.warn(message, IftWarning, stacklevel=6)

    def _collect(self) -> Finished:
        for future in [future for future in self.running if future.done()]:
            task = self.running[future].task
            if future.status in ("cancelled", "lost"):
                self.client.nthreads()  # raises if it is the scheduler that has gone
                self.tries[task.key] += 1
                if self.tries[task.key] < TRIES:
                    self.waiting.append(self.running.pop(future).task)
                    continue
                outcome = TaskLost(
                    "Its task was cancelled, or its Dask worker died, again and again. Check their memory."
                )
            elif future.status == "error":
                outcome = future.exception()
            else:
                is_foreign, outcome = future.result()
                outcome = _foreign(outcome) if is_foreign else _unpacked(task, outcome)
            del self.running[future]
            yield task.key, outcome


def _foreign(version: str) -> TaskLost:
    return TaskLost(
        f"A Dask worker has ift-torch {version}, but this machine has {__version__}, and their results could "
        "differ. Install the same version on all workers."
    )


def _unsendable(task: Task, error: Exception) -> TaskLost:
    return TaskLost(
        f"The task {task.key!r} cannot be pickled to or from a Dask worker ({type(error).__name__}: {error}). Take "
        "what the message names, such as an open file or a lock, out of its functions and data."
    )


def _unpacked(task: Task, value: bytes) -> Any:
    try:
        return pickle.loads(value)
    except Exception as error:
        return _unsendable(task, error)


def _packed(call: tuple[Any, ...]) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(call, pickle.HIGHEST_PROTOCOL)


def _runner() -> Callable[[str, bytes], tuple[bool, Any]]:
    """A local function is sent by value, so it runs even where the package is absent or laid out otherwise."""

    def run_ift_torch(version: str, call: bytes) -> tuple[bool, Any]:
        import importlib
        import pickle

        import cloudpickle

        try:
            own = importlib.import_module("ift_torch").__version__
        except ImportError:
            own = "not installed"
        if own != version:
            return True, own
        function, arguments = pickle.loads(call)
        # Packed here, so that a value that cannot be fails its own task, and not the connection.
        return False, cloudpickle.dumps(function(*arguments))

    return run_ift_torch
