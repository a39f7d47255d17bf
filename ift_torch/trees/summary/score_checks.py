"""Whether the score was fit to match on, as notes and as warnings that name the flags in doubt.

DIF is measured against the matching score. If that score mixes two traits, or counts something
twice, items are flagged although nothing is wrong with them, and no p-value shows it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import Binned
from ift_torch.data.sample import Sample
from ift_torch.errors import listing
from ift_torch.matching.checks.computed import computed_items
from ift_torch.matching.checks.residuals import Component, Residuals, residuals_of
from ift_torch.matching.checks.stems import stems_that_explain
from ift_torch.model.record import Record, Step
from ift_torch.model.tree import Rule

# A large sample is thinned to about this many responses, which are plenty to see a second trait.
ENOUGH_RESPONSES = 100_000
ENOUGH_PER_ITEM = 1000
MOST_LEVELS = 20

# With fewer items, any difference between them looks like a component.
FEWEST_ITEMS = 6
SIZE_WORTH_A_NOTE = 2.0

# Flags are doubted where the component has this size, and the effects correlate this much with its
# loadings. One trait hardly ever gives a size over 1.15, so a close match makes up for a small one.
SIZE_AND_MATCH = ((1.5, 0.7), (1.2, 0.85))
FEWEST_FLAGS = 2

# Of the persons on one side of a split, the share at an end of the score from which a flag is
# doubted, and by how much it must exceed the other side's.
SHARE_AT_AN_END = 0.2
EXCESS_AT_AN_END = 0.1

MOST_NAMED = 30
MOST_IN_A_REMEDY = 60


class ScoreChecks(NamedTuple):
    """What the checks found."""

    notes: list[str]
    warnings: list[str]


def check_score(record: Record, sample: Sample, binned: Sequence[Binned]) -> ScoreChecks:
    """Check the score of a whole test, or of one subscale with its own record and sample."""
    checks = ScoreChecks([], [])
    rows = np.flatnonzero(sample.testable)
    if record.scoring.source == "outside" or len(rows) < 3:
        return checks
    persons = _enough_persons(sample.responses, rows)
    responses = sample.responses.take(persons, axis=1)[rows]
    residuals = residuals_of(responses, [_levels(covariate, persons) for covariate in binned])

    pairs = residuals.duplicates() if residuals else []
    if pairs:
        checks.warnings.append(_duplicates_warning(record, rows, rows[np.array(pairs)].tolist()))
    if computed := computed_items(responses, [second for _, second in pairs]):
        checks.warnings.append(_computed_warning(record, rows, rows[computed].tolist()))
    if residuals and len(residuals.items) >= FEWEST_ITEMS:
        _check_traits(record, residuals, rows[residuals.items], checks)
    if record.scoring.source != "irt":
        checks.warnings.extend(_end_warnings(record, sample, rows, persons, responses))
    return checks


def _enough_persons(responses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Everyone, or a random choice of persons: taking every k-th could miss whole booklets."""
    n_persons = responses.shape[1]
    wanted = max(ENOUGH_RESPONSES, ENOUGH_PER_ITEM * len(rows))
    if n_persons * len(rows) <= wanted:
        return np.arange(n_persons)
    generator = np.random.default_rng(0)
    some_persons = responses.take(generator.integers(0, n_persons, 500), axis=1)[rows]
    per_person = max(1.0, np.count_nonzero(some_persons >= 0) / 500)
    n_chosen = min(n_persons, int(wanted / per_person))
    return np.sort(generator.choice(n_persons, n_chosen, replace=False))


def _levels(covariate: Binned, persons: np.ndarray) -> np.ndarray:
    """The persons' bins, with neighbouring ones joined where a number has many."""
    bins = covariate.bins.take(persons).astype(np.intp)
    if covariate.covariate.scale == "unordered" or covariate.n_levels <= MOST_LEVELS:
        return bins
    return bins * MOST_LEVELS // covariate.n_levels


def _names(record: Record, items: Sequence[int]) -> list[str | int]:
    return [record.items[item].name for item in items]


def _flagged_among(record: Record, items: np.ndarray) -> list[int]:
    return [item for item in items.tolist() if record.splits[item]]


def _doubt_on(names: Sequence[str | int]) -> str:
    return f" So these flags may be false: {listing(names, MOST_NAMED)}." if names else ""


