"""What runs in a measuring process. It imports the package only once it is told which version."""

import ctypes
import importlib
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import psutil
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GB = 2**30
LAUNCH_SECONDS = 5e-6
M_TRIM_THRESHOLD = -1  # this and the next are options of the GNU C library's allocator
M_MMAP_MAX = -4
HANDING_TO_NUMPY = {"detach", "lift_fresh", "resolve_conj", "resolve_neg"}
WAITS = {"numpy", "item", "tolist", "nonzero", "__int__", "__bool__", "__float__"}

_loaded: list[Callable[[], Any]] = []  # the one call that this process measures


@dataclass(frozen=True)
class Call:
    """A function, by name, with its arguments. So every version gets the very same input."""

    function: str
    keywords: Mapping[str, Any]
    module: str = "ift_torch"
    arguments: Sequence[Any] = field(default=())

    def bound(self) -> Callable[[], Any]:
        function = getattr(importlib.import_module(self.module), self.function)
        return partial(function, *self.arguments, **self.keywords)


class FirstRun(NamedTuple):
    """Memory is in GB, on the host and the device together."""

    seconds: float
    memory: float  # beyond what the process held before
    whole_memory: float
    tests: Any  # the result's table of tests, if it has one


def start(root: Path, warm_up: Call) -> None:
    """Load the version in the folder `root`, and let it do a small job."""
    sys.path.insert(0, str(root))
    warnings.simplefilter("ignore")
    package = Path(importlib.import_module("ift_torch").__path__[0])
    if package.parent != root:
        raise RuntimeError(f"The package was loaded from {package}, and not from {root}.")
    warm_up.bound()()


def load(call: Call) -> None:
    _loaded[:] = [call.bound()]


def run_once() -> float:
    return seconds_of(_loaded[0])


def run_with_memory() -> FirstRun:
    # Memory that was freed earlier, but not handed back, would hide what the call needs.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process = psutil.Process()
    sizes = [process.memory_info().rss]
    is_done = threading.Event()

    def watch() -> None:
        while not is_done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    try:
        result = _loaded[0]()
    finally:
        seconds = time.perf_counter() - started
        is_done.set()
        watcher.join()
    on_device = torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0
    peak = max(sizes) + on_device
    return FirstRun(seconds, (peak - sizes[0]) / GB, peak / GB, getattr(result, "tests", None))


class _CallTimer(TorchFunctionMode):
    """Notes how long each call into PyTorch takes."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        started = time.perf_counter()
        value = func(*args, **(kwargs or {}))
        self.times.append(time.perf_counter() - started)
        return value


def host_seconds() -> tuple[float, float]:
    """The whole time, and what no GPU could shorten: all but the kernels.

    Both come from one run, less what timing its calls has cost. The difference between two runs
    would be mostly noise wherever the kernels take nearly all the time.
    """
    _keep_freed_memory()
    with _CallTimer() as timer:
        timed = run_once()
    in_calls = sum(timer.times)
    outside_calls = max(0, timed - in_calls - len(timer.times) * _cost_of_timing())
    launches = sum(min(seconds, LAUNCH_SECONDS) for seconds in timer.times)
    return outside_calls + in_calls, outside_calls + launches


def _cost_of_timing(n_calls: int = 5000) -> float:
    """The seconds that the timer adds to one call."""
    tensor = torch.zeros(1)

    def once() -> float:
        with _CallTimer() as timer:
            whole = seconds_of(lambda: [tensor.dim() for _ in range(n_calls)])
        return (whole - sum(timer.times)) / n_calls

    return min(once() for _ in range(5))


def _keep_freed_memory() -> None:
    """As PyTorch does on a GPU. Handing large blocks back would count as the host's time."""
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(M_MMAP_MAX, 0)
        library.mallopt(M_TRIM_THRESHOLD, -1)


def count_operations() -> Counter[str]:
    """Tensor `operations`, `views`, which launch no work, and `waits` for the device's values."""
    counts: Counter[str] = Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if func.overloadpacket.__name__ not in HANDING_TO_NUMPY:
                counts["views" if func.is_view else "operations"] += 1
            return func(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if getattr(func, "__name__", "") in WAITS:
                counts["waits"] += 1
            return func(*args, **(kwargs or {}))

    with Waits(), Operations():
        _loaded[0]()
    return counts


def share_of_time(functions: Sequence[str]) -> float:
    """The share of the call that is spent in some functions, each named as `module.function`."""
    spent: list[float] = []

    def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        value = function(*arguments, **keywords)
        spent.append(time.perf_counter() - started)
        return value

    with ExitStack() as patches:
        for name in functions:
            module, _, attribute = name.rpartition(".")
            function = getattr(importlib.import_module(module), attribute)
            patches.enter_context(mock.patch(name, partial(timed, function)))
        whole = run_once()
    return sum(spent) / whole


def seconds_of(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started
