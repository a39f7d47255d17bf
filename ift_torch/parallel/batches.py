"""Running tasks in batches, here or on workers, each of which takes a batch at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ift_torch.errors import is_out_of_memory
from ift_torch.parallel.tasks import run_tasks

MOST_IN_A_BATCH = 64  # more would gain nothing, and the progress bar would stand still for longer
# With several batches each, no worker idles for long at the end, and little is lost on a break.
BATCHES_PER_WORKER = 2

Key = TypeVar("Key")
Task = TypeVar("Task")

BatchFunction = Callable[[Sequence[Any]], Iterator[tuple[int, Any]]]
"""Gives each task's position in the batch, with its value or its exception, in any order."""


class Batching(NamedTuple):
    """How tasks are put into batches.

    Attributes:
        n_tasks: How many there are at most.
        load: The share of a full batch that a task takes up.
    """

    n_tasks: int
    load: Callable[[Any], float]


def run_in_batches(
    function: BatchFunction,
    tasks: Iterable[tuple[Key, Any]],
    batching: Batching,
    executor: Any = None,
    jobs: int = 1,
    *,
    uses_gpu: bool = True,
) -> Iterator[tuple[Key, Any]]:
    """Like `run_tasks`, for a function that does many tasks at once.

    If a whole batch is lost, as when one task kills its worker, its tasks are tried again singly.
    So is a task that ran out of memory beside others.
    """
    is_here = executor is None and jobs == 1
    most = MOST_IN_A_BATCH
    if not is_here:
        n_batches = BATCHES_PER_WORKER * _n_workers(executor, jobs)
        most = min(most, math.ceil(batching.n_tasks / n_batches))
    batches = _batches(tasks, batching.load, most)
    if is_here:
        for batch in batches:
            yield from _run_here(function, batch)
        return

    pending = {}

    def numbered() -> Iterator[tuple[int, tuple[Any, ...]]]:
        for number, batch in enumerate(batches):
            pending[number] = batch
            yield number, ([task for _, task in batch],)

    again = []
    whole_batch = partial(_whole_batch, function)
    for number, outcomes in run_tasks(whole_batch, numbered(), executor, jobs, uses_gpu=uses_gpu):
        batch = pending.pop(number)
        is_lost = isinstance(outcomes, BaseException)
        for position, (key, task) in enumerate(batch):
            outcome = outcomes if is_lost else outcomes[position]
            if (is_lost and len(batch) > 1) or (not is_lost and _lacked_memory(outcome)):
                again.append((key, (task,)))
            else:
                yield key, outcome
    if again:
        yield from run_tasks(partial(_alone, function), again, executor, jobs, uses_gpu=uses_gpu)


def _batches(
    tasks: Iterable[tuple[Key, Task]], load: Callable[[Task], float], most: int
) -> Iterator[list[tuple[Key, Task]]]:
    """Tasks are taken only as they are needed, so that their data are not all held at once."""
    batch: list[tuple[Key, Task]] = []
    total = 0.0
    for key, task in tasks:
        batch.append((key, task))
        total += load(task)
        # A batch is closed once another task of this size would overfill it.
        if len(batch) >= most or total + load(task) > 1:
            yield batch
            batch = []
            total = 0.0
    if batch:
        yield batch


def _run_here(function: BatchFunction, batch: list[tuple[Key, Any]]) -> Iterator[tuple[Key, Any]]:
    again = []
    for position, outcome in function([task for _, task in batch]):
        if len(batch) > 1 and _lacked_memory(outcome):
            again.append(batch[position])
        else:
            yield batch[position][0], outcome
    for entry in again:
        yield from _run_here(function, [entry])


def _whole_batch(function: BatchFunction, tasks: Sequence[Any]) -> dict[int, Any]:
    return dict(function(tasks))


def _alone(function: BatchFunction, task: Any) -> Any:
    ((_, outcome),) = function([task])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _lacked_memory(outcome: Any) -> bool:
    return isinstance(outcome, Exception) and is_out_of_memory(outcome)


def _n_workers(executor: Any, jobs: int) -> int:
    if executor is None:
        return jobs
    if hasattr(executor, "nthreads"):
        try:
            return max(1, sum(executor.nthreads().values()))
        except Exception:
            return 1  # A cluster that has gone is reported when the tasks are handed to it.
    # The standard library's pools have no public word for their size.
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
