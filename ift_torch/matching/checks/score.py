"""Whether the score was fit to match on, as notes and as warnings that name the flags in doubt.

DIF is measured against the matching score. If that score mixes two traits, or counts something
twice, items are flagged although nothing is wrong with them, and no p-value shows it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import Binned
from ift_torch.data.sample import Sample
from ift_torch.errors import listing
from ift_torch.matching.checks.computed import computed_items
from ift_torch.matching.checks.residuals import Component, Residuals, residuals_of
from ift_torch.matching.checks.stems import stems_that_explain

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

# Repeated items put a flag in doubt if this share of its persons answered them.
SHARE_WITH_A_PAIR = 0.1

# From this many SDs between two groups' mean scores, only an ability matches them.
WIDE_GAP = 0.5

MOST_NAMED = 30
MOST_IN_A_REMEDY = 60


class ScoreChecks(NamedTuple):
    """What the checks found."""

    notes: list[str]
    warnings: list[str]


class Flag(NamedTuple):
    """A finding of DIF, by a tree or by a contrast.

    Attributes:
        sides: Given some persons' positions, says which of them are on one side, and on the other.
    """

    item: int
    covariate: int
    sides: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Flagged(NamedTuple):
    """A whole test or one subscale, with what was found in it.

    Attributes:
        source: That of its matching score, as in a `Scoring`.
    """

    sample: Sample
    flags: Sequence[Flag]
    source: str
    is_subscale: bool


def check_score(test: Flagged, binned: Sequence[Binned]) -> ScoreChecks:
    """`binned` holds the covariates of the test's persons."""
    sample = test.sample
    checks = ScoreChecks([], [])
    rows = np.flatnonzero(sample.testable)
    if test.source == "outside" or len(rows) < 3:
        return checks
    persons = _enough_persons(sample.responses, rows)
    responses = sample.responses.take(persons, axis=1)[rows]
    residuals = residuals_of(responses, [_levels(covariate, persons) for covariate in binned])

    pairs = residuals.duplicates() if residuals else []
    if pairs:
        checks.warnings.append(_duplicates_warning(test, rows, rows[np.array(pairs)].tolist()))
    if computed := computed_items(responses, [second for _, second in pairs]):
        checks.warnings.append(_computed_warning(test, rows, rows[computed].tolist()))
    if residuals and len(residuals.items) >= FEWEST_ITEMS:
        _check_traits(test, residuals, rows[residuals.items], checks)
    if test.source != "irt":
        checks.warnings.extend(_end_warnings(test, rows, persons, responses))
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


def _names(test: Flagged, items: Sequence[int]) -> list[str | int]:
    return [test.sample.items[item] for item in items]


def _covariate_name(test: Flagged, covariate: int) -> str:
    return test.sample.covariates[covariate].covariate.name


def _flagged_among(test: Flagged, items: np.ndarray) -> list[int]:
    flagged = {flag.item for flag in test.flags}
    return [item for item in items.tolist() if item in flagged]


def _doubt_on(names: Sequence[str | int]) -> str:
    return f" So these flags may be false: {listing(names, MOST_NAMED)}." if names else ""


def _duplicates_warning(test: Flagged, rows: np.ndarray, pairs: list[list[int]]) -> Message:
    worded_pairs = [" and ".join(map(str, _names(test, pair))) for pair in pairs]
    in_doubt = _seen_with(test, _flagged_among(test, rows), pairs)
    harm = "Such a pair counts for too much in the ability on which all items are compared."
    if test.source != "irt":
        in_doubt = _flagged_among(test, np.unique(pairs))
        harm = "The score counts them twice."
    names = _names(test, in_doubt)
    return Message(
        f"Some items nearly repeat each other: {listing(worded_pairs)}. {harm}{_doubt_on(names)}",
        " Keep one of each pair, with ",
        Remedy("exclude", _names(test, sorted({second for _, second in pairs}))),
        ".",
        kind="duplicate_items",
        items=names,
    )


def _seen_with(test: Flagged, items: list[int], pairs: list[list[int]]) -> list[int]:
    """The items that were often taken with such a pair. With booklets, most never were."""
    responses = test.sample.responses
    saw_a_pair = np.zeros(responses.shape[1], dtype=bool)
    for pair in pairs:
        saw_a_pair |= (responses[pair] >= 0).all(axis=0)
    return [item for item in items if saw_a_pair[responses[item] >= 0].mean() >= SHARE_WITH_A_PAIR]


def _computed_warning(test: Flagged, rows: np.ndarray, computed: list[int]) -> Message:
    columns = _names(test, computed)
    names = _names(test, _flagged_among(test, rows))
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
    test: Flagged, residuals: Residuals, items: np.ndarray, checks: ScoreChecks
) -> None:
    """Add a warning for each covariate whose flags follow a second trait, or else a note."""
    component = residuals.first_component()
    warnings = []
    for covariate, effects in enumerate(residuals.signed_effects):
        if in_doubt := _flags_that_follow(test, covariate, items, component, effects):
            warnings.append(_trait_warning(test, covariate, in_doubt, items, component))
        else:
            warnings += _stem_warnings(test, covariate, items, effects)
    checks.warnings.extend(warnings)
    if component.size >= SIZE_WORTH_A_NOTE and not warnings:
        checks.notes.append(
            Message(
                f"The items seem to measure more than one trait: {_ends(test, items, component)}",
                " If they belong to different scales, match each on its own with ",
                Remedy("subscales"),
                ".",
                kind="several_traits",
            )
        )


