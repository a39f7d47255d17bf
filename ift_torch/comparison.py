"""The trees and the logistic tests side by side."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.api import fit_sample, per_person, split_options
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, warn
from ift_torch.logistic import logistic_tests
from ift_torch.options import KINDS, checked_adjustment

MARKS = {"none": "", "uniform": "x (u)", "non-uniform": "x (non)"}


def compare(responses: Any, covariates: Any, *, p_adjust: str | None = None, **options: Any) -> pd.DataFrame:
    """Which of six methods flag each item: the trees and the logistic test, each in the three kinds.

    A cell holds "x" for a flag and is empty otherwise. In `trees_dif` the flag carries the item's type,
    "x (u)" or "x (non)". The options are those of `fit`, and `p_adjust` is that of `logistic_dif`.
    """
    if "kind" in options:
        raise InputError("compare runs all three kinds. Leave out kind.")
    checked, rest = split_options(options)
    if checked.n_permutations == 0:
        raise InputError("Untested splits cannot be compared with tests. Raise n_permutations above 0.")
    p_adjust, space = checked_adjustment(p_adjust), Workspace(rest["device"], rest["memory_budget"])
    sample = code_sample(pair_inputs(responses, covariates, **per_person(rest)), checked.scale)
    settled = settle_gaps(sample, checked.missing)
    replace(checked, kind="dif", steps="common").with_enough_draws(len(settled.covariates), len(settled.items))
    tests, warnings = logistic_tests(settled, list(KINDS), checked.alpha, p_adjust, space)
    if sample.clusters is not None or checked.purify or checked.min_effect:
        warnings.append("clusters, purify and min_effect act on the trees alone, not on the logistic tests.")
    if sample.weights is not None:
        warnings.append("The logistic tests are unweighted. The weights act on the trees' effects alone.")
    if checked.steps == "free":
        warnings.append("steps='free' acts on trees_udif alone.")
    columns = {}
    for kind in KINDS:
        own = replace(checked, kind=kind, steps=checked.steps if kind == "udif" else "common")
        result = fit_sample(sample, own, space, rest["progress"], all_effects=False)
        warnings += result.warnings
        items = result.items
        columns[f"trees_{kind}"] = items["type"].map(MARKS) if kind == "dif" else np.where(items["dif"], "x", "")
    columns |= {f"logistic_{kind}": np.where(tests[kind]["dif"], "x", "") for kind in KINDS}
    warn(dict.fromkeys(warnings))
    return pd.DataFrame(columns, index=items.index)
