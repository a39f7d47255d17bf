"""Which items have DIF in the same direction in several groups. Chance flags seldom do."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ift_torch.errors import listing
from ift_torch.model.record import Record, TriedSplit
from ift_torch.report.tables.result_tables import Row
from ift_torch.report.text import rules, who, words

AGREEMENT = {
    "item": None,
    "variable": None,
    "harder_for": None,
    "n_groups": int,
    "groups": None,
    "opposite": None,
}
MOST_NAMED = 20

Name = str | int
Records = Mapping[Name, Record]


class Affected(NamedTuple):
    """Some persons on one item, in terms that do not depend on where a group put its threshold.

    Attributes:
        rule: The persons as the table states them, such as "sex = girl" or "higher age".
    """

    item: Name
    variable: str
    rule: str


class SharedFinding(NamedTuple):
    """An item that is harder for the same persons in several groups.

    Attributes:
        rules: Those persons, as in `Affected`.
        plain_words: The same for a reader.
        opposite: The groups in which the item favours them.
    """

    item: Name
    variable: str
    rules: list[str]
    plain_words: list[str]
    groups: tuple[Name, ...]
    opposite: tuple[Name, ...]


def agreement_rows(records: Records) -> list[Row]:
    return [
        {
            "item": finding.item,
            "variable": finding.variable,
            "harder_for": ", ".join(finding.rules),
            "n_groups": len(finding.groups),
            "groups": ", ".join(map(str, finding.groups)),
            "opposite": ", ".join(map(str, finding.opposite)),
        }
        for finding in _shared_findings(records)
    ]


def agreement_sentences(records: Records) -> list[str]:
    fits = {fit.name: fit for record in records.values() for fit in record.items}
    sentences = []
    for finding in _shared_findings(records):
        text = (
            f"{finding.item}: {words.harder(fits[finding.item])} for "
            f"{who.joined(finding.plain_words)} in {len(finding.groups)} of {len(records)} groups "
            f"({listing(finding.groups, MOST_NAMED)})"
        )
        if finding.opposite:
            text += f", but the other way round in {listing(finding.opposite, MOST_NAMED)}"
        sentences.append(f"{text}.")
    return sentences


def _shared_findings(records: Records) -> list[SharedFinding]:
    """The most widely shared come first."""
    against, plain_words = _groups_by_persons(records, favoured=False)
    favouring, _ = _groups_by_persons(records, favoured=True)

    # Levels that fare alike in the very same groups share a finding.
    findings: dict[tuple[object, ...], SharedFinding] = {}
    for persons, groups in against.items():
        if len(groups) < 2:
            continue
        opposite = favouring.get(persons, ())
        new = SharedFinding(persons.item, persons.variable, [], [], groups, opposite)
        finding = findings.setdefault((persons.item, persons.variable, groups, opposite), new)
        finding.rules.append(persons.rule)
        finding.plain_words.append(plain_words[persons])
    return sorted(findings.values(), key=lambda finding: -len(finding.groups))


def _groups_by_persons(
    records: Records, *, favoured: bool
) -> tuple[dict[Affected, tuple[Name, ...]], dict[Affected, str]]:
    """The groups in which an item hurts, or favours, some persons; and words for those persons."""
    groups: dict[Affected, tuple[Name, ...]] = {}
    plain_words: dict[Affected, str] = {}
    for group, record in records.items():
        for split in record.tried_splits:
            if (
                not split.accepted
                or split.effect.harder is None
                or split.effect.crossing is not None
            ):
                continue
            side = rules.OTHER_SIDE[split.effect.harder] if favoured else split.effect.harder
            variable = record.covariates[split.rule.covariate].name
            for rule, text in _persons(record, split, side):
                persons = Affected(record.items[split.item].name, variable, rule)
                plain_words.setdefault(persons, text)
                if group not in groups.setdefault(persons, ()):
                    groups[persons] += (group,)
    return groups, plain_words


def _persons(record: Record, split: TriedSplit, side: str) -> Iterator[tuple[str, str]]:
    """Each part of a side that could recur in another group, as a rule and in plain words."""
    covariate = record.covariates[split.rule.covariate]
    persons = who.on_side(record.covariates, split.rule, side)
    direction = "lower" if side == "L" else "higher"
    if split.rule.kind == "missing":
        yield rules.condition(split.rule, covariate, side), persons.short
    elif covariate.scale == "ordered":
        # "Higher" would follow the codes, which may run against the meaning.
        end = covariate.labels[0] if side == "L" else covariate.labels[-1]
        yield f"{direction} {covariate.name}", f'{persons.name} towards "{end}"'
    elif persons.levels is None:
        yield f"{direction} {covariate.name}", f"{direction} {persons.name}"
    else:
        for level in persons.levels:
            yield f"{covariate.name} = {level}", f"{persons.name} = {level}"
