"""The model behind simulated responses: its curves, its shifts, and who shares a curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.errors import InputError, listing, unknown_name
from ift_torch.numerics import softmax
from ift_torch.study.scenarios import Shift

STEP_RANGE = 2.0  # An item's steps lie evenly within this many logits around its difficulty.
MOST_LEVELS_TO_LIST = 8  # A numeric covariate with more values is described by a range.
FEWEST_SHUFFLED_PERSONS = 3000  # over all shuffles that look for a covariate's influence


def chances_of_at_least(
    abilities: np.ndarray, difficulty: Any, discrimination: Any, n_categories: int, guessing: float
) -> np.ndarray:
    """P(Y >= k) for k = 1, 2 and so on, as [categories - 1, persons].

    The difficulty and the discrimination are each one number, or one per person.
    """
    if n_categories == 2:
        log_odds = discrimination * (abilities - difficulty)
        solves = 0.5 + 0.5 * np.tanh(0.5 * log_odds)  # the logistic function, free of overflow
        return guessing + (1 - guessing) * solves[None]

    steps = STEP_RANGE * (np.arange(1, n_categories) / n_categories - 0.5)
    step_log_odds = discrimination * (abilities - difficulty - steps[:, None])
    # A category's log-odds against the lowest one are the sum over the steps that lead up to it.
    log_odds = np.zeros((n_categories, len(abilities)))
    log_odds[1:] = np.cumsum(step_log_odds, axis=0)
    # Summed from the top category down, row k holds k and all above it.
    at_least = softmax(log_odds, axis=0)[::-1].cumsum(axis=0)[::-1]
    return at_least[1:]


def evaluate_shift(shift: Shift, covariates: pd.DataFrame) -> np.ndarray:
    """Each person's value of a shift, which may be the user's own function."""
    try:
        values = np.asarray(shift(covariates), dtype=float)
    except KeyError as error:
        raise unknown_name("covariate", error.args[0], covariates.columns) from error
    n_persons = len(covariates)
    if values.shape not in ((), (n_persons,)) or not np.isfinite(values).all():
        raise InputError("A shift must return one finite number per person. Correct its function.")
    return np.broadcast_to(values, n_persons)


@dataclass(frozen=True)
class ItemShifts:
    """The functions that shift one item: the scenario's and the user's, which add up."""

    difficulty: Sequence[Shift]
    discrimination: Sequence[Shift]

    @property
    def has_dif(self) -> bool:
        return bool(self.difficulty or self.discrimination)

    def of_persons(self, covariates: pd.DataFrame) -> np.ndarray:
        """[persons, 2]: the shifts of the difficulty and of the discrimination."""
        shifts = np.zeros((len(covariates), 2))
        for column, functions in enumerate((self.difficulty, self.discrimination)):
            for function in functions:
                shifts[:, column] += evaluate_shift(function, covariates)
        return shifts


def items_that_depend_on(
    name: Any,
    covariates: pd.DataFrame,
    functions: Mapping[int, ItemShifts],
    shifts: Mapping[int, np.ndarray],
) -> list[int]:
    """The items for which a covariate matters, given their `shifts` for these covariates.

    We cannot look into a function. So the covariate's values are shuffled among the persons, and it
    matters if that changes anyone's shift. Among few persons, one shuffle could miss it.
    """
    n_persons = len(covariates)
    values = covariates[name].array
    shuffled = covariates.copy(deep=False)
    generator = np.random.default_rng(0)
    unchanged = list(functions)
    for _ in range(1 + FEWEST_SHUFFLED_PERSONS // n_persons):
        if not unchanged:
            break
        shuffled[name] = values[generator.permutation(n_persons)]
        unchanged = [
            item
            for item in unchanged
            if np.abs(functions[item].of_persons(shuffled) - shifts[item]).max() <= 1e-9
        ]
    return [item for item in functions if item not in unchanged]


def describe_persons(covariates: pd.DataFrame, is_member: np.ndarray) -> str:
    """Words for the persons who share a curve, such as "x1 = 0 and x3 >= 0.0"."""
    conditions = []
    for name, column in covariates.items():
        members = column[is_member].dropna()
        if column.nunique() > MOST_LEVELS_TO_LIST and pd.api.types.is_numeric_dtype(column):
            conditions.extend(_range_conditions(name, column, members))
        elif members.nunique() < column.nunique():
            conditions.append(f"{name} = {listing(sorted(members.unique()))}")
    if conditions:
        return " and ".join(conditions)
    return "all" if is_member.all() else "the others"


def _range_conditions(name: Any, everyone: pd.Series, members: pd.Series) -> list[str]:
    """The ends of the members' range, but for an end that is close to everyone's."""
    decimals = max(0, 1 - round(np.log10(everyone.std())))
    conditions = []
    if members.min() > everyone.quantile(0.05):
        conditions.append(f"{name} >= {members.min():z.{decimals}f}")
    if members.max() < everyone.quantile(0.95):
        conditions.append(f"{name} <= {members.max():z.{decimals}f}")
    return conditions
