"""The commands and their options. Nothing heavy is imported here, so that help comes at once."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from ift_torch.cli.help_pages import COMMANDS, ParserWithExample
from ift_torch.options import (
    ADJUSTMENTS,
    DEFAULTS_OF,
    KINDS,
    MISSING,
    PAPER_KINDS,
    REMEDIES,
    SCORE_MODELS,
    STEPS,
    STOPPING,
    Options,
)
from ift_torch.version import __version__

TAKE_NEGATIVE_VALUES = (
    "--missing-codes",
    "--wrong-codes",
    "--recode",
    "--scale",
    "--key",
    "--reverse",
    "--items",
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments by name, and in `words` the command as it was typed."""
    words: list[str] = []
    for word in argv:
        # argparse would take a value such as -9,-99 for a flag, unless an = joins it to its own.
        if words and words[-1] in TAKE_NEGATIVE_VALUES and re.match(r"-[^-h]|-$", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words, argparse.Namespace(words=words))


def build_parser() -> argparse.ArgumentParser:
    parser = ParserWithExample(
        prog="ift-torch",
        description="Find differential item functioning (DIF) with item-focussed trees.",
        epilog="Start with review. For a command's options, run ift-torch COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"ift-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, usage, _) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            # By itself, argparse would fill the first screen with every flag.
            usage=" ".join(filter(None, ["%(prog)s", usage, "[options]"])),
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
        )
        command.example_of = name
        _add_arguments(command, name)
    return parser


def _add_arguments(command: argparse.ArgumentParser, name: str) -> None:
    section = command.add_argument_group
    if name == "explain":
        _add_saved_result(command)
        command.add_argument("item", metavar="ITEM", help="the item's name")
        command.add_argument("--variable", metavar="COLUMN", help="one covariate (default: all)")
        command.add_argument("--group", help="the group, if the run was made with --by")
        return
    if name == "report":
        _add_saved_result(command)
    elif name == "demo":
        command.add_argument("--seed", type=int, default=0, help="simulate other data")
        command.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    else:
        _add_columns(section("columns (lists take names, globs and first:last ranges)"))
        _add_scoring(section("scoring (by default, from the file's labels or as points)"))
        if name != "logistic":
            _add_design(section("the sampling design"))
        if name == "contrasts":
            _add_contrasts(section("method"))
        elif name == "logistic":
            _add_logistic(section("method"))
        else:
            _add_method(section("method"), name)
        if name in ("review", "screen", "fit"):
            _add_consequences(section("does it change the result?"), name)
        _add_reading(section("reading the file"))
    if name in ("screen", "review"):
        _add_groups(section("each group by itself"))
    _add_output(section("output"), name)


def _add_saved_result(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "result", metavar="RESULT.json", help="a file written by --out, --json or save"
    )


def _add_output(group: Any, command: str) -> None:
    purpose = "write a report, a workbook, CSV files and JSON here; NAME.xlsx writes the workbook"
    if command == "compare":
        purpose = "write a report, a CSV file and JSON here"
    elif command == "contrasts":
        purpose = "write a report, a workbook and CSV files here; NAME.xlsx writes the workbook"
    elif command == "logistic":
        purpose = "write logistic.csv here"
    group.add_argument("--out", metavar="DIR", required=command == "report", help=purpose)
    if command != "report":
        group.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    if command not in ("report", "contrasts", "logistic"):
        group.add_argument(
            "--full", action="store_true", help="print every tree, even in a terminal"
        )


def _add_columns(group: Any) -> None:
    formats = (
        "CSV, TSV, Excel, Parquet, Feather, SPSS, Stata, SAS or R; - for standard input. "
        "Several are stacked."
    )
    group.add_argument("files", metavar="FILE", nargs="+", help=formats)
    group.add_argument("--covariates", required=True, metavar="LIST", help="such as gender,age")
    group.add_argument(
        "--items", metavar="LIST", help="such as 'q*' (default: the columns that look like items)"
    )
    group.add_argument(
        "--exclude", metavar="LIST", help="columns that are no items, with or without --items"
    )
    group.add_argument(
        "--subscale",
        "--subscales",
        dest="subscales",
        action="append",
        type=_subscale,
        metavar="NAME=LIST",
        help="items that are matched on a score of their own; repeat it, and leave out --items",
    )
    group.add_argument(
        "--anchors", metavar="LIST", help="the items that make the score (default: all)"
    )
    group.add_argument(
        "--nominal", metavar="LIST", help="covariates whose codes are unordered categories"
    )
    for flag, form, purpose in (
        ("--bands", "COLUMN=4", "a number as bands of equal size, or as in age=20,40,60 cut there"),
        ("--pool", "COLUMN:NAME=LEVEL,LEVEL", "several levels as one, under a name"),
        ("--label", "COLUMN=TEXT", "what a reader is to call a covariate"),
    ):
        group.add_argument(
            flag,
            action="append",
            type=partial(_in_the_form, form),
            metavar=form,
            help=f"{purpose}; may be repeated",
        )
    group.add_argument(
        "--matching",
        metavar="COLUMN",
        help="an outside score to match on; with subscales, NAME=COLUMN,NAME=COLUMN",
    )
    group.add_argument(
        "--join", action="append", metavar="FILE", help="add this file's columns; may be repeated"
    )
    group.add_argument(
        "--on", action="append", metavar="LIST", help="the columns that name a person in both files"
    )


