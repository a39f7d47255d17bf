"""What a column's values and labels show about whether it is an item."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ift_torch.data.facts import MISSING_RANGES, VALUE_LABELS, fact
from ift_torch.data.gaps import MOST_CATEGORIES
from ift_torch.data.responses import distinct_cells, distinct_responses
from ift_torch.data.wording import means_missing
from ift_torch.files.formats.codebook import is_declared_missing
from ift_torch.files.scoring.labels import credit_points, names_answers
from ift_torch.files.scoring.rules import Code, as_code

FEW_VALUES = 6  # a column with no more could be an item, whatever its name
MOST_VALUES = 1000  # a column with more is an ID or a measurement, and is not looked into
_CODING_BY_WORD = {"yes": "yes/no", "no": "yes/no", "true": "TRUE/FALSE", "false": "TRUE/FALSE"}


@dataclass(frozen=True)
class ColumnProfile:
    """A column's answers, without its gaps and missing codes.

    Attributes:
        values: The distinct answers.
        binary_share: The share of the answers that are 0 or 1.
        coding: How it writes 0 and 1, in the words of a message.
        is_scored: Whether its labels or words give credit.
        is_labelled: Whether its value labels name its answers.
    """

    values: frozenset[float | str]
    binary_share: float = 0.0
    coding: str = "0/1"
    is_scored: bool = False
    is_labelled: bool = False

    @property
    def varies(self) -> bool:
        return len(self.values) > 1

    @property
    def is_binary(self) -> bool:
        """Apart from a few strays, which are then an error and no reason to leave it out."""
        return self.binary_share == 1 or (self.binary_share >= 0.9 and 0 in self.values)

    @property
    def could_be_an_item(self) -> bool:
        return len(self.values) <= FEW_VALUES or self.binary_share >= 0.5 or self.is_scored

    @property
    def could_be_one_of_its_family(self) -> bool:
        """A name like the items' is enough for more categories, and for two-digit codes."""
        return self.could_be_an_item or len(self.values) <= MOST_CATEGORIES


def profile_of(column: pd.Series, special_codes: Collection[Code]) -> ColumnProfile:
    """The `special_codes` mean missing or wrong, and do not count as answers."""
    positions, values = distinct_responses(column)
    if len(values) > MOST_VALUES:
        return ColumnProfile(frozenset(values[:-1]))  # the last is NaN
    counts = np.bincount(positions[positions >= 0], minlength=len(values)).tolist()
    answers = [
        (value, count)
        for value, count in zip(values, counts, strict=True)
        if not _is_gap(column, value) and as_code(value) not in special_codes
    ]
    n_answers = sum(count for _, count in answers)
    n_binary = sum(count for value, count in answers if value in (0, 1))

    labels = fact(column, VALUE_LABELS) or {}
    is_scored = credit_points([*labels.values(), *_words(column)]) is not None
    has_categories = isinstance(column.dtype, pd.CategoricalDtype) or {"0", "1"} <= set(labels)
    if has_categories and not is_scored:
        coding = "with labels"
    elif answers:
        first_answer = column.iloc[int((positions >= 0).argmax())]
        coding = _CODING_BY_WORD.get(str(first_answer).casefold(), "0/1")
    else:
        coding = "0/1"
    return ColumnProfile(
        values=frozenset(value for value, _ in answers),
        binary_share=n_binary / max(1, n_answers),
        coding=coding,
        is_scored=is_scored,
        is_labelled=names_answers(labels),
    )


def _is_gap(column: pd.Series, value: float | str) -> bool:
    if pd.isna(value) or is_declared_missing(value, fact(column, MISSING_RANGES) or ()):
        return True
    labels = fact(column, VALUE_LABELS) or {}
    label = value if isinstance(value, str) else labels.get(f"{value:g}", "")
    return label == "-" or means_missing(label)


def _words(column: pd.Series) -> list[str]:
    if column.dtype.kind in "biuf":
        return []
    _, cells = distinct_cells(column)
    return [cell for cell in cells if isinstance(cell, str)]
