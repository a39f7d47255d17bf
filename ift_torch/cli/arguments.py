"""The commands and their options. Nothing heavy is imported here, so that help comes at once."""

import argparse
from dataclasses import asdict
from typing import Any

from ift_torch.options import ADJUSTMENTS, KINDS, MISSING, SCREENING, STOPPING, Options
from ift_torch.version import __version__

COMMANDS = {
    "demo": "simulate a test with known DIF, and find it",
    "fit": "grow item-focussed trees on a response file",
    "screen": "screen a large assessment, with flags that a panel can act on",
    "compare": "set the trees beside the logistic regression tests",
    "report": "write the report and the tables of a saved result",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ift-torch", description="Find differential item functioning (DIF) with item-focussed trees."
    )
    parser.add_argument("--version", action="version", version=f"ift-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False)
        if name == "report":
            command.add_argument("result", metavar="RESULT.json", help="a file written by --out, --json or save")
        elif name == "demo":
            command.add_argument("--seed", type=int, help="simulate other data")
            command.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
        else:
            _add_columns(command.add_argument_group("columns (lists take names, globs and first:last ranges)"))
            _add_method(command.add_argument_group("method"), name)
            _add_reading(command.add_argument_group("reading the file"))
        if name == "screen":
            _add_groups(command.add_argument_group("one screening per group"))
        output = command.add_argument_group("output")
        output.add_argument(
            "--out", metavar="DIR", required=name == "report", help="write JSON, a report and CSVs here"
        )
        if name != "report":
            output.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    return parser


def _add_columns(group: Any) -> None:
    group.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, SPSS, Stata or SAS; - for standard input"
    )
    group.add_argument("--covariates", required=True, metavar="LIST", help="such as gender,age")
    group.add_argument("--items", metavar="LIST", help="such as 'q*' (default: the columns that look like items)")
    group.add_argument("--nominal", metavar="LIST", help="covariates whose codes are unordered categories")
    group.add_argument("--matching", metavar="COLUMN", help="an outside score to match on, in place of the sum")
    group.add_argument("--clusters", metavar="COLUMN", help="the school, or whatever persons were sampled in")


def _add_method(group: Any, command: str) -> None:
    defaults = asdict(Options()) | (SCREENING if command == "screen" else {})

    def add(name: str, purpose: str, **details: Any) -> None:
        default = "no limit" if defaults[name] is None else defaults[name]
        group.add_argument(f"--{name.replace('_', '-')}", help=f"{purpose} (default: {default})", **details)

    if command == "compare":
        group.add_argument("--p-adjust", choices=ADJUSTMENTS, help="adjust the logistic tests' p-values")
    else:
        add("kind", "uniform DIF, any DIF, or non-uniform DIF", choices=KINDS)
    add("alpha", "the chance of flagging a given item that has no DIF", type=float)
    add("n_permutations", "draws per test; 0 takes --max-splits splits untested", type=int, metavar="N")
    add("seed", "for the draws", type=int)
    add("max_splits", "over all items", type=int, metavar="N")
    add("max_depth", "splits above any leaf", type=int, metavar="N")
    add("min_leaf", "the fewest persons on a side", type=int, metavar="N")
    add("thresholds", "auto, all, or a number of quantiles", type=lambda text: int(text) if text.isdigit() else text)
    add("missing", "what to do with missing responses", choices=MISSING)
    add("stopping", "whether a failed test stops all items", choices=STOPPING)
    add("purify", "take items with DIF out of the score", action=argparse.BooleanOptionalAction)
    add("min_effect", "the smallest effect to keep, in ETS delta units", type=float, metavar="DELTA")
    group.add_argument("--device", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--memory-budget", type=int, metavar="BYTES", help="for one chunk of work")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="a bar (default: on long runs)")


def _add_reading(group: Any) -> None:
    group.add_argument("--missing-codes", metavar="LIST", help="item codes that mean missing, such as 9,99")
    group.add_argument("--long", metavar="PERSON,ITEM,RESPONSE", help="the file has one row per person and item")
    group.add_argument("--sheet", help="an Excel sheet's name, or its position from 1")
    group.add_argument("--encoding", help="such as cp1250 (default: detected)")
    group.add_argument("--delimiter", help="one character, or tab (default: detected)")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detected)")
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="for dates such as 01/02/2024")


def _add_groups(group: Any) -> None:
    group.add_argument("--by", metavar="COLUMN", help="the country, form or year")
    group.add_argument("--jobs", type=int, metavar="N", help="run the groups on N local processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the groups on a Dask cluster")
    group.add_argument("--checkpoint", metavar="DIR", help="keep finished groups here, and resume from them")
