"""A result as plain text."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence

from ift_torch.advice import Message, say
from ift_torch.model.record import Record
from ift_torch.report.figures.tree import ShownNode, trees_of
from ift_torch.report.text import (
    cautions,
    closing,
    consequences,
    flag_list,
    formats,
    gaps,
    grades,
    opening,
    words,
)

WIDTH = 100
WIDEST_NAME = 30
NARROWEST_LAST_COLUMN = 40
MOST_LINES_IN_A_TERMINAL = 60
MOST_FLAGS_IN_A_TERMINAL = 40


def summary(record: Record, instead_of_trees: str = "") -> str:
    """With `instead_of_trees`, that sentence stands in their place, and a long list is cut."""
    lines = [opening.title(record), *wrapped(opening.scope(record)), "", *_opening_lines(record)]
    lines += _consequence_lines(record)
    if record.flagged:
        flags = flag_list.flags(record)
        most = MOST_FLAGS_IN_A_TERMINAL if instead_of_trees else len(flags)
        lines += ["", "Flagged items, in the order to review them"]
        lines += _flag_table(record, flags[:most])
        if len(flags) > most:
            lines.append(f"  and {len(flags) - most:,} more")

    if instead_of_trees:
        lines += ["", *wrapped(instead_of_trees)]
    elif record.flagged:
        lines += ["", "Their trees"]
        for item in record.worst_first:
            lines += ["", *_item_lines(record, item)]

    warnings = [Message("Warning: ", warning) for warning in cautions.other_warnings(record)]
    method = [*closing.method(record), *closing.not_compared(record)]
    lines += section("How to read this", closing.reading_notes(record))
    lines += section("How this was computed", method)
    lines += section("For the analyst", [*warnings, *closing.advice(record)])
    return "\n".join(lines)


def terminal_summary(record: Record, where: str) -> str:
    """The whole summary if it is short. Otherwise it says `where` the trees can be found."""
    whole = summary(record)
    if whole.count("\n") < MOST_LINES_IN_A_TERMINAL or not record.flagged:
        return whole
    return summary(record, f"Their trees are {where}.")


def wrapped(text: str, first: str = "", rest: str = "  ", width: int = WIDTH) -> list[str]:
    """The lines of a paragraph, with the indents of its first line and of the rest."""
    return textwrap.wrap(
        say(text),
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def section(heading: str, paragraphs: Sequence[str]) -> list[str]:
    """Nothing at all if there are no paragraphs."""
    return ["", heading, *_indented(paragraphs)] if paragraphs else []


def tree_lines(record: Record, item: int) -> Iterator[str]:
    """An item's trees, drawn with characters."""
    trees = trees_of(record, item)
    for name, root in trees.roots.items():
        if name:
            yield f"  {name.lower()}"
        yield from _branch_lines(root, "  ")
    yield from _indented([trees.caption])


def _indented(paragraphs: Iterable[str]) -> list[str]:
    return [line for paragraph in paragraphs for line in wrapped(paragraph, "  ", "    ")]


def _opening_lines(record: Record) -> list[str]:
    paragraphs = [opening.headline(record)]
    paragraphs += [Message("Caution: ", caution) for caution in cautions.sentences(record)]
    paragraphs += opening.explanation(record)
    if record.options.tests_splits and opening.n_tested(record) and not record.is_review:
        paragraphs.append(grades.sentence(record))
    return [line for paragraph in paragraphs for line in wrapped(paragraph)]


def _consequence_lines(record: Record) -> list[str]:
    answer, details, note = consequences.of_record(record)
    if not details:
        return []
    return ["", *wrapped(f"{gaps.HEADING} {answer}"), *_indented([*details, note])]


def _item_lines(record: Record, item: int) -> list[str]:
    paragraphs = [words.main_finding(record, item)]
    if record.items[item].label:
        paragraphs.insert(0, f'"{record.items[item].label}"')
    lines = [words.heading(record, item), *_indented(paragraphs), *tree_lines(record, item)]
    if further := flag_list.further(record, item):
        lines += ["  Its other splits:", *(f"  {row}" for row in _flag_table(record, further))]
    return lines


def _branch_lines(node: ShownNode, indent: str) -> Iterator[str]:
    if not node.children:
        return
    left, right = node.children
    yield f"{indent}+- {_branch_text(left)}"
    yield from _branch_lines(left, indent + "|  ")
    yield f"{indent}`- {_branch_text(right)}"
    yield from _branch_lines(right, indent + "   ")


def _branch_text(node: ShownNode) -> str:
    facts = [f"n = {node.n:,}"]
    if not node.children:
        facts = [node.heading, *facts, *node.details]
    return f"{node.condition}: {', '.join(facts)}"


def _flag_table(record: Record, flags: Sequence[flag_list.Flag]) -> Iterator[str]:
    names = [
        f"{flag.fit.name} ({flag.subscale})" if flag.subscale else str(flag.fit.name)
        for flag in flags
    ]
    name_width = min(WIDEST_NAME, max(map(len, ["item", *names])))
    figures = _figures(record, flags)

    def start_of_row(name: str, cells: Iterable[str]) -> str:
        padded = [cell.rjust(len(heading)) for heading, cell in zip(figures, cells, strict=True)]
        return f"  {name:<{name_width}}  {'  '.join(padded)}  "

    headings = start_of_row("item", figures)
    indent = " " * len(headings)
    width = max(WIDTH, len(indent) + NARROWEST_LAST_COLUMN)
    yield headings + words.harder_heading(record).lower()
    for flag, name, *cells in zip(flags, names, *figures.values(), strict=True):
        text = f"{flag.in_full} [see caution]" if flag.is_marked else flag.in_full
        yield from wrapped(text, start_of_row(name, cells), indent, width)


def _figures(record: Record, flags: Sequence[flag_list.Flag]) -> dict[str, list[str]]:
    """The columns between an item's name and its finding. Each is as wide as its heading."""
    columns = {}
    if record.is_review:
        columns["verdict "] = [f"{flag.verdict:<8}" for flag in flags]
    if any(flag.shrunken is not None for flag in flags):
        chances = [flag.chance for flag in flags]
        columns["chance"] = ["-" if share is None else formats.chance(share) for share in chances]
        columns["shrunken"] = [_two_decimals(flag.shrunken) for flag in flags]
    if not record.is_review:
        columns["effect"] = [_two_decimals(flag.effect) for flag in flags]
        columns["grade"] = [f"  {flag.grade or '-':<3}" for flag in flags]
    return columns


def _two_decimals(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
