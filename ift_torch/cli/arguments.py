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

LISTS = (
    "A LIST names columns, with commas between them. It may hold patterns such as 'q*', and ranges "
    "such as q1:q20."
)
SCORING = "By default, responses are scored from the file's labels, or else are taken as points."
ADJUSTING = "adjust the p-values for the number of items"
MATCHING = "match persons on their sum score, or with irt on their estimated ability"
MISSING_RESPONSES = "skip a missing response, count it as wrong, or drop the person"
MEMORY = "the memory that one chunk of the work may take"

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
        command.add_argument(
            "--seed",
            type=int,
            default=0,
            help="review another simulated sample; the example files stay the same",
        )
        command.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    else:
        _add_columns(section("files and columns", LISTS))
        _add_scoring(section("scoring", SCORING))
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
        "result", metavar="RESULT.json", help="the result.json that an earlier run wrote with --out"
    )


def _add_output(group: Any, command: str) -> None:
    alone = "a name that ends in .xlsx gets the workbook alone"
    purpose = f"the folder for the report, the workbook, the CSV files and result.json; {alone}"
    if command == "demo":
        purpose = f"the folder for the report, the workbook and the example files; {alone}"
    elif command == "compare":
        purpose = "the folder for the report, comparison.csv and result.json"
    elif command == "contrasts":
        purpose = f"the folder for the report, the workbook and the CSV files; {alone}"
    elif command == "logistic":
        purpose = "the folder for logistic.csv"
    group.add_argument("--out", metavar="DIR", required=command == "report", help=purpose)
    if command != "report":
        group.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    if command not in ("report", "contrasts", "logistic"):
        group.add_argument(
            "--full", action="store_true", help="do not shorten a long summary in a terminal"
        )


def _add_columns(group: Any) -> None:
    formats = (
        "a CSV, TSV, Excel, Parquet, Feather, SPSS, Stata, SAS or R file, or - for standard input; "
        "the rows of several files are put together"
    )
    group.add_argument("files", metavar="FILE", nargs="+", help=formats)
    group.add_argument(
        "--covariates",
        required=True,
        metavar="LIST",
        help="the background variables, such as gender,age",
    )
    group.add_argument(
        "--items", metavar="LIST", help="the items (default: the columns that look like items)"
    )
    group.add_argument("--exclude", metavar="LIST", help="columns to leave out of the items")
    group.add_argument(
        "--subscale",
        "--subscales",
        dest="subscales",
        action="append",
        type=_subscale,
        metavar="NAME=LIST",
        help="one subscale and its items, which get a matching score of their own; "
        "give it once for each subscale, in place of --items",
    )
    group.add_argument(
        "--anchors",
        metavar="LIST",
        help="the items that count towards the matching score (default: all)",
    )
    group.add_argument(
        "--nominal", metavar="LIST", help="covariates whose codes are unordered categories"
    )
    for flag, form, purpose in (
        (
            "--bands",
            "COLUMN=4",
            "cut a number into bands: age=4 gives four of equal size, and age=20,40 cuts there",
        ),
        ("--pool", "COLUMN:NAME=LEVEL,LEVEL", "merge several levels into one, and name it"),
        ("--label", "COLUMN=TEXT", "the name under which the report shows a covariate"),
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
        help="match persons on the score in this column; with subscales, name one for each, "
        "as in maths=PV1,science=PV2",
    )
    group.add_argument(
        "--join", action="append", metavar="FILE", help="add this file's columns; may be repeated"
    )
    group.add_argument(
        "--on",
        action="append",
        metavar="LIST",
        help="the columns that identify a person, for --join",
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
        "--key",
        help="the right answers: one letter or digit for each item, or a file of items and "
        "answers, or first-row if they stand under the header",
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
        help="the items' lowest and highest points, such as 1:5 or 'q*=0:1,essay=0:10'",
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
        "--clusters",
        metavar="LIST",
        help="the column of the schools or classes that were sampled; "
        "give country,school if countries use the same school numbers",
    )
    group.add_argument("--weights", metavar="COLUMN", help="the sampling weights")
    group.add_argument("--replicates", metavar="LIST", help="replicate weights, such as 'W_FSTR*'")
    group.add_argument(
        "--fay",
        type=float,
        metavar="K",
        help="the replicates' Fay coefficient, which is 0.5 in PISA",
    )
    group.add_argument(
        "--replicate-factor",
        type=float,
        metavar="F",
        help="in place of --fay, what the replicates' summed squared deviations are multiplied by",
    )
    group.add_argument(
        "--jackknife",
        metavar="ZONE,HALF",
        help="the columns of a paired jackknife, such as JKZONE,JKREP",
    )
    group.add_argument(
        "--one-half", action="store_true", help="one replicate per zone, as in TIMSS before 2015"
    )