def _duplicates_warning(record: Record, rows: np.ndarray, pairs: list[list[int]]) -> Message:
    worded_pairs = [" and ".join(map(str, _names(record, pair))) for pair in pairs]
    in_doubt = _flagged_among(record, rows)
    harm = "Between them they can take over the ability that all other items are matched on."
    if record.scoring.source != "irt":
        in_doubt = _flagged_among(record, np.unique(pairs))
        harm = "The score counts them twice."
    names = _names(record, in_doubt)
    return Message(
        f"Some items nearly repeat each other: {listing(worded_pairs)}. {harm}{_doubt_on(names)}",
        " Keep one of each pair, with ",
        Remedy("exclude", _names(record, sorted({second for _, second in pairs}))),
        ".",
        kind="duplicate_items",
        items=names,
    )


def _computed_warning(record: Record, rows: np.ndarray, computed: list[int]) -> Message:
    columns = _names(record, computed)
    names = _names(record, _flagged_among(record, rows))
    return Message(
        "These columns follow from the other items, as a total, a mean or a pass mark would: ",
        f"{listing(columns)}. That counts the other items twice in the score.{_doubt_on(names)}",
        " If they were computed, leave them out with ",
        Remedy("exclude", columns),
        ".",
        kind="computed_item",
        items=names,
    )


def _check_traits(
    record: Record, residuals: Residuals, items: np.ndarray, checks: ScoreChecks
) -> None:
    """Add a warning for each covariate whose flags follow a second trait, or else a note."""
    component = residuals.first_component()
    warnings = []
    for covariate, effects in enumerate(residuals.signed_effects):
        if in_doubt := _flags_that_follow(record, covariate, items, component, effects):
            warnings.append(_trait_warning(record, covariate, in_doubt, items, component))
        else:
            warnings += _stem_warnings(record, covariate, items, effects)
    checks.warnings.extend(warnings)
    if component.size >= SIZE_WORTH_A_NOTE and not warnings:
        checks.notes.append(
            Message(
                f"The items seem to measure more than one trait: {_ends(record, items, component)}",
                " If they belong to different scales, match each on its own with ",
                Remedy("subscales"),
                ".",
                kind="several_traits",
            )
        )


def _flags_that_follow(
    record: Record, covariate: int, items: np.ndarray, component: Component, effects: np.ndarray
) -> list[int]:
    """The items flagged for a covariate, if a gap on the component would explain their flags.

    A group that is lower on a second trait finds every item harder by as much as it loads on it.
    """
    if not effects.std() or not component.loadings.std():
        return []
    match = np.corrcoef(component.loadings, effects)[0, 1]
    if not any(component.size >= size and abs(match) >= least for size, least in SIZE_AND_MATCH):
        return []
    leans_that_way = match * component.loadings * effects > 0
    in_doubt = _split_by(record, covariate, items[leans_that_way])
    return in_doubt if len(in_doubt) >= FEWEST_FLAGS else []


def _split_by(record: Record, covariate: int, items: np.ndarray) -> list[int]:
    return [
        item
        for item in items.tolist()
        if any(step.rule.covariate == covariate for step in record.splits[item])
    ]


def _stem_warnings(
    record: Record, covariate: int, items: np.ndarray, effects: np.ndarray
) -> list[Message]:
    """A warning if a covariate's flags part the items just as the stems of their names do."""
    names = _names(record, _split_by(record, covariate, items))
    if len(names) < FEWEST_FLAGS:
        return []
    stems = stems_that_explain([fit.name for fit in record.items], items, effects)
    if not stems:
        return []
    # Within a subscale, a mapping of its items alone would leave out those of the others.
    can_be_listed = record.subscale_name is None and len(record.items) <= MOST_IN_A_REMEDY
    warning = Message(
        f"The flags for {record.covariates[covariate].name} follow the items' names "
        f"({listing(stems)}), as they would for a pretest beside a posttest. A group that is "
        "better on one of two tests seems to have DIF in all their items.",
        _doubt_on(names),
        " If these are separate tests, match each on its own with ",
        Remedy("subscales", stems if can_be_listed else None),
        ".",
        kind="two_tests",
        items=names,
    )
    return [warning]


