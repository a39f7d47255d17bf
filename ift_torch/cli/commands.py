"""One function per command. Each returns the exit status."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from os.path import isdir, lexists
from pathlib import Path
from typing import Any

import ift_torch as ift
from ift_torch.cli import contrasts as contrast_outputs
from ift_torch.cli import outputs, persons
from ift_torch.cli.demo import demo_text, literacy_test
from ift_torch.cli.examples import example_files
from ift_torch.cli.folder import keep_elsewhere, prepare, publish, publish_alone
from ift_torch.cli.inputs import given_options, read_inputs
from ift_torch.cli.provenance import command_and_files, input_paths, with_provenance
from ift_torch.cli.reading import file_names as matching_files
from ift_torch.data.facts import COLUMN_LABELS, FAILURES
from ift_torch.errors import InputError, import_extra, listing, unknown_name, warn
from ift_torch.options import Options
from ift_torch.report.contrasts import sentences
from ift_torch.report.excel.spreadsheet import require_excel
from ift_torch.report.tables.csv_files import csv_text
from ift_torch.report.text import groups
from ift_torch.report.text.logistic import logistic_text
from ift_torch.report.text.summary import terminal_summary
from ift_torch.report.writing import Content, check_writable, expanded, writable_folder, write_all

SUCCESS = 0
SOME_GROUPS_FAILED = 1
MOST_IN_A_TERMINAL_LIST = 15
SECONDS_TO_REACH_SCHEDULER = 15
SECONDS_TO_CLOSE = 2
FILE_SUFFIXES = (".html", ".json", ".csv", ".xls", ".pdf")


def demo(arguments: Namespace) -> int:
    """Review a simulated test, and show its true DIF beside what is found."""
    out = _destination(arguments, outputs.RESULT_NAMES)
    data = literacy_test(arguments.seed)
    result = ift.review(data.responses, data.covariates, device=arguments.device)
    text = demo_text(data, result, _summary(result, arguments, out))
    _deliver(result, arguments, out, text)
    if out and out.is_dir():
        _tell_of_workbook(out)
        _write_examples(out)
    return SUCCESS


def fit(arguments: Namespace) -> int:
    """Grow the trees on a file."""
    _run(arguments, ift.fit, outputs.RESULT_NAMES)
    return SUCCESS


def review(arguments: Namespace) -> int:
    """Review a file as a whole, or group by group."""
    return _whole_or_by_group(arguments, ift.review, ift.review)


def screen(arguments: Namespace) -> int:
    """Screen a file as a whole, or group by group."""
    return _whole_or_by_group(arguments, ift.screen, ift.screen_groups)


def compare(arguments: Namespace) -> int:
    """Set the trees' flags beside those of the logistic regression tests."""
    folder = _out_folder(arguments, outputs.COMPARISON_NAMES)
    table = ift.compare(**read_inputs(arguments), **given_options(arguments))
    text = outputs.comparison_json(table) if arguments.json else outputs.comparison_text(table)
    try:
        print(text, flush=True)
    finally:  # A closed pipe must not cost the files.
        if folder:
            _write(folder, outputs.comparison_files(table))
    return SUCCESS


def contrasts(arguments: Namespace) -> int:
    """Compare named groups on every item, in the whole file or group by group."""
    out = _destination(arguments, contrast_outputs.FILE_NAMES)
    inputs = read_inputs(arguments) | given_options(arguments)
    table = ift.contrasts(**inputs)
    text = contrast_outputs.contrasts_json(table) if arguments.json else sentences.summary(table)
    try:
        print(text, flush=True)
    finally:  # A closed pipe must not cost the files.
        if out:
            provenance = command_and_files(arguments)
            _write_run(
                out,
                essential={"contrasts.csv": csv_text(table)},
                other_files=partial(contrast_outputs.contrast_files, table, provenance),
                workbook=partial(contrast_outputs.contrasts_workbook, table, provenance),
            )
    return SOME_GROUPS_FAILED if table.attrs.get(FAILURES) else SUCCESS


