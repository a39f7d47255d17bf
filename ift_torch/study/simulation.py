"""Simulated tests with known DIF, from a generalised partial-credit model: for 0/1 items, the 2PL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ift_torch.data.facts import POINTS, with_facts
from ift_torch.data.gaps import MOST_CATEGORIES
from ift_torch.data.tables import as_table
from ift_torch.errors import InputError, counted, listing, unknown_name
from ift_torch.matching.equating import logistic
from ift_torch.options import check_number, check_whole
from ift_torch.study.scenarios import SCENARIOS, DrawCovariates, Scenario, Shift, Shifts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 8
STEP_RANGE = 2.0  # an item's steps lie evenly within this many logits around its difficulty


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    responses: pd.DataFrame
    covariates: pd.DataFrame
    truth: pd.DataFrame
    """Items x covariates: whether the item's curve depends on the covariate."""
    abilities: pd.Series
    parameters: pd.DataFrame
    """Each item's `difficulty` and `discrimination`, before any shift, and its `guessing` if any item has some."""
    _shifts: dict[str, np.ndarray] = field(default_factory=dict)
    _n_categories: dict[str, int] = field(default_factory=dict)

    def plot_curves(self, item: str, ax: "Axes | None" = None) -> "Figure":
        """The item's true curves against ability, one for each group of persons with a curve of their own."""
        from ift_torch.report.plots.curves import plot_true_curves

        if item not in self.truth.index:
            raise unknown_name("item", item, self.truth.index)
        shifts = self._shifts.get(item, np.zeros((len(self.responses), 2)))
        distinct, group = np.unique(shifts, axis=0, return_inverse=True)
        shown = np.unique(np.linspace(0, len(distinct) - 1, MOST_CURVES).round().astype(int))
        involved = self.covariates.loc[:, self.truth.loc[item]]
        abilities, n_categories, curves = (
            np.linspace(-4, 4, 201),
            self._n_categories.get(item, 2),
            [],
        )
        for index in shown:
            (b, a), floor = (
                self.parameters.loc[item].iloc[:2] + distinct[index],
                self.parameters.loc[item].get("guessing", 0),
            )
            curves.append(
                (
                    _describe(involved, group.ravel() == index),
                    _at_least(abilities, b, a, n_categories, floor).sum(axis=0),
                )
            )
        return plot_true_curves(item, abilities, curves, n_categories - 1, ax)

    def __repr__(self) -> str:
        n_persons, n_items = self.responses.shape
        affected = listing(self.truth.index[self.truth.any(axis=1)]) or "none"
        return f"Simulation: {counted(n_persons, 'person')}, {counted(n_items, 'item')}. Items with DIF: {affected}."


