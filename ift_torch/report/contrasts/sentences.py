"""A table of contrasts in sentences, for the terminal and the page."""

import textwrap
from typing import Any

import pandas as pd

from ift_torch.advice import Message, say
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES, SETTINGS
from ift_torch.errors import counted, listing
from ift_torch.report.contrasts import chance, counts_and_findings
from ift_torch.report.text import cautions

TITLE = "DIF between named groups"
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
OVERSTATED = "The largest effects are overstated, most of all in small groups."
ADJUSTMENTS = {"holm": "Holm's method", "bh": "Benjamini and Hochberg's method"}
TOO_FEW_RULE = (
    "Too few: the item was not compared, since too few persons of a group saw it, or none at the "
    "same score answered differently. That is no evidence of fairness."
)


def title_of(table: pd.DataFrame, name: Any) -> str:
    """The label that the file gives an item or a covariate, or else nothing."""
    return str(table.attrs.get(COLUMN_LABELS, {}).get(name, ""))


def scope(table: pd.DataFrame) -> str:
    n_contrasts = len(table[counts_and_findings.contrast_keys(table)].drop_duplicates())
    items = counted(table["item"].nunique(), "item")
    return (
        f"{items} in {counted(n_contrasts, 'contrast')}, by {listing(table['variable'].unique())}."
    )


def headline(table: pd.DataFrame) -> str:
    if (table["category"] == counts_and_findings.TOO_FEW).all():
        return "Nothing could be compared: the groups are too small."
    flagged = counts_and_findings.to_review(table)
    if flagged.empty:
        return "No item has more than negligible DIF where it could be compared."
    n_large = flagged["item"][flagged["category"].str.startswith("C")].nunique()
    n_moderate = flagged["item"].nunique() - n_large
    if not n_large:
        return f"No item has large DIF. Moderate DIF in {counted(n_moderate, 'item')}."
    return (
        f"Large DIF in {counted(n_large, 'item')}, in at least one contrast. "
        f"Moderate DIF in {n_moderate:,} more."
    )


def by_chance(table: pd.DataFrame) -> list[str]:
    """A sentence on how many of the headline's items a test without DIF would have too."""
    if counts_and_findings.to_review(table).empty:
        return []
    n_large, n_moderate = chance.expected_items(table)
    large, moderate = (
        "no item" if n < 0.5 else f"about {counted(round(n), 'item')}"
        for n in (n_large, n_moderate)
    )
    return [f"Chance alone would give large DIF in {large}, and moderate DIF in {moderate}."]


def caution_sentences(table: pd.DataFrame) -> list[str]:
    """One for each reason why some findings may be false."""
    remarks = [*table.attrs.get(DOUBTS, ()), *table.attrs.get(NOTES, ())]
    with_findings = counts_and_findings.to_review(table)["item"]
    flagged = table["item"][table["item"].isin(with_findings)].unique()
    found = cautions.of_remarks(remarks, flagged, lambda variable, _: _levels(table, variable))
    return list(dict.fromkeys(caution.text for caution in found))


def other_warnings(table: pd.DataFrame) -> list[str]:
    """The warnings that do not stand beside the verdict word for word."""
    shown = caution_sentences(table)
    return [warning for warning in table.attrs.get(DOUBTS, ()) if warning not in shown]


def _levels(table: pd.DataFrame, variable: str) -> str:
    """A covariate with the levels that were compared."""
    rows = table[table["variable"] == variable]
    levels = dict.fromkeys([*rows["focal"], *rows["reference"][rows["reference"] != "rest"]])
    name = title_of(table, variable) or variable
    return f"{name} ({listing(levels, 4)})" if levels else name


def rules(table: pd.DataFrame) -> list[str]:
    in_use = counts_and_findings.categories_in_use(table)
    by_category = {"A": BINARY_RULE, "AA": ORDERED_RULE, counts_and_findings.TOO_FEW: TOO_FEW_RULE}
    sentences = [SIGNS, *(rule for category, rule in by_category.items() if category in in_use)]
    if method := ADJUSTMENTS.get(table.attrs.get(SETTINGS, {}).get("p_adjust")):
        sentences.append(f"The p-values are adjusted over each contrast's items, by {method}.")
    return [*sentences, OVERSTATED]


def finding(table: pd.DataFrame, row: Any) -> str:
    """For whom the item of one row is harder or easier."""
    direction = "harder" if row.category.endswith("-") else "easier"
    others = "all others" if row.reference == "rest" else row.reference
    place = f", in {row.group}" if hasattr(row, "group") else ""
    covariate = title_of(table, row.variable) or row.variable
    return f"{direction} for {covariate} = {row.focal} than for {others}{place}"


def summary(table: pd.DataFrame) -> str:
    """The text that the command prints."""
    counts = counts_and_findings.counts(table)
    unused = set(counts_and_findings.CATEGORIES) - set(counts_and_findings.categories_in_use(table))
    lines = [TITLE, scope(table), "", headline(table), *by_chance(table)]
    lines += [_wrapped(Message("Caution: ", sentence)) for sentence in caution_sentences(table)]
    lines += [
        "",
        "Items in each category",
        counts.drop(columns=list(unused)).to_string(index=False),
        "",
    ]

    flagged = counts_and_findings.to_review(table)
    first = flagged.head(FIRST_TO_REVIEW)
    if len(first):
        lines.append(f"Look at these first ({len(first)} of {len(flagged):,})")
        width = max(len(str(item)) for item in first["item"])
        for row in first.itertuples():
            effect = f"{row.category:<3}  delta {row.mh_delta:+5.2f}"
            lines.append(f"  {row.item!s:<{width}}  {effect}  {finding(table, row)}")
        lines.append("")
    titles = {variable: title_of(table, variable) for variable in table["variable"].unique()}
    lines += [f"{variable}: {title}" for variable, title in titles.items() if title]
    for remark in (*rules(table), *table.attrs.get(NOTES, ())):
        lines.append(_wrapped(remark))
    return "\n".join(lines)


def _wrapped(text: str) -> str:
    return textwrap.fill(say(text), WIDTH, subsequent_indent="  ")
