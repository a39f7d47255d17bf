"""Whether shrunken effects, the ranges of thresholds and the impact hold the truth."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ift_torch as ift
from rates.cases import Case, Rates, signed_effects
from rates.screening_designs import Shift, rasch

DATA = Path(__file__).parents[3] / "shared" / "data"
DELTA = 2.35
N_ITEMS = 40
COVARIATES: dict[str, tuple[Callable[[np.random.Generator, int], Any], Callable[[Any], Any]]] = {
    # How it is drawn, and whom DIF touches.
    "two groups": (lambda generator, n: generator.integers(0, 2, n), lambda x: x == 1),
    "a number": (lambda generator, n: generator.normal(size=n), lambda x: x > 0),
    "6 levels": (
        lambda generator, n: generator.choice(list("abcdef"), n),
        lambda x: x.isin(list("abc")),
    ),
}
TRUE_EFFECTS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "a tenth have 1.8": lambda _: np.r_[1.8, -1.8, 1.8, -1.8, np.zeros(N_ITEMS - 4)],
    "normal, SD 0.6": lambda generator: generator.normal(0, 0.6, N_ITEMS),
    "none": lambda _: np.zeros(N_ITEMS),
}


def _shift(effect: float, touched: Callable[[pd.DataFrame], Any]) -> Shift:
    return lambda x: effect / DELTA * touched(x)


def _against_truth(
    data: ift.Simulation, effects: np.ndarray, touched: Any, seed: int, *, deeper: bool
) -> list[Rates]:
    """One row per flagged item, or per deeper split. Its truth is the gap between the very sides that it has."""
    result = ift.screen(data.responses, data.covariates, seed=seed, purify=False)
    record, values, rows = result._record, data.covariates.apply(_codes).to_numpy(float), []
    # The sum cannot see what all items share.
    shifts = np.outer(effects - effects.mean(), touched(data.covariates))
    for item in record.flagged:
        for step in (
            [each for each in record.splits[item] if each.path]
            if deeper
            else [record.leading_split(item)]
        ):
            inside, tree = np.ones(len(values), dtype=bool), record.trees(item)[0]
            for depth, side in enumerate(step.path):
                rule = tree[step.path[:depth]]
                inside &= rule.route(values[:, rule.covariate])[0] == (side == "L")
            left = step.rule.route(values[:, step.rule.covariate])[0]
            gap = shifts[item, inside & left].mean() - shifts[item, inside & ~left].mean()
            truth = gap if step.effect.harder == "L" else -gap
            if step.shrunken and step.effect.size:
                sizes = {"Effect": step.effect.size, "Shrunken": step.shrunken.size, "Truth": truth}
                rows.append(
                    sizes
                    | {
                        "Chance": step.shrunken.chance_moderate,
                        "True share": float(abs(truth) >= 1),
                    }
                )
    return rows


def _codes(column: pd.Series) -> Any:
    return column if pd.api.types.is_numeric_dtype(column) else pd.factorize(column, sort=True)[0]


def one_covariate(covariate: str, spread: str, seed: int, *, deeper: bool = False) -> list[Rates]:
    (draw, touches), effects = (
        COVARIATES[covariate],
        TRUE_EFFECTS[spread](np.random.default_rng([seed, 1])),
    )

    def touched(x: pd.DataFrame) -> Any:
        return touches(x["x"])

    shifts = {item: _shift(effect, touched) for item, effect in enumerate(effects)}
    data = rasch(800, N_ITEMS, seed, lambda generator, n: {"x": draw(generator, n)}, shifts)
    return _against_truth(data, effects, touched, seed, deeper=deeper)


def two_covariates(seed: int, *, interact: bool) -> list[Rates]:
    """The deeper splits, where DIF touches one group, or only those of it who are high in a number."""
    effects = np.r_[[2.5, -2.5] * 3, np.zeros(N_ITEMS - 6)]

    def touched(x: pd.DataFrame) -> Any:
        return (x["group"] == 1) & ((x["x"] > 0) | (not interact))

    def covariates(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        return {"group": generator.integers(0, 2, n), "x": generator.normal(size=n)}

    data = rasch(
        1600,
        N_ITEMS,
        seed,
        covariates,
        {item: _shift(effect, touched) for item, effect in enumerate(effects)},
    )
    return _against_truth(data, effects, touched, seed, deeper=True)


def shrinkage_cases() -> list[Case]:
    return [
        *(
            Case(x, spread, 100, partial(one_covariate, x, spread))
            for x in COVARIATES
            for spread in TRUE_EFFECTS
        ),
        Case("deeper splits", "none is real", 100, partial(two_covariates, interact=False)),
        Case("deeper splits", "real interactions", 100, partial(two_covariates, interact=True)),
    ]


@cache
def _real_file(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / name)


def split_half(name: str, prefix: str, seed: int) -> list[Rates]:
    """Screen half of the schools by sex, and measure the flagged items again in the other half."""
    table = _real_file(name)
    schools = np.random.default_rng(seed // 2).permutation(table["school"].unique())
    is_chosen = table["school"].isin(schools[seed % 2 :: 2])
    one, other = (
        ift.screen(
            half.filter(regex=f"^{prefix}"), half[["female"]], clusters=half["school"], seed=seed
        )
        for half in (table[is_chosen], table[~is_chosen])
    )
    both = signed_effects(one).join(signed_effects(other), rsuffix="_again").loc[one.dif_items]
    both = both.dropna(subset=["shrunken_effect", "signed_again"])
    again = both["signed_again"] * np.sign(both["signed"])
    columns = {"Effect": both["effect"], "Shrunken": both["shrunken_effect"], "Other half": again}
    # No truth is known here. The other half's own posterior, given both halves, is the nearest thing.
    return list(
        pd.DataFrame(
            columns
            | {"Chance": both["chance_moderate"], "Other half is 1 or more": 1.0 * (again >= 1)}
        ).to_dict("records")
    )


def split_half_cases() -> list[Case]:
    files = {"timss2011_austria.csv": "M0", "pisa2012_germany.csv": "PM"}
    return [
        Case(name, "by sex", 20, partial(split_half, name, files[name]))
        for name in files
        if (DATA / name).exists()
    ]


def threshold_coverage(n_persons: int, threshold: float, effect: float, seed: int) -> list[Rates]:
    shifts = {
        item: _shift(effect * (-1) ** item, lambda x: x["x"] > threshold) for item in range(4)
    }
    data = rasch(n_persons, 20, seed, lambda generator, n: {"x": generator.normal(size=n)}, shifts)
    splits = ift.screen(data.responses, data.covariates, seed=seed, max_depth=1).splits
    return [
        {
            "Holds the truth": float(low <= threshold <= high),
            "Share of persons": data.covariates["x"].between(low, high).mean(),
        }
        for item, low, high in splits[["item", "threshold_low", "threshold_high"]].to_numpy()
        if data.truth.loc[item, "x"]
    ]


def threshold_cases() -> list[Case]:
    return [
        Case(
            f"{n:,} persons",
            f"{effect} above {threshold}",
            100,
            partial(threshold_coverage, n, threshold, effect),
        )
        for n, threshold, effect in (
            (800, 0, 1.8),
            (800, 0.8, 1.8),
            (3000, -0.3, 1.2),
            (20_000, 0.6, 1.5),
        )
    ]


def shift_error(seed: int, **options: Any) -> Rates:
    """5 of 30 items are 0.8 logits harder for 30% of 20,000 persons."""
    shifts = dict.fromkeys(range(5), _shift(0.8 * DELTA, lambda x: x["group"]))
    data = rasch(
        20_000, 30, seed, lambda generator, n: {"group": 1 * (generator.random(n) < 0.3)}, shifts
    )
    distance = data.abilities.to_numpy()[:, None] - data.parameters["difficulty"].to_numpy()[:5]
    loss, group = (expit(distance - 0.8) - expit(distance)).sum(axis=1), data.covariates["group"]
    truth = (loss * (group - group.mean())).groupby(group).mean().to_numpy()
    found = (
        ift.screen(data.responses, data.covariates, seed=seed, **options)
        .impact["points"]
        .to_numpy()
    )
    return {
        "Shift": found[1],
        "Truth": truth[1],
        "Larger relative error": np.abs(found / truth - 1).max(),
    }


def impact_cases() -> list[Case]:
    design = "5 of 30 items 0.8 logits harder for 30% of 20,000"
    return [
        Case(design, f"`{each}`", 20, partial(shift_error, score_model=each))
        for each in ("sum", "irt")
    ]
