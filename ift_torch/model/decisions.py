"""Who passes at a cut, before and after a remedy for some items."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.responses import GAP
from ift_torch.errors import InputError, counted, listing
from ift_torch.matching.patterns import Patterns
from ift_torch.model import predict, verdicts
from ift_torch.model.abilities import abilities_of
from ift_torch.model.levels import levels_of
from ift_torch.model.record import Record
from ift_torch.options import REMEDIES, check_choice, check_number

ROUNDING = 1e-9  # a cut that falls in proportion may miss a whole number by this much

# Gaps are taken for booklets if there are more of them than this,
MOST_SKIPPED = 0.2
# or if this share of the persons lack the very same items, and those are this share of the test.
BOOKLET_PERSONS = 0.1
BOOKLET_ITEMS = 0.1


class Cut(NamedTuple):
    """The rule for passing, and the remedy that is tried."""

    points: float
    remedy: str
    items: list[int]
    new_points: float | None


class Outcomes(NamedTuple):
    """Whether each person passes before and after, and any warnings."""

    table: pd.DataFrame
    router: predict.TableRouter
    warnings: list[str]


def checked_cut(record: Record, cut: Any, remedy: Any, names: Any, new_cut: Any) -> Cut:
    """`names` are those of the items for the remedy, or None."""
    check_choice("remedy", remedy, REMEDIES)
    items = _items_for_remedy(record, names)
    unflagged = [record.items[item].name for item in items if not record.splits[item]]
    if remedy == "split" and unflagged:
        message = Message(
            f"Only flagged items can be split, and these are not flagged: {listing(unflagged)}. "
            "Leave them out, or use ",
            Remedy("remedy", "credit"),
            " or ",
            Remedy("remedy", "drop"),
            ".",
        )
        raise InputError(message)
    points = checked_points("cut", cut, record.most_points)
    most_left = record.most_points - _most_on(record, items)
    if remedy == "drop" and not most_left:
        raise InputError("No points would be left without these items. Drop fewer.")
    if new_cut is None:
        return Cut(points, remedy, items, None)
    if remedy != "drop":
        with_drop = Remedy("remedy", "drop")
        raise InputError(Message("A new cut goes with ", with_drop, ". Use that, or leave it out."))
    return Cut(points, remedy, items, checked_points("new_cut", new_cut, most_left))


def checked_points(name: str, cut: Any, most: int) -> float:
    points = check_number(name, cut)
    if not 0 <= points <= most:
        raise InputError(
            f"A {name.replace('_', ' ')} of {points:g} is outside the range of points. Give one "
            f"from 0 to {most}, with each item's points counted from 0."
        )
    return points


def outcomes_of(record: Record, responses: Any, covariates: Any, cut: Cut) -> Outcomes:
    """Under "split", the record must be that of one subscale."""
    table, router = predict.paired(record, responses, covariates)
    points = predict.points_of(record, table)
    warnings = [*_gap_warnings(record, points), *_origin_warnings(record, cut)]
    totals = np.maximum(points, 0).sum(axis=0)
    passed = totals >= cut.points
    if cut.remedy == "split":
        passed, passed_after, ties = _by_ability(record, points, router, totals, cut)
        warnings += [*router.warnings(), *ties]
    else:
        rest = totals - np.maximum(points[cut.items], 0).sum(axis=0)
        passed_after = rest >= cut_on_the_rest(record, cut) - ROUNDING
        # Whoever answered nothing was absent, and is not passed by a credit.
        passed_after &= passed | (points != GAP).any(axis=0)
    outcomes = pd.DataFrame({"passed": passed, "passed_after": passed_after}, index=table.index)
    return Outcomes(outcomes, router, warnings)


def cut_on_the_rest(record: Record, cut: Cut) -> float:
    """The points that it takes on the other items, once some are credited or dropped."""
    taken_out = _most_on(record, cut.items)
    if cut.remedy == "credit":
        return cut.points - taken_out
    if cut.new_points is not None:
        return cut.new_points
    return cut.points * (record.most_points - taken_out) / record.most_points


def counts_by_level(outcomes: pd.DataFrame, router: predict.TableRouter) -> pd.DataFrame:
    """The persons without a value are a level too, so that each covariate's counts add up."""
    passed = outcomes["passed"].to_numpy()
    passed_after = outcomes["passed_after"].to_numpy()
    counted_if = {
        "n": np.ones(len(passed), dtype=bool),
        "passed": passed,
        "passed_after": passed_after,
        "gained": passed_after & ~passed,
        "lost": passed & ~passed_after,
    }
    rows = []
    for measured in map(router.measured, range(len(router.covariates))):
        levels, of_person = levels_of(measured)
        counts = [np.bincount(of_person[who], minlength=len(levels)) for who in counted_if.values()]
        for level, *of_level in zip(levels, *counts, strict=True):
            if of_level[0]:
                rows.append([measured.covariate.name, level.label, *of_level])
    table = pd.DataFrame(rows, columns=["variable", "level", *counted_if])
    return table.astype(dict.fromkeys(counted_if, int))


