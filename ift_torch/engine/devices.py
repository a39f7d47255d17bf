"""Choosing the device, and the memory budget that suits it."""

import threading
import warnings
from typing import Any

import torch

from ift_torch.advice import Message, Remedy
from ift_torch.errors import IftWarning, InputError
from ift_torch.options import check_whole
from ift_torch.parallel.backend import workers_on_this_gpu

CPU_BUDGET = 96 * 2**20
# With less than the larger of these two, a test's draws are made just a few at a time.
SMALL_BUDGET = 10**6
BUDGET_PER_PERSON = 200
SHARE_OF_FREE_MEMORY = 0.25  # on a GPU
REMEDY = "Use device='cpu' or device='auto'."
DEVICE_FAULTS = (RuntimeError, AssertionError, ImportError, TypeError)

# PyTorch loads its linear algebra at the first call, and a thread that comes in meanwhile fails.
_first_solve = threading.Lock()

Device = str | int | torch.device


def resolve_device(device: Any) -> torch.device:
    """The device that the user means, after a check that it can compute."""
    if _is_auto(device):
        return _best_device()
    chosen = _named_device(device)
    if fault := _fault_of(chosen):
        raise InputError(
            f"device='{chosen}' is not there, or cannot compute in float64 ({fault}). {REMEDY}"
        )
    return chosen


def check_device(device: Any, memory_budget: int | None) -> None:
    """The checks that need not open a GPU, which would hold memory that workers need."""
    if memory_budget is not None:
        check_whole("memory_budget", memory_budget, 1)
    if not _is_auto(device) and _named_device(device).type != "cuda":
        resolve_device(device)


def _is_auto(device: Any) -> bool:
    return isinstance(device, str) and device == "auto"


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
    if torch.cuda.is_available():
        fault = _fault_of(torch.device("cuda"))
        if not fault:
            return torch.device("cuda")
        warnings.warn(
            f"The GPU cannot be used ({fault}), so this runs on the CPU.", IftWarning, stacklevel=5
        )
    return resolve_device("cpu")


@torch.inference_mode()
def _fault_of(device: torch.device) -> str:
    """Why the device cannot compute, in PyTorch's words, or "" if it can.

    A GPU may be visible and yet be full, too old, inherited from a forked process, or without
    working libraries for products and for systems of equations.
    """
    try:
        with _first_solve:
            ones = torch.zeros((1, 2), dtype=torch.float64, device=device).add_(1)
            identity = ones.diag_embed()
            torch.linalg.solve_ex(identity @ identity, ones).result.cpu()
    except DEVICE_FAULTS as error:
        return str(error).strip().partition("\n")[0][:300] or type(error).__name__
    return ""


def default_budget(device: torch.device) -> int:
    """A CPU wants chunks that stay near its cache, and a GPU wants few and large ones."""
    if device.type != "cuda":
        return CPU_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return int(SHARE_OF_FREE_MEMORY * free / workers_on_this_gpu.get())


def budget_warnings(memory_budget: int | None, n_persons: int) -> list[Message]:
    """A warning if the work would be cut into pieces so small that their number sets the time.

    It is no part of a result, which is the same at any budget.
    """
    enough = min(CPU_BUDGET // 2, max(SMALL_BUDGET, BUDGET_PER_PERSON * n_persons))
    if memory_budget is None or check_whole("memory_budget", memory_budget, 1) >= enough:
        return []
    warning = Message(
        f"A memory budget of {memory_budget:,} bytes can make this run ten times as slow, or "
        "worse. Leave it out, or use ",
        Remedy("memory_budget", CPU_BUDGET),
        ".",
        kind="small_budget",
    )
    return [warning]