def _trait_warning(
    record: Record, covariate: int, in_doubt: list[int], items: np.ndarray, component: Component
) -> Message:
    names = _names(record, in_doubt)
    flags = f"The flags for {record.covariates[covariate].name}"
    use_subscales = Message(
        "If the items belong to different scales, match each on its own with ",
        Remedy("subscales"),
        ".",
    )
    if _may_be_speed(record, in_doubt, items):
        return Message(
            f"{flags} gather in the last items, which may not have been reached: ",
            f"{listing(names, MOST_NAMED)}. The responses show a second trait there, and the ",
            "groups may differ in that, which could be speed, rather than in these items. If ",
            "items that were not reached were scored 0, make those responses missing. ",
            use_subscales,
            kind="not_reached",
            items=names,
        )
    return Message(
        f"{flags} may show a second trait, on which the groups differ, rather than DIF: ",
        f"{listing(names, MOST_NAMED)}. Their effects follow a pattern in the responses ",
        f"themselves: {_ends(record, items, component)} ",
        use_subscales,
        kind="second_trait",
        items=names,
    )


def _may_be_speed(record: Record, in_doubt: list[int], items: np.ndarray) -> bool:
    """Whether the flags gather at the end of a test that has right and wrong answers."""
    is_rating_scale = np.median([len(record.items[item].points) for item in items]) > 3
    places = (1 + np.searchsorted(items, in_doubt)) / len(items)
    return bool(not is_rating_scale and np.median(places) > 2 / 3 and places.max() > 0.9)


def _ends(record: Record, items: np.ndarray, component: Component) -> str:
    """The items at the component's two ends, in words. The end with the earliest item is first."""
    order = np.argsort(component.loadings, kind="stable")
    low = [item for item in order[:5] if component.loadings[item] < 0]
    high = [item for item in order[-5:] if component.loadings[item] > 0]
    ends = sorted([sorted(items[low].tolist()), sorted(items[high].tolist())])
    first, second = (listing(_names(record, end)) or "the other items" for end in ends)
    return f"at equal totals, persons who are high on {first} are low on {second}."


def _end_warnings(
    record: Record, sample: Sample, rows: np.ndarray, persons: np.ndarray, responses: np.ndarray
) -> list[Message]:
    """A sum cannot tell apart the persons at its floor or its ceiling, so it cannot match them."""
    flagged = _flagged_among(record, rows)
    if not flagged:
        return []
    warnings = []
    for end, category in (("lowest", 0), ("highest", -1)):
        extremes = np.array([[sample.categories[item][category]] for item in rows.tolist()])
        is_at_end = ((responses == extremes.astype(responses.dtype)) | (responses < 0)).all(axis=0)
        largest_share: dict[int, float] = {}
        for item in flagged:
            for step in record.splits[item]:
                sides = _sides(record, sample, step, persons)
                less, more = sorted(is_at_end[side].sum() / max(1, side.sum()) for side in sides)
                if more >= max(SHARE_AT_AN_END, less + EXCESS_AT_AN_END):
                    largest_share[item] = max(more, largest_share.get(item, 0))
        if largest_share:
            warnings.append(_end_warning(record, end, largest_share))
    return warnings


def _sides(
    record: Record, sample: Sample, step: Step, persons: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `persons` answered the item, and are on the left and the right of a split."""

    def goes_left(rule: Rule) -> np.ndarray:
        return rule.route(sample.covariates[rule.covariate].values.take(persons))[0]

    in_leaf = sample.responses[step.item].take(persons) >= 0
    tree = record.ancestors[step.item, step.component]
    for depth, side in enumerate(step.path):
        in_leaf &= goes_left(tree[step.path[:depth]]) == (side == "L")
    is_left = goes_left(step.rule)
    return in_leaf & is_left, in_leaf & ~is_left


def _end_warning(record: Record, end: str, largest_share: dict[int, float]) -> Message:
    names = _names(record, list(largest_share))
    return Message(
        f"On one side of some flagged splits, up to {max(largest_share.values()):.0%} of the ",
        f"persons have the {end} possible score, and on the other side far fewer do. The sum ",
        f"cannot tell such persons apart, so it matches the sides badly.{_doubt_on(names)}",
        " To match on ability instead, use ",
        Remedy("score_model", "irt"),
        ".",
        kind="end_of_score",
        items=names,
    )
