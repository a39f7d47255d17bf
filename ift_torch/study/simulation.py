"""Simulated tests with known DIF, from a generalised partial-credit model: for 0/1 items, the 2PL.

A seed gives the same data in every release, so the order of the random draws here must not change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.argument_types import Table
from ift_torch.data.facts import POINTS, with_facts
from ift_torch.data.frames import as_table
from ift_torch.data.gaps import MOST_CATEGORIES
from ift_torch.errors import InputError, counted, listing, unknown_name
from ift_torch.options import check_number, check_whole
from ift_torch.study.scenarios import (
    SCENARIOS,
    DrawCovariates,
    Scenario,
    ScenarioName,
    Shift,
    Shifts,
    TrueDif,
)
from ift_torch.study.true_model import (
    ItemShifts,
    chances_of_at_least,
    describe_persons,
    evaluate_shift,
    items_that_depend_on,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated test, with the truth behind it. Get one from `simulate`.

    Attributes:
        responses: Persons x items: the points, from 0.
        covariates: Persons x covariates.
        truth: Items x covariates: whether the item's curve depends on the covariate.
        abilities: Each person's true ability.
        parameters: Each item's `difficulty` and `discrimination` before any shift, and its
            `guessing` if any item has some.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("three-covariates")
        >>> data.truth.loc["q01"].to_dict()
        {'x1': True, 'x2': False, 'x3': False}
    """

    responses: pd.DataFrame
    covariates: pd.DataFrame
    truth: pd.DataFrame
    abilities: pd.Series
    parameters: pd.DataFrame
    # For each item with DIF, the shifts of its difficulty and discrimination, as [persons, 2].
    _shifts: dict[str, np.ndarray] = field(default_factory=dict)
    _n_categories: dict[str, int] = field(default_factory=dict)

    def plot_curves(self, item: str, ax: "Axes | None" = None) -> "Figure":
        """Plot an item's true curves against ability, one for each group of persons that has one.

        Args:
            item: The item's name.
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If there is no such item.

        Examples:
            >>> import ift_torch as ift
            >>> figure = ift.simulate("interaction").plot_curves("q01")
        """
        from ift_torch.report.figures.true_groups import looks_of
        from ift_torch.report.plots.curves import plot_true_curves

        if item not in self.truth.index:
            raise unknown_name("item", item, self.truth.index)
        shifts = self._shifts.get(item, np.zeros((len(self.responses), 2)))
        distinct_shifts, curve_of_person = np.unique(shifts, axis=0, return_inverse=True)
        # A shift that grows with a number gives everyone a curve. A few, evenly spread, are shown.
        spread = np.linspace(0, len(distinct_shifts) - 1, MOST_CURVES)
        shown = np.unique(spread.round().astype(int))

        involved = self.covariates.loc[:, self.truth.loc[item]]
        abilities = np.linspace(-4, 4, 201)
        members = [curve_of_person.ravel() == curve for curve in shown]
        curves = []
        for curve, is_member in zip(shown, members, strict=True):
            label = describe_persons(involved, is_member)
            curves.append((label, self._expected_points(item, abilities, distinct_shifts[curve])))
        most_points = self._n_categories.get(item, 2) - 1
        looks = looks_of(self.covariates, self.truth.loc[item].tolist(), members)
        return plot_true_curves(item, abilities, curves, looks, most_points, ax)

    def _expected_points(self, item: str, abilities: np.ndarray, shift: np.ndarray) -> np.ndarray:
        parameters = self.parameters.loc[item]
        chances = chances_of_at_least(
            abilities,
            parameters["difficulty"] + shift[0],
            parameters["discrimination"] + shift[1],
            self._n_categories.get(item, 2),
            parameters.get("guessing", 0),
        )
        return chances.sum(axis=0)

    def __repr__(self) -> str:
        n_persons, n_items = self.responses.shape
        dif_items = self.truth.index[self.truth.any(axis=1)]
        return (
            f"Simulation: {counted(n_persons, 'person')}, {counted(n_items, 'item')}. "
            f"Items with DIF: {listing(dif_items) or 'none'}."
        )


