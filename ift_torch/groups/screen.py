"""Screening group by group."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, NamedTuple

from ift_torch.advice import Message
from ift_torch.analyses.fitting import TABLES
from ift_torch.analyses.many_fits import Fit, fit_together, load_of
from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Call,
    Executor,
    Items,
    ItemScale,
    Kind,
    Missing,
    Progress,
    ScoreModel,
    Steps,
    Stopping,
    Table,
    Thresholds,
)
from ift_torch.consequences.reference import reference_warnings
from ift_torch.data.design import Replicates
from ift_torch.data.groups import GroupName, Groups
from ift_torch.data.sample import pair_inputs
from ift_torch.engine.devices import Device, budget_warnings, check_device
from ift_torch.errors import InputError, listing, warn
from ift_torch.groups.checkpoint import Checkpoint, fingerprint
from ift_torch.groups.results import GroupResults
from ift_torch.model.provenance import Provenance, provenance_of
from ift_torch.options import Options, OtherKeywords, checks_keywords, read_keywords, seed_for
from ift_torch.parallel.backend import TaskLost
from ift_torch.parallel.batches import Batching, run_in_batches
from ift_torch.parallel.tasks import check_executor
from ift_torch.progress import progress_bar
from ift_torch.result import Result

GroupOutcome = Result | BaseException
OWN_ARGUMENTS = (*TABLES, "by", "executor", "checkpoint", "jobs")


@checks_keywords
def screen_groups(
    responses: Table,
    covariates: Table,
    by: Table,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    *,
    jobs: int = 1,
    kind: Kind = "udif",
    alpha: float = 0.05,
    n_permutations: int | None = None,
    seed: int = 0,
    device: Device = "auto",
    max_splits: int | None = None,
    max_depth: int | None = 3,
    min_leaf: int = 50,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    stopping: Stopping = "item",
    purify: bool | None = None,
    min_effect: float = 1.0,
    clusters: Table | None = None,
    weights: Table | None = None,
    replicates: Replicates | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    early_stop: bool = True,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    sequential: bool | None = None,
    until_decided: bool = False,
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    consequences: bool = False,
    reference: Mapping[Any, Any] | None = None,
    progress: Progress = "auto",
    memory_budget: int | None = None,
) -> GroupResults:
    """Run `screen` in each group, such as each country.

    A group that fails does not stop the others. The options that are not listed here are those of
    `screen`.

    Args:
        responses: As in `fit`.
        covariates: As in `fit`.
        by: One group label per person. A group's seed follows from `seed` and its label alone.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. By default, the groups
            are screened in this process.
        checkpoint: A folder for finished groups. A rerun with the same data and options skips them.
        jobs: The number of local processes to start, in place of an executor.

    Returns:
        The result of each group that finished, and the reason for each that did not.

    Raises:
        InputError: If the data or an option cannot be used, or all groups fail for one such reason.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", 600, 10, dif_share=0)
        >>> year = [2019] * 300 + [2023] * 300
        >>> groups = ift.screen_groups(data.responses, data.covariates, by=year)
        >>> list(groups.results)
        [2019, 2023]
    """
    options, others = read_keywords(locals(), call="screen", skip=OWN_ARGUMENTS)
    if by is None:
        raise InputError("by is None. Give one group label per person, or call screen.")
    workers = Workers(executor, jobs, checkpoint)
    return fit_groups(responses, covariates, by, options, others, "screen", workers)


class Workers(NamedTuple):
    """Where the groups are fitted, and where the finished ones are kept."""

    executor: Executor | None
    jobs: int
    checkpoint: str | PathLike[str] | None


def fit_groups(
    responses: Table,
    covariates: Table,
    by: Table,
    options: Options,
    others: OtherKeywords,
    call: Call,
    workers: Workers,
) -> GroupResults:
    """Fit the user's tables group by group, and issue the warnings."""
    executor, jobs, checkpoint = workers
    check_executor(executor, jobs)
    if executor is None:
        # An executor's workers may have devices that this machine lacks, so theirs are not checked.
        check_device(others.device, others.memory_budget)
    store = None if checkpoint is None else Checkpoint(checkpoint)

    inputs = pair_inputs(responses, covariates, by=by, **others.per_person())
    warn(reference_warnings(inputs.tables["covariates"], options))
    groups = Groups(inputs, options)
    warn(budget_warnings(others.memory_budget, max(map(len, groups.rows.values()))))

    run = _GroupRun(options, call, others.device, others.memory_budget, store)
    tasks = run.tasks(groups)
    batching = Batching(len(groups.rows), load_of)
    uses_gpu = str(others.device) != "cpu"
    with progress_bar(others.progress, "groups", len(groups.rows)) as bar:
        for name, outcome in run_in_batches(
            fit_together, tasks, batching, executor, jobs, uses_gpu=uses_gpu
        ):
            run.keep(name, outcome)
            # Groups that were refused, or read from the checkpoint, count as done too.
            bar.update(len(run.outcomes) - bar.n)

    # Workers finish in any order, but the results are in the order of the groups.
    provenance = provenance_of({"by": by, **others.per_person()})
    results = _gathered({name: run.outcomes[name] for name in groups.rows}, provenance)
    warnings = [*groups.warnings, *_failure_warnings(results.failures)]
    if store is not None:
        warnings.extend(store.notes())
    warn(warnings)
    return results


