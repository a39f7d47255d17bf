"""One function per command. Each returns the exit status."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ift_torch as ift
from ift_torch.cli import outputs
from ift_torch.cli.demo import DEMO_SEED, demo_text
from ift_torch.cli.examples import example_files
from ift_torch.cli.inputs import given_options, read_inputs
from ift_torch.errors import InputError, import_extra, listing
from ift_torch.report import groups
from ift_torch.report.summary import terminal_summary
from ift_torch.report.writing import writable_folder, write_all
from ift_torch.storage.documents import read_document

SOME_GROUPS_FAILED = 1
MOST_IN_A_LIST = 15  # in a terminal
SECONDS_TO_REACH_SCHEDULER, SECONDS_TO_CLOSE = 15, 2


def demo(arguments: Namespace) -> int:
    folder, seed = _folder(arguments), DEMO_SEED if arguments.seed is None else arguments.seed
    data = ift.simulate("interaction", seed=seed)
    result = ift.fit(data.responses, data.covariates, device=arguments.device)
    _deliver(result, arguments, folder, demo_text(result._record, seed))
    if folder:
        examples = example_files()
        # Never over a file of the same name, which may be the user's own.
        files = {
            folder / name: text for name, text in examples.items() if not (folder / name).exists()
        }
        write_all(files)
        if files:
            print(
                f"Simulated files for the manual's examples: {listing((path.name for path in files), 20)}",
                file=sys.stderr,
            )
        if not any(name.endswith(".sav") for name in examples):
            print(
                "For the SPSS examples too, install pyreadstat and run this again.", file=sys.stderr
            )
    return 0


def fit(arguments: Namespace) -> int:
    folder = _folder(arguments)
    return _deliver(
        ift.fit(**read_inputs(arguments), **given_options(arguments)), arguments, folder
    )


def screen(arguments: Namespace) -> int:
    for name in ("jobs", "scheduler", "checkpoint"):
        if getattr(arguments, name) is not None and not arguments.by:
            raise InputError(
                f"--{name} works on groups. Name their column with --by, or leave --{name} out."
            )
    folder = _folder(arguments)
    inputs = read_inputs(arguments) | given_options(arguments)
    if not arguments.by:
        return _deliver(ift.screen(**inputs), arguments, folder)
    with _dask_client(arguments.scheduler) as client:
        jobs = 1 if arguments.jobs is None else arguments.jobs
        results = ift.screen_groups(
            **inputs, executor=client, checkpoint=arguments.checkpoint, jobs=jobs
        )
    _deliver(results, arguments, folder)
    return SOME_GROUPS_FAILED if results.failures else 0


def compare(arguments: Namespace) -> int:
    folder = _folder(arguments)
    table = ift.compare(**read_inputs(arguments), **given_options(arguments))
    print(outputs.comparison_json(table) if arguments.json else outputs.comparison_text(table))
    if folder:
        _announce(outputs.write_comparison(table, folder))
    return 0


def report(arguments: Namespace) -> int:
    load = ift.GroupResults.load if "groups" in read_document(arguments.result) else ift.load
    result = load(arguments.result)
    _announce(outputs.write_result(result, writable_folder(arguments.out)))
    return 0


def _folder(arguments: Namespace) -> Path | None:
    return None if arguments.out is None else writable_folder(arguments.out)


def _deliver(
    result: "ift.Result | ift.GroupResults",
    arguments: Namespace,
    folder: Path | None,
    text: str = "",
) -> int:
    try:
        print(
            result.to_json().rstrip()
            if arguments.json
            else text or _summary(result, arguments, folder),
            flush=True,
        )
    finally:  # a closed pipe must not cost the files
        if folder:
            _announce(outputs.write_result(result, folder))
    return 0


def _summary(
    result: "ift.Result | ift.GroupResults", arguments: Namespace, folder: Path | None
) -> str:
    if arguments.full or not sys.stdout.isatty():
        return str(result)
    if isinstance(result, ift.GroupResults):
        return groups.summary(result._records, result.failures, most=MOST_IN_A_LIST)
    where = (
        f"in {folder / 'report.html'}, and printed by --full"
        if folder
        else "printed by --full, and drawn by --out DIR"
    )
    return terminal_summary(result._record, where)


def _announce(page: Path) -> None:
    print(f"Report written to {page}", file=sys.stderr)


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=SECONDS_TO_REACH_SCHEDULER)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs there."
        ) from None
    try:
        yield client
    finally:
        with suppress(
            Exception
        ):  # the scheduler may be gone, and what is finished must still be written
            client.close(timeout=SECONDS_TO_CLOSE)
