"""The logistic tests of a checked sample, with their purification, as tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ift_torch.analyses.logistic.matched_items import MatchingScores
from ift_torch.analyses.logistic.regressions import (
    MODELS,
    SCORE_ONLY,
    WITH_COVARIATES,
    Regressions,
    fit_models,
    null_deviances,
)
from ift_torch.data.sample import Sample
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, listing
from ift_torch.model.adjust import adjusted
from ift_torch.options import Options

MOST_ROUNDS = 10  # of purification
# What the columns of the table by covariate call them.
NAMES = {"udif": "uniform", "dif": "any", "nudif": "nonuniform"}


@torch.inference_mode()
def logistic_tests(
    sample: Sample, kinds: list[str], options: Options, space: Workspace
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The table of each kind of test, and any warnings. A model that kinds share is fitted once."""
    scoring = MatchingScores(sample, options, space)
    fits, warnings = _regressions(sample, scoring, kinds, options, space)
    n_persons, without_predictors = null_deviances(sample)
    # An item that no one saw, or that all answer alike, gives NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        cox_snell = -np.expm1((fits.deviances - without_predictors) / n_persons)
        nagelkerke = cox_snell / -np.expm1(-without_predictors / n_persons)

    tables = {}
    for kind in kinds:
        null, full = MODELS[kind]
        statistic, df, p_unadjusted = fits.test(kind)
        p_value = adjusted(p_unadjusted, options.p_adjust)
        columns = {
            "statistic": statistic,
            "df": df,
            "p_value": p_value,
            "dif": p_value <= options.alpha,
            "delta_r2": np.maximum(nagelkerke[full] - nagelkerke[null], 0),
            "p_unadjusted": p_unadjusted,
            "n": n_persons,
        }
        tables[kind] = pd.DataFrame(columns, index=pd.Index(sample.items, name="item"))
    return tables, [*scoring.warnings, *warnings]


@torch.inference_mode()
def tests_by_covariate(
    sample: Sample, options: Options, space: Workspace
) -> tuple[pd.DataFrame, list[str]]:
    """Each covariate gets the tests that it would get alone, and so its own calibration."""
    if not sample.covariates:
        raise InputError("No covariate differs between these persons. Give one that does.")
    _, without_predictors = null_deviances(sample)
    tables = []
    warnings = []
    for measured in sample.covariates:
        alone = replace(sample, covariates=(measured,))
        scoring = MatchingScores(alone, options, space)
        fits, of_fits = _regressions(alone, scoring, list(NAMES), options, space)
        warnings += [*scoring.warnings, *of_fits]
        p_values = {}
        gains = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            for kind, name in NAMES.items():
                statistic, _, p_value = fits.test(kind)
                p_values[f"p_{name}"] = adjusted(p_value, options.p_adjust)
                gains[f"r2_{name}"] = statistic / without_predictors
            beta_change = np.abs(fits.slopes[WITH_COVARIATES] / fits.slopes[SCORE_ONLY] - 1)
        about = {"item": list(sample.items), "variable": measured.covariate.name}
        tables.append(pd.DataFrame(about | p_values | gains | {"beta_change": beta_change}))
    return pd.concat(tables, ignore_index=True), warnings


def _regressions(
    sample: Sample, scoring: MatchingScores, kinds: list[str], options: Options, space: Workspace
) -> tuple[Regressions, list[str]]:
    """The models that these kinds of test need, on the purified score if that was asked for."""
    models = sorted({model for kind in kinds for model in MODELS[kind]})
    covariates = listing(measured.covariate.name for measured in sample.covariates)
    warnings = []
    tried = [scoring.first_anchors]
    while True:
        fits = fit_models(sample, scoring.matched(tried[-1]), models, options, space)
        if not options.purify:
            break
        flagged = _flagged(fits, kinds, options)
        anchors = scoring.anchors_without(flagged)
        if (anchors == tried[-1]).all():
            if kept := [sample.items[item] for item in flagged if anchors[item]]:
                warnings.append(
                    f"For {covariates}, too few items would be left, so the score still holds "
                    f"these with DIF: {listing(kept)}."
                )
            break
        if len(tried) == MOST_ROUNDS or any((anchors == earlier).all() for earlier in tried):
            changing = [sample.items[item] for item in np.flatnonzero(anchors != tried[-1])]
            warnings.append(
                f"For {covariates}, purification did not settle, and its last round is shown. "
                f"These items come and go: {listing(changing)}."
            )
            break
        tried.append(anchors)

    has_failed = sample.testable & np.isnan(fits.deviances[models]).any(axis=0)
    if has_failed.any():
        names = listing(sample.items[item] for item in np.flatnonzero(has_failed))
        warnings.append(f"The regression did not converge, so there is no test, for: {names}.")
    return fits, warnings


def _flagged(fits: Regressions, kinds: list[str], options: Options) -> np.ndarray:
    """The items that any of the tests flags, the most significant first."""
    p_values = np.fmin.reduce([adjusted(fits.test(kind)[2], options.p_adjust) for kind in kinds])
    in_order = np.argsort(p_values, kind="stable")
    return in_order[p_values[in_order] <= options.alpha]