@dataclass
class _GroupRun:
    """Hands out the groups that need screening, and keeps what became of every group."""

    options: Options
    call: Call
    device: Any
    memory_budget: int | None
    checkpoint: Checkpoint | None
    outcomes: dict[GroupName, GroupOutcome] = field(default_factory=dict)
    digests: dict[GroupName, str] = field(default_factory=dict)

    def tasks(self, groups: Groups) -> Iterator[tuple[GroupName, Fit]]:
        """Each group's name with its fit, which is made only when it is asked for.

        A group whose data are refused, or that the checkpoint holds, gets its outcome and no task.
        """
        for name, sample in groups.samples():
            if isinstance(sample, InputError):
                self.outcomes[name] = sample
                continue
            seed = seed_for(self.options.seed, name)
            options = replace(self.options, seed=seed, scale=groups.own_scale(name))
            if self.checkpoint is not None:
                self.digests[name] = fingerprint(sample, options, self.call)
                stored = self.checkpoint.read(name, self.digests[name])
                if stored is not None:
                    self.outcomes[name] = stored
                    continue
            yield (
                name,
                Fit(sample, options, self.call, "everything", self.device, self.memory_budget),
            )

    def keep(self, name: GroupName, outcome: GroupOutcome) -> None:
        """A result goes to the checkpoint at once, so that an interruption cannot lose it."""
        self.outcomes[name] = outcome
        if self.checkpoint is not None and isinstance(outcome, Result):
            self.checkpoint.write(name, self.digests[name], outcome)


def _gathered(outcomes: Mapping[GroupName, GroupOutcome], provenance: Provenance) -> GroupResults:
    """Part the results from the failures."""
    results: dict[GroupName, Result] = {}
    failures: dict[GroupName, str] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Result):
            results[name] = Result(replace(outcome._record, provenance=provenance))
        else:
            failures[name] = _reason(outcome)

    # A fault that every group shares is a fault of the call.
    first = next(iter(outcomes.values()))
    all_failed_alike = not results and len(set(failures.values())) == 1
    if all_failed_alike and isinstance(first, InputError):
        raise first
    return GroupResults(results, failures)


def _reason(error: BaseException) -> Message:
    """Our own errors are written for the user. Any other needs its type to be understood."""
    if isinstance(error, InputError | TaskLost):
        return error.message
    return Message(f"{type(error).__name__}: {error}")


def _failure_warnings(failures: Mapping[GroupName, str]) -> list[Message]:
    """One warning for each reason, which names all groups that failed for it."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in failures.items():
        names_by_reason.setdefault(reason, []).append(repr(name))
    warnings = []
    for reason, names in names_by_reason.items():
        noun = "Group" if len(names) == 1 else "Groups"
        warnings.append(Message(f"{noun} {listing(names, 12)} failed: ", reason))
    return warnings