def _in_the_form(form: str, text: str) -> str:
    """Only the signs are checked here, since a column's name may hold them too."""
    if not re.fullmatch(r".+:.+=.+" if ":" in form else r".+=.+", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} lacks a part. Write {form}.")
    return text


def _subscale(text: str) -> tuple[str, str]:
    name, _, items = text.partition("=")
    if not name.strip() or not items.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is no subscale. Write maths='ME*,MQ*'.")
    return name.strip(), items


def _add_scoring(group: Any) -> None:
    group.add_argument(
        "--key", help="one letter or digit per item, a file of items and answers, or first-row"
    )
    group.add_argument(
        "--recode", metavar="RULES", help="points for codes, such as '10:19=1,20:29=2,70:79=0'"
    )
    group.add_argument(
        "--wrong-codes", metavar="LIST", help="item codes that count as wrong, such as 9,99"
    )
    group.add_argument(
        "--missing-codes", metavar="LIST", help="codes that mean missing, such as 6,96"
    )
    group.add_argument(
        "--reverse", metavar="LIST", help="ratings that are worded the other way round"
    )
    group.add_argument(
        "--scale",
        type=_scale,
        metavar="LOW:HIGH",
        help="the items' range: 1:5, or 'q*=0:1,essay=0:10'",
    )


def _scale(text: str) -> Any:
    """A range for all items, or a list of (items, range)."""
    if text == "auto":
        return text
    parts = re.findall(r"(?:([^=]+)=)?(-?\d+):(-?\d+)(?:,|$)", text)
    # The pattern skips what it cannot match, so the parts must add up to the text again.
    pieces = [f"{items}={low}:{high}".removeprefix("=") for items, low, high in parts]
    if not parts or ",".join(pieces) != text:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no range. Write 1:5, or 'q*=0:1,essay=0:10'."
        )
    ranges = [(items, (int(low), int(high))) for items, low, high in parts]
    if "=" in text or len(ranges) > 1:
        return ranges
    _, ends = ranges[0]
    return ends


def _add_design(group: Any) -> None:
    group.add_argument(
        "--clusters", metavar="LIST", help="the school; or country,school if its labels restart"
    )
    group.add_argument(
        "--weights", metavar="COLUMN", help="sampling weights, for the estimates and effects"
    )
    group.add_argument("--replicates", metavar="LIST", help="replicate weights, such as 'W_FSTR*'")
    group.add_argument("--fay", type=float, metavar="K", help="their Fay coefficient: 0.5 in PISA")
    group.add_argument(
        "--replicate-factor", type=float, metavar="F", help="or the factor of their variance"
    )
    group.add_argument(
        "--jackknife", metavar="ZONE,HALF", help="paired jackknife zones, such as JKZONE,JKREP"
    )
    group.add_argument(
        "--one-half", action="store_true", help="one replicate per zone, as in TIMSS before 2015"
    )


def _add_method(group: Any, command: str) -> None:
    defaults = asdict(DEFAULTS_OF.get(command, Options)())

    def add(name: str, purpose: str, **details: Any) -> None:
        """Add the flag of an option. Its help ends with the default, or with `shown`."""
        default = details.pop("shown", "no limit" if defaults[name] is None else defaults[name])
        group.add_argument(
            f"--{name.replace('_', '-')}", help=f"{purpose} (default: {default})", **details
        )

    if command == "compare":
        group.add_argument(
            "--p-adjust", choices=ADJUSTMENTS, help="adjust the logistic tests' p-values"
        )
    else:
        add(
            "kind",
            "uniform DIF, any DIF, non-uniform DIF, or both uniform and crossing DIF",
            choices=KINDS,
        )
        add("p_adjust", "an error rate over all items", choices=ADJUSTMENTS, shown="none")
    add("steps", "whether a split shifts an item's steps alike, or frees each", choices=STEPS)
    add(
        "score_model",
        "match on the sum, or on abilities if groups differ in them",
        choices=SCORE_MODELS,
    )
    add("alpha", "the chance of flagging a given item that has no DIF", type=float)
    add(
        "n_permutations",
        "draws per test; 0 takes --max-splits splits untested",
        type=int,
        metavar="N",
        shown="until decided" if defaults["until_decided"] else "1000, or what --p-adjust needs",
    )
    add("early_stop", "end a test once it cannot pass", action=argparse.BooleanOptionalAction)
    add(
        "sequential",
        "with --p-adjust, make its added draws only where a p-value is small",
        action=argparse.BooleanOptionalAction,
        shown="unless --n-permutations is given",
    )
    add(
        "until_decided",
        "without --n-permutations, draw until another seed would hardly change a flag",
        action=argparse.BooleanOptionalAction,
    )
    add("seed", "for the draws", type=int)
    add("max_splits", "over all items; 0 fits the model without DIF", type=int, metavar="N")
    add("max_depth", "splits above any leaf", type=int, metavar="N")
    add("min_leaf", "the fewest persons on a side", type=int, metavar="N")
    add(
        "thresholds",
        "auto, all, or a number of quantiles",
        type=lambda text: int(text) if text.isdigit() else text,
    )
    add("missing", "what to do with missing responses", choices=MISSING)
    add(
        "missing_group",
        "let the persons without a value of a covariate be a side by themselves",
        action=argparse.BooleanOptionalAction,
    )
    add("stopping", "whether a failed test stops all items", choices=STOPPING)
    add("purify", "take items with DIF out of the score", action=argparse.BooleanOptionalAction)
    add(
        "min_effect", "the smallest effect to keep, in ETS delta units", type=float, metavar="DELTA"
    )
    group.add_argument("--device", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--memory-budget", type=int, metavar="BYTES", help="for one chunk of work")
    group.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="a bar (default: on long runs)"
    )