def simulate(
    scenario: ScenarioName,
    n_persons: int = 800,
    n_items: int = 20,
    dif_share: float = 0.1,
    strength: float | None = None,
    seed: int = 0,
    *,
    covariates: Table | DrawCovariates | None = None,
    difficulty_shifts: Mapping[Any, Shift] | None = None,
    discrimination_shifts: Mapping[Any, Shift] | None = None,
    ability_shift: Shift | None = None,
    discrimination: tuple[float, float] = (0.0, 1.0),
    n_categories: int | Sequence[int] = 2,
    guessing: float | tuple[float, float] = 0.0,
) -> Simulation:
    """Draw a test in which P(correct) = logistic(a (ability - b)), with DIF as shifts of b or a.

    Abilities and difficulties b are standard normal, and discriminations a uniform. With more
    categories, log P(k) / P(k - 1) = a (ability - b - step_k), with steps evenly spaced within
    1 logit of 0.

    Args:
        scenario: "binary", "ordinal", "three-covariates", "interaction", "nonuniform-binary" or
            "nonuniform-mixed" from the paper, or "custom", which has no DIF but your own shifts.
        n_persons: The number of persons.
        n_items: The number of items, named q01, q02 and so on.
        dif_share: The share of items with DIF. It must give an even number, half against each
            group. "interaction", "nonuniform-mixed" and "custom" fix their own DIF items.
        strength: The size of the shift. None is the paper's weaker setting: 0.8 for b, 0.6 for a.
        seed: The same seed gives the same data.
        covariates: For "custom": a table, or a function of (generator, n_persons) that draws one.
        difficulty_shifts: From an item's name or position to a function of the covariates, whose
            value is added to the item's b.
        discrimination_shifts: The same, added to its a.
        ability_shift: A function of the covariates that is added to ability. That is impact, not
            DIF.
        discrimination: The range that the discriminations are drawn from.
        n_categories: One number for all items, or one for each. The points run from 0.
        guessing: The chance of solving a 0/1 item at the lowest ability, or a range to draw it
            from.

    Returns:
        The responses and the covariates, with the truth about them.

    Raises:
        InputError: If an argument cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> ift.simulate("binary", n_persons=500, n_items=10, dif_share=0.2)
        Simulation: 500 persons, 10 items. Items with DIF: q01, q02.
    """
    design = _checked_scenario(scenario, covariates)
    n_persons = check_whole("n_persons", n_persons, 1)
    n_items = check_whole("n_items", n_items, 2)
    strength = design.strength if strength is None else check_number("strength", strength)
    scenario_dif = design.dif(_n_dif_items(design, n_items, dif_share), strength)
    names = _item_names(n_items)
    categories = _category_counts(n_categories, n_items)
    user_dif = TrueDif(
        _by_position(difficulty_shifts, names), _by_position(discrimination_shifts, names)
    )

    generator = np.random.default_rng(check_whole("seed", seed, 0))
    parameters = {
        "difficulty": generator.normal(size=n_items),
        "discrimination": generator.uniform(*discrimination, n_items),
        "guessing": _guessing_chances(guessing, seed, categories),
    }
    source = design.covariates if covariates is None else covariates
    table = _covariate_table(source, generator, n_persons)
    abilities = generator.normal(size=n_persons)
    if ability_shift:
        abilities += evaluate_shift(ability_shift, table)
    shifts, truth = _shifts_and_truth([scenario_dif, user_dif], n_items, table)
    points = _draw_points(generator, abilities, parameters, shifts, categories)

    if not parameters["guessing"].any():
        del parameters["guessing"]
    items = pd.Index(names, name="item")
    return Simulation(
        responses=_response_table(points, names, categories, table.index),
        covariates=table,
        truth=pd.DataFrame(truth, index=items, columns=table.columns),
        abilities=pd.Series(abilities, table.index, name="ability"),
        parameters=pd.DataFrame(parameters, index=items),
        _shifts={names[item]: values for item, values in shifts.items()},
        _n_categories=dict(zip(names, categories, strict=True)),
    )


