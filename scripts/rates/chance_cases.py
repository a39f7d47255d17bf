"""Whether shrunken effects and their chances hold: against the truth, and in the other half."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.model.record import Record, TriedSplit
from ift_torch.study.scenarios import ScenarioName
from rates.cases import DELTA_PER_LOGIT, SHARED, Case, Rates, among, signed_effects
from rates.screening_designs import Shift, rasch

N_ITEMS = 40
REAL_FILES = {"timss2011_austria.csv": "M0", "pisa2012_germany.csv": "PM"}  # their items' prefixes


class CovariateKind(NamedTuple):
    draw: Callable[[np.random.Generator, int], Any]
    is_touched: Callable[[pd.Series], Any]  # by DIF


COVARIATES = {
    "two groups": CovariateKind(lambda rng, n: rng.integers(0, 2, n), lambda x: x == 1),
    "a number": CovariateKind(lambda rng, n: rng.normal(size=n), lambda x: x > 0),
    "6 levels": CovariateKind(
        lambda rng, n: rng.choice(list("abcdef"), n), lambda x: x.isin(list("abc"))
    ),
}
# The items' true effects, in delta units.
TRUE_EFFECTS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "4 of 40 items have 1.8": lambda _: np.r_[1.8, -1.8, 1.8, -1.8, np.zeros(N_ITEMS - 4)],
    "one item has 1.8": lambda _: np.r_[1.8, np.zeros(N_ITEMS - 1)],
    "normal, SD 0.6": lambda rng: rng.normal(0, 0.6, N_ITEMS),
    "none": lambda _: np.zeros(N_ITEMS),
}
PAPER_SCENARIOS: tuple[ScenarioName, ...] = ("binary", "ordinal", "three-covariates", "interaction")


def shift_by(effect: float, is_touched: Callable[[pd.DataFrame], Any]) -> Shift:
    """A shift of difficulty, of `effect` delta units for the persons who are touched."""
    return lambda x: effect / DELTA_PER_LOGIT * is_touched(x)


def shrinkage_cases() -> list[Case]:
    cases = [
        Case(covariate, spread, 100, partial(one_covariate, covariate, spread))
        for covariate in COVARIATES
        for spread in TRUE_EFFECTS
    ]
    cases += [
        Case("deeper splits", "none is real", 100, partial(_deeper_splits, interact=False)),
        Case("deeper splits", "real interactions", 100, partial(_deeper_splits, interact=True)),
    ]
    for scenario in PAPER_SCENARIOS:
        for strength in (0.8, 1.6):
            run = partial(_paper_scenario, scenario, strength)
            cases.append(Case(f"the paper's `{scenario}`", f"strength {strength}", 100, run))
    return cases


def one_covariate(covariate: str, spread: str, seed: int) -> list[Rates]:
    """The flags of a screening of 800 persons."""
    draw, is_touched = COVARIATES[covariate]
    effects = TRUE_EFFECTS[spread](np.random.default_rng([seed, 1]))
    shifts = {
        item: shift_by(effect, lambda x: is_touched(x["x"])) for item, effect in enumerate(effects)
    }
    data = rasch(800, N_ITEMS, seed, lambda rng, n: {"x": draw(rng, n)}, shifts)
    record = ift.screen(data.responses, data.covariates, seed=seed, purify=False)._record
    return _against_truth(data, record, [record.leading_split(item) for item in record.flagged])


def _deeper_splits(seed: int, *, interact: bool) -> list[Rates]:
    """DIF touches one group, or only those of it who are high in a number."""

    def is_touched(x: pd.DataFrame) -> pd.Series:
        in_group = x["group"] == 1
        return in_group & (x["x"] > 0) if interact else in_group

    def covariates(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        return {"group": rng.integers(0, 2, n), "x": rng.normal(size=n)}

    shifts = {item: shift_by(2.5 * (-1) ** item, is_touched) for item in range(6)}
    data = rasch(1600, N_ITEMS, seed, covariates, shifts)
    record = ift.screen(data.responses, data.covariates, seed=seed, purify=False)._record
    return _against_truth(data, record, [s for s in record.tried_splits if s.accepted and s.path])


def _paper_scenario(scenario: ScenarioName, strength: float, seed: int) -> list[Rates]:
    """All splits of a fit with the paper's defaults."""
    data = ift.simulate(scenario, strength=strength, seed=seed)
    record = ift.fit(data.responses, data.covariates, seed=seed)._record
    return _against_truth(data, record, [split for split in record.tried_splits if split.accepted])


