"""The demo: a simulated literacy test, and its true DIF beside what a review finds."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.model.ets import DELTA_PER_LOGIT
from ift_torch.study.simulation import Simulation, simulate

if TYPE_CHECKING:
    from ift_torch.result import Result

N_PERSONS = 4000
N_ITEMS = 20
# The mean ability of those with another first language, in standard deviations. This is no DIF.
TRUE_GAP = -0.4
LINE_WIDTH = 100


class HarderFor(NamedTuple):
    """An item's true DIF.

    Attributes:
        rule: The persons for whom the item is harder, written as the result's tables would.
        query: The same persons, written for pandas.
        difficulty: What is added to the item's difficulty for them.
    """

    rule: str
    query: str
    difficulty: float

    def shifts(self, persons: pd.DataFrame) -> pd.Series:
        return self.difficulty * persons.eval(self.query)


TRUE_DIF = {
    "q03": HarderFor("language = other", "language == 'other'", 0.8),
    "q08": HarderFor("age > 60", "age > 60", 0.8),
    "q11": HarderFor("language = other", "language == 'other'", 0.8),
    "q17": HarderFor("age > 55 and gender = male", "age > 55 and gender == 'male'", 1.0),
}

INTRODUCTION = (
    f"The demo reviews a simulated literacy test, in which {len(TRUE_DIF)} of {N_ITEMS} items were "
    "given strong DIF. At the end, it sets what was found against that truth."
)
HOW_TO_READ = (
    "Effects are in delta units, and those that were found are shrunken. Each split has its own "
    "row. It takes two splits to find a subgroup, and the first shows only part of the effect."
)


def literacy_test(seed: int = 0) -> Simulation:
    """DIF of three sorts: between named groups, from a certain age on, and in a subgroup only."""
    return simulate(
        "custom",
        N_PERSONS,
        N_ITEMS,
        seed=seed,
        covariates=_background,
        difficulty_shifts={item: dif.shifts for item, dif in TRUE_DIF.items()},
        ability_shift=lambda persons: TRUE_GAP * (persons["language"] == "other"),
        discrimination=(1, 1.4),
    )


def _background(generator: np.random.Generator, n_persons: int) -> dict[str, Any]:
    return {
        "gender": generator.choice(["female", "male"], n_persons),
        "age": generator.integers(18, 71, n_persons),
        "language": generator.choice(["native", "other"], n_persons, p=[0.75, 0.25]),
    }


def demo_text(data: Simulation, result: "Result", summary: str) -> str:
    """The review's `summary`, between an introduction and a comparison with the truth."""
    paragraphs = [
        textwrap.fill(INTRODUCTION, LINE_WIDTH),
        summary,
        "The truth, and what was found",
        _table(data, result),
        textwrap.fill(HOW_TO_READ, LINE_WIDTH),
        textwrap.fill(_gap_sentences(result), LINE_WIDTH),
    ]
    return "\n\n".join(paragraphs)


def _table(data: Simulation, result: "Result") -> str:
    rows = [("item", "", "harder for", "effect")]
    for item in data.responses.columns:
        if item in TRUE_DIF or item in result.dif_items:
            rows.append((item, "truth", *_truth(data, item)))
            rows += [("", "found", *finding) for finding in _findings(result, item)]
    width = max(len(persons) for _, _, persons, _ in rows)
    lines = [
        f"  {item:4}  {source:5}  {persons:{width}}  {effect:>6}".rstrip()
        for item, source, persons, effect in rows
    ]
    return "\n".join(lines)


def _truth(data: Simulation, item: str) -> tuple[str, str]:
    """For whom the item is truly harder, and by how much."""
    if item not in TRUE_DIF:
        return "nobody", ""
    dif = TRUE_DIF[item]
    # A shift in difficulty moves the log-odds by the item's discrimination times as much.
    logits = dif.difficulty * data.parameters.loc[item, "discrimination"]
    return dif.rule, f"{DELTA_PER_LOGIT * logits:.1f}"


def _findings(result: "Result", item: str) -> Iterator[tuple[str, str]]:
    """The same for each of the item's splits."""
    splits = result.splits[result.splits["item"] == item]
    if splits.empty:
        yield "nobody", ""
    for split in splits.itertuples():
        is_uniform = split.component == "intercept"
        persons = split.harder_for if is_uniform else f"{split.left} (at some abilities)"
        if split.node != "all":
            persons = f"{split.node} and {persons}"
        yield persons, f"{split.shrunken_effect:.1f}"


def _gap_sentences(result: "Result") -> str:
    gap = result.gaps.set_index("variable").loc["language"]
    return (
        f"In truth, ability is {-TRUE_GAP:.2f} SD lower among those with another first language. "
        f"The test as scored makes that {-gap['gap']:.2f}. Allowing for the flagged items makes it "
        f"{-gap['gap_split']:.2f}."
    )
