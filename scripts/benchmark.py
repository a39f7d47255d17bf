"""Measure speed and memory, as ratios to statsmodels in the same run. Prints Markdown tables.

Each case runs in a process of its own, warm, and reports its median time. Memory is the peak beyond what the
process held with the input loaded.
"""

import argparse
import ctypes
import multiprocessing
import platform
import statistics
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import statsmodels
import torch
from plain_algorithm import PlainTrees, glm_deviance

import ift_torch as ift
from ift_torch.cli.demo import DEMO_SEED

GB = 2**30
Data = tuple[pd.DataFrame, pd.DataFrame]


class Measurement(NamedTuple):
    seconds: float
    memory: float  # GB, on the host and the device together
    tests: Any  # the result's table, if it has one


class Row(NamedTuple):
    case: str
    time: str
    reference: str
    outcome: str
    target: str
    met: bool


def paper_example() -> Data:
    data = ift.simulate("interaction", seed=DEMO_SEED)
    return data.responses, data.covariates


def from_file(path: str, covariates: list[str]) -> Data:
    table = ift.read_table(path)
    return table.drop(columns=covariates), table[covariates]


def assessment(n_persons: int, n_items: int = 60, n_covariates: int = 6) -> Data:
    """Binary, ordinal and continuous covariates in turn. Ten items have DIF, on all three kinds."""

    def covariates(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        draws = (
            lambda: generator.integers(0, 2, n),
            lambda: generator.integers(1, 7, n),
            lambda: generator.normal(size=n),
        )
        return {f"x{j}": draws[j % 3]() for j in range(n_covariates)}

    def shift(item: int) -> Callable[[pd.DataFrame], Any]:
        return lambda x: (-1) ** item * 0.8 * (x[f"x{item % 6}"] > (0, 3, 0)[item % 3])

    shifts = {item: shift(item) for item in range(10)}
    data = ift.simulate(
        "custom", n_persons, n_items, covariates=covariates, difficulty_shifts=shifts, discrimination=(0.8, 1.2)
    )
    return data.responses, data.covariates


def _measure_here(make: Callable[[], Data], function: str, options: dict[str, Any], repeats: int) -> Measurement:
    warnings.simplefilter("ignore")
    call, data, cuda = getattr(ift, function), make(), options["device"].startswith("cuda")
    call(*paper_example(), device=options["device"])
    with suppress(OSError, AttributeError):  # memory that the simulation freed must not hide the fit's
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    result = call(*data, **options)
    done.set()
    watcher.join()
    memory = max(sizes) - sizes[0] + (torch.cuda.max_memory_allocated(options["device"]) if cuda else 0)
    seconds = median_seconds(lambda: call(*data, **options), repeats)
    return Measurement(seconds, memory / GB, getattr(result, "tests", None))


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def seconds_per_glm(data: Data, repeats: int) -> float:
    """One fit of the simplest candidate: two intercepts and a slope."""
    responses, covariates = data
    left = (covariates.iloc[:, 0] == covariates.iloc[0, 0]).to_numpy()
    design = np.column_stack([left, ~left, responses.sum(axis=1)]).astype(float)
    columns = iter([responses.iloc[:, j % responses.shape[1]].to_numpy(float) for j in range(repeats)])
    return median_seconds(lambda: glm_deviance(next(columns), design), repeats)


class Benchmark:
    def __init__(self, device: str, scale: int) -> None:
        self.device, self.scale = device, scale

    def measure(self, make: Callable[[], Data], function: str = "fit", repeats: int = 3, **options: Any) -> Measurement:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure_here, make, function, options | {"device": self.device}, repeats).result()

    def full_baseline(self) -> Iterator[Row]:
        data = ift.simulate("three-covariates", 300, 10, 0.2, strength=2, discrimination=(0.8, 1.2))
        plain, start = PlainTrees(data.responses, data.covariates, "udif"), time.perf_counter()
        steps = pd.DataFrame(plain.grow(0.05, 200, seed=0))
        seconds = time.perf_counter() - start
        fit = partial(ift.fit, data.responses, data.covariates, n_permutations=200, device=self.device)
        tests, exact = fit().tests, ["item", "variable", "n", "accepted"]
        same = steps[exact].to_numpy().tolist() == tests[exact].to_numpy().tolist()
        same = same and np.allclose(steps["statistic"], tests["statistic"], rtol=0, atol=1e-5)
        same = same and PlainTrees(data.responses, data.covariates, "udif").count_fits(tests, 200) == plain.n_fits
        ours = median_seconds(fit, 9)
        outcome = f"{seconds / ours:,.0f}x, {'the same' if same else 'OTHER'} trees"
        reference = f"{seconds:.1f} s, run in full ({plain.n_fits:,} fits)"
        yield Row("300 persons, 10 items, 200 draws", _time(ours), reference, outcome, "the same trees", same)

    def against_baseline(self, case: str, make: Callable[[], Data], kind: str, target: int) -> Iterator[Row]:
        ours = self.measure(make, kind=kind, repeats=15)
        n_fits = PlainTrees(*make(), kind).count_fits(ours.tests, 1000)
        per_fit = seconds_per_glm(make(), 500)
        reference = f"{n_fits * per_fit:.0f} s, extrapolated ({n_fits:,} fits at {1000 * per_fit:.2f} ms)"
        ratio = n_fits * per_fit / ours.seconds
        yield Row(
            f"{case}, `{kind}`", _time(ours.seconds), reference, f"{ratio:,.0f}x", f"{target:,}x", ratio >= target
        )

    def many_draws(self) -> Iterator[Row]:
        many = 100_000 // self.scale
        runs = [
            self.measure(paper_example, n_permutations=n, repeats=repeats) for n, repeats in ((1000, 15), (many, 1))
        ]
        few, each = (1e6 * run.seconds / n / len(run.tests) for run, n in zip(runs, (1000, many), strict=True))
        more = runs[1].memory - runs[0].memory
        yield Row(
            f"Paper's example, {many:,} draws",
            _time(runs[1].seconds),
            f"{few:.1f} µs per draw at 1,000",
            f"{each:.1f} µs per draw, {more:+.2f} GB",
            "no slower per draw, under +1 GB",
            each <= few and more < 1,
        )

    def large(self) -> Iterator[Row]:
        n = 1_000_000 // self.scale
        make = partial(assessment, n)
        glm = seconds_per_glm(make(), 5)
        for function, options, fits, limit in (("fit", {"max_splits": 20}, 10, 2), ("screen", {}, 30, 3)):
            run = self.measure(make, function, 1, **options)
            yield Row(
                f"`{function}`, {n:,} persons, 60 items, 6 covariates",
                _time(run.seconds),
                f"{glm:.2f} s for one GLM",
                f"{run.seconds / glm:.1f} GLM fits, {run.memory:.2f} GB",
                f"{fits} fits, {limit} GB",
                run.seconds <= fits * glm and run.memory < limit,
            )

    def scaling(self) -> Iterator[Row]:
        n = 100_000 // self.scale
        base = self.measure(partial(assessment, n, 20, 6), max_splits=10)
        for what, shape in (("persons", (10 * n, 20, 6)), ("items", (n, 200, 6)), ("covariates", (n, 20, 60))):
            # At 60 covariates the default alpha would be out of reach of 1,000 draws.
            run = self.measure(partial(assessment, *shape), max_splits=10, alpha=0.1)
            slower, larger = run.seconds / base.seconds, run.memory / base.memory
            yield Row(
                f"Ten times the {what}, 10 splits",
                _time(run.seconds),
                f"{_time(base.seconds)}, {base.memory:.2f} GB at {n:,} x 20 x 6",
                f"{slower:.1f}x the time, {larger:.1f}x the memory",
                "about 10x at most",
                max(slower, larger) <= 11,
            )

    def logistic(self) -> Iterator[Row]:
        n = 100_000 // self.scale
        small, large = (self.measure(partial(assessment, size), "logistic_dif", 1) for size in (n, 10 * n))
        responses, covariates = assessment(n)
        design = np.column_stack([np.ones(n), responses.sum(axis=1), covariates]).astype(float)
        loop = median_seconds(
            lambda: [glm_deviance(y, x) for y in responses.to_numpy(float).T for x in (design[:, :2], design)], 1
        )
        ratio, case = loop / small.seconds, "`logistic_dif`, {:,} persons, 60 items"
        yield Row(case.format(n), _time(small.seconds), f"{loop:.1f} s, run in full", f"{ratio:.0f}x", "5x", ratio >= 5)
        reference = f"{small.memory:.2f} GB at {n:,}"
        yield Row(
            case.format(10 * n), _time(large.seconds), reference, f"{large.memory:.2f} GB", "2 GB", large.memory < 2
        )

    def help(self) -> Iterator[Row]:
        command = [sys.executable, "-X", "importtime", "-m", "ift_torch", "--help"]
        run = partial(subprocess.run, command, capture_output=True, text=True, check=True)
        heavy = {line.rpartition("|")[2].strip() for line in run().stderr.splitlines()} & {"torch", "pandas"}
        outcome = f"imports {' and '.join(sorted(heavy)) or 'neither'}"
        yield Row(
            "`ift-torch --help`", _time(median_seconds(run, 5)), "", outcome, "neither torch nor pandas", not heavy
        )


