"""The logistic regression tests for DIF: the classical one for groups, and the extended one.

Three nested regressions are fitted to an item, and each kind of test compares two of them.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc, xlogy

from ift_torch.api import TABLES, sample_of
from ift_torch.data.covariates import Measured
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.parts import parts_of
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.fitting.regression import fit_nested
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError, listing, warn
from ift_torch.matching.scores import Scores, as_ranks, rows_of_items
from ift_torch.model.adjust import adjusted
from ift_torch.options import Options, checks_keywords, read_keywords
from ift_torch.trees.matching import first_anchors, scorer_of

MOST_TERMS = 500

SCORE_ONLY = 0
WITH_COVARIATES = 1
WITH_INTERACTIONS = 2  # also the products of the covariates with the score
N_MODELS = 3

# The null model and the full model of each kind of test.
MODELS = {
    "udif": (SCORE_ONLY, WITH_COVARIATES),
    "dif": (SCORE_ONLY, WITH_INTERACTIONS),
    "nudif": (WITH_COVARIATES, WITH_INTERACTIONS),
}


class _Regressions(NamedTuple):
    """Two tables [models, items]. A model that was not fitted, or failed, has the deviance NaN."""

    deviances: np.ndarray
    n_parameters: np.ndarray  # that the data identify


class _MatchedItems(NamedTuple):
    """A matching score, and the items that are matched on it."""

    score: np.ndarray  # [persons]
    uses_score: np.ndarray  # [items]


@checks_keywords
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
    subscales: Mapping[Any, Iterable[Any]] | None = None,
    anchors: Iterable[Any] | None = None,
    device: Any = "auto",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Test every item for DIF by a likelihood-ratio test between two logistic regressions.

    Numbers enter linearly and categories as dummies. An item with more than two categories gets
    the adjacent-category model of the trees. The keywords that are not listed here are those of
    `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`. They are tested together.
        kind: "udif" tests the covariates, "nudif" their interactions with the score, and "dif"
            both at once.
        alpha: The level at which an item is flagged.
        p_adjust: None, "holm" or "bh" (Benjamini-Hochberg), for an error rate over all items.

    Returns:
        A table indexed by item, with `statistic`, `df`, `p_value` (adjusted, if that was asked
        for), `dif`, `delta_r2` (the gain in Nagelkerke's R squared), `p_unadjusted` and `n`.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> tests = ift.logistic_dif(data.responses, data.covariates, p_adjust="holm")
        >>> tests.index[tests["dif"]].tolist()
        ['q01', 'q02']
    """
    options, others = read_keywords(locals(), skip=TABLES)
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    sample = settle_gaps(sample, options.missing)
    tables, warnings = logistic_tests(sample, [options.kind], options, space)
    warn([*sample.warnings, *warnings])
    return tables[options.kind]