def simulate(
    scenario: str,
    n_persons: int = 800,
    n_items: int = 20,
    dif_share: float = 0.1,
    strength: float | None = None,
    seed: int = 0,
    *,
    covariates: DrawCovariates | Any = None,
    difficulty_shifts: Mapping[Any, Shift] | None = None,
    discrimination_shifts: Mapping[Any, Shift] | None = None,
    ability_shift: Shift | None = None,
    discrimination: tuple[float, float] = (0.0, 1.0),
    n_categories: int | Sequence[int] = 2,
    guessing: float | tuple[float, float] = 0.0,
) -> Simulation:
    """Draw a test in which P(correct) = logistic(a (ability - b)), with DIF as shifts of b or a.

    Abilities and difficulties b are standard normal, and discriminations a uniform. With more categories,
    log P(k) / P(k - 1) = a (ability - b - step_k), with steps evenly spaced within 1 logit of 0.

    Args:
        scenario: "binary", "ordinal", "three-covariates", "interaction", "nonuniform-binary" or
            "nonuniform-mixed" from the paper, or "custom", which has no DIF but your own shifts.
        n_persons: The number of persons.
        n_items: The number of items, named q01, q02 and so on.
        dif_share: The share of items with DIF. It must give an even number, half against each group.
            "interaction", "nonuniform-mixed" and "custom" fix their own DIF items.
        strength: The size of the shift. None is the paper's weaker setting: 0.8 for b, 0.6 for a.
        seed: The same seed gives the same data.
        covariates: For "custom": a table, or a function of (generator, n_persons) that draws one.
        difficulty_shifts: From an item's name or position to a function of the covariates, added to its b.
        discrimination_shifts: The same, added to its a.
        ability_shift: A function of the covariates that is added to ability. That is impact, not DIF.
        discrimination: The range that the discriminations are drawn from.
        n_categories: One number for all items, or one for each. The points run from 0.
        guessing: The chance of solving a 0/1 item at the lowest ability, or a range to draw it from.
    """
    if not isinstance(scenario, str) or scenario not in SCENARIOS:
        raise unknown_name("scenario", scenario, SCENARIOS)
    if covariates is not None and scenario != "custom":
        raise InputError(
            f"The scenario {scenario!r} has its own covariates. Use 'custom' to give yours."
        )
    design = SCENARIOS[scenario]
    n_persons, n_items = check_whole("n_persons", n_persons, 1), check_whole("n_items", n_items, 2)
    size = design.strength if strength is None else check_number("strength", strength)
    built_in = design.shifts(_n_dif_items(design, n_items, dif_share), size)
    names = [f"q{item + 1:0{max(2, len(str(n_items)))}d}" for item in range(n_items)]
    categories = dict(zip(names, _category_counts(n_categories, n_items), strict=True))
    own = _by_position(difficulty_shifts, names), _by_position(discrimination_shifts, names)

    generator = np.random.default_rng(check_whole("seed", seed, 0))
    parameters = pd.DataFrame(
        {
            "difficulty": generator.normal(size=n_items),
            "discrimination": generator.uniform(*discrimination, n_items),
        },
        index=pd.Index(names, name="item"),
    )
    floors = _floors(guessing, seed, categories)
    table = _covariates(
        design.covariates if covariates is None else covariates, generator, n_persons
    )
    abilities = generator.normal(size=n_persons) + (
        _evaluate(ability_shift, table) if ability_shift else 0
    )
    responses = np.empty((n_items, n_persons), dtype=np.int8)
    truth, shifts = pd.DataFrame(False, index=parameters.index, columns=table.columns), {}
    for item, (name, b, a) in enumerate(parameters.itertuples()):
        functions = [
            [each[item] for each in pair if item in each]
            for pair in zip(built_in, own, strict=True)
        ]
        if any(functions):
            shifts[name] = _shifts_of(functions, table)
            truth.loc[name] = [
                _depends_on(column, functions, table, shifts[name]) for column in table.columns
            ]
            b, a = b + shifts[name][:, 0], a + shifts[name][:, 1]
        at_least = _at_least(abilities, b, a, categories[name], floors[item])
        responses[item] = (generator.random(n_persons) < at_least).sum(axis=0)
    if floors.any():
        parameters["guessing"] = floors
    answers = pd.DataFrame(responses.T, columns=names, index=table.index, copy=False)
    # Items that barely discriminate could otherwise be taken for unscored options.
    with_facts(answers, {POINTS: {name: (0, n - 1) for name, n in categories.items() if n > 2}})
    ability = pd.Series(abilities, table.index, name="ability")
    return Simulation(answers, table, truth, ability, parameters, shifts, categories)


def _at_least(abilities: np.ndarray, b: Any, a: Any, n_categories: int, floor: float) -> np.ndarray:
    """P(Y >= k) for k from 1 on: [categories - 1, persons]."""
    if n_categories == 2:
        return floor + (1 - floor) * logistic(a * (abilities - b))[None]
    steps = STEP_RANGE * (np.arange(1, n_categories) / n_categories - 0.5)
    log_odds = np.vstack([0 * abilities, np.cumsum(a * (abilities - b - steps[:, None]), axis=0)])
    from_top = np.exp(log_odds - log_odds.max(axis=0))[::-1].cumsum(axis=0)[::-1]
    return from_top[1:] / from_top[0]


def _floors(guessing: Any, seed: int, categories: Mapping[str, int]) -> np.ndarray:
    """From a generator of their own, so that a seed's persons and items are the same with and without guessing."""
    ends = [
        check_number("guessing", end) for end in (guessing if np.ndim(guessing) else [guessing] * 2)
    ]
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < 1:
        raise InputError(
            f"guessing={guessing!r} is no chance. Give one from 0 to under 1, or a range such as (0.1, 0.3)."
        )
    floors = np.random.default_rng([seed, 3]).uniform(ends[0], ends[1], len(categories))
    return floors * [n == 2 for n in categories.values()]