def logistic(arguments: Namespace) -> int:
    """Test each item by logistic regression, for one covariate at a time or for all together."""
    folder = _out_folder(arguments, [outputs.LOGISTIC_TABLE])
    inputs = read_inputs(arguments)
    table = ift.logistic_dif(**inputs, **given_options(arguments))
    if not arguments.by_covariate:
        table = table.reset_index()
    alpha = Options.alpha if arguments.alpha is None else arguments.alpha
    text = logistic_text(table, alpha, inputs["covariates"].attrs.get(COLUMN_LABELS, {}))
    try:
        print(outputs.logistic_json(table) if arguments.json else text)
        sys.stdout.flush()
    finally:  # A closed pipe must not cost the file.
        if folder:
            _write(folder, {outputs.LOGISTIC_TABLE: csv_text(table)})
    return SUCCESS


def report(arguments: Namespace) -> int:
    """Write the pages and the tables of a saved result."""
    result = ift.load(arguments.result)
    _write_result(_destination(arguments, ()), result, {})
    return SUCCESS


def explain(arguments: Namespace) -> int:
    """Say why an item of a saved result is flagged, or why it is not."""
    result = ift.load(arguments.result)
    if isinstance(result, ift.GroupResults):
        result = _of_group(result, arguments.group)
    elif arguments.group is not None:
        raise InputError(f"{arguments.result} has no groups. Leave out --group.")
    print(result.explain(arguments.item, arguments.variable))
    return SUCCESS


def _of_group(groups: "ift.GroupResults", name: str | None) -> "ift.Result":
    by_name = {str(group): result for group, result in groups.results.items()}
    if name is None:
        raise InputError(f"This run has groups. Name one with --group: {listing(by_name, 20)}.")
    if name not in by_name:
        raise unknown_name("finished group", name, by_name)
    return by_name[name]


def _whole_or_by_group(
    arguments: Namespace, as_whole: Callable[..., Any], by_group: Callable[..., Any]
) -> int:
    if arguments.by:
        return _by_group(arguments, by_group)
    for name in ("jobs", "scheduler", "checkpoint"):
        if getattr(arguments, name) is not None:
            raise InputError(
                f"--{name} works on groups. Name their column with --by, or leave --{name} out."
            )
    _run(arguments, as_whole, outputs.RESULT_NAMES)
    return SUCCESS


def _by_group(arguments: Namespace, call: Callable[..., Any]) -> int:
    def on_workers(**inputs: Any) -> Any:
        jobs = 1 if arguments.jobs is None else arguments.jobs
        with _dask_client(arguments.scheduler) as client:
            return call(**inputs, executor=client, checkpoint=arguments.checkpoint, jobs=jobs)

    results = _run(arguments, on_workers, outputs.GROUP_NAMES)
    return SOME_GROUPS_FAILED if results.failures else SUCCESS


def _run(arguments: Namespace, call: Callable[..., Any], file_names: Iterable[str]) -> Any:
    """Read the files, grow the trees, and deliver the result."""
    has_folder = arguments.out is not None and not _names_a_workbook(arguments.out)
    persons.check_flags(arguments, has_folder=has_folder)
    out = _destination(arguments, [*file_names, *persons.file_names(arguments)])
    inputs = read_inputs(arguments) | given_options(arguments)
    ids = inputs.pop("ids", None)
    persons.check_against_responses(arguments, inputs["responses"])
    result = call(**inputs)
    of_persons = persons.NOTHING
    try:
        if ids is not None:
            of_persons = persons.person_outputs(result, inputs, ids, arguments)
    finally:  # A cut that cannot be applied must not cost the run.
        _deliver(result, arguments, out, of_persons=of_persons)
    return result


def _out_folder(arguments: Namespace, file_names: Iterable[str]) -> Path | None:
    """The folder of --out, made and tried, for a command that has no workbook."""
    if arguments.out is None:
        return None
    if _names_a_workbook(arguments.out):
        raise InputError(
            f"{arguments.command} writes no workbook. Give --out a folder, such as --out results."
        )
    path = expanded(arguments.out)
    if path.suffix.lower() in FILE_SUFFIXES and not path.exists():
        warn([f"--out takes a folder, so {path} becomes a folder with all the files in it."])
    return prepare(arguments.out, file_names)


def _destination(arguments: Namespace, file_names: Iterable[str]) -> Path | None:
    """The folder of --out or the workbook that it names, tried before the run."""
    if arguments.out is None or not _names_a_workbook(arguments.out):
        return _out_folder(arguments, file_names)
    path = expanded(arguments.out)
    require_excel("Writing a workbook")
    inputs = [
        expanded(name) for given in input_paths(arguments) for name in matching_files([given])
    ]
    if path.exists() and any(file.exists() and file.samefile(path) for file in inputs):
        raise InputError(f"{path} holds the data. Give --out another name, such as review.xlsx.")
    writable_folder(path.parent)
    check_writable(path)
    return path


