"""A simulation study: settings times replications, to one tidy table."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, Unpack

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.many_fits import load_by_size
from ift_torch.argument_types import (
    Executor,
    Progress,
)
from ift_torch.errors import InputError, unknown_name, warn
from ift_torch.options import (
    FIT_KEYWORDS,
    OTHER_NAMES,
    check_whole,
    seed_for,
)
from ift_torch.parallel.batches import Batching, run_in_batches
from ift_torch.parallel.tasks import check_executor
from ift_torch.progress import progress_bar
from ift_torch.study.keyword_types import StudyKeywords
from ift_torch.study.methods import (
    Method,
    Methods,
    Replication,
    named_methods,
    options_for,
    outcomes_of,
)
from ift_torch.study.simulation import simulate

SIMULATE_KEYWORDS = tuple(inspect.signature(simulate).parameters)
PLAIN_VALUES = (str, Real)

Setting = Mapping[str, Any]
"""Keywords of `simulate` and of `fit`, and perhaps a `label`."""
Rows = list[dict[str, Any]]


class _DataSet(NamedTuple):
    """One data set that is still to be simulated. `load` is its share of a batch."""

    setting: Setting
    seed: int
    load: float


def run_study(
    settings: Iterable[Mapping[str, Any]] | Mapping[str, Any] | pd.DataFrame,
    replications: int = 100,
    *,
    methods: Iterable[Method] | Mapping[str, Method] = ("trees",),
    alphas: Sequence[float] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    jobs: int = 1,
    progress: Progress = "auto",
    **shared: Unpack[StudyKeywords],
) -> pd.DataFrame:
    """Simulate and fit each setting many times, and return one row of detection rates per fit.

    Args:
        settings: Each holds keywords of `simulate` and of `fit`. A `label` is only copied to the
            table. `weights`, `replicates`, `clusters` and `matching` may be functions of the
            `Simulation`. Where "logistic" is among the methods, `p_adjust` acts on that test alone,
            as in `compare`.
        replications: Data sets per setting. Replication r has the same seed in every setting, so
            that settings are compared on like data.
        methods: Any of "trees", "screen", "review", "logistic" and your own functions, all on the
            same data. A mapping gives them names. A function takes the `Simulation`, and returns a
            `Result` or the names of the flagged items. The settings' keywords of `fit` do not reach
            it.
        alphas: If given, each fit gives one row per alpha, as in `roc_curve`.
        seed: The table follows from it, whatever the executor and the number of workers.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. By default, all fits
            are made in this process.
        jobs: The number of local processes to start, in place of an executor.
        progress: As in `fit`.
        shared: Keywords that hold in every setting that does not set them itself.

    Returns:
        A table with the setting's number and its plain keywords, the `replication` and its `seed`,
        the `method`, and the rates of `detection_rates`.

    Raises:
        InputError: If a setting cannot be used. All are checked before the first fit.

    Examples:
        >>> import ift_torch as ift
        >>> settings = [{"n_persons": 200}, {"n_persons": 400}]
        >>> table = ift.run_study(settings, replications=2, scenario="binary")
        >>> table["n_persons"].tolist()
        [200, 200, 400, 400]
    """
    settings = [shared | dict(setting) for setting in _as_list(settings)]
    named = named_methods(methods)
    check_executor(executor, jobs)
    replications = check_whole("replications", replications, 1)
    seed = check_whole("seed", seed, 0)
    loads = _checked_loads(settings, named, alphas)

    data_sets = list(product(range(len(settings)), range(replications)))
    tasks = (
        (
            (number, replication),
            _DataSet(settings[number], seed_for(seed, replication), loads[number]),
        )
        for number, replication in data_sets
    )
    replicate = partial(_replicate, named, alphas)
    batching = Batching(len(data_sets), load=lambda data_set: data_set.load)
    uses_gpu = any(str(setting.get("device")) != "cpu" for setting in settings)
    rows = {}
    with progress_bar(progress, "data sets", len(data_sets)) as bar:
        for data_set, outcome in run_in_batches(
            replicate, tasks, batching, executor, jobs, uses_gpu=uses_gpu
        ):
            if isinstance(outcome, BaseException):
                raise outcome
            rows[data_set] = outcome
            bar.update()
    return _study_table(settings, rows)


def _as_list(settings: Iterable[Setting] | Setting | pd.DataFrame) -> list[Setting]:
    if isinstance(settings, pd.DataFrame):
        return [_without_gaps(row) for row in settings.to_dict("records")]
    if isinstance(settings, Mapping):
        return [settings]
    return list(settings)


def _without_gaps(row: Setting) -> Setting:
    """In a table of settings, NaN leaves a keyword at its default. None is a value to pass on."""
    # NaN is the one value that differs from itself.
    return {name: value for name, value in row.items() if value == value}


def _checked_loads(
    settings: Sequence[Setting], methods: Methods, alphas: Sequence[float] | None
) -> list[float]:
    """The share of a batch that each setting's data sets take up.

    Every setting is tried now, so that a fault in the last does not show only after hours.
    """
    if not settings or not methods:
        raise InputError(
            "The study is empty. Give at least one setting, such as {'scenario': 'binary'}, and a "
            "method."
        )
    ours = [method for _, method in methods if isinstance(method, str)]
    if alphas is not None and {"screen", "review"} & set(ours):
        raise InputError(
            "A screening or a review holds no results for other alphas. Leave out alphas, and give "
            "each alpha a setting of its own."
        )
    loads = []
    for setting in settings:
        for_simulate, for_fit = _part_keywords(setting)
        for method in ours:
            options_for(method, for_fit, methods)
        data = simulate(**for_simulate)
        n_persons, n_items = data.responses.shape
        budget = for_fit.get("memory_budget") if ours else None
        loads.append(load_by_size(n_persons, n_items, data.covariates.shape[1], budget))
    has_both_kinds = "logistic" in ours and len(set(ours)) > 1
    if has_both_kinds and any(setting.get("p_adjust") for setting in settings):
        warning = Message(
            "p_adjust acts on the logistic test alone here. To adjust the trees, run them with ",
            Remedy("methods", "trees"),
            ".",
        )
        warn([warning])
    return loads


def _part_keywords(setting: Setting) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `simulate`, and those for `fit`."""
    if "scenario" not in setting or "seed" in setting:
        raise InputError("Each setting needs a scenario, and cannot hold a seed.")
    for_simulate = {}
    for_fit = {}
    for name, value in setting.items():
        if name in SIMULATE_KEYWORDS:
            for_simulate[name] = value
        elif name in FIT_KEYWORDS:
            for_fit[name] = value
        elif name != "label":
            raise unknown_name("option", name, [*SIMULATE_KEYWORDS, *FIT_KEYWORDS, "label"])
    return for_simulate, for_fit


