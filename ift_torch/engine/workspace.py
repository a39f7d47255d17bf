"""The device that the tensors live on, and the memory that one chunk of work may take there."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ift_torch.errors import InputError
from ift_torch.options import check_whole

CPU_BUDGET = 128 * 2**20  # larger chunks only lose the cache
SHARE_OF_FREE_MEMORY = 0.25

T = TypeVar("T")


class Workspace:
    def __init__(self, device: Any = "auto", memory_budget: int | None = None) -> None:
        self.device = resolve_device(device)
        if memory_budget is None:
            self.budget = _default_budget(self.device)
        else:
            self.budget = check_whole("memory_budget", memory_budget, 1)

    def upload(self, array: Any, dtype: Any = None) -> Tensor:
        return torch.from_numpy(np.require(array, dtype, ["C", "W"])).to(self.device)

    def arange(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self.device)

    def in_chunks(self, total: int, bytes_each: int, work: Callable[[slice], T]) -> Iterator[T]:
        """`work` on consecutive slices of `range(total)`. When memory runs out, the slices are halved."""
        start = 0
        while start < total:
            size = max(1, min(total - start, self.budget // max(1, bytes_each)))
            try:
                outcome = work(slice(start, start + size))
            except (MemoryError, RuntimeError) as error:
                if size == 1 or not _is_out_of_memory(error):
                    raise
                self.budget = min(self.budget, size * max(1, bytes_each) // 2)
                continue
            yield outcome
            start += size


def download(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def resolve_device(device: Any) -> torch.device:
    if isinstance(device, str) and device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    remedy = "Use device='cpu' or device='auto'."
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(f"device={device!r} names no device on this machine. {remedy}") from None
    if chosen.type == "mps":
        raise InputError(f"device='mps' cannot be used: the statistics need float64, which MPS lacks. {remedy}")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        found = torch.cuda.device_count()
        raise InputError(f"device='{chosen}' is not there: PyTorch finds {found} CUDA devices. {remedy}")
    try:
        torch.zeros(1, dtype=torch.float64, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(f"device='{chosen}' is not there, or cannot compute in float64. {remedy}") from None
    return chosen


def _default_budget(device: torch.device) -> int:
    if device.type != "cuda":
        return CPU_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(SHARE_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + cached))


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)
