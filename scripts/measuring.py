"""Time, memory and tensor operations of one call, for the benchmark."""

import ctypes
import multiprocessing
import statistics
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GB = 2**30
LAUNCH_SECONDS = 5e-6
ON_THE_HOST = {"detach", "lift_fresh", "resolve_conj", "resolve_neg"}  # the hand-over to and from NumPy
WAITS = {"numpy", "item", "tolist", "nonzero", "__int__", "__bool__", "__float__"}

Prepare = Callable[[], Callable[[], Any]]
"""Makes the input, and returns the call to measure. It must be picklable."""


class Measurement(NamedTuple):
    seconds: float
    memory: float  # GB, on the host and the device together
    tests: Any  # the result's table, if it has one
    released: "Measurement | None" = None  # the same by an earlier release


def measure(
    prepare: Prepare, repeats: int = 5, warm_up: Prepare | None = None, release: str | None = None
) -> Measurement:
    """The first call gives the memory, and the others the median time. `release` is a folder with another version."""
    ours = in_own_process(_measure_here, prepare, repeats, warm_up)
    if release is None:
        return ours
    sys.path.insert(0, release)  # a new process inherits the path
    try:
        return ours._replace(released=in_own_process(_measure_here, prepare, repeats, warm_up))
    finally:
        sys.path.remove(release)


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def host_seconds(prepare: Prepare, warm_up: Prepare) -> tuple[float, float]:
    """The whole time, and the part that no GPU could shorten: all outside tensor operations, and their launches."""
    warnings.simplefilter("ignore")
    warm_up()()
    call = prepare()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        whole = median_seconds(call, 1)
    events = sorted((each.start_ns(), -each.end_ns()) for each in profile.profiler.kineto_results.events())
    inside = finished = 0
    for start, minus_end in events:
        if start >= finished:  # and not a part of another operation
            inside, finished = inside - minus_end - start, -minus_end
    return whole, whole - inside / 1e9 + LAUNCH_SECONDS * count_operations(call)["operations"]


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def count_operations(call: Callable[[], object]) -> Counter[str]:
    """The tensor `operations`, the `views`, which launch no work, and the `waits` for a value from the device."""
    counts: Counter[str] = Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if func.overloadpacket.__name__ not in ON_THE_HOST:
                counts["views" if func.is_view else "operations"] += 1
            return func(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            counts["waits"] += getattr(func, "__name__", "") in WAITS
            return func(*args, **(kwargs or {}))

    with Waits(), Operations():
        call()
    return counts


def _measure_here(prepare: Prepare, repeats: int, warm_up: Prepare | None) -> Measurement:
    warnings.simplefilter("ignore")
    if warm_up:
        warm_up()()
    call = prepare()
    with suppress(OSError, AttributeError):  # memory that the simulation freed must not hide the call's
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    tests = getattr(call(), "tests", None)
    done.set()
    watcher.join()
    on_device = torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0
    return Measurement(median_seconds(call, repeats), (max(sizes) - sizes[0] + on_device) / GB, tests)