def _add_method(group: Any, command: str) -> None:
    defaults = asdict(DEFAULTS_OF.get(command, Options)())

    def add(name: str, purpose: str, **details: Any) -> None:
        """Add the flag of an option. Its help ends with the default, or with `shown`."""
        default = details.pop("shown", "no limit" if defaults[name] is None else defaults[name])
        if isinstance(default, bool):
            default = "yes" if default else "no"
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
            "what to look for: udif is uniform DIF, dif is any DIF, nudif is non-uniform DIF, "
            "and both is uniform DIF and curves that cross",
            choices=KINDS,
        )
        add("p_adjust", ADJUSTING, choices=ADJUSTMENTS, shown="none")
    add(
        "steps",
        "for items with several points: common gives all steps the same DIF, and free gives "
        "each its own",
        choices=STEPS,
    )
    add(
        "score_model",
        MATCHING,
        choices=SCORE_MODELS,
    )
    add("alpha", "how often an item without DIF may be flagged", type=float)
    add(
        "n_permutations",
        "the permutations for each test; with 0, nothing is tested, and --max-splits "
        "or --max-depth ends the search",
        type=int,
        metavar="N",
        shown="until decided" if defaults["until_decided"] else "1000, or what --p-adjust needs",
    )
    add(
        "early_stop",
        "end a test once it can no longer be significant",
        action=argparse.BooleanOptionalAction,
    )
    add(
        "sequential",
        "--p-adjust needs more permutations; make them only for tests with a small p-value",
        action=argparse.BooleanOptionalAction,
        shown="yes, unless --n-permutations is given",
    )
    add(
        "until_decided",
        "go on permuting until another seed would hardly change a flag; "
        "ignored with --n-permutations",
        action=argparse.BooleanOptionalAction,
    )
    add("seed", "the seed of the random permutations", type=int)
    add(
        "max_splits",
        "the most splits in all items together; 0 fits the model without DIF",
        type=int,
        metavar="N",
    )
    add("max_depth", "the most splits between a tree's root and a leaf", type=int, metavar="N")
    add("min_leaf", "the fewest persons on either side of a split", type=int, metavar="N")
    add(
        "thresholds",
        "where a number may be cut: at all its values, or at this many quantiles; "
        "auto takes all values if there are few",
        type=lambda text: int(text) if text.isdigit() else text,
    )
    add("missing", MISSING_RESPONSES, choices=MISSING)
    add(
        "missing_group",
        "let a split set the persons whose covariate is missing against all others",
        action=argparse.BooleanOptionalAction,
    )
    add(
        "stopping",
        "global ends the whole search at the first test that is not significant, "
        "and item goes on with the other items and covariates",
        choices=STOPPING,
    )
    add(
        "purify",
        "take items with DIF out of the matching score",
        action=argparse.BooleanOptionalAction,
    )
    add(
        "min_effect",
        "the smallest effect that is flagged, in ETS delta units",
        type=float,
        metavar="DELTA",
    )
    group.add_argument("--device", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--memory-budget", type=int, metavar="BYTES", help=MEMORY)
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on long runs)",
    )


def _add_consequences(group: Any, command: str) -> None:
    default = "yes" if DEFAULTS_OF[command].consequences else "no"
    group.add_argument(
        "--consequences",
        action=argparse.BooleanOptionalAction,
        help="estimate the gaps in ability between groups, before and after allowing for the "
        f"flagged items (default: {default})",
    )
    group.add_argument(
        "--reference",
        action="append",
        metavar="COVARIATE=LEVEL",
        help="the level that gaps are measured from; may be repeated (default: the largest)",
    )
    group.add_argument(
        "--abilities",
        action="store_true",
        help="write each person's ability, before and after allowing for the flagged items",
    )
    group.add_argument(
        "--cut",
        type=float,
        metavar="POINTS",
        help="the points needed to pass; counts who passes before and after --remedy",
    )
    group.add_argument(
        "--remedy",
        choices=REMEDIES,
        help="split scores the items separately for each subgroup, credit gives everyone their "
        "full points, and drop takes them out (default: split)",
    )
    group.add_argument(
        "--remedy-items",
        metavar="LIST",
        help="the items for --remedy (default: the flagged ones, unless they are doubtful)",
    )
    group.add_argument(
        "--new-cut",
        type=float,
        metavar="POINTS",
        help="the points needed to pass after --remedy drop (default: the same share of the total)",
    )
    group.add_argument(
        "--id",
        dest="ids",
        metavar="LIST",
        help="the columns that identify a person in the files of --cut and --abilities "
        "(default: those that look like an ID)",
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
    group.add_argument(
        "--by", metavar="COLUMN", help="make the comparisons within each country, form or year"
    )
    _add_classical(
        group,
        purifying="repeat each comparison, with its items of large DIF out of the matching score",
    )


def _add_logistic(group: Any) -> None:
    group.add_argument(
        "--by-covariate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="test each covariate by itself, and not all together (default: yes)",
    )
    group.add_argument(
        "--kind",
        choices=PAPER_KINDS,
        help="with --no-by-covariate, test for uniform, any or non-uniform DIF (default: udif)",
    )
    _add_classical(group, purifying="take items with DIF out of the matching score")


def _add_classical(group: Any, purifying: str) -> None:
    """The options that contrasts and logistic tests share."""
    group.add_argument("--alpha", type=float, help="the level of the tests (default: 0.05)")
    group.add_argument("--p-adjust", choices=ADJUSTMENTS, help=f"{ADJUSTING} (default: none)")
    group.add_argument(
        "--purify", action=argparse.BooleanOptionalAction, help=f"{purifying} (default: no)"
    )
    group.add_argument("--score-model", choices=SCORE_MODELS, help=f"{MATCHING} (default: sum)")
    group.add_argument("--missing", choices=MISSING, help=f"{MISSING_RESPONSES} (default: skip)")
    group.add_argument("--device", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--memory-budget", type=int, metavar="BYTES", help=MEMORY)


def _add_reading(group: Any) -> None:
    group.add_argument(
        "--long",
        metavar="PERSON,ITEM,RESPONSE",
        help="the columns of a file with one row for each person and item; "
        "PERSON may be several columns",
    )
    group.add_argument(
        "--counts",
        metavar="COLUMN",
        help="if each row is a response pattern, the column that says how many persons gave it",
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
        "--by",
        metavar="COLUMN",
        help="run once for each country, form or year in this column; "
        "--by file runs once for each file",
    )
    group.add_argument("--jobs", type=int, metavar="N", help="run the groups on N local processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the groups on a Dask cluster")
    group.add_argument(
        "--checkpoint",
        metavar="DIR",
        help="save each finished group here, so that an interrupted run can go on",
    )
