"""A result as plain text."""

import textwrap
from collections.abc import Iterator

from ift_torch.model.record import Record
from ift_torch.report import verdict, words

WIDTH = 100


def summary(record: Record) -> str:
    lines = [verdict.title(record), *wrapped(verdict.scope(record)), "", *wrapped(verdict.verdict(record))]
    if record.options.n_draws and verdict.n_tested(record):
        lines.append(verdict.grades(record))
    if record.screening and record.flagged:
        lines += ["", "Flagged items, worst first", *_flag_list(record), "", "Their trees"]
    for item in record.worst_first if record.screening else record.flagged:
        lines += ["", *item_lines(record, item, with_sentences=not record.screening)]
    lines.append("")
    for remark in [verdict.DELTA_NOTE] * bool(record.flagged) + verdict.remarks(record):
        lines += wrapped(remark)
    for warning in record.warnings:
        lines += wrapped(f"Warning: {warning}")
    return "\n".join(lines)


def wrapped(text: str, first: str = "", rest: str = "  ") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )


def item_lines(record: Record, item: int, *, with_sentences: bool = True) -> Iterator[str]:
    fit = record.items[item]
    yield words.heading(record, item)
    if with_sentences:
        for sentence in words.sentences(record, item):
            yield from wrapped(sentence, "  ", "    ")
    trees = record.trees(item)
    if record.options.kind == "nudif":
        yield "  intercept and slope"
        yield from _tree_lines(record, item, (0, 1), "", "  ")
    else:
        for tree, (component, leaves) in enumerate((("intercept", fit.intercepts), ("slope", fit.slopes))):
            yield f"  {component}" + ("" if trees[tree] else f" {words.estimate(leaves[0])}")
            yield from _tree_lines(record, item, (tree,), "", "  ")
    for path in dict.fromkeys(step.path for step in fit.steps):
        whose = f" for {words.conjunction(words.conditions(record.covariates, trees[0], path))}:" if path else ""
        yield from wrapped(f"steps{whose} {words.steps(fit.steps_of(path))}", "  ", "    ")


def _tree_lines(record: Record, item: int, trees: tuple[int, ...], path: str, indent: str) -> Iterator[str]:
    steps, fit = words.steps_of_tree(record, item, trees[0]), record.items[item]
    if path not in steps:
        return
    step = steps[path]
    for side, n, joint, below in (("L", step.n_left, "+- ", "|  "), ("R", step.n_right, "`- ", "   ")):
        leaves = [leaf for tree in trees for leaf in (fit.intercepts, fit.slopes)[tree] if leaf.path == path + side]
        facts = ", ".join([*(words.estimate(leaf) for leaf in leaves), f"n = {n:,}"])
        test = f"  [{words.p_value(step)}]" if side == "L" else ""
        condition = words.condition(step.rule, record.covariates[step.rule.covariate], side)
        yield f"{indent}{joint}{condition}: {facts}{test}"
        yield from _tree_lines(record, item, trees, path + side, indent + below)


def _flag_list(record: Record) -> Iterator[str]:
    width = min(30, max(len(str(record.items[item].name)) for item in record.flagged))
    for item in record.worst_first:
        head = f"  {record.grade(item) or '-'}  {record.items[item].name!s:<{width}}  "
        for sentence in words.sentences(record, item):
            yield from wrapped(sentence, head, " " * (len(head) + 2))
            head = " " * len(head)
