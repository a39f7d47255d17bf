"""The public call for the logistic tests."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ift_torch.analyses.fitting import TABLES, sample_of
from ift_torch.analyses.logistic.likelihood_ratios import logistic_tests, tests_by_covariate
from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Items,
    ItemScale,
    Missing,
    PaperKind,
    ScoreModel,
    Table,
)
from ift_torch.data.gaps import settle_gaps
from ift_torch.engine.devices import Device
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import warn
from ift_torch.options import PAPER_KINDS, check_choice, checks_keywords, read_keywords


@checks_keywords
def logistic_dif(
    responses: Table,
    covariates: Table,
    *,
    kind: PaperKind = "udif",
    alpha: float = 0.05,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    matching: Table | None = None,
    missing: Missing = "skip",
    scale: ItemScale = "auto",
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    device: Device = "auto",
    memory_budget: int | None = None,
    by_covariate: bool = False,
    purify: bool = False,
) -> pd.DataFrame:
    """Test every item for DIF by a likelihood-ratio test between two logistic regressions.

    Numbers enter linearly and categories as dummies. An item with more than two categories gets
    the adjacent-category model of the trees. The keywords that are not listed here are those of
    `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`. They are tested together, unless
            `by_covariate` is given.
        kind: "udif" tests the covariates, "nudif" their interactions with the score, and "dif"
            both at once.
        alpha: The level at which an item is flagged.
        p_adjust: None, "holm" or "bh" (Benjamini-Hochberg), for an error rate over all items.
        by_covariate: Test each covariate by itself, by all three kinds of test, as lordif does.
        purify: Take the flagged items out of the score and test again, until they stay the same.
            With `by_covariate`, each covariate has its own score.

    Returns:
        A table indexed by item, with `statistic`, `df`, `p_value` (adjusted, if that was asked
        for), `dif`, `delta_r2` (the gain in Nagelkerke's R squared), `p_unadjusted` and `n`.
        With `by_covariate` it has a row for each `item` and `variable`, with `p_uniform`, `p_any`
        and `p_nonuniform`, the gains in McFadden's R squared `r2_uniform`, `r2_any` and
        `r2_nonuniform`, and `beta_change`.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> tests = ift.logistic_dif(data.responses, data.covariates, p_adjust="holm")
        >>> tests.index[tests["dif"]].tolist()
        ['q01', 'q02']
    """
    check_choice("kind", kind, PAPER_KINDS)
    options, others = read_keywords(locals(), skip=(*TABLES, "by_covariate"))
    check_choice("by_covariate", by_covariate, (False, True))
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    sample = settle_gaps(sample, options.missing)
    if by_covariate:
        table, warnings = tests_by_covariate(sample, options, space)
    else:
        tables, warnings = logistic_tests(sample, [options.kind], options, space)
        table = tables[options.kind]
    warn(dict.fromkeys([*sample.warnings, *warnings]))
    return table
