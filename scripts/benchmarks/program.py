"""Cases about the program as a whole: its command, its readers, and the host's share."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import data, draws
from benchmarks.assessments import given_files
from benchmarks.bench import ROOT, Bench, Measurement, Row, as_long, duration
from benchmarks.worker import Call


class Reading(NamedTuple):
    """A file to be read by us, and by the library beneath."""

    case: str
    write: Callable[[Path], object]
    module: str
    function: str
    columns: list[str] | None = None


def command(bench: Bench) -> Iterator[Row]:
    arguments = bench.arguments
    options = ["--device", bench.device]
    if arguments.clusters:
        options += ["--clusters", arguments.clusters]
    if arguments.weights:
        options += ["--weights", arguments.weights]
    for name, covariates in zip(arguments.file, arguments.covariates, strict=True):
        path = Path(name).resolve()
        for name_of_command in ("review", "screen"):
            words = [name_of_command, str(path), "--covariates", covariates, *options]
            # Releases before 0.5.0 lack `review`.
            run = bench.measure_command(words, against=name_of_command != "review")
            outcome = "with imports, reading and the report"
            yield Row(f"`ift-torch {name_of_command} --out`, `{path.name}`", run, outcome=outcome)


def host(bench: Bench) -> Iterator[Row]:
    cases = [("three long tests", draws.three_long_tests(bench))]
    for name, inputs in given_files(bench):
        cases.append((f"`screen`, {name}", bench.call("screen", inputs)))
        cases.append(("the same with `bh`", bench.call("screen", inputs, p_adjust="bh")))
    n_persons = bench.size(10**6)
    cases += [
        draws.by_country(bench),
        draws.with_weak_dif(bench),
        (f"`screen`, {n_persons:,} persons", bench.call("screen", data.long_sample(n_persons))),
    ]
    for case, call in cases:
        on_host, whole = bench.measure_host(call, against=False)
        bound = f"a GPU could gain at most {whole / on_host.seconds:.1f}x"
        yield Row(f"The host's time, {case}", on_host, f"{duration(whole)} in all", bound)


def busy(bench: Bench) -> Iterator[Row]:
    quiet = bench.run("fit", data.paper_example(), against=False)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            run = bench.run("fit", data.paper_example())
        finally:
            other.kill()
    reference = f"{duration(quiet.seconds)} alone"
    yield Row("Paper's example, beside a busy program", run, reference, as_long(run, quiet))


def reading(bench: Bench) -> Iterator[Row]:
    for case, write, module, function, columns in _readings(bench):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            write(path)
            options = {} if columns is None else {"usecols": columns}
            theirs = bench.measure(Call(function, options, module, [path]), against=False)
            ours = bench.measure(Call("read_table", {"columns": columns}, arguments=[path]))
        reference = f"{module}: {duration(theirs.seconds)}, {theirs.memory:.2f} GB"
        outcome = f"{as_long(ours, theirs)}, {ours.memory:.2f} GB"
        yield Row(f"Reading {case}", ours, reference, outcome)


def asking_for_help(bench: Bench) -> Iterator[Row]:
    words = [sys.executable, "-X", "importtime", "-m", "ift_torch", "--help"]
    run = partial(subprocess.run, words, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run().stderr.splitlines()}
    heavy = " and ".join(sorted(imported & {"torch", "pandas"})) or "neither torch nor pandas"
    measured = Measurement(bench.median_seconds(run, 5))
    yield Row("`ift-torch --help`", measured, outcome=f"imports {heavy}")


def _readings(bench: Bench) -> Iterator[Reading]:
    n_persons = bench.size(1_000_000)
    write = partial(data.write_csv, n_persons=n_persons)
    yield Reading(f"CSV, {n_persons:,} x 66", write, "pandas", "read_csv")

    n_columns = bench.size(2000)
    some = [f"v{column}" for column in range(0, n_columns, 50)]
    for n_rows, columns in ((2000, None), (bench.size(20_000), some)):
        write = partial(data.write_spss, n_persons=n_rows, n_columns=n_columns)
        used = "all" if columns is None else len(columns)
        case = f"SPSS, {n_rows:,} x {n_columns:,} with labels, {used} used"
        yield Reading(case, write, "pyreadstat", "read_sav", columns)

    for name in bench.arguments.rdata:
        yield Reading(f"`{Path(name).name}`", partial(shutil.copy, name), "rdata", "read_rda")
