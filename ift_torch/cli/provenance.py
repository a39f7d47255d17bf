"""The command and the files of a run, as its result remembers them."""

import shlex
from argparse import Namespace
from dataclasses import replace
from os.path import isfile
from pathlib import PurePath

from ift_torch.cli.reading import file_names
from ift_torch.groups.results import GroupResults
from ift_torch.model.provenance import InputFile, Provenance
from ift_torch.report.manifest import digest_of_file
from ift_torch.report.writing import expanded
from ift_torch.result import Result

# These flags cannot change a result. Without them, the same analysis always saves the same bytes.
OMITTED_WITH_A_VALUE = ("--out", "--checkpoint", "--jobs", "--scheduler", "--memory-budget")
OMITTED_SWITCHES = ("--json", "--full", "--progress", "--no-progress")


def command_and_files(arguments: Namespace) -> Provenance:
    paths = input_paths(arguments)
    files = tuple(
        InputFile(PurePath(name).name, digest_of_file(expanded(name)) or "")
        for path in paths
        for name in file_names([path])
    )
    return Provenance(command=_command(arguments.words, paths), files=files)


def with_provenance(result: Result | GroupResults, arguments: Namespace) -> Result | GroupResults:
    """The same result, which now knows the command that made it and the files that it read."""
    run = command_and_files(arguments)

    def stamped(one: Result) -> Result:
        provenance = replace(one._record.provenance, command=run.command, files=run.files)
        return Result(replace(one._record, provenance=provenance))

    if isinstance(result, Result):
        return stamped(result)
    results = {name: stamped(one) for name, one in result.results.items()}
    return GroupResults(results, result.failures)


def input_paths(arguments: Namespace) -> list[str]:
    """The words of the command that name files, or patterns of files."""
    if "files" not in arguments:
        return []
    paths = [*arguments.files, *(arguments.join or ())]
    # os.path.isfile takes a key that is too long to be a file's name, and Path.is_file does not.
    if arguments.key and isfile(expanded(arguments.key)):  # noqa: PTH113
        paths.append(arguments.key)
    return list(dict.fromkeys(paths))


def _command(words: list[str], paths: list[str]) -> str:
    short_names = {path: PurePath(path).name for path in paths}
    kept = ["ift-torch"]
    remaining = iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        if flag in OMITTED_WITH_A_VALUE:
            if not equals:
                next(remaining, None)
        elif flag not in OMITTED_SWITCHES:
            kept.append(flag + equals + short_names.get(value, value))
    return shlex.join(kept)
