"""Contrasts group by group, such as by sex within each country."""

from collections.abc import Callable, Mapping

import pandas as pd

from ift_torch.advice import Message
from ift_torch.data.facts import DOUBTS, FAILURES, NOTES, Facts, merged_facts
from ift_torch.data.groups import GroupName, Groups
from ift_torch.data.sample import Inputs, Sample
from ift_torch.errors import InputError, listing
from ift_torch.options import Options


def table_by_group(
    inputs: Inputs, options: Options, table_of: Callable[[Sample], pd.DataFrame]
) -> pd.DataFrame:
    """The groups' tables as one, with `group` first. A group that fails stops no other."""
    groups = Groups(inputs, options)
    tables = {}
    failures = {}
    for name, sample in groups.samples():
        try:
            if isinstance(sample, InputError):
                raise sample
            tables[name] = table_of(sample)
        except InputError as error:
            failures[name] = error.message
    if not tables:
        raise InputError(next(iter(failures.values())))

    table = pd.concat([each.assign(group=name) for name, each in tables.items()], ignore_index=True)
    table = table[["group", *table.columns.drop("group")]]
    failed = [Message(f"Group {name!r} failed: ", reason) for name, reason in failures.items()]
    table.attrs = merged_facts(each.attrs for each in tables.values()) | {
        NOTES: Facts.fromkeys(_naming_groups(tables, NOTES), ""),
        DOUBTS: Facts.fromkeys([*groups.warnings, *failed, *_naming_groups(tables, DOUBTS)], ""),
        FAILURES: Facts(failures),
    }
    return table


def _naming_groups(tables: Mapping[GroupName, pd.DataFrame], key: str) -> list[str]:
    """Each note or warning once, with the groups that it is about unless those are all."""
    names_by_remark: dict[str, list[GroupName]] = {}
    for name, table in tables.items():
        for remark in table.attrs.get(key, ()):
            names_by_remark.setdefault(remark, []).append(name)
    return [
        remark if len(names) == len(tables) else Message(f"In {listing(names)}: ", remark)
        for remark, names in names_by_remark.items()
    ]