def _add_consequences(group: Any, command: str) -> None:
    default = "yes" if DEFAULTS_OF[command].consequences else "no"
    group.add_argument(
        "--consequences",
        action=argparse.BooleanOptionalAction,
        help=f"the gaps in ability, before and after allowing for the flags (default: {default})",
    )
    group.add_argument(
        "--reference",
        action="append",
        metavar="COVARIATE=LEVEL",
        help="the level that gaps are measured from; may be repeated (default: the largest)",
    )
    group.add_argument(
        "--abilities", action="store_true", help="write each person's ability, before and after"
    )
    group.add_argument(
        "--cut", type=float, metavar="POINTS", help="count who passes, before and after a remedy"
    )
    group.add_argument(
        "--remedy", choices=REMEDIES, help="what is done with the items (default: split)"
    )
    group.add_argument(
        "--remedy-items", metavar="LIST", help="(default: the flags that are not doubtful)"
    )
    group.add_argument(
        "--new-cut",
        type=float,
        metavar="POINTS",
        help="the cut after --remedy drop (default: lower in proportion)",
    )
    group.add_argument(
        "--id",
        dest="ids",
        metavar="LIST",
        help="the columns that name a person in those files (default: any that look like it)",
    )


def _add_contrasts(group: Any) -> None:
    group.add_argument(
        "--reference",
        action="append",
        metavar="COVARIATE=LEVEL",
        help="the level to compare the others with; may be repeated (default: all other levels)",
    )
    group.add_argument(
        "--min-group", type=int, metavar="N", help="the fewest persons in a group (default: 50)"
    )
    group.add_argument(
        "--equal-levels",
        action=argparse.BooleanOptionalAction,
        help="give each level the same total weight, as PISA does with countries (default: no)",
    )
    group.add_argument(
        "--correct",
        action=argparse.BooleanOptionalAction,
        help="correct the chi-squared test for continuity (default: no)",
    )
    group.add_argument("--by", metavar="COLUMN", help="do it all within each country, form or year")
    _add_classical(group, purifying="redo each contrast without its large items in the score")


def _add_logistic(group: Any) -> None:
    group.add_argument(
        "--by-covariate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="test each covariate by itself, and not all together (default: yes)",
    )
    group.add_argument(
        "--kind", choices=PAPER_KINDS, help="the one test of --no-by-covariate (default: udif)"
    )
    _add_classical(group, purifying="take items with DIF out of the score")


def _add_classical(group: Any, purifying: str) -> None:
    """The options that contrasts and logistic tests share."""
    group.add_argument("--alpha", type=float, help="the level of the tests (default: 0.05)")
    group.add_argument(
        "--p-adjust", choices=ADJUSTMENTS, help="an error rate over all items (default: none)"
    )
    group.add_argument(
        "--purify", action=argparse.BooleanOptionalAction, help=f"{purifying} (default: no)"
    )
    group.add_argument("--score-model", choices=SCORE_MODELS, help="(default: sum)")
    group.add_argument(
        "--missing", choices=MISSING, help="what to do with missing responses (default: skip)"
    )
    group.add_argument("--device", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--memory-budget", type=int, metavar="BYTES", help="for one chunk of work")


def _add_reading(group: Any) -> None:
    group.add_argument(
        "--long",
        metavar="PERSON,ITEM,RESPONSE",
        help="the file has one row per person and item; the person may take several columns",
    )
    group.add_argument(
        "--counts", metavar="COLUMN", help="each row is a response pattern of this many persons"
    )
    group.add_argument("--sheet", help="an Excel sheet's name, or its position from 1")
    group.add_argument("--encoding", help="such as cp1250 (default: detected)")
    group.add_argument("--delimiter", help="one character, or tab (default: detected)")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detected)"
    )
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="for dates such as 01/02/2024")


def _add_groups(group: Any) -> None:
    group.add_argument(
        "--by", metavar="COLUMN", help="the country, form or year; or file, for stacked files"
    )
    group.add_argument("--jobs", type=int, metavar="N", help="run the groups on N local processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the groups on a Dask cluster")
    group.add_argument(
        "--checkpoint", metavar="DIR", help="keep finished groups here, and resume from them"
    )
