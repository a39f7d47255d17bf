"""Points rise with the rest of the test. Reversed items fall, and options or codes do neither.

One statistic never refuses data, since valid items can be weak or have a category out of order.
It takes two signs together, or the same sign in most items. Anything less is a warning.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ift_torch.advice import Message, Remedy, joined
from ift_torch.data.checks.adaptive import correlations_with_level
from ift_torch.data.checks.rest_scores import RestScores, enough_persons
from ift_torch.data.checks.value_counts import ValueCounts, scale_remedy, shown
from ift_torch.errors import InputError, listing

# The two signs of unscored options: a low median correlation, and a share of items with a step
# out of order.
LEAST_CORRELATION = 0.25
MOST_OUT_OF_ORDER = 0.15
# A correlation nearer to 0 than this is that of a poor item, which turning would not mend.
LEAST_FALL = 0.12
# In an adaptive test, a sound item correlates about 0.3 with the level of its persons' items.
LEAST_RISE_WITH_LEVEL = 0.05
# The share of items that may change their direction when the highest value is left out.
MOST_TURNING = 0.2
# In standard errors.
CLEARLY = 3.0
# "Most items" must be more than one statistic or two.
FEWEST_ITEMS_WITH_A_CODE = 3
MOST_ITEMS_TO_REVERSE = 60

# A code lies at an end of an item's values. These index both the values and the steps.
LOWEST = 0
HIGHEST = -1


class Coherence:
    """What the items' relations to their rest scores say about their values.

    Args:
        points: [items, persons], from 0, and negative where there is no response.
        lowest: Each item's value that counts as 0 points.
        names: Each item's name.
        doubtful: By position, the items with several categories that may not hold points.
    """

    def __init__(
        self,
        points: np.ndarray,
        lowest: Sequence[int],
        names: Sequence[str | int],
        doubtful: Mapping[int, ValueCounts],
    ) -> None:
        self.points = enough_persons(points)
        self.lowest = lowest
        self.names = names
        self.doubtful = doubtful
        self.rest = RestScores(self.points)

    def check(self) -> list[Message]:
        """Raise an `InputError` if the items hold codes or options, and else return warnings."""
        if not self.doubtful or self.is_misled_by_adaptive_design:
            return self._falling_warnings()
        self._refuse_common_code()
        if self.is_weak and self.is_disordered:
            raise InputError(self._on_options())
        if hidden_code := self._hidden_code_warnings():
            # The other statistics mean little while the code counts as points.
            return hidden_code
        return [*self._options_warnings(), *self._end_warnings(), *self._falling_warnings()]

    @cached_property
    def with_level(self) -> np.ndarray | None:
        return correlations_with_level(self.points)

    @property
    def is_misled_by_adaptive_design(self) -> bool:
        """Where each answer steers the next item, rest scores tell little of ability."""
        has_fault = self.is_weak or bool(self.out_of_order)
        return has_fault and self.with_level is not None

    @cached_property
    def steps(self) -> dict[int, np.ndarray]:
        return {item: self.rest.steps(item, self.points[item]) for item in self.doubtful}

    @cached_property
    def out_of_order(self) -> list[int]:
        """The items in which those with some value clearly do worse than those just below it."""
        return [item for item, steps in self.steps.items() if (steps < -CLEARLY).any()]

    @cached_property
    def median_correlation(self) -> float:
        """That of the doubtful items.

        In a questionnaire, an item that falls may be reversed, so it counts as if it were turned.
        Among items that are mostly right or wrong, it is rather an option whose key is low.
        """
        correlations = self.rest.correlations
        is_mostly_binary = np.mean(self.points.max(axis=1) <= 1) > 0.5
        if not is_mostly_binary:
            correlations = correlations * self.rest.directions
        return float(np.median(correlations[list(self.doubtful)]))

    @property
    def is_weak(self) -> bool:
        return self.median_correlation < LEAST_CORRELATION

    @property
    def is_disordered(self) -> bool:
        return len(self.out_of_order) > MOST_OUT_OF_ORDER * len(self.doubtful)

    # Unscored options

    def _options_warnings(self) -> list[Message]:
        at_an_end = {item for end in (LOWEST, HIGHEST) for item in self._with_odd_end(end)}
        is_unexplained = self.is_disordered and not at_an_end.issuperset(self.out_of_order)
        return [self._on_options()] if self.is_weak or is_unexplained else []

    def _on_options(self) -> Message:
        items = list(self.doubtful)
        values = sorted({value for item in items for value in self.doubtful[item].whole_numbers})
        sentences = [f"The items {self._listed(items)} hold {listing(map(shown, values), 12)}."]
        if self.is_weak:
            sentences.append(
                "They rise little with the rest of the test (median correlation "
                f"{self.median_correlation:.2f})."
            )
        if self.out_of_order:
            sentences.append(
                f"In {self._listed(self.out_of_order)}, the values are out of order on the rest of "
                "the test."
            )
        sentences.append(_IF_OPTIONS)
        if values == [0, 1, 2]:
            # Without the 2 the items are right or wrong, so no option's number can pass for points.
            sentences += ["Or 2 may be a code.", _if_code(2)]
        sentences.append(self._if_points(items))
        return self._message(sentences, "unscored", items)

    # Codes at an end of the values

    def _with_odd_end(self, end: int) -> list[int]:
        """The items in which the step at this end is out of order, and no other."""
        return [item for item in self.out_of_order if _is_odd_end(self.steps[item], end)]

    def _by_end_value(self, items: Sequence[int], end: int) -> dict[int, list[int]]:
        by_value: dict[int, list[int]] = {}
        for item in items:
            by_value.setdefault(self._values_of(item)[end], []).append(item)
        return by_value

    def _values_of(self, item: int) -> list[int]:
        responses = self.points[item]
        used = np.flatnonzero(np.bincount(responses[responses >= 0]))
        return (used + self.lowest[item]).tolist()

    def _are_most(self, items: Sequence[int], share: float = 0.5) -> bool:
        return len(items) >= FEWEST_ITEMS_WITH_A_CODE and len(items) > share * len(self.doubtful)

    def _refuse_common_code(self) -> None:
        # Among unscored options an end is out of order wherever the key is the option next to it.
        # So with weak items it takes a larger share to tell a code.
        share = 0.7 if self.is_weak else 0.5
        for end in (HIGHEST, LOWEST):
            for value, items in self._by_end_value(self._with_odd_end(end), end).items():
                if self._are_most(items, share):
                    raise InputError(self._on_odd_end(value, items, end, list(self.doubtful)))

    def _end_warnings(self) -> list[Message]:
        return [
            self._on_odd_end(value, items, end, items)
            for end in (HIGHEST, LOWEST)
            for value, items in self._by_end_value(self._with_odd_end(end), end).items()
        ]

    def _on_odd_end(self, value: int, items: list[int], end: int, to_declare: list[int]) -> Message:
        which, how = ("highest", "worse") if end == HIGHEST else ("lowest", "better")
        sentences: list[str] = [
            f"In {self._listed(items)}, those with the {which} value ({value}) do {how} on the "
            "rest of the test than those with the next."
        ]
        if self._is_points_elsewhere(value, items, end):
            sentences.append(
                "If it is a code there, empty those cells. In other items it seems to be points."
            )
        else:
            sentences.append(_if_code(value))
        if self.is_disordered:
            sentences.append(_IF_OPTIONS)
        sentences.append(self._if_points(to_declare))
        return self._message(sentences, "out_of_order", items)

    def _is_points_elsewhere(self, value: int, items: list[int], end: int) -> bool:
        """Codes apply to every item, so naming such a value as one would blank real responses."""
        end_steps = []
        for item in set(range(len(self.points))).difference(items):
            values = self._values_of(item)
            if value not in values:
                continue
            if item not in self.doubtful or value != values[end] or len(values) < 2:
                return True
            end_steps.append(self.steps[item][end])
        if not end_steps:
            return False
        # A rare code is clearly out of order in a few items only, but it leans that way in the
        # others. The fewer the clear items, the more it must lean.
        least_lean = 0 if self._are_most(items) else 1
        return bool(np.mean(end_steps) > -least_lean or max(end_steps) > CLEARLY)

    def _hidden_code_warnings(self) -> list[Message]:
        """A frequent "don't know" at the top can make a trait of its own, and so seem in order.

        Those who give it once give it often, so all items rise together. It shows where items are
        worded both ways: without that value, many of them turn round.
        """
        tops = {item: int(counts.whole_numbers[-1]) for item, counts in self.doubtful.items()}
        value, _ = Counter(tops.values()).most_common(1)[0]
        holders = [item for item, top in tops.items() if top == value]
        if not self._are_most(holders):
            return []
        blanked = self.points.copy()
        for item in holders:
            blanked[item, self.points[item] == value - self.lowest[item]] = -1
        without = RestScores(blanked)
        # The component as a whole has no sign, so the items that turn are the smaller part.
        agreement = _clear_signs(self.rest) * _clear_signs(without)
        turning = min(
            np.flatnonzero(agreement < 0), np.flatnonzero(agreement > 0), key=len
        ).tolist()
        if len(turning) < max(FEWEST_ITEMS_WITH_A_CODE, MOST_TURNING * len(holders)):
            return []
        sentences = [
            f"The highest value ({value}) may be a code: with it, {self._listed(turning)} run one "
            "way, and without it the other.",
            _if_code(value),
            self._if_points(holders),
        ]
        return [self._message(sentences, "out_of_order", holders)]

    # Items that fall

    def _falling_warnings(self) -> list[Message]:
        is_falling = _clear_signs(self.rest) < 0
        if is_falling.any() and self.with_level is not None:
            is_falling &= self.with_level < LEAST_RISE_WITH_LEVEL
        falling = np.flatnonzero(is_falling).tolist()
        if not falling:
            return []
        names = [self.names[item] for item in falling]
        remedy = Remedy("reverse", names if len(names) <= MOST_ITEMS_TO_REVERSE else None)
        sentences: list[str] = [
            f"These items fall as the rest of the test rises: {self._listed(falling)}.",
            "They are reversed, or they belong to another trait. Either spoils the matching score.",
            Message(
                "If they are worded or coded the other way round, turn them with ", remedy, "."
            ),
        ]
        if 3 * len(falling) > len(self.points):
            sentences.append(
                "If it is the others that are, turn those instead, or the directions of all flags "
                "are swapped."
            )
        apart = "If they measure something else, give each trait its own score with "
        sentences.append(Message(apart, Remedy("subscales"), "."))
        if self.points.max() == 1:
            sentences.append("If they were scored by a key, check it.")
        return [self._message(sentences, "falling", falling)]

    # Wording

    def _listed(self, items: Sequence[int]) -> str:
        return listing((self.names[item] for item in items), 12)

    def _if_points(self, items: Sequence[int]) -> Message:
        remedy = scale_remedy([self.doubtful[item] for item in items], len(self.points))
        return Message("If the values are points, say so with ", remedy, ".")

    def _message(self, sentences: Sequence[str], kind: str, items: Sequence[int]) -> Message:
        return Message(joined(sentences), kind=kind, items=[self.names[item] for item in items])


_IF_OPTIONS = Message(
    "If the values are the options that were chosen, score them with ", Remedy("key"), "."
)


def _if_code(value: int) -> Message:
    return Message(
        'If it means missing or "don\'t know", use ',
        Remedy("missing_codes", [value]),
        ". If it counts as wrong, use ",
        Remedy("wrong_codes", [value]),
        ".",
    )


def _clear_signs(rest: RestScores) -> np.ndarray:
    """1 for each item that clearly rises with its rest score, -1 if it clearly falls, or else 0."""
    limits = np.maximum(CLEARLY / np.sqrt(rest.n_persons), LEAST_FALL)
    return np.where(np.abs(rest.correlations) > limits, np.sign(rest.correlations), 0)


def _is_odd_end(steps: np.ndarray, end: int) -> bool:
    falls = steps < -CLEARLY
    return len(steps) > 1 and bool(falls[end]) and falls.sum() == 1
