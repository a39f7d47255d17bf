"""The public call for contrasts."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ift_torch.analyses.contrasts.by_group import table_by_group
from ift_torch.analyses.contrasts.contrast_table import contrast_table
from ift_torch.analyses.contrasts.levels import reference_by_covariate
from ift_torch.analyses.contrasts.subscale import ContrastOptions
from ift_torch.analyses.fitting import TABLES, sample_of
from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Items,
    ItemScale,
    Missing,
    ScoreModel,
    Table,
)
from ift_torch.data.design import Replicates
from ift_torch.data.facts import DOUBTS
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample, pair_inputs
from ift_torch.engine.devices import Device
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import warn
from ift_torch.options import checks_keywords, read_keywords

OWN_ARGUMENTS = (*TABLES, "reference", "min_group", "by", "equal_levels", "correct")


@checks_keywords
def contrasts(
    responses: Table,
    covariates: Table,
    *,
    reference: Mapping[Any, Any] | str | float | datetime.date | None = None,
    min_group: int = 50,
    alpha: float = 0.05,
    purify: bool = False,
    matching: Table | None = None,
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    missing: Missing = "skip",
    scale: ItemScale = "auto",
    clusters: Table | None = None,
    weights: Table | None = None,
    replicates: Replicates | None = None,
    device: Device = "auto",
    memory_budget: int | None = None,
    by: Table | None = None,
    equal_levels: bool = False,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    correct: bool = False,
) -> pd.DataFrame:
    """Compare named groups on every item, by Mantel-Haenszel and its relatives.

    Each level of each covariate is a focal group. The keywords that are not listed here are those
    of `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates. Each is a category, or has at most 20 numbers or dates.
        reference: A mapping from covariates to their reference levels. Without one, each level is
            compared with all other levels together.
        min_group: The fewest persons of either group who must have seen an item.
        alpha: The level of the tests behind the categories.
        purify: Redo each contrast once, with its C and CC items left out of the score.
        by: One label per person, such as the country. The contrasts are made within each.
        equal_levels: Give each level the same total weight, as PISA does with countries.
        p_adjust: "holm" or "bh", over the items of each contrast. It then decides the categories.
        correct: Correct the chi-squared test of items with two categories for continuity.

    Returns:
        One row per covariate, focal level and item. The columns are `item`, `variable`, `focal`,
        `reference`, `n_focal`, `n_reference`, `mh_delta`, `mh_std_error`, `p_value`, `smd`,
        `smd_sd`, `rmsd`, `category`, `rmsd_pooled` and `md_pooled`. Where they apply, there are
        also `group`, `subscale`, `df` and `p_adjusted`. A negative value, or a minus in the
        category, means that the item is harder for the focal level.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> table = ift.contrasts(data.responses, data.covariates, reference={"x": 0})
        >>> table.set_index("item").loc[["q01", "q02"], "category"].tolist()
        ['C+', 'C-']
    """
    options, others = read_keywords(locals(), skip=OWN_ARGUMENTS)
    own = ContrastOptions(min_group, equal_levels, correct)
    space = Workspace(others.device, others.memory_budget)

    def table_of(sample: Sample) -> pd.DataFrame:
        names = [measured.covariate.name for measured in sample.covariates]
        by_covariate = reference_by_covariate(reference, names)
        settled = settle_gaps(sample, options.missing)
        return contrast_table(settled, by_covariate, options, own, space)

    if by is None:
        table = table_of(sample_of(responses, covariates, options, others))
    else:
        inputs = pair_inputs(responses, covariates, by=by, **others.per_person())
        table = table_by_group(inputs, options, table_of)
    warn(table.attrs.get(DOUBTS, ()))
    return table
