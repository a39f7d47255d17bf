"""The cautions beside the verdict: what is in doubt, for which groups, and what to do about it.

Most warnings are plain enough to be their own caution. Those that hold an analyst's figures get a
shorter wording here, and keep their place among the warnings.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from ift_torch.advice import Message, Remedy
from ift_torch.errors import listing
from ift_torch.model.record import Record
from ift_torch.options import Name
from ift_torch.report.text import who

MOST_NAMED = 12

# Given a covariate's name and the flags in doubt, it says which groups are meant.
GroupNamer = Callable[[str, Sequence[Name]], str]


class Doubt(NamedTuple):
    """How one kind of warning is put to a panel.

    Attributes:
        mark: The words that mark a flag for it.
        cause: With a place for the groups. Empty if the warning is shown as it is.
        advice: What leads up to the warning's remedy.
    """

    mark: str
    cause: str = ""
    advice: str = ""


class Caution(NamedTuple):
    """A warning or a note that belongs beside the verdict, and the flags that it puts in doubt."""

    text: str
    remark: Message
    mark: str
    flags: list[Name]


IF_SEVERAL_SCALES = "If the items belong to different scales, match each on its own with "
TO_MATCH_ON_ABILITY = "To match on ability, use "
DOUBTS = {
    "second_trait": Doubt(
        "may be a second trait",
        "The test seems to measure a second trait, on which {groups} differ.",
        IF_SEVERAL_SCALES,
    ),
    "two_tests": Doubt(
        "may be a separate test",
        "The items seem to come from separate tests, such as a pretest and a posttest, and "
        "{groups} differ more on one of them.",
        "If so, match each test on its own with ",
    ),
    "not_reached": Doubt(
        "may not have been reached",
        "The flags gather at the end of the test, so one of {groups} may have run out of time.",
        f"Make the responses missing where an item was not reached. {IF_SEVERAL_SCALES}",
    ),
    "end_of_score": Doubt(
        "many persons are at an end of the score",
        "In one of {groups}, many persons have the lowest or the highest possible score, where "
        "their ability cannot be told.",
        TO_MATCH_ON_ABILITY,
    ),
    "score_gap": Doubt(
        "the groups differ much in ability",
        "Equal scores may not mean equal ability, since {groups} differ much in their overall "
        "scores.",
        TO_MATCH_ON_ABILITY,
    ),
    "several_traits": Doubt(
        "may be a second trait",
        "The items seem to measure more than one trait, so one total may be the wrong score to "
        "compare persons by.",
        IF_SEVERAL_SCALES,
    ),
    "duplicate_items": Doubt("repeated items distort the score"),
    "computed_item": Doubt("a computed column distorts the score"),
    "falling": Doubt("runs against the test"),
    "out_of_order": Doubt("a code may count as points"),
}
OTHER_DOUBT = Doubt("a caution names it")
# These warnings name no flag, but they bear on the whole verdict.
ON_THE_WHOLE_TEST = (
    "absentees",
    "anchor_floor",
    "calibration",
    "dominant_level",
    "no_abilities",
    "pattern_counts",
    "repeated_persons",
    "shuffled_versions",
    "untested_covariate",
)


def of_record(record: Record) -> list[Caution]:
    flagged = [record.items[item].name for item in record.flagged]
    remarks = []
    for remark in map(Message, [*record.warnings, *record.notes]):
        if remark.covariates and remark.items:
            # An item's flag does not hang on these groups if its finding is by another covariate.
            remark = _only_on_findings(record, remark)
            if not remark.items:
                continue
        remarks.append(remark)
    return of_remarks(remarks, flagged, partial(_sides, record))


def of_remarks(
    remarks: Iterable[str], flagged: Collection[Name], name_groups: GroupNamer
) -> list[Caution]:
    """The cautions among some warnings and notes, given the names of the flagged items."""
    found = []
    for remark in map(Message, remarks):
        flags = [name for name in flagged if name in remark.items]
        if not (flags or remark.kind in DOUBTS or remark.kind in ON_THE_WHOLE_TEST):
            continue
        doubt = DOUBTS.get(remark.kind, OTHER_DOUBT)
        text = remark
        if doubt.cause and remark.remedies:
            groups = who.joined(name_groups(name, flags) for name in remark.covariates)
            cause = doubt.cause.format(groups=f"the groups by {groups}" if groups else "the groups")
            text = Message(cause, _in_doubt(flags, flagged), " ", doubt.advice, _remedy(remark))
        found.append(Caution(text, remark, doubt.mark, flags))
    return found


def sentences(record: Record) -> list[str]:
    return list(dict.fromkeys(caution.text for caution in of_record(record)))


def other_warnings(record: Record) -> list[str]:
    """The warnings that do not stand beside the verdict word for word."""
    shown = sentences(record)
    return [warning for warning in record.warnings if warning not in shown]


def marks(record: Record) -> dict[int, str]:
    """For each flagged item that is in doubt, the reasons in a few words."""
    position_of = {record.items[item].name: item for item in record.flagged}
    reasons: dict[int, list[str]] = {}
    for caution in of_record(record):
        for name in caution.flags:
            reasons.setdefault(position_of[name], []).append(caution.mark)
    return {item: "; ".join(dict.fromkeys(texts)) for item, texts in reasons.items()}


def _only_on_findings(record: Record, remark: Message) -> Message:
    """The remark, less the items whose leading split is by none of its covariates."""
    names = [
        record.items[item].name
        for item in record.flagged
        if record.covariates[record.leading_split(item).rule.covariate].name in remark.covariates
    ]
    in_doubt = [name for name in remark.items if name in names]
    return Message(*remark.parts, kind=remark.kind, items=in_doubt, covariates=remark.covariates)


def _in_doubt(flags: Sequence[Name], flagged: Collection[Name]) -> str:
    if not flags:
        return ""
    if len(flags) == 1:
        return f" So the flag of {flags[0]} may be false."
    if len(flags) == len(flagged):
        return " So any of the flags may be false."
    return f" So these flags may be false: {listing(flags, MOST_NAMED)}."


def _remedy(remark: Message) -> Message:
    """The end of a warning, from its first remedy on."""
    is_remedy = [isinstance(part, Remedy) for part in remark.parts]
    remedy, *rest = remark.parts[is_remedy.index(True) :]
    if isinstance(remedy, Remedy) and remedy.option == "subscales":
        # The items of each subscale would fill the screen, so they are left to the warning.
        remedy = Remedy("subscales")
    return Message(remedy, *rest)


def _sides(record: Record, covariate_name: str, flags: Sequence[Name]) -> str:
    """The covariate, with the two sides into which it parts most of these flags."""
    covariate = [each.name for each in record.covariates].index(covariate_name)
    name = who.name_of(record.covariates, covariate)
    pairs = Counter(
        who.both_sides(record.covariates, split.rule)
        for split in record.tried_splits
        if split.accepted
        and split.rule.covariate == covariate
        and record.items[split.item].name in flags
    )
    if not pairs:
        return name
    ((commonest, _),) = pairs.most_common(1)
    return f"{name} ({commonest})" if len(pairs) == 1 else f"{name} (such as {commonest})"