def _against_truth(data: ift.Simulation, record: Record, splits: list[TriedSplit]) -> list[Rates]:
    """One row for each split. Its truth is the gap between the very sides that it has."""
    shifts = _true_shifts(data)
    values = data.covariates.apply(_codes).to_numpy(float)
    rows = []
    for split in splits:
        if split.shrunken is None or not split.effect.size:
            continue
        left, right = _sides(record, split, values)
        gaps = shifts[:, left].mean(axis=1) - shifts[:, right].mean(axis=1)
        # The sum cannot see what all items share.
        gap = gaps[split.item] - gaps.mean()
        chance = split.shrunken.chance_moderate
        is_moderate = abs(gap) >= 1
        row = {
            "Effect": split.effect.size,
            "Shrunken": split.shrunken.size,
            "Truth": gap if split.effect.harder == "L" else -gap,
            "Chance": chance,
            "True share": float(is_moderate),
            "Under 5%, of those truly 1 or more": among(is_moderate, chance < 0.05),
            "Under 5%, of those truly 0.5 or more": among(abs(gap) >= 0.5, chance < 0.05),
            "Truly 1 or more, of those over 90%": among(chance > 0.9, is_moderate),
        }
        rows.append(row)
    return rows


def _true_shifts(data: ift.Simulation) -> np.ndarray:
    """[items, persons]: how much harder the item is for the person, in delta units."""
    shifts = np.zeros(data.responses.shape[::-1])
    for item, (name, slope) in enumerate(data.parameters["discrimination"].items()):
        if name in data._shifts:
            shifts[item] = DELTA_PER_LOGIT * slope * data._shifts[name][:, 0]
    return shifts


def _sides(record: Record, split: TriedSplit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the persons on the left and on the right, from their covariates' `values`."""
    tree, _ = record.trees(split.item)
    in_leaf = np.ones(len(values), dtype=bool)
    for depth, side in enumerate(split.path):
        rule = tree[split.path[:depth]]
        goes_left, _ = rule.route(values[:, rule.covariate])
        in_leaf &= goes_left == (side == "L")
    goes_left, _ = split.rule.route(values[:, split.rule.covariate])
    return in_leaf & goes_left, in_leaf & ~goes_left


def _codes(column: pd.Series) -> Any:
    return column if pd.api.types.is_numeric_dtype(column) else pd.factorize(column, sort=True)[0]


def split_half_cases() -> list[Case]:
    names = [name for name in REAL_FILES if (SHARED / "data" / name).exists()]
    return [Case(name, "by sex", 20, partial(_split_half, name)) for name in names]


@cache
def _real_file(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / "data" / name)


def _split_half(name: str, seed: int) -> list[Rates]:
    """Screen half of the schools by sex, and measure the flagged items again in the other half."""
    table = _real_file(name)
    schools = np.random.default_rng(seed // 2).permutation(table["school"].unique())
    is_chosen = table["school"].isin(schools[seed % 2 :: 2])

    def screened(half: pd.DataFrame) -> ift.Result:
        responses = half.filter(regex=f"^{REAL_FILES[name]}")
        return ift.screen(responses, half[["female"]], clusters=half["school"], seed=seed)

    first = screened(table[is_chosen])
    second = screened(table[~is_chosen])
    both = signed_effects(first).assign(signed_again=signed_effects(second)["signed"])
    flags = both.loc[first.dif_items].dropna(subset=["shrunken_effect", "signed_again"])
    # No truth is known here. The other half's effect is noisy, but no selection has inflated it.
    again = flags["signed_again"] * np.sign(flags["signed"])
    columns = {
        "Effect": flags["effect"],
        "Shrunken": flags["shrunken_effect"],
        "Other half": again,
        "Chance": flags["chance_moderate"],
        "Other half is 1 or more": (again >= 1).astype(float),
    }
    return list(pd.DataFrame(columns).to_dict("records"))
