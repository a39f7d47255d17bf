"""A table of contrasts in sentences, for the terminal and the page."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ift_torch.advice import Message, say
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES, merged_facts
from ift_torch.errors import counted, listing
from ift_torch.report.contrasts import tables

FIRST_TO_REVIEW = 20
WIDTH = 100
SIGNS = "A minus means harder for the focal group, and a plus easier, at the same score."
BINARY_RULE = (
    "Items with two categories: A is negligible (not significant, or under 1 on the ETS delta "
    "scale), C is large (at least 1.5, and significantly over 1), and B is moderate (the rest)."
)
ORDERED_RULE = (
    "Items with more categories: AA is negligible (not significant, or a mean difference of up to "
    "0.17 SD), CC is large (over 0.25 SD), and BB is moderate (the rest)."
)
CHANCE = (
    "Each comparison is tested by itself. So among hundreds, some findings are due to chance, and "
    "the largest effects are overstated, most of all in small groups."
)
TOO_FEW_RULE = (
    "Too few: the item was not compared, since too few persons of a group saw it, or none at the "
    "same score answered differently. That is no evidence of fairness."
)


def stacked(by_group: Mapping[Any, pd.DataFrame], failures: Mapping[Any, str]) -> pd.DataFrame:
    """The groups' tables as one, with `group` first. A remark names the groups that it is about."""
    frames = [table.assign(group=name) for name, table in by_group.items()]
    table = pd.concat(frames, ignore_index=True)
    table = table[["group", *table.columns.drop("group")]]
    table.attrs = merged_facts(frame.attrs for frame in frames)
    for key in (NOTES, DOUBTS):
        remarks = []
        for remark in table.attrs.get(key, ()):
            names = [
                name for name, of_group in by_group.items() if remark in of_group.attrs.get(key, ())
            ]
            is_of_all = len(names) == len(by_group)
            remarks.append(remark if is_of_all else Message(f"In {listing(names)}: ", remark))
        table.attrs[key] = remarks
    failed = [Message(f"Group {name!r} failed: ", reason) for name, reason in failures.items()]
    table.attrs[DOUBTS] = [*failed, *table.attrs[DOUBTS]]
    return table


def title_of(table: pd.DataFrame, name: Any) -> str:
    """The label that the file gives an item or a covariate, or else nothing."""
    return str(table.attrs.get(COLUMN_LABELS, {}).get(name, ""))


def scope(table: pd.DataFrame) -> str:
    n_contrasts = len(table[tables.contrast_keys(table)].drop_duplicates())
    items = counted(table["item"].nunique(), "item")
    return (
        f"{items} in {counted(n_contrasts, 'contrast')}, by {listing(table['variable'].unique())}."
    )


def headline(table: pd.DataFrame) -> str:
    if (table["category"] == tables.TOO_FEW).all():
        return "Nothing could be compared: the groups are too small."
    flagged = tables.to_review(table)
    if flagged.empty:
        return "No item has more than negligible DIF where it could be compared."
    n_large = flagged["item"][flagged["category"].str.startswith("C")].nunique()
    n_moderate = flagged["item"].nunique() - n_large
    return (
        f"Large DIF in {counted(n_large, 'item')}, in at least one contrast. "
        f"Moderate DIF in {n_moderate:,} more."
    )


def rules(table: pd.DataFrame) -> list[str]:
    in_use = tables.categories_in_use(table)
    by_category = {"A": BINARY_RULE, "AA": ORDERED_RULE, tables.TOO_FEW: TOO_FEW_RULE}
    return [SIGNS, *(rule for category, rule in by_category.items() if category in in_use), CHANCE]


def finding(row: Any) -> str:
    """For whom the item of one row is harder or easier."""
    direction = "harder" if row.category.endswith("-") else "easier"
    others = "all others" if row.reference == "rest" else row.reference
    place = f", in {row.group}" if hasattr(row, "group") else ""
    return f"{direction} for {row.variable} = {row.focal} than for {others}{place}"


def summary(table: pd.DataFrame) -> str:
    """The text that the command prints."""
    counts = tables.counts(table)
    unused = set(tables.CATEGORIES) - set(tables.categories_in_use(table))
    lines = ["DIF between named groups", scope(table), "", headline(table), ""]
    lines += [
        "Items in each category",
        counts.drop(columns=list(unused)).to_string(index=False),
        "",
    ]

    flagged = tables.to_review(table)
    first = flagged.head(FIRST_TO_REVIEW)
    if len(first):
        lines.append(f"Look at these first ({len(first)} of {len(flagged):,})")
        width = max(len(str(item)) for item in first["item"])
        for row in first.itertuples():
            effect = f"{row.category:<3}  delta {row.mh_delta:+5.2f}"
            lines.append(f"  {row.item!s:<{width}}  {effect}  {finding(row)}")
        lines.append("")
    titles = {variable: title_of(table, variable) for variable in table["variable"].unique()}
    lines += [f"{variable}: {title}" for variable, title in titles.items() if title]
    for remark in (*rules(table), *table.attrs.get(NOTES, ())):
        lines.append(textwrap.fill(say(remark), WIDTH, subsequent_indent="  "))
    return "\n".join(lines)