def _category_counts(n_categories: Any, n_items: int) -> list[int]:
    given = list(n_categories) if np.ndim(n_categories) else [n_categories] * n_items
    counts = [check_whole("n_categories", count, 2) for count in given]
    if len(counts) != n_items or max(counts) > MOST_CATEGORIES:
        raise InputError(
            f"n_categories needs one number, or one for each of the {n_items} items, up to {MOST_CATEGORIES}."
        )
    return counts


def _n_dif_items(design: Scenario, n_items: int, dif_share: float) -> int:
    share = check_number("dif_share", dif_share)
    if not 0 <= share <= 1:
        raise InputError(f"dif_share={share} is no share. Give a number from 0 to 1.")
    if design.n_dif_items is not None:
        if n_items < design.n_dif_items:
            raise InputError(
                f"This scenario has {design.n_dif_items} DIF items. Give at least that many n_items."
            )
        return design.n_dif_items
    count = share * n_items
    if abs(count / 2 - round(count / 2)) > 1e-6:
        nearest = max(2, min(2 * round(count / 2), n_items // 2 * 2))
        raise InputError(
            f"dif_share={share:g} of {n_items} items is {count:g} items, but half of the DIF items go against "
            f"each group, so it must be an even number. Use dif_share={nearest}/{n_items}, for example."
        )
    return round(count)


def _by_position(shifts: Mapping[Any, Shift] | None, names: list[str]) -> Shifts:
    positions = {}
    for item, shift in (shifts or {}).items():
        if item not in names and item not in range(len(names)):
            raise unknown_name("item", item, names)
        if not callable(shift):
            raise InputError(
                f"The shift of {item!r} is no function. Give one such as lambda x: 0.8 * (x['x1'] == 1)."
            )
        positions[names.index(item) if item in names else int(item)] = shift
    return positions


def _covariates(source: Any, generator: np.random.Generator, n_persons: int) -> pd.DataFrame:
    table = as_table(
        source(generator, n_persons) if callable(source) else source, "covariates", "x"
    )
    if len(table) != n_persons:
        raise InputError(
            f"The covariates have {len(table)} rows, but n_persons={n_persons}. Make them agree."
        )
    return table


def _evaluate(shift: Shift, table: pd.DataFrame) -> np.ndarray:
    try:
        values = np.asarray(shift(table), dtype=float)
    except KeyError as error:
        raise unknown_name("covariate", error.args[0], table.columns) from error
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise InputError("A shift must return one finite number per person. Correct its function.")
    return np.broadcast_to(values, len(table))


def _shifts_of(functions: list[list[Shift]], table: pd.DataFrame) -> np.ndarray:
    """[persons, 2]: the shifts of difficulty and discrimination."""
    return np.column_stack(
        [sum((_evaluate(f, table) for f in each), np.zeros(len(table))) for each in functions]
    )


def _depends_on(
    column: Any, functions: list[list[Shift]], table: pd.DataFrame, shifts: np.ndarray
) -> bool:
    """Whether anyone's shift changes when the covariate's values are dealt out anew."""
    generator = np.random.default_rng(0)
    for _ in range(1 + 3000 // len(table)):
        shuffled = table.copy(deep=False)
        shuffled[column] = table[column].array[generator.permutation(len(table))]
        if np.abs(_shifts_of(functions, shuffled) - shifts).max() > 1e-9:
            return True
    return False


def _describe(covariates: pd.DataFrame, members: np.ndarray) -> str:
    parts = []
    for name, column in covariates.items():
        inside = column[members].dropna()
        if column.nunique() > MOST_CURVES and pd.api.types.is_numeric_dtype(column):
            digits = max(0, 1 - round(np.log10(column.std())))
            parts += [f"{name} >= {inside.min():z.{digits}f}"] * bool(
                inside.min() > column.quantile(0.05)
            )
            parts += [f"{name} <= {inside.max():z.{digits}f}"] * bool(
                inside.max() < column.quantile(0.95)
            )
        elif inside.nunique() < column.nunique():
            parts.append(f"{name} = {listing(sorted(inside.unique()))}")
    return " and ".join(parts) or ("all" if members.all() else "the others")
