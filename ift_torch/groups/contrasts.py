"""Contrasts group by group, such as by sex within each country."""

from typing import Any, NamedTuple

import pandas as pd

from ift_torch.advice import Message
from ift_torch.contrast.api import MIN_GROUP, contrasts_of_sample
from ift_torch.data.sample import pair_inputs
from ift_torch.data.subscales import settled_by_subscale
from ift_torch.data.tables import one_column
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, warn
from ift_torch.groups.members import GroupName, rows_by_group, sample_of_group
from ift_torch.options import check_whole, read_keywords


class GroupContrasts(NamedTuple):
    """The table of each group that could be analysed, and the reason for each that could not."""

    tables: dict[GroupName, pd.DataFrame]
    failures: dict[GroupName, Message]


def contrasts_by_group(
    responses: Any,
    covariates: Any,
    by: Any,
    reference: Any = None,
    min_group: int = MIN_GROUP,
    **keywords: Any,
) -> GroupContrasts:
    """Run `contrasts` in each group. A group that fails does not stop the others."""
    options, others = read_keywords(keywords)
    min_group = check_whole("min_group", min_group, 1)
    space = Workspace(others.device, others.memory_budget)
    inputs = pair_inputs(responses, covariates, by=by, **others.per_person())
    members, warnings = rows_by_group(one_column(inputs.tables.pop("by"), "by"))
    scale = settled_by_subscale(inputs.tables["responses"], options.scale, options.subscales)

    found = GroupContrasts({}, {})
    for name, rows in members.items():
        try:
            sample = sample_of_group(inputs, rows, scale, options)
            found.tables[name] = contrasts_of_sample(sample, reference, options, min_group, space)
        except InputError as error:
            found.failures[name] = error.message
    if not found.tables:
        raise InputError(next(iter(found.failures.values())))
    warn(warnings)
    return found
