"""Screening group by group."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.api import checked_arguments, fit_sample, per_person
from ift_torch.data.covariates import as_levels, label_of
from ift_torch.data.design import Replicates
from ift_torch.data.responses import settled_scale
from ift_torch.data.sample import Inputs, Sample, code_sample, pair_inputs
from ift_torch.data.tables import ROW_NUMBER, one_column, plain_name
from ift_torch.engine.workspace import Workspace, check_device
from ift_torch.errors import InputError, counted, known_keywords, listing, warn
from ift_torch.groups.checkpoint import Checkpoint, fingerprint
from ift_torch.groups.results import GroupResults
from ift_torch.options import Options, Scale, Screening, seed_for
from ift_torch.parallel.backend import TaskLost
from ift_torch.parallel.tasks import check_executor, run_tasks
from ift_torch.progress import progress_bar
from ift_torch.result import Result

Name = str | int


@known_keywords
def screen_groups(
    responses: Any,
    covariates: Any,
    by: Any,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    *,
    jobs: int = 1,
    kind: str = Options.kind,
    alpha: float = Options.alpha,
    n_permutations: int | None = Options.n_permutations,
    seed: int = Options.seed,
    device: Any = "auto",
    max_splits: int | None = Options.max_splits,
    max_depth: int | None = Screening.max_depth,
    min_leaf: int = Screening.min_leaf,
    thresholds: str | int = Options.thresholds,
    matching: Any = None,
    missing: str = Options.missing,
    stopping: str = Screening.stopping,
    purify: bool | None = None,
    min_effect: float = Screening.min_effect,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    scale: Any = Options.scale,
    steps: str = Options.steps,
    early_stop: bool = Screening.early_stop,
    p_adjust: str | None = Options.p_adjust,
    score_model: str = Options.score_model,
    progress: bool | str = "auto",
    memory_budget: int | None = None,
) -> GroupResults:
    """Run `screen` in each group, such as each country. A group that fails does not stop the others.

    Args:
        responses: As in `fit`.
        covariates: As in `fit`.
        by: One group label per person. A group's seed follows from `seed` and its label alone.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. By default, this process.
        checkpoint: A folder for finished groups. A rerun with the same data and options skips them.
        jobs: The number of local processes to start, in place of an executor.

    The other options are those of `screen`.
    """
    checked, rest = checked_arguments(locals(), screening=True)
    check_executor(executor, jobs)
    if executor is None:  # an executor's workers may have devices that this machine lacks
        check_device(device, memory_budget)
    if by is None:
        raise InputError("by is None. Give one group label per person, or call screen.")
    store = None if checkpoint is None else Checkpoint(checkpoint)
    inputs = pair_inputs(responses, covariates, by=by, **per_person(rest))
    members, warnings = _members(one_column(inputs.tables.pop("by"), "by"))
    settled = settled_scale(inputs.tables["responses"], checked.scale)
    outcomes: dict[Name, Result | BaseException] = {}
    digests: dict[Name, str] = {}

    def tasks() -> Iterator[tuple[Name, tuple[Any, ...]]]:
        for name, rows in members.items():
            try:
                sample = _sample_of(inputs, rows, settled)
            except InputError as error:
                outcomes[name] = error
                continue
            own = replace(checked, seed=seed_for(checked.seed, name))
            digests[name] = fingerprint(sample, own) if store else ""
            if store and (stored := store.read(name, digests[name])):
                outcomes[name] = stored
            else:
                yield name, (sample, own, device, memory_budget)

    with progress_bar(progress, "groups", len(members)) as bar:
        for name, outcome in run_tasks(
            _screen_one, tasks(), executor, jobs, uses_gpu=str(device) != "cpu"
        ):
            outcomes[name] = outcome
            if store and isinstance(outcome, Result):
                store.write(name, digests[name], outcome)
            bar.update(len(outcomes) - bar.n)
    results = {name: outcome for name in members if isinstance(outcome := outcomes[name], Result)}
    failures = {name: _reason(outcomes[name]) for name in members if name not in results}
    first = outcomes[next(iter(members))]
    if isinstance(first, InputError) and not results and len(set(failures.values())) == 1:
        raise first  # a fault that every group shares is one of the call
    for reason in dict.fromkeys(failures.values()):
        names = [repr(name) for name, own in failures.items() if own == reason]
        warnings.append(f"Group{'s' * (len(names) > 1)} {listing(names, 12)} failed: {reason}")
    warn(warnings + (store.notes() if store else []))
    return GroupResults(results, failures)


def _screen_one(sample: Sample, options: Options, device: Any, memory_budget: int | None) -> Result:
    return fit_sample(sample, options, Workspace(device, memory_budget), False, screening=True)


def _members(by: pd.Series) -> tuple[dict[Name, np.ndarray], list[str]]:
    codes, labels = as_levels(by)
    if (codes < 0).all():
        raise InputError("by is missing for everyone. Give one group label per person.")
    numbers = {
        label_of(v): int(v)
        for v in by.dropna().unique()
        if not isinstance(v, str) and label_of(v).isdigit()
    }
    rows = pd.Series(codes).groupby(codes).indices
    members = {
        plain_name(numbers.get(labels[code], labels[code])): rows[code]
        for code in sorted(rows)
        if code >= 0
    }
    return members, [
        f"Left out: {counted(len(rows[-1]), 'person')} with no group."
    ] if -1 in rows else []


def _sample_of(inputs: Inputs, rows: np.ndarray, scale: Scale) -> Sample:
    """Coded from the group's own rows, so that nothing of the other groups but the items' scale reaches its result."""
    index = pd.Index(rows + 1, name=ROW_NUMBER)
    tables = {what: table.iloc[rows].set_axis(index) for what, table in inputs.tables.items()}
    return code_sample(inputs._replace(tables=tables), scale)


def _reason(error: Any) -> str:
    return (
        str(error)
        if isinstance(error, InputError | TaskLost)
        else f"{type(error).__name__}: {error}"
    )