def _replicate(
    methods: Methods, alphas: Sequence[float] | None, data_sets: Sequence[_DataSet]
) -> Iterator[tuple[int, Rows]]:
    """Simulate some data sets, and give each one's position with all methods' rates on it."""
    replications = [_replication(data_set, methods, alphas) for data_set in data_sets]
    rows: list[Rows] = [[] for _ in data_sets]
    for n_done, (name, method) in enumerate(methods, start=1):
        for position, outcome in outcomes_of(method, replications):
            replication = replications[position]
            start = {"seed": data_sets[position].seed, "method": name}
            rows[position] += [start | rates for rates in replication.rates(name, outcome, alphas)]
            if n_done == len(methods):
                yield position, rows[position]


def _replication(
    data_set: _DataSet, methods: Methods, alphas: Sequence[float] | None
) -> Replication:
    for_simulate, for_fit = _part_keywords(data_set.setting)
    for_fit["seed"] = data_set.seed
    if alphas is not None:
        # One fit at the largest alpha holds the results of all smaller ones.
        for_fit["alpha"] = max(alphas)
    data = simulate(**for_simulate, seed=data_set.seed)
    return Replication(data, for_fit, methods, needs="flags" if alphas is None else "p-values")


def _study_table(settings: Sequence[Setting], rows: Mapping[tuple[int, int], Rows]) -> pd.DataFrame:
    """All rows in the order of the settings and replications, whichever finished first."""
    keywords = [_plain_keywords(setting) for setting in settings]
    # Every row starts with all settings' keywords as blanks, so that these columns come first.
    blanks = {name: None for plain in keywords for name in plain}
    table: Rows = []
    for number, replication in sorted(rows):
        start = {"setting": number, **blanks, **keywords[number], "replication": replication}
        table.extend(start | row for row in rows[number, replication])
    return pd.DataFrame(table)


def _plain_keywords(setting: Setting) -> dict[str, Any]:
    """The keywords that fit into a cell, unlike functions and tables."""
    plain: dict[str, Any] = {}
    for name, value in setting.items():
        if isinstance(value, PLAIN_VALUES):
            plain[name] = value
        elif name not in OTHER_NAMES and _is_plain_sequence(value):
            # A tuple can be grouped by, and a list cannot.
            plain[name] = tuple(value)
    return plain


def _is_plain_sequence(value: object) -> bool:
    return isinstance(value, tuple | list) and all(
        isinstance(entry, PLAIN_VALUES) for entry in value
    )
