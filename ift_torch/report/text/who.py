"""Who is on a side of a split, in words that need no codebook.

Levels are listed by name, and never compared with < or >. A file's codes may run downwards, so
that "> Some Resources" would mean few resources.
"""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ift_torch.data.covariates import Covariate
from ift_torch.model.levels import Level
from ift_torch.model.record import LevelImpact, Record, Subgroup, TriedSplit
from ift_torch.model.tree import Rule, Tree

LONGEST_TITLE = 60
MOST_ORDERED_LEVELS_TO_LIST = 7
# A list of this many levels is long enough to be put as "all but" the others.
MANY_LEVELS = 3


@dataclass(frozen=True)
class Condition:
    """What some persons have in common in one covariate.

    Attributes:
        covariate: The covariate.
        name: What to call it.
        levels: The levels that they can have. None for a range, or for any known value.
        over: The value that theirs are over, or "".
        up_to: The highest value that they can have, or "".
        has_missing: Whether those without a value belong to them.
    """

    covariate: Covariate
    name: str
    levels: tuple[str, ...] | None = None
    over: str = ""
    up_to: str = ""
    has_missing: bool = False

    def within(self, outer: "Condition") -> "Condition":
        """This condition among the persons who meet an earlier one on the same covariate."""
        levels = self.levels
        if levels is None:
            levels = outer.levels
        elif outer.levels is not None:
            levels = tuple(level for level in levels if level in outer.levels)
        return replace(
            self,
            levels=levels,
            over=_tighter(self.over, outer.over, self.covariate, is_lower_end=True),
            up_to=_tighter(self.up_to, outer.up_to, self.covariate, is_lower_end=False),
            has_missing=self.has_missing and outer.has_missing,
        )

    @property
    def short(self) -> str:
        """For tables and legends: "books = few or some", or "age > 22"."""
        if self.levels == () or not (self.levels or self.over or self.up_to):
            return self.clause
        if self.levels and self.covariate.has_levels:
            return f"{self.name} = {self.branch}"
        return f"{self.name} {self.branch}"

    @property
    def left_out(self) -> tuple[str, ...]:
        """The levels that these persons do not have, if those are the quicker to name."""
        if self.covariate.scale != "unordered" or len(self.levels or ()) < MANY_LEVELS:
            return ()
        levels = self.levels or ()
        others = tuple(label for label in self.covariate.labels if label not in levels)
        is_shorter = len(f"all but {joined(others)}") < len(joined(levels))
        return others if is_shorter else ()

    @property
    def branch(self) -> str:
        """The same without the name, for a branch beneath the covariate's node."""
        if self.levels is not None:
            needs_quotes = any(map(_could_be_misread, self.left_out or self.levels))
            listed = self._listed(self.levels, quoted=needs_quotes)
            return f"= {listed}" if self.levels and not self.covariate.has_levels else listed
        ends = []
        if self.over:
            ends.append(f"> {self.over}")
        if self.up_to:
            ends.append(f"<= {self.up_to}")
        text = " and ".join(ends) or "known"
        return f"{text} or missing" if self.has_missing else text

    @property
    def by_itself(self) -> str:
        """The same for a list of levels, where a value needs no sign before it."""
        return self.branch if self.covariate.has_levels else self.branch.removeprefix("= ")

    @property
    def clause(self) -> str:
        """For sentences: 'books is "few" or "some"', or "age is over 22"."""
        return f"{self.name} is {self.values}"

    @property
    def values(self) -> str:
        """What follows the "is" of the clause."""
        if self.levels is not None:
            listed = self._listed(self.levels, quoted=self.covariate.has_levels)
            # "It is all but A" would mean that it is nearly A.
            return listed.replace("all but", "anything but", 1) if self.left_out else listed
        is_date = self.covariate.scale == "date"
        ends = []
        if self.over:
            ends.append(f"after {self.over}" if is_date else f"over {self.over}")
        if self.up_to:
            ends.append(f"no later than {self.up_to}" if is_date else f"at most {self.up_to}")
        text = " and ".join(ends) or "known"
        return f"{text}, or missing" if self.has_missing else text

    def _listed(self, levels: Sequence[str], *, quoted: bool) -> str:
        names = [f'"{level}"' if quoted else level for level in self.left_out or levels]
        if self.left_out:
            text = f"all but {joined(names)}"
            return f"missing, or {text}" if self.has_missing else text
        if self.covariate.scale == "ordered" and len(names) > MOST_ORDERED_LEVELS_TO_LIST:
            names = [f"any of the {len(names)} levels from {names[0]} to {names[-1]}"]
        if self.has_missing:
            names.append("missing")
        return joined(names, "or")


def joined(names: Iterable[object], last_joint: str = "and") -> str:
    """Such as "a, b and c"."""
    texts = [str(name) for name in names]
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} {last_joint} {texts[-1]}"


def name_of(covariates: Sequence[Covariate], index: int) -> str:
    """A covariate's title if its file had one, and else its column's name."""
    covariate = covariates[index]
    if not covariate.title:
        return covariate.name
    title = textwrap.shorten(covariate.title, LONGEST_TITLE, placeholder=" ...")
    n_alike = sum(covariate.title in (other.title, other.name) for other in covariates)
    # Questions of one block often differ only in their last words.
    if n_alike > 1 or len(covariate.title) > LONGEST_TITLE:
        return f"{title} ({covariate.name})"
    return title


def titled(name: str, title: str) -> str:
    """Both, for the one place that says which column a title stands for."""
    return f"{title} ({name})" if title and title != name else name