def _time(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def hardware(device: str) -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    return (
        f"Device `{device}`: {processor}, {torch.get_num_threads()} threads{gpu}. Python {platform.python_version()}, "
        f"PyTorch {torch.__version__}, NumPy {np.__version__}, statsmodels {statsmodels.__version__}."
    )


def main() -> None:
    parts = ("full_baseline", "paper", "file", "many_draws", "large", "scaling", "logistic", "help")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--file", help="also time this file, whose other columns must all be items")
    parser.add_argument("--covariates", help="the file's covariates, such as gender,age")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="a tenth of the persons and draws in the large cases")
    arguments = parser.parse_args()
    if bool(arguments.file) != bool(arguments.covariates):
        parser.error("--file and --covariates go together")
    warnings.simplefilter("ignore")
    try:
        device = ift.fit(*paper_example(), device=arguments.device, max_splits=0)._record.device
    except ift.InputError as error:
        parser.error(str(error))
    benchmark = Benchmark(device if arguments.device == "auto" else arguments.device, 10 if arguments.quick else 1)

    def rows(part: str) -> Iterator[Row]:
        if part == "paper":
            for kind, target in (("udif", 1000), ("dif", 500), ("nudif", 500)):
                yield from benchmark.against_baseline("Paper's example", paper_example, kind, target)
        elif part != "file":
            yield from getattr(benchmark, part)()
        elif arguments.file:
            make = partial(from_file, arguments.file, arguments.covariates.split(","))
            yield from benchmark.against_baseline(f"`{Path(arguments.file).name}`", make, "udif", 1000)

    print(hardware(benchmark.device), "\n\n| Case | Time | Reference | Outcome | Target | Met |\n" + "|---" * 6 + "|")
    for part in arguments.only:
        for row in rows(part):
            print("| " + " | ".join([*row[:-1], "yes" if row.met else "**no**"]) + " |", flush=True)


if __name__ == "__main__":
    main()
