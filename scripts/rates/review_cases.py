"""How well `review` does: false flags, hits, its verdicts, its rivals, and other seeds."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.model import verdicts
from ift_torch.model.record import Record, TriedSplit
from rates import review_designs as designs
from rates.cases import SHARED, Case, Rates, among
from rates.review_designs import Data, Size

# Each size with its number of data sets, so that all have about as many items.
SIZES = {Size(1000, 10): 80, Size(1000, 40): 20, Size(10_000, 10): 40, Size(10_000, 40): 10}
REAL_FILES = {"anxiety.csv": r"^R\d", "spisa.csv": r"^q\d"}
N_SEEDS = 10

Design = Callable[[int], Data]


def false_flag_cases() -> list[Case]:
    return [
        Case(
            f"{model}, a gap of {gap} SD",
            str(size),
            n_data_sets,
            partial(_false_flags, partial(designs.without_dif, size, model, gap)),
        )
        for model in designs.MODELS
        for gap in (0, 1)
        for size, n_data_sets in SIZES.items()
    ]


def _false_flags(design: Design, seed: int) -> Rates:
    data = design(seed)
    items = ift.review(data.responses, data.covariates, seed=seed).items
    return {"Flagged": items["dif"].mean(), "Likely": (items["verdict"] == "likely").mean()}


def hit_cases() -> list[Case]:
    return [
        Case(design.__name__, str(size), 2 * n_data_sets, partial(_hits, partial(design, size)))
        for design in (designs.uniform, designs.crossing)
        for size, n_data_sets in SIZES.items()
    ]


def _hits(design: Design, seed: int) -> list[Rates]:
    """A row for each item with DIF. A hit is a split by the group."""
    data = design(seed)
    results = {
        "review": ift.review(data.responses, data.covariates, seed=seed),
        "screen": ift.screen(data.responses, data.covariates, seed=seed, score_model="irt"),
    }
    rows = []
    for item in data.responses.columns[data.has_dif]:
        row = {}
        for call, result in results.items():
            variables = set(result.splits.loc[result.splits["item"] == item, "variable"])
            is_hit = "group" in variables
            row[f"Hits, {call}"] = float(is_hit)
            row[f"Also unrelated, {call}"] = among(is_hit, len(variables) > 1)
        rows.append(row)
    return rows


def verdict_cases() -> list[Case]:
    return [
        Case("mixed", str(size), 4 * n_data_sets, partial(_verdicts, partial(designs.mixed, size)))
        for size, n_data_sets in SIZES.items()
    ]


def _verdicts(design: Design, seed: int) -> list[Rates]:
    """A row for each flag, with its chance and the truth in the columns of its verdict."""
    data = design(seed)
    record = ift.review(data.responses, data.covariates, seed=seed)._record
    rows = []
    for item in record.flagged:
        split = record.leading_split(item)
        is_moderate = data.true_effect(item, *_sides(record, split, data.covariates)) >= 1
        row = {}
        for verdict in verdicts.OF_FLAGS:
            has_it = split.verdict == verdict and split.chance is not None
            row[f"Share {verdict}"] = float(has_it)
            row[f"Said, {verdict}"] = split.chance if has_it and split.chance else np.nan
            row[f"True, {verdict}"] = among(has_it, is_moderate)
        rows.append(row)
    return rows


def _sides(
    record: Record, split: TriedSplit, covariates: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    values = covariates.to_numpy(dtype=float)
    tree = record.tree_above(split)
    in_leaf = np.ones(len(values), dtype=bool)
    for depth, side in enumerate(split.path):
        rule = tree[split.path[:depth]]
        in_leaf &= rule.route(values[:, rule.covariate])[0] == (side == "L")
    is_left = split.rule.route(values[:, split.rule.covariate])[0]
    return in_leaf & is_left, in_leaf & ~is_left


def rival_cases() -> list[Case]:
    return [
        Case(
            covariates,
            str(size),
            2 * n_data_sets,
            partial(_rivals, partial(designs.with_a_proxy, size, is_number=is_number)),
        )
        for covariates, is_number in (("two groups", False), ("numbers", True))
        for size, n_data_sets in SIZES.items()
    ]


def _rivals(design: Design, seed: int) -> list[Rates]:
    """A row for the first split of each true flag."""
    data = design(seed)
    splits = ift.review(data.responses, data.covariates, seed=seed).splits
    firsts = splits[splits["item"].isin(data.responses.columns[data.has_dif])].groupby("item")
    return [
        {
            "Wrong covariate": float(split.variable == "proxy"),
            "Names a rival": float(bool(split.rivals)),
            "Wrong, with no rival": float(split.variable == "proxy" and not split.rivals),
        }
        for split in firsts.head(1).itertuples()
    ]


def seed_cases() -> list[Case]:
    return [
        Case(name, method, 1, partial(_other_seeds, name, until_decided=until_decided))
        for name in REAL_FILES
        if (SHARED / "data" / name).exists()
        for method, until_decided in (("`review`", True), ("`until_decided=False`", False))
    ]


def _other_seeds(name: str, _: int, *, until_decided: bool) -> Rates:
    table = pd.read_csv(SHARED / "data" / name)
    responses = table.filter(regex=REAL_FILES[name])
    covariates = table.drop(columns=responses.columns)
    times_flagged: Counter[str | int] = Counter()
    for seed in range(N_SEEDS):
        result = ift.review(responses, covariates, seed=seed, until_decided=until_decided)
        times_flagged.update(result.dif_items)
    n_always = sum(times == N_SEEDS for times in times_flagged.values())
    return {"Always flagged": n_always, "Come and go": len(times_flagged) - n_always}
