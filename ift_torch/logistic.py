"""The logistic regression tests for DIF: the classical one for groups, and the extended one."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc, xlogy

from ift_torch.data.covariates import Measured
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample, code_sample, pair_inputs
from ift_torch.engine.fitting.regression import fit_nested
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError, listing, warn
from ift_torch.matching.scores import as_ranks
from ift_torch.model.adjust import adjusted
from ift_torch.options import Options
from ift_torch.trees.matching import scorer_of

MOST_TERMS = 500
MODELS = {"udif": (0, 1), "dif": (0, 2), "nudif": (1, 2)}
"""The null and the full model: 0 has the score, 1 the covariates too, and 2 also their products with it."""


def logistic_dif(
    responses: Any,
    covariates: Any,
    *,
    kind: str = Options.kind,
    alpha: float = Options.alpha,
    p_adjust: str | None = None,
    matching: Any = None,
    missing: str = Options.missing,
    scale: Any = Options.scale,
    score_model: str = Options.score_model,
    device: Any = "auto",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Test every item for DIF by a likelihood-ratio test between two logistic regressions.

    Numbers enter linearly and categories as dummies. An item with more than two categories gets the
    adjacent-category model of the trees. `p_adjust` is None, "holm" or "bh"
    (Benjamini-Hochberg). The other arguments are those of `fit`.

    Returns a table indexed by item, with `statistic`, `df`, `p_value` (adjusted, if that was asked for),
    `dif`, `delta_r2` (the gain in Nagelkerke's R squared), `p_unadjusted` and `n`.
    """
    options = Options(
        kind=kind,
        alpha=alpha,
        missing=missing,
        scale=scale,
        p_adjust=p_adjust,
        score_model=score_model,
    )
    options.check_matching(matching)
    space = Workspace(device, memory_budget)
    sample = settle_gaps(
        code_sample(pair_inputs(responses, covariates, matching=matching), options.scale), missing
    )
    tables, warnings = logistic_tests(sample, [kind], options, space)
    warn([*sample.warnings, *warnings])
    return tables[kind]


@torch.inference_mode()
def logistic_tests(
    sample: Sample, kinds: list[str], options: Options, space: Workspace
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    testable, models = sample.testable, sorted({model for kind in kinds for model in MODELS[kind]})
    deviances, ranks = np.full((3, len(testable)), np.nan), np.zeros((3, len(testable)), dtype=int)
    warnings: list[str] = []
    if testable.any():
        score = sample.matching
        if score is None:
            scorer, _, warnings = scorer_of(sample, options.score_model, space)
            scores = scorer.scores(scorer.is_scored)
            score = scores.values[scores.levels[0]]
        predictors, widths = _predictors(
            sample, score, bent=options.score_model == "irt", with_products=2 in models
        )
        categories = as_ranks(sample.responses, sample.categories)
        n_categories = np.array([len(points) for points in sample.categories])
        for size in np.unique(n_categories[testable]).tolist():
            alike = n_categories == size
            fitted, responses = (
                np.ix_(np.array(models), alike),
                categories if alike.all() else categories[alike],
            )
            with threads_for(sample.responses.size):
                deviances[fitted], ranks[fitted] = fit_nested(
                    space, predictors, responses, size, [widths[m] for m in models]
                )
    n, empty = map(
        np.array,
        zip(*map(_deviance_without_predictors, sample.responses, sample.categories), strict=True),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        r_squared = np.expm1((deviances - empty) / n) / np.expm1(-empty / n)
    tables = {}
    for kind in kinds:
        null, full = MODELS[kind]
        statistic, df = np.maximum(deviances[null] - deviances[full], 0), ranks[full] - ranks[null]
        unadjusted = np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan)
        p_value = adjusted(unadjusted, options.p_adjust)
        columns = {
            "statistic": statistic,
            "df": df,
            "p_value": p_value,
            "dif": p_value <= options.alpha,
        }
        columns |= {
            "delta_r2": np.maximum(r_squared[full] - r_squared[null], 0),
            "p_unadjusted": unadjusted,
            "n": n,
        }
        tables[kind] = pd.DataFrame(columns, index=pd.Index(sample.items, name="item"))
    failed = [
        sample.items[item]
        for item in np.flatnonzero(testable & np.isnan(deviances[models]).any(axis=0))
    ]
    warnings += [
        f"The regression did not converge, so there is no test, for: {listing(failed)}."
    ] * bool(failed)
    return tables, warnings


def _deviance_without_predictors(
    responses: np.ndarray, points: tuple[int, ...]
) -> tuple[int, float]:
    """Also gives the number of persons, first."""
    counts = np.array([np.count_nonzero(responses == value) for value in points])
    return int(counts.sum()), -2 * float(xlogy(counts, counts / max(counts.sum(), 1)).sum())


def _predictors(
    sample: Sample, score: np.ndarray, *, bent: bool, with_products: bool
) -> tuple[np.ndarray, list[int]]:
    """Persons x predictors, and how many of them each of the three models uses. If `bent`, all have the square."""
    score, first = _standardised(score), 2 + bent
    terms = [term for covariate in sample.covariates for term in _terms(covariate)]
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"The covariates give {len(terms):,} terms, past the logistic test's limit of {MOST_TERMS}. "
            "Merge their levels into broader ones, or use the trees."
        )
    widths = [first, first + len(terms), first + 2 * len(terms)]
    predictors = np.ones((len(score), widths[2 if with_products else 1]))
    predictors[:, 1:first] = score[:, None] ** np.arange(1, first)
    for index, term in enumerate(terms):
        predictors[:, first + index] = term = _standardised(term)
        if with_products:
            predictors[:, widths[1] + index] = term * score
    return predictors, widths


def _terms(measured: Measured) -> list[np.ndarray]:
    """Persons whose value is missing are a group of their own, as in the trees, so that nobody is dropped."""
    values, missing = measured.values, np.isnan(measured.values)
    if not measured.covariate.has_levels:
        terms = [
            np.where(
                missing,
                values[~missing].mean() if np.ptp(values[~missing]) else values[~missing][0],
                values,
            )
        ]
    else:
        terms = [values == level for level in np.unique(values[~missing])[1:]]
    return terms + [missing] * bool(missing.any())


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)
