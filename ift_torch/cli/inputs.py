"""From a command's parsed arguments to the arguments of a public call."""

import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ift_torch.advice import say
from ift_torch.cli.reading import read_tables
from ift_torch.data.design import Replicates
from ift_torch.errors import InputError
from ift_torch.files.inputs.assemble import analysis_arguments
from ift_torch.files.inputs.choices import FileJoin, InputChoices
from ift_torch.files.scoring.rules import ScoringChoices
from ift_torch.options import Options

NAME_COLUMNS = ("scale", "subscales", "anchors", "reference")
OF_ONE_COMMAND = ("min_group", "equal_levels", "correct", "by_covariate")


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The options of the method that were given. Those that name columns are inputs."""
    names = [field.name for field in fields(Options) if field.name not in NAME_COLUMNS]
    return _given(arguments, [*names, *OF_ONE_COMMAND, "device", "memory_budget", "progress"])


def read_inputs(arguments: Namespace) -> dict[str, Any]:
    """The responses, the covariates, and whatever else about the data was given."""
    if "weights" in arguments:
        _check_design_flags(arguments)
    choices = _choices(arguments)
    inputs = analysis_arguments(read_tables(choices), choices, _show_note)
    if getattr(arguments, "reference", None):
        inputs["reference"] = _reference_levels(arguments.reference, list(inputs["covariates"]))
    return inputs


def _given(arguments: Namespace, names: list[str]) -> dict[str, Any]:
    """Those of the options that this command has, and that the user gave."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _choices(arguments: Namespace) -> InputChoices:
    """A field takes the value of the flag of its name."""
    given = _given(arguments, [field.name for field in fields(InputChoices)])
    given["files"] = tuple(arguments.files)
    given["joins"] = _joins(arguments.join or [], arguments.on or [])
    given["scoring"] = ScoringChoices(
        **_given(arguments, [field.name for field in fields(ScoringChoices)])
    )
    given["lists_persons"] = "cut" in arguments and (
        arguments.abilities or arguments.cut is not None
    )
    if arguments.subscales:
        given |= _subscale_choices(arguments)
    return InputChoices(**given)


def _subscale_choices(arguments: Namespace) -> dict[str, Any]:
    """The subscales, and what follows from them for the items and the outside scores."""
    lists: dict[str, str] = {}
    for name, spec in arguments.subscales:
        if name in lists:
            raise InputError(f"Subscale {name!r} is given twice. List all its items at once.")
        lists[name] = spec
    choices = {
        "subscales": tuple(lists.items()),
        "items": arguments.items or ",".join(lists.values()),
    }

    pairs = [part.strip().partition("=") for part in (arguments.matching or "").split(",")]
    if all(name in lists and column for name, _, column in pairs):
        choices["matching_of"] = tuple(name for name, _, _ in pairs)
        choices["matching"] = ",".join(column for _, _, column in pairs)
    return choices


def _joins(patterns: list[str], keys: list[str]) -> tuple[FileJoin, ...]:
    if patterns and len(keys) == 1:
        keys = keys * len(patterns)
    if len(keys) != len(patterns):
        raise InputError(
            "--join FILE and --on COLUMNS go together. "
            "Give --on once for all joined files, or once for each."
        )
    return tuple(map(FileJoin, patterns, keys))


def _reference_levels(values: Sequence[str], covariates: Sequence[str]) -> dict[str, str]:
    """The levels that `--reference` names, by covariate. With one covariate, its name may go."""
    # A level's label may hold commas and equals signs. So only a covariate's name starts a pair.
    names = "|".join(map(re.escape, covariates))
    next_pair = re.compile(f",\\s*(?=(?:{names})=)", re.IGNORECASE)
    levels = {}
    for pair in (pair for value in values for pair in next_pair.split(value)):
        name, equals, level = pair.partition("=")
        if not equals and len(covariates) > 1:
            raise InputError(
                f"--reference {pair} names no covariate. Write it as {covariates[0]}={pair}."
            )
        if not equals:
            name = covariates[0]
            level = pair
        if name.strip() in levels:
            raise InputError(f"--reference gives {name!r} two levels. Give it one.")
        levels[name.strip()] = level
    return levels


def _check_design_flags(arguments: Namespace) -> None:
    """Refuse flags that do not go together, before any time is spent on reading."""
    if arguments.jackknife and arguments.replicates:
        raise InputError(
            "--jackknife and --replicates are two ways to the same end. Use one of them."
        )
    has_factor = arguments.fay is not None or arguments.replicate_factor is not None
    if has_factor and not arguments.replicates:
        raise InputError(
            "--fay and --replicate-factor go with --replicates. "
            "Name those columns, such as 'W_FSTR*'."
        )
    if arguments.one_half and not arguments.jackknife:
        raise InputError(
            "--one-half goes with --jackknife. Name its columns, such as JKZONE,JKREP."
        )
    if arguments.replicates:
        # Making one checks the two factors, and needs no weights for that.
        Replicates([], fay=arguments.fay, factor=arguments.replicate_factor)


def _show_note(note: str) -> None:
    print(f"note: {say(note)}", file=sys.stderr)
