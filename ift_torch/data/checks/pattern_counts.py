"""Tables with one row for each response pattern, whose counts were given as sampling weights.

The tests count rows and not weights. Such a table would pass for a few dozen persons who answer in
every possible way, and no DIF could be found in it.
"""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy

NAMED_LIKE_A_COUNT = re.compile(
    r"(n|num|number)?[ _.]?(of[ _.])?(freq|frequency|frequencies|counts?|cases|persons|obs|anzahl)",
    re.IGNORECASE,
)
# Among real persons, the chance that no two are alike is then under 1 in 100.
FEWEST_EXPECTED_TWINS = 5


def count_warnings(weights: np.ndarray, name: object, columns: Sequence[np.ndarray]) -> list[str]:
    """A warning if the weights seem to be numbers of persons.

    Args:
        weights: As the user gave them.
        name: That of their column.
        columns: Every item and every covariate, as numbers.
    """
    if (weights != np.round(weights)).any() or weights.max() <= 1:
        return []
    is_named_so = str(name).casefold() == "n" or NAMED_LIKE_A_COUNT.fullmatch(str(name))
    if not is_named_so and not _lacks_twins(columns):
        return []
    warning = Message(
        f"The weights look like counts of response patterns: {len(weights):,} rows for "
        f"{weights.sum():,.0f} persons. But the tests take each row as one person, whatever its "
        "weight, and so would miss DIF. If they are counts, leave out the weights, and repeat each "
        "row that often with ",
        Remedy("counts", [str(name)]),
        ".",
        kind="pattern_counts",
    )
    return [warning]


def _lacks_twins(columns: Sequence[np.ndarray]) -> bool:
    """Whether all rows differ, although so many persons would include some who are alike."""
    # Items that correlate give more twins than this, which takes the columns as independent.
    expected_twins = float(math.comb(len(columns[0]), 2))
    for column in columns:
        _, sizes = np.unique(column, return_counts=True)
        expected_twins *= np.square(sizes / len(column)).sum()
        if expected_twins < FEWEST_EXPECTED_TWINS:
            return False
    return not pd.DataFrame(dict(enumerate(columns))).duplicated().any()
