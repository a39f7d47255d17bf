"""Worker processes on this machine.

A `ProcessPoolExecutor` fails all its tasks when one worker dies, and cannot be stopped safely while it runs. Here each
worker has one task and one pipe, so a death is that task's alone, and stopping is killing.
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

from ift_torch.parallel.backend import Caller, Finished, Task, TaskLost, on_worker

TRIES = 2
FAILED_STARTS = 3  # per job, in a row


@dataclass
class _Worker:
    process: Any
    pipe: Connection
    is_ready: bool = False
    task: Task | None = None


class LocalWorkers:
    def __init__(self, jobs: int, *, uses_gpu: bool) -> None:
        self.jobs, self.uses_gpu, self.most_pending = jobs, uses_gpu, 2 * jobs
        self.workers: dict[int, _Worker] = {}
        self.waiting: deque[Task] = deque()
        self.deaths: Counter[Any] = Counter()
        self.failed_starts = 0

    def __len__(self) -> int:
        return len(self.waiting) + sum(worker.task is not None for worker in self.workers.values())

    def submit(self, task: Task) -> None:
        self.waiting.append(task)

    def finished(self, timeout: float) -> Finished:
        yield from self._hand_out()
        ready = wait([worker.pipe for worker in self.workers.values()], timeout)
        for number, worker in [each for each in self.workers.items() if each[1].pipe in ready]:
            try:
                message = worker.pipe.recv()
            except (EOFError, OSError):
                yield from self._bury(number)
                continue
            task, worker.task, worker.is_ready, self.failed_starts = worker.task, None, True, 0
            if task is not None:
                yield task.key, message

    def close(self) -> None:
        for worker in self.workers.values():
            worker.process.kill()
        for worker in self.workers.values():
            worker.process.join()
            worker.pipe.close()

    def _hand_out(self) -> Finished:
        while self.waiting and self.failed_starts >= FAILED_STARTS * self.jobs:
            yield (
                self.waiting.popleft().key,
                TaskLost(
                    "The worker processes end as soon as they start. In a script, put the call under "
                    "if __name__ == '__main__':. Otherwise memory may be short: use fewer jobs."
                ),
            )
        for number in range(self.jobs):
            if number not in self.workers and len(self.workers) < len(self):
                self._start(number)
        for worker in self.workers.values():
            if self.waiting and worker.is_ready and worker.task is None:
                worker.task = task = self.waiting.popleft()
                try:
                    worker.pipe.send(task)
                except OSError:
                    continue  # it has died, as its pipe will tell
                except Exception as error:  # pickling raises all sorts
                    worker.task = None
                    yield task.key, error

    def _start(self, number: int) -> None:
        # Spawned, since neither CUDA nor OpenMP survives a fork.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        arguments = (theirs, max(1, _cores() // self.jobs), number if self.uses_gpu else None)
        process = context.Process(target=_serve, args=arguments, daemon=True)
        with _interrupts_held():
            process.start()
            self.workers[number] = _Worker(process, ours)
        theirs.close()

    def _bury(self, number: int) -> Finished:
        worker = self.workers.pop(number)
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
        self.failed_starts += not worker.is_ready
        if worker.task is None:
            return
        self.deaths[worker.task.key] += 1
        if self.deaths[worker.task.key] < TRIES:
            self.waiting.appendleft(worker.task)
            return
        yield (
            worker.task.key,
            TaskLost(
                "Its worker process was killed twice, as happens when memory runs out. "
                "Use fewer jobs or a smaller memory_budget, with a checkpoint to keep what is finished."
            ),
        )


def _serve(pipe: Connection, threads: int, gpu: int | None) -> None:
    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # Ctrl-C is for the parent, which then ends the workers
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if gpu is not None:
        _choose_gpu(gpu)
    with suppress(EOFError, OSError):
        pipe.send(None)
        while True:
            task = pipe.recv()
            try:
                pipe.send(on_worker(Caller(("", 0), threads), threads, task))
            except Exception as error:
                pipe.send(error)


def _end_with_parent() -> None:
    """Even if the parent is killed and cannot clean up."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _choose_gpu(number: int) -> None:
    import torch

    if torch.cuda.is_available():
        with suppress(RuntimeError):  # the first task meets the fault too, and reports it
            torch.cuda.set_device(number % torch.cuda.device_count())


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A worker inherits the mask, so Ctrl-C cannot break into its imports. The parent gets it a moment later."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
