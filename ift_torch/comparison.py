"""The trees and the logistic tests side by side."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.api import checked_arguments, fit_sample, per_person
from ift_torch.data.design import Replicates
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, known_keywords, warn
from ift_torch.logistic import logistic_tests
from ift_torch.options import KINDS, Options, checked_adjustment

MARKS = {"none": "", "uniform": "x (u)", "non-uniform": "x (non)"}


@known_keywords
def compare(
    responses: Any,
    covariates: Any,
    *,
    alpha: float = Options.alpha,
    n_permutations: int | None = Options.n_permutations,
    seed: int = Options.seed,
    device: Any = "auto",
    max_splits: int | None = Options.max_splits,
    max_depth: int | None = Options.max_depth,
    min_leaf: int = Options.min_leaf,
    thresholds: str | int = Options.thresholds,
    matching: Any = None,
    missing: str = Options.missing,
    stopping: str = Options.stopping,
    purify: bool = Options.purify,
    min_effect: float = Options.min_effect,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    scale: Any = Options.scale,
    steps: str = Options.steps,
    early_stop: bool = Options.early_stop,
    p_adjust: str | None = Options.p_adjust,
    score_model: str = Options.score_model,
    progress: bool | str = "auto",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Which of six methods flag each item: the trees and the logistic test, each in the three kinds.

    A cell holds "x" for a flag and is empty otherwise. In `trees_dif` the flag carries the item's type,
    "x (u)" or "x (non)". The options are those of `fit`, and `p_adjust` is that of `logistic_dif`.
    """
    checked, rest = checked_arguments(locals() | {"p_adjust": None})
    if checked.n_permutations == 0:
        raise InputError(
            "Untested splits cannot be compared with tests. Raise n_permutations above 0."
        )
    p_adjust, space = checked_adjustment(p_adjust), Workspace(device, memory_budget)
    sample = code_sample(pair_inputs(responses, covariates, **per_person(rest)), checked.scale)
    settled = settle_gaps(sample, checked.missing)
    replace(checked, kind="dif", steps="common").with_enough_draws(
        len(settled.covariates), len(settled.items)
    )
    tests, warnings = logistic_tests(
        settled, list(KINDS), replace(checked, p_adjust=p_adjust), space
    )
    if sample.clusters is not None or checked.purify or checked.min_effect:
        warnings.append(
            "clusters, purify and min_effect act on the trees alone, not on the logistic tests."
        )
    if sample.weights is not None:
        warnings.append(
            "The logistic tests are unweighted. The weights act on the trees' effects alone."
        )
    if checked.steps == "free":
        warnings.append("steps='free' acts on trees_udif alone.")
    columns = {}
    for kind in KINDS:
        own = replace(checked, kind=kind, steps=checked.steps if kind == "udif" else "common")
        result = fit_sample(sample, own, space, progress, all_effects=False)
        warnings += result.warnings
        items = result.items
        columns[f"trees_{kind}"] = (
            items["type"].map(MARKS) if kind == "dif" else np.where(items["dif"], "x", "")
        )
    columns |= {f"logistic_{kind}": np.where(tests[kind]["dif"], "x", "") for kind in KINDS}
    warn(dict.fromkeys(warnings))
    return pd.DataFrame(columns, index=items.index)