def on_side(covariates: Sequence[Covariate], rule: Rule, side: str) -> Condition:
    """The persons on one side, "L" or "R", of a rule."""
    covariate = covariates[rule.covariate]
    name = name_of(covariates, rule.covariate)
    anyone = Condition(covariate, name, has_missing=rule.missing == side)
    if rule.kind == "missing":
        return anyone if side == "L" else replace(anyone, levels=(), has_missing=True)
    if rule.kind == "levels":
        codes = rule.left_levels if side == "L" else rule.right_levels
        return replace(anyone, levels=tuple(covariate.labels[code] for code in codes))
    if covariate.labels:
        # These are ordered levels, or the two values of a number that has no others.
        n_left = int(rule.threshold or 0) + 1 if covariate.has_levels else 1
        levels = covariate.labels[:n_left] if side == "L" else covariate.labels[n_left:]
        return replace(anyone, levels=levels)
    threshold = rule.short_text or rule.threshold_text
    return replace(anyone, up_to=threshold) if side == "L" else replace(anyone, over=threshold)


def both_sides(covariates: Sequence[Covariate], rule: Rule) -> str:
    """Such as "at most 22 against over 22". A long list of levels is called the others."""
    left, right = (on_side(covariates, rule, side) for side in "LR")
    if left.left_out:
        left, right = right, left
    others = "the others" if right.left_out else right.values
    return f"{left.values} against {others}"


def compared_with(worse: Condition, better: Condition) -> str:
    """The values of the better side, without a long list that the worse side implies."""
    if worse.has_missing or better.has_missing:
        return better.values
    if worse.left_out and set(worse.left_out) == set(better.levels or ()):
        return "one of those" if len(worse.left_out) > 1 else better.values
    labels = set(worse.covariate.labels)
    is_all_the_rest = set(better.levels or ()) == labels - set(worse.levels or ())
    is_long = worse.covariate.scale == "unordered" and len(better.levels or ()) >= MANY_LEVELS
    return "anything else" if is_all_the_rest and is_long else better.values


def along(covariates: Sequence[Covariate], *nodes: tuple[Tree, str]) -> dict[int, Condition]:
    """By covariate, what holds for those who reach each of the nodes, given as tree and path."""
    conditions: dict[int, Condition] = {}
    for tree, path in nodes:
        for depth, side in enumerate(path):
            rule = tree[path[:depth]]
            condition = on_side(covariates, rule, side)
            if rule.covariate in conditions:
                condition = condition.within(conditions[rule.covariate])
            conditions[rule.covariate] = condition
    return conditions


def side_of(record: Record, split: TriedSplit, side: str) -> Condition:
    """One side of a split, less the values that an earlier split has sent elsewhere."""
    condition = on_side(record.covariates, split.rule, side)
    earlier = _above(record, split).get(split.rule.covariate)
    return condition if earlier is None else condition.within(earlier)


def splits_again(record: Record, split: TriedSplit) -> bool:
    """Whether a split above this one is by the same covariate."""
    return split.rule.covariate in _above(record, split)


def among(record: Record, split: TriedSplit) -> list[Condition]:
    """What both sides of a split share in the other covariates. Empty at the root."""
    above = _above(record, split)
    return [condition for index, condition in above.items() if index != split.rule.covariate]


def subgroup(record: Record, item: int, group: Subgroup) -> str:
    """The persons who share one of an item's curves."""
    intercept_tree, slope_tree = record.trees(item)
    nodes = [(intercept_tree, group.intercept_path), (slope_tree, group.slope_path)]
    return all_of(along(record.covariates, *nodes).values()) or "everyone"


def all_of(conditions: Iterable[Condition]) -> str:
    """A semicolon keeps each condition's own "or" and "and" apart from the next condition."""
    return "; ".join(condition.short for condition in conditions)


def in_level(record: Record, level: LevelImpact) -> Condition:
    """The persons for whom an impact was measured."""
    return at_level(record.covariates, level.covariate, Level(level.label, level.between))


def at_level(covariates: Sequence[Covariate], index: int, level: Level) -> Condition:
    """The persons of a level or a quartile."""
    covariate = covariates[index]
    anyone = Condition(covariate, name_of(covariates, index))
    if level.between is not None:
        over, up_to = level.between
        return replace(anyone, over=over, up_to=up_to)
    if level.label == "missing" and level.label not in covariate.labels:
        return replace(anyone, levels=(), has_missing=True)
    return replace(anyone, levels=(level.label,))


def _above(record: Record, split: TriedSplit) -> dict[int, Condition]:
    return along(record.covariates, (record.tree_above(split), split.path))


def _could_be_misread(label: str) -> bool:
    """Whether a label would blend into a list of labels."""
    return label == "missing" or ", " in label or " or " in label or ";" in label


def _tighter(end: str, other: str, covariate: Covariate, *, is_lower_end: bool) -> str:
    """Of two ends of a range, the one that leaves fewer values. Either may be open."""
    if not (end and other):
        return end or other
    low, high = sorted([end, other], key=lambda text: _position(text, covariate))
    return high if is_lower_end else low


def _position(text: str, covariate: Covariate) -> tuple[float, str]:
    """A key that sorts thresholds. Dates sort as text, and durations are hours:minutes:seconds."""
    if covariate.scale == "date":
        return 0.0, text
    parts = reversed(text.removeprefix("-").split(":"))
    size = sum(float(part) * 60**power for power, part in enumerate(parts))
    return -size if text.startswith("-") else size, ""
