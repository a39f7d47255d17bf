"""Whether the ranges of thresholds, and the impact in points, hold the truth."""

from functools import partial

import numpy as np
from scipy.special import expit

import ift_torch as ift
from ift_torch.argument_types import ScoreModel
from rates.cases import DELTA_PER_LOGIT, Case, Rates
from rates.chance_cases import shift_by
from rates.screening_designs import rasch

# The number of persons, the true threshold, and the effect in delta units.
THRESHOLD_DESIGNS = ((800, 0, 1.8), (800, 0.8, 1.8), (3000, -0.3, 1.2), (20_000, 0.6, 1.5))


def threshold_cases() -> list[Case]:
    cases = []
    for n_persons, threshold, effect in THRESHOLD_DESIGNS:
        run = partial(_threshold_coverage, n_persons, threshold, effect)
        cases.append(Case(f"{n_persons:,} persons", f"{effect} above {threshold}", 100, run))
    return cases


def _threshold_coverage(n_persons: int, threshold: float, effect: float, seed: int) -> list[Rates]:
    shifts = {
        item: shift_by(effect * (-1) ** item, lambda x: x["x"] > threshold) for item in range(4)
    }
    data = rasch(n_persons, 20, seed, lambda rng, n: {"x": rng.normal(size=n)}, shifts)
    splits = ift.screen(data.responses, data.covariates, seed=seed, max_depth=1).splits
    return [
        {
            "Holds the truth": float(low <= threshold <= high),
            "Share of persons": data.covariates["x"].between(low, high).mean(),
        }
        for item, low, high in splits[["item", "threshold_low", "threshold_high"]].to_numpy()
        if data.truth.loc[item, "x"]
    ]


def impact_cases() -> list[Case]:
    design = "5 of 30 items 0.8 logits harder for 30% of 20,000"
    return [
        Case(design, f"`{model}`", 20, partial(shift_error, score_model=model))
        for model in ("sum", "irt")
    ]


def shift_error(seed: int, score_model: ScoreModel = "sum") -> Rates:
    """The points that the focal group loses against everyone, as found and in truth."""
    shifts = dict.fromkeys(range(5), shift_by(0.8 * DELTA_PER_LOGIT, lambda x: x["group"]))
    data = rasch(20_000, 30, seed, lambda rng, n: {"group": 1 * (rng.random(n) < 0.3)}, shifts)
    group = data.covariates["group"]
    distances = data.abilities.to_numpy()[:, None] - data.parameters["difficulty"].to_numpy()[:5]
    loss_if_focal = (expit(distances - 0.8) - expit(distances)).sum(axis=1)
    truth = (loss_if_focal * (group - group.mean())).groupby(group).mean().to_numpy()
    result = ift.screen(data.responses, data.covariates, seed=seed, score_model=score_model)
    found = result.impact["points"].to_numpy()
    return {
        "Shift": found[1],
        "Truth": truth[1],
        "Larger relative error": np.abs(found / truth - 1).max(),
    }