def _items_for_remedy(record: Record, names: Any) -> list[int]:
    if names is None:
        return [item for item in record.flagged if record.verdict(item) != verdicts.DOUBTFUL]
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return sorted(set(map(record.position_of, [names] if is_one else names)))


def _most_on(record: Record, items: Sequence[int]) -> int:
    return sum(record.items[item].points[-1] for item in items if record.items[item].n)


def _by_ability(
    record: Record, points: np.ndarray, router: predict.TableRouter, totals: np.ndarray, cut: Cut
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """As many pass as reach the cut in points: first the ablest as scored, then as adjusted."""
    n_passing = int((totals >= cut.points).sum())
    before = abilities_of(record, points, router, split=()).means
    after = abilities_of(record, points, router, cut.items).means if cut.items else before
    # Among equal abilities the points decide, and after the remedy whoever passed before stays.
    passed, is_tied = _best(n_passing, before, totals)
    passed_after, is_tied_after = _best(n_passing, after, passed)
    warnings = []
    if is_tied or is_tied_after:
        warnings.append(
            "Several persons have the very ability at which the last place is given. Among them, "
            "the order of the rows decided who passes."
        )
    return passed, passed_after, warnings


def _best(number: int, abilities: np.ndarray, tie_breaker: np.ndarray) -> tuple[np.ndarray, bool]:
    """A mask of the `number` ablest persons, and whether the last of them is tied with the next."""
    keys = np.array([tie_breaker, np.nan_to_num(abilities, nan=-np.inf)])
    order = np.lexsort(-keys)
    is_chosen = np.zeros(len(order), dtype=bool)
    is_chosen[order[:number]] = True
    if not 0 < number < len(order):
        return is_chosen, False
    last_in, first_out = order[number - 1 : number + 1]
    return is_chosen, bool((keys[:, last_in] == keys[:, first_out]).all())


def _gap_warnings(record: Record, points: np.ndarray) -> list[str]:
    """Refuse booklets, and warn of skipped answers."""
    in_test = points[[fit.n > 0 for fit in record.items]]
    took_part = in_test[:, (in_test != GAP).any(axis=0)]
    if took_part.size and _are_booklets(took_part):
        message = Message(
            "Points cannot be compared, since persons seem to have taken different booklets: "
            f"{np.mean(took_part == GAP):.0%} of the responses are missing. Set a cut on their "
            "abilities instead. If the gaps are skipped answers, review the test with ",
            Remedy("missing", "wrong"),
            ".",
            kind="booklets",
        )
        raise InputError(message)
    n_with_gaps = int((in_test == GAP).any(axis=0).sum())
    if not n_with_gaps:
        return []
    return [
        f"A missing response counts as 0 points. That affects {counted(n_with_gaps, 'person')}."
    ]


def _are_booklets(points: np.ndarray) -> bool:
    if np.mean(points == GAP) > MOST_SKIPPED:
        return True
    patterns = Patterns(points)
    n_persons = np.bincount(patterns.of_person)
    is_common = n_persons >= max(2, BOOKLET_PERSONS * points.shape[1])
    is_short = patterns.sizes <= (1 - BOOKLET_ITEMS) * len(points)
    # One item that many skip is no booklet, however short the test.
    return bool((is_common & is_short & (patterns.sizes < len(points) - 1)).any())


def _origin_warnings(record: Record, cut: Cut) -> list[str]:
    origin = sum(fit.lowest for fit in record.items if fit.n)
    if not origin:
        return []
    return [
        f"Each item's points are counted from 0. So a cut of {cut.points:g} points is a sum of "
        f"{cut.points + origin:g} as the responses are coded."
    ]
