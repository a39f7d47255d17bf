"""Measuring a call in this version and in another one, and the rows of the benchmark's table."""

import argparse
import math
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

import ift_torch as ift
from benchmarks import data, worker
from benchmarks.worker import Call, seconds_of

ROOT = Path(__file__).resolve().parents[2]
SECONDS_PER_CASE = 5.0  # for each version; a call is repeated until about so much has passed
MOST_REPEATS = 41
QUICK_DIVISOR = 100


class Measurement(NamedTuple):
    """Memory is in GB: see `worker.FirstRun`."""

    seconds: float
    memory: float = 0.0
    whole_memory: float = 0.0
    tests: Any = None
    other: "Measurement | None" = None  # the same by the other version


class Row(NamedTuple):
    """A line of the table: what was measured, what it is compared with, and how they compare."""

    case: str
    measured: Measurement
    reference: str = ""
    outcome: str = ""


class Bench(ExitStack):
    """Measures calls, each in fresh processes. Only a quick run keeps its processes."""

    def __init__(self, arguments: argparse.Namespace, other: Path | None) -> None:
        super().__init__()
        self.arguments = arguments
        self.device = arguments.device
        self.is_quick = arguments.quick
        self.roots = [ROOT] if other is None else [ROOT, other]
        self._kept_workers: list[Executor] = []

    def __enter__(self) -> Self:
        if self.is_quick:
            self._kept_workers = self._start_workers(self, self.roots)
        return self

    def size(self, full: int, least: int = 1) -> int:
        """A number of persons or draws, which is much smaller in a quick run."""
        return max(least, full // QUICK_DIVISOR) if self.is_quick else full

    def call(self, function: str, inputs: data.Inputs, **options: Any) -> Call:
        """A call of one of the package's functions, on the benchmark's device."""
        return Call(function, {"device": self.device, **inputs, **options})

    def run(
        self, function: str, inputs: data.Inputs, *, against: bool = True, **options: Any
    ) -> Measurement:
        return self.measure(self.call(function, inputs, **options), against=against)

    def measure(self, call: Call, *, against: bool = True) -> Measurement:
        """The first run gives the memory, and the others the median time. A long call runs once."""
        with self.workers(call, against=against) as workers:
            firsts = [process.submit(worker.run_with_memory).result() for process in workers]
            n_repeats = self._repeats(max(first.seconds for first in firsts))
            # The versions take turns, so that a change in the machine's speed falls on both alike.
            rounds = [
                [process.submit(worker.run_once).result() for process in workers]
                for _ in range(n_repeats)
            ]
        times = np.median(rounds or [[first.seconds for first in firsts]], axis=0)
        return _paired(
            [Measurement(time, *run[1:]) for time, run in zip(times, firsts, strict=True)]
        )

    def measure_host(self, call: Call, *, against: bool) -> tuple[Measurement, float]:
        """The host's time, and our whole time. The call runs on the CPU with a GPU's budget."""
        with self.workers(_with_a_gpus_budget(call), against=against) as workers:
            times = [process.submit(worker.host_seconds).result() for process in workers]
        return _paired([Measurement(host) for _, host in times]), times[0][0]

    def count_operations(self, call: Call) -> list[Counter[str]]:
        """For each version, at a GPU's budget."""
        with self.workers(_with_a_gpus_budget(call), against=True) as workers:
            return [process.submit(worker.count_operations).result() for process in workers]

    def measure_command(self, words: Sequence[str], *, against: bool) -> Measurement:
        """`ift-torch` with `--out`, from the start of Python to its end."""
        # An installed package is compiled, so this one may be too.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        roots = self.roots if against else self.roots[:1]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "ift_torch", *words, "--out", folder]
            run = partial(subprocess.run, command, env=environment, capture_output=True, check=True)
            rounds = [
                [seconds_of(partial(run, cwd=root)) for root in roots]
                for _ in range(1 if self.is_quick else 4)
            ]
        # The first round fills the caches.
        return _paired([Measurement(time) for time in np.median(rounds[1:] or rounds, axis=0)])

    def median_seconds(self, action: Callable[[], object], n_repeats: int) -> float:
        """Of an action in this process."""
        return statistics.median(seconds_of(action) for _ in range(self.size(n_repeats)))

    @contextmanager
    def workers(self, call: Call, *, against: bool = False) -> Iterator[list[Executor]]:
        """A warm process with the call loaded, and one of the other version if that is wanted."""
        roots = self.roots if against else self.roots[:1]
        with ExitStack() as stack:
            workers = self._kept_workers[: len(roots)] or self._start_workers(stack, roots)
            for process in workers:
                process.submit(worker.load, call).result()
            yield workers

    def header(self) -> str:
        columns = ["Case", "Time", "Reference", "Outcome"]
        if self.arguments.against:
            columns.append(f"Against {self.arguments.against}")
        return f"{_table_line(columns)}\n{_table_line(['---'] * len(columns))}"

    def line(self, row: Row) -> str:
        cells = [row.case, duration(row.measured.seconds), row.reference, row.outcome]
        if self.arguments.against:
            cells.append(_comparison(row.measured))
        return _table_line(cells)

    def _start_workers(self, stack: ExitStack, roots: Sequence[Path]) -> list[Executor]:
        warm_up = self.call("screen", data.paper_example())
        spawn = multiprocessing.get_context("spawn")
        workers: list[Executor] = [
            stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in roots
        ]
        starting = [
            process.submit(worker.start, root, warm_up)
            for process, root in zip(workers, roots, strict=True)
        ]
        for future in starting:
            future.result()
        return workers

    def _repeats(self, seconds: float) -> int:
        if self.is_quick or seconds > 2 * SECONDS_PER_CASE:
            return 0
        return min(MOST_REPEATS, max(3, round(SECONDS_PER_CASE / seconds)))


def hardware(device: str) -> str:
    """A sentence on the machine. It raises `InputError` if the device cannot be used."""
    device_type = ift.fit(**data.paper_example(), device=device, max_splits=0).device
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        after_label = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = after_label.splitlines()[0].strip("\t :")
    parts = [processor, f"{torch.get_num_threads()} threads"]
    if device_type.startswith("cuda"):
        parts.append(torch.cuda.get_device_name(None if device == "auto" else device))
    return (
        f"Device `{device_type}`: {', '.join(parts)}. Python {platform.python_version()}, "
        f"PyTorch {torch.__version__}, NumPy {np.__version__}."
    )


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    return f"{1000 * seconds:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def as_long(measured: Measurement, base: Measurement) -> str:
    return f"{measured.seconds / base.seconds:.1f}x the time"


def as_fast(measured: Measurement, their_seconds: float) -> str:
    return f"{their_seconds / measured.seconds:,.0f}x as fast"


def _with_a_gpus_budget(call: Call) -> Call:
    return Call(call.function, {**call.keywords, "device": "cpu", "memory_budget": 2**32})


def _paired(by_version: Sequence[Measurement]) -> Measurement:
    ours, *others = by_version
    return ours._replace(other=others[0]) if others else ours


def _comparison(ours: Measurement) -> str:
    if ours.other is None:
        return ""
    speed = f"{ours.other.seconds / ours.seconds:.2f}x as fast"
    if not ours.whole_memory:
        return speed
    return f"{speed}, {ours.memory:.2f} GB for {ours.other.memory:.2f}"


def _table_line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
