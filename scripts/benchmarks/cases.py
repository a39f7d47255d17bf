"""The cases of the benchmark: one method for each part of its table."""

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ift_torch as ift
from benchmarks import data
from benchmarks.measuring import (
    Measurement,
    count_operations,
    host_seconds,
    in_own_process,
    measure,
    measure_command,
    median_seconds,
    share_of_time,
)
from benchmarks.peers import PEERS
from benchmarks.plain_algorithm import PlainTrees, glm_deviance

Make = Callable[[], data.Inputs]
PARTS = (
    "baseline",
    "country",
    "file",
    "categories",
    "draws",
    "command",
    "countries",
    "ability",
    "peers",
    "host",
    "large",
    "schools",
    "scaling",
    "busy",
    "logistic",
    "reading",
    "help",
)
CONSEQUENCES = {
    "ift_torch.trees.summary.findings": ("shrunken_effects", "threshold_ranges"),
    "ift_torch.trees.analysis": ("measure_impact",),
}


class Row(NamedTuple):
    case: str
    measured: Measurement | float
    reference: str
    outcome: str


def analysis(function: str, make: Make, options: dict[str, Any]) -> Callable[[], Any]:
    return partial(getattr(ift, function), **make(), **options)


def reader(module: str, function: str, path: Path, options: dict[str, Any]) -> Callable[[], Any]:
    return partial(getattr(import_module(module), function), path, **options)


def seconds_per_glm(inputs: data.Inputs, repeats: int) -> float:
    """One fit of the simplest candidate, two intercepts and a slope, on those who saw the item."""
    responses, covariates = inputs["responses"], inputs["covariates"]
    left = (covariates.iloc[:, 0] == covariates.iloc[0, 0]).to_numpy()
    design = np.column_stack([left, ~left, responses.sum(axis=1)]).astype(float)
    columns = [responses.iloc[:, j % responses.shape[1]].to_numpy(float) for j in range(repeats)]
    fits = iter([(np.minimum(y[~np.isnan(y)], 1), design[~np.isnan(y)]) for y in columns])
    return median_seconds(lambda: glm_deviance(*next(fits)), repeats)


