"""A result as plain text."""

import textwrap
from collections.abc import Iterator

from ift_torch.advice import Message, say
from ift_torch.model.record import Record
from ift_torch.report import consequences, verdict, words
from ift_torch.report.figures.tree import Node, trees_of

WIDTH = 100
MOST_LINES, MOST_FLAGS = 60, 40  # in a terminal


def summary(record: Record, instead_of_trees: str = "") -> str:
    """With `instead_of_trees`, that sentence stands in their place."""
    lines = [
        verdict.title(record),
        *wrapped(verdict.scope(record)),
        "",
        *wrapped(verdict.verdict(record)),
    ]
    lines += wrapped(consequences.outlook(record))
    if record.options.n_draws and verdict.n_tested(record):
        lines.append(verdict.grades(record))
    if record.flagged:
        lines += ["", "Flagged items, in the order to review them"]
        lines += _flag_table(record, MOST_FLAGS if instead_of_trees else len(record.items))
    if sentences := consequences.impact_sentences(record):
        lines += ["", "What the flags add up to"]
        lines += [
            line
            for each in (*sentences, consequences.IMPACT_NOTE)
            for line in wrapped(each, "  ", "    ")
        ]
    if instead_of_trees:
        lines += ["", *wrapped(instead_of_trees)]
    elif record.flagged:
        lines += ["", "Their trees"]
        lines += [line for item in record.worst_first for line in ("", *item_lines(record, item))]
    lines.append("")
    notes = [verdict.DELTA_NOTE] * bool(record.flagged) + [consequences.SHRUNKEN_NOTE] * bool(
        consequences.outlook(record)
    )
    for remark in [
        *notes,
        *verdict.remarks(record),
        *(Message("Warning: ", warning) for warning in record.warnings),
    ]:
        lines += wrapped(remark)
    return "\n".join(lines)


def terminal_summary(record: Record, where: str) -> str:
    """The whole summary if it is short. Otherwise the trees are left out, and said to be found `where`."""
    whole = summary(record)
    if whole.count("\n") < MOST_LINES or not record.flagged:
        return whole
    return summary(record, f"Their trees are {where}.")


def wrapped(text: str, first: str = "", rest: str = "  ") -> list[str]:
    return textwrap.wrap(
        say(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def item_lines(record: Record, item: int, *, with_sentences: bool = True) -> Iterator[str]:
    trees = trees_of(record, item)
    yield trees.title
    for sentence in words.sentences(record, item) if with_sentences else ():
        yield from wrapped(sentence, "  ", "    ")
    yield f"  {trees.caption}"
    for name, root in trees.roots.items():
        yield from [f"  {name.lower()}"] * bool(name)
        yield from _tree_lines(root, "  ")


def _tree_lines(node: Node, indent: str) -> Iterator[str]:
    for child, joint, below in zip(node.children, ("+- ", "`- "), ("|  ", "   "), strict=False):
        facts = (
            [f"n = {child.n:,}"]
            if child.children
            else [child.heading, f"n = {child.n:,}", *child.details]
        )
        test = f"  [{', '.join(node.details)}]" if joint == "+- " else ""
        yield f"{indent}{joint}{child.condition}: {', '.join(facts)}{test}"
        yield from _tree_lines(child, indent + below)


def _flag_table(record: Record, most: int) -> Iterator[str]:
    width = min(30, max(4, *(len(str(record.items[item].name)) for item in record.flagged)))
    has_shrunken = bool(consequences.outlook(record))

    def line(
        name: object, chance: str, shrunken: str, effect: str, grade: str, for_whom: str
    ) -> str:
        replicating = f"  {chance:>6}  {shrunken:>8}" * has_shrunken
        start = f"  {name!s:<{width}}{replicating}  {effect:>6}  {grade:^5}  "
        return start + textwrap.shorten(for_whom, max(40, WIDTH - len(start)), placeholder=" ...")

    yield line(
        "item", "chance", "shrunken", "effect", "grade", words.harder_heading(record).lower()
    )
    for item in record.worst_first[:most]:
        step, chance, size = record.leading_split(item), "-", "-"
        if step.shrunken:
            chance, size = words.chance(step.shrunken.chance_moderate), f"{step.shrunken.size:.2f}"
        effect = "-" if step.effect.size is None else f"{step.effect.size:.2f}"
        yield line(
            record.items[item].name,
            chance,
            size,
            effect,
            record.grade(item) or "-",
            words.for_whom(record, item),
        )
    if len(record.flagged) > most:
        yield f"  and {len(record.flagged) - most:,} more"