def _shifts_and_truth(
    sources: Sequence[TrueDif], n_items: int, covariates: pd.DataFrame
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The persons' shifts for each item with DIF, and [items, covariates]: which ones matter."""
    functions = {}
    for item in range(n_items):
        of_item = ItemShifts(
            [dif.difficulty[item] for dif in sources if item in dif.difficulty],
            [dif.discrimination[item] for dif in sources if item in dif.discrimination],
        )
        if of_item.has_dif:
            functions[item] = of_item
    shifts = {item: of_item.of_persons(covariates) for item, of_item in functions.items()}
    truth = np.zeros((n_items, covariates.shape[1]), dtype=bool)
    for column, name in enumerate(covariates.columns):
        truth[items_that_depend_on(name, covariates, functions, shifts), column] = True
    return shifts, truth


def _draw_points(
    generator: np.random.Generator,
    abilities: np.ndarray,
    parameters: Mapping[str, np.ndarray],
    shifts: Mapping[int, np.ndarray],
    categories: Sequence[int],
) -> np.ndarray:
    """Everyone's points, as [items, persons]."""
    points = np.empty((len(categories), len(abilities)), dtype=np.int8)
    for item, n_categories in enumerate(categories):
        difficulty = parameters["difficulty"][item]
        discrimination = parameters["discrimination"][item]
        if item in shifts:
            difficulty = difficulty + shifts[item][:, 0]
            discrimination = discrimination + shifts[item][:, 1]
        chances = chances_of_at_least(
            abilities, difficulty, discrimination, n_categories, parameters["guessing"][item]
        )
        # One uniform number per person earns a point for each P(Y >= k) that it falls below.
        points[item] = (generator.random(len(abilities)) < chances).sum(axis=0)
    return points


def _response_table(
    points: np.ndarray, names: list[str], categories: Sequence[int], persons: pd.Index
) -> pd.DataFrame:
    responses = pd.DataFrame(points.T, columns=names, index=persons, copy=False)
    # The table declares its points. Otherwise items of several categories that barely discriminate
    # could be taken for unscored options.
    ranges = {
        name: (0, n_categories - 1)
        for name, n_categories in zip(names, categories, strict=True)
        if n_categories > 2
    }
    return with_facts(responses, {POINTS: ranges})


def _checked_scenario(scenario: str, covariates: Any) -> Scenario:
    if not isinstance(scenario, str) or scenario not in SCENARIOS:
        raise unknown_name("scenario", scenario, SCENARIOS)
    if covariates is not None and scenario != "custom":
        fault = f"The scenario {scenario!r} has its own covariates."
        raise InputError(Message(fault, " Use ", Remedy("scenario", "custom"), " to give yours."))
    return SCENARIOS[scenario]


def _item_names(n_items: int) -> list[str]:
    n_digits = max(2, len(str(n_items)))
    return [f"q{number:0{n_digits}d}" for number in range(1, n_items + 1)]


def _guessing_chances(guessing: Any, seed: int, categories: Sequence[int]) -> np.ndarray:
    """Each item's chance at the lowest ability. Only 0/1 items can be guessed."""
    given = [guessing, guessing] if np.ndim(guessing) == 0 else guessing
    ends = [check_number("guessing", end) for end in given]
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < 1:
        raise InputError(
            f"guessing={guessing!r} is no chance. Give one from 0 to under 1, or a range such as "
            "(0.1, 0.3)."
        )
    # With a generator of their own, a seed's persons and items are the same without guessing.
    generator = np.random.default_rng([seed, 3])
    chances = generator.uniform(ends[0], ends[1], len(categories))
    return np.where(np.equal(categories, 2), chances, 0.0)


def _category_counts(n_categories: Any, n_items: int) -> list[int]:
    given = [n_categories] * n_items if np.ndim(n_categories) == 0 else n_categories
    counts = [check_whole("n_categories", count, 2) for count in given]
    if len(counts) != n_items or max(counts) > MOST_CATEGORIES:
        raise InputError(
            f"n_categories needs one number, or one for each of the {n_items} items, up to "
            f"{MOST_CATEGORIES}."
        )
    return counts


def _n_dif_items(design: Scenario, n_items: int, dif_share: float) -> int:
    share = check_number("dif_share", dif_share)
    if not 0 <= share <= 1:
        raise InputError(f"dif_share={share} is no share. Give a number from 0 to 1.")
    if design.n_dif_items is not None:
        if n_items < design.n_dif_items:
            raise InputError(
                f"This scenario has {design.n_dif_items} DIF items. Give at least that many "
                "n_items."
            )
        return design.n_dif_items

    n_dif_items = share * n_items
    n_pairs = round(n_dif_items / 2)
    if abs(n_dif_items / 2 - n_pairs) > 1e-6:
        possible_pairs = max(1, min(n_pairs, n_items // 2))
        raise InputError(
            Message(
                f"dif_share={share:g} of {n_items} items is {n_dif_items:g} items, but half of the "
                "DIF items go against each group, so it must be an even number. Use ",
                Remedy("dif_share", 2 * possible_pairs / n_items),
                ", for example.",
            )
        )
    return 2 * n_pairs


def _by_position(shifts: Mapping[Any, Shift] | None, names: list[str]) -> Shifts:
    """The user's shifts, whose items may be given by name or by position."""
    by_position = {}
    for item, shift in (shifts or {}).items():
        if item in names:
            position = names.index(item)
        elif item in range(len(names)):
            position = int(item)
        else:
            raise unknown_name("item", item, names)
        if not callable(shift):
            raise InputError(
                f"The shift of {item!r} is no function. Give one such as "
                "lambda x: 0.8 * (x['x1'] == 1)."
            )
        by_position[position] = shift
    return by_position


def _covariate_table(source: Any, generator: np.random.Generator, n_persons: int) -> pd.DataFrame:
    covariates = source(generator, n_persons) if callable(source) else source
    table = as_table(covariates, "covariates", "x")
    if len(table) != n_persons:
        raise InputError(
            f"The covariates have {len(table)} rows, but n_persons={n_persons}. Make them agree."
        )
    return table
