"""Measure speed and memory, as ratios within one run. Prints a Markdown table.

Each case runs in a process of its own, warm, and reports its median time. Memory is the peak beyond what the
process held with the input loaded.
"""

import argparse
import platform
import subprocess
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import statsmodels
import torch
from benchmarks import data
from benchmarks.cases import PARTS, Benchmark, Row, duration
from benchmarks.measuring import Measurement

import ift_torch as ift


def _cells(row: Row) -> list[str]:
    ours, against = row.measured, ""
    if isinstance(ours, Measurement) and (theirs := ours.released):
        against = f"{theirs.seconds / ours.seconds:.2f}x as fast"
        against += f", {ours.memory:.2f} GB for {theirs.memory:.2f}" * bool(ours.memory)
    return [
        row.case,
        duration(ours.seconds if isinstance(ours, Measurement) else ours),
        row.reference,
        row.outcome,
        against,
    ]


def _exported(commit: str, folder: str) -> str:
    root = Path(__file__).parents[1]
    archive = subprocess.run(
        ["git", "archive", commit, "ift_torch"], cwd=root, stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    return folder


def hardware(device: str) -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
        )
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    return (
        f"Device `{device}`: {processor}, {torch.get_num_threads()} threads{gpu}. Python {platform.python_version()}, "
        f"PyTorch {torch.__version__}, NumPy {np.__version__}, statsmodels {statsmodels.__version__}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--against", metavar="COMMIT", help="measure that version too, and give the ratios"
    )
    parser.add_argument(
        "--file", action="append", default=[], help="also screen this file; may be repeated"
    )
    parser.add_argument(
        "--covariates",
        action="append",
        default=[],
        help="each file's covariates, such as gender,age",
    )
    parser.add_argument("--clusters", help="the files' column of schools")
    parser.add_argument("--weights", help="the files' column of weights, for the whole command")
    parser.add_argument(
        "--rdata", action="append", default=[], help="also read this R file; may be repeated"
    )
    parser.add_argument(
        "--rscript", action="append", help="an R to look for the peers in; may be repeated"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--quick", action="store_true", help="a tenth of the persons and draws in the large cases"
    )
    arguments = parser.parse_args()
    if len(arguments.file) != len(arguments.covariates) or (
        arguments.clusters and not arguments.file
    ):
        parser.error("--file and --covariates go together, and --clusters with them")
    warnings.simplefilter("ignore")
    try:
        device = ift.fit(
            **data.paper_example(), device=arguments.device, max_splits=0
        )._record.device
    except ift.InputError as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as folder:
        release = arguments.against and _exported(arguments.against, folder)
        benchmark = Benchmark(
            arguments, device if arguments.device == "auto" else arguments.device, release
        )
        columns = [
            "Case",
            "Time",
            "Reference",
            "Outcome",
            *([f"Against {arguments.against}"] if release else []),
        ]
        print(
            hardware(benchmark.device),
            "\n\n|",
            " | ".join(columns),
            "|\n" + "|---" * len(columns) + "|",
        )
        for part in arguments.only:
            for row in getattr(benchmark, part)():
                print("|", " | ".join(_cells(row)[: len(columns)]), "|", flush=True)


if __name__ == "__main__":
    main()