def _flags_that_follow(
    test: Flagged, covariate: int, items: np.ndarray, component: Component, effects: np.ndarray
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
    in_doubt = _flagged_for(test, covariate, items[leans_that_way])
    return in_doubt if len(in_doubt) >= FEWEST_FLAGS else []


def _flagged_for(test: Flagged, covariate: int, items: np.ndarray) -> list[int]:
    flagged = {flag.item for flag in test.flags if flag.covariate == covariate}
    return [item for item in items.tolist() if item in flagged]


def _stem_warnings(
    test: Flagged, covariate: int, items: np.ndarray, effects: np.ndarray
) -> list[Message]:
    """A warning if a covariate's flags part the items just as the stems of their names do."""
    names = _names(test, _flagged_for(test, covariate, items))
    if len(names) < FEWEST_FLAGS:
        return []
    stems = stems_that_explain(test.sample.items, items, effects)
    if not stems:
        return []
    # Within a subscale, a mapping of its items alone would leave out those of the others.
    can_be_listed = not test.is_subscale and len(test.sample.items) <= MOST_IN_A_REMEDY
    warning = Message(
        f"The flags for {_covariate_name(test, covariate)} follow the items' names "
        f"({listing(stems)}), as they would for a pretest beside a posttest. A group that is "
        "better on one of two tests seems to have DIF in all their items.",
        _doubt_on(names),
        " If these are separate tests, match each on its own with ",
        Remedy("subscales", stems if can_be_listed else None),
        ".",
        kind="two_tests",
        covariates=[_covariate_name(test, covariate)],
        items=names,
    )
    return [warning]


def _trait_warning(
    test: Flagged, covariate: int, in_doubt: list[int], items: np.ndarray, component: Component
) -> Message:
    names = _names(test, in_doubt)
    covariate_name = _covariate_name(test, covariate)
    flags = f"The flags for {covariate_name}"
    use_subscales = Message(
        "If the items belong to different scales, match each on its own with ",
        Remedy("subscales"),
        ".",
    )
    if _may_be_speed(test, in_doubt, items):
        return Message(
            f"{flags} gather in the last items, which may not have been reached: ",
            f"{listing(names, MOST_NAMED)}. The responses show a second trait there, and the ",
            "groups may differ in that, which could be speed, rather than in these items. If ",
            "items that were not reached were scored 0, make those responses missing. ",
            use_subscales,
            kind="not_reached",
            covariates=[covariate_name],
            items=names,
        )
    return Message(
        f"{flags} may show a second trait, on which the groups differ, rather than DIF: ",
        f"{listing(names, MOST_NAMED)}. Their effects follow a pattern in the responses ",
        f"themselves: {_ends(test, items, component)} ",
        use_subscales,
        kind="second_trait",
        covariates=[covariate_name],
        items=names,
    )


def _may_be_speed(test: Flagged, in_doubt: list[int], items: np.ndarray) -> bool:
    """Whether the flags gather at the end of a test that has right and wrong answers."""
    is_rating_scale = np.median([len(test.sample.categories[item]) for item in items]) > 3
    places = (1 + np.searchsorted(items, in_doubt)) / len(items)
    return bool(not is_rating_scale and np.median(places) > 2 / 3 and places.max() > 0.9)


def _ends(test: Flagged, items: np.ndarray, component: Component) -> str:
    """The items at the component's two ends, in words. The end with the earliest item is first."""
    order = np.argsort(component.loadings, kind="stable")
    low = [item for item in order[:5] if component.loadings[item] < 0]
    high = [item for item in order[-5:] if component.loadings[item] > 0]
    ends = sorted([sorted(items[low].tolist()), sorted(items[high].tolist())])
    first, second = (listing(_names(test, end)) or "the other items" for end in ends)
    return f"at equal totals, persons who are high on {first} are low on {second}."


def _end_warnings(
    test: Flagged, rows: np.ndarray, persons: np.ndarray, responses: np.ndarray
) -> list[Message]:
    """A sum cannot tell apart the persons at its floor or its ceiling, so it cannot match them."""
    if not test.flags:
        return []
    sample = test.sample
    warnings = []
    for end, category in (("lowest", 0), ("highest", -1)):
        extremes = np.array([[sample.categories[item][category]] for item in rows.tolist()])
        is_at_end = ((responses == extremes.astype(responses.dtype)) | (responses < 0)).all(axis=0)
        shares: dict[Flag, float] = {}
        for flag in test.flags:
            answered = sample.responses[flag.item].take(persons) >= 0
            sides = [answered & side for side in flag.sides(persons)]
            less, more = sorted(is_at_end[side].sum() / max(1, side.sum()) for side in sides)
            if more >= max(SHARE_AT_AN_END, less + EXCESS_AT_AN_END):
                shares[flag] = more
        if shares:
            warnings.append(_end_warning(test, end, shares))
    return warnings


def _end_warning(test: Flagged, end: str, shares: dict[Flag, float]) -> Message:
    names = _names(test, sorted({flag.item for flag in shares}))
    covariates = sorted({flag.covariate for flag in shares})
    return Message(
        f"In one group of some findings, up to {max(shares.values()):.0%} of the ",
        f"persons have the {end} possible score, and in the other group far fewer do. The sum ",
        f"cannot tell such persons apart, so it matches the groups badly.{_doubt_on(names)}",
        " To match on ability instead, use ",
        Remedy("score_model", "irt"),
        ".",
        kind="end_of_score",
        covariates=[_covariate_name(test, covariate) for covariate in covariates],
        items=names,
    )
