"""The public call for contrasts."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ift_torch.api import TABLES, sample_of
from ift_torch.contrast.analysis import contrast_table
from ift_torch.contrast.levels import reference_by_covariate
from ift_torch.data.design import Replicates
from ift_torch.data.facts import DOUBTS
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import warn
from ift_torch.options import Options, check_whole, checks_keywords, read_keywords

MIN_GROUP = 50


@checks_keywords
def contrasts(
    responses: Any,
    covariates: Any,
    *,
    reference: Any = None,
    min_group: int = MIN_GROUP,
    alpha: float = Options.alpha,
    purify: bool = Options.purify,
    matching: Any = None,
    score_model: str = Options.score_model,
    subscales: Mapping[Any, Iterable[Any]] | None = None,
    anchors: Iterable[Any] | None = None,
    missing: str = Options.missing,
    scale: Any = Options.scale,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    device: Any = "auto",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Compare named groups on every item, by Mantel-Haenszel and its relatives.

    Each level of each covariate is a focal group. The keywords that are not listed here are those
    of `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates. Each is a category, or a number with at most 20 values.
        reference: A mapping from covariates to their reference levels. Without one, each level is
            compared with all other levels together.
        min_group: The fewest persons of either group who must have seen an item.
        alpha: The level of the tests behind the categories.
        purify: Redo each contrast once, with its C and CC items left out of the score.

    Returns:
        One row per covariate, focal level and item. The columns are `item`, `variable`, `focal`,
        `reference`, `n_focal`, `n_reference`, `mh_delta`, `mh_std_error`, `p_value`, `smd`,
        `smd_sd`, `rmsd` and `category`, and with subscales also `subscale`. A negative value, or a
        minus in the category, means that the item is harder for the focal level.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> table = ift.contrasts(data.responses, data.covariates, reference={"x": 0})
        >>> table.set_index("item").loc[["q01", "q02"], "category"].tolist()
        ['C+', 'C-']
    """
    options, others = read_keywords(locals(), skip=(*TABLES, "reference", "min_group"))
    min_group = check_whole("min_group", min_group, 1)
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    table = contrasts_of_sample(sample, reference, options, min_group, space)
    warn(table.attrs.get(DOUBTS, ()))
    return table


def contrasts_of_sample(
    sample: Sample, reference: Any, options: Options, min_group: int, space: Workspace
) -> pd.DataFrame:
    """The table of a coded sample. Its warnings are kept in its `attrs`, and not issued."""
    names = [measured.covariate.name for measured in sample.covariates]
    by_covariate = reference_by_covariate(reference, names)
    settled = settle_gaps(sample, options.missing)
    return contrast_table(settled, by_covariate, options, min_group, space)