@torch.inference_mode()
def logistic_tests(
    sample: Sample, kinds: list[str], options: Options, space: Workspace
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The table of each kind of test, and any warnings. A model that kinds share is fitted once."""
    models = sorted({model for kind in kinds for model in MODELS[kind]})
    matched, warnings = _matching_scores(sample, options, space)
    fits = _fit_models(sample, matched, models, options, space)
    n_persons, r_squared = _nagelkerke(sample, fits.deviances)
    index = pd.Index(sample.items, name="item")

    tables = {}
    for kind in kinds:
        null, full = MODELS[kind]
        statistic = np.maximum(fits.deviances[null] - fits.deviances[full], 0)
        df = fits.n_parameters[full] - fits.n_parameters[null]
        upper_tail = chdtrc(np.maximum(df, 1), statistic)
        p_unadjusted = np.where(df > 0, upper_tail, np.nan)
        p_value = adjusted(p_unadjusted, options.p_adjust)
        columns = {
            "statistic": statistic,
            "df": df,
            "p_value": p_value,
            "dif": p_value <= options.alpha,
            "delta_r2": np.maximum(r_squared[full] - r_squared[null], 0),
            "p_unadjusted": p_unadjusted,
            "n": n_persons,
        }
        tables[kind] = pd.DataFrame(columns, index=index)

    has_failed = sample.testable & np.isnan(fits.deviances[models]).any(axis=0)
    if has_failed.any():
        names = listing(sample.items[item] for item in np.flatnonzero(has_failed))
        warnings.append(f"The regression did not converge, so there is no test, for: {names}.")
    return tables, warnings


def _matching_scores(
    sample: Sample, options: Options, space: Workspace
) -> tuple[list[_MatchedItems], list[str]]:
    """Each score that some testable item is matched on, and any warnings from making them."""
    matched = []
    warnings: list[str] = []
    for part in parts_of(sample):
        if not part.sample.testable.any():
            continue
        with errors_of(part.name):
            scores, of_part = _scores_of(part.sample, options, space)
        warnings += [of_subscale(part.name, warning) for warning in of_part]
        scores = scores.in_whole_sample(part)
        for row in np.unique(scores.of_item[part.items[part.sample.testable]]):
            score = scores.values[scores.levels[row]]
            matched.append(_MatchedItems(score, sample.testable & (scores.of_item == row)))
    return matched, warnings


def _scores_of(sample: Sample, options: Options, space: Workspace) -> tuple[Scores, list[str]]:
    if sample.matching is None:
        scorer, _, warnings = scorer_of(sample, options.score_model, space)
        # Nothing is purified here.
        return scorer.scores(first_anchors(sample)), warnings
    # These regressions are fitted to persons and not to counts, so the score is not rounded.
    values, levels = np.unique(sample.matching, return_inverse=True)
    return Scores(levels[None], values, rows_of_items(len(sample.items), [])), []


def _fit_models(
    sample: Sample,
    matched: list[_MatchedItems],
    models: list[int],
    options: Options,
    space: Workspace,
) -> _Regressions:
    """Items with the same score and the same number of categories are fitted as one batch."""
    shape = (N_MODELS, len(sample.items))
    fits = _Regressions(np.full(shape, np.nan), np.zeros(shape, dtype=int))
    ranks = as_ranks(sample.responses, sample.categories)
    n_categories = np.array([len(points) for points in sample.categories])
    for score, uses_score in matched:
        predictors, widths = _predictors(
            sample,
            score,
            with_square=options.score_model == "irt",
            with_interactions=WITH_INTERACTIONS in models,
        )
        wanted_widths = [widths[model] for model in models]
        for size in np.unique(n_categories[uses_score]).tolist():
            in_batch = uses_score & (n_categories == size)
            # Selecting rows copies them, which is spared where all items are alike.
            responses = ranks if in_batch.all() else ranks[in_batch]
            with threads_for(sample.responses.size):
                deviances, n_parameters = fit_nested(
                    space, predictors, responses, size, wanted_widths
                )
            entries = np.ix_(np.array(models), in_batch)
            fits.deviances[entries] = deviances
            fits.n_parameters[entries] = n_parameters
    return fits


def _nagelkerke(sample: Sample, deviances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's number of persons, and each model's R squared [models, items]."""
    n_persons = np.zeros(len(sample.items), dtype=int)
    without_predictors = np.zeros(len(sample.items))
    for item, points in enumerate(sample.categories):
        responses = sample.responses[item]
        counts = np.array([np.count_nonzero(responses == value) for value in points])
        n_persons[item] = counts.sum()
        shares = counts / max(counts.sum(), 1)
        without_predictors[item] = -2 * xlogy(counts, shares).sum()
    # An item that no one saw, or that all answer alike, gives NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        cox_snell = -np.expm1((deviances - without_predictors) / n_persons)
        largest_possible = -np.expm1(-without_predictors / n_persons)
        return n_persons, cox_snell / largest_possible


def _predictors(
    sample: Sample, score: np.ndarray, *, with_square: bool, with_interactions: bool
) -> tuple[np.ndarray, list[int]]:
    """Persons x predictors, and how many of the leading columns each of the three models uses.

    The columns are 1, the score, perhaps its square, the covariates' terms, and their products
    with the score. Under "irt" every model has the square, since an item's log-odds need not be
    straight in the estimated ability.
    """
    terms = [term for covariate in sample.covariates for term in _terms(covariate)]
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"The covariates give {len(terms):,} terms, past the logistic test's limit of "
            f"{MOST_TERMS}. Merge their levels into broader ones, or use the trees."
        )
    score = _standardised(score)
    first_term = 3 if with_square else 2
    first_product = first_term + len(terms)
    widths = [first_term, first_product, first_product + len(terms)]
    largest_model = WITH_INTERACTIONS if with_interactions else WITH_COVARIATES

    predictors = np.ones((len(score), widths[largest_model]))
    powers = np.arange(1, first_term)
    predictors[:, 1:first_term] = score[:, None] ** powers
    for index, term in enumerate(terms):
        column = _standardised(term)
        predictors[:, first_term + index] = column
        if with_interactions:
            predictors[:, first_product + index] = column * score
    return predictors, widths


def _terms(measured: Measured) -> list[np.ndarray]:
    """A covariate's columns: the number itself, or a dummy for each level but the first.

    Persons whose value is missing get a dummy of their own. So they are a group, as in the trees,
    and nobody is dropped.
    """
    values = measured.values
    is_missing = np.isnan(values)
    known = values[~is_missing]
    if measured.covariate.has_levels:
        terms = [values == level for level in np.unique(known)[1:]]
    else:
        # The mean of equal values can be off by a rounding error, which standardising would blow
        # up into a term.
        filler = known.mean() if np.ptp(known) else known[0]
        terms = [np.where(is_missing, filler, values)]
    if is_missing.any():
        terms.append(is_missing)
    return terms


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)
