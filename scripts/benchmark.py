"""Measure speed and memory, as ratios within one run. Prints a Markdown table.

Each case runs in a process of its own, warm, and reports its median time. Memory is the peak beyond
what the process held with the input loaded.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(words: Sequence[str] | None = None) -> None:
    # Every worker imports this file, and must be free to load another version of the package.
    from benchmarks.bench import Bench, hardware
    from benchmarks.parts import MAIN_PARTS, PARTS

    import ift_torch as ift

    parser = build_parser(list(PARTS))
    arguments = parser.parse_args(words)
    if len(arguments.file) != len(arguments.covariates):
        parser.error("Each --file needs its own --covariates.")
    if (arguments.clusters or arguments.weights) and not arguments.file:
        parser.error("--clusters and --weights name columns of a --file.")
    try:
        description = hardware(arguments.device)
    except ift.InputError as error:
        parser.error(str(error))

    parts = arguments.only or (MAIN_PARTS if arguments.main else PARTS)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        other = other_version(arguments.against, Path(folder)) if arguments.against else None
        with Bench(arguments, other) as bench:
            print(description, end="\n\n")
            print(bench.header())
            for part in parts:
                for row in PARTS[part](bench):
                    print(bench.line(row), flush=True)


def build_parser(parts: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", default="cpu")
    add("--against", metavar="VERSION", help="a commit or a checkout's folder, to measure as well")
    add("--main", action="store_true", help="only the parts that users wait longest for")
    add("--only", nargs="+", choices=parts, help="only these parts")
    add("--quick", action="store_true", help="tiny cases, to see that they run; no measurement")
    add("--file", action="append", default=[], help="also screen this file; may be repeated")
    add("--covariates", action="append", default=[], help="each file's, such as gender,age")
    add("--clusters", help="the files' column of schools")
    add("--weights", help="the files' column of weights, for the whole command")
    add("--rdata", action="append", default=[], help="also read this R file; may be repeated")
    add("--rscript", action="append", help="an R to look for the peers in; may be repeated")
    return parser


def other_version(name: str, empty_folder: Path) -> Path:
    """The folder that holds the version's package. A commit is exported to the `empty_folder`."""
    if Path(name, "ift_torch").is_dir():
        return Path(name).resolve()
    command = ["git", "archive", name, "ift_torch"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise SystemExit(f"--against {name} is neither a commit nor a folder with ift_torch in it.")
    subprocess.run(["tar", "x", "-C", empty_folder], input=archive.stdout, check=True)
    return empty_folder


if __name__ == "__main__":
    main()
