"""Which items have DIF in the same direction in several groups. Chance flags seldom do."""

from collections.abc import Iterator, Mapping

from ift_torch.errors import listing
from ift_torch.model.record import Record, Step
from ift_torch.report import words
from ift_torch.report.tables import Row

AGREEMENT = {
    "item": None,
    "variable": None,
    "harder_for": None,
    "n_groups": int,
    "groups": None,
    "opposite": None,
}

Records = Mapping[str | int, Record]


def agreement_rows(records: Records) -> list[Row]:
    """The most widely shared come first. `opposite` names the groups in which the same persons are favoured."""
    against: dict[tuple[str | int, str, str], dict[str | int, None]] = {}
    favoured: dict[tuple[str | int, str, str], dict[str | int, None]] = {}
    for group, record in records.items():
        for step in record.steps:
            if step.accepted and step.effect.harder and step.effect.crossing is None:
                item, variable = (
                    record.items[step.item].name,
                    record.covariates[step.rule.covariate].name,
                )
                for found, side in (
                    (against, step.effect.harder),
                    (favoured, words.OTHER_SIDE[step.effect.harder]),
                ):
                    for who in _persons(record, step, side):
                        found.setdefault((item, variable, who), {})[group] = None
    # Levels that fare alike in the very same groups share a row.
    merged: dict[
        tuple[str | int, str, tuple[str | int, ...], tuple[str | int, ...]], list[str]
    ] = {}
    for (item, variable, who), groups in against.items():
        if len(groups) > 1:
            merged.setdefault(
                (item, variable, tuple(groups), tuple(favoured.get((item, variable, who), ()))), []
            ).append(who)
    rows: list[Row] = [
        {
            "item": item,
            "variable": variable,
            "harder_for": ", ".join(who),
            "n_groups": len(groups),
            "groups": ", ".join(map(str, groups)),
            "opposite": ", ".join(map(str, opposite)),
        }
        for (item, variable, groups, opposite), who in merged.items()
    ]
    return sorted(rows, key=lambda row: -row["n_groups"])


def agreement_sentences(records: Records) -> list[str]:
    harder = {fit.name: words.harder(fit) for record in records.values() for fit in record.items}
    return [
        f"{row['item']}: {harder[row['item']]} for {row['harder_for']} in {row['n_groups']} of {len(records)} groups "
        f"({listing(row['groups'].split(', '), 20)})"
        + (f", but the other way round in {row['opposite']}." if row["opposite"] else ".")
        for row in agreement_rows(records)
    ]


def _persons(record: Record, step: Step, side: str) -> Iterator[str]:
    """One side of a split, in words that do not depend on where a group put its threshold."""
    rule, covariate = step.rule, record.covariates[step.rule.covariate]
    if rule.left_levels:
        levels = rule.left_levels if side == "L" else rule.right_levels
        yield from (f"{covariate.name} = {covariate.labels[level]}" for level in levels)
    elif rule.threshold is None:
        yield words.condition(rule, covariate, side)
    elif covariate.scale == "number" and covariate.labels:
        yield f"{covariate.name} = {covariate.labels[side == 'R']}"
    else:
        yield f"{'lower' if side == 'L' else 'higher'} {covariate.name}"
