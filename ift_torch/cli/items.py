"""From a table and the options on items to their points."""

import re
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from ift_torch.data.facts import DOUBTS, MISSING_RANGES, VALUE_LABELS, with_facts
from ift_torch.data.wording import most_marks
from ift_torch.errors import InputError, counted, listing
from ift_torch.files.read import read_table
from ift_torch.files.request import Reading
from ift_torch.files.scoring.item_guess import guess_items
from ift_torch.files.scoring.non_items import non_items
from ift_torch.files.scoring.points import scored_table, without
from ift_torch.files.scoring.rules import Code, code_set
from ift_torch.files.selection import named_one_by_one, select_columns, shortest_spec
from ift_torch.options import checked_scale


def chosen_items(arguments: Namespace, reading: Reading, taken: set[str], key: Any) -> pd.DataFrame:
    """Their raw responses, less the columns that are excluded, or are no items and were not named one by one."""
    header = reading.header
    excluded = (
        set(select_columns(arguments.exclude, header)) - taken if arguments.exclude else set()
    )
    if arguments.items:
        names = [
            name for name in select_columns(arguments.items, header, taken) if name not in excluded
        ]
    else:
        names = _guessed(arguments, reading, taken | excluded, key)
    named = named_one_by_one(arguments.items, header)
    found = {
        name: kind for name, kind in non_items(reading.table, names).items() if name not in named
    }
    if not arguments.items:
        items = [name for name in names if name not in found]
        unused, spec = (
            [name for name in header if name not in taken and name not in items],
            shortest_spec(items, header),
        )
        print(
            f"note: took {counted(len(items), 'column')} as items: {spec if len(spec) < 200 else listing(items)}. "
            f"Left out: {listing(unused, 12) or 'none'}. To choose, use --items or --exclude.",
            file=sys.stderr,
        )
    return without(reading.table[names], found)


def _guessed(arguments: Namespace, reading: Reading, taken: set[str], key: Any) -> list[str]:
    codes = code_set(arguments.missing_codes) | code_set(arguments.wrong_codes)
    has_names = arguments.key != "first-row" and isinstance(key, dict)
    keyed = set(select_columns(list(key), reading.header)) - taken if has_names else set()
    try:
        guessed = guess_items(reading.table, taken, codes - {0.0, 1.0})
    except InputError:
        if not keyed:
            raise
        guessed = []
    return [name for name in reading.table.columns if name in keyed.union(guessed)]


def given_key(spec: str | None, reading: Reading) -> Any:
    if spec is None or spec == "first-row":
        return reading.key
    if not re.search(r"\.[A-Za-z]{2,}$|[/\\]", spec) and not (
        len(spec) < 200 and Path(spec).is_file()
    ):
        return spec
    table = read_table(spec, keep_codes=True)
    known = set(map(str.casefold, reading.header))
    if len(table) == 1 and str(table.columns[-1]).casefold() in known:
        return {name: table[name].iloc[0] for name in table.columns}
    if table.shape[1] < 2:
        raise InputError(
            f"The key file {spec} needs two columns: each item's name, and its right answer."
        )
    answers = next(
        (name for name in table.columns[1:] if re.search("key|answer|correct", name, re.I)),
        table.columns[1],
    )
    pairs = list(zip(map(str, table.iloc[:, 0]), table[answers], strict=True))
    if table.columns[0].casefold() in known:  # the file has no header
        pairs.insert(0, (table.columns[0], answers))
    if len(dict(pairs)) < len(pairs):
        raise InputError(
            f"The key file {spec} lists an item twice. Write several right answers as A|C."
        )
    return dict(pairs)


def scored(
    raw: pd.DataFrame, key: Any, arguments: Namespace, met_elsewhere: Collection[Code]
) -> pd.DataFrame:
    """Also settles `arguments.scale`, whose names may be globs."""
    items = list(raw.columns)
    if isinstance(arguments.scale, list):
        arguments.scale = {
            name: ends
            for spec, ends in arguments.scale
            for name in select_columns(spec or "*", items)
        }
    if isinstance(key, dict):  # it may cover more than the items that were chosen
        key = {
            name: answer
            for name, answer in key.items()
            if name.casefold() in set(map(str.casefold, items))
        }
    rules = {
        name: getattr(arguments, name)
        for name in ("recode", "wrong_codes", "missing_codes", "reverse")
    }
    are_numbers = all(dtype.kind in "biuf" for dtype in raw.dtypes)
    is_described = raw.attrs.keys() & {VALUE_LABELS, MISSING_RANGES} or any(
        most_marks(name, ()) for name in items
    )
    if key is None and not any(rules.values()) and are_numbers and not is_described:
        return raw
    scale = checked_scale(arguments.scale or "auto")
    points, doubts = scored_table(raw, key, **rules, scale=scale, met_elsewhere=met_elsewhere)
    return with_facts(points, {DOUBTS: dict.fromkeys(doubts, "")})
