"""Time, memory and tensor operations of one call, for the benchmark."""

import ctypes
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GB = 2**30
SPAWN = multiprocessing.get_context("spawn")
LAUNCH_SECONDS = 5e-6
ON_THE_HOST = {
    "detach",
    "lift_fresh",
    "resolve_conj",
    "resolve_neg",
}  # the hand-over to and from NumPy
WAITS = {"numpy", "item", "tolist", "nonzero", "__int__", "__bool__", "__float__"}
_CALLS: list[Callable[[], Any]] = []  # the one that this process has prepared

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
    if release is None:
        return in_own_process(_measure_here, prepare, repeats, warm_up)
    # Both stay warm in a process each and take turns, so that the machine's moods fall on both alike.
    with ProcessPoolExecutor(1, SPAWN) as ours, ProcessPoolExecutor(1, SPAWN) as theirs:
        first = ours.submit(_measure_here, prepare, 0, warm_up).result()
        sys.path.insert(0, release)  # a new process inherits the path
        try:
            second = theirs.submit(_measure_here, prepare, 0, warm_up).result()
        finally:
            sys.path.remove(release)
        rounds = [
            [pool.submit(_once_more).result() for pool in (ours, theirs)] for _ in range(repeats)
        ]
    own, other = map(statistics.median, zip(*rounds, strict=True))
    return first._replace(seconds=own, released=second._replace(seconds=other))


def measure_command(words: Sequence[str], repeats: int, release: str | None) -> Measurement:
    """`ift-torch` with `--out`. The versions take turns, after one run each that fills the caches."""
    roots = [str(Path(__file__).parents[2]), *[release or ""] * bool(release)]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package is compiled
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ift_torch", *words, "--out", folder]
        run = partial(subprocess.run, command, env=environment, capture_output=True, check=True)
        runs = [partial(run, cwd=root) for root in roots]
        _, *rounds = ([median_seconds(run, 1) for run in runs] for _ in range(1 + repeats))
    ours, *theirs = (
        Measurement(statistics.median(times), 0.0, None) for times in zip(*rounds, strict=True)
    )
    return ours._replace(released=next(iter(theirs), None))


def share_of_time(prepare: Prepare, functions: Mapping[str, Sequence[str]]) -> float:
    """Of a warm call, the share that is spent in some functions, given by the module that calls them."""
    warnings.simplefilter("ignore")
    call, spent = prepare(), list[float]()
    call()

    def timed(function: Callable[..., Any], *arguments: Any) -> Any:
        start, value = time.perf_counter(), function(*arguments)
        spent.append(time.perf_counter() - start)
        return value

    for name, own in functions.items():
        for function in own:
            setattr(
                sys.modules[name], function, partial(timed, getattr(sys.modules[name], function))
            )
    whole = sum(median_seconds(call, 1) for _ in range(3))
    return sum(spent) / whole


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(function, *arguments).result()


def host_seconds(prepare: Prepare, warm_up: Prepare) -> tuple[float, float]:
    """The whole time, and the part that no GPU could shorten: all outside tensor operations, and their launches."""
    warnings.simplefilter("ignore")
    warm_up()()
    call = prepare()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        whole = median_seconds(call, 1)
    events = sorted(
        (each.start_ns(), -each.end_ns()) for each in profile.profiler.kineto_results.events()
    )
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
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if func.overloadpacket.__name__ not in ON_THE_HOST:
                counts["views" if func.is_view else "operations"] += 1
            return func(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts["waits"] += getattr(func, "__name__", "") in WAITS
            return func(*args, **(kwargs or {}))

    with Waits(), Operations():
        call()
    return counts


def _once_more() -> float:
    return median_seconds(_CALLS[-1], 1)


def _measure_here(prepare: Prepare, repeats: int, warm_up: Prepare | None) -> Measurement:
    warnings.simplefilter("ignore")
    if warm_up:
        warm_up()()
    _CALLS.append(call := prepare())
    with suppress(
        OSError, AttributeError
    ):  # memory that the simulation freed must not hide the call's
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
    return Measurement(
        median_seconds(call, repeats) if repeats else 0.0,
        (max(sizes) - sizes[0] + on_device) / GB,
        tests,
    )
