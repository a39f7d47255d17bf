"""The trees and the logistic tests side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.fitting import TABLES, fit_sample, sample_of
from ift_torch.analyses.logistic.likelihood_ratios import logistic_tests
from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Items,
    ItemScale,
    Missing,
    Progress,
    ScoreModel,
    Steps,
    Stopping,
    Table,
    Thresholds,
)
from ift_torch.data.design import Replicates
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample
from ift_torch.engine.devices import Device
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, warn
from ift_torch.options import (
    PAPER_KINDS,
    USUAL_PERMUTATIONS,
    Options,
    checked_adjustment,
    checks_keywords,
    read_keywords,
)

MARK_OF_FLAG = {False: "", True: "x"}
MARK_OF_TYPE = {"none": "", "uniform": "x (u)", "non-uniform": "x (non)"}


@checks_keywords
def compare(
    responses: Table,
    covariates: Table,
    *,
    alpha: float = 0.05,
    n_permutations: int | None = None,
    seed: int = 0,
    device: Device = "auto",
    max_splits: int | None = None,
    max_depth: int | None = None,
    min_leaf: int = 1,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    stopping: Stopping = "global",
    purify: bool = False,
    min_effect: float = 0.0,
    clusters: Table | None = None,
    weights: Table | None = None,
    replicates: Replicates | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    early_stop: bool = False,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    sequential: bool | None = None,
    until_decided: bool = False,
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    consequences: bool = False,
    reference: Mapping[Any, Any] | None = None,
    progress: Progress = "auto",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Which of six methods flag each item: the trees and the logistic test, in all three kinds.

    The keywords that are not listed here are those of `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`.
        p_adjust: "holm" or "bh" adjusts the logistic tests over all items. The trees stay
            unadjusted.

    Returns:
        A table indexed by item, with a column for each method, from `trees_udif` to
        `logistic_nudif`. A cell holds "x" for a flag and is empty otherwise. In `trees_dif` the
        flag carries the item's type, "x (u)" for uniform or "x (non)" for non-uniform.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> flags = ift.compare(data.responses, data.covariates, n_permutations=200)
        >>> flags.index[flags["trees_udif"] == "x"].tolist()
        ['q01', 'q02']
    """
    options, others = read_keywords(locals() | {"p_adjust": None}, skip=TABLES)
    _check_has_tests(options)
    logistic_options = replace(options, p_adjust=checked_adjustment(p_adjust), purify=False)
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    settled = settle_gaps(sample, options.missing)
    # "dif" needs the most draws. If there are too few, say so before anything is fitted.
    _of_kind(options, "dif").with_enough_draws(len(settled.covariates), len(settled.items))

    logistic, warnings = logistic_tests(settled, list(PAPER_KINDS), logistic_options, space)
    warnings += _unequal_treatment(sample, options)
    columns = {}
    for kind in PAPER_KINDS:
        tree_options = _of_kind(options, kind)
        result = fit_sample(sample, tree_options, space, others.progress, needs="p-values")
        warnings += result.warnings
        if kind == "dif":
            columns[f"trees_{kind}"] = result.items["type"].map(MARK_OF_TYPE)
        else:
            columns[f"trees_{kind}"] = result.items["dif"].map(MARK_OF_FLAG)
    for kind in PAPER_KINDS:
        columns[f"logistic_{kind}"] = logistic[kind]["dif"].map(MARK_OF_FLAG)
    # The three fits repeat most warnings, and each is issued once.
    warn(dict.fromkeys(warnings))
    return pd.DataFrame(columns)


def _check_has_tests(options: Options) -> None:
    if options.n_permutations == 0:
        message = Message(
            "Untested splits cannot be compared with tests. Use ",
            Remedy("n_permutations", USUAL_PERMUTATIONS),
            ".",
            kind="option_conflict",
        )
        raise InputError(message)


def _of_kind(options: Options, kind: str) -> Options:
    """The options for the trees of one kind. Free steps exist under "udif" only."""
    steps = options.steps if kind == "udif" else "common"
    return replace(options, kind=kind, steps=steps)


def _unequal_treatment(sample: Sample, options: Options) -> list[str]:
    """A warning for each choice that only some of the six methods follow."""
    warnings = []
    if sample.clusters is not None or options.purify or options.min_effect:
        warnings.append(
            "clusters, purify and min_effect act on the trees alone, not on the logistic tests."
        )
    if sample.weights is not None:
        warnings.append(
            "The logistic tests are unweighted. The weights act on the trees' effects alone."
        )
    if options.steps == "free":
        warnings.append("steps='free' acts on trees_udif alone.")
    return warnings
