"""The device that the tensors live on, and the memory that one chunk of work may take there."""

import dataclasses
import gc
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.devices import default_budget, resolve_device
from ift_torch.errors import is_out_of_memory
from ift_torch.options import check_whole

# Larger chunks would save no launches worth having.
LARGEST_CHUNK = 32_000
CHUNKS_BEFORE_RECOVERY = 4
WORTH_THREADS = 5_000_000  # responses
RARELY = 1000  # collections of younger objects, for each one of all objects
ALIGNMENT = 256  # bytes; a GPU's kernels may count on a tensor's starting at such a multiple

Job = TypeVar("Job")
T = TypeVar("T")


class Workspace:
    """A device, and the budget in bytes to which work on it is cut.

    Attributes:
        full_budget: The budget that was asked for, or that suits the device.
        budget: The present one, which is lower for a while after memory has run out.
    """

    def __init__(self, device: Any = "auto", memory_budget: int | None = None) -> None:
        self.device = resolve_device(device)
        if memory_budget is None:
            self.full_budget = default_budget(self.device)
        else:
            self.full_budget = check_whole("memory_budget", memory_budget, 1)
        self.budget = self.full_budget
        self._chunks_since_change = 0

    def upload(self, array: Any, dtype: Any = None) -> Tensor:
        """The array as a tensor on the device. On the CPU the two may share their memory."""
        return upload(np.asarray(array, dtype), self.device)

    def upload_together(self, *arrays: np.ndarray) -> list[Tensor]:
        """Several arrays in one copy, since each copy to a GPU has a cost of its own."""
        if self.device.type == "cpu":
            return [upload(array, self.device) for array in arrays]
        sizes = [ALIGNMENT * math.ceil(array.nbytes / ALIGNMENT) for array in arrays]
        starts = np.cumsum([0, *sizes]).tolist()
        packed = np.zeros(max(ALIGNMENT, starts.pop()), dtype=np.uint8)
        for start, array in zip(starts, arrays, strict=True):
            packed[start : start + array.nbytes] = array.ravel().view(np.uint8)
        on_device = upload(packed, self.device)
        return [
            on_device.narrow(0, start, array.nbytes).view(_torch_type(array)).view(array.shape)
            for start, array in zip(starts, arrays, strict=True)
        ]

    def try_run(self, work: Callable[[], object], n_bytes: int, is_smallest: bool) -> bool:
        """Do the `work` and say True, unless its `n_bytes` are too many and it can be cut up."""
        if n_bytes > self.budget and not is_smallest:
            return False
        try:
            work()
        except (MemoryError, RuntimeError) as error:
            if is_smallest or not is_out_of_memory(error):
                raise
            self._set_budget(n_bytes // 2)
            return False
        # The memory may have been short for a moment only, as when another program used the GPU.
        self._chunks_since_change += 1
        if self._chunks_since_change >= CHUNKS_BEFORE_RECOVERY:
            self._set_budget(min(self.full_budget, 2 * max(self.budget, 1)))
        return True

    def in_chunks(
        self, total: int, bytes_each: int, work: Callable[[slice], T], most: int = LARGEST_CHUNK
    ) -> Iterator[T]:
        """`work` on consecutive slices of `range(total)`, which are halved if memory runs out."""
        bytes_each = max(1, bytes_each)
        outcomes: list[T] = []

        def keep(part: slice) -> None:
            outcomes.append(work(part))

        start = 0
        while start < total:
            size = max(1, min(total - start, self.budget // bytes_each, most))
            # A batched product over a single person would make CUDA compile a kernel, which needs
            # a C compiler. So the last chunk is left two.
            if size > 2 and start + size == total - 1:
                size -= 1
            work_on_part = partial(keep, slice(start, start + size))
            if self.try_run(work_on_part, size * bytes_each, is_smallest=size == 1):
                yield outcomes.pop()
                start += size

    def in_batches(
        self,
        jobs: Sequence[Job],
        *,
        shape: Callable[[Job], Hashable],
        size: Callable[[Job], int],
        work: Callable[[Sequence[Job]], Sequence[T]],
    ) -> list[T]:
        """One outcome for each job, in order.

        Args:
            jobs: What is to be done.
            shape: Jobs share a batch only if this is the same for them.
            size: The bytes that a job takes. A batch is cut so that it fits the budget.
            work: Gives the outcomes of a batch.
        """
        positions_by_shape = defaultdict(list)
        for position, job in enumerate(jobs):
            positions_by_shape[shape(job)].append(position)
        outcomes: dict[int, T] = {}
        for positions in positions_by_shape.values():
            alike = [jobs[position] for position in positions]

            def work_on(part: slice, alike: list[Job] = alike) -> Sequence[T]:
                return work(alike[part])

            batches = self.in_chunks(len(alike), max(map(size, alike)), work_on)
            in_order = [outcome for batch in batches for outcome in batch]
            outcomes.update(zip(positions, in_order, strict=True))
        return [outcomes[position] for position in range(len(jobs))]

    def _set_budget(self, n_bytes: int) -> None:
        self.budget = n_bytes
        self._chunks_since_change = 0


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    if not (array.flags.c_contiguous and array.flags.writeable):
        array = array.copy()
    tensor = torch.from_numpy(array)
    if device.type == "cpu":
        return tensor
    # The host need not wait for the device's earlier work. The array is not in pinned memory, so
    # the driver has taken its own copy when this returns, and the array may change afterwards.
    return tensor.to(device, non_blocking=True)


def download(tensor: Tensor) -> np.ndarray:
    """The tensor as an array. The host then waits until the device has done all its work."""
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()


def added_up(chunks: Iterator[Sequence[Tensor]]) -> list[Tensor]:
    """The totals over chunks that each give several tensors. Only one chunk is kept at a time."""
    totals = list(next(chunks))
    for chunk in chunks:
        totals = [total + part for total, part in zip(totals, chunk, strict=True)]
    return totals


def select_rows(batch: T, rows: Tensor) -> T:
    """Some members of a batch: a dataclass whose tensors all have one row for each member.

    It may hold further such dataclasses. Its other fields are shared by all members.
    """
    selected: dict[str, Any] = {}
    for name, value in vars(batch).items():
        if isinstance(value, Tensor):
            selected[name] = value.index_select(0, rows)
        elif dataclasses.is_dataclass(value):
            selected[name] = select_rows(value, rows)
        else:
            selected[name] = value
    return type(batch)(**selected)


def stacked(arrays: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
    """The arrays along a new first axis, each padded with `fill` to the largest shape."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    stack = np.full((len(arrays), *np.max(list(shapes), axis=0)), fill, dtype=arrays[0].dtype)
    for padded, array in zip(stack, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stack


def size_class(size: int) -> int:
    """Sizes up to 4 share a batch, then those up to 16, and so on, which bounds the padding."""
    return max(0, (size - 1).bit_length() - 1) // 2


def width_class(n_levels: int) -> int:
    """Tables share a batch if their numbers of score levels lie between the same powers of two."""
    return n_levels.bit_length()


def stacked_scores(rows: Sequence[np.ndarray]) -> np.ndarray:
    """[R, S]. A short row is padded with its last score, which keeps its range as it is."""
    lengths = {len(row) for row in rows}
    if len(lengths) == 1:
        return np.array(rows)
    stack = np.empty((len(rows), max(lengths)))
    for padded, row in zip(stack, rows, strict=True):
        padded[: len(row)] = row
        padded[len(row) :] = row[-1]
    return stack


@contextmanager
def set_up_for(n_responses: int) -> Iterator[None]:
    """PyTorch without gradients, and on the threads that suit a sample.

    Both settings belong to the thread, on which several fits may take turns. So each is left alone
    if it is already made, or a fit that ends would undo it for the others.
    """
    without_gradients = (
        nullcontext() if torch.is_inference_mode_enabled() else torch.inference_mode()
    )
    with without_gradients, threads_for(n_responses), _fewer_full_collections():
        yield


@contextmanager
def _fewer_full_collections() -> Iterator[None]:
    """Keep Python's garbage collector from walking through all of PyTorch's objects so often.

    With thousands of items or many samples, that takes a tenth of the time and frees nothing. Young
    objects are collected as usual.
    """
    young, middle, old = gc.get_threshold()
    is_frequent = 0 < old < RARELY
    if is_frequent:
        gc.set_threshold(young, middle, RARELY)
    try:
        yield
    finally:
        if is_frequent:
            gc.set_threshold(young, middle, old)


@contextmanager
def threads_for(n_responses: int) -> Iterator[None]:
    """Let PyTorch use several threads only for a large sample.

    Small tensors gain nothing from them, and wait long for a thread that another program keeps
    from its core.
    """
    before = torch.get_num_threads()
    uses_one = before > 1 and n_responses < WORTH_THREADS
    if uses_one:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if uses_one:
            torch.set_num_threads(before)


def _torch_type(array: np.ndarray) -> torch.dtype:
    dtype: torch.dtype = getattr(torch, array.dtype.name)
    return dtype