def _names_a_workbook(out: str) -> bool:
    """Earlier releases made a folder of such a name. Where there is one, it is still used."""
    path = expanded(out)
    return path.suffix.lower() == ".xlsx" and not isdir(path)  # noqa: PTH112


def _deliver(
    result: "ift.Result | ift.GroupResults",
    arguments: Namespace,
    out: Path | None,
    summary: str = "",
    of_persons: persons.PersonOutputs = persons.NOTHING,
) -> None:
    """Print the result, and write its files. A `summary` takes the place of the usual one."""
    result = with_provenance(result, arguments)
    try:
        if arguments.json:
            print(result.to_json().rstrip(), flush=True)
        else:
            texts = [summary or _summary(result, arguments, out), of_persons.text]
            print("\n\n".join(filter(None, texts)), flush=True)
    finally:  # A closed pipe must not cost the files.
        _write_result(out, result, of_persons.files)


def _write_result(
    out: Path | None, result: "ift.Result | ift.GroupResults", more_files: dict[str, Content]
) -> None:
    if out is not None:
        _write_run(
            out,
            essential={outputs.DOCUMENT: result.to_json()},
            other_files=lambda: outputs.result_files(result) | more_files,
            workbook=partial(outputs.workbook_of, result),
        )


def _write_run(
    out: Path,
    essential: dict[str, Content],
    other_files: Callable[[], dict[str, Content]],
    workbook: Callable[[], bytes],
) -> None:
    """Write all files to a folder, or the workbook alone. `essential` holds all that was found."""
    if out.is_dir():
        with _kept_if_refused(out, essential):
            files = other_files() | essential
        _write(out, files)
        return
    with _kept_if_refused(out, essential):
        content = workbook()
    with _kept_if_refused(out, {out.name: content} | essential):
        publish_alone(out, content)
    _tell(f"Workbook written to {out}")


@contextmanager
def _kept_if_refused(out: Path, files: Mapping[str, Content]) -> Iterator[None]:
    """If this block finds that `out` cannot be written, the run's `files` go elsewhere."""
    try:
        yield
    except InputError as error:
        essential = {name: files[name] for name in files if name in outputs.ESSENTIAL}
        folder = keep_elsewhere(out, [files, essential])
        kept = f"This run is kept in {folder}." if folder else "This run could not be kept."
        raise InputError(error.message + f" {out} is as it was. {kept}") from None


def _summary(
    result: "ift.Result | ift.GroupResults", arguments: Namespace, out: Path | None
) -> str:
    """A terminal gets a long summary cut short. A pipe or a file gets all of it."""
    if arguments.full or not sys.stdout.isatty():
        return str(result)
    if isinstance(result, ift.GroupResults):
        return groups.summary(result._records, result.failures, most=MOST_IN_A_TERMINAL_LIST)
    if out and out.is_dir():
        where = f"in {out / outputs.PAGE}, and printed by --full"
    else:
        where = "printed by --full, and drawn by --out DIR"
    return terminal_summary(result._record, where)


def _write(folder: Path, files: Mapping[str, Content]) -> None:
    with _kept_if_refused(folder, files):
        publish(folder, files)
    if outputs.PAGE in files:
        _tell(f"Report written to {folder / outputs.PAGE}")
    else:
        _tell(f"Table written to {folder / next(iter(files))}")


def _tell_of_workbook(folder: Path) -> None:
    if find_spec("openpyxl"):
        _tell(f"Workbook written to {folder / outputs.WORKBOOK}")
    else:
        _tell("The panel's workbook was skipped. For that, install openpyxl and run this again.")


def _write_examples(folder: Path) -> None:
    """These are inputs for later runs, so they are not published: no later run removes them."""
    examples = example_files()
    # A file of the same name may be the user's own.
    absent = [name for name in examples if not lexists(folder / name)]
    write_all({folder / name: examples[name] for name in absent})
    if absent:
        _tell(f"Simulated files for the manual's examples: {listing(absent, 20)}")
    if not any(name.endswith(".sav") for name in examples):
        _tell("For the SPSS examples too, install pyreadstat and run this again.")


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None if there is no address."""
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
        # The scheduler may be gone, and what is finished must still be written.
        with suppress(Exception):
            client.close(timeout=SECONDS_TO_CLOSE)
