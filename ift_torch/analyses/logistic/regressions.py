"""The three nested regressions of each item. Each kind of test compares two of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from ift_torch.analyses.logistic.matched_items import MatchedItems
from ift_torch.data.covariates import Measured
from ift_torch.data.sample import Sample
from ift_torch.engine.fitting.regression import fit_nested
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError
from ift_torch.matching.scores import as_ranks
from ift_torch.options import Options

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


class Regressions(NamedTuple):
    """Tables [models, items]. A model that was not fitted, or failed, has the deviance NaN."""

    deviances: np.ndarray
    n_parameters: np.ndarray  # that the data identify
    slopes: np.ndarray  # the coefficient of the score

    def test(self, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each item's likelihood-ratio statistic, its degrees of freedom, and its p-value."""
        null, full = MODELS[kind]
        statistic = np.maximum(self.deviances[null] - self.deviances[full], 0)
        df = self.n_parameters[full] - self.n_parameters[null]
        upper_tail = chdtrc(np.maximum(df, 1), statistic)
        return statistic, df, np.where(df > 0, upper_tail, np.nan)


def fit_models(
    sample: Sample,
    matched: list[MatchedItems],
    models: list[int],
    options: Options,
    space: Workspace,
) -> Regressions:
    """Items with the same score and the same number of categories are fitted as one batch."""
    shape = (N_MODELS, len(sample.items))
    fits = Regressions(np.full(shape, np.nan), np.zeros(shape, dtype=int), np.full(shape, np.nan))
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
                deviances, n_parameters, slopes = fit_nested(
                    space, predictors, responses, size, wanted_widths
                )
            entries = np.ix_(np.array(models), in_batch)
            fits.deviances[entries] = deviances
            fits.n_parameters[entries] = n_parameters
            fits.slopes[entries] = slopes
    return fits


def null_deviances(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each item's number of persons, and its deviance without even the score."""
    n_persons = np.zeros(len(sample.items), dtype=int)
    without_predictors = np.zeros(len(sample.items))
    for item, points in enumerate(sample.categories):
        responses = sample.responses[item]
        counts = np.array([np.count_nonzero(responses == value) for value in points])
        n_persons[item] = counts.sum()
        shares = counts / max(counts.sum(), 1)
        without_predictors[item] = -2 * xlogy(counts, shares).sum()
    return n_persons, without_predictors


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
