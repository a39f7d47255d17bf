"""Worker processes on this machine.

A `ProcessPoolExecutor` fails all its tasks when one worker dies, and cannot be stopped safely while
it runs. Here each worker has one task and one pipe, so a death is that task's alone, and a worker
can be stopped by killing it.

A worker first sends None, to say that it is ready. After that it answers each task with the task's
value or exception.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

from ift_torch.advice import Message, Remedy
from ift_torch.parallel.backend import Finished, Task, TaskLost, on_worker, workers_on_this_gpu

TRIES = 2  # for a task whose worker dies
FAILED_STARTS_PER_JOB = 3  # After so many in a row, no worker is expected to start any more.

CANNOT_START = Message(
    "The worker processes end as soon as they start. In a script, put the call under "
    "if __name__ == '__main__':. Otherwise memory may be short: lower ",
    Remedy("jobs"),
    ".",
)
KILLED_TWICE = Message(
    "Its worker process was killed twice, as happens when memory runs out. Lower ",
    Remedy("jobs"),
    " or ",
    Remedy("memory_budget"),
    ", and keep what is finished with ",
    Remedy("checkpoint"),
    ".",
)


@dataclass
class _Worker:
    process: Any
    pipe: Connection
    is_ready: bool = False  # whether it has got through its imports
    task: Task | None = None


class LocalWorkers:
    """The `Backend` that starts up to `jobs` processes, and replaces those that die."""

    def __init__(self, jobs: int, *, uses_gpu: bool) -> None:
        self.jobs = jobs
        self.uses_gpu = uses_gpu
        self.most_pending = 2 * jobs
        self.workers: dict[int, _Worker] = {}  # by a number below `jobs`, which picks the GPU
        self.waiting: deque[Task] = deque()
        self.deaths: Counter[Any] = Counter()  # by the task's key
        self.failed_starts = 0

    def __len__(self) -> int:
        n_running = sum(worker.task is not None for worker in self.workers.values())
        return len(self.waiting) + n_running

    def submit(self, task: Task) -> None:
        self.waiting.append(task)

    def finished(self, timeout: float) -> Finished:
        if self.failed_starts >= FAILED_STARTS_PER_JOB * self.jobs:
            yield from self._give_up_waiting()
        self._start_missing_workers()
        yield from self._hand_out()
        readable = wait([worker.pipe for worker in self.workers.values()], timeout)
        # The loop is over a copy, since a dead worker is removed on the way.
        for number, worker in list(self.workers.items()):
            if worker.pipe in readable:
                yield from self._receive(number)

    def close(self) -> None:
        for worker in self.workers.values():
            worker.process.kill()
        for worker in self.workers.values():
            worker.process.join()
            worker.pipe.close()

    def _give_up_waiting(self) -> Finished:
        while self.waiting:
            task = self.waiting.popleft()
            yield task.key, TaskLost(CANNOT_START)

    def _start_missing_workers(self) -> None:
        """A start takes seconds, so there are never more workers than tasks."""
        for number in range(self.jobs):
            if number not in self.workers and len(self.workers) < len(self):
                self._start(number)

    def _start(self, number: int) -> None:
        # Workers are spawned, since neither CUDA nor OpenMP survives a fork.
        context = multiprocessing.get_context("spawn")
        our_end, workers_end = context.Pipe()
        threads = max(1, _cores() // self.jobs)
        gpu = number if self.uses_gpu else None
        process = context.Process(
            target=_serve, args=(workers_end, threads, gpu, self.jobs), daemon=True
        )
        with _interrupts_held():
            process.start()
            self.workers[number] = _Worker(process, our_end)
        # With our copy of its end closed, the pipe breaks when the worker dies.
        workers_end.close()

    def _hand_out(self) -> Finished:
        """Send a task to each idle worker, and yield the tasks that cannot be sent."""
        for worker in self.workers.values():
            is_idle = worker.is_ready and worker.task is None
            if not (is_idle and self.waiting):
                continue
            task = self.waiting.popleft()
            worker.task = task
            try:
                worker.pipe.send(task)
            except OSError:
                continue  # The worker has died, which `_receive` will find and deal with.
            except Exception as error:  # An object may refuse to be pickled in any way.
                worker.task = None
                yield task.key, error

    def _receive(self, number: int) -> Finished:
        worker = self.workers[number]
        try:
            outcome = worker.pipe.recv()
        except (EOFError, OSError):
            yield from self._remove_dead(number)
            return
        task = worker.task
        worker.task = None
        worker.is_ready = True
        self.failed_starts = 0
        if task is not None:
            yield task.key, outcome

    def _remove_dead(self, number: int) -> Finished:
        """Clear a dead worker away. Its task is tried again, or yielded as lost."""
        worker = self.workers.pop(number)
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
        if not worker.is_ready:
            self.failed_starts += 1
        task = worker.task
        if task is None:
            return
        self.deaths[task.key] += 1
        if self.deaths[task.key] < TRIES:
            self.waiting.appendleft(task)
        else:
            yield task.key, TaskLost(KILLED_TWICE)


def _serve(pipe: Connection, threads: int, gpu: int | None, jobs: int) -> None:
    """The whole life of a worker process."""
    # Ctrl-C is for the parent, which then ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if gpu is not None:
        _choose_gpu(gpu, jobs)
    with suppress(EOFError, OSError):  # The parent has closed the pipe.
        pipe.send(None)
        while True:
            task = pipe.recv()
            try:
                pipe.send(on_worker(None, threads, task))
            except Exception as error:
                pipe.send(error)


def _end_with_parent() -> None:
    """End this worker when its parent ends, even if the parent was killed and could not tidy up."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _choose_gpu(number: int, jobs: int) -> None:
    """The workers are dealt out over the GPUs in turn."""
    import torch

    if torch.cuda.is_available():
        n_gpus = torch.cuda.device_count()
        workers_on_this_gpu.set(len(range(number % n_gpus, jobs, n_gpus)))
        with suppress(RuntimeError):  # The first task meets the fault too, and reports it.
            torch.cuda.set_device(number % n_gpus)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Hold Ctrl-C back while a worker is started. The parent gets it a moment later.

    The worker inherits the blocked signal, so Ctrl-C cannot break into its imports with a
    traceback. Windows cannot block signals.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    # The first worker would start this helper process, and that unblocks the signal again.
    resource_tracker.ensure_running()
    blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)


def _cores() -> int:
    if sys.platform == "linux":
        # A batch system may allow this process only some of the machine's cores.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
