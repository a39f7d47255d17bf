"""The device that the tensors live on, and the memory that one chunk of work may take there."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ift_torch.errors import IftWarning, InputError, is_out_of_memory
from ift_torch.options import check_whole

CPU_BUDGET = 96 * 2**20  # larger chunks only lose the cache
SHARE_OF_FREE_MEMORY = 0.25
LARGEST_CHUNK = (
    32_000  # a chunk solves up to two systems per member, and ROCm gets batches over 65,536 wrong
)
CHUNKS_BEFORE_RECOVERY = 4
WORTH_THREADS = 5_000_000  # responses
REMEDY = "Use device='cpu' or device='auto'."
DEVICE_FAULTS = (RuntimeError, AssertionError, ImportError, TypeError)

Job = TypeVar("Job")
T = TypeVar("T")


class Workspace:
    """A device, and the budget in bytes to which work on it is cut."""

    def __init__(self, device: Any = "auto", memory_budget: int | None = None) -> None:
        self.device = resolve_device(device)
        if memory_budget is None:
            self.full_budget = _default_budget(self.device)
        else:
            self.full_budget = check_whole("memory_budget", memory_budget, 1)
        self.budget, self._is_cpu = self.full_budget, self.device.type == "cpu"
        self._chunks_since_change = 0

    def upload(self, array: Any, dtype: Any = None) -> Tensor:
        array = np.asarray(array, dtype, order="C")
        tensor = torch.from_numpy(array if array.flags.writeable else array.copy())
        return tensor if self._is_cpu else tensor.to(self.device)

    def try_run(self, work: Callable[[], object], n_bytes: int, is_smallest: bool) -> bool:
        """Do the `work`, unless it could be made smaller and its `n_bytes` prove too many."""
        if n_bytes > self.budget and not is_smallest:
            return False
        try:
            work()
        except (MemoryError, RuntimeError) as error:
            if is_smallest or not is_out_of_memory(error):
                raise
            self.budget, self._chunks_since_change = n_bytes // 2, 0
            return False
        # The memory may have been short for a moment only, as when another program used the GPU.
        self._chunks_since_change += 1
        if self._chunks_since_change >= CHUNKS_BEFORE_RECOVERY:
            self.budget, self._chunks_since_change = (
                min(self.full_budget, 2 * max(self.budget, 1)),
                0,
            )
        return True

    def in_chunks(
        self, total: int, bytes_each: int, work: Callable[[slice], T], most: int = LARGEST_CHUNK
    ) -> Iterator[T]:
        """`work` on consecutive slices of `range(total)`. When memory runs out, the slices are halved."""
        start, bytes_each, outcomes = 0, max(1, bytes_each), list[T]()

        def keep(part: slice) -> None:
            outcomes.append(work(part))

        while start < total:
            size = max(1, min(total - start, self.budget // bytes_each, most))
            if self.try_run(
                partial(keep, slice(start, start + size)), size * bytes_each, size == 1
            ):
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
        """One outcome per job, in order. `work` gets batches of one `shape`, whose `size` in bytes fits the budget."""
        buckets = defaultdict(list)
        for position, job in enumerate(jobs):
            buckets[shape(job)].append(position)
        outcomes: dict[int, T] = {}
        for positions in buckets.values():
            alike = [jobs[position] for position in positions]

            def work_on(part: slice, alike: list[Job] = alike) -> Sequence[T]:
                return work(alike[part])

            batches = self.in_chunks(len(alike), max(map(size, alike)), work_on)
            outcomes.update(
                zip(positions, (outcome for batch in batches for outcome in batch), strict=True)
            )
        return [outcomes[position] for position in range(len(jobs))]


def download(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()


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
    """Sizes up to 4 share a batch, then those up to 16, and so on. That bounds the waste on padding."""
    return max(0, (size - 1).bit_length() - 1) // 2


@contextmanager
def threads_for(n_responses: int) -> Iterator[None]:
    """Small tensors gain nothing from threads, and wait long for one that another program keeps from its core."""
    before = torch.get_num_threads()
    alone = before > 1 and n_responses < WORTH_THREADS
    if alone:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if alone:
            torch.set_num_threads(before)


def resolve_device(device: Any) -> torch.device:
    if isinstance(device, str) and device == "auto":
        return _best_device()
    chosen = _named_device(device)
    if fault := _fault_of(chosen):
        raise InputError(
            f"device='{chosen}' is not there, or cannot compute in float64 ({fault}). {REMEDY}"
        )
    return chosen


def check_device(device: Any, memory_budget: int | None) -> None:
    """What can be checked without opening a context on a GPU, which would hold memory that workers need."""
    if memory_budget is not None:
        check_whole("memory_budget", memory_budget, 1)
    if not (isinstance(device, str) and device == "auto") and _named_device(device).type != "cuda":
        resolve_device(device)


def _named_device(device: Any) -> torch.device:
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(f"device={device!r} names no device on this machine. {REMEDY}") from None
    if chosen.type == "mps":
        raise InputError(
            f"device='mps' cannot be used: the statistics need float64, which MPS lacks. {REMEDY}"
        )
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        found = torch.cuda.device_count()
        raise InputError(
            f"device='{chosen}' is not there: PyTorch finds {found} CUDA devices. {REMEDY}"
        )
    return chosen


def _best_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    if fault := _fault_of(torch.device("cuda")):
        warnings.warn(
            f"The GPU cannot be used ({fault}), so this runs on the CPU.", IftWarning, stacklevel=5
        )
        return torch.device("cpu")
    return torch.device("cuda")


def _fault_of(device: torch.device) -> str:
    """Why the device cannot compute, in PyTorch's words. A GPU may be visible and yet full, too old or forked."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add_(1).cpu()
    except DEVICE_FAULTS as error:
        return str(error).strip().partition("\n")[0][:300] or type(error).__name__
    return ""


def _default_budget(device: torch.device) -> int:
    if device.type != "cuda":
        return CPU_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(SHARE_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + cached))