class Benchmark:
    def __init__(self, arguments: argparse.Namespace, device: str, release: str | None) -> None:
        self.release = release
        self.arguments, self.device, self.scale = arguments, device, 10 if arguments.quick else 1

    def run(
        self,
        make: Make,
        function: str = "fit",
        repeats: int = 5,
        *,
        against: bool = True,
        **options: Any,
    ) -> Measurement:
        warm_up = partial(analysis, function, data.paper_example, {"device": self.device})
        prepare = partial(analysis, function, make, options | {"device": self.device})
        return measure(prepare, repeats, warm_up, self.release if against else None)

    def baseline(self) -> Iterator[Row]:
        small = ift.simulate(
            "three-covariates", 300, 10, 0.2, strength=2, discrimination=(0.8, 1.2)
        )
        plain, start = PlainTrees(small.responses, small.covariates, "udif"), time.perf_counter()
        steps = pd.DataFrame(plain.grow(0.05, 200, seed=0))
        seconds = time.perf_counter() - start
        fit = partial(
            ift.fit, small.responses, small.covariates, n_permutations=200, device=self.device
        )
        tests, exact = fit().tests, ["item", "variable", "n", "accepted"]
        same = steps[exact].to_numpy().tolist() == tests[exact].to_numpy().tolist()
        same = same and np.allclose(steps["statistic"], tests["statistic"], rtol=0, atol=1e-5)
        ours, reference = (
            median_seconds(fit, 9),
            f"statsmodels: {seconds:.1f} s, run in full ({plain.n_fits:,} fits)",
        )
        yield Row(
            "300 persons, 10 items, 200 draws",
            ours,
            reference,
            f"{seconds / ours:,.0f}x, {'the same' if same else 'OTHER'} trees",
        )
        inputs = data.paper_example()
        for kind in ("udif", "dif", "nudif"):
            run, per_fit = (
                self.run(data.paper_example, kind=kind, repeats=41),
                seconds_per_glm(inputs, 500),
            )
            n_fits = PlainTrees(inputs["responses"], inputs["covariates"], kind).count_fits(
                run.tests, 1000
            )
            reference = f"statsmodels: {n_fits * per_fit:.0f} s, extrapolated ({n_fits:,} fits)"
            yield Row(
                f"Paper's example, `{kind}`",
                run,
                reference,
                f"{n_fits * per_fit / run.seconds:,.0f}x",
            )

    def screening(self, case: str, make: Make) -> Iterator[Row]:
        plain, per_fit = self.run(make, "screen"), seconds_per_glm(make(), 300)
        counts = count_operations(analysis("screen", make, {"device": self.device}))
        outcome = (
            f"as long as {plain.seconds / per_fit:,.0f} GLM fits; {len(plain.tests)} tests; "
            f"{counts['operations']:,} operations, {counts['views']:,} views, {counts['waits']:,} host waits"
        )
        yield Row(
            f"`screen`, {case}", plain, f"statsmodels: {1000 * per_fit:.1f} ms for one GLM", outcome
        )
        share = in_own_process(
            share_of_time, partial(analysis, "screen", make, {"device": self.device}), CONSEQUENCES
        )
        yield Row(
            "Its shrinkage, ranges and impact",
            share * plain.seconds,
            "the rest of it",
            f"{share / (1 - share):.0%} more",
        )
        adjusted = self.run(make, "screen", 3, p_adjust="bh")
        outcome = f"{adjusted.seconds / plain.seconds:.1f}x the time, for {adjusted.tests['n_draws'].max():,} draws per test"
        yield Row('The same with `p_adjust="bh"`', adjusted, "without", outcome)
        if make is data.country:
            weighted = self.run(partial(data.country, n_replicates=80), "screen")
            yield Row(
                "The same with 80 replicate weights",
                weighted,
                "without",
                f"{weighted.seconds / plain.seconds:.1f}x the time",
            )

    def country(self) -> Iterator[Row]:
        yield from self.screening("a simulated country", data.country)

    def files(self) -> Iterator[tuple[str, Make]]:
        from ift_torch.files.scoring.item_guess import guess_items

        for path, names in zip(self.arguments.file, self.arguments.covariates, strict=True):
            covariates, clusters = names.split(","), self.arguments.clusters
            items = guess_items(ift.read_table(path), [*covariates, clusters or ""])
            yield f"`{Path(path).name}`", partial(data.from_file, path, items, covariates, clusters)

    def file(self) -> Iterator[Row]:
        for name, make in self.files():
            yield from self.screening(name, make)

    def categories(self) -> Iterator[Row]:
        cases: list[tuple[str, str, Callable[..., data.Inputs]]] = [
            ("Paper's example", "fit", data.paper_example),
            ("`screen`, 20,000 x 30 x 3", "screen", partial(data.long_sample, 20_000, 30, 3)),
        ]
        for case, function, make in cases:
            two, five = (self.run(partial(make, n_categories=n), function) for n in (2, 5))
            yield Row(
                f"{case}, five categories",
                five,
                f"{duration(two.seconds)} with two",
                f"{five.seconds / two.seconds:.1f}x the time",
            )

    def draws(self) -> Iterator[Row]:
        many = 100_000 // self.scale
        whole = self.run(data.paper_example, n_permutations=many)
        per_draw = f"{1e6 * whole.seconds / many / len(whole.tests):.1f} µs per draw"
        yield Row(f"Paper's example, {many:,} draws", whole, "", per_draw)
        if self.scale == 1:
            yield Row(
                "Three tests of a million draws, 1,200 persons",
                self.run(data.million_draws, repeats=3),
                "",
                "",
            )
        few, more = (
            self.run(data.paper_example, n_permutations=n, max_splits=1) for n in (many, 10 * many)
        )
        reference = f"{1e6 * few.seconds / many:.1f} µs per draw, {few.memory:.2f} GB at {many:,}"
        yield Row(
            f"One test of it, {10 * many:,} draws",
            more,
            reference,
            f"{1e5 * more.seconds / many:.1f} µs per draw, {more.memory:.2f} GB",
        )

    def countries(self) -> Iterator[Row]:
        run = self.run(partial(data.countries, 2000 // self.scale), "screen", 1)
        yield Row(
            f"`screen` by country, 40 x {2000 // self.scale:,} x 30",
            run,
            "",
            f"{len(run.tests)} tests",
        )
        run = self.run(partial(data.weak_dif, 300_000 // self.scale), repeats=3)
        yield Row(
            f"`fit`, {300_000 // self.scale:,} x 20 x 1, weak DIF",
            run,
            "",
            f"{len(run.tests)} tests",
        )

    def command(self) -> Iterator[Row]:
        """From the prompt to the written report."""
        arguments = self.arguments
        design = [
            f"--{name}={column}"
            for name in ("clusters", "weights")
            if (column := getattr(arguments, name))
        ]
        for path, covariates in zip(arguments.file, arguments.covariates, strict=True):
            words = [
                "screen",
                str(Path(path).resolve()),
                "--covariates",
                covariates,
                *design,
                "--device",
                self.device,
            ]
            run = measure_command(words, 5, self.release)
            yield Row(
                f"`ift-torch screen --out`, `{Path(path).name}`",
                run,
                "",
                "with imports, reading and the report",
            )

    def ability(self) -> Iterator[Row]:
        n = 1_000_000 // self.scale
        sizes: list[tuple[str, Make]] = [
            (f"{each:,} x 60 x 6", partial(data.long_sample, each)) for each in (n // 10, n)
        ]
        for case, make in (*self.files(), *sizes):
            by_sum, run = (
                self.run(make, "screen", 3, against=False, score_model=each)
                for each in ("sum", "irt")
            )
            outcome = f"{run.seconds / by_sum.seconds:.1f}x the time, {run.memory:.2f} GB"
            yield Row(
                f'`screen`, {case}, `score_model="irt"`',
                run,
                f"{duration(by_sum.seconds)} with the sum",
                outcome,
            )

    def peers(self) -> Iterator[Row]:
        for name, peer in PEERS.items():
            theirs = peer.seconds(self.arguments.rscript or ["Rscript"])
            if theirs is None:
                yield Row(peer.job, math.nan, f"skipped: Rscript does not have {name}", "")
                continue
            ours = self.run(peer.make, peer.function, against=False, **peer.options)
            yield Row(
                peer.job, ours, f"{name}: {duration(theirs)}", f"{theirs / ours.seconds:.0f}x"
            )

    def host(self) -> Iterator[Row]:
        """On the CPU with a GPU's budget, so that the batches are a GPU's."""
        cases: list[tuple[str, str, Make, dict[str, Any]]] = [
            ("three tests of a million draws", "fit", data.million_draws, {}),
            *((f"`screen`, {name}", "screen", make, {}) for name, make in self.files()),
            *(
                (f'`screen`, {name}, `p_adjust="bh"`', "screen", make, {"p_adjust": "bh"})
                for name, make in self.files()
            ),
            ("`screen` by country", "screen", partial(data.countries, 2000 // self.scale), {}),
            ("`fit`, weak DIF", "fit", partial(data.weak_dif, 300_000 // self.scale), {}),
            (
                "`screen`, a million persons",
                "screen",
                partial(data.long_sample, 10**6 // self.scale),
                {},
            ),
        ]
        warm_up = partial(analysis, "fit", data.paper_example, {"device": "cpu"})
        for case, function, make, options in cases:
            prepare = partial(
                analysis, function, make, options | {"device": "cpu", "memory_budget": 2**32}
            )
            whole, host = in_own_process(host_seconds, prepare, warm_up)
            bound = (
                f"a GPU could gain at most {whole / host:.1f}x: a bound, not a measurement of CUDA"
            )
            yield Row(f"The host's time, {case}", host, f"{duration(whole)} in all", bound)

    def large(self) -> Iterator[Row]:
        n = 1_000_000 // self.scale
        make = partial(data.long_sample, n)
        glm = seconds_per_glm(make(), 5)
        for function, max_splits in (("fit", 20), ("screen", None)):
            run = self.run(make, function, 3, max_splits=max_splits)
            outcome = f"{run.seconds / glm:.1f} GLM fits, {run.memory:.2f} GB"
            yield Row(
                f"`{function}`, {n:,} x 60 x 6",
                run,
                f"statsmodels: {glm:.2f} s for one GLM",
                outcome,
            )
        n = 600_000 // self.scale
        run = self.run(partial(data.with_replicates, n, 80), "screen", 1)
        yield Row(f"`screen`, {n:,} x 6 x 2, 80 replicate weights", run, "", f"{run.memory:.2f} GB")

    def schools(self) -> Iterator[Row]:
        n = 200_000 // self.scale
        plain, run = (
            self.run(partial(data.long_sample, n, 20, 3, school_size=size), "screen")
            for size in (0, 25)
        )
        outcome = f"{run.seconds / plain.seconds:.1f}x the time"
        yield Row(
            f"`screen`, {n:,} x 20 x 3, in schools of 25",
            run,
            f"{duration(plain.seconds)} without schools",
            outcome,
        )

    def scaling(self) -> Iterator[Row]:
        n = 100_000 // self.scale
        base = self.run(partial(data.long_sample, n, 24, 6), max_splits=4)
        for what, shape, splits in (
            ("persons", (10 * n, 24, 6), 4),
            ("items and splits", (n, 240, 6), 40),
            ("covariates", (n, 24, 60), 4),
        ):
            # At 60 covariates the default alpha would be out of reach of 1,000 draws.
            run = self.run(partial(data.long_sample, *shape), max_splits=splits, alpha=0.1)
            reference = (
                f"{duration(base.seconds)}, {base.memory:.2f} GB at {n:,} x 24 x 6, 4 splits"
            )
            yield Row(
                f"Ten times the {what}",
                run,
                reference,
                f"{run.seconds / base.seconds:.1f}x the time, {run.memory:.2f} GB",
            )

    def busy(self) -> Iterator[Row]:
        quiet = self.run(data.paper_example, repeats=15)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                run = self.run(data.paper_example, repeats=15)
            finally:
                other.kill()
        outcome = f"{run.seconds / quiet.seconds:.1f}x the time"
        yield Row(
            "Paper's example, beside a busy program",
            run,
            f"{duration(quiet.seconds)} alone",
            outcome,
        )

    def logistic(self) -> Iterator[Row]:
        n = 100_000 // self.scale
        run, (responses, covariates) = (
            self.run(partial(data.long_sample, n), "logistic_dif", 1),
            data.long_sample(n).values(),
        )
        design = np.column_stack([np.ones(n), responses.sum(axis=1), covariates]).astype(float)
        loop = median_seconds(
            lambda: [
                glm_deviance(y, x)
                for y in responses.to_numpy(float).T
                for x in (design[:, :2], design)
            ],
            1,
        )
        yield Row(
            f"`logistic_dif`, {n:,} x 60 x 6",
            run,
            f"statsmodels: {loop:.1f} s, run in full",
            f"{loop / run.seconds:.0f}x",
        )

    def reading(self) -> Iterator[Row]:
        n, forty = 1_000_000 // self.scale, [f"v{column}" for column in range(0, 2000, 50)]
        spss = "pyreadstat", "read_sav"
        cases: list[tuple[str, Callable[[Path], object], tuple[str, str], list[str] | None]] = [
            (
                f"CSV, {n:,} x 66",
                partial(data.write_csv, n_persons=n),
                ("pandas", "read_csv"),
                None,
            ),
            (
                "SPSS, 2,000 x 500, all labelled",
                partial(data.write_spss, n_persons=2000, n_columns=500),
                spss,
                None,
            ),
            (
                "SPSS, 2,000 x 2,000, all labelled",
                partial(data.write_spss, n_persons=2000, n_columns=2000),
                spss,
                None,
            ),
            (
                f"SPSS, {n // 50:,} x 2,000, 40 used",
                partial(data.write_spss, n_persons=n // 50, n_columns=2000),
                spss,
                forty,
            ),
        ]
        for name in self.arguments.rdata:
            cases.append(
                (f"`{Path(name).name}`", partial(shutil.copy, name), ("rdata", "read_rda"), None)
            )
        for case, write, (module, function), columns in cases:
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, "data"))
                theirs = measure(
                    partial(
                        reader,
                        module,
                        function,
                        path,
                        {} if module == "rdata" else {"usecols": columns},
                    )
                )
                ours = measure(
                    partial(reader, "ift_torch", "read_table", path, {"columns": columns}),
                    release=self.release,
                )
            reference = f"{module}: {duration(theirs.seconds)}, {theirs.memory:.2f} GB"
            yield Row(
                f"Reading {case}",
                ours,
                reference,
                f"{ours.seconds / theirs.seconds:.1f}x the time, {ours.memory:.2f} GB",
            )

    def help(self) -> Iterator[Row]:
        command = [sys.executable, "-X", "importtime", "-m", "ift_torch", "--help"]
        run = partial(subprocess.run, command, capture_output=True, text=True, check=True)
        heavy = {line.rpartition("|")[2].strip() for line in run().stderr.splitlines()} & {
            "torch",
            "pandas",
        }
        yield Row(
            "`ift-torch --help`",
            median_seconds(run, 5),
            "",
            f"imports {' and '.join(sorted(heavy)) or 'neither torch nor pandas'}",
        )


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    return f"{1000 * seconds:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
