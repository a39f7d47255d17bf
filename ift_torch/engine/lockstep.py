"""Many fits at once, so that the engine gets their work in common batches.

Each fit is written as if it were alone, and runs in a *lane* of its own. When it asks the engine
for something through `pooled`, its lane pauses. Once all lanes have paused, the requests of one
kind are put together, and the engine is called once for them all. Only one lane runs at a time,
and in a fixed order, so there are no races. A fit outside any lane is the case of one: its requests
are served at once.

The engine's jobs do not affect each other, so each fit gets the result that it would get alone.
"""

import contextvars
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

Job = TypeVar("Job")
T = TypeVar("T")


class _Request(NamedTuple):
    kind: Hashable
    work: Callable[[Sequence[Any]], Sequence[Any]]
    jobs: Sequence[Any]


class _Lane(greenlet):
    """A call that can pause, and go on later. What it raises is its outcome."""

    def __init__(self, task: Callable[[], Any]) -> None:
        super().__init__()
        self.task = task
        self.gr_context = contextvars.copy_context()

    def run(self) -> Any:
        try:
            return self.task()
        except Exception as error:
            return error


def pooled(
    kind: Hashable, work: Callable[[Sequence[Job]], Sequence[T]], jobs: Sequence[Job]
) -> list[T]:
    """`work(jobs)`, which gives one outcome for each job.

    Requests of equal `kind` may be put together, and the `work` of any of them then does all jobs.
    """
    if not jobs:
        return []
    lane = getcurrent()
    if not isinstance(lane, _Lane):
        return list(work(jobs))
    assert lane.parent is not None
    answer = lane.parent.switch(_Request(kind, work, jobs))
    if isinstance(answer, Exception):
        raise answer
    return list(answer)


def in_lockstep(tasks: Sequence[Callable[[], T]]) -> Iterator[tuple[int, T | Exception]]:
    """Each task's position, with its value or its exception, in the order in which they finish."""
    lanes = [_Lane(task) for task in tasks]
    waiting: dict[Hashable, dict[int, _Request]] = defaultdict(dict)
    # What each lane that can go on is to be told. A new lane is told nothing.
    ready: dict[int, tuple[Any, ...]] = dict.fromkeys(range(len(lanes)), ())
    while ready:
        for position in list(ready):
            reply = lanes[position].switch(*ready.pop(position))
            if lanes[position].dead:
                yield position, reply
            else:
                waiting[reply.kind][position] = reply
        if waiting:
            # The commonest request is served, and the others wait for more lanes to join them.
            requests = waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))
            answers = _answers(list(requests.values()))
            ready = {
                position: (answer,) for position, answer in zip(requests, answers, strict=True)
            }


def all_in_lockstep(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The tasks' values in order. If some fail, the first of those raises its exception."""
    if len(tasks) == 1:
        return [tasks[0]()]
    outcomes = dict(in_lockstep(tasks))
    values = []
    for position in range(len(tasks)):
        outcome = outcomes[position]
        if isinstance(outcome, Exception):
            raise outcome
        values.append(outcome)
    return values


def _answers(requests: Sequence[_Request]) -> list[Any]:
    """For each request its outcomes, or the exception that its own jobs raise."""
    first = requests[0]
    all_jobs = [job for request in requests for job in request.jobs]
    try:
        # These lanes may belong to one fit among many, as subscales do, and are then pooled again.
        outcomes = iter(pooled(first.kind, first.work, all_jobs))
    except Exception as error:
        if len(requests) == 1:
            return [error]
        # The fault of one must not cost the others their results.
        return [_answers([request])[0] for request in requests]
    return [list(islice(outcomes, len(request.jobs))) for request in requests]
