"""What --cut and --abilities add to a run: who passes, and each person's ability."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ift_torch.data.groups import rows_by_group
from ift_torch.errors import InputError, counted, listing, warn
from ift_torch.files.selection import select_columns
from ift_torch.groups.results import GroupResults
from ift_torch.model import decisions
from ift_torch.model.record import Record
from ift_torch.report.tables.csv_files import csv_text
from ift_torch.report.text.summary import wrapped
from ift_torch.report.writing import Content
from ift_torch.result import Result

DECISIONS = "decisions.csv"
CHANGED = "changed.csv"
ABILITIES = "abilities.csv"

REMEDY_WORDS = {"split": "Splitting", "credit": "Crediting", "drop": "Dropping"}


class PersonOutputs(NamedTuple):
    """Files by their names, and what is printed after the summary."""

    files: dict[str, Content]
    text: str = ""


NOTHING = PersonOutputs({})


class _Group(NamedTuple):
    """One result and its persons. `key` holds the group's name, or nothing without groups."""

    key: dict[str, object]
    result: Result
    responses: pd.DataFrame
    covariates: pd.DataFrame
    ids: pd.DataFrame


def file_names(arguments: Namespace) -> list[str]:
    names = [ABILITIES] if arguments.abilities else []
    return names if arguments.cut is None else [*names, DECISIONS, CHANGED]


def check_flags(arguments: Namespace, *, has_folder: bool) -> None:
    """Refuse flags that do not go together, and ask for the consequences if they are needed."""
    for name in ("remedy", "remedy_items", "new_cut"):
        if arguments.cut is None and getattr(arguments, name) is not None:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} goes with --cut. Give the points that it takes to pass.")
    if arguments.new_cut is not None and arguments.remedy != "drop":
        raise InputError("--new-cut goes with --remedy drop. Use that, or leave it out.")
    if arguments.abilities and not has_folder:
        raise InputError("--abilities writes a file. Name a folder for it, as in --out report.")
    splits = arguments.cut is not None and _remedy(arguments) == "split"
    if splits and len(arguments.subscales or ()) > 1:
        raise InputError(
            "--remedy split ranks persons by one ability, and each subscale has its own. Use "
            "--remedy credit or --remedy drop, or review one subscale at a time."
        )
    if splits or arguments.abilities:
        if arguments.consequences is False:
            raise InputError("Abilities come with the consequences. Leave out --no-consequences.")
        arguments.consequences = True


def check_against_responses(arguments: Namespace, responses: pd.DataFrame) -> None:
    """Refuse before the run what can be seen to fail after it."""
    if arguments.cut is None:
        return
    _remedy_items(arguments, responses)
    # Only the run settles each item's lowest value. It is 0 for all but ratings.
    if responses.min(axis=None) == 0:
        decisions.checked_points("cut", arguments.cut, int(responses.max().clip(lower=1).sum()))


def person_outputs(
    result: Result | GroupResults, inputs: dict[str, Any], ids: pd.DataFrame, arguments: Namespace
) -> PersonOutputs:
    groups = list(_groups(result, inputs, ids))
    files: dict[str, Content] = {}
    if arguments.abilities and groups:
        tables = [table for group in groups for table in _abilities(group)]
        files[ABILITIES] = csv_text(pd.concat(tables))
    if arguments.cut is None or not groups:
        return PersonOutputs(files)
    counts, changed, sentences = zip(*(_decisions(each, arguments) for each in groups), strict=True)
    table = pd.concat(counts)
    files |= {DECISIONS: csv_text(table), CHANGED: csv_text(pd.concat(changed))}
    lines = [f"Who passes at {arguments.cut:g} points"]
    lines += [line for sentence in sentences for line in wrapped(sentence, "  ", "    ")]
    lines += ["", *(f"  {line}" for line in table.to_string(index=False).splitlines())]
    return PersonOutputs(files, "\n".join(lines))


def _remedy(arguments: Namespace) -> str:
    return arguments.remedy or "split"


def _remedy_items(arguments: Namespace, responses: pd.DataFrame) -> list[str] | None:
    if arguments.remedy_items is None:
        return None
    return select_columns(arguments.remedy_items, list(responses.columns))


def _groups(
    result: Result | GroupResults, inputs: dict[str, Any], ids: pd.DataFrame
) -> Iterator[_Group]:
    tables = (inputs["responses"], inputs["covariates"], ids)
    if isinstance(result, Result):
        yield _Group({}, result, *tables)
        return
    rows, _ = rows_by_group(pd.DataFrame(inputs["by"]).iloc[:, 0])
    for name, of_group in result.results.items():
        yield _Group({"group": name}, of_group, *(table.iloc[rows[name]] for table in tables))


def _abilities(group: _Group) -> Iterator[pd.DataFrame]:
    for part in group.result._record.parts:
        name = part.subscale_name
        if part.consequences is not None:
            table = group.result.abilities(group.responses, group.covariates, name)
            key = group.key if name is None else group.key | {"subscale": name}
            yield _side_by_side(key, group.ids, table)


def _decisions(group: _Group, arguments: Namespace) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The counts by level, the persons whose outcome changes, and a sentence on both."""
    record = group.result._record
    items = _remedy_items(arguments, group.responses)
    cut = decisions.checked_cut(record, arguments.cut, _remedy(arguments), items, arguments.new_cut)
    outcomes, router, warnings = decisions.outcomes_of(
        record, group.responses, group.covariates, cut
    )
    warn(warnings)
    counts = _side_by_side(group.key, decisions.counts_by_level(outcomes, router))
    has_changed = (outcomes["passed"] != outcomes["passed_after"]).to_numpy()
    persons = _side_by_side(group.key, group.ids, group.covariates, outcomes)
    where = "".join(f"{name}: " for name in group.key.values())
    return counts, persons[has_changed], where + _sentence(record, cut, outcomes)


def _sentence(record: Record, cut: decisions.Cut, outcomes: pd.DataFrame) -> str:
    passed, passed_after = outcomes["passed"], outcomes["passed_after"]
    text = f"{passed.sum():,} of {counted(len(outcomes), 'person')} pass."
    if not cut.items:
        return f"{text} No flag calls for a remedy. To try one, name its items with --remedy-items."
    remedy = f"{REMEDY_WORDS[cut.remedy]} {listing(record.items[item].name for item in cut.items)}"
    if cut.remedy == "drop":
        remedy += f", with a cut of {decisions.cut_on_the_rest(record, cut):.4g} on the rest,"
    n_gained = (passed_after & ~passed).sum()
    n_lost = (passed & ~passed_after).sum()
    return f"{text} {remedy} passes {n_gained:,} who failed, and fails {n_lost:,} who passed."


def _side_by_side(key: dict[str, object], *tables: pd.DataFrame) -> pd.DataFrame:
    """The tables' columns after those of the key. A user's column may have the name of ours."""
    joined = pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
    for position, (name, value) in enumerate(key.items()):
        joined.insert(position, name, [value] * len(joined), allow_duplicates=True)
    return joined
